"""Whether the intervals widen where the surrogate is poor, or far from the runs."""

from dataclasses import dataclass

import numpy as np

from cpce_flow.errors import counted
from cpce_flow.report.study.methods import colour, left_out, short, thinning_note
from cpce_flow.report.study.results import Results
from cpce_flow.report.study.scales import LogScale
from cpce_flow.report.study.widths import SAME_WIDTHS, percentage, strip
from cpce_flow.report.style import GREY, Chart, name_panel, named_rows, panels

# Enough for smooth curves, however large the store.
_MOST_REPLICATIONS, _MOST_POINTS = 100, 1000
_BINS = 16


def correlation(results: Results) -> Chart:
    title = f"Correlation of width and error at {results.level}"
    values = {m: results.at_level("width_error_correlation", m) for m in results.case.methods}
    shown = {method: each for method, each in values.items() if not np.isnan(each).all()}
    if not shown:
        return Chart("correlation", title, "It is undefined, as width or error does not vary.")
    label = "Rank correlation of the width with the absolute error"
    figure, panel = named_rows([*map(short, shown)], label, pitch=0.42)
    panel.axvline(0, color=GREY, linewidth=0.8)
    for number, (method, each) in enumerate(shown.items()):
        strip(panel, number, method, each)
    caption = (
        "A dot is Spearman's coefficient over one replication's validation points. The bar marks "
        "their median, and the line their middle half. Above zero, the intervals are wider where "
        "the method's own prediction errs more."
    )
    caption += left_out([m for m in values if m not in shown], "the width is constant")
    for method, each in shown.items():
        if undefined := np.isnan(each).sum():
            caption += f" For {method} it is undefined in {counted(undefined, 'replication')}."
    return Chart("correlation", title, caption + thinning_note(len(results.finished)), figure)


def distance(results: Results) -> Chart:
    title, methods = (
        f"Width against distance to the nearest run at {results.level}",
        results.varying,
    )
    if not results.case.keep_bounds:
        return Chart("distance", title, "This needs the bounds, and the study did not keep them.")
    if not methods:
        return Chart("distance", title, SAME_WIDTHS)
    sample = _sample(results)
    edges = np.unique(np.quantile(sample.distances, np.linspace(0, 1, _BINS + 1)[1:-1]))
    bins = np.searchsorted(edges, sample.distances)
    members = [bins == number for number in np.unique(bins)]
    centres = [np.median(sample.distances[member]) for member in members]
    bands = {
        method: np.transpose([_deciles(sample.widths[method][member]) for member in members])
        for method in methods
    }
    scale = LogScale.around([*bands.values(), np.ones(1)])
    labels = "Distance to the nearest run, in standard deviations of the inputs", "Relative width"
    figure, axes = panels(len(methods), *labels)
    for panel, method in zip(axes, methods, strict=True):
        low, median, high = scale.place(bands[method])
        panel.axhline(0, color=GREY, linewidth=0.8)
        panel.fill_between(centres, low, high, color=colour(method), alpha=0.22, linewidth=0)
        panel.plot(centres, median, color=colour(method), marker="o", markersize=2.5)
        share = np.isinf(sample.widths[method]).mean()
        name_panel(panel, short(method), f"{percentage(share)} unbounded" if share else "")
        scale.draw(panel, "y")
    count, points = sample.distances.shape
    caption = (
        "Each width is divided by the median finite width of its replication. The line is the "
        "median among points at like distances, and the band holds 80% of them. A rising line "
        "means that the method is less sure far from the data. "
        f"It pools {points:,} points of each design, over {counted(count, 'replication')}."
    )
    constant = [method for method in results.case.methods if method not in methods]
    return Chart("distance", title, caption + left_out(constant, "the width is constant"), figure)


@dataclass(frozen=True)
class _Sample:
    distances: np.ndarray  # (replications, points)
    widths: dict[str, np.ndarray]  # by method, relative to each replication's median


def _sample(results: Results) -> _Sample:
    case, arrays = results.case, results.stored.arrays
    rows, size = results.finished[:_MOST_REPLICATIONS], case.tiles.tile_replications
    level = case.levels.index(results.level)
    where = {"point": range(min(case.validation_points, _MOST_POINTS))}
    where["level"] = range(level, level + 1)

    def read(name: str) -> np.ndarray:
        """A tile at a time, and only tiles that hold finished replications."""
        tiles = (rows[rows // size == tile] for tile in np.unique(rows // size))
        spans = ((tile, {"replication": range(tile[0], tile[-1] + 1)}) for tile in tiles)
        return np.concatenate([arrays[name].read(where | at)[tile - tile[0]] for tile, at in spans])

    with np.errstate(invalid="ignore"):
        widths = np.fmax(read("upper") - read("lower"), 0)[:, :, 0]  # An empty interval has none.
    relative = np.apply_along_axis(_relative, 2, widths).swapaxes(0, 1)
    return _Sample(read("nearest_distance"), dict(zip(case.methods, relative, strict=True)))


def _relative(widths: np.ndarray) -> np.ndarray:
    usable = widths[np.isfinite(widths) & (widths > 0)]
    return widths / np.median(usable) if len(usable) else widths


def _deciles(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0.1, 0.5, 0.9], method="nearest")  # Infinity has no midpoint.
