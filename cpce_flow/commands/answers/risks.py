"""The probabilities of a system's failure as tables and records, for `propagate` and `optimize`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.formats.printing import text_table
from cpce_flow.report.words import bar_cells, level_text, yield_bar
from cpce_flow.uq.propagation import BOUNDS

_MOST_MODES, _MOST_INPUTS = 20, 10  # in a text


def risk_tables(found: xr.Dataset) -> Iterator[str]:
    heading = f"{level_text(found.level)} error bar"
    if "mode" in found.dims:
        names, bars = found["mode"].values, found.mode_probability.values
        shown = np.sort(np.argsort(-bars[:, 2], kind="stable")[:_MOST_MODES])
        cells = [[names[k], *bar_cells(bars[k])] for k in shown]
        lower, estimate, upper = yield_bar(system := found.system_failure_probability.values)
        if len(names) > 1:
            cells.append(
                [
                    f"any of {'these' if len(shown) == len(names) else f'all {len(names):,}'}",
                    *bar_cells(system),
                ]
            )
        cells.append(["yield", estimate, f"{lower} to {upper}"])
        yield text_table(["Failure", "probability", heading], cells, words=1)
    if "failure_if_halved" in found:
        names, bars = found["input"].values, found.failure_if_halved.values
        best = [j for j in np.argsort(bars[:, 1], kind="stable") if not np.isnan(bars[j, 1])]
        if cells := [[names[j], *bar_cells(bars[j])] for j in best[:_MOST_INPUTS]]:
            yield text_table(["With half the spread of", "probability", heading], cells, words=1)


def risk_records(found: xr.Dataset) -> Iterator[dict[str, Any]]:
    """A single limit has no modes. Its records all belong to an output, as programs expect."""
    kinds = {
        "system_failure_probability": "",
        "mode_probability": "mode",
        "failure_if_halved": "input",
    }
    for name, dim in kinds.items():
        if name in found and "mode" in found.dims:
            places = [{dim: each} for each in found[dim].values.tolist()] if dim else [{}]
            for place, bar in zip(places, found[name].values.reshape(-1, 3).tolist(), strict=True):
                yield {"statistic": name} | place | dict(zip(BOUNDS, bar, strict=True))
