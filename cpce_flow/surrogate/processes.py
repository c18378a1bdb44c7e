"""The fitted Gaussian processes that a surrogate may add to its polynomial.

Their coordinates are the terms of degree 1, so they are evaluated from the basis matrix.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpce_flow.surrogate.kernels.covariances import matern, mixtures, slope_shares
from cpce_flow.surrogate.kernels.stacked import inverse_roots

# This much noise for each run keeps the residual's matrix positive definite.
_JITTER = 1e-13
# In the local mean of the squared errors, their overall mean has this weight.
OVERALL_WEIGHT = 0.5


@dataclass(frozen=True)
class GaussianProcess(ABC):
    """A weighted sum of kernels around the runs."""

    terms: np.ndarray  # (coordinates,): term numbers
    slopes: np.ndarray  # (coordinates,): one over each length scale
    runs: np.ndarray  # (runs, coordinates): the terms' values at the runs, times the slopes
    weights: np.ndarray  # (runs,): of the kernel around each run, in the outputs' units
    ratio: float  # its prior variance, over the noise variance

    @abstractmethod
    def kernel(self, psi: np.ndarray) -> np.ndarray:
        """The kernel between each point and each run, from the basis matrix at the points."""

    @abstractmethod
    def kernel_slopes(self, points: np.ndarray) -> np.ndarray:
        """The kernel's derivative by the squared distance, from each scaled point to each run."""

    def gradient(self, psi: np.ndarray) -> np.ndarray:
        """The derivatives of the weighted sum by its `terms`, in shape (points, coordinates)."""
        pulls = self.kernel_slopes(points := psi[:, self.terms] * self.slopes) * self.weights
        return np.asarray(
            2 * self.slopes * (pulls.sum(axis=1)[:, None] * points - pulls @ self.runs)
        )

    @property
    @abstractmethod
    def is_needed(self) -> bool:
        """Whether it follows what the polynomial cannot, such as a kink or a bump."""


@dataclass(frozen=True)
class ResidualProcess(GaussianProcess):
    """The Matérn 5/2 process that the solver "bayes" fits together with the polynomial."""

    # (runs, rank): how much the process makes up for each column of the `Covariance`'s factor
    correction: np.ndarray

    def kernel(self, psi: np.ndarray) -> np.ndarray:
        return matern(psi[:, self.terms] * self.slopes, self.runs)[0]

    def kernel_slopes(self, points: np.ndarray) -> np.ndarray:
        return matern(points, self.runs)[1] * (-5 / 6)

    @property
    def is_needed(self) -> bool:
        return True

    @cached_property
    def root(self) -> np.ndarray:
        """The triangle U for which UUᵀ is the inverse of the runs' kernel plus the noise."""
        noise = np.array([1 / self.ratio + _JITTER * len(self.runs)])
        return inverse_roots(matern(self.runs, self.runs)[0], noise)


@dataclass(frozen=True)
class AveragedProcess(GaussianProcess):
    """The default's process, which is fitted by itself and then averaged with the polynomial.

    It also says where the errors are large. The polynomial's squared scale is multiplied by a mean
    of `squares` in which near runs count most, as in the locally weighted conformal bands of Lei,
    G'Sell, Rinaldo, Tibshirani and Wasserman (2018). That costs one pass over the runs. The
    process's own variance would cost a pass for each run, and would not know that errors gather at
    a kink.
    """

    shares: np.ndarray  # of the lengths in its kernel, as in `kernels/covariances.py`
    weight: float  # in the average. `weights` and the polynomial's coefficients include it.
    neighbourhood: float  # A run at the squared distance d has the weight (1 + d / this)⁻³.
    squares: np.ndarray  # (runs,): of leave-one-out errors over the polynomial's scale, with mean 1

    def kernel(self, psi: np.ndarray) -> np.ndarray:
        return mixtures(psi[:, self.terms] * self.slopes, self.runs, self.shares[None])[0]

    def kernel_slopes(self, points: np.ndarray) -> np.ndarray:
        return mixtures(points, self.runs, slope_shares(self.shares)[None])[0]

    @property
    def is_needed(self) -> bool:
        return self.weight > 0.5
