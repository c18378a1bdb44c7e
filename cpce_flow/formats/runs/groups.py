"""The columns that say which rows of a table belong together."""

from collections.abc import Mapping, Sequence

import numpy as np

from cpce_flow.errors import InputError, option
from cpce_flow.formats.names import match_columns, no_such_column
from cpce_flow.formats.runs import screening
from cpce_flow.formats.table import Rows, Table


def group_columns(table: Table, names: Sequence[str], *, required: bool = True) -> dict[str, int]:
    """By name, or else by number from 1. Unless they are `required`, it is all of them or none."""
    numbers = {str(n + 1): n for n in range(len(table.names))}
    found = {name: numbers[name] for name in names if name in numbers} | match_columns(table, names)
    if (lacking := [name for name in names if name not in found]) and required:
        raise no_such_column(table, lacking, f"given to {option('group')}")
    return {} if lacking else {table.names[n] or name: n for name, n in found.items()}


def group_labels(
    table: Table, rows: Rows, columns: Mapping[str, int], lines: np.ndarray
) -> np.ndarray | None:
    """For the rows on these `lines`, a number for each combination of cells in the `columns`."""
    if not columns:
        return None
    kept = np.isin(rows.lines, lines)
    cells = np.array([rows.cells(column) for column in columns.values()]).T[kept]
    for name, empty in zip(columns, cells.T == "nan", strict=True):
        if empty.any():
            raise InputError(
                f"{table.source}: {name!r} gives no group on {table.places(lines[empty])}. "
                "Fill it in. A row that stands alone needs a label of its own."
            )
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def is_group_number(name: str, values: np.ndarray) -> bool:
    """Whether a column that was named as a group only numbers them, and measures nothing."""
    different = np.unique(values[~np.isnan(values)])
    return screening.counts_up(different) or screening.is_named_id(name, different)


def is_group_id(name: str, column: int, table: np.ndarray) -> bool:
    """Whether a column such as `run` only numbers the settings that other columns repeat."""
    ids, first, numbers = np.unique(table[:, column], return_index=True, return_inverse=True)
    if not 1 < len(ids) < len(table) or not screening.is_named_id(name, ids):
        return False
    steady = (table == table[first[numbers]]).all(axis=0)
    steady[column] = False
    return len(np.unique(table[first][:, steady], axis=0)) == len(ids)
