"""The tables of a saved model, and how rows of them become arrays and back.

Each table is a Zarr group with a dimension of its own name, and each column an array. A column may
hold an array for each row. Along a dimension marked * those lie end to end, and `n_<dimension>`
gives each one's length. Along one marked + they are padded with NaN. A column that no row has is
left out. Renaming anything here needs a new format version.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Row = dict[str, Any]

_FAMILY = {
    "transform": ("input", "u is (x - origin)/unit (0), its logarithm (1) or its asinh (2)"),
    "origin": ("input", "origin of u"),
    "unit": ("input", "unit of u"),
    "a": ("input +degree", "recurrence: b[k] p[k+1] = (u - a[k]) p[k] - b[k-1] p[k-1]"),
    "b": ("input +degree", "recurrence; infinite where the family has ended"),
    "knot": ("input end", "value of u past which each polynomial is a straight line"),
    "anchor": ("input end", "value of u at which that line meets the polynomial again"),
}

# table: column: (dimensions of one row's value, meaning). The table "" is the root, with one row.
SCHEMA: dict[str, dict[str, tuple[str, str]]] = {
    "": {
        "input": ("input", "name of the input"),
        "output": ("output", "name of the output"),
        "run_inputs": ("run input", "inputs of the runs; a label by its place among the labels"),
        "run_outputs": ("run output", "outputs of the runs"),
        "run_group": ("run", "group with which the run is left out; -1 if it never is"),
        "run_chosen": ("run", "whether the run was picked in view of earlier ones"),
        "run_place": ("run", "where the run stood in its table"),
        "crashed_inputs": ("crash input", "inputs of the runs that gave no result"),
        "crashed_chosen": ("crash", "whether it was not drawn like the runs that are a sample"),
        "shared_by_groups": ("input", "whether the runs of a group agree in the input"),
        "run_range": ("end input", "least and greatest value among the runs"),
        "support": ("end input", "ends of the declared distribution"),
        "lognormal": ("input", "whether the lower end of the support is out of reach"),
        "relation": ("input relations", "weights of a linear relation that all runs keep"),
        "relation_origin": ("input", "point from which the relations are measured"),
        "correlation": ("input other_input", "rank correlation that the runs are declared to have"),
        "tied_to_runs": ("input", "whether the moments take the input's values from the runs"),
        "cv_error": ("output", "if reduced: cross-validated mean squared error, over the variance"),
        "worst_share": ("output", "if reduced: the worst run's share of that error"),
        "held_out_score": ("score output", "if reduced: error on a left-out run, over its scale"),
    },
    "outputs": {
        "multi_index": ("*term input", "degree in each input; -k is a category's k-th contrast"),
        "coefficient": ("*term", "coefficient of the orthonormal term"),
        "cv_error": ("", "cross-validated mean squared error, over the variance"),
        "gap_error": ("setting percentile", "absolute error midway between two factor levels"),
        "surrogate": ("", "row of `fits` that predicts"),
        "predictor": ("", "row of `predictors` that bounds"),
        "coarse": ("", "row of `fits` for the surrogate of the coarse runs"),
        "set_aside": ("run", "whether the run was chosen, and would have spoilt the fit"),
    },
    "components": {
        "multi_index": ("*term input", "degree in each input; -k is a category's k-th contrast"),
        "coefficient": ("*term", "coefficient of the orthonormal term"),
        "gap_error": ("setting percentile", "absolute error midway between two factor levels"),
        "surrogate": ("", "row of `fits` that predicts"),
    },
    "posteriors": {
        "owner": ("", "row of `outputs` or of `components` whose sample paths it serves"),
        "fit": ("", "row of `fits` for a fit of the default"),
        "view": ("", "near_limits or plain, unless it is the output's overall fit"),
        "unseen": ("run", "whether it was fitted without the run"),
        "link": ("", "function of the output that it was fitted to, if any: Unbounded or Bounded"),
        "link_parameter": ("*link_field", "origin, unit and cap; or lower and upper end"),
        "scale": ("", "its row of `scales`"),
        "noise": ("", "standard deviation that it leaves unexplained"),
        "error": ("run", "its error on the run in cross-validation, or NaN"),
        "predicts": ("", "whether the default's fit makes the output's predictions"),
    },
    "reductions": {
        "learnt_from": ("run", "whether the run was used: all in the first row, then each fold's"),
        "rank": ("", "number of principal components, which the anchors follow"),
        "value": ("*component run", "value of the component at the run"),
        "reader": ("*component run", "weight of the run in an output's loading on the component"),
        "fit": ("*fitted", "row of `fits` for each component of a fold"),
        "member_scale": ("*fitted", "its row of `scales`"),
        "deviation": ("*fitted", "its error where that scale is 1"),
    },
    "settings": {
        "input_number": ("", "input that was run at a few levels, from 0"),
        "value": ("*level", "those levels"),
        "designed": ("", "whether they cannot have been drawn at random"),
    },
    "marginals": {
        "value": ("*node", "values of a rule that integrates over the input's distribution"),
        "weight": ("*node", "their weights"),
    },
    "polynomials": {
        **_FAMILY,
        "label_share": ("input +label", "probability of each label of a categorical input"),
        "coarse_row": ("", "row of `coarse_polynomials` that adds two variables, or -1"),
    },
    "coarse_polynomials": {
        "surrogate": ("", "row of `fits` whose prediction is the x of both variables"),
        **{
            name: (dims.replace("input", "variable"), text)
            for name, (dims, text) in _FAMILY.items()
        },
    },
    "fits": {
        "polynomials_row": ("", "row of `polynomials`"),
        "multi_index": ("*term input", "polynomial of each input in the term"),
        "coarse_index": ("*term variable", "and of each variable of `coarse_polynomials`"),
        "coefficient": ("*member +slot", "coefficients of each fit that shares these terms"),
        "remainder": ("*member", "row of `remainders` that is added to the fit, or -1"),
        "log_unit": ("*member", "if not 0, the fit is to asinh(y / log_unit)"),
        "log_ceiling": ("*member", "greatest size of that which it predicts"),
    },
    "remainders": {
        "slot": ("*coordinate", "place among the fit's terms of a coordinate of the kernel"),
        "slope": ("*coordinate", "one over its length"),
        "centre": ("*centre_run +slots", "coordinates of a run, times the slopes"),
        "weight": ("*centre_run", "weight of the kernel around that run"),
        "correction": ("*centre_run +rank", "what the kernel makes good of the scale's factor"),
        "ratio": ("", "variance of the kernel, over that of the noise"),
        "averaging_weight": ("", "weight of the process in the average; 0 for a Matérn residual"),
        "length_share": ("length", "share of each halving of the length in the averaged kernel"),
        "neighbourhood": ("", "squared distance within which a run's error counts in the scale"),
        "squared_error": ("*erring_run", "squared leave-one-out error of each run, with mean 1"),
    },
    "scales": {
        "slot": ("*term", "place of a term among those of its fit"),
        "centre": ("*term", "mean of the term over the runs"),
        "root": ("*term +rank", "factor of the coefficients' covariance, over the noise variance"),
        "diagonal": ("*term", "what that factor leaves of the diagonal"),
    },
    "predictors": {
        "kind": ("", "how the bounds are computed"),
        "guarantee": ("", "coverage guarantee"),
        "n_ranked": ("", "number of scores that are ranked, or of their groups"),
        "unit": ("", "what n_ranked counts"),
        "absolute": ("", "whether residuals are absolute"),
        "lower_tail_share": ("", "share of 1 - level that is left below the interval"),
        "group": ("*grouped_score", "group of each score"),
        "run_number": ("*scored_run", "run that each score belongs to"),
        "constant_input": ("input", "value of an input that the basis dropped"),
        "fit": ("*used_fit", "rows of `fits`"),
        "error": ("*score", "error on a run that was left out, or residual of full conformal"),
        "member": ("*score", "member of the fits that left the run out"),
        "scale": ("*score", "that member's scale at the run"),
        "deviation": ("*score", "the score that this member expects"),
        "member_scale": ("*scaled_member", "row of `scales` for each member"),
        "calibration_share": ("", "share of the runs that split conformal holds out"),
        "solution_map": ("*term run", "weights of the runs in each least-squares coefficient"),
        "null_space": ("*term +unseen", "coefficients that no run can see"),
        "ranked_run": ("run", "whether the run's residual is ranked"),
        "output_norm": ("", "norm of the centred outputs"),
        "penalty": ("", "penalty of the LASSO"),
        "penalty_weight": ("*term", "weight of each term in that penalty"),
        "hull": ("", "whether the interval is the hull of the whole conformal set"),
        "part": ("*used_predictor", "rows of `predictors` that this one is made from"),
        "span": ("", "distance from the prediction at which a search starts"),
        "grid_points": ("", "number of trial outputs"),
        "declared": ("", "row of `polynomials` for the declared distributions, or -1"),
        "recipe": ("", "degree, solver and their options for each refit, as JSON"),
    },
}


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    meaning: str


def pack(table: str, rows: Sequence[Row]) -> dict[str, Variable]:
    """Turn rows into arrays. A value that is None or missing is stored as empty, or as zeros."""
    variables = {}
    for name, (marked, meaning) in SCHEMA[table].items():
        given = [row.get(name) for row in rows]
        if all(value is None for value in given):
            continue
        dims, ragged = tuple(dim.lstrip("*+") for dim in marked.split()), marked.startswith("*")
        parts = [
            np.array(value, ndmin=len(dims) + 1 - ragged) for value in given if value is not None
        ]
        blank = parts[0][:0] if ragged else np.zeros_like(parts[0])
        remaining = iter(parts)
        parts = [blank if value is None else next(remaining) for value in given]
        if "+" in marked:
            parts = [_padded(part, max(part.shape[-1] for part in parts)) for part in parts]
        values = np.concatenate(parts)
        if ragged:
            lengths = np.array([len(part) for part in parts])
            variables[f"n_{dims[0]}"] = Variable((table,), lengths, f"each row's part of {dims[0]}")
        elif table:
            dims = (table, *dims)
        variables[name] = Variable(dims, values if table else values[0], meaning)
    return variables


def _padded(part: np.ndarray, width: int) -> np.ndarray:
    padded = np.full((*part.shape[:-1], width), np.nan)
    padded[..., : part.shape[-1]] = part
    return padded


def unpack(table: str, arrays: Mapping[str, np.ndarray]) -> list[Row]:
    if not table:
        return [dict(arrays)]
    columns: dict[str, list[Any]] = {}
    for name, (marked, _) in SCHEMA[table].items():
        if name not in arrays:
            continue
        if marked.startswith("*"):
            parts = np.split(arrays[name], arrays[f"n_{marked.split()[0][1:]}"].cumsum()[:-1])
        else:
            parts = list(arrays[name]) if marked else arrays[name].tolist()
        columns[name] = [_trimmed(part) for part in parts] if "+" in marked else parts
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _trimmed(part: np.ndarray) -> np.ndarray:
    return part.compress(~np.isnan(part).all(axis=0), axis=1)
