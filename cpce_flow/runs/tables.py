"""Turn the arrays, DataFrames and xarray objects that users pass into checked runs and inputs."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from sklearn.utils import check_array

from cpce_flow.errors import InputError, counted, is_number, listed, unknown, warn
from cpce_flow.inputs.distributions import (
    MAX_LABELS,
    Distribution,
    declare_distribution,
    label_text,
)
from cpce_flow.inputs.model import (
    InputModel,
    Labels,
    check_correlation,
    default_names,
    labels_by_number,
    warn_of_extras,
)
from cpce_flow.runs.runs import MAX_OUTPUTS, Crashes, Runs, arrange

# Squares of numbers beyond these sizes leave the range of floating point.
_LARGEST, _SMALLEST = 1e100, 1e-100


def read_runs(
    X: Any,
    y: Any,
    distributions: Any = None,
    correlation: Any = None,
    *,
    groups: Any = None,
    calibration: Any = None,
    chosen: Any = None,
    coarse: Any = None,
    crashed: Any = None,
    places: Sequence[str] | None = None,
) -> tuple[Runs, InputModel]:
    """Check the arguments of `ConformalPCE.fit`, and return what the core's `fit` takes.

    `places` says where each row stands in the user's file. `distributions` may also be a declared
    `InputModel`, which brings its own correlation.
    """
    table, x, inputs = _read_inputs(X, distributions, correlation, _output_names(y) or ())
    values, outputs = _read_outputs(y := _as_pandas(y, rows=_row_index(table, len(x))), len(x))
    picked = _read_mask(chosen, len(x), "chosen", "picked in view of earlier ones")
    places = tuple(places or (f"row {row} (from 0)" for row in range(len(x))))
    runs = Runs(x, values.reshape(len(x), -1), tuple(outputs), values.ndim == 1, chosen=picked)
    runs = arrange(
        replace(runs, places=places),
        _read_groups(groups, len(x)),
        _read_mask(calibration, len(x), "calibration", "drawn at random"),
        inputs.discrete,
    )
    if coarse is not None:
        runs = replace(runs, coarse=_read_coarse(coarse, inputs, outputs, bool(_output_names(y))))
    if crashed is not None and np.size(crashed):
        points = _read_crashed(crashed, inputs)
        # Beside chosen runs or calibration runs, nothing says of which kind a crashed run was.
        are_drawn = picked is None and runs.chosen is None and runs.validating.all()
        runs = replace(
            runs, crashed=Crashes(points, np.zeros(len(points), bool) if are_drawn else None)
        )
    return runs, inputs


def _read_inputs(
    X: Any, given: Any, correlation: Any, outputs: Collection[str]
) -> tuple[Any, np.ndarray, InputModel]:
    """The table of the inputs' columns, its numbers, and what is known of those inputs."""
    if isinstance(given, Mapping) and given:
        given = _declared_by_name(X, given, correlation, outputs)
    declared = given if isinstance(given, InputModel) else None
    distributions = declared.distributions if declared else read_distributions(given)[0]
    table, names = _pick_inputs(X, declared.names if declared else None)
    labels = _find_labels(table, distributions)
    x = _matrix(_with_codes(table, labels), "X", names, ensure_2d=True)
    if distributions is not None and len(distributions) != x.shape[1]:
        hint = " To keep an input for expressions alone, give X as a DataFrame."
        raise InputError(
            f"inputs has {counted(len(distributions), 'distribution')} and X has {x.shape[1]} "
            f"columns. Give one each.{hint * bool(declared and len(distributions) > x.shape[1])}"
        )
    if declared:
        return table, x, declared
    inputs = InputModel(
        tuple(names or default_names(x.shape[1])), bool(names), labels, distributions
    )
    matrix = read_correlation(correlation, inputs.names, distributions is not None)
    return table, x, inputs.correlated(matrix)


def _declared_by_name(
    X: Any, given: Mapping[Any, Any], correlation: Any, outputs: Collection[str]
) -> InputModel:
    """Plain numbers are constants, and the inputs that X lacks are kept for expressions.

    If X has a column that nothing accounts for, a lacking input may be that one, misspelt.
    """
    numbers = {key: each for key, each in given.items() if is_number(each)}
    constants = {str(key): float(each) for key, each in numbers.items()}
    by_name = {str(k): _read_distribution(k, each) for k, each in given.items() if k not in numbers}
    if not by_name:
        raise InputError(
            "inputs holds only constants. Give each column of X a distribution too, such as "
            "scipy.stats.norm(0, 1)."
        )
    names = list(by_name)
    inputs = InputModel.declared(by_name, read_correlation(correlation, names, True), constants)
    if isinstance(X, xr.Dataset):
        columns = [*map(str, X.data_vars), *(name for name in names if name in X.coords)]
    else:
        columns = [*map(str, _column_names(_as_pandas(X, names)) or names)]
    if unused := [name for name in constants if name in columns]:
        warn(
            "unused-column",
            f"inputs declares {listed(unused, repr)} as constant, so X's column is not used.",
        )
    if not (lacking := [name for name in names if name not in columns]):
        return inputs
    spare = [name for name in columns if name not in (*names, *constants, *outputs)]
    if spare or len(lacking) == len(names):
        hint = f" If only expressions use it, leave {listed(spare, repr, 10)} out of X."
        error = unknown("column", lacking[0], columns)
        raise InputError(f"X lacks an input. {error}{hint * (len(lacking) < len(names))}")
    for name in set(lacking).intersection(outputs):
        raise InputError(f"{name!r} is both among the inputs and an output. Rename one.")
    warn_of_extras(lacking, "X")
    return inputs.running([name for name in names if name in columns])


def as_arguments(inputs: InputModel) -> tuple[Any, list[list[float]] | None]:
    """The estimator's arguments `inputs` and `correlation` that declare these inputs."""
    whole = inputs.whole
    if whole.distributions is None:
        return None, None
    by_name = {**(whole.by_name or {}), **whole.constants}
    correlation = None if whole.correlation is None else whole.correlation.tolist()
    return by_name if whole.keyed else list(whole.distributions), correlation


def read_points(X: Any, inputs: InputModel) -> np.ndarray:
    """The values of the model's inputs. Columns are picked by name if both sides have names."""
    table, names = _pick_inputs(X, inputs.names if inputs.named else None)
    return _matrix(_with_codes(table, inputs.labels), "X", names, ensure_2d=True)


def read_columns(
    table: pd.DataFrame, labels: Mapping[str, tuple[str, ...]], what: str, *, gaps: bool = False
) -> np.ndarray:
    """The numbers of all columns of the argument `what`, with NaN if it may have `gaps`."""
    names = _distinct(table.columns, what)
    coded = _with_codes(table, {j: labels[n] for j, n in enumerate(names) if n in labels}, what)
    return _matrix(coded, what, names, ensure_2d=True, gaps=gaps)


def point_labels(X: Any) -> dict[str, Any]:
    """A DataFrame's own row labels, as the coordinate `point`."""
    index = getattr(X, "index", None)
    if isinstance(X, xr.Dataset) and len(X.dims) == 1:
        index = X.indexes.get(*X.dims)
    if not isinstance(index, pd.Index) or index.nlevels > 1:
        return {}
    return {"point": index.to_numpy()}


def _as_pandas(
    table: Any, wanted: Sequence[str] | None = None, rows: pd.Index | None = None
) -> Any:
    """Turn an xarray table into a DataFrame, so that it is read by name too.

    Its columns lie along its second dimension, unless the first has the `wanted` names, or the
    second is the dimension of the known `rows`.
    """
    if isinstance(table, xr.Dataset):
        return _dataset_columns(table, wanted)
    if not isinstance(table, xr.DataArray) or table.ndim != 2:
        return table
    first, second = (_names_along(table, dim, wanted) for dim in table.dims)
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


def _row_index(table: Any, count: int) -> pd.Index:
    """The rows of X, named after their dimension if they have one."""
    if isinstance(table, xr.DataArray):
        return pd.RangeIndex(count, name=table.dims[0])
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(count)


def _names_along(table: xr.DataArray, dim: Any, wanted: Sequence[str] | None) -> list[str]:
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


def _column_names(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", ()))
    return names if any(isinstance(name, str) for name in names) else None


def _pick_inputs(table: Any, names: Sequence[str] | None) -> tuple[Any, list[str] | None]:
    """The table X and its column names. With `names`, those columns are picked by name."""
    present = _column_names(table := _as_pandas(table, names))
    if present is None:
        return table, None
    if names is not None:
        labels = [str(name) for name in present]
        for name in names:
            if name not in labels:
                raise InputError(f"X lacks an input. {unknown('column', name, labels)}")
        table = table[[present[labels.index(name)] for name in names]]
    return table, _distinct(table.columns, "X")


def _output_names(table: Any) -> list[str] | None:
    series_name = getattr(table, "name", None)
    is_one = isinstance(series_name, str) and np.ndim(table) == 1
    return [str(series_name)] if is_one else _column_names(table)


def _read_outputs(table: Any, n_runs: int) -> tuple[np.ndarray, list[str]]:
    """y, with one or two dimensions as given, and a name for each of its columns."""
    if table is None:
        raise InputError("fit requires y to be passed, but the target y is None.")
    names = _output_names(table)
    names = None if names is None else _distinct(names, "y")
    y = _matrix(table, "y", names, ensure_2d=False)
    if len(y) != n_runs:
        raise InputError(f"X has {n_runs:,} rows and y has {len(y):,}. Give one output row a run.")
    if y.size > MAX_OUTPUTS * n_runs:
        raise InputError(f"y has {y.shape[1]:,} outputs. The limit is {MAX_OUTPUTS:,}: use fewer.")
    for j, size in enumerate(np.abs(y.reshape(n_runs, -1)).max(axis=0)):
        if size and not _SMALLEST <= size <= _LARGEST:
            raise InputError(
                f"Output {repr(names[j]) if names else j + 1} reaches {size:.3g}, and sizes from "
                f"{_SMALLEST:g} to {_LARGEST:g} are supported. Change its units."
            )
    return y, names or (["y"] if y.ndim == 1 else [f"y{j + 1}" for j in range(y.shape[1])])


def _read_coarse(coarse: Any, inputs: InputModel, wanted: Sequence[str], named: bool) -> Runs:
    """Outputs are matched by name if both sides have names, unless there is just one."""
    if not isinstance(coarse, tuple | list) or len(coarse) != 2:
        raise InputError(
            "coarse must be a pair (X, y), with the inputs and the outputs of the cheaper runs."
        )
    try:
        x, table = read_points(coarse[0], inputs), _as_pandas(coarse[1], wanted)
        if (count := x.shape[1]) != len(inputs.names):
            raise InputError(
                f"X has {counted(count, 'column')}, and the fine runs have {len(inputs.names)}."
            )
        y, names = _read_outputs(table, len(x))
        if named and _output_names(table) and len(names) > 1:
            for name in wanted:
                if name not in names:
                    raise InputError(f"y lacks an output. {unknown('column', name, names)}")
            y = y[:, [names.index(name) for name in wanted]]
        elif len(names) != len(wanted):
            raise InputError(
                f"y has {counted(len(names), 'output')}, and the fine runs have {len(wanted)}."
            )
    except InputError as error:
        raise InputError(f"In the coarse runs: {error}") from None
    return Runs(x, y.reshape(len(x), -1), tuple(wanted))


def _read_crashed(crashed: Any, inputs: InputModel) -> np.ndarray:
    if np.ndim(_as_pandas(crashed, inputs.names)) != 2:
        raise InputError(
            "crashed must be a table like X, with the inputs of each run that gave no result. It "
            "is no mask: leave those rows out of X and y."
        )
    try:
        x = read_points(crashed, inputs)
        if x.shape[1] != len(inputs.names):
            raise InputError(
                f"X has {counted(x.shape[1], 'column')}, and the others have {len(inputs.names)}."
            )
    except InputError as error:
        mend = " If all runs of a label crashed, declare the inputs." * (
            "known labels" in str(error)
        )
        raise InputError(f"In the crashed runs: {error}{mend}") from None
    return x


def _read_groups(groups: Any, n_runs: int) -> np.ndarray | Literal[False] | None:
    """A number for each run. With several columns, runs of one group agree in all of them."""
    if groups is None or groups is False:
        return groups
    if np.ndim(groups) not in (1, 2) or len(groups) != n_runs:
        given = f"has {len(groups):,}" if np.ndim(groups) else f"is {groups!r}"
        raise InputError(
            f"groups needs a label for each of the {n_runs:,} runs, and {given}. None looks for "
            "groups, and False declares that there are none."
        )
    table = pd.DataFrame(np.asarray(groups, dtype=object))
    numbers = np.column_stack([pd.factorize(column)[0] for _, column in table.items()])
    if numbers.min() < 0:
        raise InputError(
            f"groups has no label in row {np.argwhere(numbers < 0)[0, 0]} (from 0). A run that "
            "stands alone needs a label of its own."
        )
    return np.unique(numbers, axis=0, return_inverse=True)[1].ravel()


def _read_mask(given: Any, n_runs: int, name: str, meaning: str) -> np.ndarray | None:
    if given is None:
        return None
    mask = np.asarray(given)
    if mask.shape != (n_runs,) or not pd.Series(mask).isin([True, False, 0, 1]).all():
        raise InputError(
            f"{name} must be a mask with True or False for each of the {n_runs:,} runs, and "
            f"not their numbers. True marks a run that was {meaning}."
        )
    return mask.astype(bool)


def read_correlation(given: Any, names: Sequence[str], declared: bool) -> np.ndarray | None:
    """The checked matrix. A table with names is matched by name, and may leave inputs out."""
    if given is None:
        return None
    if not declared:
        raise InputError(
            "correlation joins declared distributions, and inputs is None. Declare the "
            "distributions, or leave it out: dependence among the runs is noticed without it."
        )
    if (
        isinstance(given, xr.DataArray)
        and given.ndim == 2
        and tuple(names) != default_names(len(names))
    ):
        first, second = (_names_along(given, dim, None) or None for dim in given.dims)
        given = pd.DataFrame(given.values, first or second, second or first)
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"correlation must be a matrix of numbers, not {given!r}.") from None
    if isinstance(given, pd.DataFrame) and all(isinstance(name, str) for name in given.columns):
        for name in set(given.columns).difference(names):
            raise unknown("input in correlation", name, names)
        if sorted(map(str, given.index)) != sorted(given.columns):
            raise InputError("The rows and the columns of correlation must have the same names.")
        rows, columns = ([list(names).index(name) for name in axis] for axis in given.axes)
        matrix, values = np.eye(len(names)), matrix
        matrix[np.ix_(rows, columns)] = values
    check_correlation(matrix, list(names))
    return (matrix + matrix.T) / 2


def read_distributions(inputs: Any) -> tuple[tuple[Distribution, ...] | None, list[str] | None]:
    """The distributions in order, and their names if they were given by name.

    A plain number under a name becomes a distribution with that one value.
    """
    if inputs is None:
        return None, None
    if isinstance(inputs, str) or not isinstance(inputs, Collection) or not len(inputs):
        raise InputError(
            "inputs must be a list or a dict with a distribution for each input, such as "
            f"[scipy.stats.norm(0, 1)], or None. It is {inputs!r}."
        )
    if not isinstance(inputs, Mapping):
        return tuple(map(_read_distribution, range(len(inputs)), inputs)), None
    given = ({"nominal": each} if is_number(each) else each for each in inputs.values())
    return tuple(map(_read_distribution, inputs, given)), [str(key) for key in inputs]


def is_table(inputs: Any) -> bool:
    """Whether `inputs` holds samples, and not distributions."""
    if isinstance(inputs, Mapping | str):
        return isinstance(inputs, xr.Dataset)
    is_list = isinstance(inputs, list | tuple) and len(inputs)
    return bool(np.ndim(inputs[0])) if is_list else np.ndim(inputs) > 0


def _read_distribution(key: Any, distribution: Any) -> Distribution:
    if isinstance(distribution, Mapping):
        try:
            return declare_distribution(distribution)
        except InputError as error:
            raise InputError(f"inputs[{key!r}]: {error}") from None
    if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise InputError(
            f"inputs[{key!r}] must be a frozen scipy distribution, such as scipy.stats.norm(0, "
            "1), or a dict such as {'law': 'categorical', 'values': ['a', 'b']}, not "
            f"{distribution!r}."
        )
    return distribution


def _distinct(labels: Any, what: str) -> list[str]:
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        twice = next(name for name, count in Counter(names).items() if count > 1)
        raise InputError(f"{what} has two columns called {twice!r}. Rename one.")
    return names


def _matrix(
    table: Any, what: str, names: list[str] | None, *, ensure_2d: bool, gaps: bool = False
) -> np.ndarray:
    ready = type(table) is np.ndarray and table.dtype == float and table.size
    if not (ready and table.ndim in (2, 2 if ensure_2d else 1)):
        if np.ma.isMaskedArray(table):
            table = np.ma.filled(table.astype(float), np.nan)
        _refuse_labels(table, what)
        try:
            table = check_array(table, dtype=float, ensure_2d=ensure_2d, ensure_all_finite=False)
        except ValueError as error:
            raise InputError(f"{what} is not a table of numbers: {error}") from None
    finite = (~np.isinf(table) if gaps else np.isfinite(table)).reshape(len(table), -1)
    if not finite.all():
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


def _find_labels(table: Any, distributions: Sequence[Distribution] | None) -> Labels:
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


def _with_codes(table: Any, labels: Labels, what: str = "X") -> Any:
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
