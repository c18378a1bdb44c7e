"""What the default method costs, as Markdown tables.

    python benchmarks/adaptive.py [cost] [sizes] [growth]

With no name it prints all. The studies in studies/ measure the quality of its intervals.
"""

import time
import warnings
import zlib
from collections.abc import Callable
from functools import cache

import joblib
import numpy as np
from timing import print_header, print_row, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.study.definition.functions import FUNCTIONS

LEVEL, POINTS = 0.9, 1_000


@cache
def laws(name: str) -> list:
    return list(FUNCTIONS[name].inputs({}).values())


def draw(name: str, n_runs: int, replication: int) -> tuple[np.ndarray, ...]:
    """The design's inputs and outputs, then the validation points'."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), n_runs, replication])
    x = np.column_stack([law.rvs(n_runs + POINTS, random_state=rng) for law in laws(name)])
    y = FUNCTIONS[name].evaluate(x, {}) + FUNCTIONS[name].noise({}) * rng.normal(size=len(x))
    return x[:n_runs], y[:n_runs], x[n_runs:], y[n_runs:]


def intervals(x: np.ndarray, y: np.ndarray, points: np.ndarray, **given: object) -> None:
    ConformalPCE(random_state=0, **given).fit(x, y).predict_interval(points, level=LEVEL)


def seconds(work: Callable, *arguments: object, **given: object) -> float:
    started = time.process_time()
    work(*arguments, **given)
    return time.process_time() - started


def cost(counted: Callable[[int], int]) -> None:
    """To fit and give 1,000 intervals. The two methods take turns, on the same designs."""
    print_header("Problem", "Degree", "Adaptive, ms", "LARS Jackknife+, ms", "Ratio")
    degrees: list = [("ishigami", 6), ("ishigami", 10), ("borehole", 2), ("borehole", 4)]
    degrees = [*degrees, ("truss", 2), ("truss", 3), ("ishigami", "auto"), ("borehole", "auto")]
    for name, degree in degrees:
        default = {"inputs": laws(name), "degree": degree}
        both = default, default | {"solver": "lars", "method": "jackknife+"}
        designs = [draw(name, 40, replication)[:3] for replication in range(counted(15))]
        times = [[seconds(intervals, *design, **given) for given in both] for design in designs]
        ours, theirs = np.median(times, axis=0)
        print_row(
            f"`{name}`", degree, f"{1e3 * ours:.0f}", f"{1e3 * theirs:.1f}", f"{ours / theirs:.1f}"
        )


def sizes(_: Callable[[int], int]) -> None:
    """The time of a default fit, beside that of "bayes", which has no process at these sizes."""
    counts = 600, 4_000
    titles = (title for n in counts for title in (f"{n:,} runs, s", "÷ `bayes`"))
    print_header("Problem", "Inputs", *titles)
    for solver in "auto", "bayes":  # This loads the kernels.
        ConformalPCE(solver=solver).fit(*draw("franke", 500, 0)[:2])
    for name in "franke", "ishigami", "piston", "borehole", "morris":
        cells = []
        for x, y, *_ in (draw(name, n_runs, 0) for n_runs in counts):
            with joblib.parallel_config(n_jobs=1):
                models = (ConformalPCE(laws(name), solver=each) for each in ("auto", "bayes"))
                ours, theirs = (seconds(model.fit, x, y) for model in models)
            cells += [f"{ours:.1f}", f"{ours / theirs:.1f}"]
        print_row(f"`{name}`", len(laws(name)), *cells)


def growth(_: Callable[[int], int]) -> None:
    """Default settings on the piston's function, with each size raised tenfold in turn."""
    print_header("Runs", "Outputs", "Points", "Fit, s", "Intervals, s")
    sizes = [(40, 1, 10**4), (40, 1, 10**5), (40, 1, 10**6), (400, 1, 10**5), (4_000, 1, 10**5)]
    sizes += [(40, n_outputs, 10**3) for n_outputs in (1, 10, 100, 1_000, 10_000)]
    for row, (n_runs, n_outputs, n_points) in enumerate([sizes[0], *sizes]):
        x, y, points = draw("piston", n_runs, 0)[:3]
        curves = np.exp(-np.outer(y, np.linspace(1, 8, n_outputs)))
        model, points = ConformalPCE(laws("piston")), np.tile(points, (n_points // POINTS, 1))
        with joblib.parallel_config(n_jobs=1):
            times = seconds(model.fit, x, curves), seconds(model.predict_interval, points)
        if row:  # The first loads the kernels.
            counts = (f"{count:,}" for count in (n_runs, n_outputs, n_points))
            print_row(*counts, *(f"{each:.2f}" for each in times))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Poor fits are announced, and some are expected here.
    run_tables(__doc__, cost, sizes, growth)
