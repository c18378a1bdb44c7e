"""Averages over cases, with a standard error that allows for their common random numbers."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from cpce_flow.study.results.summary import Mean


class Series(NamedTuple):
    """One quantity in the finished replications of one case."""

    streams: Hashable  # Series with equal streams may be correlated in each replication they share.
    replications: np.ndarray  # their numbers
    values: np.ndarray


def average(cases: Sequence[Series]) -> Mean:
    """The mean of the cases' means. Each case has the same weight, and needs a replication.

    The variance is cluster-robust, and a cluster is one replication of one set of streams. The
    deviations from the cases' means are summed within a cluster before they are squared. For
    independent cases that gives the sum of their squared standard errors. For cases with the same
    streams and replications, it gives the squared standard error of their sum.

    No value is left out, so one that is infinite or NaN carries over into the mean.
    """
    if not cases:
        return Mean(np.nan, np.nan, 0)
    counts = [len(case.values) for case in cases]
    with np.errstate(invalid="ignore"):
        means = [case.values.mean() for case in cases]
        value = float(np.mean(means))
    if min(counts) < 2 or not np.isfinite(value):
        return Mean(value, np.nan, sum(counts))
    length = 1 + max(case.replications.max() for case in cases)
    clusters: dict[Hashable, np.ndarray] = defaultdict(lambda: np.zeros(length))
    for case, mean, n in zip(cases, means, counts, strict=True):
        clusters[case.streams][case.replications] += (case.values - mean) / np.sqrt(n * (n - 1.0))
    variance = sum(sums @ sums for sums in clusters.values())
    return Mean(value, float(np.sqrt(variance)) / len(cases), sum(counts))


def geometric_average(logarithms: Sequence[Series]) -> Mean:
    """The exponential of `average`, with its standard error by the delta method."""
    mean = average(logarithms)
    value = float(np.exp(mean.value))
    return Mean(value, value * mean.error, mean.count)
