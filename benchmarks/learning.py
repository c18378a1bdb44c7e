"""How many runs it takes to find a failure probability, and whether chosen runs beat random ones.

python benchmarks/learning.py [development kept_aside regions openturns overall] [--share 0.3]
"""

import warnings
from functools import cache

import numpy as np
from bars import problem
from scipy import stats
from timing import print_header, print_row, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.inputs.declarations import declare_distribution
from cpce_flow.inputs.sampling import sample
from cpce_flow.uq.design.goals import is_settled, step
from cpce_flow.uq.questions import Given
from cpce_flow.uq.rare import Target, importance_sample, subset_simulation

BATCH, TOLERANCE, BUDGET, CALIBRATION = 4, 0.1, 200, 19


def _margin(name, side, limit):
    laws, function = problem(name)
    return laws, lambda x: side * (limit - function(x))


def _shaft(x):
    diameter, span, force, torque, strength = x.T
    return strength - 32 / np.pi / diameter**3 * np.hypot(force * span / 4, 1000 * torque)


def _pipe(x):
    stress, angle = x.T
    return 4 * 0.03377 * 0.3377**2 * stress * (np.cos(angle / 2) - np.sin(angle) / 2) - 3


_LOGNORMAL = declare_distribution({"law": "lognormal", "mean": 1, "std": 0.2})
_FORCE = declare_distribution({"law": "gumbel", "mean": 1500, "std": 350})
# Each is the distributions of its inputs, and a margin that is negative where the system fails.
DEVELOPMENT = {
    "four-branch": problem("four-branch"),
    "oscillator": problem("oscillator"),
    "truss": _margin("truss", -1, -0.12),
    "40 lognormals": ([_LOGNORMAL] * 40, lambda x: 40 + 0.6 * np.sqrt(40) - x.sum(axis=1)),
}
KEPT_ASIDE = {
    "Gayton's hat": (
        [stats.norm()] * 2,
        lambda x: 0.5 * (x[:, 0] - 2) ** 2 - 1.5 * (x[:, 1] - 5) ** 3 - 3,
    ),
    "shaft": (
        [
            stats.norm(39, 0.1),
            stats.norm(400, 0.1),
            _FORCE,
            stats.norm(250, 35),
            stats.uniform(70, 10),
        ],
        _shaft,
    ),
    "cracked pipe": ([stats.norm(301.079, 14.78), stats.norm(0.503, 0.049)], _pipe),
    "borehole": _margin("borehole", 1, 270),
}
# These fail in several separate regions.
REGIONS = {
    "a steep second mode": (
        [stats.norm()] * 3,
        lambda x: np.minimum(2.5 - x[:, 0] - 0.2 * x[:, 2], 8 * (1.9 - x[:, 1])),
    ),
    "both ends": ([stats.norm()] * 3, lambda x: 3 - np.abs(x @ [1, 0.4, 0.2] + 0.2 * x[:, 1] ** 2)),
    "opposite corners": ([stats.norm()] * 2, lambda x: 3 - x[:, 0] * x[:, 1]),
    "three members in series": (
        [stats.norm()] * 4,
        lambda x: np.min(
            [2.6, 3.0, 2.8] - x @ [[1, -0.6, 0], [0, 0.8, -0.5], [0, 0, -0.9], [0.2] * 3], 1
        ),
    ),
}
PROBLEMS = DEVELOPMENT | KEPT_ASIDE | REGIONS


def _points(laws, scores):
    shares = stats.norm.sf(scores.T).clip(1e-300, 1 - 1e-16)
    return np.column_stack([law.isf(p) for law, p in zip(laws, shares, strict=True)])


@cache
def truth(name):
    """By importance sampling on the function itself, with half a million points."""
    (laws, margin), rng = PROBLEMS[name], np.random.default_rng(1)

    def height(scores):
        with np.errstate(
            invalid="ignore"
        ):  # A well's radius is negative at 1e-10 of its distribution.
            return -margin(_points(laws, scores))

    found = [subset_simulation(height, len(laws), Target(0), rng) for _ in range(3)]
    samples = (importance_sample(found, 2**16, rng) for _ in range(8))
    return np.mean([weights @ (height(scores) > 0) for scores, weights in samples])


def first_runs(name, seed):
    laws = PROBLEMS[name][0]
    return sample("random", laws, max(12, len(laws) + 10), np.random.default_rng(seed))


def _step(name, x, chosen):
    laws, margin = PROBLEMS[name]
    model = ConformalPCE(laws, correlation=np.eye(len(laws)))
    return step(
        model.fit(x, margin(x), groups=False, chosen=chosen)._model, Given(below=[0]), BATCH
    )


def learn(name, seed):
    """What a campaign with a goal does.

    It returns the runs, of which the last are for calibration, the last step, and the verdict.
    """
    x, steps, rng = first_runs(name, seed), [], np.random.default_rng([seed, 1])
    first = len(x)
    while True:
        steps.append(_step(name, x, np.arange(len(x)) >= first))
        reached, spent = is_settled(steps, TOLERANCE), len(x) + BATCH + CALIBRATION > BUDGET
        if not (reached or spent):
            x = np.vstack([x, steps[-1].points])
            continue
        x = np.vstack([x, sample("random", PROBLEMS[name][0], CALIBRATION, rng)])
        chosen = (np.arange(len(x)) >= first) & (np.arange(len(x)) < len(x) - CALIBRATION)
        reached = reached and not _step(name, x, chosen).refutes(steps[-1], TOLERANCE)
        if reached or len(x) + CALIBRATION >= BUDGET:
            return x, steps[-1], reached
        steps = []


def trial(name, seed):
    """The runs, the relative error, whether the bar holds, the verdict, and the coverage."""
    (laws, margin), rng = PROBLEMS[name], np.random.default_rng([seed, 2])
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        (x, last, reached), new = learn(name, seed), sample("random", laws, 1000, rng)
        calibration = np.arange(len(x)) >= len(x) - CALIBRATION
        chosen = ~calibration & (np.arange(len(x)) >= len(first_runs(name, seed)))
        model = ConformalPCE(laws).fit(x, margin(x), calibration=calibration, chosen=chosen)
        found, y = model.predict_interval(new), margin(new)
    covered = float(((found.lower <= y) & (y <= found.upper)).mean())
    return (
        len(x) - CALIBRATION,
        last.estimate / truth(name) - 1,
        last.lower <= truth(name) <= last.upper,
        reached,
        covered,
    )


def _learning(title, problems, count):
    titles = "Median runs", "With calibration", "Reached", "Within 10%", "Bar holds", "Coverage"
    print_header(title, "Probability", *titles)
    for name in problems:
        found = np.transpose([trial(name, seed) for seed in range(count)])
        runs, errors, held, reached, covered = found
        counts = (f"{np.median(runs) + more:g}" for more in (0, CALIBRATION))
        shares = (f"{np.sum(each):g} of {count}" for each in (reached, np.abs(errors) <= 0.1, held))
        print_row(name, f"{truth(name):.3g}", *counts, *shares, f"{covered.mean():.3f}")


def development(scale):
    _learning("Developed on", DEVELOPMENT, scale(10))


def kept_aside(scale):
    _learning("Kept aside", KEPT_ASIDE, scale(10))


def regions(scale):
    _learning("Several regions", REGIONS, scale(10))


def openturns_runs(name, seed, most):
    """AK-MCS with the U function, from the same first runs. It is cut off after `most` runs.

    It stops by the rule that is nearest to ours: the probabilities at ±1.645 deviations of its
    process differ by at most twice the tolerance. It works on normal scores.
    """
    import openturns as ot
    from openturns import experimental

    (laws, margin), x = PROBLEMS[name], first_runs(name, seed)
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    unit, width = margin(x).std(), len(laws)
    function = ot.PythonFunction(
        width, 1, func_sample=lambda u: margin(_points(laws, np.array(u)))[:, None] / unit
    )
    scores = stats.norm.ppf([law.cdf(column) for law, column in zip(laws, x.T, strict=True)]).T
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(width)))
    event = ot.ThresholdEvent(output, ot.Less(), 0)
    if common := truth(name) > 4e-3:
        simulation = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    else:
        simulation = ot.SubsetSampling(event)
    simulation.setBlockSize(int(100 / truth(name)) if common else 2_000)
    simulation.setMaximumOuterSampling(1)
    fitter = ot.GaussianProcessFitter(
        scores,
        function(scores),
        ot.MaternModel([np.sqrt(width)] * width, 2.5),
        ot.ConstantBasisFactory(width).build(),
    )
    fitter.setOptimizationBounds(ot.Interval([0.1] * width, [100.0] * width))
    kind = experimental.ActiveLearningReliabilityAlgorithm
    algorithm = kind(fitter, simulation, experimental.ActiveLearningUFunction(0.0, 2.0))
    algorithm.setConvergenceCriterion(kind.PROBABILITY_UNCERTAINTY)
    algorithm.setConvergenceUncertaintyFactor(1.645)
    algorithm.setConvergenceCriterionThreshold(2 * TOLERANCE)
    algorithm.setMaximumIterations(most - len(x))
    algorithm.run()
    return algorithm.getInputDoE().getSize()


def openturns(scale):
    """Its estimates are not judged: at a cost that can be borne, their sampling error is 10%."""
    print_header("OpenTURNS", "Median runs, up to 125")
    for name in DEVELOPMENT | KEPT_ASIDE:
        runs = [openturns_runs(name, seed, 125) for seed in range(scale(10))]
        print_row(name, f"{np.median(runs):g}")


def _marked(model, x, function, drawn):
    return model.fit(x, function(x), chosen=np.arange(len(x)) >= drawn)


def error_ratio(name, seed, first=20, batches=3, batch=8):
    """The mean squared error after some batches of chosen runs, over that with random ones."""
    (laws, function), rng = problem(name), np.random.default_rng(seed)
    drawn, new = (
        sample("random", laws, first + batches * batch, rng),
        sample("sobol", laws, 8192, rng),
    )
    x, y = drawn[:first], function(new)
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        model = ConformalPCE(laws, correlation=np.eye(len(laws)))
        for _ in range(batches):
            x = np.vstack([x, _marked(model, x, function, first).suggest(batch)])
        ours, random = (
            np.mean((_marked(model, own, function, count).predict(new) - y) ** 2)
            for own, count in ((x, first), (drawn, len(drawn)))
        )
    return ours / random


def overall(scale):
    print_header("No threshold", "Squared error over that of random runs")
    for name in (
        "ishigami",
        "borehole",
        "sobol-g",
        "oscillator",
        "piston",
        "franke",
        "truss",
        "contact",
    ):
        print_row(
            name, f"{stats.gmean([error_ratio(name, seed) for seed in range(scale(10))]):.2f}"
        )


if __name__ == "__main__":
    run_tables(__doc__, development, kept_aside, regions, openturns, overall)
