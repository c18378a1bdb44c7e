"""Continue the default's polynomials as straight lines where the runs no longer settle them.

Terms of high degree may cancel on the runs and soar beyond them. The predictive standard deviation
then soars too. So each input walks outwards, with the others held at a few runs, until that
deviation is no longer small. There it gets a knot. A polynomial that the runs settle thus keeps its
shape far beyond them, and one that they do not settle is straightened before the last run.
"""

from dataclasses import replace

import numpy as np

from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.bayes.solver import BayesianFit
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.evaluation import Evaluation, Member
from cpce_flow.surrogate.polynomials import Polynomials

# The walk starts with this share of the runs outside it, and takes even steps to the last run.
_START, _INSIDE = 0.1, np.linspace(0, 1, 6)
# These are its further steps beyond the last run, as shares of the runs' range.
_OUTSIDE = np.array([0.04, 0.08, 0.15, 0.25, 0.4, 0.7, 1.2, 2.5])
# The largest predictive standard deviation within the runs and beyond them, over the outputs'.
_LIMIT_INSIDE, _LIMIT_OUTSIDE = 0.3, 0.07
# The other inputs are held at this many runs.
_HELD_RUNS = 4
_OUTWARDS = np.array([-1.0, 1.0])
# A recurrence whose last coefficients differ by less than this share has converged.
_SETTLED = 0.003
# Inputs that are correlated more than this walk together, or they would leave the runs at once.
_TOGETHER = 0.6
# The points of the walks are evaluated in blocks of this many numbers.
_AT_ONCE = 200_000


def with_straight_tails(basis: Basis, fit: BayesianFit, x: np.ndarray) -> Basis:
    """Give the basis knots for each input in which the fit bends. `x` holds the runs, sorted."""
    bending = np.flatnonzero(basis.terms[fit.active].max(axis=0) > 1)
    if not len(bending):
        return basis
    polynomials = basis.polynomials
    u = polynomials.variables(x)
    steps = _steps(np.sort(u[bending], axis=1))  # The first step only ever serves as an anchor.
    with np.errstate(over="ignore", invalid="ignore"):
        scales = _scales(basis, fit.whole_covariance, u, bending, steps[..., 1:])
    deviations = scales * fit.relative_noise
    inside = np.arange(deviations.shape[-1]) < len(_INSIDE)
    limits = np.where(inside, np.maximum(_LIMIT_INSIDE, 2 * deviations[..., :1]), _LIMIT_OUTSIDE)
    last = np.logical_and.accumulate(deviations <= limits, axis=-1).sum(axis=-1, keepdims=True)
    # A chord over several steps ignores the wiggles of a polynomial that is about to go astray.
    earlier = np.where(last > len(_INSIDE), last - 1, np.maximum(last - 3, 0))
    found = np.take_along_axis(steps, np.concatenate([np.maximum(last, 1), earlier], axis=-1), -1)
    # Within a bounded distribution the polynomials stay bounded, so keep them up to its ends.
    ends = _ends(polynomials)[bending]
    chords = np.stack([ends, ends + 0.05 * (ends[:, ::-1] - ends)], axis=-1)
    found = np.where((_OUTWARDS * (ends - found[..., 0]) > 0)[..., None], chords, found)
    knots, anchors = np.tile(_OUTWARDS * np.inf, (len(u), 1)), np.zeros((len(u), 2))
    knots[bending], anchors[bending] = found[..., 0], found[..., 1]
    return Basis(replace(polynomials, knots=knots, anchors=anchors), basis.terms)


def _ends(polynomials: Polynomials) -> np.ndarray:
    """The two ends of each input's distribution, to which its recurrence converges, or else NaN."""
    a, b = polynomials.a[:, -1:], np.where(np.isinf(polynomials.b), np.nan, polynomials.b)[:, -3:]
    settled = np.ptp(b, axis=1, keepdims=True) < _SETTLED * b[:, -1:]
    return np.where(settled, a + 2 * b[:, -1:] * _OUTWARDS, np.nan)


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
    size = max(1, _AT_ONCE // (moves[0].size * n_inputs))
    for some in (slice(start, start + size) for start in range(0, len(inputs), size)):
        points = held[:, None, None, None] + slopes[:, some, None, None, None] * moves[some]
        scales.append(evaluation.at(points.reshape(n_inputs, -1))[1, 0])
    return np.sqrt(np.mean(np.concatenate(scales).reshape(moves.shape) ** 2, axis=-1))
