"""Where in the inputs something happens, such as a crash, with the error of that knowledge.

It happens at x with the probability Φ(g(x)), where g is a Gaussian process. The posterior of g is
found by expectation propagation (Minka, 2001; Rasmussen and Williams, 2006, section 3.6). A few
dozen runs cannot settle which inputs matter, how sharp the boundary is or how much it bends. So
several hypotheses are fitted, and the draws are shared among them by their evidence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg

from cpce_flow.numerics import blocks
from cpce_flow.surrogate.posterior import DRAWS, antithetic

# The prior standard deviations of g that are tried: from a mere tendency to a sharp boundary.
_SHARPNESS = 1.0, 5.0, 40.0
# The sizes that are tried for the curved part of g, over that of its linear part.
_BENDS = 0.1, 1.0
# Beside a sharp boundary, these shares of the events may be put down to chance.
_BACKGROUNDS = 0.5, 0.85
# The constant has this many prior standard deviations of the rest, so that any rate is plausible.
_CONSTANT = 1.5
# The curved part has this many random Fourier features, beside the squares.
_WAVES = 32
# Expectation propagation takes at most this many steps, each damped by this factor.
_STEPS, _DAMPING = 60, 0.5
# Hypotheses are compared on at most this many runs of each kind.
_MOST_COMPARED = 300


class _Hypothesis(NamedTuple):
    columns: np.ndarray  # the coordinates that matter; none if it happens at random
    sharpness: float
    bend: float
    frequencies: np.ndarray  # (columns, waves)
    background: float = 0.0  # the share of the events that strike at random, wherever g is

    def fit(self, u: np.ndarray, signs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return _propagated(self.features(u), signs, self.background * np.mean(signs > 0))

    @property
    def constant(self) -> float:
        """The constant feature."""
        return float(_CONSTANT * np.hypot(1, self.sharpness * np.hypot(1, self.bend)))

    @property
    def divisors(self) -> tuple[float, float, float]:
        """Those of the coordinates, of their squares and of the waves."""
        root = np.sqrt(len(self.columns) or 1)
        return root, 2 * root, 8

    def features(self, u: np.ndarray) -> np.ndarray:
        """Scaled so that g is their sum with standard normal weights."""
        constant = np.full((len(u), 1), self.constant)
        if not len(self.columns):
            return constant
        u, (root, of_squares, of_waves) = u[:, self.columns], self.divisors
        phases = (u @ self.frequencies / root).astype(np.float32)
        curved = (u**2 - 1) / of_squares, *np.divide([np.cos(phases), np.sin(phases)], of_waves)
        parts = u / root, *(self.bend * each for each in curved)
        return np.hstack([constant, *(self.sharpness * each for each in parts)])


class _Member(NamedTuple):
    hypothesis: _Hypothesis
    mean: np.ndarray  # (features, 1)
    weights: np.ndarray  # (features, its draws)
    rates: (
        np.ndarray
    )  # of the events that strike at random: for each of its draws, and last the mean


class Boundary(NamedTuple):
    """A function of some coordinates, which is positive where it more likely happens than not."""

    columns: np.ndarray
    constant: float
    linear: np.ndarray  # (columns,): the weights of the coordinates
    squares: np.ndarray  # (columns,): those of their squares
    waves: np.ndarray  # (waves, 2 + columns): the weights of a cosine and a sine, and frequencies


def _with_background(g: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The probit of the chance that it happens either way."""
    if not rates.any():
        return g
    return -scipy.special.ndtri_exp(scipy.special.log_ndtr(-g) + np.log1p(-rates))


@dataclass(frozen=True)
class Classifier:
    """Its methods take coordinates of unit variance, in shape (points, coordinates)."""

    members: tuple[_Member, ...]  # the likeliest first
    owners: np.ndarray  # (DRAWS,): the member of each draw
    dependence: float  # the probability that it depends on the coordinates at all

    @classmethod
    def of(
        cls,
        u: np.ndarray,
        happened: np.ndarray,
        rng: np.random.Generator,
        *,
        by_chance: bool = False,
    ) -> "Classifier":
        """`by_chance` allows that it happens both beyond a boundary and at random."""
        order = np.lexsort([*u.T, happened])  # No result may depend on the order of the rows.
        u, happened = u[order], happened[order]
        signs = np.where(happened, 1.0, -1.0)
        hypotheses, priors = zip(*_hypotheses(u, signs, rng, by_chance), strict=True)
        kinds = (rng.permutation(np.flatnonzero(signs == sign)) for sign in (-1, 1))
        some = np.concatenate([rows[:_MOST_COMPARED] for rows in kinds])
        fits = [each.fit(u[some], signs[some]) for each in hypotheses]
        chances = scipy.special.softmax(np.add(priors, [evidence for evidence, _, _ in fits]))
        order = np.argsort(-chances, kind="stable")
        pairs = (rng.permutation(DRAWS // 2) + 0.5) / (DRAWS // 2)
        used, owners = np.unique(
            np.searchsorted(chances[order].cumsum(), pairs), return_inverse=True
        )
        members = []
        for k, count in zip(order[used], np.bincount(owners), strict=True):
            whole = len(some) == len(u)
            _, mean, root = fits[k] if whole else hypotheses[k].fit(u, signs)
            variates = antithetic(rng.standard_normal((len(mean), count)))
            weights = mean + linalg.solve_triangular(root, variates, lower=True, trans="T")
            rates, events = np.zeros(2 * count + 1), hypotheses[k].background * happened.sum()
            if events:
                rates = np.append(rng.beta(events, len(u) - events, 2 * count), events / len(u))
            members.append(_Member(hypotheses[k], mean, weights, rates))
        return cls(tuple(members), owners.repeat(2), float(1 - chances[0]))

    def estimate(self, u: np.ndarray) -> np.ndarray:
        """The likeliest probit of the chance that it happens, in shape (points, 1)."""
        hypothesis, mean, _, rates = self.members[0]
        g = np.vstack([hypothesis.features(u[part]) @ mean for part in blocks(len(u), len(mean))])
        return _with_background(g, rates[-1:])

    def boundary(self) -> Boundary:
        """The `estimate`'s sign, with the features' scales multiplied out."""
        hypothesis, mean, _, rates = self.members[0]
        columns, sharpness, bend, frequencies, _ = hypothesis
        count, (root, of_squares, of_waves) = len(columns), hypothesis.divisors
        linear, squares, waves = np.split(sharpness * mean[1:, 0], [count, 2 * count])
        squares = bend * squares / of_squares
        if count:
            waves = np.vstack([bend * waves.reshape(2, -1) / of_waves, frequencies / root])
        offset = scipy.special.ndtri(min(0.5 / (1 - rates[-1]), 1))
        constant = hypothesis.constant * mean[0, 0] - squares.sum() + offset
        return Boundary(columns, float(constant), linear / root, squares, waves.T)

    def draws(self, u: np.ndarray, draws: range = range(DRAWS)) -> np.ndarray:
        """What that probit might be, in shape (points, draws)."""
        found, wanted = np.empty((len(draws), len(u))), np.isin(np.arange(DRAWS), draws)
        for k, (hypothesis, _, weights, rates) in enumerate(self.members):
            if (own := wanted[self.owners == k]).any():
                g = hypothesis.features(u) @ weights[:, own]
                found[self.owners[draws] == k] = _with_background(g, rates[:-1][own]).T
        return found.T


def _hypotheses(
    u: np.ndarray, signs: np.ndarray, rng: np.random.Generator, by_chance: bool
) -> Iterator[tuple[_Hypothesis, float]]:
    """Each with its log prior. The first is pure chance, which has as much as all boundaries.

    The others use the 1, 2, 3, 5, 8, … coordinates that go most with the outcome. They were picked
    in view of it, so each pays for the number of sets that it could have been.
    """
    n_columns = u.shape[1]
    frequencies = rng.standard_normal((n_columns, _WAVES))
    yield _Hypothesis(np.zeros(0, dtype=int), 0.0, 0.0, frequencies[:0]), 0.0
    traits = np.array([u, u**2])
    traits -= traits.mean(axis=1, keepdims=True)
    ties = np.abs(signs @ traits) / np.maximum(np.linalg.norm(traits, axis=1), 1e-9)
    order = np.argsort(-ties.max(axis=0).round(9), kind="stable")
    counts = np.unique(np.minimum(np.round(1.7 ** np.arange(14)), n_columns)).astype(int)
    each = list(product(counts[counts > 0], _SHARPNESS, _BENDS))
    for count, sharpness, bend in each:
        prior = -np.log(len(each)) - np.log(scipy.special.comb(n_columns, count))
        yield _Hypothesis(order[:count], sharpness, bend, frequencies[:count]), prior
        if by_chance and sharpness == _SHARPNESS[-1]:
            # The rate of the background is read off the runs, which has its price too.
            prior += np.log(len(_SHARPNESS)) - np.log(len(u)) / 2
            for share in _BACKGROUNDS:
                yield _Hypothesis(order[:count], sharpness, bend, frequencies[:count], share), prior


def _propagated(
    features: np.ndarray, signs: np.ndarray, rate: float = 0.0
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-evidence, the weights' mean as a column, and the Cholesky factor of their precision.

    Each run's probit factor is replaced by a normal one, with a precision and a shift. The cavity
    is what all the other runs say of g at that run. `rate` is that of events that strike at random.
    """
    precisions, shifts = np.zeros((2, len(signs)))
    for _ in range(_STEPS):
        precision = np.eye(features.shape[1]) + features.T * precisions @ features
        root = linalg.cholesky(precision, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(root, features.T, lower=True, check_finite=False)
        pull = whitened @ shifts
        means, variances = pull @ whitened, np.vecdot(whitened.T, whitened.T)
        cavity_variances = variances / np.maximum(1 - precisions * variances, 1e-9)
        cavity_means = cavity_variances * (means / variances - shifts)
        spreads = np.sqrt(1 + cavity_variances)
        margins = signs * cavity_means / spreads
        floors = np.where(signs > 0, np.log(max(rate, 1e-300)), -np.inf)
        likelihoods = np.logaddexp(np.log1p(-rate) + scipy.special.log_ndtr(margins), floors)
        hazards = (1 - rate) * np.exp(-(margins**2) / 2 - likelihoods) / np.sqrt(2 * np.pi)
        shrinkage = cavity_variances / spreads**2 * hazards * (margins + hazards)
        # A run that chance may explain would widen g. Its factor is kept flat, which is stable.
        new_variances = cavity_variances * (1 - np.clip(shrinkage, 0, 1 - 1e-9))
        new_means = cavity_means + signs * cavity_variances * hazards / spreads
        changes = (new_means - means) ** 2 / variances + (new_variances / variances - 1) ** 2
        if changes.max() < 1e-3:
            break
        precisions += _DAMPING * (1 / new_variances - 1 / variances)
        shifts += _DAMPING * (new_means / new_variances - means / variances)
    sites = np.log(cavity_variances / variances) + cavity_means**2 / cavity_variances
    evidence = likelihoods.sum() + (sites - means**2 / variances).sum() / 2
    evidence += pull @ pull / 2 - np.log(np.diag(root)).sum()
    mean = linalg.solve_triangular(root, pull[:, None], lower=True, trans="T")
    return float(evidence), mean, root
