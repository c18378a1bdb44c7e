"""Tables in xlsx workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice
from typing import IO, Any

from cpce_flow.errors import InputError, unknown
from cpce_flow.tables.layout import Layout, Record, find_layout
from cpce_flow.tables.names import listed
from cpce_flow.tables.numbers import Spelling, is_ambiguous
from cpce_flow.tables.records import build_table
from cpce_flow.tables.table import Reading, Table

_MAX_UNPACKED_BYTES = 1_000_000_000
_HEAD_ROWS = 300
_SHEET_COLUMNS = 16_384


def read_workbook(
    name: str, stream: IO[bytes], sheet: str | None, reading: Reading, stack: ExitStack
) -> Table:
    """The named sheet, or else the only visible one that holds a table."""
    book = stack.enter_context(closing(_open(name, stream)))
    sheets = {found.title: found for found in book.worksheets}
    if sheet is None:
        titles = [title for title, found in sheets.items() if found.sheet_state == "visible"]
    else:
        titles = [title for title in sheets if title.casefold() == sheet.casefold()]
        if not titles:
            raise InputError(f"{name}: {unknown('sheet', sheet, sheets)}")
    tables: dict[str, tuple[Iterator[Record], Layout]] = {}
    for title in titles:
        records = _records(name, sheets[title], reading)
        head = list(islice(records, _HEAD_ROWS))
        if layout := find_layout(head, Spelling.of(reading.missing), aligned=False):
            tables[title] = chain(head, records), replace(layout, room=_SHEET_COLUMNS)
    if not tables:
        raise InputError(
            f"{name} has no row of numbers on {listed(titles, repr)}. If its cells are formulas, "
            "open and save it in a spreadsheet program, which stores their values."
        )
    # A sheet of notes may hold a stray number, but not two under a header.
    full = [title for title, (_, layout) in tables.items() if _is_full(layout)] or list(tables)
    if len(full) > 1:
        raise InputError(
            f"{name} has tables on several sheets: {listed(full)}. Name one, as in "
            f'"{name}:{full[0]}".'
        )
    source = name if len(sheets) == 1 else f"{name}:{full[0]}"
    return build_table(source, *tables[full[0]], reading, "row")


def _is_full(layout: Layout) -> bool:
    return len(layout.rows) > 5 or (layout.header is not None and len(layout.header) > 1)


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} is damaged, or is not an xlsx workbook ({error}). Save it again as xlsx or CSV."
    )


def _open(name: str, stream: IO[bytes]) -> Any:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(stream).filelist) <= _MAX_UNPACKED_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They are about styles and other decoration.
                return openpyxl.load_workbook(stream, read_only=True, data_only=True)
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise _damaged(name, error) from None
    raise InputError(f"{name} unpacks to more than 1 GB, which is the limit. Save it as CSV.")


def _records(name: str, sheet: Any, reading: Reading) -> Iterator[Record]:
    sheet.reset_dimensions()  # Some programs store a wrong size, which would cut rows off.
    width = 0
    try:
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = [_as_text(value, reading) for value in row]
            while cells and not cells[-1]:
                cells.pop()
            width = max(width, len(cells))
            if cells:
                yield number, cells + [""] * (width - len(cells))
    except Exception as error:
        raise _damaged(name, error) from None


def _as_text(value: Any, reading: Reading) -> str:
    """The cell as text. A true number is spelt so that no decimal mark can change it."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    text = repr(value)
    if reading.decimal == "comma":
        return text.replace(".", ",")
    return f"{text}0" if text[-4:-3] == "." and is_ambiguous(text) else text
