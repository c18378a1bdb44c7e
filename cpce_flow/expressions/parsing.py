"""Read the text of an expression, and show the place of any mistake."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cpce_flow.errors import InputError, unknown
from cpce_flow.expressions.evaluation import (
    FUNCTIONS,
    OPERATORS,
    REDUCTIONS,
    Expression,
    called,
    operands,
)

MAX_LENGTH = 1000  # In characters
MAX_DEPTH = 50  # Of operations within operations

# A name in backticks, or a word that is neither part of a number nor an attribute.
NAME = re.compile(r"`([^`]+)`|(?<![\w.$])([^\W\d]\w*)")
KEYWORDS = ("and", "or", "not")
CONSTANTS = {"pi": math.pi}

_TOKEN = re.compile(rf"""{NAME.pattern}|("[^"]*"|'[^']*')""")
# An error lists at most this many of the known names.
_MOST_NAMES = 40
# Other languages write these operators in ways that would mean something else here.
_FOREIGN = {
    ast.BitXor: "Here you write a power with **, and not with ^.",
    ast.BitAnd: "Write `and` in place of &.",
    ast.BitOr: "Write `or` in place of |.",
}


def parse(
    text: str,
    known: Collection[str],
    curves: Mapping[str, np.ndarray] | None = {},
    labels: Mapping[str, Sequence[str]] = {},
) -> Expression:
    """An expression over the `known` names, of which some are `curves` with these axes.

    With None for those, their use is not checked. The inputs that have `labels` may only be
    compared with one of them.
    """
    try:
        tree = _tree(text, known)
    except SyntaxError as error:
        advice = "This is no expression. Check its brackets and its operators."
        raise mistake(text, (error.offset or len(text) + 1) - 1, advice) from None
    tree, axis = _Checker(text, known, curves, labels).checked(tree, depth=1)
    return Expression(text, tree, axis)


def syntax_tree(text: str, known: Collection[str]) -> tuple[ast.expr | None, list[str]]:
    """Its unchecked tree, if Python's grammar takes it, and the known names in it."""
    words = (found[1] or found[2] for found in NAME.finditer(text) if found[2] not in KEYWORDS)
    names = [name for name in dict.fromkeys(words) if name in known]
    try:
        return _tree(text, known), names
    except SyntaxError:
        return None, names


def mentions(texts: Iterable[str]) -> set[str]:
    """The words of these texts that may be names."""
    return {odd or word for text in texts for odd, word in NAME.findall(text)}


def mistake(text: str, place: int, advice: object) -> InputError:
    """`place` counts the characters before the mistake."""
    rest = text[place:].strip()
    shown = f"{rest[:20]!r}{'...' * (len(rest) > 20)}"
    where = f"at character {place + 1} ({shown})" if rest else "at its end"
    return InputError(f"In {text!r}, {where}: {advice}")


def _tree(text: str, known: Collection[str]) -> ast.expr:
    """Python refuses some names, such as lambda, and respells others.

    So it reads a mask of the same length, and the names and labels are put back by their places.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The expression {text[:30]!r}... has {len(text):,} characters, and the limit is "
            f"{MAX_LENGTH:,}. Compute it in a script."
        )
    plain, masked = _masked(text, known)
    indent = len(plain) - len(plain.lstrip())
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            tree = ast.parse(plain[indent:], mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep(text) from None
    except SyntaxError as error:
        if "too many nested" in str(error):
            raise _too_deep(text) from None
        error.offset = error.offset and error.offset + indent
        raise
    for node in ast.walk(tree):
        if isinstance(node, ast.expr):
            node.col_offset += indent
        if isinstance(node, ast.Name):
            node.id = masked.get(node.col_offset, "")
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = masked.get(node.col_offset, "")
    return tree


def _masked(text: str, known: Collection[str]) -> tuple[str, dict[int, str]]:
    """The text in ASCII with x in place of names and labels, and those by their places."""
    masked: dict[int, str] = {}

    def mask(found: re.Match[str]) -> str:
        if quoted := found[3]:
            masked[found.start()] = quoted[1:-1]
            return f'"{"x" * (len(quoted) - 2)}"'
        name = found[1] or found[2]
        if found[1] and name not in known:
            raise mistake(text, found.start(), _unknown_name(name, known))
        if found[2] in KEYWORDS or (keyword.iskeyword(name) and name not in known):
            return name
        masked[found.start() + bool(found[1])] = name
        return ("x" * len(name)).center(len(found[0]))

    plain = re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", _TOKEN.sub(mask, text))).replace("#", "?")
    return plain, masked


def _too_deep(text: str) -> InputError:
    return InputError(
        f"The expression {text[:30]!r}... is nested more than {MAX_DEPTH} deep, which is the "
        "limit. Compute it in a script."
    )


def _unknown_name(name: str, known: Collection[str]) -> str:
    text, names = str(unknown("name", name, known)), list(known)
    if len(names) > _MOST_NAMES:
        text = f"{text.partition(' Choose from: ')[0]} Choose from: "
        text += f"{', '.join(names[:_MOST_NAMES])} and {len(names) - _MOST_NAMES:,} more."
    is_odd = any(name in each and not each.isidentifier() for each in names)
    return text + " A name with spaces or signs goes in backticks." * is_odd


@dataclass(frozen=True)
class _Checker:
    text: str
    known: Collection[str]
    curves: Mapping[str, np.ndarray] | None  # None if it is not yet known which names are curves
    labels: Mapping[str, Sequence[str]]

    def checked(self, node: ast.expr, depth: int) -> tuple[ast.expr, np.ndarray | None]:
        """The node with its constants and labels as numbers, and its axis if it is a curve."""
        if depth > MAX_DEPTH:
            raise _too_deep(self.text)
        match node:
            case ast.Compare(ops=[ast.Eq() | ast.NotEq()]) if self._compares_label(node):
                return node, None
            case ast.Name(id=name) if name in self.labels:
                example = f"{name} == {self.labels[name][0]!r}"
                raise self._mistake(node, f"{name!r} is a label. Compare it, as in {example}.")
            case ast.Name(id=name) if name in self.known:
                return node, (self.curves or {}).get(name)
            case ast.Name(id=name) if name in CONSTANTS:
                return ast.copy_location(ast.Constant(CONSTANTS[name]), node), None
            case ast.Name(id=name):
                raise self._mistake(node, _unknown_name(name, self.known))
            case ast.Call(func=ast.Name(), keywords=[]):
                self._check_call(node)
            case ast.BinOp(op=op) if type(op) in _FOREIGN:
                raise self._mistake(node.right, _FOREIGN[type(op)])
            case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.BoolOp(op=op) if type(op) in OPERATORS:
                pass
            case ast.Compare(ops=ops) if all(type(op) in OPERATORS for op in ops):
                pass
            case ast.Constant(value=int() | float() as number) if abs(number) < 1.7e308:
                pass
            case _:
                raise self._mistake(
                    node,
                    "This is not allowed. An expression holds numbers, names, + - * / // % **, "
                    "comparisons, and, or, not, and functions such as sqrt and max.",
                )
        return node, self._axis(node, self._checked_operands(node, depth))

    def _checked_operands(self, node: ast.expr, depth: int) -> list[np.ndarray | None]:
        """Put the checked operands in the place of the node's own, and return their axes."""
        found = {id(each): self.checked(each, depth + 1) for each in operands(node)}
        for key, value in ast.iter_fields(node):
            is_list = isinstance(value, list)
            own = [found.get(id(each), [each])[0] for each in (value if is_list else [value])]
            setattr(node, key, own if is_list else own[0])
        return [axis for _, axis in found.values()]

    def _compares_label(self, node: ast.Compare) -> bool:
        """If it compares an input with a label, put that label's number in its place."""
        for one, other in operands(node), operands(node)[::-1]:
            name = one.id if isinstance(one, ast.Name) else ""
            if (labels := self.labels.get(name)) and isinstance(other, ast.Constant):
                if (label := str(other.value).removesuffix(".0")) not in labels:
                    raise self._mistake(other, unknown(f"label of {name!r}", label, labels))
                other.value = labels.index(label)
                return True
        return False

    def _check_call(self, node: ast.Call) -> None:
        name = called(node)
        if self._reduces(node):
            fewest, most = 1 + (name == "at"), 1.0 + (name == "at")
        elif name in FUNCTIONS and name:
            _, fewest, most = FUNCTIONS[name]
        else:
            raise self._mistake(node, unknown("function", name, {**FUNCTIONS, **REDUCTIONS}))
        if not fewest <= len(node.args) <= most:
            count = f"{fewest} arguments" + " or more" * (most > fewest)
            raise self._mistake(node, f"{name} takes {count if most > 1 else 'one argument'}.")

    def _reduces(self, node: ast.expr) -> bool:
        name = called(node)
        is_of_one_curve = len(operands(node)) == 1 and (self.curves is None or len(self.curves) > 0)
        return name in REDUCTIONS and (name not in FUNCTIONS or is_of_one_curve)

    def _axis(self, node: ast.expr, axes: list[np.ndarray | None]) -> np.ndarray | None:
        if self._reduces(node) and self.curves is not None:
            if axes[0] is None or any(axis is not None for axis in axes[1:]):
                wanted = "a curve and then a number" if axes[1:] else "a curve"
                which = f"The curves are: {', '.join(self.curves)}." if self.curves else ""
                raise self._mistake(node, f"{called(node)} needs {wanted}. {which}".strip())
            vars(node)["axis"] = axes[0]
            return None
        own = [axis for axis in axes if axis is not None]
        if any(not np.array_equal(axis, own[0]) for axis in own):
            raise self._mistake(node, "These curves have different axes. Reduce each by itself.")
        return own[0] if own else None

    def _mistake(self, node: ast.expr, advice: object) -> InputError:
        return mistake(self.text, node.col_offset, advice)
