"""Tables in text: find the separator, and split the lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from cpce_flow.errors import InputError, listed, option, warn
from cpce_flow.formats.readers.header import Layout, find_layout, find_layout_of_words
from cpce_flow.formats.readers.lines import MAX_QUOTED_LINES, Line, plain_row
from cpce_flow.formats.readers.numbers import Spelling, readings
from cpce_flow.formats.readers.records import build_table
from cpce_flow.formats.readers.sample import COMMENT
from cpce_flow.formats.readers.sections import Section, find_sections
from cpce_flow.formats.readers.shapes import BLANKS, SEPARATORS, is_rule, split_cells
from cpce_flow.formats.table import Export, Reading, Record, Table, check_size
from cpce_flow.formats.text import code_page_advice, looks_garbled
from cpce_flow.formats.tools.known import plain_export

_HEAD_LINES = 2_000
_BINARY = re.compile(r"[\x01-\x06\x0e-\x19]")
_DATA_LINE = re.compile(r"[^A-Za-z]*\d")
_DECIMAL_COMMA = re.compile(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*")


def read_delimited(source: str, lines: Iterator[Line], reading: Reading) -> Table:
    """All that follows the header is a row, a comment or an error. It is read as it is needed."""
    head = _head(lines)
    start = "".join(text for _, text in head)
    if not start.strip():
        raise InputError(f"{source} is empty. Export the table again.")
    if len(_BINARY.findall(start)) > 20:
        raise _no_table(source, head)
    separator, layout = _sniff(source, head, reading)
    records = _split(source, chain(head, lines), separator)
    table = build_table(source, plain_export(records), layout, reading, "line")
    is_pair = separator == "," and layout.header is None and reading.decimal is None
    if is_pair and all(_DECIMAL_COMMA.fullmatch(",".join(row)) for row in layout.rows):
        warn(
            "table-layout",
            f"{source} is read as two columns. If {','.join(layout.rows[0])} is "
            f"one number, give {option('decimal')} comma.",
        )
    garbled = [name for name in table.names if looks_garbled(name)]
    if garbled and not reading.encoding:
        warn(
            "encoding",
            f"{source} is not UTF-8, and as Western European text a column is called "
            f"{garbled[0]!r}. {code_page_advice()}",
        )
    return table


def read_among_text(source: str, lines: Sequence[Line], reading: Reading) -> Table | None:
    """The table that makes up most of a solver's text. None unless other text surrounds it."""
    families: dict[tuple[str, ...], list[Section]] = {}
    for section in find_sections(lines):
        families.setdefault(section.names or (str(section.end),), []).append(section)
    sizes = {
        names: sum(len(each.rows) * each.shape.cells.count("n") for each in sections)
        for names, sections in families.items()
    }
    if not sizes or any(_BINARY.search(text) for _, text in lines):
        return None
    largest, *others = sorted(families, key=sizes.__getitem__, reverse=True)
    sections, first = families[largest], families[largest][0]
    alike = [families[n][0] for n in others if sizes[n] > sizes[largest] / 2]
    if alike := [each for each in alike if each.shape.is_plain]:
        starts = sorted(each.rows[0][0] for each in (first, *alike))
        raise InputError(
            f"{source} holds several tables, on lines {listed([*map(str, starts)])}. Keep the one "
            "with the runs."
        )
    records = [record for section in sections for record in section.records()]
    used = {number for number, _ in records}.union(*(each.headers for each in sections))
    passed = [n for n, text in lines if n not in used and text.strip() and not is_rule(text)]
    if not passed or any(each.unclear for each in sections) or not all(c for _, c in records):
        return None
    is_parted = first.separator != BLANKS and any(first.separator in t for _, t in first.above[-1:])
    if is_parted and not first.names:  # That line is a header which does not fit, and no title.
        return None
    rows, width = [cells for _, cells in records[:200]], first.width
    layout = Layout(0, width, width, first.names or None, None, first.separator == BLANKS, rows)
    table = build_table(source, Export(iter(records)), layout, reading, "line")
    warn(
        "table-layout",
        f"{source}: the table is on lines {records[0][0]} to {records[-1][0]}. The text on "
        f"{table.places(passed)} is no part of it, and is passed over.",
    )
    return table


def _head(lines: Iterator[Line]) -> list[Line]:
    """Enough lines for the data to outweigh whatever stands above them."""
    head: list[Line] = []
    rows = size = 0
    for number, line in islice(lines, _HEAD_LINES):
        head.append((number, line))
        if _DATA_LINE.match(line) and not COMMENT.match(line):
            rows, size = rows + 1, size + len(line)
        if rows >= 200 or (rows >= 10 and size > 50_000):
            break
    return head


def _split(source: str, lines: Iterable[Line], separator: str) -> Iterator[Record]:
    numbered = iter(lines)
    for number, line in numbered:
        line = plain_row(line)
        if separator == BLANKS:
            yield number, _split_aligned(line, keep_blanks=number <= _HEAD_LINES)
        elif '"' not in line:
            yield number, line.split(separator)
        else:
            yield number, _split_quoted(f"{source}, line {number}", line, numbered, separator)


def _split_aligned(line: str, keep_blanks: bool) -> list[str]:
    is_plain = line.rstrip()[-1:].isdigit() and line.lstrip()[0] in "0123456789-"
    if is_plain and not keep_blanks and '"' not in line:
        return line.split()
    return split_cells(line, BLANKS)


def _split_quoted(where: str, line: str, following: Iterator[Line], separator: str) -> list[str]:
    def parse(text: str, strict: bool) -> list[str]:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=strict))

    text = line
    for _ in range(MAX_QUOTED_LINES):
        try:
            return parse(text, strict=not COMMENT.match(line))
        except csv.Error as error:
            is_open = "end of data" in str(error)
            if not is_open and text == line and "field limit" not in str(error):
                return parse(line, strict=False)
            more = next(following, None) if is_open else None
            if more is None:
                break
            text += "\n" + more[1]
    raise InputError(f'{where} opens a quote (") that is not closed. Close it or remove it.')


def _sniff(source: str, head: list[Line], reading: Reading) -> tuple[str, Layout]:
    hint = re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0][1])  # Excel's own way to name the separator
    spelling = Spelling.of(reading.missing)
    layouts, wordy, faults = {}, {}, []
    for separator in [hint[1]] if hint else SEPARATORS + BLANKS:
        try:
            records = list(plain_export(_split(source, head, separator)).records)
        except InputError as fault:
            faults.append(fault)
            continue
        widths = (len([cell for cell in cells if cell]) for _, cells in records)
        check_size(source, 0, max(widths, default=0) // 2)
        if layout := find_layout(records, spelling, separator == BLANKS):
            layouts[separator] = layout
        elif separator != BLANKS and (layout := find_layout_of_words(records, spelling)):
            wordy[separator] = layout
    if wordy and not (layouts or faults or any("\0" in text for _, text in head)):
        return max(wordy.items(), key=lambda item: item[1].width)
    if not layouts or (faults and all(layout.width == 1 for layout in layouts.values())):
        raise faults[-1] if faults else _no_table(source, head)
    digits = {separator: _digits_read(layout) for separator, layout in layouts.items()}
    likely = [separator for separator in layouts if digits[separator] >= 0.6 * max(digits.values())]
    best = max(likely, key=lambda separator: _merit(separator, layouts[separator], reading))
    return best, layouts[best]


def _no_table(source: str, head: list[Line]) -> InputError:
    if any("\0" in line or _BINARY.search(line) for _, line in head):
        return InputError(
            f"{source} is not a table that can be read. Save it as CSV, xlsx or Parquet."
        )
    return InputError(
        f"{source} has no row of numbers. It needs a row for each run, with the cells parted by "
        "commas, semicolons, tabs or blanks. A line that starts with #, %, ! or // is a comment."
    )


def _digits_read(layout: Layout) -> int:
    cells = (cell for row in layout.rows for cell in row if readings(cell))
    return sum(character.isdigit() for cell in cells for character in cell)


def _is_several_numbers(cell: str) -> bool:
    parts = re.split(r"[\s;|,]+", cell.strip())
    return len(parts) > 1 and not readings(cell) and all(readings(part) for part in parts if part)


def _merit(separator: str, layout: Layout, reading: Reading) -> tuple[bool, ...]:
    """What speaks for a separator, weightiest first. A tie goes to the rarer character."""
    most = len(layout.rows) * 0.9
    header = layout.header or ()
    # One name that holds a separator is more likely several names.
    is_named = len(header) > 1 or (len(header) == 1 and not re.search(r"[\t;|,]", header[0]))
    return (
        not (separator == "," and reading.decimal == "comma" and layout.header is None),
        not (layout.aligned and all(row[0].endswith((",", ";")) for row in layout.rows)),
        is_named,
        all(header),
        layout.misfit is None or layout.aligned,
        max(Counter(map(len, layout.rows)).values()) >= most,
        sum(not any(map(_is_several_numbers, row)) for row in layout.rows) >= most,
        layout.width > 1,
    )
