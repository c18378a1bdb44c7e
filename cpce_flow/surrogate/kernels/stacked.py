"""Products and Cholesky factors of stacks of small matrices.

On small matrices, BLAS and LAPACK spend longer on their set-up than on arithmetic.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cpce_flow.errors import RunError
from cpce_flow.surrogate.kernels.compiler import inlined, kernel
from cpce_flow.surrogate.kernels.lanes import (
    WIDTH,
    in_lanes,
    padded_zeros,
    store_sums,
    zero_lanes,
)
from cpce_flow.surrogate.kernels.products import scale, subtract

# From this many columns on, BLAS is quicker.
_WIDE = 160


def weighted_grams(matrices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mᵀ diag(w) M for each matrix, with w ≥ 0."""
    *stack, k, n = matrices.shape
    if n >= _WIDE:
        scaled = matrices * np.sqrt(weights)[..., None]
        return scaled.mT @ scaled
    out = np.empty((*stack, n, n))
    _grams(_stack(matrices), _stack(weights[..., None]), padded_zeros(2, max(k, n), n), _stack(out))
    return out


def whitened_rows(
    matrices: np.ndarray, triangles: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row r of MU, with U upper triangular, its product with the vector and its square."""
    *stack, k, n = matrices.shape
    if n >= _WIDE:
        rows = matrices @ triangles
        return np.matvec(rows, vectors), np.vecdot(rows, rows)
    out = np.empty((2, math.prod(stack), k + -k % 4))
    given = _stack(matrices), _stack(triangles), _stack(vectors[..., None, :])
    _whitened(*given, padded_zeros(n + 1, n), out)
    along, squares = out[..., :k].reshape(2, *stack, k)
    return along, squares


def _stack(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices if matrices.ndim == 3 else matrices[None])


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inlined
def _four(start: int, count: int) -> tuple[Any, Any, Any, Any]:
    """The next four of so many numbers. The last one stands in for any that are lacking."""
    first, last, one = np.uint64(start), np.uint64(count - 1), np.uint64(1)
    return (
        first,
        min(first + one, last),
        min(first + one + one, last),
        min(np.uint64(start + 3), last),
    )


@inlined
def _block(left: Any, rows: Any, right: Any, j: int, depth: int) -> tuple[Any, Any, Any, Any]:
    """Four `rows` and one column of lanes of left[:, :depth] @ right[:depth].

    Even and odd terms have sums of their own, so that no addition waits for the one before.
    """
    a = b = c = d = e = f = g = h = zero_lanes()
    for pair in range(depth // 2):
        k = np.uint64(2 * pair)
        m = k + np.uint64(1)
        even, odd = right[k, j], right[m, j]
        a, e = a + left[rows[0], k] * even, e + left[rows[0], m] * odd
        b, f = b + left[rows[1], k] * even, f + left[rows[1], m] * odd
        c, g = c + left[rows[2], k] * even, g + left[rows[2], m] * odd
        d, h = d + left[rows[3], k] * even, h + left[rows[3], m] * odd
    if depth % 2:
        k = np.uint64(depth - 1)
        a, b = a + left[rows[0], k] * right[k, j], b + left[rows[1], k] * right[k, j]
        c, d = c + left[rows[2], k] * right[k, j], d + left[rows[3], k] * right[k, j]
    return a + e, b + f, c + g, d + h


@kernel
def _grams(matrices: np.ndarray, weights: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    (count, k, n), scaled, gram = matrices.shape, in_lanes(work[0]), in_lanes(work[1])
    for number in range(count):
        for i in range(k):
            for j in range(n):
                work[0, i, j] = matrices[number, i, j] * weights[number, i, 0]
        for j in range(scaled.shape[1]):
            for i in range(0, min(WIDTH * (j + 1), n), 4):
                found = _block(matrices[number].T, _four(i, n), scaled, j, k)
                gram[i, j], gram[i + 1, j], gram[i + 2, j], gram[i + 3, j] = found
        for i in range(n):
            for j in range(i + 1):
                out[number, i, j] = out[number, j, i] = work[1, j, i]


@kernel
def _whitened(
    matrices: np.ndarray,
    triangles: np.ndarray,
    vectors: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """`work` holds the triangle, and then the vector."""
    (count, k, n), lanes = matrices.shape, in_lanes(work)
    for number in range(count):
        _copy(triangles[number], work)
        _copy(vectors[number], work[n:])
        for i in range(0, k, 4):
            p = q = r = s = pp = qq = rr = ss = zero_lanes()
            for j in range(lanes.shape[1]):
                depth, v = min(WIDTH * (j + 1), n), lanes[n, j]
                a, b, c, d = _block(matrices[number], _four(i, k), lanes, j, depth)
                p, q, r, s = p + a * v, q + b * v, r + c * v, s + d * v
                pp, qq, rr, ss = pp + a * a, qq + b * b, rr + c * c, ss + d * d
            store_sums(out[0, number], i, p, q, r, s)
            store_sums(out[1, number], i, pp, qq, rr, ss)


# Up to this order, LAPACK spends longer on its set-up than the kernel does on everything.
_SMALL = 128


def inverse_roots(matrices: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Overwrite each matrix with the upper triangular U for which UUᵀ = (matrix + shift·I)⁻¹.

    The matrices are symmetric, and only their upper triangles are read.
    """
    n = matrices.shape[-1]
    stack, shifts = matrices.reshape(-1, n, n, copy=False), shifts.flatten()
    if n <= _SMALL:
        definite = _eliminate_each(stack, shifts, padded_zeros(n, n), padded_zeros(n))
    else:
        definite = all(map(_invert_by_lapack, stack.mT, shifts))
    if not definite:
        raise RunError(
            "The Bayesian fit lost its precision. Check the declared distributions against the "
            "runs, lower the degree, or use the solver 'lars'."
        )
    return matrices


def _invert_by_lapack(matrix: np.ndarray, shift: float) -> bool:
    matrix[np.diag_indices_from(matrix)] += shift
    failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)[1]
    failed = failed or lapack.dtrtri(matrix, lower=1, overwrite_c=1)[1]
    return not failed and bool(matrix[-1, -1] > 0)  # Not every LAPACK notices NaN.


@kernel
def _eliminate_each(
    matrices: np.ndarray, shifts: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> bool:
    """With A = RᵀR, eliminating in [A | I] leaves [R | R⁻ᵀ].

    The two triangles share `rows`. Row k holds R⁻ᵀ up to its diagonal, and R beyond that. Column k
    of R is last needed for row k, and then makes way for the zeros of R⁻ᵀ.
    """
    for number in range(len(matrices)):
        matrix = matrices[number]
        for k in range(len(matrix)):
            row, square = rows[k], matrix[k, k] + shifts[number]
            for j in range(len(matrix)):
                row[j] = matrix[k, j] if j > k else 0.0
            for j in range(k):
                weights[j], rows[j, k] = rows[j, k], 0.0
                square -= weights[j] * weights[j]
            if not square > 0:
                return False
            subtract(rows, k, weights, row)
            row[k] = 1.0
            scale(row, 1 / math.sqrt(square), row)
        for j in range(len(matrix)):
            for k in range(len(matrix)):
                matrix[j, k] = rows[k, j]
    return True
