"""A model as the commands use it: on rows of tables."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cpce_flow.commands.origin import Origin
from cpce_flow.conformal.methods import METHODS
from cpce_flow.errors import Answer, InputError, counted, listed, warn
from cpce_flow.formats.table import Rows, Table
from cpce_flow.model.model import Model
from cpce_flow.model.saved import folder


@dataclass(frozen=True)
class RowIntervals:
    lines: np.ndarray  # (points,)
    x: np.ndarray  # (points, inputs)
    prediction: np.ndarray  # (points, outputs)
    lower: np.ndarray  # (points, levels, outputs)
    upper: np.ndarray
    extrapolated: np.ndarray  # (points,)
    unproven: np.ndarray  # (points,): whether its block has a point that voids the guarantee


class TableModel:
    """A model, with the layout of the table that it was fitted to."""

    def __init__(self, fitted: Model) -> None:
        self.fitted, self.inputs, self.outputs = fitted, fitted.inputs.names, fitted.runs.outputs
        plain = Origin.of_names(self.inputs, self.outputs, fitted.inputs.named)
        self.origin = Origin(**fitted.source) if fitted.source else plain
        self.labels = fitted.inputs.labels_by_name
        self._spanned: list[int] = []

    @classmethod
    def load(cls, path: Path, answer: Answer = Answer.NONE) -> "TableModel":
        """Open a saved model, and repeat those warnings of its fit that bear on the `answer`."""
        fitted = folder.load(path)
        fitted.remind(answer)
        return cls(fitted)

    @property
    def runs(self) -> np.ndarray:
        """The distinct runs of the fit: the inputs, and then the outputs."""
        return np.hstack([self.fitted.runs.x, self.fitted.runs.y])

    @property
    def guarantee(self) -> str:
        """The guarantee for points at which each factor has a level that was run."""
        return self.fitted.guarantee_on_levels

    @property
    def constants(self) -> dict[str, float]:
        """The inputs that the fit dropped, which later files may leave out, and their values."""
        region = self.fitted.region
        varies = region.outside(region.seen[1:], region.seen[[0, 0]])[0]
        return {name: region.seen[0, n] for n, name in enumerate(self.inputs) if not varies[n]}

    @property
    def optional(self) -> list[str]:
        return [*self.constants, *self.origin.unasked]

    def shortfall(self, level: float) -> str | None:
        """How many runs the level needs, in words, if the fit had fewer."""
        return self.fitted.outputs.predictor.shortfall(level)

    def leave_out(self, table: Table, given: Collection[str]) -> None:
        """Let intervals span all labels of the unasked inputs that a table does not give."""
        lacking = [name for name in self.origin.unasked if name not in given]
        self._spanned = [self.inputs.index(name) for name in lacking]
        if lacking:
            warn(
                "unseen-label",
                f"{table.source} has no column {listed(lacking, repr)}, so each interval spans all "
                "its labels, and the prediction is their mean. Add it for narrower intervals.",
            )

    def points(self, table: Table, names: Sequence[str], rows: Rows) -> Rows:
        """Rows of the inputs called `names`, checked, as rows of all the model's inputs.

        The columns of any other names follow those.
        """
        given = self.constants | dict(zip(names, rows.values.T, strict=True))
        wanted = dict.fromkeys((*self.inputs, *names))
        x = np.empty((len(rows.lines), len(wanted)))
        for n, name in enumerate(wanted):
            x[:, n] = given.get(name, np.nan)
        own = x[:, : len(self.inputs)]
        refuse_nonpositive(table, rows.lines, own, self.inputs, self.fitted.region.floors)
        return Rows(rows.lines, x, ())

    def block_size(self, levels: Sequence[float]) -> int:
        """Points in a block. It never depends on the workers, so neither does any rounding."""
        most = 64 if METHODS[self.fitted.settings.method].searches else 4096
        numbers = len(self.outputs) * len(levels) * (len(self.inputs) + 3)
        return min(most, max(16, 500_000 // numbers), max(1, 8_000_000 // numbers))

    def bound(
        self, rows: Rows, levels: Sequence[float], joint: bool, confidence: float | None
    ) -> RowIntervals:
        """The intervals at these points. A point with a missing input keeps its place, with NaN."""
        complete = ~np.isnan(np.delete(rows.values, self._spanned, axis=1)).any(axis=1)
        shape = len(complete), len(levels), len(self.outputs)
        prediction, lower, upper = np.full(shape[::2], np.nan), *np.full((2, *shape), np.nan)
        extrapolated, unproven = np.zeros((2, shape[0]), dtype=bool)
        x, spanned = rows.values[complete], self._spanned
        runs = self.fitted.runs.x[:, spanned]
        prediction[complete] = 0.0
        for labels, count in zip(*np.unique(runs, axis=0, return_counts=True), strict=True):
            x[:, spanned] = labels
            self.fitted.region.check_support(x, self.inputs, "points")
            found = self.fitted.intervals(x, tuple(levels), joint, confidence)
            prediction[complete] += found.prediction * (count / len(runs))
            lower[complete] = np.fmin(lower[complete], found.lower)
            upper[complete] = np.fmax(upper[complete], found.upper)
            extrapolated[complete] |= found.extrapolated
            unproven |= found.guarantee != self.guarantee
        return RowIntervals(
            rows.lines, rows.values, prediction, lower, upper, extrapolated, unproven
        )


def refuse_nonpositive(
    table: Table, lines: np.ndarray, x: np.ndarray, names: Sequence[str], floors: np.ndarray
) -> None:
    """Name a value that has no logarithm. `floors` is -inf for each input that needs none."""
    if (undefined := x <= floors).any():
        row, n = np.argwhere(undefined)[0]
        raise InputError(
            f"{table.source}, {table.places([lines[row]])}: {names[n]!r} is {x[row, n]:g}, outside "
            f"the support of its distribution, whose logarithm ends at {floors[n]:g}. Mend the "
            "value, give it to --missing if it marks a crashed run, or fit with another "
            "distribution."
        )


def warn_of_extrapolation(model: TableModel, table: Table, count: int, points: int) -> None:
    if count:
        settings = " or off their levels" * bool(model.fitted.runs.structure.factors.inputs)
        warn(
            "extrapolated",
            f"{table.source}: {count:,} of {counted(points, 'point')} extrapolated, outside the "
            f"range of the runs{settings}. Coverage is promised only for "
            "points drawn like the runs.",
        )
