import doctest

import numpy as np
import pandas as pd
import pytest
from scipy import io, stats
from sklearn.utils.estimator_checks import parametrize_with_checks

from cpce_flow import ConformalPCE
from cpce_flow import estimator as model_module
from cpce_flow.conformal.metrics import covered
from cpce_flow.study.definition.functions import FUNCTIONS
from tests.problems import SYMMETRIC, points, wavy

X, NEW = points(60, 2, 0), points(7, 2, 1)
Y = wavy(X)


def quick(**settings):
    return ConformalPCE(**{"degree": 3, "solver": "ols", "method": "jackknife+"} | settings)


@pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")
@parametrize_with_checks([ConformalPCE()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_docstrings_example():
    assert doctest.testmod(model_module) == (0, 21)


@pytest.mark.parametrize("level", [0.9, [0.9], (0.9, 0.5)])
@pytest.mark.parametrize("outputs", [None, 1, 2])
def test_dimensions(level, outputs):
    model = quick().fit(X, Y if outputs is None else np.tile(Y[:, None], outputs))
    found, by_output = model.predict_interval(NEW, level), ("output",) * (outputs is not None)
    assert (
        found.lower.dims == found.upper.dims == ("point", *("level",) * np.ndim(level), *by_output)
    )
    assert found.prediction.dims == ("point", *by_output)
    assert found.extrapolated.dims == ("point",)
    assert np.array_equal(found.level, level)
    assert np.array_equal(found.prediction, model.predict(NEW))


def test_each_output_gets_what_it_would_get_alone():
    outputs = pd.DataFrame({"wave": Y, "bowl": 1e9 * np.cosh(X).sum(axis=1)})
    together = quick(solver="lars", method="cv+").fit(X, outputs).predict_interval(NEW, [0.5, 0.9])
    for name, y in outputs.items():
        alone = quick(solver="lars", method="cv+").fit(X, y).predict_interval(NEW, [0.5, 0.9])
        assert together.sel(output=name, drop=True).identical(alone)


def test_columns_are_matched_by_name():
    runs = pd.DataFrame({"note": "ok", "b": X[:, 1], "a": X[:, 0]})
    new = pd.DataFrame({"b": NEW[:, 1], "other": 0, "a": NEW[:, 0]}, index=list("pqrstuv"))
    expected = quick(inputs=[SYMMETRIC] * 2).fit(X, Y).predict(NEW)
    for model in (
        quick(inputs={"a": SYMMETRIC, "b": SYMMETRIC}).fit(runs, Y),
        quick().fit(runs[["a", "b"]], Y),
    ):
        assert model.feature_names_in_.tolist() == ["a", "b"]
        np.testing.assert_allclose(model.predict(new), expected)
        assert model.predict_interval(new).prediction.sel(point="q") == model.predict(new)[1]
    assert not hasattr(model.fit(X, Y), "feature_names_in_")


def test_the_model_keeps_its_own_copy_of_the_runs():
    x, y = X.copy(), Y.copy()
    model = quick(solver="lars", method="full-conformal").fit(x, y)
    x[:], y[:] = 0, 0
    expected = quick(solver="lars", method="full-conformal").fit(X, Y).predict_interval(NEW)
    assert model.predict_interval(NEW).identical(expected)


def test_points_beyond_the_runs_are_flagged():
    new = [X.min(axis=0), X.max(axis=0), [0, 1.5], [X[:, 0].min() - 1e-9, 0]]
    assert quick().fit(X, Y).predict_interval(new).extrapolated.values.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("settings", "guarantee"),
    [
        ({"method": "split"}, "1-alpha"),
        ({"method": "jackknife+", "degree": "auto", "solver": "lars"}, "1-2alpha"),
        ({"method": "cv+"}, "1-2alpha"),
        ({"method": "bootstrap"}, "none"),
        ({"method": "full-conformal", "inputs": None}, "1-alpha"),
        ({"method": "full-conformal", "degree": "auto"}, "approximate"),
        ({"method": "full-conformal", "solver": "lars"}, "approximate"),
        ({"method": "full-conformal", "solver": "lasso", "penalty": 1}, "1-alpha"),
        (
            {"method": "full-conformal", "solver": "lasso", "penalty": 1, "inputs": None},
            "approximate",
        ),
        ({"method": "full-conformal-vote", "solver": "lars", "penalties": [1, 2, 3]}, "1-2alpha"),
        ({"method": "full-conformal-vote", "solver": "lars"}, "approximate"),
        ({"method": "full-conformal-brent", "solver": "lars"}, "approximate"),
        ({"method": "auto", "solver": "auto"}, "1-2alpha"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_every_result_states_its_guarantee(settings, guarantee):
    model = quick(**{"inputs": [SYMMETRIC] * 2} | settings).fit(X, Y)
    assert model.predict_interval(NEW / 2).guarantee == model.guarantee_ == guarantee


@pytest.mark.parametrize(
    ("n", "settings", "solver"),
    [
        (60, {"method": "full-conformal", "degree": 3}, "ols"),
        (60, {"method": "full-conformal", "degree": 7}, "lars"),
        (60, {"method": "full-conformal"}, "lars"),
        (20, {"method": "jackknife+"}, "auto"),
        (401, {"method": "jackknife+"}, "ols"),
    ],
    ids=str,
)
def test_the_automatic_solver_suits_the_method(n, settings, solver):
    x = points(n, 2, 0)
    assert ConformalPCE(**settings).fit(x, wavy(x)).solver_ == solver


def test_the_seed_decides_what_is_random():
    states = [3, 3, 4, np.random.default_rng(3), np.random.RandomState(3), None]
    fits = [quick(method="split", random_state=state).fit(X, Y).predict(NEW)[0] for state in states]
    assert fits[0] == fits[1]
    assert len(set(fits)) == 5


def test_split_predicts_with_the_fit_that_it_calibrated():
    found = quick(method="split", residuals="absolute").fit(X, Y).predict_interval(NEW)
    np.testing.assert_allclose((found.lower + found.upper) / 2, found.prediction)


def test_describe_gives_the_known_indices_of_ishigami():
    x = np.pi * points(400, 3, 0)
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    model = ConformalPCE(
        [stats.uniform(-np.pi, 2 * np.pi)] * 3, degree=12, solver="lars", method="full-conformal"
    )
    found = model.fit(x, y).describe().isel(output=0)
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * 0.01 * np.pi**8 / 225
    total = first + second + joint
    assert (found["mean"], found.variance) == pytest.approx((3.5, total), rel=1e-3)
    np.testing.assert_allclose(found.sobol_first, np.array([first, second, 0]) / total, atol=1e-4)
    np.testing.assert_allclose(
        found.sobol_total, np.array([first + joint, second, joint]) / total, atol=1e-4
    )
    assert found.n_terms == found.sizes["term"]


def test_the_cross_validated_error_is_that_of_left_out_runs():
    errors = [
        Y[i] - quick().fit(np.delete(X, i, 0), np.delete(Y, i)).predict(X[[i]]) for i in range(60)
    ]
    found = quick(method="full-conformal").fit(X, Y).describe().cv_error.item()
    assert found == pytest.approx(np.mean(np.square(errors)) / Y.var())


@pytest.mark.filterwarnings("ignore:Some intervals")
@pytest.mark.parametrize("method", ["jackknife+", "full-conformal"])
@pytest.mark.parametrize(("solver", "degree"), [("ols", 2), ("lars", 3)])
def test_coverage_on_the_truss(shared_data, solver, degree, method):
    """Each design has 200 finite-element runs, and is judged on 200 others."""
    data, coverages = io.loadmat(shared_data / "truss" / "Truss_Validation_Basis.mat"), []
    x, y, laws = data["Xval"], data["Yval"].ravel(), list(FUNCTIONS["truss"].inputs({}).values())
    model = ConformalPCE(laws, degree=degree, solver=solver, method=method)
    designs = np.random.default_rng(0).permutation(10_000).reshape(50, 200)
    for design, others in zip(designs, np.roll(designs, 1, axis=0), strict=True):
        found = model.fit(x[design], y[design]).predict_interval(x[others])
        coverages.append(covered(found.lower.values, found.upper.values, y[others]).mean())
    assert 0.885 <= np.mean(coverages) <= 0.96
