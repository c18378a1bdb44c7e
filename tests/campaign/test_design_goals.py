"""Goals with failures and designs, and the examples that the simulators themselves confirm."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cpce_flow.campaign.definition.file import load_campaign
from cpce_flow.errors import InputError
from tests.campaign.campaigns import WORKFLOWS, calls, require, write_campaign
from tests.commands.shell import cpce, json_of

NORMAL = {"law": "normal", "mean": 0, "std": 1}
INPUTS = {"a": NORMAL, "b": NORMAL, "strength": NORMAL | {"mean": 7}}
RANGES = INPUTS | {"a": {"law": "normal", "nominal": [-6, 6], "std": 1}}
SPREAD = 6**0.5  # of the strength less a + 2 b


def write_goal(folder, inputs=INPUTS, **keys):
    goal = {"failure": ["reserve < 0", "crashed"], "calibration_runs": 3} | keys
    quantities = {"reserve": "strength - y"}
    return write_campaign(folder, inputs=inputs, runs=10, quantities=quantities, goal=goal)


def test_a_failure_is_pursued_and_then_judged_against_a_target(tmp_path, simulate, store):
    goal = json.loads(simulate(write_goal(tmp_path)).goal)
    assert goal["reached"]
    assert goal["history"][-1]["estimate"] == pytest.approx(stats.norm.sf(7 / SPREAD), rel=0.05)
    simulate(write_goal(tmp_path, probability=1e-3))
    assert "settled: the design misses its target" in cpce("status", store).stdout


def test_a_design_is_found_once_and_optimize_takes_its_goal(tmp_path, simulate, store):
    file = write_goal(tmp_path, RANGES, maximize="a + 10", probability=1e-3)
    runs = simulate(file)
    goal, best = json.loads(runs.goal), 7 - SPREAD * stats.norm.isf(1e-3)
    assert (goal["reached"], goal["feasible"], goal["tolerance"]) == (True, True, 0.02)
    assert best - 0.1 < goal["nominal"]["a"] <= best
    assert simulate(file).goal == runs.goal
    assert len(calls(tmp_path)) == runs.sizes["run"]
    cpce("fit", store, "-o", tmp_path / "model.zarr")
    assert best - 0.1 < json_of("optimize", tmp_path / "model.zarr")[0]["estimate"] <= best
    stricter = "--failure", "reserve < 1", "--probability", 1e-3
    assert (
        best - 1.1
        < json_of("optimize", tmp_path / "model.zarr", *stricter)[0]["estimate"]
        < best - 1
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"failure": "reserv < 0"}, r"\[goal\]: In 'reserv < 0', at character 1"),
        ({"failure": "reserve < 0 |"}, "no expression"),
        ({"minimize": "a"}, "need a probability"),
        ({"minimize": "a", "probability": 0.1}, "No input has a nominal value to choose"),
        ({"probability": {"weak": 0.1}}, "Unknown mode"),
        ({"failure": [1]}, "must be text"),
    ],
)
def test_mistakes_are_found_before_any_run(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_campaign(write_goal(tmp_path, **keys))


def measured_filters(folder, parts):
    """The cutoff, the peak and the gain at 5 kHz, from one ngspice process for all filters."""
    deck = (WORKFLOWS / "circuit" / "filter.cir").read_text().partition(".control")[0]
    lines = [re.sub(r"{{.*?}}", "1", deck), ".control"]
    for r1, r2, c1, c2, gain in parts:
        lines += [f"alter R1 {r1}", f"alter R2 {r2}", f"alter C1 {c1}", f"alter C2 {c2}"]
        lines += [f"alter Eamp gain={gain}", "ac dec 100 100 10k"]
        kinds = "when vdb(out)=-3.0103", "max vdb(out)", "find vdb(out) at=5000"
        lines += [*(f"meas ac found {kind}" for kind in kinds), "destroy all"]
    (folder / "all.cir").write_text("\n".join([*lines, "quit 0", ".endc", ".end", ""]))
    printed = subprocess.check_output(["ngspice", "-b", "all.cir"], cwd=folder, text=True)
    return np.array(re.findall(r"found\s*=\s*(\S+)", printed), float).reshape(len(parts), 3).T


def test_ngspice_confirms_the_yield_of_the_centred_filter(tmp_path, simulate, store):
    require("ngspice")
    simulate(WORKFLOWS / "circuit" / "yield.toml")
    cpce("fit", store, "-o", model := tmp_path / "model.zarr")
    modes = "not 920 < cutoff < 1080", "peaking > 0.1", "stopband > -27"
    flags = [word for mode in modes for word in ("--failure", mode)]
    found = json_of("optimize", model, *flags, "-o", tmp_path / "centred.toml")
    design = tomllib.loads((tmp_path / "centred.toml").read_text("utf-8"))
    cube = stats.qmc.Sobol(5, rng=0).random(2048)
    scores, shared = stats.norm.ppf(cube[:, :4]), 2 * np.sin(np.pi / 12)
    scores[:, 1] = shared * scores[:, 0] + np.sqrt(1 - shared**2) * scores[:, 1]
    nominal, cov = np.array([(design[k]["nominal"], design[k]["cov"]) for k in [*design][:4]]).T
    parts = np.c_[nominal * (1 + cov * scores), 10 ** (2 + cube[:, 4])]
    cutoff, peak, stopband = measured_filters(tmp_path, parts)
    simulated = np.mean((abs(cutoff - 1000) >= 80) | (peak > 0.1) | (stopband > -27))
    (system,) = (each for each in found if each["statistic"] == "system_failure_probability")
    assert system["lower"] - 0.003 < simulated < system["upper"] + 0.003  # Both are samples.
    assert simulated < 0.075
    halved = {r["input"]: r["estimate"] for r in found if r["statistic"] == "failure_if_halved"}
    assert min(halved, key=halved.get) == "C2"


def test_calculix_confirms_the_lightest_bracket(tmp_path, simulate, monkeypatch):
    """The plate is linear, so two runs give its response to any load, thickness and modulus."""
    require("ccx")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    goal = json.loads(simulate(file := WORKFLOWS / "bracket" / "lightest.toml").goal)
    assert (goal["reached"], goal["feasible"]) == (True, True)
    root, tip = goal["nominal"].values()
    shapes = [(root, tip), *((0.97 * root + k, 0.97 * tip - k) for k in (-2, 0, 2))]
    rows = [f"{r},{t},5,210000,{loads}" for r, t in shapes for loads in ("300,0", "300,1000")]
    points = tmp_path / "points.csv"
    points.write_text("\n".join(["root_depth,tip_depth,thickness,modulus,weight,pull", *rows, ""]))
    for name in "mesh.py", "bracket.inp":
        (tmp_path / name).write_text(file.with_name(name).read_text())
    (tmp_path / "units.toml").write_text(
        file.read_text().partition("[quantities]")[0].replace("strength =", "#")
    )
    units = simulate(
        tmp_path / "units.toml", "--runs", 0, "--points", points, to=tmp_path / "u.zarr"
    )
    rng, count = np.random.default_rng(0), 4_000_000
    weight, pull = rng.gumbel(273.0, 46.78, count) / 300, rng.normal(size=count)
    thin, soft = 1 / rng.normal(1, 0.02, count), 21 / rng.normal(21, 0.6, count)
    strength = rng.lognormal(np.log(180) - np.log1p(0.08**2) / 2, np.log1p(0.08**2) ** 0.5, count)

    def risk(k):
        own = units.isel(run=[2 * k, 2 * k + 1])
        sag, stress = (
            thin * (weight * alone + pull * (both - alone))
            for alone, both in (own.deflection.values, own.stress.values)
        )
        return np.mean((stress > strength) | (sag * soft < -2))

    assert risk(0) <= 1e-3 < min(map(risk, (1, 2, 3)))  # No bracket that is 3% lighter is safe.
