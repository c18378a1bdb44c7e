"""Small studies, and ways to run and compare them."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

from cpce_flow.study.definition.file import load_study
from cpce_flow.study.pipeline.graph import Graph
from cpce_flow.study.results.prepare import hold_store, tidy
from cpce_flow.study.results.status import case_status
from cpce_flow.study.results.summary import MEANS

WORKFLOWS = Path(__file__).resolve().parents[2] / "workflows"

SMALL = {
    "seed": 3,
    "replications": 6,
    "validation_points": 40,
    "reference_points": 500,
    "levels": [0.5, 0.9],
    "methods": ["reference", "bootstrap", "jackknife+", "full-conformal"],
    "resamples": 25,
    "model": "ishigami",
    "design_size": 30,
    "degree": 2,
    "solver": "ols",
    "block_size": 4,
    "tile_replications": 2,
    "tile_points": 25,
}

# Logs each point that it is run at. It fails where a file beside it says so.
LOGGING_MODEL = """
import json, os, time
from pathlib import Path
import numpy as np

FOLDER = Path(__file__).parent

def wave(x, pause=0.0):
    time.sleep(pause)
    with open(FOLDER / "calls.log", "a") as log:
        log.write(f"{os.getpid()} {len(x)} {x[0, 0]!r}\\n")
    y = np.sin(3 * x[:, 0]) + x[:, 0] * x[:, 1]
    if (FOLDER / "trouble.json").exists():
        for kind, values in json.loads((FOLDER / "trouble.json").read_text()).items():
            hit = np.isin(x[:, 0], values)
            if kind == "raise" and hit.any():
                raise ZeroDivisionError("no convergence")
            if kind == "crash" and hit.any():
                os._exit(3)
            y[hit] = np.nan
    return y
"""

OWN_MODEL = {
    "model": "model.py:wave",
    "inputs": {
        "a": {"law": "uniform", "lower": -1, "upper": 1},
        "b": {"law": "lognormal", "mean": 1, "std": 0.2},
    },
}


def toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{k}" = {toml_value(v)}' for k, v in value.items()) + "}"
    return json.dumps(value)


LINEAR, NOISY = "peers.py:linear", "peers.py:noisy"
# Two blocks, in as few files as that takes.
TINY = {"replications": 3, "block_size": 2, "validation_points": 12, "tile_points": None}


def write_study(folder, cases=None, **keys):
    """SMALL with these keys changed; None removes one."""
    tables = {"": SMALL | keys} | {f'[cases."{k}"]': v for k, v in (cases or {"one": {}}).items()}
    lines = []
    for header, table in tables.items():
        lines += [header, *(f"{k} = {toml_value(v)}" for k, v in table.items() if v is not None)]
    folder.mkdir(exist_ok=True)
    (folder / "study.toml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "study.toml"


def write_own_study(folder, cases=None, **keys):
    path = write_study(folder, cases, **OWN_MODEL | keys)
    (folder / "model.py").write_text(LOGGING_MODEL)
    return path


def write_peers(folder, more=""):
    """The users' methods of the tests, with more code after them."""
    folder.mkdir(exist_ok=True)
    (folder / "peers.py").write_text(Path(__file__).with_name("peers.py").read_text() + more)


def method_calls(folder):
    """How often each of those was fitted since the last look, if PEERS_LOG names this folder."""
    log = folder / "methods.log"
    names = log.read_text().split() if log.exists() else []
    log.unlink(missing_ok=True)
    return Counter(names)


def cause_trouble(folder, **first_inputs):
    values = {kind: [float(value) for value in each] for kind, each in first_inputs.items()}
    (folder / "trouble.json").write_text(json.dumps(values))


def model_calls(folder):
    """How often the model met each set of points."""
    log = folder / "calls.log"
    lines = log.read_text().splitlines() if log.exists() else []
    return Counter(line.split(" ", 1)[1] for line in lines)


def run_here(study, store, replications=None):
    """Runs the graph task by task in this process, and returns the tasks."""
    with hold_store(load_study(study, replications), store, print) as held:
        tasks = []
        for task in Graph(held.cases, held.lease):
            assert task().damage is None
            tasks.append(task)
        for stored in held.cases:
            if case_status(stored).done == stored.case.replications:
                tidy(stored)
    return tasks


def invent_store(folder, cases, metrics, labels=None, **keys):
    """A store of made-up metrics, for which nothing is fitted.

    `metrics(case)` gives the values of some variables. The others are 1, and all is done.
    `labels` renames methods.
    """
    study = load_study(write_study(folder, cases, keep_bounds=False, block_size=50, **keys))
    with hold_store(study, folder / "s.zarr", print) as held:
        for stored in held.cases:
            values = {"guarantee": "1-2alpha", "failure": "", "done": True} | metrics(stored.case)
            for name in stored.files.keys() & {*MEANS, "guarantee", "failure", "done"}:
                array = stored.files[name]
                filled = array.blank({})
                filled[...] = values.get(name, 1)
                array.write({}, filled, held.lease)
    labels = labels or {}
    root = json.loads((folder / "s.zarr" / "zarr.json").read_text(encoding="utf-8"))
    for record in root["attributes"]["study"]["cases"].values():
        for key in "methods", "stored_methods", "shared_by":
            record[key] = [labels.get(each, each) for each in record[key]]
        record["fits"] = {labels.get(each, each): fit for each, fit in record["fits"].items()}
    (folder / "s.zarr" / "zarr.json").write_text(json.dumps(root), encoding="utf-8")
    return folder / "s.zarr"


def result_files(store):
    """All files but those of the times and of the runs' own records."""
    paths = (path.relative_to(store) for path in store.rglob("*") if path.is_file())
    return [path for path in paths if not {".cpce", "seconds"} & set(path.parts)]


def assert_same_bytes(store, other):
    assert sorted(result_files(store)) == sorted(result_files(other))
    for path in result_files(store):
        assert (store / path).read_bytes() == (other / path).read_bytes(), path


def identities(store):
    """Changes for each file that is written again, even with the same content."""
    stats = {path: (store / path).stat() for path in result_files(store)}
    return {path: (stat.st_ino, stat.st_mtime_ns) for path, stat in stats.items()}


def load(store, case="one"):
    return xr.open_zarr(store, group=case, chunks=None).load()


def assert_same_numbers(one, other):
    assert set(one.variables) == set(other.variables)
    for name in set(one.variables) - {"seconds"}:
        if one[name].dtype.kind == "f":
            np.testing.assert_allclose(one[name], other[name], 1e-10, 1e-10, err_msg=name)
        else:
            assert one[name].values.tolist() == other[name].values.tolist(), name
