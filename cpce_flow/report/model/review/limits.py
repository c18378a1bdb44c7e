"""Find the limits that are plain numbers, so that figures can draw them."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpce_flow.expressions.evaluation import (
    Condition,
    Expression,
    Limit,
    called,
    condition,
    operands,
)
from cpce_flow.report.model.answers import Answers
from cpce_flow.uq.systems.scope import CRASHED, Scope
from cpce_flow.uq.threshold import Threshold


class Mark(NamedTuple):
    name: str  # of an output, a quantity or a curve
    threshold: Threshold
    place: float | None = None  # on a curve's axis, if the limit holds only there


def find_marks(answers: Answers) -> list[Mark]:
    """The limits beyond which the design fails whatever else happens, so none within an `and`."""
    request, scope = answers.request, answers.request.scope
    modes = [request.modes[mode] for own in request.limits.values() for mode in own]
    # The request's own modes have lost the names of the quantities that they look into.
    for text in (answers.given.failure or {}).values():
        expression = scope.parse(text, "The failure", [CRASHED])
        modes.append(condition(expression, lambda number: Condition((Limit(number),))))
    alone = (own.limits[0] for mode in modes for own in mode.branches if len(own.limits) == 1)
    each = (_marks(limit.excess.tree, Threshold(0.0, 1), scope) for limit in alone)
    return list(dict.fromkeys(mark for own in each for mark in own if mark.name in scope.known))


def _marks(node: ast.expr, threshold: Threshold, scope: Scope) -> Iterator[Mark]:
    """Move constants from the `node` to its threshold, until a name is left."""
    value, side, parts = threshold.value, threshold.side, operands(node)
    numbers = [_constant(part, scope) for part in parts]
    match node, *numbers:
        case (ast.Name(id=name),):
            yield Mark(name, Threshold(value + 0.0, side))
            if name in scope.definitions and name not in scope.axes:
                yield from _marks(scope.definitions[name].tree, threshold, scope)
        case ast.UnaryOp(op=ast.USub()), None:
            yield from _marks(parts[0], Threshold(-value, -side), scope)
        case ast.BinOp(op=op), _, _ if line := _linear(op, *numbers):
            slope, offset = line
            moved = Threshold((value - offset) / slope, side if slope > 0 else -side)
            yield from _marks(parts[numbers.index(None)], moved, scope)
        case ast.Call(), None if called(node) == "abs" and side > 0:
            for sign in (1, -1):
                yield from _marks(parts[0], Threshold(sign * value, sign), scope)
        case ast.Call(), None if called(node) == ("max" if side > 0 else "min"):
            yield from _marks(parts[0], threshold, scope)
        case ast.Call(), None, float(place) if called(node) == "at":
            yield from (mark._replace(place=place) for mark in _marks(parts[0], threshold, scope))


def _linear(
    op: ast.operator, left: float | None, right: float | None
) -> tuple[float, float] | None:
    """The slope and the offset of an operation, if it is linear in its one unknown operand."""
    match op, left, right:
        case (ast.Add(), None, float(c)) | (ast.Add(), float(c), None):
            return 1.0, c
        case ast.Sub(), None, float(c):
            return 1.0, -c
        case ast.Sub(), float(c), None:
            return -1.0, c
        case (ast.Mult(), None, float(c)) | (ast.Mult(), float(c), None) if c:
            return c, 0.0
        case ast.Div(), None, float(c) if c:
            return 1 / c, 0.0
    return None


def _constant(node: ast.expr, scope: Scope) -> float | None:
    part, constants = Expression("", node), scope.scenario.constants
    if not constants.keys() >= {*part.names}:
        return None
    value = float(part.evaluate(constants))
    return value if np.isfinite(value) else None
