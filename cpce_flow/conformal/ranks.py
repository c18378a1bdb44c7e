"""Which order statistics bound an interval, in exact arithmetic.

Of n scores, the bounds are those of rank k⁻ = ⌊a⁻(n+1)⌋ and k⁺ = ⌈(1−a⁺)(n+1)⌉, where a⁻ and
a⁺ are the tails' shares of α. Rank 0 is −∞ and rank n+1 is +∞.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.conformal.options import Options
from cpce_flow.conformal.selection import order_statistics
from cpce_flow.errors import InputError
from cpce_flow.pce.checks import is_number


def check_levels(levels: Any) -> tuple[float, ...]:
    """One level or several, as floats in the order given."""
    given = list(levels) if np.iterable(levels) and not isinstance(levels, str) else [levels]
    checked = tuple(_check_level(level) for level in given)
    if not checked:
        raise InputError("Give at least one level, such as 0.9.")
    for level in checked:
        if checked.count(level) > 1:
            raise InputError(f"The level {level} is given twice. Give it once.")
    return checked


def _check_level(level: Any) -> float:
    if getattr(level, "shape", None) == ():
        level = np.asarray(level)[()]
    if is_number(level) and 0 < level < 1 and 0 < exact(float(level)) < 1:
        return float(str(level) if isinstance(level, np.floating) else level)  # float32's 0.9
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


@dataclass(frozen=True)
class Ranking:
    n_scores: int
    absolute: bool = False
    lower_tail_share: float = 0.5

    @classmethod
    def of(cls, n_scores: int, options: Options) -> "Ranking":
        return cls(n_scores, options.residuals == "absolute", float(options.lower_tail_share))

    def at(self, levels: Sequence[float]) -> Ranks:
        lower, upper, _ = zip(*(_counts(self, level) for level in levels), strict=True)
        return Ranks(np.array(lower), np.array(upper), self.absolute)

    def scores_needed(self, level: float) -> int:
        """The fewest scores that make each bound finite. A tail of zero asks for no bound."""
        return _counts(self, level)[2]


@lru_cache(maxsize=1024)
def _counts(ranking: Ranking, level: float) -> tuple[int, int, int]:
    """k⁻, k⁺ and the scores needed."""
    alpha, places = 1 - exact(level), ranking.n_scores + 1
    below = Fraction(0) if ranking.absolute else alpha * exact(ranking.lower_tail_share)
    above = alpha - below
    needed = max(math.ceil(1 / tail) - 1 for tail in (below, above) if tail)
    return math.floor(below * places), math.ceil((1 - above) * places), needed


def signed_bounds(candidates: np.ndarray, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """Both bounds from one set of candidates, shape (points, scores), which it reorders."""
    both = order_statistics(candidates, np.concatenate([ranks.lower, ranks.upper]))
    return both[: len(ranks.lower)], both[len(ranks.lower) :]


def absolute_bounds(
    lows: np.ndarray, highs: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """Each bound from its own candidates, which it reorders."""
    mirrored = lows.shape[1] + 1 - ranks.upper
    return order_statistics(lows, mirrored), order_statistics(highs, ranks.upper)


def bounds_around(
    centres: np.ndarray, errors: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from the candidates centre + error, or centre ± |error|. May overwrite `centres`."""
    if ranks.absolute:
        return absolute_bounds(centres - np.abs(errors), centres + np.abs(errors), ranks)
    centres += errors
    return signed_bounds(centres, ranks)
