"""The metrics of a tile, read from the store in pieces of bounded size."""

from collections import defaultdict
from typing import Any

import numpy as np

from cpce_flow.storage.chunks import Region
from cpce_flow.study.definition.case import Case
from cpce_flow.study.pipeline.costs import WORKING_VALUES
from cpce_flow.study.pipeline.metrics import METRICS, Validation
from cpce_flow.study.pipeline.parts import cut
from cpce_flow.study.results.store import StoredCase
from cpce_flow.study.results.variables import BOUNDS


def score_tile(
    stored: StoredCase, tile: range, methods: dict[int, tuple[str, ...]]
) -> dict[int, dict[str, Any]]:
    """The metrics of these methods, by replication. Each is judged with its own prediction."""
    if not methods:
        return {}
    case, files, region = stored.case, stored.files, {"replication": tile}
    truth = files["truth"].read(region)
    scores: dict[int, dict[str, Any]] = {row: defaultdict(list) for row in methods}
    # In format 1 all methods have the stored fit.
    predictions = files.get("method_prediction") or files["prediction"]
    for span in cut(range(len(case.stored_methods)), files["lower"].chunks[1]):
        sets = {}
        wanted = [(r, at) for at in span for r in methods if case.stored_methods[at] in methods[r]]
        if not wanted:
            continue
        chunk = {**region, "method": span}
        own = predictions.read(chunk).reshape(len(tile), -1, case.validation_points)
        own = np.broadcast_to(own, (len(tile), len(span), case.validation_points))
        for row, at in wanted:
            points = Validation(truth[row - tile.start], own[row - tile.start, at - span.start])
            sets[row, at] = points
            scores[row]["method_error"].append(points.error)
            scores[row]["validation_variance"] = points.variance
        found = _score_chunk(stored, chunk, sets)
        for row, at in wanted:
            for name, values in zip(METRICS, found[row, at], strict=True):
                scores[row][name].append(values)
    if fitted := [row for row in methods if set(methods[row]) & set(case.built_in)]:
        shared = files["prediction"].read(region)
        for row in fitted:
            at = row - tile.start
            scores[row]["validation_error"] = Validation(truth[at], shared[at]).error
    return scores


def _score_chunk(
    stored: StoredCase, chunk: Region, sets: dict[tuple[int, int], Validation]
) -> dict[tuple[int, int], np.ndarray]:
    """Shape (metrics, levels), for each replication and place of a method in one chunk."""
    case = stored.case
    scores = {key: np.empty((len(METRICS), len(case.levels))) for key in sets}
    for levels in _level_groups(case):
        lower, upper = (stored.files[name].read({**chunk, "level": levels}) for name in BOUNDS)
        for (row, place), points in sets.items():
            at = row - chunk["replication"].start, place - chunk["method"].start
            found = points.score(lower[at], upper[at], np.take(case.levels, levels))
            scores[row, place][:, levels] = [found[name] for name in METRICS]
    return scores


def _level_groups(case: Case) -> list[range]:
    """The levels whose bounds at all points are read together."""
    levels = range(len(case.levels))
    if case.tiles.tile_points == case.validation_points:
        return [levels]
    at_once = WORKING_VALUES // (case.tiles.tile_replications * case.validation_points)
    return cut(levels, max(1, at_once))
