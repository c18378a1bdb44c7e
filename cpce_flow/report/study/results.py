"""What the page and its figures are made from."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from cpce_flow.study.definition.case import Case
from cpce_flow.study.results.store import Store, StoredCase, read_store
from cpce_flow.study.results.summary import Row, nearest_level, read_finished, summarise

_METRICS = (
    "coverage",
    "width_median",
    "width_spread",
    "width_error_correlation",
    "unbounded_share",
)


class _Snapshot(StoredCase):
    """Asks once what is finished, so that table and figures agree while a run goes on."""

    @cached_property
    def _done(self) -> list[np.ndarray]:
        return [StoredCase.done(self, block) for block in range(self.case.n_blocks)]

    def done(self, block: int) -> np.ndarray:
        return self._done[block]


@dataclass(frozen=True)
class Results:
    """The finished replications of one case."""

    stored: StoredCase
    level: float  # of the table, and of each figure that shows one level
    rows: dict[str, Row]  # by method

    @property
    def case(self) -> Case:
        return self.stored.case

    @cached_property
    def finished(self) -> np.ndarray:
        return read_finished(self.stored, ())[0]

    def by_level(self, metric: str, method: str) -> np.ndarray:
        """Shape (finished replications, levels)."""
        return self._metrics[metric][:, self.case.methods.index(method)]

    def at_level(self, metric: str, method: str) -> np.ndarray:
        return self.by_level(metric, method)[:, self.case.levels.index(self.level)]

    @cached_property
    def varying(self) -> list[str]:
        """The methods whose width differs from point to point."""
        return [m for m in self.case.methods if (self.at_level("width_spread", m) > 0).any()]

    @cached_property
    def _metrics(self) -> dict[str, np.ndarray]:
        return read_finished(self.stored, _METRICS)[1]


def open_snapshot(path: Path) -> Store:
    store = read_store(path)
    cases = {name: _Snapshot(each.root, each.case) for name, each in store.cases.items()}
    return replace(store, cases=dict(cases))


def case_results(store: Store, name: str, level: float | None) -> Results:
    """At `level`, or else at the case's level nearest to that or to 0.9."""
    stored = store[name]
    shown = nearest_level(stored.case, level)
    return Results(stored, shown, {row.method: row for row in summarise(store, {name: [shown]})})
