"""Methods that are added to a store, reordered or left out."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cpce_flow import open_study
from cpce_flow.conformal.methods import METHODS, calibrate
from cpce_flow.conformal.ranks import Options
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.pipeline.costs import added_bytes, store_bytes
from cpce_flow.study.pipeline.graph import Graph
from cpce_flow.study.pipeline.method_changes import OWN_KEYS
from cpce_flow.study.results.prepare import hold_store
from cpce_flow.study.results.store import read_store
from cpce_flow.study.results.summary import summarise
from cpce_flow.study.results.verify import verify_store
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.training import Training
from tests.commands.shell import cpce
from tests.study.studies import (
    LINEAR,
    NOISY,
    TINY,
    WORKFLOWS,
    assert_same_numbers,
    identities,
    load,
    method_calls,
    model_calls,
    run_here,
    write_own_study,
    write_peers,
    write_study,
)

ONE = TINY | {"replications": 1}


@pytest.fixture(autouse=True)
def _peers(tmp_path, monkeypatch):
    monkeypatch.setenv("PEERS_LOG", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_peers(tmp_path, "def broken(X, y, inputs, rng): ...")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


def assert_kept(before, after):
    """Bit for bit, with the times, which would differ if anything had been computed again."""
    after = after.sel({"method": before.method, "replication": before.replication})
    assert after[list(before.variables)].equals(before)


def assert_as_from_the_start(study, store):
    run_here(study, store.with_name("clean.zarr"))
    clean = load(store.with_name("clean.zarr"))
    assert_same_numbers(
        open_study(store)["one"].dataset.load().sel({"method": clean.method}), clean
    )
    assert verify_store(store, print).damaged == []


@pytest.mark.parametrize(
    ("first", "keys"),
    [
        (["split", NOISY], {"shared_validation": True}),
        ([NOISY], {"keep_bounds": False, "tile_points": 7}),
    ],
    ids=str,
)
def test_only_the_new_methods_are_computed(tmp_path, store, first, keys):
    run_here(write_own_study(tmp_path, methods=first, **TINY | keys), store)
    before, calls = load(store), model_calls(tmp_path)
    shutil.rmtree(store / ".cpce")
    method_calls(tmp_path)
    methods = [LINEAR, "cv+", *first]
    study = write_own_study(tmp_path, methods=methods, folds=5, **TINY | keys)
    run_here(study, store)
    assert (model_calls(tmp_path), method_calls(tmp_path)) == (calls, {"linear": 3})
    assert_kept(before, load(store))

    before = load(store)
    study = write_own_study(tmp_path, methods=["reference", *methods], folds=5, **TINY | keys)
    run_here(study, store)
    assert sum(int(call.split()[0]) for call in model_calls(tmp_path) - calls) == 500
    assert_kept(before, load(store))
    assert_as_from_the_start(study, store)


def test_the_expected_time_and_space_are_those_of_the_new_methods(tmp_path, store):
    def expected(methods, path):
        study = load_study(write_study(tmp_path, methods=methods, **TINY))
        with hold_store(study, path, print) as held:
            (stored,) = held.cases
            space = added_bytes(stored.case, stored.lacking_methods())
            return Graph(held.cases, held.lease).size()[1], space, store_bytes(stored.case)

    before = expected([LINEAR, "jackknife+"], store)
    run_here(tmp_path / "study.toml", store)
    seconds, space, total = expected([LINEAR, "jackknife+", "split"], store)
    assert seconds < before[0] / 10
    assert space == total - before[1] > 0


def test_a_half_finished_study_takes_a_method(tmp_path, store):
    keys = TINY | {"tile_points": 7, "keep_bounds": False}
    with hold_store(
        load_study(write_study(tmp_path, methods=["split", NOISY], **keys)), store, print
    ) as held:
        for task in Graph(held.cases, held.lease):
            task()
            if task.stage == "intervals" and task.parts[0].rows.start == 2:
                break
    assert load(store).done.values.tolist() == [True, True, False]
    study = write_study(tmp_path, methods=["split", NOISY, LINEAR, "cv+"], **keys)
    run_here(study, store)
    assert method_calls(tmp_path) == {"noisy": 3, "linear": 3}
    assert_as_from_the_start(study, store)


@pytest.mark.parametrize("keep_bounds", [True, False])
def test_adding_a_method_may_stop_at_any_write(tmp_path, store, monkeypatch, keep_bounds):
    """The store is of format 1, so that its upgrade is cut short too."""
    keys = ONE | {"keep_bounds": keep_bounds}
    (case,) = (
        study := load_study(write_study(tmp_path, methods=["cv+", "bootstrap"], **keys))
    ).cases
    with hold_store(replace(study, cases=(replace(case, format_version=1),)), store, print) as held:
        assert not any(task().damage for task in Graph(held.cases, held.lease))
    before, study = load(store), write_study(tmp_path, methods=["cv+", "bootstrap", LINEAR], **keys)
    assert "method_done" not in before
    rename, written, stops = Path.replace, set(), 0

    def stop_at_each_new_file(source, target):
        # Most metadata belong to arrays that are alike.
        kind = target.parent.name.startswith(("method", "s.zarr", "one")) and target.parent
        key = (kind, source.stat().st_size * bool(kind)) if target.name == "zarr.json" else target
        if key not in written:
            written.add(key)
            raise KeyboardInterrupt
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stop_at_each_new_file)
        while True:
            try:
                run_here(study, store)
                break
            except KeyboardInterrupt:
                stops += 1
            stored = read_store(store)["one"]
            assert stored.members["method"].read().tolist() == list(stored.case.methods)
            assert {"cv+", "bootstrap"} <= stored.finished_methods(0)[0]
            for rows, done in stored.finished_blocks():
                assert np.isfinite(
                    stored.arrays["coverage"].read({"replication": rows})[done]
                ).all()
    assert stops > 25
    assert_kept(before, load(store))
    assert_as_from_the_start(study, store)


@pytest.mark.filterwarnings("ignore:Case 'one' keeps the results")
def test_methods_may_be_reordered_left_out_and_listed_again(tmp_path, store):
    def run(methods, replications):
        return run_here(write_study(tmp_path, methods=methods, **TINY), store, replications)

    run([LINEAR, "split", "reference"], 1)
    before, unchanged = load(store), identities(store)
    assert run(["reference", "split", LINEAR], 1) == []
    with pytest.warns(CpceWarning, match="of linear, which `methods` leaves out. It is finished"):
        assert run(["split"], 1) == []
    assert identities(store) == unchanged

    method_calls(tmp_path)
    with pytest.warns(CpceWarning, match="of linear, which `methods` leaves out. It is not comp"):
        run(["split"], 3)
    found = open_study(store)["one"].dataset.load()
    assert not method_calls(tmp_path)
    assert found.done.all()
    assert found.method_done.sum("replication").values.tolist() == [1, 3, 1]
    assert_kept(before, load(store))
    (row,) = summarise(read_store(store), {"one": [0.9]})
    assert (row.method, row.done) == ("split", 3)
    assert row.means["interval_score"].value == pytest.approx(found.interval_score[:, 1, 1].mean())

    run([LINEAR, "split", "reference"], 3)
    assert method_calls(tmp_path) == {"linear": 2}
    assert_as_from_the_start(tmp_path / "study.toml", store)


def test_a_method_that_never_worked_leaves_no_trace(tmp_path, store):
    run_here(write_study(tmp_path, methods=["split"], **ONE), store)
    before = load(store)
    run_here(write_study(tmp_path, methods=["split", "peers.py:broken"], **ONE), store)
    assert not load(store).done.any()
    tasks = run_here(write_study(tmp_path, methods=["split"], **ONE), store)
    assert [task.stage for task in tasks] == ["metrics"]
    assert load(store).identical(before)


def test_a_run_that_only_marks_work_as_done_shows_its_progress(tmp_path, store):
    run_here(write_study(tmp_path, methods=["split"], **ONE), store)
    run_here(write_study(tmp_path, methods=["split", "peers.py:broken"], **ONE), store)
    cpce("run", write_study(tmp_path, methods=["split"], **ONE), "-o", store, "--workers", 1)
    assert load(store).done.all()


def test_stored_methods_keep_their_fits_and_new_ones_get_those_of_a_new_store(tmp_path, store):
    keys = ONE | {"model": "borehole", "solver": None, "degree": None, "design_size": 20}
    keys |= {"levels": [0.5], "streams": "same"}
    run_here(write_study(tmp_path, methods=["auto"], **keys), store)
    before = load(store)
    run_here(write_study(tmp_path, methods=["auto", "split"], **keys), store)
    assert_kept(before, before := load(store))
    methods = ["auto", "split", "full-conformal", "reference"]
    study = write_study(tmp_path, {"one": {}, "new": {}}, methods=methods, **keys)
    with pytest.warns(CpceWarning, match="split was begun with the solver auto, .* solver lars"):
        run_here(study, store)
    assert_kept(before, load(store))
    added, new = (load(store, name)[["lower", "method_prediction"]] for name in ("one", "new"))
    assert added.isel(method=[0, 2, 3]).equals(new.isel(method=[0, 2, 3]))
    with pytest.raises(InputError, match="`solver` = 'auto', which is now 'lars'"):
        run_here(write_study(tmp_path, methods=methods, **keys | {"solver": "lars"}), store)


def test_a_table_cannot_gain_the_reference_but_may_leave_it_out(tmp_path, store):
    keys = ONE | {"model": None, "data": str(WORKFLOWS / "heat-sink" / "runs.csv"), "degree": 1}
    keys |= {"reference_points": 50, "validation_points": None}
    cases = {"one": {"methods": ["split"]}, "two": {"methods": ["reference", "split"]}}
    run_here(write_study(tmp_path, cases, **keys), store)
    with pytest.raises(InputError, match="no method reference, which would take rows"):
        run_here(write_study(tmp_path, {"one": cases["two"]}, **keys), store)
    with pytest.warns(CpceWarning, match="keeps the results of reference"):
        assert run_here(write_study(tmp_path, {"two": cases["one"]}, **keys), store) == []


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at .cpce")
def test_a_new_method_does_not_take_the_name_of_a_users_variable(tmp_path, store):
    run_here(write_study(tmp_path, methods=[LINEAR], **ONE), store)
    xr.Dataset({"n_terms": ("replication", [7])}).to_zarr(store, group="one", mode="a")
    with pytest.raises(InputError, match="a variable of your own as one/n_terms"):
        run_here(write_study(tmp_path, methods=[LINEAR, "split"], **ONE), store)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_reads_no_key_that_may_change_while_it_is_stored(method):
    class Watched(Options):
        def __getattribute__(self, name):
            read.add(name)
            return super().__getattribute__(name)

    read, rng = set(), np.random.default_rng(0)
    options, x = Watched(resamples=3, grid_points=3), rng.random((12, 2))
    read.clear()
    training = Training.build(x, np.exp(x.sum(axis=1)), None, Recipe(degree=2, solver="lars"))
    calibrate(method, training, options, rng).bounds(x[:1], [0.5])
    assert [key for key in read & OWN_KEYS.keys() if method not in OWN_KEYS[key]] == []
