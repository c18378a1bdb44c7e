"""The bounds of the built-in methods for one replication, and the account of what each cost."""

import time
from typing import Any

import numpy as np

from cpce_flow.conformal.methods import calibrate
from cpce_flow.conformal.predictor import EXACT, Predictor
from cpce_flow.study.definition.case import REFERENCE, Case
from cpce_flow.study.definition.fits import Fit
from cpce_flow.study.pipeline.costs import WORKING_VALUES
from cpce_flow.study.pipeline.parts import Account, Result, accounts
from cpce_flow.study.pipeline.sampling import Failure
from cpce_flow.study.pipeline.streams import stream
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.training import Training


class _Fitted:
    """One fit to a design, with its predictions. The methods that have this fit share it."""

    def __init__(self, training: Training, x: np.ndarray) -> None:
        started = time.thread_time()
        self.training, surrogate = training, training.surrogate
        self.seconds = time.thread_time() - started
        self._x, self.pieces = x, point_pieces(len(x), max(training.psi.shape))
        self.prediction = self.evaluate(surrogate)

    def evaluate(self, surrogate: Surrogate) -> np.ndarray:
        return np.concatenate([surrogate.predict(self._x[piece]) for piece in self.pieces])


def point_pieces(n_points: int, width: int) -> list[slice]:
    """Cuts the points so that a matrix with `width` numbers for each stays small."""
    size = max(256, WORKING_VALUES // width)
    return [slice(start, start + size) for start in range(0, n_points, size)]


def predict(
    case: Case,
    training: Training,
    x: np.ndarray,
    half_width: np.ndarray | None,
    row: int,
    has_prediction: bool = False,
) -> Result:
    """The case's built-in methods at the points `x`.

    `training` is that of the stored fit. If the store has its prediction, that fit is made again
    only for a method that needs it.
    """
    methods = case.built_in
    fits: dict[Fit, _Fitted] = {} if has_prediction else {case.fit(): _Fitted(training, x)}
    lower, upper = np.empty((2, len(methods), len(case.levels), len(x)))
    predictions, notes, warnings = [], [], []
    for method, below, above in zip(methods, lower, upper, strict=True):
        if (fit := case.fit(method)) not in fits:
            fits[fit] = _Fitted(case.training(training.x, training.y, training.groups, method), x)
        fitted = fits[fit]
        prediction = fitted.prediction
        if method == REFERENCE:
            assert half_width is not None
            below[:], above[:] = prediction - half_width[:, None], prediction + half_width[:, None]
            notes.append(Account(EXACT, fitted.seconds, 0.0, None))
        else:
            started = time.thread_time()
            predictor = calibrate(method, fitted.training, case.options, stream(case, method, row))
            calibrated = time.thread_time()
            missed = _fill_bounds(predictor, x, fitted.pieces, case.levels, below, above)
            times = fitted.seconds + calibrated - started, time.thread_time() - calibrated
            notes.append(Account(predictor.guarantee, *times, missed))
            if predictor.own_surrogate is not None:
                prediction = fitted.evaluate(predictor.own_surrogate)
            if np.isinf(above[:, 0] - below[:, 0]).any():
                warnings += _too_few_runs(case, method, predictor)
        if np.isnan(below).any() or np.isnan(above).any():
            raise Failure(f"{method} gave a bound that is not a number")
        predictions.append(prediction)
    values = {"method_prediction": predictions, "lower": lower, "upper": upper}
    if not has_prediction:
        values["prediction"] = fits[case.fit()].prediction
    return Result(row, values, {"methods": notes}, warnings=tuple(warnings), methods=methods)


def _fill_bounds(
    predictor: Predictor,
    x: np.ndarray,
    pieces: list[slice],
    levels: tuple[float, ...],
    lower: np.ndarray,
    upper: np.ndarray,
) -> list[float] | None:
    missed = []
    for piece in pieces:
        bounds = predictor.bounds(x[piece], levels)
        lower[:, piece], upper[:, piece] = bounds.lower, bounds.upper
        if bounds.missed is not None:
            missed.append(bounds.missed.sum(axis=1))
    return np.sum(missed, axis=0).tolist() if missed else None


def _too_few_runs(case: Case, method: str, predictor: Predictor) -> list[str]:
    lacks = "; ".join(filter(None, map(predictor.shortfall, case.levels)))
    return [f"Case {case.name!r}: {method} is unbounded at some levels: {lacks}."] if lacks else []


def total_accounts(
    case: Case, methods: tuple[str, ...], notes: list[dict[str, Any]]
) -> dict[str, Any]:
    """The guarantees, times and missed shares of a replication, from the notes of its parts."""
    reference = sum(note.get("seconds", 0) for note in notes)
    tiles = [accounts(case, note) for note in notes]
    guarantees, seconds = [], []
    missed = np.full((len(methods), len(case.levels)), np.nan)
    for number, method in enumerate(methods):
        own = [tile[method] for tile in tiles if method in tile]
        guarantees.append(own[0].guarantee)
        setting_up = own[0].setting_up + (reference if method == REFERENCE else 0)
        seconds.append(setting_up + sum(account.bounding for account in own))
        if own[0].missed is not None:
            missed[number] = np.array([account.missed for account in own]).sum(axis=0)
    shares = missed / case.validation_points
    return {"guarantee": guarantees, "seconds": seconds, "missed_share": shares}
