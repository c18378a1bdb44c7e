"""The figures of a design: its probabilities, its tolerances, and its scatter."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpce_flow.report.model.answers import PROBABILITIES, Answers
from cpce_flow.report.model.figures.drawing import (
    BAND,
    BLUE,
    DOT,
    ON_THE_MODEL,
    ORANGE,
    SKY,
    THRESHOLD,
    along,
    band,
    grid,
    key,
    limits,
    logarithmic,
)
from cpce_flow.report.model.outputs import Curve
from cpce_flow.report.model.review.limits import Mark
from cpce_flow.report.model.review.verdict import Row
from cpce_flow.report.style import GREY, INK, Chart, Look, name_panel, named_rows
from cpce_flow.report.words import level_text, short, with_bar
from cpce_flow.runs.units import titled

_MOST_INPUTS, _MOST_PANELS = 12, 12
# The axis of probabilities ends this far below the least target, or else below the highest bar.
_BELOW_TARGET, _BELOW_BARS = 1e-4, 1e-5
_FAILING: Look = {"color": ORANGE, "alpha": 0.08, "linewidth": 0}
_POINT_LIMIT: Look = {"color": ORANGE, "mec": INK, "mew": 0.4, "ms": 5}
_CUT_OFF = " An arrow marks what goes on below the axis."


def specifications(rows: Sequence[Row], level: float) -> Chart:
    figure, _, is_cut = _bars(rows, level, "Probability of failure")
    caption = "The table's probabilities, on a logarithmic scale."
    if any(row.target for row in rows):
        caption += " A bar passes if it lies wholly to the left of its target."
    caption += _CUT_OFF * is_cut + ON_THE_MODEL
    return Chart("specifications", "The probability of each failure", caption, figure)


def tolerances(rows: Sequence[Row], system: Row, level: float) -> Chart:
    shown = [system._replace(name="As designed"), *rows[:_MOST_INPUTS]]
    figure, panel, is_cut = _bars(shown, level, "Probability of failure, for all specifications")
    if system.bar[1] > panel.get_xlim()[0]:
        panel.axvline(system.bar[1], color=GREY, linewidth=0.7, zorder=1)
    panel.get_yticklabels()[0].set_fontweight("bold")
    caption = (
        "Each line is the design with one input moved halfway to its mean, and the others as they "
        "are. The grey line is the design as it is."
    )
    caption += f" These are the best {_MOST_INPUTS} of {len(rows):,}." * (len(rows) > _MOST_INPUTS)
    caption += _CUT_OFF * is_cut + ON_THE_MODEL
    return Chart("tolerances", "With half the spread of one input", caption, figure)


def _bars(rows: Sequence[Row], level: float, label: str) -> tuple[Figure, Axes, bool]:
    """The figure, its panel, and whether any bar goes on below the axis."""
    figure, panel = named_rows([short(row.name, 32) for row in rows], label, 0.24)
    figure.set_figheight(figure.get_figheight() + 0.3)  # For the legend.
    bars, heights = np.array([row.bar for row in rows]), -np.arange(len(rows))
    targets = np.array([row.target or np.nan for row in rows])
    values = np.append(bars[bars > 0], targets[targets > 0])
    top = values.max(initial=1e-9)
    least = _BELOW_TARGET * np.nanmin(targets) if np.any(targets > 0) else _BELOW_BARS * top
    floor = max(values.min(initial=top), least) / 2
    logarithmic(panel, "x")
    panel.xaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]
    panel.set_xlim(floor, min(2 * top, 1.1))
    lower, estimate, upper = bars.clip(floor).T
    bar = f"{level_text(level)} error bar"
    panel.hlines(heights, lower, upper, color=SKY, linewidth=5, label=bar)
    inside, cut = bars[:, 1] > floor, bars[:, 0] < floor
    panel.plot(estimate[inside], heights[inside], ms=4.5, label="Estimate", **DOT)
    panel.plot(lower[cut], heights[cut], "<", color=BLUE, ms=5, mew=0, clip_on=False)
    if (own := targets > 0).any():
        ends = heights[own] - 0.5, heights[own] + 0.5
        panel.vlines(targets[own], *ends, color=ORANGE, linewidth=1.4, label="Target", zorder=3)
    key(figure, panel)
    return figure, panel, bool(cut.any())


def distributions(answers: Answers, names: Sequence[str], marks: Sequence[Mark]) -> Chart:
    shown = names[:_MOST_PANELS]
    columns = len(shown) if len(shown) <= 3 else 2 if len(shown) == 4 else 3
    figure, axes = grid(len(shown), columns, 2.2 if len(shown) < 3 else 2.0, sharey=True)
    label, has_limits = f"{level_text(answers.statistics.level)} error bar", False
    for name, panel in zip(shown, axes, strict=True):
        lower, estimate, upper = bars = answers.bars("quantiles", name)
        own = [mark.threshold for mark in marks if mark.name == name]
        span = limits(bars[:, 1:-1], estimate, [each.value for each in own])
        span = limits(span)  # It leaves room to shade the side that fails.
        panel.set(xlim=span, ylim=(-0.02, 1.02))
        panel.set_xlabel(short(titled(name, answers.unit(name)), 90 // columns))
        panel.fill_betweenx(PROBABILITIES, *np.clip([lower, upper], *span), label=label, **BAND)
        panel.plot(estimate, PROBABILITIES, color=BLUE, label="Model", zorder=3)
        for limit in own:
            panel.axvline(limit.value, label="Limit", **THRESHOLD)
            panel.axvspan(limit.value, span[limit.side > 0], label="Fails", **_FAILING)
        words = [f"{limit.word} {limit.value:.6g}" for limit in sorted(own)]
        note = short("Fails " + " or ".join(words), 110 // columns) if own else ""
        name_panel(panel, short(name, 78 // columns), note)
        has_limits |= bool(own)
    figure.supylabel("Probability of a lower value")
    key(figure, *axes)
    caption = "How each varies from one specimen of the design to the next, from 1% to 99%."
    caption += " A limit is drawn where it is a plain number." * bool(answers.request.modes)
    caption += f" These are {len(shown)} of {len(names):,}." * (len(shown) < len(names))
    title = "Scatter against the limits" if has_limits else "Scatter"
    return Chart("scatter", title, caption + ON_THE_MODEL, figure)


def scatter_lines(
    answers: Answers, names: Sequence[str]
) -> list[tuple[str, list[tuple[str, str, str]]]]:
    """For each, its title and the bars of its mean, its deviation and its 1% and 99% quantiles."""
    lines = []
    for name in names[:_MOST_PANELS]:
        ends = answers.bars("quantiles", name)[:, [0, -1]].T
        bars = answers.bars("mean", name), answers.bars("std", name), *ends
        lines.append((titled(name, answers.unit(name)), [with_bar(*bar) for bar in bars]))
    return lines


def curve_band(answers: Answers, curve: Curve, marks: Sequence[Mark]) -> Chart:
    outputs, x = answers.request.model.runs.outputs, curve.positions
    places = {outputs[j]: place for j, place in zip(curve.columns, x.tolist(), strict=True)}
    quantiles = dict(zip(PROBABILITIES, answers.bars("quantiles", [*places])[1].T, strict=True))
    own = [m._replace(place=places[m.name]) for m in marks if m.name in places]
    own += [m for m in marks if m.name == curve.key and curve.key in answers.request.scope.curves]
    figure, (panel, lower_panel) = grid(2, 1, 1.9)
    for each, centre in (panel, np.zeros(len(x))), (lower_panel, quantiles[0.5]):
        outer = np.array([quantiles[0.01], quantiles[0.99]]) - centre
        room = [mark.threshold.value for mark in own] if each is panel else 1.8 * outer
        each.set_ylim(limits(outer, room))
        for low, high, shade in (0.01, 0.99, 0.3), (0.05, 0.95, 0.55):
            ends = quantiles[low] - centre, quantiles[high] - centre
            band(each, x, *ends, alpha=shade, label=f"{low:.0%} to {high:.0%}")
        each.plot(x, quantiles[0.5] - centre, color=BLUE, label="Median")
        along(each, x)
        # Below, a limit shows only where it comes near the band.
        for _, limit, place in own:
            if place is None:
                each.plot(x, limit.value - centre, label="Limit", **THRESHOLD)
            else:
                height = limit.value - np.interp(place, np.sort(x), centre[np.argsort(x)])
                shape, label = ("v", "At most") if limit.side > 0 else ("^", "At least")
                each.plot(place, height, shape, label=label, **_POINT_LIMIT)
    lower_panel.set(xlim=panel.get_xlim(), xlabel=short(curve.axis, 60), ylabel="Less the median")
    panel.set_ylabel(short(curve.quantity, 30))
    key(figure, panel)
    caption = (
        "The bands hold the scatter of the design at each place, and are magnified below. A whole "
        "curve stays inside less often. They rest on the model, and leave out its error."
    )
    return Chart("curve-scatter", curve.name, caption, figure)
