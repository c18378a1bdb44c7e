"""Ids, orders, blocks and states are no inputs, and physical inputs with such names are."""

import warnings

import numpy as np
import pandas as pd
import pytest

from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.formats.runs.complete import read_runs

pytestmark = pytest.mark.filterwarnings("error::cpce_flow.errors.CpceWarning")

INPUTS = ["thickness", "width", "force"]
COUNT = np.arange(40)
SHUFFLED = np.random.default_rng(3).permutation(40) + 1
LOST = np.isin(COUNT, [4, 11, 23])


def read(path, **options):
    return read_runs(path, labels=True, wary=True, **options)


def beside(plate, columns):
    extra = {name: np.resize(cells, 40) for name, cells in columns.items()}
    return pd.DataFrame(extra).join(plate)


def assert_runs(runs, plate):
    assert (list(runs.x), list(runs.y)) == (INPUTS, ["stress"])
    np.testing.assert_array_equal(runs.x.join(runs.y), plate)


BOOKKEEPING = {
    "Minitab": {
        "StdOrder": SHUFFLED,
        "RunOrder": COUNT + 1,
        "PtType": [1, 0, -1],
        "Blocks": [1, 2],
    },
    "two levels": {"StdOrder": SHUFFLED, "CenterPt": [1, 1, 0], "Blocks": 1},
    "Design-Expert": {"Std": SHUFFLED, "Run": COUNT + 1, "Block": ["Day 1", "Day 2"]}
    | {"Space Type": ["Factorial", "Axial", "Center"]},
    "optiSLang": {"Design": [f"0.{n + 1}" for n in COUNT], "Feasible": [True, False]}
    | {"Status": "Succeeded", "Pareto": [0, 0, 1]},
    "modeFRONTIER": {"ID": COUNT, "RID": COUNT // 2, "Phase": ["ULH", "MOGA"], "Error": False},
    "HEEDS": {"Design Id": COUNT + 1, "Cycle #": COUNT // 8, "Design Source": ["SHERPA", "USER"]}
    | {"Design Flag": ["FEASIBLE", "INFEASIBLE"], "performance": np.sin(COUNT)},
    "OpenMDAO": {"counter": COUNT + 1, "success": 1, "timestamp": 1.7e9 + COUNT},
    "scenario": {"scenario": COUNT},
    "realization": {"Realization": SHUFFLED},
    "ensemble": {"real_name": [*COUNT[:-1], "base"]},
    "iteration": {"iteration": COUNT + 1, "exit code": 0},
    "verdict": {"result": ["PASS", "FAIL"], "passed": [1, 0]},
}


@pytest.mark.parametrize("kind", BOOKKEEPING)
def test_bookkeeping_is_passed_over_and_costs_no_row(plate, write, kind):
    table = beside(plate, BOOKKEEPING[kind])
    runs = read(write(table))
    assert_runs(runs, plate)
    assert list(runs.unused) == list(BOOKKEEPING[kind])


def test_bookkeeping_may_be_declared_an_input(plate, write):
    path, inputs = write(beside(plate, BOOKKEEPING["Design-Expert"])), ["Std", "Block", "width"]
    runs = read(path, inputs=inputs, targets=["stress"])
    assert (list(runs.x), runs.x.Block[1]) == (inputs, "Day 2")


@pytest.mark.parametrize("levels", ["−0+", "123"])
def test_a_pattern_that_spells_out_the_levels(write, levels):
    a, b = np.indices((3, 3)).reshape(2, -1)
    patterns = [levels[i] + levels[j] for i, j in zip(a, b, strict=True)]
    table = pd.DataFrame({"Pattern": patterns, "a": a, "b": b, "Y": np.sin(a + 3 * b)})
    assert list(read(write(table)).x) == ["a", "b"]
    assert "Pattern" in read(write(table.assign(Pattern=[10, 20, 30, 40, 10, 20, 30, 40, 10]))).x


LOGS = {
    "Optuna": ("params_{}", "value", {"number": COUNT, "state": "COMPLETE", "duration": SHUFFLED}),
    "Ax": ("{}", "result", {"trial_index": COUNT, "arm_name": [f"{n}_0" for n in COUNT]}),
    "SPOTPY": ("par{}", "like1", {"chain": COUNT % 7, "simulation_0": np.cos(COUNT)}),
    "Hyperopt": ("misc.vals.{}", "result.loss", {"tid": COUNT, "state": 2, "result.status": "ok"}),
    "MLflow": ("params.{}", "metrics.rmse", {"experiment_id": 3, "tags.user": ["ann", "bob"]}),
    "DeepHyper": ("p:{}", "objective", {"job_id": COUNT, "m:timestamp_submit": COUNT * 0.37}),
    "Design-Expert": ("{1}:{0}", "stress", {"Std": SHUFFLED, "Run": COUNT + 1, "Block": [1, 2]}),
    "Ray Tune": (
        "config/{}",
        "mean_loss",
        {"trial_id": [f"5a1e_{n:05}" for n in COUNT], "done": False, "training_iteration": 1}
        | {"time_total_s": np.cos(COUNT) + 2, "pid": 4000 + COUNT // 3},
    ),
    "scikit-learn": (
        "param_{}",
        "mean_test_score",
        {"mean_fit_time": np.cos(COUNT) + 2, "rank_test_score": SHUFFLED}
        | {"split0_test_score": np.sin(COUNT), "std_test_score": np.cos(COUNT) ** 2},
    ),
}


@pytest.mark.parametrize("program", LOGS)
def test_the_columns_of_a_log_get_their_roles_in_any_order(plate, write, program):
    form, output, extra = LOGS[program]
    inputs = [form.format(name, letter) for name, letter in zip(INPUTS, "ABC", strict=True)]
    table = beside(plate.set_axis([*inputs, output], axis=1), extra)
    for seed in range(3):
        runs = read(write(table.sample(frac=1, axis=1, random_state=seed)))
        assert (sorted(runs.x), list(runs.y)) == (sorted(inputs), [output])
        np.testing.assert_array_equal(runs.x[inputs].join(runs.y), plate)


def test_the_metric_of_ax_comes_before_its_parameters(plate, write):
    assert_runs(read(write(beside(plate[["stress", *INPUTS]], LOGS["Ax"][2]))), plate)
    with pytest.warns(CpceWarning, match="the first result. It could be column 'stress'"):
        read(write(beside(plate, LOGS["Ax"][2])))


def test_a_parameter_is_found_without_its_prefix(plate, write):
    table = plate.rename(columns={name: f"params_{name}" for name in INPUTS})
    assert_runs(read(write(table), inputs=INPUTS), plate)


@pytest.mark.parametrize("has_effect", [False, True])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("block height", [1, 2, 3]),
        ("order", [1, 2, 3, 4]),
        ("state of charge", np.linspace(0, 1, 40)),
        ("chain length", [1, 2, 3, 4, 5]),
        ("failure strain", [0, 1]),
        ("run-up", [1, 2, 3]),
        ("blocks", [1, 2, 3]),
        ("batch", [16, 32, 64]),
        ("generation (MW)", [1, 2, 3]),
        ("iterations", [1, 2, 3]),
        ("pump failed", [0, 1]),
        ("state", [0, 1]),
        ("scenario", [1, 2, 3]),
        ("input_voltage", [3.3, 5]),
        ("state", ["solid", "liquid"]),
        ("state", ["normal", "superconducting"]),
        ("mode", ["idle", "normal"]),
        ("Space Type", ["office", "retail"]),
    ],
)
def test_a_physical_input_is_kept_without_a_word(plate, write, name, cells, has_effect):
    table = beside(plate, {"run": COUNT, name: cells})
    table["stress"] *= 1 + has_effect * pd.factorize(table[name])[0]
    runs = read_runs(write(table), labels=True, targets=["stress"])
    assert (list(runs.x), len(runs.x)) == ([name, *INPUTS], 40)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("block", [1, 2, 3]),
        ("chain", [0, 1, 2, 3]),
        ("seed", [2, 5, 9]),
        ("order", SHUFFLED),
        ("viscosity index", 80 + 3 * SHUFFLED + SHUFFLED % 2),
    ],
)
def test_a_doubtful_column_is_an_input_if_the_output_may_depend_on_it(plate, write, name, cells):
    table = beside(plate, {"run": COUNT, name: cells})
    with pytest.warns(CpceWarning, match=f"'{name}' seems only to number .* not used"):
        assert_runs(read(write(table)), plate)
    assert_runs(read(write(table), ignore=[name]), plate)
    table["stress"] *= 1 + table[name]
    with pytest.warns(CpceWarning, match=f"'{name}' may only number .* is used as an input"):
        assert name in read(write(table), targets=["stress"]).x


@pytest.mark.parametrize(
    ("name", "good", "bad", "warning"),
    [
        ("rc", 0, 1, "'rc' is used as an input, and where it is 1.0 an output has just one value"),
        ("status", "optimal", "infeasible", "lines 6, 13, 25. An output looks like a placeholder"),
    ],
)
def test_placeholders_under_an_unknown_mark_get_a_warning(plate, write, name, good, bad, warning):
    table = beside(plate, {name: np.where(LOST, bad, good)})
    assert len(read(write(table), targets=["stress"]).y) == 40
    with pytest.warns(CpceWarning, match=warning):
        read(write(table.assign(stress=table.stress * ~LOST)), targets=["stress"])


def test_a_counter_that_is_the_only_input_stays_one(write):
    table = pd.DataFrame({"iteration": COUNT, "residual": 0.5**COUNT})
    assert list(read(write(table)).x) == ["iteration"]


@pytest.mark.parametrize("result", [0, np.nan, "FAILED", np.inf, None])
@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("failed_flag", 0, 1),
        ("isConverged", True, False),
        ("success", "yes", "no"),
        ("returncode", 0, -11),
        ("converged", ".TRUE.", ".FALSE."),
        ("state", "COMPLETE", "PRUNED"),
        ("trial_status", "COMPLETED", "RUNNING"),
        ("Status", "Succeeded", "Not succeeded"),
        ("status", "ok", "fail"),
        ("Design Flag", "INFEASIBLE", "ERROR"),
        ("Message", "Completed Successfully-- 0 Severe Errors", "Terminated--Fatal Error Detected"),
        ("error", "", "solver diverged"),
    ],
)
def test_marked_rows_are_crashes(plate, write, name, good, bad, result):
    table = beside(plate, {name: np.where(LOST, bad, good)}).astype({"stress": object})
    if result is not None:
        table.loc[LOST, "stress"] = result
    with pytest.warns(CpceWarning, match="3 of 40 runs, which crashed.* lines 6, 13, 25"):
        runs = read(write(table))
    assert_runs(runs, plate[~LOST])
    lines = runs.crashed.index.tolist(), runs.left_out.tolist()
    if bad == "RUNNING":  # Such a run may yet finish.
        assert lines == ([], [6, 13, 25])
    else:
        assert lines == ([6, 13, 25], [])
        np.testing.assert_array_equal(runs.crashed, plate[INPUTS][LOST])


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("status", 0, 1), ("status", 1, 0), ("failure", 0, 1), ("tag", "ok", "failed")],
)
def test_an_unclear_mark_is_a_crash_only_beside_placeholders(plate, write, name, good, bad):
    table = beside(plate, {name: np.where(LOST, bad, good)})
    with pytest.warns(CpceWarning, match="may mark a crash|holds labels"):
        assert_runs(read(write(table)), plate)
    table.loc[LOST, "stress"] = 0
    with pytest.warns(CpceWarning, match="3 of 40 runs, which crashed|holds labels"):
        assert_runs(read(write(table)), plate[~LOST])


def test_a_design_that_fails_is_a_good_run(plate, write):
    fails = plate.stress > 60
    assert_runs(read(write(beside(plate, {"status": np.where(fails, "FAIL", "PASS")}))), plate)
    assert_runs(read(write(beside(plate, {"feasible": 1 - fails}))), plate)
    with pytest.warns(CpceWarning, match="may mark a crash, but those runs have results"):
        assert_runs(read(write(beside(plate, {"failed": fails}))), plate)


def test_a_verdict_may_rest_on_an_output_that_is_not_fitted(plate, write):
    table = beside(plate, {"ok": plate.force < 700})
    with pytest.warns(CpceWarning, match="may mark a crash"):
        assert len(read(write(table), inputs=INPUTS[:2], targets=["stress"]).x) == 40


def test_a_flag_is_the_output_where_nothing_else_could_be(plate, write):
    table = plate[INPUTS].assign(failed=1 * (plate.stress > 60))
    with pytest.warns(CpceWarning, match="flag in column 'failed' is taken for the output"):
        runs = read(write(table))
    np.testing.assert_array_equal(runs.x.join(runs.y), table)
    runs = read(write(table[INPUTS]), responses=write(table[["failed"]], "y.csv"))
    np.testing.assert_array_equal(runs.x.join(runs.y), table)


def test_the_user_overrules_a_flag(plate, write):
    path = write(beside(plate, {"crashed": 1 * LOST}))
    assert_runs(read(path, ignore=["crashed"]), plate)
    assert len(read(path, inputs=["crashed", *INPUTS]).x) == 40
    assert read(path, inputs=INPUTS, targets=["crashed"]).y.crashed.sum() == 3
    with pytest.raises(InputError, match="no run that finished, going by column 'crashed'"):
        read(write(beside(plate, {"crashed": 1})))


@pytest.mark.parametrize("name", ["flag", "feasible"])
def test_placeholders_that_are_fitted_get_a_warning(plate, write, name):
    table = beside(plate.assign(stress=plate.stress * ~LOST), {name: 1 * ~LOST})
    with pytest.warns(CpceWarning, match="crashed, give that value to --missing"):
        assert len(read(write(table), targets=["stress"]).x) == 40


def test_a_label_that_only_crashed_runs_have_is_kept_with_them(plate, write):
    ribs = np.where(LOST, "none", np.resize(["single", "double"], 40))
    with pytest.warns(CpceWarning, match="crashed"):
        runs = read(write(beside(plate, {"crashed": LOST, "rib": ribs})))
    assert list(runs.x.rib.cat.categories) == ["double", "single"]
    assert runs.crashed.rib.tolist() == ["none"] * 3


def test_reversed_columns_get_a_warning_unless_the_output_is_named(plate, write):
    path = write(plate.iloc[:, ::-1])
    for wary in (False, True):
        with pytest.warns(CpceWarning, match="'thickness' is taken .* could be column 'stress'"):
            read_runs(path, wary=wary)
    assert list(read(path, targets=["stress"]).y) == ["stress"]


@pytest.mark.parametrize("name", ["y", "Response", "loss"])
def test_name_and_values_together_move_the_output(plate, write, name):
    with pytest.warns(CpceWarning, match=f"'{name}' is taken for the output, by its name"):
        assert list(read(write(plate.iloc[:, ::-1].rename(columns={"stress": name}))).y) == [name]


def test_a_coordinate_called_y_stays_an_input(plate, write):
    assert list(read(write(plate.set_axis(["x", "y", "z", "heat"], axis=1))).y) == ["heat"]


def test_only_a_table_that_leaves_the_output_open_gets_a_warning(plate, write):
    pair = plate[["force"]].assign(sag=plate.force**2)
    with pytest.warns(CpceWarning, match="'sag' is taken for the output only because"):
        read(write(pair))
    read(write(pair.assign(force=COUNT * 5.0, sag=COUNT**2)))
    read(write(pair.rename(columns={"sag": "y"})))
    read(write(pair), inputs=["force"])


@pytest.mark.parametrize("seed", range(50))
def test_added_and_permuted_columns_and_rows_change_nothing_in_silence(write, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 2, (40, 3))
    y = np.prod(x ** (rng.uniform(0.7, 1.5, 3) * rng.choice([-1, 1], 3)), axis=1)
    truth = pd.DataFrame(np.column_stack([x, y]).round(5), columns=[*INPUTS, "stress"])
    table = beside(truth, BOOKKEEPING[rng.choice(list(BOOKKEEPING))])
    lost = rng.random(40) < rng.choice([0, 0.1])
    table = table.assign(crashed=1 * lost, stress=table.stress * ~lost)

    def shuffled(frame, name):
        return write(
            frame.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng), name
        )

    if seed % 2:
        paths = shuffled(table, "runs.csv"), None
    else:
        table["member"] = rng.choice([SHUFFLED, [f"m{n}" for n in COUNT]])
        kept, results = rng.random(40) < 0.9, ["crashed", "stress"]
        lost |= ~kept
        paths = (
            shuffled(table.drop(columns=results), "x.csv"),
            shuffled(table[["member", *results]][kept], "y.csv"),
        )
    with warnings.catch_warnings(record=True, action="always") as caught:
        runs = read(paths[0], responses=paths[1])
    said = " ".join(str(each.message) for each in caught)
    found = runs.x.join(runs.y)
    assert list(runs.y) == ["stress"] or (seed % 2 and "Name the output with --target" in said)
    assert sorted(found) == sorted(truth)
    assert sorted(found[list(truth)].values.tolist()) == sorted(truth[~lost].values.tolist())
    assert ("left out" in said) == lost.any()
