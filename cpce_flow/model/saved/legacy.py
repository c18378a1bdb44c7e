"""Read format 1, and recover what formats 1 and 2 did not store."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cpce_flow.conformal.adaptive import Adaptive
from cpce_flow.conformal.classical import Bootstrap, Jackknife, Split
from cpce_flow.conformal.folds import Folds
from cpce_flow.conformal.full.lasso import LassoConformal, Vote
from cpce_flow.conformal.full.ols import LeastSquaresConformal
from cpce_flow.conformal.paper.brent import BrentOnPath, BrentWithRefits
from cpce_flow.conformal.paper.grid import Grid
from cpce_flow.conformal.ranks import Ranking
from cpce_flow.inputs.model import InputModel
from cpce_flow.model.outputs import Deferred, Outputs
from cpce_flow.model.reduced import Reduced
from cpce_flow.model.saved.reading import Stored
from cpce_flow.model.separate import Output, Separate
from cpce_flow.runs.region import Region
from cpce_flow.runs.runs import Runs
from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.expansion import Expansion
from cpce_flow.surrogate.flat import Ensemble, Stack
from cpce_flow.surrogate.parts import Parts, Surrogate
from cpce_flow.surrogate.polynomials import Polynomials
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.training import Training

# Format 1 is a JSON list of records, and one flat array for each data type.
FORMAT_1_ARRAYS = ("nodes", "float64", "int64", "bool")


def _surrogate(basis: Basis, fit: dict[str, Any]) -> Surrogate:
    return Surrogate(basis, fit["coefficients"], fit["active"])


def _scaled_fits(basis: Basis, coefficients: np.ndarray, spreads: Sequence[Covariance]) -> Stack:
    return Stack(basis, coefficients, tuple(Parts(covariance=each) for each in spreads))


def _adaptive(
    fits: tuple[Stack, ...], labels: np.ndarray, errors: np.ndarray, **rest: Any
) -> Adaptive:
    return Adaptive(folds=Folds(labels, errors, Ensemble(fits)), **rest)


def _output(name: str, surrogate: Surrogate, **rest: Any) -> tuple[str, Output]:
    return name, Output(surrogate, Deferred.known(Expansion.as_fitted(surrogate)), None, **rest)


def _stored(
    domain: dict[str, Any], outputs: Any, single: bool, x: Any, y: Any, **settled: str
) -> Stored:
    names, each = zip(*outputs, strict=True)
    inputs = InputModel(domain.pop("names"), domain.pop("named"))
    return Stored(inputs, Runs(x, y, names, single), Region(**domain), Separate(each), **settled)


# Each kind of record is built from its fields. If a class below changes the names of its fields,
# its entry must become a function that takes the old names.
_RECORDS: dict[str, Callable[..., Any]] = {
    "Adaptive": _adaptive,
    "Basis": Basis,
    "Bootstrap": Bootstrap,
    "BrentOnPath": BrentOnPath,
    "BrentWithRefits": BrentWithRefits,
    "Domain": dict,
    "Ensemble": lambda bases, coefficients: Ensemble(tuple(map(Stack, bases, coefficients))),
    "Fit": dict,
    "Fitted": _stored,
    "Folds": Folds,
    "Grid": Grid,
    "Jackknife": Jackknife,
    "LassoConformal": LassoConformal,
    "LeastSquaresConformal": LeastSquaresConformal,
    "Output": _output,
    "Polynomials": Polynomials,
    "Ranking": Ranking,
    "Recipe": Recipe,
    "ScaledFits": _scaled_fits,
    "Split": lambda errors, **rest: Split(residuals=errors, **rest),
    "Spread": Covariance,
    "Surrogate": _surrogate,
    "Training": Training,
    "Vote": Vote,
}


def from_format_1(arrays: Mapping[str, np.ndarray]) -> Stored:
    """Build the records in order. Each follows those that it refers to, and the model is last."""
    taken = dict.fromkeys(arrays, 0)
    built: list[Any] = []

    def value(item: Any) -> Any:
        if isinstance(item, dict):
            return built[item["node"]] if "node" in item else float(item["float"])
        return tuple(map(value, item)) if isinstance(item, list) else item

    for node in json.loads(arrays["nodes"].tobytes()):
        if dtype := node.get("array"):
            start = taken[dtype]
            taken[dtype] += math.prod(node["shape"])
            flat = arrays[dtype][start : taken[dtype]].copy()
            built.append(flat.reshape(node["shape"], order=node["order"]))
        else:
            fields = {name: value(item) for name, item in node["fields"].items()}
            built.append(_RECORDS[node["record"]](**fields))
    return built[-1]


def with_scored_runs(outputs: Outputs, runs: Runs, y: np.ndarray) -> Outputs:
    """Find the run that each score belongs to. `y` holds the outputs as they were fitted."""
    if isinstance(outputs, Reduced):
        jackknife, rows = outputs.jackknife, np.empty(len(outputs.jackknife.labels), dtype=int)
        for number, fold in enumerate(jackknife.folds):
            rows[jackknife.labels == number] = np.flatnonzero(~fold.components.rows)
        return replace(outputs, jackknife=_with_rows(jackknife, rows))
    assert isinstance(outputs, Separate)
    # All outputs have the same folds, and the largest errors tell the runs apart best.
    j, rows = int(np.argmax(outputs.cv_errors)), np.flatnonzero(runs.validating)
    if (errors := outputs.each[j].predictor.errors) is None or len(errors) > len(rows):
        return outputs
    if len(errors) < len(rows):
        rows = rows[_matching_runs(outputs.each[j].predictor, errors, runs.x[rows], y[rows, j])]
    return Separate(
        tuple(replace(o, predictor=_with_rows(o.predictor, rows)) for o in outputs.each)
    )


def _with_rows(predictor: Any, rows: np.ndarray) -> Any:
    return replace(predictor, ranking=replace(predictor.ranking, rows=rows))


def _matching_runs(predictor: Any, errors: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[int]:
    """Match each score with its run. The scores are in the order of the runs."""
    if isinstance(predictor, Split):
        members, predictions = np.zeros(len(errors), int), predictor.surrogate.predict(x)[:, None]
    else:
        members, predictions = predictor.folds.members, predictor.folds.ensemble.predict(x)
    rows, spare = [-1], len(x) - len(errors)
    for k, (member, error) in enumerate(zip(members, errors, strict=True)):
        free = slice(rows[-1] + 1, k + spare + 1)
        misfits = np.abs(y[free] - predictions[free, member] - error)
        rows.append(free.start + int(np.argmin(misfits)))
    return rows[1:]
