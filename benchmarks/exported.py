"""The size, the speed and the accuracy of exported C.

python benchmarks/exported.py

Its speed is set beside one call of `predict_interval` for one point.
"""

import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from adaptive import draw, laws
from timing import best_time, print_header, print_row, run_tables

from cpce_flow import ConformalPCE

# It writes the bounds at each point, and then the least processor time that one of them took.
DRIVER = """
#include <stdio.h>
#include <time.h>
#include "m.h"
int main(void) {
    static double x[1000][M_INPUTS], out[1000][3], least = 1e9;
    if (fread(x, sizeof x, 1, stdin) != 1) return 1;
    for (int round = 0; round < 3; round++) {
        clock_t started = clock();
        for (int i = 0; i < 1000; i++) m_interval(x[i], out[i], out[i] + 1, out[i] + 2);
        double seconds = (double)(clock() - started) / CLOCKS_PER_SEC / 1000;
        least = seconds < least ? seconds : least;
    }
    return !(fwrite(out, sizeof out, 1, stdout) && fwrite(&least, sizeof least, 1, stdout));
}
"""


def exported(_):
    titles = "File, MB", "To compile, s", "One interval, µs", "Times quicker than Python"
    print_header("Problem", "Runs", *titles, "Largest difference over the spread")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "main.c").write_text(DRIVER)
        for name, count in [
            *((name, 40) for name in ("borehole", "sobol-g", "robot-arm")),
            *((name, 600) for name in ("borehole", "franke")),
        ]:
            x, y, points, _ = draw(name, count, 0)
            model = ConformalPCE(laws(name)).fit(x, y)
            model.export(source := Path(folder, "m.c"))
            started = time.perf_counter()
            subprocess.run("gcc -std=c99 -O2 m.c main.c -lm".split(), cwd=folder, check=True)  # noqa: SIM905
            compiling = time.perf_counter() - started
            out = np.frombuffer(
                subprocess.check_output([f"{folder}/a.out"], input=points.tobytes())
            )
            expected = model.predict_interval(points).to_dataframe()  # This compiles the kernels.
            python = best_time(partial(model.predict_interval, points[:1]), 0.2)
            gaps = out[:-1].reshape(-1, 3) - expected[["prediction", "lower", "upper"]].values
            print_row(
                f"`{name}`",
                count,
                f"{source.stat().st_size / 1e6:.1f}",
                f"{compiling:.1f}",
                f"{1e6 * out[-1]:.0f}",
                f"{python / out[-1]:.0f}",
                f"{np.abs(gaps).max() / y.std():.0e}",
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_tables(__doc__, exported)
