"""What the residuals of cross-validation say about a fit's error, beyond what its posterior claims.

They give its size, the places where it is larger, the shape of the noise, and how the errors of
several outputs depend on one another.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from cpce_flow.surrogate.posterior import DRAWS, antithetic, mixed_normals
from cpce_flow.surrogate.recipe import MAX_SEPARATE_OUTPUTS

# A run is a stray if it is missed by more than this many robust standard deviations.
STRAY = 4.0
# Each draw is shifted as a whole, and tilted so that high outputs move against low ones, since
# cross-validation would hide either. These are their sizes, in standard errors of the mean error.
_SHIFT, _TILT = 0.75, 1.0
# Both are this many times larger for a function that its polynomial cannot follow. Its errors
# gather at kinks and peaks, which the runs may have missed.
_CAUTION = 1.75
# A correlation between two outputs' errors is ignored within this many standard errors of zero.
_SIGNIFICANT = 2.0
# Noise is taken to be normal unless the test of Shapiro and Wilk rejects that at this level.
_NOT_NORMAL = 0.01
# Other noise is tabulated at these normal scores.
_KNOTS = np.linspace(-8, 8, 65)
# Beyond the residuals, its tails may be this many times longer or shorter than they suggest.
_TAIL_FACTOR = 2.2
# They bend outwards on probability paper, about as an exponential tail does.
_TAIL_BEND = 0.25


def robust_deviation(scores: np.ndarray) -> np.ndarray:
    """The standard deviation of each column, from its median size, so that no stray sways it."""
    return np.asarray(np.median(np.abs(scores), axis=0) / 0.6745)


@dataclass(frozen=True)
class LeftOut:
    """One output's runs beside the fits without them, on the scale of those fits."""

    rows: np.ndarray  # the numbers of the runs
    predictions: np.ndarray
    errors: np.ndarray
    deviations: np.ndarray  # the predictive standard deviation that the posterior claims at each

    @property
    def scores(self) -> np.ndarray:
        return self.errors / self.deviations

    @cached_property
    def typical(self) -> float:
        return float(robust_deviation(self.scores))

    @property
    def strays(self) -> np.ndarray:
        """A mask of the runs that were missed by far more than the others."""
        return np.abs(self.scores) > STRAY * self.typical


class Misfit(NamedTuple):
    """The factor by which the errors are larger around the stray runs."""

    coordinates: Callable[[np.ndarray], np.ndarray]
    centres: np.ndarray  # (strays, coordinates)
    reaches: np.ndarray  # (strays,): the distance to the second nearest run that was fitted well
    factors: np.ndarray  # (strays,)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        distances = scipy.spatial.distance.cdist(self.coordinates(x), self.centres) / self.reaches
        return np.sqrt(1 + np.max(np.exp(-(distances**2) / 2) * (self.factors**2 - 1), axis=1))


def find_misfit(
    left_out: LeftOut, x: np.ndarray, coordinates: Callable[[np.ndarray], np.ndarray]
) -> tuple[Misfit | None, np.ndarray]:
    """The misfit around the runs at `x`, and the scores that are left once it is allowed for."""
    strays, scores, most = left_out.strays, left_out.scores, STRAY * left_out.typical
    if not (strays.any() and most and (u := coordinates(x[left_out.rows])).size):
        return None, scores
    reaches = scipy.spatial.KDTree(u[~strays]).query(u[strays], [2])[0][:, 0] + 1e-6
    # With this factor, a stray lies two standard deviations from its prediction.
    factors = np.abs(scores[strays]) / left_out.typical / 2
    return Misfit(coordinates, u[strays], reaches, factors), np.clip(scores, -most, most)


class NoiseShape(NamedTuple):
    """Noise of about unit size, as a rising function of a normal variate."""

    table: np.ndarray  # (knots, DRAWS + 1): for each draw, and last for the estimate

    @classmethod
    def of(cls, scores: np.ndarray, seed: int) -> "NoiseShape | None":
        """Join the sorted scores on normal probability paper, or give None if they look normal.

        Each draw gives the gaps between the scores Dirichlet weights, as in the Bayesian bootstrap.
        The two gaps beyond the ends have weights too, so noise may exceed all that the runs show.
        """
        count, size = len(scores), np.sqrt(np.mean(scores**2))
        if count < 8 or np.ptp(scores) <= 1e-6 * size:
            return None
        values = np.sort(scores - scores.mean()) / size
        if scipy.stats.shapiro(values[:: -(-count // 5_000)]).pvalue > _NOT_NORMAL:
            return None
        rng, even = np.random.default_rng([seed, 5]), np.ones(count + 1)
        shares = np.vstack([rng.dirichlet(even, DRAWS), even / len(even)]).cumsum(axis=1)[:, :-1]
        places, inner = scipy.special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12)), -(-count // 10)
        slopes = values[[inner, -1]] - values[[0, -1 - inner]]
        slopes = np.maximum(slopes / (places[-1, inner] - places[-1, 0]), 0.5)
        slopes = slopes * _TAIL_FACTOR ** np.vstack([rng.standard_normal((DRAWS, 2)), [0, 0]])
        table = np.array([np.interp(_KNOTS, own, values) for own in places])
        beyond = np.array([places[:, :1] - _KNOTS, _KNOTS - places[:, -1:]]).clip(0)
        below, above = beyond * (1 + _TAIL_BEND * beyond) * slopes.T[..., None]
        table += above - below
        return cls(table.T.copy())

    def __call__(self, variates: np.ndarray, draws: range | None) -> np.ndarray:
        """The noise in shape (points, draws). Without `draws`, it is that of the estimate."""
        places = np.interp(variates[:, 0], _KNOTS, np.arange(len(_KNOTS)))
        below = np.minimum(places.astype(int), len(_KNOTS) - 2)
        table = self.table[:, [-1] if draws is None else draws]
        return np.asarray(table[below] + np.diff(table, axis=0)[below] * (places - below)[:, None])


class ErrorSizes(NamedTuple):
    """How each draw of one output's error is adjusted to what cross-validation has shown."""

    stretches: np.ndarray  # (DRAWS,): the factor on the error and on the noise
    shifts: np.ndarray  # (DRAWS,), in units of the predictive standard deviation at each point
    tilts: np.ndarray  # (DRAWS,), in the same units for each standard deviation of the output
    variates: np.ndarray  # (DRAWS,): a standard normal number, for errors of any other kind


def error_sizes(
    scores: np.ndarray,
    groups: np.ndarray,
    y: np.ndarray,
    are_rough: np.ndarray,
    mixing: np.ndarray,
    seed: int,
) -> list[ErrorSizes]:
    """Draw the sizes for each output, by the Bayesian bootstrap over the groups (Rubin, 1981).

    `scores` holds the errors of cross-validation over their predictive standard deviations, in
    shape (runs, outputs), with NaN where there is none. `y` holds the outputs themselves, and
    `are_rough` marks those that need more than a polynomial.
    """
    rng, pairs, groups = np.random.default_rng(seed), DRAWS // 2, np.unique_inverse(groups)[1]
    totals, sizes = np.zeros((2, groups.max() + 1, scores.shape[1]))
    np.add.at(totals, groups, np.nan_to_num(scores) ** 2)
    np.add.at(sizes, groups, ~np.isnan(scores))
    # Sorting frees the result from the order of the rows, and puts the groups without scores last.
    squares = np.sort(np.where(sizes > 0, totals / np.maximum(sizes, 1), np.nan), axis=0).T
    known, counts = ~np.isnan(squares), np.count_nonzero(sizes, axis=0)[:, None]
    shares, (kinds, kind) = (rng.permutation(pairs) + 0.5) / pairs, np.unique_inverse(counts[:, 0])
    inflations = (kinds[:, None] / scipy.stats.chi2.ppf(shares, kinds[:, None]))[kind]
    shifts, tilts, orders, others = mixed_normals(mixing, (4, pairs), rng).swapaxes(0, 1)
    weights = rng.exponential(size=(squares.shape[1], pairs))
    stretches = np.sqrt(np.nan_to_num(squares) @ weights / (known @ weights) * inflations)
    if mixing.shape[1] > 1:
        # Two outputs have their large errors in the same draws only as far as they are dependent.
        stretches = np.take_along_axis(np.sort(stretches), np.abs(orders).argsort().argsort(), 1)
        # A tilt is multiplied by the output's own value. So an output that falls where the first
        # one rises needs the opposite tilt to get the same error.
        centred = y - y.mean(axis=0)
        tilts = tilts * np.where(np.sign(centred[:, 0]) @ centred < 0, -1, 1)[:, None]
    unit = np.where(are_rough, _CAUTION, 1.0)[:, None] / np.sqrt(counts)
    drawn = map(antithetic, (shifts * _SHIFT * unit, tilts * _TILT * unit, others))
    return list(map(ErrorSizes, stretches.repeat(2, axis=1), *drawn))


def error_mixing(errors: np.ndarray, jointly: bool) -> np.ndarray:
    """A factor F for which FFᵀ estimates the correlation between the outputs' errors.

    `errors` are those of cross-validation, in shape (runs, outputs). They are compared by their
    normal scores, so that one outlying run cannot decide. A correlation is shrunk towards zero by
    the non-negative garrote (Breiman, 1995), which leaves strong ones nearly as they are.
    """
    n_runs, n_outputs = errors.shape
    if not jointly or n_outputs == 1:
        return np.ones((n_outputs, 1))
    scores = scipy.special.ndtri(scipy.stats.rankdata(errors, axis=0) / (n_runs + 1))
    scores[0, ~scores.any(axis=0)] = 1.0  # Errors that are all equal need some direction too.
    factor = (scores / np.linalg.norm(scores, axis=0)).T
    if n_outputs > MAX_SEPARATE_OUTPUTS:  # A matrix of all pairs would not fit in memory.
        return factor
    squares = np.clip((found := factor @ factor.T) ** 2, 1e-30, 1)
    kept = np.maximum(1 - _SIGNIFICANT**2 * (1 - squares) ** 2 / (n_runs * squares), 0)
    sizes, directions = np.linalg.eigh(found * kept)
    factor = (directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)
