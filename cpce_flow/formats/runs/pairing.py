"""Pair the rows of the inputs with those of the responses: by a shared id, or else in order."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from cpce_flow.errors import InputError, counted, listed, warn
from cpce_flow.formats.names import words
from cpce_flow.formats.runs import screening
from cpce_flow.formats.runs.bookkeeping import names_an_id
from cpce_flow.formats.runs.part import take_rows
from cpce_flow.formats.table import BOOKKEEPING, Rows, Table

File = tuple[Table, Rows]


@dataclass(frozen=True)
class Files:
    """The runs, and their responses if those have a file. Both have the same runs in each row."""

    runs: File
    responses: File | None
    lines: np.ndarray  # All those of the runs' file, with any that found no response
    keys: dict[int, int] = field(default_factory=dict)  # The ids of the runs and of the responses


class _Key(NamedTuple):
    """A column of each file that may hold the same ids."""

    columns: tuple[int, int]
    ids: tuple[list[str], list[str]]  # "" where a row has none
    is_sure: bool  # Whether both have the same name


def pair_rows(runs: File, responses: File) -> Files:
    shared = _shared_columns(runs[0], responses[0])
    keys = [key for columns in shared if (key := _named_key(runs, responses, columns))]
    if not any(_are_distinct(ids) for key in keys for ids in key.ids):
        keys = _guessed_keys(runs, responses) or keys
    here, there = _match(runs, responses, keys) if keys else _in_order(runs, responses)
    if not keys:
        _doubt_order(runs, responses)
    lines = runs[1].lines
    runs = runs[0], take_rows(runs[1], here)
    responses = responses[0], take_rows(responses[1], there)
    for columns in shared:
        _check_order(runs, responses, columns)
    return Files(runs, responses, lines, dict(key.columns for key in keys))


def _shared_columns(first: Table, second: Table) -> list[tuple[int, int]]:
    """Those of the same name, less any that a program keeps for its own purposes."""
    ours, theirs = (
        {
            _folded(name): n
            for n, name in enumerate(table.names)
            if _folded(name) and table.marks.get(n) != BOOKKEEPING
        }
        for table in (first, second)
    )
    return [(n, theirs[name]) for name, n in ours.items() if name in theirs]


def _folded(name: str) -> str:
    """An index that pandas has read and written again has no name either."""
    return "" if name.startswith("Unnamed: ") else words(name).replace(" ", "")


def _ids(runs: File, responses: File, columns: tuple[int, int]) -> tuple[list[str], list[str]]:
    """As numbers, so that 7, 7.0 and 007 agree; but as written if that tells 0.1 from 0.10."""
    parts = list(zip((runs[1], responses[1]), columns, strict=True))
    here, there = ([c.strip() * (c != "nan") for c in rows.cells(n)] for rows, n in parts)
    ours, theirs = ([cell.strip() for cell in rows.text(n)] for rows, n in parts)
    is_finer = len({*ours}) > len({*here}) or len({*theirs}) > len({*there})
    is_alike = len({*ours} & {*theirs}) >= len({*here} & {*there})
    return (ours, theirs) if is_finer and is_alike and "" not in here + there else (here, there)


def _overlap(ids: tuple[list[str], list[str]]) -> float:
    """The share of ids that both files have, among those of the file with fewer."""
    here, there = ({*cells} - {""} for cells in ids)
    return len(here & there) / max(min(len(here), len(there)), 1)


def _are_distinct(ids: Sequence[str]) -> bool:
    """A few repeats are a fault in a column of ids, and many show that it is none."""
    return len({*ids} - {""}) > 0.8 * len(ids)


def _named_key(runs: File, responses: File, columns: tuple[int, int]) -> _Key | None:
    key = _Key(columns, _ids(runs, responses, columns), is_sure=True)
    name, values = runs[0].names[columns[0]], runs[1].values[:, columns[0]]
    overlap, are_distinct = _overlap(key.ids), any(map(_are_distinct, key.ids))
    if names_an_id(name) and len({*key.ids[0]}) > 1 and (are_distinct or overlap):
        if overlap or not np.isnan(values).all():
            return key
        warn(
            "paired-rows",
            f"{runs[0].source} and {responses[0].source} share no value of {name!r}, so it does "
            "not pair their rows. Check that they are in the same order.",
        )
    # Measurements that are rounded differently agree here and there, and identify nothing.
    needed = 1 if np.any(values % 1 > 0) else 0.5
    return key if are_distinct and overlap >= needed and min(map(len, key.ids)) > 1 else None


def _guessed_keys(runs: File, responses: File) -> list[_Key]:
    """Ids that have different names, or none, and yet mostly the same values."""
    keys = []
    for columns in product(_own_ids(*runs), _own_ids(*responses)):
        key = _Key(columns, _ids(runs, responses, columns), is_sure=False)
        here, there = key.ids
        # A file that was numbered afresh has ids that say nothing of the other file's.
        afresh = [_counts_in_order(ids) for ids in key.ids]
        if _overlap(key.ids) < 0.5 or (all(afresh) and here != there):
            continue
        if len(here) != len(there) or {*here} == {*there}:
            keys.append(key)
        elif runs[0].has_header and responses[0].has_header:
            if not any(afresh):
                keys.append(key)
            else:
                warn(
                    "paired-rows",
                    f"{_both(runs, responses, key)} hold different ids, so the rows are paired in "
                    "order. To match them by those ids, give both columns the same name.",
                )
    named = [key for key in keys if _folded(runs[0].names[key.columns[0]])]
    return [key for key in named if _folded(responses[0].names[key.columns[1]])] or keys


def _own_ids(table: Table, rows: Rows) -> list[int]:
    """Columns with the name of an id, an index with no name, and a first column that counts."""
    found = []
    for n, name in enumerate(table.names):
        values = rows.values[:, n]
        is_index = n == 0 and table.has_header and not _folded(name)
        is_counter = n == 0 and len(table.names) > 1 and screening.may_count_rows(values)
        if table.marks.get(n) != BOOKKEEPING and (is_index or is_counter or names_an_id(name)):
            is_text_or_whole = not np.any(values % 1 > 0)
            found += [n] * (is_text_or_whole and _are_distinct(rows.cells(n)))
    return found


def _counts_in_order(ids: Sequence[str]) -> bool:
    return any(list(ids) == [str(n + start) for n in range(len(ids))] for start in (0, 1))


def _both(runs: File, responses: File, key: _Key) -> str:
    pairs = zip((runs[0], responses[0]), key.columns, strict=True)
    return " and ".join(f"{table.label(n)} of {table.source}" for table, n in pairs)


def _in_order(runs: File, responses: File) -> tuple[np.ndarray, np.ndarray]:
    here, there = len(runs[1].lines), len(responses[1].lines)
    if here != there:
        raise InputError(
            f"{runs[0].source} has {counted(here, 'row')} and {responses[0].source} has "
            f"{there:,}. They are paired row by row, unless both have a column of ids under the "
            "same name. Add one, or write NaN for a crashed run, and start a header of numbers "
            "with #."
        )
    return np.arange(here), np.arange(there)


def _doubt_order(runs: File, responses: File) -> None:
    """Rows are paired in order, which the numbers within their ids may speak against."""
    ours, theirs = _serial_numbers(*runs), _serial_numbers(*responses)
    if any(numbers in ours.values() for numbers in theirs.values()):
        return
    for (n, here), (k, there) in product(ours.items(), theirs.items()):
        if sorted(here) == sorted(there):
            key = _Key((n, k), _ids(runs, responses, (n, k)), is_sure=False)
            raise InputError(
                f"The rows do not pair up: {_both(runs, responses, key)} seem to hold the same ids "
                "in different rows, but write them differently. Give both the same name and the "
                "same text, or remove one of those columns to pair the rows in order."
            )
    if unsorted := [k for k, numbers in theirs.items() if numbers != sorted(numbers)]:
        warn(
            "paired-rows",
            f"{responses[0].source}: {responses[0].label(unsorted[0])} is out of order, but "
            f"{runs[0].source} does not have those ids, so the rows are paired as they stand. To "
            "match them by those ids, add that column to both files.",
        )


def _serial_numbers(table: Table, rows: Rows) -> dict[int, list[int]]:
    """The number in each id, such as 12 in `out/run_012`, for the columns in which all differ."""
    found = {}
    named = [n for n, name in enumerate(table.names) if names_an_id(name) or rows.unread[n]]
    for n in named:
        cells = [re.split(r"(\d+)", cell) for cell in rows.cells(n)]
        # The ids must be alike but for one part, which is a number.
        parts = [part for part in zip(*cells, strict=False) if len({*part}) > 1]
        if len(parts) == 1 and all(map(str.isdecimal, parts[0])) and not _repeats(parts[0]):
            found[n] = [*map(int, parts[0])]
    return found


def _match(runs: File, responses: File, keys: list[_Key]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each file that have a partner, in the order of the runs."""
    if all(key.ids[0] == key.ids[1] for key in keys):
        return _in_order(runs, responses)
    unique = [key for key in keys if not any(map(_repeats, key.ids))]
    unique.sort(key=lambda key: not names_an_id(runs[0].names[key.columns[0]]))
    key = unique[0] if unique else _joined(runs, responses, keys)
    _check_numbering(runs, responses, key)
    pairs = _pairs(key)
    for other in unique[1:]:
        if not (pairs <= _pairs(other) or pairs >= _pairs(other)):
            raise InputError(
                f"The rows do not pair up: {_both(runs, responses, key)} match them in one way, "
                f"and {_both(runs, responses, other)} in another. Keep one column of ids."
            )
    here, there = np.array(sorted(pairs)).T
    if not key.is_sure and not np.array_equal(here, there):
        names = runs[0].names[key.columns[0]], responses[0].names[key.columns[1]]
        if not all(names_an_id(name) for name in names if _folded(name)):
            raise InputError(
                f"The rows do not pair up: {_both(runs, responses, key)} hold the same numbers in "
                "different rows. If they are ids, give both the same name. If not, add some."
            )
        warn(
            "paired-rows",
            f"The rows are matched by {_both(runs, responses, key)}, and not in order. If those "
            "are not the same ids, remove one of them. If they are, give both the same name.",
        )
    files = zip((runs, responses), (responses, runs), key.ids, (here, there), strict=True)
    for (table, rows), (other_table, _), ids, kept in files:
        if len(lost := np.setdiff1d(np.arange(len(ids)), kept)):
            warn(
                "paired-rows",
                f"{table.source}: left out {len(lost):,} of {len(ids):,} rows, whose ids "
                f"({listed([ids[row] for row in lost], repr, 5)}) are not in "
                f"{other_table.source}: {table.places(rows.lines[lost])}.",
            )
    return here, there


def _repeats(ids: Sequence[str]) -> list[str]:
    return [cell for cell, count in Counter(ids).items() if cell and count > 1]


def _pairs(key: _Key) -> set[tuple[int, int]]:
    rows = {cell: row for row, cell in enumerate(key.ids[1]) if cell}
    return {(row, rows[cell]) for row, cell in enumerate(key.ids[0]) if cell in rows}


def _joined(runs: File, responses: File, keys: list[_Key]) -> _Key:
    """Ids that repeat may be told apart by the other shared columns, such as a batch or a time."""
    key = keys[0]
    shared = [_ids(runs, responses, each) for each in _shared_columns(runs[0], responses[0])]
    parts = [key.ids, *(ids for ids in shared if ids != key.ids and _overlap(ids) == 1)]
    here, there = (
        [", ".join(cells) * bool(cells[0]) for cells in zip(*side, strict=True)]
        for side in zip(*parts, strict=True)
    )
    sides = zip((runs, responses), key.columns, key.ids, (here, there), strict=True)
    for (table, rows), column, ids, joined in sides:
        if repeats := _repeats(joined):
            places = np.flatnonzero(np.array(joined) == repeats[0])
            raise InputError(
                f"The rows do not pair up: {table.label(column)} of {table.source} is "
                f"{ids[places[0]]} on {table.places(rows.lines[places])}. Keep one row for each "
                "id, or sort both files the same way and give each the same number of rows."
            )
    return key._replace(ids=(here, there))


def _check_numbering(runs: File, responses: File, key: _Key) -> None:
    """Ids that count from 0 in one file and from 1 in the other would pair the wrong runs."""
    here, there = (
        np.sort(rows.values[:, n][~np.isnan(rows.values[:, n])])
        for (_, rows), n in zip((runs, responses), key.columns, strict=True)
    )
    is_shifted = len(here) == len(there) > 1 and np.ptp(here - there) == 0 and here[0] != there[0]
    if is_shifted:
        fault = f"count from {here[0]:g} and from {there[0]:g}"
    elif not _overlap(key.ids):
        fault = "share no id"
    else:
        return
    raise InputError(
        f"The rows do not pair up: {_both(runs, responses, key)} {fault}. Number both the same "
        "way, or remove one of those columns to pair the rows in order."
    )


def _check_order(runs: File, responses: File, columns: tuple[int, int]) -> None:
    """Once the rows are paired, no column of both files may hold the same cells in two orders."""
    (table, rows), (here, there) = runs, _ids(runs, responses, columns)
    if here != there and sorted(here) == sorted(there):
        row = next(row for row, cell in enumerate(here) if cell != there[row])
        raise InputError(
            f"The rows do not pair up: {table.label(columns[0])} is {here[row]} on "
            f"{table.places([rows.lines[row]])} of {table.source}, but {there[row]} in that run's "
            f"row of {responses[0].source}. Sort both the same way, or add a column of ids."
        )
