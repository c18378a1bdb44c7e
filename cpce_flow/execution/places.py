"""Chooses where a task graph runs. Choosing validates; nothing starts before `Place.open`."""

import os
from pathlib import Path

from dask.system import cpu_count
from distributed import Client

from cpce_flow.errors import InputError
from cpce_flow.execution.given import ClientPlace, SchedulerPlace
from cpce_flow.execution.keeper import Keeper
from cpce_flow.execution.local import LocalPlace
from cpce_flow.execution.pool import Place
from cpce_flow.execution.slurm import ALLOCATION
from cpce_flow.pce.checks import check_integer


def choose_place(
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | Path | None = None,
    keeper: Keeper | None = None,
) -> Place:
    """The place that the options name. With none, a local process for each usable core."""
    options = {"--workers": workers, "--scheduler": scheduler, "--cluster": cluster}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where the study runs. Give only one.")
    if scheduler is not None:
        return SchedulerPlace(scheduler)
    if cluster is not None:
        from cpce_flow.execution.slurm.cluster_file import read_cluster_file
        from cpce_flow.execution.slurm.fleet import FleetPlace

        return FleetPlace(read_cluster_file(Path(cluster)))
    if workers is None and ALLOCATION in os.environ:
        from cpce_flow.execution.slurm.allocation import AllocationPlace

        return AllocationPlace.from_environment()
    if workers is None:
        return LocalPlace(cpu_count(), keeper)  # It honours CPU affinity and cgroup quotas.
    check_integer("--workers", workers, 1)
    return LocalPlace(int(workers), keeper)


def given_client(client: Client) -> Place:
    if not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, not {type(client).__name__}. "
            "For an address or a cluster object, pass Client(it)."
        )
    if client.asynchronous or client.status != "running":
        raise InputError("client must be connected and not asynchronous. Make a new Client.")
    return ClientPlace(client)
