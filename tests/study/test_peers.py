"""The shipped study `peers`, and the methods that come with it."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from cpce_flow.study.definition.shipped import peers
from tests.study.results.test_summary import cpce
from tests.study.studies import WORKFLOWS, load, run_here, write_study


@pytest.fixture
def study(tmp_path, monkeypatch):
    """The copy that `cpce init` writes, with one small case."""
    monkeypatch.chdir(tmp_path)
    assert "Wrote peers.toml and peers.py." in cpce("init", "peers").stdout
    text = Path("peers.toml").read_text().partition("[cases]")[0].replace("[0.9]", "[0.5, 0.9]")
    Path("peers.toml").write_text(f'{text}[cases.one]\nmodel = "cantilever"\ndesign_size = 30\n')
    return tmp_path / "peers.toml"


def test_each_peer_learns_the_function_and_bounds_it(study):
    for library in "mapie", "openturns":
        if not find_spec(library):
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"{library} is not installed")
    run_here(study, Path("s.zarr"), 1)
    found = load("s.zarr").isel(replication=0)
    assert found.done
    assert found.method.values.tolist() == ["adaptive", "gaussian_process", "mapie", "openturns"]
    assert found.guarantee.values.tolist() == ["1-2alpha", "none", "none", "none"]
    assert (found.method_error < 0.01).all()
    assert (found.coverage.sel(level=0.9) > 0.7).all()
    assert (found.width_median.sel(level=0.9) < 0.01).all()
    assert (found.width_median.diff("level") > 0).all()


def test_the_default_beats_the_process_on_a_peak(tmp_path):
    keys = {"model": f"{WORKFLOWS.parent}/benchmarks/hard.py:evaluate", "design_size": 40}
    keys |= {"inputs": {name: {"law": "uniform", "lower": 0, "upper": 1} for name in "abcd"}}
    keys |= {"parameters": {"name": "corner peak"}, "design": "random", "levels": [0.9]}
    keys |= {"methods": ["adaptive", f"{WORKFLOWS}/peers.py:gaussian_process"]}
    keys |= {"degree": None, "solver": None, "validation_points": 500, "tile_points": None}
    run_here(write_study(tmp_path, **keys), tmp_path / "s.zarr", 3)
    found = load(tmp_path / "s.zarr").isel(level=0)
    default, process = found.interval_score.median("replication")
    assert default < process / 2
    assert found.coverage[:, 0].mean() > 0.75


def test_a_missing_library_is_named_with_its_mend(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "openturns", None)
    study.write_text(f'{study.read_text()}methods = ["peers.py:openturns"]\n')
    run_here(study, Path("s.zarr"), 1)
    assert 'Run `pip install "cpce-flow[benchmark]"`' in load("s.zarr").failure.item()


def test_a_file_of_methods_is_never_overwritten(study):
    study.unlink()
    Path("peers.py").write_text("mine")
    assert "peers.py exists" in cpce("init", "peers", code=2).stderr
    assert (study.exists(), Path("peers.py").read_text()) == (False, "mine")


def test_the_process_has_the_bounds_of_a_refit_without_each_run(monkeypatch):
    """The kernel is held fixed. With 39 runs, the ranks at level 0.9 are exactly 2 and 38."""
    rng, lengths, noise = np.random.default_rng(0), np.array([1.0, 2.0]), 0.01
    best = optimize.OptimizeResult(x=np.log([*lengths, noise]), fun=0)
    monkeypatch.setattr(optimize, "minimize", lambda *_, **__: best)
    x, new = rng.random((39, 2)), rng.random((4, 2))
    y = 5 + np.sin(4 * x[:, 0]) * x[:, 1]

    def kernel(a, b):
        r = np.sqrt(5) * np.linalg.norm((a[:, None] - b) / x.std(axis=0) / lengths, axis=2)
        return (1 + r + r * r / 3) * np.exp(-r) + 1e5  # The constant stands for an unknown mean.

    candidates = []
    for i in range(len(x)):
        rest, points = np.delete(x, i, 0), np.vstack([x[i], new])
        across = kernel(rest, points)
        shares = np.linalg.solve(kernel(rest, rest) + noise * np.eye(len(rest)), across)
        mean = np.delete(y, i) @ shares
        deviation = np.sqrt(np.diag(kernel(points, points) - across.T @ shares) + noise)
        candidates.append(mean[1:] + deviation[1:] * (y[i] - mean[0]) / deviation[0])
    _, lower, upper = peers.gaussian_process(x, y, None, rng)(new, np.array([0.9, 0.99]))
    expected = np.sort(candidates, axis=0)[[1, 37]]
    np.testing.assert_allclose([lower[:, 0], upper[:, 0]], expected, atol=1e-4)
    assert [*lower[:, 1], *upper[:, 1]] == [-np.inf] * 4 + [np.inf] * 4


@pytest.mark.parametrize("kernel", [peers._matern, peers._squared_exponential])
def test_the_likelihood_of_the_process_has_the_right_gradient(kernel):
    rng = np.random.default_rng(0)
    given, logs = (kernel, rng.normal(size=(15, 2)), rng.normal(size=15)), np.array([0, 1.0, -2])
    slopes = optimize.approx_fprime(logs, lambda each: peers._cost(each, *given)[0])
    np.testing.assert_allclose(peers._cost(logs, *given)[1], slopes, rtol=1e-4)
