"""Bounds by merging the folds' lists, against sorting all candidates."""

import numpy as np
import pytest

from cpce_flow.conformal.adaptive import merged_bounds, sorted_lists
from cpce_flow.conformal.ranks import Ranking, outer_bounds
from cpce_flow.surrogate.transforms import ScaledAsinh

LEVELS = [0.9, 0.05, 0.5, 0.999, 0.8]


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(("absolute", "share"), [(False, 0.5), (False, 0), (False, 1), (True, 0.5)])
@pytest.mark.parametrize(("n_folds", "n_scores"), [(1, 1), (30, 30), (7, 100), (9, 4)])
def test_they_are_the_order_statistics(n_folds, n_scores, absolute, share, grouped):
    rng = np.random.default_rng(n_scores)
    by_fold = np.array([rng.normal(size=(n_folds, 11)).round(1), rng.integers(1, 4, (n_folds, 11))])
    labels, units = rng.integers(n_folds, size=n_scores), rng.choice([0, 0.5, 2], n_folds)
    lows, highs = rng.normal(size=(2, n_scores)).round(1)  # Rounding makes ties.
    lows[1::50], highs[2::50], highs[3::50] = -np.inf, np.inf, 1e4
    groups = np.unique(rng.integers(25, size=n_scores), return_inverse=True)[1]
    count = groups.max() + 1 if grouped else n_scores
    ranks = Ranking(int(count), absolute, share, groups if grouped else None).at(LEVELS)

    def candidates(scores):
        rows = zip(by_fold[0, labels] + by_fold[1, labels] * scores[:, None], labels, strict=True)
        return np.array([ScaledAsinh(units[k], 0).undo(z) if units[k] else z for z, k in rows]).T

    expected = outer_bounds(candidates(lows), candidates(highs), ranks)
    found = merged_bounds(by_fold, sorted_lists(units, labels, (lows, highs), ranks.weights), ranks)
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-14)


def test_one_fold_that_overflows_spoils_its_point_alone():
    by_fold, scores = np.ones((2, 40, 3)), np.arange(40.0)
    by_fold[0, 20, 1] = np.nan
    ranks = Ranking(40).at([0.9])
    found = merged_bounds(
        by_fold, sorted_lists(np.zeros(40), np.arange(40), [scores] * 2, None), ranks
    )
    np.testing.assert_array_equal(found, [[[2, np.nan, 2]], [[39, np.nan, 39]]])
