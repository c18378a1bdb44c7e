"""A store is made, extended, read again and fitted, and no finished run is repeated."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from cpce_flow import ConformalPCE, run_campaign
from cpce_flow.errors import CpceWarning
from cpce_flow.storage.lock import locked
from tests.campaign.campaigns import (
    SUM,
    UNIT,
    Y,
    assert_same_runs,
    calls,
    load,
    toml,
    write_campaign,
    write_function,
)
from tests.commands.shell import QUICK, cpce, frame_of, json_of, refusal

FAILS_HIGH = f"awk 'BEGIN {{ exit {{{{ a }}}} > 0.7 }}' || exit 3\n{SUM}"


def exact(runs):
    return runs.inputs.values @ [1, 2]


def test_the_store_is_plain_xarray(tmp_path, client, store):
    runs = run_campaign(write_campaign(tmp_path, seed=4), store, client)
    assert runs.inputs.dims == ("run", "input")
    assert list(runs.input) == ["a", "b"]
    np.testing.assert_array_equal(runs.y, exact(runs))
    assert runs.done.all()
    assert (runs.seconds > 0).all()
    assert (set(runs.failure.values), set(runs.purpose.values)) == ({""}, {"design"})
    (tmp_path / "i.toml").write_text(f"a = {toml(UNIT)}\nb = {toml(UNIT)}")
    design = frame_of(cpce("design", tmp_path / "i.toml", "-n", 8, "--seed", 4))
    np.testing.assert_array_equal(runs.inputs, design)
    assert "8 of 8 done" in cpce("status", store, "--verify").stdout


@pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
def test_raising_runs_keeps_the_first(tmp_path, simulate, design):
    campaign = write_campaign(tmp_path, design=design)
    first, more = simulate(campaign), simulate(campaign, "--runs", 12)
    assert more.isel(run=slice(8)).equals(first)
    assert simulate(campaign).equals(more)
    assert len(calls(tmp_path)) == len(set(calls(tmp_path))) == 12
    if design != "lhs":
        whole = simulate(campaign, "--runs", 12, to=tmp_path / "whole.zarr")
        assert whole.inputs.equals(more.inputs)


def test_points_extend_the_store_once(tmp_path, simulate, store):
    campaign, points = write_campaign(tmp_path, runs=20), tmp_path / "points.csv"
    simulate(campaign)
    points.write_text("note;b;a\nx;0,5;0,25\ny;0,5;0,25\nz;1;0\n")
    for _ in range(2):
        runs = simulate(campaign, "--points", points)
    assert runs.y[20:].values.tolist() == [1.25, 1.25, 2]
    assert runs.purpose[19:].values.tolist() == ["design", "chosen", "chosen", "chosen"]
    assert len(calls(tmp_path)) == 23
    model = tmp_path / "model.zarr"
    assert "no calibration runs" in cpce("fit", store, "-o", model, *QUICK).stderr
    loaded = ConformalPCE.load(model)
    assert loaded.guarantee_ == loaded.predict_interval([[0.5, 0.5]]).guarantee == "none"

    assert set(simulate(campaign, "--runs", 40).purpose[23:].values) == {"calibration"}
    cpce("fit", store, "-o", model, *QUICK)
    loaded = ConformalPCE.load(model)
    assert loaded.guarantee_ == "1-2alpha"
    np.testing.assert_array_equal(
        loaded._model.runs.x[loaded._model.runs.drawn], load(store).inputs[23:]
    )
    points.write_text("a,b\n0.1,0.1\n")  # It may have been chosen in view of those.
    assert "calibration" not in simulate(campaign, "--points", points).purpose
    points.write_text("a,b\n0.1,\n")
    assert "'b' has no value" in simulate(campaign, "--points", points, code=2)


def test_new_outputs_are_read_from_the_kept_files(tmp_path, simulate, store):
    script = f"{SUM}\necho z = {{{{ b }}}}\necho 1 > scratch"
    simulate(write_campaign(tmp_path, script))
    assert {path.name for path in (store / "folders" / "0").iterdir()} == {"stdout", "stderr"}
    runs = simulate(write_campaign(tmp_path, script, outputs={"z": Y | {"pattern": "z = (.*)"}}))
    np.testing.assert_array_equal(runs.z, runs.inputs[:, 1])
    assert "y" not in runs
    lost = write_campaign(tmp_path, script, outputs={"z": {"file": "scratch", "pattern": ".+"}})
    assert "there is no file scratch" in simulate(lost, code=2)
    assert load(store).equals(runs)
    assert len(calls(tmp_path)) == 8


def test_failing_first_runs_stop_it_and_a_mended_pattern_saves_them(tmp_path, simulate):
    wrong = write_campaign(tmp_path, runs=30, outputs={"y": Y | {"pattern": "Y = (.*)"}})
    message = simulate(wrong, code=1)
    assert "The first 6 runs crashed" in message
    assert "nothing in stdout matches" in message
    assert len(calls(tmp_path)) == 6
    assert simulate(write_campaign(tmp_path), "--runs", 10).done.values.tolist() == [True] * 10
    assert len(calls(tmp_path)) == 10


def test_a_store_without_results_takes_a_mended_command(tmp_path, simulate):
    absent = write_campaign(tmp_path, simulator={"command": ["no-such-solver"]})
    assert "could not start no-such-solver" in simulate(absent, code=1)
    assert simulate(write_campaign(tmp_path)).done.all()


def test_a_change_is_refused_with_what_differs(tmp_path, simulate, store):
    before = simulate(write_campaign(tmp_path))
    changes = {
        '+awk \'BEGIN { printf "y = %.17g\\n", {{ a }} + 3': {"script": SUM.replace("2", "3")},
        'was ["sh", "run.sh"], and is ["bash"': {"simulator": {"command": ["bash", "run.sh"]}},
        "the distribution of b was": {"inputs": {"a": UNIT, "b": UNIT | {"upper": 2}}},
        "the correlation was": {"inputs": {"a": UNIT, "b": UNIT | {"correlation": {"a": 0.5}}}},
        "seed was 0, and is 1": {"seed": 1},
        "the file calls is new": {"simulator": {"files": ["calls"]}},
    }
    for message, change in changes.items():
        assert message in simulate(write_campaign(tmp_path, **change), code=2)
    same = {"inputs": {"a": UNIT, "b": UNIT | {"upper": 1.0}}, "simulator": {"timeout": "1h"}}
    assert simulate(write_campaign(tmp_path, **same)).identical(
        before.assign_attrs(load(store).attrs)
    )
    assert len(calls(tmp_path)) == 8


def test_a_failed_run_is_tried_again_only_on_request(tmp_path, client, simulate, store):
    campaign = write_campaign(
        tmp_path, f"test -e '{tmp_path}/mended' || {{ {FAILS_HIGH}; exit; }}\n{SUM}"
    )
    with pytest.warns(CpceWarning, match="exit code 3"):
        failed = int((~run_campaign(campaign, store, client).done).sum())
    assert "--retry-failed" in cpce("status", store).stdout
    (tmp_path / "mended").touch()
    assert int((~simulate(campaign).done).sum()) == failed > 0
    runs = simulate(campaign, "--retry-failed")
    np.testing.assert_array_equal(runs.y, exact(runs))
    assert set(runs.failure.values) == {""}
    assert len(calls(tmp_path)) == 8 + failed


def test_fit_takes_the_laws_and_says_what_failure_depends_on(tmp_path, simulate, store):
    runs, model = simulate(write_campaign(tmp_path, FAILS_HIGH, runs=50)), tmp_path / "model.zarr"
    account = cpce("fit", store, "-o", model, *QUICK).stdout
    assert f"{int((~runs.done).sum())} of 50 runs crashed, and that depends on 'a'" in account
    assert "from the declared distributions" in account
    assert ConformalPCE.load(model).describe()["mean"].item() == pytest.approx(1.5)
    assert json_of("validate", model, store)[0]["rows"] == runs.done.sum()


def test_a_curve_of_another_length_fails_its_run(tmp_path, simulate, store):
    script = """awk 'BEGIN { print "t,v"
        for (t = 0; t < 4 + ({{ a }} < 0.6); t++) print t "," t * {{ b }} }' > 'v 1.csv'"""
    outputs = {
        "v": {"file": "v 1.csv", "column": "v"},
        "end": {"file": "v 1.csv", "column": 2, "row": -1},
    }
    runs = simulate(write_campaign(tmp_path, script, outputs=outputs, runs=40))
    assert not runs.done[0]  # The first run does not set the length.
    np.testing.assert_array_equal(runs.done, runs.inputs[:, 0] < 0.6)
    good = runs.isel(run=runs.done)
    np.testing.assert_allclose(good.v, np.outer(good.inputs[:, 1], range(5)), rtol=1e-5)
    assert runs.failure[0] == "v: a curve of length 4, where other runs have a curve of length 5"
    assert runs.v[0].isnull().all()
    cpce("fit", store, "-o", tmp_path / "m.zarr", "--target", "v", *QUICK)
    assert list(ConformalPCE.load(tmp_path / "m.zarr").output_names_) == [
        f"v {k}" for k in range(5)
    ]


def test_labels_stay_text_and_files_may_have_any_name(tmp_path, simulate):
    folder, labels = tmp_path / "my $study; é", ["$(touch x); `id`", "{{ a }}", "007"]
    (folder / "sub dir").mkdir(parents=True)
    (folder / "sub dir" / "-n *.txt").write_text("{{ not filled }}")
    (folder / "solver").write_text(
        '#!/bin/sh\ngrep -q filled sub*/* && printf "y = %s\\n%s" "${#1}" "$1"\n'
    )
    (folder / "solver").chmod(0o755)
    inputs = {"a": UNIT, "σ kind": {"law": "categorical", "values": labels}}
    own = {"command": ["./solver", "{{ σ kind }}", "{{ a }}"], "templates": [], "files": "sub dir"}
    store = folder / "it's.zarr"
    runs = simulate(write_campaign(folder, simulator=own, inputs=inputs, runs=30), to=store)
    for run, code in enumerate(runs.inputs.values[:, 1].astype(int)):
        assert (store / "folders" / str(run) / "stdout").read_text().split("\n")[1] == labels[code]
    cpce("fit", store, "-o", tmp_path / "m.zarr", *QUICK)
    predicted = frame_of(cpce("predict", tmp_path / "m.zarr", store)).prediction
    np.testing.assert_allclose(predicted, runs.y)
    (folder / "solver").write_text("#!/bin/sh\n")
    assert "./solver has been edited" in simulate(folder / "campaign.toml", code=2, to=store)


def test_a_function_fails_one_run_at_a_time(tmp_path, simulate):
    body = """
    kind = x[0, 0]
    if kind == 1: raise ValueError("no convergence")
    if kind == 2: os.abort()
    if kind == 3: time.sleep(60)
    if kind == 4: return np.full(1, np.nan)
    if kind == 5: return None
    return x[:, 1] * int(os.environ["OMP_NUM_THREADS"])"""
    (tmp_path / "points.csv").write_text("a,b\n" + "".join(f"{k},0.5\n" for k in range(6)))
    campaign = write_function(tmp_path, body, {"timeout": "2s", "cores": 3}, runs=None)
    runs = simulate(campaign, "--points", tmp_path / "points.csv")
    assert runs.y[0] == 1.5
    assert set(runs.purpose.values) == {"design"}
    reasons = "no convergence (model.py, line 6)", "SIGABRT", "timed out", "nan", "NoneType"
    assert all(a in b for a, b in zip(reasons, runs.failure.values[1:], strict=True))


def test_a_store_is_never_shared_or_mistaken(tmp_path, simulate, store):
    campaign = write_campaign(tmp_path)
    assert "is not the store of a campaign" in simulate(campaign, code=2, to=tmp_path)
    simulate(campaign)
    with locked(store):
        assert "is in use by" in simulate(campaign, "--runs", 9, code=2)
    assert "not the store of a study" in refusal("run", "quickstart", "-o", store)
    shutil.copytree(store, tmp_path / "copy.zarr", ignore=shutil.ignore_patterns(".*"))
    assert "can be read but not extended" in simulate(campaign, code=2, to=tmp_path / "copy.zarr")
    assert_same_runs(store, tmp_path / "copy.zarr")


def test_a_lost_chunk_is_an_error_until_it_is_restored(tmp_path, simulate, store):
    before = simulate(write_campaign(tmp_path))
    (store / "y" / "c.0").unlink()
    assert "missing or corrupt" in cpce("fit", store, "-o", tmp_path / "m.zarr", code=1).stderr
    cpce("status", store, "--verify", code=1)
    assert simulate(tmp_path / "campaign.toml").equals(before)
    assert len(calls(tmp_path)) == 8


def unpack(name, folder):
    with tarfile.open(Path(__file__).parent / "fixtures" / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "campaign.toml"


def test_what_format_1_misread_is_read_again_and_not_run_again(tmp_path, client, store):
    campaign = unpack("format-1-misread", tmp_path)
    before = load(store)
    assert (before.lift < 10).all()
    shutil.rmtree(store / "folders" / "5")
    with pytest.warns(CpceWarning, match=r"misread 5 runs \(0, 1, 2, 3, 4\)"):
        runs = run_campaign(campaign, store, client)
    np.testing.assert_allclose(runs.lift[:5], 4 * runs.inputs[:5, 0] ** 2, rtol=1e-5)
    assert runs.lift[5] == before.lift[5]
    assert runs.seconds.equals(before.seconds)


def test_format_2_opens_and_grows(tmp_path, simulate, store):
    campaign = unpack("format-2", tmp_path)
    before = load(store)
    runs = simulate(campaign, "--runs", 14)
    assert runs.isel(run=slice(12)).equals(before)
    a = runs.inputs[:, 0].where(runs.inputs[:, 0] <= 0.8)
    np.testing.assert_allclose(runs.y, 2.5 * a, rtol=1e-5)
    np.testing.assert_allclose(runs.v, a * runs.time, rtol=1e-4)


def test_format_1_opens_and_grows_and_a_newer_one_is_refused(tmp_path, simulate, store):
    unpack("format-1", tmp_path)
    before = load(store)
    assert "Runs: 9 of 12 done, 3 crashed" in cpce("status", store).stdout
    cpce("fit", store, "-o", tmp_path / "m.zarr", "--solver", "ols", "--degree", 1)
    runs = simulate(tmp_path / "campaign.toml", "--runs", 14)
    assert runs.isel(run=slice(12)).equals(before)
    assert runs.sizes["run"] == 14

    node = json.loads((store / "zarr.json").read_text())
    node["attributes"]["format_version"] = 3
    (store / "zarr.json").write_text(json.dumps(node))
    assert "Upgrade cpce-flow" in simulate(tmp_path / "campaign.toml", code=2)
    assert "Upgrade cpce-flow" in refusal("status", store)
    assert "Upgrade cpce-flow" in refusal("fit", store, "-o", tmp_path / "m.zarr")
