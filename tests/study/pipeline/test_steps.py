"""The stored numbers: that they are right, and what they must not depend on."""

import shutil

import numpy as np
import pytest
from scipy import stats
from scipy.special import eval_legendre

from cpce_flow import ConformalPCE
from cpce_flow.conformal.methods import METHODS, calibrate
from cpce_flow.errors import CpceWarning
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.pipeline import graph, tasks, tile_metrics
from cpce_flow.study.pipeline.metrics import Validation
from cpce_flow.study.pipeline.sampling import draw_points
from cpce_flow.study.results.prepare import hold_store
from cpce_flow.study.results.store import read_store
from cpce_flow.study.results.verify import verify_store
from tests.study.studies import (
    WORKFLOWS,
    assert_same_bytes,
    assert_same_numbers,
    load,
    model_calls,
    run_here,
    write_own_study,
    write_study,
)

RUNS = WORKFLOWS / "heat-sink" / "runs.csv"
SPARSE = {"solver": "lars", "degree": 4, "parameters": {"noise": 0.1}}


def run(folder, cases=None, **keys):
    run_here(write_study(folder, cases, **keys), folder / "s.zarr")
    return folder / "s.zarr"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return run(tmp_path_factory.mktemp("results"), {"one": {}, "sparse": SPARSE})


@pytest.mark.filterwarnings("ignore:The fit of")
@pytest.mark.parametrize(("case", "solver", "degree"), [("one", "ols", 2), ("sparse", "lars", 4)])
@pytest.mark.parametrize("method", ["jackknife+", "full-conformal"])
def test_bounds_are_those_of_the_estimator(store, case, solver, degree, method):
    stored = load(store, case).isel(replication=5).sel({"method": method})
    laws = [stats.uniform(-np.pi, 2 * np.pi)] * 3
    model = ConformalPCE(inputs=laws, degree=degree, solver=solver, method=method)
    model.fit(stored.design_inputs.values, stored.design_output.values)
    expected = model.predict_interval(stored.validation_inputs.values, level=[0.5, 0.9])
    for name in ("lower", "upper", "prediction"):
        np.testing.assert_allclose(stored[name].T, expected[name], atol=1e-9)
    assert stored.guarantee.item() == expected.attrs["guarantee"]


def test_the_reference_is_an_order_statistic_of_its_set(store):
    stored, results = read_store(store)["one"], load(store)
    x, y = draw_points(stored, "reference", None, range(500))
    for row in range(6):
        scores = np.sort(np.abs(y - stored.training(row).surrogate.predict(x)))
        found = results.isel(replication=row, method=0)
        np.testing.assert_allclose(found.reference_half_width, scores[[250, 450]])
        np.testing.assert_allclose(found.upper, (found.prediction + found.reference_half_width).T)


def test_metrics_are_those_of_the_stored_bounds(store):
    results = load(store, "sparse")
    inside = (results.lower <= results.truth) & (results.truth <= results.upper)
    np.testing.assert_array_equal(results.coverage, inside.mean("point"))
    width = (results.upper - results.lower) ** 2 / results.truth.var("point")
    np.testing.assert_allclose(results.width_median, width.median("point"))
    one = results.isel(replication=3, method=3)
    expected = Validation(one.truth.values, one.prediction.values).score(
        one.lower.values, one.upper.values, one.level.values
    )
    for name, values in expected.items():
        np.testing.assert_allclose(one[name], values, err_msg=name)
    assert results.width_error_correlation.isel(method=0).isnull().all()
    assert (results.seconds > 0).all()


def test_terms_and_coefficients_give_the_prediction(store):
    results = load(store, "sparse").isel(replication=2)
    unit = results.validation_inputs.values[:, None, :] / np.pi
    degrees = results.terms.values
    psi = (eval_legendre(degrees, unit) * np.sqrt(2 * degrees + 1)).prod(axis=2)
    np.testing.assert_allclose(psi @ results.coefficients.values, results.prediction, atol=1e-10)
    assert results.n_terms == results.selected.sum() == (results.coefficients != 0).sum()


def test_noise_is_added_with_the_given_spread(tmp_path):
    keys = {"validation_points": 2000, "tile_points": 700, "methods": ["split"], "replications": 2}
    cases = {"one": {}, "noisy": {"parameters": {"noise": 0.5}}}
    store = run(tmp_path, cases, streams="same", **keys)
    noise = (load(store, "noisy").truth - load(store).truth).values
    assert stats.kstest(noise.ravel(), stats.norm(0, 0.5).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(noise)[0, 1]) < 0.1


@pytest.mark.parametrize("tiles", [(None, None, None), (1, 1, 7), (6, 3, 40), (4, 4, 39)])
def test_tiles_change_no_number(store, tmp_path, monkeypatch, tiles):
    monkeypatch.setattr(tile_metrics, "WORKING_VALUES", 1)  # Metrics then read one level at a time.
    keys = dict(zip(("block_size", "tile_replications", "tile_points"), tiles, strict=True))
    other = run(tmp_path, {"sparse": SPARSE}, **keys)
    assert_same_numbers(load(other, "sparse"), load(store, "sparse"))


def test_bundles_and_checkpoints_change_no_byte(store, tmp_path, monkeypatch):
    monkeypatch.setattr(graph, "MANY_PARTS", 0)
    monkeypatch.setattr(graph, "FEW_TASKS", 1)
    monkeypatch.setattr(tasks, "CHECKPOINT_SECONDS", -1)
    done = run_here(write_study(tmp_path, {"one": {}, "sparse": SPARSE}), tmp_path / "s.zarr")
    assert [task.stage for task in done] == ["sample", "sample", "block", "block"]
    assert_same_bytes(tmp_path / "s.zarr", store)


def test_other_methods_and_more_points_change_no_number(store, tmp_path):
    other = load(run(tmp_path, methods=["split", "bootstrap"], validation_points=60))
    np.testing.assert_allclose(other.lower[:, 1, :, :40], load(store).lower[:, 1], atol=1e-10)


def test_streams_differ_by_seed_case_and_replication_unless_shared(store, tmp_path):
    cases = {"paired": {"streams": "one", "solver": "lars"}, "own": {}, "one": {"seed": 4}}
    other, results = run(tmp_path, cases), load(store)
    for name in ("design_inputs", "validation_inputs"):
        assert len(np.unique(results[name])) == results[name].size
        np.testing.assert_array_equal(load(other, "paired")[name], results[name])
        assert not np.isin(
            [load(other, case)[name] for case in ("own", "one")], results[name]
        ).any()


def test_dropping_the_bounds_keeps_all_else(store, tmp_path):
    lean = run(tmp_path, keep_bounds=False)
    assert_same_numbers(load(lean), load(store).drop_vars(["lower", "upper"]))
    assert not [*lean.rglob("lower/*"), *lean.rglob("upper/*")]


def test_every_method_runs_and_only_brent_has_a_missed_share(tmp_path):
    keys = {"replications": 1, "validation_points": 6, "tile_points": 4, "grid_points": 10}
    store = run(tmp_path, methods=list(METHODS), **SPARSE, **keys)
    results, stored = load(store).isel(replication=0), read_store(store)["one"]
    assert results.done
    has_share = results.method[results.missed_share.notnull().all("level")].values
    assert sorted(has_share) == ["full-conformal-brent", "full-conformal-refit"]
    for method in has_share:
        predictor = calibrate(method, stored.training(0), stored.case.options, None)
        missed = predictor.bounds(results.validation_inputs.values, [0.5, 0.9]).missed
        np.testing.assert_allclose(results.missed_share.sel({"method": method}), missed.mean(1))


def test_a_model_runs_once_at_each_point(tmp_path):
    run_here(write_own_study(tmp_path), tmp_path / "s.zarr")
    calls = model_calls(tmp_path)
    assert set(calls.values()) == {1}
    assert sum(int(call.split()[0]) for call in calls) == 6 * (30 + 40) + 500
    results = load(tmp_path / "s.zarr")
    a, b = (results.validation_inputs.sel(input=name) for name in "ab")
    np.testing.assert_allclose(results.truth, np.sin(3 * a) + a * b)


def test_a_shared_validation_set_is_evaluated_once_even_for_more_replications(tmp_path):
    study = write_own_study(tmp_path, shared_validation=True, validation_points=120)
    run_here(study, tmp_path / "s.zarr", 2)
    run_here(study, tmp_path / "s.zarr")
    assert sum(int(c.split()[0]) for c in model_calls(tmp_path).elements()) == 6 * 30 + 120 + 500
    truth = load(tmp_path / "s.zarr").truth.values
    assert (truth == truth[0]).all()
    assert len(set(truth[0])) == 120


def test_a_model_may_change_its_argument_and_return_a_column(tmp_path):
    study = write_own_study(tmp_path)
    (tmp_path / "model.py").write_text("def wave(x):\n    x *= 2\n    return x[:, :1].tolist()")
    run_here(study, tmp_path / "s.zarr")
    results = load(tmp_path / "s.zarr")
    np.testing.assert_array_equal(results.design_output, 2 * results.design_inputs[..., 0])


@pytest.mark.parametrize("shared", [False, True])
def test_a_table_gives_each_row_one_role(tmp_path, shared):
    keys = {"model": None, "data": str(RUNS), "reference_points": 50, "design_size": 60}
    store = run(tmp_path, shared_validation=shared, **keys)
    results = load(store)
    table = {tuple(row) for row in np.loadtxt(RUNS, delimiter=",", skiprows=1)}
    seen = set()
    for row in range(6):
        one = results.isel(replication=row)
        design = {tuple(run) for run in np.c_[one.design_inputs, one.design_output]}
        validation = {tuple(run) for run in np.c_[one.validation_inputs, one.truth]}
        assert len(design | validation) == 100
        seen |= design | validation
    assert seen <= table
    assert 100 < len(seen) <= 150  # The reference keeps its 50 rows to itself.
    assert (results.truth == results.truth[0]).all() == shared


def test_a_table_with_few_values_gaps_and_a_constant_input(tmp_path):
    rng = np.random.default_rng(0)
    x = np.c_[rng.integers(2, size=90), rng.random(90), np.full(90, 7.0)]
    table = np.c_[x, x[:, 0] + np.exp(x[:, 1])]
    table[3, -1] = -999
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="on,t,c,y", comments="")
    keys = {"model": None, "data": "runs.csv", "missing": -999, "methods": ["jackknife+"]}
    with pytest.warns(CpceWarning, match="left out 1 of 90 rows"):
        results = load(run(tmp_path, **keys))
    assert results.done.all()
    assert (results.validation_error < 1e-3).all()
    assert results.terms.max("term").values.tolist() == [1, 2, 0]
    assert results.selected.all()


def test_an_automatic_degree_that_depends_on_the_rows_drawn(tmp_path):
    """Where the rare value is not drawn, the terms that it saves go to higher degrees of t."""
    t = np.linspace(0, 1, 60)
    table = np.c_[np.arange(60) % 20 == 0, t, np.exp(t)]  # Each degree of t is a clear gain.
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="rare,t,y", comments="")
    keys = {"model": None, "data": "runs.csv", "methods": ["bootstrap"], "design_size": 14}
    store = run(tmp_path, degree="auto", replications=20, **keys)
    results = load(store)
    assert results.done.all()
    beyond = results.coefficients.isnull().all("term")
    assert 0 < beyond.sum() < 20
    np.testing.assert_array_equal(beyond, (results.design_inputs.sel(input="rare") == 0).all("run"))
    assert (results.selected.sum("term") == results.n_terms)[~beyond].all()
    assert verify_store(store, print).damaged == []


@pytest.mark.parametrize("design_size", [4, 25])
def test_the_automatic_choices_run(tmp_path, design_size):
    keys = {"degree": None, "solver": None, "replications": 1, "model": "otl-circuit"}
    results = load(run(tmp_path, methods=["reference", "auto"], design_size=design_size, **keys))
    assert results.done.all()
    assert results.method.values.tolist() == ["reference", "adaptive"]
    assert results.coefficients.notnull().all()


@pytest.mark.parametrize("name", ["from-model", "from-data"])
def test_the_examples_run_and_need_only_their_store_afterwards(tmp_path, name):
    shutil.copytree(WORKFLOWS / "heat-sink", tmp_path / "sink")
    run_here(tmp_path / "sink" / f"{name}.toml", tmp_path / "s.zarr", 2)
    shutil.rmtree(tmp_path / "sink")
    for case, stored in read_store(tmp_path / "s.zarr").cases.items():
        results = load(tmp_path / "s.zarr", case).isel(replication=1)
        again = stored.training(1).surrogate.predict(results.validation_inputs.values)
        np.testing.assert_allclose(again, results.prediction)


def test_too_few_runs_give_one_warning_for_all_levels(tmp_path):
    study = write_study(tmp_path, methods=["split"], levels=[0.5, 0.9, 0.95], degree=1)
    with hold_store(load_study(study, 1), tmp_path / "s.zarr", print) as held:
        receipts = [task() for task in graph.Graph(held.cases, held.lease)]
        (warning,) = {warning for receipt in receipts for warning in receipt.warnings}
    assert "level 0.9 needs at least 38 runs; level 0.95 needs at least 78 runs" in warning


@pytest.mark.parametrize("other", ["split", "full-conformal"])
def test_the_default_is_the_same_beside_any_other_method(other, tmp_path):
    """The borehole's outputs make it choose the logarithm, and full conformal needs LARS."""
    same = {"model": "borehole", "solver": "auto", "degree": "auto", "design_size": 20}
    same |= {"streams": "both", "replications": 1, "keep_bounds": True}
    cases = {"alone": same | {"methods": ["auto"]}, "beside": same | {"methods": [other, "auto"]}}
    store = run(tmp_path, cases)
    alone, beside = (load(store, name).sel({"method": "adaptive"}) for name in cases)
    np.testing.assert_array_equal(beside.upper, alone.upper)
    np.testing.assert_array_equal(beside.method_prediction, alone.prediction)


def test_each_method_has_the_prediction_and_the_error_of_its_own_fit(tmp_path):
    keys = {"model": "borehole", "solver": "auto", "degree": "auto", "design_size": 20}
    methods = ["full-conformal", "auto", "split"]
    store = run(tmp_path, methods=methods, replications=1, levels=[0.5], **keys)
    results, stored = load(store).isel(replication=0), read_store(store)["one"]
    sparse, default, split = (results.isel(method=number) for number in range(3))
    np.testing.assert_array_equal(sparse.method_prediction, results.prediction)
    assert sparse.method_error == results.validation_error
    x, y = results.design_inputs.values, results.design_output.values
    model = ConformalPCE(inputs=list(stored.case.distributions)).fit(x, y)
    expected = model.predict(results.validation_inputs.values)
    np.testing.assert_allclose(default.method_prediction, expected, rtol=1e-6)
    assert np.ptp((split.upper - split.method_prediction).values) < 1e-9
    error = abs(default.method_prediction - results.truth)
    assert default.method_error == pytest.approx((error**2).mean() / results.truth.var())
    correlation = stats.spearmanr(error, (default.upper - default.lower)[0]).statistic
    assert default.width_error_correlation.item() == pytest.approx(correlation)
