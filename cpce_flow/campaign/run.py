"""Runs a campaign from its file to its finished store."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cpce_flow.campaign.definition.file import Campaign, load_campaign
from cpce_flow.campaign.results.ledger import Ledger
from cpce_flow.campaign.results.status import failure_lines, goal_shortfalls
from cpce_flow.campaign.results.store import HeldStore, check_store, hold_store, open_runs
from cpce_flow.campaign.task import Receipt, Run
from cpce_flow.errors import InputError, RunError, counted, warn
from cpce_flow.execution.backend import INTERRUPTED, Backend, Workers
from cpce_flow.execution.choice import choose_backend
from cpce_flow.execution.driver import DaskGraph, QueuedTask, run_graphs
from cpce_flow.execution.existing import ClientBackend, refuse_several_nodes
from cpce_flow.execution.local.backend import LocalBackend
from cpce_flow.execution.local.launch import Supervisor
from cpce_flow.execution.progress import duration, say, show_progress
from cpce_flow.execution.signals import end_like_ctrl_c
from cpce_flow.execution.slurm.submit import Submission
from cpce_flow.formats.binary.campaign_store import StoredRuns, read_campaign_store

if TYPE_CHECKING:
    import xarray
    from distributed import Client

_FIRST_RUNS = 6  # If so many fail before any has succeeded, the campaign stops.
_WRITING_SHARE = 0.02  # Of the driver's time, for keeping the arrays up to date


def run_campaign(
    campaign: str | Path = "campaign.toml",
    store: str | Path = "runs.zarr",
    client: "Client | None" = None,
) -> "xarray.Dataset":
    """Run a simulator at the points of a campaign that its store still lacks, and read the runs.

    Parameters
    ----------
    campaign
        A TOML file with the inputs' distributions, the simulator and its outputs.
    store
        The Zarr store to make, finish or extend.
    client
        A Dask client whose workers see the store. Each of their threads makes one run at a time,
        and they are left running. With none, worker processes are started on this machine.

    Returns
    -------
    xarray.Dataset
        ``inputs(run, input)``, a variable for each output, ``done(run)``, ``failure(run)``,
        ``log(run)``, ``seconds(run)`` and ``purpose(run)``. A crashed run has NaN for its outputs,
        and brings a warning.

    Raises
    ------
    ValueError
        For a mistake in the campaign, or a store that holds something else.
    RuntimeError
        If no run succeeds, or the workers fail. What was finished is in the store.

    Examples
    --------
    >>> runs = run_campaign("workflows/circuit/campaign.toml", "circuit.zarr")
    >>> runs.cutoff[runs.done].mean()
    """
    loaded = load_campaign(campaign)
    if client is None:
        backends = choose_backends(loaded)
    else:
        backends = [ClientBackend(client)] * 2
        for fidelity in loaded.fidelities:
            refuse_several_nodes(fidelity.source.simulator.resources)
    stored = execute(loaded, Path(store), backends)
    for runs in (each for each in (stored, stored.coarse) if each and each.failures):
        count = f"{len(runs.failures):,} of {counted(len(runs.done), 'run')}"
        warn("crashed-runs", "\n".join([f"{count} crashed in {runs.path}:", *failure_lines(runs)]))
    for line in goal_shortfalls(stored) if loaded.goal else ():
        warn("goal", line)
    return open_runs(stored.path)


def choose_backends(
    campaign: Campaign, supervisor: Supervisor | None = None, **options: Any
) -> list[Backend]:
    """One for each fidelity: the same, if their runs take the same resources."""
    simulators = [fidelity.source.simulator for fidelity in campaign.fidelities]
    backends: list[Backend] = []
    for simulator in simulators:
        backend = choose_backend(
            **options,
            supervisor=None if backends else supervisor,
            resources=simulator.resources,
            task_seconds=simulator.timeout,
        )
        is_alike = backends and simulator.resources == simulators[0].resources
        backends.append(backends[0] if is_alike else backend)
    return backends


def execute(
    campaign: Campaign,
    store: Path,
    backends: list[Backend],
    points: str | None = None,
    retry_failed: bool = False,
) -> StoredRuns:
    """Makes the runs that the store lacks."""
    started, store = time.monotonic(), store.expanduser()
    given = _given_points(campaign, store, points)
    with (
        end_like_ctrl_c(INTERRUPTED),
        hold_store(campaign, store, given, retry_failed, say) as held,
        ExitStack() as stack,
    ):
        driver = _Driver(held, backends, stack)
        for ledger in held.ledgers:
            driver.begin(ledger)
        if campaign.goal:
            from cpce_flow.campaign.goal import pursue  # It loads the estimator.

            pursue(campaign.goal, held, driver.finish)
        if driver.count:
            say(f"Made {counted(driver.count, 'run')} in {duration(time.monotonic() - started)}.")
        else:
            say(f"{store} lacks no run.")
    return _read(store)


def prepare_submission(
    campaign: str, store: Path, cluster: Path, runs: int | None, points: str | None, retry: bool
) -> Submission:
    """Finds now every mistake that can be found, and not after hours in the queue."""
    store, loaded = store.expanduser().resolve(), load_campaign(campaign, runs)
    arguments = ["simulate", str(Path(campaign).expanduser().absolute()), "-o", str(store)]
    if runs is not None:
        arguments += ["--runs", str(runs)]
    if points == "-":
        raise InputError("A job cannot read standard input. Give --points a file.")
    if points is not None:
        arguments += ["--points", str(Path(points).absolute())]
    arguments += ["--retry-failed"] * retry
    simulators = [fidelity.source.simulator for fidelity in loaded.fidelities]
    programs = [(simulator.resources, simulator.timeout) for simulator in simulators]
    submission = Submission(cluster, store, "campaign", arguments, programs)
    _given_points(loaded, store, points)
    check_store(loaded, store)
    return submission


def check_platform() -> None:
    if sys.platform == "win32":
        raise InputError("Campaigns need Linux or macOS. On Windows, use WSL.")


class _Driver:
    """Starts workers when a run first needs them, and keeps them for the next runs."""

    def __init__(self, held: HeldStore, backends: list[Backend], stack: ExitStack) -> None:
        self._held, self._backends, self._stack = held, backends, stack
        self._open: tuple[Backend, Workers] | None = None
        self._write_at, self.count = 0.0, 0

    def finish(self, ledger: Ledger) -> None:
        """Makes its pending runs."""
        if pending := ledger.pending():
            self._run(ledger, pending, self._workers(ledger))
        self._held.settle()

    def begin(self, ledger: Ledger) -> None:
        """The same for the first runs, which are announced, and of which one must succeed."""
        held, kind = self._held, "run" if ledger is self._held.ledgers[0] else "coarse run"
        if pending := ledger.pending():
            share = f"{len(pending):,} of " * (len(pending) < len(ledger.plan))
            say(f"{held.campaign.name}: {share}{counted(len(ledger.plan), kind)} to make.")
        self.finish(ledger)
        if len(ledger.plan) and not ledger.n_done:
            opening = f"The first {counted(ledger.n_failed, kind)} crashed, so no more are made:"
            if not ledger.pending():
                opening = f"No {kind} has succeeded:"
            advice = (
                "--check shows one run in full. Mend the campaign and run it again; if the cause "
                "lay elsewhere, add --retry-failed."
            )
            raise RunError("\n".join([opening, *failure_lines(_read(ledger.records.root)), advice]))

    def _workers(self, ledger: Ledger) -> Workers:
        backend = self._backends[self._held.ledgers.index(ledger)]
        if isinstance(backend, LocalBackend):
            ledger.fidelity.source.check_program()
        if self._open is None or self._open[0] is not backend:
            self._stack.close()
            preload = f"{Run.__module__}:preload"
            self._open = backend, self._stack.enter_context(backend.open(self._held.path, preload))
        return self._open[1]

    def _run(self, ledger: Ledger, pending: list[int], workers: Workers) -> None:
        with show_progress(len(pending), len(pending), "runs") as tally:

            def accept(task: QueuedTask, receipt: Receipt) -> None:
                ledger.note(cast(Run, task.func).number, receipt)
                tally.count(1)
                self.count += 1

            def show(status: str | None) -> None:
                tally.show(f"{ledger.n_failed:,} crashed", status)
                if (now := time.monotonic()) > self._write_at:
                    self._held.write()
                    self._write_at = now + (time.monotonic() - now) / _WRITING_SHARE

            run_graphs(workers, _graphs(ledger, pending, lambda: workers.capacity), accept, show)


def _graphs(ledger: Ledger, pending: list[int], capacity: Callable[[], int]) -> Iterator[DaskGraph]:
    """Until a run has succeeded, no more are handed out than keep the workers busy."""
    batch = ledger.batch()
    for count, number in enumerate(pending):
        while count >= max(_FIRST_RUNS, capacity()) and not ledger.n_done:
            yield {}
        run = ledger.run(batch, number)
        yield {run.key: QueuedTask(run.key, run)}


def _given_points(campaign: Campaign, store: Path, points: str | None) -> np.ndarray | None:
    check_platform()
    if points is None and not campaign.fine.runs and not read_campaign_store(store):
        raise InputError("The campaign has no runs. Write runs = 40, or give --runs or --points.")
    return None if points is None else campaign.space.read(points)


def _read(path: Path) -> StoredRuns:
    return cast(StoredRuns, read_campaign_store(path))
