"""The value of a checked expression, and how far a condition is from holding.

Values are numbers or arrays. Those of a curve have three axes, with its places first, and all
others then have two or none.
"""

import ast
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# A margin is at least this large wherever its condition holds, also in single precision.
LEAST_MARGIN = 1e-30
# Two limits begin to hold at the same place if those lie within this share of a step.
_ROUNDING_SHARE = 1e-9


def _each_of(function: np.ufunc) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


_OF_ONE = "sqrt exp log log10 log2 sin cos tan sinh cosh tanh floor ceil sign degrees radians abs"
# Each has the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (getattr(np, name), 1, 1) for name in _OF_ONE.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1, 1) for name in ("sin", "cos", "tan")},
    "atan2": (np.arctan2, 2, 2),
    "hypot": (np.hypot, 2, 2),
    "round": (np.rint, 1, 1),
    "int": (np.trunc, 1, 1),
    "min": (_each_of(np.minimum), 2, np.inf),
    "max": (_each_of(np.maximum), 2, np.inf),
    "where": (np.where, 3, 3),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: _each_of(np.logical_and),
    ast.Or: _each_of(np.logical_or),
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_ROUNDING = ("floor", "ceil", "round", "int", "sign")


def _row(curve: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.take_along_axis(curve, rows[None], 0)[0])


def _at(axis: np.ndarray, curve: np.ndarray, place: np.ndarray) -> np.ndarray:
    steps = np.interp(place, axis, np.arange(len(axis)), left=np.nan, right=np.nan)
    shape = np.broadcast_shapes(curve.shape[1:], steps.shape)
    before = np.broadcast_to(np.minimum(np.nan_to_num(steps), len(axis) - 2).astype(int), shape)
    curve = np.broadcast_to(curve, (len(axis), *shape))
    low = _row(curve, before)
    return np.asarray(low + (steps - before) * (_row(curve, before + 1) - low))


def _first(axis: np.ndarray, own: "Condition", margins: Mapping["Limit", np.ndarray]) -> np.ndarray:
    """Where the condition first holds, if each margin is straight between the places.

    If it never does, that is the end of the axis.
    """
    steps: Any = len(axis) - 1.0
    for branch in own.branches:
        each = np.broadcast_arrays(
            *(margins[limit] for limit in branch.limits), axis[:, None, None]
        )
        found = _rises(each[0]) if len(each) == 2 else _rises_together(branch, each[:-1])
        steps = np.minimum(steps, found)
    return np.interp(steps, np.arange(len(axis)), axis)


def _rises(margins: np.ndarray) -> np.ndarray:
    """After how many steps along the curve one margin is first positive."""
    after = (margins > 0).argmax(axis=0)
    low, high = _row(margins, np.maximum(after - 1, 0)), _row(margins, after)
    return np.where(high > 0, np.where(after > 0, after - high / (high - low), 0), np.inf)


def _rises_together(own: "Condition", margins: Sequence[np.ndarray]) -> np.ndarray:
    """The same for several limits, which may hold together only between two places.

    That begins at the start of the curve, or where one of them begins to hold.
    """
    of = dict(zip(own.limits, margins, strict=True))
    found = np.where(own.margin(lambda limit: of[limit][0]) > 0, 0, np.inf)

    def between(shares: np.ndarray, limit: Limit) -> np.ndarray:
        change = np.diff(of[limit], axis=0)
        return np.asarray(of[limit][:-1] + shares * change + _ROUNDING_SHARE * np.abs(change))

    for each in margins:
        rises = (each[:-1] <= 0) & (each[1:] > 0)
        shares = np.where(rises, -each[:-1] / np.diff(each, axis=0), 0)
        holds = rises & (own.margin(functools.partial(between, shares)) > 0)
        steps = np.arange(len(holds))[:, None, None] + shares
        found = np.minimum(found, np.where(holds, steps, np.inf).min(axis=0))
    return found


def _last(axis: np.ndarray, own: "Condition", margins: Mapping["Limit", np.ndarray]) -> np.ndarray:
    flipped = {limit: each[::-1] if each.ndim == 3 else each for limit, each in margins.items()}
    return _first(axis[::-1], own, flipped)


# These make one number of a curve, and take its rising axis first. `first` and `last` take a
# condition, and the margin of each of its limits.
REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "max": lambda _, curve: curve.max(axis=0),
    "min": lambda _, curve: curve.min(axis=0),
    "mean": lambda _, curve: curve.mean(axis=0),
    "at": _at,
    "first": _first,
    "last": _last,
}
CROSSINGS = ("first", "last")


@dataclass(frozen=True, eq=False)
class Expression:
    text: str  # as the user wrote it. A part of an expression keeps the text of the whole.
    # Its names are the user's. A call that reduces a curve has that curve's `axis` as an attribute.
    tree: ast.expr
    axis: np.ndarray | None = None  # the places of its values, if it is a curve

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The values that it needs, in the order of the text."""
        return tuple(dict.fromkeys(n.id for n in _nodes(self.tree) if isinstance(n, ast.Name)))

    def evaluate(self, values: Mapping[str, Any]) -> np.ndarray:
        """The result is NaN wherever a step has no finite value."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)

    def is_whole(self, whole: Collection[str]) -> bool:
        """Whether its form makes it a whole number, given the names that are."""
        return _is_whole(self.tree, whole)

    def crossings(self) -> Iterator[tuple["Expression", float]]:
        """Each call of `first` or `last` in it, with the end of its axis."""
        for node in _nodes(self.tree):
            if (name := called(node)) in CROSSINGS and name:
                yield Expression(self.text, node), vars(node)["axis"][-1]


def called(node: ast.AST) -> str | None:
    """The name of the function, if the node is a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def operands(node: ast.AST) -> list[ast.expr]:
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [child for child in children if isinstance(child, ast.expr)]


def _nodes(node: ast.expr) -> Iterator[ast.expr]:
    yield node
    for operand in operands(node):
        yield from _nodes(operand)


def _evaluate(node: ast.expr, values: Mapping[str, Any]) -> np.ndarray:
    if (name := called(node)) and "axis" in vars(node):
        reduce = functools.partial(REDUCTIONS[name], vars(node)["axis"])
        if name not in CROSSINGS:
            return reduce(*(_evaluate(operand, values) for operand in operands(node)))
        own = condition(Expression("", operands(node)[0]), _truth)
        margins = {limit: limit.margin(values) for limit in own.limits}
        sums = [each.sum(axis=0) if each.ndim == 3 else each for each in margins.values()]
        return _sound(reduce(own, margins), sums)
    given = [_evaluate(operand, values) for operand in operands(node)]
    match node:
        case ast.Constant(value=number):
            found: Any = number
        case ast.Name(id=key):
            found = values[key]
        case ast.Call() if name:
            found = FUNCTIONS[name][0](*given)
        case ast.Compare(ops=ops):
            pairs = zip(ops, given, given[1:], strict=False)
            found = OPERATORS[ast.And](*(OPERATORS[type(op)](a, b) for op, a, b in pairs))
        case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.BoolOp(op=op):
            found = OPERATORS[type(op)](*given)
    return _sound(np.asarray(found, dtype=float), given[:1] if name == "where" else given)


def _sound(result: np.ndarray, given: list[np.ndarray]) -> np.ndarray:
    """A comparison or a minimum would otherwise hide that its operand has no value."""
    for each in result, *given:
        if not np.isfinite(each.sum()):
            result = np.where(np.isfinite(each), result, np.nan)
    return result


def _is_whole(node: ast.expr, whole: Collection[str]) -> bool:
    match node:
        case ast.Constant(value=number):
            return isinstance(number, int)
        case ast.Name(id=name):
            return name in whole
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return True
        case ast.Call(func=ast.Name(id=name)) if name not in ("abs", "min", "max"):
            return name in _ROUNDING
        case ast.BinOp(op=ast.Div()):
            return False
        case ast.BinOp(op=ast.Pow(), right=power) if not isinstance(power, ast.Constant):
            return False
    return all(_is_whole(operand, whole) for operand in operands(node))


@dataclass(frozen=True, eq=False)
class Limit:
    """The condition that the `excess` is above zero, or is zero if the limit is not strict."""

    excess: Expression
    is_strict: bool = True

    def negated(self) -> "Limit":
        tree = ast.UnaryOp(ast.USub(), self.excess.tree)
        return Limit(Expression(self.excess.text, tree), not self.is_strict)

    def margin(self, values: Mapping[str, Any], unit: float = 1.0) -> np.ndarray:
        """The excess in this unit. It is positive exactly where the condition holds."""
        excess = self.excess.evaluate(values)
        holds = excess > 0 if self.is_strict else excess >= 0
        return np.where(holds, np.maximum(excess / unit, LEAST_MARGIN), excess / unit)


@dataclass(frozen=True, eq=False)
class Condition:
    """Limits and other conditions, of which `any` one must hold, or else all."""

    parts: tuple["Limit | Condition", ...]
    any: bool = True

    def negated(self) -> "Condition":
        return Condition(tuple(part.negated() for part in self.parts), not self.any)

    def margin(self, of_limit: Callable[[Limit], np.ndarray]) -> np.ndarray:
        """The largest of its parts' margins, or the least: the limit state of a system."""
        each = (of_limit(p) if isinstance(p, Limit) else p.margin(of_limit) for p in self.parts)
        return functools.reduce(np.maximum if self.any else np.minimum, each)

    @functools.cached_property
    def limits(self) -> tuple[Limit, ...]:
        each = ([part] if isinstance(part, Limit) else part.limits for part in self.parts)
        return tuple(limit for own in each for limit in own)

    @functools.cached_property
    def branches(self) -> tuple["Condition", ...]:
        """The separate ways in which it can hold."""
        if not self.any and len(self.parts) > 1:
            return (self,)
        each = ([Condition((p,))] if isinstance(p, Limit) else p.branches for p in self.parts)
        return tuple(branch for own in each for branch in own)


def _truth(number: Expression) -> Condition:
    """A curve of zeros and ones changes midway between two places."""
    truth = ast.Compare(number.tree, [ast.NotEq()], [ast.Constant(0)])
    return Condition((Limit(Expression("", ast.BinOp(truth, ast.Sub(), ast.Constant(0.5)))),))


def condition(
    expression: Expression,
    of_number: Callable[[Expression], Condition],
    definitions: Mapping[str, Expression] = {},
) -> Condition:
    """Take comparisons and logic apart into limits. `of_number` gets what is neither.

    The names in `definitions` are looked into. So are `abs`, `max` and `min`, since each side of
    such a limit is a region of its own, which a search has to find.
    """

    def defined(node: ast.expr) -> ast.expr:
        is_defined = isinstance(node, ast.Name) and node.id in definitions
        return defined(definitions[vars(node)["id"]].tree) if is_defined else node

    def choices(node: ast.expr) -> tuple[list[ast.expr], bool]:
        """What the node is the largest of, or else the least."""
        name, given = called(node := defined(node)), operands(node)
        if name == "abs":
            return [*given, ast.UnaryOp(ast.USub(), *given)], True
        return given if name in ("max", "min") and len(given) > 1 else [], name == "max"

    def exceeds(high: ast.expr, low: ast.expr) -> Condition:
        if (found := choices(high))[0]:
            return Condition(tuple(exceeds(each, low) for each in found[0]), found[1])
        if (found := choices(low))[0]:
            return Condition(tuple(exceeds(high, each) for each in found[0]), not found[1])
        return Condition((Limit(Expression(expression.text, ast.BinOp(high, ast.Sub(), low))),))

    def compared(op: ast.cmpop, left: ast.expr, right: ast.expr) -> Condition:
        above, below = exceeds(left, right), exceeds(right, left)
        parts = {ast.Gt: [above], ast.LtE: [above], ast.Lt: [below], ast.GtE: [below]}
        found = Condition(tuple(parts.get(type(op), [above, below])))
        return found.negated() if isinstance(op, ast.LtE | ast.GtE | ast.Eq) else found

    def of(node: ast.expr) -> Condition:
        match defined(node):
            case ast.BoolOp(op=op, values=parts):
                return Condition(tuple(map(of, parts)), isinstance(op, ast.Or))
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return of(part).negated()
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return Condition(tuple(map(compared, ops, [left, *rights], rights)), any=False)
        return of_number(Expression(expression.text, defined(node)))

    return of(expression.tree)
