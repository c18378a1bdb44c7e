"""Crashes are part of the model: where they happen is learnt, and every answer allows for them."""

import io

import numpy as np
import pandas as pd
import pytest
import rough
import xarray as xr
from scipy import special, stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.surrogate.classifier import Classifier, _propagated
from tests.commands.shell import cpce

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

NORMAL = stats.norm()
X = pd.DataFrame(np.random.default_rng(0).normal(size=(70, 2)), columns=["a", "b"])
DONE, Y = X.a < 1, (X.a + X.b).rename("y")
LAWS = dict.fromkeys("ab", NORMAL)
A, B = np.random.default_rng(1).normal(size=(2, 10**6))
TRUTHS = {
    "mean": np.mean((A + B)[A < 1]),
    "std": np.std((A + B)[A < 1]),
    "failure_probability": np.mean((A + B)[A < 1] > 1.5),
    "crash_probability": NORMAL.sf(1),
    "failure_or_crash_probability": np.mean((A >= 1) | (A + B > 1.5)),
}


@pytest.fixture(scope="module")
def model():
    with pytest.warns(CpceWarning, match="of 70 runs crashed, and that depends on 'a'"):
        return ConformalPCE(LAWS).fit(X[DONE], Y[DONE], crashed=X[~DONE][["b", "a"]])


def test_expectation_propagation_agrees_with_brute_force():
    rng = np.random.default_rng(0)
    features, weights = 2 * rng.normal(size=(12, 2)), rng.normal(size=(10**6, 2))
    signs = np.sign(features @ [1, -0.5] + rng.normal(size=12))
    likelihoods = special.ndtr(weights @ features.T * signs).prod(axis=1)
    evidence, mean, root = _propagated(features, signs)
    assert evidence == pytest.approx(np.log(likelihoods.mean()), abs=0.05)
    np.testing.assert_allclose(mean[:, 0], np.average(weights, 0, likelihoods), atol=0.03)
    covariance = np.cov(weights.T, aweights=likelihoods)
    np.testing.assert_allclose(np.linalg.inv(root @ root.T), covariance, atol=0.03)


def test_chance_is_told_from_an_island_whatever_the_order_of_the_rows():
    u, rng = np.random.default_rng(2).normal(size=(90, 3)), np.random.default_rng
    assert Classifier.of(u, rng(3).random(90) < 0.15, rng(0)).dependence < 0.5
    inside = np.hypot(u[:, 0], u[:, 1]) < 0.7
    island, reordered = (Classifier.of(u[::k], inside[::k], rng(0)) for k in (1, -1))
    assert island.dependence > 0.99
    points = np.array([[0, 0, 1], [1.5, 0, 0], [0, -1.5, 0]])
    assert (island.estimate(points)[:, 0] > 0).tolist() == [True, False, False]
    np.testing.assert_array_equal(
        island.draws(points)[:, 5:9], reordered.draws(points, range(5, 9))
    )


def test_statistics_speak_for_the_runs_that_finish(model, tmp_path):
    with pytest.warns(CpceWarning, match="From the fit: .* runs crashed"):
        found = model.propagate(above=1.5)
    for name, truth in TRUTHS.items():
        lower, _, upper = found[name].values
        assert lower < truth < upper < lower + 0.13, name
    assert found.sobol_total[:, 1].values == pytest.approx([0.39, 0.61], abs=0.04)
    model.save(tmp_path)
    xr.testing.assert_identical(ConformalPCE.load(tmp_path).propagate(above=1.5), found)


def test_inferred_distributions_include_the_crashed_runs():
    found = ConformalPCE().fit(X[DONE], Y[DONE], crashed=X[~DONE]).propagate()
    assert found.crash_probability[1] == pytest.approx(np.mean(~DONE), abs=0.04)


def test_a_sharp_zone_is_found_among_random_crashes():
    rng = np.random.default_rng(5)
    x = rng.normal(size=(200, 2))
    done = (x[:, 0] < 1.2) & (rng.random(200) > 0.25)
    model = ConformalPCE(degree=1, solver="ols").fit(x[done], x[done, 1], crashed=x[~done])._model
    chances = special.ndtr(model.crashes.depths(np.array([[-1.5, 0], [0.9, 0], [1.5, 0]])))
    assert chances[:, 0] == pytest.approx([0.25, 0.25, 1], abs=0.08)


def test_inputs_under_which_all_runs_crash_are_refused(model):
    with pytest.raises(InputError, match="nearly all runs would crash"):
        model.propagate({"a": stats.norm(3, 0.1)})


def test_the_bars_of_a_buckling_column_hold():
    assert np.mean([rough.crash_trial("buckling", seed)[:3] for seed in (100, 101, 102)]) > 0.75


def test_points_that_would_crash_are_flagged(model):
    with pytest.warns(CpceWarning, match="where runs are likely to crash"):
        found = model.predict_interval(
            pd.DataFrame({"a": [0.0, X.a[DONE].max()], "b": 0.0}) * [1.5, 1]
        )
    assert found.extrapolated.values.tolist() == [False, True]


def test_suggestions_keep_away_from_crashes(model):
    unaware = ConformalPCE(LAWS).fit(X[DONE], Y[DONE])
    assert np.mean(unaware.suggest(8, above=3).a > 1.2) >= 0.5
    assert np.mean(model.suggest(8, above=3).a > 1.2) == 0
    assert np.mean(model.suggest(60).a > 1.2) < 0.05


@pytest.mark.parametrize(
    ("crashed", "message"),
    [
        (~DONE, "is no mask"),
        (X[["a"]], "In the crashed runs: X lacks an input"),
        (np.full((1, 2), np.nan), "In the crashed runs: X holds NaN"),
        (np.zeros((1, 3)), "X has 3 columns, and the others have 2"),
    ],
)
def test_bad_crashes_are_refused(crashed, message):
    with pytest.raises(InputError, match=message):
        ConformalPCE().fit(X, Y, crashed=crashed)


@pytest.mark.parametrize("marked", [True, False])
def test_a_table_gives_its_crashes_to_every_command(model, tmp_path, marked):
    table = X.assign(y=Y.where(DONE, 0 if marked else np.nan))
    if marked:  # A run that is still waiting has not crashed.
        table.insert(0, "status", np.where(DONE, "COMPLETE", "DIVERGED"))
        table.loc[70] = "PENDING", 0.1, 0.2, 0
    table.to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "in.toml").write_text(
        "\n".join(f'{n} = {{ law = "normal", mean = 0, std = 1 }}' for n in "ab")
    )
    saved = tmp_path / "model.zarr"
    account = cpce("fit", tmp_path / "runs.csv", "--inputs", tmp_path / "in.toml", "-o", saved)
    assert f"{sum(~DONE)} of 70 runs crashed, and that depends on 'a'" in account.stdout
    printed = cpce("propagate", saved, "--above", 1.5, "--format", "csv").stdout
    estimates = pd.read_csv(io.StringIO(printed)).groupby("statistic").estimate.first()
    expected = model.propagate(above=1.5).sel(bound="estimate")
    for name in TRUTHS:
        assert estimates[name] == pytest.approx(expected[name].item(), rel=0.01)
    if marked:
        cpce("report", saved, "--above", 1.5, "-o", tmp_path / "page.html")
        page = " ".join((tmp_path / "page.html").read_text("utf-8").split())
        assert "The model says nothing of their results" in page
        assert "If a crash is a failure, it is" in page
