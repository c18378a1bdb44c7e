"""Means over the finished replications of a store, each with its Monte Carlo standard error."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpce_flow.conformal.metrics import equivalent_calibration_size
from cpce_flow.conformal.predictor import APPROXIMATE, DOUBLED, EXACT, NONE
from cpce_flow.conformal.ranks import USUAL_LEVEL, check_levels
from cpce_flow.errors import InputError
from cpce_flow.study.definition.case import Case
from cpce_flow.study.pipeline.metrics import METRICS
from cpce_flow.study.results.status import case_status
from cpce_flow.study.results.store import Store, StoredCase

MEANS = (*METRICS, "missed_share", "seconds", "validation_error", "n_terms", "method_error")

_WEAKEST_FIRST = (NONE, APPROXIMATE, DOUBLED, EXACT)


@dataclass(frozen=True)
class Mean:
    """Over the replications in which the quantity is defined, and NaN if there are none."""

    value: float
    error: float  # NaN for one replication, or an infinite mean
    count: int


@dataclass(frozen=True)
class Row:
    case: str
    method: str
    level: float
    guarantee: str  # the weakest of any replication; empty before the first
    replications: int
    done: int
    failed: int
    means: dict[str, Mean]  # by the names in `MEANS`
    equivalent_calibration_size: float

    def flat(self) -> dict[str, Any]:
        record = {name: value for name, value in vars(self).items() if name != "means"}
        return record | flat_means(self.means)


def flat_means(means: dict[str, Mean]) -> dict[str, float]:
    record: dict[str, float] = {}
    for name, mean in means.items():
        record |= {name: mean.value, f"{name}_se": mean.error}
    return record


def summarise(store: Store, levels: dict[str, list[float]] | None = None) -> list[Row]:
    """A row for each case, method and level; or for those cases and levels in `levels`."""
    levels = all_levels(store) if levels is None else levels
    return [row for name, chosen in levels.items() for row in _case_rows(store[name], chosen)]


def read_finished(
    stored: StoredCase, names: Iterable[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The numbers of the finished replications, and these variables in them."""
    blocks = list(stored.finished_blocks())
    numbers = np.array([row for rows, done in blocks for row in np.array(rows)[done]], dtype=int)
    values = {}
    for name in names:
        array = stored.arrays[name]
        pieces = [array.read({"replication": rows})[done] for rows, done in blocks]
        values[name] = np.concatenate(pieces) if pieces else np.empty(0)
    return numbers, values


def all_levels(store: Store) -> dict[str, list[float]]:
    return {name: list(stored.case.levels) for name, stored in store.cases.items()}


def nearest_level(case: Case, wanted: float | None = None) -> float:
    return min(case.levels, key=lambda level: abs(level - (wanted or USUAL_LEVEL)))


def usual_levels(store: Store) -> dict[str, list[float]]:
    return {name: [nearest_level(stored.case)] for name, stored in store.cases.items()}


def chosen_levels(store: Store, asked: list[float]) -> dict[str, list[float]]:
    held = {name: stored.case.levels for name, stored in store.cases.items()}
    known = sorted({level for levels in held.values() for level in levels})
    for level in check_levels(asked):
        if level not in known:
            listed = ", ".join(map(str, known))
            raise InputError(f"{store.path} has no level {level}. Choose from: {listed}.")
    return {name: [each for each in levels if each in asked] for name, levels in held.items()}


class _Moments:
    """Running means and sums of squares, so that memory does not grow with the replications."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.count, self.mean, self.squares, self.infinite = np.zeros((4, *shape))

    def add(self, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        count = finite.sum(axis=0)
        mean = values.sum(axis=0, where=finite) / np.maximum(count, 1)
        share = count / np.maximum(self.count + count, 1)
        self.squares += ((values - mean) ** 2).sum(axis=0, where=finite)
        self.squares += (mean - self.mean) ** 2 * self.count * share
        self.mean += (mean - self.mean) * share
        self.count += count
        self.infinite += np.isinf(values).sum(axis=0)

    def at(self, index: tuple[int, int]) -> Mean:
        count = int(self.count[index])
        if self.infinite[index]:
            return Mean(np.inf, np.nan, count + int(self.infinite[index]))
        error = np.sqrt(self.squares[index] / (count - 1) / count) if count > 1 else np.nan
        return Mean(float(self.mean[index]) if count else np.nan, float(error), count)


def _case_rows(stored: StoredCase, levels: list[float]) -> list[Row]:
    case = stored.case
    chosen = [case.levels.index(level) for level in levels]
    shape = len(case.methods), len(case.levels)
    moments = {name: _Moments(shape) for name in MEANS}
    coverages = [np.empty((0, len(case.methods), len(chosen)))]
    guarantees: list[set[str]] = [set() for _ in case.methods]
    for rows, done in stored.finished_blocks():
        block = {
            name: stored.arrays[name].read({"replication": rows})[done]
            if name in stored.arrays  # A case may have no expansion, or be of format 1.
            else np.full(done.sum(), np.nan)
            for name in (*MEANS, "guarantee")
        }
        for name, running in moments.items():
            running.add(np.expand_dims(block[name], tuple(range(block[name].ndim, 3))))
        coverages.append(block["coverage"][..., chosen])
        for seen, column in zip(guarantees, block["guarantee"].T, strict=True):
            seen.update(column)
    coverage = np.concatenate(coverages)
    counts = case.replications, len(coverage), case_status(stored).failed
    return [
        Row(
            case.name,
            method,
            case.levels[level],
            min(guarantees[m], key=_WEAKEST_FIRST.index, default=""),
            *counts,
            {name: running.at((m, level)) for name, running in moments.items()},
            _equivalent_size(stored, coverage[:, m, position]),
        )
        for m, method in enumerate(case.methods)
        for position, level in enumerate(chosen)
    ]


def _equivalent_size(stored: StoredCase, coverages: np.ndarray) -> float:
    """The estimate takes out the scatter of fresh validation sets, which a shared one lacks."""
    if stored.case.shared_validation:
        return np.nan
    return equivalent_calibration_size(coverages, stored.case.validation_points)
