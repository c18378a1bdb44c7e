"""Bring samples to a far tail of an output: search for it, and then sample by importance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from cpce_flow.model.paths.draws import SamplePaths
from cpce_flow.uq.samples import Plan, Sample, SmallSample, normal_scores

# A tail with less probability than this gets a sample of its own.
_RARE = 2**-7
# So does a failure probability below this, if the outputs are few.
_SMALL_PROBABILITY = 0.05
# The search for a tail also tries errors of this many predictive standard deviations.
_SEARCH_DEVIATIONS = 1.5
# It keeps to the points at which a run has more than this chance to finish.
_LEAST_CHANCE = 0.01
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


def predicted(paths: SamplePaths, sample: Sample) -> np.ndarray:
    """The surrogate on the sample, with the noise that it leaves unexplained."""
    return paths.estimate(sample, sample.variates)[0, :, 0]


def is_rare(share: float, plan: Plan) -> bool:
    return share < _RARE and (plan.table is None or len(plan.table) > len(plan.small.remote))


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
