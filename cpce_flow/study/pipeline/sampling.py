"""Where a case's points come from: its distributions and its model, or the rows of its table."""

from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from cpce_flow.errors import InputError
from cpce_flow.execution.user_code.function import describe_error, load_function
from cpce_flow.inputs.sampling import from_cube, sample
from cpce_flow.study.definition.case import Case
from cpce_flow.study.definition.functions import FUNCTIONS
from cpce_flow.study.pipeline.streams import stream, uniforms
from cpce_flow.study.results.store import StoredCase

Sample = tuple[np.ndarray, np.ndarray]  # inputs (points, inputs) and output (points,)


class Failure(Exception):
    """One replication cannot go on. The others can."""


def draw_design(stored: StoredCase, replication: int) -> Sample:
    case = stored.case
    rows = range(case.design_size)
    if case.data is not None:
        return _table_rows(stored, "design", replication, rows)
    x = sample(
        case.design,
        case.distributions or (),
        len(rows),
        stream(case, "design", replication),
        case.correlation,
    )
    return x, _observe(case, x, "design", replication, rows)


def design_groups(stored: StoredCase, replication: int) -> np.ndarray | None:
    """The group of each run of the design, numbered from 0."""
    if not stored.case.grouped:
        return None
    groups = _table_set(stored, "design", replication)[:, -1]
    return np.unique(groups, return_inverse=True)[1]


def draw_points(stored: StoredCase, purpose: str, replication: int | None, rows: range) -> Sample:
    """Some rows of the independent points for "validation" or for "reference"."""
    case = stored.case
    if case.data is not None:
        return _table_rows(stored, purpose, replication, rows)
    cube = uniforms(stream(case, purpose, replication), rows, len(case.input_names))
    x = from_cube(cube, case.distributions or (), case.correlation)
    return x, _observe(case, x, purpose, replication, rows)


def evaluate(case: Case, x: np.ndarray) -> np.ndarray:
    """The model's output at each point, without noise. Raises `Failure` unless all are finite."""
    model = _model(case)
    try:
        returned = model(x.copy())
    except (Exception, SystemExit) as error:
        path = case.source[0] if case.source else None
        raise Failure(f"the model raised {describe_error(error, path)}") from None
    y = _as_output(case, returned, len(x))
    if (bad := np.flatnonzero(~np.isfinite(y))).size:
        values = zip(case.input_names, x[bad[0]].tolist(), strict=True)
        point = ", ".join(f"{name} = {value!r}" for name, value in values)
        raise Failure(f"the model returned {y[bad[0]]} at {point}")
    return y


def table_path(stored: StoredCase) -> Path:
    return stored.private / "table.npy"


def _model(case: Case) -> Callable[[np.ndarray], Any]:
    assert case.model is not None
    if case.source is None:
        return partial(FUNCTIONS[case.model].evaluate, parameters=case.parameters)
    function = load_function(*case.source, case.digest, case.model.rpartition(":")[2])
    return partial(function, **case.parameters)


def _as_output(case: Case, returned: Any, n_points: int) -> np.ndarray:
    """A wrong form is the same mistake in every replication, so it ends the run."""
    try:
        y = np.ma.asarray(returned)
        fault = f"{y.dtype} values of shape {y.shape}"
        if y.shape in ((n_points,), (n_points, 1)) and y.dtype.kind in "biufO":
            return np.ma.filled(y.astype(float), np.nan).reshape(n_points)
    except (TypeError, ValueError):
        fault = "something that is no array of numbers"
    raise InputError(
        f"Case {case.name!r}: for {n_points} points, the model {case.model} returned "
        f"{'None' if returned is None else fault}. It must return one real number for each row "
        "of its argument."
    )


def _observe(
    case: Case, x: np.ndarray, purpose: str, replication: int | None, rows: range
) -> np.ndarray:
    y = evaluate(case, x)
    noise = FUNCTIONS[case.model].noise(case.parameters) if case.model in FUNCTIONS else 0
    if not noise:
        return y
    return y + noise * ndtri(uniforms(stream(case, f"{purpose} noise", replication), rows, 1)[:, 0])


def _table_rows(stored: StoredCase, purpose: str, replication: int | None, rows: range) -> Sample:
    chosen = _table_set(stored, purpose, replication, rows)
    n_inputs = len(stored.case.input_names)
    return chosen[:, :n_inputs], chosen[:, n_inputs]


def _table_set(
    stored: StoredCase, purpose: str, replication: int | None, rows: range | None = None
) -> np.ndarray:
    """The shared sets take their rows first. Each replication then shuffles the others.

    A group's rows stay side by side, and no two sets share a group.
    """
    case = stored.case
    table = _table(table_path(stored), case.digest)
    groups = table[:, -1] if case.grouped else np.arange(len(table))

    def shuffled(order: np.ndarray, replication: int | None) -> np.ndarray:
        order = stream(case, "rows", replication).permutation(order)
        if not case.grouped:
            return order
        numbers = np.unique(groups[order], return_inverse=True)[1]
        turns = stream(case, "groups", replication).permutation(numbers.max() + 1)
        return order[np.argsort(turns[numbers], kind="stable")]

    def after(order: np.ndarray, count: int) -> np.ndarray:
        rest = order[count:]
        return rest[groups[rest] != groups[order[count - 1]]] if count else rest

    order = shuffled(np.arange(len(table)), None)
    if replication is not None or purpose == "validation":
        order = after(order, case.reference_points)
    if replication is not None:
        order = shuffled(after(order, case.shared_validation * case.validation_points), replication)
        order = after(order, case.design_size * (purpose == "validation"))
    rows = range(case.design_size) if rows is None else rows
    return table[order[rows.start : rows.stop]]


@lru_cache(maxsize=4)
def _table(path: Path, digest: str | None) -> np.ndarray:
    """`digest` keeps a long-lived worker from serving the table of an earlier store."""
    return np.load(path, allow_pickle=False)
