"""The Gaussian posterior of a linear model, in the cheaper of its two forms.

The model is y = Σⱼ √vⱼ bⱼ columnⱼ + process + noise, with standard normal bⱼ. The columns, the
process's kernel and y are centred, which is a flat prior on the constant. Any leading axes hold
models side by side.
"""

from typing import NamedTuple

import numpy as np

from cpce_flow.numerics import groups_by_size
from cpce_flow.surrogate.kernels.compiler import kernel
from cpce_flow.surrogate.kernels.stacked import inverse_roots, weighted_grams, whitened_rows

# The least noise variance, as a share of the signal's sum of squares. It keeps matrices definite.
_JITTER = 1e-14


class LinearPosterior(NamedTuple):
    deviations: np.ndarray  # (columns,): √v
    mean: np.ndarray  # (columns,): of b
    determined: np.ndarray  # (columns,): 1 − var(bⱼ), the share that the runs settle
    residuals: np.ndarray  # (runs,)
    spare: np.ndarray  # (): the degrees of freedom that are left for the noise
    noise: np.ndarray  # (): the variance that was used
    evidence: np.ndarray  # (): the log marginal likelihood, but for a constant
    root: np.ndarray  # U: UUᵀ is cov(b) over the noise, or in the dual form the inverse of cov(y)
    columns: np.ndarray  # (columns, runs)
    dual: bool

    def of(self, models: np.ndarray | np.intp) -> "LinearPosterior":
        """The posterior of one or some of the models that stand side by side."""
        return LinearPosterior._make([*(field[models] for field in self[:-1]), self.dual])

    def covariance(self) -> np.ndarray:
        """The covariance of the coefficients √vⱼ bⱼ."""
        if not self.dual:
            scaled = self.root * (self.deviations * np.sqrt(self.noise)[..., None])[..., None]
            return scaled @ scaled.mT
        scaled = self.columns @ self.root * self.deviations[..., None] ** 2
        product = scaled @ scaled.mT
        product *= -1
        np.einsum("...ii->...i", product)[...] += self.deviations**2
        return product

    def smoother(self) -> "Smoother":
        """That of one model, which has no axis for a stack."""
        if self.dual:  # Centring the root takes out the constant's direction.
            return Smoother(self.residuals / self.noise, self.root - self.root.mean(axis=0), True)
        whitened = self.columns.T @ (self.deviations[:, None] * self.root)
        constant = np.full(len(whitened), len(whitened) ** -0.5)
        return Smoother(self.residuals, np.column_stack([constant, whitened]), False)


class Smoother(NamedTuple):
    """A fit that is linear in the outputs once its hyperparameters are fixed: ŷ = Hy.

    Without the runs of a group g, its errors there are (I − H)_gg⁻¹ times their residuals.
    """

    residuals: np.ndarray  # (runs,); in the dual form, over the noise variance
    factor: np.ndarray  # F: FFᵀ is H, or in the dual form I − H over the noise variance
    dual: bool

    def left_out(self, groups: np.ndarray) -> np.ndarray:
        """The error at each run if its group is left out. The groups have any whole numbers."""
        if len(set(groups.tolist())) == len(groups):  # Then each block is one number.
            squares = np.vecdot(self.factor, self.factor)
            return self.residuals / (squares if self.dual else np.maximum(1 - squares, _JITTER))
        errors = np.empty(len(groups))
        for rows in groups_by_size(groups):
            own, identity = self.factor[rows], np.eye(rows.shape[1])
            blocks = own @ own.mT if self.dual else identity - own @ own.mT
            least = _JITTER * (np.linalg.trace(blocks)[:, None] if self.dual else 1.0)
            sizes, vectors = np.linalg.eigh(blocks)
            along = np.vecmat(self.residuals[rows], vectors) / np.maximum(sizes, least)
            errors[rows] = np.matvec(vectors, along)
        return errors


class LinearModel:
    def __init__(
        self, columns: np.ndarray, y: np.ndarray, kernel: np.ndarray | None = None
    ) -> None:
        """`columns` has shape (columns, runs), and the process's `kernel` (runs, runs)."""
        self._kernel = kernel
        self.columns, self.y, self._n_runs = columns, y, y.shape[-1]
        self._squares = np.vecdot(columns, columns)
        primal = kernel is None and self._n_runs > columns.shape[-2]
        self._gram = columns @ columns.mT if primal else None

    def posterior(
        self, variances: np.ndarray, noise: np.ndarray, amplitude: np.ndarray | float = 0.0
    ) -> LinearPosterior:
        signal = self._n_runs * (1 + 10 * amplitude) + np.vecdot(variances, self._squares)
        noise = np.maximum(noise, _JITTER * signal)
        if self._gram is None:
            return self._dual(variances, noise, np.asarray(amplitude))
        return self._primal(self._gram, np.sqrt(variances), noise)

    def _dual(
        self, variances: np.ndarray, noise: np.ndarray, amplitude: np.ndarray
    ) -> LinearPosterior:
        deviations = np.sqrt(variances)
        kernel = weighted_grams(self.columns, variances)
        if self._kernel is not None:
            kernel += amplitude[..., None, None] * self._kernel
        kernel += 1 / self._n_runs  # Centring left the constant's direction empty.
        inverse = inverse_roots(kernel, noise)
        whitened = np.vecmat(self.y, inverse)
        along, squares = whitened_rows(self.columns, inverse, whitened)
        entries = inverse.reshape(*noise.shape, -1)
        spare = noise * (np.vecdot(entries, entries) - 1 / (1 + noise))
        mean, determined = deviations * along, variances * squares
        residuals = noise[..., None] * np.matvec(inverse, whitened)
        evidence = _log_diagonal(inverse) - np.vecdot(whitened, whitened) / 2
        fields = deviations, mean, determined, residuals, spare, noise, evidence, inverse
        return LinearPosterior(*fields, self.columns, dual=True)

    def _primal(
        self, gram: np.ndarray, deviations: np.ndarray, noise: np.ndarray
    ) -> LinearPosterior:
        inverse = inverse_roots(gram * deviations[..., None, :] * deviations[..., None], noise)
        mean = np.matvec(inverse, np.vecmat(deviations * np.matvec(self.columns, self.y), inverse))
        determined = np.maximum(1 - noise[..., None] * np.vecdot(inverse, inverse), 0.0)
        residuals = self.y - np.vecmat(mean * deviations, self.columns)
        spare = np.maximum(self._n_runs - 1 - determined.sum(axis=-1), 0.0)
        misfit = np.vecdot(residuals, residuals) / noise + np.vecdot(mean, mean)
        unexplained = (self._n_runs - 1 - gram.shape[-1]) * np.log(noise)
        evidence = _log_diagonal(inverse) - (misfit + unexplained) / 2
        fields = deviations, mean, determined, residuals, spare, noise, evidence, inverse
        return LinearPosterior(*fields, self.columns, dual=False)


def _log_diagonal(triangles: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(triangles, axis1=-2, axis2=-1)).sum(axis=-1)


class Rows(NamedTuple):
    """The matrix `psi[numbers]`, without a copy, so that folds find `psi` in the cache."""

    psi: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, psi: np.ndarray, rows: np.ndarray | slice = slice(None)) -> "Rows":
        return cls(np.ascontiguousarray(psi), np.arange(len(psi))[rows])

    def columns(self, terms: np.ndarray) -> np.ndarray:
        return self.psi.take(terms, axis=1).take(self.numbers, axis=0)


class Columns:
    """The centred columns of a stack of basis matrices, without the constant.

    The matrices are far larger than all else, so they are read in place, once in each round.
    Problem i has the matrix number `owners[i]`, and uses its first `n_terms` columns.
    """

    def __init__(self, matrices: list[Rows], owners: np.ndarray, n_terms: int) -> None:
        self._matrices = [matrices[owner] for owner in owners]
        self._n_runs = len(matrices[0].numbers)
        means, powers = np.zeros((2, len(matrices), n_terms - 1))
        for rows, *out in zip(matrices, means, powers, strict=True):
            _moments(*rows, *out)
        self.means, self.powers = means[owners], powers[owners]  # The latter are mean squares.

    def take(self, problems: np.ndarray, terms: np.ndarray, spare: int = 0) -> np.ndarray:
        """Each problem's own terms and room for `spare` more: shape (problems, terms, runs)."""
        taken = np.empty((len(problems), terms.shape[1] + spare, self._n_runs))
        for i, own, out in zip(problems.tolist(), np.array(terms, order="C"), taken, strict=True):
            psi, rows = self._matrices[i]
            _take(psi, rows, self.means[i], own, out)
        return taken

    def multiply(
        self, problems: np.ndarray, by_run: np.ndarray, by_term: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each column's product with a vector `by_run`, and two sums of columns `by_term`."""
        dots, sums = np.zeros_like(by_term[:, 0]), np.empty((len(problems), 2, self._n_runs))
        for i, *own in zip(problems.tolist(), by_run, by_term, dots, sums, strict=True):
            psi, rows = self._matrices[i]
            _multiply(psi, rows, self.means[i], *own)
        return dots, sums


@kernel
def _moments(psi: np.ndarray, rows: np.ndarray, means: np.ndarray, powers: np.ndarray) -> None:
    for i in range(len(rows)):
        row = psi[rows[i], 1:]
        for j in range(len(means)):
            means[j] += row[j]
    for j in range(len(means)):
        means[j] /= len(rows)
    for i in range(len(rows)):
        row = psi[rows[i], 1:]
        for j in range(len(means)):
            powers[j] += (row[j] - means[j]) ** 2
    for j in range(len(means)):
        powers[j] /= len(rows)


@kernel
def _take(
    psi: np.ndarray, rows: np.ndarray, means: np.ndarray, terms: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(rows)):
        row = psi[rows[i], 1:]
        for k in range(len(terms)):
            term = np.uint64(terms[k])
            out[k, i] = row[term] - means[term]


@kernel
def _multiply(
    psi: np.ndarray,
    rows: np.ndarray,
    means: np.ndarray,
    by_run: np.ndarray,
    by_term: np.ndarray,
    dots: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take three runs at a time, which share the other loads. The last run pads the last three."""
    last = len(rows) - 1
    for block in range(last // 3 + 1):
        i, k, m = 3 * block, min(3 * block + 1, last), min(3 * block + 2, last)
        first, second, third = psi[rows[i], 1:], psi[rows[k], 1:], psi[rows[m], 1:]
        u, v, w = by_run[i], by_run[k] * (k > i), by_run[m] * (m > k)
        a0 = a1 = b0 = b1 = c0 = c1 = 0.0
        for j in range(len(means)):
            a, b, c = first[j] - means[j], second[j] - means[j], third[j] - means[j]
            a0, b0, c0 = a0 + by_term[0, j] * a, b0 + by_term[0, j] * b, c0 + by_term[0, j] * c
            a1, b1, c1 = a1 + by_term[1, j] * a, b1 + by_term[1, j] * b, c1 + by_term[1, j] * c
            dots[j] += u * a + v * b + w * c
        sums[0, i], sums[0, k], sums[0, m] = a0, b0, c0
        sums[1, i], sums[1, k], sums[1, m] = a1, b1, c1
