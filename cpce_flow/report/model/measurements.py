"""The part of a model's page on measurements: the inputs that they imply, and how those fit."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from cpce_flow.report.model.figures.drawing import (
    BAND,
    BLUE,
    DOT,
    GUIDE,
    ORANGE,
    grid,
    key,
    limits,
    strokes,
)
from cpce_flow.report.page import Picture, picture
from cpce_flow.report.style import GREY, Chart, Look
from cpce_flow.report.words import bar_cells, level_text, percentage, short
from cpce_flow.uq.inference.posterior import Posterior

_MOST_INPUTS, _MOST_PAIRS, _MOST_FAMILIES = 12, 6, 6
# A figure of pairs shows one in this many of the samples.
_THINNING = 8
_SAMPLE: Look = {**DOT, "color": BLUE, "ms": 2, "alpha": 0.5}
_FAR: Look = {**DOT, "color": ORANGE, "marker": "D", "ms": 4}


@dataclass(frozen=True)
class Inference:
    answer: str  # "yes", "with-care" or "no"
    headline: str
    assumption: str
    remarks: list[str]
    lines: list[tuple[str, ...]]  # a name, its estimate, its interval and its prior's
    pictures: list[Picture]


def inference(posterior: Posterior, level: float, folder: Path | None) -> Inference:
    checks, lines = posterior.checks, list[tuple[str, ...]]()
    every = zip(posterior.names, posterior.bars(level), posterior.prior_bars(level), strict=True)
    for name, bar, prior in every:
        if shares := posterior.label_shares.get(name):
            each = (f"{label} {percentage(share)}" for label, share in shares.items() if share)
            lines.append((name, max(shares, key=shares.__getitem__), ", ".join(each), ""))
        else:
            lines.append((posterior.title(name), *bar_cells(bar), bar_cells(prior)[1]))
    for name, bar in posterior.inferred_errors(level).items():
        lines.append((f"Error in measuring {name}", *bar_cells(bar), ""))
    remarks = [text for _, text in checks.remarks()]
    answer = "no" if not checks.is_consistent else "with-care" if remarks else "yes"
    charts = _marginals(posterior, level), _pairs(posterior), _values(posterior, level)
    pictures = [picture(chart, folder) for chart in (*charts, _residuals(posterior))]
    assumption = " ".join(checks.assumptions())
    return Inference(answer, posterior.verdict, assumption, remarks, lines, pictures)


def _prior_sample(posterior: Posterior) -> np.ndarray:
    """Each input's quantiles under the prior, at evenly spaced probabilities."""
    return posterior.likelihood.prior.quantiles((np.arange(20_000) + 0.5) / 20_000)


def _marginals(posterior: Posterior, level: float) -> Chart:
    prior, samples, bars = _prior_sample(posterior), posterior.samples, posterior.bars(level)
    moves = np.abs(samples.mean(axis=0) - prior.mean(axis=0)) - samples.std(axis=0)
    shown = np.sort(np.argsort(-moves / prior.std(axis=0), kind="stable")[:_MOST_INPUTS])
    figure, panels = grid(len(shown), min(len(shown), 3), 1.9)
    for k, panel in zip(shown, panels, strict=True):
        name, before, after = posterior.names[k], prior[:, k], samples[:, k]
        ends = limits(np.quantile(before, [0.002, 0.998]), after)
        edges = [np.linspace(*ends, 61), np.histogram_bin_edges(after, 40)]
        if labels := posterior.scenario.labels.get(name):
            edges = [np.arange(len(labels) + 1) - 0.5] * 2
            panel.set_xticks(range(len(labels)), [short(label, 10) for label in labels])
        (old, _), (new, _) = map(np.histogram, (before, after), edges)
        panel.stairs(old / old.max(), edges[0], color=GREY, label="Prior")
        panel.stairs(new / new.max(), edges[1], fill=True, label="Posterior", **BAND)
        panel.stairs(new / new.max(), edges[1], color=BLUE, linewidth=0.8)
        if not labels:
            lower, middle, upper = bars[k]
            look: Look = {"color": BLUE, "label": f"Estimate and {level_text(level)} interval"}
            panel.plot([lower, middle, upper], [-0.07] * 3, marker="o", markevery=[1], ms=3, **look)
        panel.set(xlabel=short(posterior.title(name)), yticks=[], ylim=(-0.14, 1.05))
    key(figure, *panels)
    caption = (
        "What was believed of each input before the measurements, and after. Each density is "
        "scaled to the same height."
    )
    caption += f" These are {len(shown)} of {len(moves)}." * (len(shown) < len(moves))
    return Chart("posterior", "Prior and posterior", caption, figure)


def _pairs(posterior: Posterior) -> Chart:
    names, samples, title = posterior.names, posterior.samples, "Pairs of inputs"
    numeric = [k for k, n in enumerate(names) if n not in posterior.scenario.labels]
    if not (pairs := list(combinations([k for k in numeric if np.ptp(samples[:, k])], 2))):
        return Chart("posterior-pairs", title, "Fewer than two numbers were inferred.")
    shown = sorted(pairs, key=lambda pair: -abs(np.corrcoef(samples[:, pair].T)[0, 1]))[
        :_MOST_PAIRS
    ]
    figure, panels = grid(len(shown), min(len(shown), 3), 3.2 if len(shown) == 1 else 2.2)
    for pair, panel in zip(shown, panels, strict=True):
        panel.plot(*samples[::_THINNING, pair].T, **_SAMPLE)
        across, up = (short(posterior.title(names[k])) for k in pair)
        panel.set(xlabel=across, ylabel=up)
    caption = (
        "Samples of the posterior. A thin or bent cloud means that the measurements tell only a "
        "combination of the two."
    )
    caption += f" These are the {len(shown)} most correlated of {len(pairs):,} pairs." * (
        len(shown) < len(pairs)
    )
    return Chart("posterior-pairs", title, caption, figure)


def _values(posterior: Posterior, level: float) -> Chart:
    measured, checks = posterior.likelihood.measured, posterior.checks
    misfits = np.abs(checks.scaled_residuals.mean(axis=0))
    families = list(dict.fromkeys(measured.families[np.argsort(-misfits, kind="stable")]))
    shown = [name for name in dict.fromkeys(measured.families) if name in families[:_MOST_FAMILIES]]
    figure, panels = grid(len(shown), 2 if len(shown) == 4 else min(len(shown), 3), 2.6)
    middle, reach = checks.predictions.mean(axis=0), special.ndtri((1 + level) / 2)
    of_model = reach * np.sqrt(checks.predictions.var(axis=0) + checks.surrogate_variances.mean(0))
    of_test = reach * np.median(posterior.likelihood.deviations(checks.some), axis=0)
    for name, panel in zip(shown, panels, strict=True):
        own = measured.families == name
        x, y = _places(posterior, own, panel), measured.values[own]
        ends = [middle[own] - of_model[own], middle[own] + of_model[own]]
        panel.set(xlim=limits(x), ylim=limits(*ends, y - of_test[own], y + of_test[own]))
        strokes(panel, x, ends, **(BAND | {"linewidth": 5, "alpha": 0.6}), label="Predicted")
        panel.plot(x, middle[own], linestyle="", marker="_", color=BLUE, ms=5)
        strokes(panel, x, [y - of_test[own], y + of_test[own]], color=DOT["color"], linewidth=0.7)
        panel.plot(x, y, **DOT, ms=3, label="Measured")
        panel.set_ylabel(short(name))
    key(figure, *panels)
    caption = (
        f"Each measured value with its {level_text(level)} error bar, and what the posterior "
        "predicts for it, with the surrogate's error."
    )
    caption += f" These are the {len(shown)} of {len(families):,} that fit worst." * (
        len(shown) < len(families)
    )
    return Chart("measurements", "Measurements against predictions", caption, figure)


def _places(posterior: Posterior, own: np.ndarray, panel: Axes) -> np.ndarray:
    """Where these values lie on their curve, or else the numbers of their tests."""
    measured = posterior.likelihood.measured
    scope, columns = measured.scope, [measured.columns[k] for k in measured.column[own]]
    if (family := columns[0].family) not in scope.axes:
        panel.set_xlabel("Test")
        panel.locator_params("x", integer=True, min_n_ticks=1)
        return measured.row[own] + 1
    panel.set_xlabel(next((each.axis for each in columns if each.axis), "Place on the curve"))
    places = dict(zip(scope.curves.get(family, ()), scope.axes[family], strict=False))
    pairs = zip(columns, measured.place[own], strict=True)
    return np.array([at if each.axis else places[scope.outputs[each.name]] for each, at in pairs])


def _residuals(posterior: Posterior) -> Chart:
    measured, scaled = posterior.likelihood.measured, posterior.checks.scaled_residuals.mean(axis=0)
    scaled, (figure, (panel,)) = (
        scaled[np.lexsort([measured.row, measured.column])],
        grid(1, 1, 1.9),
    )
    numbers, far = np.arange(1, len(scaled) + 1), np.abs(scaled) > 3
    panel.axhspan(-2, 2, **BAND)
    panel.axhline(0, **GUIDE)
    panel.plot(numbers[~far], scaled[~far], **DOT, ms=3)
    panel.plot(numbers[far], scaled[far], **_FAR)
    panel.set(xlabel="Measured value", ylabel="Standard deviations", ylim=limits(scaled, [-3, 3]))
    panel.locator_params("x", integer=True, min_n_ticks=1)
    caption = (
        "Each measured value less its prediction, over the error of both, one output after "
        "another. About 95% should lie in the band, with no trend. A diamond lies beyond 3."
    )
    return Chart("misfits", "The misfit of each value", caption, figure)
