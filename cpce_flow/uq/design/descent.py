"""Descend to a local minimum under constraints, within the unit cube.

This is SLSQP (Kraft, 1988) within move limits, which keep a long first step from leaving a narrow
valley. A slack variable takes up what the constraints miss, so that there is always a solution.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

# It maps points (count, size) to the objective and then the constraints, in shape (rows, count).
# A constraint holds where it is not positive.
Rows = Callable[[np.ndarray], np.ndarray]

# Each unit by which a constraint is missed costs this much, but for so small a part.
_PENALTY, _FORGIVEN = 100.0, 1e-3
# The first move limit, and how often SLSQP starts again from the best point so far.
_REACH, _RESTARTS = 0.35, 10
_STEP, _TOLERANCE = 1e-4, 1e-4  # of the finite differences, and of the objective


def merit(rows: np.ndarray) -> float:
    return float(rows[0] + _PENALTY * max(rows[1:].max() - _FORGIVEN, 0))


def descend(function: Rows, start: np.ndarray, is_rough: bool = False) -> np.ndarray:
    """A rough objective may have steps, which give no slope. COBYLA (Powell, 1994) goes on then."""
    seen: dict[bytes, np.ndarray] = {}
    known_slopes: dict[bytes, np.ndarray] = {}

    def at(x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in seen:
            seen[key] = function(x[None])[:, 0]
        return seen[key]

    def slopes(x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in known_slopes:
            steps = np.where(x > 0.5, -_STEP, _STEP)
            known_slopes[key] = (function(x + np.diag(steps)) - at(x)[:, None]) / steps
        return known_slopes[key]

    best, reach = start, _REACH
    for _ in range(_RESTARTS):
        before, end = best, _within(best, reach, at, slopes)
        at(end)
        best = np.frombuffer(min(seen, key=lambda key: merit(seen[key])))
        if merit(at(end)) > merit(at(best)) + 10 * _TOLERANCE:
            reach /= 4
        elif merit(at(before)) - merit(at(best)) < 10 * _TOLERANCE or (
            np.abs(best - before).max() < 0.99 * reach and at(before)[1:].max() <= 1 / _PENALTY
        ):
            break
    if is_rough:
        optimize.minimize(
            lambda x: at(np.clip(x, 0, 1))[0],
            best,
            method="COBYLA",
            bounds=[(0, 1)] * len(start),
            constraints={"type": "ineq", "fun": lambda x: -at(np.clip(x, 0, 1))[1:]},
            options={"rhobeg": 0.05, "tol": 1e-3, "maxiter": 40 * len(start)},
        )
    return np.frombuffer(min(seen, key=lambda key: merit(seen[key]))).copy()


def _within(centre: np.ndarray, reach: float, at: Rows, slopes: Rows) -> np.ndarray:
    """SLSQP's variables are the move in units of the `reach`, and last the slack."""

    def point(z: np.ndarray) -> np.ndarray:
        return np.clip(centre + reach * z[:-1], 0, 1)

    first, *rest = at(centre)
    # The slack is measured by what is missed at the start, so that one step can remove it.
    missed = max(*rest, 0)
    unit = max(missed, 1 / _PENALTY)
    limits = zip(np.maximum(-centre / reach, -1), np.minimum((1 - centre) / reach, 1), strict=True)
    found = optimize.minimize(
        lambda z: (at(point(z))[0] - first) / (_PENALTY * unit) + z[-1],
        np.append(np.zeros(len(centre)), missed / unit),
        method="SLSQP",
        jac=lambda z: np.append(slopes(point(z))[0] * reach / (_PENALTY * unit), 1),
        bounds=[*limits, (0, None)],
        constraints={
            "type": "ineq",
            "fun": lambda z: z[-1] * unit - at(point(z))[1:],
            "jac": lambda z: np.c_[-slopes(point(z))[1:] * reach, np.full(len(rest), unit)],
        },
        options={"maxiter": 30, "ftol": _TOLERANCE},
    )
    return point(found.x)
