"""Small results as text: a table to read, or CSV and JSON for programs."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cpce_flow.formats.names import as_text

Record = Mapping[str, Any]


def text_table(headings: Sequence[str], cells: Sequence[Sequence[str]], words: int) -> str:
    """The first `words` columns are text, and the rest numbers. No cell is wrapped or cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for number, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if number < words else "right")
    for row in cells:
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return text.getvalue().replace("─", "-")


def records_csv(records: Sequence[Record]) -> str:
    """What is undefined is left empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(records[0])
    for record in records:
        writer.writerow(as_text(v) if isinstance(v, str) else _plain(v) for v in record.values())
    return text.getvalue().rstrip("\n")


def records_json(records: Sequence[Record]) -> str:
    """JSON has neither NaN nor infinity, so they become null and "inf"."""
    return json.dumps(list(map(_plain, records)), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


def records_text(records: Sequence[Record], form: str, assumption: str) -> str:
    """As CSV if that is the `form`, or else as JSON, in which each record has the assumption."""
    if form == "csv":
        return records_csv(records)
    return records_json([{**record, "assumption": assumption} for record in records])
