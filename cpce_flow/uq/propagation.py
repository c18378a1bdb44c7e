"""The statistics of a model's outputs with their error bars, as a labelled dataset."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.errors import InputError, check_share, counted, listed, warn
from cpce_flow.model.diagnostics import groups_text, levels_text
from cpce_flow.model.doubts import run_text
from cpce_flow.model.model import Model
from cpce_flow.model.workers import each_in_order
from cpce_flow.numerics import slices
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.uq.checks import Checked, Source, answer
from cpce_flow.uq.evidence import Evidence
from cpce_flow.uq.questions import make_plan, nearest_outputs, paths_to, read_thresholds
from cpce_flow.uq.samples import Plan
from cpce_flow.uq.statistics import HIGHEST_LEVEL, STATISTICS, Question, Statistic, Subject
from cpce_flow.uq.tails import Threshold

# No quantile may leave less probability than this beyond it.
_LEAST_TAIL = 1e-9
# Among many outputs, rare failures are searched for in this many: those whose threshold is about
# this many deviations away. Nearer ones need no search, and farther ones matter less.
_SEARCHES, _RARE_MARGIN = 8, 3.0
# The user is warned if more than `_MOSTLY` of a tail lies beyond the runs. For a quantile that some
# runs should have passed, the limit is `_WHOLLY`.
_MOSTLY, _WHOLLY = 0.5, 0.95
# The user is warned if the bars rest on fewer cross-validation errors than this.
_FEW_SCORES = 10
# A quantile lies far beyond all runs if fewer than this many are expected beyond it.
_FEW_RUNS = 0.1
# Outputs that share components are worked on in tasks of this many.
_TOGETHER = 500
# What the result says of the bars that do not rest on the model alone. It names this many outputs.
_ACCOUNTS = {
    Source.OVERRULED: "The runs contradict the model on {}, so their own plain interval is given.",
    Source.WIDENED: "The runs contradict the model on {}, so the bar is widened by what it missed.",
    Source.UNSAMPLED: "The runs by themselves would give another figure for {}. But the model "
    "predicts them well, so they seem to be no random sample. Mark any that were chosen.",
    Source.PLAIN: "The model adds nothing to the runs on {}, so their own plain interval is given.",
}
_NAMED = 3


@one_thread()
def propagate(
    model: Model,
    inputs: Any,
    quantiles: Any,
    below: Any,
    above: Any,
    level: float,
    correlation: Any = None,
) -> xr.Dataset:
    """As `ConformalPCE.propagate`, except that a table of samples has been checked already."""
    runs, probabilities = model.runs, _read_probabilities(quantiles)
    thresholds, count = read_thresholds(below, above, runs.outputs), len(runs.outputs)
    check_share("level", level)
    if level > HIGHEST_LEVEL:
        raise InputError(f"The level of error bars is at most {HIGHEST_LEVEL}, and not {level}.")
    plan = make_plan(model, inputs, correlation)
    searches = _SEARCHES if plan.thinning > 1 else count
    searched = nearest_outputs(runs.y, thresholds, searches, _RARE_MARGIN)
    evidence = Evidence.of(model, inputs is None and correlation is None)
    questions = [
        Question(plan, evidence, runs.y[:, j], level, probabilities, t, j in searched)
        for j, t in enumerate(thresholds)
    ]
    parts = list(slices(count, 1 if model.outputs.n_components is None else _TOGETHER))
    tasks = ((model.select(range(count)[part]), questions[part]) for part in parts)
    answers = list(chain(*each_in_order(_answers, tasks, len(parts), "statistics")))
    bars = {
        name: Checked(*map(np.array, zip(*(a[name] for a in answers), strict=True)))
        for name, each in STATISTICS.items()
        if name in answers[0] and (any(thresholds) or not each.needs_threshold)
    }
    _warn_of_remote_answers(model, bars, probabilities, thresholds)
    _warn_of_evidence(model, plan)
    by_output, variables = () if runs.single else ("output",), {}
    for name, (values, *_) in bars.items():
        each = STATISTICS[name]
        dims, values = ((), values[0]) if runs.single or each.is_shared else (by_output, values)
        variables[name] = (*dims, *each.dims, "bound"), values, {"long_name": each.long_name}
    coords: dict[str, Any] = {
        "bound": ["lower", "estimate", "upper"],
        "probability": probabilities,
        "input": list(model.inputs.names),
    }
    if not runs.single:
        coords |= runs.output_coordinates
    if any(thresholds):
        values = np.array([each.value if each else np.nan for each in thresholds])
        coords["below" if above is None else "above"] = by_output, runs.like_y(values)
    sentences = _assumption(model, plan), *_account_of_checks(model, evidence, bars, probabilities)
    attrs = {"level": float(level), "guarantee": "none", "assumption": " ".join(sentences)}
    return xr.Dataset(variables, coords, attrs)


def _read_probabilities(quantiles: Any) -> np.ndarray:
    given = () if quantiles is None else quantiles if np.iterable(quantiles) else [quantiles]
    for probability in (given := list(given)):
        check_share("Each of the quantiles", probability)
        if min(probability, 1 - probability) < _LEAST_TAIL * 0.999:
            raise InputError(
                f"A quantile leaves at least {_LEAST_TAIL:g} beyond it, unlike {probability!r}."
            )
    return np.array(list(dict.fromkeys(given)), dtype=float)


def _answers(task: tuple[Model, list[Question]]) -> list[dict[str, Checked]]:
    """All statistics of each output of a model.

    An output may have several sets of paths: with a higher cap on its logarithm, or from the fits
    that suit its threshold. The first set gives the estimate, and the bar covers those of all sets.
    """
    model, questions = task
    answers = []
    for j, (paths, question) in enumerate(
        zip(model.paths(jointly=False).outputs, questions, strict=True)
    ):
        own, raised = model.outputs.as_fitted(j, paths), paths.capped_above(question.plan.large)
        named, first = Subject(own, question) if own else None, Subject(paths, question)
        usual = [first] if raised is None else [first, Subject(raised, question)]
        reaching = paths_to(model, j, question.threshold, paths) if question.threshold else [paths]
        failing = [first if view is paths else Subject(view, question) for view in reaching]
        answers.append(
            {
                name: answer(name, failing if each.needs_threshold else usual, named)
                for name, each in STATISTICS.items()
                if question.plan.crashes or not each.needs_crashes
            }
        )
    return answers


def _account_of_checks(
    model: Model, evidence: Evidence, bars: Mapping[str, Checked], probabilities: np.ndarray
) -> Iterator[str]:
    """Say which bars the runs have replaced or widened, and warn if they contradict the model."""
    if model.crashes is not None:
        yield "The statistics of the outputs are for the runs that finish."
    if evidence.plain(model.runs.y[:, 0]) is None:
        yield "Too few runs are a random sample of these inputs to give intervals of their own."
    for source, account in _ACCOUNTS.items():
        words: dict[int, list[str]] = defaultdict(list)
        witness = ""
        for name, (_, sources, runs, _) in bars.items():
            statistic = STATISTICS[name]
            own = np.asarray(sources)[: 1 if statistic.is_shared else None]
            for j, *place in np.argwhere(own == source).tolist():
                words[j].append(_words(statistic, probabilities[place]))
                if not witness and (run := np.asarray(runs)[j, *place]) >= 0:
                    witness = f" The fit to the other runs is far off at {run_text(model, run, j)}."
        if not words:
            continue
        outputs, names = sorted(words), model.runs.outputs
        parts = [f"the {listed(words[j], most=5)} of {names[j]!r}" for j in outputs[:_NAMED]]
        if len(outputs) > _NAMED:
            parts.append(f"and some of {counted(len(outputs) - _NAMED, 'other output')}")
        text = account.format("; ".join(parts)) + witness
        if source >= Source.WIDENED:
            warn("contradicted-bar", text)
        elif source == Source.UNSAMPLED:
            warn("undrawn-runs", text)
        yield text


def _words(statistic: Statistic, probability: np.ndarray) -> str:
    if statistic.dims:
        return f"{probability.item():.10g} {statistic.label}"
    return statistic.label + " past the threshold" * statistic.needs_threshold


def _warn_of_remote_answers(
    model: Model,
    bars: Mapping[str, Checked],
    probabilities: np.ndarray,
    thresholds: Sequence[Threshold | None],
) -> None:
    runs, shares = model.runs, bars["quantiles"].remote
    expected = np.minimum(probabilities, 1 - probabilities) * len(runs.x)
    quantiles = (shares > np.where(expected < 1, _MOSTLY, _WHOLLY)) | (expected < _FEW_RUNS)
    failure = bars.get("failure_probability")
    remote = {
        "failure probability": np.greater(
            failure.remote if failure else np.zeros(len(thresholds)), _MOSTLY
        ),
        "variance": np.greater(bars["std"].remote, _MOSTLY),
        **{f"{p:.10g} quantile": mask for p, mask in zip(probabilities, quantiles.T, strict=True)},
    }
    if what := [word for word, mask in remote.items() if mask.any()]:
        warn(
            "remote-answer",
            f"For {runs.quoted(np.flatnonzero(np.any([*remote.values()], axis=0)))}, these depend "
            f"mostly on a region with no runs: the {listed(what, most=5)}. The surrogate "
            "extrapolates there, so their bars may be too narrow. Add runs in that region.",
        )
    unseen = [
        each is not None and not np.any(each.side * (y - each.value) > 0)
        for each, y in zip(thresholds, runs.y.T, strict=True)
    ]
    if names := runs.quoted(np.flatnonzero(unseen & ~remote["failure probability"])):
        warn(
            "remote-answer",
            f"No run of {names} fails, so the failure probability depends on a region with no "
            "runs. `suggest` chooses runs near the threshold.",
        )


def _warn_of_evidence(model: Model, plan: Plan) -> None:
    region, x = model.region, plan.small.sample.x
    for j in np.flatnonzero(region.outside(x, region.seen).mean(axis=0) > _WHOLLY):
        warn(
            "extrapolated",
            f"Nearly all values of {model.inputs.names[j]!r} lie outside the range of the runs, "
            f"{region.seen[0, j]:g} to {region.seen[1, j]:g}: their median is "
            f"{np.median(x[:, j]):g}. Check its unit.",
        )
    if model.runs.structure.factors.gaps(x).any():
        warn(
            "between-levels",
            f"The answer depends on values between the levels that you ran: {levels_text(model)}. "
            "The bars are widened by the errors on levels that were left out. Runs that are drawn "
            "at random would show more.",
        )
    if (count := model.runs.units.max() + 1) < _FEW_SCORES:
        unit = "group" if groups_text(model) else "run"
        warn(
            "too-few-runs",
            f"The bars rest on the cross-validation errors of just {counted(count, unit)}, "
            f"and may be far too narrow. They need {_FEW_SCORES} or more.",
        )
    if len(plan.input_map.tied):
        warn("withheld-indices", _withheld(model, plan))


def _withheld(model: Model, plan: Plan) -> str:
    return (
        f"The inputs {model.inputs.quoted(plan.input_map.tied)} are dependent, and take their "
        f"joint values from the {'runs' if plan.table is None else 'table'}. Their Sobol' indices "
        "are withheld: those need the distributions and their correlation to be declared."
    )


def _assumption(model: Model, plan: Plan) -> str:
    source = "the table's being a sample" if plan.table is not None else "the sampling"
    errors = f"the surrogate and of {source}"
    if inferred := plan.variants and plan.table is None:
        errors = "the surrogate, of the sampling and of distributions inferred from the runs"
    text = f"The bars rest on the model, and have no guarantee. They hold the errors of {errors}."
    if inferred and model.runs.structure.factors.inputs:
        text += " An input that was run at a few levels takes just those, as often as the runs do."
    if len(plan.input_map.tied):
        return f"{text} {_withheld(model, plan)}"
    if np.triu(plan.input_map.covariance, 1).any():
        return (
            f"{text} A first-order index includes the effects of correlated inputs, and a total "
            "one excludes them."
        )
    return f"{text} The inputs are taken to be independent."
