"""Methods as a user would write them. Tests copy this file beside a study, or into a package."""

import os
from pathlib import Path

import numpy as np


def _log(name):
    if folder := os.environ.get("PEERS_LOG"):
        with Path(folder, "methods.log").open("a") as log:
            log.write(f"{name}\n")


def linear(X, y, inputs, rng):
    _log("linear")
    weights = np.linalg.lstsq(np.c_[np.ones(len(X)), X], y)[0]
    scores = np.abs(y - weights[0] - X @ weights[1:])

    def predict(points, levels):
        centre = weights[0] + points @ weights[1:]
        half = np.outer(1 + 0.1 * points[:, 0] ** 2, np.quantile(scores, levels))
        return centre, centre[:, None] - half, centre[:, None] + half

    return predict


def noisy(X, y, inputs, rng):
    """It draws both when it fits and when it predicts, and spoils all that it is given."""
    _log("noisy")
    offset, spread = rng.normal(y.mean()), y.std()
    X[:], y[:] = np.nan, np.nan
    if inputs:
        inputs[0].kwds["loc"] = np.nan

    def predict(points, levels):
        centre, half = rng.normal(offset, size=len(points)), 2 * spread * levels
        points[:], levels[:] = np.nan, np.nan
        return centre, centre[:, None] - half, centre[:, None] + half

    return predict


noisy.guarantee = "approximate"
