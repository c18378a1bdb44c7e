"""Hybrid LARS (Blatman and Sudret, 2011).

Least angle regression orders the terms. The least-squares refit after each step is scored by
its corrected leave-one-out error, and the best is kept.

With b the correlations of the unit columns with the refit's residual, and a their correlations
with the equiangular direction, the LAR correlations at penalty λ are b + λa. So one growing QR
factorisation gives the path, the refits and their leverages.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from cpce_flow.pce.kernel import inlined, kernel, subroutine, variable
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
# Columns end in zeros up to a multiple of this, so that their loops are vector instructions alone.
_VECTOR = 8


class Lar(NamedTuple):
    """A run of LAR. Entry k of a step's array describes the model of the first k + 1 terms."""

    columns: np.ndarray  # (terms, runs), centred
    q: np.ndarray  # (steps, runs)
    r: np.ndarray  # (steps, steps)
    order: np.ndarray  # (steps,)
    residual: np.ndarray  # (runs,): of the latest refit
    leverages: np.ndarray  # (runs,)
    errors: np.ndarray  # (steps,)
    penalties: np.ndarray  # (steps,): the common correlation at the end of the step
    projections: np.ndarray  # (steps,): Qᵀy
    direction: np.ndarray  # (steps,): the equiangular direction in the coordinates of Q
    means: np.ndarray  # (terms,)
    scales: np.ndarray  # (terms,): inverse norms; 0 for a column that cannot enter
    b: np.ndarray  # (terms,)
    a: np.ndarray  # (terms,)
    work: np.ndarray  # (terms,)
    greedy: bool = False  # Each step goes all the way to the refit: orthogonal matching pursuit.


def new_lar(n_runs: int, n_terms: int, max_steps: int | None = None) -> Lar:
    size = 1 + (max(0, min(n_runs - 2, n_terms - 1)) if max_steps is None else max_steps)
    padded = -(-n_runs // _VECTOR) * _VECTOR
    matrices = [(n_terms, padded), (size, padded), (size, size)]
    vectors = [padded] * 2 + [size] * 4 + [n_terms] * 5
    arrays: list[Any] = [*map(np.zeros, matrices), np.zeros(size, int), *map(np.zeros, vectors)]
    return Lar(*arrays)


@subroutine
def _centre(lar: Lar, psi: np.ndarray) -> None:
    n, columns = len(psi), lar.columns
    for j in range(len(columns)):
        total = squares = 0.0
        for i in range(n):
            columns[j, i] = psi[i, j]
        for i in range(n):
            total += columns[j, i]
        mean = total / n
        for i in range(n):
            columns[j, i] -= mean
            squares += columns[j, i] * columns[j, i]
        flat = squares <= FLAT * FLAT * n * (1 + mean * mean)
        lar.means[j], lar.scales[j] = mean, 0.0 if flat else 1 / math.sqrt(squares)


@subroutine
def _fit_constant(lar: Lar, y: np.ndarray) -> None:
    n, total, residual = len(y), 0.0, lar.residual
    for i in range(n):  # Measured from one output, so that constant outputs cancel exactly.
        residual[i] = y[i] - y[0]
        total += residual[i]
    for i in range(n):
        residual[i] -= total / n
        lar.q[0, i], lar.leverages[i] = 1 / math.sqrt(n), 1 / n
    lar.order[0], lar.r[0, 0], lar.direction[0] = 0, math.sqrt(n), 0.0
    lar.projections[0] = (y[0] + total / n) * math.sqrt(n)
    project(lar.columns, len(lar.columns), residual, lar.b)
    for j in range(len(lar.columns)):
        lar.b[j], lar.a[j] = lar.b[j] * lar.scales[j], 0.0


@subroutine
def _next_term(lar: Lar, penalty: float, floor: float) -> tuple[int, float]:
    """The first column whose |b + λa| reaches λ as λ falls from `penalty`, and that λ."""
    b, a, reaches, highest = lar.b, lar.a, lar.work, 0.0
    for j in range(len(b)):
        size, slack = abs(b[j]), 1 - math.copysign(1.0, b[j]) * a[j]
        reach = size / slack if size < penalty * slack else penalty
        reaches[j] = reach if size > floor else 0.0
    for j in range(len(b)):
        highest = reaches[j] if reaches[j] > highest else highest
    for j in range(len(b)):
        if reaches[j] > highest * (1 - _TIE):
            return j, reaches[j]
    return -1, 0.0


@subroutine
def _refit(lar: Lar, k: int, weighted_sign: float) -> None:
    """Bring the refit, the direction and the correlations up to date with column k of Q."""
    new, residual, along = lar.q[k], lar.residual, 0.0
    for j in range(1, k):
        weighted_sign -= lar.r[k, j] * lar.direction[j]
    for i in range(len(new)):
        along += new[i] * residual[i]
    towards = weighted_sign / lar.r[k, k]
    lar.projections[k], lar.direction[k] = along, towards
    for i in range(len(new)):
        residual[i] -= along * new[i]
        lar.leverages[i] += new[i] * new[i]
    project(lar.columns, len(lar.columns), new, lar.work)
    for j in range(len(lar.columns)):
        lar.b[j] -= along * lar.work[j] * lar.scales[j]
        lar.a[j] += towards * lar.work[j] * lar.scales[j]


@subroutine
def _leave_one_out_error(lar: Lar, spare: int, trace: float) -> float:
    total, extreme = 0.0, 0
    for i in range(len(lar.residual)):
        left_out = lar.residual[i] / (1 - lar.leverages[i])
        total += left_out * left_out
        extreme += lar.leverages[i] > 1 - LEVERAGE_TOLERANCE
    return math.inf if extreme else total / spare * (1 + trace)


@subroutine
def _trace_gain(r: np.ndarray, k: int, work: np.ndarray) -> float:
    """What column k adds to tr((ΨᵀΨ)⁻¹): the squared norm of that column of R⁻¹."""
    for j in range(k):
        work[j] = r[k, j]
    back_substitute(r, k, work)
    total = 1.0
    for j in range(k):
        total += work[j] * work[j]
    return total / (r[k, k] * r[k, k])


@inlined
def least_angle_steps(lar: Lar, psi: np.ndarray, y: np.ndarray) -> int:
    """Run plain LAR, and return the number of models met, the constant's included."""
    _centre(lar, psi)
    _fit_constant(lar, y)
    floor = _ROUNDING * norm(lar.residual) + 4e-16 * abs(lar.projections[0])
    k, penalty, trace = variable(1), math.inf, 1 / len(y)
    while True:
        lar.errors[k - 1] = _leave_one_out_error(lar, len(y) - k, trace)
        term, lar.penalties[k - 1] = _next_term(lar, penalty, floor)
        if term < 0 or k == len(lar.order):
            return k
        weighted_sign = 0.0 if lar.greedy else math.copysign(1 / lar.scales[term], lar.b[term])
        lar.b[term] = lar.scales[term] = 0.0  # It is out of the race, whether it enters or not.
        if add_column(lar.q, lar.r, k, lar.columns[term], lar.work):
            penalty, lar.order[k] = math.inf if lar.greedy else lar.penalties[k - 1], term
            lar.r[k, 0] += lar.means[term] * lar.r[0, 0]  # R factors the columns uncentred.
            _refit(lar, k, weighted_sign)
            trace += _trace_gain(lar.r, k, lar.work)
            k += 1


@kernel
def hybrid_lars(
    lar: Lar, psi: np.ndarray, y: np.ndarray, coefficients: np.ndarray
) -> tuple[int, int]:
    """The number of models and the best one's, whose refit goes into the zeros `coefficients`."""
    count, best = least_angle_steps(lar, psi, y), 0
    for k in range(count):
        lar.work[k] = lar.projections[k]
        if lar.errors[k] < lar.errors[best] * (1 - _TIE):
            best = k
    back_substitute(lar.r, best + 1, lar.work)
    for k in range(best + 1):
        coefficients[lar.order[k]] = lar.work[k]
    return count, best


def solve(psi: np.ndarray, y: np.ndarray, terms: np.ndarray, recipe: Recipe) -> Fit:
    lar, coefficients = new_lar(*psi.shape), np.zeros(len(terms))
    _, best = hybrid_lars(lar, psi, y, coefficients)
    active = lar.order[: best + 1].copy()
    return Fit(coefficients, active, float(lar.errors[best]), float(lar.penalties[best]))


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
    lar = new_lar(*psi.shape)
    count, best = hybrid_lars(lar, psi, y, np.zeros(psi.shape[1]))
    order, penalties = lar.order[:count], lar.penalties[:count]
    shrunk = np.tril(lar.projections[:count] - penalties[:, None] * lar.direction[:count])
    coefficients = np.zeros((count, psi.shape[1]))
    coefficients[:, order] = solve_triangular(np.tril(lar.r[:count, :count]).T, shrunk.T).T
    return LarPath(order, penalties, coefficients, lar.errors[:count], best)


def column_norms(psi: np.ndarray) -> np.ndarray:
    """The LASSO weights that match LAR: centred norms, infinite for the columns it never uses."""
    means = psi.mean(axis=0)
    norms = np.linalg.norm(psi - means, axis=0)
    norms[norms <= FLAT * np.sqrt(len(psi) * (1 + means**2))] = np.inf
    return norms
