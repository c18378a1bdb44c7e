"""Search the nominal values for the best design that is safe, on a smooth and cheap stand-in.

Around one design, an importance sample of the scatter is drawn near each branch of failure. The
same scores then serve all designs nearby, and a logistic kernel in place of the count makes the
probability smooth, so that a descent can follow it. Sampling and solving take turns, as in the
decoupled methods (Du and Chen, 2004).

The surrogate's error enters as a shift of each margin: by its pessimistic or its optimistic size,
or by one draw of it. `search.py` then corrects the stand-in by the true error bars.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from cpce_flow.expressions.evaluation import LEAST_MARGIN, Condition
from cpce_flow.inputs.sampling import DESIGNS
from cpce_flow.numerics import slices
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.design.descent import descend, merit
from cpce_flow.uq.design.space import Scatter, Space, is_wide
from cpce_flow.uq.rare import Target, importance_sample, subset_simulation, tail_height
from cpce_flow.uq.systems.derived import Derived
from cpce_flow.uq.systems.system import System

# This many designs are screened on so many points each. At most that many of them become starts,
# which lie at least so far apart in some input.
_SCREENED, _SCREENING_POINTS, _STARTS, _APART = 256, 64, 3, 0.3
# Sampling and solving take turns this often, or until the design moves by less than that.
_ROUNDS, _SETTLED = 4, 0.03
# The importance sample has this many points for each branch, within these bounds.
_POINTS, _FEWEST_POINTS, _MOST_POINTS = 256, 512, 4096
# The objective is a mean over this many points. Its error and each margin's are taken at that many.
_MEAN_POINTS, _ERROR_POINTS, _ERROR_DRAWS = 128, 12, range(64)
# It is rough if that misses this share of its mean at one of so many cheap or other designs. The
# mean is then taken over more points, of which half are spread wider by a factor.
_MISSED, _EXAMINED, _ROUGH_POINTS, _WIDER = 0.03, 8, 4096, 2.0
# The width of the logistic kernel, in standard deviations of a margin.
_KERNEL = 0.1
# The kernel is all but 0 or 1 at this margin.
_CLEAR = 10.0
# A margin that has no scatter takes this share of its spread over all designs as its unit.
_LEAST_UNIT = 1e-3
# Log-odds times this factor vary about as much as the objective does in its own unit.
_OF_ODDS = 0.1

# It turns errors of shape (..., draws) into the shift of each row.
Shift = Callable[[np.ndarray], np.ndarray]


def by_deviations(count: float) -> Shift:
    return lambda errors: count * np.sqrt(np.mean(errors**2, axis=-1))


def by_draw(draw: int) -> Shift:
    return lambda errors: errors[..., draw]


class Constraint(NamedTuple):
    condition: Condition
    probability: float  # the most that it may have


@dataclass(frozen=True)
class Problem:
    space: Space
    system: System | None  # over all designs together
    objective: Derived | None  # None asks for the least probability of failure.
    sign: int  # of the objective, which is minimised
    constraints: Sequence[Constraint]
    is_rough: bool = False  # whether the objective's mean needs a large sample with long tails

    @cached_property
    def branches(self) -> tuple[Condition, ...]:
        return self.system.whole.branches if self.system else ()

    @cached_property
    def members(self) -> np.ndarray:
        """A mask of shape (1 + constraints, branches). Its first row is for the whole system."""
        own = [{b.limits for b in each.condition.branches} for each in self.constraints]
        rows = [[branch.limits in each for branch in self.branches] for each in own]
        return np.array([[True] * len(self.branches), *rows], dtype=bool)

    @cached_property
    def targets(self) -> np.ndarray:
        return np.array([each.probability for each in self.constraints])

    @cached_property
    def branch_targets(self) -> np.ndarray:
        """The least probability that any constraint allows each branch, or 1."""
        return np.where(self.members[1:], self.targets[:, None], 1).min(axis=0, initial=1)

    @cached_property
    def _smooth(self) -> System:
        """An output's steps would give no slope, so the stand-in does without them."""
        assert self.system is not None
        joint = self.system.views[0].changed(lambda _, paths: replace(paths, steps=None))
        units = {limit: _LEAST_UNIT * unit for limit, unit in self.system.units.items()}
        return replace(self.system, views=(joint,), spare_units=units)

    def system_at(self, design: np.ndarray) -> System:
        plan = replace(self._smooth.plan, input_map=self.space.input_map(design), variants=())
        return replace(self._smooth, plan=plan)

    @cached_property
    def usual(self) -> tuple[Scatter, Scatter]:
        """Plain samples for the objective's mean and for its error."""
        joint = self.objective.joint if self.objective else self._smooth.views[0]
        sample = joint.plan(self.space.scenario).few(_MEAN_POINTS)
        return self.space.scattered(sample), self.space.scattered(sample.first(_ERROR_POINTS))

    @cached_property
    def _of_mean(self) -> Scatter:
        if self.objective is None or not self.is_rough:
            return self.usual[0]
        # Half of the points are spread wider, and all are weighted back (Hesterberg, 1995).
        plan = self.objective.joint.plan(self.space.scenario)
        scores = plan.few(_ROUGH_POINTS).scores * np.repeat([[1], [_WIDER]], _ROUGH_POINTS // 2, 0)
        ratios = np.sum(scores**2 * (1 - _WIDER**-2) / 2 - np.log(_WIDER), axis=1)
        weights = special.expit(-ratios)
        return self.space.scattered(plan.sample(scores, weights / weights.sum()))

    def costs(self, designs: np.ndarray) -> np.ndarray:
        if self.objective is None:
            return np.zeros(len(designs))
        scatter = self._of_mean
        parts = slices(len(designs), _ROUGH_POINTS * 16 // len(scatter.x))
        values = [self.objective.estimate(*scatter.around(designs[part])).ravel() for part in parts]
        return self.sign * np.concatenate(values).reshape(len(designs), -1) @ scatter.sample.masses

    def examined(self) -> "Problem":
        """The same problem as a rough one, if a small sample misses part of the objective's mean.

        That happens if it holds a cost of rare failures, and most of all at the cheapest designs.
        """
        if self.objective is None:
            return self
        (designs, costs), rough = self._screened, replace(self, is_rough=True)
        rows = np.append(np.argsort(costs)[:_EXAMINED], range(_EXAMINED))
        found = rough.costs(designs[rows])
        sizes = np.maximum(np.abs(found), np.ptp(costs[rows[:_EXAMINED]]))
        return rough if np.any(np.abs(found - costs[rows]) > _MISSED * sizes) else self

    def cost_errors(self, designs: np.ndarray, draws: range) -> np.ndarray:
        if self.objective is None or not self.objective.columns:
            return np.zeros((len(designs), len(draws)))
        points, variates = self.usual[1].around(designs)
        errors = self.objective.draws(points, draws, variates) - self.objective.estimate(
            points, variates
        )
        return self.sign * errors.reshape(len(designs), -1, len(draws)).mean(axis=1)

    def crashing(self, designs: np.ndarray) -> np.ndarray:
        """The log-odds that a run crashes, if no mode counts that. They are kept below zero."""
        zone = self.space.scenario.model.crashes
        if zone is None or (self.system is not None and self.system.counts_crashes):
            return np.full(len(designs), -1.0)
        depths = zone.depths(self.usual[0].around(designs)[0].x).reshape(len(designs), -1)
        crash, finish = (special.logsumexp(special.log_ndtr(s * depths), axis=1) for s in (1, -1))
        return np.asarray(np.arcsinh(crash - finish))

    @cached_property
    def _screened(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self.space.scenario.model.settings.seed, 10])
        designs = DESIGNS["sobol"](_SCREENED, self.space.size, rng)
        return designs, self.costs(designs)

    @cached_property
    def cost_unit(self) -> float:
        """How much the objective differs between designs."""
        costs = self._screened[1]
        # A cost of failure dwarfs the differences between the designs that are worth a look.
        return float(
            stats.iqr(costs, rng=(0, 10) if self.is_rough else (25, 75)) or np.ptp(costs) or 1
        )

    @property
    def least_cost(self) -> float:
        """The size against which an objective near zero is judged."""
        return float(np.abs(self._screened[1]).min()) if self._is_steep else self.cost_unit / 10

    @cached_property
    def _is_steep(self) -> bool:
        """Whether the objective spans orders of magnitude, so that only its ratios matter."""
        sizes = self.sign * self._screened[1]
        return bool(sizes.min() > 0 and is_wide(*np.quantile(sizes, [0.25, 0.75])))

    def scaled(self, costs: np.ndarray) -> np.ndarray:
        """On a scale on which the designs differ by about one."""
        return np.arcsinh(costs / self.least_cost) if self._is_steep else costs / self.cost_unit

    def starts(self) -> list[np.ndarray]:
        """The best of many designs, by each margin's mean and deviation (Cornell, 1969)."""
        designs, costs = self._screened
        shortfalls = np.maximum(self.crashing(designs), 0)
        if self.system is not None:
            system = self._smooth
            scatter = self.space.scattered(system.plan.few(_SCREENING_POINTS))
            heights = _heights(system, scatter, designs)
            indices = -heights.mean(axis=2) / (heights.std(axis=2) + _LEAST_UNIT)
            wanted = -special.ndtri(self.branch_targets)[:, None]
            shortfalls += np.maximum(wanted - indices, 0).max(axis=0)
            costs = costs if self.objective else -indices.min(axis=0)
        found: list[np.ndarray] = []
        for design in designs[np.lexsort([costs, shortfalls])]:
            if len(found) < _STARTS and is_apart(design, found, _APART):
                found.append(design)
        return found

    def near(self, design: np.ndarray, earlier: "StandIn | None" = None) -> "StandIn":
        """Sample around this design. The tails of an `earlier` round stay covered too."""
        if self.system is None:
            return StandIn(self, None, [], *self.usual)
        system = self.system_at(design)
        plan, tails = system.plan, []
        rng = plan.rng(11)
        for branch, share in zip(self.branches, self.branch_targets, strict=True):
            is_set = share < 1 and self.objective is not None
            target = Target(probability=min(share, 0.1)) if is_set else Target(0.0)
            height = tail_height(system.paths(branch), plan, 1)
            tails.append(subset_simulation(height, plan.width, target, rng))
        count = 2 ** round(np.log2(np.clip(_POINTS * len(tails), _FEWEST_POINTS, _MOST_POINTS)))
        sample = plan.sample(
            *importance_sample(tails + (earlier.tails if earlier else []), count, rng)
        )
        edges = np.vstack([rng.choice(own, _ERROR_POINTS) for own in tails])
        return StandIn(
            self, system, tails, *map(self.space.scattered, (sample, plan.sample(edges)))
        )

    def settle(self, design: np.ndarray, shift: Shift) -> "Solution":
        stand_in = self.near(design)
        for _ in range(_ROUNDS):
            before, design = design, stand_in.solve(design, shift)
            if np.abs(design - before).max() < _SETTLED:
                break
            stand_in = self.near(design, stand_in)
        return Solution(design, stand_in)


def _heights(system: System, scatter: Scatter, designs: np.ndarray) -> np.ndarray:
    margins = [system.margin(branch) for branch in system.whole.branches]
    found = system.views[0].estimate(margins, *scatter.around(designs))
    # An exact tie, as of a label, holds or does not. The kernel would count it as half of each.
    found = np.where(found == 0, -_CLEAR, np.where(found == LEAST_MARGIN, _CLEAR, found))
    return found.reshape(len(margins), len(designs), -1)


class Solution(NamedTuple):
    design: np.ndarray
    stand_in: "StandIn"  # the one for the designs around it


def is_apart(design: np.ndarray, others: Sequence[np.ndarray], distance: float) -> bool:
    return all(np.abs(design - other).max() > distance for other in others)


@dataclass(frozen=True)
class StandIn:
    """The objective and the probabilities as smooth functions of the design, near one design."""

    problem: Problem
    system: System | None
    tails: list[np.ndarray]  # the scores of points in each branch's tail
    scatter: Scatter  # the importance sample
    edges: Scatter  # a few points of each tail, one branch after another

    def heights(self, designs: np.ndarray) -> np.ndarray:
        """The margins, in shape (branches, designs, points)."""
        assert self.system is not None
        return _heights(self.system, self.scatter, designs)

    def errors(self, designs: np.ndarray, draws: range = _ERROR_DRAWS) -> np.ndarray:
        """The mean error of each margin along its edge, in shape (branches, designs, draws)."""
        assert self.system is not None
        margins, joint = list(map(self.system.margin, self.problem.branches)), self.system.views[0]
        points, variates = self.edges.around(designs)
        found = joint.draws(margins, points, draws, variates) - joint.estimate(
            margins, points, variates
        )
        found = found.reshape(len(margins), len(designs), len(margins), -1, len(draws))
        return np.asarray(np.einsum("bdbpk->bdk", found) / _ERROR_POINTS)

    def odds(self, heights: np.ndarray) -> np.ndarray:
        """The log-odds of the system and of each constraint, from margins as `heights` gives."""
        logarithms = np.log(self.scatter.sample.drawn_masses + 1e-300)
        highest = np.array([heights[own].max(axis=0) for own in self.problem.members]) / _KERNEL
        fails, passes = (
            special.logsumexp(special.log_expit(side * highest) + logarithms, axis=-1)
            for side in (1, -1)
        )
        return np.asarray(fails - passes)

    def drawn_odds(self, design: np.ndarray) -> np.ndarray:
        """The same at one design under each draw, in shape (1 + constraints, DRAWS)."""
        errors = self.errors(design[None], range(DRAWS))
        return self.odds(self.heights(design[None]) + errors.mT)

    def values(self, designs: np.ndarray, shift: Shift) -> np.ndarray:
        """The objective, and then by how much each constraint's log-odds exceed its target's."""
        problem = self.problem
        costs = problem.costs(designs) + shift(problem.cost_errors(designs, _ERROR_DRAWS))
        if self.system is None:
            return costs[None]
        odds = self.odds(self.heights(designs) + shift(self.errors(designs))[..., None])
        excess = odds[1:] - special.logit(problem.targets)[:, None]
        return np.vstack([costs if problem.objective else odds[0], excess])

    def _scaled(self, designs: np.ndarray, shift: Shift, offsets: np.ndarray | float) -> np.ndarray:
        problem, values = self.problem, self.values(designs, shift)
        first = problem.scaled(values[0]) if problem.objective else values[0] * _OF_ODDS
        rest = np.vstack([(values[1:].T + offsets).T, problem.crashing(designs)])
        return np.vstack([first, rest * _OF_ODDS])

    def merit(self, design: np.ndarray, shift: Shift, offsets: np.ndarray | float = 0.0) -> float:
        return merit(self._scaled(design[None], shift, offsets)[:, 0])

    def solve(
        self, start: np.ndarray, shift: Shift, offsets: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The best design near the start, or else the one that misses the targets least.

        The `offsets` are added to the constraints' log-odds.
        """
        return descend(
            lambda designs: self._scaled(designs, shift, offsets), start, self.problem.is_rough
        )
