"""Finds the chunks that a store has lost, and marks them to be computed again."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cpce_flow.errors import RunError
from cpce_flow.storage.chunks import Array, DamagedChunk, Region
from cpce_flow.storage.files import exists
from cpce_flow.storage.lock import locked
from cpce_flow.study.pipeline.parts import Part, Piece, block_parts, mark_path, read_mark, set_parts
from cpce_flow.study.pipeline.progress import Progress
from cpce_flow.study.results.additions import UNRECORDED
from cpce_flow.study.results.prepare import describe_store
from cpce_flow.study.results.store import StoredCase, read_store

_MAY_BE_BLANK = "method_prediction", UNRECORDED


@dataclass(frozen=True)
class Verification:
    restored: list[Path]  # metadata and coordinates, which the root alone gives again
    damaged: list[Path]

    def raise_damage(self) -> None:
        if self.damaged:
            raise RunError("The store has lost results. Run the study again to compute them.")


def verify_store(path: str | Path, say: Callable[[str], None]) -> Verification:
    with locked(read_store(path).path, say) as lease:
        store = read_store(path)
        cases = store.cases.values()
        restored = describe_store(store.path, store.attributes, (s.case for s in cases), lease)
        return Verification(restored, [file for stored in cases for file in verify_case(stored)])


def verify_case(stored: StoredCase, blocks: Iterable[int] | None = None) -> list[Path]:
    """Reads what these blocks claim to hold, and returns the files that were not sound.

    The caller holds the lock. Only the part that wrote such a file is marked, with the metrics
    of its block: the other parts would come out the same.
    """
    damaged = []
    for part in set_parts(stored):
        if read_mark(stored, part).done and (
            found := _unsound(stored.sets[part.step], part.region)
        ):
            mark_path(stored, part).unlink()
            damaged += found
    for block in range(stored.case.n_blocks) if blocks is None else blocks:
        damaged += _verify_block(stored, block)
    return damaged


def _verify_block(stored: StoredCase, block: int) -> list[Path]:
    progress = Progress(stored, block)
    *parts, metrics = (part for stage in block_parts(stored.case, block) for part in stage)
    found = {part: _check_part(progress, part) for part in parts}
    damaged = [path for paths in found.values() for path in paths]
    pieces = list(metrics.pieces(stored))
    verdicts = _files(pieces, "done") + _files(pieces, "failure")
    for piece in pieces:
        files = verdicts if piece.name in ("done", "failure") else _files([piece], piece.name)
        if _vouched(progress, metrics, piece) or any(map(exists, files)):
            damaged += _unsound(piece.array, piece.region)
    if damaged:
        # `done` goes first: if this is cut short, no finished replication rests on a bad chunk.
        for path in verdicts + _files(pieces, "method_done"):
            path.unlink(missing_ok=True)
        for part in (part for part in parts if found[part]):
            mark_path(stored, part).unlink(missing_ok=True)
        for path in damaged:
            path.unlink(missing_ok=True)  # Readers then see fill values, and no error.
    return damaged


def _files(pieces: list[Piece], name: str) -> list[Path]:
    return [path for each in pieces if each.name == name for path in each.array.files(each.region)]


def _vouched(progress: Progress, part: Part, piece: Piece) -> list[tuple[int, str]]:
    """Each replication and subject whose values the piece must hold."""
    held = ((row, progress.vouches(part, row, piece.name)) for row in part.rows)
    return [(row, subject) for row, subjects in held for subject in subjects & piece.subjects]


def _check_part(progress: Progress, part: Part) -> list[Path]:
    methods, damaged = progress.stored.case.stored_methods, []
    for piece in part.pieces(progress.stored):
        if not (vouched := _vouched(progress, part, piece)):
            continue
        filled: list[tuple[int, ...]] = []
        for row, subject in vouched:
            if piece.name == "coefficients" or (piece.name, subject) == _MAY_BE_BLANK:
                continue
            span = piece.region.get("method")
            place = (methods.index(subject) - span.start,) if span else ()
            filled.append((row - part.rows.start, *place))
        damaged += _unsound(piece.array, piece.region, filled)
    return damaged


def _unsound(array: Array, region: Region, filled: Iterable[tuple[int, ...]] = ()) -> list[Path]:
    """The region's files if they do not decode, or are blank at an index that is `filled`."""
    try:
        values = array.read(region)
        if array.kind != "float64" or not any(np.isnan(values[at]).any() for at in filled):
            return []
    except DamagedChunk:
        pass
    return array.files(region)
