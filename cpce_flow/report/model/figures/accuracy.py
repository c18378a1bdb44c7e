"""Figures of runs against the fits that never saw them."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from cpce_flow.errors import counted
from cpce_flow.model.validation import Check
from cpce_flow.report.model.figures.drawing import (
    BLUE,
    DASHES,
    DOT,
    GUIDE,
    ORANGE,
    SERIES,
    SKY,
    grid,
    key,
    limits,
    strokes,
)
from cpce_flow.report.model.findings import Findings
from cpce_flow.report.style import PALE, Chart, Look, name_panel
from cpce_flow.report.words import level_text, number, percentage, short

_MOST_POINTS, _FEW_POINTS = 300, 150
_FEWEST_IN_PART = 8
_ON_A_GRID = (
    " Cross-validation keeps to the grid, and says nothing of the points between its factor levels."
)


def predictions(found: Findings, j: int) -> Chart:
    figure, axes = grid(2 * len(found.checks), 2, 2.7)
    name, most = short(found.names[j], 36), _FEW_POINTS if found.is_crowded else _MOST_POINTS
    for check, left, right in zip(found.checks, axes[::2], axes[1::2], strict=True):
        _against_truth(check, j, most, left, right)
        left.set(xlabel=f"Simulated {name}", ylabel="Predicted")
        right.set(xlabel=f"Predicted {name}", ylabel="Simulated − predicted")
    key(figure, axes[0])
    caption = (
        f"Each run is predicted by a fit that never saw it, with its {level_text(found.level)} "
        "interval. A good model keeps to the diagonal. On the right the errors are magnified: the "
        "intervals should be long where the errors are large."
    )
    if (own := found.cross_validated.levels[0]) != found.level:
        caption += f" With a run left out, the others suffice only for {level_text(own)} intervals."
    caption += _ON_A_GRID * found.fitted.runs.structure.factors.is_grid
    if max(len(check.truth) for check in found.checks) > most:
        caption += f" {most} runs are drawn, and the worst. The numbers count all."
    if any(np.isinf(check.upper[:, j] - check.lower[:, j]).any() for check in found.checks):
        caption += " An infinite bound reaches the edge."
    return Chart("predictions", "Predictions against the truth", caption, figure)


def _against_truth(check: Check, j: int, most: int, left: Axes, right: Axes) -> None:
    count = len(check.truth)
    rows = np.random.default_rng(0).permutation(count)[:most]
    rows = np.union1d(rows, [np.argmax(np.abs(check.errors[:, j]))])
    arrays = check.truth, check.prediction, check.lower, check.upper, check.inside[0]
    truth, prediction, lower, upper, inside = (each[rows, j] for each in arrays)
    ends = lower - prediction, upper - prediction
    usual = np.quantile(ends[0], 0.05, method="lower"), np.quantile(ends[1], 0.95, method="higher")
    span = limits(truth, prediction)
    left.set(xlim=span, ylim=limits(truth, prediction, np.add(np.median(prediction), usual)))
    right.set(xlim=limits(prediction), ylim=limits(truth - prediction, usual, [0]))
    left.plot(span, span, **GUIDE)
    right.axhline(0, **GUIDE)
    size = 3.6 if len(rows) <= 100 else 2.6
    covered: Look = DOT | {"color": BLUE, "ms": size}
    missed: Look = DOT | {"color": ORANGE, "marker": "X", "ms": 1.5 * size}
    views = (left, truth, prediction, (lower, upper)), (right, prediction, truth - prediction, ends)
    for panel, x, y, bounds in views:
        strokes(panel, x, bounds, color=SKY, alpha=0.6, linewidth=size / 3, label="Interval")
        panel.plot(x[inside], y[inside], label="Covered", **covered)
        panel.plot(x[~inside], y[~inside], label="Missed", **missed)
    note = counted(count, "run") + f", {percentage(check.coverage[j])} covered" * (not check.ranked)
    name_panel(left, check.name, note)
    name_panel(right, "Their errors", f"typically {number(check.typical_errors[j], 2)}")


def coverage(found: Findings) -> Chart:
    title, checks = "Observed against target coverage", [c for c in found.checks if c.bounded.any()]
    if not checks or not found.varies.any():
        why = "The runs are too few for finite intervals." if found.varies.any() else ""
        return Chart("coverage", title, why or "No output varies.")
    figure, axes = grid(len(checks), len(checks), 2.9, sharey=True)
    for check, panel in zip(checks, axes, strict=True):
        _coverage_panel(found, check, panel)
    axes[0].set_ylabel("Observed coverage")
    key(figure, axes[0])
    caption = (
        "Sound intervals keep to the diagonal. The grey band shows how far chance takes so many "
        "runs from it, nine times in ten."
    )
    if max(len(check.x) for check in checks) >= 3 * _FEWEST_IN_PART:
        caption += " A third of them strays 1.7 times as far."
    caption += " Coverage is averaged over the outputs." * (len(found.names) > 1)
    if found.cross_validated.ranked:
        caption += (
            " In cross-validation, a run's interval comes from the errors on the other runs, so "
            "that line is near the diagonal by construction: it cannot show that the model is "
            "good, or that new points are like the runs. With runs enough, it shows whether a part "
            "of them is covered too seldom, which no guarantee rules out."
        )
    else:
        caption += (
            " In cross-validation, the method was calibrated afresh without each fold. That tests "
            "the method on this table, but cannot show that new points are like the runs."
        )
    caption += _ON_A_GRID * found.fitted.runs.structure.factors.is_grid
    caption += " Test runs check the very model." if found.test_runs else ""
    return Chart("coverage", title, caption, figure)


def _coverage_panel(found: Findings, check: Check, panel: Axes) -> None:
    shown = [k for k in np.argsort(check.levels) if check.bounded[k]]
    levels, inside = np.array(check.levels)[shown], check.inside[shown][..., found.varies]
    targets = np.linspace(levels[0] - 0.02, min(levels[-1] + 0.02, 1), 50).clip(1e-3, 1 - 1e-3)
    draws = float(check.n_groups)
    if check is found.test_runs:  # The luck of the fit's own runs adds to that of these.
        draws = 1 / (1 / draws + 1 / found.fitted.outputs.predictor.ranking.n_scores)
    ends = stats.beta(targets * draws, (1 - targets) * draws).interval(0.9)
    panel.fill_between(targets, *ends, color=PALE, alpha=0.5, linewidth=0)
    panel.plot(targets, targets, **GUIDE)
    for k, (label, part) in enumerate(_parts(found, check)):
        weights = np.broadcast_to(check.weights[:, None] * part, inside.shape[1:])
        observed = (inside * weights).sum(axis=(1, 2)) / weights.sum()
        look: Look = {"linewidth": 1.0 if k else 1.6, "ms": 3 if k else 4, "zorder": 3 - k / 10}
        panel.plot(levels, observed, "os^"[k], color=SERIES[k], ls=DASHES[k], label=label, **look)
    groups = f" in {counted(check.n_groups, 'group')}" * (check.n_groups < len(check.truth))
    name_panel(panel, check.name, counted(len(check.truth), "run") + groups)
    panel.set_xlabel("Target coverage")
    panel.locator_params(nbins=6, steps=[1, 2, 5, 10])


def _parts(found: Findings, check: Check) -> Iterator[tuple[str, np.ndarray]]:
    """Masks of runs and outputs. None looks at a run's own error, which would bias it."""
    count = len(check.x)
    yield "All runs", np.ones((count, 1), dtype=bool)
    if count >= 3 * _FEWEST_IN_PART:
        distances = np.sum((stats.rankdata(check.x, axis=0) - (count + 1) / 2) ** 2, axis=1)
        for label, sizes in (
            ("The third nearest the inputs' edges", distances[:, None]),
            ("The third with the highest predictions", check.prediction[:, found.varies]),
        ):
            yield label, sizes >= np.quantile(sizes, 2 / 3, axis=0)
