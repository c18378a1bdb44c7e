"""Tail probabilities and quantiles of an output, for the surrogate and for each draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from cpce_flow.model.paths import SamplePaths
from cpce_flow.surrogate.kernels.compiler import kernel
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.samples import REPLICATES, Plan, Sample, SmallSample, normal_scores

# Sampling errors are widened by this factor. The seed is fixed, so they would otherwise fall
# outside the bars of every design alike.
SAMPLING_FACTOR = 1.5
# Each draw gets one of these evenly spread probabilities, which sets its sampling error.
SHARES = (np.random.default_rng(0).permutation(DRAWS) + 0.5) / DRAWS
_SCORES = special.ndtri(SHARES)
_KNOTS = np.linspace(_SCORES.min(), _SCORES.max(), 25)
# If fewer points of the small sample fail, their count is too rough to divide by.
_FEW_POINTS = 32
# A tail with less probability than this gets a sample of its own.
_RARE = 2**-7
# So does a failure probability below this, if the outputs are few.
_SMALL_PROBABILITY = 0.05
# The search for a tail also tries errors of this many predictive standard deviations.
_SEARCH_DEVIATIONS = 1.5
# It keeps to the points at which a run has more than this chance to finish.
_LEAST_CHANCE = 0.01
# So many of the highest points show how a tail would go on.
_HIGHEST = 32


# It maps the scores of points to the output, with the sign that makes the wanted tail high.
Height = Callable[[np.ndarray], np.ndarray]
# The search for a tail goes no deeper than this.
LEAST_PROBABILITY = 1e-10
# Each level of subset simulation runs this many Markov chains of this length.
_CHAINS, _LENGTH = 200, 10
# The points that were found in a tail are split into at most this many clusters.
_CLUSTERS = 8
# These shares of an importance sample come from the inputs' own distribution, and from one that is
# as wide as the tail is far.
_PLAIN_SHARE, _WIDE_SHARE = 0.1, 0.1


class Target(NamedTuple):
    """The tail begins at this height, or else has this probability."""

    height: float = np.inf
    probability: float = LEAST_PROBABILITY


class Threshold(NamedTuple):
    value: float
    side: int  # 1 if outputs above it fail, and −1 if those below do

    @property
    def height(self) -> float:
        return self.side * self.value

    def fails(self, y: np.ndarray) -> np.ndarray:
        return self.side * y > self.height


def predicted(paths: SamplePaths, sample: Sample) -> np.ndarray:
    """The surrogate on the sample, with the noise that it leaves unexplained."""
    return paths.estimate(sample, sample.variates)[0, :, 0]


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


def is_rare(share: float, plan: Plan) -> bool:
    return share < _RARE and (plan.table is None or len(plan.table) > len(plan.small.remote))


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


def needs_search(share: float, plan: Plan) -> bool:
    """Whether a failure of this probability is better seen on samples of its own."""
    return is_rare(share, plan) or (share < _SMALL_PROBABILITY and plan.is_thorough)


def far_samples(
    each: Sequence[SamplePaths], plan: Plan, side: int, target: Target
) -> tuple[Sample, SmallSample]:
    """Weighted samples that reach far into one tail of each of these functions.

    Subset simulation (Au and Beck, 2001) finds where a tail lies, once for the surrogate and once
    for the surrogate with its error. A mixture of normal distributions is fitted to what they
    found, and sampled. The weights make up for that, so a poor mixture costs only precision.
    """
    if plan.table is None:
        rng = plan.rng(2)
        found = [
            subset_simulation(tail_height(paths, plan, side, with_error), plan.width, target, rng)
            for paths in each
            for with_error in (False, True)
        ]
        large = plan.finished(plan.sample(*importance_sample(found, plan.count(), rng)))
        return large, plan.shrunk(large)
    # Keep the rows with the highest outputs, and as many of the other rows with weights that make
    # up for the rest.
    depths = (-side * predicted(paths, plan.large) for paths in each)
    ranks = reduce(np.minimum, (own.argsort(kind="stable").argsort() for own in depths))
    order, count = np.argsort(ranks, kind="stable"), len(plan.small.remote) // 2
    rows = np.append(order[:count], np.sort(order[count:])[:count])
    weights = np.repeat([1, len(order) / count - 1], count) / len(order)
    return plan.large, plan.shrunk(plan.finished(plan.sample(plan.large.scores[rows], weights)))


def tail_height(paths: SamplePaths, plan: Plan, side: int, with_error: bool = False) -> Height:
    def height(scores: np.ndarray) -> np.ndarray:
        sample = plan.sample(scores)
        if with_error:
            sample = replace(sample, input_map=(*plan.variants, plan.input_map)[0])
            values = paths.offset_by(sample, _SEARCH_DEVIATIONS * sample.variates)[0, :, 0]
        else:
            values = predicted(paths, sample)
        return np.where(plan.chances(sample)[0, :, 0] > _LEAST_CHANCE, side * values, -np.inf)

    return height


def subset_simulation(
    height: Height, width: int, target: Target, rng: np.random.Generator
) -> np.ndarray:
    """The scores of points in the tail, or as near to it as the search came."""
    scores = rng.standard_normal((_CHAINS * _LENGTH, width))
    heights, probability, step = height(scores), 1.0, 0.6
    while True:
        order = np.argsort(-heights, kind="stable")
        scores, heights = scores[order], heights[order]
        floor, wanted = heights[_CHAINS], target.probability / probability * len(scores)
        if floor > target.height or wanted >= _CHAINS or floor == heights[0]:
            count = max(np.count_nonzero(heights > target.height), int(wanted), _CHAINS)
            return scores[:count]
        chains = [(scores[:_CHAINS], heights[:_CHAINS])]
        for _ in range(_LENGTH):
            # This move keeps the normal distribution, so only the level's floor can reject it.
            here, old = chains[-1]
            there = np.sqrt(1 - step**2) * here + step * rng.standard_normal(here.shape)
            taken = (new := height(there)) >= floor
            chains.append((np.where(taken[:, None], there, here), np.where(taken, new, old)))
            step = min(step * np.exp(taken.mean() - 0.4), 1.0)
        scores, heights = (np.concatenate(part) for part in zip(*chains[1:], strict=True))
        probability /= _LENGTH


def importance_sample(
    found: list[np.ndarray], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Scores around those that were `found`, and the probability that each stands for."""
    width = found[0].shape[1]
    reach = np.sqrt(max(np.mean(found[0] ** 2), 1.0))
    parts = [
        (_PLAIN_SHARE, np.zeros(width), np.ones(width)),
        (_WIDE_SHARE, np.zeros(width), np.full(width, reach)),
    ]
    for scores in found:
        for own in (clusters := _clusters(scores)):
            share = (len(own) / len(scores) + 1 / len(clusters)) / 2 / len(found)
            # A distribution narrower than the inputs' own would give weights of unbounded variance.
            share *= 1 - _PLAIN_SHARE - _WIDE_SHARE
            parts.append((share, own.mean(0), np.maximum(own.std(0), 1)))
    shares, means, deviations = map(np.array, zip(*parts, strict=True))
    scores = normal_scores(count, width + 1, rng)
    chosen = np.searchsorted(np.cumsum(shares[:-1]), special.ndtr(scores[:, 0]))
    scores = deviations.take(chosen, axis=0) * scores[:, 1:]
    scores += means.take(chosen, axis=0)
    precisions = deviations**-2.0
    constants = np.log(shares) - np.sum(np.log(deviations) + means**2 * precisions / 2, axis=1)
    # Each row has one part's density over that of the inputs, as a logarithm.
    ratios = (1 - precisions) / 2 @ scores.T**2 + (means * precisions) @ scores.T
    ratios += constants[:, None]
    top = ratios.max(axis=0)
    return scores, np.exp(-top) / np.exp(ratios - top).sum(axis=0) / count


def _clusters(scores: np.ndarray) -> list[np.ndarray]:
    """Halve the points across their longest axis, while its deviation exceeds 1."""
    clusters = [_Cluster.of(scores)]
    while len(clusters) < _CLUSTERS:
        k = max(range(len(clusters)), key=lambda k: clusters[k].excess)
        if clusters[k].excess < 1:
            break
        own, _, side = clusters.pop(k)
        clusters += map(_Cluster.of, [own[side], own[~side]])
    return [each.points for each in clusters]


class _Cluster(NamedTuple):
    points: np.ndarray
    excess: float  # the deviation along its longest axis, over what a standard normal sample has
    side: np.ndarray  # a mask of the points on one half of that axis

    @classmethod
    def of(cls, points: np.ndarray) -> "_Cluster":
        centred, (count, width) = points - points.mean(axis=0), points.shape
        _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
        # A sample's longest axis exceeds its distribution's, the more so the fewer its distinct
        # points are.
        return cls(points, sizes[0] / (np.sqrt(count) + 2 * np.sqrt(width)), centred @ axes[0] > 0)
