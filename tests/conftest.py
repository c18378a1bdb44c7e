import os
import shutil
import signal
import tarfile
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from tests.execution.slurm.private import hosts, slurm, slurm_configuration  # noqa: F401

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# In each process that a test starts, the threads of OpenBLAS would spin for a while as it loads.
# This lets them sleep at once, and leaves their number to the code under test.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# Workers take these files first, so that none is left alone with a long one at the end.
LONGEST = [
    "execution/slurm/test_lost_nodes.py",
    "execution/user_code/test_mpi.py",
    "execution/slurm/test_job_ends.py",
    "test_docs.py",
    "study/test_run.py",
    "study/test_run_on_slurm.py",
    "estimator/test_interface.py",
    "campaign/test_design_goals.py",
    "uq/test_optimize.py",
    "uq/test_failure.py",
    "campaign/test_examples.py",
    "commands/test_public_data.py",
    "estimator/test_guarantees.py",
    "model/test_model.py",
    "model/test_export.py",
    "uq/test_infer.py",
    "execution/slurm/test_site_faults.py",
    "execution/slurm/test_worker_jobs.py",
    "campaign/test_on_slurm.py",
    "campaign/test_processes.py",
    "model/test_released_models.py",
    "uq/test_propagate.py",
    "uq/test_checks.py",
    "campaign/test_goal.py",
    "study/pipeline/test_recovery.py",
    "report/model/test_page.py",
    "report/model/test_review.py",
]


def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        ranks = {Path(__file__).parent / name: rank for rank, name in enumerate(LONGEST)}
        items.sort(key=lambda item: ranks.get(item.path, len(ranks)))


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would begin with the files of most tests.
    # Children inherit an ignored signal, as in a background job, but a handled one is reset.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(signal.Signals[name]) == signal.SIG_IGN:
            signal.signal(signal.Signals[name], lambda *_: None)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before it can be limited.

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _no_lines_of_progress(monkeypatch):
    """What a test sees on standard error must not depend on how busy the machine is."""
    monkeypatch.setattr("cpce_flow.model.progress._QUIET_LOG_SECONDS", 1e4)


@pytest.fixture(autouse=True, scope="session")
def _archives_on_an_early_python():
    """Only Python 3.11.4 and later take a filter. The archives are our own, and can do without."""

    def without_filter(function):
        return lambda *arguments, filter=None, **options: function(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        if not hasattr(tarfile, "data_filter"):
            for owner, name in (tarfile.TarFile, "extractall"), (shutil, "unpack_archive"):
                patch.setattr(owner, name, without_filter(getattr(owner, name)))
        yield
