"""The runs that a model is fitted to, and which of them are exchangeable with a new point."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from cpce_flow.errors import InputError, counted, listed, warn
from cpce_flow.numerics import numbered
from cpce_flow.runs.neighbours import twins
from cpce_flow.runs.order import FEWEST_RUNS, is_trail
from cpce_flow.runs.structure import Structure, find_structure, without_pasted_rows

MAX_RUNS, MAX_INPUTS, MAX_OUTPUTS = 20_000, 500, 100_000

# Labelled results use these names themselves, so the axis of a curve cannot have them.
_TAKEN = re.compile(
    "point|level|output|unit|input|term|bound|probability|below|above|line|prediction|lower|upper"
    "|extrapolated|mean|std|variance|degree|coefficient|quantiles|labels|categorical|inputs"
)


class Quantity(NamedTuple):
    """An output with its unit, or a curve whose outputs are called `NAME PLACE` along an axis."""

    name: str
    unit: str = ""
    axis: str = ""
    axis_unit: str = ""

    def places(self, outputs: Sequence[str]) -> dict[int, float]:
        """The numbers of its outputs, each with its place on the axis."""
        parts = (output.rpartition(" ") for output in outputs)
        found = {j: place for j, (name, _, place) in enumerate(parts) if name == self.name}
        return {j: float(p) for j, p in found.items() if re.fullmatch(r"-?\d[\d.]*(e[-+]\d+)?", p)}


class Crashes(NamedTuple):
    """The runs that gave no result."""

    x: np.ndarray  # (crashes, inputs)
    # A mask of those that were not drawn like the runs in `Runs.drawn`, or None if that is unknown.
    chosen: np.ndarray | None


@dataclass(frozen=True)
class Runs:
    """Inputs and outputs, with the purpose of each run and the structure among them.

    `structure.groups` numbers the runs that cross-validation leaves out together. It is −1 for the
    runs that stay in every fit, which are all but the calibration runs, if there are any.
    """

    x: np.ndarray  # (runs, inputs)
    y: np.ndarray  # (runs, outputs)
    outputs: tuple[str, ...]  # their names
    single: bool = False  # whether y was given with one dimension
    structure: Structure = field(default_factory=Structure)
    chosen: np.ndarray | None = None  # a mask of the runs picked in view of earlier ones, if any
    quantities: tuple[Quantity, ...] = ()  # the units and axes of the outputs, where known
    coarse: "Runs | None" = None  # the runs of a cheaper simulator, until they have been fitted
    crashed: Crashes | None = None
    places: tuple[str, ...] = ()  # where each run stands in the user's table, such as "line 7"

    @property
    def units(self) -> np.ndarray:
        """Each run's group, where a run that stands alone has a number of its own."""
        groups = self.structure.groups
        return np.arange(len(self.x)) if groups is None else groups

    @property
    def validating(self) -> np.ndarray:
        """A mask of the runs that cross-validation may leave out."""
        return self.units >= 0

    @property
    def lack_calibration(self) -> bool:
        """Whether some runs were chosen, and no calibration runs were drawn after them."""
        return self.chosen is not None and bool(self.chosen[self.validating].any())

    @property
    def drawn(self) -> np.ndarray:
        """A mask of the runs that are a random sample of the inputs.

        If every run was chosen, it marks them all, because nothing else shows the inputs' range.
        """
        drawn = self.validating if self.chosen is None else self.validating & ~self.chosen
        return drawn if drawn.any() else self.validating

    @property
    def n_draws(self) -> int:
        """How many independent draws the `drawn` runs amount to."""
        if self.structure.groups is None:
            return 0 if self.structure.factors.is_grid else int(np.count_nonzero(self.drawn))
        return len(np.unique(self.units[self.drawn]))

    @property
    def output_coordinates(self) -> dict[str, Any]:
        """For the dimension `output` of a result: the names, and any units and axes."""
        names = self.outputs
        coords: dict[str, Any] = {"output": np.array(names, dtype=object)}
        units = np.full(len(names), "", dtype=object)
        for each in self.quantities:
            places = each.places(names)
            units[[*places] or [j for j, name in enumerate(names) if name == each.name]] = each.unit
            if each.axis and places:
                axis = f"{each.axis}_axis" if _TAKEN.fullmatch(each.axis) else each.axis
                about = {"units": each.axis_unit} if each.axis_unit else {}
                _, values, _ = coords.setdefault(
                    axis, ("output", np.full(len(names), np.nan), about)
                )
                values[[*places]] = [*places.values()]
        return coords | ({"unit": ("output", units)} if units.any() else {})

    def like_y(self, by_output: np.ndarray) -> np.ndarray:
        """Drop the last axis, which is for the outputs, if y was given without one."""
        return by_output[..., 0] if self.single else by_output

    def quoted(self, numbers: Iterable[int], most: int = 5) -> str:
        """The names of these outputs, for a message."""
        return listed([self.outputs[j] for j in numbers], repr, most)


def check_limits(*, n_runs: int = 0, n_inputs: int = 0) -> None:
    for what, count, most in ("runs", n_runs, MAX_RUNS), ("inputs", n_inputs, MAX_INPUTS):
        if count > most:
            raise InputError(f"There are {count:,} {what}, and the limit is {most:,}. Use fewer.")


def arrange(
    runs: Runs,
    groups: np.ndarray | Literal[False] | None = None,
    calibration: np.ndarray | None = None,
    discrete: Collection[int] = (),
) -> Runs:
    """Drop the pasted rows, and find the structure among the runs that were drawn at random.

    `groups` holds a number for each run. None looks for groups, and False declares that there are
    none. `calibration` is a mask, and `discrete` holds the inputs that are known to be discrete.
    """
    labels = groups if isinstance(groups, np.ndarray) else None
    validating = np.ones(len(runs.x), dtype=bool) if calibration is None else calibration
    _check_purposes(labels, calibration, runs.chosen)
    kept = without_pasted_rows(np.column_stack([runs.x, validating]), runs.y)
    check_limits(n_runs=len(kept))
    if len(kept) < len(runs.x):
        warn(
            "duplicate-runs",
            f"{len(runs.x) - len(kept):,} of the {len(runs.x):,} runs are duplicates of earlier "
            f"ones, in inputs and outputs. They count once, which leaves {len(kept):,}.",
        )
    x, y, validating = runs.x[kept], runs.y[kept], validating[kept]
    chosen = None
    if runs.chosen is not None and runs.chosen.any():
        # A run stays chosen if the mark was on a copy that has been dropped.
        dropped = np.setdiff1d(np.flatnonzero(runs.chosen), kept)
        marked = {row.tobytes() for row in runs.x[dropped] + 0.0}
        chosen = np.array([row.tobytes() in marked for row in x + 0.0])
        chosen = runs.chosen[kept] | (chosen & (calibration is None))
    # Chosen runs crowd together, and would be taken for groups. So they are not searched.
    searched = validating if chosen is None or labels is not None else validating & ~chosen
    structure = Structure()
    if searched.any():
        declared = None if labels is None else numbered(labels[kept][searched])
        structure = find_structure(x[searched], y[searched], declared, discrete)
    if groups is False:
        structure = Structure(factors=structure.factors)
    elif groups is None and _are_a_trail(x[searched], y[searched], structure):
        structure = Structure(is_trail=True)
        chosen = searched if chosen is None else chosen | searched
    if structure.groups is not None or not validating.all():
        found, numbers = -1 - np.arange(len(x)), np.full(len(x), -1)
        if structure.groups is not None:
            found[searched] = structure.groups
        numbers[validating] = numbered(found[validating])
        if not numbers.any() and len(x) > 1:
            raise InputError(
                "All runs are in one group, so none can be left out. Add runs of other groups, or "
                "declare that there are no groups."
            )
        structure = replace(structure, groups=numbers, declared=labels is not None)
    places = runs.places and tuple([runs.places[row] for row in kept.tolist()])
    return replace(runs, x=x, y=y, structure=structure, chosen=chosen, places=places)


def _are_a_trail(x: np.ndarray, y: np.ndarray, structure: Structure) -> bool:
    """Whether the order of the runs, or that of their groups, is an optimiser's."""
    if not len(x) or structure.factors.is_grid:
        return False
    free = [j for j in range(x.shape[1]) if j not in structure.factors.inputs]
    if structure.groups is None:
        return is_trail(x, y, free)
    first = np.sort(np.unique(structure.groups, return_index=True)[1])
    if len(first) < FEWEST_RUNS and len(structure.shared) == np.count_nonzero(np.ptp(x, axis=0)):
        return is_trail(x, y, free)  # These may be a few steps, each with its finite differences.
    return is_trail(x[first], y[first], list(structure.shared) or free)


def _check_purposes(
    labels: np.ndarray | None, calibration: np.ndarray | None, chosen: np.ndarray | None
) -> None:
    if calibration is None:
        return
    if not calibration.any():
        raise InputError("calibration marks no run. Mark those drawn at random, or give None.")
    if chosen is not None and (chosen & calibration).any():
        raise InputError(
            f"Row {np.argmax(chosen & calibration)} (from 0) is marked as chosen and as a "
            "calibration run. Calibration runs must be drawn at random: remove one of the marks."
        )
    if labels is not None and len(
        both := np.intersect1d(labels[calibration], labels[~calibration])
    ):
        raise InputError(
            f"The group of row {np.argmax(labels == both[0])} (from 0) has calibration runs and "
            "other runs. A group is left out whole: mark all of its runs, or none."
        )


def usable_coarse_runs(coarse: Runs, fine: Runs) -> Runs | None:
    """The coarse runs that are neither pasted nor at a fine run's point, if at least two are."""
    x, y = coarse.x, coarse.y
    if len(kept := without_pasted_rows(x, y)) < len(x):
        warn(
            "duplicate-runs",
            f"{len(x) - len(kept):,} of the coarse runs are duplicates. They count once.",
        )
    apart = kept[~at_fine_runs(x[kept], fine)]
    if len(apart) < 2:
        warn(
            "coarse-runs-unused",
            "The coarse runs are not used: they lie where the fine runs do, and so tell nothing "
            "about new points. Run the coarse simulator at other points.",
        )
        return None
    if len(apart) < len(kept):
        warn(
            "coarse-runs-unused",
            f"{counted(len(kept) - len(apart), 'coarse run')} at the points of fine runs are set "
            f"aside, as a new point has none. That leaves {len(apart):,}.",
        )
    return replace(coarse, x=x[apart], y=y[apart])


def at_fine_runs(x: np.ndarray, runs: Runs) -> np.ndarray:
    """A mask of the points that belong to a fine run which may be left out, or to its group."""
    fine, shared = runs.x[runs.validating], list(runs.structure.shared)
    columns = np.flatnonzero(np.ptp(runs.x, axis=0)).tolist()
    # If the runs of a group share some inputs, as in a sweep, any point with those values belongs
    # to that group.
    if shared and len(np.unique(fine[:, shared], axis=0)) > runs.n_draws / 2:
        columns = shared
    if not (columns and len(x)):
        return np.zeros(len(x), dtype=bool)
    return twins(fine[:, columns], x[:, columns])
