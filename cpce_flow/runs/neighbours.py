"""Find runs that lie too close to others for independent draws, though their values differ.

All tests here rest on one fact. Let d₁ ≤ d₂ ≤ … be the distances from a point to independent draws.
Whatever their density, the spacings k·log(dₖ₊₁/dₖ) are then nearly independent and exponential,
and their mean is one over the dimension that the draws fill (Levina and Bickel, 2004). A far larger
spacing is a gap, which sets the k nearest draws apart from all others.
"""

import numpy as np
import scipy

from cpce_flow.numerics import SAME_VALUE, numbered

# A bound on the chance that independent coarse runs are taken for nested ones.
_FALSE_ALARMS = 1e-2
# The dimension is estimated from at least this many neighbours of each point.
_NEIGHBOURS = 8
# Larger clusters than this are found only from the order of the rows.
_MOST_NEIGHBOURS = 200
# The chance that a run among independent draws is found to have a gap around its neighbours.
_FALSE_GAPS = 0.05
# Only this many runs are examined at first, which keeps the search cheap for ordinary tables.
_PROBES = 16
# Fewer clusters than this are taken for the modes of a distribution.
FEWEST_CLUSTERS = 8
# Each row says which of the three inputs that are likeliest to be swept a cluster may still share.
_KEPT = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 1], [0, 0, 0]], dtype=bool)


def _spacings(distances: np.ndarray, n_inputs: int | np.ndarray) -> np.ndarray:
    """The spacings of rising `distances` (..., points, neighbours), scaled to a mean of 1.

    The scale comes from the median, which the gaps hardly move.
    """
    logarithms = np.log(np.maximum(distances, SAME_VALUE))
    spacings = (logarithms[..., 1:] - logarithms[..., :-1]) * np.arange(1, distances.shape[-1])
    pooled = np.sort(spacings.reshape(*spacings.shape[:-2], -1))
    mean = np.maximum(pooled[..., pooled.shape[-1] // 2] / np.log(2), 1 / n_inputs)
    return np.asarray(spacings / mean[..., None, None])


def twins(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A mask of the `others` that are one of the `points`, though either may have been rounded."""
    points = np.unique(points, axis=0)
    others, copies = np.unique(others, axis=0, return_inverse=True)
    # Each input is measured in the steps of the table that has the wider ones. Rounding then moves
    # no input by much more than half a step, however few digits it has kept.
    steps = np.maximum(_typical_steps(points), _typical_steps(others))
    steps[steps == 0] = np.inf
    count = min(_NEIGHBOURS, len(others))
    tree = scipy.spatial.KDTree(others / steps)
    distances, nearest = tree.query(points / steps, np.arange(1, count + 1))
    found = distances[:, 0] <= SAME_VALUE * np.abs(points / steps).max()
    if count > 1:
        chances = np.exp(-_spacings(distances, len(steps))[:, 0])
        while (more := _too_small(chances, ~found)).size:
            found[more] = True
    # A twin shows no gap if another point happens to lie near, so the distance has the last word.
    found = distances[:, 0] <= distances[found, 0].max(initial=-1)
    return np.isin(copies.ravel(), nearest[found, 0])


def _typical_steps(x: np.ndarray) -> np.ndarray:
    """The median step between each column's values, or 0 if it has only one."""
    steps = (np.diff(np.unique(column)) for column in x.T)
    return np.array([np.median(each) if len(each) else 0.0 for each in steps])


def _too_small(chances: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which p-values are too small to be uniform, by the test of Berk and Jones (1979)."""
    order = np.flatnonzero(among)[np.argsort(chances[among])]
    ranks = np.arange(1, len(order) + 1)
    tails = scipy.special.betainc(ranks, ranks[::-1], chances[order])
    tails[chances[order] > 0.5] = 1
    if not len(order) or tails.min() * len(order) > _FALSE_ALARMS:
        return order[:0]
    return order[: tails.argmin() + 1]


def clusters(x: np.ndarray) -> np.ndarray | None:
    """Number the sets of rows that nearly agree in most inputs, as in a sweep with jitter.

    There are such sets if most rows have a gap around their neighbours. No input may be constant.
    """
    n_runs, n_inputs = x.shape
    if n_runs < 2 * FEWEST_CLUSTERS:
        return None
    z, count = _evened(x), min(max(n_runs // FEWEST_CLUSTERS + 4, 12), _MOST_NEIGHBOURS)
    # The probes are spread along a slanted line, so they do not depend on the order of the rows.
    order = np.argsort(np.sqrt(np.arange(2, n_inputs + 2)) @ z)
    probes = order[(2 * np.arange(_PROBES) + 1) * n_runs // (2 * _PROBES)]
    squares = np.empty((n_inputs, _PROBES, n_runs), dtype=np.float32)
    np.square(np.subtract(z[:, probes, None], z[:, None], out=squares), out=squares)
    choices = _choices(squares, probes)
    totals = (choices @ squares.reshape(n_inputs, -1)).reshape(-1, _PROBES, n_runs)
    distances = np.sqrt(np.sort(totals)[..., 1 : count + 1])
    widest = _gaps(distances, choices.sum(axis=1)).max(axis=-1)
    typical = np.sort(widest)[:, _PROBES // 2 - 1]
    return _linked(z[choices[typical.argmax()]].T, count) if typical.max() > 1 else None


def _choices(squares: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Masks of the inputs that the rows of a cluster may share: all, or all but one to three.

    `squares` has the shape (inputs, probes, runs). The likeliest to be swept are those inputs in
    which the probes differ most from their neighbours, if each pair's largest difference is waived.
    """
    n_inputs, each = len(squares), np.arange(len(probes))
    rest = squares.sum(axis=0) - squares.max(axis=0)
    rest[each, probes] = np.inf
    suspects = np.argsort(-squares[:, each, rest.argmin(axis=1)].sum(axis=1))[:3]
    choices = np.ones((len(_KEPT), n_inputs), dtype=bool)
    choices[:, suspects] = _KEPT[:, : len(suspects)]
    return np.asarray(choices[choices.any(axis=1)])


def _evened(x: np.ndarray) -> np.ndarray:
    """The columns as rows, each bent so that its quartiles are evenly spaced from 0 to 1."""
    columns = np.ascontiguousarray(x.T)
    knots = np.sort(columns)[:, np.arange(5) * (len(x) - 1) // 4]
    widths = np.maximum(knots[:, 1:] - knots[:, :-1], SAME_VALUE * (knots[:, -1:] - knots[:, :1]))
    parts = (columns - knots.T[:-1, :, None]) / widths.T[..., None]
    return np.asarray(parts.clip(0, 1, out=parts).sum(axis=0) / len(parts))


def _gaps(distances: np.ndarray, n_inputs: int | np.ndarray) -> np.ndarray:
    """The spacings over the size that makes a gap. A step up from equal values is none."""
    spacings = _spacings(distances, n_inputs) * (distances[..., :-1] > SAME_VALUE)
    return np.asarray(spacings / np.log(spacings.shape[-1] / _FALSE_GAPS))


def _linked(z: np.ndarray, count: int) -> np.ndarray | None:
    """Link each row to its neighbours up to a gap, and number the connected sets."""
    distances, nearest = (each[:, 1:] for each in scipy.spatial.KDTree(z).query(z, count + 1))
    gaps = _gaps(distances, z.shape[1])
    if np.mean(gaps.max(axis=1) > 1) < 0.6:
        return None  # The probes were not typical.
    usual = np.bincount(gaps.argmax(axis=1)).argmax()
    # Chance opens gaps within a cluster too, and between clusters that touch there is none.
    is_usual = (gaps[:, usual] > 1) | (gaps.max(axis=1) <= 1)
    sizes = 1 + np.where(is_usual, usual, gaps.argmax(axis=1))
    rows, places = np.nonzero(np.arange(count) < sizes[:, None])
    links = scipy.sparse.coo_array(
        (np.ones(len(rows)), (rows, nearest[rows, places])), [len(z)] * 2
    )
    found = np.asarray(scipy.sparse.csgraph.connected_components(links)[1])
    counts, size = np.bincount(found), usual + 2
    if np.mean(counts == size) > 0.5:  # Then larger sets are clusters that touch.
        for number in np.flatnonzero((counts >= 2 * size) & (counts <= _MOST_NEIGHBOURS)):
            own = found == number
            tree = scipy.cluster.hierarchy.linkage(z[own], "ward")
            parts = scipy.cluster.hierarchy.fcluster(tree, counts[number] // size, "maxclust")
            found[own] = found.max() + parts
    return numbered(found)
