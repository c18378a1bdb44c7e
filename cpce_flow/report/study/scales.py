"""A logarithmic axis that has a place for zero and for infinity."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cpce_flow.report.style import GREY, powers_of_ten

_GUTTER = 0.12  # of the span, for each of the two ends
_LETTERS = 95  # of a tick label, in the width of a figure


@dataclass(frozen=True)
class LogScale:
    """Positions are decimal logarithms. Zero and infinity lie beyond a dotted line at each end."""

    low: float
    high: float
    has_zero: bool
    has_infinity: bool

    @classmethod
    def around(cls, groups: Iterable[np.ndarray]) -> "LogScale":
        values = np.concatenate([np.ravel(group) for group in groups])
        logs = np.log10(values[(values > 0) & np.isfinite(values)])
        low, high = (logs.min(), logs.max()) if len(logs) else (0.0, 0.0)
        margin = max(0.05 * (high - low), 0.05 - (high - low) / 2)
        ends = bool((values == 0).any()), bool(np.isinf(values).any())
        return cls(low - margin, high + margin, *ends)

    def place(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.clip(np.log10(values), self._beyond(-0.5), self._beyond(0.5))

    def draw(self, panel: Axes, side: Literal["x", "y"], most_ticks: int = 5) -> None:
        ticks = {math.log10(value): _label(value) for value in self._round_values(most_ticks)}
        rule = panel.axvline if side == "x" else panel.axhline
        ends = (self.has_zero, self.low, -0.5, "0"), (self.has_infinity, self.high, 0.5, "∞")
        for is_needed, edge, middle, label in ends:
            if is_needed:
                rule(edge, color=GREY, linestyle=":", linewidth=0.6)
                ticks[self._beyond(middle)] = label
        first = self._beyond(-1) if self.has_zero else self.low
        last = self._beyond(1) if self.has_infinity else self.high
        if side == "x":
            ticks = uncrowded(ticks, (last - first) / (panel.get_position().width * _LETTERS))
        getattr(panel, f"set_{side}ticks")(list(ticks), list(ticks.values()))
        getattr(panel, f"set_{side}lim")(first, last)

    def _beyond(self, gutters: float) -> float:
        return (self.low if gutters < 0 else self.high) + gutters * _GUTTER * (self.high - self.low)

    def _round_values(self, most: int) -> list[float]:
        def inside(values: Iterable[float]) -> list[float]:
            return [v for v in values if v > 0 and self.low <= math.log10(v) <= self.high]

        decades = range(math.floor(self.low), math.ceil(self.high) + 1)
        if self.high - self.low < 0.45:
            locator = MaxNLocator(most - 1, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3)
            return inside(locator.tick_values(10**self.low, 10**self.high))
        for digits in (1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3):
            if len(values := inside(d * 10.0**k for k in decades for d in digits)) <= most:
                return values
        powers = inside(10.0**k for k in decades)
        return powers[:: math.ceil(len(powers) / most)]


def uncrowded(ticks: dict[float, str], letter: float) -> dict[float, str]:
    """Drops labels that would touch another. Those of zero and infinity come last, and stay."""
    kept: dict[float, str] = {}
    for at, text in reversed(ticks.items()):
        if all(abs(at - x) >= letter * (len(text) + len(t)) / 2 for x, t in kept.items()):
            kept[at] = text
    return kept


def _label(value: float) -> str:
    if 1e-3 <= value < 1e4:
        return f"{value:.4g}"
    return powers_of_ten(
        np.format_float_scientific(value, precision=3, trim="-").replace(".e", "e")
    )
