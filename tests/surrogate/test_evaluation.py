"""The kernels of the default fit and of its intervals, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern

from cpce_flow.surrogate.bayes.evidence import largest_positions
from cpce_flow.surrogate.bayes.linear import Columns, Rows
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.evaluation import Evaluation, Member
from cpce_flow.surrogate.kernels.covariances import matern
from cpce_flow.surrogate.kernels.stacked import weighted_grams, whitened_rows
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.training import Training
from tests.brute_force import scale_of
from tests.problems import points, wavy


def kinked(x):
    return wavy(x) + np.abs(x[:, 0] - x[:, 1])


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(
    ("degree", "solver"), [(0, "auto"), (2, "auto"), ("auto", "auto"), ("auto", "bayes")]
)
def test_values_and_scales_are_those_of_the_basis_matrix(degree, solver, labelled):
    x, new = points(41, 3, 0), 3 * points(21, 3, 1)  # Most new points lie on the straight tails.
    if labelled:
        x[:, 2], new[:, 2] = np.arange(41) % 3, np.arange(21) % 4
    recipe = Recipe(degree, solver=solver)
    training = Training.build(x, kinked(x), None, recipe, categorical=[2] * labelled)
    surrogate, (_, process, covariance) = training.surrogate, training.surrogate.parts
    assert (process is not None) == (degree == "auto")
    process = process and replace(process, ratio=50.0)  # This keeps the jitter out of it.
    basis = surrogate.basis
    evaluation = Evaluation([Member(basis, surrogate.coefficients, process, covariance)])
    found, psi = evaluation.at(basis.polynomials.variables(new))[:, 0], basis.evaluate(new)
    values = surrogate.parts.complete(psi @ surrogate.coefficients, psi)
    expected = values, scale_of(covariance, psi, process)
    np.testing.assert_allclose(surrogate.predict(new), values, rtol=1e-8)
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    alone = evaluation.at(basis.polynomials.variables(new[11:12]))[:, 0]
    np.testing.assert_array_equal(alone, found[:, 11:12])


def test_materns_kernel_has_all_its_digits_at_any_distance():
    there = np.append(0, np.geomspace(1e-9, 1e9, 500))[:, None]
    found, expected = matern(there[:1], there)[0], Matern(nu=2.5)(there[:1], there)
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-39)


@pytest.mark.parametrize(("k", "n"), [(1, 1), (3, 9), (102, 39), (21, 8), (5, 160)])
def test_stacked_products(k, n):
    rng = np.random.default_rng(0)
    matrices, weights = rng.normal(size=(3, k, n)), rng.random((3, k))
    triangles, grams = (
        np.triu(rng.normal(size=(3, n, n))),
        matrices.mT * weights[:, None] @ matrices,
    )
    np.testing.assert_allclose(weighted_grams(matrices, weights), grams, atol=1e-12)
    rows, vectors = matrices @ triangles, rng.normal(size=(3, n))
    expected = np.matvec(rows, vectors), np.vecdot(rows, rows)
    np.testing.assert_allclose(whitened_rows(matrices, triangles, vectors), expected, atol=1e-10)


@pytest.mark.parametrize("n_runs", [1, 2, 3, 4, 8])
def test_columns_are_those_of_the_centred_rows(n_runs):
    rng = np.random.default_rng(n_runs)
    psi, by_run, by_term = (rng.normal(size=s) for s in [(9, 12), (1, n_runs), (1, 2, 11)])
    rows, one, terms = rng.permutation(9)[:n_runs], np.array([0]), np.array([[10, 0, 4]])
    columns, centred = Columns([Rows.of(psi, rows)], one, 12), psi[rows, 1:] - psi[rows, 1:].mean(0)
    dots, sums = columns.multiply(one, by_run, by_term)
    np.testing.assert_allclose(dots, by_run @ centred, atol=1e-13)
    np.testing.assert_allclose(sums, by_term @ centred.T, atol=1e-13)
    np.testing.assert_allclose(columns.powers[0], centred.var(axis=0), atol=1e-13)
    np.testing.assert_allclose(columns.take(one, terms)[0], centred.T[terms[0]], atol=1e-13)


def test_the_largest_do_not_depend_on_the_guess_and_ties_go_to_the_earlier():
    rng = np.random.default_rng(0)
    values = rng.integers(1, 9, (20, 50)) * (1 + 1e-15 * rng.random((20, 50)))
    guess = rng.random((20, 50)).argsort()[:, :13].copy()
    expected = np.sort(np.argsort(-values.round(), kind="stable")[:, :13])
    np.testing.assert_array_equal(largest_positions(values, guess), expected)


@pytest.mark.parametrize(("n_terms", "rooted"), [(5, 5), (60, 48), (200, 100)])
def test_a_thin_spread_keeps_each_terms_variance(n_terms, rooted):
    factor = np.random.default_rng(0).normal(size=(n_terms, n_terms)) * np.arange(1, n_terms + 1)
    covariance = factor.T @ factor
    thin = Covariance.compress(np.arange(n_terms), np.zeros(n_terms), covariance).thinned()
    variances = thin.diagonal + np.vecdot(thin.root, thin.root)
    np.testing.assert_allclose(variances, covariance.diagonal(), rtol=1e-6)
    assert (thin.root.any(axis=1).sum(), thin.root.shape[1]) == (rooted, min(n_terms, 18))
    assert thin.root[covariance.diagonal().argmax()].any()
