"""`cpce fit` and `cpce describe`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpce_flow import ConformalPCE
from tests.commands.shell import QUICK, beam_runs, cpce, frame_of, json_of, refusal, save

pytestmark = pytest.mark.usefixtures("folder")

LAWS = """
load = { law = "uniform", lower = 10, upper = 30 }
span = { law = "uniform", lower = 1, upper = 2 }
"""


def fit(runs, *options):
    return cpce("fit", save(runs, "runs.csv"), "-o", "model.zarr", *options)


def predict(points, *options):
    return frame_of(cpce("predict", "model.zarr", save(points, "points.csv"), *options))


def inputs_file(text):
    Path("inputs.toml").write_text(text, encoding="utf-16")
    return "--inputs", "inputs.toml"


def test_fit_gives_an_account_of_columns_rows_model_error_and_guarantee():
    runs = beam_runs(50)
    runs.insert(0, "run", range(50))
    runs.loc[[3, 7], "sag"] = np.nan
    printed = fit(runs).stdout
    model = ConformalPCE.load("model.zarr")
    for line in (
        r"Runs +48 of 50 rows of runs.csv",
        r"Crashed +lines 5, 9",
        r"Inputs +span, load",
        r"Outputs +sag",
        r"Not used +run \(row id\)",
        rf"Model +method {model.method_}.*built from the runs",
        rf"Guarantee +{model.guarantee_}: .*",
        rf"sag +\d+ +\d+ +{model.describe().cv_error.item():.3g}",
    ):
        assert re.search(f"^{line}$", printed, re.MULTILINE), line


def test_the_command_gives_the_numbers_of_the_library():
    runs, points = beam_runs(50), beam_runs(9, seed=1)
    assert not fit(runs).stderr
    expected = ConformalPCE().fit(runs[["span", "load"]], runs["sag"]).predict_interval(points)
    found = predict(points)
    for name in ("prediction", "lower", "upper", "extrapolated"):
        np.testing.assert_array_equal(found[name], expected[name])


def test_declared_laws_give_the_exact_moments_and_indices():
    runs = beam_runs(40).assign(other=np.nan, sag=lambda f: f.span * f.load)
    fit(runs, "--target", "sag", *inputs_file(LAWS), *QUICK)
    (found,) = json_of("describe", "model.zarr")
    by_span, by_load, jointly = 20**2 / 12, 1.5**2 * 400 / 12, 400 / 144
    variance = by_span + by_load + jointly
    assert (found["mean"], found["variance"]) == pytest.approx((30, variance))
    assert found["sobol_first"] == pytest.approx(
        {"span": by_span / variance, "load": by_load / variance}
    )
    assert found["sobol_total"]["span"] == pytest.approx((by_span + jointly) / variance)
    terms = {tuple(term["degrees"].items()): term["coefficient"] for term in found["terms"]}
    assert terms[("load", 1), ("span", 1)] == pytest.approx(jointly**0.5)
    text = cpce("describe", "model.zarr").stdout
    assert re.search(rf"span +{by_span / variance:.4f} +{(by_span + jointly) / variance:.4f}", text)
    assert re.search(r"P1\(load\) P1\(span\) +1.666667 ", text)
    assert "assume independent inputs" in text


def test_describe_says_how_many_terms_it_leaves_out():
    runs = beam_runs(60).eval("sag = sqrt(sag)")  # No polynomial, so that no coefficient is zero.
    fit(runs, "--degree", 6, "--solver", "ols", "--method", "jackknife+")
    assert "and 7 more" in cpce("describe", "model.zarr").stdout
    assert len(json_of("describe", "model.zarr")[0]["terms"]) == 28


def test_runs_that_contradict_a_law():
    assert (
        "contradict the distribution of 'load'"
        in fit(beam_runs(40), *inputs_file(LAWS.replace("30", "300")), *QUICK).stderr
    )


def test_a_value_without_a_logarithm_is_named_by_its_line():
    laws = inputs_file(
        LAWS.replace('"uniform", lower = 10, upper = 30', '"lognormal", mean = 20, std = 6')
    )
    runs = beam_runs(40)
    fit(runs, *laws, *QUICK)
    runs.loc[0, "span"], runs.loc[5, "load"] = np.nan, -2
    for command in (
        ("fit", "-o", "other.zarr", *laws),
        ("predict", "model.zarr"),
        ("validate", "model.zarr"),
    ):
        assert "bad.csv, line 7: 'load' is -2, outside the support" in refusal(
            *command, save(runs, "bad.csv")
        )


def test_a_point_outside_a_support_is_not_clipped():
    fit(beam_runs(40).assign(sag=lambda f: f.span * f.load), *inputs_file(LAWS), *QUICK)
    result = cpce("predict", "model.zarr", save(pd.DataFrame({"span": [4], "load": [20]}), "p.csv"))
    assert "outside its support" in result.stderr
    assert frame_of(result).prediction[0] == pytest.approx(80)
    assert frame_of(result).extrapolated[0]


def test_a_constant_input_is_dropped_and_later_files_may_lack_it():
    runs, points = beam_runs(40), beam_runs(5, seed=1)
    fit(runs)
    expected = predict(points)
    runs.insert(0, "modulus", np.tile([2.1e11, np.nextafter(2.1e11, 0)], 20))
    assert "'modulus' is constant" in fit(runs).stderr
    np.testing.assert_allclose(predict(points)[["lower", "upper"]], expected[["lower", "upper"]])
    assert predict(points.assign(modulus=7e10)).extrapolated.all()
    assert json_of("validate", "model.zarr", "points.csv")[0]["rows"] == 5


def test_a_tiny_input_is_no_constant():
    result = fit(beam_runs(40).assign(span=lambda f: f.span * 1e-15))
    assert not result.stderr
    assert json_of("describe", "model.zarr")[0]["sobol_total"]["span"] > 0.5


def test_a_constant_output_has_intervals_of_zero_width():
    assert "'sag' is constant" in fit(beam_runs(40).assign(sag=0.1)).stderr
    found = predict(beam_runs(5, seed=1).assign(sag=0.1))
    assert (found[["prediction", "lower", "upper"]] == 0.1).all(axis=None)
    (record,) = json_of("validate", "model.zarr", "points.csv")
    assert (record["coverage"], record["width"], record["relative_error"]) == (1, 0, None)
    assert "nan" not in cpce("describe", "model.zarr").stdout


def test_an_input_with_few_values_caps_its_degree():
    runs = beam_runs(40).assign(span=[1, 2] * 20, sag=lambda f: f.load * f.span**3)
    assert "'span' takes 2 values" in fit(runs).stderr
    terms = json_of("describe", "model.zarr")[0]["terms"]
    assert max(term["degrees"].get("span", 0) for term in terms) == 1


def test_collinear_inputs_work():
    def with_feet(runs):
        return runs.assign(feet=runs.span / 0.3048)

    fit(with_feet(beam_runs(60)), "--target", "sag")
    (record,) = json_of("validate", "model.zarr", save(with_feet(beam_runs(200, 1)), "new.csv"))
    assert record["relative_error"] < 1e-4
    assert record["coverage"] > 0.8
    points = pd.DataFrame({"span": 1.5, "load": 20, "feet": [1.5 / 0.3048, 4]})
    assert predict(points).extrapolated.tolist() == [False, True]


def test_duplicate_rows_are_reported_with_their_lines():
    runs = beam_runs(40)
    result = fit(pd.concat([runs, runs[:3]]), *QUICK)
    assert "repeated on lines 42, 43, 44" in result.stderr
    assert "43 of 43 rows of runs.csv, 40 of them distinct" in result.stdout
    assert "needs at least 19 runs" in fit(pd.concat([runs[:10]] * 4), *QUICK).stderr


def test_too_few_runs_give_infinite_bounds_and_the_number_needed():
    assert "level 0.9 needs at least 19 runs" in fit(beam_runs(12)).stderr
    result = cpce("predict", "model.zarr", "runs.csv", "--level", 0.9, "--level", 0.5)
    assert result.stderr.count("needs at least 19 runs") == 1
    bounds = frame_of(result).set_index("level")[["lower", "upper"]]
    assert (bounds.loc[0.9] == [-np.inf, np.inf]).all(axis=None)
    assert np.isfinite(bounds.loc[0.5]).all(axis=None)
    (record,) = json_of("validate", "model.zarr", "runs.csv")
    assert (record["width"], record["unbounded"]) == ("inf", 12)


def test_a_run_that_makes_up_most_of_the_error_is_pointed_out():
    runs = beam_runs(50)
    assert "one run" not in fit(runs, *QUICK).stdout
    runs.loc[0, "span"] = 8.0
    runs["sag"] = runs.load * runs.span**3 / 48
    powers = [runs.span**i * runs.load**j for i in range(3) for j in range(3 - i)]
    psi, y = np.column_stack(powers), runs.sag.to_numpy()
    refits = [np.linalg.lstsq(np.delete(psi, i, 0), np.delete(y, i))[0] for i in range(50)]
    rest = ((y - np.vecdot(psi, refits))[1:] ** 2).sum() / 50 / y.var()
    for printed in fit(runs, *QUICK).stdout, cpce("describe", "model.zarr").stdout:
        assert f"makes up most of it. The rest give {rest:.2g}." in printed


def test_a_fit_no_better_than_the_mean_says_so():
    noise = np.random.default_rng(1).normal(size=60)
    assert "no better than the mean" in fit(beam_runs(60).assign(sag=noise)).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--method", "jacknife"), "Did you mean 'jackknife+'"),
        (("--solver", "lar"), "Did you mean 'lars'"),
        (("--solver", "lasso"), "needs a penalty"),
        (("--degree", "2.5"), "degree"),
        (("--degree", 12, "--solver", "ols"), "more runs than terms"),
        (("--target", "sagg"), "Did you mean 'sag'"),
        (("--inputs", "absent.toml"), "absent.toml does not exist"),
    ],
)
def test_bad_options_save_nothing(options, message):
    assert message in refusal("fit", save(beam_runs(30), "runs.csv"), "-o", "model.zarr", *options)
    assert not Path("model.zarr").exists()


@pytest.mark.parametrize(("shape", "limit"), [((20_001, 2), "20,000"), ((30, 502), "500")])
def test_a_table_past_a_limit_is_refused(shape, limit):
    np.save("runs.npy", np.random.default_rng(0).random(shape))
    assert limit in refusal("fit", "runs.npy", "-o", "model.zarr")


def test_fit_replaces_a_model_and_nothing_else():
    fit(beam_runs(30), *QUICK)
    fit(beam_runs(40), *QUICK)
    assert json_of("describe", "model.zarr")[0]["runs"] == 40
    before = Path("runs.csv").read_bytes()
    assert "not a saved model" in refusal("fit", "runs.csv", "-o", "runs.csv")
    assert Path("runs.csv").read_bytes() == before


def wavy_runs(count, seed, stiffness):
    beams = beam_runs(count, seed)
    return beams.assign(sag=np.sin(beams.sag) * np.cos(3 * beams.span) / stiffness)


def test_coarse_runs_give_the_librarys_model_whatever_the_order_of_their_columns():
    fine, coarse = wavy_runs(20, 0, 1.0), wavy_runs(60, 1, 1.3)
    files = save(fine, "fine.csv"), "--coarse", save(coarse.iloc[:, ::-1], "coarse.csv")
    assert "Coarse     60 runs\n" in cpce("fit", *files, "-o", "model.zarr").stdout
    assert "Coarse     60 runs\n" in cpce("describe", "model.zarr").stdout
    x, cheap = fine.iloc[:, :2], coarse.iloc[:, :2]
    expected = ConformalPCE().fit(x, fine.sag, coarse=(cheap, coarse.sag))
    np.testing.assert_allclose(
        ConformalPCE.load("model.zarr").predict(cheap), expected.predict(cheap), atol=1e-9
    )


def test_a_coarse_file_without_the_output_is_refused():
    coarse = save(wavy_runs(60, 1, 1.3).drop(columns="sag"), "coarse.csv")
    said = refusal(
        "fit", save(wavy_runs(20, 0, 1.0), "fine.csv"), "--coarse", coarse, "-o", "m.zarr"
    )
    assert "A file of coarse runs needs their inputs and their outputs" in said
