"""The samples of the inputs on which statistics are taken. All outputs share them.

The surrogate is cheap, and is evaluated on large samples. The draws of its error cost more, and
are evaluated on small ones. A point has a normal score for each input, and then one or more for
the noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cpce_flow.errors import InputError
from cpce_flow.inputs.sampling import DESIGNS, InputMap, conditional_scores, normal_replicates
from cpce_flow.model.paths.draws import Points, Varied
from cpce_flow.model.paths.regimes import Zone

# A sample consists of this many independent replicates, whose scatter shows its sampling error.
REPLICATES = 16
# The points of the large and of the small samples, and the most numbers that a sample may hold.
_LARGE, _SMALL, _NUMBERS = 2**16, 2**12, 2**22
# There are no statistics if a smaller share of the runs than this finishes.
_FEWEST_FINISHING = 0.01


def normal_scores(count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Scrambled Sobol' sequences, dealt in turn: row i belongs to replicate i mod `REPLICATES`."""
    return normal_replicates(count // REPLICATES, width, REPLICATES, rng).reshape(count, width)


@dataclass(frozen=True, eq=False)
class Sample:
    input_map: InputMap | None  # None takes the scores for the points themselves.
    scores: np.ndarray  # (points, inputs + noises)
    weights: np.ndarray | None = None  # the probability that each point stands for, unless equal
    # If some runs crash, this is each point's chance to finish, over that of a random point.
    finishing: np.ndarray | None = None
    noises: int = 1

    @cached_property
    def x(self) -> np.ndarray:
        scores = self.scores[:, : -self.noises]
        return scores if self.input_map is None else self.input_map.points(scores)

    @property
    def variates(self) -> np.ndarray:
        """The normal variates for each point's noise, in shape (points, noises)."""
        return self.scores[:, -self.noises :]

    def parts(self) -> Iterator[np.ndarray]:
        yield self.x

    @cached_property
    def masses(self) -> np.ndarray:
        """The probability that each point stands for, among the runs that finish."""
        return self.drawn_masses if self.finishing is None else self.drawn_masses * self.finishing

    @property
    def drawn_masses(self) -> np.ndarray:
        count = len(self.scores)
        return np.full(count, 1 / count) if self.weights is None else self.weights

    @property
    def is_even(self) -> bool:
        return self.weights is None and self.finishing is None

    def first(self, count: int) -> "Sample":
        count = min(count, len(self.scores))
        weights = None if self.weights is None else self.weights[:count] * len(self.scores) / count
        finishing = None if self.finishing is None else self.finishing[:count]
        return Sample(self.input_map, self.scores[:count], weights, finishing, self.noises)


@dataclass(frozen=True, eq=False)
class Pairs:
    """The points for the Sobol' indices of Kucherenko, Tarantola and Annoni (2012).

    Two independent samples come first. Then, for each input, the first sample follows with that
    input drawn again given the others. A correlated input also needs the second sample, with the
    first sample's value of that input and the others drawn again given that value.
    """

    input_map: InputMap
    scores: np.ndarray  # (points, 2 × inputs)

    def parts(self) -> Iterator[np.ndarray]:
        input_map = self.input_map
        one, other = map(input_map.coupled, np.split(self.scores, 2, axis=1))
        yield (first := input_map.at(one))
        yield (second := input_map.at(other))
        for j, correlated in self._inputs():
            if correlated:
                redrawn = conditional_scores(one, other, input_map.covariance, j)
                yield from map(input_map.at, redrawn)
            else:
                mixed = first.copy(order="K")
                mixed[:, j] = second[:, j]
                yield mixed

    def _inputs(self) -> Iterator[tuple[int, bool]]:
        for j, row in enumerate(self.input_map.covariance):
            if j not in self.input_map.tied:
                yield j, bool(np.count_nonzero(row) > 1)

    def indices(self, values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Var E[y | xⱼ] and E Var[y | the others], shape (2, inputs, columns); and Var y.

        `values` has shape (parts, points, columns). The inputs that are tied get NaN. `chances`
        holds the chance that each run finishes, and a difference counts only as far as its runs do.
        """

        def mean(parts: list[int], *factors: np.ndarray) -> np.ndarray:
            """The mean over the points of a product, whose factors come from these parts."""
            if chances.shape[1] > 1:
                weights = np.prod(chances[parts], axis=0) + 1e-300
                factors = (*factors, weights / weights.mean(axis=0))
            subscripts = ",".join(["ij"] * len(factors))
            return np.asarray(np.einsum(f"{subscripts}->j", *factors) / values.shape[1])

        values = values - values[0, :1]
        values -= (mean([0], values[0]) + mean([1], values[1])) / 2
        found, part = np.full((2, len(self.input_map.quantiles), values.shape[-1]), np.nan), 1
        for j, correlated in self._inputs():
            change = values[part := part + 1] - values[0]
            found[1, j] = mean([0, part], change, change) / 2
            if correlated:
                part += 1
                found[0, j] = mean([0, 1, part], values[0], values[part] - values[1])
            else:
                found[0, j] = mean([0, 1, part], values[1], change)
        return found, (mean([0], values[0], values[0]) + mean([1], values[1], values[1])) / 2


class SmallSample(NamedTuple):
    sample: Sample
    varied: Varied[Sample]  # the same scores under each distribution that the inputs might have
    remote: np.ndarray  # (points, ways): whether it lies beyond the runs, in each way that it can
    masses: np.ndarray  # (points, DRAWS or 1): those of `sample`, under each draw of the crashes


@dataclass(frozen=True)
class Plan:
    """The distribution of the inputs, and the samples that are drawn from it on first need."""

    input_map: InputMap
    # If the distribution was inferred, these are what it might be, with the likeliest first.
    variants: tuple[InputMap, ...]
    table: np.ndarray | None  # The user's own sample, which serves for all but the Sobol' indices.
    is_remote: Callable[[np.ndarray], np.ndarray]  # It gives `SmallSample.remote`.
    thinning: int  # All samples are this many times smaller, because the outputs are many.
    seed: int
    crashes: Zone | None  # where runs crash, if any did. The statistics are for those that finish.
    noises: int = 1  # Outputs that are drawn jointly need a normal variate each.

    def sample(self, scores: np.ndarray, weights: np.ndarray | None = None) -> Sample:
        """Of a table, the scores begin with the points themselves."""
        input_map = self.input_map if self.table is None else None
        return Sample(input_map, scores, weights, noises=self.noises)

    @property
    def width(self) -> int:
        return len(self.input_map.quantiles) + self.noises

    @property
    def is_thorough(self) -> bool:
        return self.thinning == 1 and self.table is None

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    def count(self, wanted: float = _LARGE, least: int = 256) -> int:
        wanted = min(wanted / self.thinning, _NUMBERS / len(self.input_map.quantiles))
        return max(2 ** round(np.log2(wanted)), least)

    @cached_property
    def large(self) -> Sample:
        return self.finished(self._drawn)

    @cached_property
    def _drawn(self) -> Sample:
        rng = self.rng(0)
        if self.table is None:
            return self.sample(normal_scores(self.count(), self.width, rng))
        rows = rng.permutation(self.table[np.lexsort(self.table.T)])
        return self.sample(np.hstack([rows, rng.standard_normal((len(rows), self.noises))]))

    def few(self, count: int) -> Sample:
        """A sample that only has to show the sizes of things."""
        if self.table is not None:
            return self._drawn.first(count)
        return self.sample(special.ndtri(DESIGNS["sobol"](count, self.width, self.rng(5))))

    @cached_property
    def start(self) -> Sample:
        """The first points of the large sample, which are enough for a variance."""
        return self.large.first(1024)

    @cached_property
    def small(self) -> SmallSample:
        return self.shrunk(self.large)

    def shrunk(self, sample: Sample) -> SmallSample:
        """The small sample that goes with this large one."""
        small, likeliest, varied = self._varied(sample)
        masses = small.masses[:, None]
        if self.crashes is not None:
            masses = (
                small.drawn_masses[:, None] * self.varied_chances(varied)[0] / self.finishing[1]
            )
        return SmallSample(small, varied, self.is_remote(likeliest.x), masses)

    def _varied(self, sample: Sample) -> tuple[Sample, Sample, Varied[Sample]]:
        if sample.input_map is None or not self.variants:
            small = sample.first(self.count(_SMALL))
            return small, small, Varied([small])
        small = sample.first(self.count(_SMALL / 4))
        likeliest, *varied = (replace(small, input_map=input_map) for input_map in self.variants)
        return small, likeliest, Varied(varied)

    def chances(self, points: Points, draws: range | None = None) -> np.ndarray:
        """The chance that a run finishes, in a shape that broadcasts to (parts, points, draws)."""
        if self.crashes is None:
            return np.ones((2 * len(self.input_map.quantiles) + 2, 1, 1))
        return special.ndtr([-self.crashes.depths(x, draws) for x in points.parts()]) + 1e-30

    def varied_chances(self, varied: Varied) -> np.ndarray:
        """The same for all draws, each at the points of its own set."""
        if self.crashes is None:
            return self.chances(varied)
        return np.concatenate([self.chances(*own) for own in varied], axis=-1)

    @cached_property
    def finishing(self) -> tuple[float, np.ndarray]:
        """The share of the runs that finish: by the likeliest zone of crashes, and by each draw."""
        draws = self.varied_chances(self._varied(self._drawn)[2])[0].mean(axis=0)
        if np.median(draws) < _FEWEST_FINISHING:
            raise InputError(
                "Under these inputs nearly all runs would crash, so the outputs have no "
                "statistics. Check the distributions and their units."
            )
        return float(self.chances(self._drawn).mean()), draws

    def finished(self, sample: Sample) -> Sample:
        """Weigh each point by its chance to finish."""
        if self.crashes is None:
            return sample
        return replace(sample, finishing=self.chances(sample)[0, :, 0] / self.finishing[0])

    @cached_property
    def pairs(self) -> tuple[Pairs, Pairs, Varied[Pairs]]:
        """For the Sobol' indices: the large set, the small one, and that under each variant."""
        n_inputs = len(self.input_map.quantiles)
        large = self.count(2 * _LARGE / (n_inputs + 2))
        scores = normal_scores(large, 2 * n_inputs, self.rng(1))
        count = self.count(_SMALL / (n_inputs + 2) / (2 if self.variants else 1), least=64)
        small = Pairs(self.input_map, scores[:count])
        varied = [replace(small, input_map=input_map) for input_map in self.variants[1:]]
        return Pairs(self.input_map, scores), small, Varied(varied or [small])
