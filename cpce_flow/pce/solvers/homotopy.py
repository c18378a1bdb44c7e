"""Follow the LASSO solution while its outputs and its penalty move along a line.

The objective is ½‖y − Ψc‖² + λ Σ wⱼ|cⱼ|. While the active terms A and their signs s hold,
Ψ_Aᵀ(y − Ψ_A c_A) = λ w_A s_A makes everything linear in (y, λ). Moving λ solves the problem,
and moving one output is the homotopy of Lei (2019).

Each piece is computed afresh from the factorisation, so that no error builds up along the way.
"""

import math
from typing import NamedTuple

import numpy as np

from cpce_flow.pce.kernel import kernel, subroutine, variable
from cpce_flow.pce.solvers.qr import (
    add_column,
    back_substitute,
    drop_column,
    forward_substitute,
    norm,
    project,
    subtract,
)

VALUE, SLOPE = 0, 1

# Shares of a quantity's natural size: below the first it is zero, above the second it is wrong.
_ROUNDING = 1e-13
_DRIFT = 1e-9


class Walk(NamedTuple):
    """The state on one linear piece. Arrays with two rows hold a VALUE and its SLOPE."""

    columns: np.ndarray  # (terms, rows)
    norms: np.ndarray  # (terms,)
    weights: np.ndarray  # (terms,): 0 for the constant, infinite for a term that is barred
    y: np.ndarray  # (2, rows)
    penalty: np.ndarray  # (2,)
    size: np.ndarray  # (1,): the number of active terms
    active: np.ndarray  # in the order of the factorisation, the constant first
    signs: np.ndarray  # (terms,): 0 if inactive
    dependent: np.ndarray  # (terms,): found to lie in the span of the active terms
    q: np.ndarray
    r: np.ndarray
    coefficients: np.ndarray  # (2, terms)
    residuals: np.ndarray  # (2, rows)
    correlations: np.ndarray  # (2, terms)
    work: np.ndarray  # (2, terms + 1)


def new_walk(columns: np.ndarray, weights: np.ndarray, y: np.ndarray) -> Walk:
    n_terms, n_rows = columns.shape
    room = min(n_terms, n_rows) + 1
    return Walk(
        columns=np.array(columns, order="C"),
        norms=np.linalg.norm(columns, axis=1),
        weights=np.concatenate([[0.0], weights[1:]]),
        y=np.array([y, np.zeros(n_rows)]),
        penalty=np.zeros(2),
        size=np.zeros(1, dtype=np.int64),
        active=np.zeros(room, dtype=np.int64),
        signs=np.zeros(n_terms),
        dependent=np.zeros(n_terms, dtype=bool),
        q=np.zeros((room, n_rows)),
        r=np.zeros((room, room)),
        coefficients=np.zeros((2, n_terms)),
        residuals=np.zeros((2, n_rows)),
        correlations=np.zeros((2, n_terms)),
        work=np.zeros((2, n_terms + 1)),
    )


@subroutine
def piece_limit(walk: Walk) -> int:
    """Far more pieces than any path has. A walk that needs more is going in circles."""
    return 1_000 + 50 * (walk.columns.shape[0] + walk.columns.shape[1])


@subroutine
def _correlate(columns: np.ndarray, residuals: np.ndarray, correlations: np.ndarray) -> None:
    """Values and slopes in one pass, since reading the columns is most of a piece's cost."""
    for j in range(len(columns)):
        value = slope = 0.0
        for i in range(columns.shape[1]):
            value += columns[j, i] * residuals[VALUE, i]
            slope += columns[j, i] * residuals[SLOPE, i]
        correlations[VALUE, j], correlations[SLOPE, j] = value, slope


@subroutine
def solve_piece(walk: Walk) -> None:
    """With Ψ_A = QR and z = Qᵀy − λ R⁻ᵀ(w s): c = R⁻¹z, and the residuals are y − Qz."""
    k, active, n_terms = walk.size[0], walk.active, len(walk.signs)
    shrinkage, z = walk.work[0], walk.work[1]
    for j in range(k):
        shrinkage[j] = walk.weights[active[j]] * walk.signs[active[j]]
    forward_substitute(walk.r, k, shrinkage)
    for part in range(2):
        y, residuals = walk.y[part], walk.residuals[part]
        project(walk.q, k, y, z)
        for j in range(k):
            z[j] -= walk.penalty[part] * shrinkage[j]
        for i in range(len(y)):
            residuals[i] = y[i]
        subtract(walk.q, k, z, residuals)
        back_substitute(walk.r, k, z)
        for j in range(n_terms):
            walk.coefficients[part, j] = 0.0
        for j in range(k):
            walk.coefficients[part, active[j]] = z[j]
    _correlate(walk.columns, walk.residuals, walk.correlations)


@subroutine
def _magnitude(walk: Walk, part: int) -> float:
    return norm(walk.y[part]) + norm(walk.residuals[part])


@subroutine
def next_breakpoint(walk: Walk) -> tuple[float, int]:
    """How far this piece goes, and the term that then enters or leaves.

    Ties go to the lowest term. That is Murty's rule, which cannot cycle.
    """
    nil = _ROUNDING / 100 * _magnitude(walk, variable(VALUE))
    still = _ROUNDING * 10 * _magnitude(walk, variable(SLOPE))
    penalty, fall = walk.penalty[VALUE], walk.penalty[SLOPE]
    length, term = math.inf, -1
    for j in range(1, len(walk.signs)):
        sign, weight, size = walk.signs[j], walk.weights[j], walk.norms[j]
        if sign != 0:
            room = sign * walk.coefficients[VALUE, j] * size
            rate = -sign * walk.coefficients[SLOPE, j] * size
            unit = 1.0
        elif weight < math.inf and not walk.dependent[j]:
            side = _entering_sign(walk.correlations, j, penalty, fall)
            room = penalty * weight - side * walk.correlations[VALUE, j]
            rate = side * walk.correlations[SLOPE, j] - fall * weight
            unit = size
        else:
            continue
        room = room if room > nil * unit else 0.0
        if (rate > still * unit) & (room < length * rate):  # One branch, seldom taken.
            length, term = room / rate, j
    return length, term


@subroutine
def _entering_sign(correlations: np.ndarray, j: int, penalty: float, fall: float) -> float:
    """The sign of the bound that a term heads for: that of the slope of correlation / λ."""
    return math.copysign(1.0, correlations[SLOPE, j] * penalty - correlations[VALUE, j] * fall)


@subroutine
def cross_breakpoint(walk: Walk, length: float, term: int) -> None:
    k, active = walk.size[0], walk.active
    if walk.signs[term] != 0:
        position = 0
        while active[position] != term:
            position += 1
        drop_column(walk.q, walk.r, k, position)
        for j in range(position, k - 1):
            active[j] = active[j + 1]
        for j in range(len(walk.dependent)):
            walk.dependent[j] = False
        walk.signs[term], walk.size[0] = 0.0, k - 1
    elif add_column(walk.q, walk.r, k, walk.columns[term], walk.work[0]):
        sign = _entering_sign(walk.correlations, term, walk.penalty[VALUE], walk.penalty[SLOPE])
        walk.signs[term], active[k], walk.size[0] = sign, term, k + 1
    else:
        walk.dependent[term] = True
    for i in range(walk.y.shape[1]):
        walk.y[VALUE, i] += length * walk.y[SLOPE, i]
    walk.penalty[VALUE] += length * walk.penalty[SLOPE]
    solve_piece(walk)


@subroutine
def is_optimal(walk: Walk) -> bool:
    """Whether the Karush–Kuhn–Tucker conditions hold where the piece starts."""
    slack = _DRIFT * _magnitude(walk, variable(VALUE))
    faults = 0
    for j in range(1, len(walk.signs)):
        sign, size = walk.signs[j], walk.norms[j]
        correlation, bound = walk.correlations[VALUE, j], walk.penalty[VALUE] * walk.weights[j]
        excess = abs(correlation - sign * bound) if sign != 0 else abs(correlation) - bound
        faults += not excess <= slack * size
        wrong_way = -sign * walk.coefficients[VALUE, j]
        if wrong_way * size > slack:  # Among nearly dependent terms, that may change nothing.
            faults += wrong_way * _distance_from_others(walk, j) > slack
    return faults == 0


@subroutine
def _distance_from_others(walk: Walk, term: int) -> float:
    """How far an active column lies from the span of the other active ones."""
    k, unit = walk.size[0], walk.work[0]
    for j in range(k):
        unit[j] = walk.active[j] == term
    forward_substitute(walk.r, k, unit)
    return 1 / norm(unit[:k])


@kernel
def descend(walk: Walk, penalty: float) -> bool:
    """Solve at `penalty` from nothing, by lowering λ from where only the constant is active."""
    for j in range(len(walk.signs)):
        walk.signs[j], walk.dependent[j] = 0.0, False
    for i in range(walk.y.shape[1]):
        walk.y[SLOPE, i] = 0.0
    add_column(walk.q, walk.r, variable(0), walk.columns[0], walk.work[0])
    walk.size[0], walk.active[0], walk.penalty[VALUE], walk.penalty[SLOPE] = 1, 0, penalty, -1.0
    solve_piece(walk)
    for j in range(1, len(walk.signs)):
        entry = abs(walk.correlations[VALUE, j]) / walk.weights[j]
        walk.penalty[VALUE] = max(walk.penalty[VALUE], entry)
    for _ in range(piece_limit(walk)):
        length, term = next_breakpoint(walk)
        if length >= walk.penalty[VALUE] - penalty:
            break
        cross_breakpoint(walk, length, term)
    walk.penalty[VALUE], walk.penalty[SLOPE] = penalty, 0.0
    solve_piece(walk)
    return is_optimal(walk)
