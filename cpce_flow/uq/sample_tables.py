"""Tables of samples that stand for the inputs' distribution, such as the result of `infer`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cpce_flow.errors import warn
from cpce_flow.inputs.model import InputModel
from cpce_flow.runs.frames import check_lacking, read_columns, read_points


class Samples(NamedTuple):
    """A user's table of points."""

    x: np.ndarray  # (points, the model's inputs), checked. An input that it lacks is NaN.
    others: Mapping[str, np.ndarray] = {}  # its further columns of numbers


def read_samples(table: Any, inputs: InputModel) -> Samples:
    """`table` may be a result of `infer`, and need not have all inputs if it names them."""
    if isinstance(table, xr.Dataset) and "samples" in table and "draw" in table.dims:
        if not table.attrs.get("consistent", True):
            text = "These samples do not explain their measurements, so do not rely on this answer."
            warn("inconsistent-measurements", text)
        table = table["samples"]
    if isinstance(table, xr.DataArray) and {*table.dims} == {"chain", "draw", "input"}:
        table = samples_table(table, inputs.labels_by_name)
    items = table.items() if isinstance(table, pd.DataFrame | xr.Dataset) else ()
    found = {name: np.asarray(own) for name, own in items if isinstance(name, str)}
    numbers = {
        k: v.astype(float) for k, v in found.items() if v.ndim == 1 and v.dtype.kind in "biuf"
    }
    own = [name for name in inputs.whole.names if name in found]
    coordinates = table.coords if isinstance(table, xr.Dataset) else ()
    if not own or all(name in found or name in coordinates for name in inputs.names):
        return Samples(read_points(table, inputs), numbers)
    unused = [name for name in found if name not in own]
    check_lacking(inputs.names, found, unused, "The table of samples")
    frame = pd.DataFrame({name: found[name] for name in own})
    values = dict(zip(own, read_columns(frame, inputs.labels_by_name, "inputs").T, strict=True))
    blank = np.full(len(frame), np.nan)
    return Samples(np.column_stack([values.get(name, blank) for name in inputs.names]), numbers)


def samples_table(samples: xr.DataArray, labels: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """The samples of `infer` with a row for each, and with labels in place of their numbers."""
    values = samples.transpose("chain", "draw", "input").values.reshape(-1, samples.sizes["input"])
    columns = dict(zip(samples["input"].values.tolist(), values.T, strict=True))
    for name in columns.keys() & labels.keys():
        columns[name] = np.array(labels[name], dtype=object)[columns[name].astype(int)]
    return pd.DataFrame(columns)
