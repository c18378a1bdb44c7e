"""The task graph of what a store lacks. It is generated block by block, and never held whole."""

import heapq
import itertools
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask.task_spec import TaskRef
from dask.typing import Key

from cpce_flow.execution.driver import QueuedTask
from cpce_flow.storage.files import exists
from cpce_flow.study.definition.case import REFERENCE
from cpce_flow.study.pipeline.costs import TILE_SECONDS, estimate
from cpce_flow.study.pipeline.parts import (
    Part,
    block_parts,
    mark_path,
    read_mark,
    set_parts,
)
from cpce_flow.study.pipeline.progress import Progress
from cpce_flow.study.pipeline.tasks import Task
from cpce_flow.study.results.store import StoredCase
from cpce_flow.study.results.variables import COMMON

# One scheduler handles a few hundred tasks a second, however many cores there are. So a study
# with many parts gives each task several, which changes no chunk and no number.
MANY_PARTS = 10_000
FEW_TASKS = 5_000
_LONGEST_BUNDLE_SECONDS = 30.0
# The step that reads each shared set, and the subject for which it does.
_READERS = {"validation-set": ("validation", COMMON), "reference-set": ("fit", REFERENCE)}

Subgraph = dict[Key, Any]  # Of `QueuedTask`s, whose `func` is a `Task`.


class Graph:
    """The sets that replications share, and then a graph for each block of replications."""

    def __init__(self, cases: Iterable[StoredCase], lease: Path) -> None:
        self._cases = [_CaseGraph(stored, lease) for stored in cases]
        self._cases.sort(key=lambda case: -case.block_seconds)  # So that short tasks come last.
        parts = sum(case.block_parts * case.n_blocks for case in self._cases)
        seconds = sum(case.block_seconds * case.n_blocks for case in self._cases)
        is_large = parts > MANY_PARTS
        self._bundle = min(_LONGEST_BUNDLE_SECONDS, seconds / FEW_TASKS) if is_large else 0.0
        self.shared = {key: task for case in self._cases for key, task in case.sets.items()}

    def blocks(self) -> Iterator[Subgraph]:
        blocks = (case.blocks(self._bundle) for case in self._cases)
        return iter(heapq.merge(*blocks, key=_share_before))

    def __iter__(self) -> Iterator[Task]:
        for graph in itertools.chain([self.shared], self.blocks()):
            yield from (node.func for node in graph.values())

    def size(self) -> tuple[int, float]:
        """The number of tasks, and the seconds that are expected of them."""
        count, seconds = 0, 0.0
        for task in self:
            count, seconds = count + 1, seconds + task.seconds
        return count, seconds


def _share_before(graph: Subgraph) -> float:
    """Cases advance at one pace, so that a partial store shows them all."""
    task = next(iter(graph.values())).func
    return task.parts[0].rows.start / task.case.replications


class _CaseGraph:
    def __init__(self, stored: StoredCase, lease: Path) -> None:
        case = replace(stored.case, table=None)  # Workers read it from the store.
        self._stored = stored
        self._costs = estimate(replace(case, methods=stored.lacking_methods()))
        self._empty = Task(stored.root, lease, case, (), 0.0)
        # Keys that share their first item are one group, which the dashboard draws as one.
        self._token, self._numbers = uuid.uuid4().hex, itertools.count()
        first = [part for stage in block_parts(case, 0) for part in stage]
        self.n_blocks, self.block_parts = case.n_blocks, len(first)
        self.block_seconds = self._task(first).seconds
        self.sets: Subgraph = {}
        parts = [
            part for step in filter(self._is_read, stored.sets) for part in set_parts(stored, step)
        ]
        parts = [part for part in parts if not read_mark(stored, part).done]
        for task in self._bundles(parts, self._sampling(0.0) / 4):
            self._add(self.sets, task, ())
        if len(self.sets) > 1:  # One edge to each block, and not one from each chunk.
            self._add(self.sets, self._empty, list(self.sets))

    def blocks(self, seconds: float) -> Iterator[Subgraph]:
        missing = filter(None, map(self._missing, range(self.n_blocks)))
        if self.block_seconds <= 2 * seconds:
            whole = ([part for stage in stages for part in stage] for stages in missing)
            return (self._linked([task]) for task in self._joined(whole, seconds))
        limits = [self._sampling(seconds), seconds, seconds, seconds]
        bundled = (map(self._bundles, stages, limits) for stages in missing)
        return (self._linked(itertools.chain(*stages)) for stages in bundled)

    def _is_read(self, shared_set: str) -> bool:
        """Whether any part that is still to be computed reads this set."""
        step, subject = _READERS[shared_set]
        case = self._stored.case
        for block in range(self.n_blocks):
            progress = Progress(self._stored, block)
            parts = (part for stage in block_parts(case, block) for part in stage)
            rows = ((part, row) for part in parts if part.step == step for row in part.rows)
            if any(subject in progress.lacking(*each) for each in rows):
                return True
        return False

    def _linked(self, tasks: Iterable[Task]) -> Subgraph:
        """Each task after those whose chunks it reads, and the metrics after all."""
        case = self._stored.case
        readers = [_READERS[shared_set][0] for shared_set in self._stored.sets]
        graph: Subgraph = {}
        writers: dict[Part, Key] = {}
        for task in tasks:
            inputs = (each for part in task.parts for each in part.needs(case))
            needs = [writers[each] for each in inputs if each in writers]
            if task.stage == "metrics":
                needs += set(graph).difference(*(node.dependencies for node in graph.values()))
            if any(part.step in readers for part in task.parts):
                needs += list(self.sets)[-1:]
            writers |= dict.fromkeys(task.parts, self._add(graph, task, needs))
        return graph

    def _add(self, graph: Subgraph, task: Task, needs: Iterable[Key]) -> Key:
        key = f"{task.stage}-{self._token}", next(self._numbers)
        graph[key] = QueuedTask(key, task, *map(TaskRef, dict.fromkeys(needs)))
        return key

    def _sampling(self, seconds: float) -> float:
        """Sampling is known to be quick, unless the model is the user's."""
        return seconds if self._stored.case.has_user_model else max(seconds, TILE_SECONDS)

    def _missing(self, block: int) -> list[list[Part]]:
        stored = self._stored
        if stored.done(block).all():
            return []
        stages = block_parts(stored.case, block)
        progress = Progress(stored, block, exists(mark_path(stored, stages[0][0]).parent))
        return [
            [part for part in stage if any(progress.lacking(part, row) for row in part.rows)]
            for stage in stages
        ]

    def _bundles(self, parts: list[Part], seconds: float) -> Iterator[Task]:
        return self._joined(([part] for part in parts), seconds)

    def _joined(self, groups: Iterable[list[Part]], seconds: float) -> Iterator[Task]:
        """Tasks of whole groups, each as long as `seconds` or just over."""
        held: list[Part] = []
        spent = 0.0
        for group in groups:
            held += group
            spent += self._task(group).seconds
            if spent >= seconds:
                yield self._task(held)
                held, spent = [], 0.0
        if held:
            yield self._task(held)

    def _task(self, parts: list[Part]) -> Task:
        seconds = sum(self._costs.of(self._stored.case, part) for part in parts)
        return replace(self._empty, parts=tuple(parts), seconds=seconds)
