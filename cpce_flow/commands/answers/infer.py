"""The inputs that a file of measurements implies: the work of `cpce infer`."""

import csv
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpce_flow.commands.answers.question import Flags, ReadFlags, by_name
from cpce_flow.commands.design import check_csv_name, points_csv, save_design
from cpce_flow.commands.destination import check_destination
from cpce_flow.commands.model import TableModel
from cpce_flow.commands.parallel import each_warning_once
from cpce_flow.errors import Answer, InputError, check_share, counted
from cpce_flow.formats.labels import code_labels
from cpce_flow.formats.names import as_text, match_columns
from cpce_flow.formats.printing import records_text, text_table
from cpce_flow.formats.read import open_table, refuse_unread
from cpce_flow.formats.table import Reading, Table, check_size
from cpce_flow.inputs.nominal import unit_of
from cpce_flow.report.words import bar_cells, level_text, percentage
from cpce_flow.runs.units import written_unit
from cpce_flow.uq.inference.measured import Heading, Measurements, read_heading, usable_names
from cpce_flow.uq.inference.posterior import SAMPLES, Posterior
from cpce_flow.uq.propagation import BOUNDS
from cpce_flow.uq.sample_tables import Samples, samples_table
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.systems.scope import Scope


def infer_file(
    model_path: Path,
    source: str,
    errors: Sequence[str],
    flags: Flags,
    level: float,
    form: str,
    output: Path | None,
    force: bool,
) -> str:
    check_share("level", level)
    model = TableModel.load(model_path, Answer.STATISTICS)
    with each_warning_once():
        measured = read_measurements(model, source, errors, flags.reading, flags.read(model))
        if output is not None:
            check_csv_name(output, "The samples are")
            names, reads = measured.scope.scenario.names, [source, flags.inputs]
            is_own = partial(_holds_samples, names=names)
            check_destination(output, "earlier samples", is_own, reads=reads, force=force)
        found = (posterior := Posterior.of(measured)).dataset(level)
    if output is not None:
        table = samples_table(found.samples, labels := posterior.scenario.labels)
        rows = table.astype(str).to_dict("records")
        save_design(points_csv(posterior.names, labels, rows), output)
        print(f"Wrote {counted(len(table), 'sample')} to {output}.", file=sys.stderr)
    if form == "table":
        return "\n".join([*_tables(found, posterior), found.assumption])
    blank = dict.fromkeys(["statistic", "input", "output", "label", *BOUNDS])
    blank |= {"level": found.level, "consistent": bool(found.consistent)}
    records = [blank | record for record in _records(found, posterior)]
    return records_text(records, form, found.assumption)


def read_measurements(
    model: TableModel,
    source: str,
    errors: Sequence[str],
    reading: Reading,
    flags: ReadFlags,
    *,
    for_report: bool = False,
) -> Measurements:
    """A report's flags also serve its other questions, so there the prior takes just what suits."""
    with open_table(source, model.origin.extend(reading), len(model.outputs)) as table:
        given = flags.given._replace(inputs=flags.inputs_for(table.names))
        is_usable = not (for_report and isinstance(given.inputs, Samples))
        scenario = Scenario.of(model.fitted, given.inputs if is_usable else None, given.correlation)
        scenario = replace(scenario, strangers=()) if for_report else scenario
        scope = Scope.of(scenario, given.quantities)
        columns, heading = _columns(model, scope, table)
        parts, lines = [np.empty((0, len(columns)))], list[int]()
        for rows in table.blocks(list(columns.values()), 4096):
            rows = code_labels(table, columns, rows, scenario.labels)
            refuse_unread(table, list(columns.values()), rows)
            parts.append(rows.values)
            lines += rows.lines.tolist()
            check_size(table.source, len(lines), 1)
    frame = pd.DataFrame(np.concatenate(parts), columns=list(columns))
    for name in columns.keys() & scenario.labels.keys():
        frame[name] = frame[name].map(dict(enumerate(scenario.labels[name])))
    places = [f"{table.places([line])} of {table.source}" for line in lines]
    return Measurements.read(scope, frame, _read_errors(errors), places, heading)


def _columns(
    model: TableModel, scope: Scope, table: Table
) -> tuple[dict[str, int], Heading | None]:
    """The columns that are of use, by the model's names for them, and what any heading says."""
    if not table.has_header:
        return model.origin.locate(table, model.outputs), None
    found = match_columns(table, sorted(usable_names(scope)))
    for name, column in found.items():
        model.origin.check_unit(table, name, column)
        _check_heading(scope, table, name, column)
    known = {column: name for name, column in found.items()}
    names = [known.get(n, name) for n, name in enumerate(table.names)]
    heading = read_heading(scope, list(filter(None, names)), table.source)
    measured = (name for each in heading.columns for name in (each.name, each.axis))
    used = {*scope.scenario.names, *measured}
    return {name: n for n, name in enumerate(names) if name in used}, heading


def _check_heading(scope: Scope, table: Table, name: str, column: int) -> None:
    """Refuse a heading with another unit than the one that was declared for this name."""
    scenario, heading = scope.scenario, table.names[column]
    units = {name: unit_of(own) for name, own in scenario.distributions.items()}
    for each in scenario.model.runs.quantities:
        units |= {each.name: each.unit, each.axis: each.axis_unit}
    written = written_unit(heading)
    if written and heading != name and units.get(name) not in (None, "", written):
        raise InputError(
            f"{table.source}: {table.label(column)} is in {written}, and the model has {name!r} in "
            f"{units[name]}. Convert it, or mend the heading."
        )


def _read_errors(texts: Sequence[str]) -> dict[Any, str]:
    """From SD for all outputs, which gets the key None, or from OUTPUT=SD for one."""
    pairs = ((name.strip() or None, size) for name, _, size in (t.rpartition("=") for t in texts))
    return by_name("--error", pairs, "For one output, write OUTPUT=SD.")


def _holds_samples(path: Path, names: Sequence[str]) -> bool:
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            header, *rows = csv.reader(stream)
    except (OSError, ValueError, csv.Error):
        return False
    return len(rows) == SAMPLES and {*header} <= {*map(as_text, names)}


def _tables(found: xr.Dataset, posterior: Posterior) -> Iterator[str]:
    headings = ["estimate", f"{level_text(found.level)} interval"]
    priors, shares = posterior.prior_bars(found.level), posterior.label_shares
    cells = [
        [posterior.title(name), *bar_cells(bar), bar_cells(prior)[1]]
        for name, bar, prior in zip(posterior.names, found.parameter.values, priors, strict=True)
        if name not in shares
    ]
    if cells:
        yield text_table(["Input", *headings, "prior"], cells, words=1)
    for name, own in shares.items():
        cells = [[label, percentage(share)] for label, share in own.items()]
        yield text_table([name, "probability"], cells, words=1)
    if "error" in found:
        pairs = zip(found.output.values, found.error.values, strict=True)
        cells = [[name, *bar_cells(bar)] for name, bar in pairs]
        yield text_table(["Inferred error", *headings], cells, words=1)
    yield posterior.verdict


def _records(found: xr.Dataset, posterior: Posterior) -> Iterator[dict[str, Any]]:
    def bounds(bar: np.ndarray) -> dict[str, float]:
        return dict(zip(BOUNDS, bar.tolist(), strict=True))

    for name, bar in zip(posterior.names, found.parameter.values, strict=True):
        for label, share in posterior.label_shares.get(name, {}).items():
            yield {"statistic": "probability", "input": name, "label": label, "estimate": share}
        if name not in posterior.label_shares:
            yield {"statistic": "parameter", "input": name} | bounds(bar)
    if "error" in found:
        for name, bar in zip(found.output.values.tolist(), found.error.values, strict=True):
            yield {"statistic": "error", "output": name} | bounds(bar)
