"""Multivariate bases: which products of polynomials to take, and their values."""

from dataclasses import astuple, dataclass
from functools import cached_property, lru_cache

import numpy as np

from cpce_flow.surrogate.kernels.compiler import kernel
from cpce_flow.surrogate.polynomials import Polynomials


@dataclass(frozen=True)
class Basis:
    """Term j is the product over the inputs i of the polynomial of degree `terms[j, i]`.

    A categorical input has contrasts instead. The k-th is written −k, and counts as degree 1.
    """

    polynomials: Polynomials
    terms: np.ndarray  # (terms, inputs); the constant first, then by degree

    @cached_property
    def top(self) -> int:
        """The highest number of any polynomial or contrast."""
        return int(np.abs(self.terms).max())

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The basis matrix, shape (points, terms), stored term by term."""
        return self.multiply(self.polynomials.evaluate(x, self.top))

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """The basis matrix, from the polynomials' values in shape (degrees, inputs, points)."""
        terms = np.abs(self.terms)
        product = np.empty((len(terms), values.shape[-1]))
        _multiply(values, terms, product)
        return product.T

    def gradient(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of the terms' sum with these weights (points, terms), in shape (points, inputs)."""
        values = self.polynomials.evaluate(x, self.top)
        derivatives, found = self.polynomials.derivatives(x, self.top), np.zeros(x.shape)
        for j in np.flatnonzero(self.terms.any(axis=0)):
            own, kept = self.terms[:, j] != 0, values[1:, j].copy()
            values[1:, j] = derivatives[1:, j]
            found[:, j] = np.vecdot(self.restrict(own).multiply(values), weights[:, own])
            values[1:, j] = kept
        return found

    def restrict(self, kept: np.ndarray) -> "Basis":
        return Basis(self.polynomials, self.terms[kept])

    def equals(self, other: "Basis") -> bool:
        mine, theirs = ([basis.terms, *astuple(basis.polynomials)] for basis in (self, other))
        return all(map(np.array_equal, mine, theirs))


@kernel
def _multiply(values: np.ndarray, terms: np.ndarray, product: np.ndarray) -> None:
    """Multiply the factors of each term. The first two share one pass over the points."""
    for term in range(len(terms)):
        out, so_far, count = product[term], values[0, 0], 0
        for j in range(terms.shape[1]):
            if terms[term, j]:
                factor, count = values[terms[term, j], j], count + 1
                if count == 1:
                    so_far = factor
                    continue
                for i in range(len(out)):
                    out[i] = so_far[i] * factor[i]
                so_far = out
        if count < 2:
            for i in range(len(out)):
                out[i] = so_far[i]


def input_degrees(terms: np.ndarray) -> np.ndarray:
    return np.where(terms < 0, 1, terms)


def term_degrees(terms: np.ndarray, q_norm: float) -> np.ndarray:
    """The lowest degree whose hyperbolic set holds each term."""
    norms = (input_degrees(terms).astype(float) ** q_norm).sum(axis=1) ** (1 / q_norm)
    return np.ceil(norms * (1 - 1e-12))


def basis_sizes(terms: np.ndarray, q_norm: float) -> np.ndarray:
    """The number of terms up to each degree, from degree 1 on."""
    return np.cumsum(np.unique(term_degrees(terms, q_norm), return_counts=True)[1])[1:]


@lru_cache(maxsize=128)
def multi_indices(
    caps: tuple[int, ...], degree: int, q_norm: float, max_interaction: int | None, limit: int
) -> np.ndarray | None:
    """All terms α with ‖α‖_q ≤ degree and αᵢ ≤ caps[i], or None if they are more than `limit`.

    A cap of −k gives the k contrasts of a categorical input.
    """
    newest = np.zeros((1, len(caps)), dtype=np.int64)
    found, count = [newest], 1
    for _ in range(degree):
        raised = []
        for i, cap in enumerate(caps):
            # To reach each term just once, raise only its last input or a later one.
            room = newest[:, i] < cap if cap >= 0 else newest[:, i] == 0
            terms = newest[room & ~newest[:, i + 1 :].any(axis=1)]
            if cap >= 0:
                terms[:, i] += 1
            else:
                terms = terms.repeat(-cap, axis=0)
                terms[:, i] = np.resize(np.arange(cap, 0), len(terms))
            kept = (input_degrees(terms) ** q_norm).sum(axis=1) <= degree**q_norm * (1 + 1e-12)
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
    """Sort the terms by degree, and make the array read-only, because a cache hands it out."""
    terms = terms[
        np.lexsort([*-terms.T[::-1], input_degrees(terms).sum(axis=1), term_degrees(terms, q_norm)])
    ]
    terms.flags.writeable = False
    return terms
