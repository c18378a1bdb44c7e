"""The ways in which a design fails, and how far it is from each.

A mode is a condition. Its margin is positive where it holds: each comparison gives a difference in
units of its own spread, `or` takes the largest of those, and `and` the least. The margin's paths
are then treated as those of an output with the threshold zero.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.expressions.evaluation import LEAST_MARGIN, Condition, Expression, Limit, condition
from cpce_flow.expressions.parsing import mistake
from cpce_flow.uq.systems.scope import CRASHED, Function, Scope, Values, named
from cpce_flow.uq.threshold import Threshold

# The margin of a comparison that has no value. It lies between those of false and true ones, as in
# Kleene's logic, and so counts as a failure unless the other comparisons decide.
UNDECIDED = LEAST_MARGIN / 10


def read_modes(failure: Any, scope: Scope) -> dict[str, Condition]:
    """From one text, a list of them, or a dict of them by name."""
    if failure is None:
        return {}
    is_list = isinstance(failure, Iterable) and not isinstance(failure, str | Mapping)
    texts = failure if isinstance(failure, Mapping) else None
    if texts is None:
        texts = {str(each).strip(): each for each in (failure if is_list else [failure])}
    if not texts:
        raise InputError("failure is empty. Give a condition, such as 'stress > 200', or None.")
    modes = {}
    for name, text in texts.items():
        what = "The failure" if name == str(text).strip() else f"The failure {name!r}"
        expression = scope.parse(text, what, [CRASHED])
        modes[str(name)] = _as_condition(expression, scope)
    return modes


def _as_condition(expression: Expression, scope: Scope) -> Condition:
    text, flags = expression.text, []

    def of_number(number: Expression) -> Condition:
        name = number.tree.id if isinstance(number.tree, ast.Name) else ""
        if scope.has_crashes([name]):
            flags.append(limit := Limit(number))
            return Condition((limit,))
        if isinstance(each := scope.quantities.get(name), Function) and each.is_condition:
            excess = ast.BinOp(number.tree, ast.Sub(), ast.Constant(0.5))
            return Condition((Limit(Expression(text, excess)),))
        is_own = any(node is number.tree for node in ast.walk(expression.tree))
        raise mistake(
            text,
            number.tree.col_offset if is_own else 0,
            "This is a number, and a failure needs a condition, such as `stress > 200`.",
        )

    found = condition(expression, of_number, scope.definitions)
    uses = sum(scope.has_crashes(limit.excess.names) for limit in found.limits)
    if uses > len(flags):
        advice = f"{CRASHED!r} is a condition. Join it to others with and, or and not."
        raise mistake(text, text.index(CRASHED), advice)
    return found


def beyond(name: str, threshold: Threshold) -> Condition:
    excess = ast.BinOp(named(name).tree, ast.Sub(), ast.Constant(threshold.value))
    tree = excess if threshold.side > 0 else ast.UnaryOp(ast.USub(), excess)
    return Condition((Limit(Expression(name, tree)),))


def names_of(conditions: Iterable[Condition]) -> list[str]:
    each = (limit.excess.names for own in conditions for limit in own.limits)
    return list(dict.fromkeys(name for names in each for name in names))


@dataclass(frozen=True)
class Margin:
    condition: Condition
    units: Mapping[Limit, float]
    # These limits are on outputs. If crashes are counted, a crashed run passes none of them.
    need_results: frozenset[Limit]

    def __call__(self, values: Values) -> np.ndarray:
        def of_limit(limit: Limit) -> np.ndarray:
            margin = limit.margin(values, self.units[limit])
            if np.isnan(margin.sum()):
                margin = np.where(np.isnan(margin), UNDECIDED, margin)
            if limit not in self.need_results:
                return margin
            return np.where(values[CRASHED] > 0, np.minimum(margin, -values[CRASHED]), margin)

        return self.condition.margin(of_limit)
