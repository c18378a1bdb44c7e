"""What a case studies: a standard function, the user's model, or a table of runs."""

import json
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.errors import InputError, is_number, option, unknown, warn
from cpce_flow.execution.user_code.function import check_call, load_function, model_digest
from cpce_flow.formats.inputs import declare_inputs, read_inputs
from cpce_flow.formats.text import decode, locate, open_bytes
from cpce_flow.inputs.model import InputModel
from cpce_flow.runs.structure import find_structure
from cpce_flow.study.definition.functions import FUNCTIONS
from cpce_flow.study.definition.keys import Keys


@dataclass(frozen=True)
class Problem:
    names: list[str]
    distributions: dict[str, Any] | None
    parameters: dict[str, Any] = field(default_factory=dict)
    digest: str | None = None
    source: tuple[str, str] | None = None
    table: np.ndarray | None = None
    correlation: list[list[float]] | None = None
    grouped: bool = False
    labels: dict[str, list[str]] = field(default_factory=dict)
    unasked: bool = False  # whether the table has groups or labels that no key declares


def read_problem(keys: Keys, folder: Path, as_asked: bool) -> Problem:
    """File names are relative to `folder`. `as_asked` looks for neither groups nor labels."""
    if keys.data is not None:
        return _table(keys, keys.data, folder, as_asked)
    assert keys.model is not None
    if ":" in keys.model:
        return _user_model(keys, keys.model, folder)
    return _standard(keys.model, keys.parameters)


def _standard(name: str, given: dict[str, Any]) -> Problem:
    if name not in FUNCTIONS:
        raise InputError(f'{unknown("model", name, FUNCTIONS)} Or write "file.py:function".')
    function = FUNCTIONS[name]
    for key, value in given.items():
        if key not in function.parameters:
            raise unknown(f"parameter of {name}", key, function.parameters)
        if not is_number(value) or (key == "noise" and value < 0):
            kind = "a number of 0 or more" if key == "noise" else "a finite number"
            raise InputError(f"parameters.{key} must be {kind}, not {value!r}.")
    parameters = {key: float(value) for key, value in {**function.parameters, **given}.items()}
    distributions = function.inputs(parameters)
    for key, distribution in distributions.items():
        with np.errstate(all="ignore"):
            if not np.isfinite(distribution.median()):
                raise InputError(f"With parameters = {given}, the input {key!r} has no range.")
    return Problem(list(distributions), distributions, parameters)


def _user_model(keys: Keys, model: str, folder: Path) -> Problem:
    file, _, function = model.rpartition(":")
    inputs = _inputs(keys.inputs, folder)
    distributions, correlation = inputs.by_name, inputs.correlation
    if distributions is None:
        raise InputError(
            "A model of your own needs `inputs`, with a distribution for each, such as: "
            'inputs.load = { law = "normal", mean = 1.0, std = 0.1 }'
        )
    if constants := list(inputs.constants):
        raise InputError(
            f"{constants[0]!r} is a constant, which gets no column in the points of a study's "
            "model. Give it under `parameters`."
        )
    try:
        json.dumps(keys.parameters, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(
            "parameters may hold finite numbers, text, booleans, lists and tables. "
            "Write a date, inf or nan as text."
        ) from None
    path = locate(file, folder).resolve()
    with decode(open_bytes(path)) as stream:
        text = stream.read()
    digest = model_digest(path, text)
    check_call(load_function(str(path), text, digest, function), function, keys.parameters)
    labels = {name: list(each) for name, each in inputs.labels_by_name.items()}
    matrix = None if correlation is None else correlation.tolist()
    return Problem(
        list(distributions),
        distributions,
        keys.parameters,
        digest,
        (str(path), text),
        correlation=matrix,
        labels=labels,
    )


def _table(keys: Keys, data: str, folder: Path, as_asked: bool) -> Problem:
    # Imported here because they load pandas, which most studies never need.
    from cpce_flow.formats.runs.complete import read_runs
    from cpce_flow.formats.table import Reading

    inputs = _inputs(keys.inputs, folder)
    names, distributions = list(inputs.names) or None, inputs.by_name
    runs = read_runs(
        locate(data, folder),
        targets=[keys.target] if keys.target else [],
        responses=locate(keys.responses, folder) if keys.responses else None,
        inputs=names,
        ignore=keys.ignore,
        group=keys.group,
        labels=distributions is None and not as_asked,
        categorical=inputs.labels_by_name,
        reading=Reading(
            missing=tuple(map(str, keys.missing)), decimal=keys.decimal, encoding=keys.encoding
        ),
    )
    if runs.y.shape[1] > 1:
        raise InputError(
            f"A case studies one output, and {keys.responses or data} has {runs.y.shape[1]}. "
            f'Name one with target, such as: target = "{runs.y.columns[0]}"'
        )
    table = np.column_stack([runs.codes, runs.y.to_numpy(float)])
    columns = [str(name) for name in runs.x.columns]
    _check_support(data, table, columns, distributions, runs.lines)
    kept = _without_repeats(data, table, runs.lines)
    table = table[kept]
    groups = None if runs.groups is None else runs.groups[kept]
    if keys.group and keys.no_groups:
        raise InputError("Give group or no_groups, and not both.")
    if not (keys.group or keys.no_groups or as_asked):
        groups = _found_groups(data, table)
    table = table if groups is None else np.column_stack([table, groups])
    digest = sha256(table.tobytes()).hexdigest()
    labels = {name: list(runs.x[name].cat.categories) for name in runs.inputs.labels}
    grouped, unasked = (
        groups is not None,
        bool(runs.unasked or (groups is not None and not keys.group)),
    )
    return Problem(
        columns,
        distributions,
        digest=digest,
        table=table,
        grouped=grouped,
        labels=labels,
        unasked=unasked,
    )


def _found_groups(data: str, table: np.ndarray) -> np.ndarray | None:
    x, y = table[:, :-1], table[:, -1:]
    if (found := find_structure(x, y, None).groups) is not None:
        warn(
            "grouped-runs",
            f"{data}: the rows form {len(np.unique(found)):,} groups, so each replication "
            "validates on groups that are not in its design. To overrule this, give "
            f"{option('group')} or {option('no-groups')}.",
        )
    return found


def _check_support(
    data: str,
    table: np.ndarray,
    names: list[str],
    distributions: dict[str, Any] | None,
    lines: np.ndarray,
) -> None:
    for column, name in zip(table.T, names, strict=False):
        low, high = distributions[name].support() if distributions else (-np.inf, np.inf)
        slack = 1e-12 * np.abs(column).max()
        if (outside := np.flatnonzero((column < low - slack) | (column > high + slack))).size:
            warn(
                "outside-support",
                f"{data}: {name!r} lies outside its declared distribution in {outside.size:,} "
                f"rows, first on line {lines[outside[0]]}. Check `inputs`, or leave the "
                "distributions out.",
            )


def _without_repeats(data: str, table: np.ndarray, lines: np.ndarray) -> np.ndarray:
    kept = np.sort(np.unique(table, axis=0, return_index=True)[1])
    if len(kept) < len(table):
        warn(
            "duplicate-runs",
            f"{data}: left out {len(table) - len(kept):,} of {len(table):,} rows that repeat an "
            f"earlier one, the first on line {np.delete(lines, kept)[0]}. A run must not be in "
            "both the design and the validation set.",
        )
    return kept


def _inputs(given: Any, folder: Path) -> InputModel:
    if given is None:
        return InputModel(())
    if isinstance(given, str):
        return read_inputs(locate(given, folder))
    if isinstance(given, list) and given and all(isinstance(name, str) for name in given):
        return InputModel(tuple(given))
    return declare_inputs(given, "inputs")
