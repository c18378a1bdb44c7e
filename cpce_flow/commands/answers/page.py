"""From a saved model, its specifications and any test runs, to its page."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.commands.answers.infer import read_measurements
from cpce_flow.commands.answers.onward import onward_commands
from cpce_flow.commands.answers.question import Flags, read_probability, with_goal
from cpce_flow.commands.known_runs import read_test_runs
from cpce_flow.commands.model import TableModel, warn_of_extrapolation
from cpce_flow.commands.parallel import each_warning_once
from cpce_flow.commands.validate import find_groups
from cpce_flow.conformal.metrics import covered
from cpce_flow.conformal.ranks import USUAL_LEVEL, check_levels
from cpce_flow.errors import InputError, keeping_warnings, kept_warnings, warn
from cpce_flow.formats.table import Reading, Rows
from cpce_flow.inputs.nominal import at_nominal
from cpce_flow.model.validation import Check, checked_levels
from cpce_flow.report.model.answers import Answers, Asked
from cpce_flow.report.model.findings import examine
from cpce_flow.report.model.outputs import examined_columns
from cpce_flow.report.model.page import write_report
from cpce_flow.report.model.review.design import Design
from cpce_flow.report.page import prepare_destinations
from cpce_flow.report.threshold import PageThreshold
from cpce_flow.uq.design.targets import read_targets
from cpce_flow.uq.inference.posterior import Posterior
from cpce_flow.uq.questions import Given
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.threshold import SIDES


def report_model(
    path: Path,
    output: Path,
    *,
    figures: Path | None,
    level: float | None,
    runs: str | None,
    responses: str | None,
    below: Sequence[str],
    above: Sequence[str],
    failure: Sequence[str],
    quantity: Sequence[str],
    inputs: str | None,
    probability: Sequence[str],
    measured: str | None,
    error: Sequence[str],
    title: str | None,
    say: Callable[[str], None],
    **reading: Any,
) -> None:
    (level,) = check_levels(USUAL_LEVEL if level is None else level)
    if responses is not None and runs is None:
        raise InputError("--responses holds the outputs of --runs. Give that too.")
    if error and measured is None:
        raise InputError("--error is the error of the --measured values. Give those too.")
    whole = TableModel.load(path)
    flags = Flags(inputs, below, above, failure, quantity, reading=Reading(**reading))
    goal = whole.fitted.source.get("goal") or {}
    known = None, *whole.outputs, *whole.fitted.source.get("quantities", ())
    goal = goal if goal.get("output") in known else {}
    with each_warning_once(), keeping_warnings():
        read = flags.read(whole)
        given, wanted = with_goal(whole, read.given, read_probability(probability))
        given, source = _with_limit_of(goal, given), read.source
        threshold = None if wanted is not None else _lone_threshold(given, whole.outputs)
        is_review = threshold is None and bool(given.failure or given.below or given.above)
        if is_chosen := is_review and inputs is None and bool(goal.get("nominal")):
            given, source = _at(goal["nominal"], whole, given), "the design that the campaign chose"
        # An objective would bring in the inputs that only it uses, and so change the samples.
        asked = Asked.of(whole.fitted, given._replace(minimize=None, maximize=None))
        request = asked.request
        if wanted is not None and not request.modes:
            raise InputError(
                "--probability is the target for a failure. Give --failure, --below or --above too."
            )
        targets = read_targets(wanted, list(request.modes))
        prepare_destinations(path, "model", output, figures)
        columns = examined_columns(whole.fitted, threshold.output if threshold else None)
        model, test_runs = TableModel(whole.fitted.select(columns.tolist())), None
        if runs is not None:
            test_runs = _check_on_test_runs(
                whole, model, columns, runs, responses, flags.reading, level
            )
        tests = measured and read_measurements(
            whole, measured, error, flags.reading, read, for_report=True
        )
        posterior = Posterior.of(tests) if tests else None
        say("Working out the statistics")
        answers = design = None
        # Expressions may need any output, and not only those that the page examines.
        if is_review or request.scope.listed or inputs is not None:
            answers = Answers.of(asked, source, level)
        if is_review and answers:
            has_ranges = is_chosen or bool(request.scope.scenario.ranges)
            commands = onward_commands(path, flags, given, request, targets, has_ranges)
            design = Design(answers, targets, commands, goal if is_chosen else {})
        found = examine(
            model.fitted, len(whole.outputs), level, threshold, test_runs, goal, answers
        )
        name, notes = path.resolve().name.removesuffix(".zarr"), [*map(str, kept_warnings())]
        write_report(found, design, posterior, name, title, notes, output, figures, say)


def _with_limit_of(goal: Mapping[str, Any], given: Given) -> Given:
    if given.failure or given.below or given.above or not (own := PageThreshold.of_goal(goal)):
        return given
    return given._replace(**own.arguments)


def _lone_threshold(given: Given, outputs: Sequence[str]) -> PageThreshold | None:
    """The limit on outputs, if no other failure is given."""
    limits = [(side, own) for word, side in SIDES.items() for own in getattr(given, word)]
    if given.failure or len(limits) != 1:
        return None
    ((side, own),) = limits
    if not isinstance(own, dict):
        return PageThreshold(own, side)
    ((name, value),) = own.items()
    return PageThreshold(value, side, name) if name in outputs else None


def _at(nominal: Mapping[str, float], model: TableModel, given: Given) -> Given:
    own = Scenario.of(model.fitted).distributions
    return given._replace(inputs={name: at_nominal(own[name], v) for name, v in nominal.items()})


def _check_on_test_runs(
    whole: TableModel,
    model: TableModel,
    columns: np.ndarray,
    source: str,
    responses: str | None,
    reading: Reading,
    level: float,
) -> Check:
    """`model` has only those `columns` of the `whole` one's outputs."""
    runs = read_test_runs(whole, source, responses, reading, whole.constants)
    table, truth = runs.inputs.table, runs.y.to_numpy()[:, columns]
    x = model.points(table, runs.inputs.names, Rows(runs.lines, runs.codes, ())).values
    seen = {row.tobytes() for row in model.runs}
    new = np.array([row.tobytes() not in seen for row in np.hstack([x, truth])])
    if not new.any():
        raise InputError(
            f"{table.source}: the model was fitted to all these runs, so they cannot test it. "
            "Give runs that it has not seen, or leave --runs out."
        )
    if not new.all():
        warn(
            "seen-runs",
            f"{table.source}: the model was fitted to {np.sum(~new):,} of these {len(new):,} runs. "
            f"Only the other {new.sum():,} count as test runs.",
        )
    declared = None if runs.groups is None else runs.groups[new]
    groups = find_groups(model, x[new], truth[new], declared)
    check = _judged(model, Rows(runs.lines[new], x[new], ()), truth[new], groups, level)
    warn_of_extrapolation(model, table, check.extrapolated, len(check.truth))
    return check


def _judged(
    model: TableModel, rows: Rows, truth: np.ndarray, groups: np.ndarray, level: float
) -> Check:
    others = [each for each in checked_levels(level)[1:] if not model.shortfall(each)]
    levels: Sequence[float] = (level, *others)
    prediction, lower, upper = np.empty((3, *truth.shape))
    inside, extrapolated = np.empty((len(levels), *truth.shape), dtype=bool), 0
    for start in range(0, len(truth), size := model.block_size(levels)):
        block = slice(start, start + size)
        found = model.bound(Rows(rows.lines[block], rows.values[block], ()), levels, False, None)
        prediction[block], lower[block] = found.prediction, found.lower[:, 0]
        upper[block], extrapolated = found.upper[:, 0], extrapolated + found.extrapolated.sum()
        inside[:, block] = covered(found.lower, found.upper, truth[block, None]).swapaxes(0, 1)
    bounded = np.array([not model.shortfall(each) for each in levels])
    return Check(
        "Test runs",
        rows.values,
        truth,
        prediction,
        lower,
        upper,
        tuple(levels),
        inside,
        bounded,
        np.unique(groups, return_inverse=True)[1],
        extrapolated=int(extrapolated),
    )
