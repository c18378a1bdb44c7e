"""Where a run leaves each output, and how its number or its curve is taken from there."""

import csv
import hashlib
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from cpce_flow.campaign.definition.axes import even_grid, resampled
from cpce_flow.campaign.definition.keys import Keys, compiled, short_digest
from cpce_flow.campaign.folder import RunFolder
from cpce_flow.errors import InputError, check_integer, counted, is_number
from cpce_flow.formats.keys import Text, within
from cpce_flow.formats.names import clean_name
from cpce_flow.formats.readers.units import power_between, spice_scale
from cpce_flow.formats.result_numbers import read_numbers, scaled
from cpce_flow.formats.results import Column, ResultFile

Value = float | list[float]

# The other members of a store.
TAKEN = "run input inputs done failure seconds purpose log coarse folders zarr.json".split()  # noqa: SIM905
_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Found:
    """What one run gave for one output. A store of format 1 knew the value alone."""

    value: Value
    unit: str | None = None  # That of the file, or empty
    heading: str | None = None  # The name of its column
    axis: list[float] | None = None  # The run's own, if it is still to be brought to a common one
    axis_unit: str | None = None
    steps: str | None = None  # A digest of the table's steps, for a curve that has no axis


class Output(Keys):
    file: Text
    pattern: Text | None = None
    column: Any = None
    key: Text | None = None
    row: int | None = None
    against: Any = None
    grid: list[Any] | None = None
    unit: Text | None = Field(default=None, max_length=40)

    @property
    def digest(self) -> str:
        """Outputs that share it have the same `Found`, whatever their names and units."""
        keys = self.model_dump(exclude_none=True, exclude={"unit"})
        return short_digest(keys)

    def read(self, folder: Path) -> Value:
        """The value in a folder that holds nothing but a run's results."""
        return self.in_unit(self.find(RunFolder(folder))[0]).value

    def find(self, folder: RunFolder) -> tuple[Found, ResultFile, Column]:
        """With the cells that it came from. Raises `InputError` unless all is there and finite."""
        file = folder.result(self.file)
        try:
            cells, *axis = self._cells(file)
            folder.check_own(file, cells.lines)
            values, unit = read_numbers(cells, file)
            found = Found(values if cells.is_curve else values[0], unit, cells.heading)
            if axis:
                return self._on_axis(found, axis[0], file), file, cells
            return replace(found, steps=_digest_of_steps(cells, file)), file, cells
        except InputError as error:  # No message names the folder, which differs between stores.
            raise InputError(str(error).replace(str(file.path), file.name).rstrip(".")) from None
        except (ValueError, OSError, RecursionError, MemoryError, csv.Error) as error:
            raise InputError(f"{file.name} cannot be read ({type(error).__name__})") from None

    def in_unit(self, found: Found) -> Found:
        """Converted to the declared unit, if the file's differs from it by a prefix."""
        if self.unit is None or not found.unit:
            return replace(found, unit=self.unit or found.unit)
        power = power_between(found.unit, self.unit)
        if power is None and (power := spice_scale(found.unit)) is None:
            raise InputError(
                f"the file gives it in {found.unit}, and its unit is declared as {self.unit}. Only "
                "a prefix such as k or m is converted"
            )
        values = [scaled(value, power) for value in np.ravel(found.value).tolist()]
        return replace(found, value=values if np.ndim(found.value) else values[0], unit=self.unit)

    def _cells(self, file: ResultFile) -> list[Column]:
        """Those of the output, and then any of its axis."""
        row = -1 if self.pattern and self.row is None and self.against is None else self.row
        if self.column is not None:
            columns = file.columns(self.column, self.against, whole=row is None)
        else:
            ways = filter(None, (self.key or self.pattern, self.against))
            columns = [file.key(way) if self.key else file.matches(way, row) for way in ways]
        first = columns[0]
        if row is not None:
            if not -len(first.cells) <= row < len(first.cells):
                count = counted(len(first.cells), "value")
                raise InputError(f"{file.name} has {count}, and no row {row}")
            return [replace(first.pick([row]), is_curve=False)]
        if len(first.cells) != len(columns[-1].cells):
            raise InputError(
                f"{file.name} has {counted(len(first.cells), 'value')} of the output, and "
                f"{len(columns[-1].cells):,} of its axis"
            )
        # A quantity that is reported less often than others leaves gaps. One at the end that is
        # longer than the others is rather a value that the run did not reach.
        cells = enumerate(first.cells)
        filled = [n for n, cell in cells if not isinstance(cell, str) or cell.strip()]
        *gaps, last = np.diff([-1, *filled, len(first.cells)])
        is_cut = last > max(gaps, default=0)
        return columns if is_cut else [column.pick(filled) for column in columns]

    def _on_axis(self, found: Found, cells: Column, file: ResultFile) -> Found:
        places, unit = read_numbers(cells, file)
        steps = np.diff(places)
        if not steps.any():
            raise InputError(f"{file.name} has the curve at one point of its axis alone")
        if (back := np.flatnonzero(steps * steps[steps != 0][0] < 0)).size:
            n = back[0] + 1
            raise InputError(
                f"{cells.place(file, n)} turns the axis back from {places[n - 1]:g} to "
                f"{places[n]:g}, so these rows are no single curve"
            )
        # Of the rows that an event writes at one time, the last holds from then on.
        axis, last = np.unique(places[::-1], return_index=True)
        values = np.array(found.value)[::-1][last]
        if self.grid is None:
            return replace(found, value=values.tolist(), axis=axis.tolist(), axis_unit=unit)
        with within(file.name):
            return replace(
                found, value=resampled(axis, values, even_grid(*self.grid)), axis_unit=unit
            )


def _digest_of_steps(cells: Column, file: ResultFile) -> str | None:
    """None unless the curve's table has a column that only rises, as time does."""
    try:
        steps = read_numbers(cells.steps, file)[0] if cells.steps and cells.is_curve else []
    except InputError:
        return None
    if len(steps) < 2 or min(np.diff(steps)) < 0:
        return None
    return hashlib.sha256(" ".join(f"{step:.6g}" for step in steps).encode()).hexdigest()[:8]


def declare_outputs(table: Mapping[str, Any], inputs: Collection[str]) -> dict[str, Output]:
    if not table:
        raise InputError(
            "Say where a run leaves each output, such as: "
            "sag = { file = \"stdout\", pattern = 'sag = (\\S+)' }"
        )
    outputs = {}
    for name, entry in table.items():
        with within(name):
            outputs[name] = _checked(Output.check(entry))
    check_names(list(outputs), inputs)
    return outputs


def check_names(outputs: Sequence[str], inputs: Collection[str]) -> None:
    """An output's name is that of a folder in the store, and of columns beside the inputs."""
    for name in (*inputs, *outputs):
        if not name or name != clean_name(name) or not name.isprintable():
            raise InputError(f"The name {name!r} is empty, or has odd spaces or signs. Rename it.")
    for n, name in enumerate(outputs):
        if re.search(r"^\.|^__|[/\\]", name) or len(name.encode()) > 200:
            raise InputError(
                f"{name!r} cannot name a variable of the store. Write a short name with no slash, "
                "which starts with neither a dot nor two underscores."
            )
        if name.lower() in TAKEN:
            raise InputError(f"The store uses the name {name!r} itself. Rename the output.")
        for other in (*inputs, *outputs[:n], *outputs[n + 1 :]):
            is_same = name == other or (other in outputs and name.lower() == other.lower())
            if is_same or re.fullmatch(rf"{re.escape(name)}( \d+|_index)", other):
                raise InputError(f"The output {name!r} could be taken for {other!r}. Rename one.")


def _checked(output: Output) -> Output:
    if sum(way is not None for way in (output.pattern, output.column, output.key)) != 1:
        raise InputError("Give one of pattern (for text), column (a table) or key (JSON).")
    file = Path(os.path.normpath(output.file))
    if file.is_absolute() or ".." in file.parts or "\0" in output.file:
        raise InputError(f"file must lie in the run's folder, and {output.file!r} does not.")
    if output.column is not None:
        for key, column in ("column", output.column), ("against", output.against):
            if not isinstance(column, str | None):
                check_integer(f"{key}, unless it is a name,", column, 1)
    elif not isinstance(output.against, str | None):
        raise InputError(
            f"against must be another {'key' if output.key else 'pattern'}, in quotes."
        )
    for key, pattern in ("pattern", output.pattern), ("against", output.pattern and output.against):
        if (groups := compiled(key, pattern or "").groups) > 1:
            raise InputError(
                f"{key} has {groups} groups in brackets, and one must hold the number. "
                "Write the others as (?:...)."
            )
    if output.against is not None and output.row is not None:
        raise InputError("against makes the output a curve, and row one number. Remove one.")
    if output.grid is not None:
        _check_grid(output.grid, output.against)
    return output.model_copy(update={"file": file.as_posix()})


def _check_grid(grid: list[Any], against: Any) -> None:
    if against is None:
        raise InputError('grid needs the axis that it lies on, such as: against = "time"')
    if len(grid) != 3 or not all(map(is_number, grid)) or grid[0] == grid[1]:
        raise InputError(
            f"grid must be a start, another stop and a count, such as [0, 1e-3, 201], not {grid!r}."
        )
    check_integer("The count of the grid", grid[2], 2, _MOST_POINTS)
    if not np.diff(even_grid(*grid)).all():
        raise InputError(f"The points of the grid {grid!r} are too close to tell apart.")
