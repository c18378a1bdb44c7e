"""Sample paths: functions that the simulator might be, for all that the runs show.

A path is the default's fit plus one draw of its error from the posterior, adjusted to what the
residuals of cross-validation show. The noise, which is what the fit leaves unexplained, is drawn
apart. Last, the values are mapped to those that the output can take. Every question about a model
is asked of these paths.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from operator import call
from typing import Generic, NamedTuple, Protocol, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.model.coordinates import Coordinates
from cpce_flow.model.paths.regimes import Steps
from cpce_flow.model.paths.residuals import ErrorSizes, LeftOut, Misfit, NoiseShape
from cpce_flow.model.workers import in_threads
from cpce_flow.numerics import blocks, least_scale, slices
from cpce_flow.runs.runs import Runs
from cpce_flow.surrogate.kernels.compiler import kernel
from cpce_flow.surrogate.posterior import DRAWS, Posterior
from cpce_flow.surrogate.transforms import IDENTITY, Transform

# The tilt stops growing this many standard deviations from the mean output.
_STEEPEST = 3.0
# A link is not known beyond the runs, and is tuned to the outermost ones. So from this many runs
# before either end, each draw gets a slope of its own, whose logarithm has that standard deviation.
_OUTERMOST, _BEND = 2, 0.25
# For the Sobol' indices, this share of the errors' size is taken to belong to no known input,
# because the posterior may assign it to the wrong one.
_MISPLACED = 0.5
# This many draws are enough to tell the size of the errors.
_FEW_DRAWS = range(16)
BLURRED_WIDTH = 1 + len(_FEW_DRAWS)
# Parts are joined up to this many numbers. Threads share them out in pieces of that many points.
_BATCH_NUMBERS, _PIECE = 2**22, 2**12
# For tails, the cap on log-scale predictions is lifted by this much.
_LIFT = 50.0
# The margin of an interval at this level is one standard deviation of a normal error.
ONE_DEVIATION = 0.6827


class Points(Protocol):
    def parts(self) -> Iterator[np.ndarray]:
        """One or more arrays of points, all of the same shape (points, inputs)."""


@dataclass(frozen=True, eq=False)
class At:
    """The simplest `Points`, with one array."""

    x: np.ndarray

    def parts(self) -> Iterator[np.ndarray]:
        yield self.x


_Set = TypeVar("_Set", bound=Points, covariant=True)


@dataclass(frozen=True, eq=False)
class Varied(Generic[_Set]):
    """Sets of points of one shape, which share the draws out among them in turn.

    Its parts are those of all sets. So their many small arrays are worked on as one.
    """

    sets: Sequence[_Set]

    def __iter__(self) -> Iterator[tuple[_Set, range]]:
        """Each set with its own draws."""
        size = DRAWS // len(self.sets)
        return ((own, range(k * size, (k + 1) * size)) for k, own in enumerate(self.sets))

    def parts(self) -> Iterator[np.ndarray]:
        return (x for own in self.sets for x in own.parts())


class SamplePaths(Protocol):
    """What a question needs of an output's paths, or of those of a function of several outputs.

    `OutputPaths` explains each member.
    """

    @property
    def left_out_rows(self) -> np.ndarray: ...

    @property
    def varies(self) -> bool: ...

    @property
    def is_irregular(self) -> bool: ...

    @property
    def may_be_skewed(self) -> bool: ...

    def estimate(self, points: Points, variates: np.ndarray | float = 0.0) -> np.ndarray: ...

    def draws(
        self, points: Points, draws: range, variates: np.ndarray | float = 0.0
    ) -> np.ndarray: ...

    def varied_draws(self, varied: Varied, variates: np.ndarray | float = 0.0) -> np.ndarray: ...

    def noise_variance(self, points: Points) -> np.ndarray: ...

    def left_out_values(self, deviations: np.ndarray) -> np.ndarray: ...

    def offset_by(self, points: Points, deviations: np.ndarray) -> np.ndarray: ...

    def unexplained(
        self, points: Points, variates: np.ndarray, masses: np.ndarray
    ) -> np.ndarray: ...

    def uncapped(self) -> Self: ...


class Sources:
    """The posteriors whose weighted sums are some outputs. Each is evaluated once for them all."""

    def __init__(self, posteriors: Sequence[Posterior]) -> None:
        self.posteriors = posteriors
        self.noises = np.array([each.features.mean.noise for each in posteriors])
        self._values: WeakKeyDictionary[Points, np.ndarray] = WeakKeyDictionary()
        self._errors: WeakKeyDictionary[Points, dict[range, np.ndarray]] = WeakKeyDictionary()

    def values(self, points: Points) -> np.ndarray:
        """The fits' values, in shape (parts, points, fits)."""
        if points not in self._values:
            each = _at(points, [p.features.mean.predict for p in self.posteriors])
            self._values[points] = np.moveaxis(each, 0, -1)
        return self._values[points]

    def errors(self, points: Points, draws: range) -> np.ndarray:
        """The fits' errors, in shape (fits, parts, points, draws).

        The sets of `Varied` points have their own draws, whatever `draws` says.
        """
        known = self._errors.setdefault(points, {})
        if draws not in known:
            each = [
                _at(own, [partial(p.errors, draws=some) for p in self.posteriors])
                for own, some in (points if isinstance(points, Varied) else [(points, draws)])
            ]
            known[draws] = each[0] if len(each) == 1 else np.concatenate(each, axis=1)
        return known[draws]


def batches(points: Points) -> Iterator[np.ndarray]:
    """The parts in shape (some parts, points, inputs), since all of them may not fit in memory."""
    parts = points.parts()
    for first in parts:
        others = list(islice(parts, max(_BATCH_NUMBERS // first.size - 1, 0)))
        # Each input's values stay together, since the surrogates read them so.
        stacked = (
            np.stack([each.T for each in (first, *others)], axis=1) if others else first.T[:, None]
        )
        yield np.moveaxis(stacked, 0, -1)


def _at(points: Points, functions: Sequence[Callable[[np.ndarray], np.ndarray]]) -> np.ndarray:
    """Evaluate some functions of the points, into the shape (functions, parts, points, ...)."""
    found = []
    for batch in batches(points):
        x = batch.reshape(-1, batch.shape[-1])
        tasks = [partial(each, x[own]) for each in functions for own in slices(len(x), _PIECE)]
        is_large = len(x) > _PIECE
        pieces = np.concatenate(in_threads(call, tasks) if is_large else list(map(call, tasks)))
        found.append(pieces.reshape(len(functions), *batch.shape[:2], *pieces.shape[1:]))
    return found[0] if len(found) == 1 else np.concatenate(found, axis=1)


@dataclass(frozen=True)
class OutputPaths:
    """The paths of one output. Its methods return arrays of shape (parts, points, draws).

    Their argument `variates` holds a standard normal number for each point's noise, as a column.
    """

    sources: Sources
    weights: np.ndarray  # (fits,): the output is `offset` plus this weighted sum of the sources
    offset: float
    noise: float  # the standard deviation that the fits leave unexplained, by their own account
    sizes: ErrorSizes
    runs: np.ndarray  # the output's values at the runs, on the scale of that sum
    left_out: LeftOut
    learnt: Transform = IDENTITY  # It is undone first, and the model's `fixed` transform last.
    fixed: Transform = IDENTITY
    # The standard deviation that is added between the factor levels, if the runs have any.
    gaps: Callable[[np.ndarray], np.ndarray] | None = None
    # A function to take in place of the sum, while the errors stay the same.
    centre: Callable[[np.ndarray], np.ndarray] | None = None
    misfit: Misfit | None = None
    shape: NoiseShape | None = None  # None if the noise is normal
    is_linked: bool = False  # whether `learnt` is a link, which was chosen on all the runs
    steps: Steps | None = None

    @cached_property
    def stretch(self) -> float:
        return float(np.median(self.sizes.stretches))

    @property
    def variance_factors(self) -> np.ndarray:
        """The variance of each draw's error, over that of the typical draw."""
        return np.asarray((self.sizes.stretches / (self.stretch or 1)) ** 2)

    @property
    def left_out_rows(self) -> np.ndarray:
        return self.left_out.rows

    @property
    def varies(self) -> bool:
        """Whether the runs that it was fitted to differ at all."""
        return bool(np.ptp(self.runs))

    @property
    def is_irregular(self) -> bool:
        """Whether a link was tuned on the runs, or strays or ties show errors far from normal."""
        return bool(self.is_linked or self.misfit or self.steps)

    @property
    def may_be_skewed(self) -> bool:
        """Whether it may have a long tail that the runs understate."""
        return bool(self.misfit) or self.learnt != IDENTITY

    def estimate(self, points: Points, variates: np.ndarray | float = 0.0) -> np.ndarray:
        """The prediction, without any draw of its error. The last axis has length 1."""
        values = self._in_units(self._sum(points) + self._noise(variates, None) * self.stretch)
        return self._stepped(values, points, variates, [None] * len(values))

    def draws(self, points: Points, draws: range, variates: np.ndarray | float = 0.0) -> np.ndarray:
        return self._draws(points, [draws], variates)

    def varied_draws(self, varied: Varied, variates: np.ndarray | float = 0.0) -> np.ndarray:
        """All draws, each at the points of its own set."""
        if len(varied.sets) == 1:
            return self.draws(varied.sets[0], range(DRAWS), variates)
        found = self._draws(varied, [draws for _, draws in varied], variates)
        by_set = found.reshape(len(varied.sets), -1, *found.shape[1:])
        return np.moveaxis(by_set, 0, 2).reshape(*by_set.shape[1:3], DRAWS)

    def _draws(
        self, points: Points, shares: Sequence[range], variates: np.ndarray | float
    ) -> np.ndarray:
        """The parts fall into equal sets, of which each has one of the `shares` of the draws."""
        errors, centre = self._errors(points, shares[0]), self._sum(points)
        by_part = [draws for draws in shares for _ in range(len(errors) // len(shares))]
        numbers = np.add.outer([draws.start for draws in by_part], np.arange(len(shares[0])))
        stretches, shifts, tilts, others = (each[numbers] for each in self.sizes)
        deviation = float(self.runs.std() + least_scale(self.runs))
        heights = np.clip((centre - self.runs.mean()) / deviation, -_STEEPEST, _STEEPEST)
        distinct = shares[:1] if self.shape is None else shares
        noise = np.array([np.atleast_2d(self._noise(variates, draws)) for draws in distinct])
        each = self._deviation(errors), heights, centre, noise, stretches, shifts, tilts
        _adjust(errors, *(np.array(own, float, order="C") for own in each))
        if self.is_linked:
            ends = np.sort(self.runs)[[_OUTERMOST, -1 - _OUTERMOST]]
            errors += (centre - np.clip(centre, *ends)) * np.expm1(_BEND * others[:, None])
        values = self._in_units(errors, points, others[:, None])
        return self._stepped(values, points, variates, by_part)

    def noise_variance(self, points: Points) -> np.ndarray:
        """In shape (points,), for the first part."""
        return np.asarray((self.estimate(points, 1.0) - self.estimate(points))[0, :, 0] ** 2)

    def smooth_values(self, x: np.ndarray) -> np.ndarray:
        """The prediction on the scale of the fit, in shape (points,)."""
        return self._sum(At(x))[0, :, 0]

    def left_out_values(self, deviations: np.ndarray) -> np.ndarray:
        """What the fit without each run expected, plus each of these robust standard deviations."""
        own = self.left_out
        offsets = np.outer(own.typical * own.deviations, deviations)
        with np.errstate(over="ignore"):
            sums = self.learnt.undo(self.learnt.capped(own.predictions[:, None] + offsets))
        values = np.clip(self.fixed.undo(sums), -1e140, 1e140)
        return values if self.steps is None else self.steps.outside_zones(values)

    def offset_by(self, points: Points, deviations: np.ndarray) -> np.ndarray:
        """The prediction, plus so many predictive standard deviations at each point."""
        deviation = self._deviation(self._errors(points, _FEW_DRAWS)) * self.stretch
        return self._in_units(self._sum(points) + deviations * deviation, points, deviations)

    def unexplained(self, points: Points, variates: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """For each draw, the variance that may belong to any input, or to none."""
        return blur_variance(self.blurred(points, variates), masses) * self.variance_factors

    def blurred(self, points: Points, variates: np.ndarray) -> np.ndarray:
        """The prediction, and then some copies of it with the noise and a share of the error."""
        centre, errors = self._sum(points), self._errors(points, _FEW_DRAWS)
        moved = centre + self.stretch * (self.noise * variates + _MISPLACED * errors)
        return self._in_units(np.concatenate([centre, moved], axis=-1))

    def uncapped(self) -> "OutputPaths":
        """Lift the cap on log-scale predictions, which would hide rare failures."""
        return replace(self, learnt=self.learnt.with_cap(self.learnt.parameters[1] + _LIFT))

    def capped_above(self, points: Points) -> "OutputPaths | None":
        """Raise that cap to the highest prediction at these points, if that lies above it."""
        if not self.learnt.parameters[1]:
            return None
        top = float(np.abs(self.uncapped()._sum(points)).max())
        raised = replace(self, learnt=self.learnt.with_cap(top))
        return raised if top > self.learnt.parameters[1] else None

    def _sum(self, points: Points) -> np.ndarray:
        if self.centre is not None:
            return self.learnt.apply(np.array([self.centre(x) for x in points.parts()])[..., None])
        sums = self.offset + self.sources.values(points) @ self.weights
        return self.learnt.capped(sums[..., None])

    def _errors(self, points: Points, draws: range) -> np.ndarray:
        sizes = self.weights * self.sources.noises / self.noise
        each, scale = self.sources.errors(points, draws), np.array(self.noise)
        if self.misfit is not None:
            scale = scale * np.array([self.misfit(x) for x in points.parts()])[..., None]
        if len(each) == 1:
            return np.multiply(each[0], sizes[0] * scale, dtype=float, order="C")
        return np.multiply(np.tensordot(sizes.astype(np.float32), each, 1), scale, dtype=float)

    def _noise(self, variates: np.ndarray | float, draws: range | None) -> np.ndarray | float:
        size = self.noise
        if self.steps is not None and self.steps.step and self.learnt == self.fixed == IDENTITY:
            # Rounding to the lattice puts back this part of the variance (Sheppard's correction).
            size = np.sqrt(max(size**2 - (self.steps.step / (self.stretch or 1)) ** 2 / 12, 0))
        if self.shape is None or not isinstance(variates, np.ndarray):
            return size * variates
        return size * self.shape(variates, draws)

    def _stepped(
        self,
        values: np.ndarray,
        points: Points,
        variates: np.ndarray | float,
        draws: Sequence[range | None],
    ) -> np.ndarray:
        """`draws` holds those of each part."""
        if self.steps is None:
            return values
        each = zip(values, points.parts(), draws, strict=True)
        return np.array([self.steps(own, x, variates, some) for own, x, some in each])

    def _deviation(self, errors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.vecdot(errors, errors)[..., None] / errors.shape[-1] + self.noise**2)

    def _in_units(
        self, sums: np.ndarray, points: Points | None = None, gap_variates: np.ndarray | float = 0
    ) -> np.ndarray:
        sums = self.learnt.undo(self.learnt.capped(sums))
        if self.gaps is not None and points is not None:
            sums = sums + np.array([self.gaps(x) for x in points.parts()])[..., None] * gap_variates
        values = self.fixed.undo(sums)
        if not -1e140 < values.min() <= values.max() < 1e140:
            raise InputError(
                "The surrogate or its error overflows within the inputs' distribution, far from "
                "the runs. Check the units of the distributions, or add runs where they have "
                "their mass."
            )
        return values


@kernel
def _adjust(
    errors: np.ndarray,
    deviations: np.ndarray,
    heights: np.ndarray,
    centres: np.ndarray,
    noise: np.ndarray,
    stretches: np.ndarray,
    shifts: np.ndarray,
    tilts: np.ndarray,
) -> None:
    """Turn errors of shape (parts, points, draws) into paths, as `ErrorSizes` says.

    The last three arrays have a row for each part. `noise` has the shape (sets, points, draws), and
    any of its axes may have one entry that serves all.
    """
    for part in range(len(errors)):
        of_part = noise[part * len(noise) // len(errors)]
        stretch, shift, tilt = stretches[part], shifts[part], tilts[part]
        for i in range(errors.shape[1]):
            row, own = errors[part, i], of_part[min(i, len(of_part) - 1)]
            deviation, height, first = deviations[part, i, 0], heights[part, i, 0], own[0]
            for k in range(len(row)):
                row[k] += deviation * (shift[k] + tilt[k] * height)
                row[k] = (row[k] + (own[k] if len(own) > 1 else first)) * stretch[k]
            centre = centres[part, i, 0]
            for k in range(len(row)):
                row[k] += centre


def blur_variance(blurred: np.ndarray, masses: np.ndarray) -> float:
    return float(np.mean(masses @ (blurred[..., 1:] - blurred[..., :1]) ** 2))


@dataclass(frozen=True)
class Paths:
    """The paths of all outputs of a model. Each draw stays the same function in every call."""

    outputs: tuple[OutputPaths, ...]
    mixing: np.ndarray  # (outputs, k): it turns k independent normal variates into the outputs' own

    def __call__(self, x: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """The values at the points `x`, in shape (draws, points, outputs).

        They have no noise, unless `noise` gives independent standard normal numbers for it, in
        shape (points, k).
        """
        values = np.empty((DRAWS, len(x), len(self.outputs)))
        for block in blocks(len(x), DRAWS):
            points = At(x[block])
            for j, (output, mixing) in enumerate(zip(self.outputs, self.mixing, strict=True)):
                variates = 0.0 if noise is None else noise[block] @ mixing[:, None]
                values[:, block, j] = output.draws(points, range(DRAWS), variates)[0].T
        return values


class PathRequest(NamedTuple):
    """What the outputs need to know of their model, and of the question, to draw paths."""

    runs: Runs  # with the fixed transform applied to y
    fixed: Transform
    seed: int
    jointly: bool  # If not, all outputs share their normal variates.
    views: Mapping[int, str]  # for some outputs, the field of `Posteriors` to draw from
    coordinates: Coordinates
