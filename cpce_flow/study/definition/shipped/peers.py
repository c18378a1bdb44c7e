"""Three other ways to bound a simulator's output, written as a user's methods for studies.

None declares a guarantee. The first two tune their kernels on all runs, which include those that
score the errors, and the third trusts its model. MAPIE and OpenTURNS come with
`pip install "cpce-flow[benchmark]"`.
"""

import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist, pdist, squareform

Answer = tuple[np.ndarray, np.ndarray, np.ndarray]  # the prediction, and both bounds
Predictor = Callable[[np.ndarray, np.ndarray], Answer]
Kernel = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def gaussian_process(
    X: np.ndarray, y: np.ndarray, inputs: Any, rng: np.random.Generator
) -> Predictor:
    """Ordinary kriging under the Jackknife+, with errors scaled by the predictive deviation.

    It has a length for each input and a noise level. The kernel is Matérn 5/2 or squared
    exponential, whichever is likelier, from two starts each.
    """
    scale_x, y, restore = _standardise(X, y)
    x, (n, d) = scale_x(X), X.shape
    limits = [(-3, 8)] * d + [(np.log(1e-11), 2)]
    starts = [[np.log(length * np.sqrt(d))] * d + [noise] for length, noise in ((0.5, -4), (3, -9))]
    fits = [
        (optimize.minimize(_cost, start, (kernel, x, y), jac=True, bounds=limits), kernel)
        for kernel in (_matern, _squared_exponential)
        for start in starts
    ]
    best, kernel = min(fits, key=lambda fit: fit[0].fun)
    weights, noise = np.exp(-2 * best.x[:-1]), np.exp(best.x[-1])
    covariance = _covariance(kernel, x, weights, noise)[0]
    # The system of ordinary kriging gives each run's share in a prediction, and the variance.
    system = linalg.lu_factor(np.block([[covariance, np.ones((n, 1))], [np.ones(n), 0]]))
    projected, alpha, _ = _solve(covariance, y)
    precisions = np.diag(projected)
    errors = alpha / precisions  # Each run's error when it is left out.

    def predict(points: np.ndarray, levels: np.ndarray) -> Answer:
        across = kernel(cdist(scale_x(points), x, "sqeuclidean", w=weights))[0]
        right = np.column_stack([across, np.ones(len(points))])
        solution = linalg.lu_solve(system, right.T).T
        variances = np.maximum(1 + noise - np.vecdot(solution, right), noise)
        shares = solution[:, :n]
        prediction = shares @ y
        scales = np.sqrt(variances[:, None] * precisions + shares**2)
        candidates = prediction[:, None] + (scales - shares) * errors
        return restore(prediction, *_jackknife_bounds(candidates, levels))

    return predict


def mapie(X: np.ndarray, y: np.ndarray, inputs: Any, rng: np.random.Generator) -> Predictor:
    """MAPIE's CV+ in ten folds, around scikit-learn's Gaussian process with a Matérn 5/2 kernel."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from sklearn.model_selection import KFold

    regression = _library("mapie.regression")
    scale_x, y, restore = _standardise(X, y)
    x, (n, d), seed = scale_x(X), X.shape, int(rng.integers(2**32))
    matern = kernels.Matern(np.full(d, 2 * np.sqrt(d)), (1e-2, 1e4), nu=2.5)
    start = kernels.ConstantKernel(1, (1e-2, 1e5)) * matern + kernels.WhiteKernel(1e-2, (1e-8, 10))
    tuned = GaussianProcessRegressor(start, n_restarts_optimizer=1, random_state=seed)
    with warnings.catch_warnings():
        # An input without effect takes its length to the limit, and so does a lack of noise.
        warnings.simplefilter("ignore", ConvergenceWarning)
        tuned.fit(x, y)

    @cache  # MAPIE wants the levels before it fits the folds.
    def calibrated(levels: tuple[float, ...]) -> Any:
        return regression.CrossConformalRegressor(
            GaussianProcessRegressor(tuned.kernel_, optimizer=None),
            confidence_level=levels,
            method="plus",
            cv=KFold(min(10, n), shuffle=True, random_state=seed),
        ).fit_conformalize(x, y)

    def predict(points: np.ndarray, levels: np.ndarray) -> Answer:
        x_new, model = scale_x(points), calibrated(tuple(levels.tolist()))
        bounds = model.predict_interval(x_new, allow_infinite_bounds=True)[1]
        return restore(tuned.predict(x_new), bounds[:, 0], bounds[:, 1])

    return predict


def openturns(X: np.ndarray, y: np.ndarray, inputs: Any, rng: np.random.Generator) -> Predictor:
    """OpenTURNS' Gaussian process regression, with the normal intervals of its own variance.

    It has a constant trend, a Matérn 5/2 kernel with a length for each input, and a nugget.
    """
    ot = _library("openturns")
    scale_x, y, restore = _standardise(X, y)
    x, d = scale_x(X), X.shape[1]
    trend, fits = ot.ConstantBasisFactory(d).build(), []
    search = ot.TNC()  # The default, COBYLA, stops far from the optimum with many inputs.
    search.setCheckStatus(False)  # A search that rounding has stalled keeps its best point.
    for length, nugget in (0.5, 1e-2), (3, 1e-6):
        kernel = ot.MaternModel([length * np.sqrt(d)] * d, [1.0], 2.5)
        kernel.setNuggetFactor(nugget)
        kernel.activateNuggetFactor(True)
        fitter = ot.GaussianProcessFitter(x, y[:, None], kernel, trend)
        # The default limits keep each length below twice its input's range, which suits few models.
        fitter.setOptimizationBounds(ot.Interval([0.05] * d + [1e-10], [100.0] * d + [1.0]))
        fitter.setOptimizationAlgorithm(search)
        fitter.run()
        fits.append(fitter.getResult())
    regression = ot.GaussianProcessRegression(max(fits, key=lambda f: f.getOptimalLogLikelihood()))
    regression.run()
    posterior = ot.GaussianProcessConditionalCovariance(regression.getResult())

    def predict(points: np.ndarray, levels: np.ndarray) -> Answer:
        x_new = ot.Sample(scale_x(points))
        mean = np.array(posterior.getConditionalMean(x_new))
        variance = np.array(posterior.getConditionalMarginalVariance(x_new))
        half = np.sqrt(np.maximum(variance, 0)) * special.ndtri((1 + levels) / 2)
        return restore(mean[:, 0], mean - half, mean + half)

    return predict


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'{error}. Run `pip install "cpce-flow[benchmark]"`, or take this method out of '
            "`methods`."
        ) from None


def _standardise(
    X: np.ndarray, y: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, Callable[..., Any]]:
    """A function that scales inputs, the scaled output, and a function that restores outputs."""
    origin, unit = X.mean(axis=0), np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1)
    centre, deviation = y.mean(), y.std() or 1
    return (
        lambda points: (points - origin) / unit,
        (y - centre) / deviation,
        lambda *outputs: tuple(centre + deviation * each for each in outputs),
    )


def _matern(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel at these squared distances, and its slope in them."""
    r = np.sqrt(5 * squares)
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, -5 / 6 * (1 + r) * decay


def _squared_exponential(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.exp(-squares / 2)
    return values, -values / 2


def _covariance(
    kernel: Kernel, x: np.ndarray, weights: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the runs, and the kernel's slope for each pair of them."""
    values, slopes = map(squareform, kernel(pdist(x * np.sqrt(weights), "sqeuclidean")))
    np.fill_diagonal(values, 1 + noise)
    return values, slopes


def _solve(covariance: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The inverse with a flat prior on the mean taken out, the weights, and the log-determinant."""
    factor, status = linalg.lapack.dpotrf(covariance, lower=True)
    if status:
        raise linalg.LinAlgError("The covariance of the runs is not positive definite.")
    triangle = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse = triangle + triangle.T
    np.fill_diagonal(inverse, np.diag(triangle))
    ones = inverse.sum(axis=0)
    inverse -= np.outer(ones, ones / ones.sum())
    return inverse, inverse @ y, 2 * np.log(np.diag(factor)).sum() + np.log(ones.sum())


def _cost(
    logs: np.ndarray, kernel: Kernel, x: np.ndarray, y: np.ndarray
) -> tuple[float, np.ndarray]:
    """The restricted likelihood with the amplitude profiled out, and a weak prior on lengths."""
    n, weights, noise = len(y), np.exp(-2 * logs[:-1]), np.exp(logs[-1])
    covariance, slopes = _covariance(kernel, x, weights, noise)
    projected, alpha, determinant = _solve(covariance, y)
    amplitude = max(alpha @ y, 1e-300) / (n - 1)
    sensitivity = projected - np.outer(alpha, alpha / amplitude)
    # For symmetric S, the sum of S_ij (x_i − x_j)² / 2 is the sum of S_ij x_i², less x'Sx.
    pairs = sensitivity * slopes
    gradient = -2 * weights * (pairs.sum(axis=0) @ x**2 - np.vecdot(x.T, x.T @ pairs))
    stray = (logs[:-1] - np.log(3 * np.sqrt(len(weights)))) / 2
    cost = ((n - 1) * np.log(amplitude) + determinant + stray @ stray) / 2
    return cost, np.append(gradient + stray / 2, noise * np.trace(sensitivity) / 2)


def _jackknife_bounds(candidates: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each point's n candidates, those of rank ⌊(n + 1)α/2⌋ from either end. Rank 0 is ∓∞."""
    n = candidates.shape[1]
    # In floating point, 40 × (1 − 0.9) / 2 is just below 2.
    tails = [(1 - Fraction(level).limit_denominator(10**6)) / 2 for level in levels]
    ranks = np.array([math.floor((n + 1) * tail) for tail in tails])
    ordered = np.pad(np.sort(candidates), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    return ordered[:, ranks], ordered[:, n + 1 - ranks]
