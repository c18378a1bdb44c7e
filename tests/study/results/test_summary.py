import csv
import io
import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from cpce_flow.cli import main
from cpce_flow.conformal.metrics import equivalent_calibration_size
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.results.prepare import hold_store
from cpce_flow.study.results.printing import with_error
from cpce_flow.study.results.store import read_store
from cpce_flow.study.results.summary import MEANS, Mean, summarise
from tests.study.studies import invent_store, load, run_here, write_study


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("summary")
    cases = {"one": {}, "few": {"design_size": 12, "degree": 1}}
    run_here(write_study(folder, cases, replications=11), folder / "s.zarr")
    return folder / "s.zarr"


def cpce(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_means_and_errors_are_those_of_the_replications(store):
    results = load(store)
    rows = summarise(read_store(store), {"one": [0.9]})
    assert [row.guarantee for row in rows] == ["1-alpha", "none", "1-2alpha", "1-alpha"]
    row, values = rows[2], results.sel({"method": "jackknife+", "level": 0.9})
    for name in set(MEANS) - {"missed_share"}:
        mean = row.means[name]
        expected = values[name].values.mean(), stats.sem(values[name].values), 11
        assert (mean.value, mean.error, mean.count) == pytest.approx(expected), name
    assert row.means["missed_share"].count == 0
    assert row.equivalent_calibration_size == equivalent_calibration_size(values.coverage, 40)


def test_formats_agree_and_keep_infinite_widths(store):
    records = json.loads(
        cpce("summary", store, "--format", "json").stdout, parse_constant=pytest.fail
    )
    lines = list(csv.DictReader(io.StringIO(cpce("summary", store, "--format", "csv").stdout)))
    assert len(records) == 2 * 4 * 2
    assert lines == [{k: "" if v is None else str(v) for k, v in r.items()} for r in records]
    last = records[-1]
    assert (last["case"], last["method"], last["level"]) == ("few", "full-conformal", 0.9)
    assert (last["width_median"], last["width_median_se"]) == ("inf", None)
    assert (last["coverage"], last["unbounded_share"]) == (1, 1)
    table = cpce("summary", store).stdout
    assert table.count("jackknife+") == 2
    assert table.count("unbounded") == 1
    assert cpce("summary", store, "--level", 0.5, "--level", 0.9).stdout.count("jackknife+") == 4


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.9117, 0.0028, "0.9117 ± 0.0028"),
        (0.9117, 0.0051, "0.912 ± 0.005"),
        (7.8e-7, 1.6e-7, "(7.8 ± 1.6)e-7"),
        (9.7e-13, 4e-13, "(1.0 ± 0.4)e-12"),
        (3.21e10, 5e8, "(3.21 ± 0.05)e10"),
        (56, 0, "56"),
        (0.5, np.nan, "0.5"),
        (np.inf, np.nan, "inf"),
        (np.nan, np.nan, "-"),
    ],
)
def test_a_mean_shows_the_digits_that_its_error_allows(value, error, text):
    assert with_error(Mean(value, error, 2)) == text


def test_status_and_summary_during_a_run_count_what_is_finished(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "s.zarr")
    assert cpce("status", copy).stdout.endswith("Complete.\n")
    study = load_study(write_study(tmp_path, {"one": {}, "new": {}}, replications=20))
    with hold_store(study, copy, print):
        lines = cpce("status", copy).stdout.splitlines()
        assert lines[2].split() == ["one", "20", "11", "0", "9"]
        assert lines[-1].startswith("Running, as process")
        table = cpce("summary", copy).stdout
        assert "one: 11 of 20 replications" in table
        assert "new: 0 of 20 replications" in table
        assert "in use" in cpce("status", copy, "--verify", code=2).stderr
    assert "Unfinished" in cpce("status", copy).stdout
    before, after = (summarise(read_store(path))[0].means["coverage"] for path in (store, copy))
    assert before == after


def test_damage_is_reported_and_never_averaged(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "s.zarr")
    assert "Every chunk is sound" in cpce("status", copy, "--verify").stdout
    (copy / "one" / "coverage" / "c.1.0.0").write_bytes(b"")
    assert "--verify" in cpce("summary", copy, code=1).stderr
    assert "c.1.0.0" in cpce("status", copy, "--verify", code=1).stdout
    assert "one: 7 of 11" in cpce("summary", copy).stdout


def test_guarantees_on_designs_that_are_not_random_come_with_a_caveat(store, tmp_path):
    caveat = "The guarantees assume random designs, and are not proved for the "
    last = cpce("summary", store).stdout.splitlines()[-1]
    assert last.startswith(f"{caveat}Latin hypercube designs of this study. That of reference")
    result = cpce("summary", store, "--format", "csv")
    assert (result.stderr.strip(), caveat in result.stdout) == (last, False)
    assert cpce("run", store.parent / "study.toml", "-o", store).stdout.splitlines()[-1] == last

    cases = {"iid": {"design": "random"}, "yardstick": {"methods": ["reference"]}, "unproved": {}}

    def summary(name):
        def metrics(case):
            return {"guarantee": "none"} if case.name == "unproved" else {}

        return cpce("summary", invent_store(tmp_path / name, cases, metrics, methods=["split"]))

    assert "assume" not in summary("first").output
    cases["even"] = {"design": "sobol"}
    assert summary("second").stdout.endswith(f"{caveat}Sobol' designs of even.\n")


def test_mistakes_on_the_command_line(store, tmp_path):
    assert "Did you mean 0.9" in cpce("summary", store, "--level", 90, code=2).stderr
    assert "Choose from: 0.5, 0.9" in cpce("summary", store, "--level", 0.7, code=2).stderr
    for command in ("summary", "status"):
        assert "no store at" in cpce(command, tmp_path / "absent", code=2).stderr
        assert "not the store of a study" in cpce(command, tmp_path, code=2).stderr


def test_init_writes_a_study_and_overwrites_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "cpce run study.toml -o study.zarr" in cpce("init").stdout
    assert "cpce run 'my beam.toml' -o 'my beam.zarr'" in cpce("init", "my beam").stdout
    cpce("init", "paper")
    assert load_study("paper.toml") == load_study("paper")
    (tmp_path / "study.toml").write_text("mine")
    assert "exists" in cpce("init", "study.toml", code=2).stderr
    assert (tmp_path / "study.toml").read_text() == "mine"
