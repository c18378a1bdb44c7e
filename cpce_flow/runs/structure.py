"""Find the rows of a table that are not independent draws.

Rows may be pasted twice, may belong to one sweep of a design, or may lie on factor levels that
were set by hand. Independent draws of discrete or rounded inputs repeat values too, but unevenly,
and in each column by itself. The tests here tell these apart, whatever the order of the rows.
Values that agree only nearly are the matter of `neighbours.py` and `order.py`.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from cpce_flow.numerics import SAME_VALUE, distinct_values
from cpce_flow.runs.neighbours import clusters
from cpce_flow.runs.order import blocks
from cpce_flow.runs.region import FactorLevels, few_levels, levels_of

_ALL = slice(None)
# Level 0.9 needs this many groups. Fewer than that are taken for factor levels.
_FEWEST_GROUPS = 19
# A point that holds this share of the rows is an atom of the distribution, and not a repeated run.
_ATOM = 0.2
# The runs of a group share an input if they keep less than this share of its standard deviation.
_JITTER = 0.3
# This many repeated rows are more likely to have been pasted than drawn.
_MANY = 8
# The chance that independent draws are found to be too even.
_FALSE_ALARMS = 1e-3
_SHUFFLES = 40


@dataclass(frozen=True)
class Codes:
    """A table in which each value is replaced by its rank among the column's different values."""

    ranks: np.ndarray  # (rows, columns)

    @classmethod
    def of(cls, x: np.ndarray) -> "Codes":
        order = np.argsort(x, axis=0)
        steps = np.diff(np.take_along_axis(x, order, axis=0), axis=0, prepend=-np.inf)
        ranks = np.empty(x.shape, dtype=np.int64)
        new = steps > SAME_VALUE * np.abs(x).max(axis=0)
        np.put_along_axis(ranks, order, new.cumsum(axis=0) - 1, axis=0)
        return cls(ranks)

    def take(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Codes":
        return Codes.of(self.ranks[rows][:, columns].astype(float))

    @cached_property
    def keys(self) -> np.ndarray:
        """A random number for each value, so that sums of them tell combinations apart."""
        table = np.random.default_rng(0).integers(2**64, size=self.ranks.shape, dtype=np.uint64)
        return np.take_along_axis(table, self.ranks, axis=0)

    @cached_property
    def points(self) -> np.ndarray:
        """A number for each row. Rows that agree in all columns share it."""
        return np.unique(self.keys.sum(axis=1), return_inverse=True)[1]

    @cached_property
    def counts(self) -> list[np.ndarray]:
        return [np.bincount(column) for column in self.ranks.T]

    @cached_property
    def twins(self) -> np.ndarray:
        """For each column, with how many other rows a row shares its value, on average."""
        return np.array([2 * _pairs(counts) for counts in self.counts]) / len(self.ranks)

    @property
    def expected_pairs(self) -> float:
        """How many pairs of rows would agree in all columns, if the columns were independent."""
        n_rows = len(self.ranks)
        return n_rows * (n_rows - 1) / 2 * float(np.prod(self.twins / max(n_rows - 1, 1)))

    @property
    def repeats_by_chance(self) -> bool:
        """Whether the rows that agree in all columns may have been drawn so."""
        counts = np.bincount(self.points)
        pairs = _pairs(counts)
        # The factor leaves room for inputs that depend on one another.
        likely = not pairs or scipy.special.gammainc(pairs, 3 * self.expected_pairs) > 0.01
        return bool(likely) and not too_even(counts)

    @property
    def avoids_repeats(self) -> bool:
        """Whether far fewer rows agree in all columns than after each column is shuffled."""
        pairs = _pairs(np.bincount(self.points))
        if self.expected_pairs < 2 * pairs + 5:
            return False
        rng, keys = np.random.default_rng(0), np.sort(self.keys, axis=0)
        shuffles = (rng.permuted(keys, axis=0).sum(axis=1) for _ in range(_SHUFFLES))
        found = np.sqrt([_pairs(np.unique(each, return_counts=True)[1]) for each in shuffles])
        return bool(np.sqrt(pairs) < found.mean() - 5 * found.std())


@dataclass(frozen=True)
class Structure:
    groups: np.ndarray | None = None  # (runs,), if some runs belong together
    shared: tuple[int, ...] = ()  # the inputs in which the runs of a group agree
    factors: FactorLevels = field(default_factory=FactorLevels)
    declared: bool = False  # whether the user gave the groups
    is_trail: bool = False  # whether the order of the rows led to their being marked as chosen


def find_structure(
    x: np.ndarray, y: np.ndarray, declared: np.ndarray | None, discrete: Collection[int] = ()
) -> Structure:
    """Find the groups and the factor levels.

    `declared` holds the user's own groups, and `discrete` the inputs that are known to be discrete.
    """
    distinct = distinct_values(x)
    groups, shared = declared, np.zeros(x.shape[1], dtype=bool)
    if declared is None and (near := _near_twins(x[:, distinct > 1])) is not None:
        groups, shared[distinct > 1] = near
    if ((distinct == 1) | (distinct == len(x)) | shared).all():
        return Structure(groups, tuple(np.flatnonzero(shared).tolist()))
    codes = Codes.of(x)
    drawn = codes.repeats_by_chance
    once = _ALL if drawn else np.unique(codes.points, return_index=True)[1]
    linking = np.zeros_like(shared)
    if declared is not None:
        first = np.unique(declared, return_index=True)[1]
        if _FEWEST_GROUPS <= len(first) < len(x):
            shared = (codes.ranks == codes.ranks[first[declared]]).all(axis=0)
    elif groups is None and (swept := _swept_designs(x[once], codes.take(once, _ALL))) is not None:
        shared[swept] = True
        groups, linking = _linked(codes.take(_ALL, swept).points, codes, ~shared)
    free = np.flatnonzero(~shared & ~linking & (distinct > 1))
    shared &= ~linking.any()
    factors = _factor_levels(x[once], codes.take(once, _ALL), free, discrete, alone=groups is None)
    if groups is None and not drawn and not factors.is_grid:
        if len(free) == 1 and is_regular(levels := levels_of(x[:, free[0]])):
            factors = FactorLevels((int(free[0]),), (levels,), (True,), is_grid=True)
        elif (groups := _repeats(codes.points, y)) is not None:
            shared[:] = True
    return Structure(groups, tuple(np.flatnonzero(shared & (distinct > 1)).tolist()), factors)


def _linked(groups: np.ndarray, codes: Codes, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join groups that swap values in pairs, as in Saltelli's design, and mark those columns."""
    linking = np.zeros_like(free)
    for j in np.flatnonzero(free & (codes.twins >= 1)):
        size, values = groups.max() + 1, codes.ranks[:, j]
        links = scipy.sparse.coo_array((np.ones(len(groups)), (groups, values)))
        count, joined = scipy.sparse.csgraph.connected_components(links @ links.T)
        if count >= _FEWEST_GROUPS and (count <= size / 2 or linking.any()):
            groups, linking[j] = joined[groups], True
    return groups, linking


def _repeats(points: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Make a group of each point that was run again and gave another result."""
    _, first, counts = np.unique(points, return_index=True, return_counts=True)
    noisy = np.bincount(points, (y != y[first[points]]).any(axis=1)) > 0
    if np.count_nonzero(counts > 1) < len(counts) / 2:
        noisy &= counts < _ATOM * len(points)
    return np.where(noisy[points], first[points], np.arange(len(points))) if noisy.any() else None


def _near_twins(x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Group the rows that differ in some inputs only by jitter, or by a finite difference.

    It returns the groups, and a mask of those inputs.
    """
    for search in (blocks, clusters) if x.size else ():
        if (groups := search(x)) is None:
            continue
        counts = np.bincount(groups)
        centres = np.column_stack([np.bincount(groups, column) / counts for column in x.T])
        jitter = (x - centres[groups]).std(axis=0)
        shared = jitter < _JITTER * x.std(axis=0)
        if (jitter <= SAME_VALUE * np.abs(x).max(axis=0))[shared].all():
            return None  # Values that are equal tell more, and are left to the other tests.
        # The modes of a distribution are clusters too, but they are few and uneven.
        is_many = len(counts) >= _FEWEST_GROUPS or (len(counts) >= _MANY and too_even(counts))
        # Rows that share one evenly spaced input are at one step of a sweep, and not one design.
        are_steps = shared.sum() == 1 < len(shared) and is_regular(levels_of(centres[:, shared]))
        if is_many and (search is blocks or not are_steps):
            return groups, shared
    return None


def _swept_designs(x: np.ndarray, codes: Codes) -> np.ndarray | None:
    """Find the columns that hold a randomly drawn design fixed while other columns are swept."""
    merits: dict[frozenset[int], tuple[bool, int, int]] = {}
    for columns in _candidate_columns(codes):
        block = codes.take(_ALL, columns)
        _, first, counts = np.unique(block.points, return_index=True, return_counts=True)
        if len(counts) < _FEWEST_GROUPS or np.count_nonzero(counts > 1) < _MANY:
            continue
        # Columns that rise or fall together are one quantity, such as a length in two units.
        ranks = np.where(block.ranks[:1] * 2 > block.ranks.max(axis=0), -block.ranks, block.ranks)
        own = np.unique(ranks - ranks[0], axis=1, return_index=True)[1]
        if block.take(_ALL, own).repeats_by_chance:
            continue
        designs = x[first][:, columns[own]]
        regular = [len(counts) == len(v) and is_regular(v) for v in map(levels_of, designs.T)]
        distinct = block.take(first, own)
        if regular == [True] or _is_designed(designs, distinct) or _holds_a_sweep(distinct):
            continue
        merits[frozenset(columns.tolist())] = not any(regular), len(own), -len(counts)
    # A set of columns that contains another only adds a swept input to it, so prefer the smaller.
    least = [columns for columns in merits if not any(other < columns for other in merits)]
    return np.array(sorted(max(least, key=merits.__getitem__))) if least else None


def _holds_a_sweep(designs: Codes) -> bool:
    """Whether some column takes most of its values with each combination of the others.

    Such designs are the steps of a sweep, and the other steps of each would stay in the fit.
    """
    others = designs.keys.sum(axis=1, keepdims=True) - designs.keys
    sizes = zip((len(np.unique(each)) for each in others.T), map(len, designs.counts), strict=True)
    return any(min(a, b) > 1 and len(others) > 0.7 * a * b for a, b in sizes)


def _candidate_columns(codes: Codes) -> Iterator[np.ndarray]:
    """Propose sets of columns: those that stay fixed whenever some column does, or the rest."""
    sizes = np.array([len(counts) for counts in codes.counts])
    repeating = np.flatnonzero((sizes > 1) & (sizes <= len(codes.ranks) - _MANY))
    ranks = codes.ranks[np.argsort(codes.points)][:, repeating]
    seen = {b""}
    for column in ranks.T:
        order = np.argsort(column, kind="stable")
        twins = np.diff(column[order]) == 0
        steady = (ranks[order[1:][twins]] == ranks[order[:-1][twins]]).mean(axis=0) > 0.7
        for columns in repeating[steady], repeating[~steady]:
            many = len(columns) and np.log(sizes[columns]).sum() >= np.log(_FEWEST_GROUPS)
            if many and columns.tobytes() not in seen and _has_twins(codes.keys[:, columns]):
                seen.add(columns.tobytes())
                yield columns


def _has_twins(keys: np.ndarray) -> bool:
    return len(np.unique(keys.sum(axis=1))) <= len(keys) - _MANY


def _is_designed(x: np.ndarray, codes: Codes) -> bool:
    """Whether the repeating columns form a grid, a part of one, or an orthogonal design."""
    columns = np.flatnonzero(codes.twins >= 0.5)
    if len(columns) < 2:
        return False
    x, codes = x[:, columns], codes.take(_ALL, columns)
    counts = np.bincount(codes.points)
    if len(counts) == len(x) and np.prod([float(len(each)) for each in codes.counts]) == len(x):
        return True
    if len(columns) > 2:
        correlations = np.corrcoef((x / np.abs(x).max(axis=0)).T)
        if np.abs(correlations - np.eye(len(columns))).max() < 1e-3 / len(x):
            return True
    return too_even(counts) or codes.avoids_repeats


def _factor_levels(
    x: np.ndarray, codes: Codes, free: np.ndarray, discrete: Collection[int], *, alone: bool
) -> FactorLevels:
    """Find which of the `free` inputs are factors. `alone` says that the runs have no groups."""
    repeating = free[codes.twins[free] >= 0.5]
    crossed = _is_designed(x[:, repeating], codes.take(_ALL, repeating))
    found = []
    for j in repeating.tolist():
        levels = levels_of(x[:, j])
        if crossed or too_even(codes.counts[j], len(repeating)):
            found.append((j, levels, True))
        elif j not in discrete and (few := few_levels(levels, codes.counts[j])) is not None:
            found.append((j, few, False))
    inputs, values, designed = zip(*found, strict=True) if found else ((), (), ())
    return FactorLevels(inputs, values, designed, crossed and alone and len(repeating) == len(free))


def without_pasted_rows(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The numbers of the rows to keep, in order. `y` has a column for each output.

    A row that was drawn twice keeps its weight, as new points fall on it just as often. A row that
    was pasted twice is no new evidence, and would hide its twin's error in cross-validation.
    """
    outputs = np.sort(y[:, 0])
    if (outputs[1:] > outputs[:-1]).all():
        return np.arange(len(y))
    rows = np.column_stack([x, y]) + 0.0  # Adding zero turns −0.0 into 0.0.
    _, numbers, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(numbers.ravel(), kind="stable")
    earlier = np.empty(len(rows), dtype=np.int64)  # It counts the copies above each row.
    earlier[order] = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
    if len(counts) >= _MANY:
        counts //= np.gcd.reduce(counts)
    kept = earlier < counts[numbers.ravel()]
    repeated = counts[counts > 1]
    is_many = len(repeated) >= _MANY or (len(repeated) > 2 and not np.ptp(repeated))
    if is_many and not Codes.of(x[kept]).repeats_by_chance:
        usual = np.median(repeated)
        counts = np.where(counts < 3 * usual, 1, counts // usual)
    return np.flatnonzero(earlier < counts[numbers.ravel()])


def _pairs(counts: np.ndarray) -> int:
    return int(counts @ (counts - 1)) // 2


def too_even(counts: np.ndarray, tests: int = 1) -> bool:
    """Whether values occur more evenly than any independent draws would make them.

    Draws are most even under a uniform distribution. The counts of the values that were seen then
    follow a Poisson distribution without its zero, and their scatter a χ² distribution, here
    corrected for
    whole numbers.
    """
    mean, freedom = counts.mean(), len(counts) - 1
    if mean == 1 or not freedom:
        return False
    rate = mean + scipy.special.lambertw(-mean * np.exp(-mean)).real
    scatter = ((counts - mean) ** 2).sum() + 0.12 * freedom + 0.5
    chance = scipy.special.chdtr(freedom, scatter / (mean * (1 + rate - mean)))
    return bool(chance < _FALSE_ALARMS / tests)


def is_regular(values: np.ndarray) -> bool:
    """Whether sorted values were spaced by a rule, such as even or logarithmic steps."""
    gaps = np.diff(values)
    return len(gaps) > 1 and bool(np.median(np.abs(np.diff(gaps)) / (gaps[1:] + gaps[:-1])) < 0.15)
