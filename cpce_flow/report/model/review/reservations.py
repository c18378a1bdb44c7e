"""What speaks against a review's numbers, beyond their resting on the model."""

from collections.abc import Iterator

import numpy as np

from cpce_flow.errors import Answer, CpceWarning
from cpce_flow.report.model.doubts import refuted, worst_first
from cpce_flow.report.model.findings import Findings
from cpce_flow.report.model.review.design import Design
from cpce_flow.report.words import in_words, with_bar
from cpce_flow.uq.systems.modes import names_of

# These warnings of `propagate` do not bear on a probability of failure, or the headline has them.
_HARMLESS = ("withheld-indices", "open-design")


def reservations(design: Design, found: Findings) -> list[str]:
    said = [str(each) for each in design.answers.warnings if _bears_on_failure(each)]
    return [*said, *_of_crashes(design, found), *_of_model(design, found), *_of_choice(design)]


def _bears_on_failure(said: CpceWarning) -> bool:
    """The far quantiles that the figures need are often remote, where the failures are not."""
    return "fail" in str(said) if said.code == "remote-answer" else said.code not in _HARMLESS


def _of_crashes(design: Design, found: Findings) -> Iterator[str]:
    request, fitted = design.answers.request, found.fitted
    is_counted = request.scope.has_crashes(names_of(request.modes.values()))
    if fitted.crashes is not None and not is_counted:
        lower, estimate, upper = with_bar(*found.bars("crash_probability", 0))
        yield (
            f"A run of this design crashes with the probability {estimate} ({lower} to {upper}), "
            "and no specification counts that. The probabilities and the yield are among the runs "
            "that finish. If a crash is a failure, add --failure crashed."
        )


def _of_model(design: Design, found: Findings) -> Iterator[str]:
    request, scenario = design.answers.request, design.answers.scenario
    columns = request.scope.columns(names_of(request.modes.values()))
    needed = np.isin(found.names, [request.model.runs.outputs[j] for j in columns])
    if weak := worst_first(found, needed & np.isin(found.grades, ["rough", "poor"])):
        yield f"The specifications depend on {weak}, of which the model shows trends at best."
    if missed := worst_first(found, needed & refuted(found)):
        yield f"Far more runs fall outside the intervals of {missed} than chance explains."
    if found.unheeded:
        yield "The runs are not independent draws, and the fit did not notice. Fit them again."
    if inferred := scenario.inferred:
        yield (
            f"No distribution is declared for {in_words(inferred)}, so the design is taken to "
            "scatter as the runs do. If it does not, give its distributions with --inputs."
        )
    for said in found.fitted.warnings or ():
        if said.bears_on & Answer.STATISTICS and said.code != "crashed-runs":
            yield f"From the fit: {said}"


def _of_choice(design: Design) -> Iterator[str]:
    if design.goal and not design.goal["feasible"]:
        yield (
            "The campaign could not show this design safe, and gave it as the safest that it "
            "found. Its own bars were wider, since they allow for picking the best of many."
        )
