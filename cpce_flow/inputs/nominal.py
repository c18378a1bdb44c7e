"""Nominal values that are to be chosen, and what their ranges do to the inputs' correlation."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import scipy

from cpce_flow.errors import InputError
from cpce_flow.inputs.declarations import declare_distribution
from cpce_flow.inputs.distributions import Distribution, declaration_of
from cpce_flow.inputs.sampling import copula_covariance

_SCORE_NODES, _NOMINAL_NODES = 24, 32


def unit_of(distribution: Distribution) -> str:
    """The declared unit, or an empty text."""
    return declaration_of(distribution).get("unit", "")


def nominal_range(distribution: Distribution) -> tuple[float, float] | None:
    """The range in which the nominal value is to be chosen, if there is one."""
    nominal = declaration_of(distribution).get("nominal")
    return (float(nominal[0]), float(nominal[1])) if isinstance(nominal, list) else None


def is_fixed(distribution: Distribution) -> bool:
    """Whether the input was declared by one nominal value alone."""
    return not has_scatter(distribution) and nominal_range(distribution) is None


def has_scatter(distribution: Distribution) -> bool:
    """Whether the input is still uncertain once its nominal value is known."""
    declaration = declaration_of(distribution)
    return not declaration or "law" in declaration


def at_nominal(distribution: Distribution, value: float) -> Distribution:
    """The same declaration with this one nominal value."""
    declaration = declaration_of(distribution)
    if not declaration.keys() & {"nominal", "mean"}:
        raise InputError("Only an input that was declared by nominal or mean has a nominal value.")
    renamed = {"nominal" if key == "mean" else key: each for key, each in declaration.items()}
    return declare_distribution(renamed | {"nominal": float(value)})


def over_ranges(correlation: np.ndarray, distributions: Iterable[Distribution]) -> np.ndarray:
    """The rank correlations of the runs, from those between the scatters around nominal values.

    Nominal values are drawn independently, which dilutes the dependence. Each input's expected
    rank is a function of its scatter's normal score. Mehler's formula gives the covariance of two
    such functions from their Hermite coefficients.
    """
    distributions, correlation = list(distributions), np.array(correlation, dtype=float)
    has_range = np.array([nominal_range(each) is not None for each in distributions])
    diluted = (has_range | has_range[:, None]) & (correlation != 0)
    np.fill_diagonal(diluted, False)
    covariance = copula_covariance(correlation)
    for i, j in np.argwhere(diluted):
        products = _rank_coefficients(distributions[i]) * _rank_coefficients(distributions[j])
        correlation[i, j] = 12 * np.polynomial.polynomial.polyval(covariance[i, j], products)
    return correlation


@lru_cache(maxsize=1024)
def _rank_coefficients(distribution: Distribution) -> np.ndarray:
    """The orthonormal Hermite coefficients of the expected rank, less its mean of one half."""
    if not has_scatter(distribution):
        return np.zeros(_SCORE_NODES)
    scores, weights = np.polynomial.hermite_e.hermegauss(_SCORE_NODES)
    ranks = scipy.special.ndtr(np.clip(scores, -8, 8))
    if (span := nominal_range(distribution)) is not None:
        nodes, shares = np.polynomial.legendre.leggauss(_NOMINAL_NODES)
        values = [at_nominal(distribution, at).ppf(ranks) for at in np.interp(nodes, [-1, 1], span)]
        ranks = shares / 2 @ distribution.cdf(values)
    norms = np.sqrt(scipy.special.factorial(np.arange(_SCORE_NODES)))
    polynomials = np.polynomial.hermite_e.hermevander(scores, _SCORE_NODES - 1) / norms
    return np.r_[0, (weights / weights.sum() * ranks) @ polynomials[:, 1:]]
