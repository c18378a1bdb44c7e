"""The page of a model as a reader gets it: from the command, in a real browser."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpce_flow import ConformalPCE
from tests.commands.shell import QUICK, beam_runs, cpce, json_of, refusal, save
from tests.report.model.figures import texts

MARKUP = "<img src=x onerror=console.error(1)> $a^$ 温"
FORMAT_1 = Path(__file__).parents[2] / "model/fixtures/models-format-1.zip"

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")


def ribbed(count, seed):
    runs = beam_runs(count, seed)
    runs.insert(2, "rib", np.random.default_rng(seed + 9).choice(["none", "<i>$x$"], count))
    runs["sag"] += runs.rib == "none"
    return runs.rename(columns={"span": MARKUP, "sag": "../sag & <b>"})


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, runs = tmp_path_factory.mktemp("model"), ribbed(41, 0)
    runs.loc[40, "load"] = np.nan
    cpce("fit", save(runs, home / "runs.csv"), "-o", home / "<b>beam.zarr", *QUICK)
    save(ribbed(50, 1), home / "new.csv")
    save(pd.concat([runs.head(40), ribbed(50, 1)]), home / "all.csv")
    return home


def test_the_page_has_every_part_with_the_commands_numbers_and_names_as_text(home, visit):
    model, options = home / "<b>beam.zarr", ("--above", 3, "--figures", home / "figures")
    said = cpce("report", model, "-o", home / "r.html", "--runs", home / "all.csv", *options).stderr
    assert "Only the other 50 count as test runs" in said
    assert said.count("lacks some letters") == 1
    page = visit(home / "r.html")
    assert page.inner_text("h1") == "<b>beam"
    assert page.inner_text("#output-1 h2").startswith("../sag & <b>")
    assert page.inner_text("h2.headline.yes").startswith("This model is accurate")
    assert "left out 1 of 41 rows" in page.inner_text("#warnings")
    assert MARKUP in page.inner_text("#model")
    assert "<i>$x$" in texts(page, "Each input's effect")
    assert any(text.endswith("$a^$ 温") for text in texts(page, "Sobol' indices"))
    assert not any("mathdefault" in text for text in texts(page, "logarithmic scale"))

    (valid,) = json_of("validate", model, home / "new.csv")
    assert f"hold {valid['coverage']:.0%} of the 50 test runs" in page.inner_text("#verdict")
    records = json_of("propagate", model, "--above", 3)
    (failure,) = (each for each in records if each["statistic"] == "failure_probability")
    shown = page.locator("#output-1 .facts div", has_text="above 3").locator("dd").inner_text()
    numbers = [float(part.strip("()")) for part in shown.replace(" to", "").split()]
    assert numbers == pytest.approx([failure[k] for k in ("estimate", "lower", "upper")], rel=0.05)
    assert "rest on the model, and have no guarantee" in page.inner_text("#verdict")
    assert "by construction" in page.inner_text("#overview")

    names = "coverage", "predictions", "distribution", "sobol", "effects"
    files = {f"{name}.{kind}" for name in names for kind in ("pdf", "png")}
    assert {path.name for path in (home / "figures").iterdir()} == files


def test_a_curve_beside_other_outputs_with_dependent_inputs_and_a_goal(tmp_path, visit):
    rng = np.random.default_rng(0)
    a, b, c = rng.random((3, 24))
    x = pd.DataFrame({"a": a, "b": a + b / 20, "c": c})
    y = pd.DataFrame({"peak": a + c**2} | {f"gain {t:g}": t * a + c for t in np.arange(8) / 4})
    model = ConformalPCE(degree=1, reduce=True).fit(x, y)
    history = [
        {"runs": 20, "lower": 0.0, "estimate": 0.0, "upper": 0.5},
        {"runs": 24, "lower": 0.2, "estimate": 0.3, "upper": 0.4},
    ]
    goal = {"output": "peak", "below": 0.5, "above": None, "tolerance": 0.05, "budget": 24}
    model._model = replace(
        model._model, source={"goal": goal | {"reached": False, "history": history}}
    )
    model.save(tmp_path / "m")
    cpce("report", tmp_path / "m", "-o", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert "Estimating the chance that peak is below 0.5" in page.inner_text("#verdict")
    assert "a and b are dependent" in page.inner_text("#verdict")
    assert "short of its tolerance" in page.inner_text("#verdict")
    assert "did not reach its tolerance of 5%" in page.inner_text("#overview")
    assert page.inner_text("#curve-1 h2").startswith("gain 0 to gain 1.75")
    assert page.locator("#curve-1 figure").count() == 3
    assert page.locator("section[id^=output]").count() == 2


def test_a_model_of_format_1_says_that_its_warnings_are_lost(tmp_path, visit):
    shutil.unpack_archive(FORMAT_1, tmp_path)
    cpce("report", tmp_path / "naive-jackknife+.zarr", "-o", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert "saved without the warnings" in page.inner_text("#warnings")
    assert "too narrow" in page.inner_text("#warnings")
    assert "intervals cannot be relied on" in page.inner_text(".headline")
    assert "calibrated afresh" in page.inner_text("#overview")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--level", 90], "Did you mean 0.9?"),
        (["--probability", 0.1], "Give --failure, --below or --above too"),
        (["--above", 1, "--probability", 2], "below 1"),
        (["--above", 1, "--probability", "sag=0.1"], "mode in probability"),
        (["--failure", "lode > 3"], "Did you mean"),
        (["--above", "nan"], "finite number"),
        (["--below", "sag=1"], "not among the outputs"),
        (["--runs", "runs.csv"], "fitted to all these runs"),
        (["--runs", "lost.csv"], "lost.csv"),
        (["--responses", "new.csv"], "Give that too"),
        (["-o", "<b>beam.zarr/r.html"], "is in the model"),
    ],
)
def test_mistakes_are_refused_before_any_work(home, monkeypatch, options, message):
    monkeypatch.chdir(home)
    said = refusal("report", "<b>beam.zarr", *options)
    assert message in said
    assert "Working" not in said
    assert not Path("report.html").exists()
