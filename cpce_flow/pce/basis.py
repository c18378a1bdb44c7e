"""Multivariate bases: which products of polynomials to take, and their values."""

from dataclasses import astuple, dataclass
from functools import cached_property, lru_cache

import numpy as np

from cpce_flow.pce.kernel import kernel
from cpce_flow.pce.polynomials import Polynomials


@dataclass(frozen=True)
class Basis:
    """Term j is the product over the inputs i of the polynomial of degree `terms[j, i]`."""

    polynomials: Polynomials
    terms: np.ndarray  # (terms, inputs); the constant first, then by degree

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The basis matrix, shape (points, terms), stored term by term."""
        degree, factors = self._factors
        values = self.polynomials.evaluate(x, degree).reshape((degree + 1) * x.shape[1], len(x))
        product = np.empty((len(self.terms), len(x)))
        _multiply(values, factors, x.shape[1], product)
        return product.T

    def restrict(self, kept: np.ndarray) -> "Basis":
        return Basis(self.polynomials, self.terms[kept])

    def equals(self, other: "Basis") -> bool:
        mine, theirs = ([basis.terms, *astuple(basis.polynomials)] for basis in (self, other))
        return all(map(np.array_equal, mine, theirs))

    @cached_property
    def _factors(self) -> tuple[int, np.ndarray]:
        """The top degree, and each term's factors as rows of the table of polynomial values."""
        n_inputs = self.terms.shape[1]
        rows = np.sort(self.terms * n_inputs + np.arange(n_inputs), axis=1)
        interaction = max(1, np.count_nonzero(self.terms, axis=1).max())
        return int(self.terms.max()), rows[:, ::-1][:, :interaction].copy()


@kernel
def _multiply(values: np.ndarray, factors: np.ndarray, n_inputs: int, product: np.ndarray) -> None:
    """The first `n_inputs` rows of `values` have degree 0, and come last among the factors."""
    for term in range(len(factors)):
        out, first = product[term], values[factors[term, 0]]
        second = values[factors[term, 1] if factors.shape[1] > 1 else 0]
        for i in range(len(out)):
            out[i] = first[i] * second[i]
        for k in range(2, factors.shape[1]):
            if factors[term, k] >= n_inputs:
                further = values[factors[term, k]]
                for i in range(len(out)):
                    out[i] *= further[i]


def term_degrees(terms: np.ndarray, q_norm: float) -> np.ndarray:
    """The lowest degree whose hyperbolic set holds each term."""
    norms = (terms.astype(float) ** q_norm).sum(axis=1) ** (1 / q_norm)
    return np.ceil(norms * (1 - 1e-12))


@lru_cache(maxsize=128)
def multi_indices(
    caps: tuple[int, ...], degree: int, q_norm: float, max_interaction: int | None, limit: int
) -> np.ndarray | None:
    """All terms α with ‖α‖_q ≤ degree and αᵢ ≤ caps[i], or None if they are more than `limit`."""
    newest = np.zeros((1, len(caps)), dtype=np.int64)
    found, count = [newest], 1
    for _ in range(degree):
        raised = []
        for i, cap in enumerate(caps):
            # Raising only the last input that a term uses, or a later one, meets each term once.
            terms = newest[(newest[:, i] < cap) & ~newest[:, i + 1 :].any(axis=1)]
            terms[:, i] += 1
            kept = (terms**q_norm).sum(axis=1) <= degree**q_norm * (1 + 1e-12)
            if max_interaction is not None:
                kept &= np.count_nonzero(terms, axis=1) <= max_interaction
            raised.append(terms[kept])
            count += len(raised[-1])
            if count > limit:
                return None
        newest = np.concatenate(raised)
        found.append(newest)
    return in_order(np.concatenate(found), q_norm)


def in_order(terms: np.ndarray, q_norm: float) -> np.ndarray:
    terms = terms[np.lexsort([*-terms.T[::-1], terms.sum(axis=1), term_degrees(terms, q_norm)])]
    terms.flags.writeable = False  # The cache hands out this very array.
    return terms
