"""Figures of outputs that form a curve."""

from collections.abc import Iterator

import numpy as np

from cpce_flow.model.validation import Check
from cpce_flow.report.model.figures.drawing import (
    BLUE,
    DASHES,
    GUIDE,
    ON_THE_MODEL,
    ORANGE,
    SERIES,
    THRESHOLD,
    along,
    band,
    grid,
    key,
    limits,
)
from cpce_flow.report.model.figures.statistics import WITHHELD, leading_inputs
from cpce_flow.report.model.findings import Findings
from cpce_flow.report.model.outputs import Curve
from cpce_flow.report.style import INK, Chart, name_panel
from cpce_flow.report.words import level_text, short


def curve_charts(found: Findings, curve: Curve) -> Iterator[Chart]:
    if found.varies[curve.columns].any():
        yield _examples(found, curve, found.checks[-1])
        if found.statistics is not None:
            yield _distribution(found, curve)
            yield _indices(found, curve)


def _examples(found: Findings, curve: Curve, check: Check) -> Chart:
    figure, axes = grid(6, 3, 1.75)
    order = np.argsort(np.sum(check.errors[:, curve.columns] ** 2, axis=1), kind="stable")
    runs = {"The best": order[0], "The median": order[len(order) // 2], "The worst": order[-1]}
    x, arrays = curve.positions, (check.truth, check.prediction, check.lower, check.upper)
    for (title, run), top, bottom in zip(runs.items(), axes[:3], axes[3:], strict=True):
        truth, prediction, lower, upper = (each[run, curve.columns] for each in arrays)
        top.set_ylim(limits(truth, prediction, lower, upper))
        top.plot(x, truth, color=INK, linewidth=0.9, linestyle="--", label="Simulated", zorder=3)
        top.plot(x, prediction, color=BLUE, label="Predicted")
        band(top, x, lower, upper, label=f"{level_text(check.levels[0])} intervals")
        ends = lower - prediction, upper - prediction
        bottom.set_ylim(limits(truth - prediction, *ends))
        band(bottom, x, *ends)
        bottom.axhline(0, **GUIDE)
        bottom.plot(x, truth - prediction, color=INK, linewidth=0.9)
        name_panel(top, title)
    for panel in axes:
        along(panel, x)
    axes[0].set_ylabel(short(curve.quantity, 24))
    axes[3].set_ylabel("Simulated − predicted")
    figure.supxlabel(short(curve.axis, 60))
    key(figure, axes[0])
    caption = (
        f"Three of the {len(order):,} {check.name.lower()}, by their squared error, with the "
        "errors magnified below. Each point has its own interval, so a whole curve stays inside "
        "less often than the level. For that, ask cpce predict for --joint."
    )
    return Chart("curves", "Predicted curves against the truth", caption, figure)


def _distribution(found: Findings, curve: Curve) -> Chart:
    x, columns = curve.positions, curve.columns
    threshold = found.threshold if all(map(found.threshold_of, columns)) else None
    figure, (panel, *below) = grid(2 if threshold else 1, 1, 2.1 if threshold else 2.6)
    mean = found.bars("mean", columns)
    low, high = (found.bars("quantiles", columns, probability=p) for p in (0.05, 0.95))
    panel.set(ylim=limits(mean, low, high), ylabel=short(curve.quantity, 30))
    panel.plot(x, mean[1], color=BLUE, linewidth=1.4, label="Mean")
    for quantile, label in (low, "5% and 95% quantiles"), (high, None):
        panel.plot(x, quantile[1], color=BLUE, linewidth=0.8, linestyle="--", label=label)
    for bars, label in (
        (mean, f"{level_text(found.bar_level)} error bars"),
        (low, None),
        (high, None),
    ):
        band(panel, x, bars[0], bars[2], label=label)
    if threshold:
        panel.axhline(threshold.value, label="Threshold", **THRESHOLD)
        lower, estimate, upper = found.bars("failure_probability", columns)
        below[0].set(ylim=limits(upper, [0]), ylabel=f"Chance of going {threshold.word}")
        band(below[0], x, lower, upper, color=ORANGE, alpha=0.25)
        below[0].plot(x, estimate, color=ORANGE)
    for each in panel, *below:
        along(each, x)
    [panel, *below][-1].set_xlabel(short(curve.axis, 60))
    key(figure, panel)
    caption = "How each point of the curve varies under the inputs' distributions."
    caption += " Below is each point's own chance of failure, not the whole curve's." * len(below)
    return Chart(
        "curve-distribution", "Distribution along the curve", caption + ON_THE_MODEL, figure
    )


def _indices(found: Findings, curve: Curve) -> Chart:
    title, varies = "Which inputs matter along the curve", found.varies[curve.columns]
    x, columns, names = curve.positions[varies], curve.columns[varies], found.fitted.inputs.names
    totals = found.bars("sobol_total", columns)
    known = [
        k for k in leading_inputs(found, columns, len(names)) if not np.isnan(totals[..., k]).all()
    ]
    if not known:
        return Chart("curve-sobol", title, WITHHELD)
    figure, (panel,) = grid(1, 1, 2.6)
    panel.set(ylim=(-0.02, 1.02), xlabel=short(curve.axis, 60), ylabel="Share of the variance")
    along(panel, curve.positions)
    lines, shown = [], known[: len(SERIES)]
    for k, shade, dashes in zip(shown, SERIES, DASHES, strict=False):
        band(panel, x, totals[0, :, k], totals[2, :, k], color=shade, alpha=0.18)
        lines += panel.plot(x, totals[1, :, k], color=shade, linestyle=dashes)
    labels = [f" {short(names[k])}" for k in shown]  # A legend skips what starts with "_".
    figure.legend(lines, labels, loc="outside upper center", ncols=3)
    caption = f"Total Sobol' indices, with {level_text(found.bar_level)} error bars."
    caption += f" These are {len(shown)} of the {len(names):,} inputs." * (len(shown) < len(names))
    return Chart("curve-sobol", title, caption + ON_THE_MODEL, figure)
