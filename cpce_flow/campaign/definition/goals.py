"""The tables [quantities] and [goal], with every mistake in them that needs no run."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from cpce_flow.campaign.definition.keys import CampaignKeys, Goal
from cpce_flow.campaign.definition.outputs import Output
from cpce_flow.errors import InputError, counted, unknown
from cpce_flow.expressions.parsing import mentions, parse
from cpce_flow.formats.readers.lines import NUMBER
from cpce_flow.inputs.model import InputModel
from cpce_flow.inputs.nominal import nominal_range
from cpce_flow.uq.design.targets import check_aims, read_targets
from cpce_flow.uq.threshold import SIDES, Threshold

# Unless the goal has its own tolerance, a design's objective is within this share of the best.
_DESIGN_TOLERANCE = 0.02


def mentioned_names(keys: CampaignKeys) -> set[str]:
    """The names in the expressions of the quantities and the goal."""
    goal = keys.goal or {}
    entries = [keys.quantities, *(goal.get(key) for key in ("failure", "minimize", "maximize"))]
    return mentions(_texts(entries))


def _texts(entry: Any) -> Iterator[str]:
    if isinstance(entry, str):
        yield entry
    elif isinstance(entry, dict | list):
        for each in entry.values() if isinstance(entry, dict) else entry:
            yield from _texts(each)


def output_of(column: str) -> str:
    """The curve that `volts 0.5` is a point of. Any other name stays as it is."""
    return re.sub(rf" {NUMBER}$", "", column)


def check_quantities(
    table: Mapping[str, Any], inputs: InputModel, outputs: Mapping[str, Output]
) -> None:
    taken = {"an input": inputs.names, "a constant": inputs.constants, "an output": outputs}
    for k, (name, text) in enumerate(table.items()):
        for kind in (kind for kind, names in taken.items() if name in names):
            raise InputError(f"{name!r} is already the name of {kind}. Rename the quantity.")
        if not isinstance(text, str) or not text.strip():
            raise InputError(
                f'{name!r} must be an expression in quotes, such as "max(volts) - 1", not {text!r}.'
            )
        _check_expression(text, inputs, outputs, list(table)[:k])


def _check_expression(
    text: str, inputs: InputModel, outputs: Mapping[str, Output], more: Collection[str]
) -> None:
    """Only the runs show which outputs are curves, and name the axes and a function's outputs."""
    known = [*inputs.names, *inputs.constants, *outputs, *more]
    axes = [each.against for each in outputs.values() if each.against is not None]

    def may_be_known(word: str) -> bool:
        stem = word.lower().removesuffix("_axis")
        is_axis = any(isinstance(axis, int) or stem in axis.lower() for axis in axes)
        return not outputs or is_axis or output_of(word) in outputs

    parse(
        text,
        [*known, *filter(may_be_known, mentions([text]) - {*known})],
        None,
        inputs.labels_by_name,
    )


def read_goal(
    keys: CampaignKeys, inputs: InputModel, outputs: Mapping[str, Output], runs: int
) -> Goal:
    """With no `outputs`, a function names them when it runs."""
    table = dict(keys.goal or {})
    if table.keys() & {"minimize", "maximize"}:
        table = {"tolerance": _DESIGN_TOLERANCE} | table
    has_ranges = any(map(nominal_range, inputs.distributions or ()))
    goal = _with_limits(Goal.check(table), keys.quantities, outputs, has_ranges)
    modes, objectives = goal.failure or {}, list(filter(None, [goal.minimize, goal.maximize]))
    for text in modes.values():
        _check_expression(text, inputs, outputs, [*keys.quantities, "crashed"])
    for text in objectives:
        _check_expression(text, inputs, outputs, keys.quantities)
    targets = read_targets(goal.probability, list(modes))
    if objectives:
        check_aims(len(objectives), bool(modes), bool(targets), has_ranges)
    if runs + goal.calibration_runs > goal.budget:
        raise InputError(
            f"budget = {goal.budget} counts all runs, and cannot hold the first {runs:,} and "
            f"{counted(goal.calibration_runs, 'calibration run')}. Raise it."
        )
    return goal


def _with_limits(
    goal: Goal, quantities: Collection[str], outputs: Collection[str], has_ranges: bool
) -> Goal:
    """One limit on an output stays as it is, if nothing else is asked. Any others become modes."""
    limits = [
        Threshold(v, side) for k, side in SIDES.items() if (v := getattr(goal, k)) is not None
    ]
    has_more = bool(goal.failure or goal.minimize or goal.maximize)
    if not limits:
        if goal.output is not None or not has_more:
            raise InputError(
                "Give either below or above, the value beyond which the output fails. Or give "
                'failure, such as failure = "stress > strength", with no output.'
            )
        return goal
    if goal.output is None and len(outputs) > 1:
        raise InputError("The key 'output' is missing.")
    name = goal.output or [*outputs, "y"][0]
    if outputs and not {name, output_of(name)} & {*outputs, *quantities}:
        raise unknown("output", name, [*outputs, *quantities])
    is_plain = not (has_more or has_ranges or goal.probability is not None or name in quantities)
    if len(limits) == 1 and is_plain:
        return goal.model_copy(update={"output": name})
    modes = {own.mode_name(name): f"`{name}` {own.sign} {own.value!r}" for own in limits}
    blank = dict.fromkeys(["output", "below", "above"])
    return goal.model_copy(update=blank | {"failure": modes | (goal.failure or {})})
