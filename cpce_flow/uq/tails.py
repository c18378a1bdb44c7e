"""Tail probabilities and quantiles of an output, for the surrogate and for each draw."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cpce_flow.model.paths.draws import SamplePaths
from cpce_flow.surrogate.kernels.compiler import kernel
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.rare import LEAST_PROBABILITY, Target, far_samples, needs_search, predicted
from cpce_flow.uq.samples import REPLICATES, Plan, Sample, SmallSample
from cpce_flow.uq.threshold import Threshold

# Sampling errors are widened by this factor. The seed is fixed, so they would otherwise fall
# outside the bars of every design alike.
SAMPLING_FACTOR = 1.5
# Each draw gets one of these evenly spread probabilities, which sets its sampling error.
SHARES = (np.random.default_rng(0).permutation(DRAWS) + 0.5) / DRAWS
_SCORES = special.ndtri(SHARES)
_KNOTS = np.linspace(_SCORES.min(), _SCORES.max(), 25)
# If fewer points of the small sample fail, their count is too rough to divide by.
_FEW_POINTS = 32
# So many of the highest points show how a tail would go on.
_HIGHEST = 32


@dataclass(frozen=True)
class Tail:
    """One tail of an output, on a large and a small sample. Heights rise towards that tail."""

    large: Sample
    small: SmallSample
    many: np.ndarray  # the surrogate's heights on the large sample
    few: np.ndarray  # and on the small one
    draws: np.ndarray  # (small sample, DRAWS)
    unseen: float = 0.0  # the order of the probability that the samples may have missed

    @classmethod
    def of(cls, paths: SamplePaths, large: Sample, small: SmallSample, side: int) -> "Tail":
        many, few = (side * predicted(paths, each) for each in (large, small.sample))
        draws = paths.varied_draws(small.varied, small.sample.variates)[0]
        return cls(large, small, many, few, draws if side > 0 else -draws)

    @classmethod
    def far(cls, paths: SamplePaths, plan: Plan, side: int, target: Target) -> "Tail":
        """Take samples that crowd where the target is."""
        paths = paths.uncapped()
        return cls.of(paths, *far_samples([paths], plan, side, target), side)

    @classmethod
    def beyond(
        cls, paths: SamplePaths, plan: Plan, threshold: Threshold, search: bool = True
    ) -> "Tail":
        """Take samples that have enough failures, if it is allowed to `search` for them."""
        share = plan.large.masses @ threshold.fails(predicted(paths, plan.large))
        if search and needs_search(float(share), plan):
            return cls.far(paths, plan, threshold.side, Target(threshold.height))
        return cls.of(paths, plan.large, plan.small, threshold.side)

    def mirrored(self) -> "Tail":
        other = replace(self, many=-self.many, few=-self.few, draws=-self.draws)
        if self.large.is_even:  # Then one sorting serves both tails.
            vars(other)["_descents"] = [_Descent(-h[:, ::-1], s) for h, s in self._descents]
        return other

    def quantile(self, share: float) -> tuple[float, np.ndarray]:
        """The height that this share exceeds, and its draws."""
        many, few, draws = self._descents
        estimate = self.height(share)
        shares = self._sampled(share, estimate)
        # Nothing bounds a quantile that may lie beyond all points, as for a short table.
        sampled = np.where(shares < many.shares[0, 0] / 2, np.inf, many.height(shares))
        return estimate, sampled + draws.height(share) - few.height(share)

    def probability(self, height: float) -> tuple[float, np.ndarray]:
        """The share that exceeds this height, and its draws."""
        masses, failing = self.small.sample.masses, self.few > height
        estimate = min(float(self.large.masses @ (self.many > height)), 1.0)
        sampled = self._sampled(estimate, np.nextafter(height, np.inf))
        draws = self._exceeding(height)[0]
        if np.count_nonzero(failing) < _FEW_POINTS:
            draws = draws + sampled - masses @ failing
        else:
            draws = draws * sampled / (masses @ failing)
        if self.unseen:  # This is Jeffreys' posterior for a rate of which no event was seen.
            draws = draws + self.unseen * special.gammaincinv(0.5, SHARES)
        return estimate, np.clip(draws, 0, 1)

    def height(self, share: float) -> float:
        """The surrogate's height that this share exceeds."""
        return float(self._descents[0].height(share)[0])

    def beyond_masses(self, height: float) -> np.ndarray:
        """The probability that each point of the small sample adds to what exceeds this height."""
        return self._exceeding(height)[1]

    def _exceeding(self, height: float) -> tuple[np.ndarray, np.ndarray]:
        """The mass above this height in each draw, and its mean over the draws at each point."""
        if height not in self._exceeded:
            self._exceeded[height] = np.zeros(self.draws.shape[1]), np.empty(len(self.draws))
            draws, masses = map(np.ascontiguousarray, (self.draws, self.small.masses))
            _add_exceeding(draws, masses, float(height), *self._exceeded[height])
        return self._exceeded[height]

    @cached_property
    def _exceeded(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        return {}

    def remote_share(self, height: float) -> float:
        """The largest share of what exceeds this height that lies beyond the runs in one way."""
        masses = self.beyond_masses(height)
        return float(np.max(masses @ self.small.remote) / (masses.sum() or 1))

    @cached_property
    def _descents(self) -> list["_Descent"]:
        small, heights = self.small, (self.many[:, None], self.few[:, None], self.draws)
        many = None if self.large.is_even else self.large.masses[:, None]
        few = [None] * 2 if small.sample.is_even else [small.sample.masses[:, None], small.masses]
        return list(map(_Descent.of, heights, [many, *few]))

    def _sampled(self, share: float, height: float) -> np.ndarray:
        """Draw what a share of the large sample may stand for, from Jeffreys' posterior."""
        count = float(len(self.many))
        if self.large.input_map is not None:
            terms = self.large.masses * (self.many >= height)
            variance = terms.reshape(-1, REPLICATES).sum(axis=0).var(ddof=1) * REPLICATES
            variance = (variance + terms.max() ** 2) * SAMPLING_FACTOR**2
            if share * (1 - share) * variance > 0:
                count = share * (1 - share) / variance
            elif self.large.weights is not None:
                count = 1 / LEAST_PROBABILITY
        shapes = share * count + 0.5, (1 - share) * count + 0.5
        # The quantiles are slow to compute, and so smooth that some of them give the others.
        return np.interp(_SCORES, _KNOTS, special.betaincinv(*shapes, special.ndtr(_KNOTS)))


@kernel
def _add_exceeding(
    heights: np.ndarray, masses: np.ndarray, edge: float, by_draw: np.ndarray, by_point: np.ndarray
) -> None:
    """`masses` has one column, or one for each draw."""
    for i in range(len(heights)):
        total, first, shared = 0.0, masses[i, 0], masses.shape[1] == 1
        for k in range(len(by_draw)):
            mass = first if shared else masses[i, k]
            mass = mass if heights[i, k] > edge else 0.0
            by_draw[k] += mass
            total += mass
        by_point[i] = total / len(by_draw)


class _Descent(NamedTuple):
    """Heights in falling order, with the probability that each is reached."""

    heights: np.ndarray  # (columns, points), falling
    shares: np.ndarray  # the probability of each height or a greater one; one row may serve all

    @classmethod
    def of(cls, heights: np.ndarray, weights: np.ndarray | None) -> "_Descent":
        rows = np.array(heights.T, order="C")
        if weights is None:
            rows.sort()
            return cls(rows[:, ::-1], np.arange(1, len(heights) + 1)[None] / len(heights))
        order = np.argsort(-rows)
        shares = np.take_along_axis(weights.T, order, 1).cumsum(axis=1)
        return cls(np.take_along_axis(rows, order, 1), shares)

    def height(self, share: np.ndarray | float) -> np.ndarray:
        """The height for one share in each column, or for several shares in the only column."""
        places = np.ravel([np.searchsorted(row[:-1], share) for row in self.shares])
        return np.asarray(self.heights[np.arange(len(self.heights)), places])


def unseen_share(heights: np.ndarray, masses: np.ndarray, edge: float) -> float:
    """How much probability may lie above the edge, if no point of this sample does.

    It is that of one of the highest points, and falls off towards the edge as fast as those thin
    out. If they tie, as on a plateau, they show no such fall.
    """
    if (top := heights.max()) > edge:
        return 0.0
    floor = np.sort(heights)[-min(_HIGHEST, len(heights))]
    own = masses[heights >= floor]
    share = float(own @ own / (own.sum() or 1))
    if np.count_nonzero(heights == top) > 1:
        return share
    return share * float(np.exp((top - edge) / (top - floor) * np.log(_HIGHEST)))
