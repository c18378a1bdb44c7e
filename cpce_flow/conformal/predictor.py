"""What every calibrated method offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cpce_flow.conformal.ranks import Ranking, Ranks
from cpce_flow.errors import InputError
from cpce_flow.pce.training import Surrogate

EXACT, DOUBLED, APPROXIMATE, NONE = "1-alpha", "1-2alpha", "approximate", "none"

# Working arrays of this many numbers stay in the processor's cache.
_BLOCK_NUMBERS = 100_000
# Matrix products with fewer rows than this run well below their best speed.
_LEAST_BLOCK = 256


def blocks(n_points: int, width: int) -> Iterator[slice]:
    """Split points into blocks whose working arrays have `width` numbers for each point."""
    size = max(_LEAST_BLOCK, _BLOCK_NUMBERS // max(width, 1))
    return (slice(start, start + size) for start in range(0, n_points, size))


@dataclass(frozen=True)
class Bounds:
    lower: np.ndarray  # (levels, points)
    upper: np.ndarray
    missed: np.ndarray | None = None  # the share of a point's Brent searches that found no zero


@dataclass(frozen=True)
class Predictor(ABC):
    """A method, calibrated on runs. Subclasses hold nothing but data, so that they can be saved."""

    guarantee: str
    ranking: Ranking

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
        bounds = Bounds(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))
        sound = (bounds.lower < np.inf) & (bounds.upper > -np.inf)
        refuse_overflow(x, np.asarray(sound.all(axis=0)))
        return bounds

    @property
    def width(self) -> int:
        """About how many numbers the work for one point takes."""
        return self.ranking.n_scores

    @property
    def own_surrogate(self) -> Surrogate | None:
        """The expansion that the intervals surround, if it was not fitted to all the runs."""
        return None

    @property
    def held_out_errors(self) -> np.ndarray | None:
        """Each run's error under a fit that never saw it, if calibration has found them."""
        return None

    def runs_needed(self, level: float) -> int | None:
        """How many runs this level needs for finite bounds; None if there are enough."""
        needed = self.ranking.scores_needed(level)
        return needed if needed > self.ranking.n_scores else None

    def shortfall(self, level: float) -> str | None:
        """What this level lacks for finite bounds, in words; None if nothing."""
        needed = self.runs_needed(level)
        return None if needed is None else f"level {level} needs at least {needed:,} runs"


def refuse_overflow(x: np.ndarray, sound: np.ndarray) -> None:
    """Name the first of the points `x` whose numbers are not `sound`."""
    if not sound.all():
        raise InputError(
            f"The polynomials overflow at the point {x[np.argmin(sound)].tolist()}, which lies too "
            "far from the runs. Check its units."
        )
