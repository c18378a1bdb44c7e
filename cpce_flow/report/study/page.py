"""Puts the page of a study together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from cpce_flow.errors import warn
from cpce_flow.report.page import Picture, picture, prepare_destinations, write_page
from cpce_flow.report.study import adaptivity, coverage, verdicts, widths
from cpce_flow.report.study.methods import assign_looks
from cpce_flow.report.study.paths import paths
from cpce_flow.report.study.results import Results, case_results, open_snapshot
from cpce_flow.report.style import Chart, house_style
from cpce_flow.storage.lock import holder
from cpce_flow.study.results.status import CaseStatus, case_status
from cpce_flow.study.results.summary import chosen_levels

_CHARTS: tuple[Callable[[Results], Chart | None], ...] = (
    coverage.against_target,
    coverage.distribution,
    widths.median_width,
    widths.spread,
    widths.unbounded,
    adaptivity.correlation,
    adaptivity.distance,
    paths,
)

_DESIGNS = {"lhs": "Latin hypercube", "random": "random", "sobol": "Sobol'"}


@dataclass(frozen=True)
class _Section:
    status: CaseStatus
    level: float
    facts: dict[str, str]
    lines: list[verdicts.Line]
    pictures: list[Picture]


def write_report(
    path: Path,
    output: Path,
    figures: Path | None = None,
    level: float | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> None:
    store = open_snapshot(path)
    running = holder(store.path) is not None
    if level is not None:
        chosen_levels(store, [level])  # Refuses a level that no case has.
    prepare_destinations(store.path, "store", output, figures)
    assign_looks(method for stored in store.cases.values() for method in stored.case.methods)
    sections = []
    for number, name in enumerate(store.cases, 1):
        say(f"Drawing {name} ({number} of {len(store.cases)})")
        results = case_results(store, name, level)
        with house_style():
            pictures = [picture(chart, figures, f"{name}-") for chart in charts(results)]
        status, lines = case_status(results.stored), verdicts.lines(results)
        sections.append(_Section(status, results.level, _facts(results), lines, pictures))
    statuses = [section.status for section in sections]
    done, failed, total = (
        sum(getattr(status, key) for status in statuses)
        for key in ("done", "failed", "replications")
    )
    write_page(
        output,
        "study/page.html",
        study=store.attributes["study"].get("name", store.path.stem),
        sections=sections,
        counts={"done": done, "failed": failed, "total": total},
        running=running,
        false_alarms=verdicts.FALSE_ALARMS,
        versions=store.attributes.get("versions", []),
    )
    if done < total:
        warn("unfinished", f"The report is partial: it counts {done:,} of {total:,} replications.")


def charts(results: Results) -> Iterator[Chart]:
    """Each chart that applies to the case. Use and save them within `house_style`."""
    if len(results.finished):
        yield from filter(None, (draw(results) for draw in _CHARTS))


def _facts(results: Results) -> dict[str, str]:
    case, row = results.case, next(iter(results.rows.values()))
    shared = ", shared" if case.shared_validation else ""
    facts = {
        "Model" if case.model else "Data": str(case.model or case.data),
        "Design": f"{case.design_size:,} runs, {_DESIGNS.get(case.design, case.design)}",
        "Expansion": f"degree {case.recipe.degree}, solver {case.recipe.solver}",
        "Validation": f"{case.validation_points:,} points{shared}",
    }
    if not case.built_in:
        del facts["Expansion"]
    elif row.done:
        terms = row.means["n_terms"].value
        facts["Terms kept"] = f"{terms:,.0f} of {len(case.terms):,}"
        facts["Relative error"] = verdicts.number(row.means["validation_error"])
    return facts
