"""The variables of a case: their names, meanings, shapes and chunks."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cpce_flow.storage.chunks import Array, Region
from cpce_flow.storage.lock import PRIVATE
from cpce_flow.study.definition.case import REFERENCE, Case

# Work is finished subject by subject. Each method is a subject, and these are the others.
COMMON = "<common>"  # what any method needs, such as the design
EXPANSION = "<expansion>"  # the stored fit, which comes with the first built-in method
DONE = "<done>"  # the verdict on a whole replication


@dataclass(frozen=True)
class Variable:
    step: str  # the step that writes it
    dims: str
    long_name: str
    kind: str = "float64"
    subject: str = COMMON  # unless it has the dimension `method`
    format_version: int = 1  # the first that has it


_BOUND = "replication method level point"
_METRIC = "replication method level"
_POINT = "replication point"

# A step writes its variables in this order, so `done` comes after all that it vouches for.
VARIABLES = {
    "design_inputs": Variable("design", "replication run input", "inputs of the design"),
    "design_output": Variable("design", "replication run", "output at the design"),
    "validation_inputs": Variable("validation", f"{_POINT} input", "validation inputs"),
    "truth": Variable("validation", _POINT, "output at the validation points"),
    "coefficients": Variable(
        "fit", "replication term", "coefficients of the expansion", subject=EXPANSION
    ),
    "selected": Variable(
        "fit", "replication term", "whether the solver kept the term", "bool", EXPANSION
    ),
    "n_terms": Variable("fit", "replication", "number of terms kept", "int64", EXPANSION),
    "reference_half_width": Variable(
        "fit", "replication level", "half-width of the reference", subject=REFERENCE
    ),
    "prediction": Variable("intervals", _POINT, "prediction of the expansion", subject=EXPANSION),
    "method_prediction": Variable(
        "intervals", "replication method point", "the method's own prediction", format_version=2
    ),
    "nearest_distance": Variable("intervals", _POINT, "standardised distance to the nearest run"),
    "lower": Variable("intervals", _BOUND, "lower bound of the prediction interval"),
    "upper": Variable("intervals", _BOUND, "upper bound of the prediction interval"),
    "coverage": Variable("metrics", _METRIC, "share of the validation points covered"),
    "width_median": Variable("metrics", _METRIC, "median normalised width"),
    "width_spread": Variable("metrics", _METRIC, "10% to 90% range of the normalised width"),
    "width_error_correlation": Variable("metrics", _METRIC, "rank correlation of width and error"),
    "interval_score": Variable("metrics", _METRIC, "mean interval score"),
    "unbounded_share": Variable("metrics", _METRIC, "share of intervals with an infinite bound"),
    "missed_share": Variable("metrics", _METRIC, "share of Brent searches that found no zero"),
    "guarantee": Variable("metrics", "replication method", "coverage guarantee", "string"),
    "seconds": Variable("metrics", "replication method", "processor time of fit and intervals"),
    "validation_error": Variable(
        "metrics", "replication", "relative mean squared error", subject=EXPANSION
    ),
    "method_error": Variable(
        "metrics",
        "replication method",
        "relative mean squared error of the method",
        format_version=2,
    ),
    "validation_variance": Variable("metrics", "replication", "variance of the truth"),
    "method_done": Variable(
        "metrics", "replication method", "whether the method is finished", "bool", format_version=2
    ),
    "failure": Variable("metrics", "replication", "why the replication failed", "string", DONE),
    "done": Variable("metrics", "replication", "whether the replication is finished", "bool", DONE),
}

_LABELS = {
    "replication": ("replication", "number of the replication", "int64"),
    "method": ("method", "interval method", "string"),
    "level": ("level", "target coverage", "float64"),
    "input": ("input", "name of the input", "string"),
    "terms": ("term input", "degree of each candidate term in each input", "int64"),
}
_LABEL_CHUNK = 2**16

BOUNDS = ("lower", "upper")


def with_basis(case: Case, methods: Iterable[str]) -> set[str]:
    """These methods, and the subjects that must be stored before any of them counts as stored."""
    subjects = set(methods)
    expansion = {EXPANSION} if subjects - case.user_methods.keys() else set()
    return subjects | {COMMON} | expansion if subjects else subjects


def subjects_in(case: Case, name: str, region: Region) -> set[str]:
    """The subjects whose values a variable has in this region."""
    if "method" not in VARIABLES[name].dims:
        return {VARIABLES[name].subject}
    return set(case.stored_methods[region["method"].start : region["method"].stop])


def sizes(case: Case) -> dict[str, int]:
    return {
        "replication": case.replications,
        "method": len(case.stored_methods),
        "level": len(case.levels),
        "point": case.validation_points,
        "run": case.design_size,
        "input": len(case.input_names),
        "term": len(case.terms),
    }


def variables(root: Path, case: Case) -> dict[str, Array]:
    """What the steps of a case write. Bounds that are not kept lie outside its Zarr group."""
    size, tiles = sizes(case), case.tiles
    by_block = size | {"replication": tiles.block_size, "method": tiles.tile_methods}
    by_tile = by_block | {"replication": tiles.tile_replications, "point": tiles.tile_points}
    if tiles.tile_points < case.validation_points:
        by_tile["method"] = 1  # The metrics then gather one method's points at a time.
    arrays, subjects = {}, with_basis(case, case.stored_methods) | {DONE}
    for name, variable in VARIABLES.items():
        if variable.subject not in subjects or variable.format_version > case.format_version:
            continue
        passing = name in BOUNDS and not case.keep_bounds
        folder = (private_folder(root, case) if passing else root / case.name) / name
        chunk = by_tile if "point" in variable.dims else by_block
        arrays[name] = _array(folder, variable.dims, size, chunk, variable.long_name, variable.kind)
    return arrays


def labels(root: Path, case: Case) -> dict[str, tuple[Array, np.ndarray]]:
    """The coordinates and the multi-indices, with their values."""
    values = {
        "replication": np.arange(case.replications),
        "method": np.array(case.stored_methods, dtype=object),
        "level": np.array(case.levels),
        "input": np.array(case.input_names, dtype=object),
        "terms": np.abs(case.terms),
    }
    size = sizes(case)
    chunk = size | {"replication": _LABEL_CHUNK, "method": case.tiles.tile_methods}
    return {
        name: (_array(root / case.name / name, dims, size, chunk, long_name, kind), values[name])
        for name, (dims, long_name, kind) in _LABELS.items()
        if name != "terms" or case.shared_by
    }


def shared_sets(root: Path, case: Case) -> dict[str, Array]:
    """The points that all replications share, by step. A row holds the inputs, then the output."""
    counts = {
        "reference-set": case.reference_points,
        "validation-set": case.validation_points if case.shared_validation else 0,
    }
    columns = len(case.input_names) + 1
    return {
        step: Array(
            private_folder(root, case) / step,
            ("point", "column"),
            (count, columns),
            (_set_chunk(case, count), columns),
            "float64",
        )
        for step, count in counts.items()
        if count
    }


def private_folder(root: Path, case: Case) -> Path:
    return root / PRIVATE / "cases" / case.name


def _set_chunk(case: Case, count: int) -> int:
    # A user's model may be costly, so even a small set is spread over many tasks.
    wanted = max(50, -(-count // 100)) if case.has_user_model else count
    return min(count, wanted, case.tiles.set_points)


def _array(
    folder: Path, dims: str, size: dict[str, int], chunk: dict[str, int], long_name: str, kind: str
) -> Array:
    names = tuple(dims.split())
    shape, chunks = (tuple(lengths[dim] for dim in names) for lengths in (size, chunk))
    return Array(folder, names, shape, chunks, kind, {"long_name": long_name})
