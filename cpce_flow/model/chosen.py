"""Keep runs that were chosen near a limit from spoiling the fit elsewhere."""

from dataclasses import replace

import numpy as np
import scipy

from cpce_flow.model.context import Context
from cpce_flow.model.paths.residuals import STRAY
from cpce_flow.surrogate.flat import Ensemble
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.training import Training

# The runs that were not chosen can judge the others if they are at least this many.
_FEWEST_JUDGES = 10
# A fit is spoilt if its mean squared error away from the chosen runs grows by this factor.
_SPOILT = 4.0
# No fit is spoilt by a mean squared error below this share of the output's variance.
_NEGLIGIBLE = 1e-6


def without_spoiling_runs(training: Training, context: Context) -> Training:
    """Set aside the chosen runs that the surrogate does better without, if there are any.

    Chosen runs crowd at a limit, where a simulator often jumps or diverges. A polynomial that
    follows them there swings wildly elsewhere. So the fit to the runs that were not chosen is the
    yardstick, on the points that lie away from the chosen runs which it misses. A fit is spoilt
    if it departs from the yardstick there, and also expects a far larger error of itself. The most
    surprising 1, 2, 4, … runs are set aside until it is not.

    Calibration runs have no say, so the guarantee that rests on them is untouched.
    """
    known, chosen = context.fixed, context.chosen
    if not chosen.any() or np.count_nonzero(known & ~chosen) < _FEWEST_JUDGES:
        return training
    own = replace(training, x=training.x[known], y=training.y[known], groups=None)
    suspects, yardstick = np.flatnonzero(chosen[known]), own.refit(~chosen[known])
    values, deviations = _predictive(yardstick, own.x[suspects])
    surprises = np.abs(own.y[suspects] - values) / deviations
    coordinates = context.coordinates
    nearest = scipy.spatial.KDTree(coordinates(own.x)).query(coordinates(context.probes))[1]
    if not len(probes := context.probes[~np.isin(nearest, suspects[surprises > STRAY])]):
        return training
    expected, errors = _predictive(yardstick, probes)
    suspects, kept, count = suspects[np.argsort(-surprises)], np.ones(len(own.y), bool), 0
    while count < len(suspects):
        values, deviations = _predictive(own.refit(kept), probes)
        harm = min(np.mean((values - expected) ** 2), np.mean(deviations**2))
        if harm <= _SPOILT * np.mean(errors**2) + _NEGLIGIBLE * own.y.var():
            break
        kept[suspects[: (count := max(2 * count, 1))]] = False
    ignored = np.isin(np.arange(len(known)), np.flatnonzero(known)[~kept])
    return replace(training, ignored=ignored) if count else training


def _predictive(surrogate: Surrogate, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictions and their standard deviations, in the output's units."""
    (centres,), (scales,) = Ensemble.of([surrogate], scaled=True).scaled(x)
    transform, steps = surrogate.parts.transform, np.outer([-1, 0, 1], surrogate.noise * scales)
    lower, values, upper = transform.undo(transform.capped(centres + steps))
    return values, (upper - lower) / 2 + 1e-300
