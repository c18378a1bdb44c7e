"""Continue the default's polynomials as straight lines where the runs no longer settle them.

Terms of high degree may cancel on the runs and soar beyond them. The predictive standard deviation
then soars too. So each input walks outwards, with the others held at a few runs, until that
deviation is no longer small. There it gets a knot. A polynomial that the runs settle thus keeps its
shape far beyond them, and one that they do not settle is straightened before the last run.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpce_flow.numerics import slices
from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.bayes.solver import BayesianFit
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.evaluation import Evaluation, Member

# The walk starts with this share of the runs outside it, and takes even steps to the last run.
_START, _INSIDE = 0.1, np.linspace(0, 1, 6)
# These are its further steps beyond the last run, as shares of the runs' range.
_OUTSIDE = np.array([0.04, 0.08, 0.15, 0.25, 0.4, 0.7, 1.2, 2.5])
# The largest predictive standard deviation within the runs and beyond them, over the outputs'.
_LIMIT_INSIDE, _LIMIT_OUTSIDE = 0.3, 0.07
# The other inputs are held at this many runs.
_HELD_RUNS = 4
_OUTWARDS = np.array([-1.0, 1.0])
# Inputs that are correlated more than this walk together, or they would leave the runs at once.
_TOGETHER = 0.6
# The points of the walks are evaluated in blocks of this many numbers.
_AT_ONCE = 200_000


def with_straight_tails(
    bases: Sequence[Basis], fits: Sequence[BayesianFit], runs: Sequence[np.ndarray]
) -> list[Basis]:
    """Give each basis knots for the inputs in which its fit bends.

    The fits have equally many `runs`, which are sorted. The walks of all are the rows of one array.
    """
    bending = [
        np.flatnonzero(basis.terms.take(fit.active, axis=0).max(axis=0) > 1)
        for basis, fit in zip(bases, fits, strict=True)
    ]
    variables = [basis.polynomials.variables(x) for basis, x in zip(bases, runs, strict=True)]
    columns = np.concatenate([u[own] for u, own in zip(variables, bending, strict=True)])
    steps, stops = _steps(np.sort(columns)), np.cumsum(list(map(len, bending)))
    walks = {k: slice(stops[k] - len(own), stops[k]) for k, own in enumerate(bending) if len(own)}
    # The first step only ever serves as an anchor.
    deviations, ends = np.empty(steps[..., 1:].shape), np.empty((len(steps), 2))
    for k, rows in walks.items():
        with np.errstate(over="ignore", invalid="ignore"):
            walk = variables[k], bending[k], steps[rows, :, 1:]
            deviations[rows] = _scales(bases[k], fits[k].whole_covariance, *walk)
        deviations[rows] *= fits[k].relative_noise
        ends[rows] = bases[k].polynomials.ends[bending[k]]
    found, straightened = _knots(steps, deviations, ends), list(bases)
    for k, rows in walks.items():
        knots, anchors = np.zeros((2, len(variables[k]), 2))
        knots[:] = _OUTWARDS * np.inf
        knots[bending[k]], anchors[bending[k]] = found[rows, :, 0], found[rows, :, 1]
        polynomials = replace(bases[k].polynomials, knots=knots, anchors=anchors)
        straightened[k] = Basis(polynomials, bases[k].terms)
    return straightened


def _knots(steps: np.ndarray, deviations: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The knot and the anchor on each side of each walk, in shape (walks, 2, 2)."""
    inside = np.arange(deviations.shape[-1]) < len(_INSIDE)
    limits = np.where(inside, np.maximum(_LIMIT_INSIDE, 2 * deviations[..., :1]), _LIMIT_OUTSIDE)
    last = np.logical_and.accumulate(deviations <= limits, axis=-1).sum(axis=-1, keepdims=True)
    # A chord over several steps ignores the wiggles of a polynomial that is about to go astray.
    earlier = np.where(last > len(_INSIDE), last - 1, np.maximum(last - 3, 0))
    found = np.take_along_axis(steps, np.concatenate([np.maximum(last, 1), earlier], axis=-1), -1)
    # Within a bounded distribution the polynomials stay bounded, so keep them up to its ends.
    chords = np.stack([ends, ends + 0.05 * (ends[:, ::-1] - ends)], axis=-1)
    return np.where((_OUTWARDS * (ends - found[..., 0]) > 0)[..., None], chords, found)


def _steps(columns: np.ndarray) -> np.ndarray:
    """The steps from within each sorted column to far beyond it: shape (inputs, 2, steps)."""
    n_runs, spans = columns.shape[1], np.ptp(columns, axis=1)[:, None, None]
    outwards = _OUTWARDS[:, None] * spans
    ends = columns[:, [0, -1], None]
    start = columns[:, [int(_START * n_runs), -1 - int(_START * n_runs)], None]
    # Values may tie, so the walk starts within bounds that keep its steps apart.
    depth = np.clip(np.abs(ends - start), 0.05 * spans, 0.49 * spans) * np.sign(outwards)
    start = ends - depth
    parts = start - 0.1 * outwards, start + depth * _INSIDE, ends + outwards * _OUTSIDE
    return np.concatenate(parts, axis=-1)


def _scales(
    basis: Basis, covariance: Covariance, u: np.ndarray, inputs: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The root mean square of the scale over a few of the runs `u`, at each step of each input."""
    n_inputs, n_runs = u.shape
    held = u[:, (np.arange(_HELD_RUNS) * 2 + 1) * n_runs // (2 * _HELD_RUNS)]
    centred = u - u.mean(axis=1, keepdims=True)
    products, norms = centred @ centred[inputs].T, np.sqrt(np.vecdot(centred, centred))
    together = np.abs(products) > _TOGETHER * np.outer(norms, norms[inputs])
    if basis.polynomials.shares is not None:
        together[basis.polynomials.shares.any(axis=1)] = False
    slopes = together * products / norms[inputs] ** 2
    moves = steps[..., None] - held[inputs, None, None]
    evaluation = Evaluation([Member(basis, np.zeros(len(basis.terms)), covariance=covariance)])
    scales = []
    for some in slices(len(inputs), _AT_ONCE // (moves[0].size * n_inputs)):
        points = held[:, None, None, None] + slopes[:, some, None, None, None] * moves[some]
        scales.append(evaluation.at(points.reshape(n_inputs, -1))[1, 0])
    found = np.concatenate(scales).reshape(moves.shape)
    return np.sqrt(np.vecdot(found, found) / _HELD_RUNS)
