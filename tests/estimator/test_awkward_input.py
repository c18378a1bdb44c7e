import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.conformal.methods import METHODS
from cpce_flow.errors import CpceWarning, InputError
from tests.estimator.test_interface import NEW, X, Y, quick
from tests.problems import SYMMETRIC, points, wavy


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "jacknife"}, r"Did you mean 'jackknife\+'"),
        ({"method": "reference"}, "Unknown method"),
        ({"solver": "LARS"}, "Did you mean 'lars'"),
        ({"solver": ["ols"]}, "Unknown solver"),
        ({"residuals": "abs"}, "Did you mean 'absolute'"),
        ({"degree": 2.5}, "degree.* must be an integer"),
        ({"degree": True}, "degree.* must be an integer"),
        ({"degree": 10}, "60 runs for 66 terms"),
        ({"degree": 7, "method": "split"}, "36 terms to 30 of the 60 runs"),
        ({"q_norm": 0}, "q_norm"),
        ({"max_interaction": 0}, "max_interaction"),
        ({"solver": "lasso"}, "needs a penalty"),
        ({"solver": "lasso", "penalty": -1}, "above 0"),
        ({"penalty": 1}, "belongs to the solver 'lasso'"),
        ({"method": "full-conformal-refit"}, "does not work with the solver 'ols'"),
        ({"residuals": "absolute", "lower_tail_share": 0.1}, "one tail"),
        ({"folds": 1}, "folds"),
        ({"penalties": 3}, "list of numbers"),
        ({"random_state": -1}, "random_state"),
        ({"inputs": [SYMMETRIC]}, "1 distribution and X has 2 columns"),
        ({"inputs": SYMMETRIC}, "a distribution for each input"),
        ({"inputs": [stats.norm] * 2}, r"inputs\[0\] must be a frozen"),
        ({"inputs": [stats.norm(0, -1)] * 2}, "do not make one norm distribution"),
        ({"inputs": [stats.lognorm(1)] * 2}, "'x1' is lognormal, so it must be above 0"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises(InputError, match=message):
        quick(**settings).fit(X, Y)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, np.where(np.arange(60) == 7, np.nan, Y), "first in row 7"),
        (X, np.ma.masked_array(Y, np.arange(60) == 7), "first in row 7"),
        (X, Y[:59], "60 rows and y has 59"),
        (X, Y * 1e200, "Change its units"),
        (X[:, 0], Y, "Reshape your data"),
        (pd.DataFrame({"a": X[:, 0], "b": np.inf}), Y, "column 'b'"),
        (pd.DataFrame({"a": X[:, 0], "b": "failed"}), Y, "Column 'b' of X holds 'failed'"),
        (pd.DataFrame({"a": X[:, 0], "b": pd.Timestamp(0)}), Y, "Column 'b'"),
        (pd.DataFrame(X, columns=["a", "a"]), Y, "two columns called 'a'"),
    ],
    ids=range(9),
)
def test_bad_data_name_their_place(x, y, message):
    with pytest.raises(InputError, match=message):
        quick().fit(x, y)


def test_a_missing_column_is_named_with_the_nearest():
    model = quick().fit(pd.DataFrame(X, columns=["load", "span"]), Y)
    with pytest.raises(InputError, match=r"'load'\. Did you mean 'Load'"):
        model.predict(pd.DataFrame(NEW, columns=["Load", "span"]))


@pytest.mark.parametrize("solver", ["ols", "lars", "auto"])
def test_a_constant_input_is_dropped_and_named(solver):
    constant = 1e9 + 1e-7 * np.sign(X[:, :1])  # It varies in its last digit.
    with pytest.warns(CpceWarning, match="'x3' is constant"):
        model = quick(solver=solver).fit(np.c_[1e-12 * X, constant], Y)
    found = model.predict_interval(np.c_[1e-12 * NEW, np.r_[np.full(6, 1e9), 0]])
    expected = quick(solver=solver).fit(X, Y).predict_interval(NEW)
    np.testing.assert_allclose(found.upper, expected.upper, rtol=1e-5)
    assert found.extrapolated.values.tolist() == [*expected.extrapolated.values[:6], True]


def test_duplicates_do_not_count_as_evidence():
    with pytest.warns(CpceWarning, match="30 of the 40 runs are duplicates"):
        model = quick(degree=1).fit(np.tile(X[:10], (4, 1)), np.tile(Y[:10], 4))
    with pytest.warns(CpceWarning, match="needs at least 19 runs"):
        assert np.isinf(model.predict_interval(NEW).upper).all()


def test_a_point_that_breaks_a_relation_among_the_inputs_is_extrapolated():
    with pytest.warns(CpceWarning, match="'x1', 'x3' are collinear"):
        model = quick().fit(np.c_[X, (2e3 * X[:, 0] + 5).round(3)], Y)
    found = model.predict_interval([[0.1, 0.0, 205.0], [0.1, 0.0, 215.0]])
    assert found.extrapolated.values.tolist() == [False, True]


def test_few_values_cap_the_degree():
    x = np.c_[X[:, 0], X[:, 1].round()]
    with pytest.warns(CpceWarning, match=r"'x2' takes 3 values, .* caps its degree at 2"):
        model = quick(degree=5, method="full-conformal").fit(x, wavy(x))
    assert model.describe().multi_index.max("term").values.tolist() == [5, 2]
    assert model.guarantee_ == "approximate"


@pytest.mark.parametrize(
    ("settings", "x", "y", "message"),
    [
        ({}, np.r_[X, X[:3]], np.r_[Y, Y[:3]], "3 of the 63 runs are duplicates"),
        ({}, X @ [[1, 0, 1], [0, 1, 1]], Y, "'x1', 'x2', 'x3' are collinear"),
        ({}, np.c_[X, X[:, 0] ** 2], Y, "only 16 of the 20 terms"),
        ({}, X, np.full(60, 0.1), "'y' is constant"),
        ({}, X, np.random.default_rng(0).normal(size=60), "no better than the mean"),
        (
            {"inputs": [SYMMETRIC, stats.uniform(-5, 10)]},
            X,
            Y,
            "contradict the distribution of 'x2'",
        ),
        ({"inputs": [SYMMETRIC, stats.uniform(-0.9, 2)]}, X, Y, "'x2': they lie outside"),
        (
            {"inputs": [stats.norm(0, 0.6)] * 2},
            np.r_[X, [[0, 4.5]]],
            np.r_[Y, 4],
            "distribution of 'x2'",
        ),
        ({"method": "naive-jackknife+"}, X, Y, "too narrow"),
        ({"method": "naive-full-conformal"}, X, Y, "too narrow"),
    ],
    ids=range(10),
)
def test_what_the_user_should_know_is_said(settings, x, y, message):
    with pytest.warns(CpceWarning) as said:
        quick(**settings).fit(x, y)
    assert any(message in str(warning.message) for warning in said)
    assert said[0].filename == __file__


@pytest.mark.parametrize(
    ("settings", "needs"),
    [
        ({}, "199 runs"),
        ({"residuals": "absolute"}, "99 runs"),
        ({"method": "split"}, "398 runs"),
        ({"method": "bootstrap"}, "199 resamples"),
    ],
)
def test_too_few_runs_warn_once_with_the_number_needed(settings, needs):
    model = quick(**settings).fit(X, np.c_[Y, -Y])
    with pytest.warns(CpceWarning, match=f"level 0.99 needs at least {needs}") as said:
        found = model.predict_interval(NEW, [0.9, 0.99])
    assert [each.message.code for each in said].count("too-few-runs") == 1
    assert np.isinf(found.upper).all(["point", "output"]).values.tolist() == [False, True]


@pytest.mark.filterwarnings("error")
def test_a_one_sided_interval_is_no_cause_for_a_warning():
    found = quick(lower_tail_share=0).fit(X, Y).predict_interval(NEW)
    assert (found.lower == -np.inf).all()
    assert np.isfinite(found.upper).all()


def test_an_unbounded_conformal_set_is_mentioned():
    with pytest.warns(CpceWarning, match="unbounded"):
        found = quick(method="full-conformal").fit(X, Y).predict_interval([[9.0, 9.0]])
    assert found.upper == np.inf


def test_a_point_outside_the_support_is_not_clipped():
    model = quick(inputs=[SYMMETRIC] * 2).fit(X, X[:, 0] ** 2)
    with pytest.warns(CpceWarning, match="outside its support"):
        assert model.predict([[3.0, 0.0]]) == pytest.approx(9)


@pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("far", [1e6, 1e40, 1e80, 1e200])
def test_a_point_in_wrong_units_gives_numbers_or_an_error_but_no_nan(method, far):
    model = ConformalPCE(
        degree=3,
        solver="ols" if method == "full-conformal" else "lars",
        method=method,
        grid_points=5,
    )
    try:
        found = model.fit(X, Y).predict_interval([[far, -far]])
    except InputError as error:
        assert "too far from the runs" in str(error)  # noqa: PT017
    else:
        assert far < 1e200
        assert found.extrapolated
        assert found.lower <= found.upper


@pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_smallest_designs_give_no_nan(method, n):
    x = points(n, 2, 0)
    found = (
        ConformalPCE(method=method, grid_points=5)
        .fit(x, wavy(x))
        .predict_interval(NEW[:2], [0.2, 0.9])
    )
    assert (found.lower <= found.upper).all()
