"""The options of an interval, and which order statistics bound it, in exact arithmetic.

Of n scores, the bounds are those of rank k⁻ = ⌊a⁻(n+1)⌋ and k⁺ = ⌈(1−a⁺)(n+1)⌉, where a⁻ and
a⁺ are the tails' shares of α. Rank 0 is −∞ and rank n+1 is +∞.

With groups, n counts the groups, a score weighs one over the size of its group, and the ranks are
not rounded (Lee, Barber and Willett, 2023).
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from cpce_flow.conformal.selection import order_statistics, weighted_order_statistics
from cpce_flow.errors import (
    InputError,
    check_choice,
    check_integer,
    check_positive,
    check_share,
    is_number,
)
from cpce_flow.surrogate.training import Training

# Texts and figures speak of this level unless another is asked for.
USUAL_LEVEL = 0.9


@dataclass(frozen=True)
class Options:
    """How intervals are built around a surrogate. A comment names the method that uses each."""

    residuals: str = "signed"
    lower_tail_share: float = 0.5  # the share of α that is left below the interval
    calibration_share: float = 0.5  # split
    folds: int = 10  # cv+
    resamples: int = 100  # bootstrap
    reselect: bool = False  # bootstrap
    penalties: tuple[float, ...] | None = None  # full-conformal-vote
    grid_points: int = 100  # full-conformal-grid

    def __post_init__(self) -> None:
        check_choice("kind of residuals", self.residuals, ["signed", "absolute"])
        if not (is_number(self.lower_tail_share) and 0 <= self.lower_tail_share <= 1):
            raise InputError(
                f"lower_tail_share must be a number from 0 to 1, not {self.lower_tail_share!r}."
            )
        if self.residuals == "absolute" and self.lower_tail_share != 0.5:
            raise InputError(
                'Absolute residuals have one tail. Use residuals = "signed" with lower_tail_share.'
            )
        check_share("calibration_share", self.calibration_share)
        check_integer("folds", self.folds, 2)
        check_integer("resamples", self.resamples, 1, 100_000)
        check_integer("grid_points", self.grid_points, 3, 100_000)
        if not isinstance(self.reselect, bool | np.bool_):
            raise InputError(f"reselect must be true or false, not {self.reselect!r}.")
        if self.penalties is not None:
            if np.ndim(self.penalties) != 1 or not len(self.penalties):
                raise InputError(f"penalties must be a list of numbers, not {self.penalties!r}.")
            for penalty in self.penalties:
                check_positive("Each of the penalties", penalty)
            object.__setattr__(self, "penalties", tuple(map(float, self.penalties)))


def check_levels(levels: Any) -> tuple[float, ...]:
    """One level or several, as floats in the order given."""
    given = list(levels) if are_several(levels) else [levels]
    checked = tuple(_check_level(level) for level in given)
    if not checked:
        raise InputError("Give at least one level, such as 0.9.")
    for level in checked:
        if checked.count(level) > 1:
            raise InputError(f"The level {level} is given twice. Give it once.")
    return checked


def are_several(levels: Any) -> bool:
    return not isinstance(levels, float | str) and np.iterable(levels)


def _check_level(level: Any) -> float:
    if getattr(level, "shape", None) == ():
        level = np.asarray(level)[()]
    if is_number(level) and 0 < level < 1 and exact(float(level)).denominator > 1:
        return float(str(level) if isinstance(level, np.floating) else level)  # Keep 0.9 exact.
    hint = f" Did you mean {level / 100:g}?" if is_number(level) and 1 < level < 100 else ""
    shown = level if is_number(level) else repr(level)
    raise InputError(f"A level must lie strictly between 0 and 1, not {shown}.{hint}")


@lru_cache(maxsize=1024)
def exact(share: float) -> Fraction:
    """The fraction that the user meant: 9/10 for 0.9, and also for 0.3 + 0.6."""
    simple = Fraction(share).limit_denominator(10**6)
    return simple if abs(simple - share) <= 4e-16 * share else Fraction(repr(float(share)))


class Ranks(NamedTuple):
    """For each level, the ranks from `lower` to `upper` conform."""

    lower: np.ndarray
    upper: np.ndarray
    absolute: bool
    weights: np.ndarray | None = None

    def select(self, scores: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """The scores of ranks `below`, and then `above`, in each row. It may reorder the rows."""
        if self.weights is None:
            return order_statistics(scores, np.concatenate([below, above]))
        return weighted_order_statistics(scores, self.weights, below, above)


@dataclass(frozen=True)
class Ranking:
    """How many scores there are, and how they are ranked."""

    n_scores: int  # or the number of their groups
    absolute: bool = False
    lower_tail_share: float = 0.5
    groups: np.ndarray | None = None  # (scores,), if some group has several
    unit: str = "runs"  # what `n_scores` counts
    confidence: float | None = None  # makes tolerance limits of split conformal's bounds
    rows: np.ndarray | None = None  # (scores,): the run that each score belongs to, unless all

    @classmethod
    def of(cls, n_scores: int, options: Options) -> "Ranking":
        return cls(n_scores, options.residuals == "absolute", float(options.lower_tail_share))

    @classmethod
    def among(cls, training: Training, options: Options, scored: np.ndarray) -> "Ranking":
        """The ranking of the scores of the runs in the mask `scored`."""
        rows = np.flatnonzero(scored)
        ranking = replace(cls.of(len(rows), options), rows=rows)
        if training.groups is None:
            return ranking
        kind = "calibration " * training.has_calibration
        if not training.has_groups:
            return replace(ranking, unit=f"{kind}runs")
        groups = np.unique(training.groups[scored], return_inverse=True)[1]
        return replace(ranking, n_scores=int(groups.max()) + 1, groups=groups, unit=f"{kind}groups")

    def at(self, levels: Sequence[float]) -> Ranks:
        lower, upper, _ = zip(*map(self._counts, levels), strict=True)
        return Ranks(np.array(lower), np.array(upper), self.absolute, self.weights)

    def scores_needed(self, level: float) -> int:
        """The fewest scores that make each bound finite. A tail of zero asks for no bound."""
        return self._counts(level)[2]

    @cached_property
    def weights(self) -> np.ndarray | None:
        return None if self.groups is None else 1 / np.bincount(self.groups)[self.groups]

    @property
    def share_below(self) -> float:
        """The share of the misses that may fall below the lower rank."""
        return 0.0 if self.absolute else self.lower_tail_share

    def _counts(self, level: float) -> tuple[float, float, int]:
        if self.confidence is not None:
            return _tolerance_counts(self.n_scores, level, self.share_below, self.confidence)
        return _counts(self.n_scores, level, self.share_below, self.groups is None)


def tails(level: float, share: float) -> tuple[Fraction, Fraction]:
    """The shares of new points that may fall below the lower and above the upper rank."""
    alpha = 1 - exact(level)
    return alpha * exact(share), alpha * (1 - exact(share))


@lru_cache(maxsize=1024)
def _counts(n_scores: int, level: float, share: float, whole: bool) -> tuple[float, float, int]:
    """The ranks k⁻ and k⁺, and the number of scores that makes both finite."""
    below, above = tails(level, share)
    needed = max(math.ceil(1 / tail) - 1 for tail in (below, above) if tail)
    lower, upper = below * (n_scores + 1), (1 - above) * (n_scores + 1)
    if whole:
        return math.floor(lower), math.ceil(upper), needed
    return float(lower), float(upper), needed


@lru_cache(maxsize=1024)
def _tolerance_counts(
    n_scores: int, level: float, share: float, confidence: float
) -> tuple[int, int, int]:
    """Wilks' limits. With r of the n + 1 gaps between scores left out, coverage is Beta(n+1−r, r).

    They are never narrower than the plain bounds, so those keep their label.
    """
    plain_lower, plain_upper, plain_needed = _counts(n_scores, level, share, True)

    def reaches(n: Any, left_out: Any) -> Any:
        return scipy.special.bdtr(left_out - 1, n, 1 - level) <= 1 - confidence

    left_out = int(np.count_nonzero(reaches(n_scores, np.arange(1, n_scores + 1))))
    below = math.floor(left_out * exact(share))
    above = left_out - below if below else math.floor(left_out * (1 - exact(share)))
    fewest = max(math.ceil(1 / part) for part in (exact(share), 1 - exact(share)) if part)
    needed = bisect_left(range(2**31 - 1), True, fewest, key=lambda n: reaches(n, fewest))
    lower, upper = min(below, plain_lower), max(n_scores + 1 - above, plain_upper)
    return int(lower), int(upper), max(needed, plain_needed)


def signed_bounds(candidates: np.ndarray, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """Both bounds from one set of candidates, shape (points, scores), which it reorders."""
    both = ranks.select(candidates, ranks.lower, ranks.upper)
    return both[: len(ranks.lower)], both[len(ranks.lower) :]


def absolute_bounds(
    lows: np.ndarray, highs: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """Each bound from its own candidates, which it reorders."""
    total = lows.shape[1] if ranks.weights is None else round(ranks.weights.sum())
    none = ranks.upper[:0]
    return ranks.select(lows, total + 1 - ranks.upper, none), ranks.select(highs, none, ranks.upper)


def bounds_around(
    centres: np.ndarray, errors: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from the candidates centre + error, or centre ± |error|. May overwrite `centres`."""
    if ranks.absolute:
        return absolute_bounds(centres - np.abs(errors), centres + np.abs(errors), ranks)
    centres += errors
    return signed_bounds(centres, ranks)


def outer_bounds(lows: np.ndarray, highs: np.ndarray, ranks: Ranks) -> tuple[np.ndarray, ...]:
    """Each bound from its own candidates, shape (points, scores), which it reorders."""
    if ranks.absolute:
        return absolute_bounds(lows, highs, ranks)
    none = ranks.upper[:0]
    return ranks.select(lows, ranks.lower, none), ranks.select(highs, none, ranks.upper)
