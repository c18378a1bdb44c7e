"""Show that a long call is alive and how far it is: a bar on a terminal, and lines in a log."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

# A bar appears after this many seconds, and a log gets its first line after that many.
_QUIET_SECONDS, _QUIET_LOG_SECONDS = 1.0, 8.0
# The next line of a log follows when the time has grown by this share.
_THINNING = 0.5


def has_the_cores() -> bool:
    """Within another pool, as in a Dask worker, the cores and the screen are taken."""
    is_nested = multiprocessing.parent_process() is not None
    return not is_nested and threading.current_thread() is threading.main_thread()


@dataclass
class _Count:
    noun: str
    total: int
    done: float = 0.0
    started: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)

    def advance(self, steps: float = 1.0) -> None:
        self.done = min(self.done + steps, self.total)

    def show(self) -> None:
        """This runs in a thread of its own, so that a long step is no silence."""
        if self.ended.wait(_QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

        console, title = Console(stderr=True), self.noun.capitalize()
        if not console.is_interactive:
            while not self.ended.wait(max(_QUIET_LOG_SECONDS, self._seconds * _THINNING)):
                state = f"{int(self.done + 1e-6):,} of {self.total:,}"
                print(f"{title}: {state} after {self._seconds:.0f} s", file=sys.stderr, flush=True)
            return
        columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            line = bar.add_task(title, total=self.total)
            bar.tasks[line].start_time = self.started
            while not self.ended.wait(0.1):
                bar.update(line, completed=int(self.done + 1e-6))

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self.started


_OPEN: ContextVar[_Count | None] = ContextVar("progress", default=None)


@contextmanager
def progress(noun: str, total: int) -> Iterator[Callable[..., None]]:
    """Yield a function that counts steps. Within one of the same `noun`, they count for that."""
    count = _Count(noun, total)
    if (outer := _OPEN.get()) is not None or not has_the_cores():
        yield (outer if outer and outer.noun == noun else count).advance
        return
    token, display = _OPEN.set(count), threading.Thread(target=count.show, daemon=True)
    display.start()
    try:
        yield count.advance
    finally:
        count.ended.set()
        display.join()
        _OPEN.reset(token)
