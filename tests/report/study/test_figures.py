"""What the figures draw, against numbers taken from the store with plain xarray."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy import stats

from cpce_flow.conformal.methods import METHODS
from cpce_flow.report.study import adaptivity, coverage, widths
from cpce_flow.report.study.methods import assign_looks, colour, short
from cpce_flow.report.study.page import charts
from cpce_flow.report.study.paths import paths
from cpce_flow.report.study.results import case_results, open_snapshot
from cpce_flow.report.study.scales import LogScale
from cpce_flow.report.study.verdicts import FALSE_ALARMS, lines, verdict
from cpce_flow.report.style import house_style, panels
from cpce_flow.study.results.summary import Mean
from tests.study.studies import load, run_here, write_study


@pytest.fixture(autouse=True)
def _style():
    with house_style():
        yield


def results(store, case="one"):
    return case_results(open_snapshot(store), case, None)


def panel_of(chart, title):
    (panel,) = [each for each in chart.figure.axes if each.get_title("left") == title]
    return panel


def line_of(panel, label):
    (line,) = [each for each in panel.lines if each.get_label() == label]
    return line


def test_coverage_shows_the_means_and_the_beta_binomial_law(ordinary):
    chart, case = coverage.against_target(results(ordinary)), load(ordinary)
    for method in case.method.values:
        means = case.coverage.sel({"method": method}).mean("replication")
        (dots,) = [line for line in panel_of(chart, method).lines if line.get_marker() == "o"]
        np.testing.assert_allclose(dots.get_ydata(), means)
    # The last distribution of the reference: level 0.9, 500 calibration points and 40 validation
    # points.
    across, heights = panel_of(chart, "reference").lines[1].get_data()
    law = stats.betabinom(40, 451, 50).pmf(np.rint(40 * heights))
    np.testing.assert_allclose((across - 0.9) / (across - 0.9).max(), law / law.max())


def test_the_law_of_signed_split_conformal_has_the_mean_of_its_ranks(awkward):
    # Seven calibration points: ranks 2 to 6 of 8 at level 0.5, and no finite bound at level 0.9.
    panel = panel_of(coverage.against_target(results(awkward, "unbounded")), "split")
    (law,) = [line for line in panel.lines if len(line.get_xdata()) > 2]
    across, heights = law.get_data()
    expected = stats.betabinom(40, 4, 4).pmf(np.rint(40 * heights))
    np.testing.assert_allclose((across - 0.5) / (across - 0.5).max(), expected / expected.max())


def test_each_replication_is_a_dot_where_the_store_puts_it(ordinary):
    found, case = results(ordinary), load(ordinary).sel(level=0.9)
    own, reference = (case.sel({"method": name}) for name in ("jackknife+", "reference"))
    dots = line_of(panel_of(widths.median_width(found), "jackknife+"), "jackknife+").get_data()
    np.testing.assert_allclose(np.power(10, dots), [reference.width_median, own.width_median])
    dots = line_of(widths.spread(found).figure.axes[0], "jackknife+").get_data()
    np.testing.assert_allclose(np.power(10, dots), [own.width_spread, own.width_median])
    dots = line_of(adaptivity.correlation(found).figure.axes[0], "jackknife+").get_xdata()
    np.testing.assert_allclose(dots, own.width_error_correlation)


def test_width_against_distance_pools_only_finished_replications(partial):
    case = load(partial, "broken").sel(level=0.9).isel(method=0, replication=[1, 2, 3, 8, 9])
    width = case.upper - case.lower
    relative = (width / width.where(np.isfinite(width)).median("point")).values.ravel()
    distances = case.nearest_distance.values.ravel()
    farthest = distances > np.quantile(distances, 15 / 16)
    x, y = adaptivity.distance(results(partial, "broken")).figure.axes[0].lines[1].get_xydata()[-1]
    assert farthest.sum() == 13
    np.testing.assert_allclose([x, 10**y], np.median([distances[farthest], relative[farthest]], 1))


@pytest.mark.parametrize("degree", [4, "auto"])
def test_the_star_marks_the_stored_model(tmp_path, degree):
    keys = {"solver": "lars", "degree": degree, "methods": ["reference"], "replications": 1}
    run_here(write_study(tmp_path, **keys), tmp_path / "s.zarr")
    chart = paths(results(tmp_path / "s.zarr"))
    n_terms = int(load(tmp_path / "s.zarr").n_terms[0])
    stars = panel_of(chart, "Coefficients").lines
    assert [len(line.get_xdata()) for line in stars if line.get_marker() == "*"] == [n_terms - 1]
    errors, star = panel_of(chart, "Selection").lines[:2]
    assert star.get_xydata().tolist() == [errors.get_xydata()[n_terms - 1].tolist()]
    assert star.get_ydata() == errors.get_ydata().min()


def test_unbounded_replications_are_drawn_at_infinity(awkward):
    panel = widths.median_width(results(awkward, "unbounded")).figure.axes[0]
    ticks = {label.get_text(): label.get_position()[0] for label in panel.get_xticklabels()}
    assert line_of(panel, "jackknife+").get_xdata().tolist() == 6 * [ticks["∞"]]
    assert line_of(panel, "bootstrap").get_xdata().max() < ticks["∞"] < panel.get_xlim()[1]


@pytest.mark.parametrize(("store", "case"), [("ordinary", "one"), ("awkward", "unbounded")])
def test_no_text_is_clipped_or_overlaps_and_no_panel_is_empty(request, store, case):
    for chart in charts(results(request.getfixturevalue(store), case)):
        figure = chart.figure
        renderer = FigureCanvasAgg(figure).get_renderer()
        figure.draw_without_rendering()
        assert all(panel.has_data() for panel in figure.axes)
        beyond = {
            tick.label1
            for panel in figure.axes
            for axis in (panel.xaxis, panel.yaxis)
            for tick in axis.majorTicks
            if not min(axis.get_view_interval()) <= tick.get_loc() <= max(axis.get_view_interval())
        }
        texts = {t for t in figure.findobj(Text) if t.get_visible() and t.get_text()} - beyond
        boxes = {text: text.get_window_extent(renderer) for text in texts}
        for text, box in boxes.items():
            assert all(figure.bbox.contains(*corner) for corner in box.corners()), text
        for one, other in itertools.combinations(boxes, 2):
            assert not boxes[one].padded(-0.5).overlaps(boxes[other]), (chart.name, one, other)


def test_a_running_store_is_counted_once(tmp_path):
    run_here(write_study(tmp_path), tmp_path / "s.zarr")
    mark = tmp_path / "s.zarr/one/done/c.1"
    mark.rename(tmp_path / "later")
    found = results(tmp_path / "s.zarr")
    (tmp_path / "later").rename(mark)
    assert found.rows["reference"].done == len(found.at_level("coverage", "reference")) == 4


def test_a_log_scale_has_true_labels_at_any_size():
    rng, panel = np.random.default_rng(0), panels(3, "x", "y")[1][0]
    plain = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
    for _ in range(60):
        values = 10 ** (rng.uniform(-30, 30) + 10 ** rng.uniform(-3, 1.5) * rng.random(5))
        LogScale.around([values]).draw(panel, "x")
        labels = panel.get_xticklabels()
        assert 2 <= len(labels) <= 5
        boxes = [label.get_window_extent() for label in labels]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
        for label in labels:
            text = label.get_text()
            if text != text.translate(plain):
                text = (text if "×" in text else f"1×{text}").replace("×10", "e").translate(plain)
            assert np.log10(float(text)) == pytest.approx(label.get_position()[0], abs=1e-9)


def test_a_method_on_target_is_rarely_said_to_miss_it():
    rng = np.random.default_rng(0)

    def verdicts(true_mean):
        samples = rng.normal(true_mean, 0.03, (2000, 9))
        return [verdict(Mean(s.mean(), s.std(ddof=1) / 3, 9), 0.9) for s in samples]

    assert verdicts(0.9).count("no") / 2000 == pytest.approx(FALSE_ALARMS, abs=0.007)
    assert verdicts(0.84).count("no") / 2000 > 0.97
    shared = Mean(0.89, 0.001, 100)
    assert (verdict(shared, 0.9), verdict(shared, 0.9, shared_sets=[1000])) == (
        "no",
        "within error",
    )


def test_the_reference_is_not_blamed_for_the_luck_of_its_one_calibration_set(tmp_path):
    keys = {"methods": ["reference"], "reference_points": 39, "replications": 12, "degree": 0}
    keys |= {"validation_points": 1000, "tile_points": None}
    cases = {f"seed-{seed}": {"seed": seed} for seed in range(6)}
    run_here(write_study(tmp_path, cases, **keys), tmp_path / "s.zarr")
    results = [case_results(open_snapshot(tmp_path / "s.zarr"), name, 0.9) for name in cases]
    assert "no" in [verdict(each.rows["reference"].means["coverage"], 0.9) for each in results]
    assert "no" not in [line.verdict for each in results for line in lines(each)]


def test_each_method_has_a_colour_of_its_own():
    names = ["reference", *METHODS, *(f"gaussian_process_with_{n}_restarts_{n}" for n in range(8))]
    assign_looks(names * 2)
    assert len(set(map(colour, names))) == len(set(map(short, names))) == len(names)
    assert short(names[-1]) == "gaussian_pro…_7_restarts_7"


@pytest.mark.parametrize(
    ("share", "text"), [(0, "0"), (1e-7, "0.00001%"), (0.123, "12%"), (0.999, ">99%"), (1, "100%")]
)
def test_a_share_is_never_rounded_to_none_or_all(share, text):
    assert widths.percentage(share) == text
