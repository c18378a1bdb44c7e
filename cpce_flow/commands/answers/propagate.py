"""Statistics of a saved model's outputs, with error bars: the work of `cpce propagate`."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpce_flow.commands.answers.thresholds import read_threshold
from cpce_flow.commands.model import TableModel
from cpce_flow.commands.parallel import each_warning_once
from cpce_flow.commands.predict import read_points
from cpce_flow.errors import Answer, InputError, counted, listed, warn
from cpce_flow.formats.inputs import declared_constants, inputs_table, read_inputs
from cpce_flow.formats.printing import Record, records_csv, records_json, text_table
from cpce_flow.formats.read import open_table
from cpce_flow.formats.table import Reading
from cpce_flow.report.threshold import Threshold
from cpce_flow.report.words import level_text, with_bar
from cpce_flow.uq.propagation import propagate
from cpce_flow.uq.statistics import STATISTICS

_MOST_NUMBERS = 50_000_000  # in a table of samples
_MOST_OUTPUTS, _FEW_OUTPUTS = 50, 10  # in a text; and if there are more
_BOUNDS = ("lower", "estimate", "upper")


def propagate_file(
    model_path: Path,
    *,
    inputs: str | None,
    quantiles: Sequence[float],
    below: str | None,
    above: str | None,
    level: float,
    form: str,
    reading: Reading,
) -> str:
    model = TableModel.load(model_path, Answer.STATISTICS)
    threshold = read_threshold(below, above, model.outputs)
    limits = {"below": None, "above": None} | (threshold.arguments if threshold else {})
    given: Any = None
    correlation, source = None, "the declared distributions"
    with each_warning_once():
        if inputs is not None and _declares_laws(Path(inputs)):
            given, correlation = _read_laws(model, Path(inputs))
            rest = len(model.inputs) - len(given)
            source = (
                f"the distributions of {inputs}"
                + f", and the model's for the other {rest}" * bool(rest)
            )
        elif inputs is not None:
            given = _read_samples(model, inputs, reading)
            source = f"{counted(len(given), 'sample')} from {inputs}"
        elif not model.fitted.inputs.is_declared:
            source = "distributions that are inferred from the runs"
        found = propagate(
            model.fitted, given, quantiles, **limits, level=level, correlation=correlation
        )
    if "output" not in found.dims:
        found = found.expand_dims(output=list(model.outputs))
    if form == "table":
        return _as_text(found, threshold, source)
    records = list(_records(found, threshold))
    if form == "csv":
        return records_csv(records)
    return records_json([{**record, "assumption": found.assumption} for record in records])


def _declares_laws(path: Path) -> bool:
    """By its name or, as `cpce fit` takes an inputs file of any name, by its start."""
    if path.suffix.lower() == ".toml" or not path.is_file():
        return path.suffix.lower() == ".toml"
    with path.open("rb") as file:
        return re.search(rb"""\blaw\s*=\s*["']""", file.read(2**16)) is not None


def _read_laws(model: TableModel, path: Path) -> tuple[dict[str, Any], pd.DataFrame | None]:
    if fixed := [name for name in declared_constants(inputs_table(path)) if name in model.inputs]:
        raise InputError(
            f"{path} makes {fixed[0]!r} a constant, and it is an input of the model. Give it a "
            "narrow distribution, or give a table of samples in which it has that value."
        )
    given = read_inputs(path)
    names, laws, matrix = list(given.names), given.by_name, given.correlation
    if laws is None:
        raise InputError(
            f"{path} names inputs, and gives them no distributions. Add those, or leave it out."
        )
    if strangers := [name for name in laws if name not in model.inputs]:
        raise InputError(
            f"{path}: {strangers[0]!r} is not among the model's inputs: "
            f"{listed(model.inputs, repr)}."
        )
    affected = slice(None) if matrix is not None else [model.inputs.index(name) for name in laws]
    if (model.fitted.inputs.rank_correlation - np.eye(len(model.inputs)))[affected].any():
        warn(
            "replaced-correlation",
            f"{path} declares correlations, which replace all of the model's."
            if matrix is not None
            else f"{path} declares no correlation, so the model's stay. To drop them all, give any "
            "pair the correlation 0.",
        )
    return laws, None if matrix is None else pd.DataFrame(matrix, names, names)


def _read_samples(model: TableModel, source: str, reading: Reading) -> np.ndarray:
    parts, gaps, size = [np.empty((0, len(model.inputs)))], [], 0
    with open_table(source, model.origin.extend(reading), len(model.inputs)) as table:
        columns = model.origin.locate(table, model.inputs, optional=model.constants)
        for rows in read_points(model, table, columns, 4096):
            lacking = np.isnan(rows.values).any(axis=1)
            parts.append(rows.values[~lacking])
            gaps += rows.lines[lacking].tolist()
            if (size := size + rows.values.size) > _MOST_NUMBERS:
                raise InputError(
                    f"{table.source} holds more than {_MOST_NUMBERS:,} numbers, which is the "
                    "limit. Give a random part of its rows, or the inputs' distributions."
                )
    x = np.concatenate(parts)
    if gaps:
        warn(
            "missing-values",
            f"{table.source}: left out {len(gaps):,} of {counted(len(gaps) + len(x), 'sample')}, "
            f"where an input is missing: {table.places(gaps[:40], len(gaps))}.",
        )
    model.fitted.region.check_support(x, model.inputs, "samples")
    return x


def _records(found: xr.Dataset, threshold: Threshold | None) -> Iterator[Record]:
    """One for each number with its bar. All have the same keys."""
    shared = {
        n: found[n].expand_dims(output=found["output"])
        for n in found.data_vars
        if "output" not in found[n].dims
    }
    found = found.assign(shared).transpose("output", ..., "bound")
    arrays = {str(name): found[name].values for name in found.data_vars}
    places = {
        dim: [{dim: each} for each in found[dim].values.tolist()]
        for dim in ("probability", "input")
    }
    blank = dict.fromkeys(["probability", "input", "below", "above"])
    last = {"level": found.level, "guarantee": found.guarantee}
    for j, output in enumerate(found["output"].values.tolist()):
        for name, values in arrays.items():
            statistic = STATISTICS[name]
            own: list[dict[str, Any]] = places[statistic.dims[0]] if statistic.dims else [{}]
            if statistic.needs_threshold and threshold:
                if threshold.output not in (None, output):
                    continue
                own = [place | {threshold.side: threshold.value} for place in own]
            for place, bar in zip(own, values[j].reshape(-1, 3), strict=True):
                first = {"output": output, "statistic": name.replace("quantiles", "quantile")}
                yield first | blank | place | dict(zip(_BOUNDS, bar.tolist(), strict=True)) | last


def _as_text(found: xr.Dataset, threshold: Threshold | None, source: str) -> str:
    names = found["output"].values.tolist()
    count = len(names) if len(names) <= _MOST_OUTPUTS else _FEW_OUTPUTS
    shown = set(np.linspace(0, len(names) - 1, count).round().astype(int).tolist())
    if threshold and threshold.output is not None:
        shown.add(names.index(threshold.output))
    heading = f"{level_text(found.level)} error bar"
    indices = {name: each.label for name, each in STATISTICS.items() if each.dims == ("input",)}
    parts = [f"Inputs: {source}.\n"]
    for j in sorted(shown):
        records = list(_records(found.isel(output=[j]), threshold))
        own = [[_label(r), *_cells(r)] for r in records if r["input"] is None]
        parts.append(text_table([names[j], "estimate", heading], own, words=1))
        pairs = zip(
            *([r for r in records if r["statistic"] == kind] for kind in indices), strict=True
        )
        cells = [[each[0]["input"], *chain(*map(_index_cells, each))] for each in pairs]
        headings = [
            "Sobol' indices",
            *(cell for kind in indices.values() for cell in (kind, heading)),
        ]
        parts.append(text_table(headings, cells, words=1))
    if len(shown) < len(names):
        parts.append(
            f"These are {len(shown)} of the {len(names):,} outputs. --format csv lists all."
        )
    return "\n".join([*parts, found.assumption])


def _label(record: Record) -> str:
    label = STATISTICS[record["statistic"].replace("quantile", "quantiles")].label
    if record["probability"] is not None:
        return f"{level_text(record['probability'])} {label}"
    limits = (
        f" {Threshold(side, record[side])}"
        for side in ("below", "above")
        if record[side] is not None
    )
    return label + "".join(limits)


def _cells(record: Record) -> list[str]:
    lower, estimate, upper = with_bar(*(record[bound] for bound in _BOUNDS))
    return [estimate, f"{lower} to {upper}"]


def _index_cells(record: Record) -> list[str]:
    if np.isnan(record["estimate"]):
        return ["withheld", ""]
    return [f"{record['estimate']:.3f}", f"{record['lower']:.3f} to {record['upper']:.3f}"]
