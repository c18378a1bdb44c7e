import warnings

import bars
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from sklearn.exceptions import NotFittedError

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.inputs.sampling import smooth_quantiles
from cpce_flow.surrogate.transforms import IDENTITY

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

NORMAL = stats.norm()
X = np.random.default_rng(0).normal(size=(30, 2))
KINKED = np.abs(X[:, 0]) + X[:, 1]


@pytest.fixture(scope="module")
def linear():
    """y is normal, with mean 10 and deviation 5."""
    return ConformalPCE({"a": NORMAL, "b": NORMAL}).fit(X, 10 + X @ [3, 4])


@pytest.fixture(scope="module")
def kinked():
    model = ConformalPCE([NORMAL] * 2).fit(X, KINKED)
    return model, model.propagate(above=3)


def holds(bar, truth, width):
    lower, estimate, upper = np.moveaxis(bar.data, -1, 0)
    assert np.all((lower <= estimate) & (estimate <= upper))
    return np.all((lower <= truth) & (truth <= upper) & (upper - lower <= width))


def test_a_linear_output_has_its_known_statistics(linear):
    with warnings.catch_warnings(action="error"):
        found = linear.propagate(above=15)
    assert found.bound.data.tolist() == ["lower", "estimate", "upper"]
    assert found.sobol_first.dims == ("input", "bound")
    assert (found.guarantee, found.level, found.above.item()) == ("none", 0.9, 15)
    assert "rest on the model" in found.assumption
    assert holds(found["mean"], 10, 0.01)
    assert holds(found["std"], 5, 0.01)
    assert holds(found.quantiles, stats.norm(10, 5).ppf([0.05, 0.5, 0.95]), 0.1)
    assert holds(found.sobol_first, [0.36, 0.64], 0.01)
    assert holds(found.sobol_total, [0.36, 0.64], 0.01)
    assert holds(found.failure_probability, NORMAL.sf(1), 0.005)


@pytest.mark.parametrize(("probability", "side"), [(1e-6, "above"), (1e-7, "below")])
def test_rare_failures_and_far_quantiles(linear, probability, side):
    share = 1 - probability if side == "above" else probability
    limit = stats.norm(10, 5).ppf(share)
    with pytest.warns(CpceWarning, match="region with no runs"):
        found = linear.propagate(quantiles=[share], **{side: limit})
    assert holds(found.failure_probability, probability, 0.15 * probability)
    assert holds(found.quantiles, limit, 0.2)


def test_a_threshold_out_of_reach_and_one_always_passed():
    x = np.random.default_rng(0).uniform(size=(20, 1))
    model = ConformalPCE([stats.uniform()]).fit(x, x[:, 0])
    lower, estimate, upper = model.propagate(above=2).failure_probability.data
    assert lower == estimate == 0 < upper < 1e-8
    assert holds(model.propagate(below=2).failure_probability, 1, 1e-3)


def test_a_logarithm_does_not_rule_out_failure_at_zero():
    margin = np.exp(X[:, 0] + X[:, 1] / 2) - 0.01
    model = ConformalPCE([NORMAL] * 2).fit(X, margin)
    assert model._model.outputs.each[0].surrogate.parts.transform != IDENTITY
    assert holds(model.propagate(below=0).failure_probability, NORMAL.cdf(-4.605 / 1.25**0.5), 0.01)


def test_the_ceiling_of_a_logarithm_does_not_hide_a_long_tail():
    x = np.random.default_rng(0).uniform(-2, 0.5, size=(20, 1))
    model = ConformalPCE([NORMAL]).fit(x, np.exp(1.5 * x[:, 0]))
    assert model.predict([[3.0]]) < 0.5 * np.exp(4.5)
    found = model.propagate(quantiles=[1 - 1e-5])
    assert holds(found["mean"], np.exp(1.5**2 / 2), 2)
    assert holds(found.quantiles, np.exp(1.5 * NORMAL.isf(1e-5)), 2)


def test_few_runs_earn_a_warning():
    with pytest.warns(CpceWarning, match="errors of just 4 runs"):
        ConformalPCE([NORMAL] * 2).fit(X[:4], KINKED[:4]).propagate()


def test_a_forced_logarithm_is_undone():
    model = ConformalPCE([NORMAL] * 2, transform="log").fit(X, np.exp(X @ [0.3, 0.4]))
    found, law = model.propagate(above=np.exp(2.5)), stats.lognorm(0.5)
    assert holds(found["mean"], law.mean(), 0.002)
    assert holds(found.failure_probability, NORMAL.sf(5), 5e-8)


@pytest.mark.parametrize("name", ["four-branch", "sobol-g"])
def test_most_bars_hold(name):
    found = np.array([bars.trial(name, seed, size=2**16) for seed in range(100, 104)])
    mean_width, failure_width = np.median(found[:, -2:], axis=0)
    assert found[:, :-3].mean() >= 0.8
    assert mean_width < 0.4  # That is, over the width of the plain interval from the runs.
    assert failure_width < 3  # And this is over the probability itself.


def test_bars_are_nested_by_level(kinked):
    model, found = kinked
    narrow = model.propagate(above=3, level=0.5)
    for name, bar in found.items():
        assert (np.diff(bar - narrow[name]) >= 0).all()
        np.testing.assert_array_equal(bar[..., 1], narrow[name][..., 1])
    assert np.ptp(narrow["mean"].data) < 0.7 * np.ptp(found["mean"].data)


def test_row_order_and_units_do_not_matter(kinked):
    laws = [stats.norm(5, 1e3), stats.norm(0, 1e-4)]
    model = ConformalPCE(laws).fit(X[::-1] * [1e3, 1e-4] + [5, 0], 1e6 * KINKED[::-1])
    found = model.propagate(above=3e6)
    for name, bar in kinked[1].items():
        unit = 1e6 if name in ("mean", "std", "quantiles") else 1
        np.testing.assert_allclose(found[name] / unit, bar, rtol=0.02)


def test_a_saved_model_gives_the_same(kinked, tmp_path):
    kinked[0].save(tmp_path / "model.zarr")
    found = ConformalPCE.load(tmp_path / "model.zarr").propagate(above=3)
    xr.testing.assert_identical(found, kinked[1])


def test_each_output_gets_what_it_would_alone_on_any_workers(kinked):
    y = pd.DataFrame({"flat": 2.0, "kinked": KINKED, "other": X[:, 0]})
    with joblib.parallel_config(n_jobs=1):
        model = ConformalPCE([NORMAL] * 2).fit(X, y)
    with joblib.parallel_config(n_jobs=2):
        found = model.propagate(above={"kinked": 3, "flat": 1})
    for name, bar in kinked[1].drop_vars("failure_if_halved").items():
        np.testing.assert_allclose(found[name].sel(output="kinked"), bar, rtol=1e-12)
    flat = found.sel(output="flat")
    np.testing.assert_allclose(flat.quantiles, 2)
    np.testing.assert_allclose([flat["std"], *flat.sobol_total], 0, atol=1e-10)
    assert flat.failure_probability.sel(bound="estimate") == 1
    assert found.failure_probability.sel(output="other").isnull().all()


def test_a_curve():
    times = np.linspace(0, 2, 60)
    y = np.outer(X[:, 0], times) + np.outer(np.sin(X[:, 1]), times**2) + times
    found = ConformalPCE([NORMAL] * 2).fit(X, y).propagate(above=4, level=0.99)
    variances = np.transpose([times**2, times**4 * (1 - np.exp(-2)) / 2])
    assert found.quantiles.dims == ("output", "probability", "bound")
    assert holds(found["mean"], times, 0.1)
    assert holds(found["std"], np.sqrt(variances.sum(axis=1)), 0.2)
    assert holds(found.sobol_first[1:], variances[1:] / variances[1:].sum(axis=1)[:, None], 0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "ols", "degree": 1, "method": "full-conformal"},
        {"solver": "lars", "degree": 3, "method": "split"},
    ],
)
def test_another_solver_gives_its_own_estimates_in_bars_that_hold(settings):
    model = ConformalPCE([NORMAL] * 2, **settings).fit(X, X[:, 0] ** 2 + X[:, 1])
    found, own = model.propagate(), model.describe()
    assert found["mean"][1] == pytest.approx(own["mean"].item(), abs=1e-3)
    assert found["std"][1] == pytest.approx(own.variance.item() ** 0.5, abs=5e-3)
    assert holds(found["std"], np.sqrt(3), 0.4)
    assert holds(found.sobol_total, [2 / 3, 1 / 3], 0.7)


def test_noise_is_part_of_the_output():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 2))
    found = ConformalPCE([NORMAL] * 2).fit(x, x[:, 0] + rng.normal(size=100)).propagate(above=3)
    assert found["std"][1] == pytest.approx(np.sqrt(2), rel=0.15)
    assert holds(found.failure_probability, NORMAL.sf(3 / np.sqrt(2)), 0.1)
    assert holds(found.sobol_first, [0.5, 0], 1)  # The noise might belong to either input.
    assert found.sobol_total[1, 1] < 0.05


def test_a_grid_is_not_trusted_between_its_settings():
    x = np.stack(np.meshgrid(*[[0.0, 1.0]] * 4), axis=-1).reshape(-1, 4)
    model = ConformalPCE([stats.uniform()] * 4).fit(x, np.sum(x**2, axis=1))
    with pytest.warns(CpceWarning, match="between the levels that you ran"):
        assert holds(model.propagate()["mean"], 4 / 3, 4)


def test_other_laws(linear):
    found = linear.propagate({"b": {"law": "uniform", "lower": 0, "upper": 1}})
    assert holds(found["mean"], 12, 0.01)
    with pytest.warns(CpceWarning, match="region with no runs: the variance"):
        assert holds(linear.propagate([stats.norm(8), NORMAL])["mean"], 34, 0.01)


def test_correlated_laws(linear):
    rank, variance = 6 / np.pi * np.arcsin(0.25), 25 + 24 * 0.5
    law = {"law": "normal", "mean": 0, "std": 1, "correlation": {"b": rank}}
    declared = ConformalPCE([NORMAL] * 2, correlation=[[1, rank], [rank, 1]]).fit(X, X @ [3, 4])
    for found in linear.propagate({"a": law}), declared.propagate():
        assert holds(found["std"], np.sqrt(variance), 0.02)
        assert holds(found.sobol_first, np.array([5, 5.5]) ** 2 / variance, 0.01)
        assert holds(found.sobol_total, 0.75 * np.array([9, 16]) / variance, 0.01)


def test_inferred_laws_make_the_mean_as_unsure_as_that_of_the_runs():
    y = X @ [3, 4]
    found = ConformalPCE().fit(X, y).propagate(above=5)
    assert "inferred" in found.assumption
    assert np.ptp(found["mean"].data) == pytest.approx(3.3 * stats.sem(y), rel=0.4)
    assert holds(found["mean"], 0, 6)
    assert holds(found.failure_probability, NORMAL.sf(1), 0.4)


def test_dependence_in_the_runs_withholds_the_indices():
    x = X @ [[1, 1], [0, 0.2]]
    with pytest.warns(CpceWarning, match="withheld"):
        found = ConformalPCE().fit(x, x[:, 1] - x[:, 0]).propagate()
    assert holds(found["std"], 0.2, 0.3)
    assert found.sobol_total.isnull().all()


def test_inputs_that_are_tied_to_the_runs_keep_their_tails():
    x = X @ [[1, 0.9], [0, 0.19**0.5]]
    found = ConformalPCE([NORMAL] * 2).fit(x, x.sum(axis=1)).propagate(above=6)
    assert holds(found.failure_probability, NORMAL.sf(6 / 3.8**0.5), 0.01)


def test_a_table_of_samples(linear):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(20_000, 2)), columns=["b", "a"])
    y = linear.predict(table)
    found = linear.propagate(table, quantiles=[0.5, 0.999, 1 - 1e-6], above=25)
    estimates = found.sel(bound="estimate")
    assert estimates["mean"] == pytest.approx(y.mean())
    assert estimates.failure_probability == pytest.approx(np.mean(y > 25))
    np.testing.assert_allclose(estimates.quantiles[:2], np.quantile(y, [0.5, 0.999]), rtol=2e-3)
    assert found.quantiles[2, 2] == np.inf
    exact = stats.binomtest(int(np.sum(y > 25)), len(y)).proportion_ci(0.9)
    np.testing.assert_allclose(found.failure_probability[::2], exact, rtol=0.05)
    assert holds(found.sobol_total, [0.36, 0.64], 0.05)


def test_a_short_table_does_not_rule_failure_out(linear):
    assert holds(linear.propagate(np.vstack([X, -X]), above=25).failure_probability, 0.02, 0.06)


def test_labels():
    metal = {"law": "categorical", "values": ["steel", "brass", "tin"], "weights": [2, 1, 1]}
    table = pd.DataFrame({"x": X[:, 0], "metal": ["steel", "brass", "tin"] * 10})
    y = table.x + 4 * (table.metal == "tin")
    model = ConformalPCE({"x": NORMAL, "metal": metal}).fit(table, y, groups=False)
    assert holds(model.propagate().sobol_first, [0.25, 0.75], 0.01)
    other = {"metal": {"law": "categorical", "values": ["tin", "steel"], "weights": [3, 1]}}
    assert holds(model.propagate(other)["mean"], 3, 0.01)
    with pytest.raises(InputError, match="Unknown label of 'metal' 'gold'"):
        model.propagate({"metal": {"law": "categorical", "values": ["gold", "tin"]}})
    with pytest.raises(InputError, match="needs the distribution 'categorical'"):
        model.propagate({"metal": NORMAL})


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"above": np.nan}, "finite number"),
        ({"above": "3"}, "finite number"),
        ({"above": [1, 2]}, "one for each output"),
        ({"above": {"z": 1}}, "Unknown output"),
        ({"quantiles": [95]}, "between 0 and 1"),
        ({"quantiles": [1e-12]}, "at least 1e-09"),
        ({"level": 0.999}, "at most 0.99"),
        ({"level": [0.9]}, "between 0 and 1"),
        ({"inputs": [NORMAL]}, "has 1 distributions"),
        ({"inputs": {"c": NORMAL}}, "Unknown input 'c'"),
        ({"inputs": "distributions.toml"}, "list or a dict"),
        ({"inputs": X[:3]}, "3 rows"),
        ({"inputs": np.full((50, 2), np.nan)}, "NaN"),
        ({"inputs": {"a": stats.norm(0, 1e200)}}, "overflow"),
    ],
)
def test_bad_questions_are_refused(linear, asked, message):
    with pytest.raises(InputError, match=message):
        linear.propagate(**asked)


def test_it_needs_a_fit():
    with pytest.raises(NotFittedError):
        ConformalPCE().propagate()


def test_a_law_in_another_unit_is_named(linear):
    with pytest.warns(CpceWarning, match="Nearly all values of 'b' lie outside.*Check its unit"):
        linear.propagate({"b": {"law": "uniform", "lower": 100, "upper": 200}})


def test_a_deviation_that_stems_from_a_very_long_tail_has_a_bar_that_reaches_it():
    law = stats.lognorm(2.5)
    x = np.c_[law.rvs(30, random_state=1), X[:, 1]]
    found = ConformalPCE([law, NORMAL]).fit(x, x[:, 0]).propagate()
    assert found["std"].values[1] < law.std() < found["std"].values[2]


def test_an_inferred_distribution_keeps_its_long_tail_beyond_the_runs():
    law = stats.lognorm(1)
    x = np.c_[law.ppf((np.arange(30) + 0.5) / 30), X[:, 1]]
    found = ConformalPCE().fit(x, x[:, 0]).propagate(above=law.isf(1e-3))
    assert found.failure_probability.values[2] > 1e-3
    far = ConformalPCE().fit(x, x[:, 0]).propagate(quantiles=[0.9999]).quantiles.values[0]
    assert far[2] > law.ppf(0.9999)


def test_quantiles_that_crowd_against_zero_raise_no_numerical_warning():
    with warnings.catch_warnings(action="error"):
        found = smooth_quantiles(stats.gamma(0.1))(np.array([0.0, 2.0]))
    np.testing.assert_allclose(found, stats.gamma(0.1).ppf(NORMAL.cdf([0, 2])), rtol=1e-3)


def test_renaming_the_levels_of_one_result_leaves_the_next_alone(linear):
    linear.predict_interval(X[:2], level=[0.8, 0.9]).lower.to_pandas().columns.name = "mine"
    assert linear.predict_interval(X[:2], level=[0.8, 0.9]).indexes["level"].name == "level"
