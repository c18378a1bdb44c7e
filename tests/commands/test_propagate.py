"""`cpce propagate` and `cpce suggest`, on a model whose statistics are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpce_flow import ConformalPCE
from tests.commands.shell import cpce, frame_of, json_of, refusal, save

pytestmark = pytest.mark.usefixtures("folder")

NORMAL = 'law = "normal", mean = 0, std = 1'
BOUNDS = ["lower", "estimate", "upper"]


def samples(count, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, count))
    return pd.DataFrame({"a": a, "b": b, "rib": rng.choice(["off", "on"], count)})


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """y = a + 2b + 2·on, which has the mean 1 and the variance 6."""
    x, path = samples(20, 0), tmp_path_factory.mktemp("sum") / "model.zarr"
    laws = {
        "a": stats.norm(),
        "b": stats.norm(),
        "rib": {"law": "categorical", "values": ["off", "on"]},
    }
    ConformalPCE(laws).fit(x, x.a + 2 * x.b + 2 * (x.rib == "on")).save(path)
    return path


def estimates(*arguments):
    return {(r["statistic"], r["input"]): r["estimate"] for r in json_of("propagate", *arguments)}


def test_the_three_formats_give_the_librarys_numbers(model):
    asked = "propagate", model, "--quantile", 0.25, "--above", "y=1", "--level", 0.8
    found = ConformalPCE.load(model).propagate(quantiles=[0.25], above=1, level=0.8)
    table, records = frame_of(cpce(*asked, "--format", "csv")), json_of(*asked)
    expected = np.vstack([found[name].values for name in found if name != "failure_if_halved"])
    assert np.array_equal(table[BOUNDS], expected)
    assert np.array_equal(pd.DataFrame(records)[BOUNDS], expected)
    assert table.estimate.tolist()[:2] == pytest.approx([1, 6**0.5], abs=0.01)
    assert table.query("statistic == 'sobol_total'").input.tolist() == ["a", "b", "rib"]
    assert (records[2]["probability"], records[-1]["above"]) == (0.25, 1)
    assert {(record["level"], record["guarantee"]) for record in records} == {(0.8, "none")}
    text = cpce(*asked).stdout
    for words in "80% error bar", "25% quantile", "probability above 1 ", "have no guarantee":
        assert words in text
    assert "0.667" in next(line for line in text.splitlines() if line.startswith("b "))


def test_an_inputs_file_replaces_some_laws_in_any_order_with_their_correlation(model, folder):
    (folder / "other.txt").write_text(
        f'b = {{ law = "normal", mean = 1, std = 0.5 }}\n'
        f"a = {{ {NORMAL}, correlation = {{ b = 0.5 }} }}\n"
    )
    found = estimates(model, "--inputs", "other.txt")
    assert found["mean", None] == pytest.approx(3, abs=0.01)
    assert found["std", None] ** 2 == pytest.approx(3 + 4 * np.sin(np.pi / 12), rel=0.01)


@pytest.mark.parametrize(("given", "warns"), [(0.5, False), (0.4, True)])
def test_an_inputs_file_warns_only_if_it_changes_the_correlation(folder, given, warns):
    def pair(value):
        return f"b = {{ {NORMAL} }}\na = {{ {NORMAL}, correlation = {{ b = {value} }} }}\n"

    x = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["a", "b", "c"])
    save(x.assign(y=x.sum(axis=1)), "runs.csv")
    (folder / "own.toml").write_text(pair(0.5) + f"c = {{ {NORMAL} }}\n")
    (folder / "some.toml").write_text(pair(given))
    cpce("fit", "runs.csv", "--inputs", "own.toml", "-o", "tied.zarr")
    said = cpce("propagate", "tied.zarr", "--inputs", "some.toml").stderr
    assert ("replaced-correlation" in said) == warns


def test_a_table_of_samples_is_read_by_name_and_its_gaps_are_counted(model):
    x = samples(400, 1)
    y = x.a + 2 * x.b + 2 * (x.rib == "on")
    x.loc[0, "b"] = np.nan
    save(x[["rib", "b", "a"]], "samples.csv", sep=";", decimal=",")
    result = cpce("propagate", model, "--inputs", "samples.csv", "--below", 0, "--format", "csv")
    assert "left out 1 of 400 samples" in result.stderr
    found = frame_of(result).estimate.values
    assert found[[0, -1]] == pytest.approx([y[1:].mean(), (y[1:] < 0).mean()], abs=1e-3)


def test_suggested_runs_are_the_librarys_and_are_read_back_as_points(model):
    said = cpce("suggest", model, "-n", 3, "--above", 4, "-o", "next.csv").stderr
    assert "cpce fit --chosen" in said
    found = frame_of(cpce("predict", model, "next.csv"))
    expected = ConformalPCE.load(model).suggest(3, above=4)
    assert np.array_equal(found[["a", "b", "rib"]], expected)
    assert "as CSV" in refusal("suggest", model, "-n", 3, "-o", "next.xlsx")
    assert "number of runs" in refusal("suggest", model, "-n", 0)


@pytest.mark.parametrize(
    ("options", "content", "message"),
    [
        (["--quantile", 95], "", "between 0 and 1"),
        (["--level", 0.999], "", "at most 0.99"),
        (["--above", "2,5"], "", "finite number"),
        (["--inputs", "f.toml"], f"c = {{ {NORMAL} }}", "'c' is not among the model's inputs"),
        (["--inputs", "f.toml"], f"rib = {{ {NORMAL} }}", "needs the distribution 'categorical'"),
        (["--inputs", "f.toml"], "a = {}", "gives them no distributions"),
        (["--inputs", "f.csv"], "a,b,rib\n1,2,on\n", "has 1 row"),
        (["--inputs", "f.csv"], "p,q\n1,2\n", "'rib'"),
        (["--inputs", "f.csv"], "a,b,ribs\n1,2,on\n", "lacks 'rib'"),
        (["--inputs", "f.csv"], "a,b,rib\n1,2,half\n", "line 2"),
    ],
)
def test_mistakes_are_named(model, folder, options, content, message):
    (folder / str(options[1])).write_text(content)
    assert message in refusal("propagate", model, *options)
