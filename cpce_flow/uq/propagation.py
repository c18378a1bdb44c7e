"""The statistics of a model's outputs with their error bars, as a labelled dataset."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.errors import InputError, check_share, listed, warn
from cpce_flow.expressions.evaluation import Condition
from cpce_flow.inputs.nominal import unit_of
from cpce_flow.model.model import Model
from cpce_flow.model.progress import progress
from cpce_flow.model.workers import each_in_order
from cpce_flow.numerics import slices
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.uq import account
from cpce_flow.uq.checks import Checked, Note, Source, answer
from cpce_flow.uq.evidence import Evidence
from cpce_flow.uq.plans import make_plan
from cpce_flow.uq.questions import Given, Request, nearest_outputs, paths_to
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.statistics import HIGHEST_LEVEL, STATISTICS, Question, Statistic, Subject
from cpce_flow.uq.systems.derived import quantity_subjects
from cpce_flow.uq.systems.risks import assess, halved_variable
from cpce_flow.uq.systems.scope import named
from cpce_flow.uq.systems.system import System
from cpce_flow.uq.systems.tolerances import failure_if_halved
from cpce_flow.uq.threshold import SIDES

BOUNDS = ["lower", "estimate", "upper"]
# No quantile may leave less probability than this beyond it.
_LEAST_TAIL = 1e-9
# Among many outputs, rare failures are searched for in this many: those whose threshold is about
# this many deviations away. Nearer ones need no search, and farther ones matter less.
_SEARCHES, _RARE_MARGIN = 8, 3.0
# Outputs that share components are split into this many tasks, of a size within those bounds.
_TASKS, _FEWEST_TOGETHER, _MOST_TOGETHER = 8, 128, 500

Answers = dict[str, Checked]  # by the name of the statistic


def check_level(level: float) -> None:
    check_share("level", level)
    if level > HIGHEST_LEVEL:
        raise InputError(f"The level of error bars is at most {HIGHEST_LEVEL}, and not {level}.")


@one_thread()
def propagate(
    model: Model, given: Given, quantiles: Any, level: float, *, each_alone: bool = False
) -> xr.Dataset:
    """As `ConformalPCE.propagate`, except that a table of samples has been checked already.

    If each output has one limit at most, `each_alone` leaves out the system and the halved spreads.
    """
    return propagate_request(Request.of(model, given), quantiles, level, each_alone=each_alone)


@one_thread()
def propagate_request(
    request: Request, quantiles: Any, level: float, *, each_alone: bool = False
) -> xr.Dataset:
    """As `propagate`, for arguments that have been read already."""
    model, probabilities = request.model, _read_probabilities(quantiles)
    check_level(level)
    scenario, runs, quantities = request.scope.scenario, model.runs, request.scope.listed
    names, plan = (*runs.outputs, *quantities), make_plan(request.own_scenario, len(runs.outputs))
    evidence = Evidence.of(model, scenario.is_own)
    question = Question(plan, evidence, runs.y, level, probabilities)
    # The one limit of an output is the whole system, which then needs no work of its own.
    has_system = not each_alone and (len(request.modes) > 1 or not request.is_by_output)
    system = risks = None
    with progress("statistics", len(names) + has_system) as advance:
        answers = _of_outputs(request, question, halving=not (has_system or each_alone))
        for name in quantities:
            answers.append(_of_quantity(request, name, question))
            advance()
        if has_system:
            system = System.of(request.modes.values(), request.scope)
            known = _of_limits(request, system, dict(zip(names, answers, strict=True)), level)
            risks = assess(system, request.modes, level, known)
            variables = risks.variables
    bars = {
        name: Checked(*map(np.array, zip(*(a[name] for a in answers), strict=True)))
        for name, each in STATISTICS.items()
        if name in answers[0] and (request.limits or not each.needs_threshold)
    }
    account.warn_of_remote_answers(model, names, bars, probabilities, request.thresholds)
    account.warn_of_evidence(model, plan)
    if len(plan.input_map.tied):
        warn("withheld-indices", account.withheld(request.own_scenario, plan))
    if risks and not request.is_by_output:
        account.warn_of_remote_failure(risks.system, risks.is_divided)
    notes = [*_notes(request, bars, probabilities), *(risks.notes if risks else ())]
    sentences = [
        account.assumption(request.own_scenario, plan),
        *_account_of_ranges(request),
        *account.account_of_crashes(model, system, level),
        *account.account_of_checks(model, evidence, notes),
    ]
    found = _labelled(request, bars, probabilities)
    if risks and (request.has_failure or len(request.modes) > 1):
        found = found.assign(variables)
    elif risks:
        found = found.assign(failure_if_halved=variables["failure_if_halved"])
    elif request.modes and not each_alone:
        own = next(a for a in answers if "failure_if_halved" in a)
        rest = np.tile(own["failure_probability"].values, (len(scenario.extras), 1))
        found = found.assign(halved_variable(np.vstack([own["failure_if_halved"].values, rest])))
    return found.assign_attrs(level=float(level), guarantee="none", assumption=" ".join(sentences))


def input_coordinates(scenario: Scenario) -> dict[str, Any]:
    units = [unit_of(own) if (own := scenario.distributions.get(n)) else "" for n in scenario.names]
    coords: dict[str, Any] = {"input": list(scenario.names)}
    return coords | ({"input_unit": ("input", np.array(units, dtype=object))} if any(units) else {})


def _labelled(request: Request, bars: Answers, probabilities: np.ndarray) -> xr.Dataset:
    runs, quantities = request.model.runs, request.scope.listed
    runs = replace(
        runs, outputs=(*runs.outputs, *quantities), single=runs.single and not quantities
    )
    by_output, variables = () if runs.single else ("output",), {}
    for name, (values, *_) in bars.items():
        each = STATISTICS[name]
        dims, values = ((), values[0]) if runs.single or each.is_shared else (by_output, values)
        variables[name] = (*dims, *each.dims, "bound"), values, {"long_name": each.long_name}
    coords = {"bound": BOUNDS, "probability": probabilities}
    coords |= input_coordinates(request.scope.scenario)
    coords |= {} if runs.single else runs.output_coordinates
    for word, side in SIDES.items():
        each_own = (request.limits.get(name, {}).values() for name in runs.outputs)
        heights = [[t.height for t in own if t.side == side] for own in each_own]
        if any(heights):
            tightest = side * np.array([min(own, default=np.nan) for own in heights])
            coords[word] = by_output, runs.like_y(tightest)
    return xr.Dataset(variables, coords)


def _read_probabilities(quantiles: Any) -> np.ndarray:
    given = () if quantiles is None else quantiles if np.iterable(quantiles) else [quantiles]
    for probability in (given := list(given)):
        check_share("Each of the quantiles", probability)
        if min(probability, 1 - probability) < _LEAST_TAIL * 0.999:
            raise InputError(
                f"A quantile leaves at least {_LEAST_TAIL:g} beyond it, unlike {probability!r}."
            )
    return np.array(list(dict.fromkeys(given)), dtype=float)


def _of_outputs(request: Request, question: Question, *, halving: bool) -> list[Answers]:
    """`question` has the values of all outputs at the runs."""
    model, thresholds, y = request.model, request.thresholds, question.y
    count = len(thresholds)
    searches = _SEARCHES if question.plan.thinning > 1 else count
    searched = nearest_outputs(y, thresholds, searches, _RARE_MARGIN)
    questions = [
        question._replace(y=y[:, j], threshold=threshold, search=j in searched)
        for j, threshold in enumerate(thresholds)
    ]
    together = min(max(-(-count // _TASKS), _FEWEST_TOGETHER), _MOST_TOGETHER)
    parts = list(slices(count, 1 if model.outputs.n_components is None else together))
    tasks = ((model.select(range(count)[part]), questions[part], halving) for part in parts)
    answers = list(chain(*each_in_order(_answers, tasks, len(parts), "statistics", count)))
    # No output depends on the inputs that only expressions use.
    blank = [(0, len(request.scope.scenario.extras)), (0, 0)]
    for own in answers:
        for name in (name for name, each in STATISTICS.items() if each.dims == ("input",)):
            values = np.pad(own[name].values, blank)
            own[name] = Checked(values, np.zeros(len(values), int), np.full(len(values), -1))
    return answers


def _answers(task: tuple[Model, list[Question], bool]) -> list[Answers]:
    """All statistics of each output of a model.

    An output may have several sets of paths: with a higher cap on its logarithm, or from the fits
    that suit its threshold. The first set gives the estimate, and the bar covers those of all sets.
    """
    model, questions, halving = task
    answers = []
    for j, (paths, question) in enumerate(
        zip(model.paths(jointly=False).outputs, questions, strict=True)
    ):
        own, raised = model.outputs.as_fitted(j, paths), paths.capped_above(question.plan.large)
        fitted, first = Subject(own, question) if own else None, Subject(paths, question)
        usual = [first] if raised is None else [first, Subject(raised, question)]
        reaching = paths_to(model, j, question.threshold, paths) if question.threshold else [paths]
        failing = [first if view is paths else Subject(view, question) for view in reaching]
        answers.append(found := _statistics(usual, failing, fitted))
        if halving and question.threshold:
            bars = failure_if_halved(failing[0], found["failure_probability"], model.inputs.labels)
            found["failure_if_halved"] = Checked(bars)
    return answers


def _statistics(usual: list[Subject], failing: list[Subject], fitted: Subject | None) -> Answers:
    return {
        name: answer(name, failing if each.needs_threshold else usual, fitted)
        for name, each in STATISTICS.items()
        if usual[0].question.plan.crashes or not each.needs_crashes
    }


def _of_quantity(request: Request, name: str, question: Question) -> Answers:
    expression = request.scope.definitions.get(name) or named(name)
    usual, fitted = quantity_subjects(
        request.scope, expression, request.scope.scenario, question.level, question.probabilities
    )
    return _statistics(usual, usual, fitted)


def _of_limits(
    request: Request, system: System, answers: Mapping[str, Answers], level: float
) -> dict[str, Checked]:
    """Fill in the probability of passing any limit, for quantities and outputs with several.

    Return the bars of the modes that are known by then.
    """
    plain = {n for n, t in zip(request.model.runs.outputs, request.thresholds, strict=True) if t}
    either = {
        name: Condition(tuple(request.modes[mode] for mode in own))
        for name, own in request.limits.items()
        if name not in plain
    }
    if either:
        own = System.of(either.values(), request.scope) if system.counts_crashes else system
        for name, (views, fitted) in zip(
            either, own.subjects([*either.values()], level), strict=True
        ):
            wanted = (s for s in answers[name] if s in STATISTICS and STATISTICS[s].needs_threshold)
            answers[name].update({s: answer(s, views, fitted) for s in wanted})
    return {
        mode: answers[name]["failure_probability"]._replace(source=Source.MODEL)
        for name, own in request.limits.items()
        for mode in own
        if len(own) == 1 and not system.counts_crashes
    }


def _notes(request: Request, bars: Answers, probabilities: np.ndarray) -> Iterator[Note]:
    scope = request.scope
    for j, name in enumerate((*scope.outputs, *scope.listed)):
        for key, (_, sources, runs, *_) in bars.items():
            statistic, own = STATISTICS[key], np.asarray(sources)[j]
            for place in np.argwhere(own).tolist() if not (j and statistic.is_shared) else ():
                words, output = _words(statistic, probabilities[place]), [*scope.columns([name]), 0]
                yield Note(repr(name), words, own[*place], np.asarray(runs)[j, *place], output[0])


def _words(statistic: Statistic, probability: np.ndarray) -> str:
    if statistic.dims:
        return f"{probability.item():.10g} {statistic.label}"
    return statistic.label + " past the threshold" * statistic.needs_threshold


def _account_of_ranges(request: Request) -> Iterator[str]:
    if ranges := list(request.scope.scenario.ranges):
        text = (
            f"The nominal values of {listed(ranges, repr)} are drawn from their ranges, so these "
            "figures are for all those designs together."
        )
        if request.modes:
            warn("open-design", f"{text} `optimize` chooses one, and other inputs can fix one.")
        yield text
