"""Check a model's intervals on runs that it has not seen: the work of `cpce validate`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cpce_flow.commands.campaign_runs import count_chosen
from cpce_flow.commands.known_runs import read_test_runs
from cpce_flow.commands.model import TableModel, warn_of_extrapolation
from cpce_flow.commands.parallel import each_warning_once, in_order
from cpce_flow.conformal.metrics import coverage_interval, covered, interval_score
from cpce_flow.conformal.predictor import NONE
from cpce_flow.conformal.ranks import check_levels
from cpce_flow.errors import Answer, counted, warn
from cpce_flow.formats.printing import Record, records_csv, records_json, text_table
from cpce_flow.formats.table import Reading, Rows, Table
from cpce_flow.runs.structure import Codes, find_structure, without_pasted_rows

_CONFIDENCE = 0.95


def validate_files(
    model_path: Path,
    source: str,
    *,
    responses: str | None,
    group: Sequence[str] | None,
    levels: Sequence[float],
    joint: bool,
    confidence: float | None,
    reading: Reading,
) -> list[Record]:
    """One record for each output and level. A `group` of None declares that there are none.

    With `joint` there is one for each level, which counts the runs that are covered in all outputs.
    """
    levels = check_levels(levels)
    model = TableModel.load(model_path, Answer.INTERVALS)
    runs = read_test_runs(model, source, responses, reading, model.optional, group or ())
    if chosen := count_chosen(source):
        warn(
            "undrawn-runs",
            f"{source}: {chosen:,} of these runs were chosen and not drawn, so their coverage says "
            "little about that of new points.",
        )
    table, truth = runs.inputs.table, runs.y.to_numpy()
    given = Rows(runs.lines, runs.codes, ())
    model.leave_out(table, runs.inputs.names)
    x = model.points(table, runs.inputs.names, given).values
    _warn_of_seen_runs(model, table, np.hstack([x, truth]))
    groups = (
        np.arange(len(x))
        if group is None
        else find_groups(model, np.nan_to_num(x), truth, runs.groups)
    )
    weights = 1 / np.bincount(groups)[groups]

    def judge(block: slice) -> tuple[np.ndarray, int, bool]:
        """Sums over a block's points, shape (measures, levels, outputs), and its extrapolations."""
        found = model.bound(Rows(runs.lines[block], x[block], ()), levels, joint, confidence)
        low, high, y = found.lower, found.upper, truth[block, None]
        inside, unbounded = covered(low, high, y), np.isinf(high - low)
        if joint:
            inside = np.logical_and.reduce(inside, axis=-1, keepdims=True)
            unbounded = np.logical_or.reduce(unbounded, axis=-1, keepdims=True)
        weight = weights[block, None, None]
        measures = np.broadcast_arrays(
            inside,
            unbounded,
            weight * inside,
            weight * (high - low),
            weight * interval_score(low, high, y, np.array(levels)[:, None]),
            (found.prediction[:, None] - y) ** 2,
        )
        return np.sum(measures, axis=1), int(found.extrapolated.sum()), bool(found.unproven.any())

    size = model.block_size(levels)
    blocks = (slice(start, start + size) for start in range(0, len(x), size))
    totals, extrapolated, guarantee = np.zeros((6, len(levels), len(model.outputs))), 0, None
    with each_warning_once():
        for sums, count, unproven in in_order(judge, blocks, None):
            totals, extrapolated = totals + sums, extrapolated + count
            guarantee = NONE if unproven else guarantee
    warn_of_extrapolation(model, table, extrapolated, len(x))
    names, varies, n_groups = model.outputs, np.ptp(truth, axis=0) > 0, len(np.unique(groups))
    totals[-1] /= np.where(varies, truth.var(axis=0) * len(x), np.nan)
    if joint and len(names) > 1:
        error = totals[-1][:, varies].mean(axis=-1, keepdims=True) if varies.any() else np.nan
        names, totals = (f"all {len(names)} outputs",), totals.mean(axis=-1, keepdims=True)
        totals[-1] = error
    return [
        {"output": output, "level": level, "guarantee": guarantee or model.guarantee}
        | _measures(totals[:, i, j].tolist(), len(x), n_groups)
        | {"extrapolated": extrapolated, "groups": n_groups}
        for j, output in enumerate(names)
        for i, level in enumerate(levels)
    ]


def find_groups(
    model: TableModel, x: np.ndarray, y: np.ndarray, declared: np.ndarray | None
) -> np.ndarray:
    """Those declared; or else by the inputs that grouped the fit; or else those that are found."""
    if declared is not None:
        return declared
    if shared := list(model.fitted.runs.structure.shared):
        return Codes.of(x[:, shared]).points
    if len(without_pasted_rows(x, y)) < len(x):
        return Codes.of(x).points
    found = find_structure(x, y, None).groups
    return np.arange(len(x)) if found is None else found


def _warn_of_seen_runs(model: TableModel, table: Table, rows: np.ndarray) -> None:
    fitted = {row.tobytes() for row in model.runs}
    if seen := sum(row.tobytes() in fitted for row in rows):
        warn(
            "seen-runs",
            f"{table.source}: the model was fitted to {seen:,} of these {len(rows):,} runs, so the "
            "figures flatter it. Validate on runs that it has not seen.",
        )


def _measures(totals: list[float], rows: int, n_groups: int) -> dict[str, float]:
    """Each group counts once, with the share of its rows that are covered."""
    rows_covered, unbounded, hits, width, score, relative_error = totals
    hits = min(round(hits, 9), n_groups)
    lower, upper = coverage_interval(hits, n_groups, _CONFIDENCE)
    return {
        "rows": rows,
        "covered": int(rows_covered),
        "coverage": hits / n_groups,
        "coverage_lower": lower,
        "coverage_upper": upper,
        "width": width / n_groups,
        "interval_score": score / n_groups,
        "relative_error": relative_error,
        "unbounded": int(unbounded),
    }


def _as_table(records: Sequence[Record]) -> str:
    headings = ["output", "level", "coverage", f"{_CONFIDENCE:.0%} confidence", "width"]
    cells = [
        [
            record["output"],
            str(record["level"]),
            f"{record['coverage']:.3f}",
            f"{record['coverage_lower']:.3f} to {record['coverage_upper']:.3f}",
            *(f"{record[key]:.4g}" for key in ("width", "interval_score")),
            f"{record['relative_error']:.3g}".replace("nan", "-"),
        ]
        for record in records
    ]
    first = records[0]
    grouped = f" in {counted(first['groups'], 'group')}" * (first["groups"] < first["rows"])
    return (
        f"{counted(first['rows'], 'row')}{grouped}, {first['extrapolated']:,} extrapolated. "
        f"Guarantee: {first['guarantee']}.\n\n"
        f"{text_table([*headings, 'interval score', 'relative error'], cells, words=1)}"
        "Width and interval score are means, in the output's units. Lower is better.\n"
        "The relative error is the mean squared error over the output's variance."
    )


FORMATS = {"table": _as_table, "csv": records_csv, "json": records_json}
