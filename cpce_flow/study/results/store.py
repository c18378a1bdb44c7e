"""Reads a study's store. Nothing here writes, or runs a user's code."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cpce_flow.errors import InputError, unknown
from cpce_flow.formats.binary.campaign_store import read_campaign_store
from cpce_flow.storage.chunks import Array, DamagedChunk, Region
from cpce_flow.storage.files import exists
from cpce_flow.storage.lock import holder
from cpce_flow.storage.metadata import check_version, read_node
from cpce_flow.study.definition.case import CASE_NAME, FORMAT_VERSION, Case
from cpce_flow.study.results import variables
from cpce_flow.surrogate.training import Training

if TYPE_CHECKING:
    import xarray

FORMAT = "cpce-flow study"


def open_study(store: str | Path) -> "xarray.DataTree":
    """Open the results of a study, lazily, as a tree with a node for each case.

    It may be unfinished, or still running: only replications with `done` hold results. Reading
    a chunk of theirs that is lost or corrupt raises `RuntimeError`.

    Examples
    --------
    >>> case = open_study("paper.zarr")["ishigami-full"].dataset
    >>> case.coverage.where(case.done).sel(level=0.9).mean("replication").compute()
    """
    import xarray

    from cpce_flow.storage.checked import CheckedStore

    found = read_store(Path(store).expanduser().absolute())
    checked: Any = CheckedStore(found.path, found.check_file)
    return xarray.open_datatree(checked, engine="zarr", chunks={}, consolidated=True)


@dataclass(frozen=True)
class _SomeMethods:
    """Reads an array as if it had only the methods at these places."""

    array: Array
    places: list[int]

    def read(self, region: Region | None = None) -> np.ndarray:
        region = region or {}
        wanted = [self.places[number] for number in region.get("method", range(len(self.places)))]
        pieces = [self.array.read({**region, "method": range(at, at + 1)}) for at in wanted]
        return np.concatenate(pieces, axis=self.array.dims.index("method"))


@dataclass(frozen=True)
class StoredCase:
    """A case and its arrays."""

    root: Path
    case: Case

    @cached_property
    def files(self) -> dict[str, Array]:
        """The variables as they are stored, with any methods that the study has left out."""
        return variables.variables(self.root, self.case)

    @cached_property
    def arrays(self) -> dict[str, Array | _SomeMethods]:
        """The variables that `done` vouches for, along the case's `methods`."""
        case = self.case
        places = [case.stored_methods.index(method) for method in case.methods]
        subjects = variables.with_basis(case, case.methods) | {variables.DONE}
        is_whole = case.methods == case.stored_methods
        return {
            name: array if is_whole or "method" not in array.dims else _SomeMethods(array, places)
            for name, array in self.files.items()
            if variables.VARIABLES[name].subject in subjects
        }

    @cached_property
    def members(self) -> dict[str, Array]:
        """The arrays of the case's Zarr group, coordinates first."""
        labels = {name: each for name, (each, _) in variables.labels(self.root, self.case).items()}
        arrays = (labels | self.files).items()
        return {name: each for name, each in arrays if self.private not in each.folder.parents}

    @cached_property
    def sets(self) -> dict[str, Array]:
        return variables.shared_sets(self.root, self.case)

    @cached_property
    def private(self) -> Path:
        return variables.private_folder(self.root, self.case)

    def done(self, block: int) -> np.ndarray:
        """Which replications of a block are finished. A block with no sound record has none."""
        rows = self.case.block_rows(block)
        try:
            return self.files["done"].read({"replication": rows})
        except DamagedChunk:
            return np.zeros(len(rows), dtype=bool)

    def finished_methods(self, block: int) -> dict[int, set[str]]:
        """The methods whose metrics are stored, for each replication of a block that has any."""
        case, rows = self.case, self.case.block_rows(block)
        found = {rows[at]: set(case.methods) for at in np.flatnonzero(self.done(block))}
        size, record = case.tiles.tile_methods, self.files.get("method_done")
        for start in range(0, len(case.stored_methods), size):
            methods = case.stored_methods[start : start + size]
            region = {"replication": rows, "method": range(start, start + len(methods))}
            with suppress(DamagedChunk):  # With no sound record, they are simply unfinished.
                for at, number in np.argwhere(record.read(region)) if record else ():
                    found.setdefault(rows[at], set()).add(methods[number])
        return found

    def lacking_methods(self) -> tuple[str, ...]:
        """Those of the case's methods that any replication lacks."""
        held = set(self.case.methods)
        for block in range(self.case.n_blocks):
            if not self.done(block).all():
                finished = self.finished_methods(block)
                held = held.intersection(
                    *(finished.get(r, ()) for r in self.case.block_rows(block))
                )
            if not held:
                break
        return tuple(method for method in self.case.methods if method not in held)

    def finished_blocks(self) -> Iterator[tuple[range, np.ndarray]]:
        """The replications of each block that has results, and which of them are finished."""
        for block in range(self.case.n_blocks):
            if (done := self.done(block)).any():
                yield self.case.block_rows(block), done

    def failures(self) -> Iterator[tuple[int, str]]:
        """Each replication whose last attempt failed, with the reason."""
        for block in range(self.case.n_blocks):
            rows, done = self.case.block_rows(block), self.done(block)
            if done.all():
                continue
            with suppress(DamagedChunk):  # With no sound record, they are simply unfinished.
                reasons = self.arrays["failure"].read({"replication": rows})
                failed = zip(rows, reasons, done, strict=True)
                yield from (
                    (row, reason) for row, reason, is_done in failed if reason and not is_done
                )

    def training(self, replication: int) -> Training:
        """A replication's design with its basis, from which its fit can be made again."""
        region = {"replication": range(replication, replication + 1)}
        x, y = (self.arrays[name].read(region)[0] for name in ("design_inputs", "design_output"))
        return self.case.training(x, y)


@dataclass(frozen=True)
class Store:
    path: Path
    attributes: dict[str, Any]  # those of the root group
    cases: dict[str, StoredCase]

    def __getitem__(self, name: str) -> StoredCase:
        if name not in self.cases:
            raise unknown("case", name, self.cases)
        return self.cases[name]

    def check_file(self, file: Path) -> None:
        """Raises `DamagedChunk` for a chunk that is corrupt, or missing though it was written."""
        stored = self.cases.get(file.parent.parent.name)
        array = stored.members.get(file.parent.name) if stored else None
        if not stored or not array or array.folder != file.parent or file.name[:2] != "c.":
            return  # Metadata, or the user's own.
        region = array.region_of(file)
        if (name := array.folder.name) in stored.files and not exists(file):
            rows = region["replication"]
            block = rows.start // stored.case.tiles.block_size
            if name == "done":  # It is written just after `failure`.
                is_lost = exists(stored.files["failure"].files(region)[0]) and not holder(self.path)
            elif name == "failure":
                is_lost = bool(stored.done(block).any())
            else:
                finished = stored.finished_methods(block)
                methods = {method for row in rows for method in finished.get(row, ())}
                held = variables.with_basis(stored.case, methods)
                is_lost = bool(held & variables.subjects_in(stored.case, name, region))
            if not is_lost:
                return
        array.read(region)


def read_store(store: str | Path) -> Store:
    path = Path(store).expanduser()
    if not exists(path):
        raise InputError(
            f"There is no store at {path}. `cpce run` makes one for a study and `cpce simulate` "
            "for a campaign, and a submitted job does when it starts."
        )
    attributes = root_attributes(path)
    if attributes is None:
        mend = "Name one that `cpce run` made."
        if read_campaign_store(path):
            mend = f"It holds a campaign's runs: make a model of them with `cpce fit {path}`."
        raise InputError(f"{path} is not the store of a study. {mend}")
    check_version(path, version := attributes["format_version"], FORMAT_VERSION)
    try:
        records = attributes["study"]["cases"].items()
        cases = {name: StoredCase(path, Case.from_record(name, each)) for name, each in records}
        if cases and version > max(each.case.format_version for each in cases.values()):
            raise KeyError("format_version")
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"The study recorded in {path / 'zarr.json'} is incomplete ({error}). "
            "Restore that file, or run the study into a new store."
        ) from None
    if not cases or not all(map(CASE_NAME.fullmatch, cases)):  # Names become paths.
        raise InputError(
            f"{path / 'zarr.json'} records the cases {list(cases)}, which no run can have "
            "written. Restore that file, or run the study into a new store."
        )
    return Store(path, attributes, cases)


def root_attributes(path: Path) -> dict[str, Any] | None:
    """None unless the path is the store of a study."""
    found = read_node(path).get("attributes")
    is_study = isinstance(found, dict) and found.get("format") == FORMAT
    return found if found and is_study and isinstance(found.get("format_version"), int) else None
