"""Whether runs that depend on one another are found, and independent ones left alone.

    python benchmarks/labels.py [nested] [sweeps] [optimisers] [alarms]

With no name it prints all these Markdown tables, which takes about six minutes on one core.
`--share 0.1` runs a tenth of the designs. The level is 0.9, and the model is the default.
"""

import itertools
import warnings

import numpy as np
import tables
from guarantees import generator
from scipy import stats
from tables import cube, swept
from timing import print_header, print_row, run_tables
from trails import TRAILS

from cpce_flow import ConformalPCE
from cpce_flow.conformal.metrics import covered
from cpce_flow.runs.runs import Runs, arrange, at_fine_runs


def wavy(x):
    return np.sin(3 * x[:, 0]) * (1 + x[:, -1] ** 2) + np.exp(np.tanh(x.mean(axis=1)))


def arranged(x, y=None, **given):
    return arrange(Runs(x, (wavy(x) if y is None else y)[:, None], ("y",)), **given)


def outcome(x, y, new, truth, **given):
    """The coverage, or NaN if the label is `none`."""
    found = ConformalPCE().fit(x, y, **given).predict_interval(new)
    inside = covered(found.lower.values, found.upper.values, truth)
    return np.nan if found.guarantee == "none" else inside.mean()


def summary(outcomes):
    labelled = np.array(outcomes)[~np.isnan(outcomes)]
    return f"{100 * np.isnan(outcomes).mean():.0f}", f"{labelled.mean():.2f}" if len(
        labelled
    ) else "–"


def significant(x, digits):
    return np.char.mod(f"%.{digits - 1}e", x).astype(float)


ROUNDINGS = {
    "1 decimal": lambda x: x.round(1),
    "2 decimals": lambda x: x.round(2),
    "3 decimals": lambda x: x.round(3),
    "2 significant digits": lambda x: significant(x, 2),
    "0 to 3 decimals, by input": lambda x: (x * (p := 10 ** (np.arange(len(x.T)) % 4))).round() / p,
}


def rough(x):
    return np.sin(2 * x.sum(axis=1) / np.sqrt(x.shape[1]) + 3 * x[:, 0] * x[:, -1]) + x[:, 0] ** 2


def nested_outcome(rng, n_inputs, rounding, in_coarse):
    """New points are written like the fine runs."""
    x, new = cube(rng, 25, n_inputs), cube(rng, tables.POINTS, n_inputs)
    cheap = np.vstack([x, cube(rng, 15 * n_inputs, n_inputs)])
    y, truth = (1.2 * rough(rows) + 0.1 * rows[:, 0] for rows in (x, new))
    if in_coarse:
        return outcome(x, y, new, truth, coarse=(rounding(cheap), rough(cheap)))
    return outcome(rounding(x), y, rounding(new), truth, coarse=(cheap, rough(cheap)))


def nested(counted):
    sizes = 1, 2, 4, 8
    print_header(f"Coverage, {counted(10)} designs", *(f"Inputs: {size}" for size in sizes))
    for name, rounding in ROUNDINGS.items():
        found = [
            [nested_outcome(generator(name, d, r), d, rounding, r % 2) for r in range(counted(10))]
            for d in sizes
        ]
        print_row(name, *(summary(each)[1] for each in found))


def jittered(rng, n_designs, n_inputs, jitter, n_times=4):
    """The logged inputs of a sweep. The jitter is a share of each input's range."""
    x = swept(cube(rng, n_designs, n_inputs), np.linspace(-1, 1, n_times))
    return x + 2 * jitter * rng.uniform(-1, 1, x.shape)


def series(rng, n_designs, n_inputs=4):
    """Designs with rounded values at seven speeds. A quarter are others with one input changed."""
    designs = cube(rng, n_designs, n_inputs).round(1)
    changed, count = rng.integers(n_inputs), n_designs // 4
    designs[:count] = designs[count : 2 * count]
    designs[: 2 * count, changed] = np.repeat([-0.8, 0.8], count)
    return swept(designs, np.linspace(-1, 1, 7))


def sweep_outcome(rng, jitter, shuffled):
    x, new = (jittered(rng, n, 3, jitter) for n in (20, 100))
    x = rng.permutation(x) if shuffled else x
    return outcome(x, wavy(x), new, wavy(new))


def series_outcome(rng):
    x, new = series(rng, 22), swept(cube(rng, 60, 4).round(1), np.linspace(-1, 1, 7))
    return outcome(x, wavy(x), new, wavy(new))


def sweeps(counted):
    print_header(f"{counted(10)} designs", "% labelled `none`", "Coverage of the others")
    for jitter, shuffled in itertools.product((0.002, 0.01, 0.03), (False, True)):
        name = f"20 designs at 4 times, jitter {jitter:.1%}" + ", shuffled" * shuffled
        found = [sweep_outcome(generator(name, r), jitter, shuffled) for r in range(counted(10))]
        print_row(name, *summary(found))
    found = [series_outcome(generator("series", r)) for r in range(counted(10))]
    print_row("22 designs at 7 speeds, 5 pairs alike", *summary(found))


def trail(make, rng, n_runs, n_inputs):
    """The runs of an optimiser, and the function that it minimised, a bowl with waves."""
    centre, weights = rng.uniform(-0.6, 0.6, n_inputs), rng.uniform(0.3, 2, n_inputs)

    def function(x):
        return (x - centre) ** 2 @ weights + 0.3 * np.sin(3 * x[:, 0] + 2 * x[:, -1] ** 2)

    return make(rng, function, n_runs, n_inputs), function


def optimisers(counted):
    """Only the trails that keep their label are fitted. They are judged over their box."""
    print_header(f"{counted(60)} trails", "% labelled `none`", "Coverage of the others")
    for make in TRAILS:
        found = []
        for r in range(counted(60)):
            rng = generator(make.__name__, r)
            x, function = trail(make, rng, (40, 80, 150)[r % 3], (2, 3, 5, 8)[r % 4])
            new = rng.uniform(x.min(axis=0), x.max(axis=0), (tables.POINTS, x.shape[1]))
            is_found = arranged(x, function(x)).lack_calibration
            found.append(np.nan if is_found else outcome(x, function(x), new, function(new)))
        print_row(f"`{make.__name__}`", *summary(found))


def correlated(rng, n, d):
    share = rng.choice([0.5, 0.9, 0.99])
    return np.sqrt(share) * rng.normal(size=(n, 1)) + np.sqrt(1 - share) * rng.normal(size=(n, d))


def mixture(rng, n, d):
    count = rng.integers(2, 9)
    centres, sizes = cube(rng, count, d), 10 ** rng.uniform(-1.7, -0.5, (count, 1))
    picks = rng.integers(count, size=n)
    return centres[picks] + sizes[picks] * rng.normal(size=(n, d))


def partly_discrete(rng, n, d):
    values = rng.integers(2, 9, d)
    return np.where(rng.random(d) < 0.6, rng.integers(values, size=(n, d)) / 4, cube(rng, n, d))


INDEPENDENT = {
    "Uniform": cube,
    "Normal": lambda rng, n, d: rng.normal(0, 0.4, (n, d)),
    "Rounded": lambda rng, n, d: rng.normal(0, 0.4, (n, d)).round(rng.integers(1, 3)),
    "Correlated": lambda rng, n, d: 0.4 * correlated(rng, n, d),
    "Skewed": lambda rng, n, d: rng.lognormal(-2, rng.uniform(0.3, 1.5), (n, d)),
    "Log-uniform": lambda rng, n, d: 10 ** rng.uniform(-4, 0, (n, d)),
    "Mixture": mixture,
    "Partly discrete": partly_discrete,
    "Latin hypercube": lambda rng, n, d: 2 * stats.qmc.LatinHypercube(d, rng=rng).random(n) - 1,
    "Sobol'": lambda rng, n, d: 2 * stats.qmc.Sobol(d, rng=rng).random(2048)[:n] - 1,
}
# Each gives the keys by which the rows are sorted, the main key last.
ORDERS = {
    "As drawn": lambda x: [np.arange(len(x))],
    "By inputs": lambda x: x.T[:3],
    "By the output": lambda x: [wavy(x)],
    "By the sum": lambda x: [x.sum(axis=1)],
    "By the norm": lambda x: [np.linalg.norm(x, axis=1)],
    "By a wave": lambda x: [np.sin(2 * x[:, -1]) + x[:, 0] * np.cos(x.mean(axis=1))],
}


def independent_table(rng, draw, order, most=2000):
    """It has 19 to `most` runs and 1 to 30 inputs, and is sorted upwards or downwards."""
    n_runs, n_inputs = np.exp(rng.uniform(np.log([19, 1]), np.log([most + 1, 31]))).astype(int)
    x = INDEPENDENT[draw](rng, n_runs, n_inputs)
    return x[np.lexsort(ORDERS[order](x))[:: rng.choice([-1, 1])]]


def is_alarmed(x):
    """Whether the table loses its label, or is put into groups."""
    runs = arranged(x)
    grouped = runs.structure.groups is not None
    return runs.lack_calibration or runs.structure.factors.is_grid or grouped


def loses_coarse_runs(rng, draw):
    n_inputs = rng.integers(1, 11)
    x, cheap = np.split(INDEPENDENT[draw](rng, 40 + rng.integers(30, 600), n_inputs), [40])
    apart = cheap[~(cheap[:, None] == x).all(axis=2).any(axis=1)]
    return at_fine_runs(apart, arranged(x)).any()


def alarms(counted):
    print_header(f"{counted(200)} tables, % mistaken", *ORDERS, "Taken for nested")
    for draw in INDEPENDENT:
        rng, repeats = generator(draw), range(counted(200))
        found = [[is_alarmed(independent_table(rng, draw, o)) for _ in repeats] for o in ORDERS]
        found.append([loses_coarse_runs(rng, draw) for _ in repeats])
        print_row(draw, *(f"{100 * np.mean(each):.1f}" for each in found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Groups and trails are announced.
    run_tables(__doc__, nested, sweeps, optimisers, alarms)
