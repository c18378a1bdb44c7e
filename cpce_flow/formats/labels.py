"""Cells as the labels of a categorical input, and labels as cells."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cpce_flow.errors import InputError, listed, option
from cpce_flow.formats.names import clean_text
from cpce_flow.formats.readers.numbers import Spelling, readings
from cpce_flow.formats.table import Rows, Table

# What a spreadsheet takes for a formula, a number or a date, or this package for a comment.
_MISTAKEN = re.compile(
    r"'*(\s*([=+\-@#%!]|//|```).*|[$€£(]?[\d.,]+([\s/:.,eE+-]+\d+)*[%)]?"
    r"|(?i:(\d+[ -])?(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)[ -]?\d+"
    r"|\d+[ -]?(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec|am|pm)))",
    re.DOTALL,
)
_SHORT_NUMBER = re.compile(r"(0|[1-9]\d{0,10})(\.\d{0,8}[1-9])?")


def label_cell(label: str) -> str:
    """The label for a CSV file, with an apostrophe in front if a spreadsheet would change it."""
    is_safe = _SHORT_NUMBER.fullmatch(label) or not _MISTAKEN.fullmatch(label)
    return label if is_safe else f"'{label}"


def _unmarked(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _MISTAKEN.fullmatch(cell) else cell


def label_of(cell: str) -> str:
    """One spelling for what programs write in several: 2 and 2.0, or TRUE and true."""
    text = clean_text(cell)
    if len(text) > 2 and text[0] == text[-1] == '"':
        text = text[1:-1]
    if text.lower() in ("true", "false"):
        return text.capitalize()
    if _unmarked(text) != text or text.isdecimal() or re.search("[dDqQ]", text):
        return _unmarked(text)
    values = readings(text)
    if not values or ("," in text and len(values) > 1):
        return text
    return repr(next(iter(values.values()))).removesuffix(".0")


def gist(label: str) -> str:
    """What slips of the pen have in common. Case tells symbols apart, such as mW and MW."""
    text = unicodedata.normalize("NFKC", label).rstrip(".")
    return text.casefold() if len(text) > 2 else text


def spellings(table: Table, cells: Sequence[str]) -> dict[str, str]:
    """The label of each distinct cell that is no gap. `none` and `NA` are labels like any other."""
    words = {"", *(word.strip().lower() for word in table.missing)}
    codes = set(Spelling.of(table.missing).missing_values)
    return {
        cell: label_of(cell)
        for cell in dict.fromkeys(cells)
        if cell.strip().lower() not in words and codes.isdisjoint(readings(cell).values())
    }


def code_labels(
    table: Table, columns: Mapping[str, int], rows: Rows, known: Mapping[str, Sequence[str]]
) -> Rows:
    """The rows, with each label replaced by its place in the `known` labels of its input.

    `columns` gives the name and the table's column for each column of `rows`, in order. Those
    that `known` does not name stay as they are. A gap is NaN, and any other label an error.
    """
    if known.keys().isdisjoint(columns):
        return rows
    values, unread = rows.values.copy(), list(rows.unread)
    for n, (name, column) in enumerate(columns.items()):
        if name in known:
            values[:, n] = _codes(table, column, rows.lines, rows.text(n), known[name])
            unread[n] = {}
    return replace(rows, values=values, unread=tuple(unread))


def _codes(
    table: Table, column: int, lines: np.ndarray, cells: Sequence[str], known: Sequence[str]
) -> list[float]:
    exact = {label: code for code, label in enumerate(known)}
    folded = [gist(label_of(label)) for label in known]
    codes: dict[str, int] = {}
    for cell, label in spellings(table, cells).items():
        # Only in lines of text is an apostrophe likely to be the one that `label_cell` added.
        first = _unmarked(cell) if table.row_word == "line" else cell
        matches = [exact[text] for text in (first, cell, label) if text in exact]
        alike = [code for code, other in enumerate(folded) if other == gist(label)]
        if not matches and len(alike) != 1:
            raise InputError(
                f"{table.source}, {table.places([lines[cells.index(cell)]])}, "
                f"{table.label(column)}: {label[:60]!r} is not among the known labels: "
                f"{listed(known, repr)}. Write one of them, or give it to {option('missing')} if "
                "it marks a gap."
            )
        codes[cell] = (matches or alike)[0]
    return [codes.get(cell, np.nan) for cell in cells]
