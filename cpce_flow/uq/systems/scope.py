"""The names that expressions may use, and their values: inputs, outputs, curves and quantities."""

import ast
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpce_flow.errors import InputError, unknown, warn
from cpce_flow.expressions.evaluation import Expression
from cpce_flow.expressions.parsing import mentions, parse
from cpce_flow.runs.curves import find_curves
from cpce_flow.uq.scenario import Scenario

CRASHED = "crashed"
# The values of at most this many single outputs are kept while a block of points is evaluated.
KEPT_OUTPUTS = 64


@dataclass(frozen=True)
class Function:
    """A quantity that a user's function computes."""

    call: Callable[[Mapping[str, Any]], Any]
    names: tuple[str, ...]  # those that it read when it was tried on the runs
    is_condition: bool  # whether it returns True and False


@dataclass(frozen=True)
class Scope:
    scenario: Scenario
    outputs: Mapping[str, int]
    curves: Mapping[str, np.ndarray]  # the numbers of each one's outputs, along its rising axis
    # The places of every name that has a value at each: curves, axes and some quantities.
    axes: Mapping[str, np.ndarray]
    quantities: Mapping[str, Expression | Function]

    @classmethod
    def of(cls, scenario: Scenario, quantities: Any = None) -> "Scope":
        """The quantities of the model's campaign come first. Each may use those before it."""
        if not isinstance(given := {} if quantities is None else quantities, Mapping):
            raise InputError(
                "quantities must be a dict from names to expressions or functions, such as "
                f"{{'margin': 'strength - stress'}}. It is {quantities!r}."
            )
        scope = cls._of_model(scenario)
        for name, each in {**scenario.model.source.get("quantities", {}), **given}.items():
            try:
                scope = scope._defining(name, each)
            except InputError as error:
                # A fit may have left out the outputs that a campaign's quantity needs.
                if name in given:
                    raise
                warn("campaign-file", f"A quantity of the campaign is left out. {error}")
        return scope

    @classmethod
    def _of_model(cls, scenario: Scenario) -> "Scope":
        runs = scenario.model.runs
        outputs = {name: j for j, name in enumerate(runs.outputs)}
        taken, found = {*outputs, *scenario.names, *scenario.constants}, list(find_curves(runs))
        curves, axes, places_of = {}, {}, dict[str, list[np.ndarray]]()
        counts = Counter(curve.about.name for curve in found)
        for about, columns, places in found:
            if about.name not in taken and counts[about.name] == 1:
                own = np.arange(1.0, len(columns) + 1) if places is None else places
                curves[about.name], axes[about.name] = columns[np.argsort(own)], np.sort(own)
                places_of.setdefault(about.axis, []).append(axes[about.name])
        for axis, (first, *others) in places_of.items():
            if axis not in {"", *taken, *curves} and all(np.array_equal(first, p) for p in others):
                axes[axis] = first
        return cls(scenario, outputs, curves, axes, {})

    @cached_property
    def known(self) -> dict[str, None]:
        scenario = self.scenario
        kinds = scenario.names, scenario.constants, self.axes, self.quantities, self.outputs
        return dict.fromkeys(name for kind in kinds for name in kind)

    @cached_property
    def definitions(self) -> dict[str, Expression]:
        return {name: q for name, q in self.quantities.items() if isinstance(q, Expression)}

    @property
    def listed(self) -> list[str]:
        """The quantities that join the outputs. A curve is only a step on the way to one."""
        return [name for name in self.quantities if name not in self.axes]

    def parse(self, text: Any, what: str, more: Collection[str] = ()) -> Expression:
        """An expression with one number as its value. `what` names it in errors."""
        if (found := self._parse(text, what, more)).axis is not None:
            curve = next(name for name in found.names if name in self.axes)
            raise InputError(
                f"{what}: {text!r} has a value at each place of a curve. Make one number of the "
                f"curve with max, min, mean, at, first or last, as in max({curve})."
            )
        return found

    def _parse(self, text: Any, what: str, more: Collection[str] = ()) -> Expression:
        if not isinstance(text, str):
            raise InputError(f"{what} must be an expression in quotes, and not {text!r}.")
        known = {**self.known, **dict.fromkeys(more)}
        try:
            return parse(text, known, self.axes, self.scenario.labels)
        except InputError as error:
            hint = f" Only a failure can use {CRASHED!r}." * (
                CRASHED in mentions([text]) - {*known}
            )
            raise InputError(f"{what}: {error}{hint}") from None

    def _defining(self, name: Any, definition: Any) -> "Scope":
        if not (isinstance(name, str) and name.strip()) or "`" in name:
            raise InputError(f"The name of a quantity must be a text, and not {name!r}.")
        if name in self.known or name == CRASHED:
            raise InputError(f"The name {name!r} is taken. Give the quantity another one.")
        if callable(definition):
            tried = self._tried(name, definition)
            return replace(self, quantities={**self.quantities, name: tried})
        return self.with_quantity(name, definition)

    def with_quantity(self, name: str, text: Any) -> "Scope":
        found = self._parse(text, f"The quantity {name!r}")
        axes = self.axes if found.axis is None else {**self.axes, name: found.axis}
        return replace(self, quantities={**self.quantities, name: found}, axes=axes)

    def _tried(self, name: str, call: Callable[..., Any]) -> Function:
        runs = self.scenario.model.runs
        values = Values(self, self.scenario.at_runs(runs.x), lambda j: runs.y[:, [j]], 1)
        result = _called(name, call, arguments := _Arguments(values, self.known))
        return Function(call, tuple(arguments.read), result.dtype == bool)

    def needs(self, names: Iterable[str]) -> dict[str, None]:
        """These names, and all that the quantities among them use."""
        found = dict.fromkeys(names)
        for name, each in reversed(list(self.quantities.items())):
            found |= dict.fromkeys(each.names if name in found else ())
        return found

    def has_crashes(self, names: Collection[str]) -> bool:
        """Whether `crashed` is among these names, and is no input or output of the user's."""
        return CRASHED in names and CRASHED not in self.known

    def columns(self, names: Iterable[str]) -> list[int]:
        """The numbers of the outputs that these names need."""
        needed = self.needs(names)
        own = (self.outputs[name] for name in needed if name in self.outputs)
        return sorted({*own, *(int(j) for name in needed for j in self.curves.get(name, ()))})

    def narrowed(self, names: Iterable[str]) -> "Scope":
        """Keep only the further inputs that the quantities or these names use."""
        names = list(names)
        used = self.needs([*names, *self.listed])
        for name in self.quantities:
            if name not in used and name not in self.scenario.model.source.get("quantities", ()):
                raise InputError(
                    f"The quantity {name!r} is a curve, and nothing uses it. Make one number of "
                    "it with max, min, mean, at, first or last."
                )
        return self.using(used)

    def using(self, names: Iterable[str]) -> "Scope":
        """Keep only the further inputs that these names need."""
        return replace(self, scenario=self.scenario.using(self.needs(names)))


def named(name: str) -> Expression:
    """The expression that is just this name."""
    return Expression(name, ast.Name(name))


class Values(dict[str, np.ndarray]):
    """The value of each name at some points, which is worked out when it is first read.

    Values broadcast to the shape (points, width), and those of a curve have its places first.
    """

    def __init__(
        self, scope: Scope, x: np.ndarray, output: Callable[[int], np.ndarray], width: int
    ) -> None:
        self.scope, self.x, self.output, self.shape = scope, x, output, (len(x), width)

    def __missing__(self, name: str) -> np.ndarray:
        scope, scenario = self.scope, self.scope.scenario
        if name in scope.outputs:
            found = self.output(scope.outputs[name])
            return self.setdefault(name, found) if len(self) < KEPT_OUTPUTS else found
        if isinstance(each := scope.quantities.get(name), Function):
            result = _called(name, each.call, _Arguments(self, each.names))
            found = np.where(np.isfinite(result), result, np.nan).reshape(self.shape)
        elif each is not None:
            found = each.evaluate(self)
        elif name in scope.curves:
            found = np.stack([self.output(j) for j in scope.curves[name]])
        elif name in scope.axes:
            found = scope.axes[name][:, None, None]
        elif name in scenario.constants:
            found = np.array(float(scenario.constants[name]))
        else:
            found = self.x[:, [scenario.names.index(name)]]
        return self.setdefault(name, found)


class _Arguments(Mapping[str, Any]):
    """What a user's function gets: arrays of shape (points,), or (points, places) for a curve."""

    def __init__(self, values: Values, names: Collection[str]) -> None:
        self.values_at, self.names, self.read = values, names, dict[str, Any]()

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(name)
        if name not in self.read:
            self.read[name] = self._flat(name)
        return self.read[name]

    def _flat(self, name: str) -> Any:
        scope, shape, found = self.values_at.scope, self.values_at.shape, self.values_at[name]
        if name in scope.scenario.constants:
            return float(found)
        if name not in scope.axes:
            flat, labels = np.broadcast_to(found, shape).flatten(), scope.scenario.labels.get(name)
            return flat if labels is None else np.array(labels)[flat.astype(int)]
        if name not in scope.curves and name not in scope.quantities:
            return found.flatten()
        return np.broadcast_to(found, (len(found), *shape)).reshape(len(found), -1).T.copy()


def _called(name: str, call: Callable[..., Any], arguments: _Arguments) -> np.ndarray:
    count = int(np.prod(arguments.values_at.shape))
    rule = (
        "It gets arrays with a row for each point, must read the same names in every call, and "
        "must return one number for each point."
    )
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(call(arguments))
    except Exception as error:
        cause = f"raised {type(error).__name__}: {error}".rstrip(".") + "."
        if isinstance(error, KeyError) and error.args:
            cause = f"read a name that it lacks. {unknown('name', error.args[0], arguments.names)}"
        raise InputError(f"The function of the quantity {name!r} {cause} {rule}") from error
    if result.shape != (count,) or result.dtype.kind not in "biuf":
        raise InputError(
            f"The function of the quantity {name!r} returned {result.dtype} in the shape "
            f"{result.shape} for {count:,} points. {rule}"
        )
    return result
