"""Whether a goal with `minimize` ends at a design that is safe and cheap, and how long that takes.

python benchmarks/designs.py [development kept_aside speed] [--share 0.3]

The problems are those of the literature on reliability-based design. The truth comes from the
formulas themselves, by code that the product does not share.
"""

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import optimize, stats
from timing import print_header, print_row, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.inputs.declarations import declare_distribution
from cpce_flow.uq.design.goals import is_settled, step
from cpce_flow.uq.questions import Given

BATCH, TOLERANCE, BUDGET, CALIBRATION = 4, 0.02, 200, 19


class Problem(NamedTuple):
    inputs: dict
    simulator: Callable  # It takes the inputs by name, and returns the outputs by name.
    cost: str
    margins: dict  # Each is a formula that is negative where that mode occurs.
    target: float  # for each mode
    extras: tuple = ()  # the inputs that the simulator does not get

    @property
    def ranges(self):
        return {name: own["nominal"] for name, own in self.inputs.items() if "nominal" in own}

    @property
    def drawn(self):
        return [name for name in self.inputs if name not in self.extras]


def _by(law, mean, cov):
    return {"law": law, "nominal" if isinstance(mean, list) else "mean": mean, "cov": cov}


def _youn_choi(a, b):
    return {
        "g1": a**2 * b / 20 - 1,
        "g2": (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        "g3": 80 / (a**2 + 8 * b + 5) - 1,
    }


def _cantilever(w, t, x, y, e):
    bending = np.hypot(y / t**2, x / w**2)
    return {"stress": 600 * (y / t + x / w) / (w * t), "tip": 4e6 * bending / (e * w * t)}


def _short_column(b, h, f, m1, m2, s):
    return {"use": 4 * (m1 / h + m2 / b) / (b * h * s) + (f / (b * h * s)) ** 2}


def _bracket(ab, cd, t, p, e, rho, span):
    weight, angle = 9.81 * rho * cd * t, np.pi / 3
    buckling = np.pi**2 * e * t * ab**3 / 12 / (2 * span / 3 / np.sin(angle)) ** 2
    return {
        "stress": 6 * (p * span / 3 + weight * span**2 / 18) / (cd * t**2),
        "share": (1.5 * p + 0.75 * weight * span) / np.cos(angle) / buckling,
    }


def _welded_beam(a, b, c, d):
    load, length, young, shear = 2.6688e4, 355.6, 2.0685e5, 8.274e4
    direct, radius = load / (np.sqrt(2) * a * b), np.hypot(b, a + c) / 2
    polar = np.sqrt(2) * a * b * (b**2 / 12 + (a + c) ** 2 / 4)
    twist = load * (length + b / 2) * radius / polar
    buckling = 4.013 * c * d**3 * np.sqrt(young * shear) / (6 * length**2)
    return {
        "weld": np.sqrt(direct**2 + direct * twist * b / radius + twist**2),
        "bending": 6 * load * length / (c**2 * d),
        "buckling": buckling * (1 - c / (4 * length) * np.sqrt(young / shear)) / load,
    }


_BETA_2, _BETA_3 = stats.norm.sf([2, 3]).tolist()
DEVELOPMENT = {
    "three constraints (Youn and Choi, 2004)": Problem(
        {name: {"law": "normal", "nominal": [1, 10], "std": 0.3} for name in "ab"},
        _youn_choi,
        "a + b",
        {name: name for name in ("g1", "g2", "g3")},
        _BETA_3,
    ),
    "cantilever (Wu et al., 2001)": Problem(
        {"w": {"nominal": [1, 4]}, "t": {"nominal": [1, 4]}}
        | {"x": _by("normal", 500, 0.2), "y": _by("normal", 1000, 0.1)}
        | {"e": _by("normal", 29e6, 0.05), "strength": _by("normal", 4e4, 0.05)},
        _cantilever,
        "w * t",
        {"yields": "strength - stress", "sags": "2.2535 - tip"},
        _BETA_3,
        ("strength",),
    ),
    "short column (Royset et al., 2001)": Problem(
        {"b": {"nominal": [100, 1000]}, "h": {"nominal": [100, 1000]}}
        | {"f": _by("lognormal", 2.5e6, 0.2), "m1": _by("lognormal", 250e6, 0.3)}
        | {"m2": _by("lognormal", 125e6, 0.3), "s": _by("lognormal", 40, 0.1)},
        _short_column,
        "b * h",
        {"yields": "1 - use"},
        _BETA_3,
    ),
    "sine valleys (Lee and Jung, 2008)": Problem(
        {
            "a": {"law": "normal", "nominal": [0, 3.7], "std": 0.1},
            "b": {"law": "normal", "nominal": [0, 4], "std": 0.1},
        },
        lambda a, b: {"g": -a * np.sin(4 * a) - 1.1 * b * np.sin(2 * b)},
        "(a - 3.7)**2 + (b - 4)**2",
        {"valley": "g", "plane": "a + b - 3"},
        _BETA_2,
    ),
}
KEPT_ASIDE = {
    "buckling column (Dubourg et al., 2011)": Problem(
        {"b": {"nominal": [150, 350]}, "h": {"nominal": [150, 350]}}
        | {"k": _by("lognormal", 0.6, 0.1), "e": _by("lognormal", 1e4, 0.05)}
        | {"span": _by("lognormal", 3000, 0.01)},
        lambda b, h, k, e, span: {"critical": k * np.pi**2 * e * b * h**3 / (12 * span**2)},
        "b * h",
        {"buckles": "critical - 1.4622e6", "slender": "b - h"},
        0.05,
    ),
    "bracket (Chateauneuf and Aoues, 2008)": Problem(
        {name: _by("normal", [0.05, 0.3], 0.05) for name in ("ab", "cd", "t")}
        | {"p": _by("gumbel", 1e5, 0.15), "e": _by("gumbel", 2e11, 0.08)}
        | {"rho": _by("weibull", 7860, 0.1), "span": _by("normal", 5, 0.05)}
        | {"strength": _by("lognormal", 225e6, 0.08)},
        _bracket,
        "rho * t * span * (4 * 3**0.5 / 9 * ab + cd)",
        {"bends": "strength - stress", "buckles": "1 - share"},
        _BETA_2,
        ("strength",),
    ),
    "welded beam (Lee and Lee, 2005)": Problem(
        {
            name: {"law": "normal", "nominal": span, "std": std}
            for name, span, std in [
                ("a", [3.175, 10], 0.1693),
                ("b", [100, 254], 0.1693),
                ("c", [150, 254], 0.0107),
                ("d", [4, 10], 0.0107),
            ]
        },
        _welded_beam,
        "6.74135e-5 * a**2 * b + 2.93585e-6 * c * d * (355.6 + b)",
        {
            "shears": "93.77 - weld",
            "bends": "206.85 - bending",
            "overhangs": "d - a",
            "buckles": "buckling - 1",
        },
        _BETA_3,
    ),
}
PROBLEMS = DEVELOPMENT | KEPT_ASIDE


def _formula(text, values):
    return eval(text, {}, values)  # The texts are this file's own.


@cache
def _scatter(name, power):
    """Each input at Sobol' points. One with a range is given at the low end of that."""
    problem = PROBLEMS[name]
    cube = stats.qmc.Sobol(len(problem.inputs), rng=1).random_base2(power) + 2.0**-31
    found = {}
    for (key, own), shares in zip(problem.inputs.items(), cube.T, strict=True):
        low = {"nominal": own["nominal"][0]} if "nominal" in own else {}
        found[key] = declare_distribution(own | low).ppf(shares)
    return pd.DataFrame(found)


def _values(problem, scatter, design, simulator):
    values = {name: own.to_numpy() for name, own in scatter.items()}
    for (name, (low, _)), value in zip(problem.ranges.items(), design, strict=True):
        is_scaled = "cov" in problem.inputs[name]
        values[name] = values[name] * (value / low) if is_scaled else values[name] + (value - low)
    return values | (simulator(**{n: values[n] for n in problem.drawn}) if simulator else {})


def judge(name, design):
    """The cost of a design, and the largest probability of a mode, from four million points."""
    problem = PROBLEMS[name]
    values = _values(problem, _scatter(name, 22), design, problem.simulator)
    risk = max(np.mean(_formula(text, values) < 0) for text in problem.margins.values())
    return np.mean(_formula(problem.cost, values)), risk


def solve(name, simulator, start, power):
    """The cheapest design at which the target's quantile of each margin is not negative.

    Each round looks only at the points that are nearest to failing at its start.
    """
    problem, scatter = PROBLEMS[name], _scatter(name, power)
    low, high = np.transpose([*problem.ranges.values()])
    rank, few = int(problem.target * len(scatter)), scatter[:1024]

    def margins(u, rows):
        values = _values(problem, rows, low + u * (high - low), simulator)
        return np.array([_formula(text, values) for text in problem.margins.values()])

    def cost(u):
        return np.mean(_formula(problem.cost, _values(problem, few, low + u * (high - low), None)))

    u = (np.array(start) - low) / (high - low)
    for _ in range(3):
        every = margins(u, scatter)
        rows = scatter.iloc[np.unique(np.argsort(every, axis=1)[:, : 4 * rank])]
        units, unit = every.std(axis=1) + 1e-3 * np.abs(every).mean(axis=1) + 1e-9, cost(u)

        def quantiles(u, rows=rows, units=units):
            return np.partition(margins(u, rows), rank, axis=1)[:, rank] / units

        found = optimize.minimize(
            lambda u, unit=unit: cost(u) / unit,
            u,
            bounds=[(0, 1)] * len(u),
            constraints={"type": "ineq", "fun": quantiles},
            options={"eps": 1e-3, "maxiter": 30, "ftol": 1e-5},
        )
        u = np.clip(found.x, 0, 1)
    return low + u * (high - low)


@cache
def least(name):
    """The best design for the formulas themselves, from many starts, and its cost."""
    problem = PROBLEMS[name]
    low, high = np.transpose([*problem.ranges.values()])
    starts = low + (high - low) * stats.qmc.Sobol(len(low), rng=0).random(32)
    found = []
    with np.errstate(all="ignore"):
        for start in starts:
            design = solve(name, problem.simulator, start, 14)
            values = _values(problem, _scatter(name, 14), design, problem.simulator)
            risk = max(np.mean(_formula(text, values) < -1e-6) for text in problem.margins.values())
            found.append(
                (risk > 1.3 * problem.target, np.mean(_formula(problem.cost, values)), [*design])
            )
    design = solve(name, problem.simulator, min(found)[2], 20)
    return design, judge(name, design)[0]


def _drawn(problem, shares):
    columns = zip(problem.drawn, shares.T, strict=True)
    return pd.DataFrame({n: declare_distribution(problem.inputs[n]).ppf(own) for n, own in columns})


def _fitted(problem, x, chosen):
    model = ConformalPCE(problem.inputs, correlation=np.eye(len(problem.inputs)))
    return model.fit(x, pd.DataFrame(problem.simulator(**x)), groups=False, chosen=chosen)


def pursue(name, seed):
    """What a campaign with a goal does. It gives the last step, its runs and whether it settled."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    first, steps = 10 + 2 * len(problem.drawn), []
    x = _drawn(problem, rng.random((first, len(problem.drawn))))
    given = Given(
        failure={k: f"{t} < 0" for k, t in problem.margins.items()}, minimize=problem.cost
    )

    def stepped(chosen):
        model = _fitted(problem, x, chosen)._model
        return step(model, given, BATCH, dict.fromkeys(problem.margins, problem.target))

    while True:
        steps.append(stepped(np.arange(count := len(x)) >= first))
        reached, spent = is_settled(steps, TOLERANCE), count + BATCH + CALIBRATION > BUDGET
        if not (reached or spent):
            x = pd.concat([x, pd.DataFrame(steps[-1].points, columns=x.columns)], ignore_index=True)
            continue
        x = pd.concat(
            [x, _drawn(problem, rng.random((CALIBRATION, x.shape[1])))], ignore_index=True
        )
        chosen = (np.arange(len(x)) >= first) & (np.arange(len(x)) < count)
        reached = reached and not stepped(chosen).refutes(steps[-1], TOLERANCE)
        if reached or len(x) + CALIBRATION >= BUDGET:
            return steps[-1], count, reached
        steps = []


def openturns_design(name, seed, count):
    """A Matérn process on a Latin hypercube, taken as exact. Its search starts at the optimum."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    problem = PROBLEMS[name]
    x = _drawn(problem, stats.qmc.LatinHypercube(len(problem.drawn), rng=seed).random(count))
    centre, unit, width, fits = x.mean().to_numpy(), x.std().to_numpy(), x.shape[1], {}
    for key, values in problem.simulator(**x).items():
        is_positive = (values > 0).all()  # An engineer would then fit the logarithm.
        y = np.log(values) if is_positive else values
        fitter = ot.GaussianProcessFitter(
            (x.to_numpy() - centre) / unit,
            ((y - y.mean()) / y.std()).to_numpy()[:, None],
            ot.MaternModel([np.sqrt(width)] * width, 2.5),
            ot.ConstantBasisFactory(width).build(),
        )
        fitter.setOptimizationBounds(ot.Interval([0.1] * width, [100.0] * width))
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        fits[key] = regression.getResult().getMetaModel(), y.mean(), y.std(), is_positive

    def surrogate(**inputs):
        u = (np.column_stack([*inputs.values()]) - centre) / unit
        found = {key: mean + std * np.ravel(f(u)) for key, (f, mean, std, _) in fits.items()}
        return {key: np.exp(own) if fits[key][3] else own for key, own in found.items()}

    return solve(name, surrogate, least(name)[0], 15 if problem.target < 0.01 else 12)


def trial(name, seed):
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        last, count, reached = pursue(name, seed)
    designs = [*last.design["nominal"].values()], openturns_design(name, seed, count)
    (cost, risk), (their_cost, their_risk) = (judge(name, design) for design in designs)
    target, best = PROBLEMS[name].target, least(name)[1]
    ours = risk <= target and last.verdict == "pass", cost / best - 1
    return count, reached, *ours, their_risk <= target, their_cost / best - 1, their_risk / target


def _table(title, problems, count):
    ours = "Median runs", "Reached", "Safe", "Median cost", "Highest cost"
    print_header(
        title, "Least cost", *ours, "OpenTURNS: safe", "Median cost", "Median risk over target"
    )
    for name in problems:
        found = joblib.Parallel(-1)(joblib.delayed(trial)(name, seed) for seed in range(count))
        runs, reached, safe, costs, their_safe, their_costs, their_risks = np.transpose(found)
        print_row(
            name,
            f"{least(name)[1]:.5g}",
            f"{np.median(runs):g}",
            *(f"{each.sum():g} of {count}" for each in (reached, safe)),
            *(f"{each:+.1%}" for each in (np.median(costs), costs.max())),
            f"{their_safe.sum():g} of {count}",
            f"{np.median(their_costs):+.1%}",
            f"{np.median(their_risks):.2g}",
        )


def development(scale):
    _table("Developed on", DEVELOPMENT, scale(10))


def kept_aside(scale):
    _table("Kept aside", KEPT_ASIDE, scale(10))


def speed(scale):
    """The deflection of six bars under one load. `propagate` is asked about the chosen design."""
    print_header("60 runs, 8 inputs", "Time over that of propagate", "Over propagate with no limit")
    for count in 2, 4, 6:
        inputs = {f"a{k}": _by("lognormal", [1, 3] if k < count else 2, 0.05) for k in range(6)}
        inputs |= {"p": _by("gumbel", 10, 0.15), "e": _by("lognormal", 1, 0.05)}
        problem, ratios = Problem(inputs, _deflection, " + ".join(list(inputs)[:6]), {}, 1e-3), []
        for seed in range(scale(5)):
            with warnings.catch_warnings(action="ignore", category=CpceWarning):
                x = _drawn(problem, np.random.default_rng(seed).random((60, 8)))
                model = _fitted(problem, x, None)
                seconds, found = _timed(model.optimize, problem.cost, None, "y > 1.8", 1e-3)
                nominal = {
                    k: inputs[k] | {"nominal": found.nominal.sel(input=k).item()}
                    for k in problem.ranges
                }
                each = (_timed(model.propagate, nominal, above=limit)[0] for limit in (1.8, None))
                ratios.append([seconds / own for own in each])
        print_row(f"{count} to choose", *(f"{each:.1f}" for each in np.median(ratios, axis=0)))


def _deflection(p, e, **areas):
    return {"y": p / e * sum((k + 1) / area for k, area in enumerate(areas.values())) / 100}


def _timed(function, *arguments, **named):
    started = time.perf_counter()
    found = function(*arguments, **named)
    return time.perf_counter() - started, found


if __name__ == "__main__":
    run_tables(__doc__, development, kept_aside, speed)
