"""Puts the parts of a page together that are about the design, and not about its model."""

from dataclasses import dataclass
from pathlib import Path

from cpce_flow.report.model.answers import Answers
from cpce_flow.report.model.findings import MOST_CURVES, Findings
from cpce_flow.report.model.outputs import find_curves
from cpce_flow.report.model.review import figures, tolerances
from cpce_flow.report.model.review.design import Design
from cpce_flow.report.model.review.inputs import Line, correlations_text, input_lines
from cpce_flow.report.model.review.limits import find_marks
from cpce_flow.report.model.review.reservations import reservations
from cpce_flow.report.model.review.steps import Step, next_steps
from cpce_flow.report.model.review.verdict import FAIL, UNDECIDED, Row, Verdict, target_text
from cpce_flow.report.page import Picture, picture
from cpce_flow.report.words import in_words, plain, with_bar, yield_bar
from cpce_flow.uq.systems.modes import names_of

_MOST_MODES = 20


@dataclass(frozen=True)
class Scatter:
    """The inputs that the statistics are for, and what they do to the results."""

    inputs: list[Line]
    correlations: str
    lines: list[tuple[str, list[tuple[str, str, str]]]]
    pictures: list[Picture]


@dataclass(frozen=True)
class Review:
    verdict: Verdict
    headline: str
    reservations: list[str]
    facts: list[tuple[str, str]]
    modes: list[tuple[Row, str, str]]  # each that there is room for, its condition and its target
    target: str  # of the system
    picture: Picture
    tolerance: str  # which to tighten
    halved: Picture | None
    steps: list[Step]


def scatter(answers: Answers, folder: Path | None, is_review: bool) -> Scatter:
    """Outside a review it is of the quantities alone, as the rest of the page has the outputs."""
    request, scope, marks = answers.request, answers.request.scope, find_marks(answers)
    curves = find_curves(request.model)[:MOST_CURVES] if is_review else []
    outputs, named = request.model.runs.outputs, names_of(request.modes.values())
    on_curves = {j for curve in curves for j in curve.columns}
    needed = [outputs[j] for j in scope.columns(named) if j not in on_curves]
    names = dict.fromkeys([*scope.listed, *needed] if is_review else scope.listed)
    limited = dict.fromkeys(mark.name for mark in marks)
    names |= {name: None for name in limited if name in scope.outputs and is_review}
    ordered = sorted(names, key=lambda name: name not in limited)
    charts = [figures.distributions(answers, ordered, marks)] if ordered else []
    pictures = [picture(chart, folder) for chart in charts]
    for k, curve in enumerate(curves, 1):
        prefix = f"{k}-" * (len(curves) > 1)
        pictures.append(picture(figures.curve_band(answers, curve, marks), folder, prefix))
    scenario, lines = answers.scenario, figures.scatter_lines(answers, ordered)
    return Scatter(list(input_lines(scenario)), correlations_text(scenario), lines, pictures)


def review(design: Design, found: Findings, folder: Path | None) -> Review:
    verdict, doubts, level = design.verdict, reservations(design, found), found.bar_level
    texts, modes = design.answers.given.failure or {}, _worst(verdict.modes)
    halved, advice, chart = list[Row](), "", None
    if not design.is_open:
        halved = tolerances.halved_rows(design)
        advice = tolerances.advice(halved, verdict)
        if halved and verdict.system.bar[1]:
            chart = figures.tolerances(halved, verdict.system, level)
    drawn = [*modes, *[verdict.system] * (len(modes) > 1)]
    if design.is_open:
        drawn = [row._replace(target=None) for row in drawn]
    return Review(
        verdict,
        verdict.headline(bool(doubts)),
        doubts,
        _facts(design),
        [(row, texts.get(row.name, row.name), _target(row)) for row in modes],
        _target(verdict.system),
        picture(figures.specifications(drawn, level), folder),
        advice,
        picture(chart, folder) if chart else None,
        list(next_steps(design, halved, bool(doubts))),
    )


def _worst(modes: list[Row]) -> list[Row]:
    """Those that there is room for, in their own order."""
    ranked = sorted(modes, key=lambda r: (r.result != FAIL, r.result != UNDECIDED, -r.bar[2]))
    kept = {row.name for row in ranked[:_MOST_MODES]}
    return [row for row in modes if row.name in kept]


def _target(row: Row) -> str:
    return "" if row.target is None else target_text(row.target)


def _facts(design: Design) -> list[tuple[str, str]]:
    label = "Yield, over all designs in the ranges" if design.is_open else "Yield"
    facts = [(label, "{1} ({0} to {2})".format(*yield_bar(design.verdict.system.bar)))]
    if (target := design.verdict.system.target) is not None:
        facts.append(("Required yield", f"{100 * (1 - target):.10g}%"))
    if design.goal:
        values = [f"{name} = {plain(value)}" for name, value in design.goal["nominal"].items()]
        facts.append(("Chosen values", in_words(values, 8)))
    if aim := design.goal.get("minimize") or design.goal.get("maximize"):
        facts.append(
            (f"Mean of {aim}", "{1} ({0} to {2})".format(*with_bar(*design.goal["objective"])))
        )
    return facts
