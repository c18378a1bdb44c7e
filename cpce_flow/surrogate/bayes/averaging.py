"""Average the default's expansion with a Gaussian process, and note where their errors are large.

The two fits err in different ways, so their average mostly beats both (Bates and Granger, 1969).
If they were fitted together, the expansion's many terms would leave the process too little to learn
from. All that is learnt here comes from the fit's own runs, through their leave-one-out errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from cpce_flow.numerics import TIE
from cpce_flow.surrogate.basis import input_degrees
from cpce_flow.surrogate.bayes.kriging import CENTRES, Kriging, fit_processes
from cpce_flow.surrogate.bayes.linear import Rows
from cpce_flow.surrogate.bayes.prior import MOST_PROCESS_INPUTS, margin_scale
from cpce_flow.surrogate.bayes.solver import BayesianFit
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


class _Problem(NamedTuple):
    """The runs of one fit as the process takes them: shuffled, centred and standardised."""

    fit: BayesianFit
    centres: Rows  # the basis matrix at the runs that get a kernel
    errors: np.ndarray  # (centres,): the expansion's leave-one-out errors
    terms: np.ndarray  # (coordinates,): the numbers of the terms of degree 1
    origin: np.ndarray  # (coordinates,)
    u: np.ndarray  # (runs, coordinates)
    mean: float
    unit: float
    z: np.ndarray  # (runs,)

    @classmethod
    def of(
        cls, fit: BayesianFit, matrix: Rows, order: np.ndarray, y: np.ndarray, linear: np.ndarray
    ) -> "_Problem":
        assert fit.errors is not None
        terms, first = linear[linear < len(fit.coefficients)], order[:CENTRES]
        u, z = matrix.columns(terms)[order], fit.parts.transform.apply(y[order])
        origin, mean, unit = u.mean(axis=0), z.mean(), fit.noise / fit.relative_noise
        centres, errors = Rows(matrix.psi, matrix.numbers[first]), fit.errors[first] / unit
        return cls(fit, centres, errors, terms, origin, u - origin, mean, unit, (z - mean) / unit)


def with_processes(
    fits: Sequence[BayesianFit],
    matrices: Sequence[Rows],
    x: np.ndarray,
    y: np.ndarray,
    terms: np.ndarray,
) -> list[BayesianFit]:
    """Average each fit with a process. `x` and `y` hold the runs of each, along their first axis."""
    linear, found = np.flatnonzero(input_degrees(terms).sum(axis=1) == 1), list(fits)
    if y.shape[1] < _FEWEST_RUNS or len(linear) > MOST_PROCESS_INPUTS:
        return found
    # Sorting frees the result from the order of the rows. Once shuffled, the first are a sample.
    shuffle = np.random.default_rng(0).permutation(y.shape[1])
    stacks: dict[
        int, dict[int, _Problem]
    ] = {}  # A fit with low-fidelity terms has more coordinates.
    for i, fit in enumerate(fits):
        if fit.errors is not None:
            order = np.lexsort([y[i], *x[i].T])[shuffle]
            problem = _Problem.of(fit, matrices[i], order, y[i], linear)
            stacks.setdefault(len(problem.terms), {})[i] = problem
    for stack in stacks.values():
        u, z = np.array([p.u for p in stack.values()]), np.array([p.z for p in stack.values()])
        for (i, problem), process in zip(stack.items(), fit_processes(u, z), strict=True):
            found[i] = _averaged(problem, process)
    return found


def _averaged(problem: _Problem, process: Kriging) -> BayesianFit:
    fit, centres, errors, terms, origin, _, mean, unit, z = problem
    sizes = np.abs([errors * margin_scale(len(z)) ** _OPTIMISM, process.errors]).mean(axis=1)
    if not (weight := _weight(*sizes)) >= _LEAST_WEIGHT:
        return fit
    rest = _weight(*sizes[::-1])  # Taking the weight from 1 would lose the digits of a small rest.
    error = rest * fit.relative_noise**2 + weight * np.mean(process.errors**2)

    coefficients = rest * fit.coefficients
    coefficients[0] += weight * (mean + unit * (process.linear[0] - origin @ process.linear[1:]))
    coefficients[terms] += weight * unit * process.linear[1:]

    covariance = fit.parts.covariance
    assert covariance is not None
    runs = np.ascontiguousarray(centres.columns(terms) * process.slopes)
    squares = (rest * errors + weight * process.errors) ** 2
    squares /= covariance.squared_scales(centres.columns(covariance.terms))
    part = AveragedProcess(
        terms,
        process.slopes,
        runs,
        weights=weight * unit * process.weights,
        ratio=float(weight**2 * process.variance / error),
        shares=process.shares,
        weight=weight,
        neighbourhood=_NEIGHBOURHOOD * _squared_spacing(runs),
        squares=squares / squares.mean(),
    )
    return fit._replace(
        coefficients=coefficients,
        active=np.union1d(fit.active, terms),
        parts=fit.parts._replace(process=part),
        noise=unit * error**0.5,
    )


def _weight(other: float, own: float) -> float:
    """The weight of a fit with the error `own`, beside one with the error `other`."""
    return float(scipy.special.expit(_POWER * np.log(max(other, 1e-30) / max(own, 1e-30))))


def _squared_spacing(points: np.ndarray) -> float:
    """The median squared distance from a point to the nearest that lies elsewhere."""
    squares = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
    squares[squares <= TIE**2 * squares.max()] = np.inf
    return float(np.median(squares.min(axis=1)))
