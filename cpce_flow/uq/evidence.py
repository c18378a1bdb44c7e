"""What the runs show by themselves, apart from the model's bars.

If they are a sample of the inputs, they give *plain* intervals that need no model. And wherever
they lie, each shows whether the fit without it was right there. Those discrepancies add up to a
correction of the model's answer, as in prediction-powered inference (Angelopoulos et al., 2023).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special
from sklearn.metrics import pairwise_distances_argmin

from cpce_flow.conformal.metrics import coverage_interval
from cpce_flow.model.coordinates import Coordinates
from cpce_flow.model.model import Model
from cpce_flow.model.paths.draws import SamplePaths
from cpce_flow.model.paths.residuals import STRAY
from cpce_flow.numerics import numbered
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.samples import Sample

# The runs refute a bar if their interval of this level misses it. One call checks several bars.
SURE = 0.999
# The runs give a plain interval only if they amount to this many independent draws.
_FEWEST_DRAWS = 10
# A left-out run's predictive distribution is taken at these normal scores.
_SCORES = special.ndtri((np.arange(32) + 0.5) / 32)
# A fit that gave one of these warnings has runs that do not follow the declared distributions.
_NO_SAMPLE = {"contradicted-distribution", "outside-support"}


def share_interval(share: float, count: int, level: float) -> np.ndarray:
    """The interval of Clopper and Pearson (1934) for a share of `count` draws, and that share."""
    yes = round(count * share, 9)
    lower, upper = coverage_interval(yes, count, level)
    return np.array([lower, yes / count, upper])


@dataclass(frozen=True)
class Plain:
    """A random sample of an output. Its methods give an estimate between two bounds."""

    y: np.ndarray
    weights: np.ndarray  # They sum to 1, and are equal unless the runs form groups.
    count: int  # of independent draws

    def mean(self, level: float, deviation: float = 0.0) -> np.ndarray:
        """Student's interval, corrected for skew (Hall, 1992), with at least this `deviation`."""
        mean, own, skew, _ = self._moments
        root, steps = np.sqrt(self.count), np.array([1, 0, -1]) * self._student(level)
        if abs(a := skew / root / 3) > 1e-6:
            # The correction breaks down for a large skew, so no side falls below half of Student's.
            corrected = (np.cbrt(1 + 3 * a * (steps - a / 2)) - 1) / a
            steps = np.sign(steps) * np.maximum(np.abs(corrected), np.abs(steps) / 2)
        return np.asarray(mean - steps * max(own, deviation) / root)

    def deviation(self, level: float, kurtosis: float = 0.0) -> np.ndarray:
        """The interval of Bonett (2006), with at least this `kurtosis`."""
        _, deviation, _, own = self._moments
        error = np.sqrt((max(own, kurtosis, 3) - (self.count - 3) / self.count) / (self.count - 1))
        z = self._student(level)
        factor = self.count / max(self.count - z, 1)
        ends = factor * np.exp(np.array([-1, 1]) * min(z * factor * error, 50))
        return np.asarray(deviation * np.sqrt([min(ends[0], 1), 1, ends[1]]))

    def quantile(self, probability: float, level: float) -> np.ndarray:
        """Order statistics, which hold for any distribution. An end may be infinite."""
        order, count = np.argsort(self.y), self.count
        below = special.bdtr(np.arange(count + 1), count, probability)
        ranks = np.searchsorted(below, [(1 - level) / 2, (1 + level) / 2]) + np.array([0, 1])
        shares = np.array([ranks[0] / count, probability, ranks[1] / count])
        places = np.searchsorted(np.append(0, self.weights[order].cumsum()), shares - 1e-9)
        return np.concatenate([[-np.inf], self.y[order], [np.inf]])[places]

    @property
    def kurtosis(self) -> float:
        return self._moments[3]

    def _student(self, level: float) -> float:
        return float(special.stdtrit(self.count - 1, (1 + level) / 2))

    @cached_property
    def _moments(self) -> tuple[float, float, float, float]:
        mean = self.y[0] + self.weights @ (self.y - self.y[0])
        unit = np.abs(centred := self.y - mean).max() or 1.0
        second, third, fourth = (self.weights @ (centred / unit) ** k for k in (2, 3, 4))
        deviation = unit * np.sqrt(second * self.count / (self.count - 1))
        second = second or 1.0
        return mean, deviation, third / second**1.5, fourth / second**2


@dataclass(frozen=True)
class Evidence:
    """The runs as witnesses for one question. All outputs share this."""

    coordinates: Coordinates
    x: np.ndarray
    units: np.ndarray  # each run's group, numbered in an order that does not depend on the rows'
    drawn: np.ndarray  # a mask of the runs that are a sample of the question's inputs
    crashed: np.ndarray | None  # the points that were drawn with those and crashed, if known
    seed: int

    @classmethod
    def of(cls, model: Model, own_inputs: bool = True) -> "Evidence":
        """`own_inputs` says that the question keeps the model's distribution of the inputs."""
        runs, inputs, factors = model.runs, model.inputs, model.runs.structure.factors
        order, units = np.lexsort(runs.x.T), np.empty(len(runs.x), dtype=int)
        units[order] = numbered(
            np.where(runs.validating, runs.units, -1 - np.arange(len(order)))[order]
        )
        codes = {said.code for said in model.warnings or ()}
        is_unlike = inputs.is_declared and (any(factors.designed) or bool(codes & _NO_SAMPLE))
        drawn = runs.validating & (own_inputs and not factors.is_grid and not is_unlike)
        drawn = drawn if runs.chosen is None else drawn & ~runs.chosen
        crashed, stand_alone = None, len(np.unique(units[drawn])) == np.count_nonzero(drawn)
        if runs.crashed is not None and runs.crashed.chosen is not None and stand_alone:
            crashed = runs.crashed.x[~runs.crashed.chosen]
        return cls(model.coordinates, runs.x, units, drawn, crashed, model.settings.seed)

    def nearest(self, sample: Sample) -> np.ndarray:
        """The number of each point's nearest run."""
        if sample not in self._nearest:
            order = np.lexsort(self.x.T)
            points, runs = (
                np.c_[self.coordinates(x), np.zeros(len(x))] for x in (sample.x, self.x[order])
            )
            self._nearest[sample] = order[pairwise_distances_argmin(points, runs)]
        return self._nearest[sample]

    @cached_property
    def _nearest(self) -> "WeakKeyDictionary[Sample, np.ndarray]":
        return WeakKeyDictionary()

    @cached_property
    def masses(self) -> np.ndarray:
        """The probability that each drawn run stands for, and 0 for the others."""
        sizes = np.bincount(self.units, self.drawn)
        return np.asarray(self.drawn / np.maximum(sizes[self.units] * np.count_nonzero(sizes), 1))

    @cached_property
    def factors(self) -> np.ndarray:
        """Random factors on those masses, by the Bayesian bootstrap: shape (draws, runs + 1)."""
        rng = np.random.default_rng([self.seed, 6])
        return rng.exponential(size=(DRAWS, self.units.max() + 2))[:, np.append(self.units, -1)]

    def plain(self, y: np.ndarray) -> Plain | None:
        count = len(np.unique(self.units[self.drawn]))
        if count < _FEWEST_DRAWS:
            return None
        return Plain(y[self.drawn], self.masses[self.drawn], count)


class Discrepancy(NamedTuple):
    """By how much a function of the output differs from what the fits without each run expected."""

    rows: np.ndarray  # the numbers of those runs
    values: np.ndarray
    masses: np.ndarray  # the probability that each stands for
    stray: int = -1  # a run that lies far on the other side of a limit than was expected

    @classmethod
    def of(
        cls,
        function: Callable[[np.ndarray], np.ndarray],
        paths: SamplePaths,
        y: np.ndarray,
        masses: np.ndarray,
    ) -> "Discrepancy":
        rows, expected = paths.left_out_rows, function(paths.left_out_values(_SCORES))
        return cls(rows, function(y[rows]) - expected.mean(axis=1), masses[rows])

    @classmethod
    def of_event(
        cls,
        happens: Callable[[np.ndarray], np.ndarray],
        paths: SamplePaths,
        y: np.ndarray,
        masses: np.ndarray,
    ) -> "Discrepancy":
        found = cls.of(lambda values: happens(values) * 1.0, paths, y, masses)
        ends = happens(paths.left_out_values(np.array([-STRAY, STRAY])))
        weights = (ends != happens(y[found.rows, None])).all(axis=1) * found.masses
        return found._replace(stray=found.rows[np.argmax(weights)]) if weights.any() else found

    def corrections(self, evidence: Evidence, level: float) -> np.ndarray:
        """The least and the greatest correction that is plausible at this level.

        As in the interval of Clopper and Pearson, each end allows for one more run like the worst.
        """
        terms, factors = self.masses * self.values, evidence.factors
        draws, unseen = factors[:, self.rows] @ terms, factors[:, -1]
        lowest, highest = draws + unseen * min(terms.min(), 0), draws + unseen * max(terms.max(), 0)
        return np.array(
            [np.quantile(lowest, (1 - level) / 2), np.quantile(highest, (1 + level) / 2)]
        )

    @property
    def sure_correction(self) -> float:
        """The part of the correction that chance cannot explain."""
        terms = self.masses * self.values
        margin = special.ndtri((1 + SURE) / 2) * np.linalg.norm(terms)
        return float(np.sign(terms.sum()) * max(abs(terms.sum()) - margin, 0))
