"""Search the nominal values for the best design that is safe, on a smooth and cheap stand-in.

A design is a point of the unit cube. Around one design, an importance sample of the scatter is
drawn near each branch of failure. The same scores then serve all designs nearby, and a logistic
kernel in place of the count makes the probability smooth, so that a descent can follow it. Sampling
and solving take turns, as in the decoupled methods (Du and Chen, 2004).

The surrogate's error enters as a shift of each margin: by its pessimistic or its optimistic size,
or by one draw of it. `optimization.py` then corrects the stand-in by the true error bars.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from cpce_flow.expressions.evaluation import Condition
from cpce_flow.inputs.nominal import at_nominal
from cpce_flow.inputs.sampling import DESIGNS, InputMap
from cpce_flow.model.paths import At
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.derived import Derived
from cpce_flow.uq.descent import descend, merit
from cpce_flow.uq.failure import System
from cpce_flow.uq.plans import make_plan
from cpce_flow.uq.samples import Sample
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.tails import Target, importance_sample, subset_simulation, tail_height

# Each input is tabulated for these nominal values in its range, and at these normal scores.
_NODES, _SCORES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2, np.linspace(-8, 8, 321)
# Nominal values are rounded to about this share of their range.
_FINEST = 1e-4
# This many designs are screened on so many points each. At most that many of them become starts,
# which lie at least so far apart in some input.
_SCREENED, _SCREENING_POINTS, _STARTS, _APART = 256, 64, 3, 0.3
# Sampling and solving take turns this often, or until the design moves by less than that.
_ROUNDS, _SETTLED = 4, 0.03
# The importance sample has this many points for each branch, within these bounds.
_POINTS, _FEWEST_POINTS, _MOST_POINTS = 256, 512, 4096
# The objective is a mean over this many points. Its error and each margin's are taken at that many.
_MEAN_POINTS, _ERROR_POINTS, _ERROR_DRAWS = 128, 12, range(64)
# The width of the logistic kernel, in standard deviations of a margin.
_KERNEL = 0.1
# A margin's unit is at least this share of its spread over all designs.
_LEAST_UNIT = 1e-3
# Log-odds times this factor vary about as much as the objective does in its own unit.
_OF_ODDS = 0.1

# It turns errors of shape (..., draws) into the shift of each row.
Shift = Callable[[np.ndarray], np.ndarray]


def by_deviations(count: float) -> Shift:
    return lambda errors: count * np.sqrt(np.mean(errors**2, axis=-1))


def by_draw(draw: int) -> Shift:
    return lambda errors: errors[..., draw]


@dataclass(frozen=True)
class Space:
    """The designs of a scenario that has nominal values to be chosen."""

    scenario: Scenario

    @property
    def size(self) -> int:
        return len(self.scenario.ranges)

    def nominal(self, design: np.ndarray) -> dict[str, float]:
        found = {}
        for (name, (low, high)), share in zip(self.scenario.ranges.items(), design, strict=True):
            digits = -int(np.floor(np.log10((high - low) * _FINEST)))
            found[name] = min(max(round(low + float(share) * (high - low), digits), low), high)
        return found

    @cached_property
    def _middle(self) -> InputMap:
        return make_plan(self.scenario.at(self.nominal(np.full(self.size, 0.5))), 1).input_map

    @cached_property
    def _tables(self) -> dict[int, np.ndarray]:
        """For the column of each input to be chosen, its quantiles in shape (nodes, scores)."""
        tails, found = special.ndtr(-np.abs(_SCORES)), {}
        for name, span in self.scenario.ranges.items():
            own = self.scenario.distributions[name]
            each = [at_nominal(own, value) for value in np.interp(_NODES, [0, 1], span)]
            table = [np.where(_SCORES < 0, one.ppf(tails), one.isf(tails)) for one in each]
            found[self.scenario.names.index(name)] = np.array(table)
        return found

    @cached_property
    def _weights(self) -> Callable[[np.ndarray], np.ndarray]:
        """It gives the weight of each node in the quantiles for a nominal value."""
        return interpolate.make_interp_spline(_NODES, np.eye(len(_NODES)), k=3)

    def input_map(self, design: np.ndarray) -> InputMap:
        quantiles = list(self._middle.quantiles)
        for (j, table), weights in zip(self._tables.items(), self._weights(design), strict=True):
            quantiles[j] = interpolate.make_interp_spline(_SCORES, weights @ table, k=1)
        return replace(self._middle, quantiles=tuple(quantiles))

    def scattered(self, sample: Sample) -> "Scatter":
        coupled = self._middle.coupled(sample.scores)
        at_nodes = {
            j: np.array([np.interp(coupled[:, j], _SCORES, row) for row in table])
            for j, table in self._tables.items()
        }
        return Scatter(self._middle.at(coupled), at_nodes, self._weights, sample)


class Scatter(NamedTuple):
    """One sample of normal scores, which gives points around any design."""

    x: np.ndarray  # (points, inputs), around the middle of the ranges
    at_nodes: Mapping[int, np.ndarray]  # by column, in shape (nodes, points)
    weights: Callable[[np.ndarray], np.ndarray]
    sample: Sample

    def around(self, designs: np.ndarray) -> tuple[At, np.ndarray]:
        """The points of one design after another, and the variates of their noise."""
        x = np.tile(self.x, (len(designs), 1))
        for (j, values), shares in zip(self.at_nodes.items(), designs.T, strict=True):
            x[:, j] = np.ravel(self.weights(shares) @ values)
        return At(x), np.tile(self.sample.variates, (len(designs), 1))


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
        floors = {limit: _LEAST_UNIT * unit for limit, unit in self.system.units.items()}
        return replace(self.system, views=(joint,), least_units=floors)

    def system_at(self, design: np.ndarray) -> System:
        plan = replace(self._smooth.plan, input_map=self.space.input_map(design), variants=())
        return replace(self._smooth, plan=plan)

    @cached_property
    def usual(self) -> tuple[Scatter, Scatter]:
        """Plain samples for the objective's mean and for its error."""
        joint = self.objective.joint if self.objective else self._smooth.views[0]
        sample = joint.plan(self.space.scenario).few(_MEAN_POINTS)
        return self.space.scattered(sample), self.space.scattered(sample.first(_ERROR_POINTS))

    def costs(self, designs: np.ndarray) -> np.ndarray:
        if self.objective is None:
            return np.zeros(len(designs))
        values = self.objective.estimate(*self.usual[0].around(designs))
        return self.sign * values.reshape(len(designs), -1).mean(axis=1)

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
        return float(stats.iqr(self._screened[1]) or np.ptp(self._screened[1]) or 1.0)

    @property
    def least_cost(self) -> float:
        """The size against which an objective near zero is judged."""
        return self.cost_unit / 10

    def starts(self) -> list[np.ndarray]:
        """The best of many designs, by each margin's mean and deviation (Cornell, 1969)."""
        designs, costs = self._screened
        shortfalls = np.maximum(self.crashing(designs), 0)
        if self.system is not None:
            system = self._smooth
            scatter = self.space.scattered(system.plan.few(_SCREENING_POINTS))
            margins = [system.margin(branch) for branch in self.branches]
            heights = system.views[0].estimate(margins, *scatter.around(designs))
            heights = heights.reshape(len(margins), len(designs), -1)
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

    def settle(self, design: np.ndarray, shift: Shift, rounds: int = _ROUNDS) -> "Solution":
        stand_in = self.near(design)
        for _ in range(rounds):
            before, design = design, stand_in.solve(design, shift)
            if np.abs(design - before).max() < _SETTLED:
                break
            stand_in = self.near(design, stand_in)
        return Solution(design, stand_in)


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
        margins = [self.system.margin(branch) for branch in self.problem.branches]
        found = self.system.views[0].estimate(margins, *self.scatter.around(designs))
        return found.reshape(len(margins), len(designs), -1)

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
        first = values[0] / problem.cost_unit if problem.objective else values[0] * _OF_ODDS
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
        return descend(lambda designs: self._scaled(designs, shift, offsets), start)
