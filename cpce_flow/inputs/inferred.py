"""Distributions that are inferred from the runs, for inputs that have none declared.

Each input is tried as uniform, normal and Gumbel, the first two also after a warp such as the
logarithm. The largest penalised likelihood wins. If even that fails a Kolmogorov test, the input
keeps its own values, and the best family only adds tails to them.
"""

import math
from functools import cache

import numpy as np
import scipy

from cpce_flow.inputs.distributions import Distribution
from cpce_flow.inputs.marginals import Marginal, marginal_of, sample_marginal
from cpce_flow.numerics import distinct_values

# An input with at most this many values is taken to be discrete.
FEW_VALUES = 10
# The gain in log-likelihood that each warp must bring: a fixed part, and a part for each run.
_WARP_PENALTIES = np.array([[0, 0], [4, 0.03], [2, 0.02], [4, 0.04], [4, 0.04]])
# The gain that each family must bring. The uniform one pays most, as it has no tails at all.
_FAMILY_PENALTIES = np.array([3.0, 0.0, 2.0, 2.0])
# A family fits if √n times its Kolmogorov distance from the sample is below this.
_LARGEST_DISTANCE = 1.6
# Where no family fits, the likeliest one with tails is mixed in with the weight of this many runs.
TAIL_RUNS = 4
# For moments, a distribution ends beyond the runs by this many times the span of their outer fifth.
_REACH = 0.4

_GUMBEL_MEAN, _GUMBEL_STD = np.euler_gamma, np.pi / np.sqrt(6)


@cache
def standard_families() -> tuple[Distribution, ...]:
    """The uniform, the normal and both Gumbel distributions, with mean 0 and variance 1."""
    return (
        scipy.stats.uniform(-np.sqrt(3), np.sqrt(12)),
        scipy.stats.norm(),
        scipy.stats.gumbel_r(-_GUMBEL_MEAN / _GUMBEL_STD, 1 / _GUMBEL_STD),
        scipy.stats.gumbel_l(_GUMBEL_MEAN / _GUMBEL_STD, 1 / _GUMBEL_STD),
    )


class InferredDistributions:
    """For each column, a family of distributions with its mean and deviation in a variable u.

    The variable is (x − origin) / unit, or the asinh of that if the column is `warped`.
    """

    def __init__(self, x: np.ndarray) -> None:
        columns = np.sort(x.T, axis=1)
        n_inputs, n_runs = columns.shape
        inputs = np.arange(n_inputs)
        origins, units = _variables(columns)
        with np.errstate(all="ignore"):
            u = (columns - origins[..., None]) / units[..., None]
            slopes = n_runs * np.log(units)
            slopes[1:] += np.log1p(u[1:] ** 2).sum(axis=-1) / 2
            u[1:] = np.arcsinh(u[1:])
            fits = _log_likelihoods(u) - slopes - (_WARP_PENALTIES @ [1, n_runs])[:, None]
        fits[2:, 1:] = -np.inf  # A skewed family is never combined with a warp.
        fits = np.where(np.isfinite(fits), fits, -np.inf)
        warp = fits.max(axis=0).argmax(axis=0)
        self.warped = warp > 0
        self.origin, self.unit, u = origins[warp, inputs], units[warp, inputs], u[warp, inputs]
        fits = fits[:, warp, inputs]
        uniform = fits.argmax(axis=0) == 0
        mean, deviation = u.mean(axis=1), u.std(axis=1)
        middle, spread = (u[:, -1] + u[:, 0]) / 2, np.ptp(u, axis=1) * n_runs / (n_runs - 1)
        self.standard = (u - mean[:, None]) / deviation[:, None]
        self.family = 1 + fits[1:].argmax(axis=0)
        shares = np.where(
            uniform[:, None],
            0.5 + (u - middle[:, None]) / spread[:, None],
            _probabilities(self.standard)[self.family - 1, inputs],
        )
        distances = np.abs(shares - (np.arange(n_runs) + 0.5) / n_runs).max(axis=1)
        self.mixed = distances * np.sqrt(n_runs) > _LARGEST_DISTANCE
        uniform &= ~self.mixed
        self.family[uniform] = 0
        self.mean = np.where(uniform, middle, mean)
        self.deviation = np.where(uniform, spread / np.sqrt(12), deviation)

    def marginal(self, j: int) -> Marginal:
        family = marginal_of(standard_families()[self.family[j]])
        nodes, weights = family.values, family.weights
        if self.mixed[j]:
            nodes = np.append(self.standard[j], nodes)
            weights = np.append(np.ones(self.standard.shape[1]), TAIL_RUNS * weights)
        return Marginal.of(self.value(j, self.mean[j] + self.deviation[j] * nodes), weights)

    def variable(self, j: int, x: np.ndarray) -> np.ndarray:
        u = (x - self.origin[j]) / self.unit[j]
        return np.asarray(np.arcsinh(u) if self.warped[j] else u)

    def value(self, j: int, u: np.ndarray) -> np.ndarray:
        """The inverse of `variable`."""
        u = np.sinh(np.clip(u, -300, 300)) if self.warped[j] else u
        return np.asarray(self.origin[j] + self.unit[j] * u)


def inferred_marginal(column: np.ndarray) -> Marginal:
    """The distribution of one input, with its farthest tails cut off."""
    x = column[:, None]
    if distinct_values(x) <= FEW_VALUES:
        return sample_marginal(column)
    # Where the runs crowd against an end, such as zero, the output may have no meaning beyond it.
    distribution = InferredDistributions(x).marginal(0)
    (least, low, high, most) = np.quantile(x, [0, 0.2, 0.8, 1])
    ends = least - _REACH * (low - least), most + _REACH * (most - high)
    return Marginal(np.clip(distribution.values, *ends), distribution.weights)


def _variables(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The origins and units of the variables that compete for each sorted column.

    After the plain one come four warps asinh((x − origin)/unit): one that draws in both tails,
    one that is the logarithm over values of one sign, and one from each end of the range.
    """
    n_inputs, n_runs = columns.shape
    quartiles = [0, n_runs // 4, n_runs // 2, -1 - n_runs // 4, -1]
    least, low, middle, high, most = columns[:, quartiles].T
    nearest = np.maximum(least, -most)  # Not positive if the signs differ.
    origins = [middle, middle, np.zeros(n_inputs), least, most]
    units = [most - least, high - low, nearest / 100, (middle - least) / 4, (most - middle) / 4]
    return np.array(origins), np.array(units)


def _log_likelihoods(u: np.ndarray) -> np.ndarray:
    """The penalised log-likelihood of sorted values under each family, along a new first axis."""
    n_runs, deviation = u.shape[-1], u.std(axis=-1)
    standard = (u - u.mean(axis=-1, keepdims=True)) / deviation[..., None]
    gumbel = _gumbel_variables(standard)
    each_run = [
        -np.log(u[..., -1] - u[..., 0]),
        -np.log(deviation * np.sqrt(2 * np.pi * math.e)),
        *(np.log(_GUMBEL_STD / deviation) - _GUMBEL_MEAN - np.exp(-gumbel).mean(axis=-1)),
    ]
    return n_runs * np.array(each_run) - _FAMILY_PENALTIES[:, None, None]


def _gumbel_variables(standard: np.ndarray) -> np.ndarray:
    return _GUMBEL_MEAN + _GUMBEL_STD * np.array([standard, -standard])


def _probabilities(standard: np.ndarray) -> np.ndarray:
    """The distribution functions of the families with tails. SciPy's are too slow for each fold."""
    right, left = np.exp(-np.exp(np.minimum(-_gumbel_variables(standard), 100)))
    return np.array([scipy.special.ndtr(standard), right, 1 - left])
