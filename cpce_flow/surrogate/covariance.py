"""The posterior covariance of a surrogate's coefficients, in a form that is cheap to evaluate."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from cpce_flow.numerics import TIE
from cpce_flow.surrogate.kernels.compiler import kernel
from cpce_flow.surrogate.kernels.lanes import padded_zeros
from cpce_flow.surrogate.kernels.products import subtract

# The covariance's factor has at most this many columns.
_RANK = 24
# Its thinned form keeps this many columns, and this many rows or half of them.
_THIN_RANK, _THIN_TERMS = 18, 48


@dataclass(frozen=True)
class Covariance:
    """The posterior covariance C of some coefficients, over the noise variance.

    It is held as `root @ root.T + diag(diagonal)`. The predictive standard deviation at a point is
    the noise's times the *scale* √(1 + δᵀCδ), where δ holds the terms' values less `centre`.
    """

    terms: np.ndarray  # (k,): term numbers
    centre: np.ndarray  # (k,)
    root: np.ndarray  # (k, rank)
    diagonal: np.ndarray  # (k,)

    @classmethod
    def compress(cls, terms: np.ndarray, centre: np.ndarray, matrix: np.ndarray) -> "Covariance":
        """Keep the leading columns of a pivoted Cholesky factor, and the diagonal of the rest."""
        columns, rest = padded_zeros(_RANK, len(terms)), matrix.diagonal().copy()
        rank = _pivoted_cholesky(np.array(matrix, order="C"), columns, np.zeros(_RANK), rest)
        root = columns[:rank, : len(terms)].T.copy()
        return cls(terms, centre, root, np.maximum(rest, 0.0))

    @classmethod
    @cache
    def zero(cls) -> "Covariance":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros((0, 0)), np.zeros(0))

    def squared_scales(self, values: np.ndarray) -> np.ndarray:
        """1 + δᵀCδ at each point, from the values of `terms` there."""
        offsets = values - self.centre
        return np.asarray(1 + ((offsets @ self.root) ** 2).sum(axis=1) + offsets**2 @ self.diagonal)

    def thinned(self) -> "Covariance":
        """Move the factor's minor rows and columns to the diagonal, which saves two thirds."""
        root, lost = self.root[:, :_THIN_RANK], self.root[:, _THIN_RANK:]
        sizes = np.vecdot(root, root)
        order = np.argsort(sizes * (TIE * np.arange(len(sizes)) - 1), kind="stable")
        minor = order.argsort() >= max(_THIN_TERMS, len(sizes) // 2)
        rest = self.diagonal + np.vecdot(lost, lost) + minor * sizes
        root = np.where(minor[:, None], 0.0, root)
        return replace(self, root=to_six_digits(root, root), diagonal=to_six_digits(rest, rest))


@kernel
def _pivoted_cholesky(
    matrix: np.ndarray, columns: np.ndarray, weights: np.ndarray, rest: np.ndarray
) -> int:
    """Write the factor's leading `columns` as rows, and return their number.

    `rest` holds the matrix's diagonal, and is left with what they do not explain of it. LAPACK's
    `dpstrf` takes the same pivots, but cannot stop at a given rank.
    """
    least = 0.0
    for k in range(min(len(weights), len(rest))):
        pivot = 0
        for i in range(len(rest)):
            pivot = i if rest[i] > rest[pivot] else pivot
        square, column = rest[pivot], columns[k]
        least = max(least, len(rest) * 2.0**-53 * square)
        if not square > least:
            return k
        for i in range(len(rest)):
            column[i] = matrix[pivot, i]
        for j in range(k):
            weights[j] = columns[j, pivot]
        subtract(columns, k, weights, column)
        for i in range(len(rest)):
            column[i] *= 0.0 if rest[i] == -np.inf else 1 / np.sqrt(square)
            rest[i] -= column[i] * column[i]
        column[pivot], rest[pivot] = np.sqrt(square), -np.inf
    return min(len(weights), len(rest))


def to_six_digits(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Round to six digits of `sizes`, which halves a saved model. Any scale keeps the guarantee."""
    exponents = np.frexp(sizes)[1] - 21
    return np.ldexp(np.rint(np.ldexp(values, -exponents)), exponents)
