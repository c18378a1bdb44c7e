"""Find what the order of the rows gives away: the trail of an optimiser, or the blocks of a sweep.

An order that is not random proves nothing by itself, as independent draws may have been sorted.
So each test asks for something that sorting does not do, or rules sorting out afterwards.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy

from cpce_flow.numerics import TIE
from cpce_flow.runs.neighbours import FEWEST_CLUSTERS

# A statistic must lie this many standard deviations from its mean under a random order.
_SURE = 3.5
# At this many, it is worth a closer look.
_SUSPECT = 2.5
# The chance that independent draws show blocks of a given size in a given input.
_FALSE_BLOCKS = 1e-6
# Fewer runs give no finite interval at the usual levels, and no test here has power on them.
FEWEST_RUNS = 16
# A row's distance to the next is compared with its distances to this many rows that follow.
_WINDOW = 8
# The tests that are not linear in the number of rows see at most this many, evenly spread.
_MOST_ROWS = 200


def blocks(x: np.ndarray) -> np.ndarray | None:
    """Number equal blocks of consecutive rows, if some input jumps only between them.

    No input may be constant.
    """
    n_runs = len(x)
    if n_runs < FEWEST_RUNS or _serial_scores(z := _standardised(x)).max() < _SUSPECT:
        return None
    steps = np.abs(np.diff(z, axis=0))
    chances = {}
    for size in (size for size in range(2, n_runs // FEWEST_CLUSTERS + 1) if n_runs % size == 0):
        between = steps[size - 1 :: size]
        within = np.ptp(z.reshape(-1, size, z.shape[1]), axis=1)
        # Among independent draws, whether sorted or not, few steps exceed the ranges on both sides.
        wider = np.count_nonzero(between > np.maximum(within[1:], within[:-1]), axis=0)
        j = wider.argmax()
        chance = scipy.special.bdtrc(wider[j] - 1, len(between), 1 / (size + 1))
        if chance < _FALSE_BLOCKS and np.median(within[:, j]) < np.median(between[:, j]) / 3:
            chances[size] = chance, -wider[j]
    return np.arange(n_runs) // min(chances, key=chances.__getitem__) if chances else None


def is_trail(x: np.ndarray, y: np.ndarray, examined: list[int]) -> bool:
    """Whether the rows seem to have been chosen one after another, each in view of the earlier.

    Only the inputs that are `examined` count as evidence, but any may be a key of a sort.
    """
    own = np.asfortranarray(x[:, examined])  # NumPy is slow along short rows.
    # A Markov chain often stays put, and so does a search that has converged, but for rounding.
    changes = np.abs(own[1:] - own[:-1]) > TIE * np.ptp(own, axis=0)
    moved = np.concatenate([[True], changes.any(axis=1)])
    if np.count_nonzero(moved) < FEWEST_RUNS:
        return False
    own, outputs = own.T[changes.any(axis=0)].compress(moved, axis=1).T, y[moved, 0]
    z = _standardised(own)
    lengths = np.sqrt(np.square(z[1:] - z[:-1]).sum(axis=1))
    serial = _joint_serial_score(z)
    # For independent values, the number of falls has the variance (n + 1)/12 (Moore and Wallis).
    falls = np.sign(lengths[:-1] - lengths[1:]).sum() / math.sqrt(len(z) / 3)
    if max(serial, falls, -_trend(lengths), abs(_trend(outputs))) < _SUSPECT:
        return False  # Nearly all tables in a random order end here, at little cost.
    if _descends(z) or _probes_each_input(own):
        return True
    # Steps shrink by decades in each line search, and whenever a search is started again.
    short, long = np.quantile(lengths, [0.25, 0.75])
    zooms = max(serial, falls) > 3 and short < long / 8
    return bool(zooms or _walks(z) or _closes_in(z, outputs)) and not _is_sorted(x, y)


def _standardised(x: np.ndarray) -> np.ndarray:
    z = np.asfortranarray(x)  # NumPy is slow along short rows.
    z = z - z.sum(axis=0) / len(z)
    z /= np.abs(z).max(axis=0)  # The squares of tiny inputs would underflow.
    return np.asarray(z / np.sqrt(np.vecdot(z.T, z.T) / len(z)))


def _serial_scores(z: np.ndarray) -> np.ndarray:
    """Each column's correlation between consecutive rows, in its standard deviations."""
    return np.asarray(np.vecdot(z[1:].T, z[:-1].T) / np.sqrt(len(z)))


def _joint_serial_score(z: np.ndarray) -> float:
    """The sum of those correlations, in its standard deviations, which dependent inputs raise."""
    products, squares = (z.T @ z).ravel(), np.square(z).sum(axis=1)
    pairs = products @ products - squares @ squares
    return float(_serial_scores(z).sum() * len(z) / np.sqrt(pairs))


def _trend(values: np.ndarray) -> float:
    """Spearman's correlation of the values with their order, in its standard deviations."""
    count = len(values := values[_spread(len(values))])
    rising = values[order := values.argsort()]
    ranks = rising.searchsorted(rising) + rising.searchsorted(rising, "right")
    # Those are twice the mid-ranks. The places' squares about their mean add up to (n³ − n)/12.
    return float(6 * (ranks @ (order - (count - 1) / 2)) / (count**3 - count) * (count - 1) ** 0.5)


def _descends(z: np.ndarray) -> bool:
    """Whether the steps are short and follow a rule, as those of gradient descent do.

    Such a trail is sorted by its output. But the steps between sorted draws have random lengths.
    """
    steps = np.diff(z, axis=0)
    lengths, quarter = np.linalg.norm(steps, axis=1), len(steps) // 4
    # Steps are compared with the next but one, because a descent may zigzag.
    changes = np.linalg.norm(steps[2:] - steps[:-2], axis=1) / (lengths[2:] + lengths[:-2])
    shrinks = np.median(lengths[-quarter:]) < np.median(lengths[:quarter]) / 8
    if shrinks and np.mean(lengths[2:] < lengths[:-2]) > 0.85:
        return True
    # Draws that are sorted in effect by one input form a path too, and evenly if stratified.
    if z.shape[1] == 1 or np.count_nonzero(steps) < 0.75 * steps.size or not _walks(z):
        return False
    correlation = _trend(lengths) / np.sqrt(min(len(lengths), _MOST_ROWS))
    return bool(np.median(changes) < 0.2 or (shrinks and correlation < -0.7))


def _probes_each_input(x: np.ndarray) -> bool:
    """Whether the rows around some row change each of its inputs alone.

    That is how finite differences, a first simplex and a compass search look. Discrete inputs do so
    by chance, which is ruled out by how often two rows share a value.
    """
    n_runs, n_inputs = x.shape
    probed = np.zeros(x.shape, dtype=bool)
    for lag in range(1, min(2 * n_inputs + 1, n_runs)):
        changes = x[lag:] != x[:-lag]
        changes &= changes.sum(axis=1, keepdims=True) == 1
        probed[:-lag] |= changes
        probed[lag:] |= changes
    if n_inputs == 1 or not (count := np.count_nonzero(probed.all(axis=1))):
        return False
    counts = [np.unique(column, return_counts=True)[1] for column in x.T]
    ties = np.array([each @ (each - 1) for each in counts]) / (n_runs * (n_runs - 1))
    chances = np.minimum(4 * n_inputs * ties.prod() / ties, 1)
    # Sorting brings equal values together, for which the factor leaves room.
    return bool(scipy.special.gammainc(count, 10 * n_runs * chances.prod()) < 1e-3)


def _walks(z: np.ndarray) -> bool:
    """Whether a row lies nearer to the next than to those soon after, as in a Markov chain."""
    # A sort can follow the direction that correlated inputs share, so that one must not dominate.
    directions, sizes, _ = np.linalg.svd(z, full_matrices=False)
    z, starts = directions * np.minimum(sizes, sizes[:2].min()), _spread(len(z) - _WINDOW)
    later = z[starts[:, None] + np.arange(1, _WINDOW + 1)]
    distances = np.linalg.norm(later - z[starts, None], axis=2)
    signs = np.sign(distances[:, 1:] - distances[:, :1]).mean(axis=1)
    variance = (_WINDOW + 1) / (_WINDOW - 1) / 3  # that of a uniform rank, scaled like the signs
    return bool(signs.mean() > _SURE * np.sqrt(variance / len(starts)))


def _closes_in(z: np.ndarray, y: np.ndarray) -> bool:
    """Whether later rows lie ever closer together in most inputs, as when a search converges."""
    rows = _spread(len(z))
    z, first = z[rows], max(len(rows) // 8, 5)
    nearest = np.argsort(scipy.spatial.distance.cdist(z, z), axis=1)[:, 1:3]
    offsets = np.abs(z[nearest] - z[:, None]).sum(axis=1)
    early, late = np.median(offsets[:first], axis=0), np.median(offsets[len(z) // 2 :], axis=0)
    # A trend in the output is a second witness, so less evidence will do.
    needed = _SURE / 2 if abs(_trend(y[rows])) > _SUSPECT else _SURE
    return bool(-_trend(offsets.sum(axis=1)) > needed and np.mean(late < 0.8 * early) > 0.6)


def _spread(count: int, most: int = _MOST_ROWS) -> np.ndarray:
    """The numbers of all rows, or of `most` that are evenly spread."""
    return np.arange(count) if count <= most else np.arange(most) * (count - 1) // (most - 1)


def _is_sorted(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether an input, an output or a simple function of the inputs rises or falls throughout."""
    steps = np.diff(np.column_stack([x, y]), axis=0)
    if ((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any():
        return True
    # With fewer rows, a polynomial can stand in for a function that it only resembles.
    samples = (x[_spread(len(x), most)] for most in (_MOST_ROWS, _MOST_ROWS // 4))
    return any(_can_rise(basis) for sample in samples for basis in _bases(sample))


def _bases(x: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of simple functions. With too many for the rows, some sum would fit any order."""
    (n_runs, n_inputs), z = x.shape, (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    yield from (each.sum(axis=1, keepdims=True) for each in (x, x**2))
    sums = [z, np.column_stack([z, z**2])] + ([np.log(x)] if (x > 0).all() else [])
    yield from (basis for basis in sums if basis.shape[1] <= n_runs / 2)
    degrees = [p for p in range(2, 7) if math.comb(n_inputs + p, p) - 1 <= n_runs / 2.5]
    if degrees:
        terms = itertools.combinations_with_replacement(range(n_inputs + 1), degrees[-1])
        yield np.column_stack([z, np.ones(n_runs)])[:, list(terms)[:-1]].prod(axis=2)


def _can_rise(basis: np.ndarray) -> bool:
    """Whether some weighted sum of the columns rises from each row to the next.

    By Gordan's theorem, one does unless zero lies in the convex hull of the steps.
    """
    steps = np.diff(basis, axis=0)
    if basis.shape[1] == 1:
        return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))
    steps = steps[steps.any(axis=1)]
    steps = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    left, sizes, _ = np.linalg.svd(steps, full_matrices=False)
    system = np.vstack([left.T[sizes > 1e-10 * sizes[0]], np.ones(len(steps))])
    target = np.append(np.zeros(len(system) - 1), 1)
    return bool(scipy.optimize.nnls(system, target, maxiter=50 * len(steps))[1] > 1e-9)
