"""Learning curves: the interval score and the coverage of a family, against the number of runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cpce_flow.report.study.methods import colour, dots, short
from cpce_flow.report.study.results import Results
from cpce_flow.report.study.scales import LogScale, uncrowded
from cpce_flow.report.style import GREY, PALE, Chart, new_figure
from cpce_flow.report.words import in_words

# Methods of one colour differ in their dashes, so a pair of panels holds as many as there are.
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (9, 2)))
_LETTERS = 28  # of tick labels, in the width of a panel


@dataclass(frozen=True)
class _Curve:
    """One method's means at each size. They are NaN where it has no finished replication."""

    means: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, family: Sequence[Results], method: str, metric: str) -> "_Curve":
        found = [
            each.rows[method].means[metric] if method in each.rows else None for each in family
        ]
        pairs = [(mean.value, mean.error) if mean else (np.nan, np.nan) for mean in found]
        return cls(*np.array(pairs).T)

    @property
    def ends(self) -> np.ndarray:
        """The lower and the upper end of each error bar."""
        return self.means + np.outer([-1, 1], self.errors)


def learning_curves(name: str, family: Sequence[Results]) -> Chart:
    """`family` holds the results of each size, in rising order."""
    if not any(len(each.finished) for each in family):
        return Chart("learning", name, "No replication has finished.")
    methods = list(dict.fromkeys(method for each in family for method in each.case.methods))
    scores = {method: _Curve.of(family, method, "interval_score") for method in methods}
    coverages = {method: _Curve.of(family, method, "coverage") for method in methods}
    # A bar may reach down to zero, so the scale follows it for one decade at most.
    scale = LogScale.around(
        np.append(curve.means, np.maximum(curve.ends, curve.means / 10))
        for curve in scores.values()
    )
    x = np.log10([each.case.design_size for each in family])
    is_partial = np.array([len(each.finished) < each.case.replications for each in family])
    groups = np.array_split(np.arange(len(methods)), math.ceil(len(methods) / len(_DASHES)))
    figure = new_figure(2.1 * len(groups) + 0.3)
    grid = figure.subplots(len(groups), 2, sharey="col", squeeze=False)
    for (left, right), group in zip(grid, groups, strict=True):
        shown, lines = [methods[number] for number in group], []
        for other in (method for method in methods if method not in shown):
            left.plot(x, _joined(scores[other], scale), color=PALE, linewidth=0.7, zorder=1)
            right.plot(x, coverages[other].means, color=PALE, linewidth=0.7, zorder=1)
        for number, method in enumerate(shown):
            dashes = _DASHES[[colour(each) for each in shown[:number]].count(colour(method))]
            score, coverage = scores[method], coverages[method]
            bars = np.clip(scale.place(np.maximum(score.ends, 0)), scale.low, scale.high)
            # Methods at zero or infinity stand side by side, or one would hide the others.
            joined = _joined(score, scale)
            aside = np.isnan(joined) * 0.035 * np.ptp(x) * (number - (len(shown) - 1) / 2)
            places = scale.place(score.means), joined, bars
            _draw(left, method, dashes, x + aside, is_partial, *places)
            places = coverage.means, coverage.means, coverage.ends
            lines.append(_draw(right, method, dashes, x, is_partial, *places))
        right.axhline(family[0].level, color=GREY, alpha=0.3, linewidth=3, zorder=0.9)
        right.ticklabel_format(axis="y", useOffset=False)
        scale.draw(left, "y", most_ticks=6)
        for panel, label in (left, "Interval score"), (right, "Coverage"):
            _draw_sizes(panel, x, [f"{each.case.design_size:,}" for each in family])
            panel.set(ylabel=label, xlabel="Runs" if group is groups[-1] else "")
        _draw_legend(right, lines, shown)
    caption = f"At level {family[0].level}." + _notes(family, len(groups) > 1)
    return Chart("learning", name, caption, figure)


def _joined(curve: _Curve, scale: LogScale) -> np.ndarray:
    """No line leads to zero or infinity, as its slope would mean nothing."""
    is_ordinary = (curve.means > 0) & np.isfinite(curve.means)
    return np.where(is_ordinary, scale.place(curve.means), np.nan)


def _draw(
    panel: Axes,
    method: str,
    dashes: Any,
    x: np.ndarray,
    is_partial: np.ndarray,
    points: np.ndarray,
    joined: np.ndarray,
    bars: np.ndarray,
) -> Line2D:
    """Draws one curve, and returns its entry for the legend."""
    shade = colour(method)
    panel.plot(x, joined, color=shade, linestyle=dashes)
    panel.vlines(x, *bars, color=shade, linewidth=0.8)
    solid = dots(panel, x[~is_partial], points[~is_partial], method)
    hollow = dots(panel, x[is_partial], points[is_partial], method)
    solid.set(alpha=1, markersize=0.85 * solid.get_markersize())
    hollow.set(alpha=1, markerfacecolor="white", markeredgewidth=0.8)
    entry = Line2D([], [], marker=solid.get_marker(), markersize=solid.get_markersize(), mew=0)
    entry.set(color=shade, linestyle=dashes)
    return entry


def _draw_sizes(panel: Axes, x: np.ndarray, labels: list[str]) -> None:
    """Every size has a tick, finished or not, and a label where there is room."""
    margin = 0.09 * np.ptp(x)
    kept = uncrowded(dict(zip(x, labels, strict=True)), (np.ptp(x) + 2 * margin) / _LETTERS)
    panel.set_xticks(x, [kept.get(at, "") for at in x])
    panel.set_xlim(x[0] - margin, x[-1] + margin)


def _draw_legend(panel: Axes, lines: list[Line2D], methods: list[str]) -> None:
    # Matplotlib hides a label that starts with an underscore, so the names are put in afterwards.
    legend = panel.legend(
        lines, ["-"] * len(lines), loc="center left", bbox_to_anchor=(1, 0.5), handlelength=3
    )
    for text, method in zip(legend.get_texts(), methods, strict=True):
        text.set_text(short(method))


def _notes(family: Sequence[Results], is_split: bool) -> str:
    notes = " The pale lines are the methods of the other rows." * is_split
    infinite = dict.fromkeys(
        method
        for each in family
        for method, row in each.rows.items()
        if np.isinf(row.means["interval_score"].value)
    )
    if infinite:
        notes += (
            f" The score of {in_words(list(infinite), most=20)} lies at ∞ where an interval is "
            "unbounded. Such intervals count as covering."
        )
    for each in family:
        done, case = len(each.finished), each.case
        if done < case.replications:
            notes += (
                f" With {case.design_size:,} runs, {done:,} of {case.replications:,} replications "
                "have finished."
            )
        elif done == 1:
            notes += f" With {case.design_size:,} runs, one replication gives no error bar."
    if len({each.case.recipe.solver for each in family}) > 1:
        solvers = [f"{each.case.recipe.solver} at {each.case.design_size:,}" for each in family]
        notes += f" The solver changes with the number of runs: {', '.join(solvers)}."
    return notes
