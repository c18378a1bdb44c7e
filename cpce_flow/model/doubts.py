"""The warnings of a fit that are about single runs: crashes, strays, and those set aside."""

import numpy as np

from cpce_flow.conformal.methods import METHODS
from cpce_flow.errors import listed, warn
from cpce_flow.model.crashes import crashes_text
from cpce_flow.model.model import Model
from cpce_flow.model.paths.residuals import STRAY, robust_deviation

# A stray is named if it makes up this share of the squared error, and if that error is at least
# that share of the variance.
_DOMINANT, _NOTABLE = 0.5, 0.01
# Among fewer runs than this, any one may stand out.
_FEWEST_RUNS = 15
# Each kind of warning is given for at most this many outputs.
_MOST_OUTPUTS = 5


def run_text(model: Model, row: int, output: int) -> str:
    """Name a run by its place in the user's table, if that is known, and by its output."""
    runs = model.runs
    value = f"{runs.outputs[output]!r} is {runs.y[row, output]:.6g}"
    return f"{runs.places[row]}, where {value}" if runs.places else f"the run where {value}"


def warn_of_runs(model: Model) -> None:
    runs = model.runs
    if model.crashes is not None:
        warn(
            "crashed-runs",
            f"{crashes_text(runs, model.inputs, model.crashes)}. Intervals and statistics speak "
            "for the runs that finish.",
        )
    for j, mask in list(model.outputs.set_aside.items())[:_MOST_OUTPUTS]:
        places = [runs.places[row] if runs.places else f"run {row}" for row in np.flatnonzero(mask)]
        warn(
            "runs-set-aside",
            f"The fit of {runs.outputs[j]!r} does without {len(places):,} of the chosen runs, "
            f"which would make it far worse elsewhere: {listed(places, most=5)}. The output may "
            "jump or bend sharply there. Failure probabilities still use them.",
        )
    for j, row in _strays(model):
        warn(
            "stray-run",
            f"One run is unlike the others, and makes up most of the error of the fit: "
            f"{run_text(model, row, j)}. If it went wrong, mark it as crashed. If it is right, the "
            "simulator behaves differently there: add runs like it.",
        )


def _strays(model: Model) -> list[tuple[int, int]]:
    """The outputs that have such a run, each with its number."""
    outputs, runs = model.outputs, model.runs
    suspects = (outputs.worst_shares > _DOMINANT) & (outputs.cv_errors > _NOTABLE)
    rows = np.arange(len(runs.x))[outputs.predictor.ranking.rows].ravel()
    # Only scaled errors tell a stray from a run that merely lies far out.
    if not (suspects.any() and METHODS[model.settings.method].scaled) or len(rows) < _FEWEST_RUNS:
        return []
    columns = np.argsort(-outputs.cv_errors * suspects, kind="stable")[
        : min(suspects.sum(), _MOST_OUTPUTS)
    ]
    y = model.transform.apply(runs.y[rows][:, columns])
    if (found := outputs.select(columns.tolist()).cross_validated(runs.x[rows], y)) is None:
        return []
    worst = np.argmax(np.abs(y - found.outputs_at(np.zeros_like(y))), axis=0)
    scores = np.abs(found.scores[worst, np.arange(len(columns))])
    is_stray = scores > STRAY * robust_deviation(found.scores)
    return list(zip(columns[is_stray].tolist(), rows[worst[is_stray]].tolist(), strict=True))
