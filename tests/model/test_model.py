"""A model is complete: it answers from what it holds, whatever happens to the estimator later."""

import errno
import json
import pickle
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import special, stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.model.saved import folder
from cpce_flow.surrogate import training
from cpce_flow.surrogate.transforms import TRANSFORMS, Transform, TransformOption
from cpce_flow.uq.statistics import STATISTICS, Bars, Statistic, spread
from tests.commands.shell import cpce
from tests.problems import SYMMETRIC, points, wavy

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

X, NEW = points(24, 2, 0), points(5, 2, 1)
DECLARED = {"a": SYMMETRIC, "b": SYMMETRIC}
GROWTH = np.exp(3 * X[:, 0] + X[:, 1])
CURVES = X[:, :1] * np.arange(4) + np.abs(X[:, 1:])
QUICK = {"degree": 2, "solver": "ols", "method": "jackknife+"}


def forbid_fitting(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("Something was fitted.")

    monkeypatch.setattr(training, "fit_stack", refuse)
    monkeypatch.setattr(training, "solve", refuse)


def answers(model):
    """A limit of zero also asks for the fit without the logarithm."""
    with joblib.parallel_config(n_jobs=1):  # A worker would be free to fit.
        return model.propagate(quantiles=[], below=0), np.asarray(model.suggest(2, below=0))


@pytest.mark.parametrize(
    ("settings", "x", "y", "more"),
    [
        ({}, X, GROWTH, {}),
        ({}, (many := points(103, 1, 0)), wavy(many), {}),
        ({"reduce": True}, X[:12], CURVES[:12], {}),
        ({}, X, wavy(X), {"coarse": (cheap := points(30, 2, 2), 2 * wavy(cheap))}),
    ],
    ids=["logarithm", "runs in no fold", "components", "coarse runs"],
)
def test_the_default_answers_without_fitting(settings, x, y, more, monkeypatch, tmp_path):
    model = ConformalPCE([SYMMETRIC] * x.shape[1], **settings).fit(x, y, **more)
    forbid_fitting(monkeypatch)
    statistics, suggested = answers(model)
    model.save(tmp_path / "model")
    again = answers(ConformalPCE.load(tmp_path / "model"))
    xr.testing.assert_allclose(again[0], statistics, rtol=1e-9)
    np.testing.assert_array_equal(again[1], suggested)


def test_a_named_solver_saves_the_posterior_that_its_answers_need(monkeypatch, tmp_path):
    model = ConformalPCE(DECLARED, **QUICK).fit(X, GROWTH)
    copied = pickle.loads(pickle.dumps(model))
    model.save(tmp_path / "model")
    expected = answers(copied)[0]
    forbid_fitting(monkeypatch)
    for each in copied, ConformalPCE.load(tmp_path / "model"):
        xr.testing.assert_allclose(answers(each)[0], expected, rtol=1e-9)


def test_later_arguments_change_neither_the_model_nor_what_is_saved(tmp_path):
    model = ConformalPCE(DECLARED, **QUICK).fit(X, wavy(X))
    before, arguments = model.propagate(), model.get_params()
    other = {"c": stats.norm(9, 1), "d": stats.norm(9, 1)}
    model.set_params(inputs=other, transform="log", random_state=5, solver="lasso")
    model.save(tmp_path / "model")
    loaded = ConformalPCE.load(tmp_path / "model")
    for each in model, loaded:
        xr.testing.assert_allclose(each.propagate(), before, rtol=1e-9)
    assert list(loaded.inputs) == ["a", "b"]
    assert loaded.get_params() | {"inputs": DECLARED} == arguments


@pytest.mark.parametrize(
    ("key", "value"),
    [("single_output", False), ("grid", True), ("method", "split"), ("format_version", 2)],
)
def test_the_checksum_covers_the_attributes(key, value, tmp_path):
    ConformalPCE(**QUICK).fit(X, wavy(X)).save(tmp_path / "model")
    root = json.loads((file := tmp_path / "model" / "zarr.json").read_text())
    root["attributes"]["my_note"] = "A user's own attribute does no harm."
    file.write_text(json.dumps(root))
    ConformalPCE.load(tmp_path / "model")
    root["attributes"][key] = value
    file.write_text(json.dumps(root))
    with pytest.raises(InputError, match=r"damaged .its checksum"):
        ConformalPCE.load(tmp_path / "model")


def test_a_failed_save_names_the_path_and_keeps_the_older_model(monkeypatch, tmp_path):
    older, path = ConformalPCE(**QUICK).fit(X, wavy(X)), tmp_path / "model"
    older.save(path)

    def fill_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(zarr.Group, "create_array", fill_disk)
    with pytest.raises(OSError, match=r"No space left.*older model there is unchanged") as caught:
        ConformalPCE(**QUICK).fit(X, GROWTH).save(path)
    assert (str(path) in str(caught.value), caught.value.errno) == (True, errno.ENOSPC)
    np.testing.assert_array_equal(ConformalPCE.load(path).predict(NEW), older.predict(NEW))
    assert list(tmp_path.iterdir()) == [path]


def test_labelled_arrays_are_read_by_name():
    table = pd.DataFrame(X, columns=["a", "b"])
    y = pd.DataFrame({"wavy": wavy(X), "growth": GROWTH})
    expected = ConformalPCE(DECLARED, **QUICK).fit(table, y)
    swapped = xr.DataArray(X[:, ::-1], {"input": ["b", "a"]}, ("run", "input"))
    outputs = xr.DataArray(y.to_numpy().T, {"output": list(y)}, ("output", "run"))
    model = ConformalPCE(DECLARED, **QUICK).fit(swapped, outputs)
    assert list(model.output_names_) == ["wavy", "growth"]
    for given in swapped, swapped.T, swapped.to_dataset("input"):
        np.testing.assert_allclose(model.predict(given), expected.predict(table))
    with pytest.raises(InputError, match="X lacks an input"):
        model.predict(swapped.assign_coords(input=["b", "c"]))
    coded = swapped.drop_vars("input").assign_coords(name=("input", [b"b", b"a"]))
    for given in coded, swapped.to_dataset("input").assign(note=1.0):
        np.testing.assert_allclose(model.predict(given), expected.predict(table))
    with_ids = xr.DataArray(X[:2], {"run": ["first", "second"]}, ("run", "input"))
    np.testing.assert_allclose(model.predict(with_ids), expected.predict(X[:2]))
    limits = xr.DataArray([9.0, 1.0], {"output": ["growth", "wavy"]}, "output")
    assert model.propagate(quantiles=[], above=limits).above.values.tolist() == [1, 9]


def test_chosen_runs_void_the_guarantee_until_calibration_runs_follow(tmp_path):
    x = np.vstack([X, 0.8 + points(15, 2, 3) / 10, points(19, 2, 4)])
    chosen, calibration = np.repeat([[0, 1, 0], [0, 0, 1]], [24, 15, 19], axis=1).astype(bool)
    with pytest.warns(CpceWarning.of("chosen-runs"), match="15 of the runs were chosen"):
        model = ConformalPCE(DECLARED, **QUICK).fit(x, wavy(x), chosen=chosen)
    model.save(tmp_path / "model")
    for each in model, ConformalPCE.load(tmp_path / "model"):
        assert each.guarantee_ == each.predict_interval(NEW).guarantee == "none"
    assert [each.code for each in model._model.warnings] == ["chosen-runs"]
    model.fit(x, wavy(x), calibration=calibration, chosen=chosen)
    assert model.predict_interval(NEW).guarantee == "1-2alpha"
    assert model.fit(X, wavy(X), chosen=np.zeros(24)).guarantee_ == "1-2alpha"
    twice = np.vstack([x, x[chosen]])  # Only the copies, which are dropped, have the mark.
    assert model.fit(twice, wavy(twice), chosen=np.arange(73) >= 58).guarantee_ == "none"
    with pytest.raises(InputError, match=r"Row 24 .* as chosen and as a calibration run"):
        model.fit(x, wavy(x), calibration=chosen, chosen=chosen)
    with pytest.raises(InputError, match="chosen must be a mask"):
        model.fit(x, wavy(x), chosen=[24, 25])


def test_chosen_runs_do_not_shift_inferred_distributions():
    x = np.vstack([drawn := points(60, 2, 5), 0.9 + points(60, 2, 3) / 10])
    model = ConformalPCE(**QUICK).fit(x, x.sum(axis=1), chosen=np.arange(120) >= 60)
    expected = drawn.sum(axis=1).mean()
    assert model.describe()["mean"].item() == pytest.approx(expected, abs=0.01)
    assert model.propagate()["mean"][1].item() == pytest.approx(expected, abs=0.1)


def test_the_command_takes_a_file_of_chosen_runs(tmp_path):
    for name, x in {"runs": X, "near": 0.8 + points(8, 2, 3) / 10, "new": points(19, 2, 4)}.items():
        pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": wavy(x)}).to_csv(
            tmp_path / name, index=False
        )
    words = "fit", tmp_path / "runs", "--chosen", tmp_path / "near", "-o", tmp_path / "model"
    assert "none: runs were chosen" in cpce(*words, "--degree", 2).stdout
    assert folder.load(tmp_path / "model").runs.chosen.tolist() == [False] * 24 + [True] * 8
    repeated = cpce("predict", tmp_path / "model", tmp_path / "new").stderr
    assert "From the fit: 8 of the runs were chosen" in repeated
    assert "chosen-runs" not in cpce("describe", tmp_path / "model").stderr
    assert "1-2alpha" in cpce(*words, "--degree", 2, "--calibration", tmp_path / "new").stdout


@dataclass(frozen=True)
class Logit(Transform):
    needs = "outputs between 0 and 1"

    def apply(self, y):
        return special.logit(y)

    def undo(self, z):
        return special.expit(z)


def test_a_transform_and_a_statistic_need_only_their_registries(monkeypatch, tmp_path):
    monkeypatch.setitem(TRANSFORMS, "logit", TransformOption(Logit()))
    variance = Statistic(
        lambda subject: Bars(subject.moment(lambda *own: spread(*own) ** 2, 2)),
        "variance",
        "variance",
    )
    monkeypatch.setitem(STATISTICS, "variance", variance)
    y = special.expit(4 * X[:, 0])
    ConformalPCE(DECLARED, transform="logit").fit(X, y).save(tmp_path / "model")
    model, truth = ConformalPCE.load(tmp_path / "model"), special.expit(np.linspace(-4, 4, 10**5))
    np.testing.assert_allclose(
        model.predict_interval(NEW).upper, special.expit(4 * NEW[:, 0]), 1e-5
    )
    assert model.describe().variance.item() == pytest.approx(truth.var(), rel=1e-3)
    assert model.propagate().variance.values == pytest.approx(truth.var(), rel=1e-3)
    assert f"variance {truth.var():.3f}" in " ".join(
        cpce("propagate", tmp_path / "model").stdout.split()
    )
    with pytest.raises(InputError, match="'logit' needs outputs between 0 and 1"):
        model.fit(X, 2 * y)
