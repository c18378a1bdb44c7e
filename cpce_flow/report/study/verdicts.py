"""The lines of the table that opens the page."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from cpce_flow.conformal.predictor import DOUBLED, EXACT
from cpce_flow.report.study.results import Results
from cpce_flow.report.style import powers_of_ten
from cpce_flow.report.words import percentage
from cpce_flow.study.definition.case import REFERENCE
from cpce_flow.study.results.guarantees import is_unproved
from cpce_flow.study.results.printing import with_error
from cpce_flow.study.results.summary import Mean, Row

FALSE_ALARMS = 0.01  # The chance that a method which is exactly on target is said to miss it.
VERDICTS = ("yes", "within error", "no", "unbounded", "too few")

_GUARANTEES = {EXACT: "1 − α", DOUBLED: "1 − 2α"}


@dataclass(frozen=True)
class Line:
    method: str
    guarantee: str
    is_unproved: bool  # whether the guarantee assumes other designs than those of the case
    coverage: str
    verdict: str  # what `verdict` says, or "unbounded" if most intervals are
    width: str
    unbounded: str
    time: str


def verdict(coverage: Mean, level: float, shared_sets: Iterable[int] = ()) -> str:
    """A one-sided t-test of the mean coverage against the level.

    A set of points that all replications share errs alike in each, which their scatter does not
    show. `shared_sets` has the size of each such set, whose binomial error is added.
    """
    if coverage.count < 2:
        return "too few"
    if coverage.value >= level - 1e-12:
        return "yes"
    shared = sum(level * (1 - level) / size for size in shared_sets)
    margin = stats.t.isf(FALSE_ALARMS, coverage.count - 1) * math.sqrt(coverage.error**2 + shared)
    return "within error" if coverage.value + margin >= level else "no"


def lines(results: Results) -> list[Line]:
    return [_line(results, row) for row in results.rows.values() if row.done]


def tally(all_lines: Iterable[Line]) -> dict[str, Counter[str]]:
    """For each method, the number of cases in which it gets each verdict."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for line in all_lines:
        counts[line.method][line.verdict] += 1
    return dict(counts)


def _line(results: Results, row: Row) -> Line:
    case, means = results.case, row.means
    shared = [case.validation_points] if case.shared_validation else []
    shared += [case.reference_points] if row.method == REFERENCE else []
    is_void = means["unbounded_share"].value >= 0.5
    width = number(means["width_median"])
    if infinite := np.isinf(results.at_level("width_median", row.method)).sum():
        width = f"∞ in {infinite:,} of {row.done:,}"
    return Line(
        row.method,
        _GUARANTEES.get(row.guarantee, row.guarantee),
        is_unproved(case, row),
        number(means["coverage"]),
        "unbounded" if is_void else verdict(means["coverage"], row.level, shared),
        width,
        percentage(means["unbounded_share"].value),
        _time(means["seconds"].value),
    )


def number(mean: Mean) -> str:
    return powers_of_ten(with_error(mean)) if math.isfinite(mean.value) else "–"


def _time(seconds: float) -> str:
    value, unit = (seconds, "s") if seconds >= 1 else (seconds * 1e3, "ms")
    return f"{value:,.{int(value < 10)}f} {unit}"
