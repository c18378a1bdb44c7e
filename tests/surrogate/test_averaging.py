"""The default's Gaussian process, and its average with the polynomial."""

import numpy as np
import pytest
from scipy import optimize, stats

from cpce_flow import ConformalPCE
from cpce_flow.surrogate.bayes import kriging
from cpce_flow.surrogate.bayes.linear import LinearModel
from cpce_flow.surrogate.kernels.covariances import mixture_shares, mixtures
from tests.brute_force import mixture_kernel, scale_of
from tests.problems import SYMMETRIC, points, train

GROUPS = np.repeat([7, -3, 0, 2, 9, 4, 11, 5], [1, 1, 2, 3, 3, 5, 5, 10])


def cusp(x):
    return np.exp(-np.abs(x - 0.2) @ np.arange(x.shape[1], 0, -1))


def standardised(n, seed=0):
    u = points(n, 3, seed)
    return u - u.mean(axis=0), stats.zscore(cusp(u))


def covariance(theta, here, there):
    *slopes, smoothness, trend, _ = np.exp(theta)
    shares = 4.0 ** (-smoothness * np.arange(6))
    smooth = mixture_kernel(here * slopes, there * slopes, shares / shares.sum())
    return 1 + trend * here @ there.T / len(slopes) + smooth


def values(process, centres, new):
    scaled = new * process.slopes, centres * process.slopes
    smooth = mixture_kernel(*scaled, process.shares) @ process.weights
    return process.linear[0] + new @ process.linear[1:] + smooth


def errors_of_refits(among, z):
    errors = np.empty(len(z))
    for group in np.unique(GROUPS):
        out, kept = group == GROUPS, group != GROUPS
        errors[out] = z[out] - among[out][:, kept] @ np.linalg.solve(among[kept][:, kept], z[kept])
    return errors


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
@pytest.mark.parametrize("count", [1, 8, 13])
def test_the_kernel_is_a_mixture_of_squared_exponentials(size, count):
    here, there, shares = size * points(5, 4, 0), size * points(count, 4, 1), np.arange(6.0, 0, -1)
    expected = mixture_kernel(here, there, shares)
    np.testing.assert_allclose(mixtures(here, there, shares[None])[0], expected, atol=1e-11)
    np.testing.assert_allclose(mixture_shares(np.array([0.1, 2, 500]))[:, 0].sum(axis=1), 1)


def test_the_evidence_and_its_gradient_are_those_of_a_normal_vector():
    (u, z), theta = standardised(30), np.array([0.3, -0.5, -1, 0.2, 0.7, -3])

    def evidence(theta):
        among = covariance(theta, u, u) + np.exp(theta[-1]) * np.eye(30)
        return stats.multivariate_normal(cov=among * (z @ np.linalg.solve(among, z)) / 30).logpdf(z)

    found, gradient, _ = kriging._evidence(kriging._Kernel.of(theta[None]), u[None], z[None])
    assert found[0] - 15 * np.log(2 * np.pi * np.e) == pytest.approx(evidence(theta))
    np.testing.assert_allclose(gradient[0], optimize.approx_fprime(theta, evidence), atol=1e-4)


def test_a_process_predicts_and_leaves_groups_out_as_refits_do():
    (u, z), theta, new = standardised(30), np.array([0.3, -0.5, -1, 0.2, 0.7, -3]), points(9, 3, 1)
    (process,) = kriging._conditioned(kriging._Kernel.of(theta[None]), u[None], z[None])
    among = covariance(theta, u, u) + np.exp(-3) * np.eye(30)
    expected = covariance(theta, new, u) @ np.linalg.solve(among, z)
    np.testing.assert_allclose(values(process, u, new), expected, atol=1e-8)
    np.testing.assert_allclose(
        process.smoother.left_out(GROUPS), errors_of_refits(among, z), atol=1e-8
    )


@pytest.mark.parametrize("n_columns", [6, 50])
def test_a_polynomial_leaves_groups_out_as_refits_do(n_columns):
    rng = np.random.default_rng(0)
    columns, z = stats.zscore(rng.normal(size=(n_columns, 30)), axis=1), standardised(30)[1]
    variances = rng.random(n_columns)
    found = LinearModel(columns, z).posterior(variances, 0.3).smoother().left_out(GROUPS)
    among = 1e7 + columns.T * variances @ columns + 0.3 * np.eye(30)
    np.testing.assert_allclose(found, errors_of_refits(among, z), atol=1e-5)


def test_the_runs_beyond_the_centres_count_too(monkeypatch):
    (u, z), (new, _), theta = standardised(400), standardised(300), np.array([0, 0, 0, 1, 0, -6.0])
    kernel, first = kriging._Kernel.of(theta[None]), slice(60)
    whole, few = (
        values(kriging._conditioned(kernel, u[None, rows], z[None, rows])[0], u[rows], new)
        for rows in (slice(None), first)
    )
    monkeypatch.setattr(kriging, "CENTRES", 60)
    found = values(kriging._conditioned(kernel, u[None], z[None])[0], u[first], new)
    assert np.std(found - whole) < 0.7 * np.std(few - whole)


def test_problems_in_a_stack_do_not_sway_each_other():
    u, z = map(np.array, zip(*(standardised(30, seed) for seed in range(4)), strict=True))
    for k, process in enumerate(kriging.fit_processes(u, z)):
        (alone,) = kriging.fit_processes(u[[k]], z[[k]])
        np.testing.assert_allclose(process.weights, alone.weights, rtol=1e-6)


def test_the_error_keeps_falling_past_400_runs():
    new = points(500, 3, 1)
    errors = [
        np.abs(train(x, cusp(x)).surrogate.predict(new) - cusp(new)).mean()
        for x in (points(n, 3, 0) for n in (300, 600, 1700))
    ]
    assert errors[2] < 0.8 * errors[1] < 0.8**2 * errors[0]


def test_rounding_does_not_roughen_a_nearly_polynomial_process():
    x = np.random.default_rng(150).normal(size=(150, 3))
    y = np.sin(2 * x[:, 0]) + x[:, 1] ** 2 * x[:, 2] + 0.3 * np.abs(x[:, 0] - 0.4)
    (process,) = kriging.fit_processes(x[None], stats.zscore(y)[None])
    line = 0.1 + np.linspace(0, 1e-9, 100)[:, None] * np.ones(3)
    assert np.diff(values(process, x, line), 2).std() < 1e-7


def test_the_scale_is_large_where_the_runs_are_missed():
    x, new = points(200, 2, 0), points(2000, 2, 1)
    fit = train(x, np.abs(x[:, 0] - x[:, 1] / 2) + x[:, 1]).surrogate
    scales = scale_of(fit.parts.covariance, fit.matrix(new), fit.parts.process)
    distances = np.abs(new[:, 0] - new[:, 1] / 2)
    assert np.median(scales[distances < 0.05]) > 2 * np.median(scales[distances > 0.5])


def test_an_average_is_free_of_units_and_row_order_and_is_saved_whole(tmp_path):
    x, new, order = points(50, 2, 0), points(20, 2, 1), np.random.default_rng(0).permutation(50)
    y = np.abs(x[:, 0] - x[:, 1] / 2)
    model = ConformalPCE([SYMMETRIC] * 2).fit(x, y)
    assert 0.3 < model._model.outputs.each[0].surrogate.parts.process.weight < 1
    expected = model.predict_interval(new)
    other = ConformalPCE([stats.uniform(-1e3, 2e3)] * 2).fit(1e3 * x[order], 1e-9 * y[order])
    for name in "prediction", "lower", "upper":
        found = other.predict_interval(1e3 * new)[name]
        np.testing.assert_allclose(1e9 * found, expected[name], atol=1e-5)
    model.save(tmp_path / "m")
    assert ConformalPCE.load(tmp_path / "m").predict_interval(new).identical(expected)


@pytest.mark.parametrize("gap", [0, 1e-13, 1e-8, 1e-4])
def test_runs_that_nearly_repeat_with_noise_do_not_spoil_the_fit(gap):
    rng, new = np.random.default_rng(0), points(300, 2, 1)
    x = points(40, 2, 0).repeat(3, axis=0) + gap * rng.normal(size=(120, 2))
    fit = train(x, cusp(x) + 0.01 * rng.normal(size=120)).surrogate
    assert np.std(fit.predict(new) - cusp(new)) < 0.3 * cusp(new).std()
