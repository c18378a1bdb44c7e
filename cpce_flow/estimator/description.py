"""What the coefficients of an orthonormal expansion say about its output."""

import numpy as np
import xarray as xr

from cpce_flow.estimator.fitted import Fitted

_LONG_NAMES = {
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


def describe(fitted: Fitted) -> xr.Dataset:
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
    dataset = xr.Dataset(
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
            "guarantee": fitted.outputs[0].predictor.guarantee,
            "runs": len(fitted.x),
            "assumption": "The mean, variance and Sobol' indices assume independent inputs.",
        },
    )
    for name, long_name in _LONG_NAMES.items():
        dataset[name].attrs["long_name"] = long_name
    return dataset
