"""Shows how far a run is: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_FIRST_LINE_SECONDS = 5.0
_LONGEST_SILENCE_SECONDS = 300.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Tally:
    """Counts the tasks that have ended. Each weighs the seconds that were expected of it."""

    def __init__(
        self, tasks: int, seconds: float, bar: Progress | None, word: str = "tasks"
    ) -> None:
        self._all_tasks, self._all_seconds, self._bar = tasks, seconds, bar
        self._word = word
        self._line = bar.add_task("", total=1) if bar else None
        self._started = self._said_at = time.monotonic()
        self._tasks, self._seconds = 0, 0.0
        self._status: str | None = None
        self._first: tuple[float, float] | None = None  # when the first task ended, and its weight

    def count(self, seconds: float) -> None:
        self._first = self._first or (time.monotonic(), seconds)
        self._tasks += 1
        self._seconds += seconds

    def show(self, results: str, status: str | None) -> None:
        """`status` is what the workers have to say, such as that jobs wait in the queue."""
        # Tasks that only mark work as done are expected to take no time.
        share = min(1.0, self._seconds / self._all_seconds) if self._all_seconds else 1.0
        now = time.monotonic()
        elapsed = now - self._started
        facts = [f"{self._tasks:,}/{self._all_tasks:,} {self._word}", results]
        if (left := self._seconds_left(now)) is not None:
            facts.append(f"about {duration(left)} left")
        text = ", ".join([*facts, status] if status else facts)
        if self._bar is not None and self._line is not None:
            self._bar.update(self._line, completed=share, description=text, refresh=True)
            return
        # Lines thin out as a run grows long, so that a day's log stays short.
        pause = min(max(_FIRST_LINE_SECONDS, elapsed / 10), _LONGEST_SILENCE_SECONDS)
        if now - self._said_at > pause or (status and not self._status):
            say(f"{share:4.0%} after {duration(elapsed)}: {text}")
            self._said_at = now
        self._status = status

    def _seconds_left(self, now: float) -> float | None:
        """By the pace since the first task ended, which leaves out start-up and the queue."""
        since, before = self._first or (now, 0.0)
        gained, lacking = self._seconds - before, self._all_seconds - self._seconds
        is_known = gained > 0.03 * self._all_seconds and self._tasks < self._all_tasks
        return (now - since) * lacking / gained if is_known else None


@contextmanager
def show_progress(tasks: int, seconds: float, word: str = "tasks") -> Iterator[Tally]:
    console = Console(stderr=True)
    if not console.is_interactive:
        yield Tally(tasks, seconds, None, word)
        return
    text = TextColumn("{task.description}", markup=False)
    columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), text
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        yield Tally(tasks, seconds, bar, word)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
