"""From files of runs to a saved model: the work of `cpce fit`."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from cpce_flow.campaign.results.plan import CALIBRATION, CHOSEN, DESIGN
from cpce_flow.commands.campaign_runs import (
    kept_inputs,
    own_coarse_runs,
    refuse_chosen,
    stored_purposes,
    target_columns,
    unlike_fact,
    warn_of_design,
)
from cpce_flow.commands.crashes import read_crashes
from cpce_flow.commands.describe import declared_facts, facts, outputs_table
from cpce_flow.commands.destination import check_destination
from cpce_flow.commands.known_runs import read_known_runs
from cpce_flow.commands.model import TableModel, refuse_nonpositive
from cpce_flow.commands.origin import Origin
from cpce_flow.commands.parallel import check_workers
from cpce_flow.conformal.ranks import USUAL_LEVEL
from cpce_flow.errors import counted, keeping_warnings, kept_warnings, listed, warn
from cpce_flow.formats.binary.campaign_store import StoredRuns, read_campaign_store
from cpce_flow.formats.inputs import read_inputs
from cpce_flow.formats.runs.complete import Runs, read_runs
from cpce_flow.formats.table import Reading
from cpce_flow.inputs.distributions import in_logarithm
from cpce_flow.inputs.model import InputModel, warn_of_extras
from cpce_flow.inputs.nominal import unit_of
from cpce_flow.model.crashes import crashes_text
from cpce_flow.model.diagnostics import model_facts
from cpce_flow.model.fitting import fit
from cpce_flow.model.model import Model
from cpce_flow.model.saved import folder
from cpce_flow.model.settings import Settings
from cpce_flow.runs import tables
from cpce_flow.runs.runs import MAX_RUNS
from cpce_flow.runs.units import has_unit, written_unit

_WORTH_A_WORD = 1_000  # From this many output values on, a fit may take a while.


@keeping_warnings()
def fit_files(
    source: str,
    destination: Path,
    *,
    targets: Sequence[str],
    responses: str | None,
    inputs_file: Path | None,
    ignore: Sequence[str],
    group: Sequence[str] | None,
    calibration: str | None,
    chosen: Sequence[str],
    coarse: str | None,
    workers: int | None,
    reading: Reading,
    settings: Mapping[str, Any],
    force: bool = False,
) -> str:
    """Fit with the estimator's `settings`, save the model, and return an account of it.

    A `group` of None declares that there are none.
    """
    check_workers(workers)
    reads = source, responses, inputs_file, calibration, *chosen, coarse
    check_destination(
        destination, "a saved model", folder.is_model, reads=reads, force=force, writes_folder=True
    )
    if not _is_in_the_way(destination):
        folder.check_destination(destination)
    stored = read_campaign_store(Path(source))
    declared = _inputs(inputs_file, stored, ignore)
    names, distributions = list(declared.names) or None, declared.by_name
    runs = read_runs(
        source,
        targets=target_columns(stored, targets) if stored else targets,
        responses=responses,
        inputs=names,
        ignore=target_columns(stored, ignore) if stored else ignore,
        group=group or (),
        reading=reading,
        max_runs=MAX_RUNS,
        labels=distributions is None,
        categorical=declared.labels_by_name,
        wary=True,
        constants=declared.constants if distributions else None,
    )
    if lacking := [name for name in distributions or () if name not in runs.inputs.names]:
        warn_of_extras(lacking, runs.inputs.table.source)
        declared = declared.running(runs.inputs.names)
    origin, parts = Origin.of_runs(runs, reading, names or ()), [runs]
    _compare_units(runs, declared)
    if stored:
        origin = replace(origin, goal=stored.goal, quantities=stored.quantities)
        coarse = coarse or own_coarse_runs(stored, runs.outputs.names, settings)
        group = None if stored.goal and not group else group  # A goal's runs are never grouped.
    purposes = [stored_purposes(stored, runs.lines) if stored else np.full(len(runs.x), DESIGN)]
    for file in chosen:
        parts += [_more_runs(file, "chosen", runs, origin, ignore, reading)]
        # These runs may have been picked in view of a store's calibration runs, which then no
        # longer calibrate.
        purposes[0] = np.where(purposes[0] == CALIBRATION, DESIGN, purposes[0])
        purposes += [np.full(len(parts[-1].x), CHOSEN)]
    if calibration is not None:
        refuse_chosen(calibration)
        parts += [_more_runs(calibration, "calibration", runs, origin, ignore, reading)]
        purposes += [np.full(len(parts[-1].x), CALIBRATION)]
    cheap = None if coarse is None else _more_runs(coarse, "coarse", runs, origin, ignore, reading)
    for part in parts if cheap is None else [*parts, cheap]:
        _check_values(part, declared.by_name)
    x, y = (pd.concat(frames) for frames in zip(*((p.x, p.y) for p in parts), strict=True))
    purpose = np.concatenate(purposes)
    if y.size >= _WORTH_A_WORD:
        print(
            f"Fitting {counted(y.shape[1], 'output')} to {counted(len(y), 'run')}.", file=sys.stderr
        )
    arranged, inputs = tables.read_runs(
        x,
        y.iloc[:, 0] if y.shape[1] == 1 else y,
        declared if distributions else None,
        groups=False if group is None else _groups(parts, calibration is not None),
        calibration=purpose == CALIBRATION if CALIBRATION in purpose else None,
        chosen=purpose == CHOSEN,
        coarse=None if cheap is None else (cheap.x, cheap.y),
        places=[
            f"{p.inputs.table.places([line])} of {p.inputs.table.source}"
            for p in parts
            for line in p.lines
        ],
    )
    inputs = replace(inputs, constants=declared.constants)
    crashed = read_crashes(parts, purposes, inputs)
    arranged = replace(arranged, quantities=stored.described if stored else (), crashed=crashed)
    if stored and calibration is None and not chosen:
        warn_of_design(stored, purpose)
    with joblib.parallel_config(n_jobs=workers):
        fitted = fit(arranged, inputs, Settings.of(settings))
        model = TableModel(replace(fitted, source=asdict(origin)))
    if shortfall := model.shortfall(USUAL_LEVEL):
        warn(
            "too-few-runs",
            f"Bounds will be infinite: {shortfall}. Add more, or predict at a lower --level.",
        )
    _save(replace(model.fitted, warnings=kept_warnings()), destination)
    account = _table_facts(parts, cheap, len(model.fitted.runs.x))
    account += [*declared_facts(model), *model_facts(model.fitted)]
    if (zone := model.fitted.crashes) is not None:
        unlike = unlike_fact(stored) if stored else ""
        account.insert(
            1, ("Crashes", f"{crashes_text(arranged, inputs, zone)}. {unlike}".strip(" ."))
        )
    account.append(("Saved", str(destination)))
    return f"{facts(account)}\n\n{outputs_table(model)}"


def _is_in_the_way(path: Path) -> bool:
    return path.exists() and not folder.is_model(path)


def _save(model: Model, path: Path) -> None:
    """What `--force` replaces stays in place until the model has been written whole."""
    if not _is_in_the_way(path):
        folder.save(model, path)
        return
    with folder.replacing(path) as draft:
        folder.save(model, draft)


def _more_runs(
    source: str, kind: str, runs: Runs, origin: Origin, ignore: Sequence[str], reading: Reading
) -> Runs:
    hint = f" A file of {kind} runs needs their inputs and their outputs."
    columns = runs.inputs.names, runs.outputs.names
    labels = {name: list(runs.x[name].cat.categories) for name in runs.inputs.labels}
    return read_known_runs(
        source, None, origin, *columns, labels=labels, ignore=ignore, reading=reading, hint=hint
    )


def _inputs(file: Path | None, stored: StoredRuns | None, ignore: Sequence[str]) -> InputModel:
    if file is not None:
        return read_inputs(file)
    return InputModel(()) if stored is None else kept_inputs(stored, ignore)


def _groups(parts: list[Runs], has_calibration: bool) -> np.ndarray | None:
    """Only one table's groups count: that of the calibration runs, or else the first."""
    own = parts[-1] if has_calibration else parts[0]
    if (labels := own.groups) is None:
        return None
    numbers = -1 - np.arange(sum(len(part.x) for part in parts))  # Any other run stands alone.
    numbers[slice(-len(labels), None) if has_calibration else slice(len(labels))] = labels
    return numbers


def _check_values(runs: Runs, distributions: Mapping[str, Any] | None) -> None:
    if distributions:
        floors = np.array(
            [0 if in_logarithm(own, free=False) else -np.inf for own in distributions.values()]
        )
        refuse_nonpositive(runs.inputs.table, runs.lines, runs.codes, list(distributions), floors)
    _point_to_duplicates(runs)


def _compare_units(runs: Runs, declared: InputModel) -> None:
    """Warn if the cells or the heading of a column give another unit than the declared one."""
    table = runs.inputs.table
    for name, column, each in zip(
        runs.inputs.names, runs.inputs.columns, declared.distributions or (), strict=False
    ):
        heading = table.names[column]
        # Brackets that the declared name has too may hold anything, as in `v(out)`.
        bracketed = "" if has_unit(name) else written_unit(heading)
        own, unit = table.units.get(column, bracketed), unit_of(each)
        if own and unit and own != unit:
            warn(
                "units",
                f"{table.source}: {table.label(column)} is in {own}, and {name!r} is declared in "
                f"{unit}. Nothing is converted, so check that the two agree.",
            )


def _point_to_duplicates(runs: Runs) -> None:
    """The estimator counts duplicates, but only the file knows their lines."""
    rows = np.hstack([runs.codes, runs.y.to_numpy()]) + 0.0  # −0.0 is 0.0
    repeated = pd.Series([row.tobytes() for row in rows]).duplicated().to_numpy()
    if repeated.any():
        table = runs.inputs.table
        warn(
            "duplicate-runs",
            f"{table.source}: an earlier run is repeated on {table.places(runs.lines[repeated])}.",
        )


def _spans(names: Sequence[str]) -> list[str]:
    """The values of a curve, whose names differ in a last number alone, as "gain 0 to gain 50"."""
    stems = groupby(names, lambda name: re.sub(r" -?\d[\d.]*(e[-+]\d+)?$", " #", name))
    spans = [list(each) for _, each in stems]
    return [f"{each[0]} to {each[-1]}" if len(each) > 3 else ", ".join(each) for each in spans]


def _table_facts(parts: list[Runs], cheap: Runs | None, distinct: int) -> list[tuple[str, str]]:
    runs, table = parts[0], parts[0].inputs.table
    rows = " and ".join(
        f"{len(part.lines):,} of {len(part.all_lines):,} rows of {part.inputs.table.source}"
        for part in parts
    )
    if distinct < sum(len(part.lines) for part in parts):
        rows += f", {distinct:,} of them distinct"
    files = parts if cheap is None else [*parts, cheap]
    crashes = [
        part.inputs.table.places(part.crashed.index.to_numpy())
        + f" of {part.inputs.table.source}" * (len(files) > 1)
        for part in files
        if len(part.crashed)
    ]
    matched = f"with {runs.outputs.table.source} by {listed(runs.matched_by)}"
    return [
        ("Runs", rows),
        ("Matched", matched if runs.matched_by else ""),
        ("Crashed", "; ".join(crashes)),
        ("Left out", table.places(runs.left_out) if len(runs.left_out) else ""),
        ("Inputs", listed(runs.inputs.names, most=100)),
        ("Outputs", listed(_spans(runs.outputs.names), most=100)),
        ("Guessed", "the output, from its place. --target names another." * runs.guessed),
        ("Not used", listed([f"{name} ({reason})" for name, reason in runs.unused.items()])),
    ]
