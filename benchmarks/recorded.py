"""Record every answer of a broad set of fits, or compare today's answers with a record.

    python benchmarks/recorded.py record before.npz
    python benchmarks/recorded.py compare before.npz

Record before a change that should alter no number, and compare after it. Only the public
interface is used, so an older checkout can make the record.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from cpce_flow import ConformalPCE

LEVELS = [0.5, 0.8]
UNIFORM = [stats.uniform(-1, 2)] * 3
MIXED = {"a": stats.norm(1, 0.3), "b": stats.lognorm(0.3), "c": stats.gumbel_r(0, 0.5)}
STEELS = {"law": "categorical", "values": ["s235", "s355", "s460"]}


def draw(count, seed=0, width=3):
    return np.random.default_rng(seed).uniform(-1, 1, (count, width))


def wave(x):
    return np.sin(2 * x[:, 0]) + x[:, 1] ** 2 * x[:, 2] + 0.3 * np.abs(x[:, 1] - 0.2)


def growth(x):
    return np.exp(2 * x[:, 0] + np.sin(2 * x[:, 1]) + 0.5 * x[:, 2])


def curve(x, count=60):
    time = np.linspace(0, 3, count)
    return np.exp(-(1 + x[:, :1] / 2) * time) * np.cos((3 + x[:, 1:2]) * time) + x[:, 2:] / 9


def named_fits():
    """Each solver and method by name. A release must keep these numbers."""
    x = draw(44)
    for solver, method in product(
        ["ols", "lars", "omp", "sp", "bcs", "bayes"],
        ["split", "jackknife+", "cv+", "bootstrap", "adaptive"],
    ):
        settings = {"solver": solver, "method": method, "resamples": 20}
        yield f"{solver} {method}", settings | {"inputs": UNIFORM, "degree": 3}, x, wave(x), {}
        if method == "jackknife+":
            yield f"{solver} {method}, any degree", settings, x, wave(x), {}
    for method in "", "-grid", "-refit", "-brent", "-vote":
        settings = {"method": f"full-conformal{method}", "solver": "lars", "grid_points": 9}
        yield settings["method"], settings | {"inputs": UNIFORM, "degree": 3}, x, wave(x), {}
    for name, settings in {
        "full least squares": {"solver": "ols", "method": "full-conformal"},
        "full lasso": {"solver": "lasso", "penalty": 0.1, "method": "full-conformal"},
        "naive jackknife": {"solver": "lars", "method": "naive-jackknife+"},
        "naive full": {"solver": "lars", "method": "naive-full-conformal"},
        "absolute": {"solver": "ols", "method": "cv+", "residuals": "absolute"},
        "upper bound": {"solver": "ols", "method": "split", "lower_tail_share": 0},
        "lars of the logarithm": {"solver": "lars", "method": "cv+", "transform": "log"},
    }.items():
        yield name, settings | {"inputs": UNIFORM, "degree": 2}, x, growth(x), {}


def default_fits():
    """The default on each kind of table: its name, its settings, X, y and the arguments of fit."""
    x, rng, declared = draw(30), np.random.default_rng(1), {"inputs": UNIFORM}
    yield "declared", declared, x, wave(x), {}
    yield "inferred", {}, x, wave(x), {}
    yield "growth", declared, x, growth(x), {}
    yield "negative growth", {}, x, -growth(x), {}
    yield "logarithm", declared | {"transform": "log"}, x, growth(x), {}
    yield "no transform", declared | {"transform": "none"}, x, growth(x), {}
    yield "noise", declared, x, wave(x) + 0.1 * rng.standard_normal(30), {}
    yield "constant", {}, x, np.full(30, 2.5), {}
    yield "jackknife+", {"method": "jackknife+"}, x, growth(x), {}
    yield "two outputs", declared, x, np.c_[wave(x), growth(x)], {}
    yield "curve", declared, x[:20], curve(x[:20]), {}
    yield "cubic curve", {"reduce": True, "degree": 3}, x[:20], curve(x[:20], 8), {}
    yield "calibration", declared, x, wave(x), {"calibration": np.arange(30) >= 10}
    cheap = draw(80, 2)
    yield "coarse", declared, x, wave(x), {"coarse": (cheap, 0.8 * wave(cheap) + cheap[:, 0] / 5)}
    yield "useless coarse", {}, x, growth(x), {"coarse": (cheap, rng.standard_normal(80))}
    for count in 120, 131, 450:
        yield f"{count} runs", {}, (many := draw(count)), wave(many), {}
    yield "30 inputs", {}, (wide := draw(40, width=30)), wave(wide), {}
    swept = np.c_[draw(20, width=2).repeat(3, axis=0), np.tile([-1, 0, 1], 20)]
    yield "sweeps", {}, swept, wave(swept), {}
    grid = np.array(list(product(np.linspace(-1, 1, 4), repeat=3)))
    yield "grid", {}, grid, wave(grid), {}
    yield "curve on a grid", {"reduce": True}, grid[::2], curve(grid[::2], 8), {}
    tied = np.c_[x[:, :2], x[:, 0] + x[:, 2] / 5]
    yield "dependent", {}, tied, wave(tied), {}
    yield "collinear", {}, (tied := np.c_[x[:, :2], x[:, 0] - x[:, 1]]), wave(tied), {}
    correlation = [[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]]
    yield "correlated", declared | {"correlation": correlation}, x, wave(x), {}
    table = pd.DataFrame({name: law.rvs(30, random_state=rng) for name, law in MIXED.items()})
    yield "mixed", {"inputs": MIXED}, table, wave(table.to_numpy()), {}
    y = wave(table.to_numpy()) + np.arange(30) % 3
    table = table.assign(steel=pd.Categorical(np.tile(STEELS["values"], 10)))
    yield "labels", {"inputs": MIXED | {"steel": STEELS}}, table, y, {}
    yield "inferred labels", {}, table, y, {}


def new_points(x):
    """Three points between the runs."""
    if isinstance(x, pd.DataFrame):
        return x[:3].assign(a=x.a[3:6].to_numpy())
    return 0.7 * x[:3] + 0.3 * x[-3:]


def predictions(model, x):
    points = new_points(x)
    found = {**model.predict_interval(points, LEVELS), **model.describe()}
    if len(model.output_names_) > 1:
        found["joint"] = model.predict_interval(points, LEVELS, joint=True).upper
    return found


def statistics(model, y):
    found = {"above": model.propagate(above=np.quantile(y, 0.9, axis=0).tolist())}
    if np.ndim(y) == 1:
        found["below"] = model.propagate(quantiles=[1e-3], below=y.min() - y.std() / 2)
    found = {f"{side} {name}": each[name] for side, each in found.items() for name in each}
    with suppress(ValueError):  # If every possible point has been run, none is left to suggest.
        chosen = pd.DataFrame(model.suggest(3, above=float(np.quantile(y, 0.9))))
        found["suggest"] = chosen.select_dtypes("number")
    return found


def answers():
    """Those of each fit, and of the same model after it was saved and loaded."""
    asked = ("ols split", "lars jackknife+", "lars of the logarithm", "bayes cv+")
    fits = [(*each, each[0] in asked) for each in named_fits()]
    for name, settings, x, y, more, full in [*fits, *((*each, True) for each in default_fits())]:
        model = ConformalPCE(**settings).fit(x, y, **more)
        with tempfile.TemporaryDirectory() as folder:
            model.save(Path(folder, "model"))
            loaded = ConformalPCE.load(Path(folder, "model"))
        for state, each in ("fitted", model), ("loaded", loaded):
            found = predictions(each, x) | (statistics(each, y) if full else {})
            yield from ((f"{name}: {state} {k}", np.asarray(v, float)) for k, v in found.items())


def difference(old, new):
    """The largest one, as a share of the largest recorded value."""
    finite = np.isfinite(old)
    if old.shape != new.shape or not np.array_equal(old[~finite], new[~finite], equal_nan=True):
        return np.inf
    return np.abs(old[finite] - new[finite]).max(initial=0) / np.abs(old[finite]).max(initial=1e-9)


def main(action, path):
    warnings.simplefilter("ignore", UserWarning)
    if action == "record":
        np.savez_compressed(path, **dict(answers()))
        return 0
    record = np.load(path)
    gaps = {name: difference(record[name], own) for name, own in answers() if name in record}
    changed = {name: gap for name, gap in gaps.items() if not gap <= 1e-9}
    for name, gap in changed.items():
        print(f"{name} differs by {gap:.2g}")
    print(f"{len(gaps) - len(changed):,} of {len(record):,} arrays agree to 1e-9.")
    return int(len(gaps) - len(changed) < len(record))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
