"""Each input's effect: the prediction and its interval, as that input alone moves."""

import warnings
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from cpce_flow.conformal.methods import METHODS
from cpce_flow.errors import CpceWarning
from cpce_flow.inputs.distributions import is_discrete
from cpce_flow.report.model.figures.drawing import (
    BLUE,
    DOT,
    SKY,
    THRESHOLD,
    band,
    grid,
    key,
    limits,
    logarithmic,
    strokes,
)
from cpce_flow.report.model.figures.statistics import leading_inputs
from cpce_flow.report.model.findings import Findings
from cpce_flow.report.style import GREY, Chart, Look
from cpce_flow.report.words import level_text, short

_STEPS, _COSTLY_STEPS = 25, 7
_OTHER_RUNS, _MOST_TICKS = 6, 40
_MOST_INPUTS, _FEW_INPUTS = 24, 8  # for each of a few outputs, and of many


@dataclass(frozen=True)
class Sweep:
    """One input's values, and all the outputs there."""

    values: np.ndarray
    discrete: bool
    prediction: np.ndarray  # (values, outputs), through the central run
    lower: np.ndarray
    upper: np.ndarray
    others: np.ndarray  # (other runs, values, outputs)


class Effects:
    """Sweeps each input once, when an output first needs it."""

    def __init__(self, found: Findings) -> None:
        self._found, x = found, found.fitted.runs.x
        distances = np.sum((stats.rankdata(x, axis=0) - (len(x) + 1) / 2) ** 2, axis=1)
        order = np.argsort(distances, kind="stable")
        self._runs = x[order[np.linspace(0, 0.8 * (len(x) - 1), 1 + _OTHER_RUNS).astype(int)]]
        self._sweeps: dict[int, Sweep] = {}

    def sweep(self, k: int) -> Sweep:
        if k not in self._sweeps:
            fitted, (values, discrete) = self._found.fitted, self._values(k)
            x = np.repeat(self._runs, len(values), axis=0)
            x[:, k] = np.tile(values, len(self._runs))
            with warnings.catch_warnings(action="ignore", category=CpceWarning):  # The caption's.
                own = fitted.intervals(x[: len(values)], (self._found.level,))
            prediction, lower, upper = own.prediction, own.lower[:, 0], own.upper[:, 0]
            others = fitted.predict(x[len(values) :]).reshape(_OTHER_RUNS, len(values), -1)
            self._sweeps[k] = Sweep(values, discrete, prediction, lower, upper, others)
        return self._sweeps[k]

    def _values(self, k: int) -> tuple[np.ndarray, bool]:
        fitted, declared = self._found.fitted, self._found.fitted.inputs.distributions
        run, steps = np.unique(fitted.runs.x[:, k]), _STEPS
        if METHODS[fitted.settings.method].searches:
            steps = _COSTLY_STEPS
        has_few_values = declared and is_discrete(declared[k]) and len(run) <= _STEPS
        if k in fitted.inputs.labels or has_few_values:
            return run, True
        spread = np.geomspace if _is_wide(run) else np.linspace
        few = k in fitted.runs.structure.factors.inputs and len(run) <= _STEPS
        return np.union1d(spread(run[0], run[-1], steps), run if few else ()), False

    def chart(self, j: int) -> Chart:
        found, fitted = self._found, self._found.fitted
        varying = np.ptp(fitted.runs.x, axis=0) > 0
        inputs = [k for k in leading_inputs(found, [j], len(varying)) if varying[k]]
        shown = inputs[: _FEW_INPUTS if found.is_crowded else _MOST_INPUTS]
        if not shown:
            return Chart("effects", "Each input's effect", "No input varies.")
        columns = len(shown) if len(shown) <= 4 else 3 if len(shown) in (5, 6, 9) else 4
        figure, axes = grid(len(shown), columns, 2.2 if len(shown) < 3 else 1.65, sharey=True)
        sweeps, threshold = list(map(self.sweep, shown)), found.threshold_of(j)
        lines = [each for s in sweeps for each in (s.prediction[:, j], s.others[..., j])]
        lower, upper = np.hstack([(s.lower[:, j], s.upper[:, j]) for s in sweeps])
        usual = np.quantile(lower, 0.05, method="lower"), np.quantile(upper, 0.95, method="higher")
        bottom, top = axes[0].set_ylim(limits(*lines, usual))
        for k, panel in zip(shown, axes, strict=True):
            self._draw(panel, k, j, 72 // max(columns, 2))
            if threshold and bottom < threshold.value < top:
                panel.axhline(threshold.value, label="Threshold", **THRESHOLD)
        figure.supylabel(short(found.title(j), 30))
        key(figure, axes[0])
        caption = (
            "One input moves over the range of the runs, which the ticks mark, while the rest "
            "keep their values in the most central run. Where the lines through other runs are "
            "not parallel, inputs interact. The band is the model's interval, but these points "
            "are not drawn like the runs, so it has no guarantee here."
        )
        if fitted.inputs.is_correlated or len(fitted.inputs.tied):
            caption += " Some inputs are dependent: moving one alone may leave the runs behind."
        if len(shown) < len(inputs):
            caption += f" These are the {len(shown)} leading inputs of {len(inputs):,}."
        return Chart("effects", "Each input's effect", caption, figure)

    def _draw(self, panel: Axes, k: int, j: int, letters: int) -> None:
        sweep, fitted = self.sweep(k), self._found.fitted
        x, ends = sweep.values, (sweep.lower[:, j], sweep.upper[:, j])
        label = f"{level_text(self._found.level)} interval"
        look: Look = DOT | {"ms": 4.5} if sweep.discrete else {"linewidth": 1.4}
        look |= {"color": BLUE, "zorder": 3}
        panel.plot(x, sweep.prediction[:, j], label="Prediction", **look)
        if sweep.discrete:
            strokes(panel, x, ends, color=SKY, linewidth=5, alpha=0.6, label=label)
            panel.margins(x=0.15)
        else:
            band(panel, x, *ends, label=label)
            ticks = np.quantile(
                fitted.runs.x[:, k],
                np.linspace(0, 1, min(len(fitted.runs.x), _MOST_TICKS)),
                method="nearest",
            )
            place = panel.get_xaxis_transform()
            panel.plot(
                ticks, np.full(len(ticks), 0.02), "|", color=GREY, ms=4, mew=0.4, transform=place
            )
            if _is_wide(x):
                logarithmic(panel, "x")
        first, *_ = panel.plot(x, sweep.others[..., j].T, color="#b4bcc8", linewidth=0.7, zorder=1)
        first.set_label("Through other runs")
        if labels := fitted.inputs.labels.get(k):
            texts = [short(labels[int(code)], 14) for code in x]
            slant: Look = {"rotation": 45, "ha": "right"} if len("  ".join(texts)) > letters else {}
            step = -(-len(x) // 12)
            panel.set_xticks(x[::step], texts[::step], **slant)
        panel.set_xlabel(short(fitted.inputs.names[k], letters + 4))


def _is_wide(values: np.ndarray) -> bool:
    """Whether rising values span so many decades that they need a logarithmic axis."""
    return bool(values[0] > 0 and values[-1] > 1e3 * values[0])
