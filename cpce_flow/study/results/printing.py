"""A summary, a comparison and a status as text: a table to read, or CSV and JSON for programs."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby

from cpce_flow.formats.printing import records_csv, records_json, text_table
from cpce_flow.study.results.comparison import SCORE, Comparison
from cpce_flow.study.results.status import Status
from cpce_flow.study.results.summary import Mean, Row
from cpce_flow.study.results.verify import Verification

_MOST_FILES = 20
_LEGEND = (
    "Means over replications ± their standard error. width: median of width² / variance.",
    "score: interval score. n_cal: equivalent calibration size. ms: time to fit and bound.",
)
_PAIRED_LEGEND = """\
Each method against {baseline} on the same replications, ± the standard error.
score, width, time: geometric mean of the method's over the baseline's. Below 1 is better.
wins: share of replications with the lower interval score. difference: in coverage.
Over all cases, each has the same weight. worst: the highest score ratio of a case."""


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


def comparison_table(rows: list[Comparison]) -> str:
    """A table for each case and one over all cases, each with its notes."""
    texts = []
    for case, group in groupby(rows, key=lambda row: row.case):
        members = list(group)
        columns = _OVERALL if case is None else _PAIRED
        if case is None and any(row.design_size for row in members):
            columns = {"runs": lambda row: str(row.design_size or "all"), **columns}
        cells = [[cell(row) for cell in columns.values()] for row in members]
        table = text_table(list(columns), cells, words=list(columns).index("level"))
        # The notes of the rows over all sizes cover those of each size.
        noted = [row for row in members if case or row.design_size is None]
        notes = dict.fromkeys(f"{note}\n" for row in noted for note in row.notes)
        texts.append(
            f"{_progress(members[0]) if case else 'Over all cases'}\n{table}{''.join(notes)}"
        )
    return "\n".join([*texts, _PAIRED_LEGEND.format(baseline=rows[0].baseline)])


def records_text(rows: Sequence[Row | Comparison], form: str) -> str:
    return {"csv": records_csv, "json": records_json}[form]([row.flat() for row in rows])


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


def _progress(row: Row | Comparison) -> str:
    count = f"{row.done:,} of " * (row.done < row.replications) + f"{row.replications:,}"
    return f"{row.case}: {count} replications" + f", {row.failed:,} failed" * bool(row.failed)


def _title(row: Row) -> str:
    title = _progress(row)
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


def _mean_cell(name: str, scale: float = 1.0) -> Callable[[Row | Comparison], str]:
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

_PAIRED: dict[str, Callable[[Comparison], str]] = {
    "method": lambda row: row.method,
    "level": lambda row: str(row.level),
    "score": _mean_cell(SCORE),
    "wins": lambda row: "-" if not row.cases else f"{row.means['win_share'].value:.3g}",
    "width": _mean_cell("width_ratio"),
    "time": _mean_cell("seconds_ratio"),
    "coverage": _mean_cell("coverage"),
    "difference": _mean_cell("coverage_difference"),
}
_OVERALL: dict[str, Callable[[Comparison], str]] = _PAIRED | {
    "cases": lambda row: f"{row.cases:,}",
    "worst": lambda row: with_error(row.worst),
    "in": lambda row: row.worst_case or "-",
}
