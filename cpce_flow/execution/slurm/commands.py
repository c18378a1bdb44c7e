"""Talking to SLURM through its commands."""

import asyncio
import os
import shlex
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask.config

from cpce_flow.errors import InputError, RunError

_ENDED = frozenset(
    "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT".split()  # noqa: E501, SIM905
)
# These would outrank the script, in options that a run must choose itself.
_RESERVED = ("SBATCH_OUTPUT", "SBATCH_ERROR", "SBATCH_ARRAY_INX", "SBATCH_WAIT")


@dataclass(frozen=True)
class JobState:
    state: str
    reason: str = ""

    @property
    def ended(self) -> bool:
        return self.state in _ENDED or self.state == "GONE"

    @property
    def waiting(self) -> bool:
        return self.state == "PENDING"


GONE = JobState("GONE")  # SLURM forgets a job some minutes after its end.


def require_slurm() -> None:
    for command in ("sbatch", "squeue", "scancel"):
        if shutil.which(command) is None:
            raise InputError(
                f"SLURM's {command} is not on the PATH. Run this on a login node of the cluster, "
                "or use `cpce run` without --cluster to compute on this machine."
            )


def environment() -> dict[str, str]:
    """Ours, less what would filter the queue, hide a job or pass for a part of an enclosing one."""
    of_a_job = ("SLURM_",) if "SLURM_JOB_ID" in os.environ else ()
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(("SLURM_CONF", "SLURM_CLUSTERS"))
        or not (name in _RESERVED or name.startswith(("SQUEUE_", "SCANCEL_", *of_a_job)))
    }


def sbatch(script: str, name: str) -> str:
    """Submits a script through dask-jobqueue, and returns the job's id."""

    class Job(_slurm_job_class()):  # type: ignore[misc]
        # On the command line, the name also outranks SBATCH_JOB_NAME. Jobs are found by it.
        submit_command = f"sbatch --parsable --job-name={shlex.quote(name)}"
        job_id_regexp = r"(?m)^(?P<job_id>\d+)(;\S+)?$"  # Some sites print a banner first.

        def job_script(self) -> str:  # Its own header quotes nothing.
            return script

        async def _submit_job(self, script_filename: str) -> str:
            return _call([*shlex.split(self.submit_command), script_filename], "refused the job")

    # Only the script says what the job gets: not the user's jobqueue.yaml, nor these arguments.
    with dask.config.set(jobqueue=dask.config.merge(*dask.config.defaults)["jobqueue"]):
        job = Job(cores=1, memory="1GB")
    with ThreadPoolExecutor(1) as thread:  # This thread may have an event loop, as in a notebook.
        thread.submit(asyncio.run, job.start()).result()
    return job.job_id


def squeue(name: str) -> dict[str, JobState]:
    """The user's jobs of that name, recently ended ones included."""
    command = ["squeue", "--noheader", "--all", "--states=all", "--format=%i|%T|%r"]
    lines = _call([*command, *_mine(name)], "did not list the jobs").splitlines()
    rows = [line.strip().split("|", 2) for line in lines if line.count("|") >= 2]
    return {job: JobState(state, reason) for job, state, reason in rows}


def scancel(jobs: list[str]) -> None:
    _call(["scancel", "--quiet", *jobs], "did not cancel the jobs")


def scancel_all_command(name: str) -> list[str]:
    return ["scancel", *_mine(name)]


def _mine(name: str) -> list[str]:
    return [f"--name={name}", f"--user={os.getuid()}"]


def _call(command: list[str], failure: str) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment(),
            timeout=120,
            start_new_session=True,  # Cut short by Ctrl-C, sbatch could leave a job unaccounted.
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"SLURM {failure}: {command[0]} gave no answer in two minutes.") from None
    if done.returncode:
        raise RunError(f"SLURM {failure}:\n{(done.stderr or done.stdout).strip()}")
    return done.stdout


def _slurm_job_class() -> Any:
    """Importing dask-jobqueue makes Ctrl-C exit with success. This undoes that."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.slurm import SLURMJob
    finally:
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
    return SLURMJob
