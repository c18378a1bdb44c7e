"""Work on the outputs or the folds in several processes, and on large samples in threads.

A fit is many small steps in Python, which threads would take in turn. The processes are joblib's,
which do not import the user's script again. joblib is imported on first need, as `cpce predict`
has no use for it.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from itertools import islice
from typing import TypeVar

from cpce_flow.errors import CpceWarning, RunError, holding_warnings, warn
from cpce_flow.model.progress import has_the_cores, progress
from cpce_flow.surrogate.kernels.compiler import one_thread

Given = TypeVar("Given")
Made = TypeVar("Made")

# A process is started unasked only for this many seconds of work, as it takes as long to start.
_SECONDS_A_WORKER = 3.0
# More threads than this would wait for the GIL.
_MOST_THREADS = 8


def each_in_order(
    work: Callable[[Given], Made],
    tasks: Iterable[Given],
    count: int,
    noun: str,
    steps: int | None = None,
) -> list[Made]:
    """`map` over `count` tasks, which are made only a little ahead.

    Together they are so many `steps` of the progress, or else one each. `noun` names those.
    """
    if count == 1 and steps is None:
        return list(map(work, tasks))
    done, steps = [], count if steps is None else steps
    with progress(noun, steps) as advance:
        for result in map(work, tasks) if count == 1 else _results(work, iter(tasks), count):
            done.append(result)
            advance(steps / count)
    return done


def in_threads(work: Callable[[Given], Made], items: Sequence[Given]) -> list[Made]:
    """`map` for large arrays, on which NumPy and the kernels release the GIL."""
    count = 1
    if len(items) > 1 and has_the_cores():
        import joblib

        asked = joblib.parallel.get_active_backend()[1]
        count = min(joblib.effective_n_jobs(asked or -1), _MOST_THREADS)
    if count == 1:
        return list(map(work, items))
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, items))


def _results(work: Callable[[Given], Made], tasks: Iterator[Given], count: int) -> Iterator[Made]:
    """Do the first tasks here, which compiles the kernels once and shows how long a task takes."""
    import joblib

    asked = joblib.parallel.get_active_backend()[1]  # by `joblib.parallel_config`
    for task in islice(tasks, 2 if asked is None else 1):
        started = time.thread_time()
        result = work(task)
        count, seconds = count - 1, time.thread_time() - started
        yield result
    if asked is None:
        worth_starting = int(seconds * count / _SECONDS_A_WORKER)
        workers = min(joblib.cpu_count(), worth_starting) if has_the_cores() else 1
    else:
        workers = joblib.effective_n_jobs(asked)
    if min(workers, count) <= 1:
        yield from map(work, tasks)
        return
    pool = joblib.Parallel(min(workers, count), "loky", return_as="generator", max_nbytes=None)
    try:
        for result, messages in pool(map(joblib.delayed(partial(_in_worker, work)), tasks)):
            for message in messages:
                warn(message.code, str(message))
            yield result
    except BrokenProcessPool as error:
        raise RunError(
            "A worker ended early, perhaps for lack of memory. Use fewer (--workers)."
        ) from error


def _in_worker(work: Callable[[Given], Made], task: Given) -> tuple[Made, list[CpceWarning]]:
    with one_thread(), holding_warnings() as held:
        return work(task), held
