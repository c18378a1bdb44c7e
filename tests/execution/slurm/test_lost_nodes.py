"""Mishaps on three hosts. A study and a campaign meet them side by side, one after another.

No cluster file names an interface, though the hosts' names lead to a network that goes nowhere.
"""

import re
from collections import Counter

import pytest

from cpce_flow.study.results.status import case_status
from cpce_flow.study.results.store import read_store
from tests.campaign.campaigns import assert_same_runs, load, survivors, write_campaign
from tests.commands.shell import cpce
from tests.execution.slurm.private import CPCE
from tests.execution.tools import until
from tests.study.studies import assert_same_bytes, identities, run_here, write_own_study

RUNS, REPLICATIONS = 12, 40
# Each has room for just one job on a node, and the two fit on it together.
# The campaign's jobs are the shorter, so SLURM lets them pass a job of the study that waits.
SIZES = {
    "study": {"cores": 1, "memory": "5GB", "walltime": "1h"},
    "campaign": {"cores": 3, "memory": "1GB", "walltime": "20min"},
}

# Early calls pass. Later ones say on which host they are, and wait for the gate.
GATED_MODEL = """
ungated = wave

def wave(x):
    host = os.uname().nodename
    if any(FOLDER.parent.glob("study.zarr/one/done/c*")):
        (FOLDER / f"at-{host}").touch()
        while not (FOLDER.parent / "gate").exists():
            time.sleep(0.1)
    return ungated(x)
"""
GATED_SCRIPT = """if [ $(wc -l < {0}/calls) -gt 4 ]; then
    touch {0}/at-$(hostname)
    until [ -e {0}/../gate ]; do sleep 0.1; done
fi
echo {{{{ a }}}} >> {0}/ends
"""
CURVE = """echo '{"y": [{{ a }}, {{ b }}]}'"""


class Work:
    def __init__(self, folder):
        self.folder = folder
        study = write_own_study(folder / "study", replications=REPLICATIONS, block_size=2)
        with (study.parent / "model.py").open("a") as model:
            model.write(GATED_MODEL)
        # The output is a curve, so the first results change the store's metadata.
        script = GATED_SCRIPT.format(folder / "campaign") + CURVE
        keys = {"runs": RUNS, "outputs": {"y": {"file": "stdout", "key": "y"}}}
        campaign = write_campaign(folder / "campaign", script, {"cores": 3}, **keys)
        self.files = {"study": study, "campaign": campaign}
        self.stores = {kind: folder / f"{kind}.zarr" for kind in self.files}
        self._endings, self._fitted = [], {}

    def start(self, hosts, mode, kind):
        self._endings.append(hosts.cpce(mode, self.files[kind], self.stores[kind], **SIZES[kind]))

    def forget_arrivals(self, node):
        for kind in self.files:
            (self.folder / kind / f"at-{node}").unlink()

    def await_gates(self, *nodes):
        """Until both have stored results, and have runs in flight on these nodes."""
        marks = [self.folder / kind / f"at-{node}" for kind in self.files for node in nodes]
        until(lambda: all(mark.exists() for mark in marks))
        (case,) = read_store(self.stores["study"]).cases.values()
        assert 0 < case_status(case).done < REPLICATIONS
        written = identities(self.stores["study"])
        fitted = {path: each for path, each in written.items() if "coefficients" in path.parts}
        self._fitted = fitted | self._fitted
        assert any(path.name != "zarr.json" for path in self._fitted)

    def open_gate(self):
        (self.folder / "gate").touch()

    def finish_like(self, undisturbed):
        printed = [ending() for ending in self._endings]
        assert_same_bytes(self.stores["study"], undisturbed.stores["study"])
        assert_same_runs(self.stores["campaign"], undisturbed.stores["campaign"])
        assert self._fitted.items() <= identities(self.stores["study"]).items()
        ends = Counter((self.folder / "campaign" / "ends").read_text().split())
        assert list(ends.values()) == [1] * RUNS
        until(lambda: not survivors(self.stores["campaign"]))
        return printed


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    work = Work(tmp_path_factory.mktemp("undisturbed"))
    work.open_gate()
    run_here(work.files["study"], work.stores["study"])
    cpce("simulate", work.files["campaign"], "-o", work.stores["campaign"])
    return work


@pytest.fixture
def work(tmp_path, monkeypatch):
    """Dask gives up a silent host as soon as it can be told to."""
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP", "11s")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "8s")
    return Work(tmp_path)


def crash(hosts, work, node):
    hosts.do("crash", node)
    hosts.give_up(node)
    until(lambda: not hosts.jobs(f"--nodelist={node}", "--states=RUNNING"))
    work.forget_arrivals(node)
    hosts.do("boot", node)


def finish_without_node2(hosts, work):
    """Its link is cut. It still reaches the store, and SLURM misses it only after the end."""
    hosts.do("unplug", "node2")
    work.open_gate()
    until(lambda: not hosts.jobs("--states=RUNNING"))
    hosts.give_up("node2")


def test_worker_jobs_that_start_late_die_and_lose_their_link(hosts, work, undisturbed):
    hosts.start().call("scontrol", "update", "NodeName=node2", "State=DRAIN", "Reason=busy")
    work.start(hosts, "cluster", "study")
    until(lambda: hosts.jobs("--states=RUNNING"))
    work.start(hosts, "cluster", "campaign")
    work.await_gates("node1")
    until(lambda: load(work.stores["campaign"]).done.sum() == 4)

    hosts.call("scontrol", "update", "NodeName=node2", "State=RESUME")
    work.await_gates("node2")
    crash(hosts, work, "node2")
    work.await_gates("node2")
    finish_without_node2(hosts, work)
    assert "before its workers joined" not in "".join(work.finish_like(undisturbed))


def test_a_submission_that_dies_starts_again_late_and_loses_a_link(hosts, work, undisturbed):
    """The node that dies has the scheduler, and holds the store's lock."""
    hosts.start()
    for kind in work.files:
        work.start(hosts, "submit", kind)
    work.await_gates("node1", "node2")

    crash(hosts, work, "node1")
    work.forget_arrivals("node2")
    work.await_gates("node1", "node2")
    finish_without_node2(hosts, work)
    study, campaign = work.finish_like(undisturbed)
    assert f" of {REPLICATIONS} replications to run" in study
    assert f"{RUNS - 4} of {RUNS} runs to make" in campaign


def test_the_network_that_leads_nowhere_is_named_as_the_cause(hosts, work):
    cluster = hosts.start().cluster_file(jobs=1, cores=3, interface="outside")
    options = ["-o", work.stores["campaign"], "--cluster", cluster]
    message = hosts.launch(*CPCE, "simulate", work.files["campaign"], *options)(code=1)
    assert "cannot reach the scheduler at tls://10.76.0.10:" in message
    assert hosts.jobs() == []


def test_a_store_on_the_login_hosts_own_disk_is_named_as_the_cause(hosts, tmp_path):
    options = ["-o", "/var/tmp/runs.zarr", "--cluster", hosts.start().cluster_file(jobs=1)]
    message = hosts.launch(*CPCE, "simulate", write_campaign(tmp_path), *options)(code=1)
    assert "Put the store on a file system that all nodes share" in message


def test_a_refused_first_job_gives_one_error(hosts, tmp_path):
    cluster = hosts.start().cluster_file(partition="nowhere")
    options = [write_campaign(tmp_path), "-o", tmp_path / "runs.zarr", "--cluster", cluster]
    for command in ("simulate", "submit"):
        message = hosts.launch(*CPCE, command, *options)(code=1)
        before, _, error = message.partition("Error: ")
        assert before in ("", "campaign: 8 runs to make.\n")
        assert re.fullmatch(r"SLURM refused the job:\n(sbatch: error: .*\n)+", error)


def test_a_controller_that_is_down_gives_one_error(hosts, tmp_path):
    """No job was queued, so no warning may say that some could not be cancelled."""
    cluster = hosts.start("MessageTimeout=2").cluster_file(interface="cluster")
    hosts.call("scontrol", "shutdown", "slurmctld")
    until(lambda: "slurmctld" not in {each.info["name"] for each in hosts.processes()})
    options = [write_campaign(tmp_path), "-o", tmp_path / "runs.zarr", "--cluster", cluster]
    _, error, cause = hosts.launch(*CPCE, "simulate", *options)(code=1).splitlines()
    assert error == "Error: SLURM refused the job:"
    assert "Unable to contact slurm controller" in cause


def test_a_scheduler_that_cannot_start_gives_one_error(hosts, tmp_path):
    cluster = hosts.start().cluster_file()
    hosts.call("ip", "address", "flush", "dev", "lo")
    options = [write_campaign(tmp_path), "-o", tmp_path / "runs.zarr", "--cluster", cluster]
    _, error = hosts.launch(*CPCE, "simulate", *options)(code=1).splitlines()
    assert error.startswith("Error: The scheduler cannot start on 10.77.0.10: ")
    assert "Cannot assign requested address" in error
    assert hosts.jobs("--states=all") == []


def test_no_route_leaves_the_hosts_and_nothing_outlives_them(hosts):
    hosts.start()
    assert sorted(hosts.call("srun", "--nodes=2", "hostname").split()) == ["node1", "node2"]
    for words in ([], ["srun", "--nodes=2"]):
        routes = hosts.call(*words, "ip", "-4", "route").splitlines()
        assert {line.split()[0] for line in routes} == {"10.76.0.0/24", "10.77.0.0/24"}
    assert len(hosts.processes()) > 8
    hosts.stop()
    until(lambda: not hosts.processes(), seconds=20)
