"""Tolerances, and a few operations on arrays that every part of the core needs.

Each tolerance is relative, so that no result depends on the units.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpce_flow.errors import InputError

# Values that differ by less than this share are tied. The earlier term, step or degree then wins.
TIE = 1e-9
# Correlations and errors below this share of the outputs' size are rounding errors.
ROUNDING = 1e-13
# Values of an input that differ by less than this share of its size count as one value.
SAME_VALUE = 1e-13
# A column that varies by less than this share of its size is constant on the runs.
FLAT = 1e-11
# A leverage this close to 1 counts as 1: the fit passes through that run, whatever its output.
LEVERAGE_TOLERANCE = 1e-9
# No supported output has a larger logarithm than this, and a larger one would soon overflow.
LARGEST_LOGARITHM = 490.0

# Working arrays of this many numbers stay in the processor's cache.
_BLOCK_NUMBERS = 100_000
# Matrix products with fewer rows than this run well below their best speed.
_LEAST_BLOCK = 256


def blocks(n_points: int, width: int, least: int = _LEAST_BLOCK) -> Iterator[slice]:
    """Split points into blocks that fit the cache, if each point takes `width` numbers."""
    return slices(n_points, max(least, _BLOCK_NUMBERS // max(width, 1)))


def slices(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def distinct_values(x: np.ndarray) -> np.ndarray:
    """Count the values in each column. Values that differ only by rounding count once."""
    columns = np.sort(x.T, axis=1)
    tolerance = SAME_VALUE * np.maximum(-columns[:, :1], columns[:, -1:])
    return 1 + (columns[:, 1:] - columns[:, :-1] > tolerance).sum(axis=1)


def numbered(labels: np.ndarray) -> np.ndarray:
    """Number the labels from 0, in the order in which they first appear."""
    _, first, places = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[places]


def renumbered(groups: np.ndarray) -> np.ndarray:
    """Number the groups from 0 again, and keep −1 for the runs that are never left out."""
    return np.unique(np.append(groups, -1), return_inverse=True)[1][:-1] - 1


def groups_by_size(groups: np.ndarray) -> Iterator[np.ndarray]:
    """For each size, the rows of the groups that have it, in shape (groups, size)."""
    order, counts = np.argsort(groups, kind="stable"), np.unique(groups, return_counts=True)[1]
    for count in np.unique(counts):
        yield order[np.repeat(counts == count, counts)].reshape(-1, count)


def resampled(x: np.ndarray, masses: np.ndarray, count: int) -> np.ndarray:
    """So many of the points, each of which stands for an equal share of the masses."""
    totals = np.cumsum(masses if masses.any() else np.ones(len(x)))
    return x[np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])]


def midrange(y: np.ndarray) -> Any:
    """The middle of each row's range. Unlike the mean, it leaves exact zeros of a constant row."""
    return (y.min(axis=-1) + y.max(axis=-1)) / 2


def least_scale(y: np.ndarray) -> np.ndarray:
    """The size of the rounding error in each column, which is positive even if all are zero."""
    return np.maximum(ROUNDING * np.abs(y).max(axis=0), 1e-150)


def refuse_overflow(x: np.ndarray, finite: Any) -> None:
    """Raise an error that names the first of the points `x` whose results are not all `finite`."""
    if np.count_nonzero(finite) < finite.size:
        raise InputError(
            f"The polynomials overflow at the point {x[np.argwhere(~finite)[0, 0]].tolist()}, "
            "which lies too far from the runs. Check its units."
        )


def evenly_spread(count: int, wanted: int) -> np.ndarray:
    """So many places among `count`, with the first and the last."""
    return np.linspace(0, count - 1, wanted).round().astype(int)
