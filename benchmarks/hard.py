"""Functions on which polynomials struggle, and the runs of real simulators."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, stats

from cpce_flow.study.definition.functions import FUNCTIONS

SHARED = Path(__file__).absolute().parents[2] / "shared" / "data"
_UNIT, _NORMAL = stats.uniform(), stats.norm()


def _four_branch(a, b):
    bowl, along, across = 3 + 0.1 * (a - b) ** 2, (a + b) / np.sqrt(2), 6 / np.sqrt(2)
    return np.minimum(bowl - np.abs(along), across - np.abs(a - b))


def _columns(function):
    return lambda *columns: function(np.column_stack(columns))


# Each is the distributions of its inputs, and a function of their columns.
DEVELOPMENT = {
    "four-branch": ([_NORMAL] * 2, _four_branch),
    "Franke": ([_UNIT] * 2, _columns(lambda x: FUNCTIONS["franke"].evaluate(x, {}))),
    "corner peak": ([_UNIT] * 4, _columns(lambda x: (1 + x @ [1.6, 1.2, 0.8, 0.4]) ** -5)),
    "cusp": ([_UNIT] * 3, _columns(lambda x: np.exp(-np.abs(x - [0.3, 0.5, 0.6]) @ [3, 2, 1]))),
    "worst of three loads": (
        [_UNIT] * 4,
        lambda a, b, c, d: np.max([a + b, 2 * c * d, 1.5 * a], 0),
    ),
    "bump on a slope": (
        [_UNIT] * 3,
        lambda a, b, c: np.exp(-12 * ((a - 0.4) ** 2 + (b - 0.6) ** 2)) + c,
    ),
}
KEPT_ASIDE = {
    "Gaussian peak": ([_UNIT] * 4, _columns(lambda x: np.exp(-((x - 0.45) ** 2) @ [9, 6, 4, 2]))),
    "creep life": ([_UNIT] * 3, lambda t, s, k: np.exp(12 / (1 + t)) * (1 + s) ** -(3 + 2 * k)),
    "contact": ([_NORMAL] * 3, lambda a, b, c: np.maximum(a + b / 2, 0) ** 1.5 + c / 5),
    "resonance": ([_UNIT] * 2, lambda w, z: 1 / np.hypot(1 - 2.25 * w**2, (0.3 + z) * w)),
    "front": ([_UNIT] * 3, lambda a, b, c: np.tanh(8 * (a - 0.3 - 0.4 * b**2)) + c / 2),
    "distance": ([_NORMAL] * 3, lambda a, b, c: np.sqrt((a - 0.5) ** 2 + b**2 + c**2 / 4)),
}


def evaluate(x, name):
    """One of those functions, as the model of a study in studies/."""
    return (DEVELOPMENT | KEPT_ASIDE)[name][1](*x.T)


# The files of each table, and the outputs that stand for it.
_TABLES = {
    "rod ejection": ("reactor/rea_inputs.csv", "reactor/rea_outputs.csv", slice(None)),
    "fuel": ("reactor/fp_inp.csv", "reactor/fp_out.csv", slice(None)),
    "core power": ("reactor/crx.csv", "reactor/powery.csv", slice(0, None, 11)),
    "heart": ("heart/parameters.csv", "heart/outputs.csv", slice(0, None, 5)),
    "cantilever": ("cantilever/parameters.csv", "cantilever/outputs.csv", slice(None)),
}


def real_outputs():
    """The inputs and one output, by the names of the table and of the output."""
    found = {}
    for table, (inputs, outputs, chosen) in _TABLES.items():
        x, y = (pd.read_csv(SHARED / name) for name in (inputs, outputs))
        found |= {
            (table, name): (x.to_numpy(float), y[name].to_numpy()) for name in y.columns[chosen]
        }
    truss = io.loadmat(SHARED / "truss" / "Truss_Validation_Basis.mat")
    return found | {("truss", "deflection"): (truss["Xval"], truss["Yval"][:, 0])}
