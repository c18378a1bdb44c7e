"""The pieces of a case's work, and the marks that say which are finished.

A part is one step on one tile. It alone writes its chunks, and then its mark.
A user's method is fitted once for all points, so the first tile of points holds all its work.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cpce_flow.storage.chunks import Array, Region
from cpce_flow.storage.marks import Mark
from cpce_flow.study.definition.case import REFERENCE, Case
from cpce_flow.study.results.store import StoredCase
from cpce_flow.study.results.variables import (
    COMMON,
    DONE,
    EXPANSION,
    VARIABLES,
    subjects_in,
)


class Piece(NamedTuple):
    """The chunks of one variable that a part reads and writes together."""

    name: str
    array: Array
    region: Region
    subjects: set[str]


@dataclass(frozen=True)
class Part:
    step: str
    rows: range  # its replications; range(1) for a set that they all share
    points: range | None = None

    @property
    def is_shared(self) -> bool:
        return self.step.endswith("-set")

    @property
    def region(self) -> Region:
        region = {"replication": self.rows}
        return region if self.points is None else region | {"point": self.points}

    def block(self, case: Case) -> int:
        return self.rows.start // case.tiles.block_size

    def is_first_tile(self) -> bool:
        return not (self.points and self.points.start)

    def chunk_region(self, case: Case) -> Region:
        """The last chunk reaches past the last replication, and keeps what it holds there."""
        size = case.tiles.block_size if self.points is None else case.tiles.tile_replications
        return {**self.region, "replication": range(self.rows.start, self.rows.start + size)}

    def subjects(self, case: Case) -> list[str]:
        """What the part computes for each replication."""
        expansion = [EXPANSION] if case.built_in else []
        if self.step == "fit":
            return expansion + [REFERENCE] * (REFERENCE in case.methods)
        if self.step == "intervals":
            return [COMMON, *expansion, *(case.methods if self.is_first_tile() else case.built_in)]
        return [COMMON, *expansion, *case.methods, DONE] if self.step == "metrics" else [COMMON]

    def needs(self, case: Case) -> list["Part"]:
        """The parts whose chunks a fit or a tile of intervals reads."""
        block = case.block_rows(self.block(case))
        if self.step != "intervals":
            return [Part("design", block)] if self.step == "fit" else []
        tiles = [self.region["point"]]
        if self.is_first_tile() and case.methods != case.built_in:
            tiles = cut(range(case.validation_points), case.tiles.tile_points)
        samples = [Part("validation", self.rows, points) for points in tiles]
        return [Part("design", block), Part("fit", block), *samples]

    def pieces(self, stored: StoredCase) -> Iterator[Piece]:
        """All that the part may write, in the order of writing."""
        case = stored.case
        whole = self.chunk_region(case)
        for name, array in stored.files.items():
            if VARIABLES[name].step != self.step:
                continue
            if "method" not in array.dims:
                yield Piece(name, array, whole, subjects_in(case, name, whole))
                continue
            for span in cut(range(array.shape[1]), array.chunks[1]):
                region = {**whole, "method": span}
                subjects = subjects_in(case, name, region)
                if self.points and subjects <= case.user_methods.keys():
                    if not self.is_first_tile():
                        continue
                    region["point"] = range(case.validation_points)
                yield Piece(name, array, region, subjects)

    def __str__(self) -> str:
        if self.is_shared:
            return f"the shared {self.step.replace('-', ' ')}"
        first, last = self.rows[0], self.rows[-1]
        rows = f"replication {first}" if first == last else f"replications {first} to {last}"
        return f"the {self.step} step of {rows}"


@dataclass(frozen=True)
class Result:
    """What a step made of one replication."""

    row: int
    values: dict[str, Any] = field(default_factory=dict)  # by variable
    notes: dict[str, Any] = field(default_factory=dict)  # for the mark
    failure: str | None = None
    warnings: tuple[str, ...] = ()
    # The methods along the first axis of each value that has them, and of the note "methods".
    methods: tuple[str, ...] = ()


class Account(NamedTuple):
    """What the metrics need to know of one method on one tile, beside its bounds."""

    guarantee: str
    setting_up: float  # seconds, which each tile of a replication repeats
    bounding: float
    missed: list[float] | None  # by level, summed over the points


def accounts(case: Case, notes: dict[str, Any]) -> dict[str, Account]:
    """The accounts in a mark's notes on a replication, which list them as the store does."""
    listed = zip(case.stored_methods, notes.get("methods", ()), strict=False)
    return {method: Account(*account) for method, account in listed if account}


def with_notes(case: Case, notes: dict[str, Any], result: Result) -> dict[str, Any]:
    """A mark's notes on a replication, with those of a result added."""
    if "methods" not in result.notes:
        return notes | result.notes
    known = accounts(case, notes) | dict(zip(result.methods, result.notes["methods"], strict=True))
    return {"methods": [known.get(method) for method in case.stored_methods]}


def cut(whole: range, size: int) -> list[range]:
    return [whole[start : start + size] for start in range(0, len(whole), size)]


def block_parts(case: Case, block: int) -> list[list[Part]]:
    """A block's parts by stage. Each stage needs only those before it."""
    rows = case.block_rows(block)
    tiles = [
        (tile, points)
        for tile in cut(rows, case.tiles.tile_replications)
        for points in cut(range(case.validation_points), case.tiles.tile_points)
    ]
    return [
        [Part("design", rows), *(Part("validation", *tile) for tile in tiles)],
        [Part("fit", rows)],
        [Part("intervals", *tile) for tile in tiles],
        [Part("metrics", rows)],
    ]


def set_parts(stored: StoredCase, only: str | None = None) -> list[Part]:
    return [
        Part(step, range(1), points)
        for step, array in stored.sets.items()
        if only in (None, step)
        for points in cut(range(array.shape[0]), array.chunks[0])
    ]


def mark_path(stored: StoredCase, part: Part) -> Path:
    folder = "sets" if part.is_shared else str(part.block(stored.case))
    name = f"{part.step}.{part.rows.start}.{part.points.start if part.points else 0}"
    return stored.private / "marks" / folder / name


def read_mark(stored: StoredCase, part: Part) -> Mark:
    return Mark.read(mark_path(stored, part))


def finished_rows(stored: StoredCase, block: int) -> set[int]:
    rows = stored.case.block_rows(block)
    return {row for row, done in zip(rows, stored.done(block), strict=True) if done}
