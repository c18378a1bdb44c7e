"""Failures, quantities and designs on the command line."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.commands.shell import cpce, frame_of, json_of, refusal, save

pytestmark = pytest.mark.usefixtures("folder")

INPUTS = """
g = 2.0
"wall: mm" = { law = "normal", nominal = [0, 10], std = 0.3, unit = "mm" }
load = { law = "normal", mean = 4, std = 0.4 }
strength = { law = "normal", mean = 0, std = 0.5 }
"""
WEAK = "--failure", "weak: y < strength"
SF = stats.norm.sf


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("specifications"), np.random.default_rng(0)
    runs = pd.DataFrame({"wall: mm": rng.uniform(0, 10, 20), "load": rng.normal(4, 0.4, 20)})
    save(runs.assign(y=runs["wall: mm"] - runs.load), folder / "runs.csv")
    (folder / "inputs.toml").write_text(INPUTS)
    cpce("fit", folder / "runs.csv", "--inputs", folder / "inputs.toml", "-o", folder / "m.zarr")
    return folder / "m.zarr"


def test_the_chosen_design_goes_back_into_propagate(model):
    asked = "optimize", model, "--minimize", "g * `wall: mm`", *WEAK, "--probability", "weak=1e-3"
    assert "mean of g * `wall: mm`" in cpce(*asked, "-o", "design.toml").stdout
    design = tomllib.loads(Path("design.toml").read_text())
    assert design.keys() == tomllib.loads(INPUTS).keys()
    truth = SF((design["wall: mm"]["nominal"] - 4) / 0.5**0.5)
    assert 0.8e-3 < truth <= 1e-3
    result = cpce("propagate", model, "--inputs", "design.toml", *WEAK, "--format", "csv")
    found = frame_of(result).set_index("statistic")
    assert found.estimate.system_failure_probability == pytest.approx(truth, rel=0.05)
    assert found["mode"].mode_probability == "weak"
    assert "open-design" not in result.stderr
    Path("mine.toml").write_text(INPUTS)
    assert "not an earlier design" in refusal(*asked, "-o", "mine.toml")


def test_a_design_keeps_the_lack_of_a_correlation_that_it_was_checked_with():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.normal(size=(20, 2)), columns=["a", "b"]).eval("y = a + b")
    lines = 'a = {{ law = "normal", {}, std = 1, correlation = {{ b = {} }} }}\n'
    lines += 'b = {{ law = "normal", mean = 0, std = 1 }}\n'
    Path("fit.toml").write_text(lines.format("mean = 0", 0.3))
    Path("free.toml").write_text(lines.format("nominal = [-1, 1]", 0))
    cpce("fit", save(runs, "runs.csv"), "--inputs", "fit.toml", "-o", "m.zarr")
    cpce("optimize", "m.zarr", "--inputs", "free.toml", "--failure", "y > 3", "-o", "d.toml")
    found = json_of("propagate", "m.zarr", "--inputs", "d.toml", "--above", 3)
    assert found[-1]["estimate"] == pytest.approx(SF(4 / 2**0.5), rel=0.05)


def test_an_unsafe_design_is_not_written_and_names_its_runs(model):
    result = cpce("optimize", model, "--failure", "y < 5", "--probability", 1e-4, "-o", "d.toml")
    assert "NOT shown safe" in result.stdout
    assert "Runs to make next:\nwall: mm,load\n" in result.stdout
    assert not Path("d.toml").exists()


def test_limits_repeat_and_mix_with_a_function(model):
    Path("fixed.toml").write_text('"wall: mm" = 5\nunused = 1\n')
    Path("measures.py").write_text("def twice(v):\n    return v['g'] * v['y']\n")
    limits = "--above", "y=1.8", "--above", "y=2", "--below", "y=0"
    found = json_of("propagate", model, "--inputs", "fixed.toml", *limits)
    modes = {each["mode"]: each["estimate"] for each in found if each["mode"]}
    assert modes == pytest.approx({"y < 0": SF(2.5), "y > 1.8": SF(2), "y > 2": SF(2.5)}, rel=0.05)
    Path("fixed.toml").write_text('"wall: mm" = 5\n')
    quantity = "--quantity", "measures.py:twice", "--above", "twice=3.6", "--workers", 1
    text = " ".join(cpce("propagate", model, "--inputs", "fixed.toml", *quantity).stdout.split())
    assert "probability above 3.6 0.022" in text


def test_samples_may_have_a_column_for_the_strength(model):
    table = pd.DataFrame({"strength": np.arange(100.0), "load": 4.0, "wall: mm": 8.5})
    found = json_of("propagate", model, "--inputs", save(table, "samples.csv"), *WEAK)
    assert [r["estimate"] for r in found if r["mode"]] == [pytest.approx(0.95)]


def test_a_probability_over_all_ranges_is_flagged(model):
    assert "[open-design]" in cpce("propagate", model, "--below", 0).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([*WEAK, *WEAK], "gives 'weak' twice"),
        (["--failure", "`wall: mm` > lod"], "character 14 ('lod'): Unknown name"),
        (["--quantity", "y == 2", *WEAK], "takes NAME=EXPRESSION"),
        (["--quantity", "q=lacking.py:f", *WEAK], "lacking.py"),
        ([*WEAK, "--probability", "often"], "takes a number"),
        ([*WEAK, "--probability", 0.1, "--probability", 0.2], "given twice"),
    ],
)
def test_mistakes(model, flags, message):
    assert message in refusal("optimize", model, *flags)
