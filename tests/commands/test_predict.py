"""`cpce predict`: the points it reads and the files it writes."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cpce_flow import ConformalPCE
from cpce_flow.commands import intervals_file as write
from cpce_flow.commands.parallel import in_order
from tests.commands.shell import QUICK, beam_runs, cpce, frame_of, refusal, save

pytestmark = pytest.mark.usefixtures("folder")

POINTS = beam_runs(7, seed=1)[["span", "load"]]


def test_a_row_for_each_point_output_and_level():
    runs = beam_runs(40).assign(stress=lambda f: f.load / f.span)
    cpce("fit", save(runs, "runs.csv"), "--target", "sag", "--target", "stress", "-o", "m", *QUICK)
    levels = ("--level", 0.9, "--level", 0.5)
    found = frame_of(cpce("predict", "m", save(POINTS, "points.csv"), *levels))
    expected = ConformalPCE.load("m").predict_interval(POINTS, [0.9, 0.5])
    table = expected.to_dataframe(["point", "output", "level"]).reset_index()
    table = POINTS.loc[table.pop("point")].reset_index(drop=True).join(table)
    assert ",".join(found) == "span,load,output,level,prediction,lower,upper,extrapolated"
    pd.testing.assert_frame_equal(found, table, check_exact=True, check_dtype=False)
    cpce("predict", "m", "points.csv", *levels, "-o", "out.zarr")
    stored = xr.open_zarr("out.zarr")
    for name in ("output", "level", *expected):
        assert stored[name].values.tolist() == expected[name].values.tolist()


def test_every_double_is_written_exactly():
    values = np.random.default_rng(0).integers(0, 2**64, (3000, 3), np.uint64).view(float)
    values[:2] = [[np.inf, np.nan, -np.inf], [5e-324, -0.0, 1.7976931348623157e308]]
    rows = write.number_rows(values)
    assert rows[0] == b"inf,,-inf"
    read = [[float(cell or "nan") for cell in row.split(b",")] for row in rows]
    np.testing.assert_array_equal(read, values)


@pytest.mark.parametrize(
    "variant",
    [
        lambda f: save(f[["load", "span"]].assign(note="x", spare=np.nan), "p.csv", index=True),
        lambda f: save(f.rename(columns={"span": " SPAN ", "load": "Load (kN)"}), "p.csv"),
        lambda f: save(f, "p.csv", sep=";", decimal=",", encoding="utf-16"),
        lambda f: save(f, "p.txt", sep=" ", header=False),
        lambda f: save(f.assign(sag=0), "p.csv", header=False),
        lambda f: np.save("p.npy", f) or "p.npy",
    ],
)
def test_other_forms_of_the_points_give_the_same_text(beam_model, variant):
    expected = cpce("predict", beam_model, save(POINTS, "clean.csv")).stdout
    assert cpce("predict", beam_model, variant(POINTS)).stdout == expected
    assert cpce("predict", beam_model, "-", stdin=POINTS.to_csv()).stdout == expected


def test_columns_without_names_are_taken_in_the_order_of_the_runs():
    runs = beam_runs(40)[["sag", "span", "load"]]
    cpce("fit", save(runs, "runs.csv"), "--target", "sag", "-o", "m", *QUICK)
    result = cpce("predict", "m", save(runs, "bare.csv", header=False))
    assert "in this order: sag, span, load" in result.stderr
    assert result.stdout == cpce("predict", "m", "runs.csv").stdout
    wide = save(runs.assign(more=1), "wide.csv", header=False)
    assert "has 4 columns, and the model needs 2: span, load" in refusal("predict", "m", wide)


def test_an_empty_column_without_a_name_keeps_its_place():
    runs = beam_runs(40)
    runs.insert(1, "lost", np.nan)
    fitted = cpce("fit", save(runs, "runs.csv", header=False), "-o", "m", *QUICK)
    assert "column 2 (no values)" in fitted.stdout
    points = save(runs.assign(lost=1).drop(columns="sag"), "points.csv", header=False)
    assert "has 3 columns, and the model needs 2" in refusal("predict", "m", points)


def test_an_order_that_could_be_either_is_refused():
    Path("inputs.toml").write_text("[load]\n[span]\n")
    cpce("fit", save(beam_runs(40), "runs.csv"), "--inputs", "inputs.toml", "-o", "m", *QUICK)
    assert "Add a header" in refusal("predict", "m", save(POINTS, "p.csv", header=False))


def test_a_model_that_python_fitted_to_arrays():
    runs = beam_runs(40).to_numpy()
    model = ConformalPCE(degree=2, solver="ols", method="split").fit(runs[:, :2], runs[:, 2])
    model.save("m")
    result = cpce("predict", "m", save(POINTS, "points.csv"))
    assert "in this order: x1, x2" in result.stderr
    np.testing.assert_array_equal(frame_of(result).prediction, model.predict(POINTS.to_numpy()))
    np.save("one.npy", runs[0, :2])
    assert frame_of(cpce("predict", "m", "one.npy"))[["x1", "x2"]].values.tolist() == [
        [*runs[0, :2]]
    ]


def test_a_point_with_a_missing_input_keeps_its_row(beam_model):
    whole = frame_of(cpce("predict", beam_model, save(POINTS, "points.csv")))
    holed = POINTS.copy()
    holed.loc[1, "span"], holed.loc[4, "load"] = np.nan, -999
    result = cpce("predict", beam_model, save(holed, "points.csv"), "--missing", -999)
    assert "no prediction for 2 of 7 points, where an input is missing: lines 3, 6" in result.stderr
    found = frame_of(result)
    assert found.loc[[1, 4], "prediction":].isna().all(axis=None)
    np.testing.assert_allclose(found.upper.drop([1, 4]), whole.upper.drop([1, 4]), rtol=1e-13)


@pytest.mark.parametrize("count", [7, 4096, 5000])
def test_a_row_of_totals_gets_a_warning(beam_model, count):
    points = beam_runs(count, seed=1)[["span", "load"]]
    assert "totals" not in cpce("predict", beam_model, save(points, "p.csv")).stderr
    table = pd.concat([points, points.sum().to_frame("Total").T, points.mean().to_frame("Mean").T])
    result = cpce("predict", beam_model, save(table, "p.csv", index=True))
    assert f"p.csv: line {count + 2} is the sum of the points above it" in result.stderr
    assert len(frame_of(result)) == count + 2


def test_awkward_names_stay_text_and_are_found_again():
    names = {"span": "=1+1", "load": "level", "sag": '@sag, "tip"'}
    cpce("fit", save(beam_runs(40).rename(columns=names), "runs.csv"), "-o", "m", *QUICK)
    found = frame_of(cpce("predict", "m", "runs.csv"))
    assert list(found)[:4] == ["'=1+1", "level (input)", "output", "level"]
    assert set(found.output) == {'\'@sag, "tip"'}
    assert (
        frame_of(cpce("validate", "m", "runs.csv", "--format", "csv")).output[0] == found.output[0]
    )
    again = frame_of(cpce("predict", "m", save(found, "again.csv")))
    pd.testing.assert_frame_equal(again, found)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("span,lod\n1,2\n", (), "no column 'load' (needed by the model). Did you mean 'lod'?"),
        ("span,load\n1,2\n1,oops\n", (), "points.csv, line 3, column 'load': 'oops'"),
        ("span,load,Load,LOAD\n1,2,3,4\n", ("--level", 90), "Did you mean 0.9?"),
        ("span,Load,LOAD\n1,2,3\n", (), "columns 2 and 3 could both be 'load'"),
        ("span,load\n1,2\n", ("--workers", 0), "--workers must be from 1"),
        ("span,load\n1,2\n", ("-o", "out.xlsx"), "CSV or Zarr"),
        ("span,load\n1,2\n", ("-o", "out.h5"), "CSV or Zarr"),
        ("span,load\n1,2\n", ("-o", "absent/out.csv"), "absent does not exist"),
    ],
)
def test_bad_input(beam_model, text, options, message):
    Path("points.csv").write_text(text)
    assert message in refusal("predict", beam_model, "points.csv", *options)


def test_workers_blocks_and_formats_change_no_number(beam_model, monkeypatch):
    monkeypatch.setattr(write, "_CHUNK_NUMBERS", 10_000)
    points = beam_runs(20_000, seed=2)[["span", "load"]]
    alone = cpce("predict", beam_model, save(points, "points.csv"), "--workers", 1)
    for name in ("out.csv", "out.zarr"):
        assert not cpce("predict", beam_model, "points.csv", "--workers", 3, "-o", name).stdout
    assert Path("out.csv").read_text() == alone.stdout
    found, stored = frame_of(alone), xr.open_zarr("out.zarr").sel(level=0.9)
    assert len(stored.chunks["point"]) == 3
    assert (stored.attrs["guarantee"], stored.line[-1]) == ("1-2alpha", 20_001)
    np.testing.assert_array_equal(stored.inputs, points)
    for name in ("prediction", "lower", "upper", "extrapolated"):
        np.testing.assert_array_equal(stored[name], found[name])
    expected = ConformalPCE.load(beam_model).predict_interval(points)
    np.testing.assert_allclose(found.lower, expected.lower, rtol=1e-12)
    assert f"{expected.extrapolated.sum().item():,} of 20,000 points extrapolated" in alone.stderr


def test_a_warning_is_given_once_for_all_blocks(beam_model, monkeypatch):
    monkeypatch.setattr(write, "_CHUNK_NUMBERS", 1000)
    np.save("points.npy", np.full((13_000, 2), 1.5))
    options = "--level", 0.999, "--workers", 1, "-o", "out.zarr"
    assert cpce("predict", beam_model, "points.npy", *options).stderr.count("are infinite") == 1


def test_threads_read_only_a_little_ahead():
    blocks = iter(range(100))
    results = in_order(lambda block: -block, blocks, workers=3)
    assert [next(results), next(results)] == [0, -1]
    assert next(blocks) <= 6
    results.close()


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["out.csv", "out.zarr"])
def test_a_late_error_leaves_the_earlier_result_and_nothing_else(beam_model, name):
    cpce("predict", beam_model, save(POINTS[:3], "points.csv"), "-o", name)
    cpce("predict", beam_model, save(POINTS, "points.csv"), "-o", name)
    Path("long.csv").write_text("span,load\n" + "1.5,20\n" * 20_000 + "1.5,oops\n")
    before = contents(".")
    assert "line 20002" in refusal("predict", beam_model, "long.csv", "-o", name, "--workers", 1)
    assert contents(".") == before
    assert len(xr.open_zarr(name).line if name.endswith("zarr") else pd.read_csv(name)) == 7


@pytest.fixture(scope="module")
def earlier_work(tmp_path_factory):
    with chdir(home := tmp_path_factory.mktemp("earlier")):
        cpce("fit", save(beam_runs(40), "runs.csv"), "-o", "m.zarr", *QUICK)
        cpce("predict", "m.zarr", "runs.csv", "-o", "p.csv")
        cpce("predict", "m.zarr", "runs.csv", "-o", "mine.zarr")
    return home


@pytest.mark.parametrize(
    "name", ["m.zarr", "m.zarr/out.csv", "p.csv", "link.csv", "runs.csv", "mine.zarr", "mine", "."]
)
def test_nothing_but_an_earlier_result_is_replaced(earlier_work, name):
    shutil.copytree(earlier_work, ".", dirs_exist_ok=True)
    Path("mine.zarr/notes.txt").write_text("keep")
    Path("mine").mkdir()
    Path("link.csv").symlink_to("p.csv")
    before = contents(".")
    assert "Choose another name" in refusal("predict", "m.zarr", "p.csv", "-o", name)
    assert contents(".") == before


def start(*arguments):
    command = [sys.executable, "-m", "cpce_flow", "predict", *map(str, arguments)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A shell's background jobs inherit an ignored SIGINT, but a handled one is reset.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, **pipes, env=os.environ | {"LC_ALL": "C"})
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_a_new_process_answers_before_its_input_ends(beam_model):
    expected = cpce("predict", beam_model, "-", stdin="span,load\n1.5,20\n").stdout.splitlines()
    with start(beam_model, "-", "--workers", 1) as process:
        process.stdin.write(b"span,load\n" + b"1.5,20\n" * 5000)
        process.stdin.flush()
        header, row = (process.stdout.readline().decode().strip() for _ in range(2))
        process.stdout.close()
        process.stdin.close()
        assert not process.stderr.read()
    assert (header, row[:22]) == (expected[0], expected[1][:22])


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_file(beam_model, folder, stop):
    with start(beam_model, "-", "-o", "out.csv") as process:
        process.stdin.write(b"span,load\n" + b"1.5,20\n" * 5000)
        process.stdin.flush()
        while not list(folder.glob(".out.csv.*/new")) and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(60) == 130
    assert not list(folder.iterdir())
