"""Methods that users write: what they are given, what is stored of them, and their faults."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.execution.user_code import installed
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.pipeline import user_intervals
from cpce_flow.study.pipeline.sampling import Failure
from cpce_flow.study.pipeline.user_intervals import run_user_method
from cpce_flow.study.results.prepare import check_store
from cpce_flow.study.results.store import read_store
from cpce_flow.study.results.summary import summarise
from cpce_flow.study.results.verify import verify_store
from cpce_flow.surrogate.training import Training
from tests.study import peers
from tests.study.studies import (
    LINEAR,
    NOISY,
    TINY,
    assert_same_numbers,
    identities,
    load,
    method_calls,
    run_here,
    write_peers,
    write_study,
)

OWN = ["method_prediction", "lower", "upper", "coverage", "interval_score", "method_error"]
FLAKY = """
def flaky(X, y, inputs, rng):
    if y[0] == {!r}:
        raise ZeroDivisionError("no convergence")
    return linear(X, y, inputs, rng)
"""


@pytest.fixture(autouse=True)
def _peers(tmp_path, monkeypatch):
    monkeypatch.setenv("PEERS_LOG", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_peers(tmp_path)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("users")
    write_peers(folder)
    run_here(write_study(folder, methods=[NOISY, "jackknife+", LINEAR], **TINY), folder / "s.zarr")
    return load(folder / "s.zarr")


def run_one(tmp_path, body, **keys):
    """What a method with this body makes of one replication, with no store."""
    write_peers(tmp_path, f"def mine(X, y, inputs, rng):\n    {body}")
    (case,) = load_study(write_study(tmp_path, methods=["peers.py:mine"], **keys)).cases
    x = np.arange(15.0).reshape(5, 3)
    return run_user_method(case, "mine", (x, x[:, 0]), x[:4], False, 0)


def test_a_method_is_stored_and_judged_with_its_own_prediction(results):
    assert results.method.values.tolist() == ["noisy", "jackknife+", "linear"]
    assert results.guarantee[0].values.tolist() == ["approximate", "1-2alpha", "none"]
    one = results.isel(replication=2, method=2)
    predictor = peers.linear(one.design_inputs.values, one.design_output.values, None, None)
    centre, lower, upper = predictor(one.validation_inputs.values, [0.5, 0.9])
    for name, expected in zip(OWN, (centre, lower.T, upper.T), strict=False):
        np.testing.assert_allclose(one[name], expected)
    truth = one.truth.values
    errors = np.abs(truth - centre)
    assert one.method_error == pytest.approx(np.mean(errors**2) / truth.var())
    assert one.validation_error == results.method_error[2, 1] != one.method_error
    assert one.coverage[1] == np.mean((lower[:, 1] <= truth) & (truth <= upper[:, 1]))
    correlation = stats.spearmanr(errors, (upper - lower)[:, 1]).statistic
    assert one.width_error_correlation[1] == pytest.approx(correlation)
    assert (results.seconds > 0).all()
    assert len(np.unique(results.method_prediction[:, 0])) == 3 * 12


def test_tiles_and_other_methods_change_nothing_and_no_needless_fit_is_made(
    results, tmp_path, monkeypatch
):
    monkeypatch.setattr(Training, "build", lambda *_: pytest.fail("an expansion was fitted"))
    keys = TINY | {"tile_points": 5, "block_size": 3, "tile_replications": 3}
    run_here(write_study(tmp_path, methods=[LINEAR, NOISY], **keys), tmp_path / "s.zarr")
    assert method_calls(tmp_path) == {"linear": 3, "noisy": 3}
    alone = load(tmp_path / "s.zarr")
    assert alone[OWN].equals(results[OWN].sel({"method": alone.method}))
    assert alone.nearest_distance.equals(results.nearest_distance)
    assert not {"prediction", "coefficients", "terms", "validation_error"} & set(alone.variables)
    row = summarise(read_store(tmp_path / "s.zarr"))[0]
    assert row.means["method_error"].value == pytest.approx(alone.method_error[:, 0].mean())
    assert row.means["validation_error"].count == 0

    (tmp_path / "s.zarr" / "one" / "upper" / "c.0.1.0.2").write_bytes(b"")
    assert verify_store(tmp_path / "s.zarr", print).damaged
    run_here(tmp_path / "study.toml", tmp_path / "s.zarr")
    assert_same_numbers(load(tmp_path / "s.zarr"), alone)


def test_each_label_has_a_stream_that_is_not_the_designs(tmp_path):
    body = "draws = rng.random(3); return lambda p, q: (draws, np.zeros((3, 2)), np.ones((3, 2)))"
    write_peers(tmp_path, f"def design(X, y, inputs, rng): {body}\nother = design")
    keys = TINY | {"replications": 1, "validation_points": 3, "design": "random"}
    study = write_study(tmp_path, methods=["peers.py:design", "peers.py:other"], **keys)
    run_here(study, tmp_path / "s.zarr")
    found = load(tmp_path / "s.zarr").isel(replication=0)
    draws = np.r_[found.method_prediction.values.ravel(), found.design_inputs[0] / np.pi / 2 + 0.5]
    assert len(np.unique(draws.round(9))) == 9


def test_a_method_gets_the_distributions_with_labels_as_numbers(tmp_path):
    (tmp_path / "model.py").write_text("def f(x): return x[:, 0]")
    inputs = {
        "a": {"law": "normal", "mean": 3, "std": 2},
        "b": {"law": "categorical", "values": ["x", "y", "z"]},
    }
    facts = "[inputs[0].mean(), inputs[0].std(), *inputs[1].support()]"
    body = f"return lambda p, q: ({facts}, np.zeros((4, 2)), np.ones((4, 2)))"
    found = run_one(tmp_path, body, model="model.py:f", inputs=inputs)
    assert found.values["method_prediction"][0].tolist() == [3, 2, 0, 2]


def test_on_a_table_it_gets_no_distributions_and_groups_void_its_guarantee(tmp_path):
    rows = [f"{n // 3},{n // 3 % 7},{np.sin(n)},{np.cos(n)}" for n in range(90)]
    (tmp_path / "runs.csv").write_text("\n".join(["part,a,b,y", *rows]))
    more = "def mine(X, y, inputs, rng): return inputs is None and noisy(X, y, inputs, rng)"
    write_peers(tmp_path, f"{more}\nmine.guarantee = '1-alpha'")
    cases = {"grouped": {"group": ["part"]}, "free": {"no_groups": True}}
    keys = TINY | {"model": None, "data": "runs.csv", "replications": 1}
    run_here(write_study(tmp_path, cases, methods=["peers.py:mine"], **keys), tmp_path / "s.zarr")
    assert [load(tmp_path / "s.zarr", c).guarantee.item() for c in cases] == ["none", "1-alpha"]


def test_the_method_of_the_manual_keeps_its_guarantee(tmp_path):
    page = Path(__file__).parents[3] / "docs" / "reference" / "study-file.md"
    code = re.search(r"```py\n(import.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)[1]
    (tmp_path / "peers.py").write_text(code)
    keys = {"replications": 200, "block_size": 200, "tile_replications": 200, "design_size": 38}
    study = write_study(tmp_path, methods=[LINEAR], design="random", tile_points=None, **keys)
    run_here(study, tmp_path / "s.zarr")
    coverage = load(tmp_path / "s.zarr").coverage.mean("replication")
    assert coverage.values[0] == pytest.approx([0.5, 0.9], abs=0.025)


def returning(prediction="p[:, 0]", lower="np.zeros((4, 2))", upper="np.ones((4, 2))"):
    return f"return lambda p, q: ({prediction}, {lower}, {upper})"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1 / 0", "raised ZeroDivisionError: division by zero (peers.py, line"),
        ("import sys; sys.exit(3)", "raised SystemExit: 3"),
        ("return lambda p, q: exit()", "raised SystemExit"),
        ("return lambda p: p", "raised TypeError"),
        ("pass", "returned None, and not a function of (points, levels)"),
        ("return lambda p, q: (p, p)", "returned 2 values, and not (prediction, lower, upper)"),
        (returning("p"), "a prediction of shape (4, 3). For 4 points and 2 levels it must be (4,)"),
        (returning(upper="np.ones((2, 4))"), "an upper bound of shape (2, 4)"),
        (returning(lower="0.0"), "a lower bound of shape ()"),
        (returning("None"), "a prediction that is no array of real numbers"),
        (returning("p[:, 0] * 1j"), "a prediction that is no array of real numbers"),
        (returning("[0, 0, np.inf, 0]"), "a prediction of inf at x1 = 6.0, x2 = 7.0, x3 = 8.0"),
        (returning("np.ma.masked_equal(p[:, 0], 3)"), "a prediction of nan at x1 = 3.0"),
        (returning(lower="np.full((4, 2), np.nan)"), "a lower bound of nan"),
        (returning(lower="np.full((4, 2), np.inf)"), "a lower bound of inf"),
        (returning(lower="np.full((4, 2), 2)"), "every lower bound above its upper bound"),
    ],
)
def test_a_fault_of_a_method_is_named(tmp_path, body, message):
    with pytest.raises(Failure, match=f"the method mine .*{re.escape(message)}"):
        run_one(tmp_path, body)


def test_bounds_may_be_infinite_or_cross_and_points_come_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(user_intervals, "POINTS_PER_CALL", 3)
    found = run_one(tmp_path, returning(lower="[[-np.inf, 2]] * 2", upper="[[np.inf, 1]] * 2"))
    assert found.values["method_prediction"][0].tolist() == [0, 3, 6, 9]
    assert found.values["upper"][0].tolist() == [[np.inf] * 4, [1] * 4]
    assert "count as empty" in found.warnings[0]


@pytest.mark.parametrize(
    ("methods", "more", "message"),
    [
        (["peers.py"], "", 'as "file.py:function" or "package.module:function"'),
        (["peers:linear"], "", 'so write "peers.py:linear"'),
        (["absent.py:f"], "", "absent.py does not exist"),
        (["absent.module:f"], "", "Importing absent.module raised ModuleNotFoundError"),
        (["peers.py:linaer"], "", "Did you mean 'linear'"),
        (["linear"], "", 'Or write "file.py:function"'),
        ([LINEAR], "def linear(X, y): ...", "A method takes (X, y, inputs, rng)"),
        ([LINEAR], "linear.guarantee = '1-α'", "Unknown guarantee '1-α'"),
        ([LINEAR, LINEAR], "", "holds 'linear' twice"),
        ([LINEAR, f"./{LINEAR}"], "", "./peers.py:linear would both be labelled 'linear'"),
        (["peers.py:split"], "split = linear", "the name of a built-in method"),
    ],
)
def test_a_mistake_in_naming_a_method(tmp_path, methods, more, message):
    write_peers(tmp_path, more)
    with pytest.raises(InputError, match=f"study.toml, case 'one'.*{re.escape(message)}"):
        load_study(write_study(tmp_path, methods=methods))


@pytest.mark.parametrize("keys", [{"keep_bounds": False, "tile_points": 7}, {}], ids=str)
def test_a_failing_method_costs_no_other_work_and_may_be_mended(results, tmp_path, keys):
    write_peers(tmp_path, FLAKY.format(results.design_output[1, 0].item()))
    study = write_study(tmp_path, methods=["peers.py:flaky", "jackknife+", NOISY], **TINY | keys)
    run_here(study, store := tmp_path / "s.zarr")
    before = load(store)
    assert before.done.values.tolist() == [True, False, True]
    assert before.method_done[1].values.tolist() == [False, True, True]
    assert "the method flaky raised ZeroDivisionError: no conv" in before.failure[1].item()
    assert verify_store(store, print).damaged == []

    write_peers(tmp_path, FLAKY.format(None))
    method_calls(tmp_path)
    with pytest.warns(CpceWarning, match="repeats the stored numbers of replication 0 and 2"):
        run_here(study, store)
    assert method_calls(tmp_path) == {"linear": 2 + 1, "noisy": 2}  # Two checks, and one new fit.
    after = load(store)
    assert after.seconds[:, 1:].equals(before.seconds[:, 1:])
    expected = results.isel(method=[2, 1, 0]).assign_coords(method=after.method)
    assert_same_numbers(after, expected.drop_vars(["lower", "upper"] if keys else []))

    unchanged, text = identities(store), (tmp_path / "peers.py").read_text()
    for old, new, change in [
        ("centre = weights[0]", "centre = 1e-6 + weights[0]", "stored `method_prediction`"),
        ("1 + 0.1 *", "1 + 0.10001 *", "stored `interval_score`" if keys else "stored `lower`"),
        ('"approximate"', '"1-alpha"', "its guarantee was approximate, and is now 1-alpha"),
        ("y[0] == None", "True", "in the stored replication 0, the method flaky raised"),
    ]:
        (tmp_path / "peers.py").write_text(text.replace(old, new))
        with pytest.raises(InputError, match=f"with another method .*{change}"):
            run_here(study, store)
    assert identities(store) == unchanged


def test_a_package_is_checked_when_its_code_or_version_changes(tmp_path, monkeypatch):
    def restart():
        installed._imported.clear()
        installed.load_installed.cache_clear()
        for name in ("rivals", "rivals.peers", "rivals.api"):
            sys.modules.pop(name, None)

    def install(version, more=""):
        write_peers(site / "rivals", more)
        (site / "rivals" / "__init__.py").touch()
        (site / "rivals" / "api.py").write_text("from rivals.peers import linear")
        (info / "METADATA").write_text(f"Name: rivals\nVersion: {version}\n")
        (info / "top_level.txt").write_text("rivals\n")

    site, store = tmp_path / "site", tmp_path / "s.zarr"
    (info := site / "rivals-1.dist-info").mkdir(parents=True)
    install(1)
    monkeypatch.setattr(sys, "path", [str(site), *(p for p in sys.path if "-packages" not in p)])
    monkeypatch.setattr(installed, "_imported", {})
    study = write_study(tmp_path, methods=["rivals.api:linear"], **TINY | {"replications": 1})
    (method,) = load_study(study).cases[0].user_methods.values()
    with monkeypatch.context() as patch:
        patch.setattr("cpce_flow.study.results.prepare.version", str)
        run_here(study, store)
    assert load(store).done.all()

    install(2)
    with pytest.raises(InputError, match="has changed since this process imported it"):
        load_study(study)
    restart()
    with pytest.raises(InputError, match="other code or another version here"):
        method.load()  # A worker has this copy, and the study was read with the first.
    with pytest.warns(CpceWarning, match="the code of linear has changed"):
        check_store(load_study(study), store)

    install(1, "linear = lambda X, y, *rest, first=linear: first(X, y + 1, *rest)")
    restart()
    with pytest.raises(InputError, match="no longer gives the stored `method_prediction`"):
        check_store(load_study(study), store)
    restart()
