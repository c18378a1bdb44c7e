"""Which tolerance to tighten, and how sure that is."""

from cpce_flow.report.model.review.design import Design
from cpce_flow.report.model.review.inputs import has_spread
from cpce_flow.report.model.review.verdict import FAIL, PASS, UNDECIDED, Row, Verdict, judge
from cpce_flow.report.words import in_words

# Halving a spread helps if it leaves at most this share of the probability.
_HELPS = 0.8


def halved_rows(design: Design) -> list[Row]:
    """The system's bar with half the spread of each input that has one, the lowest first."""
    found, scenario = design.answers.statistics, design.answers.scenario
    target = design.verdict.system.target
    rows = [
        Row(name, bar, target, judge(bar, target))
        for name, bar in zip(scenario.names, found.failure_if_halved.values, strict=True)
        if has_spread(scenario, name)
    ]
    return sorted(rows, key=lambda row: (row.bar[1], row.bar[2]))


def helpful(rows: list[Row], system: Row) -> list[Row]:
    return [row for row in rows if row.bar[1] < _HELPS * system.bar[1]]


def advice(rows: list[Row], verdict: Verdict) -> str:
    text = _for_system(rows, verdict.system, verdict.result)
    unmet = [*verdict.with_result(FAIL), *verdict.with_result(UNDECIDED)]
    own = in_words([f"“{row.name}”" for row in unmet if not row.is_shared], 3)
    if rows and own and len(verdict.modes) > 1:
        text += f" This is for all specifications together. For {own}, review each by itself."
    return text


def _for_system(rows: list[Row], system: Row, result: str) -> str:
    """`result` is that of the design, which may depend on the targets of single modes too."""
    if not rows:
        return "No input has a spread that could be tightened."
    start = "The design passes as it is. " * (result == PASS)
    if not system.bar[1]:
        return f"{start}The model finds no failure, so it cannot tell which tolerance matters most."
    if not (better := helpful(rows, system)):
        return (
            f"{start}No single tolerance helps much: half the spread of any one input lowers the "
            f"probability of failure by less than {1 - _HELPS:.0%}, if at all."
        )
    best, *others = better
    overlapping = [row.name for row in others if row.bar[0] <= best.bar[2]]
    lead = "For more margin, tighten" if result == PASS else "Tighten"
    text = (
        f"{start}{lead} {best.name} first. With half its spread, the probability of failure falls "
        f"from {system.texts[1]} to {best.words}."
    )
    if system.result in (FAIL, UNDECIDED):
        text += {
            PASS: " That alone would meet the target.",
            UNDECIDED: " That alone may or may not meet the target.",
            FAIL: " That alone would still miss the target.",
        }[best.result]
    if overlapping:
        bars = "bars" if len(overlapping) > 1 else "bar"
        text += (
            f" Its bar overlaps the {bars} of {in_words(overlapping)}, so the order is not certain."
        )
    if best.bar[2] >= system.bar[0]:
        text += (
            " It overlaps the bar of the design as it is, so the size of the gain is not certain."
        )
    return text
