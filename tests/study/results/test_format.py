"""A store of format 1, with the files that made it and its summary. Every release must open it."""

import json
import tarfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cpce_flow import open_study
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.pipeline.graph import Graph
from cpce_flow.study.results.prepare import hold_store
from cpce_flow.study.results.printing import records_text
from cpce_flow.study.results.status import read_status
from cpce_flow.study.results.store import read_store
from cpce_flow.study.results.summary import summarise
from cpce_flow.study.results.verify import verify_store
from tests.study.studies import (
    LINEAR,
    assert_same_numbers,
    load,
    run_here,
    write_peers,
    write_study,
)

CASES = ("standard", "own-model", "table")


@pytest.fixture
def store(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "study.zarr"


@pytest.mark.filterwarnings("error")
def test_it_opens_whole(store):
    tree = open_study(store).load()
    assert set(tree.children) == set(CASES)
    assert read_status(store).verdict == "Complete."
    assert verify_store(store, print).damaged == []
    for name, stored in read_store(store).cases.items():
        case = tree[name].dataset
        assert case.done.values.tolist() == [True] * 3
        surrogate = stored.training(2).surrogate
        np.testing.assert_allclose(
            surrogate.predict(case.validation_inputs[2].values), case.prediction[2]
        )
        np.testing.assert_array_equal(stored.case.terms, case.terms)


def test_its_summary_is_unchanged(store):
    found = json.loads(records_text(summarise(read_store(store)), "json"))
    expected = json.loads((store.parent / "summary.json").read_text())
    for row, old in zip(found, expected, strict=True):
        assert {key: row[key] for key in old} == pytest.approx(old)


@pytest.mark.filterwarnings("ignore:The store was begun with")
def test_it_can_be_extended_from_the_same_streams(store, tmp_path):
    before = {name: load(store, name) for name in CASES}
    for path in (store, tmp_path / "new.zarr"):
        run_here(tmp_path / "study.toml", path, 4)
    for name, old in before.items():
        extended, new = load(store, name), load(tmp_path / "new.zarr", name)
        assert extended.done.all()
        assert extended.isel(replication=slice(3)).identical(old)
        for variable in ("design_inputs", "validation_inputs", "truth"):
            np.testing.assert_allclose(extended[variable], new[variable], rtol=1e-12)
    assert read_store(store).attributes["format_version"] == 1


@pytest.mark.filterwarnings("ignore:The store was begun with")
def test_it_takes_new_methods(store, tmp_path):
    before, study = {name: load(store, name) for name in CASES}, tmp_path / "study.toml"
    write_peers(tmp_path)
    study.write_text(study.read_text().replace("methods = [", f'methods = ["{LINEAR}", "cv+", '))
    for chunk in ("done", "failure"):  # One block is left unfinished.
        (store / "standard" / chunk / "c.1").unlink()
    with pytest.warns(UserWarning, match="'own-model' was begun .* no predictions of split"):
        tasks = run_here(study, store)
    assert {part.step for task in tasks for part in task.parts} == {"intervals", "metrics"}
    assert open_study(store).load().attrs["format_version"] == 2
    assert verify_store(store, print).damaged == []
    run_here(study, tmp_path / "new.zarr")
    for name, old in before.items():
        found, new = load(store, name), load(tmp_path / "new.zarr", name)
        kept = found[list(old.variables)].sel({"method": old.method})
        assert kept.isel(replication=slice(2)).equals(old.isel(replication=slice(2)))
        if name == "own-model":
            new.method_prediction[:, 2], new.method_error[:, 2] = np.nan, np.nan
        assert_same_numbers(found.sel({"method": new.method}), new)


FREE = {"design_size": 12, "degree": None, "levels": [0.5], "replications": 1, "folds": 3}
FREE |= {"model": "franke", "validation_points": 5, "block_size": 1, "tile_replications": 1}


def released_store(folder, methods):
    """What a release of format 1 wrote: the numbers of "bayes", under the name "auto"."""
    study = load_study(write_study(folder, methods=methods, solver="bayes", **FREE))
    study = replace(study, cases=(replace(study.cases[0], format_version=1),))
    with hold_store(study, folder / "old.zarr", print) as held:
        for task in Graph(held.cases, held.lease):
            task()
    root = json.loads((held.path / "zarr.json").read_text())
    record = root["attributes"]["study"]["cases"]["one"]
    record["solver"] = "auto"
    for key in [
        "format_version",
        "stored_methods",
        "shared_by",
        "tile_methods",
        "user_methods",
        "fits",
    ]:
        del record[key]
    (held.path / "zarr.json").write_text(json.dumps(root))
    return held.path


def numbers(folder, name, methods, solver):
    """Runs two replications into a store. Returns them, and the warnings that name a solver."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run_here(write_study(folder, methods=methods, solver=solver, **FREE), folder / name, 2)
    return load(folder / name), [str(w.message) for w in caught if "solver" in str(w.message)]


@pytest.mark.parametrize("solver", [None, "auto", "bayes"])
def test_its_default_goes_on_with_the_released_solver(tmp_path, solver):
    released_store(tmp_path, ["auto"])
    found, said = numbers(tmp_path, "old.zarr", ["auto"], solver)
    bayes, _ = numbers(tmp_path, "bayes.zarr", ["auto"], "bayes")
    assert_same_numbers(found, bayes[list(found.variables)])
    assert len(said) == (solver != "bayes")
    assert all("adaptive was begun with the solver bayes" in each for each in said)


def test_a_default_that_is_added_gets_the_new_solver(tmp_path):
    store, both = released_store(tmp_path, ["cv+"]), ["cv+", "auto"]
    with pytest.warns(UserWarning, match=r"cv\+ was begun with the solver bayes"):
        run_here(write_study(tmp_path, methods=both, solver=None, **FREE), store)
    found, _ = numbers(tmp_path, "old.zarr", both, None)  # By now it has format 2.
    bayes, auto = (numbers(tmp_path, f"{each}.zarr", both, each)[0] for each in ("bayes", "auto"))
    for place, expected, other in (0, bayes, auto), (1, auto, bayes):
        np.testing.assert_allclose(found.lower[:, place], expected.lower[:, place], rtol=1e-10)
        assert not np.allclose(found.lower[:, place], other.lower[:, place])
    np.testing.assert_allclose(found.prediction, bayes.prediction, rtol=1e-10)
