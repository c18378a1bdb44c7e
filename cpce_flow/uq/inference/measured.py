"""Read a table of tests: what each one measured, with what error, and which inputs it knew."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cpce_flow.errors import InputError, counted, is_number, listed, unknown, warn
from cpce_flow.expressions.parsing import mentions
from cpce_flow.runs.curves import find_curves
from cpce_flow.runs.frames import check_lacking, read_columns
from cpce_flow.uq.systems.scope import Scope

MOST_VALUES = 5_000
# Each gap in a known input is one more unknown, and there may be this many.
_MOST_GAPS = 20


class Column(NamedTuple):
    """An output, a quantity or a curve that was measured."""

    name: str
    family: str  # the name of the curve that it is a point of, or else its own
    axis: str | None = None  # If it is a curve, this column of the table says where on it.


class Heading(NamedTuple):
    scope: Scope  # with a quantity for each column that is an expression
    columns: list[Column]


@dataclass(frozen=True)
class Measurements:
    scope: Scope  # with just the further inputs that the measurements depend on
    columns: tuple[Column, ...]
    known: np.ndarray  # (points, inputs): the distinct conditions of the tests; NaN if not known
    tests: np.ndarray  # (rows,): the words for each row of the table
    # The other fields have an entry for each measured value.
    values: np.ndarray
    deviations: np.ndarray  # of its error; NaN if that is to be inferred
    column: np.ndarray  # its number among `columns`
    point: np.ndarray  # its row of `known`
    place: np.ndarray  # on the axis of its curve; 0 for any other column
    row: np.ndarray  # in the table

    @classmethod
    def read(
        cls,
        scope: Scope,
        measured: Any,
        error: Any,
        places: Sequence[str] | None = None,
        heading: Heading | None = None,
    ) -> "Measurements":
        """`places` says where each row stands in the user's file, whose `heading` may be known."""
        table, inputs = _as_table(measured, scope), scope.scenario.model.inputs
        scope, columns = heading or read_heading(
            scope, list(table.columns), "The table of measurements"
        )
        scope = scope.using([each.name for each in columns])
        names, axes = scope.scenario.names, [each.axis for each in columns if each.axis]
        used = [*(each.name for each in columns), *axes, *(n for n in names if n in table)]
        used = list(dict.fromkeys(used))
        numbers = read_columns(table[used], scope.scenario.labels, "measured", gaps=True)
        table = pd.DataFrame(numbers, columns=used)
        tests = np.array(places or [f"row {row} (from 0)" for row in range(len(table))])
        cells = numbers[:, : len(columns)]
        row, column = _filled(cells, tests)
        known = table.reindex(columns=list(names)).to_numpy(float)
        scope.scenario.model.region.check_support(known[:, : len(inputs.names)], names, "tests")
        known, point = _conditions(known[np.unique(row)], names, tests[np.unique(row)])
        point, values = point[np.unique_inverse(row)[1]], cells[row, column]
        place = np.column_stack([_places(scope, each, table, tests) for each in columns])
        deviations = _deviations(error, columns, cells, tests)[row, column]
        fields = values, deviations, column, point, place[row, column], row
        # No result may depend on the order of the rows.
        order = np.lexsort([values, place[row, column], point, column])
        return cls(scope, tuple(columns), known, tests, *(field[order] for field in fields))

    @property
    def families(self) -> np.ndarray:
        return np.array([each.family for each in self.columns], dtype=object)[self.column]

    def words(self, i: int) -> str:
        """How a message names value i."""
        name, _, axis = self.columns[self.column[i]]
        where = f" in {self.tests[self.row[i]]}" * (len(self.tests) > 1)
        return repr(name) + f" at {axis} = {self.place[i]:g}" * bool(axis) + where


def read_heading(scope: Scope, names: Sequence[str], source: str) -> Heading:
    """The measured columns among these. One that is an expression joins the scope's quantities."""
    runs, found = scope.scenario.model.runs, []
    families = {runs.outputs[j]: name for name, own in scope.curves.items() for j in own}
    results, unused = {*scope.outputs, *scope.curves, *scope.quantities}, []
    for name in names:
        if name not in scope.known and results & mentions([name]):
            try:
                scope = scope.with_quantity(name, name)
            except InputError as error:
                check_lacking(sorted(results), names, [name], source)
                raise InputError(
                    f"{source} has the column {name!r}, which is no output and no expression. "
                    f"Rename it, or leave it out. {error}"
                ) from None
        if name in results or name in scope.quantities:
            axis = _axis(scope, name, names, source) if name in scope.axes else None
            found.append(Column(name, families.get(name, name), axis))
        elif name not in scope.known:
            unused.append(name)
    unused = [name for name in unused if name not in {each.axis for each in found}]
    check_lacking([*scope.scenario.names, *scope.outputs], names, unused, source)
    if not found:
        raise InputError(
            f"{source} has no column for an output of the model: {listed(runs.outputs, repr, 10)}. "
            f"Its columns are {listed(names, repr, 10)}."
        )
    if unused := unused + [name for name in names if name in scope.scenario.constants]:
        warn(
            "unused-column",
            f"{source} has {listed(unused, repr, 10)}, which the model has as no input or output. "
            "It is not used.",
        )
    columns = sorted({*found}, key=lambda each: (scope.outputs.get(each.name, np.inf), each.name))
    return Heading(scope, columns)


def _axis(scope: Scope, curve: str, names: Collection[str], source: str) -> str:
    """The column that says where on this curve each row lies."""
    for name in (each for each in _axis_names(scope, curve) if each in names):
        return name
    advice = "".join(f" Add the column {name!r}." for name in _axis_names(scope, curve)[:1])
    raise InputError(
        f"{source} has the column {curve!r}, which is a curve, and does not say where on it each "
        f"value lies.{advice or ' Give each of its outputs a column of its own.'}"
    )


def _axis_names(scope: Scope, curve: str) -> list[str]:
    each = find_curves(scope.scenario.model.runs)
    return [
        about.axis
        for about, _, places in each
        if about.axis and places is not None and np.array_equal(np.sort(places), scope.axes[curve])
    ]


def _as_table(measured: Any, scope: Scope) -> pd.DataFrame:
    outputs = list(scope.outputs)
    if isinstance(measured, xr.DataArray) and "output" in measured.dims:
        measured = measured.drop_vars([*measured.coords.keys() - {"output"}]).to_dataset("output")
    if isinstance(measured, xr.DataArray) and measured.name is not None:
        measured = measured.to_dataset()
    if isinstance(measured, pd.Series):
        is_row = (
            all(isinstance(k, str) for k in measured.index) and measured.name not in scope.known
        )
        measured = measured.to_dict() if is_row else measured.to_frame()
    if isinstance(measured, xr.Dataset) and measured.dims:
        table = measured.to_dataframe().reset_index()
        return table.drop(columns=[d for d in measured.dims if d not in usable_names(scope)])
    try:
        if isinstance(measured, Mapping):
            each = {name: np.asanyarray(own)[()] for name, own in measured.items()}
            is_one = not any(map(np.ndim, each.values()))
            measured = pd.DataFrame([each] if is_one else each)
        if isinstance(measured, pd.DataFrame) and any(isinstance(c, str) for c in measured.columns):
            is_input = measured.index.name in usable_names(scope) - {*measured.columns}
            return (measured.reset_index() if is_input else measured).rename(columns=str)
        values: np.ndarray = np.ma.filled(np.ma.asarray(measured, dtype=float), np.nan)
        is_column = len(outputs) == 1 and values.ndim < 2
        return pd.DataFrame(
            values.reshape(-1, 1) if is_column else np.atleast_2d(values), None, outputs
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            "measured must be a table with a row for each test, such as a DataFrame or a dict of "
            f"columns. A plain array needs a column for each output, and no other. {error}"
        ) from None


def usable_names(scope: Scope) -> set[str]:
    """The headings that mean something, apart from expressions."""
    return {*scope.known, *(a for curve in scope.curves for a in _axis_names(scope, curve))}


def _filled(cells: np.ndarray, tests: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row and the column of each measured value."""
    if not 0 < (count := int(np.sum(~np.isnan(cells)))) <= MOST_VALUES:
        raise InputError(
            f"The table holds {counted(count, 'measured value')}, and from 1 to {MOST_VALUES:,} "
            f"are supported.{' Thin the curves, or average repeated tests.' * bool(count)}"
        )
    if (empty := np.isnan(cells).all(axis=1)).any():
        warn("missing-values", f"Nothing was measured in {listed(tests[empty].tolist(), most=5)}.")
    return np.nonzero(~np.isnan(cells))


def _conditions(
    known: np.ndarray, names: Sequence[str], tests: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of known inputs, and each test's number among them.

    A test with a gap is like no other, since the lacking value is its own.
    """
    gaps = np.isnan(known) & ~np.isnan(known).all(axis=0)
    if gaps.any():
        inputs = listed([names[j] for j in np.flatnonzero(gaps.any(axis=0)).tolist()], repr)
        rows = listed(tests[gaps.any(axis=1)].tolist(), most=5)
        text = f"Some tests give {inputs}, but there is a gap in {rows}."
        if gaps.sum() > _MOST_GAPS:
            raise InputError(
                f"{text} At most {_MOST_GAPS} such gaps can be allowed for. Fill them in, or leave "
                "the column out if the input is the same in all tests, and is to be inferred."
            )
        warn("missing-values", f"{text} Each such value may be any that its distribution allows.")
    keys = np.column_stack([np.nan_to_num(known), gaps.any(axis=1) * np.arange(1, len(known) + 1)])
    _, first, point = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return known[first], point.ravel()


def _places(scope: Scope, column: Column, table: pd.DataFrame, tests: np.ndarray) -> np.ndarray:
    if column.axis is None:
        return np.zeros(len(table))
    places, (low, high) = table[column.axis].to_numpy(), scope.axes[column.name][[0, -1]]
    slack = 1e-9 * (high - low)
    off = ~((low - slack <= places) & (places <= high + slack)) & table[column.name].notna()
    for row in np.flatnonzero(off)[:1]:
        raise InputError(
            f"In {tests[row]}, {column.axis!r} is {places[row]:g}, and the model has "
            f"{column.name!r} only from {low:g} to {high:g}. Check the unit, or leave the row out."
        )
    return np.clip(places, low, high)


def _deviations(
    error: Any, columns: Sequence[Column], cells: np.ndarray, tests: np.ndarray
) -> np.ndarray:
    """The standard deviation of each cell, or NaN where it is to be inferred."""
    error = error.to_dict() if isinstance(error, pd.Series) else error
    given = dict(error) if isinstance(error, Mapping) else {None: error}
    names = dict.fromkeys(name for each in columns for name in (each.family, each.name))
    for name in given.keys() - {None, *names}:
        raise unknown("measured column in error", name, names)

    def of_columns() -> Iterator[np.ndarray]:
        for (name, family, _), values in zip(columns, cells.T, strict=True):
            own = next((given[key] for key in (name, family, None) if key in given), None)
            yield (found := _deviation(own, values))
            for row in np.flatnonzero((found == 0) & ~np.isnan(values))[:1]:
                raise InputError(
                    f"{name!r} is 0 in {tests[row]}, so an error of {own} would make it exact. "
                    "Give its standard deviation as a number."
                )

    return np.column_stack(list(of_columns()))


def _deviation(given: Any, values: np.ndarray) -> np.ndarray:
    if given is None:
        return np.full(len(values), np.nan)
    size, is_share = given, False
    if isinstance(given, str) and (parts := re.fullmatch(r"\s*([\d.eE+-]+)\s*(%?)\s*", given)):
        size, is_share = pd.to_numeric(parts[1], errors="coerce"), bool(parts[2])
    if not (is_number(size) and size > 0):
        raise InputError(
            "An error is the measurements' standard deviation: a number above 0 in their unit, or "
            f"a share of each value, such as '2%'. It is {given!r}."
        )
    return np.abs(values) * size / 100 if is_share else np.full(len(values), float(size))
