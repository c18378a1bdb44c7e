"""What is said beside the bars: what they rest on, and where the runs cannot vouch for them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from cpce_flow.errors import counted, listed, warn
from cpce_flow.inputs.nominal import nominal_range
from cpce_flow.model.diagnostics import groups_text, levels_text
from cpce_flow.model.doubts import run_text
from cpce_flow.model.model import Model
from cpce_flow.uq.checks import Checked, Note, Source
from cpce_flow.uq.evidence import Evidence, share_interval
from cpce_flow.uq.samples import Plan
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.systems.modes import names_of
from cpce_flow.uq.systems.scope import CRASHED
from cpce_flow.uq.systems.system import System
from cpce_flow.uq.threshold import Threshold

# The user is warned if more than `_MOSTLY` of a tail lies beyond the runs. For a quantile that some
# runs should have passed, the limit is `_WHOLLY`.
_MOSTLY, _WHOLLY = 0.5, 0.95
# The user is warned if the bars rest on fewer cross-validation errors than this.
_FEW_SCORES = 10
# A quantile lies far beyond all runs if fewer than this many are expected beyond it.
_FEW_RUNS = 0.1
# What the result says of the bars that do not rest on the model alone. It names this many outputs.
_ACCOUNTS = {
    Source.OVERRULED: "The runs contradict the model on {}, so their own plain interval is given.",
    Source.WIDENED: "The runs contradict the model on {}, so the bar is widened by what it missed.",
    Source.UNSAMPLED: "The runs by themselves would give another figure for {}. But the model "
    "predicts them well, so they seem to be no random sample. Mark any that were chosen.",
    Source.PLAIN: "For {}, the runs alone are as precise as the model, so their plain interval "
    "is given.",
}
_NAMED = 3
_EXTRAPOLATES = (
    "The surrogate extrapolates there, so their bars may be too narrow. Add runs in that region."
)


def account_of_checks(
    model: Model, evidence: Evidence | None, notes: Iterable[Note]
) -> Iterator[str]:
    """Say which bars the runs have replaced or widened, and warn if they contradict the model."""
    if evidence is not None and evidence.plain(model.runs.y[:, 0]) is None:
        yield "Too few of the runs were drawn from these distributions to check the bars."
    notes = [note for note in notes if note.source != Source.MODEL]
    for source, account in _ACCOUNTS.items():
        words: dict[str, list[str]] = defaultdict(list)
        for note in (own := [note for note in notes if note.source == source]):
            words[note.subject].append(note.statistic)
        if not words:
            continue
        parts = [f"the {listed(words[name], most=5)} of {name}" for name in list(words)[:_NAMED]]
        if len(words) > _NAMED:
            parts.append(f"and some of {counted(len(words) - _NAMED, 'other output')}")
        text = account.format("; ".join(parts))
        for note in [note for note in own if note.run >= 0][:1]:
            witness = run_text(model, note.run, note.output)
            text += f" The fit to the other runs is far off at {witness}."
        if source >= Source.WIDENED:
            warn("contradicted-bar", text)
        elif source == Source.UNSAMPLED:
            warn("undrawn-runs", text)
        yield text


def account_of_crashes(model: Model, system: System | None, level: float) -> Iterator[str]:
    if model.crashes is not None:
        yield "The statistics of the outputs are for the runs that finish."
    if system is None:
        return
    if system.counts_crashes:
        yield "The modes and the system are for all runs, and a run that crashes passes no limit."
    elif model.crashes is not None:
        yield f"So are the modes and the system, since no mode names {CRASHED!r}."
    elif system.scope.has_crashes(names_of([system.whole])):
        count = len(model.runs.x)
        text = (
            f"No run is known to have crashed, so {CRASHED!r} counts as never. {count:,} runs "
            f"cannot rule out a share of {share_interval(0, count, level)[2]:.2g}."
        )
        warn("crashed-runs", text)
        yield text


def warn_of_remote_answers(
    model: Model,
    names: Sequence[str],
    bars: Mapping[str, Checked],
    probabilities: np.ndarray,
    thresholds: Sequence[Threshold | None],
) -> None:
    """`names` are those of the outputs and the quantities, and `thresholds` the outputs' own."""
    runs, shares = model.runs, bars["quantiles"].remote
    expected = np.minimum(probabilities, 1 - probabilities) * len(runs.x)
    quantiles = (shares > np.where(expected < 1, _MOSTLY, _WHOLLY)) | (expected < _FEW_RUNS)
    failure = bars.get("failure_probability")
    remote = {
        "failure probability": np.greater(
            failure.remote if failure else np.zeros(len(names)), _MOSTLY
        ),
        "variance": np.greater(bars["std"].remote, _MOSTLY),
        **{f"{p:.10g} quantile": mask for p, mask in zip(probabilities, quantiles.T, strict=True)},
    }
    if what := [word for word, mask in remote.items() if mask.any()]:
        own = [names[j] for j in np.flatnonzero(np.any([*remote.values()], axis=0)).tolist()]
        warn(
            "remote-answer",
            f"For {listed(own, repr, 5)}, these depend mostly on a region with no runs: the "
            f"{listed(what, most=5)}. {_EXTRAPOLATES}",
        )
    unseen = [
        each is not None and not np.any(each.fails(y))
        for each, y in zip(thresholds, runs.y.T, strict=True)
    ]
    if own_names := runs.quoted(
        np.flatnonzero(unseen & ~remote["failure probability"][: len(unseen)])
    ):
        warn(
            "remote-answer",
            f"No run has {own_names} beyond the threshold, so the failure probability depends on a "
            "region with no runs. `suggest` chooses runs near the threshold.",
        )


def warn_of_remote_failure(found: Checked, is_divided: bool) -> None:
    if found.remote > _MOSTLY:
        text = f"The failures lie mostly in a region with no runs. {_EXTRAPOLATES}"
        warn("remote-answer", text)
    elif not is_divided:
        warn(
            "remote-answer",
            "The runs all pass or all fail, so the probability of failure depends on a region with "
            "no runs. `suggest` chooses runs near the limits.",
        )


def warn_of_evidence(model: Model, plan: Plan) -> None:
    region, x = model.region, plan.small.sample.x[:, : len(model.inputs.names)]
    for j in np.flatnonzero(region.outside(x, region.seen).mean(axis=0) > _WHOLLY):
        span = nominal_range(own[j]) if (own := model.inputs.distributions) else None
        if span and span[0] <= np.median(x[:, j]) <= span[1]:
            continue  # The runs were drawn for this value, and only stop a little short of it.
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


def withheld(scenario: Scenario, plan: Plan) -> str:
    names = listed([scenario.names[j] for j in plan.input_map.tied], repr, 10)
    return (
        f"The inputs {names} are dependent, and take their joint values from the "
        f"{'table' if scenario.sampled else 'runs'}. Their Sobol' indices are withheld: those need "
        "the distributions and their correlation to be declared."
    )


def assumption(scenario: Scenario, plan: Plan) -> str:
    source = "the table's being a sample" if scenario.sampled else "the sampling"
    errors = f"the surrogate and of {source}"
    if inferred := plan.variants and scenario.inferred:
        errors = f"the surrogate, of {source} and of distributions inferred from the runs"
    text = f"The bars rest on the model, and have no guarantee. They hold the errors of {errors}."
    if inferred and scenario.model.runs.structure.factors.inputs:
        text += " An input that was run at a few levels takes just those, as often as the runs do."
    if scenario.sampled and (rest := [n for n in scenario.names if n not in scenario.sampled]):
        text += f" Inputs that the samples lack keep their distributions: {listed(rest, repr, 10)}."
    if len(plan.input_map.tied):
        return f"{text} {withheld(scenario, plan)}"
    if np.triu(plan.input_map.covariance, 1).any():
        return (
            f"{text} A first-order index includes the effects of correlated inputs, and a total "
            "one excludes them."
        )
    return f"{text} The inputs are taken to be independent."
