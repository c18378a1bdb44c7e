"""Points of the inputs: drawn at random or read from a file, and as text for a simulator."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cpce_flow.errors import InputError, warn
from cpce_flow.formats.labels import code_labels
from cpce_flow.formats.names import find_columns
from cpce_flow.formats.read import read_table, refuse_unread
from cpce_flow.formats.table import Reading
from cpce_flow.inputs.distributions import declaration_of, in_logarithm
from cpce_flow.inputs.model import InputModel
from cpce_flow.inputs.sampling import sample

# CalculiX and other Fortran programs read no more of a number, and would drop its exponent.
_MOST_CHARACTERS = 20
_PRIME, _SEED_STREAM = 99_999_989, 3


class Space:
    """The inputs to draw. The value of a categorical one is its label's place in the list."""

    def __init__(self, inputs: InputModel, where: object) -> None:
        if (distributions := inputs.by_name) is None:
            raise InputError(
                f"{where} only names the inputs. Give each a distribution, such as: "
                'load = { law = "normal", mean = 1.0, std = 0.1 }'
            )
        self.distributions, self.names = distributions, list(distributions)
        self.correlation = inputs.correlation
        self.labels = inputs.labels_by_name
        lists = {n: declaration_of(own).get("values", ()) for n, own in distributions.items()}
        self.words = {name: [*map(_word, lists[name])] for name in self.labels}
        self.discrete = {name for name, each in lists.items() if each}
        self.counts = {
            name for name, each in lists.items() if each and all(isinstance(v, int) for v in each)
        }

    def draw(self, design: str, rows: range, seed: Sequence[int]) -> np.ndarray:
        """Those rows of the design. A Latin hypercube cannot grow, so later rows are a new one."""
        size = rows.stop
        if design == "lhs" and rows.start:
            size, seed = len(rows), [*seed, 0, 0, rows.start]
        rng = np.random.default_rng(list(seed))
        points = sample(design, self.distributions.values(), size, rng, self.correlation)
        points = points[-len(rows) :]
        if not (finite := np.isfinite(points).all(axis=0)).all():
            raise InputError(
                f"The distribution of {self.names[finite.argmin()]!r} gives infinite values."
            )
        return shortened(points)

    def median(self) -> np.ndarray:
        return shortened(np.array([[own.ppf(0.5) for own in self.distributions.values()]]))[0]

    def texts(self, point: np.ndarray) -> dict[str, str]:
        """The values by name. Only whole-numbered inputs drop the point, which Fortran needs."""
        texts = {}
        for name, value in zip(self.names, point.tolist(), strict=True):
            if name in self.words:
                texts[name] = self.words[name][int(value)]
            else:
                is_whole = name in self.counts and value % 1 == 0
                texts[name] = number_text(int(value) if is_whole else value)
        return texts

    def read(self, source: str | Path) -> np.ndarray:
        """The points of a table, by the names of its columns or else in their order."""
        table, rows = read_table(source, Reading())
        columns = list(table.filled)
        if table.has_header or len(columns) != len(self.names):
            columns = find_columns(table, self.names, "an input of the campaign")
        named = dict(zip(self.names, columns, strict=True))
        rows = code_labels(table, named, rows.select(columns), self.labels)
        refuse_unread(table, columns, rows)
        for (name, own), values in zip(self.distributions.items(), rows.values.T, strict=True):
            faults = {
                "has no value": np.isnan(values),
                "must be above 0 under its distribution": (values <= 0)
                & in_logarithm(own, free=False),
            }
            for fault, wrong in faults.items():
                if wrong.any():
                    where = f"{table.source}, {table.places(rows.lines[wrong])}"
                    raise InputError(f"{where}: {name!r} {fault}. Mend that, or remove the row.")
            lower, upper = own.support()
            if (outside := (values < lower) | (values > upper)).any():
                warn(
                    "outside-support",
                    f"{table.source}, {table.places(rows.lines[outside])}: {name!r} lies outside "
                    f"its distribution, which spans {lower:g} to {upper:g}.",
                )
        return shortened(rows.values)


def number_text(value: float) -> str:
    """With a point before any exponent, without which YAML 1.1 takes `1e-06` for text."""
    return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))


def run_seeds(seed: int, runs: Sequence[int], is_coarse: bool) -> np.ndarray:
    """A whole number of up to eight digits for each run, and no two alike.

    They are scrambled, since simple generators give related numbers for neighbouring seeds. The
    power is a permutation, as its exponent shares no factor with the prime less one.
    """
    start = int(np.random.default_rng([seed, 0, _SEED_STREAM]).integers(2, _PRIME // 2))
    start += is_coarse * (_PRIME // 4)
    return np.array([pow(start + run, 65_537, _PRIME) for run in runs], dtype=np.int64)


def shortened(points: np.ndarray) -> np.ndarray:
    """Rounded where their text is too long, so that a store holds what the simulator was given."""
    return np.array([_short(value) for value in points.ravel().tolist()]).reshape(points.shape)


def _short(value: float) -> float:
    rounded, digits = value + 0.0, 16
    while len(repr(rounded)) > _MOST_CHARACTERS:
        rounded, digits = float(f"{value:.{digits}g}"), digits - 1
    return rounded


def _word(label: str | float) -> str:
    """As the inputs file has it."""
    if isinstance(label, bool | str):
        return label if isinstance(label, str) else str(label).lower()
    return number_text(label)
