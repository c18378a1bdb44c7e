"""Which changes to a case its store can take: those that leave every stored number true."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from cpce_flow.errors import InputError, warn
from cpce_flow.storage.chunks import DamagedChunk
from cpce_flow.study.definition.case import REFERENCE, Case
from cpce_flow.study.definition.keys import TILE_KEYS
from cpce_flow.study.pipeline.method_changes import (
    OWN_KEYS,
    check_edits,
    join_methods,
    with_stored_settings,
)
from cpce_flow.study.pipeline.parts import block_parts, read_mark, set_parts
from cpce_flow.study.pipeline.sampling import Failure, Sample, evaluate
from cpce_flow.study.results.store import Store, StoredCase

_SPOT_CHECKS = 25  # Points of each kind at which an edited model must repeat what is stored.
_FILE_KEYS = {"input_names": "inputs", "input_laws": "inputs", "correlation": "inputs"}
_METHOD_KEYS = ("methods", "stored_methods", "user_methods", "fits", "shared_by", "format_version")
_SAMPLES = {
    "design": ("design_inputs", "design_output"),
    "validation": ("validation_inputs", "truth"),
}


def reconcile(case: Case, store: Store) -> Case:
    """The case as the store will hold it: with its tiles, and losing no finished replication."""
    stored = store.cases.get(case.name)
    if stored is None:
        if twin := [name for name in store.cases if name.casefold() == case.name.casefold()]:
            raise InputError(f"{store.path} holds the case {twin[0]!r}. Rename {case.name!r}.")
        return case
    old = stored.case
    if case.as_asked and case.as_asked.digest == old.digest:
        warn(
            "changed-store",
            f"Case {case.name!r} was begun without the groups or the labels that its table has, "
            "and goes on so. To use them, give -o a new store.",
        )
        case = case.as_asked
    case = with_stored_settings(old, case)
    if change := _first_change(old, case) or _model_change(stored, case):
        raise InputError(
            f"{store.path} holds the case {case.name!r} with {change}. That would alter its "
            "numbers, so nothing was changed. Undo it, give -o a new store, or rename the case. "
            f'A new name draws new points, unless the case has streams = "{old.streams}".'
        )
    check_edits(stored, case)
    for key in (key for key in TILE_KEYS if key in case.given):
        if (kept := getattr(old.tiles, key)) != getattr(case.tiles, key):
            warn(
                "changed-store",
                f"Case {case.name!r} keeps {key} = {kept}: tiles are fixed once a case is stored.",
            )
    count = max(case.replications, _last_finished(stored, case.replications) + 1)
    if count > case.replications:
        warn(
            "changed-store",
            f"Case {case.name!r} keeps the {count:,} replications that it has in the store, "
            f"although replications is now {case.replications:,}.",
        )
    return join_methods(stored, replace(case, tiles=old.tiles, replications=count))


def _first_change(old: Case, new: Case) -> str | None:
    before, after = old.record(), new.record()
    free = {"replications", "digest", *asdict(old.tiles), *_METHOD_KEYS}
    free |= {key for key, users in OWN_KEYS.items() if not set(users) & set(old.stored_methods)}
    if not old.shared_by:  # No built-in method has used these yet.
        free |= {*asdict(old.recipe), *asdict(old.options)}
    if old.has_user_model and new.has_user_model:
        free.add("model")  # What counts is what it computes.
    if old.data and new.data:
        free.add("data")
        if new.grouped != old.grouped:
            return "other groups than it now has" if old.grouped else "no groups"
        if old.digest != new.digest:
            return f"other numbers than `data` now reads from {new.data}"
        if new.reference_points and not old.reference_points:
            return f"no method {REFERENCE}, which would take rows that its designs have used"
    for key in ("model", "data", *after):  # Causes before what follows from them.
        if key not in free and before[key] != after[key]:
            if key in _FILE_KEYS:
                return f"other `{_FILE_KEYS[key]}`"
            return f"`{key}` = {before[key]!r}, which is now {after[key]!r}"
    return None


def _model_change(stored: StoredCase, new: Case) -> str | None:
    """Mending a model that failed must not cost the replications that it did finish."""
    if not new.has_user_model or (stored.case.digest, stored.case.model) == (new.digest, new.model):
        return None
    checked = 0
    for x, y in _stored_samples(stored):
        try:
            is_same = np.allclose(evaluate(new, x), y, rtol=1e-12, atol=1e-12 * np.ptp(y))
        except Failure as failure:
            return f"another `model`: at a stored point, {failure}"
        if not is_same:
            return f"another `model`: {new.model} no longer gives the stored outputs"
        checked += len(y)
    if checked:
        warn(
            "changed-store",
            f"Case {new.name!r}: the model has been edited. It gives the stored outputs at "
            f"{checked} points, so the run goes on. If it differs elsewhere, use a new store.",
        )
    return None


def _stored_samples(stored: StoredCase) -> Iterator[Sample]:
    """Some points of a design, of a validation set and of each shared set."""
    for step in _SAMPLES:
        if sample := next(_replication_samples(stored, step), None):
            yield sample
    for step, array in stored.sets.items():
        for part in set_parts(stored, step):
            if read_mark(stored, part).done:
                table = array.read(part.region)[:_SPOT_CHECKS]
                yield table[:, :-1], table[:, -1]
                break


def _replication_samples(stored: StoredCase, step: str) -> Iterator[Sample]:
    for block in range(stored.case.n_blocks):
        finished = stored.finished_methods(block)
        for part in block_parts(stored.case, block)[0]:
            if part.step != step:
                continue
            if rows := set(part.rows) & {*finished, *read_mark(stored, part).done}:
                try:
                    x, y = (stored.arrays[name].read(part.region) for name in _SAMPLES[step])
                except DamagedChunk:
                    continue
                at = min(rows) - part.rows.start
                yield x[at, :_SPOT_CHECKS], y[at, :_SPOT_CHECKS]


def _last_finished(stored: StoredCase, wanted: int) -> int:
    case = stored.case
    for block in reversed(range(wanted // case.tiles.block_size, case.n_blocks)):
        if rows := stored.finished_methods(block):
            return max(rows)
    return -1
