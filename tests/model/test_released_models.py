"""Models that a release saved must open, and predict as they did. Never regenerate the archives.

Each holds a model for each method, and `expected.json` with their results at `POINTS`.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from cpce_flow import ConformalPCE
from cpce_flow.model.fitting import fit
from cpce_flow.model.settings import Settings
from cpce_flow.model.validation import cross_validate
from cpce_flow.uq.propagation import propagate
from cpce_flow.uq.questions import Given

POINTS, LEVELS = [[0.2, 1.1], [-0.6, 0.8]], [0.5, 0.8]
NAMES = [
    "default", "declared", "split", "jackknife+", "cv+", "bootstrap", "full-conformal-ols",
    "full-conformal", "full-conformal-grid", "full-conformal-refit", "full-conformal-brent",
    "full-conformal-vote", "naive-jackknife+", "naive-full-conformal",
]  # fmt: skip
NAMES_OF_FORMAT_2 = [
    *(name for name in NAMES if name != "declared"),
    "adaptive", "default-cv+", "log", "groups", "grid", "reduced", "labels",
]  # fmt: skip
ARCHIVES = {"1": "models-format-1.zip", "2": "models-format-2.tar.xz"}

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for version, archive in ARCHIVES.items():
        only_data = {"filter": "data"} if ".tar" in archive else {}
        shutil.unpack_archive(
            Path(__file__).parent / "fixtures" / archive, folder / version, **only_data
        )
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_format_1_is_saved_again_with_identical_results(released, name, tmp_path):
    old = ConformalPCE.load(released / "1" / f"{name}.zarr")
    old.save(tmp_path / "new.zarr")
    new = ConformalPCE.load(tmp_path / "new.zarr")
    assert new.predict_interval(POINTS, LEVELS).identical(old.predict_interval(POINTS, LEVELS))
    assert new.describe().identical(old.describe())


@pytest.mark.parametrize(
    ("version", "name"),
    [*(("1", name) for name in NAMES), *(("2", name) for name in NAMES_OF_FORMAT_2)],
)
def test_a_model_opens_whole(released, version, name):
    expected = json.loads((released / version / "expected.json").read_text())[name]
    model = ConformalPCE.load(released / version / f"{name}.zarr")
    found = {**model.predict_interval(POINTS, LEVELS), **model.describe()}
    assert model.guarantee_ == expected.pop("guarantee")
    assert {"lower", "upper", "prediction", "coefficient"} <= set(expected)
    for variable, values in expected.items():
        np.testing.assert_allclose(found[variable].astype(float), values, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *(("1", name) for name in ("default", "declared", "split", "full-conformal-vote")),
        *(("2", name) for name in ("default", "split", "log", "groups", "reduced", "labels")),
    ],
)
def test_a_model_answers_every_question_as_a_new_fit_to_its_runs(released, version, name):
    old = ConformalPCE.load(released / version / f"{name}.zarr")
    runs, limit = old._model.runs, float(np.median(old._model.runs.y))
    new = fit(runs, old._model.inputs, old._model.asked)
    found, expected = (
        propagate(each, Given(above=[limit]), [0.5], 0.9) for each in (old._model, new)
    )
    spread = runs.y.std(axis=0).max()
    np.testing.assert_allclose(found["mean"][..., 1], expected["mean"][..., 1], atol=0.05 * spread)
    assert np.isfinite(found.failure_probability).all()
    assert len(old.suggest(2, above=limit)) == 2
    check = cross_validate(old._model, [0.5])
    if (errors := old._model.outputs.predictor.errors) is not None and name != "log":
        np.testing.assert_allclose(check.errors[:, 0], errors, atol=1e-8 * spread)
        predictions = old._model.predict(check.x)
        assert name != "split" or np.allclose(check.prediction, predictions)


@pytest.mark.parametrize("name", ["default", "grid", "groups", "reduced", "labels"])
def test_the_solver_bayes_still_fits_what_format_2_stored(released, name):
    old = ConformalPCE.load(released / "2" / f"{name}.zarr")._model
    new = fit(old.runs, old.inputs, Settings.of(old.asked.parameters | {"solver": "bayes"}))
    x = np.random.default_rng(0).permuted(old.runs.x, axis=0)
    found, expected = (each.intervals(x, LEVELS, False, None) for each in (new, old))
    np.testing.assert_allclose(found.prediction, expected.prediction, atol=1e-6)
    # A new fit thins its covariance, which moves the bounds a little.
    for part in "lower", "upper":
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part), atol=5e-3)
