"""A model's intervals as a labelled dataset."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.conformal.ranks import are_several, check_levels
from cpce_flow.errors import Answer
from cpce_flow.model.model import Model


def labelled_intervals(
    model: Model,
    x: np.ndarray,
    point_labels: Mapping[str, Any],
    level: float | Sequence[float],
    joint: bool,
    confidence: float | None,
) -> xr.Dataset:
    """As `ConformalPCE.predict_interval`, for points that have been checked."""
    levels, runs, several = check_levels(level), model.runs, are_several(level)
    found = model.intervals(x, levels, joint, confidence)
    model.remind(Answer.INTERVALS)
    lower, upper = (runs.like_y(b if several else b[:, 0]) for b in (found.lower, found.upper))
    values = {
        "prediction": runs.like_y(found.prediction),
        "lower": lower,
        "upper": upper,
        "extrapolated": found.extrapolated,
    }
    blank = _blank(lower.shape, None if several else levels[0], runs.single)
    dataset = blank.copy(data=values)
    proven = [model.proven_coverage(each, found.guarantee, joint) for each in levels]
    dataset.attrs = {
        "guarantee": found.guarantee,
        "method": model.settings.method,
        "proven_coverage": proven if several else proven[0],
    }
    if confidence is not None:
        dataset.attrs["confidence"] = float(confidence)
    if joint:
        dataset.attrs["joint"] = 1  # NetCDF cannot store True.
    coords = {**point_labels, **({} if runs.single else runs.output_coordinates)}
    if several:  # A user can rename an index in place, so each result needs its own.
        coords["level"] = [*levels]
    return dataset.assign_coords(coords) if coords else dataset


@lru_cache(maxsize=16)
def _blank(shape: tuple[int, ...], level: float | None, single: bool) -> xr.Dataset:
    """A dataset that holds no values yet. To copy it takes a fifth of the time of making one."""
    dims = ("point", *["level"] * (level is None), *["output"] * (not single))

    def variable(text: str, *without: str) -> xr.Variable:
        own = {dim: size for dim, size in zip(dims, shape, strict=True) if dim not in without}
        return xr.Variable([*own], np.broadcast_to(0.0, [*own.values()]), {"long_name": text})

    variables = {
        "prediction": variable("value of the expansion", "level"),
        "lower": variable("lower bound"),
        "upper": variable("upper bound"),
        "extrapolated": variable("outside the runs' range, or off their levels", "level", "output"),
    }
    # All copies share a single level, which a broadcast makes read-only.
    return xr.Dataset(variables, {} if level is None else {"level": np.broadcast_to(level, ())})
