"""How good one interval is."""

import numpy as np


def covered(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Whether the closed interval holds the truth."""
    return (lower <= truth) & (truth <= upper)


def interval_score(
    lower: np.ndarray, upper: np.ndarray, truth: np.ndarray, level: float | np.ndarray
) -> np.ndarray:
    """The width, plus 2/α times the distance by which the truth lies outside. Lower is better."""
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return upper - lower + 2 / (1 - level) * outside
