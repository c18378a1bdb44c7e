"""Nominal values, constants and inputs that only expressions use, on their way into a model."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.formats.inputs import inputs_text
from cpce_flow.inputs.nominal import nominal_range, unit_of
from cpce_flow.model.saved import folder
from cpce_flow.runs.tables import as_arguments, read_distributions
from tests.commands.shell import QUICK, cpce, frame_of, refusal, save

RUN = """
width = { law = "normal", nominal = [5, 15], cov = 0.2, unit = "mm" }
height = { nominal = [15, 25] }
length = { nominal = 120.5 }
load = { law = "gumbel", mean = 900, std = 500, lower = 0, correlation = { width = 0.8 } }
gravity = 9.81
"""
STRENGTH = """
strength = { law = "lognormal", mean = 350, cov = 0.1, unit = "MPa", correlation = { load = 0.3 } }
"""
NOT_RUN = CpceWarning.of("input-not-in-runs")


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(RUN)
    Path("all.toml").write_text(STRENGTH + RUN)
    x = frame_of(cpce("design", "run.toml", "-n", 60))
    return x.assign(stress=x.load * x.length / x.width / x.height)


def assert_is_whole(inputs):
    whole = inputs.whole
    assert inputs.names == ("width", "height", "length", "load")
    assert (whole.names[4:], whole.constants) == (("strength",), {"gravity": 9.81})
    assert whole.correlation[3].tolist() == [0.8, 0, 0, 1, 0.3]
    assert 0.3 < inputs.correlation[3, 0] < 0.5
    assert list(map(unit_of, whole.distributions)) == ["mm", "", "", "", "MPa"]
    assert nominal_range(whole.distributions[0]) == (5, 15)


def test_a_design_has_the_weakened_correlation_and_the_fixed_value(runs):
    x = frame_of(cpce("design", "run.toml", "-n", 4000))
    rng = np.random.default_rng(0)
    scatter, other = rng.multivariate_normal([0, 0], [[1, 0.8135], [0.8135, 1]], 10**5).T
    expected = stats.spearmanr(rng.uniform(5, 15, 10**5) * (1 + 0.2 * scatter), other).statistic
    assert stats.spearmanr(x.width, x.load).statistic == pytest.approx(expected, abs=0.04)
    assert ({*x.length}, x.load.min() > 0) == ({120.5}, True)


@pytest.mark.parametrize("settings", [(), QUICK])
def test_a_model_keeps_the_whole_file(runs, settings):
    table = save(runs.assign(gravity=9.81)[["gravity", *runs]], "runs.csv", index=True)
    said = cpce("fit", table, "--inputs", "all.toml", "-o", "m.zarr", *settings)
    assert "no column for 'strength'" in said.stderr
    assert "contradict" not in said.stderr
    assert "constant-input" not in said.stderr
    assert_is_whole(folder.load(Path("m.zarr")).inputs)
    text = cpce("describe", "m.zarr").stdout
    for fact in ("width from 5 to 15 mm", "strength in MPa", "gravity = 9.81", "strength, which"):
        assert fact in text
    folder.save(folder.load(Path("m.zarr")), Path("again.zarr"))
    whole = folder.load(Path("again.zarr")).inputs.whole
    Path("back.toml").write_text(inputs_text(whole.by_name, whole.constants, whole.correlation))
    cpce("fit", table, "--inputs", "back.toml", "-o", "m.zarr", *QUICK)
    assert_is_whole(folder.load(Path("m.zarr")).inputs)


def test_predicting_still_needs_no_scipy_stats(runs):
    cpce("fit", save(runs, "runs.csv"), "--inputs", "all.toml", "-o", "m.zarr")
    command = "-X importtime -m cpce_flow predict m.zarr runs.csv --workers 1".split()  # noqa: SIM905
    imports = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert "scipy.stats" not in imports.stderr


def test_a_model_without_the_newer_attributes_opens(runs):
    cpce("fit", save(runs, "runs.csv"), "--inputs", "all.toml", "-o", "m.zarr", *QUICK)
    path, newer = (
        Path("m.zarr/zarr.json"),
        {"constants", "expression_inputs", "declared_correlation"},
    )
    node = json.loads(path.read_text())
    attributes = {key: value for key, value in node["attributes"].items() if key not in newer}
    attributes["checked"] = [key for key in attributes["checked"] if key not in newer]
    members = folder.zarr.open_group("m.zarr", mode="r").members(max_depth=1)
    arrays = {name: each[:] for name, each in members if isinstance(each, folder.zarr.Array)}
    attributes["sha256"] = folder._checksum(arrays, attributes)
    path.write_text(json.dumps(node | {"attributes": attributes}))
    inputs = folder.load(Path("m.zarr")).inputs
    assert inputs.whole is inputs


@pytest.mark.parametrize(
    ("change", "spare"),
    [
        (lambda runs: runs.rename(columns={"height": "h"}), "h"),
        (lambda runs: runs.assign(grade=["a", "b"] * 30)[["grade", *runs]], "grade"),
        # This column would be taken for the output.
        (lambda runs: runs.drop(columns="stress").rename(columns={"load": "laod"}), "laod"),
    ],
)
def test_a_column_that_could_be_the_lacking_input_is_refused(runs, change, spare):
    message = refusal("fit", save(change(runs), "runs.csv"), "--inputs", "all.toml", "-o", "m.zarr")
    assert "has no column 'strength'" in message
    assert f"account for {spare!r}" in message


def test_such_a_column_can_be_ignored(runs):
    save(runs.assign(mass=runs.width * runs.height), "runs.csv")
    arguments = "fit", "runs.csv", "--inputs", "all.toml", "-o", "m.zarr", "--target", "stress"
    assert "'mass'" in refusal(*arguments)
    cpce(*arguments, "--ignore", "mass", *QUICK)


def test_a_lacking_input_may_not_be_an_output(runs):
    save(runs.drop(columns="stress"), "x.csv"), save(runs.stress.rename("strength"), "y.csv")
    arguments = "fit", "x.csv", "--responses", "y.csv", "--inputs", "all.toml", "-o", "m.zarr"
    assert "Rename one" in refusal(*arguments)


@pytest.mark.parametrize(("heading", "differs"), [("width [m]", True), ("width (mm)", False)])
def test_a_column_in_another_unit_is_doubted(runs, heading, differs):
    table = save(runs.rename(columns={"width": heading}), "runs.csv")
    said = cpce("fit", table, "--inputs", "run.toml", "-o", "m.zarr", *QUICK).stderr
    assert ("is declared in mm" in said) == differs


def estimator():
    inputs = {
        "strength": {"law": "lognormal", "mean": 350, "cov": 0.1, "unit": "MPa"},
        "gravity": 9.81,
        "width": {"law": "normal", "nominal": [5, 15], "cov": 0.2, "unit": "mm"},
        "height": {"nominal": (15, 25)},
        "length": {"nominal": 120.5},
        "load": {"law": "gumbel", "mean": 900, "std": 500, "lower": 0},
    }
    correlation = np.eye(5)
    correlation[4, :2] = correlation[:2, 4] = 0.3, 0.8
    return ConformalPCE(inputs, correlation=correlation, degree=2, solver="ols")


@pytest.mark.parametrize("convert", [pd.DataFrame, pd.DataFrame.to_xarray])
def test_python_keeps_all_through_cloning_saving_and_refitting(runs, convert):
    X = convert(runs.drop(columns="stress"))
    with pytest.warns(NOT_RUN, match="'strength'"):
        first = clone(estimator()).fit(X, runs.stress)
    first.save("m.zarr")
    inputs, correlation = as_arguments(folder.load(Path("m.zarr")).inputs)
    with pytest.warns(NOT_RUN):
        again = estimator().set_params(inputs=inputs, correlation=correlation).fit(X, runs.stress)
    for model in (first, again):
        assert_is_whole(model._model.inputs)
    assert np.array_equal(first.predict(X), again.predict(X))


def test_python_refuses_what_may_be_a_mistake(runs):
    X, y = runs.drop(columns="stress"), runs.stress
    for table in (X.rename(columns={"height": "h"}), X.assign(h=1.0).to_xarray()):
        with pytest.raises(InputError, match=r"X lacks an input.*leave 'h' out"):
            estimator().fit(table, y)
    with pytest.raises(InputError, match="give X as a DataFrame"):
        estimator().fit(X.to_numpy(), y)
    with pytest.raises(InputError, match="both among the inputs and an output"):
        estimator().fit(X, y.rename("strength"))
    with pytest.raises(InputError, match="only constants"):
        ConformalPCE({"gravity": 9.81}).fit(X, y)
    with pytest.warns(CpceWarning.of("unused-column"), match="'load' as constant"):
        ConformalPCE({"height": {"nominal": [15, 25]}, "load": 1}).fit(X, X.height)


def test_a_number_that_replaces_a_distribution_is_one_point():
    (distribution,), names = read_distributions({"load": 3})
    assert (names, distribution.ppf([1e-9, 0.999]).tolist()) == (["load"], [3, 3])
