"""The samples and the paths on which the probability of each mode, and of any, is taken."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from cpce_flow.expressions.evaluation import Condition, Limit
from cpce_flow.inputs.distributions import MAX_LABELS
from cpce_flow.numerics import resampled, slices
from cpce_flow.uq.checks import Checked, answer
from cpce_flow.uq.evidence import Evidence
from cpce_flow.uq.rare import Target, far_samples, needs_search
from cpce_flow.uq.samples import Plan, Sample, SmallSample
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.statistics import STATISTICS, Question, Subject
from cpce_flow.uq.systems.derived import Derived, Joint, undefined
from cpce_flow.uq.systems.modes import UNDECIDED, Margin, names_of
from cpce_flow.uq.systems.scope import CRASHED, Scope
from cpce_flow.uq.tails import Tail, unseen_share
from cpce_flow.uq.threshold import Threshold

FAILS = Threshold(0.0, 1)
# It is an error if more than this share of a probability is undecided.
_MOST_UNDECIDED = 0.05
# At most this many branches get a search of their own, or that many among many outputs.
_SEARCHES, _FEW_SEARCHES = 32, 8
# A value of a discrete input is scarcely sampled if it has fewer points than this.
_SCARCE = 8
# The draws of this many conditions are held at once, and smaller arrays of that many.
_TOGETHER, _AT_ONCE = 16, 512
# The spread of each comparison is taken on this many points and draws.
_PILOT, _PILOT_DRAWS = 256, range(16)
# A comparison's unit is at least this share of the surrogate's error.
_OF_ERROR = 0.1
# The value at which an output would fail is looked for at these multiples of its range.
_TRIED = np.sinh(np.linspace(-7, 7, 281)) / 10
# That is done for the comparisons that use at most this many outputs.
_FEW_OUTPUTS = 8


@dataclass(frozen=True)
class System:
    """Some conditions, of which any one is a failure, under one distribution of the inputs."""

    whole: Condition
    # The paths of the outputs, from each of the fits that suit the limits, with the best first.
    views: tuple[Joint, ...]
    scenario: Scenario
    plan: Plan
    spare_units: Mapping[Limit, float] = field(default_factory=dict)  # for those with no spread

    @classmethod
    def of(cls, conditions: Iterable[Condition], scope: Scope) -> "System":
        whole = Condition(tuple(conditions))
        joints = (Joint.of(scope, names_of([whole]), own) for own in _views(whole, scope))
        views = tuple(joint.changed(lambda _, paths: paths.uncapped()) for joint in joints)
        return cls(whole, views, scope.scenario, views[0].plan(scope.scenario))

    def under(self, scenario: Scenario) -> "System":
        """The same paths, for other distributions of the same inputs."""
        return replace(self, scenario=scenario, plan=self.views[0].plan(scenario))

    @property
    def scope(self) -> Scope:
        return self.views[0].scope

    @property
    def counts_crashes(self) -> bool:
        """Whether its probabilities are among all runs, and not only among those that finish."""
        return self.views[0].crashes is not None

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence.of(self.scenario.model, self.scenario.runs_are_sample)

    @cached_property
    def units(self) -> dict[Limit, float]:
        """The spread of each comparison, so that none outweighs another by its physical unit."""
        limits, sample = self.whole.limits, self.plan.few(_PILOT)
        each = (self._units(limits[part], sample) for part in slices(len(limits), _AT_ONCE))
        return dict(pair for own in each for pair in own.items())

    def _units(self, limits: Sequence[Limit], sample: Sample) -> dict[Limit, float]:
        formulas, joint = [limit.excess.evaluate for limit in limits], self.views[0]
        values = np.ma.masked_invalid(joint.estimate(formulas, sample, sample.variates))
        errors = joint.draws(formulas, sample, _PILOT_DRAWS, sample.variates) - values
        sizes = np.hypot(values.std(axis=(1, 2, 3)), _OF_ERROR * errors.std(axis=(1, 2, 3)))
        # A spread that is only rounding counts as none.
        sizes = np.ma.where(sizes > 1e-12 * np.abs(values).max(axis=(1, 2, 3)), sizes, 0)
        pairs = zip(limits, np.ma.filled(sizes, 0).tolist(), strict=True)
        return {limit: size or self.spare_units.get(limit, 1.0) for limit, size in pairs}

    @cached_property
    def _need_results(self) -> frozenset[Limit]:
        limits = self.whole.limits if self.counts_crashes else ()
        return frozenset(each for each in limits if self.scope.columns(each.excess.names))

    def margin(self, condition: Condition) -> Margin:
        return Margin(condition, self.units, self._need_results)

    def paths(self, condition: Condition, joint: Joint | None = None) -> Derived:
        columns = self.scope.columns(names_of([condition]))
        return Derived(joint or self.views[0], self.margin(condition), columns)

    def subjects(
        self, conditions: Sequence[Condition], level: float
    ) -> Iterator[tuple[list[Subject], Subject | None]]:
        """For each of these parts of the whole, the `views` and the `named` that `answer` takes."""
        fitted = self.views[0].as_fitted()
        joints = [*self.views, *([fitted] if fitted else [])]
        each = [self._tails(joint, conditions) for joint in joints]
        for own, *tails in zip(conditions, *each, strict=True):
            y, plan, crashes = self.paths(own).at_runs, self.plan, self._failing_crashes(own)
            question = Question(plan, self.evidence, y, level, np.zeros(0), FAILS, True, crashes)
            pairs = zip(joints, tails, strict=True)
            found = [Subject(self.paths(own, joint), question, tail) for joint, tail in pairs]
            yield found[: len(self.views)], found[-1] if fitted else None

    def _answer(
        self, condition: Condition, views: list[Subject], fitted: Subject | None
    ) -> Checked:
        """A condition on the inputs alone rests on no fit, and so needs no check."""
        names = names_of([condition])
        if self.scope.columns(names) or (self.counts_crashes and CRASHED in names):
            return answer("failure_probability", views, fitted)
        bar = STATISTICS["failure_probability"].compute(views[0]).values
        return Checked(bar)

    def assess(
        self, conditions: Sequence[Condition], level: float
    ) -> Iterator[tuple[Checked, Subject]]:
        """The checked bar of each, with the subject that gave its estimate."""
        pairs = zip(conditions, self.subjects(conditions, level), strict=True)
        return ((self._answer(own, views, fitted), views[0]) for own, (views, fitted) in pairs)

    def searched(self, plan: Plan, level: float) -> Subject:
        """The whole system on new samples, for other inputs."""
        other = replace(self, views=self.views[:1], plan=plan)
        return next(other.subjects([self.whole], level))[0][0]

    def is_divided(self, tail: Tail) -> bool:
        """Whether runs lie on both sides of failure, if their further inputs are as in failures."""
        joint, model = self.views[0], self.scenario.model
        x, margin, masses = joint.runs.x.copy(), self.margin(self.whole), tail.beyond_masses(0.0)
        fails = [self.paths(self.whole).at_runs > 0]
        if self.scenario.extras and masses.any():
            count = len(model.inputs.names)
            for point in resampled(tail.small.sample.x, masses, 8):
                x[:, count:] = point[count:]
                values = joint.at_runs(x, model.runs.y[..., None])
                fails.append(np.broadcast_to(margin(values), values.shape)[:, 0] > 0)
        if self.counts_crashes and model.runs.crashed is not None:
            fails.append(self._fail_if_crashed(self.whole, model.runs.crashed.x))
        return len(set(np.concatenate(fails).tolist())) > 1

    def _failing_crashes(self, condition: Condition) -> float | None:
        if not self.counts_crashes:
            return None
        x = self.evidence.crashed
        return (
            float(self._fail_if_crashed(condition, x).mean()) if x is not None and len(x) else 1.0
        )

    def _fail_if_crashed(self, condition: Condition, x: np.ndarray) -> np.ndarray:
        y = self.scenario.model.runs.y[:1, :, None].repeat(len(x), axis=0)
        values = self.views[0].at_runs(self.scope.scenario.at_runs(x), y, crashed=True)
        return np.broadcast_to(self.margin(condition)(values), values.shape)[:, 0] > 0

    def _tails(self, joint: Joint, conditions: Sequence[Condition]) -> Iterator[Tail]:
        """The rare conditions share one pair of samples, which covers all of their branches."""
        plan = self.plan
        plain = self._heights(joint, conditions, plan.large)
        are_rare = [needs_search(float(share), plan) for share in (plain > 0) @ plan.large.masses]
        rare = list(compress(conditions, are_rare))
        far = self._far_samples(joint, rare) if rare else None
        for part in slices(len(conditions), _TOGETHER):
            tails: dict[int, Tail] = {}
            for is_rare in set(are_rare[part]):
                rows = [k for k in range(len(conditions))[part] if are_rare[k] == is_rare]
                own = [conditions[k] for k in rows]
                large, small, unseen = far if far and is_rare else (plan.large, plan.small, {})
                many = plain[rows] if large is plan.large else self._heights(joint, own, large)
                margins, few = list(map(self.margin, own)), self._heights(joint, own, small.sample)
                each = (joint.draws(margins, s, d, s.variates) for s, d in small.varied)
                for k, *heights in zip(rows, many, few, np.concatenate([*each], -1), strict=True):
                    missed = unseen.get(conditions[k], 0.0)
                    tails[k] = Tail(large, small, heights[0], heights[1], heights[2][0], missed)
                    self._refuse_undecided(conditions[k], tails[k])
            yield from (tails[k] for k in sorted(tails))

    def _heights(self, joint: Joint, conditions: Sequence[Condition], sample: Sample) -> np.ndarray:
        """The surrogate's margins, in shape (conditions, points)."""
        margins = list(map(self.margin, conditions))
        return joint.estimate(margins, sample, sample.variates)[:, 0, :, 0]

    def _far_samples(
        self, joint: Joint, rare: Sequence[Condition]
    ) -> tuple[Sample, SmallSample, dict[Condition, float]]:
        """The samples, and for each condition the `Tail.unseen` that they leave."""
        plan, branches = self.plan, {b.limits: b for own in rare for b in own.branches}
        varying = [each for each in branches.values() if not self._is_fixed(each)]
        searched = varying or rare[:1]
        if len(varying) > (most := _SEARCHES if plan.thinning == 1 else _FEW_SEARCHES):
            means = self._heights(joint, varying, plan.few(_PILOT)).mean(axis=1)
            searched = [*(varying[k] for k in np.argsort(-means)[:most]), Condition(tuple(varying))]
        large, small = far_samples([self.paths(b, joint) for b in searched], plan, 1, Target(0.0))
        if plan.table is not None:
            return large, small, {}
        tops = self._heights(joint, varying, small.sample).max(axis=1)
        unmet, shares = list(compress(varying, tops <= 0)), self._rare_values(large)
        unseen = {b.limits: self._of_rare_values(b, shares) for b in varying}
        for some in (unmet[part] for part in slices(len(unmet), _AT_ONCE)):
            for branch, heights in zip(some, self._heights(joint, some, large), strict=True):
                unseen[branch.limits] += unseen_share(heights, large.masses, 0.0)
        return large, small, {c: max(unseen.get(b.limits, 0.0) for b in c.branches) for c in rare}

    def _is_fixed(self, branch: Condition) -> bool:
        """Whether nothing in it varies, as for a rule on sizes that have no scatter."""
        scope, scenario = self.scope, self.scenario
        fixed = {*scenario.constants, *scenario.fixed, *scope.quantities}
        fixed |= set() if self.counts_crashes or CRASHED in scope.known else {CRASHED}
        return fixed >= scope.needs(names_of([branch])).keys()

    def _rare_values(self, sample: Sample) -> dict[str, float]:
        """For each discrete input, the probability that its scarcely sampled values leave open.

        No search finds a rare label that lies between common ones.
        """
        found = {}
        for name, column in zip(self.scenario.names, sample.x.T, strict=True):
            if (own := self.scenario.atoms(name)) is not None and len(own.values) <= MAX_LABELS:
                counts = np.count_nonzero(column == own.values[:, None], axis=1)
                found[name] = float(own.weights @ ((counts < _SCARCE) / (1 + counts)))
        return found

    def _of_rare_values(self, branch: Condition, shares: Mapping[str, float]) -> float:
        names = {*self.scope.needs(names_of([branch]))}
        names |= {*self.scenario.model.inputs.names} if self.scope.columns(names) else set()
        return sum(share for name, share in shares.items() if name in names)

    def _refuse_undecided(self, condition: Condition, tail: Tail) -> None:
        undecided = tail.draws == UNDECIDED
        mass = np.mean(tail.small.masses * undecided, axis=1).sum()
        if mass > _MOST_UNDECIDED * max(tail.beyond_masses(0.0).sum(), 1e-7):
            text = " or ".join(dict.fromkeys(limit.excess.text for limit in condition.limits))
            raise undefined(text, self.scope, tail.small.sample.x, undecided)


def _views(whole: Condition, scope: Scope) -> list[dict[int, str]]:
    """The fit to draw each output from. A second set follows if any output has two that suit it.

    That depends on the value at which the output fails. It is found by moving the output alone, in
    the run that is nearest to the limit.
    """
    model, blank = scope.scenario.model, Joint(scope, {}, {}, None)
    if model.outputs.n_components is not None:  # Reduced outputs have only one fit.
        return [{}]
    x, y = blank.runs.x, model.runs.y
    found = {j: model.views(j, y[0, j]) for j in scope.columns(names_of([whole]))}
    for limit in whole.limits:
        if len(columns := scope.columns(limit.excess.names)) > _FEW_OUTPUTS:
            continue
        for j in columns:
            row = int(np.argmax(np.nan_to_num(limit.excess.evaluate(blank.runs), nan=-np.inf)))
            tried = y[row, :, None].repeat(len(_TRIED), axis=1)
            tried[j] += np.ptp(y[:, j]) * _TRIED
            fails = np.ravel(limit.excess.evaluate(blank.at_runs(x[[row]], tried[None])) > 0)
            if fails.any():
                value = tried[j, fails][np.argmin(np.abs(_TRIED[fails]))]
                found[j] = max(found[j], model.views(j, value), key=len)
    count = max(map(len, found.values()), default=1)
    return [{j: own[min(k, len(own) - 1)] for j, own in found.items()} for k in range(count)]
