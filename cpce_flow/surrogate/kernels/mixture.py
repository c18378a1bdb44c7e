"""A kernel of any smoothness: a mixture of squared-exponential kernels with halving lengths.

    k(r) = Σₘ aₘ exp(−4ᵐ r²/2),      aₘ ∝ 4^(−νm)

A Matérn kernel is such a mixture over all lengths (Stein, 1999), and the shares of its short
lengths fall by the same law. So ν means what it does there: 1/2 is rough, and a large ν leaves the
squared-exponential kernel. Each term is the fourth power of the last, so one exponential gives all.
"""

import math
from typing import Any

import numpy as np

from cpce_flow.surrogate.kernels.compiler import inlined, kernel
from cpce_flow.surrogate.kernels.lanes import (
    exp,
    in_lanes,
    maximum,
    minimum,
    padded_zeros,
    zero_lanes,
)

N_LENGTHS = 6
# A term is taken as this, or its fourth power, where it is smaller. Underflow would be slow.
_LEAST = 1e-30
_FARTHEST = -2 * math.log(_LEAST)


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
    *stack, n_there, n_coordinates = there.shape
    count, n_here, n_rows = math.prod(stack), here.shape[-2], shares.shape[-2]
    found = np.empty((n_rows, count, n_here, n_there))
    here = np.ascontiguousarray(here).reshape(count, n_here, n_coordinates)
    there = np.ascontiguousarray(there).reshape(count, n_there, n_coordinates)
    shares = np.ascontiguousarray(shares).reshape(count, n_rows, N_LENGTHS)
    _between(here, there, shares, padded_zeros(n_coordinates + 2, n_there), found)
    return found.reshape(n_rows, *stack, n_here, n_there)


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


@kernel
def _between(
    here: np.ndarray, there: np.ndarray, shares: np.ndarray, work: np.ndarray, found: np.ndarray
) -> None:
    """`work` holds a row of the longest terms, one of a result, and the coordinates of `there`."""
    rows, (count, n_there, n_coordinates) = in_lanes(work), there.shape
    for number in range(count):
        for j in range(n_there):
            for c in range(n_coordinates):
                work[2 + c, j] = there[number, j, c]
        for i in range(here.shape[1]):
            for j in range(rows.shape[1]):
                squares = zero_lanes()
                for c in range(n_coordinates):
                    gap = rows[2 + c, j] - here[number, i, c]
                    squares += gap * gap
                rows[0, j] = longest_term(squares)
            for part in range(len(found)):
                own, out = shares[number, part], found[part, number, i]
                for j in range(rows.shape[1]):
                    rows[1, j] = mixed(rows[0, j], own)
                for j in range(n_there):
                    out[j] = work[1, j]
