"""What all ways to get workers have in common."""

import subprocess
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from cpce_flow.errors import RunError
from cpce_flow.execution.slurm import job_end

if TYPE_CHECKING:
    from distributed import Client

KEPT = "Finished work is kept"
INTERRUPTED = f"{KEPT}: run the same command again to go on."


@dataclass(frozen=True)
class Resources:
    """What one task needs: so many cores and GPUs on each of so many nodes."""

    cores: int = 1
    gpus: int = 0
    nodes: int = 1


def thread_environment(threads: int) -> dict[str, str]:
    names = (f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA"))
    return dict.fromkeys([*names, "VECLIB_MAXIMUM_THREADS"], str(threads))


# The environment of every worker. There is a process for each core, so more threads only compete.
WORKER_ENVIRONMENT = {
    **thread_environment(1),
    "ZARR_THREADING__MAX_WORKERS": "1",
    "PYTHONUNBUFFERED": "1",
}


class Workers(Protocol):
    """Workers that are at hand, or on their way."""

    client: "Client"
    capacity: int  # The most tasks that can run at once, as far as is known.

    def watch(self) -> str | None:
        """What the user should know of them, if anything. Raises `RunError` if none can come."""


class Backend(Protocol):
    def open(self, store: Path, preload: str | None = None) -> AbstractContextManager[Workers]:
        """Starts or joins workers that see the store, and ends what it started.

        `preload` is a "module:function". It is called with the store once on each machine, before
        workers are forked there.
        """


@dataclass
class ChildWorkers:
    """Workers that last as long as a child process of this one."""

    client: "Client"
    capacity: int
    process: subprocess.Popen[bytes]

    def watch(self) -> str | None:
        if (code := self.process.poll()) == 0 and job_end():
            raise RunError(
                f"The job's walltime cannot hold another run. {KEPT}: submit it again to go on."
            )
        if code is not None:
            raise RunError(
                f"The worker processes have ended (exit code {code}). {KEPT}: "
                "run the same command again, with fewer workers if memory ran out."
            )
        return None
