"""Whether a model can be trusted, for what, and what would help most: in plain words."""

from dataclasses import dataclass

import numpy as np

from cpce_flow.report.model.doubts import (
    cross_validated_errors,
)
from cpce_flow.report.model.findings import GRADES, Findings
from cpce_flow.report.model.steps import helpful_steps
from cpce_flow.report.model.uses import CARE, NO, YES, Use, judge_uses

_MOST_STEPS = 3
_TRUSTED = "its intervals can be trusted for points like its"


@dataclass(frozen=True)
class Verdict:
    answer: str
    headline: str
    uses: list[Use]
    steps: list[str]  # what would help, the most first


def verdict(found: Findings) -> Verdict:
    predictions, intervals, *_ = uses = judge_uses(found)
    answer, headline = _headline(found, predictions.answer, intervals.answer)
    if found.crashes:
        headline += f" {found.crashes}. The model says nothing of their results."
    return Verdict(answer, headline, uses, list(helpful_steps(found, uses))[:_MOST_STEPS])


def _headline(found: Findings, predictions: str, intervals: str) -> tuple[str, str]:
    grades = found.grades[found.varies]
    if not len(grades):
        return CARE, "Every run gave the same result, so this model predicts a constant."
    if found.unheeded:
        return NO, "Fit this model again before you rely on it: its runs are not independent draws."
    if predictions == NO:
        return NO, "Do not rely on this model: it predicts little better than the mean, or worse."
    sound = int(np.isin(grades, ["accurate", "fair"]).sum())
    if 0 < sound < len(grades):
        kind = "examined " if found.is_sample else "varying " * (not found.varies.all())
        start = f"This model predicts {sound:,} of {len(grades):,} {kind}outputs well"
    elif sound:
        start = "This model is " + ("fairly " * ("fair" in grades)) + "accurate"
    else:
        start = "This model shows trends only"
    if intervals == YES:
        trusted = f"{_TRUSTED} {found.fitted.outputs.predictor.ranking.unit}"
        return predictions, f"{start}{', and' if sound else ', but'} {trusted}."
    if found.fitted.runs.structure.factors.is_grid:
        if found.is_bare_grid and (cross_validated_errors(found) < GRADES["fair"]).all():
            start = "This model fits its grid well"
        return CARE, f"{start}, but nothing is guaranteed between the factor levels that were run."
    fault = "call for care" if intervals == CARE else "cannot be relied on"
    return CARE, f"{start}{', but' if sound else ', and'} its intervals {fault}."
