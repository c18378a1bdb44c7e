"""Cross-validated predictions and intervals, against refits by hand."""

import numpy as np
import pytest

from cpce_flow import ConformalPCE
from cpce_flow.conformal.methods import METHODS
from cpce_flow.model.validation import cross_validate
from cpce_flow.report.model.outputs import examined_columns, find_curves
from tests.problems import SYMMETRIC, points, wavy

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")


def cross_validated(estimator, levels):
    return cross_validate(estimator._model, levels)


X = points(24, 2, 0)
Y = wavy(X)
LINEAR = {"degree": 1, "solver": "ols"}


def line_through(x, y, at):
    slopes = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y)[0]
    return slopes[0] + at @ slopes[1:]


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("transform", ["none", "log"])
def test_an_interval_comes_from_the_errors_of_the_other_groups(size, transform):
    groups, y = np.arange(24) // size, np.exp(Y)
    model = ConformalPCE(**LINEAR, method="jackknife+", transform=transform).fit(X, y, groups)
    fitted, undo = (Y, np.exp) if transform == "log" else (y, np.asarray)
    centres = np.array(
        [
            line_through(X[groups != g], fitted[groups != g], at)
            for g, at in zip(groups, X, strict=True)
        ]
    )
    check = cross_validated(model, [0.5])
    for run, group in enumerate(groups):
        others = np.sort((fitted - centres)[groups != group])
        # Beyond each bound lies a quarter of all groups, 6 runs, of which one is the run's own.
        expected = undo(centres[run] + np.array([0, others[6 - size], others[size - 7]]))
        found = check.prediction[run, 0], check.lower[run, 0], check.upper[run, 0]
        np.testing.assert_allclose(found, expected)
    inside = (check.lower <= y[:, None]) & (y[:, None] <= check.upper)
    assert np.array_equal(check.inside[0], inside)
    assert check.n_groups == 24 // size


def test_a_runs_own_score_gives_it_no_bound():
    model = ConformalPCE(**LINEAR, method="jackknife+").fit(X[:19], Y[:19])
    assert np.isfinite(model.predict_interval(X).upper).all()
    check = cross_validated(model, [0.9, 0.5])
    assert np.isinf(check.upper).all()
    assert check.bounded.tolist() == [False, True]


def test_the_default_predicts_as_a_fit_without_the_run_does():
    x, y = X[:12], np.exp(3 * Y[:12])
    check = cross_validated(ConformalPCE([SYMMETRIC] * 2).fit(x, y), [0.6])
    for run in 0, 7:
        alone = ConformalPCE([SYMMETRIC] * 2).fit(np.delete(x, run, 0), np.delete(y, run))
        assert check.prediction[run, 0] == pytest.approx(alone.predict(x[[run]])[0], rel=1e-3)
    inside = (check.lower <= check.truth) & (check.truth <= check.upper)
    assert np.array_equal(check.inside[0], inside)
    assert inside.sum() == 8  # Two of the twelve scores are at or beyond each rank.


@pytest.mark.parametrize(
    ("settings", "calibration"),
    [
        (LINEAR | {"method": "split"}, None),
        (LINEAR | {"method": "cv+"}, np.arange(307) % 3 == 0),
        ({"degree": 1}, None),  # Its equal folds leave some of the 307 runs over.
    ],
)
def test_each_error_is_matched_with_its_own_run(settings, calibration):
    x = points(307, 2, 1)
    y = np.c_[np.ones(307), wavy(x)]
    model = ConformalPCE(**settings).fit(x, y, calibration=calibration)
    check, kept = cross_validated(model, [0.9]), model._model.outputs.each[1].predictor
    assert len(check.x) < 307
    np.testing.assert_allclose(check.truth[:, 1], wavy(check.x))
    np.testing.assert_allclose(check.errors[:, 1], kept.errors, atol=1e-9)
    if settings.get("method") == "split":
        np.testing.assert_allclose(check.prediction, model.predict(check.x))
    if calibration is not None:
        assert np.array_equal(check.x, x[calibration])


@pytest.mark.parametrize(
    "method", sorted(set(METHODS) - {"adaptive", "jackknife+", "cv+", "split"})
)
def test_a_method_that_keeps_no_errors_is_calibrated_without_the_run(method):
    def fit(rows):
        settings = {"degree": 2, "method": method, "grid_points": 5, "resamples": 9}
        return ConformalPCE([SYMMETRIC] * 2, **settings).fit(X[rows], Y[rows])

    check, expected = (
        cross_validated(fit(slice(14)), [0.6]),
        fit(slice(13)).predict_interval(X[[13]], 0.6),
    )
    assert not check.ranked
    for name in "prediction", "lower", "upper":
        assert getattr(check, name)[13, 0] == pytest.approx(expected[name].item())


@pytest.mark.parametrize("method", ["adaptive", "bootstrap"])
def test_coarse_runs_serve_the_fits_without_a_run_too(method):
    coarse = points(60, 2, 5), 0.9 * wavy(points(60, 2, 5))
    model = ConformalPCE([SYMMETRIC] * 2, method=method, resamples=2)
    check = cross_validated(model.fit(X[:8], Y[:8], coarse=coarse), [0.3])
    expected = model.fit(X[:7], Y[:7], coarse=coarse).predict(X[[7]])
    assert check.prediction[7] == pytest.approx(expected, rel=1e-3)
    assert check.prediction[7] != pytest.approx(model.fit(X[:7], Y[:7]).predict(X[[7]]), rel=1e-2)


def test_of_very_many_outputs_some_are_examined_and_predict_as_before():
    t = np.linspace(1, 2, 1_000)
    y = X[:12, :1] * t + X[:12, 1:] ** 2 * t**2
    model = ConformalPCE(degree=1).fit(X[:12], y)
    columns = examined_columns(model._model, "y2")
    assert {0, 1, 999, np.argmax(model._model.outputs.cv_errors)} <= set(columns)
    assert len(columns) <= 402
    narrow = ConformalPCE()._adopt(model._model.select(columns))
    whole = model.predict_interval(X, 0.6).isel(output=columns)
    np.testing.assert_allclose(narrow.predict_interval(X, 0.6).upper, whole.upper)
    (curve,) = find_curves(narrow._model)
    assert np.array_equal(curve.positions, columns + 1)
    errors = cross_validated(narrow, [0.6]).typical_errors
    np.testing.assert_allclose(errors**2 / y.var(axis=0)[columns], narrow._model.outputs.cv_errors)
