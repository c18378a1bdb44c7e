"""Feeds a stream of Dask graphs to the scheduler, and never holds more than a window of it."""

import errno
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

from dask.task_spec import Task
from dask.typing import Key
from distributed import Future, KilledWorker, as_completed

from cpce_flow.errors import InputError, RunError
from cpce_flow.execution.backend import KEPT, Workers

DaskGraph = Mapping[Key, Any]  # Each task comes after those that it needs.

# The window is far wider than the workers at hand: an adaptive cluster grows by the work it sees.
LEAST_WINDOW = 1000
WINDOW_PER_WORKER = 16
_POLL_SECONDS = 0.02
# The scheduler shares this process, and needs a pause to hand out a batch before the next comes.
_HANDOVER_SECONDS = 0.01
_WATCH_SECONDS = 0.5


class QueuedTask(Task):
    """A task whose data are in a store, so that any worker is as good as another.

    It waits on the scheduler for a free thread. Dask would otherwise send it at once to the worker
    that ran the tasks before it.
    """

    __slots__ = ()
    data_producer = True

    def __str__(self) -> str:
        return str(self.func)


def run_graphs(
    workers: Workers,
    graphs: Iterable[DaskGraph],
    on_result: Callable[[Any, Any], None],
    on_status: Callable[[str | None], None] = lambda _: None,
    shared: DaskGraph | None = None,
) -> None:
    """Runs the graphs, earlier ones first, and calls `on_result(task, result)` once for each task.

    Tasks may need those of their own graph and of `shared`. Dask computes a task again if its
    result is lost with a worker, so a costly one should first look whether its work is stored.
    An empty graph says that the next one must wait for a result.
    `on_status` is told twice a second what the workers have to say.
    """
    client, stream, watched_at = workers.client, iter(graphs), 0.0
    ended = as_completed(loop=client.loop, with_results=True, raise_errors=False)
    pending: dict[Future, Any] = {}

    def submit(graph: DaskGraph) -> list[Future]:
        futures = client.get(graph, list(graph), sync=False, fifo_timeout=0) if graph else []
        pending.update(zip(futures, graph.values(), strict=True))
        ended.update(futures)
        return futures

    held = submit(shared or {})
    try:
        while True:
            _check_connection(workers)
            if time.monotonic() - watched_at > _WATCH_SECONDS:
                on_status(workers.watch())
                watched_at = time.monotonic()
            # Each submission costs the scheduler as much as a task, so many workers get batches.
            batch: dict[Key, Any] = {}
            if len(pending) < LEAST_WINDOW + WINDOW_PER_WORKER * workers.capacity:
                while len(batch) < workers.capacity and (graph := next(stream, None)):
                    batch.update(graph)
                submit(batch)
            if not pending:
                return
            results = ended.next_batch(block=False)
            for future, result in results:
                if future.status in ("error", "cancelled"):
                    _raise_failure(workers, pending)
                on_result(pending.pop(future), result)
            if not results:
                time.sleep(_HANDOVER_SECONDS if batch else _POLL_SECONDS)
    finally:
        # A cluster that is not ours must not go on with them. `Client.cancel` would break the
        # connection if it met a dependent task that has been released.
        for future in (*pending, *held):
            future.release()


def _check_connection(workers: Workers) -> None:
    if workers.client.status != "running":
        raise RunError(
            f"The connection to the scheduler is lost. {KEPT}: run the same command again."
        )


def _raise_failure(workers: Workers, pending: dict[Future, Any]) -> NoReturn:
    """Tasks fail with the error of one that they need, so the first that failed is the cause."""
    time.sleep(_WATCH_SECONDS)  # For the news of the others.
    _check_connection(workers)
    errors = {future: future.exception() for future in pending if future.status == "error"}
    if not errors:
        raise RunError(f"The scheduler cancelled the tasks. {KEPT}: run the same command again.")
    first, error = next(iter(errors.items()))
    if isinstance(error, InputError | RunError):
        raise error
    cause, mend = f"{type(error).__name__} in {pending[first]}: {error}", "mend the cause"
    if isinstance(error, KilledWorker):
        # Dask counts a death against each task that the worker holds, running or not.
        blamed = [each for each, why in errors.items() if getattr(why, "task", None) == each.key]
        suspects = ", or in ".join(str(pending[each]) for each in blamed[:4] or [first])
        cause = (
            f"Workers died again and again in {suspects}. Your code crashes them, they run out "
            "of memory, or their jobs end too soon"
        )
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        cause, mend = f"{error.strerror}: {error.filename}", "free some space"
    elif isinstance(error, MemoryError):
        mend = "give the workers more memory"
    raise RunError(f"{cause}. {KEPT}: {mend}, and run the same command again.") from error
