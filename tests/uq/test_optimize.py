"""`optimize` against closed forms, and against the formulas of a problem from the literature."""

import designs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.uq.design.descent import descend
from cpce_flow.uq.design.goals import Step, is_settled

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

INPUTS = {
    "a": {"law": "normal", "nominal": [0, 10], "std": 0.3, "unit": "mm"},
    "b": {"nominal": [1e-9, 5e-9]},
    "load": {"law": "normal", "mean": 8, "std": 0.4},
}
X = pd.DataFrame(np.random.default_rng(0).uniform([0, 1e-9, 7], [10, 5e-9, 9], (30, 3)))
X.columns = list(INPUTS)
RESERVE = (X.a + 1e9 * X.b - X.load).rename("y")  # Its deviation is 0.5 at any design.
CHEAPEST = {"minimize": "a + (1e9 * b)**2 / 4", "failure": "y < 0", "probability": 1e-5}


@pytest.fixture(scope="module")
def model():
    return ConformalPCE(INPUTS).fit(X, RESERVE)


def risk(found):
    a, b, _ = found.nominal.values
    return stats.norm.sf((a + 1e9 * b - 8) / 0.5)


def test_the_cheapest_design_equals_its_closed_form_and_propagate_agrees(model):
    found = model.optimize(**CHEAPEST)
    assert found.feasible is True
    assert 0.8e-5 < risk(found) <= 1e-5
    assert found.objective[1] == pytest.approx(7 + 0.5 * stats.norm.isf(1e-5), rel=0.003)
    assert found.chosen.values.tolist() == [True, True, False]
    assert found.input_unit.values.tolist() == ["mm", "", ""]
    design = {k: INPUTS[k] | {"nominal": found.nominal.sel(input=k).item()} for k in "ab"}
    again = model.propagate(design, failure="y < 0", level=found.adjusted_level)
    np.testing.assert_allclose(again.mode_probability, found.mode_probability, rtol=1e-9)


def test_the_highest_yield_is_centred(model):
    found = model.optimize(failure=["y < 0", "y > 3"])
    assert risk(found) == pytest.approx(stats.norm.sf(3), rel=0.25)
    assert found.objective[1] == pytest.approx(2 * stats.norm.sf(3), rel=0.05)


def test_each_mode_meets_its_own_target_and_a_rule_on_sizes_is_a_mode(model):
    modes = {"weak": "y < 0", "thin": "b < 3e-9", "free": "y > 1"}
    targets = {"weak": 0.01, "thin": 1e-6}
    found = model.optimize(None, "-a - (1e9 * b)**2 / 4", modes, targets)
    assert 0.008 < risk(found) <= 0.01
    assert 3e-9 <= found.nominal.sel(input="b") < 3.02e-9


def test_a_margin_that_sticks_at_zero_is_no_half_failure(model):
    found = model.optimize(**CHEAPEST | {"failure": "max(-y, 0) > 0"})
    assert 0.8e-5 < risk(found) <= 1e-5


def test_a_cost_of_rare_failures_is_part_of_the_objective(model):
    found = model.optimize("a + 1e9 * b + 1e4 * (y < 0)")
    sizes = np.linspace(8, 12, 999)
    least = np.min(sizes + 1e4 * stats.norm.sf((sizes - 8) / 0.5))
    assert found.nominal[:2].values @ [1, 1e9] + 1e4 * risk(found) < 1.02 * least


def test_a_range_of_six_decades_is_searched_by_ratios(model):
    inputs = {"a": 5, "b": 3e-9, "size": {"nominal": [1e-3, 1e3]}}
    found = model.optimize("size", None, "1000 * size < load", 1e-3, inputs=inputs)
    best = (8 + 0.4 * stats.norm.isf(1e-3)) / 1000
    assert best <= found.nominal.sel(input="size") < 1.005 * best


def test_an_objective_alone_may_be_an_output(model):
    found = model.optimize("(y - 1)**2 + (a - 6)**2")
    np.testing.assert_allclose(found.nominal[:2], [6, 3e-9], rtol=0.02)
    assert found.objective[1] == pytest.approx(0.25 + 0.09, rel=0.03)


def test_the_error_is_kept_in_and_the_level_allows_for_the_search():
    noise = np.random.default_rng(1).normal(size=len(X))
    model = ConformalPCE(INPUTS).fit(X, RESERVE + 0.4 * np.sin(X.a) * np.sin(2e9 * X.b) + noise / 5)
    found = model.optimize("a + 1e9 * b", None, "y < 0", 1e-2)
    lower, estimate, upper = found.system_failure_probability.values
    assert found.adjusted_level > 0.9
    assert lower < estimate < 0.6e-2 < upper <= 1e-2


def test_if_no_design_is_safe_it_says_so_and_names_runs(model):
    with pytest.warns(CpceWarning.of("no-safe-design"), match="says that there is none"):
        found = model.optimize("a", None, "y < 6", 1e-3)
    assert found.feasible is False
    np.testing.assert_allclose(found.nominal[:2], [10, 5e-9])
    assert found.suggested.shape == (8, 3)
    assert found.suggested.sel(input="a")[0] > 8


def test_the_named_runs_settle_a_design_that_too_few_runs_leave_open():
    def simulate(x):
        return (np.sin(x.a / 2) + np.cos(1e9 * x.b - 3) - x.load / 20).rename("y")

    x, asked = X[:10], ("a", None, "y < 1.3", 0.01)
    with pytest.warns(CpceWarning.of("no-safe-design"), match="leaves room for one"):
        found = ConformalPCE(INPUTS).fit(x, simulate(x)).optimize(*asked)
    x = pd.concat([x, found.suggested.to_pandas()])
    model = ConformalPCE(INPUTS).fit(x, simulate(x), chosen=np.arange(18) >= 10)
    assert model.optimize(*asked).feasible


def test_it_keeps_out_of_the_crashes():
    done = X.a < 6.5
    model = ConformalPCE(INPUTS).fit(X[done], RESERVE[done], crashed=X[~done])
    with pytest.warns(CpceWarning.of("crashed-runs"), match="add the mode 'crashed'"):
        assert model.optimize(maximize="y").nominal.sel(input="a") < 7.2
    found = model.optimize(maximize="y", failure="crashed", probability=0.1)
    assert 4 < found.nominal.sel(input="a") < 6.5 - 0.3 * stats.norm.isf(0.1)


def test_a_goal_finds_the_narrow_valley_of_lee_and_jung():
    name = "sine valleys (Lee and Jung, 2008)"
    last, count, reached = designs.pursue(name, 100)
    cost, found = designs.judge(name, [*last.design["nominal"].values()])
    assert reached
    assert count < 80
    assert found <= designs.PROBLEMS[name].target
    assert cost < 1.02 * 1.346


def test_a_descent_stays_in_its_valley():
    def rows(x):
        return np.array([-x[:, 0], np.minimum(50 * (x[:, 0] - 0.3) ** 2 - 0.02, 1 - 0.1 * x[:, 0])])

    assert descend(rows, np.array([0.3])) == pytest.approx([0.32], abs=1e-3)


def test_later_runs_void_a_design_that_beats_all_hope():
    def step(cost, hoped, verdict="pass"):
        design = {"objective": [cost] * 3, "hoped": hoped, "gap": 1 - hoped / cost}
        return Step(0, 0, 1e-3, True, False, None, None, verdict, design)

    assert not step(101, 99.5).refutes(step(100, 99), 0.02)
    assert step(104, 103).refutes(step(100, 99), 0.02)
    assert is_settled([step(100, 99)] * 2, 0.02)
    assert not is_settled([step(100, 90, "fail"), step(100, 99)], 0.02)
    assert not is_settled([step(100, 99, "undecided")] * 2, 0.02)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({}, "nothing to optimise"),
        (CHEAPEST | {"probability": None}, "need a probability"),
        (CHEAPEST | {"failure": None}, "Give failure too"),
        (CHEAPEST | {"maximize": "a"}, "not both"),
        (CHEAPEST | {"probability": 1}, "below 1"),
        (CHEAPEST | {"probability": {"y<0": 0.1}}, "Did you mean 'y < 0'"),
        (CHEAPEST | {"inputs": {"a": 5, "b": 2e-9}}, "No input has a nominal value to choose"),
    ],
)
def test_mistakes(model, asked, message):
    with pytest.raises(InputError, match=message):
        model.optimize(**asked)
