"""What a store holds, what it accepts later, and what it refuses."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import zarr

from cpce_flow import open_study
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.results.prepare import check_store
from cpce_flow.study.results.store import FORMAT_VERSION, read_store
from cpce_flow.study.results.verify import verify_store
from tests.study.studies import (
    LOGGING_MODEL,
    WORKFLOWS,
    assert_same_numbers,
    identities,
    load,
    model_calls,
    run_here,
    write_own_study,
    write_study,
)

DIMENSIONS = {
    "replication method level point": "lower upper",
    "replication method point": "method_prediction",
    "replication method": "method_error method_done",
    "replication point": "truth prediction nearest_distance",
    "replication method level": "coverage width_median width_spread width_error_correlation "
    "interval_score unbounded_share",
    "replication": "validation_error n_terms done",
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    run_here(write_study(folder), folder / "s.zarr")
    return folder / "s.zarr"


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "s.zarr")


def edit_root(store, **attributes):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= attributes
    (store / "zarr.json").write_text(json.dumps(root))


def test_plain_xarray_reads_it_without_warning_or_this_package(original):
    script = (
        "import sys, xarray as xr; sys.modules['cpce_flow'] = None; store = sys.argv[1]\n"
        "one = xr.open_zarr(store, group='one').load()\n"
        "assert one.identical(xr.open_datatree(store)['one'].to_dataset().load())\n"
        "assert one.identical(xr.open_zarr(store + '/one').load())\n"
        "assert one.done.all() and not one.lower.isnull().any()"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script, original], check=True)


def test_variables_are_lazy_and_labelled(original):
    tree = open_study(original)
    case = tree["one"].dataset
    for dims, names in DIMENSIONS.items():
        assert {case[name].dims for name in names.split()} == {tuple(dims.split())}
    assert all(variable.chunks for variable in case.data_vars.values())
    assert all(variable.attrs["long_name"] for variable in case.variables.values())
    assert tree.attrs["format_version"] == 2
    assert tree.attrs["study"]["cases"]["one"]["parameters"] == {"a": 7, "b": 0.07, "noise": 0}
    assert tree.attrs["versions"][0]["numpy"] == np.__version__


def test_zarr_and_the_tasks_read_the_same_values(original):
    for name, array in read_store(original)["one"].arrays.items():
        theirs = zarr.open_array(original / "one" / name, mode="r")[...]
        np.testing.assert_equal(array.read().tolist(), theirs.tolist())


def test_an_open_ended_law_leaves_the_metadata_valid_json(tmp_path):
    study = write_own_study(tmp_path, replications=1)
    law = '"truncated-normal", mean = 0, std = 1, lower = 0, upper = inf'
    study.write_text(study.read_text().replace('"uniform", "lower" = -1, "upper" = 1', law))
    run_here(study, tmp_path / "s.zarr")
    for path in (tmp_path / "s.zarr").rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    assert read_store(tmp_path / "s.zarr")["one"].case.distributions[0].support() == (0, np.inf)


def test_a_finished_store_is_left_alone(store, tmp_path):
    before = identities(store)
    assert run_here(write_study(tmp_path), store) == []
    assert identities(store) == before


@pytest.mark.parametrize("keep_bounds", [True, False])
def test_more_replications_compute_only_the_new_ones(tmp_path, keep_bounds):
    study, store = write_own_study(tmp_path, keep_bounds=keep_bounds), tmp_path / "s.zarr"
    run_here(study, store, 5)
    before = load(store)
    run_here(study, store, 9)
    assert set(model_calls(tmp_path).values()) == {1}
    assert load(store).isel(replication=slice(5)).identical(before)  # The times too.
    run_here(study, tmp_path / "clean.zarr", 9)
    assert_same_numbers(load(store), load(tmp_path / "clean.zarr"))


def test_a_new_case_is_added_and_an_absent_one_kept(store, tmp_path):
    before = {path: mark for path, mark in identities(store).items() if path.parts[0] == "one"}
    tasks = run_here(write_study(tmp_path, {"two": {"degree": 1}}), store)
    assert {task.case.name for task in tasks} == {"two"}
    assert before.items() <= identities(store).items()
    assert {name: bool(node.done.all()) for name, node in open_study(store).items()} == {
        "one": True,
        "two": True,
    }


def test_a_new_size_is_added_alone_and_judged_at_the_same_points(tmp_path):
    keys, store = {"methods": ["jackknife+"], "replications": 2}, tmp_path / "s.zarr"
    run_here(write_study(tmp_path, design_size=[30], **keys), store)
    tasks = run_here(write_study(tmp_path, design_size=[20, 30], **keys), store)
    assert {task.case.name for task in tasks} == {"one-20"}
    small, large = load(store, "one-20"), load(store, "one-30")
    assert (small.sizes["run"], large.sizes["run"]) == (20, 30)
    assert small.truth.identical(large.truth)


def test_fewer_replications_lose_none(store, tmp_path):
    with pytest.warns(CpceWarning, match="keeps the 6 replications"):
        assert run_here(write_study(tmp_path), store, 2) == []
    assert load(store).done.sum() == 6


def test_tiles_stay_as_they_were_made(store, tmp_path):
    with pytest.warns(CpceWarning, match="keeps block_size = 4"):
        run_here(write_study(tmp_path, block_size=2, tile_points=None), store, 7)
    assert load(store).done.encoding["chunks"] == (4,)
    assert load(store).done.sum() == 7


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 4},
        {"model": "franke"},
        {"design": "random"},
        {"design_size": 31},
        {"validation_points": 41},
        {"reference_points": 501},
        {"shared_validation": True},
        {"levels": [0.5, 0.8]},
        {"resamples": 26},
        {"degree": 1},
        {"solver": "lars"},
        {"residuals": "absolute"},
        {"parameters": {"b": 0.1}},
        {"streams": "other"},
        {"keep_bounds": False},
    ],
    ids=str,
)
def test_a_change_of_the_numbers_is_refused_by_its_key(store, tmp_path, change):
    before, study = identities(store), write_study(tmp_path, **change)
    for attempt in (lambda: run_here(study, store), lambda: check_store(load_study(study), store)):
        with pytest.raises(InputError, match=f"`{next(iter(change))}` = "):
            attempt()
    assert identities(store) == before


def test_an_edited_model_must_give_the_stored_outputs(tmp_path):
    study, store = write_own_study(tmp_path), tmp_path / "s.zarr"
    run_here(study, store, 2)
    (tmp_path / "model.py").write_text(LOGGING_MODEL.replace("3 * x", "3.000001 * x"))
    with pytest.raises(InputError, match="another `model`"):
        run_here(study, store)
    (tmp_path / "model.py").write_text(f"# Tidied.\n{LOGGING_MODEL}")
    with pytest.warns(CpceWarning, match="gives the stored outputs at 75 points"):
        run_here(study, store)
    assert load(store).done.sum() == 6


def test_a_table_may_move_but_not_change(tmp_path):
    text = (WORKFLOWS / "heat-sink" / "runs.csv").read_text()
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "b.csv").write_text(text.replace(",", ";"))
    keys = {"model": None, "methods": ["split"], "degree": 1}
    run_here(write_study(tmp_path, data="a.csv", **keys), tmp_path / "s.zarr", 2)
    run_here(write_study(tmp_path, data="b.csv", **keys), tmp_path / "s.zarr", 3)
    (tmp_path / "b.csv").write_text(text.rstrip() + "1\n")
    with pytest.raises(InputError, match="other numbers than `data`"):
        run_here(tmp_path / "study.toml", tmp_path / "s.zarr")


@pytest.mark.parametrize("kind", ["file", "folder", "zarr", "below a file"])
def test_what_is_not_a_store_is_never_touched(tmp_path, kind):
    study, path = write_study(tmp_path), tmp_path / "mine"
    if kind == "zarr":
        zarr.create_group(path)
    elif kind == "folder":
        path.mkdir()
        (path / "thesis.tex").write_text("precious")
    else:
        path.write_text("precious")
    before = sorted(tmp_path.rglob("*")), identities(tmp_path)
    with pytest.raises(InputError, match="mine"):
        run_here(study, path / "s.zarr" if kind == "below a file" else path)
    assert (sorted(tmp_path.rglob("*")), identities(tmp_path)) == before


def test_a_newer_format_is_refused(store, tmp_path):
    edit_root(store, format_version=FORMAT_VERSION + 1)
    for attempt in (lambda: open_study(store), lambda: run_here(write_study(tmp_path), store)):
        with pytest.raises(InputError, match="Upgrade cpce-flow"):
            attempt()


@pytest.mark.parametrize("names", [[], ["../outside"]])
def test_a_store_cannot_name_folders_outside_itself(store, tmp_path, names):
    record = read_store(store)["one"].case.record()
    edit_root(store, study={"cases": dict.fromkeys(names, record)})
    with pytest.raises(InputError, match="no run can have written"):
        verify_store(store, print)
    assert list(tmp_path.iterdir()) == [store]


def test_other_versions_are_named_and_recorded(store, tmp_path):
    (first,) = read_store(store).attributes["versions"]
    edit_root(store, versions=[first | {"numpy": "1.0"}])
    with pytest.warns(CpceWarning, match=r"begun with numpy 1\.0"):
        run_here(write_study(tmp_path), store, 7)
    assert read_store(store).attributes["versions"] == [first | {"numpy": "1.0"}, first]
