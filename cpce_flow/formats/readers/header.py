"""Find the header and the first data row among titles, comments and units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from cpce_flow.formats.names import clean_name
from cpce_flow.formats.readers import stacked
from cpce_flow.formats.readers.numbers import Spelling, readings
from cpce_flow.formats.readers.sample import Sample, filled_width, is_comment, is_filler
from cpce_flow.formats.readers.units import common_unit, is_units, split_unit
from cpce_flow.formats.table import Record
from cpce_flow.formats.tools.known import role_of

_LONGEST_PREAMBLE = 60  # In rows


@dataclass(frozen=True)
class Layout:
    start: int  # Index of the first data record
    width: int
    room: int  # The cells in a usual row. Beside a header's columns they may hold stray notes.
    header: tuple[str, ...] | None
    misfit: Record | None  # Text just above the data that has too few or too many names
    aligned: bool  # Whether cells are parted by any run of blanks, so that none can be empty
    rows: list[list[str]]  # The sample's data rows, without their units
    units: dict[int, str] = field(default_factory=dict)  # Of the columns whose cells have one
    headings: Sequence[str] = ()  # For each column, a word such as `Outputs` above its name
    unnamed: int | None = None  # The line of what may be a header, though it gives no names
    preamble: int | None = None  # The last line of a smaller table above this one
    upper: int | None = None  # The line just above the header, if that could name the columns too


def _are_symbols(names: Sequence[str] | None) -> bool:
    letters = [name for name in names or () if name]
    distinct = 0 < len(set(letters)) == len(letters)
    return distinct and all(len(name) == 1 and name.isalpha() for name in letters)


def _describes_names(cells: Sequence[str]) -> bool:
    """Whether a row below the names gives their units, or says `input` or `output` of each."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return is_units(cells) or (len(set(filled)) < len(filled) and all(map(role_of, filled)))


def _is_default_header(sample: Sample, index: int) -> bool:
    """Whether this is the 0, 1, 2 that pandas writes above columns without names."""
    cells = [cell.strip() for cell in sample.records[index][1] if cell.strip()]
    below = [sample.records[n][1][-len(cells) :] for n in sample.numbers if n > index]
    counts = len(cells) > 1 and cells == [str(n) for n in range(len(cells))]
    return counts and bool(below) and all("." in cell for row in below for cell in row)


def _find_header(sample: Sample, first: int) -> tuple[int, tuple[str, ...] | None] | None:
    """Walk up from the first clean row to the header: its index and names."""
    above = [n for n in range(first) if "".join(sample.records[n][1]).strip()][::-1]
    plain = [n for n in above if n in sample.numbers]
    for index, upper in zip(plain, [*plain[1:], None], strict=False):
        cells, names = sample.records[index][1], sample.names(index)
        over = None if upper is None else sample.names(upper)
        if upper is not None and set(range(upper, index)) - set(above) and _are_symbols(names):
            return index, names  # A title, an empty line, and names such as m, g and L
        if over and len(set(over)) == len(over):
            words = sample.words(cells)
            is_failed_run = len(set(words)) == 1 and len(sample.columns) > 1
            if _describes_names(cells) or is_failed_run or sample.is_data(index, False):
                continue
        over = sample.names(index - 1) if index - 1 in above and upper != index - 1 else None
        if over and is_units(cells) and not (_are_symbols(names) or is_units(over)):
            return index - 1, over  # A header in a comment, and its units
        if names:
            return index, names
        if not (sample.is_data(index, False) or is_units(cells) or not sample.words(cells)):
            break
    comments = [n for n in above[:3] if is_comment(sample.records[n][1])]
    headers = [(n, names) for n in comments if (names := sample.names(n))]
    named = [found for found in headers if not is_units(found[1])]
    return next(iter(named or headers[::-1]), None)


def find_layout(records: Sequence[Record], spelling: Spelling, aligned: bool) -> Layout | None:
    """The layout of a table that starts with these records, or None if they hold no number."""
    units = _units(records, spelling)
    bare = [(line, _without_units(cells, units)) for line, cells in records] if units else records
    sample = Sample(bare, spelling, aligned)
    layout = _first_table(sample)
    if layout and (end := _end_of_preamble(sample, layout)):
        cleared: list[Record] = [(line, []) for line, _ in records[:end]]
        if later := find_layout([*cleared, *records[end:]], spelling, aligned):
            return replace(later, preamble=later.preamble or records[end - 1][0])
    return layout and replace(layout, units=units)


def find_layout_of_words(records: Sequence[Record], spelling: Spelling) -> Layout | None:
    """The layout of a header above rows of nothing but labels."""
    rows = {n: cells for n, (_, cells) in enumerate(records) if not is_filler(cells, spelling)}
    if len(rows) < 2 or len(set(map(len, rows.values()))) > 1:
        return None
    header, *below = rows.values()
    names = tuple(map(clean_name, header))
    return Layout(list(rows)[1], len(names), len(names), names, None, False, below)


def _units(records: Sequence[Record], spelling: Spelling) -> dict[int, str]:
    """By the later rows, which are surely data."""
    rows = [cells for _, cells in records if not is_filler(cells, spelling)]
    rows = rows[len(rows) // 2 :]
    units = {
        n: common_unit((row[n] for row in rows if n < len(row)), spelling)
        for n in range(max(map(len, rows), default=0))
    }
    return {n: unit for n, unit in units.items() if unit}


def _without_units(cells: list[str], units: dict[int, str]) -> list[str]:
    parts = (split_unit(cell) if n in units else None for n, cell in enumerate(cells))
    return [
        part[0].rjust(len(cell)) if part else cell for part, cell in zip(parts, cells, strict=True)
    ]


def _end_of_preamble(sample: Sample, layout: Layout) -> int | None:
    """The index after the first rows, if a longer table with other names follows them."""
    rows = [n for n in sample.numbers if n >= layout.start]
    for count, index in enumerate(rows[: min(len(rows) // 2, _LONGEST_PREAMBLE)]):
        cells = sample.records[index][1]
        if len(set(sample.words(cells))) < max(len(sample.columns) - 1, 2) or is_units(cells):
            continue
        names = None if sample.numbers[index] else sample.names(index)
        data = [n for n in rows[:count] if sample.numbers[n]]
        if names and data and set(layout.header or ()).isdisjoint(filter(None, names)):
            return data[-1] + 1
    return None


def _line_like_a_header(sample: Sample, start: int) -> int | None:
    """The nearest line above the data, if it has words enough to name the columns."""
    for line, cells in reversed(sample.records[:start]):
        text = " ".join(cells)
        words = re.findall(r"[^\s,;]*\w[^\s,;]*", text.lstrip(" #%!/"))
        if words:
            is_list = not sample.aligned and filled_width(cells) > 1
            is_enough = is_list or len(words) >= max(len(sample.columns), 2)
            return line if is_enough and not readings(words[0]) else None
    return None


def _first_table(sample: Sample) -> Layout | None:
    records, aligned, start = sample.records, sample.aligned, sample.first_clean_row()
    if start is None:
        return None
    header, misfit, unnamed, upper = None, None, None, None
    if levels := stacked.stacked_header(sample, start):
        start, header = levels
    elif found := _find_header(sample, start):
        index, header = found
        upper = _other_header(sample, index)
        between = [n for n in sample.numbers if index < n < start]
        start = next((n for n in between if not _describes_names(records[n][1])), start)
    elif _is_default_header(sample, start):
        start += 1
    else:
        start, misfit = _start_without_header(sample, start)
        unnamed = None if misfit else _line_like_a_header(sample, start)
    rows = [records[n][1] for n in sample.numbers if n >= start]
    filled = max(map(filled_width, rows))
    width = sample.width if aligned else min(filled, sample.width)
    if header:
        width = max(width, filled_width(header))
        header = (*header, *[""] * width)[:width]
    headings = stacked.headings(sample, start, header or ())
    layout = Layout(
        start, width, sample.width, header, misfit, aligned, rows, {}, headings, unnamed
    )
    return layout if headings else replace(layout, upper=upper)


def _other_header(sample: Sample, index: int) -> int | None:
    """The line just above the header, if it too has a different name for each column."""
    if index - 1 not in sample.numbers or len(sample.columns) < 2:
        return None
    names = [*filter(None, sample.names(index - 1) or ())]
    is_header = len(set(names)) == len(names) > 1 and not any(map(readings, names))
    words = " ".join(names).split()
    is_sentence = len(words) > 1.5 * len(names) and " ".join(words).capitalize() == " ".join(words)
    return sample.records[index - 1][0] if is_header and not is_sentence else None


def _start_without_header(sample: Sample, start: int) -> tuple[int, Record | None]:
    """Take in faulty rows above the first clean one, so that they are reported and not lost."""
    for index in [n for n in sample.numbers if n < start][::-1]:
        cells = sample.records[index][1]
        words = [cell for cell in cells if cell.strip() and not readings(cell)]
        is_short_row = len(cells) > 1 and all(map(sample.spelling.is_missing, words))
        is_faulty_row = sample.is_data(index, False) and filled_width(cells) > sample.columns[-1]
        if not (is_short_row or is_faulty_row):
            adjacent = index == start - 1 and len(words) > 1
            return start, sample.records[index] if adjacent else None
        start = index
    return start, None
