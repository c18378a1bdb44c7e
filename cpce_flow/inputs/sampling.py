"""Drawing points of the inputs: experimental designs, and a Gaussian copula for dependence."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from cpce_flow.errors import check_choice
from cpce_flow.inputs.distributions import Distribution, is_discrete, scores_from_tails
from cpce_flow.inputs.marginals import Marginal, marginal_of
from cpce_flow.numerics import blocks

Quantiles = Callable[[np.ndarray], np.ndarray]  # It maps an input's normal scores to its values.
# Normal scores are cut off here, which leaves out a probability of 2e-33.
FARTHEST_SCORE = 12.0
# A value beyond the distribution's range gets this score.
_KNOWN_SCORE = 5.0
# A table of quantiles has this many steps. Straight lines between them are right to six digits.
_STEPS = 2**14
# That of the normal scores leaves out this much probability on each side, where they bend most.
_TAIL = 0.02

_SOBOL_BITS = 30


def _latin_hypercube(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    return scipy.stats.qmc.LatinHypercube(d, rng=rng).random(n)


def _independent(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random((n, d))


def _sobol(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # Any size is allowed.
        corners = scipy.stats.qmc.Sobol(d, bits=_SOBOL_BITS, rng=rng).random(n)
    return corners + 0.5 ** (_SOBOL_BITS + 1)


def _sobol_digits(n: int, d: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Several Sobol' sequences as whole numbers, in shape (n, count, d). `n` is a power of 2.

    Each has a linear scramble and a digital shift of its own (Matoušek, 1998). They are the very
    points of so many calls of `_sobol`, which would spend longer on scrambling than on the points.
    """
    points = scipy.stats.qmc.Sobol(d, scramble=False, bits=_SOBOL_BITS).random(n)
    bits, shape = 2 ** np.arange(_SOBOL_BITS), (d * (1 + _SOBOL_BITS), _SOBOL_BITS)
    coins = np.array([own.integers(2, size=shape, dtype=np.uint32) for own in rng.spawn(count)])
    digits = np.empty((n, count, d), np.int32)
    digits[0] = coins[:, :d] @ bits
    # Each digit keeps its place, and flips some of the lesser ones.
    bits, matrices = bits[::-1], coins[:, d:].reshape(count, d, _SOBOL_BITS, _SOBOL_BITS)
    flips = bits | (bits.astype(float) @ matrices).astype(int) % bits
    for size in 2 ** np.arange(n.bit_length() - 1):
        present = (points[size, :, None] * 2**_SOBOL_BITS).astype(int) & bits > 0
        change = np.bitwise_xor.reduce(flips * present, axis=-1).astype(np.int32)
        digits[size : 2 * size] = digits[:size] ^ change
    return digits


def normal_replicates(n: int, d: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normal scores of independently scrambled Sobol' sequences, in shape (n, count, d)."""
    digits, scores = _sobol_digits(n, d, count, rng), np.empty((n, count, d))
    for block in blocks(n, 8 * count * d, least=1):
        cube = (digits[block] + 0.5) / 2**_SOBOL_BITS
        scores[block] = _central_scores()(cube)
        outer = np.flatnonzero(np.abs(cube - 0.5) > 0.5 - _TAIL)
        scores[block].flat[outer] = scipy.special.ndtri(cube.flat[outer])
    return scores


@cache
def _central_scores() -> Quantiles:
    """The normal quantiles between the two tails, three times as quickly as SciPy gives them."""
    return _Table.of(scipy.special.ndtri, _TAIL, 1 - _TAIL)


DESIGNS: dict[str, Callable[[int, int, np.random.Generator], np.ndarray]] = {
    "lhs": _latin_hypercube,
    "random": _independent,
    "sobol": _sobol,
}


def sample(
    design: str,
    distributions: Iterable[Distribution],
    n: int,
    rng: np.random.Generator,
    correlation: Any = None,
) -> np.ndarray:
    """Draw `n` points, shape (n, inputs). Sobol' points are scrambled."""
    check_choice("design", design, DESIGNS)
    distributions = list(distributions)
    return from_cube(DESIGNS[design](n, len(distributions), rng), distributions, correlation)


def from_cube(
    cube: np.ndarray, distributions: Sequence[Distribution], correlation: Any
) -> np.ndarray:
    """Map points of the unit cube to points of the inputs."""
    pairs = zip(distributions, couple(cube, correlation).T, strict=True)
    return np.column_stack([distribution.ppf(column) for distribution, column in pairs])


@dataclass(frozen=True)
class InputMap:
    """The joint distribution as a map from independent normal scores (the Nataf transform).

    Inputs whose dependence is known only from a table are `tied`: together they take the values of
    one of its `rows`, which is drawn with the probabilities in `weights`.
    """

    quantiles: tuple[Quantiles, ...]
    covariance: np.ndarray  # (inputs, inputs), of the Gaussian copula
    tied: np.ndarray  # the numbers of those inputs
    rows: np.ndarray  # (rows, inputs)
    weights: np.ndarray | None  # (rows,); None leaves the tied inputs to the copula

    def points(self, scores: np.ndarray) -> np.ndarray:
        return self.at(self.coupled(scores))

    def coupled(self, scores: np.ndarray) -> np.ndarray:
        """Give independent scores the covariance of the copula."""
        own = scores[:, : len(self.quantiles)]
        return own if self._factor is None else own @ self._factor.T

    @cached_property
    def _factor(self) -> np.ndarray | None:
        is_identity = np.array_equal(self.covariance, np.eye(len(self.covariance)))
        return None if is_identity else np.linalg.cholesky(self.covariance)

    def at(self, coupled: np.ndarray) -> np.ndarray:
        """The points that belong to scores which are already coupled."""
        columns = np.clip(coupled.T, -FARTHEST_SCORE, FARTHEST_SCORE, order="C")
        for quantiles, own in zip(self.quantiles, columns, strict=True):
            own[:] = quantiles(own)
        x = columns.T
        if len(self.tied) and self.weights is not None:
            numbers = Marginal(np.arange(len(self.rows)), self.weights)
            drawn = numbers.quantiles(scipy.special.ndtr(coupled[:, self.tied[0]]))
            x[:, self.tied] = self.rows[:, self.tied][drawn]
        return x

    def score(self, j: int, values: np.ndarray) -> np.ndarray:
        """The normal scores of input j's values. One that has mass gets the middle of that."""
        scores = np.linspace(-_KNOWN_SCORE, _KNOWN_SCORE, 4001)
        known, places = np.unique(self.quantiles[j](scores), return_inverse=True)
        masses = np.exp(-(scores**2) / 2)
        return np.interp(
            values, known, np.bincount(places, masses * scores) / np.bincount(places, masses)
        )

    def conditional(self, given: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The scores' regression on those that are `given`, and the covariance that is left."""
        across = self.covariance[:, given]
        gains = np.linalg.solve(across[given], across.T).T
        return gains, self.covariance - gains @ across.T


def in_steps(marginal: Marginal) -> Quantiles:
    """The quantile function that takes only the marginal's own values."""
    return lambda scores: marginal.quantiles(scipy.special.ndtr(scores))


@lru_cache(maxsize=64)
def smooth_quantiles(distribution: Distribution) -> Quantiles:
    """A table of the quantiles, because SciPy's own can be slow, and wrong in far tails.

    Its scores are evenly spaced, so that none has to be searched for. A spline fills it in.
    """
    marginal = marginal_of(distribution)
    if is_discrete(distribution):
        return in_steps(marginal)
    with np.errstate(all="ignore"):
        below, above = distribution.cdf(marginal.values), distribution.sf(marginal.values)
        scores = scores_from_tails(below, above)
    near = np.abs(scores) <= FARTHEST_SCORE + 1
    scores, first = np.unique(np.maximum.accumulate(scores[near]), return_index=True)
    with np.errstate(over="ignore"):  # The spline divides by slopes, which can be nearly zero.
        spline = scipy.interpolate.PchipInterpolator(scores, marginal.values[near][first])
    return _Table.of(spline, scores[0], scores[-1])


@dataclass(frozen=True)
class _Table:
    """A function as straight lines between evenly spaced values. It is constant beyond them."""

    start: float
    density: float  # steps in each unit
    values: np.ndarray
    rises: np.ndarray

    @classmethod
    def of(cls, function: Quantiles, start: float, stop: float) -> "_Table":
        values = function(np.linspace(start, stop, _STEPS + 1))
        return cls(start, _STEPS / (stop - start), values, np.diff(values, append=values[-1]))

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        places = np.minimum(np.maximum((wanted - self.start) * self.density, 0), _STEPS)
        below = places.astype(int)
        places -= below
        places *= self.rises.take(below, mode="clip")
        places += self.values.take(below, mode="clip")
        return np.asarray(places)


def copula_covariance(correlation: Any) -> np.ndarray:
    """The covariance of normal scores that have these rank correlations."""
    covariance = 2 * np.sin(np.pi / 6 * np.asarray(correlation))
    np.fill_diagonal(covariance, 1.0)
    return covariance


def conditional_scores(
    one: np.ndarray, other: np.ndarray, covariance: np.ndarray, j: int
) -> tuple[np.ndarray, np.ndarray]:
    """Two conditional draws from two independent sets of coupled scores.

    The first is `one`, with input j drawn again given the others. The second is `other`, with input
    j taken from `one` and the others drawn again given that value.
    """
    precision, redrawn = np.linalg.solve(covariance, np.eye(len(covariance))[j]), one.copy()
    redrawn[:, j] += (other - one) @ precision / precision[j]
    return redrawn, other + np.outer(one[:, j] - other[:, j], covariance[j])


def couple(cube: np.ndarray, correlation: Any) -> np.ndarray:
    """Give independent points of the unit cube these rank correlations, if there are any."""
    if correlation is None:
        return cube
    scores = scipy.special.ndtri(cube) @ np.linalg.cholesky(copula_covariance(correlation)).T
    return np.clip(scipy.special.ndtr(scores), 2.0**-54, 1 - 2.0**-53)
