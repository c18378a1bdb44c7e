"""The default method: Jackknife+ with each error divided by its predictive standard deviation.

The fit that left run i out has a prediction ŷ₋ᵢ, a scale s₋ᵢ and an error eᵢ on that run. It offers
the candidate ŷ₋ᵢ(x) + eᵢ s₋ᵢ(x)/s₋ᵢ(xᵢ), and the bounds are order statistics of the candidates. If
that fit chose a transform, all this is on its scale, and the candidate is mapped back. Everything
is learnt from the other runs alone, so the proof of Barber, Candès, Ramdas and Tibshirani (2021)
holds as it stands.

For a band that holds for all outputs at once, a run's score is its largest over the outputs. A new
point that leaves the band anywhere then beats as many runs as one that leaves an interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpce_flow.conformal.folds import Folds, fold_labels, fold_surrogates
from cpce_flow.conformal.predictor import DOUBLED, CrossValidated, Predictor
from cpce_flow.conformal.ranks import Options, Ranking, Ranks
from cpce_flow.conformal.selection import SUMMED
from cpce_flow.numerics import LARGEST_LOGARITHM, refuse_overflow
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.flat import Ensemble
from cpce_flow.surrogate.kernels.compiler import inlined, kernel, one_thread
from cpce_flow.surrogate.parts import Parts, Surrogate
from cpce_flow.surrogate.solvers import SOLVERS
from cpce_flow.surrogate.solvers.least_squares import LeastSquares
from cpce_flow.surrogate.training import Training

# Up to this many runs, each is left out in turn.
_LEAVE_ONE_OUT_RUNS = 100
# Beyond that, the number of folds is such that all their fits together have about this many runs.
_REFITTED_RUNS = 6_000
# A larger score means that the fold saw nothing but zeros, and counts as infinite.
_ENDLESS = 1e30
# The upper bound is found as the lower one of the negated candidates.
_SIGNS = 1.0, -1.0


@dataclass(frozen=True)
class Adaptive(Predictor):
    folds: Folds
    scales: np.ndarray  # (scores,): what each run's error is divided by to give its score
    noises: np.ndarray | None = None  # (scores,): the noise's standard deviation in the run's fold
    # For a joint band: the scores that take the place of each run's own, for each bound.
    extremes: tuple[np.ndarray, np.ndarray] | None = None

    def block_bounds(self, x: np.ndarray, ranks: Ranks) -> tuple[np.ndarray, ...]:
        return merged_bounds(self.folds.ensemble.scaled(x), self._lists, ranks)

    @cached_property
    def _lists(self) -> list["Lists"]:
        units = np.array([each.parameters[0] for each in self.folds.ensemble.transforms])
        sides = self.extremes or side_scores(self.scores, self.ranking.absolute)
        return sorted_lists(units, self.folds.members, sides, self.ranking.weights)

    @property
    def scores(self) -> np.ndarray:
        return self.folds.errors / self.scales

    @property
    def width(self) -> int:
        return self.folds.ensemble.size // 2

    @property
    def errors(self) -> np.ndarray:
        return self.folds.errors

    @property
    def fold_numbers(self) -> np.ndarray:
        return self.folds.members

    def cross_validated(self, x: np.ndarray, y: np.ndarray) -> CrossValidated:
        ensemble, members = self.folds.ensemble, self.folds.members
        centres, scales = ensemble.scaled_at_own(x, members)

        def outputs_at(scores: np.ndarray) -> np.ndarray:
            found = centres + scales * scores
            for fold, transform in enumerate(ensemble.transforms):
                found[members == fold] = transform.undo(found[members == fold])
            return found

        return CrossValidated(self.scores, outputs_at)

    @property
    def band_scores(self) -> np.ndarray | None:
        return None if self.noises is None else self.scores / self.noises

    def in_band(self, lows: np.ndarray, highs: np.ndarray) -> "Adaptive":
        extremes = lows * self.noises, highs * self.noises
        return replace(self, ranking=band_ranking(self.ranking), extremes=extremes)


def band_ranking(ranking: Ranking) -> Ranking:
    """Join equal tails into one, as a curve that strays both ways would otherwise count twice."""
    return replace(ranking, absolute=True) if ranking.lower_tail_share == 0.5 else ranking


def extreme_scores(scores: np.ndarray, ranking: Ranking) -> tuple[np.ndarray, np.ndarray]:
    """Each run's score for the lower and for the upper bound, from `scores` (runs, outputs)."""
    below, above = -scores.min(axis=1), scores.max(axis=1)
    if ranking.absolute:
        below = above = np.maximum(below, above)
    return -np.where(below > _ENDLESS, np.inf, below), np.where(above > _ENDLESS, np.inf, above)


def adaptive_folds(
    training: Training, options: Options, rng: np.random.Generator, *, equal: bool
) -> np.ndarray:
    """Each run's fold. With `equal`, all folds have one size, which proves a higher coverage."""
    count = n_units = int(training.units.max()) + 1
    if n_units > _LEAVE_ONE_OUT_RUNS:
        count = wanted = min(n_units, max(options.folds, _REFITTED_RUNS // n_units))
        if equal:  # Take the nearby count that leaves the fewest runs over.
            nearby = range(max(min(wanted, options.folds), wanted * 3 // 4), wanted * 5 // 4 + 1)
            count = min(nearby, key=lambda k: (n_units % k, abs(k - wanted)))
    return fold_labels(training, count, rng, equal=equal)


@one_thread()
def adaptive(training: Training, options: Options, rng: np.random.Generator) -> Predictor:
    # The other solvers keep unequal folds, because their numbers must not change between releases.
    equal = SOLVERS[training.recipe.solver].is_bayesian
    labels = adaptive_folds(training, options, rng, equal=equal)
    scored = labels >= 0
    x, y, members = training.x[scored], training.y[scored], labels[scored]
    surrogates = [
        _with_covariance(surrogate, training.x[labels != fold])
        for fold, surrogate in enumerate(fold_surrogates(training, labels))
    ]
    ensemble, errors = Ensemble.of(surrogates, scaled=True), np.empty(len(y))
    with np.errstate(all="ignore"):
        centres, scales = ensemble.scaled_at_own(x, members)
        for fold, transform in enumerate(ensemble.transforms):
            out = members == fold
            errors[out] = y[out] - transform.undo(centres[out])
            # Errors are kept in the outputs' units, so the scales are converted to those too.
            slopes = errors[out] / (transform.apply(y[out]) - centres[out])
            scales[out] *= np.where(np.isfinite(slopes) & (slopes > 0), slopes, 1.0)
    refuse_overflow(x, np.isfinite(errors) & np.isfinite(scales))
    noises = np.array([surrogate.noise for surrogate in surrogates])[members]
    ranking = Ranking.among(training, options, scored)
    return Adaptive(DOUBLED, ranking, Folds(members, errors, ensemble), scales, noises)


def _with_covariance(surrogate: Surrogate, x: np.ndarray) -> Surrogate:
    """Give a fit without a posterior the covariance of least squares on the terms it selected."""
    if surrogate.parts.covariance is not None:
        return surrogate
    psi = surrogate.selected.matrix(x)
    slopes = LeastSquares.factor(psi).solution_map[1:]
    found = Covariance.compress(surrogate.active[1:], psi[:, 1:].mean(axis=0), slopes @ slopes.T)
    return replace(surrogate, parts=Parts(covariance=found))


class Lists(NamedTuple):
    scores: np.ndarray  # fold after fold, each rising
    weights: np.ndarray
    total: int  # of the weights
    starts: np.ndarray  # (folds + 1,)
    units: np.ndarray  # (folds,): the unit of the fold's `ScaledAsinh`, or 0


def side_scores(scores: np.ndarray, absolute: bool) -> tuple[np.ndarray, np.ndarray]:
    """The scores for the lower bound, and those for the upper one."""
    return (-np.abs(scores), np.abs(scores)) if absolute else (scores, scores)


def sorted_lists(
    units: np.ndarray, labels: np.ndarray, sides: Sequence[np.ndarray], weights: np.ndarray | None
) -> list[Lists]:
    """For each bound, the folds' scores from the outside in. `labels` has each score's fold."""
    weights = np.ones(len(labels)) if weights is None else weights
    starts, found = np.append(0, np.bincount(labels, minlength=len(units)).cumsum()), []
    for sign, own in zip(_SIGNS, sides, strict=True):
        order = np.lexsort([sign * own, labels])
        found.append(Lists(sign * own[order], weights[order], round(weights.sum()), starts, units))
    return found


def rank_depths(ranks: Ranks, lists: Lists) -> tuple[np.ndarray, np.ndarray]:
    """For each bound and level, the weight of the candidates that the merge has to pass."""
    above = lists.total + SUMMED - ranks.upper
    return above if ranks.absolute else ranks.lower + (SUMMED - 1), above


def merged_bounds(
    by_fold: np.ndarray, sides: Sequence[Lists], ranks: Ranks
) -> tuple[np.ndarray, ...]:
    """Order statistics of the candidates centre + scale × score, in shape (levels, points).

    Within a fold, the candidates are in the order of their scores at every point. So the lowest of
    all are found by merging the folds' lists from their starts, and the highest from their ends.

    `by_fold` has the centres and the scales, in shape (2, folds, points). A point with a candidate
    that is NaN gets NaN.
    """
    _, n_folds, n_points = by_fold.shape
    found = tuple(np.empty((len(ranks.lower), n_points)) for _ in _SIGNS)
    work = np.empty(n_folds), np.empty(n_folds, dtype=np.int64)
    for sign, lists, own, out in zip(
        _SIGNS, sides, rank_depths(ranks, sides[0]), found, strict=True
    ):
        _lowest(by_fold, sign, lists, own, own.argsort(), *work, out)
    return found


@kernel
def _lowest(
    by_fold: np.ndarray,
    sign: float,
    lists: Lists,
    depths: np.ndarray,
    order: np.ndarray,
    heads: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each depth, in rising `order`, the first candidate at which the weights exceed it."""
    for i in range(by_fold.shape[2]):
        value, reached, unsound = -math.inf, 0.0, False
        for fold in range(len(heads)):
            places[fold] = lists.starts[fold]
            heads[fold] = _candidate(by_fold, sign, lists, fold, places[fold], i)
            unsound |= math.isnan(heads[fold])
        for level in order:
            while reached <= depths[level] and value < math.inf:
                least, value = 0, heads[0]
                for fold in range(1, len(heads)):
                    least, value = (fold, heads[fold]) if heads[fold] < value else (least, value)
                if value < math.inf:
                    reached += lists.weights[places[least]]
                    places[least] += 1
                    heads[least] = _candidate(by_fold, sign, lists, least, places[least], i)
                    unsound |= math.isnan(heads[least])
            out[level, i] = math.nan if unsound else sign * value


@inlined
def _candidate(
    by_fold: np.ndarray, sign: float, lists: Lists, fold: int, place: int, point: int
) -> float:
    if place == lists.starts[fold + 1]:
        return math.inf
    z = sign * by_fold[0, fold, point] + by_fold[1, fold, point] * lists.scores[place]
    if lists.units[fold] == 0 or not math.isfinite(z):
        return z
    # This is `ScaledAsinh.undo`, in half the time that `math.sinh` takes.
    power = math.exp(min(max(z, -LARGEST_LOGARITHM), LARGEST_LOGARITHM))
    return lists.units[fold] * (power - 1 / power) / 2
