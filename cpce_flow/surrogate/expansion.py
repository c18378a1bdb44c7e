"""A surrogate as a sum of orthonormal terms, whose coefficients then give its moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.inputs.marginals import Marginal
from cpce_flow.inputs.sampling import DESIGNS
from cpce_flow.numerics import TIE
from cpce_flow.surrogate.basis import Basis, in_order, input_degrees, term_degrees
from cpce_flow.surrogate.candidates import candidate_terms, without_low_fidelity
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.polynomials import Polynomials, lanczos
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.transforms import IDENTITY, Transform

# A projection uses at most this many points, and this many numbers in its basis matrix.
_MOST_POINTS, _NUMBERS = 2**15, 20_000_000
# It passes this many times over all degrees.
_PASSES = 4


@dataclass(frozen=True)
class Expansion:
    terms: np.ndarray  # (terms, inputs), the constant first
    coefficients: np.ndarray  # (terms,)

    @classmethod
    def as_fitted(cls, surrogate: Surrogate) -> "Expansion":
        active = surrogate.active
        return cls(surrogate.basis.terms[active], surrogate.coefficients[active])

    @property
    def degree(self) -> int:
        return int(input_degrees(self.terms).sum(axis=1).max())


class Terms(NamedTuple):
    multi_index: np.ndarray  # (terms, inputs), the constant first
    coefficients: Any  # an array of shape (functions, terms)


def common_terms(expansions: Sequence[Expansion]) -> Terms:
    """Put several expansions on one list of terms, which is the union of theirs."""
    used = np.concatenate([expansion.terms for expansion in expansions])
    owners = np.repeat(np.arange(len(expansions)), [len(each.terms) for each in expansions])
    # With the total degree in front, `unique` sorts by it, and then by the earliest input.
    keys, places = np.unique(
        np.c_[input_degrees(used).sum(axis=1), -np.abs(used)], axis=0, return_inverse=True
    )
    coefficients = np.zeros((len(expansions), len(keys)))
    coefficients[owners, places] = np.concatenate([each.coefficients for each in expansions])
    return Terms(-keys[:, 1:], coefficients)


def orthonormal_expansion(
    surrogate: Surrogate, marginals: Sequence[Marginal], transform: Transform = IDENTITY
) -> Expansion:
    """The expansion of the whole surrogate, with a `transform` of all the outputs undone."""
    if transform != IDENTITY or not surrogate.is_polynomial:
        surrogate = _projected(surrogate, marginals, transform)
    return _made_orthonormal(surrogate, marginals)


def _projected(
    surrogate: Surrogate, marginals: Sequence[Marginal], transform: Transform
) -> Surrogate:
    """Project the surrogate on the candidate terms, by integrating over a fixed Sobol' sequence.

    Each degree is fitted to what the others leave, so the sampling error shrinks with that rest.
    Terms below their sampling error are left out, because their squares would inflate the variance.
    """
    basis = surrogate.basis
    if transform != IDENTITY or surrogate.low_fidelity:
        basis = _ample_basis(without_low_fidelity(basis, len(marginals)), marginals)
    terms = basis.terms
    basis = Basis(replace(basis.polynomials, knots=None, anchors=None), terms)
    count = 2 ** int(np.log2(min(_NUMBERS / (len(terms) + len(marginals)), _MOST_POINTS)))
    cube = DESIGNS["sobol"](count, len(marginals), np.random.default_rng(0))
    x = np.column_stack([each.quantiles(p) for each, p in zip(marginals, cube.T, strict=True)])
    with np.errstate(over="ignore", invalid="ignore"):
        rest = transform.undo(surrogate.predict(x))
    if not np.abs(rest).max() < 1e150:
        raise InputError(
            "The surrogate overflows within the inputs' distributions, so it has no moments. "
            "Check the distributions, or fit with transform='none'."
        )
    psi, coefficients = basis.evaluate(x), np.zeros(len(terms))
    coefficients[0], rest = rest.mean(), rest - rest.mean()
    degrees = np.flatnonzero(np.diff(term_degrees(terms, 1.0), prepend=-1, append=-1))
    powers = np.maximum(np.vecdot(psi.T, psi.T), count)
    for _, (start, stop) in product(range(_PASSES), pairwise(degrees)):
        block, own = psi[:, start:stop], coefficients[start:stop]
        step = rest @ block
        noise = np.einsum("i,ij,ij->j", rest**2, block, block)
        step *= ((own != 0) | (step**2 > noise)) / powers[start:stop]
        change = block @ step
        length = min(rest @ change / (change @ change or 1), 1.0)
        own += length * step
        rest -= length * change
    return Surrogate(basis, coefficients, np.union1d(0, np.flatnonzero(coefficients)))


def _ample_basis(basis: Basis, marginals: Sequence[Marginal]) -> Basis:
    """Add the default's candidates, as an exponential or a low-fidelity part needs many terms."""
    own, recipe = basis.polynomials, Recipe()
    recurrences = [
        lanczos(
            own.of_inputs(slice(j, j + 1)).variables(distribution.values[:, None]),
            distribution.weights,
            recipe.top_degree,
        )
        for j, distribution in enumerate(marginals)
    ]
    a, b = map(np.vstack, zip(*recurrences, strict=True))
    polynomials = replace(own, a=a, b=b)
    caps = polynomials.degrees * np.sign(basis.terms.sum(axis=0))
    terms = np.vstack([basis.terms, candidate_terms(recipe, 0, len(caps), caps)])
    return Basis(polynomials, in_order(np.unique(terms, axis=0), 1.0))


def _made_orthonormal(surrogate: Surrogate, marginals: Sequence[Marginal]) -> Expansion:
    """Polynomials with straight tails are no longer orthonormal. This makes them so again.

    For each input, p = Rᵀq with q orthonormal and R triangular. So a term passes part of its
    coefficient to those of lower degree in that input, and the sum stays the same function.
    """
    fitted = Expansion.as_fitted(surrogate)
    terms, coefficients = fitted.terms, fitted.coefficients
    rounding = TIE * np.abs(coefficients[1:]).max(initial=0)
    for j in np.flatnonzero(terms.any(axis=0)).tolist():
        family = surrogate.basis.polynomials.of_inputs(slice(j, j + 1))
        triangle = _triangle(family, marginals[j], np.abs(terms[:, j]).max())
        shares = triangle[:, np.abs(terms[:, j])] * coefficients
        kept = np.abs(shares) > rounding
        kept[0, 0] = True
        degrees, sources = np.nonzero(kept)
        spread = terms[sources]
        spread[:, j] = degrees * np.sign(spread[:, j])
        _, first, places = np.unique(np.abs(spread), axis=0, return_index=True, return_inverse=True)
        terms = spread[first]
        coefficients = np.bincount(places.ravel(), shares[kept])
    return Expansion(terms, coefficients)


def _triangle(family: Polynomials, marginal: Marginal, degree: int) -> np.ndarray:
    values = family.evaluate(marginal.values[:, None], degree)[:, 0]
    triangle = np.asarray(np.linalg.qr((values * np.sqrt(marginal.weights)).T, mode="r"))
    triangle *= np.where(np.diag(triangle) < 0, -1, 1)[:, None]
    triangle[0, 0] = 1.0  # Its rounding would spoil the variance where the mean is huge.
    return triangle
