"""Where the runs lie, and so which new points a model has evidence for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from cpce_flow.errors import InputError, listed, warn
from cpce_flow.inputs.distributions import Distribution, in_logarithm
from cpce_flow.inputs.model import InputModel
from cpce_flow.numerics import SAME_VALUE

# Runs that stay this close to a plane, as a share of their range, lie on it to a file's digits.
_COLLINEAR = 1e-5
# An input with more evenly spaced values than this is a continuous one that was rounded.
MOST_LEVELS = 12
# A value is on a factor level if it is this close to it, as a share of its size and of the gap.
_OF_SIZE, _OF_GAP = 1e-6, 1e-3


@dataclass(frozen=True)
class Region:
    """The range of the runs, the linear relations that they obey, and the values that may occur."""

    seen: np.ndarray  # (2, inputs): the least and the greatest value among the runs
    relations: np.ndarray  # (inputs, relations): |(x − anchor) @ relations| < 1 for the runs
    anchor: np.ndarray  # (inputs,)
    support: np.ndarray  # (2, inputs): the ends of the declared distributions
    logarithmic: np.ndarray  # (inputs,): whether the polynomials are in the input's logarithm

    @classmethod
    def of(cls, x: np.ndarray, inputs: InputModel, free: bool) -> "Region":
        """`free` says that the fit is the default's, as for `in_logarithm`."""
        seen, distributions = np.array([x.min(axis=0), x.max(axis=0)]), inputs.distributions
        support, logarithmic = np.full(seen.shape, [[-np.inf], [np.inf]]), [False] * x.shape[1]
        if distributions:
            support = np.array([_support(distribution) for distribution in distributions]).T.copy()
            logarithmic = [in_logarithm(distribution, free) for distribution in distributions]
        relations = _relations(x, seen[1] - seen[0])
        return cls(seen, relations, x.mean(axis=0), support, np.array(logarithmic))

    @cached_property
    def floors(self) -> np.ndarray:
        """The value that each input must exceed to have a logarithm, or −∞ if it needs none."""
        origins = np.where(np.isinf(self.support[1]), self.support[0], 0)
        return np.where(self.logarithmic, origins, -np.inf)

    @property
    def collinear(self) -> np.ndarray:
        """A mask of the inputs that take part in a relation."""
        shares = np.abs(self.relations * np.ptp(self.seen, axis=0)[:, None]).max(axis=1, initial=0)
        return shares > 1e-3 * shares.max()

    def outside(self, x: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """A mask of the values that lie beyond the `ends` by more than rounding."""
        x = np.asfortranarray(x)  # NumPy is slow along short rows.
        low, high = self.with_slack(ends)
        return (x < low) | (x > high)

    def with_slack(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ends[0] - self._slack, ends[1] + self._slack

    @cached_property
    def _slack(self) -> np.ndarray:
        return np.asarray(SAME_VALUE * np.abs(self.seen).max(axis=0))

    def broken_relations(self, x: np.ndarray) -> np.ndarray:
        """A mask of shape (points, relations)."""
        return np.abs((x - self.anchor) @ self.relations) > 1

    def extrapolated(self, x: np.ndarray) -> np.ndarray:
        beyond = np.asarray(self.outside(x, self.seen).any(axis=1))
        return beyond | self.broken_relations(x).any(axis=1) if self.relations.size else beyond

    def check_support(self, x: np.ndarray, names: Sequence[str], rows: str) -> np.ndarray:
        """Warn of values that a distribution rules out, and return a mask of their inputs.

        `rows` says what the rows of `x` are, such as "points" or "coarse runs".
        """
        if np.count_nonzero(undefined := x <= self.floors):
            j, row = np.argwhere(undefined.T)[0]
            family = "lognormal" if np.isinf(self.support[1, j]) else "log-uniform"
            raise InputError(
                f"{names[j]!r} is {family}, so it must be above {self.floors[j]:g}, but it is "
                f"{x[row, j]:g} in row {row} (from 0) of the {rows}. Mend the value, or declare "
                "another distribution."
            )
        outside = self.outside(x, self.support)
        affected = np.asarray(outside.any(axis=0))
        for j in affected.nonzero()[0].tolist():
            low, high = self.support[:, j]
            share, span = "Some", ""
            # Points come in blocks, and all blocks must give the same text for it to be said once.
            if "runs" in rows:
                share = "All" if outside[:, j].all() else "Some"
                span = f" The {rows} span {x[:, j].min():g} to {x[:, j].max():g}: check the unit."
            warn(
                "outside-support",
                f"{share} {rows} contradict the distribution of {names[j]!r}: they lie outside its "
                f"support, {low:g} to {high:g}. They are used as they are, not clipped.{span}",
            )
        return affected


@lru_cache(maxsize=1024)
def _support(distribution: Distribution) -> np.ndarray:
    support = np.array(distribution.support(), dtype=float)
    if support.shape != (2,) or np.isnan(support).any():
        raise InputError(
            f"The parameters {(*distribution.args, *distribution.kwds.values())} do not make one "
            f"{distribution.dist.name} distribution. Check them against scipy's documentation."
        )
    return support


def _relations(x: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The linear relations that all runs obey, scaled so that rounding keeps them below 1."""
    varying = spans > SAME_VALUE * np.abs(x[0])
    if not 1 < np.count_nonzero(varying) < len(x) - 1:  # Fewer runs always obey some relation.
        return np.empty((x.shape[1], 0))
    spans, columns = spans[varying], x.T[varying]
    scaled = ((columns - columns.sum(axis=1, keepdims=True) / len(x)) / spans[:, None]).T
    products = scaled.T @ scaled
    # A Cholesky factor is the quickest proof that the runs spread in every direction.
    if not scipy.linalg.lapack.dpotrf(products - len(x) * _COLLINEAR**2 * np.eye(len(spans)))[1]:
        return np.empty((x.shape[1], 0))
    directions = np.linalg.eigh(products)[1]
    strays = np.abs(scaled @ directions).max(axis=0)
    kept = strays < _COLLINEAR
    relations = np.zeros((x.shape[1], kept.sum()))
    relations[varying] = directions[:, kept] / spans[:, None] / (10 * _COLLINEAR)
    return relations


@dataclass(frozen=True)
class FactorLevels:
    """The inputs that were run at a few levels only. Nothing can be proved between those."""

    inputs: tuple[int, ...] = ()
    levels: tuple[np.ndarray, ...] = ()  # for each of those inputs, rising
    # Whether the levels were surely set by hand. If not, a value beyond them may just be rare.
    designed: tuple[bool, ...] = ()
    is_grid: bool = False  # whether no input at all was drawn at random

    def gaps(self, x: np.ndarray) -> np.ndarray:
        """How far each point lies from the levels of each factor, in shape (points, factors).

        It is 0 on a level, and 1 midway between two levels or half a step beyond the last.
        """
        gaps = np.zeros((len(x), len(self.inputs)))
        for gap, j, levels, designed in zip(
            gaps.T, self.inputs, self.levels, self.designed, strict=True
        ):
            right = np.clip(np.searchsorted(levels, x[:, j]), 1, len(levels) - 1)
            below, above = x[:, j] - levels[right - 1], levels[right] - x[:, j]
            width, nearest = np.diff(levels)[right - 1], np.minimum(below, above)
            between = 2 * np.sqrt(np.clip(below / width, 0, 1) * np.clip(above / width, 0, 1))
            gap[:] = np.where(nearest > 0, between, -2 * nearest / width * designed)
            gap[np.abs(nearest) <= self.slack(levels)[right - 1]] = 0
        return gaps

    @staticmethod
    def slack(levels: np.ndarray) -> np.ndarray:
        """Between each two levels, how near to either a value counts as on it."""
        return np.minimum(_OF_SIZE * np.abs(levels).max(), _OF_GAP * np.diff(levels))

    def unknown(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """A mask of the points that lie off the levels or, on a grid, at a node with no run."""
        unknown = np.asarray(self.gaps(x).any(axis=1))
        if self.is_grid and not unknown.all():
            known = {row.tobytes() for row in self.nearest(runs)}
            unknown[~unknown] = [row.tobytes() not in known for row in self.nearest(x[~unknown])]
        return unknown

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The number of the nearest level, in shape (points, factors)."""
        pairs = zip(self.inputs, self.levels, strict=True)
        return np.column_stack([np.searchsorted((v[1:] + v[:-1]) / 2, x[:, j]) for j, v in pairs])

    def text(self, names: Sequence[str]) -> str:
        """Each factor with its number of levels, for a message."""
        each = zip(self.inputs, self.levels, strict=True)
        return listed([f"{names[j]!r} ({len(levels)})" for j, levels in each], most=10)


def levels_of(column: np.ndarray) -> np.ndarray:
    """The distinct values, rising."""
    values = np.unique(column)
    return values[np.diff(values, prepend=-np.inf) > SAME_VALUE * np.abs(values).max()]


def few_levels(levels: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """The levels of an input, if its counts leave little doubt that it has no others."""
    single = counts == 1
    if counts.mean() < 4 or single.sum() > counts.sum() / 10 or len(counts) - single.sum() < 2:
        return None
    steps = (levels - levels[0]) / np.diff(levels).min()
    if steps[-1] + 1 <= 1.5 * len(levels) - 1 and np.allclose(
        steps, steps.round(), rtol=0, atol=1e-6
    ):
        lattice = np.linspace(levels[0], levels[-1], round(steps[-1]) + 1)
        return lattice if len(levels) <= MOST_LEVELS else None
    return None if single[1:-1].any() else levels
