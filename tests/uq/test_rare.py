import numpy as np
import pytest
from scipy import special, stats

from cpce_flow.inputs.sampling import DESIGNS, smooth_quantiles
from cpce_flow.uq.rare import Target, importance_sample, subset_simulation
from cpce_flow.uq.samples import REPLICATES, normal_scores

TAILS = {
    "a plane among 40 inputs": (40, lambda u: u.sum(axis=1) / 40**0.5, 5.2, stats.norm.sf(5.2)),
    "four planes": (2, lambda u: np.abs(u).max(axis=1), 5, 4 * stats.norm.sf(5)),
    "two uneven ones": (3, lambda u: np.maximum(u[:, 0], -u[:, 1] - 0.4), 4.5, 3.877e-6),
    "a sphere": (6, lambda u: np.sum(u**2, axis=1), 40, stats.chi2.sf(40, 6)),
}


@pytest.mark.parametrize("name", TAILS)
def test_small_probabilities_are_found(name):
    (width, height, limit, truth), rng = TAILS[name], np.random.default_rng(0)
    found = subset_simulation(height, width, Target(limit), rng)
    scores, weights = importance_sample([found], 2**15, rng)
    assert weights @ (height(scores) > limit) == pytest.approx(truth, rel=0.08)
    assert weights.sum() == pytest.approx(1, rel=0.08)


@pytest.mark.parametrize("height", [lambda u: np.tanh(u[:, 0]), lambda u: np.zeros(len(u))])
def test_the_search_ends_where_nothing_fails(height):
    found = subset_simulation(height, 2, Target(2.0), np.random.default_rng(0))
    assert np.isfinite(found).all()
    assert len(found) >= 100


@pytest.mark.parametrize(
    "law", [stats.lognorm(1), stats.gumbel_r(3, 2), stats.uniform(), stats.beta(2, 5), stats.t(4)]
)
def test_splines_give_the_quantiles_of_a_law(law):
    scores = np.linspace(-6, 6, 101)
    expected = np.where(scores < 0, law.ppf(stats.norm.cdf(scores)), law.isf(stats.norm.sf(scores)))
    np.testing.assert_allclose(smooth_quantiles(law)(scores), expected, rtol=1e-5, atol=1e-6)


def test_the_replicates_are_scipys_scrambled_sequences():
    rng = np.random.default_rng(0)
    cubes = [DESIGNS["sobol"](256, 3, rng) for _ in range(REPLICATES)]
    expected = special.ndtri(np.stack(cubes, axis=1)).reshape(-1, 3)
    found = normal_scores(REPLICATES * 256, 3, np.random.default_rng(0))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
