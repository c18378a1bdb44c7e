"""How a campaign with a goal came to its answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpce_flow.report.model.figures.drawing import (
    BLUE,
    GUIDE,
    ON_THE_MODEL,
    SKY,
    THRESHOLD,
    band,
    grid,
    key,
    limits,
    logarithmic,
)
from cpce_flow.report.model.findings import Findings
from cpce_flow.report.style import Chart
from cpce_flow.report.threshold import PageThreshold
from cpce_flow.report.words import in_words, percentage, short


def progress(found: Findings) -> Chart | None:
    goal = found.goal
    if not goal.get("history"):
        return None
    runs, aim = _column(goal, "runs"), goal.get("minimize") or goal.get("maximize")
    has_failure = bool(goal.get("output") or goal.get("failure"))
    figure, axes = grid(count := has_failure + bool(aim), count, 2.6)
    for panel in axes:
        panel.set_xlabel("Runs, without calibration runs")
        panel.locator_params("x", integer=True, nbins=8, min_n_ticks=1)
    if has_failure:
        _probability(axes[0], goal)
    if aim:
        axes[-1].set_ylabel(short(aim, 36))
        axes[-1].plot(runs, _column(goal, "objective"), "o-", color=BLUE, ms=3, label="Estimate")
        axes[-1].plot(runs, _column(goal, "hoped"), label="Best that may exist", **GUIDE)
        # The axis spans the tolerance at least, so that a negligible gap does not fill it.
        within = _column(goal, "objective")[-1] * (1 + goal["tolerance"] * np.array([-1, 1]))
        axes[-1].set_ylim(limits(within, _column(goal, "objective"), _column(goal, "hoped")))
    key(figure, *axes)
    tolerance = percentage(goal["tolerance"])
    ending = (
        f"It reached its tolerance of {tolerance} after {runs[-1]:,.0f} runs."
        if goal["reached"]
        else f"It did not reach its tolerance of {tolerance}: it has made {runs[-1]:,.0f} such "
        f"runs, and its budget for all is {goal['budget']:,}."
    )
    caption = f"The campaign chose its runs to {_purpose(goal)}. {ending}"
    if nominal := goal.get("nominal"):
        values = in_words([f"{name} = {value:.6g}" for name, value in nominal.items()], 8)
        caption += f" Each point is for the best design at the time. The last has {values}."
    if found.answers:
        caption += " These figures are for the campaign's own inputs and specifications."
    caption += " What lies below the axis is drawn on it." * has_failure
    return Chart("goal", "The estimate against the runs", caption + ON_THE_MODEL, figure)


def _purpose(goal: Mapping[str, Any]) -> str:
    if goal.get("output"):
        return f"learn the chance that {goal['output']} is {PageThreshold.of_goal(goal)}"
    if aim := goal.get("minimize") or goal.get("maximize"):
        kind = "safe design" if goal.get("failure") else "design"
        return f"find the {kind} with the {'least' if goal.get('minimize') else 'greatest'} {aim}"
    return (
        "find the design with the highest yield"
        if goal.get("nominal")
        else "learn the probability of failure"
    )


def _column(goal: Mapping[str, Any], name: str) -> np.ndarray:
    return np.array([step[name] for step in goal["history"]], dtype=float)


def _probability(panel: Axes, goal: Mapping[str, Any]) -> None:
    runs, lower, estimate, upper = (
        _column(goal, n) for n in ("runs", "lower", "estimate", "upper")
    )
    target = goal.get("probability")
    targets = [target] if isinstance(target, float) else []
    values = np.concatenate([lower, estimate, upper])
    last = estimate[-1] if estimate[-1] > 0 else np.nanmax([*upper, 1e-9])
    seen = np.append(values[values > last * 1e-3], targets)
    floor, top = seen.min(initial=last) / 1.5, min(1.5 * seen.max(initial=last), 1.2)
    logarithmic(panel, "y")
    panel.set(ylim=(floor, top), ylabel="Probability of failure")
    band(panel, runs, lower, upper, label="Error bar")
    panel.vlines(runs, lower.clip(floor), upper.clip(floor), color=SKY, linewidth=0.8)
    panel.plot(runs, estimate.clip(floor), "o-", color=BLUE, ms=3, clip_on=False, label="Estimate")
    for value in targets:
        panel.axhline(value, label="Target", **THRESHOLD)
    # The tolerance of a goal that chooses a design is not one on this probability.
    for side in (-1, 1) if not (targets or goal.get("nominal")) else ():
        panel.axhline(estimate[-1] * (1 + side * goal["tolerance"]), label="Tolerance", **THRESHOLD)
