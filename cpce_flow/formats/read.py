"""Open a table by what its first bytes say it is, whatever its name."""

import io
import math
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np

from cpce_flow.errors import InputError, holding_warnings, option, warn
from cpce_flow.formats.binary.containers import WITHOUT_PARTS, binary_format, read_binary
from cpce_flow.formats.packed import unpacked
from cpce_flow.formats.readers.delimited import read_among_text, read_delimited
from cpce_flow.formats.readers.lines import Line, read_lines
from cpce_flow.formats.readers.numbers import is_ambiguous, is_complex, readings
from cpce_flow.formats.readers.units import split_unit
from cpce_flow.formats.table import (
    MAX_ARRAY_COLUMNS,
    Reading,
    Rows,
    Table,
    TooLarge,
    check_size,
    check_unpacked,
)
from cpce_flow.formats.text import decode, open_bytes
from cpce_flow.storage.metadata import is_zarr

_MOST_KEPT = 1_000  # Distinct cells of a column whose text is kept, in case they are labels
_MOST_SEARCHED = 20_000_000  # The characters of a text that is searched for a table of runs
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password. Save it as xlsx or CSV",
    b"CDF\x05": "NetCDF in the CDF-5 format. Convert it with nccopy -k nc4",
    b"\x0e\x03\x13\x01": "an HDF4 file. Convert it to HDF5",
    b"\x80[\x02-\x05]": "a pickle, which is never loaded. Save the table as Parquet or CSV",
    b"[(]\xb5/\xfd|\x1f\x8b": "compressed in a way that cannot be read. Unpack it first",
    b"ARROW1\0": "a Feather file. Save the table as Parquet",
    b"%PDF-": "a PDF document. Save the table as CSV",
}
_WITH_PARTS = (".mat", ".xlsx", ".xlsm", ".npz", ".h5", ".hdf5", ".nc", ".zarr")


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """The file, and the sheet or variable after its colon, as in `runs.mat:X`."""
    path = Path(source)
    before, _, part = str(source).rpartition(":")
    file = Path(before)
    has_parts = file.suffix.lower() in _WITH_PARTS or file.is_file() or (before and is_zarr(file))
    return (file, part or None) if has_parts and not path.exists() else (path, None)


def _standard_input() -> io.BufferedReader:
    return io.BufferedReader(cast(Any, sys.stdin.buffer))


@contextmanager
def open_table(
    source: str | Path, reading: Reading, point_size: int | None = None
) -> Iterator[Table]:
    """The table in a file, or on standard input for `-`, which is read as it is needed.

    A bare vector is a column, unless it has `point_size` entries: then it is one row.
    """
    with open_source(source, reading, point_size) as (name, content):
        yield content if isinstance(content, Table) else read_delimited(name, content, reading)


@contextmanager
def open_source(
    source: str | Path, reading: Reading, point_size: int | None = None, *, whole: bool = False
) -> Iterator[tuple[str, Table | Iterator[Line]]]:
    """Its name for messages, and the table of a binary file or else the lines of a text.

    Compressed text may unpack to any size, unless it is to be held `whole`.
    """
    path, part = split_source(source)
    name = "standard input" if str(source) == "-" else str(path)
    if is_zarr(path):
        # These load Zarr and xarray.
        from cpce_flow.formats.binary.campaign_store import read_campaign_store
        from cpce_flow.formats.binary.zarr_folder import read_zarr

        runs = read_campaign_store(path / (part or ""))
        yield (
            name,
            runs.table(reading) if runs else read_zarr(name, path, part, reading, point_size),
        )
        return
    with ExitStack() as stack:
        stream = stack.enter_context(_standard_input() if str(source) == "-" else open_bytes(path))
        inner = unpacked(name, stream, limited=whole)
        stream = inner or stream
        start = stream.peek(8)
        for magic, what in _UNREADABLE.items():
            if re.match(magic, start):
                raise InputError(f"{name} is {what}.")
        kind = binary_format(path, start)
        if part is not None and kind in WITHOUT_PARTS:
            raise InputError(f"{name} has no sheets or variables. Leave out ':{part}'.")
        if kind is None:
            yield name, read_lines(name, stack.enter_context(decode(stream, reading.encoding)))
            return
        if inner:
            path = _spool(name, inner, Path(stack.enter_context(TemporaryDirectory()), "unpacked"))
        elif not path.is_file():
            raise InputError(f"{name} is a pipe, from which only text is read. Give the file.")
        yield name, read_binary(name, path, kind, part, reading, point_size, stack)


def _spool(name: str, stream: io.BufferedReader, path: Path) -> Path:
    """The libraries of binary formats need a file in which they can go back and forth."""
    with path.open("wb") as file:
        while data := stream.read(2**20):
            check_unpacked(name, file.tell() + len(data))
            file.write(data)
    return path


def read_table(
    source: str | Path, reading: Reading, max_runs: float = math.inf, *, responses: bool = False
) -> tuple[Table, Rows]:
    """A whole table. Reading stops as soon as it proves too large.

    An array without names may be as wide as a field only if it holds `responses`.
    """
    with open_source(source, reading, whole=True) as (name, content):
        if isinstance(content, Table):
            return read_rows(content, max_runs, responses)
        top, size = [], 0
        for line in content:
            top.append(line)
            if (size := size + len(line[1]) + 1) > _MOST_SEARCHED:
                table = read_delimited(name, chain(top, content), reading)
                return read_rows(table, max_runs, responses)
    # Only a text that is no plain table is searched for one, so that no run passes for a remark.
    try:
        with holding_warnings() as said:
            table, rows = read_rows(read_delimited(name, iter(top), reading), max_runs, responses)
    except InputError as fault:
        if isinstance(fault, TooLarge) or not (inner := read_among_text(name, top, reading)):
            raise
        return read_rows(inner, max_runs, responses)
    if _has_text_for_a_row(rows) and (inner := read_among_text(name, top, reading)):
        return read_rows(inner, max_runs, responses)
    for message in said:
        warn(message.code, str(message))
    return table, rows


def _has_text_for_a_row(rows: Rows) -> bool:
    """Whether a row has nothing but words, where the other rows have several numbers."""
    counts = np.isfinite(rows.values).sum(axis=1)
    empty = np.flatnonzero(counts == 0).tolist() if np.median(counts) > 1 else []
    return any(row in cells for row in empty for cells in rows.unread)


def read_rows(
    table: Table, max_runs: float = math.inf, responses: bool = False
) -> tuple[Table, Rows]:
    width = len(table.names)
    if not (responses or table.has_header):
        check_size(table.source, 0, width)
    blocks: list[Rows] = []
    unread: tuple[dict[int, str], ...] = tuple({} for _ in range(width))
    written: dict[int, list[str]] = {n: [] for n in range(width)}
    seen: list[dict[str, str]] = [{} for _ in range(width)]  # Equal cells share one string.
    count = 0
    for block in table.blocks(range(width), 4096):
        blocks.append(replace(block, written=()))
        for n, texts in enumerate(block.written):
            if n in written and texts and len(seen[n]) <= _MOST_KEPT:
                written[n] += map(seen[n].setdefault, texts, texts)
            else:
                written.pop(n, None)
        for column, cells in zip(unread, block.unread, strict=True):
            column.update({count + row: text for row, text in cells.items()})
        count += len(block.lines)
        check_size(table.source, count, width, MAX_ARRAY_COLUMNS)
        if count > max_runs:
            raise TooLarge(
                f"{table.source} has more than {max_runs:,} runs, which is the limit. Fit a "
                "random part of them, and keep the rest for `cpce validate`."
            )
    lines = np.concatenate([block.lines for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    return table, Rows(lines, values, unread, tuple(map(written.get, range(width))))


def refuse_unread(table: Table, columns: Sequence[int], rows: Rows, other_mend: str = "") -> None:
    """Name the first cell that is no number. `columns` are the table's columns in `rows`."""
    firsts = [(min(cells), n) for n, cells in enumerate(rows.unread) if cells]
    if not firsts:
        return
    row, n = min(firsts)
    text, others = rows.unread[n][row], len(rows.unread[n]) - 1
    where = f"{table.source}, {table.row_word} {rows.lines[row]}, {table.label(columns[n])}"
    if is_ambiguous(text):
        point, comma = (f"{value:.12g}" for value in readings(text).values())
        raise InputError(
            f"{where}: {text!r} could be {point} or {comma}. Give {option('decimal')} point for "
            f"the first, or {option('decimal')} comma for the second."
        )
    if is_complex(text):
        raise InputError(
            f"{where}: {text!r} is a complex number, and a model takes real ones. Split the column "
            "in two, the real and imaginary parts or the magnitude and phase, and name both with "
            f"{option('target')} if they are outputs.{other_mend}"
        )
    unit, quantity = table.units.get(columns[n]), split_unit(text)
    if unit and (quantity or readings(text)):
        raise InputError(
            f"{where}: {text!r} is not in {unit}, as other cells are. Units are never converted: "
            f"write the whole column in one.{other_mend}"
        )
    if quantity:
        other_mend = (
            f" A unit may stand in all of a column's cells, if its name gives no other.{other_mend}"
        )
    shown = repr(text if len(text) <= 40 else f"{text[:40]}...")
    kind = "finite number" if text.lstrip("-") == "inf" else "number"
    also = f", nor are {others:,} more cells below it" if others else ""
    raise InputError(
        f"{where}: {shown} is not a {kind}{also}. Write a plain number, or give "
        f"{option('missing')} {shown} if it marks a crashed run.{other_mend}"
    )
