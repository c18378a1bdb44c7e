"""Runs a user's method on one replication, and checks what it returns."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cpce_flow.conformal.predictor import NONE
from cpce_flow.errors import InputError
from cpce_flow.execution.user_code.function import describe_error
from cpce_flow.inputs.declarations import distribution_from_record
from cpce_flow.study.definition.case import Case
from cpce_flow.study.definition.user_methods import UserMethod
from cpce_flow.study.pipeline.parts import Account, Result
from cpce_flow.study.pipeline.sampling import Failure, Sample
from cpce_flow.study.pipeline.streams import stream

# A predictor gets at most this many points in a call, whatever the tiles. That bounds its memory.
POINTS_PER_CALL = 10_000


def run_user_method(
    case: Case, label: str, design: Sample, x: np.ndarray, has_groups: bool, row: int
) -> Result:
    """Fits once, and bounds all the replication's points `x`. Any fault raises `Failure`."""
    method = case.user_methods[label]
    try:
        function = method.load()
    except InputError as error:
        raise Failure(f"the method {label} could not be loaded: {error}") from None
    records = case.input_laws
    inputs = None if records is None else [distribution_from_record(each) for each in records]
    # The prefix keeps a method that is named "design" from drawing the design's own numbers.
    rng = stream(case, f"method {label}", row)
    started = time.thread_time()
    with _blaming(method):
        predictor = function(design[0].copy(), design[1].copy(), inputs, rng)
    if not callable(predictor):
        raise Failure(
            f"the method {label} returned {_kind(predictor)}, and not a function of "
            "(points, levels)"
        )
    fitted, pieces = time.thread_time(), []
    for points in np.array_split(x, -(-len(x) // POINTS_PER_CALL)):
        with _blaming(method):
            returned = predictor(points.copy(), np.array(case.levels))
        pieces.append(_checked(case, label, returned, points))
    times = fitted - started, time.thread_time() - fitted
    prediction, lower, upper = (np.concatenate(each) for each in zip(*pieces, strict=True))
    if (lower > upper).all():
        raise Failure(
            f"the method {label} returned every lower bound above its upper bound. The order is "
            "(prediction, lower, upper)"
        )
    guarantee, warnings = method.guarantee, []
    if (lower > upper).any():
        warnings.append(
            f"Case {case.name!r}: {label} gives some lower bounds above their upper bounds. "
            "Those intervals count as empty, and cover nothing."
        )
    if has_groups and guarantee != NONE:
        guarantee = NONE
        warnings.append(
            f"Case {case.name!r}: {label} is not told of the groups in its designs, so its "
            "guarantee is stored as none."
        )
    values = {"method_prediction": [prediction], "lower": [lower.T], "upper": [upper.T]}
    notes = {"methods": [Account(guarantee, *times, None)]}
    return Result(row, values, notes, methods=(label,), warnings=tuple(warnings))


@contextmanager
def _blaming(method: UserMethod) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        place = method.source[0] if method.source else _file(method)
        raise Failure(f"the method {method.label} raised {describe_error(error, place)}") from None


def _file(method: UserMethod) -> str | None:
    return getattr(getattr(method.load(), "__code__", None), "co_filename", None)


def _checked(case: Case, label: str, returned: Any, points: np.ndarray) -> list[np.ndarray]:
    """Copies of the prediction and of the bounds, which have shape (points, levels)."""
    if not isinstance(returned, tuple | list) or len(returned) != 3:
        raise Failure(
            f"the predictor of the method {label} returned {_kind(returned)}, and not "
            "(prediction, lower, upper)"
        )
    n_points, n_levels = len(points), len(case.levels)
    forms = {  # Each has its shape, and the one infinite value that it may take.
        "a prediction": ((n_points,), np.nan),
        "a lower bound": ((n_points, n_levels), -np.inf),
        "an upper bound": ((n_points, n_levels), np.inf),
    }
    arrays = []
    for (what, (shape, unbounded)), given in zip(forms.items(), returned, strict=True):
        if (array := _numbers(given)) is None:
            raise Failure(f"the method {label} returned {what} that is no array of real numbers")
        if array.shape != shape:
            raise Failure(
                f"the method {label} returned {what} of shape {array.shape}. For {n_points} "
                f"points and {n_levels} levels it must be {shape}"
            )
        if len(bad := np.argwhere(~np.isfinite(array) & (array != unbounded))):
            values = zip(case.input_names, points[bad[0, 0]].tolist(), strict=True)
            point = ", ".join(f"{name} = {value!r}" for name, value in values)
            raise Failure(f"the method {label} returned {what} of {array[*bad[0]]} at {point}")
        arrays.append(array)
    return arrays


def _numbers(given: Any) -> np.ndarray | None:
    try:
        array = np.ma.asarray(given)
        if given is not None and array.dtype.kind in "iufO":
            return np.array(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError, RuntimeError):
        pass
    return None


def _kind(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"{len(value)} values"
    return "None" if value is None else f"an object of type {type(value).__name__}"
