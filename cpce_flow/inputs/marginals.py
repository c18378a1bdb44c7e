"""A distribution as weighted values, and the quadrature that finds them."""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from cpce_flow.errors import InputError
from cpce_flow.inputs.distributions import Distribution, is_discrete, scipy_parameters


@dataclass(frozen=True)
class Marginal:
    """A distribution as weighted values, which serve both for integrals and for sampling."""

    values: np.ndarray  # rising
    weights: np.ndarray  # with sum 1

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Marginal":
        order = np.argsort(values, kind="stable")
        return cls(values[order], weights[order] / weights.sum())

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(np.cumsum(self.weights[:-1]), probabilities)]


def sample_marginal(column: np.ndarray) -> Marginal:
    """The empirical distribution of the values."""
    return Marginal.of(*np.unique(column, return_counts=True))


@lru_cache(maxsize=1024)
def marginal_of(distribution: Distribution) -> Marginal:
    return Marginal.of(*quadrature(distribution))


def quadrature(distribution: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of a tanh-sinh rule in probability, which reaches tails of 1e-100."""
    t = (np.arange(1280) + 0.5) / 256
    tail = scipy.special.expit(-np.pi * np.sinh(t))
    weights = np.pi * np.cosh(t) * tail * (1 - tail) / 256
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Quantile functions complain in the far tails.
        if is_discrete(distribution) and (atoms := _atoms(distribution)) is not None:
            return atoms
        below, above = _quantiles(distribution, tail, -1), _quantiles(distribution, tail, 1)
    return np.r_[below, above], np.r_[weights[: len(below)], weights[: len(above)]]


def _quantiles(distribution: Distribution, tail: np.ndarray, side: int) -> np.ndarray:
    """Quantiles from the median outwards, as far as scipy can compute them."""
    quantile = distribution.isf if side > 0 else distribution.ppf
    found: list[np.ndarray] = []
    for part in np.split(tail, 40):
        try:
            values = quantile(part)
        except (ArithmeticError, ValueError, RuntimeError):
            break
        sound = np.logical_and.accumulate(np.isfinite(values))
        found.append(values[sound])
        if not sound.all():
            break
    nodes = np.concatenate([[], *found])
    # Far quantiles can be finite and wrong, so drop those that the tail probability contradicts.
    beyond = distribution.sf(nodes) if side > 0 else distribution.cdf(nodes)
    farthest = np.maximum.accumulate(side * nodes)
    inwards = farthest - side * nodes > 1e-6 * np.abs(farthest - farthest[:1])
    denied = (inwards | ~(beyond > 1e-3 * tail[: len(nodes)])) & (tail[: len(nodes)] < 1e-12)
    nodes = nodes[~np.logical_or.accumulate(denied)]
    if not len(nodes) or tail[len(nodes) - 1] > 1e-9:
        raise InputError(
            f"scipy cannot compute the quantiles of the {distribution.dist.name} distribution "
            "with these parameters. Declare another distribution, or none."
        )
    return nodes


def _atoms(distribution: Distribution) -> tuple[np.ndarray, np.ndarray] | None:
    """The values of a discrete distribution with their probabilities; None if they are too many."""
    if hasattr(distribution.dist, "xk"):
        kept = distribution.dist.pk > 0
        return distribution.dist.xk[kept] + scipy_parameters(distribution)[
            "loc"
        ], distribution.dist.pk[kept]
    values = distribution.median() + np.arange(-100_000.0, 100_001.0)
    probabilities = distribution.pmf(values)
    kept = probabilities > 1e-100
    return (values[kept], probabilities[kept]) if probabilities.sum() > 0.999 else None
