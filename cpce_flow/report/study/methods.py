"""How each method looks in a figure."""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpce_flow.report.style import INK, PALE

_MOST_POINTS = 1000  # of one method in a scatter plot
_LONGEST_LABEL = 26

# From the colour-blind-safe palettes of Okabe and Ito, and of Tol. No set of thirteen can be told
# apart by all readers, so each figure also names its methods or gives them markers.
_LOOKS = {
    "reference": ("#777777", "P"),
    "bootstrap": ("#D55E00", "^"),
    "jackknife+": ("#0072B2", "s"),
    "full-conformal": ("#009E73", "o"),
    "split": ("#E69F00", "X"),
    "cv+": ("#56B4E9", "D"),
    "adaptive": ("#CC79A7", "v"),
    "full-conformal-grid": ("#999933", "p"),
    "full-conformal-refit": ("#332288", "<"),
    "full-conformal-brent": ("#6699CC", ">"),
    "full-conformal-vote": ("#882255", "h"),
    "naive-jackknife+": ("#AA4499", "d"),
    "naive-full-conformal": ("#CC6677", "*"),
}
# Users' methods take these in turn. The lengths differ, so 56 methods get different pairs.
_OWN_COLOURS = (INK, "#8C510A", "#7B3FBF", "#00868B", "#C8102E", "#5C7A00", "#FF6F91", "#B8A000")
_OWN_MARKERS = ("8", "D", "^", "s", "v", "P", "X")

_own: ContextVar[tuple[str, ...]] = ContextVar("own_methods", default=())


def assign_looks(methods: Iterable[str]) -> None:
    """Gives each user's method among these a look that it keeps throughout one report."""
    _own.set(tuple(method for method in dict.fromkeys(methods) if method not in _LOOKS))


def _look(method: str) -> tuple[str, str]:
    if method in _LOOKS:
        return _LOOKS[method]
    number = _own.get().index(method) if method in _own.get() else 0
    return _OWN_COLOURS[number % len(_OWN_COLOURS)], _OWN_MARKERS[number % len(_OWN_MARKERS)]


def colour(method: str) -> str:
    return _look(method)[0]


def short(method: str) -> str:
    """A label that fits over a panel. Names often differ at their ends, so the middle goes."""
    half = _LONGEST_LABEL // 2
    return method if len(method) <= _LONGEST_LABEL else f"{method[: half - 1]}…{method[-half:]}"


def dots(panel: Axes, x: np.ndarray, y: np.ndarray, method: str, pale: bool = False) -> Any:
    """The first replications, which are as random a sample as any."""
    shade, marker = (PALE, ".") if pale else _look(method)
    size = 5 if len(x) <= 30 else 3.6 if len(x) <= 300 else 2.4
    (line,) = panel.plot(
        x[:_MOST_POINTS],
        y[:_MOST_POINTS],
        linestyle="",
        marker=marker,
        markersize=size * (1.5 if marker == "*" else 1),
        markeredgewidth=0,
        color=shade,
        alpha=0.7 if len(x) <= 300 else 0.45,
        label=None if pale else method,
        rasterized=pale,
    )
    return line


def thinning_note(count: int) -> str:
    shown = f" Dots show the first {_MOST_POINTS:,} of {count:,} replications; numbers count all."
    return shown if count > _MOST_POINTS else ""


def left_out(methods: Iterable[str], reason: str) -> str:
    names = ", ".join(methods)
    return f" Not shown, as {reason}: {names}." if names else ""
