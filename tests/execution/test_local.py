import os
import signal
import subprocess
import sys
import textwrap

import psutil
import pytest
from click.testing import CliRunner
from distributed import Client
from distributed.comm.addressing import get_address_host_port

from cpce_flow.cli import main
from cpce_flow.errors import InputError, RunError
from cpce_flow.execution.keys import new_keys
from cpce_flow.execution.places import choose_place
from tests.execution.pools import alive, bare_store, gather, listeners, until


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with choose_place(workers=2).open(bare_store(tmp_path_factory.mktemp("local"))) as pool:
        pool.client.wait_for_workers(2, timeout=120)
        yield pool


def script(folder, body):
    """A user's script, with no main guard."""
    head = "import os, time\nfrom cpce_flow.execution.places import choose_place\n"
    bare_store(folder)
    (folder / "script.py").write_text(head + textwrap.dedent(body))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "script.py"], cwd=folder, text=True, **pipes)


def test_each_worker_is_a_process_with_one_thread(pool):
    def threads():
        import numba
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_info

        blas = {library["num_threads"] for library in threadpool_info()}
        return os.getpid(), blas | {numba.config.NUMBA_NUM_THREADS}

    found = pool.client.run(threads).values()
    assert len({pid for pid, _ in found} - {os.getpid()}) == pool.slots == 2
    assert [counts for _, counts in found] == [{1}, {1}]
    assert set(pool.client.nthreads().values()) == {1}


def test_forked_workers_do_not_share_a_random_stream(pool):
    draws = pool.client.run(lambda: __import__("numpy").random.random())
    assert len(set(draws.values())) == 2


def test_only_the_tls_ports_listen_and_on_loopback(pool):
    workers = pool.client.run(os.getpid)
    assert listeners(workers.values()) == set(map(get_address_host_port, workers))
    assert all(address.startswith("tls://127.0.0.1:") for address in workers)
    assert pool.client.scheduler.address.startswith("tls://127.0.0.1:")
    http = pool.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.http_server.port)
    assert http not in {port for _, port in listeners([os.getpid()])}


def test_a_client_with_another_key_cannot_connect(pool):
    with pytest.raises(OSError, match="Timed out|TLS"):  # noqa: RUF043
        Client(pool.client.scheduler.address, security=new_keys().security(), timeout=1)


@pytest.mark.parametrize("death", ["killed", "exit 0"])
def test_a_dead_worker_is_replaced_and_its_task_finishes(pool, tmp_path, death):
    def die_once(mark):
        if not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL) if death == "killed" else os._exit(0)
        return "finished"

    assert gather(pool, [pool.client.submit(die_once, tmp_path / "mark")]) == ["finished"]
    until(lambda: len(pool.client.nthreads()) == 2, pool)


def test_a_pool_opens_only_once_its_kernels_are_loaded_and_a_worker_has_joined(tmp_path):
    with choose_place(workers=1).open(bare_store(tmp_path)) as pool:
        assert len(pool.client.nthreads()) == 1


def test_a_keeper_that_cannot_start_is_an_error(tmp_path):
    with pytest.raises(RunError, match=r"worker processes have ended \(exit code 1\)"):
        choose_place(workers=1).open(tmp_path / "no store").__enter__()


def test_the_loss_of_all_workers_is_an_error(tmp_path):
    with choose_place(workers=1).open(bare_store(tmp_path)) as pool:
        worker = psutil.Process(*gather(pool, [pool.client.submit(os.getpid)]))
        worker.parent().kill()
        with pytest.raises(RunError, match="run the same command again"):
            until(lambda: False, pool)
    until(lambda: not alive(worker))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_a_script_without_a_main_guard_runs_once_on_the_cores_it_may_use(tmp_path):
    (tmp_path / "beside.py").write_text("def model():\n    print('chatter')\n    return 42\n")
    body = """
        import beside
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        with choose_place().open("store.zarr") as pool:
            print(pool.slots, pool.client.submit(beside.model).result())
    """
    assert script(tmp_path, body).communicate(timeout=120) == ("1 42\n", "chatter\n")


def test_workers_and_their_simulators_end_when_the_client_is_killed(tmp_path):
    body = """
        def simulate():
            import subprocess
            return subprocess.Popen(["sleep", "300"]).pid

        with choose_place(workers=2).open("store.zarr") as pool:
            pool.client.wait_for_workers(2)
            print(pool.client.submit(simulate).result(), flush=True)
            time.sleep(300)
    """
    with script(tmp_path, body) as client:
        simulator = int(client.stdout.readline())
        family = psutil.Process(client.pid).children(recursive=True)
        client.kill()
        assert simulator in [process.pid for process in family]
        until(lambda: not any(map(alive, family)), seconds=20)


def test_a_keeper_that_is_told_to_stop_while_it_forks_does_stop(tmp_path):
    body = """
        import signal
        from cpce_flow.execution.crew import Crew, keep
        from cpce_flow.execution.hub import open_hub
        from pathlib import Path

        with open_hub() as hub:
            invitation = hub.invitation(Path("store.zarr"))
        os.register_at_fork(after_in_parent=lambda: signal.raise_signal(signal.SIGTERM))
        os.register_at_fork(after_in_child=lambda: time.sleep(100))
        keep(Crew(invitation, 1, "local"))
        print("stopped")
    """
    with script(tmp_path, body) as keeper:
        try:
            assert keeper.communicate(timeout=60) == ("stopped\n", "")
        finally:
            keeper.kill()


def test_a_command_that_fails_leaves_no_keeper(tmp_path):
    before = set(psutil.Process().children())
    assert CliRunner().invoke(main, ["run", "papre", "-o", tmp_path / "s.zarr"]).exit_code == 2
    assert set(psutil.Process().children()) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "1 or more, not 0"),
        ({"workers": 1.5}, "must be an integer"),
        ({"workers": 2, "cluster": "c.toml"}, "--workers and --cluster"),
        ({"scheduler": "tcp://127.0.0.1"}, "tcp://HOST:8786"),
        ({"scheduler": "http://127.0.0.1:8787"}, "tcp://HOST:8786"),
        ({"scheduler": ""}, "tcp://HOST:8786"),
        ({"cluster": "missing.toml"}, "missing.toml"),
    ],
)
def test_bad_options_are_refused_before_anything_starts(options, message):
    with pytest.raises(InputError, match=message):
        choose_place(**options)
