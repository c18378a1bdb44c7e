"""A summary and a status as text: a table to read, or CSV and JSON for programs."""

import math
from collections.abc import Callable
from itertools import groupby

from cpce_flow.formats.printing import records_csv, records_json, text_table
from cpce_flow.study.results.status import Status
from cpce_flow.study.results.summary import Mean, Row
from cpce_flow.study.results.verify import Verification

_MOST_FILES = 20
_LEGEND = (
    "Means over replications ± their standard error. width: median of width² / variance.",
    "score: interval score. n_cal: equivalent calibration size. ms: time to fit and bound.",
)


def summary_table(rows: list[Row], brief: bool = False) -> str:
    """A table for each case. A brief one stops at coverage and width."""
    columns = {name: cell for name, cell in _COLUMNS.items() if not brief or name in _BRIEF}
    texts = []
    for _, group in groupby(rows, key=lambda row: row.case):
        members = list(group)
        shown = columns | {
            heading: _mean_cell(name)
            for heading, name in _IF_ANY.items()
            if any(row.means[name].value > 0 for row in members)
        }
        cells = [[cell(row) for cell in shown.values()] for row in members]
        texts.append(f"{_title(members[0])}\n{text_table(list(shown), cells, words=2)}")
    return "\n".join([*texts, *_LEGEND[: 1 if brief else None]])


SUMMARY_FORMATS: dict[str, Callable[[list[Row]], str]] = {
    "table": summary_table,
    "csv": lambda rows: records_csv([row.flat() for row in rows]),
    "json": lambda rows: records_json([row.flat() for row in rows]),
}


def status_text(status: Status) -> str:
    cells = [
        [case.name, *(f"{n:,}" for n in (case.replications, case.done, case.failed, case.pending))]
        for case in status.cases
    ]
    table = text_table(["case", "replications", "done", "failed", "pending"], cells, words=1)
    failures = [line for case in status.cases for line in case.failure_lines()]
    return "\n".join([table, *failures, status.verdict])


def verification_text(found: Verification) -> str:
    lines = []
    for what, paths in ("Restored", found.restored), ("Marked to be computed again", found.damaged):
        lines += [f"{what}: {path}" for path in paths[:_MOST_FILES]]
        lines += [f"{what}: {len(paths) - _MOST_FILES:,} more"] if paths[_MOST_FILES:] else []
    return "\n".join(lines or ["Every chunk is sound."]) + "\n"


def _title(row: Row) -> str:
    count = f"{row.done:,} of " * (row.done < row.replications) + f"{row.replications:,}"
    title = f"{row.case}: {count} replications" + f", {row.failed:,} failed" * bool(row.failed)
    if not row.means["n_terms"].count:
        return title
    error, terms = (with_error(row.means[name]) for name in ("validation_error", "n_terms"))
    return f"{title}, relative error {error}, terms {terms}"


def with_error(mean: Mean, scale: float = 1.0) -> str:
    """The error to two digits at most, and the value to match."""
    value, error = mean.value * scale, mean.error * scale
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf"
    if not error > 1e-6 * abs(value):
        return f"{value:.4g}"
    last = math.floor(math.log10(error / 3))  # The place of the last digit that is shown.
    power = math.floor(math.log10(round(max(abs(value), error), -last)))
    if -3 <= power <= 4:
        return f"{value:.{max(0, -last)}f} ± {error:.{max(0, -last)}f}"
    unit, digits = 10.0**power, power - last
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{power}"


def _mean_cell(name: str, scale: float = 1.0) -> Callable[[Row], str]:
    return lambda row: with_error(row.means[name], scale)


def _size_cell(row: Row) -> str:
    size = row.equivalent_calibration_size
    return "-" if math.isnan(size) else f"{size:,.0f}"


_COLUMNS: dict[str, Callable[[Row], str]] = {
    "method": lambda row: row.method,
    "guarantee": lambda row: row.guarantee or "-",
    "level": lambda row: str(row.level),
    "coverage": _mean_cell("coverage"),
    "width": _mean_cell("width_median"),
    "score": _mean_cell("interval_score"),
    "n_cal": _size_cell,
    "ms": _mean_cell("seconds", 1e3),
}
_BRIEF = ("method", "guarantee", "level", "coverage", "width")
_IF_ANY = {"unbounded": "unbounded_share", "missed": "missed_share"}
