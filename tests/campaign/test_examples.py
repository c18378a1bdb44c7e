"""The examples, on the real programs, against closed forms and fresh runs."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

from cpce_flow import ConformalPCE
from tests.campaign.campaigns import WORKFLOWS, load, require
from tests.commands.shell import cpce, json_of


def three_commands(name, folder, simulate, store, fresh):
    """Returns the runs, and each output's coverage on that many fresh ones."""
    example, model = shutil.copytree(WORKFLOWS / name, folder / name), folder / "model.zarr"
    file = example / "campaign.toml"
    file.write_text(file.read_text().replace("runs = 150", "runs = 40"))  # Fewer coarse runs
    runs = simulate(file)
    assert runs.done.all()
    cpce("fit", store, "-o", model)
    cpce("report", model, "-o", folder / "report.html")
    assert "1-2alpha" in (folder / "report.html").read_text(encoding="utf-8")
    cpce("design", example / "inputs.toml", "-n", fresh, "--seed", 2, "-o", folder / "new.csv")
    new = "--runs", 0, "--points", folder / "new.csv"
    file.write_text(re.sub(r"(?s)\[coarse\].*?\n\n", "", file.read_text()))
    simulate(file, *new, to=folder / "new.zarr")
    found = json_of("validate", model, folder / "new.zarr")
    assert found[0]["rows"] == fresh
    return runs, [each["coverage"] for each in found]


def test_the_circuit(tmp_path, simulate, store):
    require("ngspice")
    runs, coverages = three_commands("circuit", tmp_path, simulate, store, 60)
    r1, r2, c1, c2, amplification = runs.inputs.values.T[..., None]

    def decibels(frequency):
        s, k = 2j * np.pi * frequency, amplification / (1 + amplification)
        damping = c2 * (r1 + r2) + r1 * c1 * (1 - k)
        return 20 * np.log10(np.abs(k / (1 + s * damping + s**2 * r1 * r2 * c1 * c2)))

    np.testing.assert_allclose(runs.gain, decibels(np.logspace(2, 4, 51)), atol=1e-6)
    np.testing.assert_allclose(decibels(runs.cutoff.values[:, None]), -3.0103, atol=1e-4)
    assert coverages[0] >= 0.8
    assert np.mean(coverages) >= 0.85


def test_the_bracket(tmp_path, simulate, store, monkeypatch):
    """Timoshenko's beam, along the sections' centres, is right to a few per cent."""
    require("ccx")
    # Each run calls python3, which is slow to start if it is a shim such as pyenv's.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    runs, coverages = three_commands("bracket", tmp_path, simulate, store, 15)
    length, root, tip, thickness, modulus, weight, pull = runs.inputs.values.T

    def depth_and_moment(share):
        depth = root + (tip - root) * share
        return depth, weight * length * (1 - share) + pull * (depth - tip) / 2

    def sag(share):
        depth, moment = depth_and_moment(share)
        bending, shear = 12 * moment * (1 - share) * length / depth**2, 1.2 * 2.6 * weight
        return (bending + shear) * length / (modulus * thickness * depth)

    depth, moment = depth_and_moment(0.5)
    stress = (6 * moment / depth + pull) / (thickness * depth)
    assert runs.deflection.values == pytest.approx(-integrate.quad_vec(sag, 0, 1)[0], rel=0.03)
    assert runs.stress.values == pytest.approx(stress, rel=0.02, abs=0.5)  # Loads may cancel.
    assert np.mean(coverages) >= 0.8


def test_the_pulse(tmp_path, simulate, store):
    require("ngspice")
    example, model = shutil.copytree(WORKFLOWS / "pulse", tmp_path / "pulse"), tmp_path / "m.zarr"
    runs = simulate(example / "campaign.toml")
    assert runs.done.all()
    assert len({(each / "wave.txt").stat().st_size for each in store.glob("folders/*")}) > 10
    assert (runs.volts.dims, runs.volts.units) == (("run", "time"), "V")

    def volts(points):
        r, henries, farads = points.T[..., None]
        decay, t = r / (2 * henries), runs.time.values
        turn = np.sqrt(1 / (henries * farads) - decay**2)
        return 5 * (1 - np.exp(-decay * t) * (np.cos(turn * t) + decay / turn * np.sin(turn * t)))

    np.testing.assert_allclose(runs.volts, volts(runs.inputs.values), atol=0.01)
    assert "Outputs    volts 5e-06 to volts 0.0003\n" in cpce("fit", store, "-o", model).stdout
    new = simulate(example / "campaign.toml", "--runs", 140).isel(run=slice(40, None))
    band = ConformalPCE.load(model).predict_interval(new.inputs.values, joint=True)
    np.testing.assert_array_equal(band.time, runs.time)
    assert set(band.unit.values) == {"V"}
    np.testing.assert_allclose(band.prediction, volts(new.inputs.values), atol=0.1)
    is_inside = (band.lower.squeeze() <= new.volts.values) & (
        new.volts.values <= band.upper.squeeze()
    )
    assert is_inside.all("output").mean() >= 0.75
    for _ in range(2):
        cpce("predict", model, store, "-o", tmp_path / "band.zarr")
    np.testing.assert_array_equal(load(tmp_path / "band.zarr").time, runs.time)
    cpce("report", model, "-o", tmp_path / "report.html")
    assert "volts against time" in (tmp_path / "report.html").read_text(encoding="utf-8")
