"""How often the error bars of a system of failure modes hold, against direct sampling.

python benchmarks/systems.py [development kept_aside] [--share 0.3]
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import stats
from timing import print_header, print_row, run_tables

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning
from cpce_flow.inputs.declarations import declare_distribution

_TIMES = np.linspace(0.25, 15, 60)


class System(NamedTuple):
    inputs: dict
    simulator: Callable  # It takes a generator and the inputs by name. A crash gives NaN.
    failure: list
    modes: Callable  # the same conditions in Python, on the inputs and the outputs by name
    runs: int = 50
    extras: tuple = ()  # the inputs that the simulator does not get
    widening: float = 1.0  # The truth of a rare failure is sampled from scores this much wider.


def _normals(names):
    return {name: stats.norm() for name in names}


def _by(law, mean, cov):
    return declare_distribution({"law": law, "mean": mean, "cov": cov})


def _beam(_, w, t, x, y, e):
    bending = np.hypot(y / t**2, x / w**2)
    return {"stress": 600 * (y / t + x / w) / (w * t), "tip": 4e6 * bending / (e * w * t)}


def _smooth(_, a, b, c, d):
    return {
        "u": a + 0.5 * np.sin(b + d) + 0.2 * c**2,
        "v": np.tanh(a / 2) + b + 0.3 * c * np.cos(d),
    }


def _noisy(rng, **x):
    shared, one, other = rng.normal(size=(3, len(x["a"])))
    u, v = _smooth(rng, **x).values()
    return {"u": u + 0.3 * shared + 0.1 * one, "v": v + 0.3 * shared + 0.2 * other}


def _crashing(rng, **x):
    crashes = x["c"] + 0.5 * x["d"] > 1.6
    return {name: np.where(crashes, np.nan, y) for name, y in _smooth(rng, **x).items()}


def _resonator(_, m, k, c):
    return {"pitch": np.sqrt(k / m - (c / 2 / m) ** 2), "peak": np.sqrt(k * m) / c}


def _step_response(_, zeta, omega, gain):
    damped, t = omega * np.sqrt(1 - zeta**2), _TIMES[:, None]
    swing = np.cos(damped * t) + zeta * omega / damped * np.sin(damped * t)
    rows = gain * (1 - np.exp(-zeta * omega * t) * swing)
    return {f"v {time:g}": row for time, row in zip(_TIMES, rows, strict=True)}


def _wave(values):
    return np.array([values[f"v {time:g}"] for time in _TIMES])


def _frame(_, m1, m2, m3, h, v):
    """The three mechanisms of a portal frame, with moments that the axial load lowers."""
    m1, m3 = (m * (1 - (v / 400) ** 2) for m in (m1, m3))
    return {
        "sway": 5 * h / (2 * m1 + 2 * m3),
        "beam": 5 * v / (m1 + 2 * m2 + m3),
        "both": 5 * (h + v) / (m1 + 2 * m2 + 3 * m3),
    }


def _pumps(rng, a, b, c, wear):
    flows = (np.sqrt(own) * np.exp(-wear * k / 10) for k, own in enumerate((a, b, c), 1))
    return {
        f"p{name}": own * rng.lognormal(0, 0.02, len(a))
        for name, own in zip("abc", flows, strict=True)
    }


def _fin(rng, h, k, length, power):
    m = np.sqrt(400 * h / k)
    hot = 20 + 1500 * power / (k * m * np.tanh(m * length))
    crashes = (rng.random(len(h)) < 0.05) | (m * length > 1.32)
    return {"hot": np.where(crashes, np.nan, hot)}


_BEAM = {"w": _by("normal", 2.6, 0.03), "t": _by("normal", 3.5, 0.03), "x": _by("normal", 500, 0.2)}
_BEAM |= {"y": _by("gumbel", 1000, 0.1), "e": _by("lognormal", 29e6, 0.05)}
DEVELOPMENT = {
    "series, with a strength": System(
        _BEAM | {"strength": _by("lognormal", 4.2e4, 0.05)},
        _beam,
        ["stress > strength", "tip > 2.6"],
        lambda v: [v["stress"] > v["strength"], v["tip"] > 2.6],
        30,
        ("strength",),
    ),
    "parallel": System(
        _normals("abcd"),
        _smooth,
        ["u > 1.8 and v > 1.8"],
        lambda v: [(v["u"] > 1.8) & (v["v"] > 1.8)],
    ),
    "two-sided": System(
        {"m": _by("lognormal", 1, 0.15), "k": _by("gumbel", 4, 0.15), "c": stats.uniform(0.4, 0.8)},
        _resonator,
        ["not 1.55 < pitch < 2.6", "abs(peak - 3) > 2"],
        lambda v: [(v["pitch"] <= 1.55) | (v["pitch"] >= 2.6), abs(v["peak"] - 3) > 2],
        25,
    ),
    "shared noise": System(
        _normals("abcd"),
        _noisy,
        ["u - v > 2.8", "u + v > 4.5"],
        lambda v: [v["u"] - v["v"] > 2.8, v["u"] + v["v"] > 4.5],
        60,
    ),
    "crashes": System(
        _normals("abcd"),
        _crashing,
        ["u > 2", "crashed"],
        lambda v: [v["u"] > 2, np.isnan(v["u"])],
        60,
    ),
    "one in ten million": System(
        _BEAM | {"y": _by("normal", 1000, 0.1)},
        _beam,
        ["stress > 5.4e4", "tip > 4.3"],
        lambda v: [v["stress"] > 5.4e4, v["tip"] > 4.3],
        widening=2.2,
    ),
}
KEPT_ASIDE = {
    "portal frame": System(
        {name: _by("lognormal", 140, 0.1) for name in ("m1", "m2", "m3")}
        | {"h": _by("gumbel", 55, 0.25), "v": _by("gumbel", 60, 0.2)},
        _frame,
        ["sway > 1", "beam > 1", "both > 1"],
        lambda v: [v[name] > 1 for name in ("sway", "beam", "both")],
        30,
    ),
    "two of three pumps, with noise": System(
        {name: _by("weibull", 1, 0.25) for name in "abc"} | {"wear": stats.beta(2, 3)},
        _pumps,
        ["pa < 0.75 and pb < 0.75", "pa < 0.75 and pc < 0.75", "pb < 0.75 and pc < 0.75"],
        lambda v: [
            (v[p] < 0.75) & (v[q] < 0.75) for p, q in [("pa", "pb"), ("pa", "pc"), ("pb", "pc")]
        ],
    ),
    "a waveform": System(
        {
            "zeta": stats.uniform(0.25, 0.3),
            "omega": _by("normal", 1, 0.08),
            "gain": _by("normal", 1, 0.02),
        },
        _step_response,
        ["max(v) > 1.44", "last(abs(v - 1) > 0.15) > 8"],
        lambda v: [
            _wave(v).max(axis=0) > 1.44,
            (abs(_wave(v)[_TIMES >= 8] - 1) > 0.15).any(axis=0),
        ],
        40,
    ),
    "a zone and random crashes": System(
        {"h": _by("lognormal", 50, 0.2), "k": _by("normal", 200, 0.05)}
        | {"length": stats.uniform(0.08, 0.05), "power": _by("gumbel", 50, 0.15)},
        _fin,
        ["hot > 85 or crashed"],
        lambda v: [(v["hot"] > 85) | np.isnan(v["hot"])],
        60,
    ),
}
SYSTEMS = DEVELOPMENT | KEPT_ASIDE


def _sampled(system, scores, rng, halved=None):
    shares = stats.norm.sf(scores).clip(1e-300, 1 - 1e-16)
    x = {name: own.isf(p) for (name, own), p in zip(system.inputs.items(), shares.T, strict=True)}
    if halved is not None:
        x[halved] = (x[halved] + system.inputs[halved].mean()) / 2
    drawn = {name: own for name, own in x.items() if name not in system.extras}
    with np.errstate(invalid="ignore"):
        return x, drawn, system.simulator(rng, **drawn)


@cache
def truth(name, halved=None):
    """The probability of the system and of each mode, from eight million points."""
    system, rng, found = SYSTEMS[name], np.random.default_rng(1), []
    engine, width = stats.qmc.Sobol(len(system.inputs), rng=rng), system.widening
    for _ in range(32 if halved is None else 8):
        scores = width * stats.norm.ppf(engine.random(2**18) + 2.0**-31)
        weights = np.prod(width * np.exp((1 / width**2 - 1) * scores**2 / 2), axis=1)
        x, _, y = _sampled(system, scores, rng, halved)
        modes = system.modes(x | y)
        found.append(np.mean([np.any(modes, axis=0), *modes] * weights, axis=1))
    return np.mean(found, axis=0)


def bars(name, seed):
    """Those of the system, of each mode, and of the system with each input's spread halved."""
    system, rng = SYSTEMS[name], np.random.default_rng([seed, 2])
    _, x, y = _sampled(system, rng.normal(size=(system.runs, len(system.inputs))), rng)
    x, y = pd.DataFrame(x), pd.DataFrame(y)
    done = y.notna().all(axis=1)
    with warnings.catch_warnings(action="ignore", category=CpceWarning):
        model = ConformalPCE(system.inputs).fit(x[done], y[done], crashed=x[~done])
        found = model.propagate(failure=system.failure)
    halved = found.failure_if_halved.sel(input=list(system.inputs))
    return np.vstack([found.system_failure_probability, found.mode_probability, halved])


def _table(title, systems, count):
    print_header(
        title, "Runs", "Probability", "System", "Modes", "If halved", "Median top over truth"
    )
    for name, system in systems.items():
        found = np.array(joblib.Parallel(-1)(joblib.delayed(bars)(name, k) for k in range(count)))
        true = np.append(truth(name), [truth(name, each)[0] for each in system.inputs])
        # Nothing is claimed below 1e-10, and direct sampling may see no failure at all.
        held = (found[..., 0] <= np.maximum(true, 1e-10)) & (
            true <= np.maximum(found[..., 2], 1e-10)
        )
        parts = np.split(held, [1, 1 + len(system.failure)], axis=1)
        shares = (f"{part.mean():.2f}" for part in parts)
        print_row(
            name,
            system.runs,
            f"{true[0]:.2g}",
            *shares,
            f"{np.median(found[:, 0, 2]) / true[0]:.2f}",
        )


def development(scale):
    _table("Developed on", DEVELOPMENT, scale(50))


def kept_aside(scale):
    _table("Kept aside", KEPT_ASIDE, scale(50))


if __name__ == "__main__":
    run_tables(__doc__, development, kept_aside)
