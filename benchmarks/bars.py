"""How often the error bars of `propagate` hold, and how wide they are.

python benchmarks/bars.py [development kept_aside inferred widenings bootstrap truss rare]
[--share 0.2]
"""

import time
import warnings
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

import numpy as np
from hard import DEVELOPMENT as HARD
from hard import KEPT_ASIDE as HARD_ASIDE
from hard import SHARED
from scipy import io, stats
from timing import best_time, print_header, print_row, print_table, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.inputs.sampling import sample
from cpce_flow.study.definition.functions import FUNCTIONS

DEVELOPMENT = "ishigami", "borehole", "sobol-g", "robot-arm", "oscillator", "four-branch"
KEPT_ASIDE = "truss", "wing-weight", "piston", "morris", "franke", "contact"
RUNS, PROBABILITIES, FAILURES = 50, (0.05, 0.5, 0.95, 0.99), 0.01
STATISTICS = "mean", "std", "quantiles", "failure_probability", "sobol_first", "sobol_total"
_TITLES = "Mean", "Deviation", "Quantiles", "Probability", "First-order", "Total"


def problem(name):
    """The distributions, and the function of a matrix."""
    if name in FUNCTIONS:
        return list(FUNCTIONS[name].inputs({}).values()), lambda x: FUNCTIONS[name].evaluate(x, {})
    laws, function = (HARD | HARD_ASIDE)[name]
    return laws, lambda x: function(*x.T)


@cache
def truth(name, size=2**20):
    """Each statistic from the function itself, and the threshold that `FAILURES` exceed."""
    laws, function = problem(name)
    one, other = np.split(sample("sobol", laws * 2, size, np.random.default_rng(1)), 2, axis=1)
    y, second = function(one), function(other)
    changes = [function(np.where(j, other, one)) - y for j in np.eye(len(laws), dtype=bool)]
    found = {
        "mean": y.mean(),
        "std": y.std(),
        "quantiles": np.quantile(y, PROBABILITIES),
        "failure_probability": FAILURES,
        "sobol_first": np.array([(second - y.mean()) @ c / size for c in changes]) / y.var(),
        "sobol_total": np.array([c @ c / size / 2 for c in changes]) / y.var(),
    }
    return found, np.quantile(y, 1 - FAILURES)


def design(name, seed):
    laws, function = problem(name)
    x = sample("random", laws, RUNS, np.random.default_rng(seed))
    return x, function(x)


def trial(name, seed, declared=True, size=2**20):
    return judged(name, seed, fitted(name, seed, declared), size)


def fitted(name, seed, declared=True):
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        return ConformalPCE(problem(name)[0] if declared else None).fit(*design(name, seed))


def judged(name, seed, model, size=2**20):
    """The share of each statistic's bars that hold, whether a check fired, and two bars' widths."""
    known, threshold = truth(name, size)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = model.propagate(quantiles=PROBABILITIES, above=threshold)
    held = []
    for key in STATISTICS:
        slack = 1e-5 * key.startswith("sobol")  # The truth is sampled too.
        lower, _, upper = found[key].to_numpy().T
        held.append(np.mean((lower - slack <= known[key]) & (known[key] <= upper + slack)))
    fired = any(each.category is CpceWarning.of("contradicted-bar") for each in said)
    plain = 2 * stats.t.ppf(0.95, RUNS - 1) * stats.sem(design(name, seed)[1])
    widths = np.ptp(found["mean"].data) / plain, np.ptp(found.failure_probability.data) / FAILURES
    return *held, fired, *widths


def _coverage(title, names, count, declared=True):
    widths = "Mean's width over Monte Carlo's", "Probability's width over it"
    print_header(title, *_TITLES, "Checks fire", *widths)
    rows = []
    for name in names:
        found = np.array([trial(name, seed, declared) for seed in range(count)])
        rows.append([*found[:, :-2].mean(axis=0), *np.median(found[:, -2:], axis=0)])
        print_row(name, *(f"{value:.2f}" for value in rows[-1]))
    summary = *np.mean(rows, axis=0)[:-2], *np.median(rows, axis=0)[-2:]
    print_row("mean, or median of widths", *(f"{value:.2f}" for value in summary))


def development(scale):
    _coverage("Developed on", DEVELOPMENT, scale(50))


def kept_aside(scale):
    _coverage("Kept aside", KEPT_ASIDE, scale(50))


def inferred(scale):
    _coverage("No distributions", DEVELOPMENT + KEPT_ASIDE, scale(20), declared=False)


# Each widening of the bars, with the constants that take it away.
_WIDENINGS = {
    "nothing": {},
    "the shift": {"model.paths.residuals._SHIFT": 0.0},
    "the tilt": {"model.paths.residuals._TILT": 0.0},
    "the caution": {"model.paths.residuals._CAUTION": 1.0},
    "the lean": {"uq.statistics._LEAN": 0.0},
}


def widenings(scale):
    """What each widening buys, on the six problems that 50 runs neither master nor miss wholly."""
    names = "sobol-g", "four-branch", "truss", "piston", "franke", "contact"
    trials = [(name, seed, fitted(name, seed)) for name in names for seed in range(scale(20))]
    print_header("Without", *_TITLES[:4], "Mean's width", "Probability's width")
    whole = None
    for title, constants in _WIDENINGS.items():
        with ExitStack() as stack:
            for name, value in constants.items():
                stack.enter_context(patch(f"cpce_flow.{name}", value))
            found = np.array([judged(*each) for each in trials])
        whole = found if whole is None else whole
        widths = np.median(found[:, -2:] / whole[:, -2:], axis=0)
        print_row(title, *(f"{value:.2f}" for value in (*found[:, :4].mean(axis=0), *widths)))


def _bootstrap_bar(x, y, laws, threshold, rng, resamples=100):
    """OpenTURNS' sparse chaos, with its terms selected once and refitted to each resample."""
    import openturns as ot

    def standard(points):  # Each distribution is mapped to the one whose polynomials suit it.
        shares = [law.cdf(column) for law, column in zip(laws, points.T, strict=True)]
        return np.column_stack([own.ppf(p) for own, p in zip(targets, shares, strict=True)])

    bounded = [np.isfinite(law.support()).all() for law in laws]
    targets = [stats.uniform(-1, 2) if each else stats.norm() for each in bounded]
    marginals = [ot.Uniform(-1, 1) if each else ot.Normal() for each in bounded]
    families = [ot.LegendreFactory() if each else ot.HermiteFactory() for each in bounded]
    basis, fits = ot.OrthogonalProductPolynomialFactory(families), []
    for top in range(1, 9):
        if (size := basis.getEnumerateFunction().getBasisSizeFromTotalDegree(top)) > 600:
            break
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        algorithm = ot.FunctionalChaosAlgorithm(
            standard(x),
            y[:, None],
            ot.JointDistribution(marginals),
            ot.FixedStrategy(basis, size),
            ot.LeastSquaresStrategy(selection),
        )
        algorithm.run()
        fits.append(algorithm.getResult())
    best = min(fits, key=lambda fit: min(fit.getErrorHistory()))
    terms = ot.AggregatedFunction(best.getReducedBasis())
    psi, new = (np.array(terms(standard(p))) for p in (x, sample("sobol", laws, 2**14, rng)))
    rows = rng.integers(len(y), size=(resamples, len(y)))
    refits = np.transpose([np.linalg.lstsq(psi[own], y[own])[0] for own in rows])
    return np.quantile(np.mean(new @ refits > threshold, axis=0), [0.05, 0.95])


def bootstrap(scale):
    print_header("OpenTURNS' chaos and bootstrap", "Probability", "Probability's width over it")
    for name in DEVELOPMENT + KEPT_ASIDE:
        rest = problem(name)[0], truth(name)[1], np.random.default_rng(0)
        bars = np.array([_bootstrap_bar(*design(name, seed), *rest) for seed in range(scale(100))])
        held = np.mean((bars[:, 0] <= FAILURES) & (bars[:, 1] >= FAILURES))
        print_row(name, f"{held:.2f}", f"{np.median(np.ptp(bars, axis=1)) / FAILURES:.2f}")


def truss(_):
    """The deflection is downwards. The validation runs have a sampling error of their own."""
    runs, checks = (
        io.loadmat(SHARED / "truss" / f"Truss_{name}.mat")
        for name in ("Experimental_Design", "Validation_Basis")
    )
    model = ConformalPCE(problem("truss")[0]).fit(runs["X"], -runs["Y"][:, 0])
    found, y = model.propagate(quantiles=[0.99], above=0.11), -checks["Yval"][:, 0]
    own = {"mean": np.mean, "quantiles": lambda y: np.quantile(y, 0.99)}
    own["failure_probability"] = lambda y: np.mean(y > 0.11)
    rows = []
    for key, statistic in own.items():
        ends = stats.bootstrap([y], statistic, confidence_level=0.9, method="percentile", rng=0)
        numbers = *found[key].data.ravel(), statistic(y), *ends.confidence_interval
        rows.append([key, *(f"{number:.5g}" for number in numbers)])
    print_table(["200 runs", "Lower", "Estimate", "Upper", "10,000 runs", "From", "To"], rows)


def rare(scale):
    print_header("Linear limit state", "Worst error", "Bars that hold", "Seconds")
    for n_inputs, probability in [(2, 1e-6), (8, 1e-6), (20, 1e-6), (8, 1e-7)]:
        bars, started = [], time.process_time()
        for seed in range(scale(20)):
            rng = np.random.default_rng(seed)
            x, slopes = rng.normal(size=(40, n_inputs)), rng.normal(size=n_inputs)
            y = stats.norm.isf(probability) - x @ slopes / np.linalg.norm(slopes)
            with warnings.catch_warnings(action="ignore", category=CpceWarning):
                model = ConformalPCE([stats.norm()] * n_inputs).fit(x, y)
                bars.append(model.propagate(below=0).failure_probability.data / probability)
        lower, estimate, upper = np.transpose(bars)
        print_row(
            f"{n_inputs} inputs, {probability:g}",
            f"{np.abs(estimate - 1).max():.1%}",
            f"{np.mean((lower <= 1) & (upper >= 1)):.2f}",
            f"{(time.process_time() - started) / len(bars):.1f}",
        )
    (x, y), laws = (part[:40] for part in design("borehole", 0)), problem("borehole")[0]
    model, costs = ConformalPCE(laws), []
    fit = best_time(lambda: model.fit(x, y), 3)
    for asked in [{}, {"above": 150}, {"above": 260}]:
        with warnings.catch_warnings(action="ignore", category=CpceWarning):
            seconds = best_time(lambda asked=asked: model.propagate(**asked), 3)
        costs.append([asked.get("above", "none"), f"{seconds / fit:.1f}"])
    print_table(["Threshold, for 40 runs of the borehole", "Cost in fits"], costs)


if __name__ == "__main__":
    run_tables(__doc__, development, kept_aside, inferred, widenings, bootstrap, truss, rare)
