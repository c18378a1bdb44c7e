"""The speed of the default method beside that of release 0.1, on the standard functions.

    python benchmarks/beside_release.py [speed] [start] [--share 0.5]

It unpacks that release from git. A ratio is the median over designs that both share, with the
distributions declared. The two take turns, each in a process of its own.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from adaptive import LEVEL, draw, laws
from scipy import stats
from timing import print_header, print_row, run_tables

from cpce_flow.study.definition.functions import FUNCTIONS
from cpce_flow.study.definition.shipped.peers import gaussian_process

RELEASE, ROOT = "5b04acb", Path(__file__).resolve().parents[1]
SERVE = f"""
import pathlib, pickle, sys, tempfile, time, warnings
from cpce_flow import ConformalPCE
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek(1):
    laws, x, y, points = pickle.load(sys.stdin.buffer)
    model = ConformalPCE(laws).fit(x, y)
    started = time.thread_time()
    model.predict_interval(points, {LEVEL})
    seconds = time.thread_time() - started
    with tempfile.TemporaryDirectory() as folder:
        model.save(folder)
        files = filter(pathlib.Path.is_file, pathlib.Path(folder).rglob("*"))
        size = sum(file.stat().st_size for file in files)
    pickle.dump([seconds, size], sys.stdout.buffer)
    sys.stdout.flush()
"""


@contextmanager
def versions(release=RELEASE):
    """For today's source and the release's, the options of a process that imports it."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", release, "cpce_flow"], cwd=ROOT)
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
            for process in today, released:  # Their kernels are loaded before any is timed.
                for name, n_runs in ("franke", 40), ("ishigami", 500):
                    ask(process, laws(name), *draw(name, n_runs, 0)[:3])
            yield today, released


def ask(process, *question):
    pickle.dump(question, process.stdin)
    process.stdin.flush()
    return pickle.load(process.stdout)


def costs(both, name, n_runs, replication):
    """Microseconds a point, the speed-ups over the release and over the process, and kB."""
    x, y, points, _ = draw(name, n_runs, replication)
    many = np.tile(points, (30, 1))
    (ours, size), (released, _) = (ask(p, laws(name), x, y, many) for p in both)
    intervals, started = gaussian_process(x, y, None, None), time.thread_time()
    for block in np.split(many, 30):
        intervals(block, np.array([LEVEL]))
    process = time.thread_time() - started
    return ours / len(many) * 1e6, released / ours, process / ours, size / 1e3


def speed(counted):
    titles = "µs a point", "Speed ÷ 0.1", "Speed ÷ process", "Model, kB"
    with servers() as both:
        for n_runs, count in (40, counted(3)), (500, 1):
            print_header(f"{n_runs} runs, 30,000 points", *titles)
            rows = []
            for name in FUNCTIONS:
                rows.append(np.median([costs(both, name, n_runs, r) for r in range(count)], axis=0))
                print_row(f"`{name}`", *(f"{figure:.3g}" for figure in rows[-1]))
            print_row("**Mean**", *(f"**{mean:.3g}**" for mean in stats.gmean(rows)))


def processor_time(version, *arguments):
    command = [sys.executable, "-m", "cpce_flow", *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    before = os.times()
    subprocess.run(command, **version, **quiet, check=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def start(counted):
    print_header("`cpce predict`", "Seconds", "Release 0.1", "Ratio")
    example = ROOT / "workflows" / "heat-sink"
    with versions() as both, tempfile.TemporaryDirectory() as folder:
        pairs = [(version, Path(folder, str(n))) for n, version in enumerate(both)]
        for version, model in pairs:
            processor_time(version, "fit", example / "runs.csv", "-o", model)
        times = [
            [processor_time(v, "predict", model, example / "points.csv") for v, model in pairs]
            for _ in range(1 + counted(9))
        ]
    ours, theirs = np.median(times[1:], axis=0)
    print_row("five points", *(f"{figure:.2f}" for figure in (ours, theirs, ours / theirs)))


if __name__ == "__main__":
    run_tables(__doc__, speed, start)
