"""What a worker runs: parts of a case, each from the store and into it."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from cpce_flow.conformal.methods import warm_up
from cpce_flow.storage.chunks import DamagedChunk
from cpce_flow.storage.marks import Mark
from cpce_flow.study.definition.case import REFERENCE, Case
from cpce_flow.study.pipeline.parts import (
    Part,
    Piece,
    Result,
    block_parts,
    mark_path,
    read_mark,
    with_notes,
)
from cpce_flow.study.pipeline.progress import Progress
from cpce_flow.study.pipeline.sampling import Failure, draw_points
from cpce_flow.study.pipeline.steps import STEPS, Lacking
from cpce_flow.study.results.store import StoredCase, read_store
from cpce_flow.study.results.variables import BOUNDS
from cpce_flow.surrogate.recipe import Recipe

# A part that runs for longer saves the replications that it has, so that a costly model or a
# short-lived worker loses little.
CHECKPOINT_SECONDS = 10.0


@dataclass
class Receipt:
    finished: int = 0  # replications
    failures: dict[int, str] = field(default_factory=dict)  # all that its metrics left unfinished
    warnings: set[str] = field(default_factory=set)
    damage: str | None = None  # why the task, or one before it, stopped short


@dataclass(frozen=True)
class Task:
    """One with no parts only gathers the receipts of a case's shared sets."""

    root: Path
    lease: Path
    case: Case
    parts: tuple[Part, ...]
    seconds: float  # as the cost model has it

    @property
    def stage(self) -> str:
        steps = {part.step for part in self.parts}
        if not steps & {"fit", "intervals", "metrics"}:
            return "sample"
        return steps.pop() if len(steps) == 1 else "block"

    def __str__(self) -> str:
        more = f" and {len(self.parts) - 1} more" if len(self.parts) > 1 else ""
        return f"{next(iter(self.parts), 'the shared sets')}{more}, in case {self.case.name!r}"

    def __call__(self, *earlier: Receipt) -> Receipt:
        """Computes what the marks show to be missing, so running it again costs nothing."""
        stored = StoredCase(self.root, self.case)
        receipt = Receipt(damage=next((each.damage for each in earlier if each.damage), None))
        try:
            for part in () if receipt.damage else self.parts:
                if part.is_shared:
                    _sample_set(stored, part, self.lease)
                else:
                    _run_part(stored, part, self.lease, receipt)
        except DamagedChunk as error:
            receipt.damage = str(error)
        return receipt


def load_kernels(store: Path) -> None:
    """Compiles the kernels of a store's cases, unless they are cached for this processor."""
    for stored in read_store(store).cases.values():
        _warm(stored.case, stored.case.built_in)


def _warm(case: Case, methods: Iterable[str]) -> None:
    for method in methods:
        _warm_method(case.settings(method).recipe, method)


@cache
def _warm_method(recipe: Recipe, method: str) -> None:
    warm_up(recipe, [] if method == REFERENCE else [method])


def _sample_set(stored: StoredCase, part: Part, lease: Path) -> None:
    mark = read_mark(stored, part).settled(lease)
    if mark.done or mark.failed:
        return
    try:
        x, y = draw_points(stored, part.step.removesuffix("-set"), None, part.region["point"])
    except Failure as failure:
        mark.failed[0] = str(failure)
    else:
        stored.sets[part.step].write(part.region, np.column_stack([x, y]), lease)
        mark.done[0] = {}
    mark.write(mark_path(stored, part), lease)


def _run_part(stored: StoredCase, part: Part, lease: Path, receipt: Receipt) -> None:
    case, progress = stored.case, Progress(stored, part.block(stored.case))
    mark = progress.mark(part).settled(lease)
    rows = {row: progress.lacking(part, row) for row in part.rows if row not in mark.failed}
    rows = {row: subjects for row, subjects in rows.items() if subjects}
    if not rows:
        return
    wanted = {subject for subjects in rows.values() for subject in subjects}
    if part.step == "intervals":  # Loading kernels is no part of a method's time.
        _warm(case, wanted.intersection(case.built_in))
    pieces = [piece for piece in part.pieces(stored) if piece.subjects & wanted]
    chunks = [(piece, _load(progress, part, piece)) for piece in pieces]
    for result in _with_checkpoints(STEPS[part.step](progress, part, rows), part):
        if result is not None:
            _place(case, result, rows, chunks)
            _note(case, result, mark)
            receipt.warnings.update(result.warnings)
            continue
        for piece, values in chunks:
            piece.array.write(piece.region, values, lease)
        if part.step != "metrics":  # Its marks are the variables `method_done` and `done`.
            mark.write(mark_path(stored, part), lease)
    if part.step == "metrics":
        receipt.finished += len(rows) - len(mark.failed)
        receipt.failures |= mark.failed
        if not case.keep_bounds:
            _drop_bounds(stored, part.block(case))


def _load(progress: Progress, part: Part, piece: Piece) -> np.ndarray:
    """What the chunks hold that must be kept. Chunks that hold nothing may not exist."""
    rows = piece.region["replication"]
    is_stored = any(piece.subjects & progress.vouches(part, row, piece.name) for row in rows)
    return piece.array.read(piece.region) if is_stored else piece.array.blank(piece.region)


def _with_checkpoints(results: Iterator[Result], part: Part) -> Iterator[Result | None]:
    """The results, with None wherever those so far are to be saved."""
    is_saved, deadline = True, time.monotonic() + CHECKPOINT_SECONDS
    for result in results:
        yield result
        # The reference treats a block's fits as one batch, and its rounding depends on the batch.
        if is_saved := part.step != "fit" and time.monotonic() > deadline:
            yield None
            deadline = time.monotonic() + CHECKPOINT_SECONDS
    if not is_saved:
        yield None


def _place(
    case: Case, result: Result, rows: Lacking, chunks: list[tuple[Piece, np.ndarray]]
) -> None:
    """Copies into the chunks those values of a result that its replication lacks."""
    for piece, values in chunks:
        if (value := result.values.get(piece.name)) is None:
            continue
        at = result.row - piece.region["replication"].start
        if "method" in piece.region:
            for method, each in zip(result.methods, value, strict=True):
                if method in piece.subjects:
                    place = case.stored_methods.index(method) - piece.region["method"].start
                    values[at, place] = each
        elif piece.subjects.intersection(rows[result.row]):
            values[at] = value


def _note(case: Case, result: Result, mark: Mark) -> None:
    row = result.row
    if result.failure is None:
        mark.done[row] = with_notes(case, mark.done.get(row, {}), result)
    else:
        mark.failed[row] = "; ".join(filter(None, [mark.failed.get(row), result.failure]))


def _drop_bounds(stored: StoredCase, block: int) -> None:
    for part in block_parts(stored.case, block)[2]:
        mark_path(stored, part).unlink(missing_ok=True)
        for name in BOUNDS:
            for path in stored.files[name].files(part.region):
                path.unlink(missing_ok=True)
