"""Warnings of what is used as it stands, but may be something else."""

import numpy as np
import pandas as pd

from cpce_flow.errors import listed, option, warn
from cpce_flow.formats.names import words
from cpce_flow.formats.runs import screening
from cpce_flow.formats.runs.part import Part
from cpce_flow.formats.runs.relations import dependent_columns
from cpce_flow.formats.runs.states import hold_placeholders
from cpce_flow.formats.table import INPUT, Table


def warn_of_outputs_among_inputs(inputs: Part, x: pd.DataFrame) -> None:
    """Such an input makes the cross-validated error look fine, and the model useless."""
    table = inputs.table
    unmarked = [n for n, column in enumerate(inputs.columns) if table.marks.get(column) != INPUT]
    suspects = [n for n in unmarked if inputs.names[n] not in inputs.labels]
    if times := [inputs.names[n] for n in suspects if screening.is_run_time(inputs.names[n])]:
        warn(
            "column-role",
            f"{table.source}: {listed(times, repr)} is used as an input. If it is the time that "
            f"a run took, give it to {option('ignore')}.",
        )
    if not suspects:
        return
    # The indicators of labels come after the columns of `x`.
    parts = [x[name].cat.codes * 0 if name in inputs.labels else x[name] for name in x]
    indicators = [(name, label) for name, labels in inputs.labels.items() for label in labels[1:20]]
    parts += [x[name] == label for name, label in indicators]
    names = [*inputs.names, *(name for name, _ in indicators)]
    found = [
        f"{names[n]!r} follows almost exactly from "
        + listed(list(dict.fromkeys(names[k] for k in others)), repr, 6)
        for n, others in dependent_columns(np.column_stack(parts).astype(float), suspects).items()
    ]
    if found:
        more = f"; and so do {len(found) - 5} more" if len(found) > 5 else ""
        warn(
            "column-role",
            f"{table.source}: {'; '.join(found[:5])}{more}. Such a column is probably an output, "
            f"but is used as an input. Give an output to {option('target')} or "
            f"{option('ignore')}, or list the inputs in a file for {option('inputs')}.",
        )


def warn_of_flags_among_inputs(x: pd.DataFrame, y: pd.DataFrame, table: Table) -> None:
    """A `state` may be physical, so it stays an input even if it seems to mark crashes.

    Under any other name, a flag shows by a usual value and a rare one.
    """
    for name in x:
        counts = x[name].value_counts()
        is_named = words(name).split()[-1:] in (["state"], ["flag"], ["status"])
        is_rare = len(counts) == 2 and 1 < counts.min() < len(x) / 4
        if (is_named and len(counts) < 6) or is_rare:
            levels = {level: (x[name] == level).to_numpy() for level in x[name].unique()}
            for level, rows in levels.items():
                if not rows.all() and hold_placeholders(y.values[rows], y.values[~rows]):
                    warn(
                        "column-role",
                        f"{table.source}: {name!r} is used as an input, and where it is {level} an "
                        "output has just one value. If those runs crashed, give that value to "
                        f"{option('missing')} and the column to {option('ignore')}.",
                    )


def warn_of_a_row_of_headings(inputs: Part, outputs: Part) -> None:
    """A second row of headings may be zeros or number the columns, and so pass for a run."""
    zeros, cells = np.hstack([inputs.values, outputs.values]) == 0, inputs.rows.values
    are_zeros = min(zeros.shape) > 3 and zeros[0].all() and not zeros[1:].any()
    counts = min(cells.shape) > 2 and cells[0, 0] in (0, 1) and np.all(np.diff(cells[0]) == 1)
    are_numbers = counts and np.all(np.any(cells[1:] % 1 > 0, axis=1))
    if (are_zeros or are_numbers) and inputs.table.has_header:
        warn(
            "column-role",
            f"{inputs.table.source}: {inputs.table.places(inputs.rows.lines[:1])} holds only "
            f"{'zeros' if are_zeros else 'the numbers of the columns'}, and is used as a run. If "
            "it belongs to the header, remove it.",
        )


def warn_of_codes(part: Part, keep: np.ndarray) -> None:
    values, lines = part.values[keep], part.rows.lines[keep]
    found: dict[float, list[int]] = {}
    for n, column in enumerate(values.T):
        code = None if part.names[n] in part.labels else screening.suspicious_value(column)
        if code is not None:
            found.setdefault(code, []).append(n)
    for code, columns in found.items():
        rows = (values[:, columns] == code).any(axis=1)
        where = "every row" if rows.all() else part.table.places(lines[rows])
        shown = repr(code).removesuffix(".0")
        warn(
            "suspect-values",
            f"{part.table.source}: {shown} in {listed([part.names[n] for n in columns], repr, 10)} "
            f"({where}) looks like the code of a crashed run, but is used as a number. "
            f"To leave such rows out, give {option('missing')} {shown}.",
        )
