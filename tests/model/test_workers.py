import os
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest

from cpce_flow.errors import CpceWarning, InputError, RunError, warn
from cpce_flow.model import progress, workers
from cpce_flow.model.workers import each_in_order
from tests.estimator.test_curves import NEW, fitted


@pytest.fixture
def two_workers():
    with joblib.parallel_config(n_jobs=2):
        yield


def processes():
    return set(each_in_order(lambda _: os.getpid(), range(6), 6, "outputs"))


@pytest.mark.parametrize("reduce", [True, False])
def test_the_numbers_do_not_depend_on_the_workers(reduce):
    models = []
    for count in 1, 2:
        with joblib.parallel_config(n_jobs=count):
            models.append(fitted(reduce=reduce, degree="auto"))
    assert (
        models[0]
        .predict_interval(NEW, 0.8, True)
        .identical(models[1].predict_interval(NEW, 0.8, True))
    )
    assert models[0].describe().identical(models[1].describe())


def test_unasked_only_long_work_of_the_main_thread_starts_processes(monkeypatch):
    assert processes() == {os.getpid()}
    monkeypatch.setattr(workers, "_SECONDS_A_WORKER", 1e-12)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
    assert len(processes()) > 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(processes).result() == {os.getpid()}


def shown_during_a_task(capsys, word):
    """A task waits until its progress has been shown, so that a long step is no silence."""
    shown, deadline = [], time.monotonic() + 60

    def wait(task):
        while task and word not in "".join(shown) and time.monotonic() < deadline:
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)

    with joblib.parallel_config(n_jobs=1):
        each_in_order(wait, range(3), 3, "outputs")
    return "".join(shown)


def test_a_terminal_shows_a_bar_and_a_log_gets_lines(monkeypatch, capsys):
    assert each_in_order(abs, [-1, -2, -3], 3, "outputs") == [1, 2, 3]
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_QUIET_LOG_SECONDS", 0.01)
    assert "Outputs: 1 of 3 after" in shown_during_a_task(capsys, "1 of 3")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "1/3" in shown_during_a_task(capsys, "1/3")


@pytest.mark.usefixtures("two_workers")
def test_what_happens_in_a_worker_reaches_the_user():
    def refuse(task):
        if task == 2:
            raise InputError("bad run")

    with pytest.warns(CpceWarning, match="slow"):
        each_in_order(lambda task: task == 2 and warn("slow-fit", "slow"), range(4), 4, "outputs")
    with pytest.raises(InputError, match="bad run"):
        each_in_order(refuse, range(4), 4, "outputs")
    with pytest.raises(RunError, match="A worker ended"):
        each_in_order(lambda task, end=os._exit: task == 2 and end(1), range(4), 4, "outputs")
