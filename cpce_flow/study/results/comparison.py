"""Sets each method beside a baseline on the same replications: case by case, and over all cases."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpce_flow.errors import InputError, counted, listed, unknown
from cpce_flow.study.definition.case import REFERENCE, Case
from cpce_flow.study.results.families import find_families, mixed_methods
from cpce_flow.study.results.paired import Series, average, geometric_average
from cpce_flow.study.results.store import Store, StoredCase
from cpce_flow.study.results.summary import Mean, all_levels, flat_means, read_finished

SCORE = "interval_score_ratio"

# Each ratio has a word for messages, a stored variable, and the power to which that is raised.
# The stored width is a squared one.
_RATIOS = {
    SCORE: ("score", "interval_score", 1.0),
    "width_ratio": ("width", "width_median", 0.5),
    "seconds_ratio": ("time", "seconds", 1.0),
}
_QUANTITIES = (*_RATIOS, "win_share", "coverage", "coverage_difference")
_VARIABLES = ("interval_score", "width_median", "seconds", "coverage")
_NO_MEAN = Mean(np.nan, np.nan, 0)


@dataclass(frozen=True)
class Comparison:
    """One method against the baseline at one level, in one case or over several."""

    case: str | None  # None over several cases
    design_size: int | None  # None over all sizes
    method: str
    baseline: str
    level: float
    cases: int  # how many are counted in the means
    replications: int
    done: int
    failed: int
    means: dict[str, Mean]  # by the names in `_QUANTITIES`
    notes: tuple[str, ...]  # what is left out, and why a number is missing or extreme
    worst_case: str | None = None  # the one with the highest ratio of scores
    worst: Mean = _NO_MEAN  # that ratio

    def flat(self) -> dict[str, Any]:
        nested = ("means", "notes", "worst_case", "worst")
        record = {name: value for name, value in vars(self).items() if name not in nested}
        record |= flat_means(self.means) | {"worst_case": self.worst_case}
        return record | flat_means({f"worst_{SCORE}": self.worst}) | {"notes": " ".join(self.notes)}


@dataclass(frozen=True)
class _Pairs:
    """The comparison in one case, with the values behind it. Ratios are held as logarithms."""

    row: Comparison
    series: dict[str, Series]  # empty if there is nothing to compare


def compare(
    store: Store, baseline: str, levels: dict[str, list[float]] | None = None
) -> list[Comparison]:
    """A row for each case, other method and level; or for those cases and levels in `levels`.

    Then come the rows over several cases: those of each size that a family has, and all of them.
    """
    cases = [stored.case for stored in store.cases.values()]
    methods = dict.fromkeys(method for case in cases for method in case.methods)
    if baseline not in methods:
        raise unknown("baseline", baseline, methods)
    levels = all_levels(store) if levels is None else levels
    found: dict[tuple[str, float], dict[str, _Pairs]] = defaultdict(dict)
    rows = []
    for name, chosen in levels.items():
        for pairs in _case_pairs(store[name], baseline, chosen):
            found[pairs.row.method, pairs.row.level][name] = pairs
            rows.append(pairs.row)
    if not any(baseline in store[str(row.case)].case.methods for row in rows):
        raise InputError(
            f"No case of {store.path} has both {baseline!r} and another method at the levels "
            "shown, so there is nothing to compare. Add a method to such a case."
        )
    families = [family for family in find_families(cases) if not family.differences]
    sizes = sorted({case.design_size for family in families for case in family.cases})
    for size in [*sizes, None]:
        scope = [case for case in cases if size in (None, case.design_size)]
        for members in found.values():
            if any(case.name in members for case in scope):
                rows.append(_overall(scope, size, members))
    return rows


def _case_pairs(stored: StoredCase, baseline: str, levels: list[float]) -> Iterator[_Pairs]:
    case = stored.case
    finished, values = read_finished(stored, _VARIABLES)
    counts = case.replications, len(finished), sum(1 for _ in stored.failures())

    def of(method: str, level: float) -> dict[str, np.ndarray]:
        index = slice(None), case.methods.index(method), case.levels.index(level)
        return {name: array[index[: array.ndim]] for name, array in values.items()}

    for method in (each for each in case.methods if each != baseline):
        for level in levels:
            series = {}
            if baseline not in case.methods:
                notes = [f"The case lacks {baseline}, so nothing is compared."]
            elif not len(finished):
                notes = ["No replication has finished."]
            else:
                own, other = of(method, level), of(baseline, level)
                for name, paired in _paired(own, other).items():
                    series[name] = Series((case.seed, case.streams), finished, paired)
                notes = [*_extremes(method, own), *_extremes(baseline, other)]
                notes += ["One replication gives no standard error."] * (len(finished) == 1)
                notes += [f"{remark}." for remark in _shared_points(case, method, baseline)]
            labels = case.name, case.design_size, method, baseline, level
            means = _means([series] if series else [])
            yield _Pairs(Comparison(*labels, int(bool(series)), *counts, means, (*notes,)), series)


def _paired(own: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = {
            name: power * (np.log(own[variable]) - np.log(other[variable]))
            for name, (_, variable, power) in _RATIOS.items()
        }
    ours, theirs = own["interval_score"], other["interval_score"]
    wins = np.select([ours < theirs, ours == theirs, ours > theirs], [1.0, 0.5, 0.0], np.nan)
    return ratios | {
        "win_share": wins,
        "coverage": own["coverage"],
        "coverage_difference": own["coverage"] - other["coverage"],
    }


def _means(cases: Sequence[dict[str, Series]]) -> dict[str, Mean]:
    return {
        name: (geometric_average if name in _RATIOS else average)([case[name] for case in cases])
        for name in _QUANTITIES
    }


def _extremes(method: str, values: dict[str, np.ndarray]) -> Iterator[str]:
    """Counts the values that make a ratio infinite, zero or undefined."""
    found: dict[str, list[str]] = defaultdict(list)
    for word, variable, _ in _RATIOS.values():
        each = values[variable]
        kinds = {"infinite": np.isinf(each), "zero": each == 0, "undefined": np.isnan(each)}
        for kind, where in kinds.items():
            if where.any():
                found[f"{kind} in {where.sum():,} of {counted(len(each), 'replication')}"] += [word]
    for state, words in found.items():
        yield f"The {' and '.join(words)} of {method} {'are' if words[1:] else 'is'} {state}."


def _shared_points(case: Case, method: str, baseline: str) -> Iterator[str]:
    """Points that all replications share err alike in each, which their scatter does not show."""
    if case.shared_validation:
        yield "The standard errors leave out the error of the shared validation set"
    if REFERENCE in (method, baseline):
        yield f"The standard errors leave out the error of the calibration set of {REFERENCE}"


def _overall(scope: list[Case], size: int | None, members: dict[str, _Pairs]) -> Comparison:
    """Averages one method at one level over those cases of `scope` that have pairs of it."""
    present = [members[case.name] for case in scope if case.name in members]
    used = [pairs for pairs in present if pairs.series]
    first = present[0].row
    # An undefined ratio may be the worst, so only an infinite one ranks above it.
    ratios = np.array([pairs.row.means[SCORE].value for pairs in used])
    ranks = np.where(np.isnan(ratios), np.finfo(float).max, ratios)
    worst = used[ranks.argmax()].row if used else None
    remarks = defaultdict(list)
    for case in scope:
        for remark in _remarks(case, first, members.get(case.name)):
            remarks[remark].append(case.name)
    compared = [case for case in scope if case.name in {pairs.row.case for pairs in used}]
    if mixed := [
        each for each in mixed_methods(compared) if each in (first.method, first.baseline)
    ]:
        remark = f"The code behind {' and '.join(mixed)} is not the same in all of these"
        remarks[remark] = [case.name for case in compared]
    return replace(
        first,
        case=None,
        design_size=size,
        cases=len(used),
        replications=sum(pairs.row.replications for pairs in used),
        done=sum(pairs.row.done for pairs in used),
        failed=sum(pairs.row.failed for pairs in used),
        means=_means([pairs.series for pairs in used]),
        notes=tuple(f"{remark}: {listed(names, most=10)}." for remark, names in remarks.items()),
        worst_case=worst.case if worst else None,
        worst=worst.means[SCORE] if worst else _NO_MEAN,
    )


def _remarks(case: Case, subject: Comparison, pairs: _Pairs | None) -> Iterator[str]:
    """What the reader of an overall row must know about one case."""
    method, baseline = subject.method, subject.baseline
    if baseline not in case.methods:
        yield f"Left out, for lack of {baseline}"
    elif method not in case.methods:
        yield f"Left out of the rows of {method}, for lack of it"
    elif pairs is None:
        yield f"Left out at level {subject.level}, which is not shown for them"
    elif not (row := pairs.row).done:
        yield "Left out, as no replication has finished"
    else:
        if row.done < row.replications:
            yield "Counted without their failed or pending replications"
        if row.done == 1:
            yield "There is no standard error, as these have one replication"
        yield from _shared_points(case, method, baseline)
        if not all(0 < row.means[name].value < np.inf for name in _RATIOS):
            yield f"A ratio of {method} is infinite, zero or undefined in"
