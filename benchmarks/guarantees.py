"""Whether labels and moments hold on awkward tables, as Markdown tables.

    python benchmarks/guarantees.py [coverage] [mistakes] [tails]

With no name it prints them all, which takes about half an hour on one core. `--share 0.1` runs a
tenth of the designs. The level is 0.9, and the model is the default.
"""

import warnings
import zlib

import long_tails
import numpy as np
import tables
from scipy import stats
from timing import print_header, print_row, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.conformal.metrics import covered
from cpce_flow.runs.runs import Runs, arrange

# The maker of each table, the noise in its outputs, and its number of calibration runs.
TABLES = {
    "24 designs, each at 5 values": (tables.sweep, 0, 0),
    "22 runs of 5 to 10 time steps": (tables.time_steps, 0, 0),
    "20 points, each run 4 times": (tables.repeats, 0.01, 0),
    "40 draws, 40% one row": (tables.independent(tables.off_rows), 0, 0),
    "40 draws with 8 rare switches": (tables.independent(tables.rare_switches), 0, 0),
    "4×4×4 grid": (tables.grid(4, 3), 0, 0),
    "6×6×6 grid": (tables.grid(6, 3), 0, 0),
    "2⁶ factorial": (tables.grid(2, 6), 0, 0),
    "4×4×4 grid, 19 calibration runs": (tables.grid(4, 3), 0, 19),
    "6×6×6 grid, 19 calibration runs": (tables.grid(6, 3), 0, 19),
    "2⁶ factorial, 19 calibration runs": (tables.grid(2, 6), 0, 19),
}


def generator(*key):
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def judge(table, function, rng):
    """The label, the coverage, and the width over that of the best interval of one width."""
    make, noise, n_calibration = TABLES[table]
    x, new = make(rng)
    mask = np.arange(len(x) + n_calibration) >= len(x) if n_calibration else None
    x, new = np.vstack([x, new[:n_calibration]]), new[n_calibration:]
    y, truth = (function(rows) + noise * rng.normal(size=len(rows)) for rows in (x, new))
    found = ConformalPCE().fit(x, y, calibration=mask).predict_interval(new)
    lower, upper = found.lower.values, found.upper.values
    assert np.isfinite(upper - lower).all()
    ideal = 2 * np.quantile(np.abs(truth - found.prediction.values), 0.9)
    return found.guarantee, covered(lower, upper, truth).mean(), np.median(upper - lower) / ideal


def coverage(counted):
    titles = (f"`{name}`: {what}" for name in tables.FUNCTIONS for what in ("coverage", "width"))
    print_header(f"{counted(50)} designs", "Label", *titles)
    for table in TABLES:
        labels, cells = set(), []
        for name, function in tables.FUNCTIONS.items():
            found = [judge(table, function, generator(table, name, r)) for r in range(counted(50))]
            each_label, coverages, widths = zip(*found, strict=True)
            labels.update(each_label)
            cells.append(f"{np.mean(coverages):.3f} ± {stats.sem(coverages):.3f}")
            cells.append(f"{np.median(widths):.1f}")
        print_row(table, ", ".join(f"`{label}`" for label in sorted(labels)), *cells)


def is_mistaken(x):
    """Whether independent rows are merged, grouped, or taken for a design."""
    runs = arrange(Runs(x, tables.FUNCTIONS["wavy"](x)[:, None], ("y",)), None, None)
    found = runs.structure
    return len(runs.x) < len(x) or found.groups is not None or any(found.factors.designed)


def mistakes(counted):
    sizes = (20, 40, 100, 400)
    print_header(f"{counted(500)} tables, % mistaken", *(f"{size} runs" for size in sizes))
    for draw in tables.DRAWS:
        rng = generator(draw.__name__)
        shares = (np.mean([is_mistaken(draw(rng, n)) for _ in range(counted(500))]) for n in sizes)
        print_row(f"`{draw.__name__}`", *(f"{100 * share:.1f}" for share in shares))


def tails(counted):
    """A single calibration run spares all folds but one."""
    cases = [(declared, n_runs) for declared in (True, False) for n_runs in (60, 150)]
    titles = (f"{'Declared' if declared else 'No laws'}, {n} runs" for declared, n in cases)
    print_header(f"{counted(30)} designs", *titles, "Worst error")
    for name, (laws, function) in (long_tails.DEVELOPMENT | long_tails.KEPT_ASIDE).items():
        rng = generator(name)
        new = np.column_stack([law.rvs(2_000_000, random_state=rng) for law in laws])
        truth = function(*new.T)
        variance, new, truth, worst, cells = truth.var(), new[:20_000], truth[:20_000], 0, []
        for declared, n_runs in cases:
            ratios = []
            for _ in range(counted(30)):
                x = np.column_stack([law.rvs(n_runs, random_state=rng) for law in laws])
                model = ConformalPCE(laws if declared else None)
                model.fit(x, function(*x.T), calibration=np.arange(len(x)) == 0)
                ratios.append(model.describe().variance.item() / variance)
                worst = max(worst, np.mean((model.predict(new) - truth) ** 2) / variance)
            low, high = (0.75, 1.25) if declared else (0.5, 2)
            cells.append(f"{np.mean([low <= ratio <= high for ratio in ratios]):.2f}")
        print_row(name, *cells, f"{worst:.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Groups and grids are announced.
    run_tables(__doc__, coverage, mistakes, tails)
