import learning
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.uq.design.goals import Step, is_settled

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

LAWS = [stats.norm()] * 2
X = np.random.default_rng(0).normal(size=(24, 2))


def load(x):
    return x[:, 0] + np.sin(x[:, 1]) / 2 + np.abs(x[:, 1]) / 10


@pytest.fixture(scope="module")
def model():
    return ConformalPCE(LAWS).fit(X, load(X))


@pytest.mark.parametrize(("side", "limit"), [("above", 3), ("below", -2)])
def test_a_batch_spreads_along_the_threshold(model, side, limit):
    points = model.suggest(4, **{side: limit})
    assert points.shape == (4, 2)
    assert np.abs(load(points) - limit).mean() < 0.25
    assert pdist(points).min() > 0.2
    np.testing.assert_array_equal(model.suggest(2, **{side: limit}), points[:2])


def test_a_large_batch_has_no_point_twice(model):
    points = model.suggest(100)
    assert pdist(np.vstack([X, points])).min() > 0.01


def test_chosen_runs_beat_random_ones():
    assert stats.gmean([learning.error_ratio("franke", s, batches=1) for s in (50, 51, 52)]) < 1


def test_learning_finds_a_probability_and_calibration_keeps_the_coverage():
    trials = [learning.trial("oscillator", seed) for seed in range(100, 103)]
    runs, errors, held, reached, covered = np.transpose(trials)
    assert runs.max() <= 40
    assert np.abs(errors).max() < 0.1
    assert held.all()
    assert reached.all()
    assert covered.mean() > 0.8  # The guarantee is for the average over designs.


def test_it_never_settles_before_runs_lie_on_both_sides():
    narrow = Step(0.0099, 0.01, 0.0101, True, False, None, X)
    none = Step(0, 0, 0, False, False, None, X)
    assert is_settled([none, narrow, narrow], 0.05)
    assert not is_settled([narrow], 0.05)
    assert not is_settled([narrow, narrow._replace(upper=0.02), narrow], 0.05)
    assert not is_settled([none, none], 0.05)
    assert not is_settled([narrow._replace(divided=False)] * 2, 0.05)
    assert not is_settled([narrow, narrow._replace(contradicted=True)], 0.05)


def test_runs_that_crowd_at_a_threshold_do_not_pass_for_dependent_inputs():
    x = np.vstack([X, 2.2 + X[:, :1] / 3 + X / 10])
    with pytest.warns(CpceWarning, match="were not drawn from their distributions"):
        model = ConformalPCE(LAWS).fit(x, x.sum(axis=1))
    assert model.describe().variance.item() == pytest.approx(2)


def test_names_labels_and_whole_numbers_come_back():
    laws = {
        "bolts": {"law": "discrete", "values": [4, 6, 8]},
        "metal": {"law": "categorical", "values": ["steel", "tin", "brass"]},
    }
    table = pd.DataFrame({"bolts": [4, 6, 8, 4, 6, 8], "metal": ["steel"] * 3 + ["tin"] * 3})
    model = ConformalPCE(laws).fit(table, table.bolts * (1 + (table.metal == "tin")))
    points = model.suggest(3)
    assert sorted(points.itertuples(index=False)) == [(4, "brass"), (6, "brass"), (8, "brass")]
    assert len(model.predict(points)) == 3
    with pytest.raises(InputError, match="only 3 points"):
        model.suggest(4)


def test_only_outputs_with_a_threshold_have_a_say():
    y = pd.DataFrame({"load": load(X), "other": np.abs(X[:, 1])})
    points = ConformalPCE(LAWS).fit(X, y).suggest(3, above={"load": 2})
    assert np.abs(load(points) - 2).max() < 0.4


def test_it_asks_for_laws():
    with pytest.warns(CpceWarning, match="no declared distributions"):
        assert np.isfinite(ConformalPCE().fit(X, load(X)).suggest(2, above=2)).all()


@pytest.mark.parametrize("count", [0, 2.5, "4", 10**6])
def test_a_bad_count_is_refused(model, count):
    with pytest.raises(InputError, match="number of runs"):
        model.suggest(count)
