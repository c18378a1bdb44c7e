"""Quantities and systems of failure modes, against closed forms and direct sampling."""

import numpy as np
import pandas as pd
import pytest
import systems
import xarray as xr
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

NORMALS = dict.fromkeys("abc", stats.norm())
X = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 3)), columns=list(NORMALS))
Y = pd.DataFrame({"u": 0.6 * X.a + 0.8 * X.b, "v": 1e-9 * X.c})
SF = stats.norm.sf


@pytest.fixture(scope="module")
def model():
    """Its outputs are independent and normal, in units that lie far apart."""
    return ConformalPCE(NORMALS).fit(X, Y)


def check(bar, truth, within=0.1):
    lower, estimate, upper = np.asarray(bar)
    assert estimate == pytest.approx(truth, rel=within)
    assert lower * 0.98 <= truth <= upper * 1.02
    assert upper - lower < 5 * within * truth


@pytest.mark.parametrize(
    ("failure", "system", "modes"),
    [
        (["u > 1", "v < -1e-9"], 1 - (1 - SF(1)) ** 2, [SF(1), SF(1)]),
        ("u > 3 and v > 3e-9", SF(3) ** 2, [SF(3) ** 2]),
        ("not -5.3 < u < 5.3", 2 * SF(5.3), [2 * SF(5.3)]),
        (["u > 0", "v > 5.2e-9"], 0.5, [0.5, SF(5.2)]),
        # The second branch looks harmless until it is almost reached.
        ("u > 5 or exp(4e9 * v) > exp(18)", SF(5) + SF(4.5), [SF(5) + SF(4.5)]),
        (["u > 3", "u > 3.0"], SF(3), [SF(3), SF(3)]),
    ],
)
def test_systems_equal_their_closed_forms(model, failure, system, modes):
    found = model.propagate(quantiles=(), failure=failure)
    for bar, truth in zip(found.mode_probability, modes, strict=True):
        check(bar, truth)
    check(found.system_failure_probability, system)


def test_limits_mix_and_each_output_keeps_its_own_bar(model):
    found = model.propagate(quantiles=(), below={"u": -2}, above={"u": 2.5, "v": 3e-9})
    assert found["mode"].values.tolist() == ["u < -2", "u > 2.5", "v > 3e-09"]
    check(found.failure_probability.sel(output="u"), SF(2) + SF(2.5))
    check(found.system_failure_probability, 1 - (1 - SF(2) - SF(2.5)) * (1 - SF(3)))
    alone = model.propagate(quantiles=(), above={"v": 3e-9})
    assert "system_failure_probability" not in alone
    np.testing.assert_array_equal(alone.failure_probability[1], found.mode_probability[2])
    for bar, truth in zip(alone.failure_if_halved, [SF(3), SF(3), SF(6)], strict=True):
        check(bar, truth, 0.03)


def test_a_strength_needs_no_runs_and_its_spread_can_be_halved(model):
    strength = {"law": "normal", "mean": 4, "std": 0.5, "correlation": {"a": 0.4}}
    found = model.propagate({"s": strength}, failure="margin < 0", quantities={"margin": "s - u"})

    def deviation(a=1.0, b=1.0, s=1.0):
        shared = 2 * np.sin(np.pi * 0.4 / 6) * 0.6 * a * s
        return np.sqrt((0.6 * a) ** 2 + (0.8 * b) ** 2 + (0.5 * s) ** 2 - shared)

    check(found.system_failure_probability, SF(4 / deviation()))
    check(found["std"].sel(output="margin"), deviation(), 0.01)
    for name in "abs":
        check(found.failure_if_halved.sel(input=name), SF(4 / deviation(**{name: 0.5})), 0.2)
    assert not found.sobol_total.sel(output="u", input="s").any()
    assert found.sobol_first.sel(output="margin", input="b")[1] == pytest.approx(
        0.64 / deviation() ** 2, abs=0.02
    )


def test_a_table_may_bring_the_strength_and_a_number_fixes_an_input(model):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(4000, 4)), columns=[*"cbas"])
    found = model.propagate(table, (), failure="u > 1 + s")
    counted = np.mean(0.6 * table.a + 0.8 * table.b > 1 + table.s)
    assert found.system_failure_probability[1] == pytest.approx(counted, abs=1e-3)
    found = model.propagate({"a": 2, "limit": 3.6}, (), failure="u > limit")
    check(found.system_failure_probability, SF(3))


def test_a_function_equals_its_expression_and_a_flat_one_claims_nothing_rare(model):
    quantities = {"text": "u**2 + a", "code": lambda v: v["u"] ** 2 + v["a"]}
    quantities["far"] = lambda v: v["u"] > 9
    found = model.propagate(quantities=quantities, failure="far")
    np.testing.assert_allclose(found.quantiles[2], found.quantiles[3])
    check(found["mean"].sel(output="code"), 1, 0.01)
    assert 1e-5 < found.system_failure_probability[2] < 1e-3


@pytest.mark.parametrize(
    ("failure", "truth", "most"),
    [
        ("u > where(kind == 'bad', 0, 5)", 0.5e-5 + SF(5), 1e-4),
        ("1 < u < 1.0001", 2.42e-5, 1e-3),
        ("share > 2 or size > 3 or u > 1 and u < 0", 0, 1e-9),
    ],
)
def test_what_no_sample_shows_is_ruled_out_only_as_far_as_it_can_be(model, failure, truth, most):
    kinds = {"law": "categorical", "values": ["ok", "bad", "fine"], "weights": [1, 2e-5, 1]}
    inputs = {"kind": kinds, "share": stats.uniform(), "size": {"nominal": 2}}
    inputs = {name: each for name, each in inputs.items() if name in failure}
    found = model.propagate(inputs or None, (), failure=failure)
    for lower, _, upper in found.system_failure_probability, found.failure_if_halved.sel(input="c"):
        assert lower <= truth <= upper < most


def test_an_impossible_mode_does_not_mislead_the_search_with_a_halved_spread(model):
    found = model.propagate(quantiles=(), failure=["u > 4", "u > 1 and u < 0"])
    check(found.failure_if_halved.sel(input="b"), SF(4 / np.hypot(0.6, 0.4)))


@pytest.mark.parametrize("shared", [False, True])
def test_noise_cancels_only_as_far_as_the_runs_show(shared):
    rng = np.random.default_rng(3)
    x, noise = rng.normal(size=(80, 1)), rng.normal(size=(80, 2))
    y = x + (noise[:, :1] + 0.1 * noise if shared else noise)
    found = ConformalPCE([stats.norm()]).fit(x, y).propagate(quantities={"gap": "y1 - y2"})
    truth = np.sqrt(2) * (0.1 if shared else 1)
    lower, estimate, upper = found["std"].sel(output="gap").values
    assert "contradict" not in found.assumption
    assert lower * 0.9 < truth < upper * 1.1
    assert estimate == pytest.approx(truth, rel=0.6)


def test_crashes_count_only_if_a_mode_names_them():
    x = pd.DataFrame(np.random.default_rng(2).normal(size=(80, 3)), columns=list(NORMALS))
    done = x.c < 0.8
    model = ConformalPCE(NORMALS).fit(x[done], x.a[done].rename("y"), crashed=x[~done])
    check(model.propagate(failure="y > 1").system_failure_probability, SF(1))
    found = model.propagate(failure=["y > 1", "crashed"])
    finishing = 1 - SF(0.8)
    check(found.mode_probability[0], SF(1) * finishing, 0.15)
    check(found.mode_probability[1], SF(0.8), 0.2)
    check(found.system_failure_probability, 1 - finishing * (1 - SF(1)), 0.15)


def test_the_runs_overrule_a_system_too():
    x = np.random.default_rng(4).normal(size=(60, 3))
    model = ConformalPCE([stats.norm()] * 3).fit(x, x[:, 0] + 4 * (x[:, 1] - x[:, 2] > 2.4))
    with pytest.warns(CpceWarning.of("contradicted-bar"), match="of the system"):
        found = model.propagate(quantiles=(), failure="2 * y > 5.6")
    assert found.system_failure_probability[0] < 0.042 < found.system_failure_probability[2]


def test_a_settling_time_is_read_from_the_predicted_curve():
    system = systems.SYSTEMS["a waveform"]
    rng = np.random.default_rng(0)
    x = {name: own.rvs(2000, random_state=rng) for name, own in system.inputs.items()}
    x, y = pd.DataFrame(x), pd.DataFrame(system.simulator(rng, **x)).iloc[:, :36]
    model = ConformalPCE(system.inputs, reduce=True).fit(x[:30], y[:30])
    with pytest.warns(CpceWarning.of("curve-end"), match="end of its axis, 9"):
        found = model.propagate(quantiles=0.5, quantities={"settling": "last(abs(v - 1) > 0.05)"})
    times, fine = np.linspace(0.25, 9, 36), np.linspace(0.25, 9, 2000)
    outside = np.array([abs(np.interp(fine, times, row) - 1) > 0.05 for row in y.values])
    truth = fine[::-1][outside[:, ::-1].argmax(axis=1)]
    assert found["mean"][-1, 1] == pytest.approx(truth.mean(), rel=0.01)
    assert found["std"][-1, 1] == pytest.approx(truth.std(), rel=0.05)


@pytest.mark.parametrize(("names", "most"), [(["v 0", "v 1"], 0.002), (["flag", "v"], 0.2)])
def test_an_output_that_never_varied_widens_the_system_unless_it_starts_a_curve(names, most):
    model = ConformalPCE(NORMALS).fit(X, pd.DataFrame(np.outer(X.a, [0, 1]), columns=names))
    assert most / 2 < model.propagate(quantiles=(), above=3).system_failure_probability[2] < most


def test_neither_the_order_of_rows_nor_units_matter_and_levels_are_nested():
    y = pd.DataFrame({"u": np.tanh(X.a) + np.sin(X.b), "v": np.abs(X.c) + X.a})
    asked = {"inputs": {"s": stats.norm(2, 0.2)}, "quantiles": ()}
    model = ConformalPCE(NORMALS).fit(X, y)
    found = model.propagate(failure={"m": "u > s or v > 4"}, **asked)
    wide = model.propagate(failure={"m": "u > s or v > 4"}, level=0.98, **asked)
    other = ConformalPCE(NORMALS).fit(X[::-1], y[::-1] * [1024, 1])
    again = other.propagate(failure={"m": "u > 1024 * s or v > 4"}, **asked)
    xr.testing.assert_allclose(found.mode_probability, again.mode_probability, rtol=0.02)
    assert wide.mode_probability[0, 0] <= found.mode_probability[0, 0]
    assert wide.mode_probability[0, 2] > found.mode_probability[0, 2]


def test_the_bars_of_noisy_outputs_hold_against_direct_sampling():
    found = np.array([systems.bars("shared noise", seed)[0] for seed in range(100, 104)])
    assert np.sum((found[:, 0] < 0.0303) & (found[:, 2] > 0.0303)) >= 3
    assert np.median(found[:, 2]) < 0.08


def test_suggested_runs_lie_on_the_edge_of_failure():
    y = pd.DataFrame({"u": X.a + 0.3 * np.sin(X.c), "v": X.b + 0.3 * np.cos(X.c)})
    x = (
        ConformalPCE(NORMALS)
        .fit(X, y)
        .suggest(8, failure=["u > s", "v < -2.8"], inputs={"s": stats.norm(2.8, 0.05)})
    )
    near = [abs(x.a + 0.3 * np.sin(x.c) - 2.8), abs(x.b + 0.3 * np.cos(x.c) + 2.8)]
    assert list(x) == list(NORMALS)
    assert np.median(np.min(near, axis=0)) < 0.1


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"failure": "u > 1 or 2"}, r"character 10 \('2'\): This is a number"),
        ({"failure": {"m": "w > 1"}}, "The failure 'm': In 'w > 1', at character 1"),
        ({"failure": "crashed + u > 1"}, "'crashed' is a condition"),
        ({"failure": []}, "failure is empty"),
        ({"failure": lambda v: v}, "must be an expression in quotes"),
        ({"failure": "sqrt(u) > 3"}, "has no finite value at a = "),
        ({"failure": "u > 1", "above": {"u": 1}}, "is given twice"),
        ({"failure": "u > s", "inputs": {"s": 1, "t": stats.norm()}}, "Unknown input 't'"),
        ({"inputs": {"aa": 1.0}}, "Unknown input 'aa'. Did you mean 'a'"),
        ({"quantities": {"q": "log(u)"}}, "has no finite value"),
        ({"quantities": {"a": "u"}}, "'a' is taken"),
        ({"quantities": {"q": "1 * crashed"}}, "Only a failure can use 'crashed'"),
        ({"quantities": {"q": lambda v: v["w"]}}, "Unknown name 'w'"),
        ({"quantities": {"q": lambda v: v["u"].max()}}, "one number for each point"),
        ({"quantities": "u + v"}, "must be a dict"),
    ],
)
def test_mistakes(model, asked, message):
    with pytest.raises(InputError, match=message):
        model.propagate(**asked)
