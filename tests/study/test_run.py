"""Whole runs, on real worker processes."""

import itertools
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import psutil
import pytest
from click.testing import CliRunner
from dask.utils import key_split
from distributed import Client, LocalCluster, SchedulerPlugin

from cpce_flow import run_study
from cpce_flow.cli import main
from cpce_flow.errors import CpceWarning, InputError, RunError
from cpce_flow.execution.existing import ClientBackend
from cpce_flow.execution.local.backend import LocalBackend
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.pipeline.graph import Graph
from cpce_flow.study.pipeline.parts import block_parts, read_mark
from cpce_flow.study.results.status import read_status
from cpce_flow.study.results.store import read_store
from cpce_flow.study.run import execute, raise_failures
from tests.execution.tools import LOOPBACK_CLUSTER, alive, until
from tests.storage.nfs import MissCache
from tests.study.studies import (
    LINEAR,
    TINY,
    assert_same_bytes,
    assert_same_numbers,
    cause_trouble,
    identities,
    load,
    model_calls,
    run_here,
    write_own_study,
    write_peers,
    write_study,
)

# Slow enough to be interrupted at many moments: 148 calls of the model.
SLOW = {"replications": 46, "block_size": 2, "parameters": {"pause": 0.06}}


def command(study, store, *options):
    return [sys.executable, "-m", "cpce_flow", "run", study, "-o", store, *map(str, options)]


def cpce_run(study, store, *options, code=0, **keywords):
    arguments = command(study, store, *options)
    result = subprocess.run(arguments, capture_output=True, text=True, timeout=600, **keywords)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    return result


@contextmanager
def started(study, store):
    arguments = command(study, store, "--workers", 2)
    with psutil.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            yield run
        finally:
            with suppress(psutil.NoSuchProcess):
                run.kill()


def marked_files(store):
    """The identity of each chunk of the parts that are marked as finished."""
    stored, known = read_store(store)["one"], identities(store)
    stages = (s for block in range(stored.case.n_blocks) for s in block_parts(stored.case, block))
    parts = [p for stage in stages for p in stage if len(read_mark(stored, p).done) == len(p.rows)]
    files = (f for p in parts for a in p.pieces(stored) for f in a.array.files(a.region))
    return {file.relative_to(store): known[file.relative_to(store)] for file in files}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **LOOPBACK_CLUSTER) as cluster, Client(cluster) as client:
        yield client


def test_one_and_two_workers_give_identical_stores(tmp_path):
    one = cpce_run("quickstart", tmp_path / "1.zarr", "--workers", 1)
    tree = run_study("quickstart", tmp_path / "2.zarr", workers=2)
    assert_same_bytes(tmp_path / "1.zarr", tmp_path / "2.zarr")
    assert re.search(r"in \d+ tasks.*store will take about.*MB of memory", one.stderr)
    assert "\x1b" not in one.stderr
    shown = re.search(r"jackknife\+ +1-2alpha +0.9 +([\d.]+) ±", one.stdout)[1]
    coverage = tree["ishigami-full"].coverage.sel({"method": "jackknife+", "level": 0.9})
    assert float(shown) == pytest.approx(coverage.values.mean(), abs=0.005)


def test_a_terminal_gets_a_progress_bar(tmp_path):
    reader, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "PYTHONIOENCODING": "utf-8"}
    arguments = command(write_study(tmp_path), tmp_path / "s.zarr", "--workers", 1)
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as run:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while piece := os.read(reader, 4096):
                shown += piece
        assert b"\x1b" not in run.stdout.read()
    os.close(reader)
    assert run.returncode == 0
    assert re.search(r"\x1b\[.*%.*\d+/\d+ tasks", shown.decode())


def test_a_run_survives_being_ended_in_every_way(tmp_path):
    study, store = write_own_study(tmp_path, **SLOW), tmp_path / "s.zarr"
    moments = [
        (signal.SIGKILL, lambda: (store / ".cpce").exists()),
        (signal.SIGKILL, lambda: (store / "one").exists()),
        (signal.SIGKILL, lambda: len(model_calls(tmp_path)) > 25),
        (signal.SIGINT, lambda: len(model_calls(tmp_path)) > 55),
        (signal.SIGTERM, lambda: len(model_calls(tmp_path)) > 85),
    ]
    finished = {}
    for number, has_come in moments:
        with started(study, store) as run:
            while not has_come():
                assert run.poll() is None, run.stderr.read()
                time.sleep(0.05 if finished else 0.001)  # The store is made within milliseconds.
            family = run.children(recursive=True)
            run.send_signal(number)
            _, errors = run.communicate(timeout=120)
        until(lambda family=family: not any(map(alive, family)))
        if number != signal.SIGKILL:
            assert run.returncode == 130
            assert errors.endswith("run the same command again to go on.\n")
        if (store / "zarr.json").exists():
            assert read_status(store).running is None
            finished = marked_files(store) | finished

    case = read_store(store)["one"]
    left = Graph([case], tmp_path).size()[0]
    whole = Graph([type(case)(tmp_path / "nowhere", case.case)], tmp_path).size()[0]
    assert 0 < left < 0.7 * whole
    assert f"Ran {left} tasks" in cpce_run(study, store, "--workers", 2).stderr
    assert len(finished) > 100
    assert finished.items() <= identities(store).items()
    calls = model_calls(tmp_path)
    assert calls.total() - len(calls) <= 3 * 2 * 2  # interruptions × workers × replications
    cpce_run(study, tmp_path / "clean.zarr", "--workers", 4)
    assert_same_bytes(store, tmp_path / "clean.zarr")


def test_a_run_refuses_a_rival_and_outlives_its_workers(tmp_path):
    study, store = write_own_study(tmp_path, **SLOW), tmp_path / "s.zarr"
    with started(study, store) as run:
        until(lambda: len(model_calls(tmp_path)) > 10)
        with pytest.raises(InputError, match=f"in use by process {run.pid}"):
            run_study(study, store)
        workers = {
            int(line.split()[0]) for line in (tmp_path / "calls.log").read_text().splitlines()
        }
        assert workers <= {child.pid for child in run.children(recursive=True)}
        for pid in workers:
            os.kill(pid, signal.SIGKILL)
        assert read_status(store).cases[0].pending
        _, errors = run.communicate(timeout=300)
    assert run.returncode == 0, errors
    (tmp_path / "calls.log").unlink()
    run_here(write_own_study(tmp_path, **SLOW | {"parameters": None}), tmp_path / "clean.zarr")
    assert_same_bytes(store / "one", tmp_path / "clean.zarr" / "one")


def test_a_full_disk_and_a_failing_model_exit_with_1_and_lose_nothing(tmp_path):
    study = write_own_study(tmp_path, validation_points=9000, tile_points=9000)
    store, clean = tmp_path / "s.zarr", tmp_path / "clean.zarr"
    run_here(study, clean)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    errors = cpce_run(study, store, "--workers", 1, code=1, preexec_fn=limit_files).stderr
    assert re.search(r"File too large: .*lower/c.*free some space", errors)

    run_here(study, clean, 8)
    cause_trouble(tmp_path, **{"raise": [load(clean).design_inputs[7, 0, 0]]})
    result = cpce_run(study, store, "--workers", 1, "--replications", 8, code=1)
    assert "7 of 8 replications, 1 failed" in result.stdout
    assert "one, replication 7: in the design, the model raised ZeroDivision" in result.stderr

    cause_trouble(tmp_path)
    run_here(study, store, 8)
    assert_same_numbers(load(store), load(clean))


def test_a_model_that_crashes_its_workers_ends_the_run(tmp_path):
    study = write_own_study(tmp_path)
    run_here(study, tmp_path / "clean.zarr")
    cause_trouble(tmp_path, crash=[load(tmp_path / "clean.zarr").design_inputs[5, 0, 0]])
    with pytest.raises(
        RunError, match=r"Workers died again .*in the design step of replications 4"
    ):
        run_study(study, tmp_path / "s.zarr", workers=1)


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"levels": [90]}, [], "Did you mean 0.9"),
        ({}, ["--replications", "0"], "--replications must be"),
        ({}, ["--workers", "0"], "--workers must be"),
    ],
)
def test_bad_input_starts_and_writes_nothing(tmp_path, monkeypatch, keys, options, message):
    monkeypatch.setattr(LocalBackend, "open", lambda *_: pytest.fail("workers were started"))
    arguments = ["run", str(write_study(tmp_path, **keys)), "-o", str(tmp_path / "s.zarr")]
    result = CliRunner().invoke(main, [*arguments, *options])
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "s.zarr").exists()


@pytest.mark.parametrize("name", ["workers", "replications"])
def test_python_names_its_own_arguments(tmp_path, name):
    with pytest.raises(InputError, match=f"^{name} must be an integer"):
        run_study("quickstart", tmp_path / "s.zarr", **{name: 0})


def test_an_existing_cluster_sees_the_edges_needs_no_model_file_and_is_left_empty(tmp_path, client):
    class Edges(SchedulerPlugin):
        def transition(self, key, start, finish, *_, **__):
            if finish == "memory":
                needs = scheduler.tasks[key].dependencies
                edges.update((need.prefix.name, key_split(key)) for need in needs)

    path, scheduler, edges = (
        write_own_study(tmp_path, replications=8),
        client.cluster.scheduler,
        Counter(),
    )
    run_here(path, tmp_path / "clean.zarr")
    study = load_study(path)
    (tmp_path / "model.py").unlink()
    scheduler.add_plugin(Edges(), name="edges")
    execute(study, tmp_path / "s.zarr", ClientBackend(client))
    scheduler.remove_plugin("edges")
    assert_same_bytes(tmp_path / "s.zarr", tmp_path / "clean.zarr")
    # Two blocks of four tiles, and a reference set of ten chunks.
    assert edges == {
        ("sample", "sample"): 10,
        ("sample", "fit"): 2 * 2,
        ("sample", "intervals"): 8 * 2,
        ("fit", "intervals"): 8,
        ("intervals", "metrics"): 8,
    }
    until(lambda: not scheduler.tasks)
    assert client.submit(abs, -1).result() == 1


def test_an_existing_cluster_needs_no_file_of_a_method_but_its_package(
    tmp_path, client, monkeypatch
):
    write_peers(tmp_path)
    write_peers(tmp_path / "site")
    site = str((tmp_path / "site" / "peers.py").rename(tmp_path / "site" / "on_site.py").parent)
    monkeypatch.syspath_prepend(site)
    path = write_study(tmp_path, methods=["split", LINEAR, "on_site:noisy"], **TINY)
    run_here(path, tmp_path / "clean.zarr")
    study = load_study(path)
    (tmp_path / "peers.py").unlink()
    with pytest.raises(
        RunError, match=r"noisy could not be loaded: Importing on_site(?s:.*)are kept"
    ):
        raise_failures(execute(study, tmp_path / "s.zarr", ClientBackend(client)))
    assert load(tmp_path / "s.zarr").method_done.values.tolist() == [[True, True, False]] * 3
    client.run(lambda: sys.path.append(site))
    raise_failures(execute(study, tmp_path / "s.zarr", ClientBackend(client)))
    assert_same_bytes(tmp_path / "s.zarr", tmp_path / "clean.zarr")


@pytest.mark.filterwarnings("error::cpce_flow.errors.CpceWarning")
def test_a_host_that_caches_missing_names_sees_the_finished_study(tmp_path, client, monkeypatch):
    MissCache(monkeypatch, tmp_path)
    monkeypatch.setattr("cpce_flow.study.run.NFS_SECONDS", 0)
    tree = run_study(write_study(tmp_path), tmp_path / "s.zarr", client)
    assert tree["one"].done.values.all()


@pytest.mark.parametrize("expires", [True, False])
def test_the_receipts_are_trusted_where_nothing_clears_that_cache(
    tmp_path, client, monkeypatch, recwarn, expires
):
    study, cache = load_study(write_study(tmp_path)), MissCache(monkeypatch, tmp_path, False)
    clock = SimpleNamespace(monotonic=itertools.count().__next__)
    clock.sleep = lambda _: expires and cache.missing.clear()
    monkeypatch.setattr("cpce_flow.study.run.time", clock)
    (status,) = execute(study, tmp_path / "s.zarr", ClientBackend(client))
    assert (status.done, status.failed) == (6, 0)
    assert any("but this host sees 0" in str(each.message) for each in recwarn) != expires


def test_a_run_mends_the_damage_that_it_meets(tmp_path, client):
    study, store = write_study(tmp_path), tmp_path / "s.zarr"
    run_here(study, store, 5)
    shutil.copytree(store, tmp_path / "clean.zarr")
    run_here(study, tmp_path / "clean.zarr")
    (store / "one" / "design_inputs" / "c.1.0.0").write_bytes(b"")
    with pytest.warns(CpceWarning, match="damaged"):
        run_study(study, store, client)
    assert_same_bytes(store, tmp_path / "clean.zarr")


def test_too_few_runs_give_one_warning_with_the_number_needed(tmp_path, client):
    study = write_study(tmp_path, design_size=15, methods=["jackknife+"])
    with pytest.warns(CpceWarning, match="level 0.9 needs at least 19 runs") as caught:
        tree = run_study(study, tmp_path / "s.zarr", client)
    assert sum(issubclass(each.category, CpceWarning) for each in caught) == 1
    assert (tree["one"].unbounded_share.values == [0, 1]).all()


def test_a_mistake_that_only_a_worker_can_find_is_bad_input(tmp_path, client):
    study = write_own_study(tmp_path)
    (tmp_path / "model.py").write_text("def wave(x): return x")
    with pytest.raises(InputError, match=r"returned float64 values of shape \(50, 2\)"):
        run_study(study, tmp_path / "s.zarr", client)
    until(lambda: not client.cluster.scheduler.tasks)
