"""The covariance kernels of the Gaussian processes: Matérn 5/2, and one of any smoothness.

The second is a mixture of squared-exponential kernels with halving lengths.

    k(r) = Σₘ aₘ exp(−4ᵐ r²/2),      aₘ ∝ 4^(−νm)

A Matérn kernel is such a mixture over all lengths (Stein, 1999), and the shares of its short
lengths fall at the same rate. So ν means what it does there: 1/2 is rough, and a large ν leaves the
squared-exponential kernel. Each term is the fourth power of the last, so one exponential gives all.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cpce_flow.surrogate.kernels.compiler import inlined, kernel
from cpce_flow.surrogate.kernels.lanes import (
    exp,
    in_lanes,
    maximum,
    minimum,
    padded_zeros,
    sqrt,
    zero_lanes,
)

N_LENGTHS = 6
# A term is taken as this, or its fourth power, where it is smaller. Underflow would be slow.
_LEAST = 1e-30
_FARTHEST = -2 * math.log(_LEAST)
# At this distance the Matérn kernel is 1e-40. Farther out its products underflow, which is slow.
_FARTHEST_REACH = 100.0


def mixture_shares(smoothness: np.ndarray) -> np.ndarray:
    """The shares aₘ for each ν, then those that give ∂k/∂log ν and ∂k/∂r²: shape (..., 3, m)."""
    steps = np.arange(N_LENGTHS)
    logarithms = -np.log(4) * smoothness[..., None] * steps
    shares = np.exp(logarithms.clip(-80))
    shares /= shares.sum(axis=-1, keepdims=True)
    centred = logarithms - np.vecdot(shares, logarithms)[..., None]
    return np.stack([shares, shares * centred, slope_shares(shares)], axis=-2)


def slope_shares(shares: np.ndarray) -> np.ndarray:
    """The shares that give ∂k/∂r²."""
    return shares * 4.0 ** np.arange(N_LENGTHS) / -2


def mixtures(here: np.ndarray, there: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The mixture between two sets of points for each row of `shares`, along a new first axis."""
    count, n_rows = math.prod(there.shape[:-2]), shares.shape[-2]
    shares = np.ascontiguousarray(shares).reshape(count, n_rows, N_LENGTHS)
    return _between(here, there, n_rows, _mixtures, shares)


def matern(here: np.ndarray, there: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Matérn 5/2 kernel between two sets of points, and −6/5 of its slope in distance²."""
    values, slopes = _between(here, there, 2, _matern)
    return values, slopes


def _between(
    here: np.ndarray, there: np.ndarray, n_parts: int, fill: Callable[..., None], *rest: np.ndarray
) -> np.ndarray:
    """Let `fill` compute so many matrices for each pair of sets of points in the stacks.

    Its array `work` has two free rows, and then room for the coordinates of one set in `there`.
    """
    *stack, n_there, n_coordinates = there.shape
    count, n_here = math.prod(stack), here.shape[-2]
    found = np.empty((n_parts, count, n_here, n_there))
    here = np.ascontiguousarray(here).reshape(count, n_here, n_coordinates)
    there = np.ascontiguousarray(there).reshape(count, n_there, n_coordinates)
    fill(here, there, padded_zeros(n_coordinates + 2, n_there), found, *rest)
    return found.reshape(n_parts, *stack, n_here, n_there)


@inlined
def longest_term(squares: Any) -> Any:
    """The mixture's first term at these squared distances, in lanes."""
    return exp(-0.5 * minimum(_FARTHEST, squares))


@inlined
def mixed(term: Any, shares: np.ndarray) -> Any:
    """The mixture, from its `longest_term`."""
    total = shares[0] * term
    for m in range(1, N_LENGTHS):
        term = maximum(_LEAST, term)
        term *= term
        term *= term
        total += shares[m] * term
    return total


@inlined
def reach(squares: Any) -> Any:
    """√5 times the distance, in lanes. A root is slow, so it is best taken in a loop of its own."""
    return minimum(_FARTHEST_REACH, sqrt(5.0 * squares))


@inlined
def at_reach(r: Any) -> tuple[Any, Any]:
    """The two parts of `matern`, in lanes."""
    decay = exp(0.0 - r)
    return decay * (1.0 + r + r * r * (1 / 3)), decay * (1.0 + r)


@inlined
def _load(points: np.ndarray, work: np.ndarray) -> None:
    for j in range(points.shape[0]):
        for c in range(points.shape[1]):
            work[2 + c, j] = points[j, c]


@inlined
def _squares(point: np.ndarray, rows: Any, j: int) -> Any:
    """The squared distances from a point to those that were loaded into column j of the lanes."""
    squares = zero_lanes()
    for c in range(len(point)):
        gap = rows[2 + c, j] - point[c]
        squares += gap * gap
    return squares


@kernel
def _mixtures(
    here: np.ndarray, there: np.ndarray, work: np.ndarray, found: np.ndarray, shares: np.ndarray
) -> None:
    """The free rows of `work` hold the longest terms, and one result."""
    rows, (count, n_there, _) = in_lanes(work), there.shape
    for number in range(count):
        _load(there[number], work)
        for i in range(here.shape[1]):
            point = here[number, i]
            for j in range(rows.shape[1]):
                rows[0, j] = longest_term(_squares(point, rows, j))
            for part in range(len(found)):
                own, out = shares[number, part], found[part, number, i]
                for j in range(rows.shape[1]):
                    rows[1, j] = mixed(rows[0, j], own)
                for j in range(n_there):
                    out[j] = work[1, j]


@kernel
def _matern(here: np.ndarray, there: np.ndarray, work: np.ndarray, found: np.ndarray) -> None:
    """The free rows of `work` hold the two results."""
    rows, (count, n_there, _) = in_lanes(work), there.shape
    for number in range(count):
        _load(there[number], work)
        for i in range(here.shape[1]):
            point = here[number, i]
            for j in range(rows.shape[1]):
                rows[0, j] = reach(_squares(point, rows, j))
            for j in range(rows.shape[1]):
                rows[0, j], rows[1, j] = at_reach(rows[0, j])
            for part in range(2):
                for j in range(n_there):
                    found[part, number, i, j] = work[part, j]
