"""The store of a campaign, as arrays and as a table of its successful runs."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.errors import InputError, counted, warn
from cpce_flow.formats.binary.vectors import vector_table
from cpce_flow.formats.inputs import declare_inputs
from cpce_flow.formats.table import (
    INPUT,
    MAX_ARRAY_COLUMNS,
    OUTPUT,
    Reading,
    Rows,
    Table,
    check_size,
)
from cpce_flow.inputs.model import InputModel
from cpce_flow.runs.runs import Quantity
from cpce_flow.storage.chunks import Array
from cpce_flow.storage.metadata import check_version, read_node

FORMAT = "cpce-flow campaign"
FORMAT_VERSION = 2
COARSE = "coarse"  # The group with the coarse simulator's runs


@dataclass(frozen=True)
class StoredRuns:
    """The runs of one simulator. Nothing here writes, or runs a user's code."""

    path: Path
    definition: dict[str, Any]  # What the campaign file said
    goal: dict[str, Any]  # Its settings and its history, if the campaign has one
    version: int
    outputs: list[str]
    axes: dict[str, str]  # The coordinate of each curve that has one
    remarks: list[str]  # What its user should know of the outputs

    @property
    def variables(self) -> list[str]:
        """The arrays whose names the campaign chose."""
        return [*self.outputs, *dict.fromkeys(self.axes.values())]

    @cached_property
    def inputs(self) -> InputModel:
        """Those that only expressions use are no columns of the store."""
        declared = declare_inputs(self.definition["inputs"], str(self.path))
        extras = self.definition.get("expression_inputs", ())
        return declared.running([name for name in declared.names if name not in extras])

    @property
    def quantities(self) -> dict[str, str]:
        """The campaign's expressions by name."""
        return dict(self.definition.get("quantities", {}))

    @property
    def coarse(self) -> "StoredRuns | None":
        runs = read_campaign_store(self.path / COARSE)
        return runs and replace(runs, definition=self.definition)

    @cached_property
    def done(self) -> np.ndarray:
        """Read first and written last, so it vouches for the rest while a campaign runs."""
        return self.read("done") if read_node(self.path / "done") else np.zeros(0, dtype=bool)

    @cached_property
    def failures(self) -> dict[int, str]:
        reasons = list(self.read("failure")[: len(self.done)]) if len(self.done) else []
        return {run: why for run, why in enumerate(reasons) if why and not self.done[run]}

    def count_done(self, purpose: str) -> int:
        """How many of the finished runs have this purpose."""
        return int((self.read("purpose")[: len(self.done)][self.done] == purpose).sum())

    @property
    def pending(self) -> int:
        return int((~self.done).sum()) - len(self.failures)

    def read(self, name: str) -> np.ndarray:
        return self._array(name).read()

    def unit(self, name: str) -> str:
        """That of an output or an axis, if it is known."""
        return str(read_node(self.path / name).get("attributes", {}).get("units", ""))

    @property
    def described(self) -> tuple[Quantity, ...]:
        """The outputs that have a unit or an axis."""
        axes = ((name, self.axes.get(name, "")) for name in self.outputs)
        found = (Quantity(n, self.unit(n), axis, axis and self.unit(axis)) for n, axis in axes)
        return tuple(each for each in found if each.unit or each.axis)

    def columns(self, output: str) -> list[str]:
        """A curve has one for each of its values, named by its place on the axis or its number."""
        if output in self.axes:
            places = self.read(self.axes[output]).tolist()
            return [f"{output} {place!r}".removesuffix(".0") for place in places]
        _, *length = self._array(output).shape
        return [f"{output} {k}" for k in range(length[0])] if length else [output]

    def unlike(self, other: "StoredRuns") -> list[str]:
        """The other's outputs that these runs lack, or have at other points or in another unit."""

        def differs(name: str) -> bool:
            units = {self.unit(name), other.unit(name)} - {""}
            return len(units) > 1 or self.columns(name) != other.columns(name)

        return [name for name in other.outputs if name not in self.outputs or differs(name)]

    def table(self, reading: Reading) -> Table:
        """Its rows carry the numbers of the runs."""
        runs, outputs = np.flatnonzero(self.done), self.outputs
        if not len(runs):
            raise InputError(f"{self.path} has no successful run. See `cpce status {self.path}`.")
        self._account()
        inputs, labels = list(self.inputs.names), self.inputs.labels_by_name
        names, units = list(inputs), dict[int, str]()
        for name in outputs:
            first, unit = len(names), self.unit(name)
            names += self.columns(name)
            units |= dict.fromkeys(range(first, len(names)) if unit else (), unit)
        check_size(str(self.path), len(runs), len(names), MAX_ARRAY_COLUMNS)
        vectors = [
            np.array(labels[name], dtype=object)[column.astype(int)] if name in labels else column
            for name, column in zip(inputs, self.read("inputs")[runs].T, strict=True)
        ]
        for name in outputs:
            vectors += list(self.read(name)[runs].reshape(len(runs), -1).T)
        table = vector_table(str(self.path), names, vectors, reading)

        def blocks(columns: Sequence[int], size: int) -> Iterator[Rows]:
            return (
                replace(each, lines=runs[each.lines - 1]) for each in table.blocks(columns, size)
            )

        return replace(
            table,
            names=tuple(names),
            blocks=blocks,
            row_word="run",
            marks={n: INPUT if n < len(inputs) else OUTPUT for n in range(len(names))},
            units=units,
            categories=frozenset(map(inputs.index, labels)),
        )

    def _account(self) -> None:
        total = counted(len(self.done), "run")
        if self.failures:
            warn(
                "crashed-runs",
                f"{self.path}: left out {len(self.failures):,} of {total}, which failed.",
            )
        for remark in self.remarks:
            warn("unlike-results", f"{self.path}: {remark}")
        if self.pending:
            warn(
                "unfinished",
                f"{self.path}: left out {self.pending:,} of {total}, which are not finished. If "
                "they are the slow ones, the others are no random sample.",
            )

    def _array(self, name: str) -> Array:
        try:
            return Array.from_metadata(self.path / name, read_node(self.path / name))
        except (KeyError, TypeError):
            raise InputError(
                f"{self.path} has lost its variable {name!r}. Run `cpce simulate` on it again, "
                "which restores that and repeats no run."
            ) from None


def read_campaign_store(path: Path) -> StoredRuns | None:
    """None unless the path is such a store, or its group of coarse runs."""
    found = read_node(path).get("attributes")
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        return None
    try:
        check_version(path, version := found["format_version"], FORMAT_VERSION)
        definition = json.loads(found["campaign"])
        contents: dict[str, Any] = {"outputs": [*definition["outputs"]], "axes": {}, "remarks": []}
        contents |= {key: json.loads(found[key]) for key in contents.keys() & found.keys()}
        return StoredRuns(path, definition, json.loads(found["goal"]), version, **contents)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(
            f"The campaign recorded in {path / 'zarr.json'} is incomplete ({error}). Restore that "
            "file, or run the campaign into a new store."
        ) from None
