"""The next runs for a saved model, as a table: the work of `cpce suggest`."""

import sys
from pathlib import Path

import numpy as np

from cpce_flow.commands.answers.question import Flags
from cpce_flow.commands.design import check_design_file, points_csv, save_design
from cpce_flow.commands.model import TableModel
from cpce_flow.commands.parallel import each_warning_once
from cpce_flow.conformal.ranks import USUAL_LEVEL
from cpce_flow.errors import Answer, counted
from cpce_flow.uq.learning import next_runs


def suggest_file(
    model_path: Path,
    count: int,
    flags: Flags,
    output: Path | None,
    force: bool = False,
) -> None:
    """Write CSV to `output`, or to standard output."""
    model = TableModel.load(model_path, Answer.STATISTICS)
    if output is not None:
        columns = zip(model.inputs, model.fitted.runs.x.T, strict=True)
        made = {name: values for name, values in columns if name not in model.labels}
        check_design_file(output, model.inputs, force, made)
    with each_warning_once():
        points = next_runs(model.fitted, count, flags.read(model).given)
    text = runs_csv(model, points)
    if output is None:
        sys.stdout.write(text)
    else:
        save_design(text, output)
        print(f"Wrote {counted(len(points), 'point')} to {output}.", file=sys.stderr)
    needed = model.fitted.outputs.predictor.ranking.scores_needed(USUAL_LEVEL)
    print(
        "These points are chosen, not drawn: give their runs to cpce fit --chosen. For a "
        f"guarantee, make {needed} fresh random runs after the last batch (cpce design, with a "
        "new --seed), and give those to cpce fit --calibration.",
        file=sys.stderr,
    )


def runs_csv(model: TableModel, x: np.ndarray) -> str:
    whole = (model.fitted.runs.x % 1 == 0).all(axis=0)  # A count of bolts is written as one.

    def cell(j: int, value: float) -> str:
        if labels := model.fitted.inputs.labels.get(j):
            return labels[int(value)]
        return repr(int(value) if whole[j] and value % 1 == 0 else value)

    rows = [{name: cell(j, row[j]) for j, name in enumerate(model.inputs)} for row in x.tolist()]
    return points_csv(model.inputs, model.labels, rows)
