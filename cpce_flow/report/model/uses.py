"""For each use of a model, whether it will do, and why."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpce_flow.conformal.predictor import APPROXIMATE, EXACT, NONE
from cpce_flow.errors import counted
from cpce_flow.model.diagnostics import groups_text, levels_text
from cpce_flow.report.model.doubts import (
    are_strangers,
    refuted,
    unseen_inputs,
    worst_first,
)
from cpce_flow.report.model.findings import CONSTANT, GRADES, Findings
from cpce_flow.report.threshold import PageThreshold
from cpce_flow.report.words import in_words, level_text, number, percentage, with_bar

YES, CARE, NO = "yes", "with care", "no"

_ANSWERS = {"accurate": YES, "fair": YES, "rough": CARE, "poor": NO}
# A statistic is known if its bar is this narrow over the deviation. That wide, it needs a good fit.
_NARROW, _WIDE = 0.5, 1.5
# The same for the ratio between the ends of a probability's bar
_CLOSE, _APART = 2, 10
_NEGLIGIBLE = 1e-6  # A probability that is at most this is known well enough.
CHANCE = "Estimating the chance that"


class Use(NamedTuple):
    purpose: str
    answer: str
    reason: str


def judge_uses(found: Findings) -> list[Use]:
    """Predictions come first, and intervals second."""
    predictions = _predictions(found)
    return [predictions, _intervals(found), *_statistics(found, predictions.answer), _beyond(found)]


def _predictions(found: Findings) -> Use:
    purpose, grades = "Predicting new points", found.grades
    if not found.varies.any():
        return Use(purpose, CARE, "The runs show no effect of any input.")
    answers = {_ANSWERS[grade] for grade in grades[found.varies]}
    answer = answers.pop() if len(answers) == 1 else CARE
    if len(grades) == 1:
        (where, (error,)), *others = found.errors.items()
        reason = (
            f"The typical error is {number(error, 2)} {where}"
            + "".join(f", and {number(size, 2)} {place}" for place, (size,) in others)
            + f". {'The larger' if others else 'That'} is {_share(found.relative_errors[0])} of "
            f"the standard deviation of {found.names[0]} among the runs."
        )
    else:
        worst = int(np.argmax(found.relative_errors))
        counts = (f"{np.sum(grades == g):,} {g}" for g in (*GRADES, CONSTANT) if g in grades)
        weak = worst_first(found, np.isin(grades, ["rough", "poor"]))
        reason = (
            f"Of {len(grades):,} outputs: {in_words(list(counts), 5)}. The typical error is at "
            f"most {_share(found.relative_errors[worst])} of the standard deviation, for "
            f"{found.names[worst]}." + f" Use no single prediction of {weak}." * bool(weak)
        )
    if crashes := found.crashes:
        reason += f" {crashes}, so the model speaks only for runs that finish."
        answer = CARE if answer == YES and found.crashes_depend else answer
    if found.unheeded:
        reason += " That flatters the model, as runs were left out one by one."
    elif found.fitted.runs.lack_calibration and found.test_runs is None:
        reason += " The runs were chosen, or look so. New points may have other errors."
    elif found.is_bare_grid:
        reason += " No run has tested it between the factor levels."
    else:
        return Use(purpose, answer, reason)
    return Use(purpose, CARE if answer == YES else answer, reason)


def _share(share: float) -> str:
    if share < 1e-4:
        return "less than 0.01%"
    return percentage(share) if share < 0.995 else f"{100 * share:,.0f}%"


def _intervals(found: Findings) -> Use:
    answer, reason = _promise(found)
    if answer == YES and found.varies.any() and (found.grades[found.varies] == "poor").all():
        reason += " But they are about as wide as the output's whole spread, and so tell little."
    if (check := found.test_runs) is not None and found.varies.any():
        coverage = check.coverage[found.varies]
        low, high = check.coverage_interval(coverage.mean())
        sure = f" (95% confidence: {percentage(low)} to {percentage(high)})" * (len(coverage) == 1)
        runs = counted(len(check.truth), "test run") + (sure or ", on average over outputs")
        reason += f" They hold {percentage(coverage.mean())} of the {runs}."
    if answer == YES and are_strangers(found):
        answer = CARE
        reason += " Most of those lie beyond the runs' range, where the guarantee does not reach."
    if (missing := refuted(found)).any():
        which = f" for {worst_first(found, missing)}" * (len(missing) > 1)
        answer = NO if missing.sum() > found.varies.sum() / 2 or answer == NO else CARE
        reason += f" Far more runs fall outside{which} than chance explains."
    return Use(f"{level_text(found.level)} intervals", answer, reason)


def _promise(found: Findings) -> tuple[str, str]:
    fitted, predictor = found.fitted, found.fitted.outputs.predictor
    if old := found.unheeded:
        form = groups_text(old) or "a grid"
        return NO, f"The runs form {form}, which the fit took for independent draws."
    if shortfall := predictor.shortfall(found.level):
        return NO, f"They are infinite: {shortfall}."
    if fitted.runs.structure.factors.is_grid:
        return CARE, (
            "The runs form a grid, so there is no guarantee. Between its factor levels, intervals "
            "are widened by the errors on factor levels that were left out."
        )
    if fitted.guarantee == NONE:
        why = f"The method {fitted.settings.method} has no guarantee for these runs"
        if fitted.runs.lack_calibration:
            why = "The runs were chosen or look so, and none calibrates, so there is no guarantee"
        return NO, f"{why}. Intervals may cover far less than their level."
    if np.isinf(found.cross_validated.widths).any() and _are_unbounded(found):
        return CARE, "Many are unbounded: the refit of full conformal follows any trial output."
    if fitted.guarantee == APPROXIMATE:
        return CARE, "The method is tuned on the same runs, so its coverage is not proven."
    least = np.floor(100 * (predictor.least_coverage(found.level) or 0) + 1e-9)
    ranking, level = predictor.ranking, level_text(found.level)
    points = "points of new groups" if ranking.groups is not None else "new points"
    promise = f"They are guaranteed to cover at least {level} of {points}"
    if fitted.guarantee != EXACT:
        promise = f"They cover about {level} of {points}, and are guaranteed to cover {least:.0f}%"
    promise += f", on average over points that are drawn like the {ranking.unit}."
    if factors := levels_text(fitted):
        promise += f" That holds only on the factor levels that were run: {factors}."
    return YES, promise


def _are_unbounded(found: Findings) -> bool:
    check, ranking = found.cross_validated, found.fitted.outputs.predictor.ranking
    return bool(check.bounded[0]) and (ranking.absolute or 0 < ranking.lower_tail_share < 1)


def _statistics(found: Findings, predictions: str) -> Iterator[Use]:
    purpose = "Mean and quantiles"
    if found.statistics is None:
        yield Use(purpose, NO, found.refusal)
    elif found.varies.any():
        uses = [_distribution(found, purpose), _ranking(found)]
        unseen = unseen_inputs(found)
        uses += [] if found.critical is None else [_failure(found, found.critical)]
        if unseen:
            beyond = (
                f" The runs leave out many likely values of {unseen}, so the model extrapolates."
            )
            uses[0] = uses[0]._replace(reason=uses[0].reason + beyond)
        if found.is_contradicted:
            uses[0] = uses[0]._replace(
                reason=f"{uses[0].reason} The runs contradict the model on some of the statistics."
            )
        has_doubts = predictions == NO or found.unheeded or unseen or found.is_contradicted
        for use in uses:
            doubtful = use.answer == YES and has_doubts
            yield use._replace(answer=CARE) if doubtful else use


def _distribution(found: Findings, purpose: str) -> Use:
    outputs = np.flatnonzero(found.varies)
    mean = found.bars("mean", outputs)
    ends = found.bars("quantiles", outputs, probability=[0.05, 0.95])
    sizes = np.maximum(found.bars("std", outputs)[1], 1e-300)
    widths = np.maximum(mean[2] - mean[0], (ends[2] - ends[0]).max(axis=1)) / sizes
    useless = (widths >= _WIDE) & np.isin(found.grades[outputs], ["rough", "poor"])
    answer = YES if (widths < _NARROW).all() else NO if useless.all() else CARE
    if len(found.names) == 1:
        lower, estimate, upper = with_bar(*mean[:, 0])
        first, last = (with_bar(*each) for each in ends[:, 0].T)
        reason = (
            f"The mean is {estimate} ({lower} to {upper}). Nine in ten outputs lie between "
            f"{first[1]} ({first[0]} to {first[2]}) and {last[1]} ({last[0]} to {last[2]})."
        )
    else:
        reason = (
            "For the median output, the mean's error bar is "
            f"{_share(np.median((mean[2] - mean[0]) / sizes))} of a standard deviation wide, and "
            f"those of the 5% and 95% quantiles up to {_share(np.median(widths))}."
        )
    if found.is_inferred:
        grid = found.fitted.runs.structure.factors.is_grid
        answer = CARE if grid and answer == YES else answer
        reason += " The inputs' distributions are inferred from the runs"
        reason += ", as if each factor level were equally likely in service." if grid else "."
    return Use(purpose, answer, reason)


def _ranking(found: Findings) -> Use:
    purpose, inputs = "Which inputs matter", found.fitted.inputs.names
    outputs = np.flatnonzero(found.varies)
    lower, total, upper = found.bars("sobol_total", outputs)
    if np.isnan(total).any():
        tied = in_words([inputs[j] for j in np.flatnonzero(np.isnan(total).any(axis=0))])
        answer = NO if np.isnan(total).all() else CARE
        return Use(purpose, answer, f"The inputs {tied} are dependent, and cannot be told apart.")
    clear = ((upper - lower).max(axis=1) < 0.25) & (found.grades[outputs] != "poor")
    useful = np.isin(found.grades[outputs], ["poor"], invert=True)
    if not useful.any():
        return Use(purpose, NO, "The model explains too little of the variance to share it out.")
    shares = total[useful].mean(axis=0)
    order = np.argsort(-shares, kind="stable")
    leading = [
        f"{inputs[j]} ({percentage(shares[j])})" for j in order[:4] if shares[j] >= shares.max() / 4
    ]
    idle = [inputs[j] for j in order if upper[:, j].max() < 0.01]
    mean = " and on average over the outputs" * (len(outputs) > 1)
    reason = f"Shares of the variance, with interactions{mean}: {in_words(leading)}."
    reason += f" Below 1%{' for every output' * bool(mean)}: {in_words(idle)}." * bool(idle)
    reason += " Some of the error bars are wide." * (not clear.all())
    return Use(purpose, YES if clear.all() else CARE, reason)


def _failure(found: Findings, j: int) -> Use:
    threshold, bar = found.threshold_of(j), found.bars("failure_probability", j)
    assert threshold is not None
    # Where failure is the rule, it is the chance of the opposite that must be known.
    least, most = bar[[0, 2]] if bar[1] <= 0.5 else 1 - bar[[2, 0]]
    known = most <= max(_CLOSE * least, _NEGLIGIBLE)
    answer = YES if known else CARE if most <= _APART * least or most < 1e-3 else NO
    lower, estimate, upper = with_bar(*bar)
    fails = threshold.fails(found.fitted.runs.y[:, j])
    reason = f"It is {estimate} ({lower} to {upper}). "
    if fails.any() and not fails.all():
        reason += f"{fails.sum():,} of the {len(fails):,} runs went {threshold.word} it."
    else:
        answer = CARE if answer == YES else answer
        reason += (
            f"{'Every' if fails.any() else 'No'} run went {threshold.word} it, so the model "
            "extrapolates to reach the threshold."
        )
    if found.crashes:
        lower, estimate, upper = with_bar(*found.bars("failure_or_crash_probability", j))
        reason += (
            " That is among the runs that finish. If a crash is a failure, it is "
            f"{estimate} ({lower} to {upper})."
        )
        answer = CARE if answer == YES and found.crashes_depend else answer
    if threshold == PageThreshold.of_goal(found.goal) and not found.goal["reached"]:
        answer = CARE if answer == YES else answer
        reason += " The campaign that chose the runs ended short of its tolerance."
    if threshold.output is None and len(found.names) > 1:
        reason += " The table has other outputs."
    return Use(f"{CHANCE} {found.names[j]} is {threshold}", answer, reason)


def _beyond(found: Findings) -> Use:
    reason = "Nothing here speaks for such points. Predictions there are flagged as extrapolated."
    if found.test_runs and (count := found.test_runs.extrapolated):
        reason += f" That concerns {count:,} of the {len(found.test_runs.truth):,} test runs."
    return Use("Inputs beyond the runs' range", NO, reason)
