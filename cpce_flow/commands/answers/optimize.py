"""The best safe design for a saved model: the work of `cpce optimize`."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.commands.answers.question import Flags, read_probability, with_goal
from cpce_flow.commands.answers.risks import risk_records, risk_tables
from cpce_flow.commands.answers.suggest import runs_csv
from cpce_flow.commands.design import save_design
from cpce_flow.commands.destination import check_destination
from cpce_flow.commands.model import TableModel
from cpce_flow.commands.parallel import each_warning_once
from cpce_flow.errors import Answer, holding_warnings
from cpce_flow.formats.inputs import inputs_text
from cpce_flow.formats.printing import records_text, text_table
from cpce_flow.report.words import bar_cells, level_text
from cpce_flow.uq.design.optimization import optimize
from cpce_flow.uq.propagation import BOUNDS
from cpce_flow.uq.questions import Given
from cpce_flow.uq.scenario import Scenario

_MARK = "# Chosen by cpce optimize."


def optimize_file(
    model_path: Path,
    flags: Flags,
    probabilities: Sequence[str],
    level: float,
    form: str,
    output: Path | None,
    force: bool,
) -> str:
    model = TableModel.load(model_path, Answer.STATISTICS)
    if output is not None:
        check_destination(
            output, "an earlier design", _is_design, reads=[flags.inputs], force=force
        )
    with each_warning_once():
        given, probability = with_goal(
            model, flags.read(model).given, read_probability(probabilities)
        )
        found = optimize(model.fitted, given, probability, level)
    if output is not None and found.feasible:
        save_design(_inputs_file(model, given, found), output)
        print(f"Wrote the design to {output}.", file=sys.stderr)
    elif output is not None:
        print(f"{output} is not written, since no design can be shown safe.", file=sys.stderr)
    if form == "table":
        return "\n".join([*_tables(model, found), found.assumption])
    blank = dict.fromkeys(["statistic", "input", "mode", "run", *BOUNDS])
    blank |= {"level": found.adjusted_level, "feasible": found.feasible}
    records = [blank | record for record in (*_records(found), *risk_records(found))]
    return records_text(records, form, found.assumption)


def _is_design(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(_MARK.encode())


def _chosen(found: xr.Dataset) -> dict[str, float]:
    return dict(found.nominal.isel(input=found.chosen.values).to_series().items())


def _inputs_file(model: TableModel, given: Given, found: xr.Dataset) -> str:
    """It has all inputs that are declared, so that a campaign can confirm the design."""
    with holding_warnings():
        scenario = Scenario.of(model.fitted, given.inputs, given.correlation).at(_chosen(found))
    kept = [j for j, name in enumerate(scenario.names) if name in scenario.distributions]
    declared = {scenario.names[j]: scenario.distributions[scenario.names[j]] for j in kept}
    matrix = scenario.correlation[np.ix_(kept, kept)]
    is_needed = np.triu(matrix, 1).any() or model.fitted.inputs.whole.is_correlated
    text = inputs_text(declared, scenario.constants, matrix if is_needed else None)
    note = "# The inputs that came from samples have the model's distributions here.\n"
    return f"{_MARK}\n{note * bool(scenario.sampled)}{text}"


def _tables(model: TableModel, found: xr.Dataset) -> Iterator[str]:
    units = found.input_unit.to_series() if "input_unit" in found.coords else {}
    cells = [[n, f"{value:.10g} {units.get(n, '')}".strip()] for n, value in _chosen(found).items()]
    title = "Chosen design" if found.feasible else "Safest design, NOT shown safe"
    yield text_table([title, "nominal"], cells, words=1)
    found = found.assign_attrs(level=found.adjusted_level)
    if (what := found.objective.long_name).startswith("mean of"):
        headings = ["Objective", "estimate", f"{level_text(found.level)} error bar"]
        yield text_table(headings, [[what, *bar_cells(found.objective.values)]], words=1)
    yield from risk_tables(found)
    if "suggested" in found:
        x = found.suggested.values[:, : len(model.inputs)]
        yield f"Runs to make next:\n{runs_csv(model, x)}"


def _records(found: xr.Dataset) -> Iterator[dict[str, Any]]:
    for name, value in _chosen(found).items():
        yield {"statistic": "nominal", "input": name, "estimate": value}
    yield {"statistic": "objective"} | dict(
        zip(BOUNDS, found.objective.values.tolist(), strict=True)
    )
    if "suggested" in found:
        for (run, name), value in found.suggested.to_series().dropna().items():
            yield {"statistic": "suggested", "input": name, "run": run, "estimate": value}
