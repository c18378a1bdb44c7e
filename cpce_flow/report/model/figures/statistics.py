"""Figures of what `propagate` finds: the distribution and the indices."""

import numpy as np
from matplotlib.axes import Axes

from cpce_flow.report.model.answers import PROBABILITIES
from cpce_flow.report.model.figures.drawing import (
    BAND,
    BLUE,
    DOT,
    ON_THE_MODEL,
    ORANGE,
    SKY,
    THRESHOLD,
    grid,
    key,
    limits,
    logarithmic,
)
from cpce_flow.report.model.findings import Findings
from cpce_flow.report.style import GREY, INK, Chart, name_panel, named_rows, new_figure
from cpce_flow.report.threshold import PageThreshold
from cpce_flow.report.words import level_text, percentage, short, with_bar

WITHHELD = "The inputs are dependent, so their indices are withheld."

_MOST_INPUTS, _MOST_COLUMNS, _MOST_ROWS = 12, 24, 60
_FEW_INPUTS, _MOST_STEPS = 8, 200


def distribution(found: Findings, j: int) -> Chart:
    lower, estimate, upper = bars = found.bars("quantiles", j)
    threshold, y = found.threshold_of(j), found.fitted.runs.y[found.fitted.runs.validating, j]
    figure, axes = grid(2 if threshold else 1, 2 if threshold else 1, 2.5)
    panel, span = axes[0], limits(bars[:, 1:-1], estimate)
    panel.set(xlim=span, ylim=(-0.02, 1.02), ylabel="Probability of a lower value")
    panel.set_xlabel(short(found.title(j), 36))
    label = f"{level_text(found.bar_level)} error bar"
    panel.fill_betweenx(PROBABILITIES, lower.clip(*span), upper.clip(*span), label=label, **BAND)
    panel.plot(estimate, PROBABILITIES, color=BLUE, label="Model", zorder=3)
    caption = (
        "How the output varies under the inputs' distributions. The band joins the error bars of "
        f"single quantiles.{ON_THE_MODEL}"
    )
    if found.are_drawn and found.scenario.is_own:
        shares = np.linspace(0, 1, min(len(y), _MOST_STEPS) + 1)
        steps = np.quantile(y, shares, method="inverted_cdf")
        panel.step(steps, shares, where="post", color=GREY, linewidth=0.7, label="Runs")
        caption += " The steps are the runs themselves, a sample that may stray outside the band."
    if threshold:
        panel.axvline(threshold.value, label="Threshold", **THRESHOLD)
        name_panel(panel, "Distribution")
        _tail(found, j, threshold, axes[1])
        caption += " On the right is the side that fails, on a logarithmic scale."
    key(figure, panel)
    return Chart("distribution", "Distribution", caption, figure)


def _tail(found: Findings, j: int, threshold: PageThreshold, panel: Axes) -> None:
    (lower, estimate, upper), bar = found.bars("quantiles", j), found.bars("failure_probability", j)
    shares = np.array(PROBABILITIES) if threshold.word == "below" else 1 - np.array(PROBABILITIES)
    span, floor = limits(estimate, [threshold.value]), min([0.01, *bar[bar > 1e-12]]) / 3
    logarithmic(panel, "y")
    panel.set(xlim=span, ylim=(floor, 1.3), xlabel=short(found.title(j), 36))
    panel.set_ylabel(f"Probability of going {threshold.word}")
    panel.fill_betweenx(shares, lower.clip(*span), upper.clip(*span), **BAND)
    panel.plot(estimate, shares, color=BLUE)
    panel.axvline(threshold.value, **THRESHOLD)
    panel.plot([threshold.value] * 2, np.maximum(bar[::2], floor), color=ORANGE, linewidth=3)
    panel.plot(threshold.value, max(bar[1], floor), ms=5, clip_on=False, **DOT)
    low, middle, high = with_bar(*bar)
    name_panel(panel, f"Chance of going {threshold}", f"{middle} ({low} to {high})")


def leading_inputs(found: Findings, outputs: list[int] | np.ndarray, most: int) -> np.ndarray:
    """By their largest total index. Dependent inputs, which have none, come first."""
    if found.statistics is None:
        return np.arange(len(found.fitted.inputs.names))[:most]
    totals = np.nan_to_num(found.bars("sobol_total", outputs)[1], nan=2.0)
    return np.argsort(-totals.max(axis=0), kind="stable")[:most]


def indices(found: Findings, j: int) -> Chart:
    title, names = "Which inputs matter", found.fitted.inputs.names
    first, total = found.bars("sobol_first", j), found.bars("sobol_total", j)
    known = ~np.isnan(total[1])
    if not known.any():
        return Chart("sobol", title, WITHHELD)
    order = np.argsort(-total[1], kind="stable")[: known.sum()]
    shown, rest = np.split(order, [_FEW_INPUTS if found.is_crowded else _MOST_INPUTS])
    figure, panel = named_rows([short(names[k]) for k in shown], "Share of the variance", 0.26)
    figure.set_figheight(figure.get_figheight() + 0.3)  # For the legend.
    for label, bars, shade, offset in ("Alone", first, BLUE, 0.19), ("In all", total, SKY, -0.19):
        rows = offset - np.arange(len(shown))
        panel.barh(rows, bars[1, shown], 0.36, color=shade, label=label)
        panel.hlines(rows, bars[0, shown], bars[2, shown], color=INK, linewidth=0.9)
    panel.set_xlim(0, None)
    key(figure, panel)
    caption = (
        "Sobol' indices: the share of the variance that an input causes alone (first-order), and "
        "in all, with its interactions (total). The lines are "
        f"{level_text(found.bar_level)} error bars.{ON_THE_MODEL}"
    )
    if len(rest):
        most = percentage(total[2, rest].max())
        caption += f" The bars of the other {len(rest):,} inputs end at {most} or less."
    caption += " The indices of dependent inputs are withheld." * (not known.all())
    return Chart("sobol", title, caption, figure)


def index_map(found: Findings) -> Chart | None:
    outputs = [j for j in found.lone if found.varies[j]]
    if len(outputs) < 3 or found.statistics is None:
        return None
    if np.isnan(found.bars("sobol_total", outputs)).all():
        return None
    shown, names = outputs[:_MOST_ROWS], found.fitted.inputs.names
    inputs = np.sort(leading_inputs(found, shown, _MOST_COLUMNS))
    totals = found.bars("sobol_total", shown)[1][:, inputs]
    labels = [short(names[k], 20) for k in inputs]
    figure = new_figure(0.19 * len(shown) + 0.05 * max(map(len, labels)) + 0.4)
    panel = figure.add_subplot()
    panel.pcolormesh(totals, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
    for row, column in np.argwhere(totals >= 0.05):
        share, place = totals[row, column], (column + 0.5, row + 0.55)
        shade = "white" if share > 0.55 else INK
        panel.text(*place, f"{100 * share:.0f}", ha="center", va="center", size=7, color=shade)
    panel.set_xticks(
        np.arange(len(inputs)) + 0.5, labels, rotation=45, rotation_mode="anchor", ha="right"
    )
    panel.set_yticks(np.arange(len(shown)) + 0.5, [short(found.names[j]) for j in shown])
    panel.tick_params(length=0, labelcolor=INK)
    panel.invert_yaxis()
    panel.grid(False)
    panel.spines[:].set_visible(False)
    caption = (
        "The total Sobol' index of each input (across) for each output (down), in percent of the "
        "variance. These estimates rest on the model, and mean little where an output is poor."
    )
    caption += f" The first {len(shown)} outputs are shown." * (len(shown) < len(outputs))
    caption += f" The {len(inputs)} leading inputs are shown." * (len(inputs) < len(names))
    caption += " Those of dependent inputs are withheld." * bool(np.isnan(totals).any())
    return Chart("sobol-map", "Which inputs matter for which output", caption, figure)
