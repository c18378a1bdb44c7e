"""Statistics of a saved model's outputs, with error bars: the work of `cpce propagate`."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import xarray as xr

from cpce_flow.commands.answers.question import Flags
from cpce_flow.commands.answers.risks import risk_records, risk_tables
from cpce_flow.commands.model import TableModel
from cpce_flow.commands.parallel import check_workers, each_warning_once
from cpce_flow.errors import Answer
from cpce_flow.formats.printing import Record, records_text, text_table
from cpce_flow.numerics import evenly_spread
from cpce_flow.report.words import bar_cells, level_text
from cpce_flow.runs.curves import find_curves
from cpce_flow.uq.propagation import BOUNDS, propagate
from cpce_flow.uq.statistics import STATISTICS
from cpce_flow.uq.threshold import SIDES

_MOST_OUTPUTS, _FEW_OUTPUTS = 50, 10  # in a text; and if there are more


def propagate_file(
    model_path: Path,
    flags: Flags,
    quantiles: Sequence[float],
    level: float,
    form: str,
    workers: int | None,
) -> str:
    check_workers(workers)
    model = TableModel.load(model_path, Answer.STATISTICS)
    with each_warning_once(), joblib.parallel_config(n_jobs=workers):
        given, source, _ = flags.read(model)
        found = propagate(model.fitted, given, quantiles, level)
    own = found[[name for name in STATISTICS if name in found]]
    if "output" not in own.dims:
        own = own.expand_dims(output=list(model.outputs))
    if form == "table":
        tables = _tables(own, _shown(own, model, "mode" in found.dims))
        return "\n".join([f"Inputs: {source}.\n", *tables, *risk_tables(found), found.assumption])
    # Each record has the same keys. That for the mode comes last, and only if there are modes.
    blank = dict.fromkeys(["output", "statistic", "probability", "input", *SIDES, *BOUNDS])
    blank |= {"level": found.level, "guarantee": found.guarantee}
    blank |= {"mode": None} if "mode" in found.dims else {}
    records = [blank | record for record in (*_records(own), *risk_records(found))]
    return records_text(records, form, found.assumption)


def _records(found: xr.Dataset) -> Iterator[dict[str, Any]]:
    """One for each number of each output, with its bar."""
    arrays = {
        str(name): own.broadcast_like(found["output"]).transpose("output", ..., "bound").values
        for name, own in found.data_vars.items()
    }
    places = {
        dim: [{dim: each} for each in found[dim].values.tolist()]
        for dim in ("probability", "input")
    }
    sides = {s: found[s].broadcast_like(found["output"]).values for s in SIDES if s in found.coords}
    for j, output in enumerate(found["output"].values.tolist()):
        limits = {side: own[j].item() for side, own in sides.items() if not np.isnan(own[j])}
        for name, values in arrays.items():
            statistic = STATISTICS[name]
            own: list[dict[str, Any]] = places[statistic.dims[0]] if statistic.dims else [{}]
            if statistic.needs_threshold:
                if not limits:
                    continue
                own = [place | limits for place in own]
            for place, bar in zip(own, values[j].reshape(-1, 3), strict=True):
                first = {"output": output, "statistic": name.replace("quantiles", "quantile")}
                yield first | place | dict(zip(BOUNDS, bar.tolist(), strict=True))


def _shown(found: xr.Dataset, model: TableModel, has_modes: bool) -> list[int]:
    """The outputs that a text has room for, the quantities, and those that have their own limit.

    Where quantities or modes say what is wanted of the curves, their points are left out.
    """
    count, outputs = found.sizes["output"], np.arange(len(model.outputs))
    quantities = range(len(outputs), count)
    if quantities or has_modes:
        long = (c.columns for c in find_curves(model.fitted.runs) if len(c.columns) > _FEW_OUTPUTS)
        outputs = np.setdiff1d(outputs, np.concatenate([[], *long]))
    if len(outputs) > _MOST_OUTPUTS:
        outputs = outputs[evenly_spread(len(outputs), _FEW_OUTPUTS)]
    limited = found.get("failure_probability", found["mean"] * np.nan).notnull().any("bound").values
    named = np.flatnonzero(limited).tolist() if limited.sum() <= _FEW_OUTPUTS else []
    return sorted({*outputs.tolist(), *quantities, *named})


def _tables(found: xr.Dataset, shown: Sequence[int]) -> Iterator[str]:
    names, heading = found["output"].values.tolist(), f"{level_text(found.level)} error bar"
    indices = {name: each.label for name, each in STATISTICS.items() if each.dims == ("input",)}
    for j in shown:
        records = list(_records(found.isel(output=[j])))
        own = [[_label(r), *bar_cells([r[b] for b in BOUNDS])] for r in records if "input" not in r]
        unit = found["unit"].values[j] if "unit" in found.coords else ""
        title = f"{names[j]} ({unit})" if unit else names[j]
        yield text_table([title, "estimate", heading], own, words=1)
        pairs = zip(
            *([r for r in records if r["statistic"] == kind] for kind in indices), strict=True
        )
        cells = [[each[0]["input"], *chain(*map(_index_cells, each))] for each in pairs]
        headings = [
            "Sobol' indices",
            *(cell for kind in indices.values() for cell in (kind, heading)),
        ]
        yield text_table(headings, cells, words=1)
    if len(shown) < len(names):
        yield f"These are {len(shown)} of the {len(names):,} outputs. --format csv lists all.\n"


def _label(record: Record) -> str:
    label = STATISTICS[record["statistic"].replace("quantile", "quantiles")].label
    if "probability" in record:
        return f"{level_text(record['probability'])} {label}"
    limits = " or ".join(f"{side} {record[side]:.10g}" for side in SIDES if side in record)
    return f"{label} {limits}".strip()


def _index_cells(record: Record) -> list[str]:
    if np.isnan(record["estimate"]):
        return ["withheld", ""]
    return [f"{record['estimate']:.3f}", f"{record['lower']:.3f} to {record['upper']:.3f}"]
