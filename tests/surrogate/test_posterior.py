import numpy as np
import pytest
from scipy import stats

from cpce_flow.surrogate.posterior import DRAWS, draw_posteriors
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.training import Training


@pytest.fixture(scope="module", params=[(24, 1), (24, 3), (1200, 400)], ids=str)
def case(request):
    """With fewer runs than features, and with more."""
    (n_runs, size), rng = request.param, np.random.default_rng(0)
    x = rng.uniform(size=(n_runs, 2))
    y = np.abs(x[:, 0] - 0.4) + x[:, 1] + 0.02 * rng.normal(size=n_runs)
    surrogate = Training.build(x, y, [stats.uniform()] * 2, Recipe()).surrogate
    groups = np.arange(n_runs) // size - 1
    return (
        x,
        groups,
        draw_posteriors([(surrogate, np.ones(n_runs, bool))], x, groups, np.eye(1), rng)[0],
    )


def variances(posterior, known, new):
    """Of the weights' posterior, from its definition."""
    seen, wanted = map(posterior.features.evaluate, (known, new))
    triangle = np.linalg.qr(np.vstack([seen, np.eye(seen.shape[1])]), mode="r")
    return np.sum(np.linalg.solve(triangle.T, wanted.T) ** 2, axis=0)


def test_cross_validated_variances_are_those_of_refits(case):
    x, groups, posterior = case
    for group in 0, groups.max():
        expected = 1 + variances(posterior, x[groups != group], x[groups == group])
        np.testing.assert_allclose(posterior.left_out[groups == group], expected, rtol=1e-4)


def test_draws_have_the_posterior_variance(case):
    x, _, posterior = case
    new = np.random.default_rng(1).uniform(size=(200, 2))
    errors = posterior.errors(new)
    ratios = np.mean(errors**2, axis=1) / variances(posterior, x, new)
    assert errors.shape == (200, DRAWS)
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(posterior.errors(new, range(8, 12)), errors[:, 8:12], atol=1e-4)
