"""Tell measurements from row ids, labels, totals and codes for a crashed run."""

import re

import numpy as np

from cpce_flow.formats.readers.numbers import is_complex, is_decorated
from cpce_flow.formats.readers.units import are_codes, split_unit
from cpce_flow.formats.table import Rows

FEWEST_SUMMED = 5  # With fewer rows above it, a row may be their sum by design.

_ID_WORDS = (
    "id|idx|index|run|case|sample|row|sim|simulation|eval|evaluation|trial|experiment|job|counter"
)
_ID_NAME = re.compile(
    rf"(({_ID_WORDS}|design|point|test|obs)[ _.-]*(id|no|nr|num|number|#)?|.*[ _.-](id|idx|index)"
    r"|no|nr|n°|№|#|unnamed: \d+)\.?|(?-i:.*[a-z]I[dD])",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(r"(.*[ _.-])?(date|datum|datetime|timestamp)", re.IGNORECASE)
_RUN_TIME = re.compile(
    r"(.*[ _.-])?((wall|cpu|run|elapsed|solver?|solution|exec|execution|comput\w+)[ _.-]?(clock)?"
    r"[ _.-]?(time|seconds|secs?|hours)|elapsed|wall[ _.-]?clock)([ _.(\[-].*)?",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|somme|gesamt|mean|average|avg|median|moyenne|mittelwert"
    r"|std|stdev|std\.? ?dev\.?|min|max|minimum|maximum|count):?",
    re.IGNORECASE,
)
_FAILURE_CODE = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?")


def is_text(values: np.ndarray, unread: dict[int, str]) -> bool:
    """Whether a column holds labels. In doubt it holds numbers, and its text is an error."""
    if np.isnan(values).all() and are_codes(unread.values()):
        return True
    quantities = sum(bool(is_decorated(cell) or split_unit(cell)) for cell in unread.values())
    numbers = np.count_nonzero(~np.isnan(values)) + quantities
    return bool(numbers < len(unread) / 9)


def are_complex(values: np.ndarray, unread: dict[int, str]) -> bool:
    """Whether nearly all cells are. Among real numbers, a complex one is an error."""
    is_rarely_real = np.count_nonzero(~np.isnan(values)) < len(unread) / 9
    return bool(is_rarely_real and sum(map(is_complex, unread.values())) > len(unread) / 2)


def is_run_time(name: str) -> bool:
    return _RUN_TIME.fullmatch(name) is not None


def _distinct_whole_numbers(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return bool(np.all(known == np.round(known))) and len(np.unique(known)) == len(known)


def is_named_id(name: str, values: np.ndarray) -> bool:
    """Whether name and values both say so: a `refractive index` of 1.33 is no id."""
    known = values[~np.isnan(values)]
    # Batches of runs that were joined repeat their ids.
    return bool(_ID_NAME.fullmatch(name)) and (counts_up(known) or _distinct_whole_numbers(known))


def counts_up(values: np.ndarray) -> bool:
    """Whether most of the values exceed the one before by 1."""
    return len(values) > 1 and bool(np.mean(np.diff(values) == 1) > 0.8)


def is_date(name: str, values: np.ndarray) -> bool:
    """Whether these are days as a spreadsheet counts them, from 1954 on, or later clock times."""
    return _DATE_NAME.fullmatch(name) is not None and not np.any(values < 20_000)


def counts_rows(values: np.ndarray) -> bool:
    """Whether the column runs 1, 2, 3 or 0, 1, 2, with a gap here and there at most."""
    steps = np.diff(values)
    if len(values) < 5 or values[0] not in (0, 1) or not _distinct_whole_numbers(values):
        return False
    return bool(np.all(steps > 0) and np.mean(steps == 1) > 0.8)


def may_count_rows(values: np.ndarray) -> bool:
    """Whether the column could be a counter from any start, with gaps or out of order."""
    if len(values) < 8 or not np.all((values >= 0) & (values == np.round(values))):
        return False
    steps = np.diff(np.sort(values))
    if not steps.all():
        return False
    is_sweep = steps.min() > 1 and steps.min() == steps.max()
    sparsest = 5 if np.all(np.diff(values) > 0) else 2.5
    return bool(not is_sweep and (steps.mean() <= sparsest or np.mean(steps == 1) > 0.8))


def are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1700 and values.max() <= 2200)


def is_unnamed_id(values: np.ndarray) -> bool:
    """Whether a first column that a header leaves unnamed is the index of a data frame."""
    return _distinct_whole_numbers(values) or counts_rows(values)


def count_summary_rows(rows: Rows) -> int:
    """How many rows at the end are labelled as a statistic, or are the sum of those above."""
    end = len(rows.lines)
    while end > 1 and any(_SUMMARY.fullmatch(cells.get(end - 1, "")) for cells in rows.unread):
        end -= 1
    if end < len(rows.lines):
        above = (text for cells in rows.unread for row, text in cells.items() if row < end)
        last = [[c.get(row) for c in rows.unread] for row in range(end, len(rows.lines))]
        # Where such words label other rows too, they name load cases.
        are_cases = any(map(_SUMMARY.fullmatch, above)) or last.count(last[-1]) > 2
        return 0 if are_cases else len(rows.lines) - end
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.nansum(rows.values[:-1], axis=0)
    return int(end > FEWEST_SUMMED and are_totals(rows.values[-1], sums))


def are_totals(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Which rows equal their `sums` wherever they have a value, and so in two columns or more."""
    held = ~np.isnan(values)
    with np.errstate(over="ignore", invalid="ignore"):
        agree = np.isclose(values, sums, rtol=1e-6, atol=0)
    return np.all(agree | ~held, axis=-1) & (np.count_nonzero(held & (sums != 0), axis=-1) > 1)


def is_failure_code(value: float) -> bool:
    return bool(_FAILURE_CODE.fullmatch(f"{value:.15g}")) or abs(value) >= 1e30


def is_one_failure_code(values: np.ndarray) -> bool:
    return bool(values[0] < 0 and is_failure_code(values[0]) and np.all(values == values[0]))


def suspicious_value(values: np.ndarray) -> float | None:
    """A value that looks like a code for a crashed run, and lies far from all the others."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    for end in (0, -1)[: len(distinct)]:
        value, others = float(distinct[end]), np.delete(distinct, end)
        is_code = is_failure_code(value)
        if not len(others):
            return value if is_code and value < 0 else None
        gap, spread = np.abs(others / 2 - value / 2).min(), np.ptp(others / 2)
        if is_code and gap > spread / (4 if counts[end] > 1 else 1):
            return value
        if counts[end] > 1 and len(others) >= 10 and gap / 3 > spread:
            return value
    return None
