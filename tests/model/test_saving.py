import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.conformal.methods import METHODS
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.model.saved import folder
from tests.estimator.test_interface import NEW, X, Y, quick
from tests.problems import SYMMETRIC

PREDICT = """
import sys, numpy as np
from cpce_flow import ConformalPCE
for path in sys.argv[2:]:
    found = ConformalPCE.load(path).predict_interval(np.load(sys.argv[1]), [0.5, 0.9])
    np.savez(path + ".npz", **{name: found[name].values for name in found})
"""


@pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")
def test_every_method_predicts_identically_in_a_new_process(tmp_path):
    laws = {"a": SYMMETRIC, "b": stats.truncnorm(-1, 1)}
    models = [ConformalPCE(laws, degree=3, method=method, grid_points=5) for method in METHODS]
    models += [ConformalPCE(), quick(), ConformalPCE(method="full-conformal")]
    paths = [tmp_path / f"{k}.zarr" for k in range(len(models))]
    for model, path in zip(models, paths, strict=True):
        model.fit(X, pd.DataFrame({"up": Y, "down": -Y})).save(path)
    np.save(tmp_path / "new.npy", NEW[:2])
    subprocess.run([sys.executable, "-c", PREDICT, tmp_path / "new.npy", *paths], check=True)
    for model, path in zip(models, paths, strict=True):
        expected = model.predict_interval(NEW[:2], [0.5, 0.9])
        with np.load(f"{path}.npz") as found:
            for name in expected:
                np.testing.assert_array_equal(found[name], expected[name], err_msg=model.method)
        assert ConformalPCE.load(path).describe().identical(model.describe())


def test_a_loaded_model_can_be_fitted_again(tmp_path):
    model = quick(inputs=[SYMMETRIC, stats.truncnorm(-1, np.inf)], degree=np.int64(2), q_norm=0.8)
    model.fit(X, Y).save(tmp_path / "m")
    assert np.array_equal(
        ConformalPCE.load(tmp_path / "m").fit(X, Y).predict(NEW), model.predict(NEW)
    )


def test_a_distribution_of_the_users_own_class_is_saved_as_a_table(tmp_path):
    skewed = stats.rv_histogram(([1, 4], [-1.0, 0, 1]))()
    model = quick(inputs=[skewed] * 2).fit(X, Y)
    with pytest.warns(CpceWarning, match="saved as a table"):
        model.save(tmp_path / "m")
    loaded = ConformalPCE.load(tmp_path / "m")
    assert np.array_equal(loaded.predict(NEW), model.predict(NEW))
    np.testing.assert_allclose(loaded.propagate().quantiles, model.propagate().quantiles, atol=0.01)


@pytest.fixture
def saved(tmp_path):
    quick().fit(X, Y).save(tmp_path / "model.zarr")
    return tmp_path / "model.zarr"


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_the_runs_and_the_expansion_by_name(saved):
    tree, model = xr.open_datatree(saved, engine="zarr"), quick().fit(X, Y)
    assert xr.open_zarr(saved).attrs["format_version"] == 4
    assert all(array.long_name for node in tree.subtree for array in node.data_vars.values())
    np.testing.assert_array_equal(tree["run_inputs"].sel(input="x2"), X[:, 1])
    np.testing.assert_array_equal(tree["outputs/coefficient"], model.describe().coefficient[0])


def test_saving_replaces_a_model_and_nothing_else(saved):
    other = quick().fit(X, -Y)
    other.save(saved)
    assert np.array_equal(ConformalPCE.load(saved).predict(NEW), other.predict(NEW))
    assert list(saved.parent.iterdir()) == [saved]
    (saved / "notes.txt").write_text("mine")
    for path, message in (
        (saved, "notes.txt"),
        (saved.parent, "not a saved model"),
        (saved / "notes.txt", "not a saved model"),
    ):
        with pytest.raises(InputError, match=message):
            other.save(path)
    assert (saved / "notes.txt").read_text() == "mine"


def test_a_failed_save_leaves_the_earlier_model(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(folder.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        quick().fit(X, -Y).save(saved)
    assert np.array_equal(ConformalPCE.load(saved).predict(NEW), quick().fit(X, Y).predict(NEW))
    assert list(saved.parent.iterdir()) == [saved]


def test_a_newer_format_is_refused(saved):
    root = json.loads((saved / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (saved / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match=r"format 4.* Upgrade"):
        ConformalPCE.load(saved)


@pytest.mark.parametrize("keep", [None, 0, 100])
def test_a_lost_or_cut_chunk_is_noticed(saved, keep):
    chunk = saved / "fits" / "coefficient" / "c" / "0" / "0"
    chunk.unlink() if keep is None else chunk.write_bytes(chunk.read_bytes()[:keep])
    with pytest.raises(InputError, match="is damaged"):
        ConformalPCE.load(saved)


def test_what_is_no_model_is_named(tmp_path):
    for path, message in (tmp_path, "is not a saved model"), (tmp_path / "x", "does not exist"):
        with pytest.raises(InputError, match=message):
            ConformalPCE.load(path)


def test_a_model_of_40_runs_takes_under_500_kb(tmp_path):
    x = np.random.default_rng(0).uniform(size=(40, 6))
    ConformalPCE().fit(x, np.abs(x[:, 0] - x[:, 1]) + np.sin(x.sum(axis=1))).save(tmp_path)
    assert (tmp_path / "remainders").exists()
    assert sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file()) < 500_000
