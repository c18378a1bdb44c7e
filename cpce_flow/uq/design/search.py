"""The best nominal values whose probability of failure meets its target at the top of its bar.

`problem.py` finds candidates. The best one is then moved until the very bar that `propagate` gives
meets the target. That bar has a higher level than was asked for, since a search favours the designs
at which the surrogate happens to err on the safe side.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.checks import Checked, answer
from cpce_flow.uq.design.problem import (
    Constraint,
    Problem,
    Solution,
    StandIn,
    by_deviations,
    by_draw,
    is_apart,
)
from cpce_flow.uq.design.space import Space
from cpce_flow.uq.design.targets import SYSTEM, check_aims, read_targets
from cpce_flow.uq.learning import (
    CANDIDATES,
    Acquisition,
    acquisition_plan,
    choose,
    near_edge,
    overall,
)
from cpce_flow.uq.propagation import check_level
from cpce_flow.uq.questions import Request
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.statistics import HIGHEST_LEVEL
from cpce_flow.uq.systems.derived import Derived, Joint, quantity_subjects
from cpce_flow.uq.systems.risks import Risks, assess
from cpce_flow.uq.systems.system import System

# The alternatives to the chosen design are those that these draws of the error would choose.
_ALTERNATIVE_DRAWS = range(0, 12, 2)
# Two solutions are the same if they lie nearer than this.
_SAME = 0.1
# The design is moved at most this often. It stays once its bar ends within this many log-odds of
# the target, and each move aims at the middle of that margin.
_MOVES, _MARGIN = 8, 0.1
# A constraint has no say in the level or in a move if its log-odds lie this far below the target's.
_SLACK = 3.0


class Trial(NamedTuple):
    """A design with its true bars."""

    design: np.ndarray
    stand_in: StandIn  # the one that led to it
    risks: Risks | None
    bars: np.ndarray  # (targets, 3)
    is_safe: bool


@dataclass(frozen=True)
class Search:
    """One search for a design. Each stage is worked out when it is first read."""

    request: Request
    targets: Mapping[str | None, float]
    asked_level: float

    @classmethod
    def of(cls, request: Request, probability: Any, level: float) -> "Search":
        targets = read_targets(probability, list(request.modes))
        check_level(level)
        ranges = request.scope.scenario.ranges
        check_aims(int(bool(request.objective)), bool(request.modes), bool(targets), bool(ranges))
        return cls(request, targets, level)

    @cached_property
    def problem(self) -> Problem:
        request, scope = self.request, self.request.scope
        system = System.of(request.modes.values(), scope) if request.modes else None
        objective, sign = None, 1
        if request.objective:
            expression, sign = request.objective
            objective = Derived.of(Joint.of(scope, expression.names), expression)
        constraints = [
            Constraint(system.whole if name is SYSTEM else request.modes[name], target)
            for name, target in self.targets.items()
            if system is not None
        ]
        return Problem(Space(scope.scenario), system, objective, sign, constraints).examined()

    @cached_property
    def candidates(self) -> list[Solution]:
        """The distinct local solutions for the surrogate with its error, the best first."""
        problem, shift = self.problem, by_deviations(_deviations(self.asked_level))
        found: list[Solution] = []
        for start in problem.starts():
            design = problem.near(start).solve(start, shift)
            if is_apart(design, [each.design for each in found], _SAME):
                found.append(problem.settle(design, shift))
        found.sort(key=lambda each: each.stand_in.merit(each.design, shift))
        earlier = ([each.design for each in found[:k]] for k in range(len(found)))
        return [
            own
            for own, others in zip(found, earlier, strict=True)
            if is_apart(own.design, others, _SAME)
        ]

    @cached_property
    def _alternatives(self) -> list[Solution]:
        """The best designs if the simulator were as some draws say (Thompson, 1933)."""
        found = []
        for shift in map(by_draw, _ALTERNATIVE_DRAWS):
            each = (Solution(own.solve(start, shift), own) for start, own in self.candidates)
            found.append(min(each, key=lambda own: own.stand_in.merit(own.design, shift)))
        return found

    @cached_property
    def level(self) -> float:
        """The level at which the bars' tops hold for the design and its alternatives at once."""
        problem, best = self.problem, self.candidates[0]
        each, tail = [best, *self._alternatives], (1 + self.asked_level) / 2
        draws = np.array([problem.cost_errors(own.design[None], range(DRAWS)) for own in each])
        if problem.system is not None:
            odds = np.array([own.stand_in.drawn_odds(own.design) for own in each])
            matter = (
                np.quantile(odds[0, 1:], tail, axis=1) > special.logit(problem.targets) - _SLACK
            )
            own = odds[:, np.append(problem.objective is None, matter)]
            draws = np.concatenate([draws, own], axis=1)
        draws = draws[:, np.ptp(draws[0], axis=-1) > 0]
        shares = stats.rankdata(draws, axis=-1).max(axis=0) / (draws.shape[-1] + 1)
        top = np.quantile(shares, tail, axis=-1).max(initial=tail)
        return max(round(min(float(2 * top - 1), HIGHEST_LEVEL), 3), self.asked_level)

    def scenario(self, design: np.ndarray) -> Scenario:
        return self.request.scope.scenario.at(self.problem.space.nominal(design))

    def _tried(self, design: np.ndarray, stand_in: StandIn) -> Trial:
        if (system := self.problem.system) is None:
            return Trial(design, stand_in, None, np.empty((0, 3)), True)
        risks = assess(system.under(self.scenario(design)), self.request.modes, self.level)
        found = (risks.system if name is SYSTEM else risks.modes[name] for name in self.targets)
        bars = np.reshape([each.values for each in found], (-1, 3))
        return Trial(
            design, stand_in, risks, bars, bool(np.all(bars[:, 2] <= self.problem.targets))
        )

    def _excess(self, probabilities: np.ndarray) -> np.ndarray:
        odds = special.logit(np.clip(probabilities, 1e-14, 1 - 1e-6))
        return np.asarray(odds - special.logit(self.problem.targets))

    @cached_property
    def best(self) -> Trial:
        """The best design that is safe, or else the one that misses its targets least."""
        trials: list[Trial] = []
        for candidate in self.candidates:
            to_beat = min((self._cost(each) for each in trials if each.is_safe), default=np.inf)
            is_cheaper = (
                self.problem.objective and self.problem.costs(candidate.design[None]) < to_beat
            )
            if to_beat == np.inf or is_cheaper:
                trials += self._moved(candidate)
        if safe := [trial for trial in trials if trial.is_safe]:
            return min(safe, key=self._cost)
        return min(trials, key=lambda trial: self._excess(trial.bars[:, 2]).max())

    def _cost(self, trial: Trial) -> float:
        if self.problem.objective is None and trial.risks is not None:
            return float(trial.risks.system.values[2])
        return float(self.problem.costs(trial.design[None])[0])

    def _moved(self, candidate: Solution) -> list[Trial]:
        """Correct the stand-in by what the true bars show at its solution, and solve again."""
        (design, stand_in), shift = candidate, by_deviations(_deviations(self.level))
        offsets, misses = np.zeros((2, len(self.targets)))
        gains, trials = np.ones(len(self.targets)), list[Trial]()
        for move in range(_MOVES):
            design = stand_in.solve(design, shift, offsets)
            if not is_apart(design, [each.design for each in trials], 1e-5):
                break
            trials.append(trial := self._tried(design, stand_in))
            excess = self._excess(trial.bars[:, 2])
            expected = stand_in.values(design[None], shift)[1:, 0] + offsets
            binds, is_hopeless = expected > -_MARGIN, np.any(expected > 1) and np.any(excess > 1)
            is_tight = np.all(excess[binds] > -_MARGIN * (1 + move / 2))
            if is_hopeless or (trial.is_safe and is_tight):
                break
            # Later moves aim lower. The gain doubles while the bar lags, and halves once it swings.
            above, before = excess + _MARGIN * (1 + move) / 2, misses
            of_binding = np.clip(above - np.maximum(expected, 0), -_SLACK, _SLACK)
            misses = np.where(binds, of_binding, (above - expected) * (above > 0))
            gains = gains * 2.0 ** np.sign(misses * before)
            offsets = offsets + gains * misses
        return trials

    @cached_property
    def optimistic(self) -> tuple[Solution, float, bool]:
        """The best design if the surrogate errs in our favour, its objective, and if it is safe.

        The objective is one to minimise. More runs can gain no more than the way to this design.
        """
        problem, best = self.problem, self.best
        shift = by_deviations(-_deviations(self.asked_level))
        here = best.stand_in.values(best.design[None], shift)[:, 0]
        offsets = np.where(
            here[1:] > -_SLACK, np.clip(self._excess(best.bars[:, 0]) - here[1:], -1, 0), 0
        )
        each = [Solution(own.solve(start, shift, offsets), own) for start, own in self.candidates]
        found = min(each, key=lambda own: own.stand_in.merit(own.design, shift, offsets))
        there = found.stand_in.values(found.design[None], shift)[:, 0]
        least = min(there[0], here[0]) if best.is_safe else there[0]
        is_safe = (
            best.is_safe
            or bool(np.all(there[1:] + offsets < _MARGIN))
            or bool(np.all(best.bars[:, 0] <= problem.targets))
        )
        # The stand-in only tells by how much that design beats the lowest end of this one's bar.
        lowest, change = min(problem.sign * self.objective.values), least - here[0]
        value = lowest + change if problem.objective else lowest * np.exp(min(change, 0))
        return found, float(value), is_safe

    @cached_property
    def objective(self) -> Checked:
        request, risks = self.request, self.best.risks
        if request.objective is None:
            assert risks is not None
            return risks.system
        scenario, expression = self.scenario(self.best.design), request.objective.expression
        views, fitted = quantity_subjects(request.scope, expression, scenario, self.level)
        return answer("mean", views, fitted)

    def next_runs(self, count: int) -> np.ndarray:
        """Runs that sharpen the bars of this design, and of those that may yet prove better."""
        problem, model = self.problem, self.request.model
        others = sorted(
            self._alternatives, key=lambda own: -np.abs(own.design - self.best.design).max()
        )
        each = [
            Solution(self.best.design, self.best.stand_in),
            self.optimistic[0],
            *others[:2],
        ]
        size = max(max(CANDIDATES, 2 * count) // len(each) // (len(problem.branches) + 1), 16)
        found = [own for solution in each for own in self._acquisitions(solution, size)]
        found = [own._replace(size=min(own.size, 1.0)) for own in found]
        most = max(own.size for own in found)
        found = [own for own in found if own.size >= most / 1000]
        return choose(found, count, model, acquisition_plan(self.request.own_scenario))

    def _acquisitions(self, solution: Solution, size: int) -> list[Acquisition]:
        problem, (design, stand_in) = self.problem, solution
        found = []
        if problem.objective is not None and (problem.objective.columns or problem.system is None):
            x = problem.usual[0].around(design[None])[0].x
            errors = problem.cost_errors(design[None], range(DRAWS))
            own = overall(problem.objective, x, np.full(len(x), 1 / len(x)), size)
            found.append(own._replace(size=float(errors.std() / problem.least_cost)))
        if stand_in.system is not None and (risks := self.best.risks) is not None:
            x, masses = stand_in.scatter.around(design[None])[0].x, stand_in.scatter.sample.masses
            shares = problem.branch_targets
            if problem.objective is None:
                shares = np.minimum(shares, max(risks.system.values[2], 1e-12))
            for branch, share in zip(problem.branches, shares, strict=True):
                found.append(near_edge(stand_in.system.paths(branch), 0.0, x, masses / share, size))
        return found


def _deviations(level: float) -> float:
    return float(special.ndtri((1 + level) / 2))
