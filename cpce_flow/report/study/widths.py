"""How wide the intervals are, how much that varies, and how often they are unbounded."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from cpce_flow.errors import counted
from cpce_flow.report.study.methods import colour, dots, left_out, short, thinning_note
from cpce_flow.report.study.results import Results
from cpce_flow.report.study.scales import LogScale
from cpce_flow.report.style import (
    GREY,
    INK,
    Chart,
    Look,
    name_panel,
    named_rows,
    new_figure,
    panels,
    powers_of_ten,
)
from cpce_flow.report.words import percentage
from cpce_flow.study.definition.case import REFERENCE

SAME_WIDTHS = "No method's width differs from point to point."

_MEDIAN = "Median normalised width"
_SPREAD = "Spread of the normalised width, from 10% to 90% of the points"
_MOST_IN_ONE_PANEL = 4


def median_width(results: Results) -> Chart:
    widths = {m: results.at_level("width_median", m) for m in results.case.methods}
    title = f"Median width at {results.level}"
    if np.isnan(list(widths.values())).all():
        return Chart("width", title, "The output does not vary, so widths cannot be normalised.")
    scale = LogScale.around(widths.values())
    notes = _notes(results, scale)
    if REFERENCE not in widths or len(widths) == 1:
        figure, panel = named_rows([*map(short, widths)], _MEDIAN, pitch=0.42)
        for number, (method, values) in enumerate(widths.items()):
            strip(panel, number, method, scale.place(values))
        scale.draw(panel, "x", most_ticks=8)
        caption = (
            "A dot is one replication's median over its validation points, and the black bar the "
            "median of the dots. Narrower is better, among methods that reach their coverage."
        )
        return Chart("width", title, caption + notes, figure)
    reference = widths.pop(REFERENCE)
    figure, axes = panels(len(widths), "Normalised width of the reference", _MEDIAN, tall=True)
    for panel, (method, values) in zip(axes, widths.items(), strict=True):
        panel.plot([scale.low, scale.high], [scale.low, scale.high], color=GREY, linewidth=0.8)
        dots(panel, scale.place(reference), scale.place(values), method)
        name_panel(panel, short(method), _ratio(values, reference) + _infinite(values))
        replace(scale, has_infinity=bool(np.isinf(reference).any())).draw(panel, "x")
        scale.draw(panel, "y")
    caption = (
        "A dot is one replication. The reference is the constant width that the expansion needs, "
        f"known from {results.case.reference_points:,} calibration points. Below the diagonal a "
        "method is narrower than that: it either covers too little, or adapts its width."
    )
    return Chart("width", f"{title}, against the reference", caption + notes, figure)


def spread(results: Results) -> Chart:
    title, methods = f"Spread against median width at {results.level}", results.varying
    if not methods:
        return Chart("spread", title, SAME_WIDTHS)
    spreads = {method: results.at_level("width_spread", method) for method in methods}
    medians = {method: results.at_level("width_median", method) for method in methods}
    across, up = LogScale.around(spreads.values()), LogScale.around(medians.values())
    points = {m: (across.place(spreads[m]), up.place(medians[m])) for m in methods}
    if len(methods) <= _MOST_IN_ONE_PANEL:
        figure = new_figure(3.2)
        axes = [figure.add_subplot(xlabel=_SPREAD, ylabel=_MEDIAN)]
        lines = [dots(axes[0], *points[method], method) for method in methods]
        labels = [short(method) + _infinite(spreads[method]) for method in methods]
        place: Look = {"loc": "outside upper center", "ncols": 2 if len(methods) == 4 else 3}
        figure.legend(lines, labels, markerscale=1.6, handletextpad=0.1, **place)
    else:
        figure, axes = panels(len(methods), _SPREAD, _MEDIAN)
        x, y = np.concatenate([np.array(pair)[:, :80] for pair in points.values()], axis=1)
        for panel, method in zip(axes, methods, strict=True):
            dots(panel, x, y, method, pale=True)
            dots(panel, *points[method], method)
            name_panel(panel, short(method), _infinite(spreads[method]).lstrip(", "))
    for panel in axes:
        across.draw(panel, "x", most_ticks=8 if len(axes) == 1 else 4)
        up.draw(panel, "y")
    caption = (
        "A dot is one replication. Higher means wider intervals. Further right means that the "
        "width differs more from point to point."
    )
    caption += " The grey dots are the other methods." * (len(axes) > 1) + _notes(results, across)
    constant = [method for method in results.case.methods if method not in methods]
    return Chart("spread", title, caption + left_out(constant, "the width is constant"), figure)


def unbounded(results: Results) -> Chart | None:
    case = results.case
    shares = {method: results.by_level("unbounded_share", method) for method in case.methods}
    affected = {method: share for method, share in shares.items() if share.any()}
    if not affected:
        return None
    figure = new_figure(0.36 * len(affected) + 0.9)
    panel = figure.add_subplot(xlabel="Target coverage")
    for number, (method, share) in enumerate(affected.items()):
        for column, mean in enumerate(share.mean(axis=0)):
            depth = 0.12 + 0.4 * mean**0.25 if mean else 0
            panel.bar(column, 0.9, 0.96, -number - 0.45, color=colour(method), alpha=depth, lw=0)
            size = 8 if len(case.levels) <= 10 else 5
            look = {"ha": "center", "va": "center", "color": INK if mean else GREY, "size": size}
            panel.text(column, -number, percentage(mean), look)
    panel.set_xticks(range(len(case.levels)), [f"{level:g}" for level in case.levels])
    panel.set_yticks(-np.arange(len(affected)), [*map(short, affected)], color=INK, size=8.5)
    panel.set(xlim=(-0.5, len(case.levels) - 0.5), ylim=(0.5 - len(affected), 0.5), frame_on=False)
    panel.tick_params(length=0)
    panel.tick_params("x", labelrotation=90 * (len(case.levels) > 12))
    panel.grid(False)
    caption = (
        "The share of all intervals that have an infinite bound. They count as covering, and say "
        "nothing. More runs, fewer terms or a lower level make them rarer."
    )
    caption += left_out([m for m in case.methods if m not in affected], "all bounds are finite")
    return Chart("unbounded", "Unbounded intervals", caption, figure)


def strip(panel: Axes, row: int, method: str, positions: np.ndarray) -> None:
    """A row of jittered dots, with their quartiles and median."""
    positions = positions[~np.isnan(positions)]
    if not len(positions):
        return
    jitter = (np.arange(len(positions)) * 0.618034 + 0.5) % 1 - 0.5
    dots(panel, positions, -row + 0.5 * jitter, method)
    low, median, high = np.quantile(positions, [0.25, 0.5, 0.75])
    panel.plot([low, high], [-row, -row], color=INK, linewidth=1)
    panel.plot([median, median], [-row - 0.3, -row + 0.3], color=INK, linewidth=1.6)


def _ratio(values: np.ndarray, reference: np.ndarray) -> str:
    comparable = (reference > 0) & np.isfinite(reference)
    if not comparable.any():
        return ""
    ratio = np.median(values[comparable] / reference[comparable])
    return "median ratio " + ("∞" if np.isinf(ratio) else powers_of_ten(f"{ratio:.3g}"))


def _infinite(values: np.ndarray) -> str:
    count = np.isinf(values).sum()
    return f", {count:,} at ∞" if count else ""


def _notes(results: Results, scale: LogScale) -> str:
    notes = " Replications with too many unbounded intervals lie at ∞." * scale.has_infinity
    if undefined := np.isnan(results.at_level("width_median", results.case.methods[0])).sum():
        notes += (
            f" The output does not vary in {counted(undefined, 'replication')}, so no dot is drawn."
        )
    return notes + thinning_note(len(results.finished))
