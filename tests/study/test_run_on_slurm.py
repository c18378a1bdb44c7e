"""Whole studies on a real SLURM, from the command line. Each store must equal the local one."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from click.testing import CliRunner

from cpce_flow.cli import main
from cpce_flow.execution.slurm.scripts import job_log, log_folder
from cpce_flow.study.results.status import case_status
from cpce_flow.study.results.store import read_store
from tests.execution.tools import until
from tests.study.studies import (
    LINEAR,
    SMALL,
    assert_same_bytes,
    model_calls,
    write_own_study,
    write_peers,
)

# About ten seconds of waiting for the model, in 80 calls.
KEYS = {"replications": 24, "block_size": 2, "parameters": {"pause": 0.12}}
SPARSE = {"solver": "lars", "replications": 2, "parameters": {"pause": 0}}
# One method of the user's comes from a file, and one from a package that every host can import.
METHODS = [*SMALL["methods"], LINEAR, "cpce_test_peers:noisy"]
CASES = {"full": {}, "sparse": SPARSE | {"methods": METHODS}}


def command(*arguments):
    return [sys.executable, "-m", "cpce_flow", *map(str, arguments)]


def cpce(*arguments, code=0):
    result = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=300)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    return result


@contextmanager
def running(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command(*arguments), text=True, **pipes) as run:
        try:
            yield run
        finally:
            run.kill()


def finished(store):
    cases = read_store(store).cases.values() if (store / "full").exists() else []
    return sum(case_status(stored).done for stored in cases)


@pytest.fixture(scope="module", autouse=True)
def package(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    write_peers(site)
    (site / "peers.py").rename(site / "cpce_test_peers.py")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
        patch.syspath_prepend(site)
        yield


@pytest.fixture(scope="module")
def local(tmp_path_factory, slurm_configuration):
    folder = tmp_path_factory.mktemp("local")
    write_peers(folder)
    cpce("run", write_own_study(folder, CASES, **KEYS), "-o", folder / "s.zarr", "--workers", 4)
    return folder / "s.zarr"


@pytest.fixture
def study(tmp_path):
    write_peers(tmp_path / "my study")
    return write_own_study(tmp_path / "my study", CASES, **KEYS)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "it's $here" / "s.zarr"


def test_a_cancelled_worker_job_is_replaced(slurm, local, study, store):
    cluster = slurm.cluster_file(jobs=1, cores=2)
    with running("run", study, "-o", store, "--cluster", cluster) as run:
        until(lambda: finished(store) >= 4 or run.poll() is not None)
        (job,) = slurm.jobs()
        slurm.call("scancel", job)
        table, progress = run.communicate(timeout=300)
    assert run.returncode == 0, progress
    assert "jackknife+" in table
    assert "waiting in the queue" in progress
    assert "Warning" not in progress
    first, second = (log.read_text() for log in log_folder(store).iterdir())
    assert "Compiling" not in first + second
    assert slurm.jobs() == []
    assert_same_bytes(store, local)


def test_a_study_outlives_its_workers_and_repeats_nothing(slurm, local, study, store):
    cpce("run", study, "-o", store, "--cluster", slurm.cluster_file(jobs=2, lifetime="4s"))
    logs = [log.read_text() for log in log_folder(store).iterdir()]
    assert sum("Retired" in log for log in logs) >= 2
    assert model_calls(study.parent) == model_calls(local.parent)
    assert slurm.jobs() == []
    assert_same_bytes(store, local)


def test_an_interrupted_run_empties_the_queue(slurm, study, store):
    cluster = slurm.cluster_file(jobs=3, partition="closed")
    with running("run", study, "-o", store, "--cluster", cluster) as run:
        until(lambda: len(slurm.jobs()) == 3 or run.poll() is not None)
        run.send_signal(signal.SIGTERM)
        _, progress = run.communicate(timeout=60)
    assert run.returncode == 130, progress
    assert slurm.jobs() == []
    assert list(log_folder(store).iterdir()) == []


def test_a_submitted_study_spans_two_nodes_and_resumes_when_requeued(slurm, local, study, store):
    cluster = slurm.cluster_file(jobs=2, cores=1, memory="5GB", setup=["echo prepared"])
    job = cpce("submit", study, "-o", store, "--cluster", cluster).stdout.strip()
    assert slurm.jobs() == [job]
    until(lambda: finished(store) >= 4 or not slurm.jobs())
    slurm.call("scontrol", "requeue", job)  # The signals are those of a walltime.
    until(lambda: slurm.jobs("--states=PENDING") == [job])
    before = finished(store)
    until(lambda: not slurm.jobs())

    log = job_log(store, "study", job).read_text()
    assert job in slurm.jobs("--states=COMPLETED"), log
    assert 4 <= before < 26
    for part in ("on node1", "on node2", f"{26 - before} of 26 replications to run", "jackknife+"):
        assert part in log
    assert log.count("prepared") == 2
    assert "Traceback" not in log
    assert list(log_folder(store).iterdir()) == [job_log(store, "study", job)]
    assert_same_bytes(store, local)


def test_jobs_on_one_store_wait_their_turn(slurm, study, store):
    arguments = ["submit", study, "-o", store, "--cluster", slurm.cluster_file(setup=["sleep 60"])]
    first, second = (CliRunner().invoke(main, list(map(str, arguments))).stdout for _ in range(2))
    queue = f"{first.strip()} RUNNING None", f"{second.strip()} PENDING Dependency"
    listing = ["squeue", "--noheader", "--format=%i %T %r", "--sort=i"]
    until(lambda: tuple(slurm.call(*listing).splitlines()) == queue, seconds=30)


def test_a_rejected_submission_shows_the_message_of_slurm(slurm, study, store):
    cluster = slurm.cluster_file(partition="nowhere")
    result = CliRunner().invoke(main, ["submit", "paper", "-o", store, "--cluster", cluster])
    assert (result.exit_code, result.stdout) == (1, "")
    assert "invalid partition specified: nowhere" in result.stderr


def test_a_dry_run_needs_no_slurm_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    (tmp_path / "c.toml").write_text('jobs = 3\ncores = 4\nwalltime = "26h"\nmemory = "8GB"')
    options = ["-o", "s.zarr", "--cluster", "c.toml", "--dry-run"]
    script = CliRunner().invoke(main, ["submit", "paper", *options, "--replications", "7"]).stdout
    for option in ("ntasks=3", "cpus-per-task=4", "time=26:00:00", "mem-per-cpu=2048M"):
        assert f"#SBATCH --{option}\n" in script
    assert script.endswith(f"run paper -o {tmp_path / 's.zarr'} --replications 7\n")
    assert os.listdir() == ["c.toml"]  # noqa: PTH208

    assert CliRunner().invoke(main, ["submit", "papre", *options]).exit_code == 2
    (tmp_path / "s.zarr").mkdir()
    (tmp_path / "s.zarr" / "thesis.tex").touch()
    assert "not the store" in CliRunner().invoke(main, ["submit", "paper", *options]).stderr


@pytest.mark.parametrize("line", ['lifetime = "30min"', "dashboard = 8787"])
def test_a_submission_warns_of_keys_that_it_does_not_use(tmp_path, line):
    (tmp_path / "c.toml").write_text(f'jobs = 1\ncores = 1\nwalltime = "1h"\n{line}')
    options = ["-o", tmp_path / "s.zarr", "--cluster", tmp_path / "c.toml", "--dry-run"]
    result = CliRunner().invoke(main, ["submit", "quickstart", *options])
    assert result.exit_code == 0
    assert f"{line.split()[0]} applies to `cpce run` alone" in result.stderr
