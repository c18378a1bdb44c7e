"""The marks that a model's figures share."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter

from cpce_flow.report.style import INK, Look, new_figure, powers_of_ten

# From the colour-blind-safe palette of Okabe and Ito
BLUE, ORANGE, SKY = "#0072B2", "#D55E00", "#56B4E9"
SERIES = (BLUE, "#E69F00", "#009E73", "#CC79A7", SKY, ORANGE)
DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 2)))
BAND: Look = {"color": SKY, "alpha": 0.35, "linewidth": 0}
THRESHOLD: Look = {"color": ORANGE, "linewidth": 0.9, "linestyle": (0, (4, 2))}
GUIDE: Look = {"color": "#8b94a3", "linewidth": 0.8, "zorder": 1.5}
DOT: Look = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "color": INK}
ON_THE_MODEL = " The error bars rest on the model, and have no guarantee."


def grid(
    count: int, columns: int, height: float, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """Panels row by row, each of this height."""
    rows = math.ceil(count / columns)
    figure = new_figure(rows * height + 0.35)
    axes = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel())
    for panel in axes[count:]:
        panel.remove()
    for panel in axes[:count]:
        panel.locator_params(nbins=5 if columns < 3 else 4)
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_formatter(_Whole())
    return figure, axes[:count]


class _Whole(Formatter):
    """Each tick tells its whole value, with no offset or factor at the axis' end."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        least = np.abs(np.diff(values)).min() if len(values) > 1 else 0
        values = [value if abs(value) > 1e-6 * least else 0.0 for value in values]
        digits = next(
            (k for k in range(6, 15) if len({f"{v:.{k - 1}g}" for v in values}) == len(values)), 15
        )
        return [_tick(f"{value:.{digits}g}") for value in values]


def _tick(text: str) -> str:
    return powers_of_ten(text).replace("-1×", "-").replace("-", "−")


def logarithmic(panel: Axes, side: Literal["x", "y"]) -> None:
    """Matplotlib would label the axis with formulas, which are off so that names stay text."""
    getattr(panel, f"set_{side}scale")("log")
    axis = getattr(panel, f"{side}axis")

    def minor(value: float, _: int) -> str:
        low, high = axis.get_view_interval()
        wanted = "25" if high > 5 * low else "23456789"
        return _tick(f"{value:g}") if high < 100 * low and f"{value:e}"[0] in wanted else ""

    axis.set_major_formatter(lambda value, _: _tick(f"{value:g}"))
    axis.set_minor_formatter(minor)
    if side == "x":
        axis.get_major_locator().set_params(numticks=4)


def limits(*values: np.ndarray | Sequence[float]) -> tuple[float, float]:
    """Around all that is finite, with a margin."""
    every = np.concatenate([np.ravel(each) for each in values])
    every = every[np.abs(every) < 1e300]
    low, high = (every.min(), every.max()) if len(every) else (0.0, 0.0)
    margin = max(0.05 * (high - low), 1e-12 * abs(high)) or 1.0
    return low - margin, high + margin


def strokes(panel: Axes, x: np.ndarray, ends: Sequence[np.ndarray], **look: Any) -> None:
    """Upright bars as one line, which keeps the file small. Set the limits first."""
    lower, upper = (np.clip(end, *panel.get_ylim()) for end in ends)
    heights = np.column_stack([lower, upper, np.full(len(x), np.nan)])
    panel.plot(np.repeat(x, 3), heights.ravel(), solid_capstyle="butt", **look)


def band(panel: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, **look: Any) -> None:
    """An infinite bound reaches the panel's edge. Set the limits first."""
    ends = (np.clip(end, *panel.get_ylim()) for end in (lower, upper))
    panel.fill_between(x, *ends, **(BAND | look))


def along(panel: Axes, places: np.ndarray) -> None:
    """Give a curve a logarithmic axis, if its places are spaced far more evenly on one."""
    if len(places) > 2 and places.max() >= 10 * places.min() > 0:
        steps = np.abs(np.diff([places, np.log(places)]))
        plain, in_logarithm = steps.std(axis=1) / steps.mean(axis=1)
        if in_logarithm < plain / 2:
            logarithmic(panel, "x")


def key(figure: Figure, *panels: Axes) -> None:
    """The legend of these panels, above them all."""
    each = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in panels)
    handles = {label: handle for own in each for handle, label in own}
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=len(handles))
