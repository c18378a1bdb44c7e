"""The posterior covariance of a surrogate's coefficients, in a form that is cheap to evaluate."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg

from cpce_flow.numerics import TIE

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
        root = np.zeros((len(terms), 0))
        if len(terms):
            factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, lower=1)
            root = np.tril(factor[:, : min(rank, _RANK)])[np.argsort(pivots)]
        rest = np.maximum(np.diag(matrix) - np.einsum("ij,ij->i", root, root), 0.0)
        return cls(terms, centre, root, rest)

    @classmethod
    @cache
    def zero(cls) -> "Covariance":
        return cls.compress(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros((0, 0)))

    def squared_scales(self, values: np.ndarray) -> np.ndarray:
        """1 + δᵀCδ at each point, from the values of `terms` there."""
        offsets = values - self.centre
        return np.asarray(1 + ((offsets @ self.root) ** 2).sum(axis=1) + offsets**2 @ self.diagonal)

    def thinned(self) -> "Covariance":
        """Move the factor's minor rows and columns to the diagonal, which saves two thirds."""
        root, lost = np.hsplit(self.root, [_THIN_RANK])
        sizes = np.vecdot(root, root)
        order = np.argsort(sizes * (TIE * np.arange(len(sizes)) - 1), kind="stable")
        minor = order.argsort() >= max(_THIN_TERMS, len(sizes) // 2)
        rest = self.diagonal + np.vecdot(lost, lost) + minor * sizes
        root = np.where(minor[:, None], 0.0, root)
        return replace(self, root=to_six_digits(root, root), diagonal=to_six_digits(rest, rest))


def to_six_digits(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Round to six digits of `sizes`, which halves a saved model. Any scale keeps the guarantee."""
    exponents = np.frexp(sizes)[1] - 21
    return np.ldexp(np.rint(np.ldexp(values, -exponents)), exponents)
