import json

import numpy as np
import pytest
from scipy import stats

from cpce_flow.errors import InputError
from cpce_flow.inputs.declarations import (
    declare_distribution,
    distribution_from_record,
    distribution_record,
)
from cpce_flow.inputs.sampling import DESIGNS, sample


@pytest.mark.parametrize("name", ["normal", "lognormal", "gumbel", "weibull", "gamma"])
@pytest.mark.parametrize(("mean", "std"), [(2.1e11, 2.1e10), (1e-3, 2e-3)])
def test_mean_and_std_are_those_of_the_variable(name, mean, std):
    law = declare_distribution({"law": name, "mean": mean, "std": std})
    assert (law.mean(), law.std()) == pytest.approx((mean, std), rel=1e-9)


@pytest.mark.parametrize(
    ("table", "median"),
    [
        ({"law": "uniform", "lower": 2, "upper": 6}, 4),
        ({"law": "lognormal", "log_mean": 1, "log_std": 2}, np.e),
        ({"law": "gumbel", "location": 3, "scale": 2}, 3 - 2 * np.log(np.log(2))),
        ({"law": "weibull", "shape": 2, "scale": 3}, 3 * np.sqrt(np.log(2))),
        ({"law": "gamma", "shape": 1, "scale": 3}, 3 * np.log(2)),
        ({"law": "beta", "alpha": 2, "beta": 1, "lower": 1, "upper": 3}, 1 + np.sqrt(2)),
        ({"law": "triangular", "lower": 1, "mode": 3, "upper": 3}, 1 + np.sqrt(2)),
        (
            {"law": "truncated-normal", "mean": 1, "std": 2, "lower": 1, "upper": np.inf},
            1 + 2 * stats.norm.ppf(0.75),
        ),
    ],
)
def test_each_form_and_its_json_record(table, median):
    law = declare_distribution(table)
    assert law.median() == pytest.approx(median)
    copy = distribution_from_record(
        json.loads(json.dumps(distribution_record(law), allow_nan=False))
    )
    assert copy.ppf(0.3) == law.ppf(0.3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"mean": 1}, "'law' is missing"),
        ({"law": "lognorm"}, "Did you mean 'lognormal'"),
        ({"law": "lognormal", "mu": 1, "sigma": 1}, "mean, std; or log_mean, log_std"),
        ({"law": "lognormal", "mean": -1, "std": 1}, "mean must be a number above 0"),
        ({"law": "lognormal", "log_mean": 2e11, "log_std": 1}, "overflows"),
        ({"law": "normal", "mean": 1, "std": 0}, "std must be a number above 0"),
        ({"law": "normal", "mean": "1", "std": 1}, "mean must be a finite number"),
        ({"law": "uniform", "lower": 1, "upper": 1}, "must be below"),
        ({"law": "triangular", "lower": 0, "mode": 2, "upper": 1}, "must lie between"),
    ],
)
def test_a_bad_declaration_names_its_fault(table, message):
    with pytest.raises(InputError, match=message):
        declare_distribution(table)


@pytest.mark.parametrize("design", DESIGNS)
def test_designs_follow_their_laws_and_their_seed(design):
    laws = [stats.norm(3, 2), stats.gumbel_r()]
    first, again, other = (sample(design, laws, 500, np.random.default_rng(s)) for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert all(stats.kstest(x, law.cdf).pvalue > 1e-4 for x, law in zip(first.T, laws, strict=True))


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_stratified_designs_put_one_point_in_each_stratum(design):
    x = sample(design, [stats.norm()] * 3, 32, np.random.default_rng(0))
    assert (np.arange(32) == np.sort((32 * stats.norm.cdf(x)).astype(int), axis=0).T).all()
