"""The page as a reader gets it: from the command, in a real browser."""

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from cpce_flow.cli import main
from cpce_flow.storage.lock import locked
from tests.report.study.conftest import MARKUP
from tests.study.studies import (
    LINEAR,
    NOISY,
    TINY,
    identities,
    invent_store,
    load,
    run_here,
    write_peers,
    write_study,
)


def report(store, *options, code=0):
    result = CliRunner().invoke(main, ["report", *map(str, (store, *options))])
    assert (result.exit_code, result.stdout) == (code, ""), result.exception or result.stderr
    return result.stderr


def cells(page, case, method):
    group = page.locator("tbody", has=page.get_by_role("link", name=case, exact=True))
    row = group.locator("tr", has=page.get_by_role("rowheader", name=method, exact=True))
    return row.locator("td").all_inner_texts()


def assert_shows_mean(cell, values):
    mean, error = cell.split(" ± ")
    last_digit = 10.0 ** -len(mean.partition(".")[2])
    assert float(mean) == pytest.approx(values.mean(), abs=0.51 * last_digit)
    assert float(error) == pytest.approx(values.std(ddof=1) / len(values) ** 0.5, abs=last_digit)


def test_every_figure_renders_and_the_table_is_the_store(ordinary, tmp_path, visit):
    before = identities(ordinary)
    messages = report(
        ordinary, "-o", tmp_path / "new" / "r.html", "--figures", tmp_path / "figures"
    )
    assert "Warning" not in messages
    assert identities(ordinary) == before

    page = visit(tmp_path / "new" / "r.html")
    assert page.locator(".notice, .absent").count() == 0
    assert page.inner_text(".caveat").startswith("* The guarantees assume random designs")
    case = load(ordinary).sel(level=0.9)
    for method, guarantee in {
        "jackknife+": "1 − 2α *",
        "bootstrap": "none",
        "reference": "1 − α",
    }.items():
        shown = cells(page, "one", method)
        assert shown[0] == guarantee
        assert_shows_mean(shown[1], case.coverage.sel({"method": method}).values)
        assert_shows_mean(shown[3], case.width_median.sel({"method": method}).values)

    names = {"coverage", "coverage-distribution", "width", "spread", "correlation", "distance"}
    names |= {"paths"} | ({"unbounded"} if load(ordinary).unbounded_share.any() else set())
    assert page.locator("figure img").count() == len(names)
    files = {f"one-{name}.{kind}" for name in names for kind in ("pdf", "png")}
    assert {path.name for path in (tmp_path / "figures").iterdir()} == files
    assert imread(tmp_path / "figures" / "one-width.png").shape[1] == 7 * 300
    pdf = (tmp_path / "figures" / "one-width.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_what_cannot_be_shown_is_said(awkward, tmp_path, visit):
    report(awkward, "-o", tmp_path / "r.html", "--level", 0.9)
    page = visit(tmp_path / "r.html")
    assert cells(page, "unbounded", "jackknife+")[1:5] == ["1", "unbounded", "∞ in 6 of 6", "100%"]
    assert cells(page, "single", "reference")[2] == "too few"
    assert "target 0.75" in page.locator("tr.case").nth(1).inner_text()
    assert "the study did not keep them" in page.inner_text("#case-2")
    assert "not a shared one" in page.inner_text("#case-2")


def test_a_partial_store_is_marked_and_its_text_escaped(partial, tmp_path, visit):
    with locked(partial):
        assert "partial: it counts 5 of 16" in report(partial, "-o", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert page.title().startswith("<b>bold & co (partial)")
    assert page.inner_text("h1") == "<b>bold & co"
    assert "1 failed" in page.inner_text("header .notice")
    assert "still running" in page.inner_text("header .notice")
    assert MARKUP in page.inner_text("#case-1 .notice")
    assert page.locator("#case-2 figure").count() == 0
    coverage = load(partial, "broken").coverage.sel(level=0.9).values[[1, 2, 3, 8, 9], 0]
    assert_shows_mean(cells(page, "broken", "full-conformal")[1], coverage)


def test_a_long_study_opens_with_a_tally_and_its_learning_curves(tmp_path, visit):
    cases = {f"a-{size}": {"design_size": size} for size in range(30, 140, 10)}
    cases |= {"b-30": {}, "b-40": {"design_size": 40, "seed": 9}}

    def metrics(case):
        coverage = 0.5 if case.design_size == 50 else 0.95
        is_done = case.name[0] == "a" and case.design_size < 130
        return {"coverage": coverage, "done": is_done, "width_spread": 0, "unbounded_share": 0}

    store = invent_store(tmp_path, cases, metrics, {"split": MARKUP}, methods=["split"])
    report(store, "-o", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert page.inner_text("#verdicts tbody th") == MARKUP
    assert page.locator("#verdicts td").all_inner_texts() == ["9", "0", "1", "0", "0"]
    assert "assume random designs" in page.inner_text("#verdicts .caveat")
    assert page.locator("#learning figure h3").all_inner_texts() == ["a"]
    assert "b-30 and b-40 differ in seed" in page.inner_text("#learning .absent")
    assert page.locator("#cases summary .no").all_inner_texts() == [MARKUP]
    assert not page.locator("#case-3 table").is_visible()
    page.click("#case-3 summary")
    assert page.locator("#case-3 td").all_inner_texts()[:3] == ["1 − 2α *", "0.5", "no"]
    assert "the figures of a-120 alone" in page.inner_text("#case-3")
    assert page.locator("#cases figure").count() == page.locator("#case-10 figure").count() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--level", "90"], "0.9"),
        (["--level", "0.8"], "Choose from: 0.5, 0.9"),
        (["--below", "0"], "--below is for a model"),
        (["--failure", "y > 0"], "--failure is for a model"),
        (["--probability", "0.1"], "--probability is for a model"),
        (["-o", "."], "is a folder"),
        (["-o", "notes.txt"], "ends in .html"),
        (["--figures", "notes.txt"], "Cannot make the folder notes.txt"),
        (["--figures", "{store}/figures"], "is in the store"),
    ],
)
def test_mistakes_are_refused_before_any_drawing(ordinary, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    said = report(ordinary, *(option.format(store=ordinary) for option in options), code=2)
    assert message in said
    assert "Drawing" not in said
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_folder_that_is_no_store_is_refused(tmp_path):
    assert "not the store of a study" in report(tmp_path, code=2)


def test_users_methods_have_their_rows_and_colours(tmp_path, visit):
    write_peers(tmp_path)
    study = write_study(tmp_path, methods=[LINEAR, NOISY], solver="lars", **TINY)
    run_here(study, tmp_path / "s.zarr")
    assert "Warning" not in report(tmp_path / "s.zarr", "-o", tmp_path / "r.html")
    page, results = visit(tmp_path / "r.html"), load(tmp_path / "s.zarr")
    guarantee, coverage, *_ = cells(page, "one", "noisy")
    assert guarantee.startswith("approximate")
    assert_shows_mean(coverage, results.coverage.values[:, 1, 1])
    assert len({each.get_attribute("style") for each in page.locator("tbody th i").all()}) == 2
    assert not {"Expansion", "nan", "LARS"} & set(page.inner_text("body").split())
