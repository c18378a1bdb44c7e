"""What the learning curves draw, against numbers taken from the store with plain xarray."""

import numpy as np
import pytest
from scipy import stats

from cpce_flow.report.page import picture
from cpce_flow.report.study.learning import learning_curves
from cpce_flow.report.study.methods import assign_looks, short
from cpce_flow.report.study.results import case_results, open_snapshot
from cpce_flow.report.style import house_style
from tests.study.studies import LINEAR, invent_store, load, write_peers

SIZES = 30, 60, 120, 240
METHODS = ["split", "bootstrap", "jackknife+", "cv+", "full-conformal", "adaptive"]
LABELS = {"bootstrap": "_mine", "jackknife+": r"$\frac$"}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The first size has infinite scores, the third is half done, and the last has not begun."""

    def metrics(case):
        rng, shape = np.random.default_rng(case.design_size), (6, len(case.methods), 2)
        scores = rng.lognormal(0, 0.5, shape) / case.design_size
        scores[0, :2] *= np.inf if case.design_size == 30 else 1
        done = np.arange(6) < {120: 3, 240: 0}.get(case.design_size, 6)
        return {"interval_score": scores, "coverage": rng.uniform(0.8, 1, shape), "done": done}

    cases = {f"a-{size}": {"design_size": size} for size in SIZES}
    cases["a-120"]["methods"] = METHODS[:-1]
    return invent_store(tmp_path_factory.mktemp("sizes"), cases, metrics, LABELS, methods=METHODS)


def family(store):
    snapshot = open_snapshot(store)
    return [case_results(snapshot, name, None) for name in snapshot.cases]


@pytest.fixture(scope="module")
def chart(store):
    with house_style():
        chart = learning_curves("a", family(store))
        picture(chart, None)
    return chart


def points(panel, method):
    """The solid and the hollow ones."""
    return [line.get_xydata() for line in panel.lines if line.get_label() == method]


@pytest.mark.parametrize(
    ("column", "metric", "place"), [(0, "interval_score", np.log10), (1, "coverage", np.array)]
)
def test_points_and_bars_are_the_means_and_their_errors(store, chart, column, metric, place):
    cases = [load(store, f"a-{size}").sel({"level": 0.9, "method": "cv+"}) for size in SIZES[:3]]
    values = [case[metric].values[case.done.values] for case in cases]
    means, errors = np.array([(each.mean(), stats.sem(each)) for each in values]).T
    panel = chart.figure.axes[2 + column]
    solid, hollow = points(panel, "cv+")
    expected = np.column_stack([np.log10(SIZES[:3]), place(means)])
    np.testing.assert_allclose(solid, expected[:2])
    np.testing.assert_allclose(hollow[0], expected[2])
    assert np.isnan(hollow[1, 1])
    bars = np.array(panel.collections[0].get_segments()[:3])[..., 1]
    np.testing.assert_allclose(bars, place(np.column_stack([means - errors, means + errors])))
    assert np.isnan(points(panel, "adaptive")[1][:, 1]).all()
    assert [label.get_text() for label in panel.get_xticklabels()] == list(map(str, SIZES))


def test_infinite_scores_and_unfinished_sizes_are_shown_and_said(chart):
    panel = chart.figure.axes[0]
    ticks = {label.get_text(): label.get_position()[1] for label in panel.get_yticklabels()}
    (x, y), (other_x, other_y) = (points(panel, method)[0][0] for method in ("split", "_mine"))
    assert y == other_y == ticks["∞"]
    assert x != other_x
    assert all(ticks["∞"] not in line.get_ydata() for line in panel.lines if line.get_ls() == "-")
    assert "The score of split and _mine lies at ∞" in chart.caption
    assert (
        "With 120 runs, 3 of 6 replications have finished. With 240 runs, 0 of 6" in chart.caption
    )


def test_every_method_is_named_and_can_be_told_apart(chart):
    legends = [panel.get_legend() for panel in chart.figure.axes[1::2]]
    names = [text.get_text() for legend in legends for text in legend.get_texts()]
    assert names == [LABELS.get(method, method) for method in METHODS]
    looks = {(line.get_color(), line.get_linestyle()) for line in legends[0].get_lines()}
    assert len(looks) == 3


def test_a_family_that_has_not_begun_has_no_figure(store):
    assert learning_curves("a", family(store)[-1:] * 2).figure is None


def test_users_methods_have_their_own_colours_and_short_labels(tmp_path):
    long = "a_method_with_a_name_that_is_far_too_long"
    write_peers(tmp_path, f"\n{long} = linear\n")
    cases, methods = {"a": {"design_size": [30, 60]}}, [LINEAR, f"peers.py:{long}"]
    store = invent_store(tmp_path, cases, lambda _: {}, methods=methods)
    assign_looks(["linear", long])
    legend = learning_curves("a", family(store)).figure.axes[1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["linear", short(long)]
    assert len({line.get_color() for line in legend.get_lines()}) == 2
