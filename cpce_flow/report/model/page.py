"""Puts the page of a model together."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cpce_flow.errors import counted
from cpce_flow.inputs.nominal import unit_of
from cpce_flow.model.diagnostics import model_facts
from cpce_flow.report.model.figures import accuracy, goal, statistics
from cpce_flow.report.model.figures.curves import curve_charts
from cpce_flow.report.model.figures.effects import Effects
from cpce_flow.report.model.findings import GRADES, Findings
from cpce_flow.report.model.measurements import inference
from cpce_flow.report.model.review.design import Design
from cpce_flow.report.model.review.page import review, scatter
from cpce_flow.report.model.verdict import verdict
from cpce_flow.report.page import Picture, picture, write_page
from cpce_flow.report.style import Chart, house_style
from cpce_flow.report.words import level_text, number, percentage, with_bar
from cpce_flow.runs.units import titled
from cpce_flow.uq.inference.posterior import Posterior

_FAMILIES = {"norm": "normal", "lognorm": "lognormal", "Distribution": "discrete"}  # of scipy
_MOST_LINES, _POINTS_OF_A_CURVE = 60, 7


@dataclass(frozen=True)
class _Section:
    anchor: str
    title: str
    note: str
    facts: list[tuple[str, str]]
    pictures: list[Picture]


class _Line(NamedTuple):
    name: str
    anchor: str | None
    grade: str
    cells: list[str]
    bars: list[tuple[str, str, str] | None]


def write_report(
    found: Findings,
    design: Design | None,
    posterior: Posterior | None,
    name: str,
    title: str | None,
    notes: Sequence[str],
    output: Path,
    figures: Path | None,
    say: Callable[[str], None],
) -> None:
    """`notes` are the warnings that came with the findings. A `design` is reviewed first."""
    fitted = found.fitted
    # The browser sets the text, as it has letters for names in any script.
    with house_style({"svg.fonttype": "none", "font.sans-serif": ["DejaVu Sans"]}):
        reviewed = design and review(design, found, figures)
        scattered = found.answers and scatter(found.answers, figures, design is not None)
        inferred = posterior and inference(posterior, found.bar_level, figures)
        charts = goal.progress(found), accuracy.coverage(found), statistics.index_map(found)
        overview = [picture(chart, figures) for chart in charts if chart]
        sections = list(_sections(found, figures, say))
    headings, lines = _table(found)
    write_page(
        output,
        "model/page.html",
        name=name,
        title=title,
        review=reviewed,
        scatter=scattered,
        inference=inferred,
        found=found,
        verdict=verdict(found),
        limits=[percentage(limit) for limit in list(GRADES.values())[:-1]],
        level=level_text(found.checks[-1].levels[0]),
        bar_level=level_text(found.bar_level),
        headings=headings,
        lines=lines,
        overview=overview,
        sections=sections,
        warnings=found.fit_warnings,
        notes=notes,
        facts=model_facts(fitted, found.level),
        inputs=list(_inputs(found)),
        size=", ".join(
            counted(count, noun)
            for count, noun in [
                (len(fitted.runs.x), "run"),
                (fitted.n_coarse, "coarse run"),
                (fitted.runs.x.shape[1], "input"),
                (found.n_outputs, "output"),
            ]
            if count
        ),
    )


def _sections(
    found: Findings, folder: Path | None, say: Callable[[str], None]
) -> Iterator[_Section]:
    for k, curve in enumerate(found.curves, 1):
        prefix = f"{k}-" * (len(found.curves) > 1)
        pictures = [picture(chart, folder, prefix) for chart in curve_charts(found, curve)]
        yield _Section(f"curve-{k}", curve.name, "a curve", [], pictures)
    effects = Effects(found)
    for k, j in enumerate(found.detailed, 1):
        name = found.names[j]
        say(f"Drawing {name} ({k} of {len(found.detailed)})")
        slug = re.sub(r"[^A-Za-z0-9]+", "-", name)[:40].strip("-")
        prefix = f"{j + 1}-{slug}-" * (len(found.names) > 1)
        pictures = [picture(chart, folder, prefix) for chart in _charts(found, effects, j)]
        note = found.grades[j] + ", one point of a curve" * (j not in found.lone)
        yield _Section(f"output-{j + 1}", name, note, list(_numbers(found, j)), pictures)


def _charts(found: Findings, effects: Effects, j: int) -> Iterator[Chart]:
    yield accuracy.predictions(found, j)
    if found.statistics is not None:
        yield statistics.distribution(found, j)
        yield statistics.indices(found, j)
    yield effects.chart(j)


def _numbers(found: Findings, j: int) -> Iterator[tuple[str, str]]:
    if found.statistics is None:
        return
    bars = {"Mean": found.bars("mean", j), "Standard deviation": found.bars("std", j)}
    if threshold := found.threshold_of(j):
        bars[f"Chance of going {threshold}"] = found.bars("failure_probability", j)
    if found.crashes:
        bars["Chance of a crash"] = found.bars("crash_probability", j)
    if found.crashes and threshold:
        bars[f"Chance of a crash, or of going {threshold}"] = found.bars(
            "failure_or_crash_probability", j
        )
    for label, share in ("5% quantile", 0.05), ("Median", 0.5), ("95% quantile", 0.95):
        bars[label] = found.bars("quantiles", j, probability=share)
    for label, bar in bars.items():
        yield label, "{1} ({0} to {2})".format(*with_bar(*bar))


def _table(found: Findings) -> tuple[list[str], list[_Line]]:
    """The headings of the statistics, and a line for each output that there is room for."""
    lone = sorted(found.lone, key=lambda j: -found.relative_errors[j])[:_MOST_LINES]
    shown = {*lone, *found.detailed}
    for curve in found.curves:
        places = np.linspace(0, len(curve.columns) - 1, _POINTS_OF_A_CURVE).round().astype(int)
        worst = np.argmax(found.relative_errors[curve.columns])
        shown |= set(curve.columns[[*places, worst]].tolist())
    kinds = {"Mean": "mean", "Standard deviation": "std"}
    if found.threshold:
        kinds[f"Chance {found.threshold}"] = "failure_probability"
    kinds = {} if found.statistics is None else kinds
    check, lines = found.checks[-1], []
    for j in sorted(shown):
        cells = [
            number(found.relative_errors[j] * found.deviations[j], 2),
            number(found.widths[1][j], 2).replace("inf", "∞"),
            *([percentage(check.coverage[j])] if found.test_runs else []),
        ]
        each = (found.bars(kind, j) for kind in kinds.values())
        bars = [None if np.isnan(bar).all() else with_bar(*bar) for bar in each]
        anchor = f"output-{j + 1}" if j in found.detailed else None
        lines.append(_Line(found.title(j), anchor, found.grades[j], cells, bars))
    return list(kinds), lines


def _inputs(found: Findings) -> Iterator[tuple[str, str, str]]:
    """Each one's name, its range among the runs, and its distribution."""
    inputs, declared = found.fitted.inputs, found.fitted.inputs.distributions
    for k, (name, (low, high)) in enumerate(
        zip(inputs.names, found.fitted.region.seen.T, strict=True)
    ):
        labels, about = inputs.labels.get(k), "inferred from the runs"
        if declared and labels:
            about = "categorical"
        elif declared:
            family = _FAMILIES.get(declared[k].dist.name, declared[k].dist.name)
            mean, deviation = declared[k].mean(), declared[k].std()
            about = f"{family}: mean {mean:.4g}, standard deviation {deviation:.4g}"
        run = [labels[int(code)] for code in np.unique(found.fitted.runs.x[:, k])] if labels else []
        name = titled(name, unit_of(declared[k]) if declared else "")
        yield name, ", ".join(run) or f"{low:.5g}" + f" to {high:.5g}" * bool(high > low), about
