"""Read a table of runs, and keep the rows that are complete."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from cpce_flow.errors import InputError, listed, option, warn
from cpce_flow.formats.read import read_table, refuse_unread
from cpce_flow.formats.runs import doubts, screening
from cpce_flow.formats.runs.groups import group_labels
from cpce_flow.formats.runs.pairing import Files, pair_rows
from cpce_flow.formats.runs.part import Part
from cpce_flow.formats.runs.roles import Choices, Roles, assign_roles
from cpce_flow.formats.runs.states import find_crashes
from cpce_flow.formats.table import Reading, Rows, Table, check_size
from cpce_flow.runs.runs import check_limits

_AS_WRITTEN = Reading()


@dataclass(frozen=True)
class Runs:
    """The complete rows of the chosen columns."""

    x: pd.DataFrame  # A column of labels is a Categorical of str.
    y: pd.DataFrame
    lines: np.ndarray  # Where each row stands in the file of the inputs
    inputs: Part
    outputs: Part
    unused: dict[str, str]  # Why each other column was passed over
    grouping: dict[str, int]  # The columns that were named as groups, in the file of the inputs
    crashed: pd.DataFrame  # The inputs of the runs that ended without a result, by their lines
    all_lines: np.ndarray  # Those of every run in the file of the inputs
    matched_by: tuple[str, ...]  # The columns of ids that paired it with the file of the outputs
    guessed: bool  # Whether the output was chosen among several columns by its place
    unasked: tuple[str, ...] = ()  # The inputs of labels that were taken up without being declared

    @property
    def codes(self) -> np.ndarray:
        """`x` as numbers, with each label's place among its categories."""
        columns = (self.x[name] for name in self.x)
        numbers = [c.cat.codes if c.dtype == "category" else c for c in columns]
        return np.column_stack(numbers).astype(float)

    @property
    def groups(self) -> np.ndarray | None:
        return group_labels(self.inputs.table, self.inputs.rows, self.grouping, self.lines)

    @property
    def left_out(self) -> np.ndarray:
        """The lines that are neither used nor crashes."""
        return np.setdiff1d(self.all_lines, [*self.lines, *self.crashed.index])


def read_runs(
    source: str | Path,
    *,
    targets: Sequence[str] = (),
    responses: str | Path | None = None,
    inputs: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    group: Sequence[str] = (),
    reading: Reading = _AS_WRITTEN,
    max_runs: float = math.inf,
    labels: bool = False,
    categorical: Collection[str] = (),
    wary: bool = False,
    constants: Collection[str] | None = None,
) -> Runs:
    """Read runs as `cpce fit` does.

    The outputs are `targets`, or else those that the format marks, all columns of `responses` or
    the last column. If the table speaks against that guess, a warning says so, and if `wary`, also
    if it does not confirm it. The inputs are `inputs`, or else the other number columns, less
    bookkeeping and those to `ignore`. Rows that agree in the columns of `group` belong together.

    With `labels`, a column of a few repeated labels is an input too. The `categorical` inputs are
    labels whatever their cells. Their categories are sorted, unless `categorical` is a mapping
    that gives them: then they keep that order, and any other label is an error.

    With `constants`, the names of the declared ones, the table may lack some `inputs`, provided
    that all its columns are accounted for.
    """
    files = read_run_files(source, responses, reading, max_runs)
    choices = Choices(targets, inputs, ignore, group, labels, categorical, wary, constants)
    roles = assign_roles(files, choices)
    x = roles.inputs
    check_size(x.table.source, 0, len(x.names))  # Only outputs may be as many as an array holds.
    check_limits(n_inputs=len(x.names))
    mend = f" If its cells are labels, declare it categorical in a file for {option('inputs')}."
    mend += "" if inputs else f" To do without the column, give {option('ignore')} and its name."
    runs = complete_runs(files, roles, ignore, mend)
    if inputs is None:
        doubts.warn_of_outputs_among_inputs(x, runs.x)
        doubts.warn_of_flags_among_inputs(runs.x, runs.y, x.table)
    for name in x.labels.keys() - choices.known.keys():  # A label may have left with its rows.
        runs.x[name] = runs.x[name].cat.remove_unused_categories()
    asked = {*(inputs or ()), *categorical}
    return replace(runs, unasked=tuple(name for name in x.labels if name not in asked))


def read_run_files(
    source: str | Path, responses: str | Path | None, reading: Reading, max_runs: float = math.inf
) -> Files:
    """The runs, and the responses if they have a file, less the totals below each."""
    if str(source) == str(responses) == "-":
        raise InputError(
            f"Standard input can hold the runs or {option('responses')}. Give one as a file."
        )
    runs = _without_totals(*read_table(source, reading, max_runs))
    if responses is None:
        return Files(runs, None, runs[1].lines)
    return pair_rows(
        runs, _without_totals(*read_table(responses, reading, max_runs, responses=True))
    )


def _without_totals(table: Table, rows: Rows) -> tuple[Table, Rows]:
    end = len(rows.lines) - screening.count_summary_rows(rows)
    if end == len(rows.lines):
        return table, rows
    warn(
        "summary-row",
        f"{table.source}: left out {table.places(rows.lines[end:])} as a summary of the runs.",
    )
    return table, rows.select(range(len(table.names)), end)


def complete_runs(files: Files, roles: Roles, ignore: Collection[str] = (), mend: str = "") -> Runs:
    """Keep the rows that did not crash and in which nothing is missing, and check their cells.

    A column to `ignore` marks no crash. A run that has all its inputs and lacks an output has
    crashed too.
    """
    marked, waiting = find_crashes(roles.inputs, roles.outputs, ignore)
    inputs, outputs = roles.inputs.only(~marked), roles.outputs.only(~marked)
    for part in (inputs, outputs):
        refuse_unread(part.table, part.columns, part.coded, mend if part is inputs else "")
    gaps = np.isnan(np.hstack([inputs.values, outputs.values]))
    keep = ~gaps.any(axis=1)
    if not keep.all():
        _report_gaps(inputs, outputs, gaps)
    for part in (inputs, outputs):
        doubts.warn_of_codes(part, keep)
    doubts.warn_of_a_row_of_headings(inputs, outputs)
    crashed = marked & ~waiting
    crashed[~marked] = ~keep & ~gaps[:, : len(inputs.names)].any(axis=1)
    x, y = inputs.frame(keep), outputs.frame(keep)
    return Runs(
        x,
        y,
        inputs.rows.lines[keep],
        inputs,
        outputs,
        roles.unused,
        roles.grouping,
        roles.inputs.only(crashed).as_written(),
        files.lines,
        tuple(inputs.table.names[n] or f"column {n + 1}" for n in files.keys),
        roles.guessed,
    )


def _report_gaps(inputs: Part, outputs: Part, gaps: np.ndarray) -> None:
    table, lost = inputs.table, gaps.any(axis=1)
    counts = zip([*inputs.names, *outputs.names], gaps.sum(axis=0), strict=True)
    columns = listed([f"{name!r} ({count})" for name, count in counts if count], most=10)
    if lost.all():
        raise InputError(
            f"{table.source} has no complete row. Values are missing in {columns}. Fill them in, "
            "or choose other columns."
        )
    warn(
        "missing-values",
        f"{table.source}: left out {lost.sum():,} of {len(gaps):,} rows for a missing value in "
        f"{columns}: {table.places(inputs.rows.lines[lost])}.",
    )
