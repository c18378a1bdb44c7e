"""How the error bars hold on rough problems, and on simulators that crash.

python benchmarks/rough.py [development kept_aside crashes chosen] [--share 0.2]
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from bars import PROBABILITIES
from scipy import special, stats
from timing import print_header, print_row, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.inputs.declarations import declare_distribution
from cpce_flow.inputs.sampling import sample

_NORMAL, _UNIT = stats.norm(), stats.uniform()


class Rough(NamedTuple):
    distributions: list
    function: Callable  # of the inputs' columns, and of a uniform column for the noise
    runs: int
    threshold: float  # Outputs above it fail.


def _ridge(a, b, c):
    return a + 0.5 * np.sin(b) + 0.3 * c


def _skewed(u):
    return np.exp(special.ndtri(u))


DEVELOPMENT = {
    "clamp": Rough([_NORMAL] * 3, lambda a, b, c, u: np.maximum(_ridge(a, b, c) - 1.5, 0), 60, 0),
    "count": Rough([_NORMAL] * 3, lambda a, b, c, u: np.round(5 + _ridge(a, b, c)), 60, 6),
    "plateau": Rough([_NORMAL] * 3, lambda a, b, c, u: np.tanh(1.5 * _ridge(a, b, c)), 50, 0.999),
    "skew, both signs": Rough(
        [_NORMAL] * 3, lambda a, b, c, u: np.exp(1.5 * a + 0.5 * b) - 2 + 0.5 * c, 40, 20
    ),
    "skewed noise": Rough([_UNIT] * 2, lambda a, b, u: a + 0.5 * b - 1 + 0.2 * _skewed(u), 60, 2),
    "jump": Rough([_NORMAL] * 3, lambda a, b, c, u: _ridge(a, b, c) + 4 * (b - c > 2.4), 60, 2.8),
    "second region": Rough(
        [_NORMAL] * 3, lambda a, b, c, u: np.maximum(a + 0.2 * c, 2.5 + 8 * (b - 1.75)), 56, 2.5
    ),
    "soft limiter": Rough(
        [_UNIT] * 4,
        lambda a, b, c, d, u: special.expit(9 * (a + b * c - 0.6)) + 0.02 * d,
        50,
        1.01,
    ),
}
KEPT_ASIDE = {
    "saturated amplifier": Rough(
        [stats.lognorm(0.25, scale=20), stats.norm(0.1, 0.09), stats.norm(0, 0.2), _UNIT],
        lambda gain, v, offset, t, u: np.clip(gain * v * (1 + 0.1 * t) + offset, -0.5, 5),
        50,
        4.9,
    ),
    "cracked bolts": Rough(
        [_UNIT] * 4, lambda a, b, c, d, u: np.floor(6 * a**2 * (0.5 + b) + c * d), 50, 5
    ),
    "efficiency": Rough(
        [stats.lognorm(0.6), stats.uniform(1, 2), _NORMAL],
        lambda area, k, c, u: 1 - np.exp(-area * k * (1 + 0.1 * np.tanh(c))),
        40,
        0.999,
    ),
    "loss, skewed down": Rough(
        [_NORMAL, stats.gumbel_r(), _UNIT, _UNIT],
        lambda a, b, c, d, u: 3 + c - np.exp(0.9 * a + 0.3 * b) * (0.5 + d),
        50,
        3.6,
    ),
    "waiting time": Rough(
        [_UNIT] * 3, lambda a, b, c, u: 2 * a - b - (0.2 + 0.5 * c) * np.log(u), 80, 2.8
    ),
    "mode switch": Rough(
        [_UNIT] * 4,
        lambda a, b, c, d, u: np.where(a + b**2 > 1.45, 3 + c, a * c + d + 0.3 * b),
        50,
        1.9,
    ),
    "resonant pocket": Rough(
        [_NORMAL] * 4,
        lambda a, b, c, d, u: a + 0.3 * d + 6 * np.exp(-2 * ((b + 1) ** 2 + (c - 0.7) ** 2)),
        70,
        2.6,
    ),
    "dead band": Rough(
        [_NORMAL] * 3,
        lambda a, b, c, u: (v := a + 0.4 * b * c) - np.clip(v, -1.2, 1.2),
        60,
        0.05,
    ),
}
PROBLEMS = DEVELOPMENT | KEPT_ASIDE


def design(name, count, seed, kind="random"):
    problem = PROBLEMS[name]
    x = sample(kind, [*problem.distributions, _UNIT], count, np.random.default_rng(seed))
    return x[:, :-1], problem.function(*x.T)


@cache
def truth(name):
    y = design(name, 2**20, 1, "sobol")[1]
    return y.mean(), y.std(), np.quantile(y, PROBABILITIES), np.mean(y > PROBLEMS[name].threshold)


def _holds(bar, value):
    lower, _, upper = bar.to_numpy().T
    return np.mean((lower <= value) & (value <= upper))


def trial(name, seed):
    """Which bars hold, and the widths of two over those of Student and of Clopper and Pearson."""
    problem = PROBLEMS[name]
    x, y = design(name, problem.runs, seed)
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        model = ConformalPCE(problem.distributions).fit(x, y)
        found = model.propagate(quantiles=PROBABILITIES, above=problem.threshold)
    bars = [found[key] for key in ("mean", "std", "quantiles", "failure_probability")]
    student = 2 * stats.t.ppf(0.95, len(y) - 1) * stats.sem(y)
    counted = stats.binomtest(np.count_nonzero(y > problem.threshold), len(y)).proportion_ci(0.9)
    widths = np.ptp(bars[0].data) / max(student, 1e-300), np.ptp(bars[-1].data) / np.ptp(counted)
    return *map(_holds, bars, truth(name)), *widths


def _coverage(title, names, count):
    widths = "Mean's width", "Probability's width"
    print_header(title, "Runs", "Mean", "Deviation", "Quantiles", "Probability", *widths)
    rows = []
    for name in names:
        found = np.array([trial(name, seed) for seed in range(count)])
        rows.append([*found[:, :-2].mean(axis=0), *np.median(found[:, -2:], axis=0)])
        print_row(name, PROBLEMS[name].runs, *(f"{value:.2f}" for value in rows[-1]))
    summary = *np.mean(rows, axis=0)[:-2], *np.median(rows, axis=0)[-2:]
    print_row("mean, or median of widths", "", *(f"{value:.2f}" for value in summary))


def development(scale):
    _coverage("Developed on", DEVELOPMENT, scale(50))


def kept_aside(scale):
    _coverage("Kept aside", KEPT_ASIDE, scale(50))


def _declared(law, mean, std):
    return declare_distribution({"law": law, "mean": mean, "std": std})


def _buckling(load, critical, eccentricity):
    """The stress in a beam-column, whose solver diverges at the buckling load."""
    ratio = load / critical
    return np.where(ratio < 1, load * (1 + eccentricity * (1 + ratio + ratio**2) / 3), np.nan)


def _snap_through(area, modulus, load, height, strength):
    """The stress less the strength in a shallow truss. Newton's method may stall, or jump."""
    unloaded, sag = np.hypot(2000, height), np.zeros(len(area))
    for _ in range(60):
        length = np.hypot(2000, rise := height - sag)
        strain = 1 / length - 1 / unloaded
        stiffness = 2 * modulus * area * (rise**2 / length**3 - strain)
        sag -= (2 * modulus * area * strain * rise - load) / np.where(
            stiffness > 0, stiffness, np.nan
        )
    return modulus * (unloaded - length) / unloaded - strength


# Each has its distributions, its function, its random runs, its chosen runs, and its threshold.
CRASHING = {
    "buckling": (
        [_declared("lognormal", 70, 16), stats.norm(100, 8), stats.uniform(0.5, 1)],
        _buckling,
        80,
        0,
        200,
    ),
    "snap-through": (
        [
            stats.uniform(600, 800),
            _declared("lognormal", 210e3, 10_500),
            _declared("gumbel", 12_000, 2_500),
            stats.norm(130, 5),
            _declared("lognormal", 270, 20),
        ],
        _snap_through,
        40,
        48,
        0,
    ),
}


@cache
def crash_truth(name):
    """The probabilities of a failure among the runs that finish, of a crash, and of either."""
    laws, function, *_, threshold = CRASHING[name]
    y = function(*sample("sobol", laws, 2**18, np.random.default_rng(1)).T)
    return np.mean(y[~np.isnan(y)] > threshold), np.mean(np.isnan(y)), np.mean(~(y <= threshold))


def crash_trial(name, seed):
    """Which of those three bars hold, and the share of the chosen runs that crashed."""
    laws, function, drawn, chosen, threshold = CRASHING[name]
    x, model = sample("random", laws, drawn, np.random.default_rng(seed)), ConformalPCE(laws)
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        while True:
            done = ~np.isnan(y := function(*x.T))
            picked = np.flatnonzero(done) >= drawn if len(x) > drawn else None
            model.fit(x[done], y[done], chosen=picked, crashed=x[~done])
            if len(x) == drawn + chosen:
                break
            x = np.vstack([x, model.suggest(8, above=threshold)])
        found = model.propagate(above=threshold)
    keys = "failure_probability", "crash_probability", "failure_or_crash_probability"
    held = (
        key in found and _holds(found[key], p)
        for key, p in zip(keys, crash_truth(name), strict=True)
    )
    return *held, np.count_nonzero(~done[drawn:]) / max(chosen, 1)


def crashes(scale):
    titles = "Failure, if it finishes", "Crash", "Either"
    print_header("Bars that hold", *titles, "Chosen runs that crash")
    for name in CRASHING:
        *held, share = np.transpose([crash_trial(name, seed) for seed in range(scale(10))])
        cells = (
            f"{own.sum():g} of {len(own)} ({p:.2g})"
            for own, p in zip(held, crash_truth(name), strict=True)
        )
        print_row(name, *cells, f"{share.mean():.2f}")


def chosen_ratio(name, seed, batches=3):
    """The error on new points that do not fail, with chosen runs over that without them."""
    problem, (new, values) = PROBLEMS[name], design(name, 4096, 1, "sobol")
    (x, y), rng = design(name, problem.runs, seed), np.random.default_rng([seed, 1])
    model, safe, errors = ConformalPCE(problem.distributions), values <= problem.threshold, []
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        for _ in range(1 + batches):
            model.fit(x, y, chosen=np.arange(len(x)) >= problem.runs)
            errors.append(np.sqrt(np.mean((model.predict(new) - values)[safe] ** 2)))
            more = model.suggest(8, above=problem.threshold)
            x, y = np.vstack([x, more]), np.append(y, problem.function(*more.T, rng.random(8)))
    return errors[-1] / errors[0]


def chosen(scale):
    print_header("24 chosen runs", "Error away from failure, over that before: median", "Worst")
    for name in ("jump", "second region", "skew, both signs", "mode switch", "resonant pocket"):
        ratios = [chosen_ratio(name, seed) for seed in range(scale(10))]
        print_row(name, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")


if __name__ == "__main__":
    run_tables(__doc__, development, kept_aside, crashes, chosen)
