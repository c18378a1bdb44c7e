"""The default solver: a Bayesian expansion that learns its own prior from the runs.

Coefficient j is normal with variance sⱼuⱼ. The trend sⱼ is log-linear in the traits of the term
(see `Prior`). The boost uⱼ has an inverse gamma law, which makes the coefficient heavy-tailed and
lets single terms stand out. Trend, boosts and noise climb the marginal likelihood from a fixed
start, so the fit is a function of the set of runs and nothing else.

Each round works on the terms of largest variance, which bounds its cost, and on two more columns
that hold the interactions of a product of one-input functions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cpce_flow.pce.recipe import Recipe
from cpce_flow.pce.solvers.fit import Fit
from cpce_flow.pce.solvers.ols import midrange
from cpce_flow.pce.solvers.posterior import LinearModel, Posterior
from cpce_flow.pce.solvers.prior import Prior, prior_for
from cpce_flow.pce.solvers.spread import Spread
from cpce_flow.pce.threads import one_thread

_FEWEST_ROUNDS, _MOST_ROUNDS, _STEPS = 3, 8, 3
# Between those counts, the rounds go on while the noise falls below this share of what it was.
_PROGRESS = 0.7
# The products are formed from this round on, when the one-input terms have settled.
_FIRST_PRODUCT_ROUND = 2
_PRODUCT_DEVIATION = 0.5
_FEWEST_WORKING, _MOST_WORKING = 100, 800
# The degrees of freedom of each coefficient's Student law.
_TAILS = 1.5
# The noise starts high, as a share of the outputs' variance, and claims this many degrees of
# freedom. Otherwise the many small terms would take it for signal.
_FIRST_NOISE, _NOISE_CLAIM, _NOISE_INERTIA = 0.3, 2.0, 0.25
# A step changes the log-variances that matter by at most this much, on average.
_LONGEST_STRIDE = 2.0
# Terms are dropped as long as, together, they add less than this share to the squared error.
_NEGLIGIBLE = 0.003


class _Belief(NamedTuple):
    """What is learnt about the prior."""

    theta: np.ndarray  # (traits,)
    boosts: np.ndarray  # (terms,)
    noise: float


@dataclass(frozen=True)
class _Round:
    working: np.ndarray  # the numbers of the terms that had a coefficient of their own
    products: np.ndarray  # (2, terms)
    posterior: Posterior  # of the working terms, and then of the products

    @cached_property
    def coefficients(self) -> np.ndarray:
        weights, k = self.posterior.mean * self.posterior.deviations, len(self.working)
        coefficients = weights[k:] @ self.products
        coefficients[self.working] += weights[:k]
        return coefficients

    def covariance(self) -> np.ndarray:
        """Of the coefficients of the working terms."""
        k, products = len(self.working), self.products[:, self.working]
        joint = self.posterior.covariance()
        rows = joint[:k] + products.T @ joint[k:]
        return rows[:, :k] + rows[:, k:] @ products


def term_budget(n_runs: int) -> int:
    return 2_000 if n_runs <= 600 else 4_000


@one_thread()
def solve(psi: np.ndarray, y: np.ndarray, terms: np.ndarray, recipe: Recipe) -> Fit:
    offset, coefficients = midrange(y), np.zeros(len(terms))
    half_range = float(y.max()) - offset
    if half_range <= 4e-16 * abs(offset):
        coefficients[0] = offset
        return Fit(coefficients, np.zeros(1, dtype=np.int64), 0.0, spread=Spread.flat())
    reduced = (y - offset) / half_range
    centre, deviation = float(reduced.mean()), float(reduced.std())
    coefficients[0], unit = offset + half_range * centre, half_range * deviation
    if len(terms) == 1:
        return Fit(coefficients, np.zeros(1, dtype=np.int64), unit * unit, spread=Spread.flat())
    columns = psi.T[1:].copy()
    means = columns.mean(axis=1)
    columns -= means[:, None]
    powers = np.vecdot(columns, columns) / len(y)
    last = _learn(columns, powers, (reduced - centre) / deviation, prior_for(terms[1:]))
    noise = last.posterior.noise
    error = noise * len(y) / max(last.posterior.spare, 1.0)  # Of a run that is left out.
    coefficients[1:] = unit * _drop_negligible(last.coefficients, powers, error)
    coefficients[0] -= means @ coefficients[1:]
    active = np.append(0, 1 + np.flatnonzero(coefficients[1:]))
    spread = Spread.compress(1 + last.working, means[last.working], last.covariance() / noise)
    return Fit(coefficients, active, float(error) * unit * unit, spread=spread)


def _learn(columns: np.ndarray, powers: np.ndarray, y: np.ndarray, prior: Prior) -> _Round:
    """Columns and outputs are centred. `powers` holds the columns' mean squares."""
    # A term that is huge on the runs, as under a wrong law, must not swamp the others.
    prior = replace(prior, offset=prior.offset - np.log1p(powers / 4))
    belief = _Belief(np.zeros(prior.traits.shape[1]), np.ones(len(columns)), _FIRST_NOISE)
    size = min(max(2 * len(y), _FEWEST_WORKING), _MOST_WORKING)
    products = np.zeros((2, len(columns)))
    working = _largest(np.exp(prior.offset), size)
    for number in range(1, _MOST_ROUNDS + 1):
        goal = _PROGRESS * belief.noise
        model = LinearModel(np.concatenate([columns[working], products @ columns]), y)
        belief, posterior = _climb(model, prior, working, belief)
        last = _Round(working, products, posterior)
        if number == _MOST_ROUNDS or (number >= _FEWEST_ROUNDS and belief.noise > goal):
            break
        trend = _trend(prior.offset, prior.traits, belief.theta)
        boosts = np.maximum(belief.boosts, _revived(columns, powers, posterior) / trend)
        belief = belief._replace(boosts=boosts)
        working = _largest(trend * boosts + last.coefficients**2, size)
        if number >= _FIRST_PRODUCT_ROUND:
            products = _PRODUCT_DEVIATION * prior.products(last.coefficients)
    return last


def _climb(
    model: LinearModel, prior: Prior, working: np.ndarray, belief: _Belief
) -> tuple[_Belief, Posterior]:
    """Take a few steps. Return the new belief, and the posterior that the last step saw."""
    k, offset, traits = len(working), prior.offset[working], prior.traits[working]
    theta, boosts, noise = belief.theta, belief.boosts[working], belief.noise
    ceiling, variances = prior.ceiling[working], np.ones(len(model.columns))
    claim = min(_NOISE_CLAIM, len(model.y) / 20) + _NOISE_INERTIA
    for _ in range(_STEPS):
        trend = _trend(offset, traits, theta)
        boosts = np.minimum(boosts, ceiling / trend)
        variances[:k] = trend * boosts
        posterior = model.posterior(variances, noise)
        seen, expected = posterior.mean[:k] ** 2, posterior.determined[:k]
        theta = theta + _trend_step(traits, theta, seen, expected)
        # These two are MacKay's fixed-point updates, with the hyperpriors as pseudo-counts.
        boosts = (boosts * seen + _TAILS) / (expected + _TAILS)
        misfit = posterior.residuals @ posterior.residuals + claim * posterior.noise
        noise = min(misfit / (posterior.spare + _NOISE_INERTIA), 1.0)
    all_boosts = belief.boosts.copy()
    all_boosts[working] = boosts
    return _Belief(theta, all_boosts, noise), posterior


def _trend(offset: np.ndarray, traits: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(offset + traits @ theta, 10.0)) + 1e-100


def _trend_step(
    traits: np.ndarray, theta: np.ndarray, seen: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """A damped Newton step. The log-likelihood's slope in log vⱼ is (seenⱼ − expectedⱼ)/2."""
    weights = (seen + expected) / 4
    slope, weighted = (seen - expected) @ traits / 2 - theta, traits.T * weights
    if len(theta) <= 2 * len(traits):
        curvature = weighted @ traits
        curvature.flat[:: len(theta) + 1] += 1
        step = lapack.dposv(curvature.T, slope, lower=1, overwrite_a=1)[1]
    else:  # The same step by Woodbury's identity, for hundreds of inputs.
        inner = traits @ weighted + np.eye(len(traits))
        step = slope - weighted @ np.linalg.solve(inner, traits @ slope)
    stride = np.abs(traits @ step) @ weights / (weights.sum() + 1e-9)
    return step if stride <= _LONGEST_STRIDE else step * (_LONGEST_STRIDE / stride)


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Their positions, in order. Ties go to the earlier term, whatever the rounding."""
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values * (1e-9 * np.arange(len(values)) - 1), count)[:count])


def _revived(columns: np.ndarray, powers: np.ndarray, posterior: Posterior) -> np.ndarray:
    """The variance that each term asks for, if it matches the residuals better than chance.

    The likelihood is flat in a variance that is far below the noise, so no step would raise it.
    """
    room = powers * max(posterior.spare, 1.0) + 1e-12
    squares = (columns @ posterior.residuals / room) ** 2
    return squares * (squares * room > 2 * np.log(len(columns) + 1) * posterior.noise)


def _drop_negligible(coefficients: np.ndarray, powers: np.ndarray, error: float) -> np.ndarray:
    sizes = coefficients**2 * np.maximum(powers, 1.0)
    ordered = np.append(np.sort(sizes), np.inf)
    least = ordered[np.searchsorted(np.cumsum(ordered), _NEGLIGIBLE * error)]
    return np.where(sizes >= least, coefficients, 0.0)
