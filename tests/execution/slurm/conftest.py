import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.execution.pools import until

SCRIPT = Path(__file__).resolve().parents[3] / "cluster" / "private-slurm.sh"


class Slurm:
    def __init__(self, folder):
        self.folder = folder

    def call(self, *command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def jobs(self, *options):
        return self.call("squeue", "--noheader", "--format=%i", *options).split()

    def cluster_file(self, **keys):
        keys = {"jobs": 2, "cores": 1, "walltime": "10min", "interface": "lo"} | keys
        path = self.folder / "cluster.toml"
        path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
        return path


@pytest.fixture(scope="session")
def slurm_configuration():
    path = f"{os.environ['PATH']}:/usr/sbin"
    programs = ("slurmctld", "slurmd", "sbatch", "munged")
    if missing := [program for program in programs if not shutil.which(program, path=path)]:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"SLURM is not installed (no {', '.join(missing)})")
    # Not under pytest's folder, whose path may be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:
        subprocess.run(["bash", SCRIPT, "start", folder], check=True, stdout=subprocess.DEVNULL)
        try:
            yield f"{folder}/slurm.conf"
        finally:
            subprocess.run(["bash", SCRIPT, "stop", folder], check=True)


@pytest.fixture
def slurm(slurm_configuration, tmp_path, monkeypatch):
    """The private SLURM, with an empty queue."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", slurm_configuration)
    slurm = Slurm(tmp_path)
    yield slurm
    if left := slurm.jobs():
        slurm.call("scancel", *left)
        until(lambda: not slurm.jobs())
