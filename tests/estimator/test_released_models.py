"""Models that a release saved must open, and predict as they did. Never regenerate the archive.

It holds a model for each method, and `expected.json` with their results at `POINTS`.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from cpce_flow import ConformalPCE

POINTS, LEVELS = [[0.2, 1.1], [-0.6, 0.8]], [0.5, 0.8]
NAMES = [
    "default", "declared", "split", "jackknife+", "cv+", "bootstrap", "full-conformal-ols",
    "full-conformal", "full-conformal-grid", "full-conformal-refit", "full-conformal-brent",
    "full-conformal-vote", "naive-jackknife+", "naive-full-conformal",
]  # fmt: skip


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).parent / "fixtures" / "models-format-1.zip", folder)
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_a_model_of_format_1_opens_whole(released, name):
    expected = json.loads((released / "expected.json").read_text())[name]
    model = ConformalPCE.load(released / f"{name}.zarr")
    found = {**model.predict_interval(POINTS, LEVELS), **model.describe()}
    assert model.guarantee_ == expected.pop("guarantee")
    assert {"lower", "upper", "prediction", "coefficient"} <= set(expected)
    for variable, values in expected.items():
        np.testing.assert_allclose(found[variable].astype(float), values, rtol=1e-5, atol=1e-12)
