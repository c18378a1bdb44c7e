"""A whole study inside one SLURM allocation, for `cpce submit`.

The client and scheduler run in the batch step, and take no core away from the workers.
"""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from distributed import Client

from cpce_flow.errors import InputError, RunError
from cpce_flow.execution.hub import open_hub
from cpce_flow.execution.pool import KEPT
from cpce_flow.execution.slurm import ALLOCATION
from cpce_flow.execution.slurm.head import invitation_file, scheduler_host
from cpce_flow.execution.slurm.scripts import WORKERS


@dataclass(frozen=True)
class AllocationPool:
    client: Client
    slots: int
    srun: subprocess.Popen[bytes]

    def watch(self) -> str | None:
        if (code := self.srun.poll()) is not None:
            raise RunError(
                f"The workers have ended (srun's exit code is {code}), for the reason above. "
                f"{KEPT}: submit the study again to resume."
            )
        return None


@dataclass(frozen=True)
class AllocationPlace:
    tasks: int
    cores: int
    host: str

    @classmethod
    def from_environment(cls) -> Self:
        try:
            tasks, cores = (int(os.environ[f"SLURM_{key}"]) for key in ("NTASKS", "CPUS_PER_TASK"))
        except KeyError:
            raise InputError(
                "This script must run inside a SLURM job. Pass it to sbatch, or use `cpce submit`."
            ) from None
        return cls(tasks, cores, scheduler_host(os.environ[ALLOCATION] or None))

    @contextmanager
    def open(self, store: Path) -> Iterator[AllocationPool]:
        srun = [
            "srun",
            f"--ntasks={self.tasks}",
            f"--cpus-per-task={self.cores}",
            "--export=ALL",  # What the set-up lines did, even under `sbatch --export=NONE`.
            "--input=all",
            "--mpi=none",
            "--kill-on-bad-exit=0",  # A node that fails its checks says so, and the rest go on.
            "--wait=0",
        ]
        with open_hub(self.host) as hub, invitation_file(hub, Path(store)) as invitation:
            workers = [*WORKERS, str(invitation), str(self.cores), "--until-end-of-input"]
            step = subprocess.Popen([*srun, *workers], stdin=subprocess.PIPE, stdout=2)
            try:
                yield AllocationPool(hub.client, self.tasks * self.cores, step)
            finally:
                try:
                    step.communicate(timeout=15)
                except subprocess.TimeoutExpired:
                    step.terminate()
                    step.wait()
