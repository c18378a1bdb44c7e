"""A goal chooses runs until a failure probability is known, and then calibrates."""

import json

import numpy as np
import pytest
from scipy import stats

from cpce_flow import ConformalPCE, run_campaign
from cpce_flow.campaign import goal
from cpce_flow.campaign.definition.file import load_campaign
from cpce_flow.campaign.results.ledger import Ledger
from cpce_flow.commands.model import TableModel
from cpce_flow.errors import CpceWarning, InputError
from tests.campaign.campaigns import SUM, assert_same_runs, calls, load, write_campaign
from tests.commands.shell import cpce, refusal

NORMAL = {"law": "normal", "mean": 0, "std": 1}
TRUTH = stats.norm.sf(7 / 5**0.5)  # Of a + 2 b > 7


def write_goal(folder, script=SUM, runs=10, **keys):
    inputs = {"a": NORMAL, "b": NORMAL}
    goal = {key: value for key, value in ({"above": 7} | keys).items() if value is not None}
    return write_campaign(folder, script, inputs=inputs, runs=runs, goal=goal)


def test_a_goal_is_reached_calibrated_and_fitted(tmp_path, client, store):
    where = "--scheduler", client.scheduler.address
    result = cpce("simulate", write_goal(tmp_path), "-o", store, *where)
    runs = load(store)
    history = json.loads(runs.goal)["history"]
    assert history[-1]["estimate"] == pytest.approx(TRUTH, rel=0.05)
    assert history[-1]["lower"] <= TRUTH <= history[-1]["upper"]
    assert [each["runs"] for each in history] == list(range(10, runs.sizes["run"] - 18, 4))
    assert result.stderr.count("P(y > 7) = ") == len(history)
    assert "The tolerance of 0.05 is reached" in result.stdout
    chosen = ["chosen"] * (runs.sizes["run"] - 29)
    assert runs.purpose.values.tolist() == ["design"] * 10 + chosen + ["calibration"] * 19
    assert runs.y[:10].max() < 7 < runs.y.max()  # It went on, though no first run was near failure.

    assert run_campaign(tmp_path / "campaign.toml", store, client).identical(runs)
    assert len(calls(tmp_path)) == runs.sizes["run"]
    cpce("fit", store, "-o", tmp_path / "model.zarr")
    model = TableModel.load(tmp_path / "model.zarr")
    assert model.guarantee == "1-2alpha"
    np.testing.assert_array_equal(model.fitted.runs.x[model.fitted.runs.drawn], runs.inputs[-19:])
    assert model.origin.goal["history"] == history
    cpce("report", tmp_path / "model.zarr", "-o", tmp_path / "report.html")
    assert "The estimate against the runs" in (tmp_path / "report.html").read_text("utf-8")
    assert "were chosen" in cpce("validate", tmp_path / "model.zarr", store).stderr
    assert "were chosen" in refusal("fit", store, "--calibration", store, "-o", tmp_path / "m.zarr")


def test_it_resumes_to_the_same_result(tmp_path, simulate, store, monkeypatch):
    """It is stopped each time that it has planned more runs, and again when it has made them."""
    campaign = write_goal(tmp_path, calibration_runs=3, budget=16, tolerance=1e-9)
    whole, extend = simulate(campaign, to=tmp_path / "whole.zarr"), Ledger.extend
    passed = set()

    def stopping(ledger, plan):
        for moment in ("before", "after"):
            if (state := (len(plan), len(plan.history), moment)) not in passed:
                passed.add(state)
                raise KeyboardInterrupt
            extend(ledger, plan)

    monkeypatch.setattr(Ledger, "extend", stopping)
    for _ in range(8):
        simulate(campaign, code=130)
    simulate(campaign)
    assert_same_runs(store, tmp_path / "whole.zarr")
    assert load(store).goal == whole.goal
    assert len(calls(tmp_path)) == 2 * 16


def test_a_budget_that_ran_out_is_said_and_may_be_raised(tmp_path, client, simulate, store):
    campaign = write_goal(tmp_path, budget=13, calibration_runs=0, tolerance=1e-9)
    with pytest.warns(CpceWarning, match="The budget of 13 runs ran out"):
        assert run_campaign(campaign, store, client).sizes["run"] == 13
    assert "ran out" in cpce("status", store).stdout
    cpce("fit", store, "-o", tmp_path / "model.zarr")
    assert ConformalPCE.load(tmp_path / "model.zarr").guarantee_ == "none"
    runs = simulate(write_goal(tmp_path, budget=17, calibration_runs=2, tolerance=1e-9))
    assert runs.purpose[12:].values.tolist() == ["chosen"] * 3 + ["calibration"] * 2


def test_it_never_stops_for_having_seen_no_failure(tmp_path, simulate, store):
    simulate(write_goal(tmp_path, "echo y = 1 {{ b }}", budget=18, calibration_runs=0))
    assert len(set(calls(tmp_path))) == 18
    assert "all runs on one side of the threshold" in cpce("status", store).stdout


def test_failed_runs_are_avoided_and_calibration_runs_never_steer(tmp_path, simulate, monkeypatch):
    given, step = [], goal.step
    monkeypatch.setattr(goal, "step", lambda *parts: given.append(parts) or step(*parts))
    script = f"awk 'BEGIN {{ exit {{{{ a }}}} > 0.8 }}' || exit 1\n{SUM}"
    keys = {"calibration_runs": 8, "tolerance": 1e-9}
    simulate(write_goal(tmp_path, script, budget=28, **keys))
    runs = simulate(write_goal(tmp_path, script, budget=32, **keys))
    steers, done = (runs.purpose != "calibration").values, runs.done.values
    assert not steers[:-4].all()
    subject = given[-1][0]
    avoided = subject.runs.crashed.x
    assert len(avoided)
    np.testing.assert_array_equal(avoided, runs.inputs[steers & ~done])
    np.testing.assert_array_equal(subject.runs.x, runs.inputs[steers & done])
    assert (~steers & done).sum() == 8 < (~steers).sum()
    assert runs.sizes["run"] <= 32


POCKET = "awk 'BEGIN { a = {{ a }}; b = {{ b }}; print \"y =\", (a + b < -1.5 ? 9 + b : a + b) }'"


def test_calibration_runs_that_contradict_a_verdict_void_it(tmp_path, client, store):
    """The first runs are given, and all avoid a second region that holds most of the risk."""
    keys = {"runs": 0, "above": 2.5, "tolerance": 0.2, "batch": 2}
    campaign = write_goal(tmp_path, POCKET, budget=38, **keys)
    first = np.random.default_rng(0).normal(size=(14, 2))
    first = np.abs(first + 0.5) - 0.5
    np.savetxt(tmp_path / "first.csv", first, delimiter=",", header="a,b", comments="")
    command = "simulate", campaign, "-o", store, "--scheduler", client.scheduler.address
    result = cpce(*command, "--points", tmp_path / "first.csv")
    assert "The calibration runs void the verdict" in result.stdout
    assert "is reached" not in result.stdout
    before = load(store).load()
    assert not json.loads(before.goal)["reached"]
    assert (before.purpose == "calibration").sum() == 19  # They have steered nothing yet.

    write_goal(tmp_path, POCKET, budget=62, **keys)
    cpce(*command)
    runs, count = load(store), before.sizes["run"]
    assert "calibration" not in runs.purpose[:count].values
    assert runs.purpose[-19:].values.tolist() == ["calibration"] * 19
    assert not np.isin(runs.inputs[-19:], before.inputs).any()
    last, truth = json.loads(runs.goal)["history"][-1], stats.norm(0, 2**0.5).sf([2.5, 1.5]).sum()
    assert last["lower"] < truth < last["upper"]


def test_a_goal_gives_the_risk_with_its_crashes_too(tmp_path, simulate, store):
    script = f"awk 'BEGIN {{ exit {{{{ a }}}} > 1 }}' || exit 1\n{SUM}"
    simulate(write_goal(tmp_path, script, above=3, budget=22, calibration_runs=0))
    lower, _, upper = json.loads(load(store).goal)["with_crashes"]
    a, b = np.random.default_rng(0).normal(size=(2, 10**6))
    assert (
        np.mean(a[a <= 1] + 2 * b[a <= 1] > 3) < lower < np.mean((a > 1) | (a + 2 * b > 3)) < upper
    )
    assert "If a crash is a failure, it is" in cpce("status", store).stdout


def test_a_goal_on_a_curve_with_labels_and_coarse_runs(tmp_path, simulate, monkeypatch):
    given, step = [], goal.step
    monkeypatch.setattr(goal, "step", lambda *parts: given.append(parts[0]) or step(*parts))
    script = """awk "BEGIN { print 0; print $1 * {{ a }} + length(\\"{{ b }}\\") }" """
    inputs = {"a": NORMAL, "b": {"law": "categorical", "values": ["x", "yy"]}}
    keys = {
        "outputs": {"v": {"file": "stdout", "column": 1}},
        "coarse": {"runs": 12, "command": ["sh", "run.sh", "0.9"], "templates": "run.sh"},
        "goal": {"output": "v 1", "below": -1, "budget": 12, "calibration_runs": 0},
    }
    own = {"command": ["sh", "run.sh", "1"]}
    runs = simulate(write_campaign(tmp_path, script, own, inputs=inputs, **keys))
    assert given[-1].n_coarse == 12
    last, truth = json.loads(runs.goal)["history"][-1], stats.norm.sf([2, 3]).mean()
    assert last["estimate"] == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"above": None}, "either below or above"),
        ({"output": "z"}, "Unknown output 'z'"),
        ({"budget": 28}, "cannot hold the first 10 and 19 calibration runs"),
        ({"tolerance": 5}, "tolerance must be less than 1"),
    ],
)
def test_mistakes(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_campaign(write_goal(tmp_path, **keys))


def test_a_threshold_in_another_unit_is_doubted_once(tmp_path, client, store):
    file = write_goal(tmp_path, above=7000, budget=18, calibration_runs=0)
    said = cpce("simulate", file, "-o", store, "--scheduler", client.scheduler.address).stderr
    assert said.count("Check its unit") == 1
    assert load(store).sizes["run"] == 18
