"""Studies of grouped rows, dependent inputs and labels."""

import numpy as np
import pytest
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.study.definition import file
from tests.commands.test_groups import oscillations
from tests.commands.test_labels import STIFFNESS, ribbed
from tests.study.studies import OWN_MODEL, load, run_here, write_own_study, write_study

TABLE = {"model": None, "data": "runs.csv", "methods": ["jackknife+"], "replications": 3}


def study_of(folder, runs, **keys):
    runs.to_csv(folder / "runs.csv", index=False)
    return write_study(folder, **TABLE | keys)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("keys", [{}, {"group": "run"}])
@pytest.mark.filterwarnings("ignore:.*the rows form 60 groups")
def test_no_group_is_in_both_the_design_and_the_validation_set(tmp_path, keys, shared):
    runs = oscillations(60).sample(frac=0.9, random_state=0)
    study = study_of(tmp_path, runs, design_size=250, shared_validation=shared, **keys)
    run_here(study, tmp_path / "s.zarr")
    case = load(tmp_path / "s.zarr")
    for one in (case.isel(replication=n) for n in range(3)):
        x, new = one.design_inputs.values, one.validation_inputs.values
        assert not set(x[:, 0]) & set(new[:, 0])
        model = ConformalPCE(degree=2, solver="ols", method="jackknife+")
        expected = model.fit(x, one.design_output.values, x[:, 0]).predict_interval(new, [0.5, 0.9])
        np.testing.assert_allclose(one.upper[0], expected.upper.T)


def test_groups_are_announced_and_need_room(tmp_path):
    study = study_of(tmp_path, oscillations(25), design_size=250, validation_points=45)
    said = pytest.warns(CpceWarning, match="25 groups.*the key `group` or the key `no_groups`")
    with said, pytest.raises(InputError, match="11 to keep groups apart"):
        file.load_study(study)


@pytest.mark.filterwarnings("ignore:.*(the rows form|holds labels)")
@pytest.mark.parametrize("runs", [oscillations(25), ribbed(100)], ids=["groups", "labels"])
def test_a_store_that_was_begun_without_them_goes_on_so(tmp_path, monkeypatch, runs):
    study, read = study_of(tmp_path, runs), file.read_problem
    with monkeypatch.context() as patch:  # As a release that looked for neither
        patch.setattr(file, "read_problem", lambda keys, folder, _: read(keys, folder, True))
        run_here(study, tmp_path / "s.zarr")
    before = load(tmp_path / "s.zarr")
    with pytest.warns(CpceWarning, match="begun without the groups or the labels"):
        run_here(study, tmp_path / "s.zarr", 4)
    after = load(tmp_path / "s.zarr")
    assert after.done.all()
    assert after.isel(replication=slice(3)).identical(before)


def test_a_table_with_labels(tmp_path):
    methods = ["jackknife+", "full-conformal", "adaptive"]
    run_here(study_of(tmp_path, ribbed(200), design_size=60, methods=methods), tmp_path / "s.zarr")
    case = load(tmp_path / "s.zarr")
    assert case.attrs["labels"] == {"rib": sorted(STIFFNESS)}
    assert set(np.unique(case.design_inputs.sel(input="rib"))) == {0, 1, 2}
    assert case.sizes["term"] == 6 + 2 * 3
    assert np.isfinite(case.coefficients).all()
    assert (case.validation_error < 0.05).all()


@pytest.mark.parametrize("solver", ["ols", "auto"])
@pytest.mark.parametrize(
    "law",
    [
        {"law": "categorical", "values": ["x", "y", "z"], "weights": [1, 1, 2]},
        {"law": "discrete", "values": [0, 1, 2], "weights": [1, 1, 2]},
    ],
)
def test_a_model_gets_each_labels_place_in_the_list(tmp_path, law, solver):
    keys = {"solver": solver, "degree": "auto", "methods": ["split"], "design_size": 60}
    run_here(
        write_own_study(tmp_path, inputs=OWN_MODEL["inputs"] | {"b": law}, **keys), tmp_path / "s"
    )
    case = load(tmp_path / "s")
    assert np.bincount(case.design_inputs[0, :, 1].astype(int)).tolist() == [15, 15, 30]
    variance = 1 / 2 - np.sin(6) / 12 + 2.25 / 3 + 2.5 * (np.sin(3) - 3 * np.cos(3)) / 9
    np.testing.assert_allclose((case.coefficients[:, 1:] ** 2).sum("term"), variance, rtol=0.03)


def test_a_nominal_range_is_drawn_and_a_unit_changes_nothing(tmp_path):
    own = {"law": "normal", "nominal": [0, 12], "std": 1}
    keys = {"methods": ["split"], "design_size": 200}
    for law in own, own | {"unit": "mm"}:
        inputs = OWN_MODEL["inputs"] | {"b": law}
        run_here(write_own_study(tmp_path, inputs=inputs, **keys), tmp_path / "s")
    drawn = load(tmp_path / "s").design_inputs.values[..., 1]
    assert (drawn.mean(), drawn.var()) == pytest.approx((6, 13), rel=0.1)


def test_correlation_joins_the_design_and_the_validation_points(tmp_path):
    inputs = {name: dict(law) for name, law in OWN_MODEL["inputs"].items()}
    inputs["a"]["correlation"] = {"b": -0.7}
    keys = {"methods": ["split"], "design_size": 200, "validation_points": 200, "tile_points": 70}
    run_here(write_own_study(tmp_path, inputs=inputs, **keys), tmp_path / "s")
    case = load(tmp_path / "s")
    for points in case.design_inputs, case.validation_inputs:
        assert stats.spearmanr(points.values.reshape(-1, 2))[0] == pytest.approx(-0.7, abs=0.05)
    with pytest.raises(InputError, match="other `inputs`"):
        run_here(write_own_study(tmp_path, **keys), tmp_path / "s")
