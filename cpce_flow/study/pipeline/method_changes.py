"""Joins the methods that a study lists to those that its store holds, whose numbers must stay."""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from cpce_flow.errors import InputError, warn
from cpce_flow.study.definition.case import FORMAT_VERSION, REFERENCE, Case
from cpce_flow.study.definition.fits import settle_solver
from cpce_flow.study.pipeline.metrics import Validation
from cpce_flow.study.pipeline.parts import Part, block_parts
from cpce_flow.study.pipeline.progress import Progress
from cpce_flow.study.pipeline.sampling import Failure
from cpce_flow.study.pipeline.user_intervals import run_user_method
from cpce_flow.study.results.store import StoredCase
from cpce_flow.study.results.variables import BOUNDS

# These keys bear on the methods beside them alone, and may change until one of those is stored.
OWN_KEYS = {
    "reference_points": (REFERENCE,),
    "calibration_share": ("split",),
    "folds": ("cv+", "adaptive"),
    "resamples": ("bootstrap",),
    "reselect": ("bootstrap",),
    "penalties": ("full-conformal-vote",),
    "grid_points": ("full-conformal-grid",),
}
_TOLERANCE = 1e-9  # An edited method must repeat what is stored to this share of its size.


def with_stored_settings(old: Case, new: Case) -> Case:
    """The new case, with the stored values of those settings that only its methods have moved."""
    if REFERENCE not in new.methods:
        new = replace(new, reference_points=old.reference_points)
        if new.data and old.reference_points and "validation_points" not in new.given:
            new = replace(new, validation_points=old.validation_points)
    unused = [key for key, users in OWN_KEYS.items() if not set(users) & set(new.methods)]
    kept = {key: value for key, value in vars(old.options).items() if key in unused}
    new = replace(new, options=replace(new.options, **kept))
    if not old.shared_by:
        return new
    with suppress(InputError):  # Then the keys have changed, which the caller finds.
        asked = replace(new.recipe, solver=new.asked_solver)
        shape = new.design_size, len(new.input_names), np.array(new.degree_caps)
        settled, stored = settle_solver(asked, new.options, old.shared_by, shape), old.recipe.solver
        # "auto" once stood for "bayes", so the file of such a store need not have changed.
        if settled == stored or (settled, stored) == ("auto", "bayes"):
            return replace(new, recipe=replace(new.recipe, solver=stored))
    return new


def join_methods(stored: StoredCase, new: Case) -> Case:
    """Stored methods keep their places and their fits, and new ones follow them."""
    old = stored.case
    kept = list(old.stored_methods)
    # A user's method that was tried in vain, and is now left out, leaves no trace.
    while kept and kept[-1] in old.user_methods and kept[-1] not in new.methods:
        if next(_stored_rows(stored, kept[-1]), None):
            break
        kept.pop()
    axis = (*kept, *(method for method in new.methods if method not in kept))
    left_out = [method for method in kept if method not in new.methods]
    whole = [method for method in left_out if _is_whole(stored, method, new.replications)]
    methods = tuple(method for method in axis if method in (*new.methods, *whole))
    user_methods = old.user_methods | new.user_methods
    joined = replace(
        new,
        methods=methods,
        stored_methods=axis,
        user_methods={method: user_methods[method] for method in axis if method in user_methods},
        fits=new.fits | old.fits,
        shared_by=old.shared_by or new.shared_by,
        format_version=old.format_version if methods == old.methods else FORMAT_VERSION,
    )
    _warn_of_fits(new, joined)
    for method in left_out:
        if method in whole:
            fate = "It is finished, so summaries and reports still show it."
        else:
            fate = "It is not computed further, and summaries and reports leave it out too."
        warn(
            "changed-store",
            f"Case {new.name!r} keeps the results of {method}, which `methods` leaves out. {fate}",
        )
    return joined


def _warn_of_fits(new: Case, joined: Case) -> None:
    for method, fit in new.fits.items():
        if joined.fits[method] != fit:
            warn(
                "changed-store",
                f"Case {new.name!r}: {method} was begun with {joined.fits[method]}, and goes on "
                f"so. Among these methods, a new store would give it {fit}.",
            )


def _is_whole(stored: StoredCase, method: str, replications: int) -> bool:
    case = replace(stored.case, replications=replications)
    for block in range(case.n_blocks):
        finished = stored.finished_methods(block)
        if not all(method in finished.get(row, ()) for row in case.block_rows(block)):
            return False
    return True


def check_edits(stored: StoredCase, new: Case) -> None:
    """An edited method must repeat its stored numbers, so mending one costs no finished work."""
    old = stored.case
    for label in (method for method in new.methods if method in old.stored_methods):
        before, after = old.user_methods.get(label), new.user_methods.get(label)
        if before == after:
            continue
        rows = _stored_rows(stored, label)
        checked = [*islice(rows, 1), *deque(rows, maxlen=1)]
        if before is None or after is None:
            change = "the name now stands for another kind of method"
        elif not checked:
            continue
        elif before.guarantee != after.guarantee:
            change = f"its guarantee was {before.guarantee}, and is now {after.guarantee}"
        else:
            change = next(filter(None, (_difference(new, label, *each) for each in checked)), "")
        if change:
            raise InputError(
                f"{stored.root} holds the case {new.name!r} with another method {label}: "
                f"{change}. Nothing was changed. Undo the edit, give -o a new store, or rename "
                "the function, which adds it beside the stored one."
            )
        warn(
            "changed-store",
            f"Case {new.name!r}: the code of {label} has changed. It repeats the stored numbers "
            f"of replication {' and '.join(str(row) for _, _, row in checked)}, so the run goes "
            "on. If it differs elsewhere, use a new store.",
        )


def _stored_rows(stored: StoredCase, label: str) -> Iterator[tuple[Progress, Part, int]]:
    """Each replication that has a user's method, with the part that computed it."""
    case = stored.case
    # A case that has lost replications still has their marks, which a later run would trust.
    marked = [int(folder.name) + 1 for folder in stored.private.glob("marks/[0-9]*")]
    case = replace(case, replications=max([case.n_blocks, *marked]) * case.tiles.block_size)
    for block in range(case.n_blocks):
        progress = Progress(StoredCase(stored.root, case), block)
        for part in filter(Part.is_first_tile, block_parts(case, block)[2]):
            yield from ((progress, part, r) for r in part.rows if label in progress.held(part, r))


def _difference(new: Case, label: str, progress: Progress, part: Part, row: int) -> str:
    """How the method now differs from a stored replication, or nothing if it repeats that."""
    stored = progress.stored
    place = stored.case.stored_methods.index(label)

    def read(name: str) -> np.ndarray:
        region = {"replication": range(row, row + 1), "method": range(place, place + 1)}
        return stored.files[name].read(region)[0]

    design, x = (read("design_inputs"), read("design_output")), read("validation_inputs")
    try:
        with threadpool_limits(1), redirect_stdout(sys.stderr):  # Workers round with one thread.
            found = run_user_method(new, label, design, x, False, row).values
    except Failure as failure:
        return f"in the stored replication {row}, {failure}"
    if label not in progress.vouches(part, row, BOUNDS[0]):  # Only their metrics are left.
        points = Validation(read("truth"), found["method_prediction"][0])
        (lower,), (upper,) = (found.pop(name) for name in BOUNDS)
        scores = points.score(lower, upper, np.array(new.levels))
        found |= {name: [scores[name]] for name in ("coverage", "interval_score", "width_median")}
    for name, (values,) in found.items():
        (expected,) = read(name)
        finite = expected[np.isfinite(expected)]
        slack = _TOLERANCE * np.ptp(finite) if finite.size else 0
        if not np.allclose(values, expected, rtol=_TOLERANCE, atol=slack, equal_nan=True):
            return f"it no longer gives the stored `{name}` of replication {row}"
    return ""
