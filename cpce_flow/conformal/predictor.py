"""What every calibrated method offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from cpce_flow.conformal.ranks import Ranking, Ranks, tails
from cpce_flow.numerics import SAME_VALUE, blocks, refuse_overflow
from cpce_flow.surrogate.parts import Surrogate

# The guarantees: the least coverage on average at level 1 − α, or that there is no proof.
EXACT, DOUBLED, APPROXIMATE, NONE = "1-alpha", "1-2alpha", "approximate", "none"


@dataclass(frozen=True)
class Bounds:
    lower: np.ndarray  # (levels, points)
    upper: np.ndarray
    missed: np.ndarray | None = None  # the share of a point's Brent searches that found no zero


class CrossValidated(NamedTuple):
    """The scores of the runs in `Ranking.rows`, each from a fit that did not see the run."""

    scores: np.ndarray
    # This function inverts the scoring: it maps a score for each run to the output that would get
    # it. So scores of zero give the predictions.
    outputs_at: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Predictor(ABC):
    """A method, calibrated on runs. Subclasses hold nothing but data, so that they can be saved."""

    guarantee: str
    ranking: Ranking
    # For full conformal: the value of each input that the basis dropped, and NaN for the others.
    # A refit with another value would have a term for that point alone, so nothing bounds it.
    constants: np.ndarray | None = field(default=None, kw_only=True)

    @abstractmethod
    def block_bounds(self, x: np.ndarray, ranks: Ranks) -> tuple[np.ndarray, ...]:
        """The fields of `Bounds` for one block of points."""

    def bounds(self, x: np.ndarray, levels: Sequence[float]) -> Bounds:
        """Intervals at the points `x`, shape (points, inputs), for all levels in one pass."""
        if not len(x):
            return Bounds(np.empty((len(levels), 0)), np.empty((len(levels), 0)))
        ranks = self.ranking.at(levels)
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [self.block_bounds(x[block], ranks) for block in blocks(len(x), self.width)]
        whole = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
        bounds = Bounds(*whole)
        refuse_overflow(x, ((bounds.lower < np.inf) & (bounds.upper > -np.inf)).T)
        if self.constants is not None:
            unseen = (np.abs(x - self.constants) > SAME_VALUE * np.abs(self.constants)).any(axis=1)
            bounds.lower[:, unseen], bounds.upper[:, unseen] = -np.inf, np.inf
        return bounds

    @property
    def width(self) -> int:
        """About how many numbers the work for one point takes."""
        return self.ranking.n_scores if self.ranking.groups is None else len(self.ranking.groups)

    @property
    def own_surrogate(self) -> Surrogate | None:
        """The surrogate that the intervals surround, if it was not fitted to all the runs."""
        return None

    @property
    def errors(self) -> np.ndarray | None:
        """The error on each run of `ranking.rows` in cross-validation, if the method has any."""
        return None

    def cross_validated(self, x: np.ndarray, y: np.ndarray) -> CrossValidated | None:
        """The method's own scores, if it has any. `x` and `y` are those of `ranking.rows`."""
        errors = self.errors
        return None if errors is None else CrossValidated(errors, partial(np.add, y - errors))

    @property
    def band_scores(self) -> np.ndarray | None:
        """Scores that can be compared between outputs, if the method has such."""
        return None

    def in_band(self, lows: np.ndarray, highs: np.ndarray) -> "Predictor":
        """This output's part of a joint band, given the extremes of all outputs' `band_scores`."""
        raise NotImplementedError

    def with_confidence(self, confidence: float | None) -> "Predictor":
        """Give tolerance limits: this very fit reaches the level with that confidence."""
        return replace(self, ranking=replace(self.ranking, confidence=confidence))

    @property
    def fold_numbers(self) -> np.ndarray | None:
        """The fold of each score, for the methods that have folds."""
        return None

    def least_coverage(self, level: float) -> float | None:
        """The coverage that is proven at this level for the folds in use, or None if none is."""
        if self.guarantee != DOUBLED:
            return level if self.guarantee == EXACT else None
        return _proven(level, self.ranking.share_below, self._fold_sizes)

    @cached_property
    def _fold_sizes(self) -> tuple[int, ...]:
        folds, groups = self.fold_numbers, self.ranking.groups
        if folds is not None and groups is not None:
            folds = folds[np.unique(groups, return_index=True)[1]]
        return (1,) if folds is None else tuple(np.bincount(folds).tolist())

    def runs_needed(self, level: float) -> int | None:
        """How many runs this level needs for finite bounds; None if there are enough."""
        needed = self.ranking.scores_needed(level)
        return needed if needed > self.ranking.n_scores else None

    def shortfall(self, level: float) -> str | None:
        """Say what this level needs for finite bounds, or return None if it has enough."""
        needed = self.runs_needed(level)
        sure = f" with confidence {self.ranking.confidence}" * (self.ranking.confidence is not None)
        lack = f"level {level}{sure} needs at least {needed or 0:,} {self.ranking.unit}"
        return None if needed is None else lack


@lru_cache(maxsize=64)
def _proven(level: float, share: float, sizes: tuple[int, ...]) -> float:
    missed = (_most_missed(float(tail), np.array(sizes)) for tail in tails(level, share) if tail)
    return max(0.0, 1 - sum(missed))


def _most_missed(tail: float, sizes: np.ndarray) -> float:
    """Theorem 4 of Barber, Candès, Ramdas and Tibshirani (2021), for one tail and folds of `sizes`.

    The first bound averages the folds' p-values. The second counts the winners of a tournament in
    which the new point has a fold of its own. Only folds of its size are exchangeable with it.
    """
    n_scores, n_folds = sizes.sum(), len(sizes)
    size, alike = np.unique(sizes, return_counts=True)
    averaged = 2 * (n_folds - 1 + tail * (n_scores + 1)) / (n_scores + n_folds)
    counted = (2 * tail * (n_scores + size) + size - 1) / ((alike + 1) * size)
    return float(min(averaged, counted.min()))
