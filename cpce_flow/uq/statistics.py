"""The statistics of an output, with bars for the errors of the surrogate, sampling and inputs.

The estimate comes from the surrogate on a large sample. Each path is compared with the surrogate on
a small sample, and the difference is added. So is a draw of the large sample's own error. The bar
holds the middle of those sums. If runs crash, each point counts by its chance to finish.

To add a statistic, write a function of a `Subject`, and list it in `STATISTICS` at the end. If
the runs can check it, add that to `checks.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from cpce_flow.model.paths.draws import SamplePaths
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.evidence import Evidence, Plain
from cpce_flow.uq.rare import LEAST_PROBABILITY, Target, is_rare
from cpce_flow.uq.samples import REPLICATES, Plan
from cpce_flow.uq.tails import SAMPLING_FACTOR, SHARES, Tail
from cpce_flow.uq.threshold import Threshold

# The draws cannot show a bar of a higher level than this.
HIGHEST_LEVEL = 0.99
# This share of a probability is added before its log-odds are taken, so that a bar can reach zero.
_FLOOR = 0.01
# If the draws lean to one side of the estimate, the other side is widened by this share of that.
_LEAN = 1.0
# A probability's bar is corrected for bias by at most this much, in log-odds.
_MOST_BIAS = 1.0
# The weight of a tail is judged from this many extreme points, and its index is cut off here.
_EXTREMES, _HEAVIEST_TAIL = 32, 0.95
_SAMPLING_ERRORS = SAMPLING_FACTOR * stats.t.ppf(SHARES, REPLICATES - 1) / np.sqrt(REPLICATES)


class Question(NamedTuple):
    plan: Plan
    evidence: Evidence
    y: np.ndarray  # the output at the runs
    level: float
    probabilities: np.ndarray  # whose quantiles are wanted
    threshold: Threshold | None = None
    search: bool = True  # whether a rare failure is worth a search
    # If crashed runs are counted too, this share of the drawn ones lies beyond the threshold.
    failing_crashes: float | None = None


class Bars(NamedTuple):
    values: np.ndarray  # The last axis holds the lower bound, the estimate and the upper bound.
    remote: np.ndarray | float = 0.0  # the share of each value that comes from beyond the runs


@dataclass(frozen=True)
class Subject:
    """One output's paths and the question, with the work that several statistics share."""

    paths: SamplePaths
    question: Question
    tail: Tail | None = None  # that of `failing`, if it was sampled together with others

    def at(self, level: float) -> "Subject":
        """The same subject for bars of another level. It shares the samples that are known."""
        if level == self.question.level:
            return self
        other = Subject(self.paths, self.question._replace(level=level), self.tail)
        shared = {"bulk", "failing", "tails", "plain"}
        vars(other).update({name: vars(self)[name] for name in shared & vars(self).keys()})
        return other

    @cached_property
    def bulk(self) -> Tail:
        """The surrogate and the draws, on the plain samples of the inputs."""
        return Tail.of(self.paths, self.question.plan.large, self.question.plan.small, 1)

    @cached_property
    def failing(self) -> Tail:
        """The same, on samples that have enough failures."""
        question = self.question
        assert question.threshold is not None
        plan, threshold = question.plan, question.threshold
        return self.tail or Tail.beyond(self.paths, plan, threshold, question.search)

    @cached_property
    def tails(self) -> list[tuple[Tail, int, float]]:
        """For each quantile, the tail that it lies in, that tail's side and its probability."""
        plan, found = self.question.plan, []
        sides = {1: self.bulk, -1: self.bulk.mirrored()} if len(self.question.probabilities) else {}
        for probability in self.question.probabilities:
            side, share = (1, 1 - probability) if probability > 0.5 else (-1, probability)
            is_far = is_rare(share, plan)
            far = is_far and Tail.far(self.paths, plan, side, Target(probability=share))
            found.append((far or sides[side], side, share))
        return found

    @cached_property
    def plain(self) -> Plain | None:
        return self.question.evidence.plain(self.question.y)

    @cached_property
    def tail_index(self) -> float:
        """Hill's (1975) estimate of 1/α, for an output whose tails fall like |y|^−α."""
        many, masses = self.bulk.many - self.bulk.many[0], self.bulk.large.masses
        sizes = np.abs(many - average(many, masses))[masses > masses.max() / 2]
        top = np.partition(sizes, -min(_EXTREMES, len(sizes)))[-_EXTREMES:]
        return float(np.log(top / top[0]).mean()) if top[0] else 0.0

    def moment(self, function: Callable[..., np.ndarray], order: int) -> np.ndarray:
        """The bar of a function of values and masses, for the output less its first value.

        `order` is the power of the output that the function averages, such as 2 for a variance.
        """
        bulk, first = self.bulk, self.bulk.many[0]  # That value may be huge.
        many, masses = bulk.many[:, None] - first, bulk.large.masses[:, None]
        few = function(bulk.few[:, None] - first, bulk.small.sample.masses[:, None])
        changes = function(bulk.draws - first, bulk.small.masses) - few
        changes = changes + _sampling_errors(function, many, masses)
        # A sample usually falls short of a long tail, by about as much as its ends contribute.
        doubled, estimate = masses.copy(), function(many, masses)[0]
        doubled[[np.argmin(many * masses), np.argmax(many * masses)]] *= 2
        # A power law hides more than that, and without limit as its moment ceases to exist.
        index = min(order * self.tail_index, _HEAVIEST_TAIL)
        hidden = (function(many, doubled) - estimate) * max(1, 2 * index / (1 - index))
        changes = changes + hidden * SHARES
        return _bar(estimate, estimate + changes, self.question.level)

    @cached_property
    def indices(self) -> np.ndarray:
        """The first-order and the total Sobol' indices, in shape (2, inputs, 3)."""
        paths, plan, level = self.paths, self.question.plan, self.question.level
        (large, small, varied), few = plan.pairs, plan.start

        def shares(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
            parts, whole = large.indices(values, chances)
            return parts / np.where(whole, whole, 1)

        estimate = shares(*(many := (paths.estimate(large), plan.chances(large))))
        parts, whole = large.indices(paths.varied_draws(varied), plan.varied_chances(varied))
        changes = parts / np.where(whole, whole, 1) - shares(
            paths.estimate(small), plan.chances(small)
        )
        draws = estimate + (changes + _sampling_errors(shares, *many))
        unexplained = paths.unexplained(few, few.variates, few.masses)
        lost = unexplained / np.where(whole + unexplained, whole + unexplained, 1)
        lower = _bar(estimate[..., 0], draws - lost, level)[..., 0]
        upper = _bar(estimate[..., 0], draws + lost, level)[..., 2]
        first, total = estimate = estimate[..., 0]
        if not np.triu(plan.input_map.covariance, 1).any():
            np.minimum(first, total, out=first)  # Only sampling error can have made it greater.
        return np.clip(np.stack([np.minimum(lower, estimate), estimate, upper], axis=-1), 0, 1)


def average(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("i...,i...", masses, values) / masses.sum(axis=0))


def spread(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return np.sqrt(average((values - average(values, masses)) ** 2, masses))


def _mean(subject: Subject) -> Bars:
    return Bars(subject.bulk.many[0] + subject.moment(average, 1))


def _deviation(subject: Subject) -> Bars:
    few, masses = subject.bulk.few, subject.bulk.small.sample.masses
    squares = masses * (few - average(few, masses)) ** 2
    remote = np.max(squares @ subject.bulk.small.remote) / (squares.sum() or 1)
    return Bars(np.maximum(subject.moment(spread, 2), 0), remote)


def _quantiles(subject: Subject) -> Bars:
    probabilities = subject.question.probabilities
    bars, remote = np.empty((len(probabilities), 3)), np.empty(len(probabilities))
    for k, (tail, side, share) in enumerate(subject.tails):
        estimate, draws = tail.quantile(share)
        bars[k] = _bar(side * estimate, side * draws, subject.question.level)
        remote[k] = tail.remote_share(estimate)
    return Bars(bars, remote)


def _failure(subject: Subject) -> Bars:
    if (threshold := subject.question.threshold) is None:
        return Bars(np.full(3, np.nan))
    tail = subject.failing
    estimate, draws = tail.probability(threshold.height)
    if subject.question.failing_crashes is not None:
        # The classifier of crashes has no single best fit, so its draws give the estimate too.
        estimate = float(np.median(draws))
    bar = probability_bar(estimate, draws, subject.question.level)
    return Bars(bar, tail.remote_share(threshold.height))


def _crash(subject: Subject) -> Bars:
    draws = 1 - subject.question.plan.finishing[1]
    return Bars(probability_bar(float(np.median(draws)), draws, subject.question.level))


def _failure_or_crash(subject: Subject) -> Bars:
    if (threshold := subject.question.threshold) is None:
        return Bars(np.full(3, np.nan))
    finishing, (estimate, draws) = (
        subject.question.plan.finishing[1],
        subject.failing.probability(threshold.height),
    )
    estimate, draws = 1 - float(np.median(finishing)) * (1 - estimate), 1 - finishing * (1 - draws)
    return Bars(probability_bar(estimate, draws, subject.question.level))


def probability_bar(estimate: float, draws: np.ndarray, level: float) -> np.ndarray:
    """The errors of a probability are factors, so its bar is built in log-odds."""
    floor = _FLOOR * min(np.mean(draws), 1 - np.mean(draws)) + 1e-14
    middle, odds = (special.logit((p + floor) / (1 + 2 * floor)) for p in (estimate, draws))
    bar = special.expit(_bar(middle, odds, level, _MOST_BIAS)) * (1 + 2 * floor) - floor
    lower, _, upper = np.clip(bar, 0, 1)
    # No search goes deeper than the least probability, so no bar may end below that.
    lower, upper = lower * (lower > LEAST_PROBABILITY), max(upper, LEAST_PROBABILITY)
    return np.array([min(lower, estimate), estimate, max(upper, estimate)])


def _bar(
    estimate: np.ndarray | float, draws: np.ndarray, level: float, limit: float = np.inf
) -> np.ndarray:
    """The lower bound, the estimate and the upper bound, from draws along the last axis."""
    ordered, outside = np.sort(draws), max(int((1 - level) / 2 * (DRAWS + 1)) - 1, 0)
    lower, upper = ordered[..., outside], ordered[..., -1 - outside]
    # Any error adds to a variance and to both tails, and so does the surrogate's own. So where the
    # draws are biased one way, the truth may lie as far the other way.
    bias = np.maximum(ordered[..., DRAWS // 2] - estimate, -limit) * _LEAN
    lower, upper = lower - np.maximum(bias, 0), upper - np.minimum(bias, 0)
    return np.stack([np.minimum(lower, estimate), estimate, np.maximum(upper, estimate)], axis=-1)


def _sampling_errors(statistic: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Draw sampling errors from the scatter of the replicates, which alternate on axis −2."""
    each = [
        statistic(*(own[..., k % own.shape[-2] :: REPLICATES, :] for own in arrays))
        for k in range(REPLICATES)
    ]
    return np.std(each, axis=0, ddof=1) * _SAMPLING_ERRORS


class Statistic(NamedTuple):
    compute: Callable[[Subject], Bars]
    label: str  # for a table
    long_name: str  # for a dataset
    dims: tuple[str, ...] = ()  # "probability" or "input", if it has a value for each of those
    needs_threshold: bool = False
    needs_crashes: bool = False

    @property
    def is_shared(self) -> bool:
        """Whether it is the same for all outputs."""
        return self.needs_crashes and not self.needs_threshold


# The variables of `propagate`'s result.
STATISTICS = {
    "mean": Statistic(_mean, "mean", "mean of the output"),
    "std": Statistic(_deviation, "standard deviation", "standard deviation of the output"),
    "quantiles": Statistic(
        _quantiles,
        "quantile",
        "value that the output stays below with this probability",
        ("probability",),
    ),
    "sobol_first": Statistic(
        lambda subject: Bars(subject.indices[0]),
        "first-order",
        "first-order Sobol' index",
        ("input",),
    ),
    "sobol_total": Statistic(
        lambda subject: Bars(subject.indices[1]), "total", "total Sobol' index", ("input",)
    ),
    "failure_probability": Statistic(
        _failure,
        "probability",
        "probability that the output lies beyond the threshold",
        needs_threshold=True,
    ),
    "crash_probability": Statistic(
        _crash, "probability of a crash", "probability that a run crashes", needs_crashes=True
    ),
    "failure_or_crash_probability": Statistic(
        _failure_or_crash,
        "probability of a crash or",
        "probability that a run crashes, or that its output lies beyond the threshold",
        needs_threshold=True,
        needs_crashes=True,
    ),
}
