"""Worker jobs on a real SLURM, driven with plain tasks."""

import os
import signal
import stat
import subprocess
import sys
import time

import dask
import pytest
from distributed.comm.addressing import get_address_host_port

from cpce_flow.errors import CpceWarning, InputError, RunError
from cpce_flow.execution.places import choose_place
from cpce_flow.execution.slurm import fleet
from cpce_flow.execution.slurm.scripts import log_folder
from tests.execution.pools import bare_store, gather, listeners, until


def open_fleet(slurm, folder="plain", **keys):
    store = bare_store(slurm.folder / folder)
    return choose_place(cluster=slurm.cluster_file(**keys)).open(store), store


def blocked_tasks(pool, gate, count):
    def wait_for_gate(_):
        while not gate.exists():
            time.sleep(0.05)

    return pool.client.map(wait_for_gate, range(count))


def test_jobs_get_what_the_file_asks_for_and_expose_nothing(slurm, monkeypatch):
    monkeypatch.setenv("SBATCH_JOB_NAME", "from-the-shell")
    monkeypatch.setenv("SBATCH_OUTPUT", str(slurm.folder / "elsewhere.log"))
    monkeypatch.setenv("SQUEUE_PARTITION", "closed")
    handler = signal.getsignal(signal.SIGINT)
    context, store = open_fleet(
        slurm,
        folder="it's $HOME; #1 (é)",
        jobs=1,
        cores=2,
        memory="1.5GB",
        walltime="2h",
        partition="main",
        account="physics",
        setup=["export GREETING='set up'"],
        directives=["--comment=it's #1; $HOME"],
    )
    with context as pool:
        until(lambda: len(pool.client.nthreads()) == 2, pool)
        workers = pool.client.run(lambda: (os.getpid(), dict(os.environ)))
        pids, (environment, _) = zip(*workers.values(), strict=True)
        assert (environment["GREETING"], environment["OPENBLAS_NUM_THREADS"]) == ("set up", "1")
        job = environment["SLURM_JOB_ID"]
        asked = slurm.call("scontrol", "show", "job", job)
        for part in ("NumCPUs=2", "mem=1.50G", "TimeLimit=02:00:00", "Account=physics"):
            assert part in asked
        assert "Comment=it's #1; $HOME" in asked

        assert all(address.startswith("tls://127.0.0.1:") for address in workers)
        assert listeners(pids) == set(map(get_address_host_port, workers))
        (key,) = log_folder(store).glob(".key-*")
        assert stat.S_IMODE(key.stat().st_mode) == 0o600
        assert "PRIVATE KEY" not in slurm.call("scontrol", "write", "batch_script", job, "-")
        assert pool.watch() is None
    monkeypatch.delenv("SQUEUE_PARTITION")
    assert slurm.jobs() == []
    assert [path.name for path in log_folder(store).iterdir()] == [f"workers-{job}.log"]
    assert signal.getsignal(signal.SIGINT) is handler


def test_the_number_of_jobs_follows_the_work(slurm, monkeypatch):
    monkeypatch.setattr(fleet, "_SURPLUS_PATIENCE", 1.0)
    # Two such jobs fill the two nodes, so that a third must wait.
    context, _ = open_fleet(slurm, jobs=3, cores=1, memory="5GB")
    with context as pool:
        pool.watch()
        assert len(slurm.jobs()) == 1
        tasks = blocked_tasks(pool, slurm.folder / "gate", 10)
        until(lambda: len(pool.client.nthreads()) == 2, pool)
        assert pool.watch().startswith("1 job waiting in the queue")
        assert len(slurm.jobs()) == 3
        (slurm.folder / "gate").touch()
        gather(pool, tasks)
        del tasks
        until(lambda: len(slurm.jobs()) == 1, pool)
        assert slurm.jobs("--states=PENDING") == []


def test_a_task_longer_than_the_lifetime_finishes_once(slurm):
    def slow(number, log):
        with log.open("a") as file:
            file.write(f"{number}\n")
        time.sleep(2)
        return os.environ["SLURM_JOB_ID"]

    log, jobs = slurm.folder / "started", set()
    context, _ = open_fleet(slurm, jobs=1, lifetime="1s")
    with context as pool:
        for number in range(2):
            jobs.update(gather(pool, [pool.client.submit(slow, number, log)]))
    assert log.read_text() == "0\n1\n"
    assert len(jobs) == 2


def test_jobs_are_found_and_cancelled_when_the_environment_names_another_user(slurm, monkeypatch):
    monkeypatch.setenv("LOGNAME", "nobody")  # As after `su`.
    context, _ = open_fleet(slurm, partition="closed")
    with context as pool:
        until(lambda: pool.watch() == "1 job waiting in the queue (PartitionDown)")
    assert slurm.jobs() == []


@pytest.mark.filterwarnings("error::FutureWarning")
def test_the_users_settings_for_dask_jobqueue_have_no_effect(slurm):
    settings = {"log-directory": str(slurm.folder / "theirs"), "job-extra": ["--qos=long"]}
    context, _ = open_fleet(slurm, partition="closed")
    with (
        dask.config.set({f"jobqueue.slurm.{key}": each for key, each in settings.items()}),
        context,
    ):
        assert len(slurm.jobs()) == 1
    assert not (slurm.folder / "theirs").exists()


def test_a_rejected_job_shows_the_message_of_slurm(slurm):
    context, store = open_fleet(slurm, partition="nowhere")
    with pytest.raises(RunError, match="invalid partition specified: nowhere"):
        context.__enter__()
    assert list(log_folder(store).iterdir()) == []


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ("module-that-is-missing load python", "command not found"),
        ("false", "is empty. Check the cluster file's setup lines"),
        ("rm {store}/zarr.json", "does not see the store"),
        ("export PYTHONPATH={folder}:$PYTHONPATH", "runs numpy 1.0 instead of"),
    ],
)
def test_a_job_that_dies_at_start_ends_the_run_with_its_log(slurm, setup, message):
    (slurm.folder / "numpy-1.0.dist-info").mkdir()
    (slurm.folder / "numpy-1.0.dist-info" / "METADATA").write_text("Name: numpy\nVersion: 1.0\n")
    setup = setup.format(store=slurm.folder / "plain" / "store.zarr", folder=slurm.folder)
    context, store = open_fleet(slurm, setup=[setup])
    with pytest.raises(RunError, match=message) as raised, context as pool:
        until(lambda: False, pool)
    (log,) = log_folder(store).iterdir()
    assert str(log) in str(raised.value)
    assert slurm.jobs() == []


@pytest.mark.filterwarnings("ignore:Job .* ended")
def test_one_bad_start_does_not_end_the_run(slurm):
    context, _ = open_fleet(
        slurm, setup=[f"! mkdir {slurm.folder}/first || {{ sleep 2; exit 1; }}"]
    )
    with context as pool:
        tasks = blocked_tasks(pool, slurm.folder / "gate", 4)
        until(lambda: len(pool.client.nthreads()) == 2, pool)
        assert len(slurm.jobs("--states=FAILED", f"--name={pool._name}")) == 1
        (slurm.folder / "gate").touch()
        gather(pool, tasks)


def test_a_later_refusal_is_a_warning_and_waiting_is_no_failure(slurm):
    context, _ = open_fleet(slurm, partition="closed")
    with context as pool:
        until(lambda: pool.watch() == "1 job waiting in the queue (PartitionDown)")
        slurm.call("scontrol", "update", "PartitionName=closed", "State=DRAIN")
        try:
            tasks = blocked_tasks(pool, slurm.folder / "gate", 4)
            with pytest.warns(CpceWarning, match="(?s)SLURM refused.*will ask again") as caught:
                until(lambda: len(caught), pool)
        finally:
            slurm.call("scontrol", "update", "PartitionName=closed", "State=DOWN")
        assert not any(task.done() for task in tasks)
    assert slurm.jobs() == []


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_waiting_jobs_and_keys_go_however_the_run_ends(slurm, ending):
    program = (
        "import signal, sys, time; from cpce_flow.execution.places import choose_place\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with choose_place(cluster=sys.argv[1]).open(sys.argv[2]):\n"
        "    print(flush=True); time.sleep(300)"
    )
    store = bare_store(slurm.folder)
    command = [sys.executable, "-c", program, slurm.cluster_file(partition="closed"), store]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as run:
        run.stdout.readline()
        assert (len(slurm.jobs()), len(list(log_folder(store).iterdir()))) == (1, 1)
        os.killpg(run.pid, ending)
    assert run.returncode == -ending
    until(lambda: not slurm.jobs() and not list(log_folder(store).iterdir()), seconds=20)


def test_an_unknown_interface_is_refused_with_the_choices(slurm):
    with pytest.raises(InputError, match="interface 'lo0'. Did you mean 'lo'"):  # noqa: RUF043
        choose_place(cluster=slurm.cluster_file(interface="lo0"))


def test_a_dashboard_without_bokeh_is_refused(slurm, monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.raises(InputError, match="pip install bokeh"):
        choose_place(cluster=slurm.cluster_file(dashboard=8787))
