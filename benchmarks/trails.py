"""The points that optimisers and samplers visit, in their order, in a cube from −1 to 1.

Each maker takes a generator, the function to minimise, and the numbers of runs and of inputs.
"""

import numpy as np
from scipy import optimize, spatial, stats


class _EnoughError(Exception):
    """Ends a search."""


def _logged(search):
    """Make a trail of every point at which `search` calls the function, restarting if it ends."""

    def make(rng, function, count, n_inputs):
        points = []

        def logged(point):
            points.append(np.clip(point, -1, 1))
            if len(points) == count:
                raise _EnoughError
            return function(points[-1][None])[0]

        try:
            while True:
                search(rng, logged, rng.uniform(-0.9, 0.9, n_inputs))
        except _EnoughError:
            return np.array(points)

    make.__name__ = search.__name__
    return make


@_logged
def nelder_mead(rng, function, start):
    simplex = start - 0.4 * np.sign(start) * np.eye(len(start) + 1, len(start), -1)
    options, box = {"initial_simplex": simplex}, [(-1, 1)] * len(start)
    optimize.minimize(function, start, method="Nelder-Mead", bounds=box, options=options)


@_logged
def quasi_newton(rng, function, start):
    """L-BFGS-B, with its finite differences and line searches."""
    optimize.minimize(function, start, method="L-BFGS-B", bounds=[(-1, 1)] * len(start))


@_logged
def powell(rng, function, start):
    optimize.minimize(function, start, method="Powell", bounds=[(-1, 1)] * len(start))


@_logged
def finite_differences(rng, function, point):
    rate, step = rng.uniform(0.02, 0.2), 10 ** rng.uniform(-6, -2)
    while True:
        here = function(point)
        slopes = [(function(point + move) - here) / step for move in step * np.eye(len(point))]
        point = np.clip(point - rate * np.array(slopes), -1, 0.99)


def gradient_descent(rng, function, count, n_inputs):
    """The simulator gives the gradient, so only the iterates are runs."""
    points, rate = [rng.uniform(-0.9, 0.9, n_inputs)], rng.uniform(0.01, 0.15)
    momentum, velocity, moves = rng.choice([0, 0, 0.7]), 0, 1e-6 * np.eye(n_inputs)
    while len(points) < count:
        slopes = (function(points[-1] + moves) - function(points[-1] - moves)) / 2e-6
        velocity = momentum * velocity - rate * slopes
        points.append(np.clip(points[-1] + velocity, -1, 1))
    return np.array(points)


@_logged
def evolution_strategy(rng, function, mean):
    """Like CMA-ES, it moves a normal distribution towards the better half of each generation."""
    covariance = 0.4**2 * np.eye(len(mean))
    while True:
        points = np.clip(rng.multivariate_normal(mean, covariance, 10), -1, 1)
        best = points[np.argsort([function(point) for point in points])[:4]]
        covariance = 0.6 * covariance + 0.4 * (best - mean).T @ (best - mean) / 4
        mean = best.mean(axis=0)


@_logged
def differential_evolution(rng, function, start):
    box, first = [(-1, 1)] * len(start), rng.uniform(-1, 1, (12, len(start)))
    optimize.differential_evolution(function, box, init=first, rng=rng, polish=False, tol=0)


@_logged
def markov_chain(rng, function, point):
    """Every proposal of a random-walk Metropolis sampler is a run."""
    value, step = function(point), rng.uniform(0.05, 0.3)
    while True:
        proposal = np.clip(point + step * rng.normal(size=len(point)), -1, 1)
        if (found := function(proposal)) < value + 0.2 * rng.exponential():
            point, value = proposal, found


def bayesian_optimisation(rng, function, count, n_inputs):
    """Ten random runs are followed by those with a Gaussian process's best expected improvement."""

    def kernel(a, b):
        r = spatial.distance.cdist(a, b) * np.sqrt(5 / n_inputs)
        return (1 + r + r**2 / 3) * np.exp(-r)

    x = rng.uniform(-1, 1, (10, n_inputs))
    while len(x) < count:
        y = stats.zscore(function(x))
        near = x[y.argmin()] + rng.normal(size=(150, n_inputs)) * 10 ** rng.uniform(-2, 0, (150, 1))
        pool = np.vstack([rng.uniform(-1, 1, (150, n_inputs)), np.clip(near, -1, 1)])
        between = kernel(x, pool)
        weights = np.linalg.solve(kernel(x, x) + 1e-6 * np.eye(len(x)), between)
        deviation = np.sqrt(np.maximum(1 - (weights * between).sum(axis=0), 1e-12))
        z = (y.min() - y @ weights) / deviation
        x = np.vstack([x, pool[np.argmax(deviation * (z * stats.norm.cdf(z) + stats.norm.pdf(z)))]])
    return x


TRAILS = (
    *(nelder_mead, quasi_newton, powell, finite_differences, gradient_descent),
    *(evolution_strategy, differential_evolution, markov_chain, bayesian_optimisation),
)
