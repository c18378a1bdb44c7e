"""Each label is tried on tables that could break it."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tables
from guarantees import TABLES, generator, judge
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.conformal.metrics import covered
from cpce_flow.errors import CpceWarning, InputError
from tests.estimator.test_interface import NEW, X, Y, quick
from tests.problems import SYMMETRIC, factorial, points, wavy

quiet = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")
STEPS = np.linspace(-1, 1, 4)
SWEEP, GRID = tables.swept(points(20, 2, 0), STEPS), factorial(np.linspace(-1, 1, 6), 2)

# How the inputs are drawn, and an output that makes the most of their awkwardness.
AWKWARD = {
    "atoms": (tables.off_rows, lambda x: np.where(x[:, 0] == -1, 9, wavy(x))),
    "rare switches": (tables.rare_switches, lambda x: wavy(x[:, :2]) + 9 * x[:, 2:].sum(axis=1)),
    "ties": (tables.switches, lambda x: np.round(wavy(x))),
    "heavy tails": (tables.heavy_tails, lambda x: np.abs(x).prod(axis=1) + x[:, 0] ** 3),
}
LABELLED = {
    "split": ({"method": "split", "solver": "lars", "degree": 2}, 150),
    "full conformal": ({"method": "full-conformal", "solver": "ols", "degree": 1}, 150),
    "full LASSO": ({"method": "full-conformal", "solver": "lasso", "degree": 1, "penalty": 1}, 100),
    "vote": ({"method": "full-conformal-vote", "solver": "lasso", "degree": 1, "penalty": 1}, 30),
    "jackknife+": ({"method": "jackknife+", "solver": "ols", "degree": 1}, 30),
    "cv+": ({"method": "cv+", "solver": "lars", "degree": 2}, 30),
    "default": ({}, 6),
}


@quiet
@pytest.mark.parametrize("data", AWKWARD)
@pytest.mark.parametrize("name", LABELLED)
def test_a_label_holds_on_awkward_independent_draws(name, data):
    (draw, function), (settings, count), margins = AWKWARD[data], LABELLED[name], []
    for seed in range(count):
        x, new = np.split(draw(generator(data, seed), 79), [39])
        laws = [stats.norm()] * x.shape[1] if "penalty" in settings else None
        model = ConformalPCE(laws, **settings).fit(x, function(x))
        found, truth = model.predict_interval(new), function(new)
        slack = 1e-9 * np.abs(truth).max()
        inside = covered(found.lower.values - slack, found.upper.values + slack, truth)
        margins.append(inside.mean() - {"1-alpha": 0.9, "1-2alpha": 0.8}[found.guarantee])
    assert np.mean(margins) > -3 * stats.sem(margins)


@quiet
@pytest.mark.parametrize("name", LABELLED)
def test_intervals_cover_neither_less_nor_more_than_their_level(name):
    """On noisy runs, scores that were a quarter too small or a third too large would fail this."""
    (settings, _), coverages = LABELLED[name], []
    for seed in range(40):
        x, new = np.split(points(139, 2, seed), [39])
        noise = np.random.default_rng(seed).standard_normal(139)
        laws = [SYMMETRIC] * 2 if "penalty" in settings else None
        model = ConformalPCE(laws, **settings).fit(x, 3 * x[:, 0] + noise[:39])
        found = model.predict_interval(new)
        coverages.append(covered(found.lower, found.upper, 3 * new[:, 0] + noise[39:]).mean())
    assert np.mean(coverages) == pytest.approx(0.9, abs=0.035)


@quiet
@pytest.mark.parametrize("table", [name for name in TABLES if "6" not in name and "⁶" not in name])
def test_the_default_covers_on_tables_that_are_not_plain(table):
    found = [judge(table, tables.FUNCTIONS["wavy"], generator(table, r)) for r in range(4)]
    labels, coverages, _ = zip(*found, strict=True)
    assert set(labels) == {"none" if table.endswith("grid") else "1-2alpha"}
    assert np.mean(coverages) > 0.8


@quiet
@pytest.mark.parametrize("n_levels", [4, 5])
@pytest.mark.parametrize("shape", [np.sin, np.cos, np.abs, np.exp])
def test_widths_between_settings_hold_the_error_whatever_the_symmetry(shape, n_levels):
    x, new = factorial(np.linspace(-1, 1, n_levels), 2), points(200, 2, 1)
    y, truth = (shape(3 * rows[:, 0]) + rows.prod(axis=1) for rows in (x, new))
    found = ConformalPCE().fit(x, y).predict_interval(new, 0.8)
    assert covered(found.lower, found.upper, truth).mean() > 0.75
    assert np.median(found.upper - found.lower) < 30 * np.quantile(
        abs(found.prediction - truth), 0.8
    )


def test_a_grid_keeps_its_intervals_on_its_runs_and_widens_them_into_the_gaps():
    with pytest.warns(CpceWarning, match="form a grid.*calibration"):
        model = quick().fit(GRID, wavy(GRID))
    on = model.predict_interval(GRID)
    assert (model.guarantee_, on.guarantee, on.extrapolated.any()) == ("none", "1-2alpha", False)
    with pytest.warns(CpceWarning, match="off the levels.*19 or more runs"):
        off = model.predict_interval([GRID[14], *(GRID[14] + [[0.05, 0], [0.2, 0], [0.2, 0.2]])])
    assert (off.guarantee, off.extrapolated.values.tolist()) == ("none", [False, True, True, True])
    assert off.upper[0] == pytest.approx(on.upper[14].item())
    assert (np.diff(off.upper - off.lower) > 0).all()


@quiet
def test_a_two_level_factorial_is_flagged():
    x = factorial([-1, 1], 6)
    found = quick(degree=2).fit(x, wavy(x)).predict_interval(points(50, 6, 0))
    assert found.extrapolated.all()
    assert found.guarantee == "none"


def test_groups_are_announced_and_may_be_declared_or_denied():
    with pytest.warns(CpceWarning, match="20 groups of 4 runs, each with its own 'x1', 'x2'"):
        found = quick().fit(SWEEP, wavy(SWEEP))
    labels, new = [f"design {n // 4}" for n in range(80)], tables.swept(NEW, STEPS)
    expected = found.predict_interval(new)
    assert (expected.guarantee, expected.extrapolated.all()) == ("1-2alpha", False)
    for groups in labels, pd.Series(labels), SWEEP[:, :2]:
        assert quick().fit(SWEEP, wavy(SWEEP), groups).predict_interval(new).identical(expected)
    denied = quick().fit(SWEEP, wavy(SWEEP), groups=False).predict_interval(new)
    assert (denied.upper - denied.lower).mean() < (expected.upper - expected.lower).mean()
    with pytest.warns(CpceWarning, match="off the levels.*'x3'"):
        assert found.predict_interval([[0, 0, 0]]).guarantee == "none"


def test_a_level_needs_groups_and_not_rows():
    with pytest.warns(CpceWarning, match="needs at least 19 groups"):
        found = quick().fit(X, Y, np.arange(60) % 18).predict_interval(NEW)
    assert np.isinf(found.upper).all()


def test_a_method_that_cannot_honour_groups_says_so():
    with pytest.warns(CpceWarning, match="cannot honour groups"):
        assert quick(method="full-conformal").fit(X, Y, np.arange(60) // 2).guarantee_ == "none"


@quiet
@pytest.mark.parametrize("method", ["auto", "split", "full-conformal"])
def test_pasting_a_table_again_changes_nothing(method):
    x = tables.off_rows(np.random.default_rng(0), 40)
    once, twice = (quick(method=method, degree=2).fit(t, wavy(t)) for t in (x, np.vstack([x, x])))
    assert once.describe().runs == 40
    assert twice.predict_interval(x).identical(once.predict_interval(x))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("method", "label"), [("auto", "1-2alpha"), ("split", "1-alpha")])
def test_calibration_runs_give_a_grid_a_guarantee(method, label):
    x, mask = np.vstack([GRID, X[:19]]), np.arange(55) >= 36
    model = quick(inputs=[SYMMETRIC] * 2, method=method).fit(x, wavy(x), calibration=mask)
    found = model.predict_interval(NEW)
    assert (found.guarantee, model.guarantee_, found.extrapolated.any()) == (label, label, False)
    assert np.isfinite(found.upper - found.lower).all()
    with pytest.warns(CpceWarning, match="needs at least 39 calibration runs"):
        model.predict_interval(NEW, 0.95)


@quiet
@pytest.mark.parametrize(("share", "size", "rows"), [(0, 59, 1), (0.5, 93, 1), (0.5, 93, 2)])
def test_a_tolerance_limit_holds_as_often_as_it_says(share, size, rows):
    """With no terms, a model's coverage of standard normal outputs is known exactly."""
    rng, reached, n = np.random.default_rng(0), [], 2 + size * rows
    groups = np.arange(n) // rows
    for _ in range(400):
        y = (rng.normal(size=n)[groups] + rng.normal(size=n) / 9) / np.hypot(1, 1 / 9)
        model = quick(degree=0, method="split", lower_tail_share=share)
        model.fit(rng.random((n, 1)), y, groups, calibration=np.arange(n) > 1)
        found = model.predict_interval([[0.5]], 0.95, confidence=0.95)
        reached.append(np.ptp(stats.norm.cdf([found.lower, found.upper])) >= 0.95)
    assert found.confidence == 0.95
    assert np.mean(reached) == pytest.approx(0.95, abs=0.035)


def test_a_tolerance_limit_names_what_it_lacks():
    with pytest.raises(InputError, match="confidence needs the method 'split'"):
        quick().fit(X, Y).predict_interval(NEW, confidence=0.95)
    model = quick(method="split").fit(X, Y)
    with pytest.raises(InputError, match="strictly between 0 and 1, not 95"):
        model.predict_interval(NEW, confidence=95)
    with pytest.warns(CpceWarning, match="0.95 with confidence 0.95 needs at least 186 runs"):
        assert np.isinf(model.predict_interval(NEW, 0.95, confidence=0.95).upper).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"groups": range(59)}, "each of the 60 runs, and has 59"),
        ({"groups": "run"}, "is 'run'"),
        ({"groups": True}, "is True"),
        ({"groups": [*range(59), None]}, "no label in row 59"),
        ({"groups": np.zeros(60)}, "All runs are in one group"),
        ({"calibration": [3, 4, 5]}, "not their numbers"),
        ({"calibration": np.arange(60)}, "not their numbers"),
        ({"calibration": np.zeros(60, bool)}, "marks no run"),
        ({"groups": np.arange(60) // 2, "calibration": np.arange(60) > 8}, "group of row 8"),
    ],
    ids=range(9),
)
def test_bad_groups_and_masks_name_their_cause(given, message):
    with pytest.raises(InputError, match=message):
        quick().fit(X, Y, **given)


def test_calibration_runs_that_repeat_the_design_get_a_warning():
    with pytest.warns(CpceWarning, match="20 of the 20 calibration runs repeat other runs"):
        quick().fit(np.r_[X, X[:20]], np.r_[Y, Y[:20]], calibration=np.arange(80) >= 60)


@quiet
@pytest.mark.parametrize(("row", "method"), [("The default", "auto"), ("`cv+`", "cv+")])
def test_the_manual_states_the_proven_coverage(row, method):
    page = (Path(__file__).parents[2] / "docs/how-to/choosing.md").read_text()
    sizes, stated = (
        re.findall(r"\d[\d.]*", page.partition(f"\n| {title} |")[2].split("\n")[0].replace(",", ""))
        for title in ("Runs", row)
    )
    assert len(sizes) == 5
    for n, figure in zip(map(int, sizes), stated, strict=True):
        x = points(n, 1, 0)
        predictor = ConformalPCE(method=method, degree=0).fit(x, x[:, 0])._model.outputs.predictor
        least, k = predictor.least_coverage(0.9), predictor.fold_numbers.max() + 1
        assert math.floor(100 * least + 1e-9) == round(100 * float(figure))
        # Theorem 4 of Barber et al., for each of two tails of 0.05.
        slack = min(2 * 0.95 * (1 - 1 / k) / (n / k + 1), (1 - k / n) / (k + 1))
        assert least == pytest.approx(0.8 - 2 * slack)
