"""The five steps of a replication. Each reads from the store what the earlier ones wrote."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpce_flow.conformal.paper.reference import reference_half_widths
from cpce_flow.errors import InputError
from cpce_flow.execution.user_code.function import describe_error
from cpce_flow.storage.chunks import DamagedChunk
from cpce_flow.study.definition.case import REFERENCE, Case
from cpce_flow.study.pipeline.intervals import point_pieces, predict, total_accounts
from cpce_flow.study.pipeline.metrics import nearest_distance
from cpce_flow.study.pipeline.parts import (
    Part,
    Result,
    block_parts,
    cut,
    read_mark,
    set_parts,
)
from cpce_flow.study.pipeline.progress import Progress
from cpce_flow.study.pipeline.sampling import (
    Failure,
    Sample,
    design_groups,
    draw_design,
    draw_points,
)
from cpce_flow.study.pipeline.tile_metrics import score_tile
from cpce_flow.study.pipeline.user_intervals import run_user_method
from cpce_flow.study.results.store import StoredCase
from cpce_flow.study.results.variables import COMMON, EXPANSION, with_basis
from cpce_flow.surrogate.expansion import Expansion, orthonormal_expansion
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.training import Training

Lacking = dict[int, list[str]]  # The subjects that a step is to compute, by replication.


def design(progress: Progress, part: Part, rows: Lacking) -> Iterator[Result]:
    def draw(row: int) -> Result:
        x, y = draw_design(progress.stored, row)
        return Result(row, {"design_inputs": x, "design_output": y})

    return (_sampled(draw, row, "in the design") for row in rows)


def validation(progress: Progress, part: Part, rows: Lacking) -> Iterator[Result]:
    stored, points = progress.stored, part.region["point"]
    shared = None
    if stored.case.shared_validation:
        if fault := _set_fault(stored, "validation-set"):
            return (Result(row, failure=fault) for row in rows)
        table = stored.sets["validation-set"].read({"point": points})
        shared = table[:, :-1], table[:, -1]

    def draw(row: int) -> Result:
        x, y = shared or draw_points(stored, "validation", row, points)
        return Result(row, {"validation_inputs": x, "truth": y})

    return (_sampled(draw, row, "in the validation set") for row in rows)


def fit(progress: Progress, part: Part, rows: Lacking) -> Iterator[Result]:
    stored, case = progress.stored, progress.stored.case
    ready = _ready(progress, part.needs(case), rows)
    if not ready:
        return
    referenced = [row for row in ready if REFERENCE in rows[row]]
    if referenced and (fault := _set_fault(stored, "reference-set")):
        yield from (Result(row, failure=fault) for row in ready)
        return
    designs = _read_designs(stored, part.rows)
    numbers = {term.tobytes(): number for number, term in enumerate(case.terms)}
    surrogates: dict[int, Surrogate] = {}

    def learn(row: int) -> Result:
        runs = *designs[row], design_groups(stored, row)
        training = case.training(*runs)
        if row in referenced:
            is_shared = case.fit(REFERENCE) == case.fit()
            surrogates[row] = (training if is_shared else case.training(*runs, REFERENCE)).surrogate
        return _expansion(case, row, training, numbers) if EXPANSION in rows[row] else Result(row)

    results = (_guarded(learn, row, "the fit") for row in ready)
    yield from _with_reference(stored, list(results), surrogates) if referenced else results


def intervals(progress: Progress, part: Part, rows: Lacking) -> Iterator[Result]:
    stored, case = progress.stored, progress.stored.case
    design, fit, *samples = part.needs(case)
    sampled = _ready(progress, [design, samples[0]], rows)
    if not sampled:
        return
    designs = _read_designs(stored, part.rows)
    x = stored.files["validation_inputs"].read(part.region)
    fitted, whole = _ready(progress, [fit], sampled), _ready(progress, samples, sampled)

    def built_in(methods: tuple[str, ...], row: int) -> Result:
        training = case.training(*designs[row], design_groups(stored, row))
        half_width = None
        if REFERENCE in methods:
            half_width = _read_row(stored, "reference_half_width", row)
        lacking, points = replace(case, methods=methods), x[row - part.rows.start]
        return predict(lacking, training, points, half_width, row, EXPANSION not in rows[row])

    def own(label: str, row: int) -> Result:
        points, groups = x[row - part.rows.start], design_groups(stored, row)
        if len(samples) > 1:
            points = _read_row(stored, "validation_inputs", row)
        has_groups = groups is not None and groups.max() + 1 < len(groups)
        return run_user_method(case, label, designs[row], points, has_groups, row)

    for row in sampled:
        if COMMON in rows[row]:
            runs, points = designs[row][0], x[row - part.rows.start]
            pieces = point_pieces(len(points), len(runs))
            distance = np.concatenate([nearest_distance(runs, points[piece]) for piece in pieces])
            yield Result(row, {"nearest_distance": distance}, {"methods": []})
        if row in fitted and (methods := tuple(m for m in case.built_in if m in rows[row])):
            yield _guarded(partial(built_in, methods), row, "the intervals")
        for label in case.user_methods if row in whole else ():
            if label in rows[row]:
                yield _guarded(partial(own, label), row, f"the method {label}")


def metrics(progress: Progress, part: Part, rows: Lacking) -> Iterator[Result]:
    """Scores each method that has all its bounds, also where another method has failed."""
    stored, case = progress.stored, progress.stored.case
    earlier = [each for stage in block_parts(case, part.block(case))[:-1] for each in stage]
    for tile in cut(part.rows, case.tiles.tile_replications):
        histories = {
            row: {each: progress.lacking(each, row) for each in earlier if row in each.rows}
            for row in tile
            if row in rows
        }
        faults = {row: _first_fault(progress, row, history) for row, history in histories.items()}
        methods = {row: _bounded(case, rows[row], history) for row, history in histories.items()}
        scores = score_tile(stored, tile, {row: each for row, each in methods.items() if each})
        for row, history in histories.items():
            if scored := methods[row]:
                notes = [progress.mark(each).done.get(row, {}) for each in history]
                values = scores[row] | total_accounts(case, scored, notes)
                yield Result(row, values | {"method_done": [True] * len(scored)}, methods=scored)
            fault = faults[row]
            yield Result(row, {"failure": fault or "", "done": not fault}, failure=fault)


STEPS: dict[str, Callable[[Progress, Part, Lacking], Iterator[Result]]] = {
    step.__name__: step for step in (design, validation, fit, intervals, metrics)
}


def _sampled(draw: Callable[[int], Result], row: int, where: str) -> Result:
    try:
        return draw(row)
    except Failure as failure:
        return Result(row, failure=f"{where}, {failure}")


def _guarded(compute: Callable[[int], Result], row: int, what: str) -> Result:
    """One design may defeat the numerics. That is recorded, and costs no other replication."""
    try:
        return compute(row)
    except (Failure, InputError) as failure:
        return Result(row, failure=str(failure))
    except (ArithmeticError, ValueError, RuntimeError) as error:
        return Result(row, failure=f"{what} raised {describe_error(error)}")


def _ready(progress: Progress, needs: list[Part], rows: Iterable[int]) -> list[int]:
    return [row for row in rows if not any(progress.lacking(each, row) for each in needs)]


def _set_fault(stored: StoredCase, step: str) -> str | None:
    for part in set_parts(stored, step):
        if failed := read_mark(stored, part).failed:
            return f"in {part}, {failed[0]}"
    return None


def _first_fault(progress: Progress, row: int, history: dict[Part, list[str]]) -> str | None:
    for part in (part for part, lacking in history.items() if lacking):
        if row not in progress.mark(part).failed:
            raise DamagedChunk(f"The record of {part} is lost.")
        return progress.mark(part).failed[row]
    return None


def _bounded(case: Case, wanted: list[str], history: dict[Part, list[str]]) -> tuple[str, ...]:
    """Those of the wanted methods for which no earlier part lacks anything."""
    lacking = {subject for subjects in history.values() for subject in subjects}
    return tuple(m for m in case.methods if m in wanted and not with_basis(case, [m]) & lacking)


def _read_designs(stored: StoredCase, rows: range) -> dict[int, Sample]:
    region = {"replication": rows}
    x, y = (stored.files[name].read(region) for name in ("design_inputs", "design_output"))
    return dict(zip(rows, zip(x, y, strict=True), strict=True))


def _read_row(stored: StoredCase, name: str, row: int) -> np.ndarray:
    return stored.files[name].read({"replication": range(row, row + 1)})[0]


def _expansion(case: Case, row: int, training: Training, numbers: dict[bytes, int]) -> Result:
    """The fit on the case's list of terms, whose positions are `numbers`."""
    if not np.isfinite(training.surrogate.coefficients).all():
        raise Failure("the fit gave coefficients that are not finite")
    found = Expansion.as_fitted(training.surrogate)
    if training.recipe.is_free:
        found = orthonormal_expansion(training.surrogate, training.marginals(case.distributions))
    positions = [numbers.get(term.tobytes(), -1) for term in found.terms]
    count = {"n_terms": len(positions)}
    if -1 in positions:
        warning = (
            f"Case {case.name!r}: in some designs the automatic degree goes beyond `terms`, as "
            "they lack values of an input or pick among many inputs. Their `coefficients` are NaN "
            "and their `selected` false; predictions, bounds and metrics are sound. A fixed "
            "degree avoids that."
        )
        return Result(row, count, warnings=(warning,))
    coefficients, selected = np.zeros(len(numbers)), np.zeros(len(numbers), dtype=bool)
    coefficients[positions], selected[positions] = found.coefficients, True
    return Result(row, {"coefficients": coefficients, "selected": selected} | count)


@dataclass(frozen=True)
class _ReferenceSet:
    """Read chunk by chunk, as often as it is iterated."""

    stored: StoredCase

    def __iter__(self) -> Iterator[Sample]:
        for part in set_parts(self.stored, "reference-set"):
            table = self.stored.sets[part.step].read(part.region)
            yield table[:, :-1], table[:, -1]


def _with_reference(
    stored: StoredCase, results: list[Result], surrogates: dict[int, Surrogate]
) -> Iterator[Result]:
    fitted = [result for result in results if not result.failure and result.row in surrogates]
    rows = {result.row for result in fitted}
    yield from (result for result in results if result.row not in rows)
    if not fitted:
        return
    case, started = stored.case, time.thread_time()
    half_widths = reference_half_widths(
        [surrogates[result.row] for result in fitted],
        _ReferenceSet(stored),
        case.reference_points,
        case.levels,
    )
    notes = {"seconds": (time.thread_time() - started) / len(fitted)}
    for result, half_width in zip(fitted, half_widths, strict=True):
        values = result.values | {"reference_half_width": half_width}
        yield replace(result, values=values, notes=notes)
