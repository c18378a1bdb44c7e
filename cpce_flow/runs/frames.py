"""Turn an array, a DataFrame or an xarray object into checked numbers, by its columns' names."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpce_flow.errors import InputError, listed, unknown
from cpce_flow.inputs.distributions import (
    MAX_LABELS,
    Distribution,
    label_text,
)
from cpce_flow.inputs.model import (
    InputModel,
    Labels,
    labels_by_number,
)
from cpce_flow.runs.units import without_unit


def read_points(X: Any, inputs: InputModel) -> np.ndarray:
    """The values of the model's inputs. Columns are picked by name if both sides have names."""
    table, names = pick_inputs(X, inputs.names if inputs.named else None)
    return as_matrix(with_codes(table, inputs.labels), "X", names, ensure_2d=True)


def read_columns(
    table: pd.DataFrame, labels: Mapping[str, tuple[str, ...]], what: str, *, gaps: bool = False
) -> np.ndarray:
    """The numbers of all columns of the argument `what`, with NaN if it may have `gaps`."""
    names = distinct_names(table.columns, what)
    coded = with_codes(table, {j: labels[n] for j, n in enumerate(names) if n in labels}, what)
    return as_matrix(coded, what, names, ensure_2d=True, gaps=gaps)


def point_labels(X: Any) -> dict[str, Any]:
    """A DataFrame's own row labels, as the coordinate `point`."""
    index = getattr(X, "index", None)
    if isinstance(X, xr.Dataset) and len(X.dims) == 1:
        index = X.indexes.get(*X.dims)
    if not isinstance(index, pd.Index) or index.nlevels > 1:
        return {}
    return {"point": index.to_numpy()}


def check_lacking(
    wanted: Collection[str], columns: Collection[str], unused: Collection[str], source: str
) -> None:
    """Refuse an `unused` column that seems to be a lacking one of the `wanted`, misspelt."""

    def bare(name: str) -> str:
        return without_unit(name).lower()

    lacking = {bare(name): name for name in wanted if name not in columns}
    for column in unused:
        for near in get_close_matches(bare(column), lacking, n=1, cutoff=0.75):
            raise InputError(
                f"{source} has the column {column!r}, and lacks {lacking[near]!r}. If they are the "
                "same, and in the same unit, rename the column. If not, leave it out."
            )


def as_pandas(table: Any, wanted: Sequence[str] | None = None, rows: pd.Index | None = None) -> Any:
    """Turn an xarray table into a DataFrame, so that it is read by name too.

    Its columns lie along its second dimension, unless the first has the `wanted` names, or the
    second is the dimension of the known `rows`.
    """
    if isinstance(table, xr.Dataset):
        return _dataset_columns(table, wanted)
    if not isinstance(table, xr.DataArray) or table.ndim != 2:
        return table
    first, second = (names_along(table, dim, wanted) for dim in table.dims)
    if wanted and {*wanted} <= {*first} and not {*wanted} <= {*second}:
        return pd.DataFrame(
            table.values.T, pd.RangeIndex(table.shape[1], name=table.dims[1]), first
        )
    if rows is not None and (
        table.dims[1] == rows.name or table.shape[0] != len(rows) == table.shape[1]
    ):
        table, second = table.T, first
    index = pd.RangeIndex(len(table), name=table.dims[0])
    return pd.DataFrame(table.values, index, second) if second else table


def row_index(table: Any, count: int) -> pd.Index:
    """The rows of X, named after their dimension if they have one."""
    if isinstance(table, xr.DataArray):
        return pd.RangeIndex(count, name=table.dims[0])
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(count)


def names_along(table: xr.DataArray, dim: Any, wanted: Sequence[str] | None) -> list[str]:
    """The texts of a coordinate that has the `wanted` names, or else the dimension's own."""
    texts = {
        name: [
            each.decode() if isinstance(each, bytes) else each
            for each in coordinate.values.tolist()
        ]
        for name, coordinate in table.coords.items()
        if coordinate.dims == (dim,)
    }
    texts = {name: each for name, each in texts.items() if all(isinstance(t, str) for t in each)}
    fitting = (each for each in texts.values() if wanted and {*wanted} <= {*each})
    return next(fitting, texts.get(dim, []))


def _dataset_columns(dataset: xr.Dataset, wanted: Sequence[str] | None) -> pd.DataFrame:
    names: list[Any] = [name for name in wanted or () if name in dataset.variables]
    names = names or list(dataset.data_vars)
    dims = {dataset[name].dims for name in names}
    if len(dims) != 1 or len(*dims) != 1:
        raise InputError(
            f"The variables {listed([*map(str, names)], repr, 10)} of a Dataset must all lie along "
            "one and the same dimension, which is that of the runs or the points."
        )
    return pd.DataFrame({name: dataset[name].values for name in names})


def column_names(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", ()))
    return names if any(isinstance(name, str) for name in names) else None


def pick_inputs(table: Any, names: Sequence[str] | None) -> tuple[Any, list[str] | None]:
    """The table X and its column names. With `names`, those columns are picked by name."""
    present = column_names(table := as_pandas(table, names))
    if present is None:
        return table, None
    if names is not None and present != list(names):
        labels = [str(name) for name in present]
        for name in names:
            if name not in labels:
                raise InputError(f"X lacks an input. {unknown('column', name, labels)}")
        table = table[[present[labels.index(name)] for name in names]]
    return table, distinct_names(table.columns, "X")


def distinct_names(labels: Any, what: str) -> list[str]:
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        twice = next(name for name, count in Counter(names).items() if count > 1)
        raise InputError(f"{what} has two columns called {twice!r}. Rename one.")
    return names


def as_matrix(
    table: Any, what: str, names: list[str] | None, *, ensure_2d: bool, gaps: bool = False
) -> np.ndarray:
    if isinstance(table, pd.DataFrame) and (values := table.to_numpy()).dtype == float:
        table = values  # The general checks below take far longer than a prediction.
    ready = type(table) is np.ndarray and table.dtype == float and table.size
    if not (ready and table.ndim in (2, 2 if ensure_2d else 1)):
        from sklearn.utils import check_array  # It is slow to import.

        if np.ma.isMaskedArray(table):
            table = np.ma.filled(table.astype(float), np.nan)
        _refuse_labels(table, what)
        try:
            table = check_array(table, dtype=float, ensure_2d=ensure_2d, ensure_all_finite=False)
        except ValueError as error:
            raise InputError(f"{what} is not a table of numbers: {error}") from None
    finite = (~np.isinf(table) if gaps else np.isfinite(table)).reshape(len(table), -1)
    if np.count_nonzero(finite) < finite.size:
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"{what} holds {'NaN or ' * (not gaps)}inf in "
            f"{np.count_nonzero(~finite.all(axis=1)):,} of its rows, "
            f"first in row {row} (from 0), column {repr(names[column]) if names else column}. "
            "Mend those rows or leave them out."
        )
    return table


def _refuse_labels(table: Any, what: str) -> None:
    """Refuse a DataFrame's column of text or dates, which a conversion to numbers would garble."""
    if not isinstance(table, pd.DataFrame):
        return
    for name, column in table.select_dtypes(exclude=["number", "bool"]).items():
        wrong = pd.to_numeric(column, errors="coerce").isna() & column.notna()
        if wrong.any() or column.dtype.kind == "M":
            raise InputError(
                f"Column {name!r} of {what} holds {column.iloc[wrong.argmax()]!r}, which is not a "
                "number. Leave the column out, or mend it."
                + " Labels need the dtype 'category', and with distributions a categorical one."
                * (what == "X")
            )


def find_labels(table: Any, distributions: Sequence[Distribution] | None) -> Labels:
    """The declared labels or, if nothing is declared, those in a DataFrame's columns of text."""
    if distributions is not None:
        return labels_by_number(distributions)
    columns = (column for _, column in table.items()) if isinstance(table, pd.DataFrame) else ()
    return {j: labels for j, column in enumerate(columns) if (labels := _own_labels(column))}


def _own_labels(column: pd.Series) -> tuple[str, ...]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = list(map(label_text, column.cat.remove_unused_categories().cat.categories))
    elif column.dtype.kind == "O" and all(isinstance(cell, str) for cell in column.dropna()):
        labels = sorted(set(column.dropna()))
        # A column of notes, or of numbers with a few words such as "failed", is refused later.
        numbers = pd.to_numeric(column, errors="coerce").notna().mean()
        if numbers > 0.5 or not 1 < len(labels) <= len(column) / 2:
            return ()
    else:
        return ()
    if len(labels) > MAX_LABELS:
        raise InputError(
            f"Column {column.name!r} of X has {len(labels):,} labels, and the limit is "
            f"{MAX_LABELS}. Merge some, or leave the column out."
        )
    return tuple(dict.fromkeys(labels))


def with_codes(table: Any, labels: Labels, what: str = "X") -> Any:
    """Replace each label by its place among the known ones. A missing label stays NaN."""
    if not labels or np.ndim(table) != 2:
        return table
    frame = (
        table.copy() if isinstance(table, pd.DataFrame) else pd.DataFrame(np.array(table, object))
    )
    for j, known in labels.items():
        if j >= frame.shape[1]:
            continue  # The count of columns is checked with the numbers.
        cells, distinct = pd.factorize(frame.iloc[:, j])
        texts = list(map(label_text, distinct))
        for number, text in enumerate(texts):
            if text not in known:
                raise InputError(
                    f"Column {frame.columns[j]!r} of {what} holds {text!r} in row "
                    f"{np.argmax(cells == number)} (from 0), which is not among the known labels: "
                    f"{listed(known, repr)}."
                )
        frame.isetitem(j, np.array([*map(known.index, texts), np.nan])[cells])
    return frame
