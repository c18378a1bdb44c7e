"""The sample paths of anything that is computed from the inputs and from several outputs.

Each draw takes one path of every output, with the dependence that their errors have shown, and
applies the expression to those. So a quantity or a failure gets its error bar as an output does.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from cpce_flow.errors import InputError, warn
from cpce_flow.expressions.evaluation import Expression
from cpce_flow.model.paths.draws import (
    BLURRED_WIDTH,
    At,
    OutputPaths,
    Points,
    Varied,
    batches,
    blur_variance,
)
from cpce_flow.model.paths.regimes import Zone
from cpce_flow.numerics import slices
from cpce_flow.surrogate.posterior import DRAWS, antithetic
from cpce_flow.uq.evidence import Evidence
from cpce_flow.uq.plans import make_plan
from cpce_flow.uq.samples import Plan
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.statistics import Question, Subject
from cpce_flow.uq.systems.scope import CRASHED, KEPT_OUTPUTS, Scope, Values

Formula = Callable[[Values], np.ndarray]
# It gives an output's values at some points, from the normal variates of its noise.
_Rule = Callable[[OutputPaths, At, np.ndarray], np.ndarray]

# A sample has at most this many variates for the noise, since a search fails in too many.
_MOST_NOISES = 12
# A block of points holds about this many values of the outputs, and at least that many points.
_BLOCK_NUMBERS, _LEAST_BLOCK = 2**21, 64
# The errors of the left-out runs are drawn this many times, which shows them out to that score.
_LEFT_OUT_DRAWS, _SHOWN_SCORE = 128, 2.0
# A run that is known to finish, or to crash, lies this many standard deviations from the boundary.
_CERTAIN = 40.0
# The user is warned if `first` or `last` gives the end of its axis at more than this share.
_OPEN_ENDS = 0.002


@dataclass(frozen=True)
class Joint:
    """The paths of the outputs that some expressions use."""

    scope: Scope
    outputs: Mapping[int, OutputPaths]  # by their numbers in the model
    mixing: Mapping[int, np.ndarray]  # Each turns the sample's variates into that output's own.
    crashes: Zone | None  # If there is one, it takes a last variate that decides who crashes.

    @classmethod
    def of(cls, scope: Scope, names: Iterable[str], views: Mapping[int, str] = {}) -> "Joint":
        """`views` is as for `Model.paths`."""
        model, needed = scope.scenario.model, scope.needs(names)
        crashes = model.crashes if scope.has_crashes(needed) else None
        if not (columns := scope.columns(needed)):
            return cls(scope, {}, {}, crashes)
        own = {k: views[j] for k, j in enumerate(columns) if j in views}
        paths = model.select(columns).paths(own)
        if (mixing := paths.mixing).shape[1] > _MOST_NOISES:
            left, sizes, _ = np.linalg.svd(mixing, full_matrices=False)
            mixing = (left * sizes)[:, :_MOST_NOISES]
        outputs = dict(zip(columns, paths.outputs, strict=True))
        return cls(scope, outputs, dict(zip(columns, mixing, strict=True)), crashes)

    @property
    def noises(self) -> int:
        return max(map(len, self.mixing.values()), default=1) + (self.crashes is not None)

    def plan(self, scenario: Scenario) -> Plan:
        """If crashes are drawn like the outputs, then no point is weighed by its chance of one."""
        plan = replace(make_plan(scenario, len(self.outputs)), noises=self.noises)
        return plan if self.crashes is None else replace(plan, crashes=None)

    def changed(self, change: Callable[[int, OutputPaths], OutputPaths]) -> "Joint":
        return replace(self, outputs={j: change(j, paths) for j, paths in self.outputs.items()})

    def as_fitted(self) -> "Joint | None":
        """The same around the surrogates of a named solver, if those are not the default's."""
        outputs = self.scope.scenario.model.outputs
        found = self.changed(lambda j, paths: outputs.as_fitted(j, paths) or paths)
        return found if any(paths.centre for paths in found.outputs.values()) else None

    def estimate(
        self, formulas: Sequence[Formula], points: Points, variates: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The result of each formula, in shape (formulas, parts, points, 1)."""
        return self.evaluate(formulas, points, variates, OutputPaths.estimate)

    def draws(
        self,
        formulas: Sequence[Formula],
        points: Points,
        draws: range,
        variates: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        def rule(paths: OutputPaths, at: At, own: np.ndarray) -> np.ndarray:
            return paths.draws(at, draws, own)

        return self.evaluate(formulas, points, variates, rule, len(draws), draws)

    def evaluate(
        self,
        formulas: Sequence[Formula],
        points: Points,
        variates: np.ndarray | float,
        rule: _Rule,
        width: int = 1,
        draws: range | None = None,
    ) -> np.ndarray:
        """The `rule` gives `width` values at each point, which make the result's last axis."""
        each = (self._on_batch(formulas, b, variates, rule, width, draws) for b in batches(points))
        return np.concatenate(list(each), axis=1)

    def _on_batch(
        self,
        formulas: Sequence[Formula],
        parts: np.ndarray,
        variates: np.ndarray | float,
        rule: _Rule,
        width: int,
        draws: range | None,
    ) -> np.ndarray:
        x = parts.reshape(-1, parts.shape[-1])
        n_inputs = len(self.scope.scenario.model.inputs.names)
        variates = np.broadcast_to(variates, (*parts.shape[:2], self.noises)).reshape(len(x), -1)
        found = np.empty((len(formulas), len(x), width))
        for block in slices(len(x), max(_BLOCK_NUMBERS // (width * self._held), _LEAST_BLOCK)):
            output = partial(self._output, rule, At(x[block, :n_inputs]), variates[block])
            values = Values(self.scope, x[block], output, width)
            if self.crashes is None:
                self._mark(values, -_CERTAIN)
            else:
                self._mark(values, self.crashes.depths(x[block], draws) + variates[block, -1:])
            for k, formula in enumerate(formulas):
                found[k, block] = formula(values)
        return found.reshape(len(formulas), *parts.shape[:2], width)

    @cached_property
    def _held(self) -> int:
        """How many outputs' values a block holds at once."""
        in_curves = sum(len(own) for own in self.scope.curves.values() if own[0] in self.outputs)
        return min(len(self.outputs), in_curves + KEPT_OUTPUTS) + 4

    def _output(self, rule: _Rule, at: At, variates: np.ndarray, j: int) -> np.ndarray:
        return np.asarray(rule(self.outputs[j], at, self._own(variates, j)[:, None])[0])

    def _own(self, variates: np.ndarray, j: int) -> np.ndarray:
        own = variates[:, : len(mixing := self.mixing[j])] @ mixing
        if (rest := 1 - mixing @ mixing) < 1e-9:
            return np.asarray(own)
        # The rest is independent. It comes from the far digits of the first variate, so that a
        # point has the same noise in every call.
        digits = (variates[:, 0] * 1e6 * np.sqrt(j + np.pi) + 0.5) % 1
        return np.asarray(own + np.sqrt(rest) * special.ndtri(np.clip(digits, 1e-9, 1 - 1e-9)))

    def _mark(self, values: Values, crashed: np.ndarray | float) -> Values:
        if CRASHED not in self.scope.known:
            values[CRASHED] = np.asarray(crashed)
        return values

    def at_runs(self, x: np.ndarray, y: np.ndarray, *, crashed: bool = False) -> Values:
        """`x` has all the inputs, and `y` has shape (runs, outputs, width)."""
        values = Values(self.scope, x, lambda j: y[:, j], y.shape[-1])
        return self._mark(values, _CERTAIN if crashed else -_CERTAIN)

    @cached_property
    def runs(self) -> Values:
        scenario = self.scope.scenario
        runs = scenario.model.runs
        return self.at_runs(scenario.at_runs(runs.x), runs.y[..., None])

    def left_out(self, scale: float) -> Values:
        """What the fits without each run expected, plus `scale` times draws of their errors.

        An output keeps its true value at a run that its own folds never left out.
        """
        rng = np.random.default_rng([self.scope.scenario.model.settings.seed, 9])
        variates = antithetic(rng.standard_normal((self.noises, _LEFT_OUT_DRAWS // 2))).T

        def output(j: int) -> np.ndarray:
            paths, found = self.outputs[j], self.runs.output(j).repeat(_LEFT_OUT_DRAWS, axis=1)
            found[paths.left_out_rows] = paths.left_out_values(scale * self._own(variates, j))
            return found

        return self._mark(Values(self.scope, self.runs.x, output, _LEFT_OUT_DRAWS), -_CERTAIN)


@dataclass(frozen=True)
class Derived:
    """The `SamplePaths` of one formula."""

    joint: Joint
    formula: Formula
    columns: Sequence[int]  # the outputs that it uses

    @classmethod
    def of(cls, joint: Joint, expression: Expression) -> "Derived":
        return cls(joint, partial(_finite, expression), joint.scope.columns(expression.names))

    @property
    def _paths(self) -> Iterator[OutputPaths]:
        return (self.joint.outputs[j] for j in self.columns)

    @property
    def at_runs(self) -> np.ndarray:
        return np.broadcast_to(self.formula(runs := self.joint.runs), runs.shape)[:, 0]

    @cached_property
    def left_out_rows(self) -> np.ndarray:
        """With no output, nothing was fitted, and every run is foreseen exactly."""
        each = [paths.left_out_rows for paths in self._paths]
        return np.unique(np.concatenate(each or [np.arange(len(self.joint.runs.x))]))

    @property
    def varies(self) -> bool:
        return all(paths.varies for paths in self._paths)

    @property
    def is_irregular(self) -> bool:
        return any(paths.is_irregular for paths in self._paths)

    @property
    def may_be_skewed(self) -> bool:
        return True

    def estimate(self, points: Points, variates: np.ndarray | float = 0.0) -> np.ndarray:
        return np.asarray(self.joint.estimate([self.formula], points, variates)[0])

    def draws(self, points: Points, draws: range, variates: np.ndarray | float = 0.0) -> np.ndarray:
        return np.asarray(self.joint.draws([self.formula], points, draws, variates)[0])

    def varied_draws(self, varied: Varied, variates: np.ndarray | float = 0.0) -> np.ndarray:
        return np.concatenate([self.draws(*own, variates) for own in varied], axis=-1)

    def noise_variance(self, points: Points) -> np.ndarray:
        centre = self.estimate(points)[0, :, 0]
        changes = (
            self.estimate(points, unit)[0, :, 0] - centre for unit in np.eye(self.joint.noises)
        )
        return np.sum([change**2 for change in changes], axis=0)

    def left_out_values(self, deviations: np.ndarray) -> np.ndarray:
        """Each is the quantile of that normal score. A far one is reached by larger errors."""
        scales = np.ceil(np.abs(deviations) / _SHOWN_SCORE - 0.1).clip(1)
        found = np.empty((len(self.left_out_rows), len(deviations)))
        for scale in np.unique(scales):
            values, own = self.joint.left_out(scale), scales == scale
            results = np.broadcast_to(self.formula(values), values.shape)[self.left_out_rows]
            shares = special.ndtr(deviations[own] / scale)
            found[:, own] = np.quantile(results, shares, axis=1, method="nearest").T
        return found

    def offset_by(self, points: Points, deviations: np.ndarray) -> np.ndarray:
        found = self.joint.evaluate([self.formula], points, deviations, OutputPaths.offset_by)
        return np.asarray(found[0])

    def unexplained(self, points: Points, variates: np.ndarray, masses: np.ndarray) -> np.ndarray:
        (blurred,) = self.joint.evaluate(
            [self.formula], points, variates, OutputPaths.blurred, BLURRED_WIDTH
        )
        factors = [paths.variance_factors for paths in self._paths] or [np.ones(DRAWS)]
        return np.asarray(blur_variance(blurred, masses) * np.mean(factors, axis=0))

    def uncapped(self) -> "Derived":
        return replace(self, joint=self.joint.changed(lambda _, paths: paths.uncapped()))


def quantity_subjects(
    scope: Scope,
    expression: Expression,
    scenario: Scenario,
    level: float,
    probabilities: Sequence[float] | np.ndarray = (),
) -> tuple[list[Subject], Subject | None]:
    """The `views` and the `named` that `answer` takes. A second view has a higher cap."""
    joint = Joint.of(scope, expression.names)
    plan, evidence = joint.plan(scenario), Evidence.of(scenario.model, scenario.runs_are_sample)
    warn_of_open_ends(joint, [expression], plan)
    own = At(plan.large.x[:, : len(scenario.model.inputs.names)])
    raised = joint.changed(lambda _, paths: paths.capped_above(own) or paths)
    is_raised = any(raised.outputs[j] is not paths for j, paths in joint.outputs.items())
    y = Derived.of(joint, expression).at_runs
    question = Question(plan, evidence, y, level, np.asarray(probabilities))
    views = [
        Subject(Derived.of(each, expression), question) for each in [joint, raised][: 1 + is_raised]
    ]
    fitted = joint.as_fitted()
    return views, Subject(Derived.of(fitted, expression), question) if fitted else None


def _finite(expression: Expression, values: Values) -> np.ndarray:
    if np.isnan(found := expression.evaluate(values)).any():
        raise undefined(expression.text, values.scope, values.x, np.isnan(found))
    return found


def undefined(text: str, scope: Scope, x: np.ndarray, where: np.ndarray) -> InputError:
    """`where` broadcasts to (points, anything), and marks the results that are lacking."""
    point = x[np.argmax(np.atleast_2d(where).any(axis=1))]
    pairs = [
        f"{name} = {value:.4g}" for name, value in zip(scope.scenario.names, point, strict=True)
    ]
    return InputError(
        f"{text!r} has no finite value at {', '.join(pairs[:8])}{', ...' * (len(pairs) > 8)}, by "
        "the model or within its error. Guard it, as in sqrt(max(x, 0))."
    )


def warn_of_open_ends(joint: Joint, expressions: Iterable[Expression], plan: Plan) -> None:
    """`first` and `last` cannot look beyond the end of a curve."""
    scope, expressions = joint.scope, list(expressions)
    needed = scope.needs(name for each in expressions for name in each.names)
    for expression in (*expressions, *(q for n, q in scope.definitions.items() if n in needed)):
        for crossing, end in expression.crossings():
            sample = plan.small.sample
            places = joint.estimate([crossing.evaluate], sample, sample.variates)[0, 0, :, 0]
            if (share := sample.masses @ (places == end)) > _OPEN_ENDS:
                warn(
                    "curve-end",
                    f"In {expression.text!r}, the curve ends too early at {share:.1%} of the "
                    f"points. They get the end of its axis, {end:g}, where the true value is "
                    "larger. Store a longer curve, or keep your limits below that end.",
                )
