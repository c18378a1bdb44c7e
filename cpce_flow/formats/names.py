"""Column names: tidy them, and find the column that a name means."""

import difflib
import operator
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache

from cpce_flow.errors import InputError, listed
from cpce_flow.formats.table import Table
from cpce_flow.formats.tools.known import short_names
from cpce_flow.runs.units import UNIT

RESULTS = ("output", "level", "prediction", "lower", "upper", "extrapolated")
_FORMULA_START = ("=", "+", "-", "@")
_LAST_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\])$")


def clean_text(cell: str) -> str:
    """With one form for each accented letter, and single blanks between words."""
    return " ".join(unicodedata.normalize("NFC", cell).replace("\0", "").split())


def clean_name(cell: str) -> str:
    name = clean_text(cell)
    return name[1:] if name.startswith("'") and name[1:].startswith(_FORMULA_START) else name


def as_text(name: str) -> str:
    """The name for a CSV file, marked so that no spreadsheet runs it as a formula."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_START) else name


def input_heading(name: str) -> str:
    """An input's name among the columns that `cpce predict` writes."""
    return f"{name} (input)" if name in RESULTS else name


@lru_cache(maxsize=20_000)
def words(text: str) -> str:
    """In lower case, with one blank between words: `RunOrder` and `run_order` are `run order`."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


@lru_cache(maxsize=20_000)
def _folded(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold().replace("[", "(").replace("]", ")"))
    return "".join(c for c in letters if not (unicodedata.combining(c) or c in " _-#%"))


def _same_but_for_a_unit(first: str, second: str) -> bool:
    """`load` is `load (kN)`, but `load (N)` is not."""
    pairs = ((first, second), (second, first))
    return any(
        _folded(unit.sub("", one)) == _folded(other)
        for one, other in pairs
        for unit in (UNIT, _LAST_UNIT)
    )


def _same_but_for_a_tool(first: str, second: str) -> bool:
    """`P1` and `length` are `P1 - length [mm]`, but `P1 - width [mm]` is not."""
    return any(
        _folded(short) == _folded(other) or _same_but_for_a_unit(short, other)
        for one, other in ((first, second), (second, first))
        for short in short_names(one)
    )


def _same_but_for_a_number(first: str, second: str) -> bool:
    """A tool may number the same name differently in another file."""
    ours, theirs = short_names(first), short_names(second)
    return bool(ours and theirs) and ours[-1] == theirs[-1]


_LIKENESSES: tuple[Callable[[str, str], bool], ...] = (
    operator.eq,
    lambda first, second: first.casefold() == second.casefold(),
    lambda first, second: _folded(first) == _folded(second),
    _same_but_for_a_unit,
    _same_but_for_a_tool,
    _same_but_for_a_number,
)


def match_columns(table: Table, wanted: Sequence[str]) -> dict[str, int]:
    """The columns of those names that the table has. Closer matches take their column first."""
    found: dict[str, int] = {}
    tidy = {name: clean_name(name) for name in wanted}
    exact: dict[str, list[int]] = {}  # The names of a field are too many to compare in pairs.
    for n, name in enumerate(table.names):
        exact.setdefault(name, []).append(n)
    for alike in _LIKENESSES:
        taken = set(found.values())
        free = [(n, name) for n, name in enumerate(table.names) if name and n not in taken]
        for name in [name for name in tidy if name not in found]:
            if alike is operator.eq:
                columns = exact.get(tidy[name], []) if tidy[name] else []
            else:
                columns = [n for n, other in free if alike(tidy[name], other)]
            if len(columns) > 1:
                raise InputError(
                    f"{table.source}: columns {columns[0] + 1} and {columns[1] + 1} could both be "
                    f"{name!r}. Rename one of them."
                )
            if columns and columns[0] in taken:
                earlier = next(other for other, n in found.items() if n == columns[0])
                raise InputError(
                    f"{table.source}: {table.label(columns[0])} could be {earlier!r} or {name!r}. "
                    "Give each its own column, under its exact name."
                )
            if columns:
                found[name] = columns[0]
                taken.add(columns[0])
    return found


def find_columns(table: Table, wanted: Sequence[str], purpose: str) -> list[int]:
    found = match_columns(table, wanted)
    if lacking := [name for name in wanted if name not in found]:
        raise no_such_column(table, lacking, purpose, taken=list(found.values()))
    return [found[name] for name in wanted]


def no_such_column(
    table: Table, lacking: Sequence[str], purpose: str, taken: Sequence[int] = ()
) -> InputError:
    start = f"{table.source} has no column {listed(lacking, repr)} ({purpose})."
    if not table.has_header:
        return InputError(
            f"{start} It has no header: give a column's number, from 1 to {len(table.names)}."
        )
    free = {name.lower(): name for n, name in enumerate(table.names) if name and n not in taken}
    nearest = difflib.get_close_matches(lacking[0].lower(), free, n=1)
    hint = f" Did you mean {free[nearest[0]]!r}?" if nearest else ""
    return InputError(f"{start}{hint} Its columns are: {listed([*filter(None, table.names)])}.")
