"""Intervals for a stream of points: the work of `cpce predict`."""

import os
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from cpce_flow.conformal.methods import METHODS
from cpce_flow.conformal.ranks import check_levels
from cpce_flow.errors import InputError, warn
from cpce_flow.estimator import ConformalPCE
from cpce_flow.tables.origin import Origin, refuse_nonpositive
from cpce_flow.tables.read import open_table, refuse_unread, split_source
from cpce_flow.tables.table import Reading, Rows, Table, counted
from cpce_flow.tables.write import Intervals, Labels, check_output, open_output

Given = TypeVar("Given")
Made = TypeVar("Made")

_MAX_WORKERS = 256
_DEFAULT_MOST_WORKERS = 8  # One thread reads and writes, and cannot feed more.
_PROGRESS_SECONDS = 10.0


def predict_file(
    model_path: Path,
    source: str,
    output: Path | None,
    levels: Sequence[float],
    workers: int | None,
    reading: Reading,
) -> None:
    """Write the intervals to `output`, or to standard output. Memory holds a few blocks at most."""
    levels = check_levels(levels)
    if workers is not None and not 1 <= workers <= _MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {_MAX_WORKERS}, not {workers}.")
    model = ConformalPCE.load(model_path)
    if output is not None:
        check_output(output, model_path, split_source(source)[0])
    origin, inputs = Origin.of_model(model), model._fitted.domain.names
    labels = Labels(inputs, tuple(model.output_names_), levels, model.guarantee_, model.method_)
    with open_table(source, origin.extend(reading), len(inputs)) as table:
        columns = origin.locate(table, inputs, optional=constant_inputs(model))
        tally = _Tally(table)
        with _each_warning_once(), open_output(output, labels) as write:
            points = _points(model, table, columns, block_size(model, levels))
            for block in in_order(lambda rows: bound(model, rows, levels), points, workers):
                write(block)
                tally.add(block)
    tally.report()
    if output is not None:
        print(f"Wrote intervals at {counted(tally.points, 'point')} to {output}.", file=sys.stderr)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Python forgets what it has shown whenever a library touches the filters, as xarray does."""
    show, shown = warnings.showwarning, set()

    def show_once(message: Warning | str, *details: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *details)

    with warnings.catch_warnings():
        warnings.showwarning = show_once  # type: ignore[assignment]
        yield


def constant_inputs(model: ConformalPCE) -> dict[str, float]:
    """The inputs that the fit dropped, which later files may leave out, and their values."""
    domain = model._fitted.domain
    varies = domain.outside(domain.seen[1:], domain.seen[[0, 0]])[0]
    return {name: domain.seen[0, n] for n, name in enumerate(domain.names) if not varies[n]}


def all_inputs(model: ConformalPCE, table: Table, names: Sequence[str], rows: Rows) -> Rows:
    """Rows of the inputs called `names`, checked, as rows of all the model's inputs."""
    domain = model._fitted.domain
    given = constant_inputs(model) | dict(zip(names, rows.values.T, strict=True))
    x = np.empty((len(rows.lines), len(domain.names)))
    for n, name in enumerate(domain.names):
        x[:, n] = given[name]
    floors = np.where(domain.logarithmic, domain.support[0], -np.inf)
    refuse_nonpositive(table, rows.lines, x, domain.names, floors)
    return Rows(rows.lines, x, ())


def _points(
    model: ConformalPCE, table: Table, columns: dict[str, int], size: int
) -> Iterator[Rows]:
    for rows in table.blocks(list(columns.values()), size):
        refuse_unread(table, list(columns.values()), rows)
        yield all_inputs(model, table, list(columns), rows)


def block_size(model: ConformalPCE, levels: Sequence[float]) -> int:
    """Points in a block. It never depends on the workers, so neither does any rounding."""
    most = 64 if METHODS[model.method_].searches else 4096
    numbers = len(model.output_names_) * len(levels) * (model.n_features_in_ + 3)
    return min(most, max(16, 500_000 // numbers))


def bound(model: ConformalPCE, rows: Rows, levels: Sequence[float]) -> Intervals:
    """The intervals at these points. A point with a missing input keeps its place, with NaN."""
    complete = ~np.isnan(rows.values).any(axis=1)
    shape = len(complete), len(levels), len(model.output_names_)
    prediction, extrapolated = np.full(shape[::2], np.nan), np.zeros(shape[0], dtype=bool)
    lower, upper = np.full(shape, np.nan), np.full(shape, np.nan)
    if complete.any():
        found = model.predict_interval(rows.values[complete], list(levels))
        prediction[complete] = found["prediction"].values.reshape(-1, shape[2])
        lower[complete] = found["lower"].values.reshape(-1, *shape[1:])
        upper[complete] = found["upper"].values.reshape(-1, *shape[1:])
        extrapolated[complete] = found["extrapolated"].values
    return Intervals(rows.lines, rows.values, prediction, lower, upper, extrapolated)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(
    work: Callable[[Given], Made], blocks: Iterable[Given], workers: int | None
) -> Iterator[Made]:
    """`map` on threads, which reads only a little ahead. The kernels and BLAS release the GIL."""
    workers = workers or min(_cores(), _DEFAULT_MOST_WORKERS)
    with threadpool_limits(1):
        if workers == 1:
            yield from map(work, blocks)
            return
        pool = ThreadPoolExecutor(workers)
        window: deque[Future[Made]] = deque()
        try:
            for block in blocks:
                window.append(pool.submit(work, block))
                if len(window) > workers + 1:
                    yield window.popleft().result()
            while window:
                yield window.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def warn_of_extrapolation(table: Table, count: int, points: int) -> None:
    if count:
        warn(
            f"{table.source}: {count:,} of {counted(points, 'point')} extrapolated, outside the "
            "range of the runs. Coverage is promised only for points drawn like the runs."
        )


class _Tally:
    """Counts what has been written, and says so now and then during a long run."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._started = self._said_at = time.monotonic()
        self._first_gaps: list[int] = []
        self.points = self._gaps = self._extrapolated = 0

    def add(self, block: Intervals) -> None:
        gaps = block.lines[np.isnan(block.prediction[:, 0])]
        self._first_gaps = [*self._first_gaps, *gaps[:40]][:40]
        self._gaps += len(gaps)
        self._extrapolated += int(block.extrapolated.sum())
        self.points += len(block.lines)
        now = time.monotonic()
        if now - self._said_at > max(_PROGRESS_SECONDS, (now - self._started) / 10):
            print(f"{self.points:,} points after {now - self._started:.0f} s", file=sys.stderr)
            self._said_at = now

    def report(self) -> None:
        if self._gaps:
            warn(
                f"{self._table.source}: no prediction for {self._gaps:,} of "
                f"{counted(self.points, 'point')}, where an input is missing: "
                f"{self._table.places(self._first_gaps, self._gaps)}."
            )
        warn_of_extrapolation(self._table, self._extrapolated, self.points)
