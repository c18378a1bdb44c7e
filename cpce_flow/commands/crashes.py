"""Gather the crashed runs of the tables and the stores that `cpce fit` has read."""

from pathlib import Path

import numpy as np
import pandas as pd

from cpce_flow.campaign.results.plan import CALIBRATION, DESIGN
from cpce_flow.commands.campaign_runs import stored_purposes
from cpce_flow.errors import warn
from cpce_flow.formats.binary.campaign_store import read_campaign_store
from cpce_flow.formats.runs.complete import Runs
from cpce_flow.inputs.model import InputModel
from cpce_flow.runs.frames import read_points
from cpce_flow.runs.runs import Crashes


def read_crashes(
    parts: list[Runs], purposes: list[np.ndarray], inputs: InputModel
) -> Crashes | None:
    """`purposes` holds those of the finished runs of each table."""
    points, kinds = [], []
    for part, own in zip(parts, purposes, strict=True):
        (frame, kind), table = _crashed_rows(part, own), part.inputs.table
        frame = frame.reindex(columns=list(inputs.names))
        known = frame.replace([-np.inf, np.inf], np.nan).notna().all(axis=1).to_numpy()
        for name, labels in inputs.labels_by_name.items():
            known = known & frame[name].isin(labels).to_numpy()
        if not known.all():
            warn(
                "crashed-runs",
                f"{table.source}: the crashes on {table.places(frame.index[~known])} lack an "
                "input, or have a label that no finished run has. No probability counts them, so "
                "the risk is understated. Fill in those inputs, or declare all labels with "
                "--inputs.",
            )
        if known.any():
            points.append(read_points(frame[known], inputs))
            kinds.append(kind[known])
    drawn = CALIBRATION if CALIBRATION in np.concatenate(purposes) else DESIGN
    return Crashes(np.vstack(points), np.concatenate(kinds) != drawn) if points else None


def _crashed_rows(part: Runs, purposes: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The inputs of one table's crashed runs, and their purposes."""
    if (stored := read_campaign_store(Path(part.inputs.table.source))) is None:
        return part.crashed, np.full(len(part.crashed), purposes[0])
    runs = np.array(list(stored.failures), dtype=int)
    frame = pd.DataFrame(stored.read("inputs")[runs], runs, list(stored.inputs.names))
    for name, labels in stored.inputs.labels_by_name.items():
        frame[name] = np.array(labels, dtype=object)[frame[name].astype(int)]
    # A store's own purposes count, unless the command has given its runs another.
    is_own = np.array_equal(purposes, stored_purposes(stored, part.lines))
    return frame, stored_purposes(stored, runs) if is_own else np.full(len(runs), purposes[0])
