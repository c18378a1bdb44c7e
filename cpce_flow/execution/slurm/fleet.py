"""Worker jobs that come and go, for `cpce run --cluster`.

Dask's own adaptive scaling is not used: it does not replace a lost job of several processes, and
cannot tell a job that waits in the queue from one that died.
"""

import math
import secrets
import shlex
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from distributed import Scheduler, SchedulerPlugin

from cpce_flow.errors import InputError, RunError, counted, warn
from cpce_flow.execution.hub import LOOPBACK, Hub, open_hub
from cpce_flow.execution.slurm import commands
from cpce_flow.execution.slurm.cluster_file import ClusterFile
from cpce_flow.execution.slurm.commands import GONE, JobState
from cpce_flow.execution.slurm.head import invitation_file, scheduler_host
from cpce_flow.execution.slurm.scripts import worker_log, worker_script

_SURPLUS_PATIENCE = 60.0  # Seconds that work must stay scarce before a job is given back.
_RETRY_AFTER = 30.0  # Seconds between attempts while SLURM refuses or does not answer.
_MOST_REFUSALS = 10  # In a row, with no job left.
_MOST_FALSE_STARTS = 3  # In a row, once some job has shown that the set-up works.
_SUBMISSIONS_A_TURN = 8  # More would hold up the driver.
_BAD_LUCK = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL")


def _job_of(worker_name: object) -> str:
    return str(worker_name).partition("/")[0]


class _Arrivals(SchedulerPlugin):
    """Notes each job whose workers ever joined, however briefly."""

    def __init__(self) -> None:
        self.jobs: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.jobs.add(_job_of(scheduler.workers[worker].name))


@dataclass(frozen=True)
class _Load:
    tasks: int  # Submitted and unfinished.
    connected: frozenset[str]  # Jobs with a worker.
    busy: frozenset[str]  # Jobs with a task, or a result that the client has yet to take.


class Fleet:
    """Keeps as many jobs in the queue as the scheduler has work for."""

    def __init__(self, hub: Hub, cluster: ClusterFile, store: Path, name: str, script: str) -> None:
        self.client = hub.client
        self.slots = cluster.jobs * cluster.cores
        self._scheduler, self._cluster = hub.scheduler, cluster
        self._store, self._name, self._script = store, name, script
        self._arrivals = _Arrivals()
        hub.scheduler.add_plugin(self._arrivals, name="cpce-arrivals")
        self._jobs = {commands.sbatch(script, name): JobState("PENDING")}
        self._demand: deque[tuple[float, int]] = deque()
        self._connected: frozenset[str] = frozenset()
        self._false_starts: list[str] = []
        self._refusals = 0
        self._changed = self._polled = self._retry_at = time.monotonic()

    def watch(self) -> str | None:
        load = self.client.sync(self._load)
        now = time.monotonic()
        if load.connected != self._connected:
            if load.connected - self._connected:
                self._false_starts.clear()
            self._connected, self._changed = load.connected, now
        if now >= self._retry_at:
            try:
                # Ask often just after a change, and spare the controller in a steady state.
                if now - self._polled >= min(max((now - self._changed) / 4, 1), 30):
                    self._poll()
                self._resize(self._wanted(load.tasks), load)
            except RunError as error:
                self._note_refusal(error)
        self._give_up_if_hopeless()
        return self._status()

    async def _load(self) -> _Load:
        workers = self._scheduler.workers.values()
        held = len(self._scheduler.queued) + len(self._scheduler.unrunnable)
        return _Load(
            held + sum(len(worker.processing) for worker in workers),
            frozenset(_job_of(worker.name) for worker in workers),
            frozenset(_job_of(w.name) for w in workers if w.processing or w.has_what),
        )

    def _poll(self) -> None:
        queue = commands.squeue(self._name)
        self._polled = time.monotonic()
        for job, before in list(self._jobs.items()):
            self._jobs[job] = state = queue.get(job, GONE)
            if state.state != before.state:
                self._changed = self._polled
            if state.ended:
                del self._jobs[job]
                if job not in self._arrivals.jobs and state.state not in _BAD_LUCK:
                    self._false_starts.append(self._obituary(job, state))
                    if self._connected:
                        warn(self._false_starts[-1])

    def _wanted(self, tasks: int) -> int:
        """Jobs for the recent peak of work, since the work dips between the stages of a study."""
        now = time.monotonic()
        self._demand.append((now, tasks))
        while self._demand[0][0] < now - _SURPLUS_PATIENCE:
            self._demand.popleft()
        peak = max(count for _, count in self._demand)
        return min(max(math.ceil(peak / self._cluster.cores), 1), self._cluster.jobs)

    def _resize(self, wanted: int, load: _Load) -> None:
        # A job that has done its work can take minutes to leave a node. It no longer counts.
        live = [
            job
            for job, state in self._jobs.items()
            if state.state != "COMPLETING" or job not in self._arrivals.jobs
        ]
        if len(live) > wanted:
            idle = [job for job in reversed(live) if job not in load.busy]
            idle.sort(key=lambda job: (not self._jobs[job].waiting, job in load.connected))
            if surplus := idle[: len(live) - wanted]:
                commands.scancel(surplus)
                self._jobs = {job: self._jobs[job] for job in self._jobs if job not in surplus}
        elif not self._starts_fail():
            for _ in range(min(wanted - len(live), _SUBMISSIONS_A_TURN)):
                self._jobs[commands.sbatch(self._script, self._name)] = JobState("PENDING")
                self._changed, self._refusals = time.monotonic(), 0

    def _note_refusal(self, error: RunError) -> None:
        """A limit on jobs, or a busy controller, is no reason to stop the jobs that work."""
        if not self._refusals:
            warn(f"{error}\nThe run goes on with the jobs that it has, and will ask again.")
        self._refusals = 1 if self._jobs else self._refusals + 1
        if self._refusals > _MOST_REFUSALS:
            raise error
        self._retry_at = time.monotonic() + _RETRY_AFTER

    def _starts_fail(self) -> bool:
        return len(self._false_starts) >= (_MOST_FALSE_STARTS if self._arrivals.jobs else 1)

    def _give_up_if_hopeless(self) -> None:
        """One bad node must not end a run, so any job that is still starting gets its chance."""
        if self._starts_fail() and all(state.waiting for state in self._jobs.values()):
            raise RunError(self._false_starts[-1])

    def _obituary(self, job: str, state: JobState) -> str:
        log = worker_log(self._store, job)
        opening = f"Job {job} ended ({state.state}) before its workers joined."
        try:
            lines = log.read_text(errors="replace").strip().splitlines()[-8:]
        except OSError:
            return (
                f"{opening} It wrote no log at {log}, so its node may not see that folder. "
                "Put the store on a file system that all nodes share."
            )
        if not lines:
            return f"{opening} Its log, {log}, is empty. Check the cluster file's setup lines."
        return "\n  ".join([f"{opening} Its log, {log}, ends:", *lines])

    def _status(self) -> str | None:
        absent = [job for job in self._jobs if job not in self._arrivals.jobs]
        waiting = [self._jobs[job] for job in absent if self._jobs[job].waiting]
        parts = []
        if starting := len(absent) - len(waiting):
            parts.append(f"{counted(starting, 'job')} starting")
        if waiting:
            reasons = Counter(job.reason for job in waiting if job.reason not in ("", "None"))
            why = f" ({reasons.most_common(1)[0][0]})" if reasons else ""
            parts.append(f"{counted(len(waiting), 'job')} waiting in the queue{why}")
        return ", ".join(parts) or None


@dataclass(frozen=True)
class FleetPlace:
    cluster: ClusterFile

    def __post_init__(self) -> None:
        commands.require_slurm()
        scheduler_host(self.cluster.interface)
        if self.cluster.dashboard and find_spec("bokeh") is None:
            raise InputError("The dashboard needs bokeh: `pip install bokeh`, or remove that key.")

    @contextmanager
    def open(self, store: Path) -> Iterator[Fleet]:
        store, name = Path(store), f"cpce-{secrets.token_hex(4)}"
        with open_hub(scheduler_host(self.cluster.interface), self.cluster.dashboard) as hub:
            if self.cluster.dashboard not in (None, port := hub.scheduler.http_server.port):
                warn(f"The dashboard's port is taken. It is at http://{LOOPBACK}:{port} instead.")
            try:
                with invitation_file(hub, store, commands.scancel_all_command(name)) as invitation:
                    script = worker_script(self.cluster, store, invitation)
                    yield Fleet(hub, self.cluster, store, name, script)
            finally:
                _see_queue_empty(name)


def _see_queue_empty(name: str) -> None:
    deadline = time.monotonic() + 10
    with suppress(RunError):
        while left := {job: s for job, s in commands.squeue(name).items() if not s.ended}:
            if alive := [job for job in left if left[job].state != "COMPLETING"]:
                commands.scancel(alive)
            if time.monotonic() > deadline:
                break
            time.sleep(0.3)
        return
    command = shlex.join(commands.scancel_all_command(name))
    warn(f"SLURM did not confirm that the worker jobs are cancelled. To be sure, run: {command}")
