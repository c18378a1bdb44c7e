"""Puts the page of a study together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from cpce_flow.errors import warn
from cpce_flow.report.page import Picture, picture, prepare_destinations, write_page
from cpce_flow.report.study import adaptivity, coverage, verdicts, widths
from cpce_flow.report.study.learning import learning_curves
from cpce_flow.report.study.methods import assign_looks, colour
from cpce_flow.report.study.paths import paths
from cpce_flow.report.study.results import Results, case_results, open_snapshot
from cpce_flow.report.style import Chart, house_style
from cpce_flow.report.words import in_words
from cpce_flow.storage.lock import holder
from cpce_flow.study.results.families import Family, find_families
from cpce_flow.study.results.guarantees import design_caveat, design_name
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

# A study with more cases is long. Its page counts the verdicts, folds each case away, and has the
# figures of only one case of each family.
_MOST_OPEN_CASES = 12


@dataclass(frozen=True)
class _Section:
    status: CaseStatus
    level: float
    facts: dict[str, str]
    lines: list[verdicts.Line]
    pictures: list[Picture]
    drawn_instead: str | None  # the case of its family whose figures the page has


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
    found = {name: case_results(store, name, level) for name in store.cases}
    caveat = design_caveat(store, [row for each in found.values() for row in each.rows.values()])
    families = find_families(each.case for each in found.values())
    curves = []
    for family in families:
        say(f"Drawing the learning curves of {family.name}")
        with house_style():
            curves.append(picture(_curves(family, found), figures, f"{family.name}-"))
    is_long = len(found) > _MOST_OPEN_CASES
    stand_ins = _stand_ins(families, found) if is_long else {}
    sections = []
    for number, name in enumerate(store.cases, 1):
        results, instead, pictures = found.pop(name), stand_ins.get(name), []
        if figures or not instead:
            say(f"Drawing {name} ({number} of {len(store.cases)})")
            with house_style():
                pictures = [picture(chart, figures, f"{name}-") for chart in charts(results)]
        status, lines = case_status(results.stored), verdicts.lines(results)
        shown = [] if instead else pictures
        sections.append(_Section(status, results.level, _facts(results), lines, shown, instead))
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
        curves=curves,
        caveat=caveat,
        is_long=is_long,
        tally=verdicts.tally(line for section in sections for line in section.lines),
        verdicts=verdicts.VERDICTS,
        colour=colour,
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


def _curves(family: Family, found: dict[str, Results]) -> Chart:
    if keys := family.differences:
        names = in_words([case.name for case in family.cases])
        reason = f"The cases {names} differ in {in_words(keys)}, and not only in their size."
        return Chart("learning", family.name, reason)
    return learning_curves(family.name, [found[case.name] for case in family.cases])


def _stand_ins(families: list[Family], found: dict[str, Results]) -> dict[str, str]:
    """The largest case of a family that has results stands in for the others that have some."""
    stand_ins: dict[str, str] = {}
    for family in families:
        begun = [case.name for case in family.cases if len(found[case.name].finished)]
        if begun and not family.differences:
            stand_ins |= dict.fromkeys(begun[:-1], begun[-1])
    return stand_ins


def _facts(results: Results) -> dict[str, str]:
    case, row = results.case, next(iter(results.rows.values()))
    shared = ", shared" if case.shared_validation else ""
    facts = {
        "Model" if case.model else "Data": str(case.model or case.data),
        "Design": f"{case.design_size:,} runs, {design_name(case)}",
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
