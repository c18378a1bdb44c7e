"""`cpce infer`, and the commands that take its samples."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpce_flow import ConformalPCE
from tests.commands.shell import beam_runs, cpce, frame_of, json_of, refusal, save

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

TESTS = pd.DataFrame({"load": [12, 20, 28], "sag": [0.85, np.nan, 1.96]})


def test_it_reads_any_table_and_answers_as_the_library_does(folder, beam_model):
    Path("t.csv").write_text("Operator;Load (kN);sag\nA;12;0,85\nB;20;-\nA;28;1,96\n")
    result = cpce(
        "infer",
        beam_model,
        "t.csv",
        "--error",
        "1%",
        "--missing",
        "-",
        "-o",
        "s.csv",
        "--format",
        "csv",
    )
    expected = ConformalPCE.load(beam_model).infer(TESTS, "1%")
    np.testing.assert_array_equal(
        frame_of(result)[["lower", "estimate", "upper"]], expected.parameter
    )
    assert expected.parameter[0, 1] == pytest.approx(1.5, abs=0.01)
    np.testing.assert_allclose(pd.read_csv("s.csv").span, expected.samples.values.ravel(), 1e-14)
    assert "'Operator'" in result.stderr
    assert "Nothing was measured in line 3 of t.csv" in result.stderr

    mean = json_of("propagate", beam_model, "--inputs", "s.csv")[0]
    assert mean["estimate"] == pytest.approx(20 * 1.5**3 / 48, rel=0.04)
    runs = frame_of(cpce("suggest", beam_model, "-n", 4, "--inputs", "s.csv"))
    assert runs.span.between(1.47, 1.53).all()
    assert np.ptp(runs.load) > 5
    assert (
        "Inferred error"
        in cpce("infer", beam_model, "t.csv", "--missing", "-", "-o", "s.csv").stdout
    )


def test_a_prior_labels_and_errors_by_output(folder):
    runs = beam_runs(40).assign(metal=["=tin", "zinc"] * 20)
    runs = runs.assign(sag=runs.sag * (1 + (runs.metal == "zinc")), mass=3 * runs.span)
    ConformalPCE().fit(runs[["span", "load", "metal"]], runs[["sag", "mass"]]).save("m.zarr")
    save(pd.DataFrame({"load": [20], "sag": 1.4, "mass / g": 0.45}), "t.csv")
    Path("prior.toml").write_text('g = 10\nspan = { law = "normal", mean = 1.4, std = 0.1 }\n')
    flags = "--inputs", "prior.toml", "--error", "5%", "--error", "mass / g=0.003", "-o", "s.csv"
    span, tin, _ = json_of("infer", "m.zarr", "t.csv", *flags)
    assert (span["estimate"], span["consistent"]) == (pytest.approx(1.499, abs=0.002), True)
    assert (tin["label"], tin["estimate"]) == ("=tin", 1)
    assert (
        frame_of(cpce("suggest", "m.zarr", "-n", 2, "--inputs", "s.csv"))
        .metal.str.endswith("tin")
        .all()
    )


def test_mistakes_are_refused_and_no_file_is_lost(folder, beam_model):
    save(TESTS, "t.csv")
    save(beam_runs(9)[["span"]], "half.csv")
    for flags, words in [
        (("-o", "t.csv"), "is not earlier samples"),
        (("-o", "half.csv"), "is not earlier samples"),
        (("-o", "s.nc"), "written as CSV"),
        (("--error", "1", "--error", "2"), "given twice"),
        (("--error", "sagg=1"), "Did you mean 'sag'"),
    ]:
        assert words in refusal("infer", beam_model, "t.csv", *flags)
    assert pd.read_csv("t.csv").equals(TESTS)
    Path("t.csv").write_text("load,sag\n12,broke\n")
    assert "line 2, column 'sag'" in refusal("infer", beam_model, "t.csv")
    Path("t.csv").write_text("load (N),sag\n12,1\n")
    Path("prior.toml").write_text('load = { law = "normal", mean = 20, std = 3, unit = "kN" }\n')
    assert "is in N, and the model has 'load' in kN" in refusal(
        "infer", beam_model, "t.csv", "--inputs", "prior.toml"
    )
    save(beam_runs(40).rename(columns={"load": "lode"}), "s.csv")
    assert "'lode', and lacks 'load'" in refusal("propagate", beam_model, "--inputs", "s.csv")
    assert "--measured" in refusal("report", beam_model, "--error", "1")
