"""The surrogate's own mean, variance and Sobol' indices, without error bars, for `describe`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from cpce_flow.errors import warn
from cpce_flow.inputs.sampling import (
    DESIGNS,
    InputMap,
    conditional_scores,
    copula_covariance,
    in_steps,
)
from cpce_flow.model.model import Model
from cpce_flow.model.outputs import WeightedSums
from cpce_flow.surrogate.expansion import Terms, common_terms

# Dependent inputs are sampled at this many points for the moments, and that many for the indices.
_POINTS, _INDEX_POINTS = 2**16, 2**13
# With many inputs there are fewer, so that one sample and all of the indices' stay within these
# sizes.
_NUMBERS, _INDEX_NUMBERS = 2**21, 2**26

_WHERE_RUNS_CRASH = (
    " They include the inputs at which runs crash, where the expansion means nothing. `propagate` "
    "leaves those out."
)

_VARIABLES = {
    "multi_index": (
        ("term", "input"),
        "degree of the term in each input, or the number of a category's contrast",
    ),
    "coefficient": (("output", "term"), "coefficient of the orthonormal term"),
    "mean": (("output",), "mean of the expansion"),
    "variance": (("output",), "variance of the expansion"),
    "sobol_first": (("output", "input"), "first-order Sobol' index"),
    "sobol_total": (("output", "input"), "total Sobol' index"),
    "degree": (("output",), "highest total degree among the terms in use"),
    "n_terms": (("output",), "number of terms in use"),
    "cv_error": (
        ("output",),
        "cross-validated mean squared error, over the variance of the outputs",
    ),
}


def describe(model: Model) -> xr.Dataset:
    """As `ConformalPCE.describe`."""
    outputs, runs = model.outputs, model.runs
    each = (_forms(model, sums).moments(sums.weights) for sums in outputs.sums(model.transform))
    moments = map(np.concatenate, zip(*each, strict=True))
    values = *outputs.terms(), *moments, *outputs.sizes(), outputs.cv_errors.copy()
    if len(model.inputs.tied):
        warn("withheld-indices", _assumption(model))
    return xr.Dataset(
        {
            name: xr.Variable(dims, data, {"long_name": long_name}, fastpath=True)
            for (name, (dims, long_name)), data in zip(_VARIABLES.items(), values, strict=True)
        },
        {
            **runs.output_coordinates,
            "output": list(runs.outputs),
            "input": list(model.inputs.names),
        },
        {
            "method": model.settings.method,
            "solver": model.settings.recipe.solver,
            "guarantee": model.guarantee,
            "runs": len(runs.x),
            "assumption": _assumption(model) + _WHERE_RUNS_CRASH * (runs.crashed is not None),
        },
    )


class _Forms(NamedTuple):
    """The moments of some functions, from which those of any weighted sum of them follow."""

    mean: np.ndarray  # (functions,)
    covariance: np.ndarray  # (functions, functions)
    whole: np.ndarray  # the same, from the sample that the next two are shares of
    first: np.ndarray  # (inputs, functions, functions): the part of each first-order index
    total: np.ndarray

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The means, variances and both kinds of indices, for weights (functions, outputs)."""

        def of(form: np.ndarray) -> np.ndarray:
            return np.asarray(np.einsum("ij,ij->j", weights, form @ weights))

        variance, whole = np.maximum(of(self.covariance), 0), of(self.whole)
        whole[(variance == 0) | (whole <= 0)] = np.inf
        shares = (np.clip([of(part) / whole for part in parts], 0, 1).T for parts in self[-2:])
        return self.mean @ weights, variance, *shares


def _forms(model: Model, sums: WeightedSums) -> _Forms:
    if not model.inputs.marginals:
        return _from_coefficients(common_terms(sums.expansions))
    inputs, rows = model.inputs, model.runs.x[model.runs.drawn]
    quantiles = tuple(map(in_steps, inputs.marginals))
    covariance = copula_covariance(inputs.rank_correlation)
    weights = np.full(len(rows), 1 / len(rows))
    return _sampled(sums.predict, InputMap(quantiles, covariance, inputs.tied, rows, weights))


def _from_coefficients(terms: Terms) -> _Forms:
    """For independent inputs, each moment is a sum over squared coefficients (Sudret, 2008)."""
    coefficients, involved = terms.coefficients[:, 1:], terms.multi_index[1:].T != 0
    alone = involved & (involved.sum(axis=0) == 1)
    first, total = ((mask[:, None] * coefficients) @ coefficients.T for mask in (alone, involved))
    covariance = coefficients @ coefficients.T
    return _Forms(terms.coefficients[:, 0], covariance, covariance, first, total)


def _sampled(predict: Callable[[np.ndarray], np.ndarray], input_map: InputMap) -> _Forms:
    """Sample a fixed Sobol' sequence, for the indices of Kucherenko, Tarantola and Annoni (2012).

    The first-order index is Var E[y | xⱼ] and the total one E Var[y | the others], over Var y.
    Both need conditional distributions, so the inputs that are tied to the runs get NaN.
    """
    n_inputs = len(input_map.quantiles)
    count = min(_POINTS, 2 ** int(np.log2(_NUMBERS / n_inputs)))
    cube = DESIGNS["sobol"](count, 2 * n_inputs, np.random.default_rng(0))
    one, other = map(input_map.coupled, np.split(special.ndtri(cube), 2, axis=1))
    values = predict(input_map.at(one))
    mean = np.where(np.ptp(values, axis=0), values.mean(axis=0), values[0])
    values = values - mean
    covariance = values.T @ values / count

    def centred(scores: np.ndarray) -> np.ndarray:
        return predict(input_map.at(scores)) - mean

    count = min(_INDEX_POINTS, max(512, 2 ** int(np.log2(_INDEX_NUMBERS / 2 / n_inputs**2))))
    one, other, values = one[:count], other[:count], values[:count]
    others = centred(other)
    first, total = np.full((2, n_inputs, *covariance.shape), np.nan)
    for j in np.setdiff1d(np.arange(n_inputs), input_map.tied):
        redrawn, held = conditional_scores(one, other, input_map.covariance, j)
        change = centred(redrawn) - values
        first[j] = values.T @ (centred(held) - others) / count
        total[j] = change.T @ change / count / 2
    values = values - values.mean(axis=0)
    return _Forms(mean, covariance, values.T @ values / count, first, total)


def _assumption(model: Model) -> str:
    if len(tied := model.inputs.tied):
        return (
            f"The inputs {model.inputs.quoted(tied)} are dependent, so "
            "the mean and variance take their joint values from the runs. Their Sobol' indices are "
            "withheld: those need the distributions and their correlation to be declared."
        )
    if model.inputs.is_correlated:
        return (
            "The mean, variance and Sobol' indices are sampled from the declared dependent inputs. "
            "A first-order index includes the effects of correlated inputs, and a total one "
            "excludes them."
        )
    return "The mean, variance and Sobol' indices assume independent inputs."
