"""Turn the arguments of a fit into checked runs and inputs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from cpce_flow.errors import InputError, counted, is_number, listed, unknown, warn
from cpce_flow.inputs.declarations import declare_distribution
from cpce_flow.inputs.distributions import Distribution
from cpce_flow.inputs.model import (
    InputModel,
    check_correlation,
    default_names,
    warn_of_extras,
)
from cpce_flow.runs.frames import (
    as_matrix,
    as_pandas,
    column_names,
    distinct_names,
    find_labels,
    names_along,
    pick_inputs,
    read_points,
    row_index,
    with_codes,
)
from cpce_flow.runs.runs import MAX_OUTPUTS, Crashes, Runs, arrange, check_limits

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
    values, outputs = _read_outputs(y := as_pandas(y, rows=row_index(table, len(x))), len(x))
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
    table, names = pick_inputs(X, declared.names if declared else None)
    labels = find_labels(table, distributions)
    x = as_matrix(with_codes(table, labels), "X", names, ensure_2d=True)
    check_limits(n_inputs=x.shape[1])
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
        columns = [*map(str, column_names(as_pandas(X, names)) or names)]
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


def _output_names(table: Any) -> list[str] | None:
    series_name = getattr(table, "name", None)
    is_one = isinstance(series_name, str) and np.ndim(table) == 1
    return [str(series_name)] if is_one else column_names(table)


def _read_outputs(table: Any, n_runs: int) -> tuple[np.ndarray, list[str]]:
    """y, with one or two dimensions as given, and a name for each of its columns."""
    if table is None:
        raise InputError("fit requires y to be passed, but the target y is None.")
    names = _output_names(table)
    names = None if names is None else distinct_names(names, "y")
    y = as_matrix(table, "y", names, ensure_2d=False)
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
        x, table = read_points(coarse[0], inputs), as_pandas(coarse[1], wanted)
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
    if np.ndim(as_pandas(crashed, inputs.names)) != 2:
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
        first, second = (names_along(given, dim, None) or None for dim in given.dims)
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
