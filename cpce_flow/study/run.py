"""Runs a study from its file to its finished store."""

import shutil
import time
from collections import defaultdict
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, cast

from rich.filesize import decimal as amount

from cpce_flow.errors import InputError, RunError, check_integer, counted, listed, warn
from cpce_flow.execution.backend import INTERRUPTED, Backend, Workers
from cpce_flow.execution.choice import choose_backend
from cpce_flow.execution.driver import QueuedTask, run_graphs
from cpce_flow.execution.existing import ClientBackend
from cpce_flow.execution.local.backend import LocalBackend
from cpce_flow.execution.progress import duration, say, show_progress
from cpce_flow.execution.signals import end_like_ctrl_c
from cpce_flow.execution.slurm.submit import Submission
from cpce_flow.storage.files import NFS_SECONDS
from cpce_flow.study.definition.case import Study
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.definition.keys import MAX_REPLICATIONS
from cpce_flow.study.pipeline.costs import added_bytes, store_bytes, store_files, task_bytes
from cpce_flow.study.pipeline.graph import Graph
from cpce_flow.study.pipeline.tasks import Receipt, Task, load_kernels
from cpce_flow.study.results.prepare import HeldStore, check_store, hold_store, tidy
from cpce_flow.study.results.status import CaseStatus, case_status
from cpce_flow.study.results.store import open_study
from cpce_flow.study.results.verify import verify_case

if TYPE_CHECKING:
    import xarray
    from distributed import Client


def run_study(
    study: str | Path,
    store: str | Path,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    replications: int | None = None,
) -> "xarray.DataTree":
    """Run a study, or whatever its store still lacks, and open the results.

    Parameters
    ----------
    study
        A TOML file, or the name of a study that ships with the package, such as "quickstart".
    store
        The Zarr store to make, finish or extend.
    client
        A Dask client whose workers see the store. It is left running. With none, worker
        processes are started on this machine.
    workers
        How many of those to start. The default is one for each core.
    replications
        Replaces the number that the study gives for each case.

    Raises
    ------
    ValueError
        For a mistake in the study, or a store that holds something else.
    RuntimeError
        If the run, or any replication, failed. What was finished is in the store.
    KeyboardInterrupt
        After Ctrl-C, and after a SIGTERM or SIGHUP that the program does not handle itself.

    Examples
    --------
    >>> tree = run_study("quickstart", "quickstart.zarr")
    """
    if client is not None and workers is not None:
        raise InputError("client and workers each say where the study runs. Give only one.")
    if workers is not None:  # Later checks would name the command's flags.
        check_integer("workers", workers, 1)
    if replications is not None:
        check_integer("replications", replications, 1, MAX_REPLICATIONS)
    backend = choose_backend(workers) if client is None else ClientBackend(client)
    raise_failures(execute(load_study(study, replications), store, backend))
    return open_study(store)


def execute(study: Study, store: str | Path, backend: Backend) -> list[CaseStatus]:
    """Computes what the store lacks of the study, and tells how each of its cases stands."""
    started = time.monotonic()
    with end_like_ctrl_c(INTERRUPTED), hold_store(study, Path(store).expanduser(), say) as held:
        run = _Pass(held)
        _announce(study, held, run.tasks)
        if count := run.tasks:
            if not isinstance(backend, LocalBackend):  # That one compiles before it forks workers.
                load_kernels(held.path)
            with backend.open(held.path, f"{load_kernels.__module__}:load_kernels") as workers:
                run.compute(workers)
                if run.damage:
                    run = run.repaired()
                    run.compute(workers)
                    count += run.tasks
            if run.damage:
                raise RunError(run.damage)
            say(f"Ran {counted(count, 'task')} in {duration(time.monotonic() - started)}.")
        return run.conclude()


def prepare_submission(
    study: str, store: Path, cluster: Path, replications: int | None = None
) -> Submission:
    """Finds now every mistake that can be found, and not after hours in the queue."""
    store, file = store.expanduser().resolve(), Path(study).expanduser()
    arguments = ["run", str(file.absolute()) if file.is_file() else study, "-o", str(store)]
    if replications is not None:
        arguments += ["--replications", str(replications)]
    submission = Submission(cluster, store, "study", arguments)
    check_store(load_study(study, replications), store)
    return submission


def raise_failures(statuses: list[CaseStatus]) -> None:
    total = sum(status.replications for status in statuses)
    if lacking := total - sum(status.done for status in statuses):
        reasons = [f"  {line}" for status in statuses for line in status.failure_lines()]
        lines = [f"{lacking:,} of {counted(total, 'replication')} failed:", *reasons]
        lines += ["The same command tries them again."]
        if any("the method " in reason for each in statuses for _, reason in each.examples):
            lines += ["The other methods' results are kept. Mend the method, or leave it out."]
        raise RunError("\n".join(lines))


class _Pass:
    """One pass over what a store lacks. Its outcome is what the receipts say."""

    def __init__(self, held: HeldStore) -> None:
        self._held, self._graph = held, Graph(held.cases, held.lease)
        self.tasks, self._seconds = self._graph.size()
        self.damage: str | None = None
        self._damaged_blocks: dict[str, set[int]] = defaultdict(set)
        cases = (stored.case for stored in held.cases)
        self._statuses = {case.name: CaseStatus(case.name, case.replications, 0) for case in cases}
        self._finished = 0
        self._warned: set[str] = set()

    def compute(self, workers: Workers) -> None:
        with show_progress(self.tasks, self._seconds) as tally:

            def accept(node: QueuedTask, receipt: Receipt) -> None:
                task = cast(Task, node.func)
                tally.count(task.seconds)
                self._note(task, receipt)

            def show(status: str | None) -> None:
                failed = sum(each.failed for each in self._statuses.values())
                finished = counted(self._finished, "replication")
                tally.show(f"{finished}, {failed:,} failed" if failed else finished, status)

            run_graphs(workers, self._graph.blocks(), accept, show, self._graph.shared)

    def repaired(self) -> "_Pass":
        """The pass for whatever damaged chunks kept this one from."""
        blocks, held = self._damaged_blocks, self._held
        found = sum(len(verify_case(stored, blocks[stored.case.name])) for stored in held.cases)
        warn(
            "damaged-store",
            f"{held.path} had {counted(found, 'damaged chunk')}. What was lost is computed again.",
        )
        return _Pass(held)

    def conclude(self) -> list[CaseStatus]:
        """Waits until this host sees what the workers wrote, so that the store can be read."""
        deadline = time.monotonic() + NFS_SECONDS
        for stored, status in zip(self._held.cases, self._statuses.values(), strict=True):
            status.done = status.replications - status.failed
            while (seen := case_status(stored).done) < status.done and time.monotonic() < deadline:
                time.sleep(1)
            if seen < status.done:
                warn(
                    "cluster",
                    f"Workers finished {counted(status.done, 'replication')} of {status.name!r}, "
                    f"but this host sees {seen:,}. If that lasts, run `cpce status --verify`.",
                )
            elif seen == status.replications:
                tidy(stored)
        return list(self._statuses.values())

    def _note(self, task: Task, receipt: Receipt) -> None:
        self._finished += receipt.finished
        for row, reason in receipt.failures.items():
            self._statuses[task.case.name].add_failure(row, reason)
        for message in sorted(receipt.warnings - self._warned):
            warn("study-method", message)
        self._warned |= receipt.warnings
        if receipt.damage:
            self.damage = receipt.damage
            self._damaged_blocks[task.case.name] |= {part.block(task.case) for part in task.parts}


def _announce(study: Study, held: HeldStore, tasks: int) -> None:
    if not tasks:
        say(f"{held.path} is complete. There is nothing to compute.")
        return
    cases = [stored.case for stored in held.cases]
    lacking = [each.replications - each.done for each in map(case_status, held.cases)]
    total = sum(case.replications for case in cases)
    share = f"{sum(lacking):,} of " * (sum(lacking) < total) + counted(total, "replication")
    missing = [stored.lacking_methods() for stored in held.cases]
    if any(missing) and all(m != case.methods for m, case in zip(missing, cases, strict=True)):
        share += f" of {listed(list(dict.fromkeys(chain(*missing))))} alone"
    say(
        f"{study.name}: {share} to run, in {counted(tasks, 'task')}. The store will take "
        f"about {amount(sum(map(store_bytes, cases)))} in {sum(map(store_files, cases)):,} files, "
        f"and a task up to {amount(max(map(task_bytes, cases)))} of memory."
    )
    needed = sum(
        added_bytes(case, methods) * count / case.replications
        for case, methods, count in zip(cases, missing, lacking, strict=True)
    )
    if needed > (free := shutil.disk_usage(held.path).free):
        warn(
            "disk-space",
            f"The run needs {amount(round(needed))} more, and the disk has {amount(free)} free. "
            "Make room, or use a new store with keep_bounds = false.",
        )
