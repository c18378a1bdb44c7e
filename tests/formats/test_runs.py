"""Which columns and rows of a table become inputs and outputs."""

import numpy as np
import pandas as pd
import pytest

from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.formats.runs.complete import read_runs
from cpce_flow.formats.runs.screening import suspicious_value
from cpce_flow.formats.table import Reading

pytestmark = pytest.mark.filterwarnings("error::cpce_flow.errors.CpceWarning")


@pytest.fixture
def frame():
    return pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (12, 3)), columns=["a", "b", "y"])


@pytest.fixture
def save(tmp_path):
    def write(frame, name="runs.csv", index=False, **options):
        frame.to_csv(tmp_path / name, index=index, **options)
        return tmp_path / name

    return write


def with_cells(frame, column, cells):
    frame = frame.astype({column: object})
    for row, cell in cells.items():
        frame.loc[row, column] = cell
    return frame


def assert_runs(runs, frame, inputs=("a", "b"), outputs=("y",)):
    np.testing.assert_array_equal(runs.x, frame[list(inputs)])
    np.testing.assert_array_equal(runs.y, frame[list(outputs)])


def test_the_last_column_is_the_output(frame, save):
    runs = read_runs(save(frame))
    assert (list(runs.x), list(runs.y)) == (["a", "b"], ["y"])
    assert_runs(runs, frame)


@pytest.mark.parametrize("target", ["a", "A", "1", " a "])
def test_a_target_by_name_or_number(frame, save, target):
    assert_runs(read_runs(save(frame), targets=[target]), frame, ["b", "y"], ["a"])


@pytest.mark.parametrize("name", ["id", "Run", "run_id", "Case No.", "sampleID", "Unnamed: 0", ""])
def test_row_ids_are_no_inputs(frame, save, name):
    frame.insert(0, name, [7, 3, 11, *range(100, 109)])
    runs = read_runs(save(frame))
    assert_runs(runs, frame)
    assert list(runs.unused.values()) == ["row id"]


def test_a_measurement_with_the_name_of_an_id_is_an_input(frame, save):
    frame = frame.rename(columns={"a": "refractive index"}).assign(b=[1, 2, 3] * 4)
    assert list(read_runs(save(frame.rename(columns={"b": "case"}))).x) == [
        "refractive index",
        "case",
    ]


def test_a_first_column_that_counts_is_an_id_unless_it_is_declared_or_alone(frame, save):
    frame["a"] = np.arange(12.0)
    with pytest.warns(CpceWarning, match=r"'a' counts the rows.*--inputs"):
        assert list(read_runs(save(frame)).x) == ["b"]
    assert_runs(read_runs(save(frame), inputs=["a", "b"]), frame)
    assert list(read_runs(save(frame[["a", "y"]])).x) == ["a"]


def test_labels_dates_and_empty_columns_cost_no_row(frame, save):
    extra = {"note": "fine mesh", "day": "01.03.2024", "date": range(45000, 45012), "spare": None}
    runs = read_runs(save(frame.assign(**extra)), targets=["y"])
    assert_runs(runs, frame)
    assert runs.unused == {"note": "text", "day": "text", "date": "date", "spare": "no values"}


def test_a_last_column_of_text_is_passed_over_aloud(frame, save):
    with pytest.warns(CpceWarning, match=r"last column, 'status', cannot be the output.*'y' is"):
        assert_runs(read_runs(save(frame.assign(status="ok"))), frame)


def test_a_last_column_without_a_name_is_passed_over_aloud(frame, save):
    with pytest.warns(CpceWarning, match=r"last column, 4, cannot be the output.*column 3 is"):
        assert_runs(read_runs(save(frame.assign(z=-999), header=False)), frame)


def test_a_column_of_categories_is_not_passed_over_in_silence(frame, save):
    frame.insert(0, "metal", ["steel", "brass"] * 6)
    with pytest.warns(CpceWarning, match=r"'metal' holds labels \('brass', 'steel'\)"):
        assert_runs(read_runs(save(frame)), frame)
    assert_runs(read_runs(save(frame), ignore=["metal"]), frame)


def test_declared_inputs_pick_and_order_the_columns(frame, save):
    frame.insert(0, "other", [None, *range(5, 16)])
    runs = read_runs(save(frame.rename(columns={"b": "B (kN)"})), inputs=["b", "a"])
    assert_runs(runs, frame, ["b", "a"])
    assert (list(runs.x), runs.unused) == (["b", "a"], {"other": "not declared"})


def test_declared_inputs_name_the_columns_of_a_file_without_header(frame, save):
    path = save(frame, header=False)
    assert list(read_runs(path).x) == ["x1", "x2"]
    assert list(read_runs(path, inputs=["p", "q"]).x) == ["p", "q"]
    with pytest.raises(InputError, match=r"no header and 2 columns.*1 declared input"):
        read_runs(path, inputs=["p"])


def test_names_that_differ_only_in_case_stay_apart(frame, save):
    path = save(frame.rename(columns={"a": "e", "b": "E"}))
    assert_runs(read_runs(path, inputs=["E", "e"]), frame, ["b", "a"])
    with pytest.raises(InputError, match="no column 'e'"):
        read_runs(save(frame.rename(columns={"b": "E"})), inputs=["E", "e"])


def test_another_unit_is_another_column(frame, save):
    with pytest.raises(InputError, match=r"no column 'a \(N\)'.*Did you mean 'a \(kN\)'"):
        read_runs(save(frame.rename(columns={"a": "a (kN)"})), inputs=["a (N)"])


def test_responses_are_all_outputs_less_ids(frame, save):
    inputs, outputs = save(frame[["a"]], index=True), save(frame[["b", "y"]], "y.csv", index=True)
    assert_runs(read_runs(inputs, responses=outputs), frame, ["a"], ["b", "y"])
    assert_runs(read_runs(inputs, responses=outputs, targets=["y"]), frame, ["a"], ["y"])


def test_responses_must_pair_with_the_runs(frame, save):
    frame.insert(0, "run", range(12))
    inputs = save(frame[["run", "a"]])
    with pytest.raises(InputError, match=r"has 12 rows and .*y.csv has 11"):
        read_runs(inputs, responses=save(frame[["y"]][1:], "y.csv"))


def test_a_shared_column_of_notes_may_differ(frame, save):
    inputs = save(frame[["a", "b"]].assign(note="queued"))
    outputs = save(frame[["y"]].assign(note="done"), "y.csv")
    assert_runs(read_runs(inputs, responses=outputs), frame)


def test_rows_with_a_missing_value_are_counted_with_their_lines(frame, save):
    holed = with_cells(with_cells(frame, "a", {0: "", 4: "NaN"}), "y", {4: -999, 11: "crash"})
    with pytest.warns(CpceWarning, match=r"3 of 12 rows.*'a' \(2\), 'y' \(2\): lines 2, 6, 13\."):
        runs = read_runs(save(holed), reading=Reading(missing=("-999", "crash")))
    assert_runs(runs, frame.drop([0, 4, 11]))
    # A row that has its inputs and no output is a crash.
    assert (runs.left_out.tolist(), runs.crashed.index.tolist()) == ([2, 6], [13])


def test_an_ignored_column_costs_no_row(frame, save):
    runs = read_runs(save(with_cells(frame, "b", {0: "", 1: "oops"})), ignore=["B"])
    assert_runs(runs, frame, ["a"])


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("b", {3: "1.2x"}, "line 5, column 'b': '1.2x' is not a number.*--ignore"),
        ("y", {3: "inf"}, "line 5, column 'y': 'inf' is not a finite number"),
        ("y", dict.fromkeys(range(9), "FAILED"), "line 2, column 'y'.*8 more.*--missing 'FAILED'"),
        ("a", {n: f"{n}.5 mm" for n in range(3)}, "line 2, column 'a': '0.5 mm'"),
    ],
)
def test_text_in_a_number_column_names_the_cell(frame, save, column, cells, message):
    with pytest.raises(InputError, match=f"runs.csv, {message}"):
        read_runs(save(with_cells(frame, column, cells)))


def test_an_ambiguous_number_names_the_option(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("a;y\n1,234;5\n2,500;7\n")
    with pytest.raises(InputError, match=r"line 2, column 'a': '1,234' could be 1234 or 1.234"):
        read_runs(path)
    assert read_runs(path, reading=Reading(decimal="comma")).x["a"].tolist() == [1.234, 2.5]
    assert read_runs(path, reading=Reading(decimal="point")).x["a"].tolist() == [1234, 2500]


@pytest.mark.parametrize("label", ["Total", "Mean", None])
def test_a_summary_row_is_no_run(frame, save, label):
    summary = frame.mean() if label == "Mean" else frame.sum()
    table = pd.concat([frame, summary.to_frame(label).T])
    with pytest.warns(CpceWarning, match="left out line 14 as a summary"):
        assert_runs(read_runs(save(table, index=label is not None)), frame)


def test_a_repeated_code_gets_a_warning_and_stays(frame, save):
    with pytest.warns(CpceWarning, match=r"-999 in 'y' \(lines 4, 7\).*--missing -999"):
        assert len(read_runs(save(with_cells(frame, "y", {2: -999, 5: -999}))).y) == 12


@pytest.mark.parametrize(
    ("extra", "code"),
    [
        ([-999], -999),
        ([9999.0] * 2, 9999),
        ([1e30], 1e30),
        ([0, 0], 0),
        ([-1] * 3, -1),
        ([0], None),
    ],
)
def test_suspicious_values(extra, code):
    assert suspicious_value(np.append(np.linspace(100, 110, 20), extra)) == code


def test_ordinary_repeats_are_not_suspicious():
    rng = np.random.default_rng(0)
    assert suspicious_value(np.append(rng.uniform(900, 990, 50), [999, 999])) is None
    assert suspicious_value(np.maximum(rng.normal(size=50), 0)) is None
    assert suspicious_value(np.tile([1.0, 10, 1000], 10)) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": ["yy"]}, "no column 'yy'.*Did you mean 'y'.*a, b, y"),
        ({"ignore": ["c"]}, "no column 'c'.*--ignore"),
        ({"targets": ["y"], "ignore": ["y"]}, "'y' is named twice"),
        ({"targets": ["a"], "inputs": ["a"]}, "'a' is named twice"),
        ({"inputs": ["y"]}, "last column.*is a declared input.*--target"),
        ({"inputs": ["a", "b", "y"]}, "no column of numbers for the output"),
        ({"targets": ["a", "b", "y"]}, "no column of numbers left for the inputs"),
    ],
)
def test_a_bad_choice_of_columns(frame, save, options, message):
    with pytest.raises(InputError, match=message):
        read_runs(save(frame), **options)


def test_two_used_columns_may_not_share_a_name(frame, save):
    path = save(frame.rename(columns={"b": "a"}))
    with pytest.raises(InputError, match=r"2 columns of .* are called 'a'"):
        read_runs(path)
    assert_runs(read_runs(path, ignore=["2"]), frame, ["a"])


def test_no_complete_row(frame, save):
    frame.loc[:5, "a"] = frame.loc[6:, "b"] = np.nan
    with pytest.raises(InputError, match=r"no complete row.*'a' \(6\), 'b' \(6\)"):
        read_runs(save(frame))
