"""How often the intervals of `infer` hold the true inputs, how wide they are, and what they cost.

python benchmarks/inference.py [development kept_aside ample flags fission fission_runs cost]
[--share 0.2]
"""

import time
import warnings
from typing import NamedTuple
from unittest.mock import patch

import joblib
import numpy as np
import pandas as pd
from bars import problem
from hard import SHARED
from scipy import special, stats
from timing import best_time, print_header, print_row, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.inputs.sampling import sample
from cpce_flow.uq.inference.likelihood import Likelihood, SurrogateError
from cpce_flow.uq.inference.sampler import bridge, mixed


class Problem(NamedTuple):
    laws: list
    function: object  # of a matrix
    unknown: list  # The other inputs are known, and drawn anew for each test.
    runs: int
    tests: int
    error: float  # over each output's standard deviation

    def outputs(self, x):
        return self.function(x).reshape(len(x), -1)

    def frame(self, x):
        return pd.DataFrame(x).add_prefix("x")

    def model(self, rng, runs=None):
        x = sample("random", self.laws, runs or self.runs, rng)
        y = pd.DataFrame(self.outputs(x)).add_prefix("y")
        return ConformalPCE(self.laws).fit(self.frame(x), y)

    def campaign(self, rng):
        """The tests' true inputs, their table, and each output's error."""
        spreads = self.outputs(sample("sobol", self.laws, 512, rng)).std(axis=0)
        x = sample("random", self.laws, self.tests, rng)
        x[:, self.unknown] = x[0, self.unknown]
        y = pd.DataFrame(rng.normal(self.outputs(x), self.error * spreads)).add_prefix("y")
        known = self.frame(x).drop(columns=[f"x{j}" for j in self.unknown])
        return x, known.join(y), dict(zip(y, self.error * spreads, strict=True))


def _ringing(x):
    times, (frequency, damping, load) = np.linspace(0.5, 6, 8), x.T[..., None]
    return load * (1 - np.exp(-damping * frequency * times) * np.cos(frequency * times))


def _reactor(x):
    energy, rate, heat, cooling = x.T
    speed = rate * np.exp(4 * energy * (1 - 1 / (1 + 0.3 * heat / cooling)))
    return np.column_stack([speed / (1 + speed), heat * speed / (1 + speed) / cooling])


def _epidemic(x):
    (contact, recovery, start), found = x.T, []
    well, ill = 1 - start, start
    for day in range(60):
        well, ill = (
            well * np.exp(-contact * ill),
            ill * (1 - recovery) - well * np.expm1(-contact * ill),
        )
        found += [ill] * (day % 12 == 11)
    return np.column_stack(found)


def _between(*ranges):
    return [stats.uniform(low, high - low) for low, high in ranges]


DEVELOPMENT = {
    "piston": Problem(*problem("piston"), [1, 2], 40, 6, 0.01),
    "truss": Problem(*problem("truss"), [0, 2], 40, 10, 0.01),
    "franke": Problem(*problem("franke"), [0], 30, 4, 0.01),
    "ringing": Problem(_between((1, 2), (0.05, 0.4), (1, 2)), _ringing, [0, 1, 2], 30, 1, 0.005),
    "reactor, repeated": Problem(
        _between((0.5, 2), (0.1, 1), (0.5, 2), (0.5, 2)), _reactor, [0, 1, 2, 3], 30, 20, 0.02
    ),
}
KEPT_ASIDE = {
    "otl-circuit": Problem(*problem("otl-circuit"), [0, 2], 30, 8, 0.002),
    "oscillator": Problem(*problem("oscillator"), [0, 3], 40, 12, 0.005),
    "contact": Problem(*problem("contact"), [0], 40, 5, 0.01),
    "robot-arm": Problem(*problem("robot-arm"), [5], 50, 10, 0.02),
    "epidemic": Problem(
        _between((0.2, 0.5), (0.05, 0.15), (0.001, 0.02)), _epidemic, [0, 1, 2], 40, 3, 0.01
    ),
}
CAMPAIGNS = DEVELOPMENT | KEPT_ASIDE


def inferred(model, measured, error, *, exact=False):
    """With `exact`, the surrogate's error is left out."""

    def none(likelihood, z, rng):
        units = likelihood.deviations(z)[0]
        return SurrogateError(units, np.zeros((len(units), 0)), np.zeros(len(units)))

    rule = none if exact else Likelihood.surrogate_error
    with (
        patch.object(Likelihood, "surrogate_error", rule),
        warnings.catch_warnings(action="ignore", category=CpceWarning),
    ):
        return model.infer(measured, error)


def fitted(own, rng, runs=None):
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        return own.model(rng, runs)


def trial(own, seed):
    """With the surrogate's error, without it, and by the simulator itself.

    Each has the share of intervals that hold, their width over the prior's, and any flag.
    """
    rng = np.random.default_rng([seed, own.runs])
    model, (x, measured, error) = fitted(own, rng), own.campaign(rng)
    truth, prior = x[0, own.unknown], [np.ptp(own.laws[j].interval(0.9)) for j in own.unknown]

    def row(lower, upper, flagged):
        held = (lower <= truth) & (truth <= upper)
        return held.mean(), stats.gmean((upper - lower) / prior), flagged

    both = (inferred(model, measured, error, exact=kind) for kind in (False, True))
    rows = [row(*found.parameter.values.T[::2], not found.consistent) for found in both]
    return np.array([*rows, row(*from_simulator(own, x, measured, error, rng), False)])


def _coverage(title, problems, count):
    titles = "Intervals hold", "With the surrogate as exact", "With the simulator itself"
    print_header(title, "Runs", "Unknowns", "Values", *titles, "Width over the prior's", "Flagged")
    for name, own in problems.items():
        held, widths, flagged = np.transpose([trial(own, seed) for seed in range(count)], (2, 1, 0))
        cells = *held.mean(axis=1), np.median(widths[0]), flagged[0].mean()
        values = own.tests * len(own.campaign(np.random.default_rng(0))[2])
        print_row(name, own.runs, len(own.unknown), values, *(f"{cell:.2f}" for cell in cells))


def development(scale):
    _coverage("Developed on", DEVELOPMENT, scale(50))


def kept_aside(scale):
    _coverage("Kept aside", KEPT_ASIDE, scale(50))


def from_simulator(own, x, measured, error, rng):
    """The ends of the 90% intervals that the simulator itself gives."""
    values, deviations = measured[list(error)].to_numpy(), np.array([*error.values()])

    def inputs(z):
        shares = special.ndtr(z.T).clip(1e-15, 1 - 1e-15)
        return np.transpose([own.laws[j].ppf(p) for j, p in zip(own.unknown, shares, strict=True)])

    def logs(z):
        points = np.tile(x, (len(z), 1, 1))
        points[..., own.unknown] = inputs(z)[:, None]
        misfits = own.outputs(np.vstack(points)).reshape(len(z), *values.shape) - values
        return np.outer([0, -0.5], np.sum((misfits / deviations) ** 2, axis=(1, 2)))

    z = bridge(rng.standard_normal((2_000, len(own.unknown))), logs, rng).z
    return np.quantile(inputs(mixed(z, lambda z: logs(z)[1:], 500, rng)), [0.05, 0.95], axis=0)


def width_ratios(own, runs, count):
    """The errors are 2% of the outputs' spread here. All sets of tests share one fit."""
    rng, own = np.random.default_rng(0), own._replace(error=0.02)
    model = fitted(own, rng, runs)
    for x, measured, error in (own.campaign(rng) for _ in range(count)):
        best = from_simulator(own, x, measured, error, rng)
        widths = np.ptp(inferred(model, measured, error).parameter.values, axis=1)
        yield stats.gmean(widths / np.ptp(best, axis=0))


def ample(scale):
    """A problem for which 400 runs are not ample gets 2,000 too."""
    print_header("Width over the simulator's", "Runs", "Median", "Largest")
    for name, own in CAMPAIGNS.items():
        for runs in 400, 2_000:
            ratios = list(width_ratios(own, runs, scale(10)))
            print_row(name, runs, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")
            if np.median(ratios) < 1.2:
                break


def spoilt(own, measured, error, kind):
    """The same tests with a fault that no input explains."""
    measured, name = measured.copy(), next(iter(error))
    spread = error[name] / own.error
    if kind == "out of reach":
        measured[name] += 8 * spread
    elif kind == "one wrong value":
        measured.loc[0, name] += spread
    else:
        measured[list(error)] *= 25.4
    return measured


def flags(scale):
    kinds = "out of reach", "wrong unit", "one wrong value"
    print_header("Share that is flagged", *kinds)
    for name, own in CAMPAIGNS.items():
        found = []
        for rng in map(np.random.default_rng, range(scale(20))):
            model, (_, measured, error) = fitted(own, rng), own.campaign(rng)
            each = (inferred(model, spoilt(own, measured, error, kind), error) for kind in kinds)
            found.append([not result.consistent for result in each])
        print_row(name, *(f"{share:.2f}" for share in np.mean(found, axis=0)))


def fission_gas():
    """The runs, the measurements and their errors, and the uniform priors over the runs' box."""
    folder = SHARED / "fission_gas"
    x, y = (pd.read_csv(folder / f"fission_gas_{n}train.csv", sep=";") for n in "Xy")
    measured = pd.read_csv(folder / "measured.csv")
    error = np.hypot(0.05 * measured.iloc[0], 0.01).to_dict()
    return (
        x,
        y,
        measured,
        error,
        dict(zip(x, _between(*x.agg(["min", "max"]).T.values), strict=True)),
    )


def _by_openturns(x, y, measured, error, steps=20_000):
    """A Gaussian process for each output, taken as exact, and a random-walk Metropolis chain."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    started, (low, high), fits = time.process_time(), x.agg(["min", "max"]).values, []
    for name in y:
        kernel, trend = ot.MaternModel(list((high - low) / 2), 2.5), ot.ConstantBasisFactory(2)
        kernel.setNuggetFactor(0.1)  # The runs are noisy.
        kernel.activateNuggetFactor(True)
        fitter = ot.GaussianProcessFitter(x.values, y[[name]].values, kernel, trend.build())
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        fits.append(regression.getResult().getMetaModel())
    fitting, deviations = time.process_time() - started, [error[name] for name in y]
    values, surrogate = measured[list(y)].values, ot.AggregatedFunction(fits)
    density = ot.Normal(values[0], deviations).getLogPDF()
    chain = ot.RandomWalkMetropolisHastings(
        ot.ComposedFunction(density, surrogate),
        ot.Interval(low, high),
        (low + high) / 2,
        ot.Normal([0, 0], (high - low) / 50),
    )
    chain.setBurnIn(steps // 10)
    samples = np.array(chain.getSample(steps))[steps // 10 :]
    return (
        np.quantile(samples, [0.05, 0.5, 0.95], axis=0).T,
        fitting,
        time.process_time() - started - fitting,
    )


def fission(_):
    x, y, measured, error, laws = fission_gas()
    print_header("Fission gas", *x, "Consistent", "Fit, s", "Inference, s")

    def row(title, bars, consistent, *seconds):
        cells = (f"{middle:.3g} ({lower:.3g} to {upper:.3g})" for lower, middle, upper in bars)
        print_row(title, *cells, consistent, *(f"{each:.1f}" for each in seconds))

    bars, *seconds = _by_openturns(x, y, measured, error)
    row("OpenTURNS", bars, "not tested", *seconds)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"), joblib.parallel_config(n_jobs=1):
        model = ConformalPCE(laws).fit(x, y)
    fitting = time.process_time() - started
    for title, given, exact in [
        ("`infer`, with the surrogate as exact", error, True),
        ("`infer`", error, False),
        ("`infer`, with the error inferred", None, False),
    ]:
        started = time.process_time()
        found = inferred(model, measured, given, exact=exact)
        row(
            title,
            found.parameter.values,
            bool(found.consistent),
            fitting,
            time.process_time() - started,
        )


def fission_runs(scale):
    """Runs that the model has not seen stand in for tests, so that the true inputs are known."""
    (x, y, _, _, laws), rng, count = fission_gas(), np.random.default_rng(0), scale(50)
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        model = ConformalPCE(laws).fit(x[count:], y[count:])
    print_header("Fission gas, with runs as tests", "Intervals hold", "Flagged")
    for title, exact in ("`infer`", False), ("With the surrogate as exact", True):
        found = []
        for truth, (_, values) in zip(x.values, y[:count].iterrows(), strict=False):
            error = np.hypot(0.05 * values, 0.01)
            own = inferred(model, values + error * rng.normal(size=len(values)), error, exact=exact)
            lower, _, upper = own.parameter.values.T
            found.append([np.mean((lower <= truth) & (truth <= upper)), not own.consistent])
        print_row(title, *(f"{share:.2f}" for share in np.mean(found, axis=0)))


def cost(_):
    print_header(
        "5 unknowns, 10 measurements", "`infer`, s", "In calls of `propagate`", "Effective samples"
    )
    ten = Problem(
        _between(*[(1, 2)] * 5),
        lambda x: np.sin(x @ np.sin(np.arange(50).reshape(5, 10) ** 2) / 2),
        [0, 1, 2, 3, 4],
        40,
        1,
        0.02,
    )
    for name, own in {
        "borehole, 10 tests": Problem(*problem("borehole"), [0, 1, 2, 6, 7], 40, 10, 0.02),
        "piston, 10 tests": Problem(*problem("piston"), [1, 2, 3, 4, 5], 40, 10, 0.02),
        "10 outputs, one test": ten,
    }.items():
        rng = np.random.default_rng(0)
        model, (_, measured, error) = fitted(own, rng), own.campaign(rng)
        with warnings.catch_warnings(action="ignore", category=CpceWarning):
            unit = best_time(model.propagate, 3)
        seconds = best_time(lambda a=(model, measured, error): inferred(*a), 3)
        count = inferred(model, measured, error).effective_samples
        print_row(name, f"{seconds:.1f}", f"{seconds / unit:.1f}", count)


if __name__ == "__main__":
    run_tables(__doc__, development, kept_aside, ample, flags, fission, fission_runs, cost)
