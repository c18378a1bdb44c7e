"""A QR factorisation that gains and loses columns, and the loops that it is made of.

Both factors are stored column by column: `q[j]` and `r[j]` are the j-th columns of Q and R.
`k` is the number of columns in use.
"""

import math

import numpy as np

from cpce_flow.pce.kernel import subroutine

# A column depends on the others if this share of its norm, or less, lies outside their span.
DEPENDENT = 1e-9


@subroutine
def norm(vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return math.sqrt(total)


@subroutine
def project(rows: np.ndarray, k: int, vector: np.ndarray, out: np.ndarray) -> None:
    """out[:k] = rows[:k] @ vector"""
    for j in range(k):
        total = 0.0
        for i in range(len(vector)):
            total += rows[j, i] * vector[i]
        out[j] = total


@subroutine
def subtract(rows: np.ndarray, k: int, weights: np.ndarray, vector: np.ndarray) -> None:
    """vector −= weights[:k] @ rows[:k]"""
    for j in range(k):
        weight = weights[j]
        for i in range(len(vector)):
            vector[i] -= weight * rows[j, i]


@subroutine
def back_substitute(r: np.ndarray, k: int, vector: np.ndarray) -> None:
    """vector[:k] = R⁻¹ vector[:k]"""
    for j in range(k - 1, -1, -1):
        value = vector[j] / r[j, j]
        vector[j] = value
        for i in range(j):
            vector[i] -= value * r[j, i]


@subroutine
def forward_substitute(r: np.ndarray, k: int, vector: np.ndarray) -> None:
    """vector[:k] = R⁻ᵀ vector[:k]"""
    for j in range(k):
        total = vector[j]
        for i in range(j):
            total -= r[j, i] * vector[i]
        vector[j] = total / r[j, j]


@subroutine
def add_column(q: np.ndarray, r: np.ndarray, k: int, column: np.ndarray, work: np.ndarray) -> bool:
    """Make `column` the column number k, unless it depends on those before it."""
    new = q[k]
    for i in range(len(new)):
        new[i] = column[i]
    for j in range(k):
        r[k, j] = 0.0
    length = remaining = norm(new)
    for _ in range(2):  # A second pass restores orthogonality after cancellation.
        before = remaining
        project(q, k, new, work)
        subtract(q, k, work, new)
        for j in range(k):
            r[k, j] += work[j]
        remaining = norm(new)
        if remaining > 0.7 * before:
            break
    if remaining <= DEPENDENT * length:
        return False
    r[k, k] = remaining
    for i in range(len(new)):
        new[i] *= 1 / remaining
    return True


@subroutine
def _rotate(q: np.ndarray, r: np.ndarray, k: int, upper: int, lower: int) -> None:
    """Mix two rows of R, so that the lower one is zero in column `upper`; Q follows."""
    radius = math.sqrt(r[upper, upper] * r[upper, upper] + r[upper, lower] * r[upper, lower])
    cos, sin = r[upper, upper] / radius, r[upper, lower] / radius
    for j in range(upper, k):
        above, below = r[j, upper], r[j, lower]
        r[j, upper], r[j, lower] = cos * above + sin * below, cos * below - sin * above
    first, second = q[upper], q[lower]
    for i in range(len(first)):
        above, below = first[i], second[i]
        first[i], second[i] = cos * above + sin * below, cos * below - sin * above


@subroutine
def drop_column(q: np.ndarray, r: np.ndarray, k: int, position: int) -> None:
    for j in range(position, k - 1):
        for i in range(j + 2):
            r[j, i] = r[j + 1, i]
    for j in range(position, k - 1):
        _rotate(q, r, k - 1, j, j + 1)


@subroutine
def fill_last_row(q: np.ndarray, r: np.ndarray, k: int, row: np.ndarray) -> None:
    """Update the factors of a matrix whose last row, zero until now, becomes `row`."""
    last = q.shape[1] - 1
    for i in range(last):
        q[k, i] = 0.0
    q[k, last] = 1.0
    for j in range(k):
        r[j, k] = row[j]
    for j in range(k):
        _rotate(q, r, k, j, k)
