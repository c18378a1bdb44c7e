"""`cpce summary --baseline`, against plain loops and against the scatter of simulated studies."""

import csv
import io
import json
import math
import statistics

import numpy as np
import pytest
from scipy import stats

from cpce_flow.study.results.paired import Series, average, geometric_average
from tests.study.results.test_summary import cpce
from tests.study.studies import invent_store, load

METHODS = ["split", "jackknife+", "bootstrap"]
BASELINE = ["--baseline", "jackknife+"]


def noise(case):
    """Cases with the same streams are strongly correlated, as they are in a real study."""
    shape = 3, case.replications, len(case.methods), len(case.levels)
    common = np.random.default_rng(list(case.streams.encode())).normal(size=shape)
    score, width, coverage = common + 0.3 * np.random.default_rng(case.design_size).normal(
        size=shape
    )
    return {
        "interval_score": np.exp(score),
        "width_median": np.exp(width),
        "coverage": stats.norm.cdf(1 + coverage / 3),
        "seconds": np.exp(width - score)[..., 0],
    }


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    cases = {f"a-{size}": {"design_size": size, "streams": "a"} for size in (30, 60)}
    cases |= {"b": {"design_size": 60, "replications": 9, "methods": METHODS[::-1]}}
    return invent_store(tmp_path_factory.mktemp("pairs"), cases, noise, methods=METHODS)


def records(store, *options):
    text = cpce("summary", store, *BASELINE, "--format", "json", *options).stdout
    return json.loads(text, parse_constant=pytest.fail)


def pick(found, case, method="split", **keys):
    wanted = {"case": case, "method": method, "level": 0.9} | keys
    (record,) = [each for each in found if wanted.items() <= each.items()]
    return record


def by_hand(store, case):
    """Each quantity of split at level 0.9 in each replication, with ratios as logarithms."""
    data = load(store, case).sel(level=0.9)
    own, other = (data.sel({"method": method}) for method in ("split", "jackknife+"))
    return {
        "interval_score_ratio": np.log(own.interval_score / other.interval_score).values,
        "width_ratio": np.log(own.width_median**0.5 / other.width_median**0.5).values,
        "seconds_ratio": np.log(own.seconds / other.seconds).values,
        "win_share": 1.0 * (own.interval_score < other.interval_score).values,
        "coverage": own.coverage.values,
        "coverage_difference": (own.coverage - other.coverage).values,
    }


def test_cases_sizes_and_the_whole_are_those_of_plain_loops(store):
    found = records(store)
    assert len(found) == (3 + 3) * 2 * 2
    small, large, other = (by_hand(store, case) for case in ("a-30", "a-60", "b"))
    for name in small:
        expected = [
            # Each row has its number of cases, and the independent samples that add up to it.
            (pick(found, "a-30"), 1, [small[name]]),
            (pick(found, "b"), 1, [other[name]]),
            (pick(found, None, design_size=30), 1, [small[name]]),
            (pick(found, None, design_size=60), 2, [large[name], other[name]]),
            (pick(found, None, design_size=None), 3, [small[name] + large[name], other[name]]),
        ]
        for record, count, samples in expected:
            mean = sum(map(statistics.fmean, samples)) / count
            error = math.hypot(*map(stats.sem, samples)) / count
            if name.endswith("ratio"):
                mean, error = math.exp(mean), math.exp(mean) * error
            assert (record[name], record[f"{name}_se"]) == pytest.approx((mean, error)), name
            assert (record["cases"], record["notes"]) == (count, "")
    for method in "split", "bootstrap":
        cases = [pick(found, case, method) for case in ("a-30", "a-60", "b")]
        worst = max(cases, key=lambda record: record["interval_score_ratio"])
        overall = pick(found, None, method, design_size=None)
        assert overall["worst_case"] == worst["case"]
        for name in "interval_score_ratio", "interval_score_ratio_se":
            assert overall[f"worst_{name}"] == worst[name]


def test_the_three_forms_agree(store):
    found = records(store, "--level", 0.9)
    text = cpce("summary", store, *BASELINE, "--format", "csv", "--level", 0.9).stdout
    lines = list(csv.DictReader(io.StringIO(text)))
    assert lines == [{k: "" if v is None else str(v) for k, v in r.items()} for r in found]
    table = cpce("summary", store, *BASELINE).stdout.splitlines()
    (cells,) = [line.split() for line in table if line.split()[:2] == ["all", "split"]]
    overall = pick(found, None, design_size=None)
    shown = {3: "interval_score_ratio", 7: "width_ratio", 10: "seconds_ratio", 13: "coverage"}
    for place, name in (shown | {16: "coverage_difference"}).items():
        assert float(cells[place]) == pytest.approx(overall[name], abs=overall[f"{name}_se"] / 5)
    assert cells[-1] == overall["worst_case"]


@pytest.mark.parametrize("correlation", [0.9, -0.9])
def test_the_standard_errors_match_the_scatter_of_simulated_studies(correlation):
    """Three cases share their streams but have finished different replications. One is apart."""
    rng = np.random.default_rng(0)
    finished = [np.arange(20), np.arange(8, 20), np.arange(0, 20, 2)]
    estimates = []
    for _ in range(1500):
        common, apart, *own = 0.2 * rng.normal(size=(5, 20))
        loadings = correlation, 0.9, 0.9
        cases = [
            Series("shared", rows, (number + loading * common + 0.4 * each)[rows])
            for number, (rows, loading, each) in enumerate(
                zip(finished, loadings, own, strict=True)
            )
        ]
        estimates.append(geometric_average([*cases, Series("apart", np.arange(6), apart[:6])]))
    values, errors = np.array([(each.value, each.error) for each in estimates]).T
    assert values.mean() == pytest.approx(math.exp(3 / 4), rel=0.005)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.05)


def test_a_copy_of_a_case_adds_no_precision():
    case = Series("one", np.arange(5), np.array([1.0, 4, 2, 8, 5]))
    assert average([case, case]).error == pytest.approx(stats.sem(case.values))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    def metrics(case):
        values = noise(case)
        scores = values["interval_score"]
        if case.name in ("own-infinite", "both-infinite"):
            scores[:2, 0] = np.inf
        if case.name == "both-infinite":
            scores[1, 1] = np.inf
        if case.name == "zero":
            scores[0, 0], values["width_median"][3] = 0, np.nan
        if case.name == "partial":
            scores[[1, 4]] = np.nan
            values |= {"done": np.isfinite(scores[:, 0, 0]), "failure": ["", "why", "", "", "", ""]}
        return values | ({"done": False} if case.name == "waiting" else {})

    cases = {name: {} for name in ("zero", "both-infinite", "partial", "waiting")}
    cases |= {
        "own-infinite": {"levels": [0.9]},
        "single": {"replications": 1, "methods": METHODS, "shared_validation": True},
        "lacking": {"methods": ["split"]},
        "alone": {"methods": ["jackknife+"], "levels": [0.7]},
    }
    return invent_store(tmp_path_factory.mktemp("awkward"), cases, metrics, methods=METHODS[:2])


def test_extreme_scores_are_kept_and_explained(awkward):
    found = records(awkward)
    for case, ratio, note in [
        ("own-infinite", "inf", "The score of split is infinite in 2 of 6 replications."),
        ("both-infinite", None, "The score of jackknife+ is infinite in 1 of 6 replications."),
        ("zero", 0, "The score of split is zero in 1 of 6 replications."),
    ]:
        record = pick(found, case)
        assert (record["interval_score_ratio"], record["interval_score_ratio_se"]) == (ratio, None)
        assert note in record["notes"]
    assert pick(found, "zero")["width_ratio"] is None
    assert "The width of split is undefined in 1 of 6" in pick(found, "zero")["notes"]
    scores = load(awkward, "both-infinite").interval_score.values[2:, :, 1]
    wins = 0.5 + sum(own < other for own, other in scores)
    assert pick(found, "both-infinite")["win_share"] == pytest.approx(wins / 6)
    overall = pick(found, None)
    assert (overall["interval_score_ratio"], overall["worst_case"]) == (None, "own-infinite")
    assert pick(found, None, level=0.5)["worst_case"] == "both-infinite"


def test_whatever_is_left_out_is_named(awkward):
    found = records(awkward)
    partial = pick(found, "partial")
    logs = by_hand(awkward, "partial")["interval_score_ratio"][[0, 2, 3, 5]]
    assert partial["interval_score_ratio"] == pytest.approx(math.exp(logs.mean()))
    assert (partial["replications"], partial["done"], partial["failed"]) == (6, 4, 1)
    for case in "waiting", "lacking":
        assert (pick(found, case)["cases"], pick(found, case)["coverage"]) == (0, None)
    overall = pick(found, None)
    assert (overall["cases"], overall["done"], overall["coverage_se"]) == (5, 23, None)
    table = cpce("summary", awkward, *BASELINE).stdout
    for note in [
        "Left out, for lack of jackknife+: lacking.",
        "Left out of the rows of split, for lack of it: alone.",
        "Left out, as no replication has finished: waiting.",
        "Counted without their failed or pending replications: partial.",
        "There is no standard error, as these have one replication: single.",
        "leave out the error of the shared validation set: single.",
        "A ratio of split is infinite, zero or undefined in: zero, both-infinite, own-infinite.",
    ]:
        assert note in overall["notes"]
        assert note in table
    assert "not shown for them: own-infinite." in pick(found, None, level=0.5)["notes"]
    assert "partial: 4 of 6 replications, 1 failed" in table
    assert "nan" not in table.split()


def test_a_baseline_that_cannot_serve_is_refused(awkward):
    said = cpce("summary", awkward, "--baseline", "jackknife", code=2).stderr
    assert "Did you mean 'jackknife+'? Choose from: split, jackknife+, bootstrap." in said
    assert (
        "nothing to compare" in cpce("summary", awkward, *BASELINE, "--level", 0.7, code=2).stderr
    )


def test_an_overall_row_says_if_a_label_stands_for_two_algorithms(tmp_path):
    cases = {solver: {"solver": solver} for solver in ("bayes", "auto")}
    found = records(invent_store(tmp_path, cases, noise, methods=METHODS[:2]))
    note = "The code behind split and jackknife+ is not the same in all of these: bayes, auto."
    assert pick(found, None)["notes"] == note
