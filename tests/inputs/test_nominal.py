"""Nominal values, truncation and units, against closed forms and two-stage sampling."""

import copy
import json
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

from cpce_flow.errors import InputError
from cpce_flow.formats.inputs import inputs_text, read_inputs
from cpce_flow.inputs.declarations import (
    declare_distribution,
    distribution_from_record,
    distribution_record,
)
from cpce_flow.inputs.distributions import category_labels, declaration_of
from cpce_flow.inputs.model import InputModel
from cpce_flow.inputs.nominal import at_nominal, nominal_range, over_ranges, unit_of
from cpce_flow.inputs.sampling import DESIGNS, copula_covariance, sample, smooth_quantiles
from cpce_flow.surrogate.polynomials import declared_polynomials

WITH_MOMENTS = ["normal", "lognormal", "gumbel", "weibull", "gamma", "uniform"]
TAILS = np.array([1e-9, 1e-7, 1e-3, 0.3])


def declare(law=None, **keys):
    return declare_distribution(keys if law is None else {"law": law} | keys)


@pytest.mark.parametrize("law", WITH_MOMENTS)
def test_nominal_and_cov_stand_for_mean_and_std(law):
    found = declare(law, nominal=8, cov=0.25, unit="mm")
    assert (found.mean(), found.std()) == pytest.approx((8, 2))
    assert (unit_of(found), nominal_range(found)) == ("mm", None)
    assert distribution_record(found) == distribution_record(declare(law, mean=8, std=2))


def test_cov_is_of_the_size_of_the_mean():
    assert declare("gumbel", mean=-8, cov=0.25).std() == pytest.approx(2)
    assert declare("normal", nominal=[-9, -3], cov=0.1).var() == pytest.approx(3 + 0.01 * 39)


@pytest.mark.parametrize("lower", [0.5, 150])
def test_a_truncated_exponential_is_shifted_even_in_its_far_tail(lower):
    found, exact = declare("gamma", shape=1, scale=2, lower=lower), stats.expon(lower, 2)
    assert found.isf(TAILS**3) == pytest.approx(exact.isf(TAILS**3), rel=1e-12)
    assert found.sf(exact.isf(TAILS**3)) == pytest.approx(TAILS**3, rel=1e-9, abs=0)
    assert found.cdf(exact.ppf(TAILS)) == pytest.approx(TAILS, rel=1e-4, abs=0)
    assert (found.mean(), found.std(), *found.support()) == pytest.approx(
        (lower + 2, 2, lower, np.inf)
    )


@pytest.mark.parametrize("law", WITH_MOMENTS)
@pytest.mark.parametrize("ends", [{"lower": 7}, {"upper": 9}, {"lower": 6, "upper": 11}])
def test_truncation_is_rejection(law, ends):
    x = declare(law, mean=8, std=2).rvs(40_000, random_state=0)
    x = x[(x > ends.get("lower", -np.inf)) & (x < ends.get("upper", np.inf))]
    found = declare(law, mean=8, std=2, **ends)
    assert stats.kstest(x, found.cdf).pvalue > 1e-3
    assert (found.mean(), found.std()) == pytest.approx((x.mean(), x.std()), rel=0.02)


@pytest.mark.parametrize("std", [1e-3, 0.2, 30])
def test_a_normal_over_a_range_has_its_closed_form(std):
    def integral(z):
        return z * special.ndtr(z) + stats.norm.pdf(z)

    def cdf(x):
        return std / 10 * (integral((x - 5) / std) - integral((x - 15) / std))

    found = declare("normal", nominal=[5, 15], std=std)
    assert cdf(found.ppf(TAILS)) == pytest.approx(TAILS, rel=1e-4, abs=0)
    assert cdf(20 - found.isf(TAILS)) == pytest.approx(TAILS, rel=1e-4, abs=0)
    assert found.cdf(found.ppf(TAILS)) == pytest.approx(TAILS, rel=1e-4, abs=0)
    assert found.sf(found.isf(TAILS)) == pytest.approx(TAILS, rel=1e-4, abs=0)
    assert (found.mean(), found.var()) == pytest.approx((10, 100 / 12 + std**2), rel=1e-6)
    assert smooth_quantiles(found)(special.ndtri(TAILS)) == pytest.approx(found.ppf(TAILS), 1e-4)


@pytest.mark.parametrize("law", WITH_MOMENTS)
@pytest.mark.parametrize("keys", [{"cov": 0.2}, {"std": 3, "lower": 4, "upper": 17}])
def test_a_range_is_two_stage_sampling(law, keys):
    found = declare(law, nominal=[5, 15], **keys)
    means = 5 + (np.arange(40) + 0.5) / 4
    x = np.array([at_nominal(found, at).rvs(500, random_state=k) for k, at in enumerate(means)])
    assert stats.kstest(x.ravel(), found.cdf).pvalue > 1e-3
    low, high = found.support()
    assert low <= x.min() < x.max() <= high


def test_a_far_tail_that_comes_from_both_ends_of_the_range():
    """With a fixed std, the lognormal of the smallest mean has the heaviest tail."""
    found = declare("lognormal", nominal=[1, 100], std=2)
    x = found.isf(1e-7)

    def beyond(mean):
        variance = np.log1p(4 / mean**2)
        return special.ndtr((np.log(mean / x) - variance / 2) / np.sqrt(variance))

    exact = integrate.quad(beyond, 1, 100, points=[2, 10, 90], epsabs=0)[0] / 99
    assert exact == pytest.approx(1e-7, rel=1e-3)


@pytest.mark.parametrize(
    "table",
    [
        {"law": "weibull", "nominal": (5, 15), "cov": 0.05, "unit": "kN"},
        {"law": "gumbel", "mean": 900, "std": 500, "lower": 0, "upper": np.inf},
        {"nominal": np.array([15, 25])},
    ],
)
def test_designs_bases_and_copies(table):
    found = declare_distribution(table)
    for design in DESIGNS:
        x = sample(design, [found], 2**13, np.random.default_rng(0))
        assert stats.kstest(x[:, 0], found.cdf).pvalue > 1e-3
    values = declared_polynomials([found], 2).evaluate(x, 2)[:, 0]
    assert values @ values.T / len(x) == pytest.approx(np.eye(3), abs=0.1)
    record = json.loads(json.dumps(declaration_of(found), allow_nan=False))
    pickled = pickle.loads(pickle.dumps(found))
    for other in (distribution_from_record(record), pickled, copy.deepcopy(found)):
        assert (other.ppf(0.3), nominal_range(other)) == (found.ppf(0.3), nominal_range(found))


def test_a_chosen_value_keeps_the_rest_of_the_declaration():
    fixed = at_nominal(declare(nominal=[15, 25], unit="mm"), 20.1)
    assert smooth_quantiles(fixed)(np.array([-9.0, 0, 9])).tolist() == [20.1] * 3
    assert (unit_of(fixed), nominal_range(fixed)) == ("mm", None)
    moved = at_nominal(declare("normal", mean=2, cov=0.1), 5)
    assert (moved.mean(), moved.std()) == (5, 0.5)
    with pytest.raises(InputError, match="declared by nominal or mean"):
        at_nominal(stats.norm(), 1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"nominal": [2, 1]}, "from a smaller to a larger"),
        ({"nominal": [1, 2, 3]}, "from a smaller to a larger"),
        ({"nominal": "2"}, "nominal must be a finite number"),
        ({"nominal": 2, "cov": 0.1}, "'law' is missing.*only a unit"),
        ({"nominal": 2, "unit": 1}, "unit must be text"),
        ({"law": "normal", "mean": 1, "nominal": 1, "std": 1}, "mean or nominal, and not both"),
        ({"law": "normal", "mean": 1, "cov": 1, "std": 1}, "std or cov, and not both"),
        ({"law": "normal", "mean": [1, 2], "std": 1}, "under the key nominal"),
        ({"law": "normal", "mean": 0, "cov": 1}, "cov gives no usable spread"),
        ({"law": "normal", "mean": 1, "cov": "2%"}, "cov must be a finite number"),
        ({"law": "normal", "nominal": [-1, 2], "cov": 1}, "no spread at 0"),
        ({"law": "normal", "nominal": [1, 3], "std": 1, "upper": 2}, "must lie between"),
        ({"law": "lognormal", "nominal": [0, 2], "std": 1}, "must be a number above 0"),
        ({"law": "lognormal", "mean": 1, "std": 1, "upper": 0}, "no probability between"),
        ({"law": "gumbel", "mean": 1, "std": 1, "lower": 2, "upper": 1}, "must be below"),
        ({"law": "gumbel", "mean": 1, "std": 1, "lower": np.inf}, "must be below"),
        ({"law": "truncated-normal", "mean": 1, "std": 1}, "needs lower, upper or both"),
        ({"law": "discrete", "values": [1, 2], "lower": 1}, "takes: values"),
        ({"law": "triangular", "lower": 0, "nominal": 1, "upper": 2}, "takes: lower, mode"),
    ],
)
def test_a_bad_declaration_names_its_fault(table, message):
    with pytest.raises(InputError, match=message):
        declare_distribution(table)


def test_ranges_weaken_a_correlation_as_two_stage_sampling_does():
    laws = [
        declare("normal", nominal=[5, 15], cov=0.2),
        declare("normal", nominal=[0, 1], std=1),
        stats.gumbel_r(),
        stats.norm(),
    ]
    declared = np.array([[0, 0.8, -0.6, 0], [0, 0, -0.5, 0], [0, 0, 0, 0.3], [0, 0, 0, 0]])
    declared += declared.T + np.eye(4)
    rng, n = np.random.default_rng(0), 200_000
    x = rng.multivariate_normal(np.zeros(4), copula_covariance(declared), n)
    x[:, 0] = rng.uniform(5, 15, n) * (1 + 0.2 * x[:, 0])
    x[:, 1] += rng.uniform(0, 1, n)
    found = over_ranges(declared, laws)
    assert found == pytest.approx(stats.spearmanr(x).statistic, abs=0.006)
    assert (found[2, 3], found[0, 3], found[0, 0]) == (0.3, 0, 1)
    inputs = InputModel.declared(dict(zip("abcd", laws, strict=True)), declared)
    assert np.array_equal(inputs.correlation, found)
    assert np.array_equal(inputs.whole.correlation, declared)
    part = inputs.running(["c", "a"])
    assert (part.names, part.whole.names) == (("c", "a"), ("c", "a", "b", "d"))
    assert (part.correlation[0, 1], part.whole.correlation[1, 2]) == (found[0, 2], 0.8)


def test_a_value_without_scatter_cannot_be_correlated():
    laws = {"a": declare(nominal=[1, 2]), "b": stats.norm()}
    assert (plain := InputModel.declared(laws)).whole is plain
    with pytest.raises(InputError, match="'a' is a value to be chosen"):
        InputModel.declared(laws, np.array([[1, 0.5], [0.5, 1]]))


def test_a_written_inputs_file_reads_back(tmp_path):
    odd = 'a "b"\\\n\x7f = 1 # 😀'
    laws = {
        odd: declare("categorical", values=[odd, True, 2.5], weights=[1, 2, 3], unit=odd),
        "cauchy\nx = 1": stats.cauchy(),
        "w.x": declare("lognormal", nominal=[5, 15], cov=0.02, upper=20, unit="µm"),
        "h": declare(nominal=20.1),
        "1": declare("truncated-normal", mean=1, std=2e-7, lower=-np.inf, upper=1),
    }
    own = stats.rv_discrete(values=([1, 4], [0.2, 0.8]))(loc=1)
    shifted = [stats.uniform(1, 2), stats.norm(1, 2), stats.gumbel_r(1, 2), own]
    shifted += [
        stats.truncnorm(-1, np.inf, 1, 2),
        stats.beta(2, 3, 1, 2),
        stats.triang(1, 0.1, 0.2),
    ]
    scaled = [stats.lognorm(0.5, scale=2), stats.weibull_min(3, scale=2), stats.expon(scale=2)]
    scaled += [stats.gamma(3, scale=2), stats.loguniform(1, 9), stats.randint(2, 9)]
    laws |= {f"s{k}": each for k, each in enumerate(shifted + scaled)}
    correlation = np.eye(len(laws))
    correlation[2, [1, 5]] = correlation[[1, 5], 2] = 0.1, 1 / 3
    text = inputs_text(laws, {"g m": np.float64(9.81), "n": 3}, correlation)
    (tmp_path / "inputs.toml").write_text(text, encoding="utf-8")
    found = read_inputs(tmp_path / "inputs.toml").whole
    assert "is left out" in text
    del laws["cauchy\nx = 1"]
    assert (found.names, found.constants) == (tuple(laws), {"g m": 9.81, "n": 3})
    assert np.array_equal(found.correlation, np.delete(np.delete(correlation, 1, 0), 1, 1))
    for name, law in laws.items():
        other = found.by_name[name]
        assert other.ppf(TAILS) == pytest.approx(law.ppf(TAILS), rel=1e-12)
        for fact in (unit_of, nominal_range, category_labels):
            assert fact(other) == fact(law)


def test_a_file_whose_only_input_is_called_inputs(tmp_path):
    (tmp_path / "a.toml").write_text(inputs_text({"inputs": declare(nominal=[1, 2])}, {}, None))
    assert read_inputs(tmp_path / "a.toml").names == ("inputs",)
