"""The default solver, its parts, and the distributions that it infers."""

import numpy as np
import pytest
from scipy import stats

from cpce_flow.study.definition.functions import FUNCTIONS
from cpce_flow.surrogate.bayes.linear import LinearModel
from cpce_flow.surrogate.bayes.prior import PRODUCT_DEVIATION, prior_for
from cpce_flow.surrogate.candidates import candidate_terms
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.polynomials import ASINH, PLAIN, inferred_polynomials
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.training import Training
from tests.brute_force import scale_of
from tests.problems import factorial, points, problem, train, wavy


def relative_error(function, x, new, laws=None, **recipe):
    surrogate = Training.build(x, function(x), laws, Recipe(**recipe)).surrogate
    return np.mean((surrogate.predict(new) - function(new)) ** 2) / function(new).var()


@pytest.mark.parametrize(("n_columns", "n"), [(8, 20), (50, 20), (140, 150), (160, 150)])
def test_both_forms_of_the_posterior_are_the_textbook_one(n_columns, n):
    rng = np.random.default_rng(0)
    columns, y, variances = (
        rng.normal(size=(n_columns, n)),
        rng.normal(size=n),
        rng.random(n_columns),
    )
    columns, y = columns - columns.mean(axis=1, keepdims=True), y - y.mean()
    found = LinearModel(columns, y).posterior(variances, 0.3)
    covariance = np.linalg.inv(columns @ columns.T / 0.3 + np.diag(1 / variances))
    mean, determined = covariance @ columns @ y / 0.3, 1 - np.diag(covariance) / variances
    assert found.dual == (n_columns > n)
    np.testing.assert_allclose(found.covariance(), covariance, atol=1e-12)
    np.testing.assert_allclose(found.mean * found.deviations, mean, atol=1e-12)
    np.testing.assert_allclose(found.determined, determined, atol=1e-12)
    np.testing.assert_allclose(found.residuals, y - mean @ columns, atol=1e-12)
    assert found.spare == pytest.approx(n - 1 - determined.sum())


@pytest.mark.parametrize(("n_terms", "tolerance"), [(10, 1e-12), (80, 0.02)])
def test_a_spread_keeps_the_scale_of_its_covariance(n_terms, tolerance):
    rng = np.random.default_rng(0)
    root = (
        rng.normal(size=(n_terms, n_terms)) * rng.permutation(0.85 ** np.arange(n_terms))[:, None]
    )
    psi, centre = rng.normal(size=(50, n_terms + 1)), rng.normal(size=n_terms)
    spread = Covariance.compress(np.arange(1, n_terms + 1), centre, root @ root.T)
    expected = np.sqrt(1 + (((psi[:, 1:] - centre) @ root) ** 2).sum(axis=1))
    np.testing.assert_allclose(scale_of(spread, psi), expected, rtol=tolerance)


def test_products_are_the_interactions_of_a_product():
    terms = candidate_terms(Recipe(degree=4), 40, 3)
    factors = np.random.default_rng(0).normal(size=(3, 5))
    factors[:, 0] = 1
    coefficients = factors[np.arange(3), terms].prod(axis=1)[1:]
    orders = np.count_nonzero(terms[1:], axis=1)
    products = np.zeros((1, 2, len(orders)))
    prior_for(terms[1:]).write_products(coefficients[None] * (orders == 1), products)
    expected = [PRODUCT_DEVIATION * coefficients * (orders == k) for k in (2, 3)]
    np.testing.assert_allclose(products[0], expected)


@pytest.mark.parametrize(
    ("function", "n", "n_inputs"),
    [
        (lambda x: 1 + x[:, 0] + 2 * x[:, 1], 12, 2),
        (lambda x: x[:, 0] * x[:, 1] + x[:, 2] ** 3, 40, 3),
        (lambda x: x[:, 0] * x[:, 1] + x[:, 2] ** 3, 900, 3),
        (lambda x: np.polynomial.Legendre.basis(10)(x[:, 0]), 40, 1),
        (lambda x: x[:, 0] * x[:, 6] * x[:, 11], 150, 20),
        (lambda x: x[:, 3] ** 4 + x[:, 20], 100, 30),
        (lambda x: x[:, 3] + x[:, 70], 40, 120),
    ],
)
def test_polynomials_are_found_exactly(function, n, n_inputs):
    assert relative_error(function, points(n, n_inputs, 0), points(200, n_inputs, 1)) < 1e-12


@pytest.mark.parametrize("name", ["ishigami", "borehole", "wing-weight"])
def test_it_is_far_more_accurate_than_lars_on_smooth_models(name):
    laws, rng = list(FUNCTIONS[name].inputs({}).values()), np.random.default_rng(0)
    x = np.column_stack([law.rvs(550, random_state=rng) for law in laws])
    ours, theirs = (
        relative_error(lambda x: FUNCTIONS[name].evaluate(x, {}), x[:50], x[50:], laws, solver=s)
        for s in ("auto", "lars")
    )
    assert ours < theirs / 10


def test_noise_is_not_taken_for_signal():
    errors, new = [], points(300, 6, 99)
    for seed in range(10):
        x, noise = points(60, 6, seed), np.random.default_rng(seed).normal(size=60)
        surrogate = train(x, 5 * x[:, 0] + noise).surrogate
        errors.append(np.mean((surrogate.predict(new) - 5 * new[:, 0]) ** 2))
    assert np.mean(errors) < 0.4


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("x", [points(40, 5, 0), factorial([-1, -0.5, 0, 0.5, 1], 3)])
def test_units_and_row_order_are_of_no_account(x, declared, scale):
    new, order = points(20, x.shape[1], 1), np.random.default_rng(0).permutation(len(x))
    expected = train(x, wavy(x), declared).surrogate.predict(new)
    found = train(x[order], scale * (wavy(x)[order] + 7), declared).surrogate.predict(new)
    np.testing.assert_allclose(found / scale - 7, expected, atol=1e-5)


def test_collinear_constant_and_repeated_inputs():
    x, new = (np.column_stack([points(n, 2, 0)[:, [0, 0, 1]], np.ones(n)]) for n in (40, 100))
    assert relative_error(lambda x: np.sin(2 * x[:, 0]) + x[:, 2], np.vstack([x, x]), new) < 1e-8


def test_a_wrong_law_still_gives_a_fit():
    x, new = 50 * points(40, 2, 0), 40 * points(100, 2, 1)
    laws = [stats.uniform()] * 2
    assert relative_error(lambda x: np.sin(x[:, 0] / 40) + x[:, 1] / 50, x, new, laws) < 1e-4


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_tiny_designs_give_finite_fits(n, declared):
    x, new = points(n, 3, 0), points(10, 3, 1)
    surrogate = train(x, wavy(x), declared).surrogate
    assert np.isfinite(surrogate.predict(new)).all()
    assert (scale_of(surrogate.parts.covariance, surrogate.basis.evaluate(new)) >= 1).all()


def test_active_names_the_terms_that_count():
    fit = problem(40, 3, 0).surrogate
    assert list(fit.active) == list(np.flatnonzero(fit.coefficients))
    assert len(fit.active) < len(fit.coefficients) / 4


def test_many_inputs_keep_high_degrees_in_one_or_two():
    terms = candidate_terms(Recipe(), 100, 20)
    orders = np.count_nonzero(terms, axis=1)
    assert [terms[orders == k].sum(axis=1).max() for k in (1, 2, 3)] == [15, 4, 3]
    assert np.count_nonzero(candidate_terms(Recipe(max_interaction=1), 100, 20), axis=1).max() == 1


@pytest.mark.parametrize(
    ("law", "transform"),
    [
        (stats.uniform(3, 2), PLAIN),
        (stats.norm(-5, 1e-3), PLAIN),
        (stats.beta(0.5, 0.5), PLAIN),
        (stats.randint(0, 8), PLAIN),
        (stats.lognorm(1.5), ASINH),
        (stats.loguniform(1e-6, 1), ASINH),
        (stats.expon(), ASINH),
        (stats.cauchy(), ASINH),
    ],
)
def test_inferred_polynomials_are_nearly_orthonormal_over_a_large_sample(law, transform):
    x = law.rvs((4_000, 1), random_state=0).astype(float)
    polynomials = inferred_polynomials(x, 15)
    values = polynomials.evaluate(x, 2)[:, 0]
    assert polynomials.transform[0] == transform
    np.testing.assert_allclose(values @ values.T / len(x), np.eye(3), atol=0.2)


def test_long_tailed_inputs_need_no_declared_law():
    x = np.random.default_rng(0).lognormal(size=(1_100, 2))
    assert relative_error(lambda x: np.log(x[:, 0]) + np.sqrt(x[:, 1]), x[:100], x[100:]) < 1e-4
