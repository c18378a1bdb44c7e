"""Which tolerance to tighten: the failure probability if one input's spread were halved.

The input moves halfway to its mean, at every point of the samples that gave the probability itself.
Each point keeps the errors of its draws, so only the surrogate is evaluated again. Where that
leaves too few failures, the tail is searched anew.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpce_flow.inputs.sampling import InputMap
from cpce_flow.model.paths.draws import At
from cpce_flow.uq.checks import Checked, Source
from cpce_flow.uq.rare import Target
from cpce_flow.uq.samples import Plan, Sample
from cpce_flow.uq.statistics import STATISTICS, Subject
from cpce_flow.uq.tails import Tail, unseen_share

# The inputs share this many new evaluations of the surrogate, and each gets at least that many.
_POINTS, _FEWEST_POINTS = 2**17, 2**13
# The tail is searched anew if the probability falls below this share. That is done for this many
# inputs, by how much the samples are thinned for many outputs.
_MUCH_RARER, _SEARCHES = 0.15, {1: 3, 4: 1}
# Those samples are this many times smaller than the usual ones.
_THINNING = 4


@dataclass(frozen=True)
class _Halving:
    column: int
    mean: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        moved = x.copy(order="K")
        if self.column < x.shape[1]:
            moved[:, self.column] = (x[:, self.column] + self.mean) / 2
        return moved

    def of_map(self, input_map: InputMap) -> InputMap:
        quantiles, own = list(input_map.quantiles), input_map.quantiles[self.column]
        quantiles[self.column] = lambda scores: (own(scores) + self.mean) / 2
        return replace(input_map, quantiles=tuple(quantiles), rows=self(input_map.rows))

    def of_plan(self, plan: Plan) -> Plan:
        return replace(
            plan,
            input_map=self.of_map(plan.input_map),
            variants=tuple(map(self.of_map, plan.variants)),
            thinning=_THINNING,
            table=None if plan.table is None else self(plan.table),
        )


def failure_if_halved(
    subject: Subject,
    found: Checked,
    labels: Collection[int],
    search: Callable[[Plan, float], Subject] | None = None,
) -> np.ndarray:
    """The bars in shape (inputs, 3), given the one that was `found`. Labels have no spread.

    A system brings its own `search`, which gives its subject for another plan and a level.
    """
    plan, compute = subject.question.plan, STATISTICS["failure_probability"].compute
    x = plan.large.x
    means = x[0] + plan.large.drawn_masses @ (x - x[0])  # A fixed input must stay as it is.
    halvings = {j: _Halving(j, mean) for j, mean in enumerate(means) if j not in labels}
    if subject.failing.small.sample.weights is not None:
        subject = Subject(subject.paths.uncapped(), subject.question, subject.failing)
    own, short = compute(subject).values, _shortened(subject.failing, plan)
    bars = np.full((len(means), 3), np.nan)
    for j, halving in halvings.items():
        bars[j] = compute(replace(subject, tail=_moved(subject, short, halving))).values
    # Most of the short sample's own error cancels in the ratio to what it gives unchanged.
    if own[1] / 2 < (rough := compute(replace(subject, tail=short)).values[1]) < 2 * own[1]:
        bars *= own[1] / rough
    rarest = sorted(
        (j for j in halvings if bars[j, 1] < _MUCH_RARER * own[1]), key=lambda j: bars[j, 1]
    )
    for j in rarest[: _SEARCHES.get(plan.thinning, 0)]:
        searched = search or partial(_searched, subject)
        bars[j] = compute(searched(halvings[j].of_plan(plan), subject.question.level)).values
    return _as_checked(bars, own, found)


def _searched(subject: Subject, plan: Plan, level: float) -> Subject:
    question, tail = subject.question._replace(plan=plan, level=level), None
    if plan.table is None and (threshold := question.threshold):
        tail = Tail.far(subject.paths, plan, threshold.side, Target(threshold.height))
        tail = replace(tail, unseen=unseen_share(tail.many, tail.large.masses, threshold.height))
    return Subject(subject.paths, question, tail)


def _shortened(tail: Tail, plan: Plan) -> Tail:
    count = plan.count(max(_POINTS / len(plan.input_map.quantiles), _FEWEST_POINTS))
    large = tail.large.first(count if plan.table is None else _POINTS // 2)
    return replace(tail, large=large, many=tail.many[: len(large.scores)])


def _moved(subject: Subject, tail: Tail, halving: _Halving) -> Tail:
    plan, threshold = subject.question.plan, subject.question.threshold
    assert threshold is not None

    def heights(sample: Sample) -> np.ndarray:
        points = At(halving(sample.x))
        return threshold.side * subject.paths.estimate(points, sample.variates)[0, :, 0]

    def finishing(sample: Sample) -> np.ndarray:
        """By which factor each point's chance to finish has changed."""
        before, after = (plan.chances(At(x))[0, :, 0] for x in (sample.x, halving(sample.x)))
        return np.asarray(after / before)

    large, small, many = tail.large, tail.small, heights(tail.large)
    is_part = plan.table is None and len(small.remote) <= len(many)
    few = many[: len(small.remote)] if is_part else heights(small.sample)
    if plan.crashes is not None:
        total = (
            plan.small.sample.masses @ finishing(plan.small.sample) / plan.small.sample.masses.sum()
        )
        of_many, of_few = (finishing(each) / total for each in (large, small.sample))
        large = replace(large, finishing=large.finishing * of_many)
        sample = replace(small.sample, finishing=small.sample.finishing * of_few)
        small = small._replace(sample=sample, masses=small.masses * of_few[:, None])
    unseen = tail.unseen
    if large.weights is not None:
        unseen = max(unseen, unseen_share(many, large.masses, threshold.height))
    return Tail(large, small, many, few, tail.draws + (few - tail.few)[:, None], unseen)


def _as_checked(bars: np.ndarray, own: np.ndarray, found: Checked) -> np.ndarray:
    """Whatever other fits and the runs have changed in the probability's bar is changed here too.

    An upper bound that rose does so by the same amount, since halving may not touch what the model
    missed. All else changes by the same factor.
    """
    changed = bars * np.divide(found.values, own, out=np.ones(3), where=own > 0)
    if found.values[2] > own[2]:
        changed[:, 2] = bars[:, 2] + found.values[2] - own[2]
    if found.source == Source.OVERRULED:
        changed[:, 0] = np.where(np.isnan(changed[:, 0]), np.nan, 0)
    if found.values[1] > own[1]:
        changed[:, 1] = bars[:, 1] + found.values[1] - own[1]
    return np.sort(np.clip(changed, 0, 1), axis=1)
