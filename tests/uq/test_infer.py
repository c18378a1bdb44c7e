"""Inference: against closed forms and quadrature, its checks, and the tables that it takes."""

import warnings
from dataclasses import replace

import inference
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.runs.runs import Quantity
from cpce_flow.uq.inference import sampler
from cpce_flow.uq.inference.likelihood import SurrogateError

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["a", "b", "load"])
BOX = pd.DataFrame(stats.norm.cdf(X), columns=X.columns)
SLOPES = np.array([[1, 0.5, 1], [0.2, -1, 2]])
TESTS = pd.DataFrame({"load": [-1, 0.5, 1], "u": [-0.3, 1.3, np.nan], "v": [-2.4, 0.5, 1.7]})


def linear(**settings):
    y = pd.DataFrame(X.values @ SLOPES.T, columns=["u", "v"])
    return ConformalPCE([stats.norm()] * 3, **settings).fit(X, y)


@pytest.fixture(scope="module")
def model():
    return linear()


@pytest.fixture(scope="module")
def found(model):
    return model.infer(TESTS, {"u": 0.1, "v": "10%"})


@pytest.fixture(scope="module")
def boxed():
    """Its output does not depend on b."""
    return ConformalPCE([stats.uniform()] * 3).fit(BOX, (BOX.a + BOX.load).rename("y"))


@pytest.fixture(scope="module")
def rough():
    return ConformalPCE([stats.uniform()] * 3).fit(BOX[:25], kinked(BOX[:25]))


def kinked(x):
    return (2 * x.a + np.abs(x.b - x.load) + 0.3 * np.abs(x.a - 0.4)).rename("y")


def said(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **keywords)
    return result, {
        w.message.code: str(w.message) for w in caught if isinstance(w.message, CpceWarning)
    }


def flat(found):
    return found.samples.values.reshape(-1, found.sizes["input"])


def assert_normal(found, mean, covariance):
    whitened = (flat(found) - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    np.testing.assert_allclose(whitened.mean(axis=0), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(len(mean)).squeeze(), atol=0.1)
    deviations = np.sqrt(np.diag(covariance))[:, None]
    scores = (found.parameter.values - np.reshape(mean, (-1, 1))) / deviations
    np.testing.assert_allclose(scores, [[-1.645, 0, 1.645]] * len(mean), atol=0.15)


def conditioned(prior, rows, values, variances):
    gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + np.diag(variances))
    return gain @ values, prior - gain @ rows @ prior


def closed_form():
    rows, values = SLOPES[[0, 0, 1, 1, 1]], np.r_[TESTS.u[:2], TESTS.v]
    deviations, loads = np.r_[0.1, 0.1, 0.1 * TESTS.v], np.r_[TESTS.load[:2], TESTS.load]
    return conditioned(np.eye(2), rows[:, :2], values - rows[:, 2] * loads, deviations**2)


def test_a_linear_gaussian_problem_has_its_closed_form(found):
    assert found.samples.dims == ("chain", "draw", "input")
    assert (found["input"].values.tolist(), found.consistent) == (["a", "b"], True)
    assert_normal(found, *closed_form())


def test_a_known_input_shifts_the_prior_of_a_correlated_one():
    ranks = np.array([[1, 0.3, 0.7], [0.3, 1, 0], [0.7, 0, 1]])
    found = linear(correlation=ranks).infer({"load": 1.5, "u": 2.0}, 0.5)
    rows = np.array([[0, 0, 1], SLOPES[0]])
    mean, covariance = conditioned(2 * np.sin(np.pi / 6 * ranks), rows, [1.5, 2], [0, 0.25])
    assert_normal(found, mean[:2], covariance[:2, :2])


def test_a_gap_in_a_known_input_follows_its_distribution(model):
    tests = {"b": 0.0, "load": [np.nan, 1.0], "u": [2.5, 1.2]}
    found, codes = said(model.infer, tests, 0.5)
    assert "row 0" in codes["missing-values"]
    assert_normal(found, *conditioned(np.eye(1), np.ones((2, 1)), [2.5, 0.2], [1.25, 0.25]))


def test_a_heading_may_be_an_expression_with_a_further_input(model):
    tests = {"b": 0.0, "load": 0.0, "u + offset": [1.0, 1.2]}
    found = model.infer(tests, 0.1, {"offset": stats.norm(0, 0.5)})
    assert found["input"].values.tolist() == ["a", "offset"]
    assert_normal(found, *conditioned(np.diag([1, 0.25]), np.ones((2, 2)), [1, 1.2], [0.01] * 2))


@pytest.mark.parametrize("error", [0.1, 1e-4])
def test_two_modes_get_their_weights(error):
    model = ConformalPCE([stats.norm(0.4), stats.norm()]).fit(X[["a", "b"]], X.a**2 + X.b)
    found, codes = said(model.infer, {"b": 0.0, "y": 1.44}, error)
    a = np.linspace(-2, 2, 400_001)
    density = stats.norm.pdf(a, 0.4) * stats.norm.pdf(a**2, 1.44, error)
    assert np.mean(flat(found) > 0) == pytest.approx(density @ (a > 0) / density.sum(), abs=0.03)
    assert "Separate values of 'a'" in codes["not-identified"]


def test_nine_narrow_modes_get_their_weights():
    x = 2 * BOX[["a", "b"]] - 1
    model = ConformalPCE([stats.uniform(-1, 2)] * 2).fit(x, (x**3 - x / 2).add_prefix("y "))
    for values in flat(model.infer({"y a": 0, "y b": 0}, 1e-6)).T:
        shares = np.histogram(values, [-1, -0.3, 0.3, 1])[0] / len(values)
        np.testing.assert_allclose(shares, [0.25, 0.5, 0.25], atol=0.04)


def test_too_many_modes_are_said_to_be_so():
    x = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (24, 6))).add_prefix("x")
    model = ConformalPCE([stats.uniform(-1, 2)] * 6).fit(x, (x**2).add_suffix(" squared"))
    assert "not-converged" in said(model.infer, [0.25] * 6, 0.01)[1]


def test_many_tests_do_not_tell_apart_what_the_simulator_cannot():
    own = inference.DEVELOPMENT["truss"]._replace(tests=20)  # Only a product of the two matters.
    rng = np.random.default_rng(4)  # The fit to this design gives them slightly different effects.
    found = inference.inferred(inference.fitted(own, rng), *own.campaign(rng)[1:])
    assert np.log(flat(found)).std(axis=0).min() > 0.7 * 0.1 / np.sqrt(2)


def test_a_misfit_is_not_put_down_to_the_surrogate():
    model = ConformalPCE([stats.uniform()] * 3).fit(BOX, np.exp(BOX.a * BOX.load) + np.sin(BOX.b))
    load = np.linspace(0.05, 0.95, 30)
    tests = {"b": 0.5, "load": load, "y": np.exp(0.3 * load) + np.sin(0.5) + 0.1 * np.cos(9 * load)}
    found, codes = said(model.infer, tests, 0.01)
    assert "inconsistent-measurements" in codes
    assert "surrogate-error" not in codes
    assert "inconsistent-measurements" in said(model.suggest, 1, inputs=found)[1]


def test_a_thin_bent_ridge_is_sampled_along_its_length():
    model = ConformalPCE([stats.uniform(1, 2)] * 2).fit(x := 1 + 2 * BOX[["a", "b"]], x.a * x.b)
    found, codes = said(model.infer, [3.0], 0.003)
    assert stats.kstest(flat(found)[:, 0], stats.loguniform(1, 3).cdf).statistic < 0.05
    assert "only in combination" in codes["not-identified"]
    assert "not-converged" not in codes


def test_an_error_that_is_left_out_is_inferred(model):
    rng = np.random.default_rng(1)
    tests = pd.DataFrame(rng.normal([0.7, -0.4], [0.02, 0.3], (40, 2)), columns=["u", "v"])
    found = model.infer(tests.assign(load=0))
    np.testing.assert_allclose(found.error.sel(bound="estimate"), tests.std(), rtol=0.06)
    inverse = np.linalg.inv(SLOPES[:, :2])
    assert_normal(
        found, inverse @ tests.mean(), 1.05 * inverse * tests.var().values / 40 @ inverse.T
    )
    assert model.infer(tests, {"u": 0.02}).error.output.values.tolist() == ["v"]


def test_a_label_is_inferred_and_goes_on_as_a_label():
    inputs = {"a": stats.norm(), "metal": {"law": "categorical", "values": ["tin", "zinc", "iron"]}}
    x = X[["a"]].assign(metal=["tin", "zinc", "iron", "zinc"] * 10)
    model = ConformalPCE(inputs).fit(x, x.a + x.metal.map({"tin": 0, "zinc": 1, "iron": 2}))
    found, chances = model.infer({"a": 0.0, "y": 1.6}, 0.5), stats.norm.pdf([0, 1, 2], 1.6, 0.5)
    shares = np.bincount(flat(found)[:, 0].astype(int)) / 4000
    np.testing.assert_allclose(shares, chances / chances.sum(), atol=0.03)
    assert found.parameter.values.tolist() == [[1, 2, 2]]
    assert model.propagate(found)["mean"][1] == pytest.approx(shares @ [0, 1, 2], abs=0.01)


def along_time(model):
    runs = replace(model._model.runs, quantities=(Quantity("v", axis="time"),))
    return model._adopt(replace(model._model, runs=runs))


def test_the_error_of_interpolation_counts():
    times, between = np.arange(1, 9), np.arange(1.5, 8)
    y = pd.DataFrame(np.outer(3 + X.a, np.sin(times)), columns=[f"v {t}" for t in times])
    model = along_time(ConformalPCE([stats.norm()]).fit(X[["a"]], y))
    found = model.infer({"time": between, "v": 3.5 * np.sin(between)}, 1e-3)
    assert found.consistent
    assert found.parameter[0, 0] < 0.5 < found.parameter[0, 2]


def test_a_curve_may_be_measured_between_its_places():
    times = np.arange(1, 7)
    y = pd.DataFrame(np.outer(X.a, times) + X.b.values[:, None], columns=[f"v {t}" for t in times])
    model = along_time(ConformalPCE([stats.norm()] * 2, reduce=True).fit(X[["a", "b"]], y))
    long = xr.Dataset({"v": ("time", [1.0, 1.9, 3.1])}, {"time": [1, 2.5, 5.25]})
    rows = np.column_stack([long.time, np.ones(3)])
    assert_normal(model.infer(long, 0.2), *conditioned(np.eye(2), rows, long.v.values, [0.04] * 3))
    wide = model.infer({"v 1": 1.0, "v 4": 2.5}, {"v": 0.2})
    assert_normal(wide, *conditioned(np.eye(2), np.array([[1, 1], [4, 1]]), [1, 2.5], [0.04] * 2))
    with pytest.raises(InputError, match="'time' is 7, and the model has 'v' only from 1 to 6"):
        model.infer({"time": 7, "v": 1.0}, 0.2)
    with pytest.raises(InputError, match="Add the column 'time'"):
        model.infer({"v": 1.0}, 0.2)


def test_without_declared_distributions_the_answer_is_still_continuous():
    found = ConformalPCE().fit(BOX, BOX.a + BOX.load).infer({"b": 0.5, "load": 0.2, "y": 0.7}, 1e-4)
    assert_normal(found, [0.5], np.array([[1e-8]]))


def test_repeated_tests_do_not_average_the_surrogates_error_away(rough):
    point = pd.DataFrame({"a": [0.5], "b": 0.3, "load": 0.6})
    test = point.drop(columns="a").assign(y=kinked(point))
    (one, codes), many = said(rough.infer, test, 1e-3), rough.infer(test.iloc[[0] * 100], 1e-3)
    assert np.ptp(many.parameter.values) > 0.85 * np.ptp(one.parameter.values) > 0.02
    assert "surrogate-error" in codes
    assert "surrogate-error" not in said(rough.infer, test, 0.3)[1]


def test_outputs_that_share_their_error_do_not_average_it_away(rough):
    y = pd.DataFrame({f"copy {name}": kinked(BOX[:25]) for name in "abcdefgh"})
    copies = ConformalPCE([stats.uniform()] * 3).fit(BOX[:25], y)
    one = rough.infer({"b": 0.3, "load": 0.6, "y": 1.33}, 1e-3)
    many = copies.infer({"b": 0.3, "load": 0.6, **dict.fromkeys(y, 1.33)}, 1e-3)
    assert np.ptp(many.parameter.values) > 0.7 * np.ptp(one.parameter.values)


def test_intervals_hold_where_those_of_an_exact_surrogate_do_not():
    own = inference.DEVELOPMENT["franke"]
    (held, _, flagged), (naive, _, _), _ = np.mean(
        [inference.trial(own, s) for s in range(100, 108)], 0
    )
    assert held >= 0.75 > 0.5 >= naive
    assert flagged <= 0.125


def test_runs_that_are_suggested_for_the_samples_sharpen_the_answer(rough):
    tests = pd.DataFrame({"a": 0.42, "b": [0.3], "load": 0.35})
    tests = tests.assign(y=kinked(tests)).drop(columns="a")
    before = rough.infer(tests, 1e-3)
    new = rough.suggest(4, inputs=pd.DataFrame({"a": flat(before)[:, 0], "b": 0.3, "load": 0.35}))
    x = pd.concat([BOX[:25], new], ignore_index=True)
    after = ConformalPCE(rough.inputs).fit(x, kinked(x), chosen=x.index >= 25).infer(tests, 1e-3)
    lower, _, upper = after.parameter.values[0]
    assert lower < 0.42 < upper < lower + 0.8 * np.ptp(before.parameter.values)


def test_row_order_and_units_do_not_matter_and_the_seed_decides(model, found):
    error = {"u": 0.1, "v": "10%"}
    assert model.infer(TESTS.iloc[::-1, ::-1], error).identical(found)
    y = pd.DataFrame(1e-12 * X.values @ SLOPES.T, columns=["u", "v"])
    small = ConformalPCE([stats.norm()] * 3, random_state=1).fit(X, y)
    other = small.infer(TESTS * [1, 1e-12, 1e-12], error | {"u": 1e-13})
    assert_normal(other, *closed_form())
    assert not np.allclose(other.samples, found.samples, atol=1e-3)


def test_the_likelihood_is_that_of_a_normal_vector():
    rng = np.random.default_rng(0)
    error = SurrogateError(rng.random(7) + 0.1, rng.normal(size=(7, 3)), rng.random(7))
    residuals, deviations, factors = rng.normal(size=(4, 7)), rng.random((4, 7)), rng.random(4) + 1
    root, rest = error.units[:, None] * error.root, error.units**2 * error.rest
    expected = [
        stats.multivariate_normal(cov=s**2 * root @ root.T + np.diag(rest + d**2)).logpdf(r)
        for r, d, s in zip(residuals, deviations, factors, strict=True)
    ]
    constant = 7 * np.log(2 * np.pi) + 2 * np.log(error.units).sum()
    found = -(np.add(*error.squares(residuals, deviations, factors)) + constant) / 2
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("tests", "words"),
    [
        ({"load": 0.5, "y": 1.8}, "'y' is missed by"),
        ({"load": [0.2, 0.5, 0.8, 0.3], "y": [0.7, 1.0, 1.3, 0.95]}, "'y' in row 3"),
    ],
)
def test_measurements_that_nothing_explains_are_flagged(boxed, tests, words):
    found, codes = said(boxed.infer, tests, 0.02)
    assert not found.consistent
    assert words in codes["inconsistent-measurements"]


def test_a_misfit_is_flagged_under_an_unbounded_prior_or_an_inferred_error(model, boxed):
    assert not model.infer({"b": 0, "load": 0, "u": 9.0}, 0.01).consistent
    assert not boxed.infer({"load": 0.5, "y": 3 + np.linspace(-0.01, 0.01, 12)}).consistent
    assert not boxed.infer({"load": 0.5, "y": 25.4}).consistent


@pytest.mark.parametrize(("y", "at_edge"), [(1.0, False), (1.5, True), (0.51, True)])
def test_it_names_an_idle_input_and_an_answer_at_the_edge(boxed, y, at_edge):
    found, codes = said(boxed.infer, {"load": 0.5, "y": y}, 0.03)
    assert found.consistent
    assert "say little about 'b'," in codes["not-identified"]
    assert ("for 'a' lies" in codes.get("prior-edge", "")) == at_edge
    assert codes.keys() <= {"not-identified", "prior-edge"}


def test_an_answer_beyond_the_runs_is_named(boxed):
    found, codes = said(
        boxed.infer, {"b": 0.5, "load": 0.5, "y": 2.5}, 0.01, {"a": stats.uniform(0, 4)}
    )
    assert found.parameter[0, 1] == pytest.approx(2, abs=0.01)
    assert "beyond the runs, in 'a'." in codes["remote-answer"]


def test_a_sampler_that_cannot_move_says_so(model, monkeypatch):
    monkeypatch.setattr(sampler._Walk, "move", lambda *_, **__: None)
    assert "not-converged" in said(model.infer, TESTS, 0.1)[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"w": 1.0},), "no column for an output"),
        (({"lod": 1.0, "u": 1.0},), "the column 'lod', and lacks 'load'"),
        (({"load (kN)": 1.0, "u": 1.0},), "and lacks 'load'"),
        (({"u (mm)": 1.0},), "and lacks 'u'"),
        ((pd.Series([1.0, 2.0], name="w"),), "no column for an output"),
        (({"u": np.ma.masked_all(2)},), "0 measured values"),
        (({"u +": 1.0},), "no output and no expression"),
        (({"u": ["1", "high"]},), "'high', which is not a number"),
        (({"u": [np.inf]},), "holds inf"),
        (({"u": [np.nan]},), "0 measured values"),
        (({"u": np.zeros(5001)},), "5,001 measured values"),
        (({"u": np.ones(22), "a": [1] + [np.nan] * 21},), "At most 20 such gaps"),
        (({"a": 1, "b": 1, "load": 1, "u": 1},), "none is left to infer"),
        (([1.0, 2.0, 3.0],), "a column for each output"),
        (({"u": 1.0}, 0), "a number above 0"),
        (({"u": 1.0}, "2 percent"), "such as '2%'"),
        (({"u": 0.0}, "2%"), "would make it exact"),
        (({"u": 1.0}, {"v": 0.1}), "Unknown measured column in error 'v'"),
        (({"u": 1.0}, 0.1, X), "distributions, and not samples"),
        (({"u": 1.0}, 0.1, None, 90), "between 0 and 1"),
        (({"sqrt(u)": 1.0}, 0.1), "has no finite value"),
    ],
)
def test_bad_input_is_refused(model, arguments, words):
    with pytest.raises(InputError, match=words):
        model.infer(*arguments)


def test_arviz_reads_the_dataset(found, tmp_path):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    found.to_netcdf(tmp_path / "found.nc")
    summary = arviz.summary(xr.load_dataset(tmp_path / "found.nc"), var_names="samples", round_to=6)
    np.testing.assert_allclose(summary["mean"], flat(found).mean(axis=0), atol=1e-5)
    assert (summary.r_hat < 1.01).all()
    assert (summary.ess_bulk > 1000).all()


def test_samples_update_a_rare_risk_while_the_other_inputs_keep_theirs(model, found):
    risk = model.propagate(found, quantiles=(), above={"v": 8.0})
    expected = stats.norm.sf(8, flat(found) @ SLOPES[1, :2], 2).mean()
    assert expected < 1e-4
    np.testing.assert_allclose(risk.failure_probability.sel(output="v"), expected, rtol=0.15)
    assert model.propagate(
        pd.DataFrame(flat(found), columns=["a", "b"]), (), above={"v": 8.0}
    ).identical(risk)
    runs = model.suggest(4, inputs=found.samples)
    assert runs.a.isin(flat(found)[:, 0]).all()
    with pytest.raises(InputError, match="the column 'laod', and lacks 'load'"):
        model.propagate(X.rename(columns={"load": "laod"}))


def test_an_input_that_the_samples_lack_stays_correlated_with_theirs():
    ranks = np.array([[1, 0, 0.7], [0, 1, 0], [0.7, 0, 1]])
    samples = pd.DataFrame({"a": stats.norm(1, 0.1).ppf((np.arange(4000) + 0.5) / 4000)})
    found, r = (
        linear(correlation=ranks).propagate(samples).sel(output="u", bound="estimate"),
        0.7167,
    )
    assert found["mean"] == pytest.approx(1 + r, abs=0.04)
    assert found["std"] ** 2 == pytest.approx(0.01 * (1 + r) ** 2 + 1.25 - r**2, rel=0.06)


def test_a_design_is_chosen_under_the_samples():
    inputs = {"a": stats.norm(), "b": stats.norm(), "load": {"nominal": [-3, 9]}}
    x = X.assign(load=12 * BOX.load - 3)
    model = ConformalPCE(inputs).fit(x, x.load - x.a - x.b)
    samples = pd.DataFrame({"a": stats.norm(2, 0.1).ppf((np.arange(1000) + 0.5) / 1000)})
    found = model.optimize(minimize="load", failure="y < 0", probability=1e-3, inputs=samples)
    np.testing.assert_allclose(found.nominal, [2, 0, 2 + 3.09 * 1.005], atol=0.05)
