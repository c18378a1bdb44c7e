"""The runs check every bar, and the bars adapt to rough outputs."""

import re

import numpy as np
import pandas as pd
import pytest
import rough
import xarray as xr
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.model.paths.regimes import find_atoms, find_step
from cpce_flow.uq.evidence import Plain, share_interval

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

NORMAL = stats.norm()
X = np.random.default_rng(1).normal(size=(60, 3))
JUMP = X[:, 0] + 4 * (X[:, 1] - X[:, 2] > 2.4)
CONTRADICTED = CpceWarning.of("contradicted-bar")


def counted(happened, level=0.9):
    return [*stats.binomtest(int(happened.sum()), len(happened)).proportion_ci(level)]


def holds(bar, truth):
    return bar[0] <= truth <= bar[2]


@pytest.mark.parametrize(
    ("name", "statistic", "most_width"),
    [
        ("clamp", 3, 0.9),
        ("count", 3, 0.7),
        ("plateau", 3, 0.5),
        ("skew, both signs", 0, 1.0),
        ("skewed noise", 3, 1.01),
    ],
)
def test_the_bars_of_rough_outputs_hold_and_beat_the_plain_interval(name, statistic, most_width):
    found = np.array([rough.trial(name, seed) for seed in (100, 101, 102)])
    assert found[:, statistic].sum() >= 2
    assert np.median(found[:, -1 if statistic else -2]) < most_width


@pytest.mark.parametrize("count", [0, 3, 40])
def test_the_plain_interval_of_a_share_is_that_of_clopper_and_pearson(count):
    assert share_interval(count / 40, 40, 0.8)[::2] == pytest.approx(
        counted(np.arange(40) < count, 0.8)
    )


@pytest.mark.parametrize("law", [NORMAL, stats.gamma(6)])
def test_the_plain_intervals_keep_their_level(law):
    held = []
    for y in law.rvs((600, 50), random_state=0):
        plain = Plain(y, np.full(50, 1 / 50), 50)
        bars = plain.mean(0.9), plain.deviation(0.9), plain.quantile(0.8, 0.9)
        held.append(list(map(holds, bars, (law.mean(), law.std(), law.ppf(0.8)))))
    assert np.mean(held, axis=0) == pytest.approx([0.9, 0.9, 0.93], abs=0.045)


def test_a_stray_run_is_named_by_the_fit_and_with_each_answer():
    y = X[:, 0] + 9 * (np.arange(60) == 17)
    with pytest.warns(CpceWarning.of("stray-run"), match=r"row 17 \(from 0\), where 'y' is"):
        model = ConformalPCE([NORMAL] * 3).fit(X, y)
    for ask in (model.describe, lambda: model.predict_interval(X), model.suggest):
        with pytest.warns(CpceWarning.of("stray-run"), match="From the fit: .* row 17"):
            ask()
    with pytest.warns(CONTRADICTED, match="past the threshold of 'y'.* far off at row 17"):
        found = model.propagate(above=5)
    assert "The runs contradict the model" in found.assumption
    assert found.failure_probability[2] > 0.9 * counted(y > 5)[1]


def test_counting_overrules_a_model_that_is_sure_and_wrong():
    """Reduced outputs are not told of their clamp, so half of their draws lie above it."""
    y = np.maximum(X[:, :1] + X[:, 1:2] / 2 + [0, 0.1] - 1, 0)
    model = ConformalPCE([NORMAL] * 3, reduce=True).fit(X, y)
    with pytest.warns(CONTRADICTED, match="their own plain interval is given"):
        found, narrow = (model.propagate(above=0, level=level) for level in (0.9, 0.5))
    for level, bars in (0.9, found), (0.5, narrow):
        lower, estimate, upper = bars.failure_probability[0].values
        assert [lower, upper] == pytest.approx(counted(y[:, 0] > 0, level))
        assert estimate == pytest.approx(np.mean(y[:, 0] > 0))


def test_chosen_runs_that_are_not_marked_are_not_counted():
    x = X.copy()
    x[:8, 0] = np.linspace(2.9, 3.3, 8)
    model = ConformalPCE([NORMAL] * 3).fit(x, x[:, 0])
    with pytest.warns(CpceWarning.of("undrawn-runs"), match="Mark any that were chosen"):
        found = model.propagate(above=2.8)
    assert found.failure_probability.values == pytest.approx(NORMAL.sf(2.8), rel=0.05)


def test_under_other_inputs_the_runs_are_not_counted():
    model = ConformalPCE([NORMAL] * 3).fit(X, X[:, 0])
    found = model.propagate([stats.norm(1, 0.3), NORMAL, NORMAL], above=1)
    assert found.failure_probability.values == pytest.approx(0.5, abs=0.01)
    assert "Too few of the runs were drawn" in found.assumption


def test_skewed_noise_keeps_its_shape():
    noise = stats.expon(-1)
    y = 10 * X[:, 0] + noise.rvs(60, random_state=0)
    found = ConformalPCE([NORMAL] * 3).fit(X, y).propagate([stats.norm(0, 1e-3)] * 3)
    low, middle, high = found.quantiles[:, 1].values
    assert high - middle > 1.7 * (middle - low)  # The true ratio is 3.6, and a normal one is 1.


def test_a_poor_fit_gets_the_plain_interval():
    y = np.random.default_rng(2).uniform(size=60)
    found = ConformalPCE([NORMAL] * 3).fit(X, y).propagate()
    assert re.search("For the mean, .* the runs alone are as precise", found.assumption)
    assert np.ptp(found["mean"].values) == pytest.approx(2 * 1.671 * stats.sem(y), rel=0.02)


def test_runs_that_all_agree_rule_out_no_failure():
    found = ConformalPCE([NORMAL] * 3).fit(X[:20], np.zeros(20)).propagate(above=0.2)
    assert found.failure_probability.values == pytest.approx([0, 0, counted(np.zeros(20))[1]])


def test_a_clamp_keeps_its_answers_when_mirrored_reordered_or_saved(tmp_path):
    y = np.minimum(np.exp(X[:, 0] + X[:, 1] / 3) - 1, 2.5)
    model = ConformalPCE([NORMAL] * 3).fit(X, y)
    found = model.propagate(above=2.4)
    assert holds(found.failure_probability.values, NORMAL.sf(np.log(3.4) / np.hypot(1, 1 / 3)))
    assert model.propagate(above=2.5).failure_probability[1] == 0
    model.save(tmp_path)
    xr.testing.assert_identical(ConformalPCE.load(tmp_path).propagate(above=2.4), found)
    mirrored = (
        ConformalPCE([NORMAL] * 3).fit(X[::-1], 7 - 1e-3 * y[::-1]).propagate(below=7 - 2.4e-3)
    )
    np.testing.assert_allclose(mirrored.failure_probability, found.failure_probability, rtol=0.1)


RIDGE = X @ [0.8, 0.48, 0.36]  # It is standard normal.


@pytest.mark.parametrize(
    ("y", "limit", "truth"),
    [
        ((np.round(3 * RIDGE) / 3).round(3), {"above": 1}, NORMAL.sf(7 / 6)),
        (
            np.array([1, 2.2, 4.7, 10, 22])[np.digitize(RIDGE, [-1, 0, 0.6, 1.4])],
            {"above": 10},
            NORMAL.sf(1.4),
        ),
        (np.maximum(RIDGE, -1).round(1), {"below": -1}, 0),
    ],
    ids=["rounded thirds", "a catalogue", "a rounded clamp"],
)
def test_a_threshold_may_equal_a_value_that_many_runs_share(y, limit, truth):
    bar = ConformalPCE([NORMAL] * 3).fit(X, y).propagate(**limit).failure_probability.values
    assert holds(bar, truth)
    assert abs(bar[1] - truth) < 0.03


def test_ties_by_rounding_are_no_atoms():
    x = np.random.default_rng(0).normal(size=(300, 1))
    assert not any(len(find_atoms(x, x[:, 0].round(digits))) for digits in range(4))
    assert find_atoms(x, np.clip(x[:, 0], -1, 1.5).round(2)).tolist() == [-1, 1.5]
    assert find_step(0.3 + x[:, 0].round(1)) == pytest.approx(0.1)
    assert find_step(x[:, 0]) == 0


@pytest.fixture(scope="module")
def spoilt():
    """One of the chosen runs has jumped to another branch. The last 19 are calibration runs."""
    x = np.random.default_rng(3).normal(size=(61, 2))
    x[30:42, 0] = np.linspace(2, 2.6, 12)
    y, run = np.exp(x[:, 0] / 2) + np.sin(x[:, 1]), np.arange(61)
    y[41] += 40
    return x, y, {"chosen": (run >= 30) & (run < 42), "calibration": run >= 42}


def test_chosen_runs_do_not_spoil_the_fit_elsewhere(spoilt, tmp_path):
    x, y, marks = spoilt
    with pytest.warns(CpceWarning.of("runs-set-aside"), match=r"1 of the chosen .* row 41 "):
        model = ConformalPCE([NORMAL] * 2).fit(pd.DataFrame(x), y, **marks)
    new = np.random.default_rng(4).normal(size=(500, 2))
    assert np.std(model.predict(new) - np.exp(new[:, 0] / 2) - np.sin(new[:, 1])) < 0.02
    found = model.propagate(above=20)
    assert found.failure_probability[2] > 1e-4  # Only the run that was set aside hints at that.
    model.save(tmp_path)
    xr.testing.assert_identical(ConformalPCE.load(tmp_path).propagate(above=20), found)


def test_calibration_runs_have_no_say_in_what_is_set_aside(spoilt):
    x, y, marks = spoilt
    model = ConformalPCE([NORMAL] * 2).fit(x, y + 40 * marks["calibration"], **marks)._model
    assert np.flatnonzero(model.outputs.set_aside[0]).tolist() == [41]


def test_the_proven_coverage_follows_the_label():
    x, y = X[:40], X[:40, 0]

    def proven(level=0.9, chosen=None, **settings):
        model = ConformalPCE(degree=1, solver="ols", **settings).fit(x, y, chosen=chosen)
        return model.predict_interval(x[:1], level).proven_coverage

    assert proven([0.8, 0.9], method="jackknife+") == pytest.approx([0.6, 0.8])
    assert proven(method="split") == 0.9
    assert proven(method="cv+") == pytest.approx(0.66, abs=0.01)
    assert proven(method="bootstrap") == proven(chosen=np.arange(40) > 30) == 0
