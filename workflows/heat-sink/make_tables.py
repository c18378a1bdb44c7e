"""Writes the tables of this folder: independent draws from inputs.toml, and the model's output."""

import tomllib
from pathlib import Path

import numpy as np
from model import temperature

FOLDER = Path(__file__).parent
INPUTS = tomllib.loads((FOLDER / "inputs.toml").read_text(encoding="utf-8"))


def draw(rng, count, law, lower=None, upper=None, mean=None, std=None):
    if law == "uniform":
        return rng.uniform(lower, upper, count)
    if law == "normal":
        return rng.normal(mean, std, count)
    log_variance = np.log1p((std / mean) ** 2)
    return rng.lognormal(np.log(mean) - log_variance / 2, np.sqrt(log_variance), count)


def write(name, columns, table):
    np.savetxt(FOLDER / name, table, "%.6g", ",", header=",".join(columns), comments="")


rng = np.random.default_rng(1)
x = np.column_stack([draw(rng, 205, **law) for law in INPUTS.values()]).round(3)
columns, runs = [*INPUTS, "temperature"], np.column_stack([x, temperature(x)])[:200]
write("runs.csv", columns, runs)
write("first-40.csv", columns, runs[:40])
write("held-back.csv", columns, runs[40:])
write("points.csv", INPUTS, x[200:])

# Made-up tests of one prototype, with a conductivity of 150 and a contact resistance of 0.26.
tests = np.array(
    [[power, speed, 2, 35, 150, 0.26] for power in (35, 45) for speed in (1.5, 2.5, 4)]
)
readings = rng.normal(temperature(tests), 0.2).round(1)
write("tests.csv", [*columns[:4], "temperature"], np.column_stack([tests[:, :4], readings]))
