"""The Gaussian posterior of a linear model, in the cheaper of its two forms.

The model is y = Σⱼ √vⱼ bⱼ columnⱼ + noise, with standard normal bⱼ. The columns and y are
centred, which is a flat prior on the constant.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cpce_flow.errors import RunError

# The least noise variance, as a share of the signal's sum of squares. It keeps matrices definite.
_JITTER = 1e-14


class Posterior(NamedTuple):
    deviations: np.ndarray  # (columns,): √v
    mean: np.ndarray  # (columns,): of b
    determined: np.ndarray  # (columns,): 1 − var(bⱼ), the share that the runs settle
    residuals: np.ndarray  # (runs,)
    spare: float  # the degrees of freedom that are left for the noise
    noise: float  # the variance that was used
    factor: np.ndarray  # W: cov(b) is I − WWᵀ in the dual form, and WWᵀ in the primal
    dual: bool

    def covariance(self) -> np.ndarray:
        """Of the coefficients √vⱼ bⱼ."""
        scaled = self.factor * self.deviations[:, None]
        product = scaled @ scaled.T
        return np.diag(self.deviations**2) - product if self.dual else product


class LinearModel:
    def __init__(self, columns: np.ndarray, y: np.ndarray) -> None:
        """`columns` has shape (columns, runs)."""
        self.columns, self.y = columns, y
        self._squares = np.vecdot(columns, columns)
        self._gram = columns @ columns.T if len(y) > len(columns) else None

    def posterior(self, variances: np.ndarray, noise: float) -> Posterior:
        noise = max(noise, _JITTER * (len(self.y) + variances @ self._squares))
        if self._gram is None:
            return self._dual(np.sqrt(variances), noise)
        return self._primal(self._gram, np.sqrt(variances), noise)

    def _dual(self, deviations: np.ndarray, noise: float) -> Posterior:
        scaled = self.columns * deviations[:, None]
        kernel = scaled.T @ scaled
        kernel += 1 / len(self.y)  # Centring left the constant's direction empty.
        inverse = _inverse_root(kernel, noise)
        factor, whitened = scaled @ inverse, self.y @ inverse
        spare = noise * (np.vdot(inverse, inverse) - 1 / (1 + noise))
        mean, determined = factor @ whitened, np.vecdot(factor, factor)
        residuals = noise * (inverse @ whitened)
        return Posterior(deviations, mean, determined, residuals, spare, noise, factor, True)

    def _primal(self, gram: np.ndarray, deviations: np.ndarray, noise: float) -> Posterior:
        inverse = _inverse_root(gram * deviations * deviations[:, None], noise)
        mean = inverse @ (deviations * (self.columns @ self.y) @ inverse)
        factor = inverse * math.sqrt(noise)
        determined = np.maximum(1 - np.vecdot(factor, factor), 0.0)
        residuals = self.y - (mean * deviations) @ self.columns
        spare = max(len(self.y) - 1 - determined.sum(), 0.0)
        return Posterior(deviations, mean, determined, residuals, spare, noise, factor, False)


def _inverse_root(matrix: np.ndarray, shift: float) -> np.ndarray:
    """The triangular U with UUᵀ = (matrix + shift·I)⁻¹. The matrix is overwritten."""
    matrix.flat[:: len(matrix) + 1] += shift
    lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        raise RunError(
            "The Bayesian fit lost its precision. Check the declared laws against the runs, "
            "lower the degree, or use the solver 'lars'."
        )
    return lapack.dtrtri(lower, lower=1, overwrite_c=1)[0].T
