"""The speed of the default model beside that of the release 117f5cd, which is unpacked from git.

    python benchmarks/beside_release.py [calls] [commands] [--share 0.5]

The two take turns, each in a process of its own, on the standard functions that have eight inputs.
A time is processor time. A ratio is the median over designs that both share.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from adaptive import draw, laws
from scipy import stats
from timing import print_header, print_row, run_tables

RELEASE, ROOT = "117f5cd", Path(__file__).resolve().parents[1]
PROBLEMS = "borehole", "sobol-g", "robot-arm"
SERVE = """
import pickle, sys, time, timeit, warnings
import joblib, numpy as np, threadpoolctl
from cpce_flow import ConformalPCE
warnings.simplefilter("ignore")
joblib.parallel_config(n_jobs=1), threadpoolctl.threadpool_limits(1)
while sys.stdin.buffer.peek(1):
    given, code, number = pickle.load(sys.stdin.buffer)
    globals().update(given)
    seconds = timeit.timeit(f"global model; {code}", "", time.process_time, number, globals())
    pickle.dump(seconds / number, sys.stdout.buffer)
    sys.stdout.flush()
"""
FIT = "model = ConformalPCE(inputs).fit(x, y)"
# The title, the number of runs, the code, and how often it is called in a row.
CALLS = {
    "fit": ("A fit", 40, FIT, 1),
    "propagate": ("`propagate` with a threshold", 40, "model.propagate(above=limit)", 1),
    "one": ("One interval", 40, "model.predict_interval(points[:1])", 100),
    "many": ("30,000 intervals", 40, "model.predict_interval(many)", 1),
    "large": ("30,000 intervals, 500 runs", 500, "model.predict_interval(many)", 1),
}


@contextmanager
def versions():
    """For today's source and the release's, the options of a process that imports it."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "cpce_flow"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        kept = {key: value for key, value in os.environ.items() if "BYTECODE" not in key}
        yield [{"cwd": place, "env": kept | {"PYTHONPATH": str(place)}} for place in (ROOT, old)]


@contextmanager
def servers():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with versions() as both:
        today, released = (
            subprocess.Popen([sys.executable, "-c", SERVE], **v, **pipes) for v in both
        )
        with today, released:
            yield today, released


def ask(process, *question):
    pickle.dump(question, process.stdin)
    process.stdin.flush()
    return pickle.load(process.stdout)


def call_times(both, name, n_runs, replication, code, number):
    """Each version's best time of three. One point in a hundred is above the limit."""
    x, y, points, truth = draw(name, n_runs, replication)
    given = {"inputs": laws(name), "x": x, "y": y, "points": points}
    given |= {"many": np.tile(points, (30, 1)), "limit": np.quantile(truth, 0.99)}
    for process in both:
        ask(process, given, FIT, 1)
    return np.min([[ask(process, {}, code, number) for process in both] for _ in range(3)], axis=0)


def calls(counted):
    print_header("Times quicker", *(f"`{name}`" for name in PROBLEMS), "Mean", "Today, ms")
    with servers() as both:
        for title, n_runs, code, number in CALLS.values():
            count = counted(5) if n_runs == 40 else 1
            times = np.array(
                [
                    [call_times(both, name, n_runs, r, code, number) for r in range(count)]
                    for name in PROBLEMS
                ]
            )
            ratios = np.median(times[..., 1] / times[..., 0], axis=1)
            figures = *ratios, stats.gmean(ratios), 1e3 * np.median(times[..., 0])
            print_row(title, *(f"{figure:.3g}" for figure in figures))


def processor_time(version, *arguments, status=0):
    command = [sys.executable, "-m", "cpce_flow", *map(str, arguments)]
    before = os.times()
    done = subprocess.run(command, **version, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stderr
    return sum(os.times()[2:4]) - sum(before[2:4])


def commands(counted):
    print_header("Command", "Times quicker", "Today, s")
    x, y, points, _ = draw("borehole", 40, 0)
    curves = np.exp(-np.outer(y / y.mean(), np.linspace(0.2, 2, 100)))
    wide = np.random.default_rng(0).uniform(size=(2_000, 502))
    with versions() as both, tempfile.TemporaryDirectory() as name:

        def written(title, table, letter="x"):
            header = ",".join(f"{letter}{j}" for j in range(table.shape[1]))
            np.savetxt(Path(name, title), table, delimiter=",", header=header, comments="")
            return Path(name, title)

        runs, page = written("runs.csv", x), Path(name, "report.html")
        predict, report = ("predict", written("new.csv", points[:5])), ("report", "-o", page)
        for title, outputs, flags, (command, *rest), rounds in [
            ("`cpce predict`", y[:, None], (), predict, counted(9)),
            ("`cpce report` on 100 reduced outputs", curves, (), report, counted(3)),
            ("The same, fitted one by one", curves, ("--method", "adaptive"), report, 1),
        ]:
            pairs = [(version, Path(name, f"{n}.zarr")) for n, version in enumerate(both)]
            responses = "--responses", written("outputs.csv", outputs, "y")
            for version, model in pairs:
                processor_time(version, "fit", runs, *responses, *flags, "-o", model)
            print_times(title, [(v, command, model, *rest) for v, model in pairs], rounds)
        refused = "fit", written("wide.csv", wide), "-o", Path(name, "wide.zarr")
        print_times("`cpce fit` refuses 501 inputs", [(v, *refused) for v in both], 2, status=2)


def print_times(title, works, rounds, **options):
    times = [[processor_time(*work, **options) for work in works] for _ in range(rounds)]
    ours, theirs = np.min(times, axis=0)
    print_row(title, f"{theirs / ours:.2f}", f"{ours:.2f}")


if __name__ == "__main__":
    run_tables(__doc__, calls, commands)
