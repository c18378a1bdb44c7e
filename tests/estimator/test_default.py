"""The default's remainder and logarithm, and the logarithm that is asked for."""

from dataclasses import replace

import hard
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

from cpce_flow import ConformalPCE
from cpce_flow.errors import InputError
from cpce_flow.inputs.sampling import sample
from cpce_flow.surrogate.bayes.evidence import length_step
from cpce_flow.surrogate.bayes.linear import LinearModel
from cpce_flow.surrogate.flat import Ensemble
from cpce_flow.surrogate.kernels.covariances import matern
from cpce_flow.surrogate.transforms import IDENTITY, ScaledAsinh
from tests.brute_force import plus_bounds
from tests.estimator.test_interface import NEW, X, Y, quick
from tests.problems import SYMMETRIC, assert_same_bounds, points, predictor, train
from tests.uq.test_moments import default_surrogate

LEVELS = [0.5, 0.8, 0.9]


def peak(x):
    return np.exp(-4 * np.abs(x[:, 0] - 0.2) + 2 * x[:, 1])


def choosing(x, y):
    return replace(train(x, y, False), proposal=ScaledAsinh.of)


def test_the_kernel_is_materns():
    here, there = points(7, 3, 0), points(5, 3, 1)
    np.testing.assert_allclose(matern(here, there)[0], Matern(nu=2.5)(here, there))


@pytest.mark.parametrize(("n_columns", "with_kernel"), [(5, False), (30, False), (5, True)])
def test_the_evidence_is_the_density_of_the_centred_outputs(n_columns, with_kernel):
    rng, contrasts = np.random.default_rng(0), np.linalg.svd(np.ones((1, 12)))[2][1:]
    centring, variances = contrasts.T @ contrasts, rng.random(n_columns)
    columns, y = rng.normal(size=(n_columns, 12)) @ centring, rng.normal(size=12) @ centring
    kernel = centring @ Matern(nu=2.5)(points(12, 2, 0)) @ centring * with_kernel
    model = LinearModel(columns, y, kernel if with_kernel else None)
    covariance = (columns.T * variances) @ columns + 2 * kernel + 1e-3 * np.eye(12)
    density = stats.multivariate_normal(cov=contrasts @ covariance @ contrasts.T)
    expected = density.logpdf(contrasts @ y) + 5.5 * np.log(2 * np.pi)
    assert model.posterior(variances, 1e-3, 2.0).evidence == pytest.approx(expected, abs=1e-3)


def test_the_steps_of_the_lengths_end_at_the_likeliest():
    x, y, logs = X[:20], Y[:20] - Y[:20].mean(), np.zeros(2)

    def covariance(logs):
        return Matern(np.exp(-logs), nu=2.5)(x) + 0.01 * np.eye(20)

    def merit(logs):
        return stats.multivariate_normal(cov=covariance(logs)).logpdf(y) - logs @ logs / 2

    for _ in range(40):
        scaled, precision = x * np.exp(logs), np.linalg.inv(covariance(logs))
        given = scaled, matern(scaled, scaled)[1], logs, precision, precision @ y
        logs = logs + length_step(*(each[None] for each in given))[0]
    assert all(merit(logs + step) < merit(logs) for step in 1e-3 * np.r_[np.eye(2), -np.eye(2)])


@pytest.mark.parametrize("residuals", ["signed", "absolute"])
@pytest.mark.parametrize("odd_one", [None, 0.0, -1.0])
def test_each_fold_chooses_for_itself_and_maps_its_candidate_back(odd_one, residuals):
    x, new = points(24, 2, 0), points(5, 2, 1)
    y = peak(x) if odd_one is None else np.append(odd_one, peak(x)[1:])
    lows, highs, logged = np.empty((len(new), 24)), np.empty((len(new), 24)), []
    for i in range(24):
        surrogate = choosing(np.delete(x, i, 0), np.delete(y, i)).surrogate
        log = None if surrogate.parts.transform == IDENTITY else surrogate.parts.transform
        (centres,), (scales,) = Ensemble.of([surrogate], scaled=True).scaled(np.vstack([x[i], new]))
        score = ((np.arcsinh(y[i] / log.unit) if log else y[i]) - centres[0]) / scales[0]
        both = (score, score) if residuals == "signed" else (-abs(score), abs(score))
        for side, own in zip((lows, highs), both, strict=True):
            z = centres[1:] + own * scales[1:]
            side[:, i] = log.unit * np.sinh(np.clip(z, -490, 490)) if log else z
        logged.append(log is not None)
    found = predictor("adaptive", choosing(x, y), residuals=residuals).bounds(new, LEVELS)
    lower, upper = (plus_bounds(side, np.zeros(24), LEVELS, residuals) for side in (lows, highs))
    assert logged == [True] + [odd_one is None] * 23
    np.testing.assert_allclose([found.lower, found.upper], [lower[0], upper[1]], rtol=1e-5)


@pytest.mark.parametrize("factor", [1e-30, -1e30])
def test_units_signs_and_row_order_are_of_no_account(factor):
    x, new, order = points(24, 2, 0), points(9, 2, 1), np.random.default_rng(0).permutation(24)
    expected = predictor("adaptive", choosing(x, peak(x))).bounds(new, LEVELS)
    found = predictor("adaptive", choosing(7 * x[order], factor * peak(x)[order])).bounds(
        7 * new, LEVELS
    )
    back = np.sort(np.array([found.lower, found.upper]) / factor, axis=0)
    assert_same_bounds(expected, back, peak(x), 1e-4)


def test_a_remainder_catches_bumps_and_is_dropped_for_a_polynomial():
    franke, new, ratios = hard.DEVELOPMENT["Franke"][1], points(300, 2, 9), []
    for x in (points(50, 2, seed) for seed in range(8)):
        y, truth = (franke(*(1 + rows.T) / 2) for rows in (x, new))
        fits = (train(x, y, degree=degree).surrogate for degree in ("auto", 15))
        ratios.append(np.divide(*(np.mean((fit.predict(new) - truth) ** 2) for fit in fits)))
    assert np.median(ratios) < 0.5
    assert train(x, x.prod(axis=1)).surrogate.is_polynomial


def test_the_logarithm_is_the_default_methods_alone():
    y = np.exp(3 * X.sum(axis=1))
    truth, chosen = np.exp(3 * NEW.sum(axis=1)), ConformalPCE().fit(X, y)
    np.testing.assert_allclose(chosen.predict(NEW), truth, rtol=1e-8)
    for settings in {"transform": "none"}, {"method": "cv+"}:
        assert not np.allclose(ConformalPCE(**settings).fit(X, y).predict(NEW), truth, rtol=1e-6)
    named = ConformalPCE(solver="bayes").fit(X, y)
    assert named.solver_ == "bayes"
    np.testing.assert_allclose(named.predict(NEW), truth, rtol=1e-8)


@pytest.mark.parametrize("method", ["auto", "split", "full-conformal", "bootstrap"])
def test_a_forced_logarithm_is_a_fit_to_the_logarithms(method, tmp_path):
    settings = {"method": method, "solver": "lars", "degree": 3, "lower_tail_share": 0.3}
    model = ConformalPCE(transform="log", **settings).fit(X, peak(X))
    with pytest.warns(UserWarning, match="Bounds are infinite"):
        found = model.predict_interval(NEW, [0.8, 0.999])
    expected = ConformalPCE(**settings).fit(X, np.log(peak(X))).predict_interval(NEW, [0.8])
    for name in "prediction", "lower", "upper":
        np.testing.assert_allclose(found.sel(level=[0.8])[name], np.exp(expected[name]))
    assert (found.lower.sel(level=0.999) == 0).all()
    model.save(tmp_path / "m")
    loaded = ConformalPCE.load(tmp_path / "m")
    assert loaded.predict_interval(NEW, 0.8).identical(model.predict_interval(NEW, 0.8))
    assert loaded.describe().identical(model.describe())


@pytest.mark.parametrize("settings", [{}, {"transform": "log", "solver": "ols", "degree": 1}])
def test_moments_of_a_fit_to_the_logarithm_are_in_the_outputs_units(settings):
    found = (
        ConformalPCE([SYMMETRIC] * 2, **settings).fit(X, np.exp(X @ [2, 1])).describe().squeeze()
    )
    means, squares = np.sinh([2, 1]) / [2, 1], np.sinh([4, 2]) / [4, 2]
    variance = squares.prod() - means.prod() ** 2
    first = (squares - means**2) * means[::-1] ** 2 / variance
    np.testing.assert_allclose([found["mean"], found.variance], [means.prod(), variance], rtol=1e-3)
    np.testing.assert_allclose(
        [found.sobol_first, 1 - found.sobol_total[::-1]], [first] * 2, rtol=1e-3
    )
    assert found.coefficient[0] == found["mean"]


@pytest.mark.parametrize("name", ["four-branch", "Franke", "worst of three loads"])
def test_moments_include_the_remainder(name):
    laws, function = hard.DEVELOPMENT[name]
    x, new = (
        sample(*how, np.random.default_rng(0))
        for how in (("random", laws, 60), ("sobol", laws, 2**15))
    )
    model = default_surrogate(x, function(*x.T), laws)
    found, predictions = model.describe().squeeze(), model.predict(new)
    np.testing.assert_allclose(
        [found["mean"], found.variance], [predictions.mean(), predictions.var()], 0.01
    )


@pytest.mark.parametrize("method", ["auto", "cv+", "bootstrap"])
def test_remainders_and_logarithms_are_saved(method, tmp_path):
    model = ConformalPCE(method=method, resamples=20).fit(X[:30], np.c_[peak(X), np.abs(Y)][:30])
    model.save(tmp_path / "m")
    assert (tmp_path / "m" / "remainders").is_dir()
    assert (
        ConformalPCE.load(tmp_path / "m")
        .predict_interval(NEW)
        .identical(model.predict_interval(NEW))
    )


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"transform": "sqrt"}, Y, "Unknown transform"),
        ({"transform": "log"}, np.arange(60.0)[::-1], "'y' is 0 in row 59"),
        ({"transform": "log", "reduce": True}, peak(X), "does not work with transform='log'"),
        ({"solver": "bayes", "method": "full-conformal"}, Y, "not work with the solver 'bayes'"),
    ],
    ids=range(4),
)
def test_what_cannot_work_is_refused(settings, y, message):
    with pytest.raises(InputError, match=message):
        quick(**settings).fit(X, y)


def test_tiny_inputs_are_fitted_like_any_others():
    found, expected = (ConformalPCE().fit(k * X, peak(X)).predict(k * NEW) for k in (1e-200, 1))
    np.testing.assert_allclose(found, expected, atol=1e-4)
