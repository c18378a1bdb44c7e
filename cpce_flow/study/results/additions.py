"""Readies a stored case for more methods. A run may be killed at any write, and do it again."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cpce_flow.errors import warn
from cpce_flow.storage.files import update_file
from cpce_flow.study.definition.case import FORMAT_VERSION, Case
from cpce_flow.study.pipeline.parts import block_parts
from cpce_flow.study.pipeline.progress import Progress
from cpce_flow.study.results.store import StoredCase
from cpce_flow.study.results.variables import EXPANSION, labels

# Its intervals surround a fit to a part of the design, whose predictions format 1 did not keep.
UNRECORDED = "split"


def upgrade(stored: StoredCase, lease: Path) -> Case:
    """Writes the variables that format 1 lacks. They count once the root records the result."""
    case = replace(stored.case, format_version=FORMAT_VERSION)
    old, new = stored.files, StoredCase(stored.root, case).files
    is_known = np.array([method != UNRECORDED for method in case.methods])
    for block in range(case.n_blocks):
        progress = Progress(stored, block)
        _, _, tiles, (metrics,) = block_parts(case, block)
        for part in tiles:
            region = part.chunk_region(case)
            if any(EXPANSION in progress.held(part, row) for row in region["replication"]):
                shared = old["prediction"].read(region)[:, None]
                values = np.where(is_known[:, None], shared, np.nan)
                new["method_prediction"].write(region, values, lease)
        if progress.done:
            region = metrics.chunk_region(case)
            errors, done = (
                old[name].read(region)[:, None] for name in ("validation_error", "done")
            )
            new["method_error"].write(region, np.where(is_known, errors, np.nan), lease)
            new["method_done"].write(region, done.repeat(len(is_known), axis=1), lease)
    if not is_known.all():
        warn(
            "upgraded-store",
            f"Case {case.name!r} was begun by a release that kept no predictions of "
            f"{UNRECORDED}. In the stored replications, its `method_prediction` and "
            "`method_error` are NaN.",
        )
    return case


def reopen(stored: StoredCase, case: Case, lease: Path) -> None:
    """Labels the case's new methods, and takes `done` from each replication that lacks one."""
    methods = set(case.methods)
    if methods <= set(stored.case.methods):
        return
    for name, (array, values) in labels(stored.root, case).items():
        if name != "replication":  # The others only gain entries, which no reader sees yet.
            for path, content in array.encode({}, values).items():
                update_file(path, content, lease)
    for rows, done in stored.finished_blocks():
        size = stored.case.tiles.block_size
        finished, chunk = stored.finished_methods(rows.start // size), np.zeros(size, dtype=bool)
        chunk[: len(rows)] = done & [methods <= finished.get(row, set()) for row in rows]
        region = {"replication": range(rows.start, rows.start + size)}
        stored.files["done"].write(region, chunk, lease)
