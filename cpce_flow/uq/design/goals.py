"""One step towards a goal: what the model says now, whether that will do, and the next runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.model.model import Model
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.uq.checks import Checked, Source, answer
from cpce_flow.uq.design.search import Search
from cpce_flow.uq.design.targets import SYSTEM, read_targets, verdict_of
from cpce_flow.uq.evidence import Evidence
from cpce_flow.uq.learning import CANDIDATES, acquisition_plan, choose, near_failure, near_threshold
from cpce_flow.uq.questions import Given, Request, paths_to
from cpce_flow.uq.statistics import Question, Subject
from cpce_flow.uq.systems.risks import assess
from cpce_flow.uq.systems.system import System
from cpce_flow.uq.threshold import Threshold

# More runs move a bar by chance, so they void a verdict only beyond this many times its tolerance.
_SLACK = 2.0
# The highest yield need not be known better than this probability of failure.
_NEGLIGIBLE = 1e-6


class Step(NamedTuple):
    lower: float  # This and the next two are the bar of the probability of failure.
    estimate: float
    upper: float
    divided: bool  # whether runs lie on both sides of the threshold
    contradicted: bool  # whether the runs contradict the model, and have widened its bar
    with_crashes: list[float] | None  # the bar if a crash counts as a failure too
    points: np.ndarray  # (batch, inputs): the next runs, with labels as their numbers
    verdict: str | None = None  # "pass", "fail" or "undecided", if there are targets
    # If a design is to be chosen: its `nominal` values, its `objective` with the bar, the `hoped`
    # objective that the surrogate's error leaves room for, and the `gap` to that as a share.
    design: dict[str, Any] | None = None

    def is_within(self, tolerance: float) -> bool:
        if self.contradicted or self.verdict == "undecided":
            return False
        if self.design is not None:
            return bool(self.verdict == "fail" or self.design["gap"] <= tolerance)
        is_narrow = self.upper - self.lower <= 2 * tolerance * self.estimate
        return self.verdict is not None or (self.divided and is_narrow)

    def refutes(self, earlier: "Step", tolerance: float) -> bool:
        """Whether this step, which has seen more runs, voids an `earlier` one's verdict."""
        if self.verdict != earlier.verdict or not self.is_within(_SLACK * tolerance):
            return True
        if self.design is not None and earlier.design is not None:
            # The earlier design cannot be safe if it beats the best that may exist.
            before, now, optimistic = (
                earlier.design["objective"][1],
                self.design["objective"][1],
                self.design["hoped"],
            )
            is_beyond = (optimistic - before) * (now - optimistic) > 0
            return bool(
                self.verdict == "pass"
                and is_beyond
                and abs(optimistic - before) > tolerance * abs(before) / 4
            )
        is_higher = self.lower > earlier.upper * (1 + tolerance)
        return self.verdict is None and (is_higher or self.upper < earlier.lower * (1 - tolerance))


def is_settled(steps: Sequence[Step], tolerance: float) -> bool:
    """Whether the answer would do twice in a row, so that a batch has tested it."""
    is_steady = len(steps) > 1 and steps[-1].verdict == steps[-2].verdict
    return is_steady and all(each.is_within(tolerance) for each in steps[-2:])


@one_thread()
def step(
    model: Model, given: Given, batch: int, probability: Any = None, level: float = 0.9
) -> Step:
    """The bars are those of `propagate`, or of `optimize` if nominal values are to be chosen."""
    request = Request.of(model, given)
    targets = read_targets(probability, list(request.modes))
    if request.objective or (request.scope.scenario.ranges and request.has_failure):
        return _towards_design(Search.of(request, probability, level), batch)
    plan, size = acquisition_plan(request.own_scenario), max(CANDIDATES, 2 * batch)
    if not request.has_failure and len(request.modes) == 1 and request.thresholds[0]:
        return _towards_threshold(request, request.thresholds[0], batch, level)
    system = System.of(request.modes.values(), request.scope)
    risks = assess(system, request.modes if targets.keys() - {SYSTEM} else {}, level)
    bars = np.array([(risks.system if k is SYSTEM else risks.modes[k]).values for k in targets])
    tails = [(system.whole, risks.subject.failing)]
    # Each mode whose verdict is open gets runs, however rare it is beside the others.
    for name, bar, target in zip(targets, bars, targets.values(), strict=True):
        if name is not SYSTEM and bar[0] <= target < bar[2]:
            ((_, own),) = system.assess([request.modes[name]], level)
            tails.append((request.modes[name], own.failing))
    points = choose(
        near_failure(system, tails[len(tails) > 1 and SYSTEM not in targets :], size),
        batch,
        model,
        plan,
    )
    verdict = verdict_of(bars, np.array([*targets.values()])) if targets else None
    return _step(risks.system, risks.is_divided, points)._replace(verdict=verdict)


def _step(found: Checked, is_divided: bool, points: np.ndarray) -> Step:
    lower, estimate, upper = found.values.tolist()
    return Step(
        lower, estimate, upper, is_divided, bool(found.source >= Source.WIDENED), None, points
    )


def _towards_threshold(request: Request, threshold: Threshold, batch: int, level: float) -> Step:
    model, plan = request.model, acquisition_plan(request.own_scenario)
    y, size = model.runs.y[:, 0], max(CANDIDATES, 2 * batch)
    question = Question(plan, Evidence.of(model), y, level, np.zeros(0), threshold)
    each = paths_to(model, 0, threshold)
    views, fails = [Subject(paths, question) for paths in each], threshold.fails(y)
    acquisitions = list(near_threshold(each[0], views[0].failing, threshold, plan, size))
    points = choose(acquisitions, batch, model, plan)
    found = _step(
        answer("failure_probability", views), bool(fails.any() and not fails.all()), points
    )
    both = answer("failure_or_crash_probability", views).values.tolist() if plan.crashes else None
    return found._replace(with_crashes=both)


def _towards_design(search: Search, batch: int) -> Step:
    problem, best, (_, optimistic, may_be_safe) = search.problem, search.best, search.optimistic
    bar, sign = search.objective.values, problem.sign
    if problem.objective is None:
        gap = (bar[2] - optimistic) / (2 * max(bar[1], _NEGLIGIBLE))
    else:
        gap = (max(sign * bar) - optimistic) / max(abs(bar[1]), problem.least_cost)
    design = {
        "nominal": problem.space.nominal(best.design),
        "objective": bar.tolist(),
        "hoped": sign * optimistic,
        "gap": float(gap),
    }
    verdict = "pass" if best.is_safe else "undecided" if may_be_safe else "fail"
    risk = best.risks.system if best.risks else Checked(np.zeros(3))
    found = _step(risk, best.risks is None or best.risks.is_divided, search.next_runs(batch))
    return found._replace(verdict=verdict if search.targets else None, design=design)
