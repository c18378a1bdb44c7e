"""A Gaussian process for the outputs themselves, fitted to a stack of problems at once.

    cov(z(u), z(u')) = σ² [1 + λ u·u'/d + k(|s∘(u − u')|) + τ δ(u, u')]

Here u holds the d coordinates, s one slope for each, and k is the mixture of
`kernels/covariances.py` with its smoothness ν. The logarithms of s, ν, λ and τ have normal priors.
They are moved to their most probable values by damped Newton steps with the average information
(Gilmour, Thompson and Cullis, 1995), and σ² is profiled out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cpce_flow.numerics import slices
from cpce_flow.surrogate.bayes.linear import Smoother
from cpce_flow.surrogate.kernels.covariances import mixture_shares, mixtures
from cpce_flow.surrogate.kernels.stacked import inverse_roots, weighted_grams


class _Hyperparameter(NamedTuple):
    """Each number is for its logarithm."""

    start: float
    mean: float  # of its prior
    deviation: float  # of its prior
    longest_step: float


# The slopes are divided by the root of the number of coordinates.
_SLOPE = _Hyperparameter(start=0.0, mean=-1.5, deviation=1.5, longest_step=1.5)
_SMOOTHNESS = _Hyperparameter(start=0.9, mean=0.8, deviation=0.8, longest_step=0.7)
_LINEAR_VARIANCE = _Hyperparameter(start=0.0, mean=0.0, deviation=3.0, longest_step=3.0)
_NOISE = _Hyperparameter(start=-4.0, mean=-6.0, deviation=30.0, longest_step=4.0)
# The diagonal grows by this share times the root of the number of runs, which keeps it definite.
_JITTER = 5e-14
# With larger weights than this, rounding would roughen a prediction by more than about 1e-8 of the
# outputs' spread. The process is then fitted again, with that many times the jitter.
_LARGEST_WEIGHTS, _MORE_JITTER = 1e8, 200.0
# The steps end when the next one promises less than this gain in log-evidence for each run.
_LEAST_GAIN = 0.004
# They also end when failed steps have raised the damping to this.
_MOST_DAMPING = 100.0
# Their number is limited too, to one for each so many runs and within these bounds. With few runs,
# later steps would only fit chance.
_RUNS_PER_STEP, _FEWEST_STEPS, _MOST_STEPS = 8, 5, 25
# The hyperparameters are learnt from at most this many runs.
_LEARNING_RUNS = 600
# With half as many runs again as this, they start at what this many suggest, which is quicker.
_PILOT_RUNS = 240
# The process has a kernel around at most this many runs.
CENTRES = 1_500
# The problems that are solved side by side have matrices of this many numbers in all.
_STACK_NUMBERS = 100_000


class Kriging(NamedTuple):
    """A fitted process. Its value at u is `linear @ (1, u)` plus the weighted sum of kernels."""

    slopes: np.ndarray  # (coordinates,)
    shares: np.ndarray  # of the lengths in the kernel
    weights: np.ndarray  # (centres,): of the kernel around each of the first runs
    linear: np.ndarray  # (1 + coordinates,)
    variance: float  # σ²
    smoother: Smoother


def fit_processes(u: np.ndarray, z: np.ndarray, jitter: float = _JITTER) -> list[Kriging]:
    """Fit each row of the standardised outputs `z` at its centred coordinates, (runs, d) of `u`.

    Where there are too many runs, the first ones stand for them all, so they must be shuffled.
    """
    fits = []
    for some in slices(len(z), _STACK_NUMBERS // z.shape[1] ** 2):
        theta = _most_probable(u[some, :_LEARNING_RUNS], z[some, :_LEARNING_RUNS], jitter)
        fits += _conditioned(_Kernel.of(theta, jitter), u[some], z[some])
    for k, fit in enumerate(fits):
        if np.linalg.norm(fit.weights) > _LARGEST_WEIGHTS:
            (fits[k],) = fit_processes(u[[k]], z[[k]], _MORE_JITTER * jitter)
    return fits


class _Kernel(NamedTuple):
    """The hyperparameters of each problem in a stack."""

    slopes: np.ndarray  # (1, coordinates)
    shares: np.ndarray  # as from `mixture_shares`
    linear_variance: np.ndarray  # (1, 1): λ/d
    noise: np.ndarray  # ()
    jitter: float  # for all problems

    @classmethod
    def of(cls, theta: np.ndarray, jitter: float = _JITTER) -> "_Kernel":
        values = np.exp(theta)
        linear_variance = values[:, -2, None, None] / (theta.shape[1] - 3)
        shares = mixture_shares(values[:, -3])
        return cls(values[:, None, :-3], shares, linear_variance, values[:, -1], jitter)

    def between(self, here: np.ndarray, there: np.ndarray, parts: int = 1) -> np.ndarray:
        """The covariances without noise, and then up to two of the mixture's derivatives."""
        found = mixtures(here * self.slopes, there * self.slopes, self.shares[:, :parts])
        found[0] += (here * self.linear_variance) @ there.mT
        found[0] += 1.0
        return found


def _roots(covariances: np.ndarray, noise: np.ndarray, jitter: float) -> np.ndarray:
    """Overwrite each matrix with the upper triangle U for which UUᵀ inverts it plus the noise."""
    np.einsum("...ii->...i", covariances)[...] *= 1 + jitter * covariances.shape[-1] ** 0.5
    return inverse_roots(covariances, noise)


def _most_probable(u: np.ndarray, z: np.ndarray, jitter: float) -> np.ndarray:
    """The logarithms of each problem's slopes, smoothness, linear variance and noise."""
    (count, n_runs, d), going = u.shape, np.arange(len(z))
    table = np.array([*[_SLOPE] * d, _SMOOTHNESS, _LINEAR_VARIANCE, _NOISE])
    table[:d, :2] -= np.log(d) / 2
    start, mean, deviation, longest = table.T

    def with_prior(theta: np.ndarray) -> tuple[np.ndarray, ...]:
        evidence, gradient, information = _evidence(_Kernel.of(theta, jitter), u[going], z[going])
        scores = (theta - mean) / deviation
        information += np.diag(deviation**-2)
        return evidence - np.vecdot(scores, scores) / 2, gradient - scores / deviation, information

    theta, damping = np.tile(start, (count, 1)), np.ones(count)
    if 2 * n_runs >= 3 * _PILOT_RUNS:
        theta = _most_probable(u[:, :_PILOT_RUNS], z[:, :_PILOT_RUNS], jitter)
        damping /= 3
    evidence, gradient, information = with_prior(theta)
    for _ in range(min(max(n_runs // _RUNS_PER_STEP, _FEWEST_STEPS), _MOST_STEPS)):
        # With a damping of 1, no step along a flat direction is longer than its limit.
        extra = damping[going, None] * (np.abs(gradient[going]) + 0.1) / longest
        curvature = information[going] + extra[..., None] * np.eye(len(longest))
        steps = np.linalg.solve(curvature, gradient[going, :, None])[..., 0]
        steps /= np.maximum(np.abs(steps / longest).max(axis=1, keepdims=True), 1.0)
        promising = np.vecdot(gradient[going], steps) > _LEAST_GAIN * max(n_runs, 40)
        kept = (promising | (damping[going] > 1)) & (damping[going] < _MOST_DAMPING)
        if not len(going := going[kept]):
            break
        trial = theta[going] + steps[kept]
        found = (trial, *with_prior(trial))
        better = found[1] > evidence[going]
        for old, new in zip((theta, evidence, gradient, information), found, strict=True):
            old[going[better]] = new[better]
        damping[going] = np.where(better, damping[going] / 3, np.maximum(8 * damping[going], 2))
    return theta


def _evidence(kernel: _Kernel, u: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-evidence, its gradient in the log hyperparameters, and their average information.

    With P the inverse covariance, α = Pz, and D the covariance's derivative in one hyperparameter,
    the gradient is (αᵀDα/σ² − tr PD)/2. The information needs only the *pushes* Dα.
    """
    n_runs, d = u.shape[1:]
    covariances, by_smoothness, by_distance = kernel.between(u, u, parts=3)
    root = _roots(covariances, kernel.noise, kernel.jitter)
    precision = weighted_grams(root.mT, np.ones(z.shape))
    whitened = np.vecmat(z, root)
    alpha, variance = np.matvec(root, whitened), np.vecdot(whitened, whitened) / n_runs
    evidence = np.log(np.linalg.diagonal(root)).sum(axis=1) - n_runs * np.log(variance) / 2

    # For a slope, D is 2 ∂k/∂r² (vᵢ − vⱼ)² in its scaled coordinate v. That square is expanded.
    v, column = u * kernel.slopes, alpha[..., None]
    squares = v * v
    sums = by_distance @ np.concatenate([column, column * v, column * squares], axis=2)
    pushes, traces = np.empty((len(z), n_runs, d + 3)), np.empty((len(z), d + 3))
    pushes[..., :d] = 2 * (squares * sums[..., :1] - 2 * v * sums[..., 1:-d] + sums[..., -d:])
    by_distance *= precision
    traces[:, :d] = 4 * (np.vecmat(by_distance.sum(axis=2), squares) - (by_distance @ v * v).sum(1))
    pushes[..., d] = np.matvec(by_smoothness, alpha)
    traces[:, d] = np.vecdot(by_smoothness, precision).sum(axis=1)
    pushes[..., d + 1] = np.matvec(u * kernel.linear_variance, np.vecmat(alpha, u))
    traces[:, d + 1] = (precision @ u * u * kernel.linear_variance).sum(axis=(1, 2))
    pushes[..., d + 2] = kernel.noise[:, None] * alpha
    traces[:, d + 2] = kernel.noise * np.linalg.trace(precision)

    seen, whitened = np.vecmat(alpha, pushes) / variance[:, None], root.mT @ pushes
    information = whitened.mT @ whitened / variance[:, None, None]
    information -= seen[:, :, None] * seen[:, None] / n_runs
    return evidence, (seen - traces) / 2, information / 2


def _conditioned(kernel: _Kernel, u: np.ndarray, z: np.ndarray) -> list[Kriging]:
    centres = u[:, :CENTRES]
    covariances = kernel.between(centres, centres)[0]
    if z.shape[1] <= CENTRES:
        roots = _roots(covariances, kernel.noise, kernel.jitter)
        weights = np.matvec(roots, np.vecmat(z, roots))
        variances = np.vecdot(weights, z) / z.shape[1]
        smoothers = [Smoother(*each, dual=True) for each in zip(weights, roots, strict=True)]
    else:  # Such a problem is too large to have others beside it.
        (root,) = _roots(covariances, np.zeros(1), kernel.jitter)
        weights, variances, *smoothers = _through_centres(kernel, root, u, z[0])
    linear = np.column_stack(
        [weights.sum(axis=1), np.vecmat(weights, centres * kernel.linear_variance)]
    )
    fields = kernel.slopes[:, 0], kernel.shares[:, 0], weights, linear, variances, smoothers
    return list(map(Kriging, *fields))


def _through_centres(
    kernel: _Kernel, root: np.ndarray, u: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Smoother]:
    """Fit all runs of one problem with the centres' kernels, by the subset of regressors.

    That is ridge regression on features whose weights are independent under the prior (Silverman,
    1985). What the features leave of the prior variance counts as noise.
    """
    features = _times_triangle(kernel.between(u, u[:, :CENTRES])[0, 0], root)
    missed = 2 + np.vecdot(u[0] * kernel.linear_variance[0], u[0]) - np.vecdot(features, features)
    noise = kernel.noise + max(missed.mean(), kernel.jitter * len(z))
    inverse = inverse_roots(features.T @ features, noise)
    solution = inverse @ (z @ features @ inverse)
    residuals = z - features @ solution
    variance = (residuals @ residuals / noise + solution @ solution) / len(z)
    smoother = Smoother(residuals, _times_triangle(features, inverse), dual=False)
    return (root @ solution)[None], variance, smoother


def _times_triangle(matrix: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Overwrite the matrix with its product, as it may take hundreds of megabytes."""
    return np.asarray(blas.dtrmm(1.0, upper.T, matrix.T, lower=1, overwrite_b=1).T)
