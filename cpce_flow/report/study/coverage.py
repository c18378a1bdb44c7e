"""Observed coverage: against the target, and against the distribution of split conformal."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter1d

from cpce_flow.conformal.classical import calibration_size
from cpce_flow.conformal.metrics import split_coverage_distribution
from cpce_flow.conformal.predictor import DOUBLED, NONE
from cpce_flow.conformal.ranks import Ranking
from cpce_flow.report.study.methods import colour, short
from cpce_flow.report.study.results import Results
from cpce_flow.report.style import GREY, INK, Chart, Look, name_panel, named_rows, panels
from cpce_flow.study.definition.case import REFERENCE

Curve = tuple[np.ndarray, np.ndarray]  # coverages, and the density at each

_ENDLESS = 10**9  # A calibration size at which the distribution is the binomial one.
_TARGET: Look = {"color": "#8b94a3", "linewidth": 1.0, "zorder": 1.5}
_FLOOR: Look = _TARGET | {"linestyle": (0, (4, 3))}
_THEORY: Look = {"color": INK, "linewidth": 0.7}
_MEAN: Look = {"marker": "o", "markersize": 3.4, "mfc": "white", "mec": INK, "mew": 0.9, "ls": ""}


def against_target(results: Results) -> Chart:
    case = results.case
    figure, axes = panels(len(case.methods), "Target coverage", "Observed coverage", tall=True)
    levels = np.array(case.levels)
    span = max(np.ptp(levels), 0.1)
    reach = min(0.42 * np.diff(levels).min(initial=1), 0.16 * span)
    x_limits = levels[0] - 1.6 * reach - 0.01 * span, levels[-1] + 1.6 * reach + 0.01 * span
    line = np.clip(x_limits, 0, 1)
    lowest = min(
        levels[0] - 0.05,
        *(_violins(p, results, m, reach) for p, m in zip(axes, case.methods, strict=True)),
    )
    for panel, method in zip(axes, case.methods, strict=True):
        panel.plot(line, line, **_TARGET)
        if results.rows[method].guarantee == DOUBLED:
            panel.plot(line, 2 * line - 1, **_FLOOR)
        name_panel(panel, short(method), _calibration_note(results, method))
        margin = 0.03 * (1 - lowest)
        panel.set(xlim=x_limits, ylim=(lowest - margin, 1 + margin))
        if len(levels) <= 3 and np.diff(levels).min(initial=1) > 0.15 * span:
            panel.set_xticks(levels, [f"{level:g}" for level in levels])
        else:
            panel.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
    has_floor = any(row.guarantee == DOUBLED for row in results.rows.values())
    figure.legend(handles=_key(results, has_floor), loc="outside upper center", ncols=5)
    caption = (
        "At each target, the coloured shape is the distribution of coverage over replications, "
        "and the dot its mean. A sound method has its dots on or above the diagonal."
    )
    if has_floor:
        proviso = ", which assumes random designs" * (case.design != "random")
        caption += f" The dashed line is the guarantee 1 − 2α{proviso}."
    caption += _density_caption(results)
    return Chart("coverage", "Observed against target coverage", caption, figure)


def distribution(results: Results) -> Chart:
    case, level = results.case, results.level
    figure, panel = named_rows(
        [*map(short, case.methods)], f"Observed coverage at level {level}", pitch=0.52
    )
    for number, method in enumerate(case.methods):
        coverages, base = results.at_level("coverage", method), -number - 0.3
        edges, density = _histogram(coverages, case.validation_points)
        theory = _split_density(results, method, level)
        scale = 0.78 / max(density.max(), theory[1].max() if theory else 0)
        panel.axhline(base, color=GREY, linewidth=0.4)
        tops = base + scale * density
        panel.stairs(tops, edges, baseline=base, fill=True, color=colour(method), alpha=0.75)
        if theory:
            panel.plot(theory[0], base + scale * theory[1], **_THEORY)
        panel.plot(coverages.mean(), base, **_MEAN)
    panel.axvline(level, **_TARGET)
    figure.set_figheight(figure.get_figheight() + 0.3)  # For the legend.
    panel.autoscale(axis="x")
    panel.margins(x=0.02)
    figure.legend(handles=_key(results, False), loc="outside upper center", ncols=4)
    caption = (
        "Each row is a histogram over replications. The guarantees concern its mean, the dot. "
        "Its breadth shows how far the coverage of one design can stray from that."
    )
    if _has_split_density(results):
        caption += " The curve is the same distribution of split conformal as above."
    return Chart("coverage-distribution", f"Distribution of coverage at {level}", caption, figure)


def _violins(panel: Axes, results: Results, method: str, reach: float) -> float:
    """Draws them, and returns the lowest coverage that they reach."""
    coverages = results.by_level("coverage", method)
    lowest = coverages.min()
    for level, values in zip(results.case.levels, coverages.T, strict=True):
        heights, density = _smoothed(values, results.case.validation_points)
        half = reach * density / density.max()
        theory = _split_density(results, method, level)
        right = level + half * (theory is None)
        panel.fill_betweenx(heights, level - half, right, color=colour(method), alpha=0.75, lw=0.5)
        if theory:
            lowest = min(lowest, theory[0][0])
            panel.plot(level + reach * theory[1] / theory[1].max(), theory[0], **_THEORY)
    panel.plot(results.case.levels, coverages.mean(axis=0), **_MEAN)
    return lowest


def _smoothed(values: np.ndarray, n_points: int) -> Curve:
    """A kernel density between the least and the greatest value."""
    if not np.ptp(values):
        return values[:2], np.ones(len(values[:2]))
    counts, edges = np.histogram(values, 80)
    bandwidth = max(0.9 * values.std() * len(values) ** -0.2, 0.6 / n_points)
    density = gaussian_filter1d(counts * 1.0, bandwidth / (edges[1] - edges[0]), mode="constant")
    return np.linspace(edges[0], edges[-1], len(counts)), density


def _histogram(values: np.ndarray, n_points: int) -> Curve:
    """Coverage is a count over `n_points`, so each bin holds equally many possible counts."""
    counts = np.rint(values * n_points)
    step = max(1, round(min(2.5 * counts.std() * len(counts) ** (-1 / 3), np.ptp(counts) / 8)))
    edges = np.arange(counts.max() + 0.5, counts.min() - step, -step)[::-1] / n_points
    return edges, np.histogram(values, edges, density=True)[0]


def _calibration_size(results: Results, method: str) -> int | None:
    """The calibration size of the split conformal method that is drawn for comparison."""
    case, row = results.case, results.rows[method]
    if case.shared_validation or row.guarantee == NONE:
        return None
    if method == REFERENCE:
        return case.reference_points
    if method == "split":
        return calibration_size(case.design_size, case.options)
    size = row.equivalent_calibration_size
    return max(1, round(min(size, _ENDLESS))) if not math.isnan(size) else None


def _split_density(results: Results, method: str, level: float) -> Curve | None:
    size, n_points = _calibration_size(results, method), results.case.validation_points
    if size is None:
        return None
    # Signed residuals round a rank in each tail, and so cover a little more than absolute ones.
    ranking = Ranking.of(size, results.case.options) if method == "split" else Ranking(size, True)
    ranks = ranking.at([level])
    inside = int(ranks.upper[0] - ranks.lower[0])
    if inside > size:  # So few points give an infinite interval at this level.
        return None
    theory = split_coverage_distribution(size, (inside - 0.5) / (size + 1), n_points)
    mean, deviation = theory.mean(), theory.std()
    counts = np.linspace(mean - 6 * deviation - 1, mean + 6 * deviation + 1, 120)
    counts = np.unique(np.rint(np.clip(counts, 0, n_points)))
    density = theory.pmf(counts) * n_points
    visible = density > 0.01 * density.max()
    return counts[visible] / n_points, density[visible]


def _calibration_note(results: Results, method: str) -> str:
    size = _calibration_size(results, method)
    if size is None:
        return "no guarantee" if results.rows[method].guarantee == NONE else ""
    if method in (REFERENCE, "split"):
        return f"calibration size {size:,}"
    return f"equivalent calibration size {'∞' if size == _ENDLESS else f'{size:,}'}"


def _has_split_density(results: Results) -> bool:
    return any(_calibration_size(results, method) for method in results.case.methods)


def _density_caption(results: Results) -> str:
    if results.case.shared_validation:
        return (
            " No theoretical curve is drawn: it holds for fresh validation sets, not a shared one."
        )
    return _has_split_density(results) * (
        " The black outline is the beta-binomial distribution of split conformal. Its calibration "
        "size is the true one for the reference and for split. For the other methods it is the "
        f"equivalent one, which would scatter as much as they do at level {results.level}."
    )


def _key(results: Results, has_floor: bool) -> list[Line2D | Patch]:
    lines = [("mean", _MEAN), ("target", _TARGET)]
    lines += [("1 − 2α", _FLOOR)] * has_floor + [
        ("split conformal distribution", _THEORY)
    ] * _has_split_density(results)
    observed = Patch(color="#a9b0bb", linewidth=0, label="replications")
    return [observed, *(Line2D([], [], label=text, **look) for text, look in lines)]
