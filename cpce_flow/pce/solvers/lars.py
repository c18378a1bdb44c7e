"""Hybrid LARS (Blatman and Sudret, 2011).

Least angle regression orders the terms. The least-squares refit after each step is scored by
its corrected leave-one-out error, and the best is kept.

With b the correlations of the unit columns with the refit's residual, and a their correlations
with the equiangular direction, the LAR correlations at penalty λ are b + λa. So one growing QR
factorisation gives the path, the refits and their leverages.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from cpce_flow.pce.kernel import kernel, subroutine
from cpce_flow.pce.recipe import Recipe
from cpce_flow.pce.solvers.fit import Fit
from cpce_flow.pce.solvers.ols import LEVERAGE_TOLERANCE
from cpce_flow.pce.solvers.qr import add_column, back_substitute, norm, project

# Penalties or errors closer than this share are tied, and the earlier term or step wins.
_TIE = 1e-9
# Correlations below this share of the outputs' norm are rounding.
_ROUNDING = 1e-13
# A column that varies by less than this share of its size is constant on the runs.
FLAT = 1e-11


class _Steps(NamedTuple):
    """Entry k describes the model of the first k + 1 terms of `order`."""

    order: np.ndarray
    errors: np.ndarray
    penalties: np.ndarray  # the common correlation at the end of the step
    r: np.ndarray
    projections: np.ndarray  # Qᵀy
    direction: np.ndarray  # the equiangular direction in the coordinates of Q
    residual: np.ndarray  # of the last refit


@subroutine
def _centre(psi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centred columns as rows, their means, and their inverse norms (0 if they are flat)."""
    n, n_terms = psi.shape
    columns, means, scales = np.empty((n_terms, n)), np.empty(n_terms), np.empty(n_terms)
    for j in range(n_terms):
        total = squares = 0.0
        for i in range(n):
            columns[j, i] = psi[i, j]
        for i in range(n):
            total += columns[j, i]
        mean = total / n
        for i in range(n):
            columns[j, i] -= mean
            squares += columns[j, i] ** 2
        means[j] = mean
        scales[j] = 1 / math.sqrt(squares) if squares > FLAT**2 * n * (1 + mean**2) else 0.0
    return columns, means, scales


@subroutine
def _next_term(b: np.ndarray, a: np.ndarray, penalty: float, floor: float) -> tuple[int, float]:
    """The first column whose |b + λa| reaches λ as λ falls from `penalty`, and that λ."""
    entering, highest = -1, 0.0
    for j in range(len(b)):
        size = abs(b[j])
        slack = 1 - math.copysign(1.0, b[j]) * a[j]
        if size > highest * (1 + _TIE) * slack and size > floor:
            reach = size / slack if size < penalty * slack else penalty
            if reach > highest * (1 + _TIE):
                entering, highest = j, reach
    return entering, highest


@subroutine
def _leave_one_out_error(
    residual: np.ndarray, leverages: np.ndarray, k: int, trace: float
) -> float:
    total, extreme = 0.0, 0
    for i in range(len(residual)):
        total += (residual[i] / (1 - leverages[i])) ** 2
        extreme += leverages[i] > 1 - LEVERAGE_TOLERANCE
    return math.inf if extreme else total / (len(residual) - k) * (1 + trace)


@subroutine
def _trace_gain(r: np.ndarray, k: int, work: np.ndarray) -> float:
    """What column k adds to tr((ΨᵀΨ)⁻¹): the squared norm of that column of R⁻¹."""
    for j in range(k):
        work[j] = r[k, j]
    back_substitute(r, k, work)
    return (1 + norm(work[:k]) ** 2) / r[k, k] ** 2


@subroutine
def _start(y: np.ndarray, size: int) -> _Steps:
    """The model of the constant alone, in arrays with room for `size` terms."""
    n = len(y)
    order, r, residual = np.empty(size, np.int64), np.empty((size, size)), np.empty(n)
    steps = _Steps(
        order, np.empty(size), np.empty(size), r, np.empty(size), np.empty(size), residual
    )
    total = 0.0
    for i in range(n):  # Measured from one output, so that constant outputs cancel exactly.
        residual[i] = y[i] - y[0]
        total += residual[i]
    for i in range(n):
        residual[i] -= total / n
    order[0], r[0, 0], steps.direction[0] = 0, math.sqrt(n), 0.0
    steps.projections[0] = (y[0] + total / n) * math.sqrt(n)
    return steps


@subroutine
def least_angle_steps(psi: np.ndarray, y: np.ndarray, max_steps: int) -> tuple[int, _Steps]:
    """Run plain LAR, and return the number of models met, the constant's included."""
    n, n_terms = psi.shape
    columns, means, scales = _centre(psi)
    steps = _start(y, max_steps + 1)
    order, errors, penalties, r, projections, direction, residual = steps
    q, leverages, work = np.empty((max_steps + 1, n)), np.empty(n), np.empty(max_steps + 1)
    b, a, overlaps = np.empty(n_terms), np.empty(n_terms), np.empty(n_terms)
    for i in range(n):
        q[0, i], leverages[i] = 1 / math.sqrt(n), 1 / n
    project(columns, n_terms, residual, b)
    for j in range(n_terms):
        b[j], a[j] = b[j] * scales[j], 0.0
    floor = _ROUNDING * norm(residual) + 4e-16 * abs(projections[0])
    k, penalty, trace = np.int64(1), math.inf, 1 / n
    errors[0] = _leave_one_out_error(residual, leverages, k, trace)
    while True:
        term, penalties[k - 1] = _next_term(b, a, penalty, floor)
        if term < 0 or k > max_steps:
            return k, steps
        target = math.copysign(1 / scales[term], b[term])
        b[term] = scales[term] = 0.0  # It is out of the race, whether it enters or not.
        if not add_column(q, r, k, columns[term], work):
            continue
        penalty, order[k] = penalties[k - 1], term
        r[k, 0] += means[term] * math.sqrt(n)  # R factors the columns as given, not centred.
        for j in range(1, k):
            target -= r[k, j] * direction[j]
        direction[k] = target / r[k, k]
        project(q[k:], np.int64(1), residual, projections[k:])
        project(columns, n_terms, q[k], overlaps)
        along, towards = projections[k], direction[k]
        for i in range(n):
            residual[i] -= along * q[k, i]
            leverages[i] += q[k, i] ** 2
        for j in range(n_terms):
            b[j] -= along * overlaps[j] * scales[j]
            a[j] += towards * overlaps[j] * scales[j]
        trace += _trace_gain(r, k, work)
        errors[k] = _leave_one_out_error(residual, leverages, k + 1, trace)
        k += 1


@kernel
def _hybrid_lars(psi: np.ndarray, y: np.ndarray) -> tuple[int, int, np.ndarray, tuple]:
    """The number of models, the best one's number and coefficients, and the steps."""
    n, n_terms = psi.shape
    count, steps = least_angle_steps(psi, y, max(0, min(n - 2, n_terms - 1)))
    best = 0
    for k in range(1, count):
        if steps.errors[k] < steps.errors[best] * (1 - _TIE):
            best = k
    refit, coefficients = steps.projections.copy(), np.zeros(n_terms)
    back_substitute(steps.r, best + 1, refit)
    for k in range(best + 1):
        coefficients[steps.order[k]] = refit[k]
    return count, best, coefficients, steps[:6]


def solve(psi: np.ndarray, y: np.ndarray, terms: np.ndarray, recipe: Recipe) -> Fit:
    _, best, coefficients, (order, errors, penalties, *_) = _hybrid_lars(psi, y)
    return Fit(coefficients, order[: best + 1], float(errors[best]), float(penalties[best]))


@dataclass(frozen=True)
class LarPath:
    """Entry k is the end of step k. Step 0 fits the constant."""

    order: np.ndarray  # (steps,): the term that enters
    penalties: np.ndarray  # (steps,): λ, falling
    coefficients: np.ndarray  # (steps, terms): the shrunk LAR coefficients
    errors: np.ndarray  # (steps,): the refit's corrected leave-one-out error
    selected: int


def lar_path(psi: np.ndarray, y: np.ndarray) -> LarPath:
    psi, y = np.array(psi, dtype=float, order="C"), np.array(y, dtype=float)
    count, best, _, (order, errors, penalties, r, projections, direction) = _hybrid_lars(psi, y)
    shrunk = np.tril(projections[:count] - penalties[:count, None] * direction[:count])
    coefficients = np.zeros((count, psi.shape[1]))
    coefficients[:, order[:count]] = solve_triangular(np.tril(r[:count, :count]).T, shrunk.T).T
    return LarPath(order[:count], penalties[:count], coefficients, errors[:count], best)


def column_norms(psi: np.ndarray) -> np.ndarray:
    """The LASSO weights that match LAR: centred norms, infinite for the columns it never uses."""
    means = psi.mean(axis=0)
    norms = np.linalg.norm(psi - means, axis=0)
    norms[norms <= FLAT * np.sqrt(len(psi) * (1 + means**2))] = np.inf
    return norms
