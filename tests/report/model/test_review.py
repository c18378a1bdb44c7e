"""The review of a design: its rules, and its page in a real browser."""

import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cpce_flow import ConformalPCE
from cpce_flow.report.model import outputs
from cpce_flow.report.model.answers import Answers
from cpce_flow.report.model.review.limits import find_marks
from cpce_flow.report.model.review.tolerances import advice
from cpce_flow.report.model.review.verdict import Row, Verdict, judge
from cpce_flow.report.words import yield_bar
from cpce_flow.uq.questions import Given, Request
from tests.commands.shell import cpce, json_of
from tests.report.model.figures import texts

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

LOW, MIDDLE, HIGH = np.array([1, 2, 3]) / 1e4, np.array([5, 9, 20]) / 1e4, np.array([2, 3, 4]) / 1e3
UNIT = "<i>$m$"
INPUTS = {
    "width": {"law": "normal", "nominal": [9, 12], "std": 0.1, "unit": UNIT},
    "load": {"law": "normal", "mean": 20, "std": 2},
}
SAG = "it's <b>: sag"


@pytest.mark.parametrize(
    ("system", "modes", "targets", "result", "rows"),
    [
        (LOW, [LOW, LOW], {None: 3e-4}, "pass", ["pass", "pass"]),
        (HIGH, [HIGH, LOW], {None: 1e-3}, "fail", ["fail", "pass alone"]),
        (HIGH, [MIDDLE, LOW], {None: 1e-3}, "fail", ["undecided", "pass alone"]),
        (MIDDLE, [LOW, LOW], {None: 1e-3}, "undecided", ["pass alone", "pass alone"]),
        (HIGH, [HIGH, LOW], {None: 1e-3, "a": 0.1}, "fail", ["fail", "pass alone"]),
        (HIGH, [HIGH, LOW], {None: 0.1, "b": 1e-5}, "fail", ["pass", "fail"]),
        (HIGH, [HIGH, LOW], {"b": 1e-3}, "pass", ["no target", "pass"]),
        (HIGH, [HIGH, LOW], {}, "no target", ["no target", "no target"]),
        (MIDDLE, [MIDDLE], {"a": 5e-4}, "undecided", ["undecided"]),
    ],
)
def test_the_rows_agree_with_the_verdict(system, modes, targets, result, rows):
    modes = dict(zip("ab", modes, strict=False))
    verdict = Verdict.of(system, modes, targets)
    assert (verdict.result, [row.result for row in verdict.modes]) == (result, rows)
    assert ("on 1 of its 2" in verdict.headline(False)) == (rows == ["no target", "pass"])
    still_open = Verdict.of(system, modes, targets, is_open=True)
    assert {row.result for row in (still_open.system, *still_open.modes)} == {"no design"}


def row(name, bar, target=1e-3):
    return Row(name, np.array(bar), target, judge(bar, target))


def test_rounding_never_moves_a_bar_across_its_target():
    assert row("a", [2e-4, 5e-4, 1.004e-3]).texts[2] == "0.001004"
    assert row("a", [2e-4, 5e-4, 1.2e-3]).texts[2] == "0.0012"


def test_a_yield_is_never_rounded_up_to_certainty():
    assert yield_bar([0, 0, 2e-10]) == (">99.9999999%", "100%", "100%")
    assert yield_bar([1e-3, 2e-3, 4e-3]) == ("99.60%", "99.80%", "99.90%")


def test_the_advice_on_tolerances_claims_no_more_than_the_bars_show():
    def said(*rows):
        return advice(list(rows), Verdict.of(HIGH, {"m": HIGH}, {None: 1e-3}))

    clear = said(row("a", LOW), row("b", MIDDLE))
    assert clear.startswith("Tighten a first.")
    assert clear.endswith("That alone would meet the target.")
    assert "overlaps the bar of b" in said(row("a", LOW), row("b", 1.5 * LOW))
    assert "size of the gain is not certain" in said(row("a", 0.6 * HIGH))
    assert "still miss" in said(row("a", 0.6 * HIGH))
    assert said(row("a", 0.95 * HIGH)).startswith("No single tolerance helps")
    own = Verdict.of(HIGH, {"m": HIGH, "n": LOW}, {"n": 1e-5})
    assert "For “n”, review each by itself." in advice([row("a", LOW, None)], own)


def beam(crashes=False, curve=False):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"width": rng.uniform(9, 12, 30), "load": rng.normal(20, 2, 30)})
    y = pd.DataFrame({SAG: x.load / x.width})
    for place in np.geomspace(1, 1000, 10) if curve else ():
        y[f"gain {place:.4g}"] = x.load / 10 - np.log10(place) * x.width / 10
    crashed = pd.DataFrame({"width": [9.5, 11.0], "load": [21.0, 19.0]}) if crashes else None
    return ConformalPCE(INPUTS, degree=2, reduce=curve).fit(x, y, crashed=crashed)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("review")
    beam().save(home / "my beam.zarr")
    beam(curve=True).save(home / "curve.zarr")
    (home / "ten.toml").write_text(
        f'width = {{ law = "normal", nominal = 10, std = 0.1, unit = "{UNIT}" }}\n'
        'limit = { law = "normal", mean = 2.2, std = 0.05 }\n'
    )
    return home


@pytest.fixture(autouse=True)
def _at_home(home, monkeypatch):
    monkeypatch.chdir(home)


def table(page):
    rows = page.locator(".specifications tbody tr").all()
    return [[cell.strip() for cell in row.locator("td").all_inner_texts()] for row in rows]


def assert_same_bars(page, records):
    """Each number on the page is that of a record, rounded to the digits that it shows."""
    for (estimate, bar, *_), record in zip(table(page), records, strict=True):
        shown = zip(("estimate", "lower", "upper"), (estimate, *bar.split(" to ")), strict=True)
        for bound, text in shown:
            digits = len(text.partition("e")[0].replace(".", "").lstrip("0")) or 1
            assert float(text) == float(f"{record[bound]:.{digits}g}")


def risks(*arguments):
    found = json_of("propagate", *arguments)
    kinds = "mode_probability", "system_failure_probability"
    return [record for kind in kinds for record in found if record["statistic"] == kind]


def commands(page):
    each = page.locator("#next pre").all_inner_texts()
    return [shlex.split(text.replace("\\\n", ""))[1:] for text in each]


def test_a_failing_design_has_the_numbers_of_propagate_and_its_names_as_text(
    home, visit, monkeypatch
):
    monkeypatch.setattr(outputs, "MOST_OUTPUTS", 3)  # The curve is needed, and is not examined.
    asked = (
        *("curve.zarr", "--inputs", "ten.toml", "--quantity", "<q>x=max(gain) - 1"),
        *("--failure", f"<u>: `{SAG}` > limit", "--failure", "`<q>x` > 1.3"),
        *("--below", f"{SAG}=1.7"),
    )
    cpce("report", *asked, "--probability", 0.1, "--title", "<b>Rev. B", "-o", "fail.html")
    page = visit(home / "fail.html")
    assert page.inner_text("h1") == "<b>Rev. B"
    assert page.inner_text("#review .headline").startswith("The design fails.")
    assert "It fails on “<u>”." in page.inner_text("#review .headline")
    assert [cells[-1] for cells in table(page)] == ["pass alone", "fail", "pass alone", "fail"]
    assert_same_bars(page, records := risks(*asked))
    shown = page.inner_text("#review .facts dd").partition("%")[0]
    assert float(shown) == pytest.approx(100 * (1 - records[-1]["estimate"]), abs=0.5)
    assert page.inner_text("#tolerance p").startswith("Tighten load first.")
    assert {"Fails above 1.3", "Fails below 1.7", "<q>x"} <= {*texts(page, "against the limits")}
    assert {"10", "100", "1000", "Limit"} <= {*texts(page, "gain 1 to gain 1000")}
    width = page.locator("#design tbody tr").first.locator("td").all_inner_texts()
    assert width[:4] == ["10", "0.1 (1%)", UNIT, "normal"]
    assert "Runs" not in texts(page, "How the output varies")  # They are of other designs.


def test_the_commands_on_the_page_lead_from_ranges_to_a_design_that_passes(home, visit):
    asked = "--above", f"{SAG}=2.2", "--probability", f"{SAG} > 2.2=0.05"
    cpce("report", "my beam.zarr", *asked, "-o", "open.html")
    page = visit(home / "open.html")
    assert "a design must be chosen first" in page.inner_text("#review .headline")
    assert [cells[-1] for cells in table(page)] == ["no design"]
    assert page.locator("#tolerance").count() == 0
    for command in commands(page):
        cpce(*command)
    page = visit(home / "report.html")
    assert page.inner_text("#review .headline").startswith("The design passes")
    assert "rests on a surrogate model" in page.inner_text("#review .headline")


def test_an_undecided_design_names_the_runs_to_make_and_no_target_gives_no_verdict(home, visit):
    asked = "my beam.zarr", "--inputs", "ten.toml", "--failure", f"`{SAG}` > limit"
    mode, _ = risks(*asked)
    cpce(
        "report",
        *asked,
        "--probability",
        (mode["lower"] + mode["upper"]) / 2,
        "-o",
        "undecided.html",
    )
    page = visit(home / "undecided.html")
    assert page.inner_text("#review .headline").startswith("Undecided")
    cpce(*commands(page)[0])
    assert len(pd.read_csv("next.csv")) == 8
    cpce("report", *asked, "-o", "bare.html")
    page = visit(home / "bare.html")
    assert page.inner_text("#review .headline").startswith("No verdict")
    assert "--probability" in page.inner_text("#next")


def test_the_design_of_a_goal_is_reviewed_and_uncounted_crashes_qualify_its_pass(home, visit):
    model, step = beam(crashes=True), {"lower": 0.0, "estimate": 1e-3, "upper": 0.01}
    goal = dict.fromkeys(["output", "below", "above", "maximize"]) | {
        "failure": {"sag": f"`{SAG}` > 2.2"},
        "probability": 0.1,
        "minimize": "width",
        "tolerance": 0.02,
        "budget": 30,
        "reached": True,
        "history": [step | {"runs": runs, "objective": 11.5, "hoped": 11.0} for runs in (20, 30)],
        "nominal": {"width": 11.5},
        "feasible": True,
        "objective": [11.49, 11.5, 11.51],
    }
    model._model = replace(model._model, source={"goal": goal})
    model.save("goal.zarr")
    cpce("report", "goal.zarr", "-o", "goal.html")
    page = visit(home / "goal.html")
    assert page.inner_text("#review .headline").startswith("The design passes, with reservations.")
    assert "no specification counts that" in page.inner_text("#reservations")
    assert page.inner_text("#design tbody td") == "11.5"
    assert "the safe design with the least width" in page.inner_text("#overview")
    (home / "chosen.toml").write_text('width = { law = "normal", nominal = 11.5, std = 0.1 }')
    asked = "--inputs", "chosen.toml", "--failure", f"`{SAG}` > 2.2"
    assert_same_bars(page, risks("goal.zarr", *asked)[:1])


def test_one_limit_keeps_the_page_of_a_model_also_for_a_table_of_samples(home, visit):
    loads = np.random.default_rng(0).normal(20, 1, 500)
    pd.DataFrame({"width": 10.0, "load": loads}).to_csv("samples.csv", index=False)
    asked = "--inputs", "samples.csv", "--above", f"{SAG}=2.1", "--quantity", "twice=2 * load"
    cpce("report", "my beam.zarr", *asked, "-o", "one.html")
    page = visit(home / "one.html")
    assert page.locator("#review").count() == 0
    assert "The statistics are for 500 samples" in page.inner_text("#verdict")
    assert float(page.inner_text("#scatter td").split()[0]) == pytest.approx(40, abs=0.3)


@pytest.mark.parametrize(
    ("failure", "marks"),
    [
        ("abs(2 * load - 40) > 6", [("load", 23, 1, None), ("load", 17, -1, None)]),
        ("not 1 < -load / 2 + 12", [("load", 22, 1, None)]),
        ("top > 1 or crashed", [("top", 1, 1, None), ("gain", 2, 1, None)]),
        ("at(gain, 10) < -1", [("gain", -1, -1, 10)]),
        ("load > 20 and width < 10", []),
        ("load > 2 * width or 1 / load > 3 or max(gain) < 0", []),
    ],
)
def test_limits_are_drawn_only_where_they_are_plain_numbers(failure, marks):
    given = Given(failure={"mode": failure}, quantities={"top": "max(gain) - 1"})
    request = Request.of(ConformalPCE.load("curve.zarr")._model, given)
    found = find_marks(Answers(given, request, "", None, ()))
    assert [(name, own.value, own.side, place) for name, own, place in found] == marks
