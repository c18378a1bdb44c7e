"""The verdict is right for models whose worth is known."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from cpce_flow import ConformalPCE
from cpce_flow.model.validation import Check, checked_levels, cross_validate
from cpce_flow.report.model.findings import Findings, examine
from cpce_flow.report.model.verdict import verdict
from cpce_flow.report.threshold import PageThreshold
from cpce_flow.report.words import with_bar
from tests.problems import SYMMETRIC, points

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

X = points(40, 2, 0)
SMOOTH, NOISE = np.exp(X[:, 0] / 2) + X[:, 1] / 20, np.random.default_rng(0).normal(size=40)


def fit(x, y, laws=(SYMMETRIC,) * 2, calibration=None, **settings):
    settings = {"degree": 2, "solver": "ols", "method": "jackknife+"} | settings
    return ConformalPCE(laws, **settings).fit(x, y, calibration=calibration)


def findings(model):
    """Without statistics, which take most of the time."""
    own = cross_validate(model._model, checked_levels(0.9))
    return Findings(model._model, len(model.output_names_), 0.9, None, own, None, None, "", {})


def answers(found):
    return [use.answer for use in verdict(found).uses]


def test_a_good_model_is_trusted_but_not_for_a_threshold_that_no_run_reached():
    found = examine(fit(X, SMOOTH)._model, 1, 0.9, PageThreshold(SMOOTH.max() + 0.01, 1), None, {})
    said = verdict(found)
    assert (
        said.headline
        == "This model is accurate, and its intervals can be trusted for points like its runs."
    )
    assert answers(found) == ["yes", "yes", "yes", "yes", "with care", "no"]
    assert "guaranteed to cover 80%" in said.uses[1].reason
    assert not any("guarantee" in use.reason for use in said.uses[2:])
    assert "x1 (99%)" in said.uses[3].reason
    assert "cpce suggest" in said.steps[0]


def test_statistics_are_doubted_if_the_runs_miss_half_of_a_law():
    x = np.c_[np.abs(X[:, 0]), X[:, 1]]
    said = verdict(examine(fit(x, x.sum(axis=1))._model, 1, 0.9, None, None, {}))
    assert [use.answer for use in said.uses[:4]] == ["yes", "yes", "with care", "with care"]
    assert said.steps[0].startswith("Check the distribution of x1.")


def test_noise_is_not_trusted_though_its_intervals_hold():
    found = examine(fit(X, NOISE)._model, 1, 0.9, None, None, {})
    said = verdict(found)
    assert (said.answer, said.headline[:11]) == ("no", "Do not rely")
    assert [answer == "yes" for answer in answers(found)] == [False, True, False, False, False]
    assert "missing input" in said.steps[-1]


def test_one_bad_output_among_good_ones_is_named():
    said = verdict(findings(fit(X, np.c_[SMOOTH, NOISE, -SMOOTH, np.ones(40)])))
    assert said.answer == "with care"
    assert "2 of 3 varying outputs well" in said.headline
    assert "no single prediction of y2." in said.uses[0].reason


def test_a_failed_run_is_pointed_out():
    y = np.where(np.arange(40) == 5, -999, SMOOTH)
    assert "the run in which y is -999" in verdict(findings(fit(X, y))).steps[0]


GRID = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)))


def test_a_grid_is_not_trusted_between_its_settings_until_it_has_calibration_runs():
    found = findings(fit(GRID, GRID[:, 0] + GRID[:, 1] ** 2))
    assert answers(found)[:2] == ["with care", "with care"]
    assert "nothing is guaranteed between" in verdict(found).headline
    assert "19 or more runs" in verdict(found).steps[0]
    x = np.vstack([GRID, X])
    model = fit(x, np.exp(x[:, 0] / 2), calibration=np.arange(65) >= 25)
    assert verdict(findings(model)).answer == "yes"


def test_chosen_runs_have_no_guarantee_and_the_fewest_calibration_runs_give_finite_figures():
    model = fit(X, SMOOTH)
    runs = model._model.runs
    model._model = replace(model._model, runs=replace(runs, chosen=np.ones(len(runs.x), bool)))
    assert answers(findings(model))[:2] == ["with care", "no"]
    assert "--calibration" in verdict(findings(model)).steps[0]
    found = examine(fit(X, SMOOTH, calibration=np.arange(40) < 19)._model, 1, 0.9, None, None, {})
    assert (found.cross_validated.levels[0], verdict(found).answer) == (0.89, "yes")
    assert np.isfinite(found.widths[1]).all()


def test_a_grid_is_graded_by_its_error_between_the_settings():
    found = findings(fit(GRID, np.cos(4 * GRID[:, 0]) + GRID[:, 1], degree=4, max_interaction=1))
    assert found.cross_validated.typical_errors[0] < 1e-9
    assert found.grades[0] in ("rough", "poor")
    assert found.widths[1][0] > 0.1


@pytest.mark.parametrize(
    ("count", "settings", "reason", "step"),
    [
        (12, {}, "infinite: level 0.9 needs at least 19 runs", "Add more"),
        (40, {"method": "bootstrap"}, "Far more runs fall outside", "default method"),
    ],
)
def test_intervals_without_a_guarantee_are_refused(count, settings, reason, step):
    said = verdict(findings(fit(X[:count], SMOOTH[:count], **settings)))
    assert (said.answer, said.uses[1].answer) == ("with care", "no")
    assert reason in said.uses[1].reason
    assert step in said.steps[0]


@pytest.mark.parametrize(
    ("covered", "beyond", "answer"), [(0.84, 900, "yes"), (0.6, 0, "no"), (0.9, 4_000, "with care")]
)
def test_new_runs_refute_intervals_only_beyond_the_luck_of_one_fit(covered, beyond, answer):
    found = findings(fit(X, SMOOTH))
    y, inside = np.zeros((5_000, 1)), np.arange(5_000)[None, :, None] < covered * 5_000
    rest = (0.9,), inside, np.array([True]), np.arange(5_000)
    check = Check("Test runs", np.zeros((5_000, 2)), y, y, y - 1, y + 1, *rest, extrapolated=beyond)
    assert answers(replace(found, test_runs=check))[1] == answer


def test_an_old_model_is_searched_for_the_groups_that_its_fit_did_not_know():
    x = np.c_[X[:20, 0].repeat(4), np.tile([-1, -0.2, 0.3, 1], 20)]
    model = ConformalPCE(degree=1, method="cv+").fit(x, np.sin(9 * x[:, 0]), groups=False)
    assert not findings(model).unheeded
    model._model = replace(model._model, warnings=None)
    found = findings(model)
    assert verdict(found).headline.startswith("Fit this model again")
    assert "20 groups of 4 runs" in found.fit_warnings[0]
    assert "no better than the mean" in found.fit_warnings[1]


@pytest.mark.parametrize(
    ("bar", "shown"),
    [
        ((72.013, 72.081, 72.162), ("72.01", "72.08", "72.16")),
        ((2.1e-7, 1.04e-6, 3.3e-6), ("2.1e-7", "1.0e-6", "3.3e-6")),
        ((2.0991e11, 2.1e11, 2.1013e11), ("2.0991e11", "2.1000e11", "2.1013e11")),
        ((0.0, 0.0, np.inf), ("0", "0", "inf")),
    ],
)
def test_a_number_has_the_digits_that_its_bar_calls_for(bar, shown):
    assert with_bar(*bar) == shown
