"""Which outputs are points of a curve, and which of very many a page has room for."""

from dataclasses import dataclass

import numpy as np

from cpce_flow.model.model import Model
from cpce_flow.numerics import evenly_spread
from cpce_flow.runs import curves
from cpce_flow.runs.units import titled

MOST_OUTPUTS = 400
# So many numbered outputs are a curve if their neighbours agree this well, and that many always.
_FEWEST_POINTS, _AGREEMENT, _SURELY = 8, 0.7, 50


@dataclass(frozen=True)
class Curve:
    name: str
    columns: np.ndarray  # the numbers of its outputs
    positions: np.ndarray
    axis: str  # what the positions are
    quantity: str  # what its values are
    key: str  # its name in expressions


def find_curves(fitted: Model) -> list[Curve]:
    """Those that a campaign gave an axis, and numbered outputs that are many or agree well."""
    return [
        _described(curve, fitted.runs.outputs)
        for curve in curves.find_curves(fitted.runs)
        if curve.about.axis
        or len(curve.columns) >= _SURELY
        or (len(curve.columns) >= _FEWEST_POINTS and _agree(fitted, curve.columns))
    ]


def _agree(fitted: Model, columns: np.ndarray) -> bool:
    y = fitted.runs.y[:, columns]
    y = y[:, np.ptp(y, axis=0) > 0]
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    return y.shape[1] > 1 and np.median((y[:, 1:] * y[:, :-1]).mean(axis=0)) > _AGREEMENT


def _described(curve: curves.Curve, outputs: tuple[str, ...]) -> Curve:
    about, columns, places = curve
    name, quantity = f"{outputs[columns[0]]} to {outputs[columns[-1]]}", "Output"
    if about.axis or about.unit:
        quantity = titled(about.name, about.unit)
    if places is not None and about.axis:
        name, axis = f"{about.name} against {about.axis}", titled(about.axis, about.axis_unit)
    elif places is not None and abs(np.sign(np.diff(places)).sum()) == len(places) - 1:
        axis = "Number in the output's name"
    else:
        places, axis = np.arange(1.0, len(columns) + 1), "Outputs, in their order"
    return Curve(name, columns, places, axis, quantity, about.name)


def examined_columns(fitted: Model, wanted: str | None = None) -> np.ndarray:
    """All outputs, or some that are evenly spread, with the worst, the lone and a `wanted` one."""
    names = fitted.runs.outputs
    if len(names) <= MOST_OUTPUTS:
        return np.arange(len(names))
    spread = evenly_spread(len(names), MOST_OUTPUTS)
    taken = [j for curve in find_curves(fitted) for j in curve.columns]
    lone = np.setdiff1d(np.arange(len(names)), taken)
    own = [np.argmax(fitted.outputs.cv_errors), *([names.index(wanted)] if wanted else [])]
    return np.unique([*spread, *own, *(lone if len(lone) < _SURELY else ())])
