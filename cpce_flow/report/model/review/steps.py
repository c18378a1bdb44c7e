"""What to do after a review."""

from collections.abc import Iterator
from typing import NamedTuple

from cpce_flow.report.model.review.design import RANGES_FILE, Design
from cpce_flow.report.model.review.tolerances import helpful
from cpce_flow.report.model.review.verdict import FAIL, NO_DESIGN, NO_TARGET, PASS, Row
from cpce_flow.report.words import in_words

_REFIT = "Make those runs, give them to cpce fit --chosen, and review the design again."


class Step(NamedTuple):
    text: str
    command: str = ""


def next_steps(design: Design, halved: list[Row], has_reservations: bool) -> Iterator[Step]:
    verdict, commands = design.verdict, design.commands
    if verdict.result == NO_DESIGN:
        names = in_words(list(design.answers.scenario.ranges))
        aim = "" if design.answers.given.minimize or design.answers.given.maximize else _aim(design)
        yield Step(f"Choose the nominal values of {names}.{aim}", commands.optimize)
        yield Step("Review the design that was chosen.", commands.report)
    elif verdict.result == NO_TARGET:
        yield Step(
            "For a verdict, say how likely a failure may be: add --probability 1e-3, say, for all "
            "specifications together, or --probability NAME=1e-3 for one."
        )
        yield _more_runs(design, "To narrow the bars")
    elif verdict.result == PASS:
        if has_reservations:
            yield _more_runs(design, "Settle the reservations. Where they call for more runs")
        yield Step(
            "To confirm it, test the model on fresh runs of this design (cpce report --runs)."
        )
    else:
        if verdict.result != FAIL:
            yield _more_runs(design, "To narrow the bars until they decide")
        for best in helpful(halved, verdict.system)[:1]:
            start = "Halve" if verdict.result == FAIL else "Or gain margin: halve"
            yield Step(
                f"{start} the spread of {best.name} in an inputs file, and review that design "
                "with --inputs."
            )
        if design.goal and verdict.result != FAIL:
            return
        ranges = (
            ""
            if design.goal
            else (
                f" First declare the inputs in {RANGES_FILE}, with a range such as "
                "nominal = [9, 11] for each value that you may change. Keep within the range of "
                "the runs."
            )
        )
        yield Step(f"Look for nominal values that pass.{ranges}", commands.optimize)


def _aim(design: Design) -> str:
    needs = "" if design.targets else " and --probability"
    return f" This finds the highest yield. For the cheapest safe design, add --minimize{needs}."


def _more_runs(design: Design, purpose: str) -> Step:
    if design.goal:
        return Step(
            f"{purpose}, raise the budget of the campaign's goal and run it again. Or choose the "
            "design anew, which names the runs to make if none can be shown safe.",
            design.commands.optimize,
        )
    return Step(f"{purpose}, choose runs near the limits. {_REFIT}", design.commands.suggest)
