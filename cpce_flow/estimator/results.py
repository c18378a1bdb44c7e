"""A fitted model's answers, as labelled datasets."""

from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.estimator.diagnostics import comment_on_bounds
from cpce_flow.estimator.fitted import Fitted

_LONG_NAMES = {
    "prediction": "value of the expansion",
    "lower": "lower bound",
    "upper": "upper bound",
    "extrapolated": "outside the runs' range",
    "multi_index": "degree of the term in each input",
    "coefficient": "coefficient of the orthonormal term",
    "mean": "mean of the expansion",
    "variance": "variance of the expansion",
    "sobol_first": "first-order Sobol' index",
    "sobol_total": "total Sobol' index",
    "degree": "highest total degree among the terms in use",
    "n_terms": "number of terms in use",
    "cv_error": "cross-validated mean squared error, over the variance of the outputs",
}


def _dataset(
    variables: dict[str, Any], coords: dict[str, Any], attrs: dict[str, Any]
) -> xr.Dataset:
    labelled = {
        name: xr.Variable(dims, np.asarray(data), {"long_name": _LONG_NAMES[name]}, fastpath=True)
        for name, (dims, data) in variables.items()
    }
    return xr.Dataset(labelled, coords, attrs)


def intervals(
    fitted: Fitted, x: np.ndarray, levels: tuple[float, ...], several: bool, labels: dict[str, Any]
) -> xr.Dataset:
    """`several` keeps the dimension `level`, and `labels` may hold the coordinate `point`."""
    prediction = fitted.predict(x)
    bounds = [output.predictor.bounds(x, levels) for output in fitted.outputs]
    comment_on_bounds(fitted.outputs, bounds, levels)
    coords = labels | {"level": np.array(levels) if several else levels[0]}
    if not fitted.single:
        coords["output"] = np.array([output.name for output in fitted.outputs], dtype=object)
    by_output = () if fitted.single else ("output",)
    dims = ("point", *(("level",) if several else ()), *by_output)
    lower = fitted.join([found.lower.T if several else found.lower[0] for found in bounds])
    upper = fitted.join([found.upper.T if several else found.upper[0] for found in bounds])
    return _dataset(
        {
            "prediction": (("point", *by_output), prediction),
            "lower": (dims, lower),
            "upper": (dims, upper),
            "extrapolated": ("point", fitted.domain.extrapolated(x)),
        },
        coords,
        attrs={"guarantee": fitted.guarantee, "method": fitted.method},
    )


def describe(fitted: Fitted) -> xr.Dataset:
    """What the coefficients of an orthonormal expansion say about its output."""
    fits = [(output.surrogate.basis.terms, output.surrogate.fit) for output in fitted.outputs]
    used = np.concatenate([terms[fit.active] for terms, fit in fits])
    owners = np.repeat(np.arange(len(fits)), [len(fit.active) for _, fit in fits])
    # With the total degree in front, `unique` sorts by it, and then by the earliest input.
    keys, places = np.unique(np.c_[used.sum(axis=1), -used], axis=0, return_inverse=True)
    terms, coefficients = -keys[:, 1:], np.zeros((len(fits), len(keys)))
    coefficients[owners, places] = np.concatenate([fit.coefficients[fit.active] for _, fit in fits])
    squares, involved = coefficients[:, 1:] ** 2, terms[1:] > 0
    variance = squares.sum(axis=1)
    shares = squares / np.where(variance > 0, variance, 1)[:, None]
    alone = involved & (involved.sum(axis=1, keepdims=True) == 1)
    return _dataset(
        {
            "multi_index": (("term", "input"), terms),
            "coefficient": (("output", "term"), coefficients),
            "mean": ("output", coefficients[:, 0]),
            "variance": ("output", variance),
            "sobol_first": (("output", "input"), shares @ alone),
            "sobol_total": (("output", "input"), shares @ involved),
            "degree": ("output", [terms[fit.active].sum(axis=1).max() for terms, fit in fits]),
            "n_terms": ("output", [len(fit.active) for _, fit in fits]),
            "cv_error": ("output", [output.cv_error for output in fitted.outputs]),
        },
        coords={
            "output": [output.name for output in fitted.outputs],
            "input": list(fitted.domain.names),
        },
        attrs={
            "method": fitted.method,
            "solver": fitted.solver,
            "guarantee": fitted.guarantee,
            "runs": len(fitted.x),
            "assumption": "The mean, variance and Sobol' indices assume independent inputs.",
        },
    )
