"""From a saved model, and any runs that were held back, to its page."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.commands.answers.question import Flags
from cpce_flow.commands.known_runs import read_held_back
from cpce_flow.commands.model import TableModel, warn_of_extrapolation
from cpce_flow.commands.parallel import each_warning_once
from cpce_flow.commands.validate import find_groups
from cpce_flow.conformal.metrics import covered
from cpce_flow.conformal.ranks import check_levels
from cpce_flow.errors import InputError, keeping_warnings, kept_warnings, warn
from cpce_flow.formats.table import Reading, Rows
from cpce_flow.model.diagnostics import USUAL_LEVEL
from cpce_flow.model.validation import Check, checked_levels
from cpce_flow.report.model.findings import examine
from cpce_flow.report.model.outputs import examined_columns
from cpce_flow.report.model.page import write_report
from cpce_flow.report.page import prepare_destinations
from cpce_flow.report.threshold import Threshold


def report_model(
    path: Path,
    output: Path,
    *,
    figures: Path | None,
    level: float | None,
    runs: str | None,
    responses: str | None,
    below: Sequence[str],
    above: Sequence[str],
    say: Callable[[str], None],
    **reading: Any,
) -> None:
    (level,) = check_levels(USUAL_LEVEL if level is None else level)
    if responses is not None and runs is None:
        raise InputError("--responses holds the outputs of --runs. Give that too.")
    whole = TableModel.load(path)
    goal = whole.fitted.source.get("goal") or {}
    goal = goal if goal.get("output") in whole.outputs else {}
    given = Flags(below=below, above=above).read(whole)[0]
    limits = [(side, own) for side in ("below", "above") for own in getattr(given, side)]
    if len(limits) > 1:
        raise InputError("Give --below or --above, and not both.")
    threshold = Threshold.of_goal(goal)
    for side, own in limits:
        threshold = (
            Threshold(side, *next(iter(own.items()))[::-1])
            if isinstance(own, dict)
            else Threshold(side, own)
        )
    prepare_destinations(path, "model", output, figures)
    columns = examined_columns(whole.fitted, threshold.output if threshold else None)
    model = TableModel(whole.fitted.select(columns.tolist()))
    with each_warning_once(), keeping_warnings():
        held_back = None
        if runs is not None:
            held_back = _held_back(
                whole, model, columns, runs, responses, Reading(**reading), level
            )
        say("Working out the statistics")
        found = examine(model.fitted, len(whole.outputs), level, threshold, held_back, goal)
        name = path.resolve().name.removesuffix(".zarr")
        write_report(found, name, [*map(str, kept_warnings())], output, figures, say)


def _held_back(
    whole: TableModel,
    model: TableModel,
    columns: np.ndarray,
    source: str,
    responses: str | None,
    reading: Reading,
    level: float,
) -> Check:
    """`model` has only those `columns` of the `whole` one's outputs."""
    runs = read_held_back(whole, source, responses, reading, whole.constants)
    table, truth = runs.inputs.table, runs.y.to_numpy()[:, columns]
    x = model.points(table, runs.inputs.names, Rows(runs.lines, runs.codes, ())).values
    seen = {row.tobytes() for row in model.runs}
    new = np.array([row.tobytes() not in seen for row in np.hstack([x, truth])])
    if not new.any():
        raise InputError(
            f"{table.source}: the model was fitted to all these runs, so they cannot test it. "
            "Give runs that it has not seen, or leave --runs out."
        )
    if not new.all():
        warn(
            "seen-runs",
            f"{table.source}: the model was fitted to {np.sum(~new):,} of these {len(new):,} runs. "
            f"Only the other {new.sum():,} count as held back.",
        )
    declared = None if runs.groups is None else runs.groups[new]
    groups = find_groups(model, x[new], truth[new], declared)
    check = _judged(model, Rows(runs.lines[new], x[new], ()), truth[new], groups, level)
    warn_of_extrapolation(model, table, check.extrapolated, len(check.truth))
    return check


def _judged(
    model: TableModel, rows: Rows, truth: np.ndarray, groups: np.ndarray, level: float
) -> Check:
    others = [each for each in checked_levels(level)[1:] if not model.shortfall(each)]
    levels: Sequence[float] = (level, *others)
    prediction, lower, upper = np.empty((3, *truth.shape))
    inside, extrapolated = np.empty((len(levels), *truth.shape), dtype=bool), 0
    for start in range(0, len(truth), size := model.block_size(levels)):
        block = slice(start, start + size)
        found = model.bound(Rows(rows.lines[block], rows.values[block], ()), levels, False, None)
        prediction[block], lower[block] = found.prediction, found.lower[:, 0]
        upper[block], extrapolated = found.upper[:, 0], extrapolated + found.extrapolated.sum()
        inside[:, block] = covered(found.lower, found.upper, truth[block, None]).swapaxes(0, 1)
    bounded = np.array([not model.shortfall(each) for each in levels])
    return Check(
        "Held-back runs",
        rows.values,
        truth,
        prediction,
        lower,
        upper,
        tuple(levels),
        inside,
        bounded,
        np.unique(groups, return_inverse=True)[1],
        extrapolated=int(extrapolated),
    )
