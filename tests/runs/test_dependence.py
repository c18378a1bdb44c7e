"""Runs that depend on one another although no values repeat, and independent ones that look so."""

from pathlib import Path

import labels
import numpy as np
import pytest
import trails
from guarantees import generator
from labels import arranged, wavy
from tables import cube, swept

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.runs.runs import at_fine_runs

QUICK = {"solver": "ols", "degree": 1}


def are_same_groups(found, truth):
    return np.array_equal(found[:, None] == found, truth[:, None] == truth)


@pytest.mark.parametrize("rounding", labels.ROUNDINGS.values(), ids=labels.ROUNDINGS)
@pytest.mark.parametrize("n_inputs", [5, 12])
@pytest.mark.parametrize("n_nested", [8, 25])
def test_nested_coarse_runs_are_found_whichever_file_is_rounded(rounding, n_inputs, n_nested):
    rng = generator(n_inputs, n_nested)
    x, units = cube(rng, 25, n_inputs), 2.54 ** rng.integers(-9, 9, n_inputs)
    cheap = np.vstack([x[:n_nested], cube(rng, 100, n_inputs)])
    for fine, coarse in (rounding(x), cheap), (x, rounding(cheap)):
        found = at_fine_runs(coarse * units, arranged(fine * units, wavy(x)))
        assert found[:n_nested].mean() > 0.85
        assert found[n_nested:].sum() <= 3


def test_independent_coarse_runs_are_seldom_set_aside():
    rng = generator("coarse")
    assert sum(labels.loses_coarse_runs(rng, draw) for draw in [*labels.INDEPENDENT] * 5) <= 3


@pytest.mark.parametrize(
    ("n_designs", "n_inputs", "jitter", "shuffled"),
    [
        *[(20, 1, 0.01, False), (20, 3, 0.04, False), (20, 20, 0.001, False), (12, 3, 0.01, False)],
        *[(20, 3, 0.005, True), (20, 8, 0.03, True), (12, 4, 0.005, True)],
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_designs_of_a_sweep_are_found_despite_jitter(
    n_designs, n_inputs, jitter, shuffled, seed
):
    rng = generator("jitter", seed)
    x = labels.jittered(rng, n_designs, n_inputs, jitter)
    order = rng.permutation(len(x)) if shuffled else np.arange(len(x))
    runs = arranged(x[order] * 10.0 ** rng.integers(-6, 1, n_inputs + 1))
    assert are_same_groups(runs.units, order // 4)
    assert runs.structure.shared == tuple(range(n_inputs))


def test_exact_times_stay_factor_levels_when_only_the_designs_have_jitter():
    rng = generator("exact times")
    x = swept(cube(rng, 20), np.linspace(-1, 1, 4)) + cube(rng, 80, 4) * [0.01, 0.01, 0.01, 0]
    found = arranged(x).structure
    assert are_same_groups(found.groups, np.arange(80) // 4)
    assert found.factors.inputs == (3,)


def test_designs_that_differ_in_one_input_are_still_the_groups():
    table = np.loadtxt(Path(__file__).with_name("design_series.csv"), delimiter=",", skiprows=1)
    assert are_same_groups(arranged(table[:, :5], table[:, 5]).units, np.arange(154) // 7)


@pytest.mark.parametrize("n_designs", [16, 22, 40])
def test_the_speed_of_a_series_is_never_part_of_its_designs(n_designs):
    for seed in range(4):
        rng = generator("series", seed)
        x = rng.permutation(labels.series(rng, n_designs))[: 6 * n_designs]
        found = arranged(x).structure
        assert 4 not in found.shared
        assert (found.groups is None) == (n_designs < 19)


@pytest.mark.parametrize("make", trails.TRAILS)
def test_a_trail_is_marked_as_chosen(make):
    n_runs = 50 if make is trails.bayesian_optimisation else 150
    made = (labels.trail(make, generator("trail", r), n_runs, 3 + r % 3) for r in range(6))
    found = [arranged(x, function(x)) for x, function in made]
    assert sum(runs.lack_calibration or runs.structure.factors.is_grid for runs in found) >= 5


@pytest.mark.parametrize("order", labels.ORDERS)
def test_independent_draws_keep_their_label_however_they_are_sorted(order):
    rng, draws = generator("sorted", order), [*labels.INDEPENDENT] * 3
    made = (labels.independent_table(rng, draw, order, most=150) for draw in draws)
    assert sum(map(labels.is_alarmed, made)) <= (4 if order == "By a wave" else 1)


def test_a_trail_has_no_guarantee_until_it_is_calibrated_or_overruled():
    rng = generator("label")
    x, function = labels.trail(trails.markov_chain, rng, 100, 3)
    model, both = ConformalPCE(**QUICK), np.vstack([x, cube(rng, 19)])
    with pytest.warns(CpceWarning.of("chosen-runs"), match="The runs look like the trail.*--no-gr"):
        assert model.fit(x, function(x)).predict_interval(x).guarantee == "none"
    assert model.fit(x, function(x), groups=False).guarantee_ == "1-2alpha"
    is_random = np.arange(119) >= 100
    assert model.fit(both, function(both), calibration=is_random).guarantee_ == "1-2alpha"
    with pytest.warns(CpceWarning.of("chosen-runs"), match="The calibration runs look like"):
        assert model.fit(both, function(both), calibration=~is_random).guarantee_ == "none"
