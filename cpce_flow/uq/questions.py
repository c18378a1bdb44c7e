"""Read what `propagate`, `suggest` or `optimize` is asked: inputs, quantities and failures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cpce_flow.errors import InputError, is_number, unknown
from cpce_flow.expressions.evaluation import Condition, Expression
from cpce_flow.model.model import Model
from cpce_flow.model.paths.draws import OutputPaths
from cpce_flow.uq.design.targets import ONE_OBJECTIVE
from cpce_flow.uq.sample_tables import Samples
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.systems.modes import beyond, names_of, read_modes
from cpce_flow.uq.systems.scope import CRASHED, Scope
from cpce_flow.uq.threshold import SIDES, Threshold


class Given(NamedTuple):
    """The arguments as a user gave them."""

    inputs: Any = None  # as for `Scenario.of`
    correlation: Any = None
    # These two hold each value of their argument, which a command may repeat.
    below: Sequence[Any] = ()
    above: Sequence[Any] = ()
    failure: Any = None
    quantities: Any = None
    minimize: Any = None
    maximize: Any = None


class Objective(NamedTuple):
    expression: Expression
    sign: int  # 1 if its mean should be small, and −1 if large


@dataclass(frozen=True)
class Request:
    scope: Scope
    # The limits of the outputs and quantities that have any, each with the name of its mode.
    limits: Mapping[str, Mapping[str, Threshold]]
    modes: Mapping[str, Condition]  # those of the limits, and then those of `failure`
    objective: Objective | None

    @classmethod
    def of(cls, model: Model, given: Given) -> "Request":
        inputs = given.inputs
        if isinstance(inputs, Samples):
            own = {*model.source.get("quantities", ()), CRASHED}
            own |= {*given.quantities} if isinstance(given.quantities, Mapping) else set()
            inputs = Samples(inputs.x, {k: v for k, v in inputs.others.items() if k not in own})
        scope = Scope.of(Scenario.of(model, inputs, given.correlation), given.quantities)
        names, limits = (*model.runs.outputs, *scope.listed), dict[str, dict[str, Threshold]]()
        for word, side in SIDES.items():
            for own in getattr(given, word):
                for name, value in _read_limits(own, word, names):
                    limit = Threshold(value, side)
                    limits.setdefault(name, {})[limit.mode_name(name)] = limit
        limits = {name: limits[name] for name in names if name in limits}
        modes = {k: beyond(name, t) for name, own in limits.items() for k, t in own.items()}
        failures, objective = read_modes(given.failure, scope), _read_objective(given, scope)
        for name in modes.keys() & failures.keys():
            raise InputError(f"{name!r} is given twice, as a limit and as a failure. Remove one.")
        used = names_of((modes := modes | failures).values())
        scope = scope.narrowed([*used, *(objective.expression.names if objective else ())])
        return cls(scope, limits, modes, objective)

    @property
    def model(self) -> Model:
        return self.scope.scenario.model

    @property
    def has_failure(self) -> bool:
        """Whether any mode is more than a limit."""
        return len(self.modes) > sum(map(len, self.limits.values()))

    @property
    def is_by_output(self) -> bool:
        """Whether every mode is the only limit of an output."""
        return len(self.modes) == sum(map(bool, self.thresholds))

    @cached_property
    def thresholds(self) -> list[Threshold | None]:
        """For each output, its limit if it has just one."""
        each = (list(self.limits.get(name, {}).values()) for name in self.model.runs.outputs)
        return [own[0] if len(own) == 1 else None for own in each]

    @cached_property
    def own_scenario(self) -> Scenario:
        """That of the outputs, which know nothing of the inputs that only expressions use."""
        return self.scope.scenario.using(())


def _read_limits(given: Any, word: str, names: Sequence[str]) -> list[tuple[str, float]]:
    """A number is for all outputs, and a dict may leave some without a limit."""
    if given is None:
        return []
    if isinstance(given, xr.Dataset):
        given = {name: each.values.tolist() for name, each in given.data_vars.items()}
    elif isinstance(given, xr.DataArray):
        is_named = given.ndim == 1 and isinstance(given[given.dims[0]].values[0], str)
        given = given.to_series() if is_named else given.values.tolist()
    if isinstance(given, Mapping | pd.Series):
        for name in set(given.keys()).difference(names):
            raise unknown(f"output in {word}", name, names)
        values = [given.get(name) for name in names]
    else:
        values = list(given) if np.ndim(given) == 1 else [given] * len(names)
    chosen = [value for value in values if value is not None]
    if len(values) != len(names) or not chosen or not all(map(is_number, chosen)):
        raise InputError(
            f"{word} must be a finite number, or one for each output as a list or as a dict by "
            f"name. It is {given!r}."
        )
    return [(name, float(v)) for name, v in zip(names, values, strict=True) if v is not None]


def _read_objective(given: Given, scope: Scope) -> Objective | None:
    if given.minimize is not None and given.maximize is not None:
        raise InputError(ONE_OBJECTIVE)
    if given.minimize is not None:
        return Objective(scope.parse(given.minimize, "minimize"), 1)
    return (
        None if given.maximize is None else Objective(scope.parse(given.maximize, "maximize"), -1)
    )


def nearest_outputs(
    y: np.ndarray, thresholds: Sequence[Threshold | None], count: int, margin: float = 0.0
) -> set[int]:
    """The `count` outputs whose thresholds lie nearest to `margin` deviations from their runs."""
    means, spreads = y.mean(axis=0), y.std(axis=0) + 1e-200
    gaps = {
        j: abs(each.side * (each.value - means[j]) / spreads[j] - margin)
        for j, each in enumerate(thresholds)
        if each
    }
    return set(sorted(gaps, key=gaps.__getitem__)[:count])


def paths_to(
    model: Model, j: int, threshold: Threshold, usual: OutputPaths | None = None
) -> list[OutputPaths]:
    """The paths that tell how often output j fails, the best first. `usual` are the overall."""
    return [
        usual if usual and view == "overall" else model.select([j]).paths({0: view}).outputs[0]
        for view in model.views(j, threshold.value)
    ]
