"""Average the default's expansion with a Gaussian process, and note where their errors are large.

The two fits err in different ways, so their average mostly beats both (Bates and Granger, 1969).
If they were fitted together, the expansion's many terms would leave the process too little to learn
from. All that is learnt here comes from the fit's own runs, through their leave-one-out errors.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from cpce_flow.numerics import ROUNDING, TIE
from cpce_flow.surrogate.basis import input_degrees
from cpce_flow.surrogate.bayes.kriging import CENTRES, Kriging, fit_processes
from cpce_flow.surrogate.bayes.linear import Rows
from cpce_flow.surrogate.bayes.prior import MOST_PROCESS_INPUTS, margin_scale
from cpce_flow.surrogate.bayes.solver import BayesianFit
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.surrogate.processes import AveragedProcess

# Each fit's weight falls with this power of its mean absolute error.
_POWER = 2.5
# The expansion tunes a variance for each term on the very runs that judge it, and the more runs it
# has, the more terms it tunes. So its error is multiplied by this power of `margin_scale`.
_OPTIMISM = 0.2
# A process with less weight than this is dropped, and with fewer runs than this none is fitted.
_LEAST_WEIGHT, _FEWEST_RUNS = 0.02, 8
# The neighbourhood of a point, as a squared distance, is this many times that between nearest runs.
_NEIGHBOURHOOD = 6.0


class FitRuns(NamedTuple):
    """The runs that one fit has seen."""

    matrix: Rows
    x: np.ndarray
    y: np.ndarray
    groups: np.ndarray  # numbers from 0 for runs that belong together, and −1 for the others


class _Problem(NamedTuple):
    """The runs of one fit as the process takes them: shuffled, centred and standardised."""

    fit: BayesianFit
    centres: Rows  # the basis matrix at the runs that get a kernel
    groups: np.ndarray  # (runs,): those that are left out together
    errors: np.ndarray  # (runs,): the expansion's, if they are
    terms: np.ndarray  # (coordinates,): the numbers of the terms of degree 1
    origin: np.ndarray  # (coordinates,)
    u: np.ndarray  # (runs, coordinates)
    mean: float
    unit: float
    z: np.ndarray  # (runs,)

    @classmethod
    def of(cls, fit: BayesianFit, runs: FitRuns, linear: np.ndarray) -> "_Problem":
        assert fit.smoother is not None
        matrix, x, y, groups = runs
        # Sorting frees the result from the rows' order. Once shuffled, the first are a sample.
        order, points = np.lexsort([y, *x.T]), np.zeros(len(y), dtype=int)
        points[order[1:]] = (x[order[1:]] != x[order[:-1]]).any(axis=1).cumsum()
        order = order[_shuffle(len(y))]
        # A run would predict its own repeat, or its neighbour in a sweep, whatever the fit.
        groups = np.where(groups < 0, -1 - points, groups)
        terms, errors = linear[linear < len(fit.coefficients)], fit.smoother.left_out(groups)
        u, z = matrix.columns(terms)[order], fit.parts.transform.apply(y[order])
        origin, mean, unit = u.mean(axis=0), z.mean(), fit.noise / fit.relative_noise
        centres = Rows(matrix.psi, matrix.numbers[order[:CENTRES]])
        standardised = origin, u - origin, mean, unit, (z - mean) / unit
        return cls(fit, centres, groups[order], errors[order], terms, *standardised)


@lru_cache(maxsize=8)
def _shuffle(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)


@one_thread()
def with_processes(
    fits: Sequence[BayesianFit], runs: Sequence[FitRuns], terms: np.ndarray
) -> list[BayesianFit]:
    """Average each fit with a process. They have as many runs each, and chose among `terms`."""
    linear, found = np.flatnonzero(input_degrees(terms).sum(axis=1) == 1), list(fits)
    if len(runs[0].y) < _FEWEST_RUNS or len(linear) > MOST_PROCESS_INPUTS:
        return found
    stacks: dict[int, dict[int, _Problem]] = {}  # Low-fidelity terms add coordinates to some.
    for i, fit in enumerate(fits):
        if fit.smoother is not None:
            problem = _Problem.of(fit, runs[i], linear)
            stacks.setdefault(len(problem.terms), {})[i] = problem
    for stack in stacks.values():
        u, z = np.array([p.u for p in stack.values()]), np.array([p.z for p in stack.values()])
        for (i, problem), process in zip(stack.items(), fit_processes(u, z), strict=True):
            found[i] = _averaged(problem, process)
    return found


def _averaged(problem: _Problem, process: Kriging) -> BayesianFit:
    fit, centres, groups, _, terms, origin, _, mean, unit, z = problem
    errors = np.array([problem.errors, process.smoother.left_out(groups)])
    sizes = np.abs(errors).mean(axis=1) * [margin_scale(len(z)) ** _OPTIMISM, 1]
    # Each weight is worked out by itself, since 1 less the other would lose a small one's digits.
    rest, weight = _weight(*sizes[::-1]), _weight(*sizes)
    if weight < _LEAST_WEIGHT:
        return fit
    variance = rest * fit.relative_noise**2 + weight * np.mean(errors[1] ** 2)

    coefficients = rest * fit.coefficients
    coefficients[0] += weight * (mean + unit * (process.linear[0] - origin @ process.linear[1:]))
    coefficients[terms] += weight * unit * process.linear[1:]

    covariance = fit.parts.covariance
    assert covariance is not None
    runs = np.ascontiguousarray(centres.columns(terms) * process.slopes)
    squares = ([rest, weight] @ errors[:, :CENTRES]) ** 2 + ROUNDING**2
    squares /= covariance.squared_scales(centres.columns(covariance.terms))
    part = AveragedProcess(
        terms,
        process.slopes,
        runs,
        weights=weight * unit * process.weights,
        ratio=float(weight**2 * process.variance / variance),
        shares=process.shares,
        weight=weight,
        neighbourhood=_NEIGHBOURHOOD * _squared_spacing(runs),
        squares=squares / squares.mean(),
    )
    return fit._replace(
        coefficients=coefficients,
        active=np.union1d(fit.active, terms),
        parts=fit.parts._replace(process=part),
        noise=unit * variance**0.5,
    )


def _weight(other: float, own: float) -> float:
    """The weight of a fit with the error `own`, beside one with the error `other`."""
    return float(scipy.special.expit(_POWER * np.log(max(other, ROUNDING) / max(own, ROUNDING))))


def _squared_spacing(points: np.ndarray) -> float:
    """The median squared distance from a point to the nearest that lies elsewhere."""
    squares = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
    squares[squares <= TIE**2 * squares.max()] = np.inf
    return float(np.median(squares.min(axis=1)))
