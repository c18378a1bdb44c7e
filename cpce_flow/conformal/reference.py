"""The paper's reference: split conformal with absolute residuals on a huge calibration set."""

from collections.abc import Iterable, Sequence

import numpy as np

from cpce_flow.conformal.ensemble import Ensemble
from cpce_flow.conformal.predictor import blocks
from cpce_flow.conformal.ranks import Ranking, order_statistics
from cpce_flow.pce.training import Surrogate


def reference_half_widths(
    surrogates: Sequence[Surrogate],
    chunks: Iterable[tuple[np.ndarray, np.ndarray]],
    n_points: int,
    levels: Sequence[float],
) -> np.ndarray:
    """Half-widths of shape (surrogates, levels), from `n_points` that come as chunks (x, y).

    The basis matrix exists for one block of points at a time, and serves every surrogate that
    shares the basis. What stays in memory is one score for each surrogate and point.
    """
    ensemble = _shared(surrogates)
    scores, filled = np.empty((len(surrogates), n_points)), 0
    for x, y in chunks:
        for block in blocks(len(y), ensemble.n_terms // 2):
            errors = ensemble.predict_by_member(x[block])
            errors -= y[block]
            np.abs(errors, out=scores[:, filled : filled + errors.shape[1]])
            filled += errors.shape[1]
    if filled != n_points:
        raise ValueError(f"Expected {n_points} calibration points, but got {filled}.")
    scores.sort(axis=1)
    return order_statistics(scores, Ranking(n_points, absolute=True).at(levels).upper).T


def _shared(surrogates: Sequence[Surrogate]) -> Ensemble:
    first = surrogates[0].basis
    return Ensemble.of(
        Surrogate(first, surrogate.fit) if surrogate.basis.equals(first) else surrogate
        for surrogate in surrogates
    )
