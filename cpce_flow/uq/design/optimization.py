"""The design that a search has found, as a labelled dataset, with what must be said about it."""

from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.errors import warn
from cpce_flow.model.model import Model
from cpce_flow.model.progress import progress
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.uq import account
from cpce_flow.uq.checks import Note
from cpce_flow.uq.design.search import Search
from cpce_flow.uq.design.targets import SYSTEM
from cpce_flow.uq.plans import make_plan
from cpce_flow.uq.propagation import BOUNDS, input_coordinates
from cpce_flow.uq.questions import Given, Request
from cpce_flow.uq.scenario import Scenario

# So many runs are named if no design can be shown safe.
_SUGGESTED = 8


@one_thread()
def optimize(model: Model, given: Given, probability: Any, level: float) -> xr.Dataset:
    """As `ConformalPCE.optimize`."""
    search = Search.of(Request.of(model, given), probability, level)
    with progress("stages of the search", 4) as advance:
        for stage in "candidates", "level", "best":
            getattr(search, stage)
            advance()
        return _labelled(search)


def _labelled(search: Search) -> xr.Dataset:
    best, request, model = search.best, search.request, search.request.model
    scenario, chosen = search.scenario(best.design), search.problem.space.nominal(best.design)
    plan, risks, objective = make_plan(scenario, 1), best.risks, search.objective
    means = dict(zip(scenario.names, plan.large.drawn_masses @ plan.large.x, strict=True))
    declared = (means.keys() - scenario.sampled.keys()) & scenario.distributions.keys()
    means |= {name: float(scenario.distributions[name].mean()) for name in declared}
    nominal = [np.nan if n in scenario.labels else chosen.get(n, means[n]) for n in scenario.names]
    what = (
        f"mean of {request.objective.expression.text}"
        if request.objective
        else "probability of failure"
    )
    variables: dict[str, Any] = {
        "nominal": ("input", nominal, {"long_name": "chosen nominal value, or else the mean"}),
        "objective": ("bound", objective.values, {"long_name": what}),
    }
    coords = {"bound": BOUNDS, "chosen": ("input", [name in chosen for name in scenario.names])}
    notes = [Note("the objective", "mean", int(objective.source), -1, 0)] * bool(request.objective)
    account.warn_of_evidence(model, plan)
    if risks is not None:
        variables |= risks.variables
        notes += risks.notes
        account.warn_of_remote_failure(risks.system, risks.is_divided)
    _warn_of_crashes(search, scenario)
    sentences = [
        account.assumption(scenario, plan),
        *_account_of_level(search),
        *account.account_of_crashes(model, search.problem.system, search.asked_level),
        *account.account_of_checks(model, None, notes),
    ]
    if not best.is_safe:
        sentences.insert(0, verdict := _verdict(search))
        warn("no-safe-design", verdict)
        about = {"long_name": "the next runs to make, with labels as their numbers"}
        rest = [(0, 0), (0, len(scenario.extras))]
        runs = np.pad(search.next_runs(_SUGGESTED), rest, constant_values=np.nan)
        variables["suggested"] = ("run", "input"), runs, about
    attrs = {
        "feasible": best.is_safe,
        "level": float(search.asked_level),
        "adjusted_level": search.level,
        "guarantee": "none",
        "assumption": " ".join(sentences),
    }
    return xr.Dataset(variables, coords | input_coordinates(scenario), attrs)


def _account_of_level(search: Search) -> list[str]:
    text = (
        f"The design is the best of many, so its bars have the level {search.level:g} in place of "
        f"{search.asked_level:g}."
    )
    return [text] * (search.level > search.asked_level)


def _verdict(search: Search) -> str:
    rows = zip(search.targets.items(), search.best.bars, strict=True)
    misses = [
        f"{'the system' if name is SYSTEM else repr(name)} may fail with {bar[2]:.2g}, and "
        f"{target:g} is allowed"
        for (name, target), bar in rows
        if bar[2] > target
    ]
    advice = (
        "The surrogate's error leaves room for one: make the suggested runs, and fit again."
        if search.optimistic[2]
        else "The model says that there is none: widen the ranges, tighten a tolerance or relax "
        "the target. The suggested runs would test that."
    )
    return f"No design can be shown safe. In the safest, {'; '.join(misses[:3])}. {advice}"


def _warn_of_crashes(search: Search, scenario: Scenario) -> None:
    """A probability for the runs that finish says little if more runs crash than may fail."""
    system, model = search.problem.system, search.request.model
    if model.crashes is None or (system is not None and system.counts_crashes):
        return
    share = 1 - float(np.median(make_plan(scenario, 1).finishing[1]))
    if share > min(search.targets.values(), default=0.01):
        warn(
            "crashed-runs",
            f"About {share:.2g} of the runs of this design would crash, and no mode counts that. "
            "If a crash is a failure, add the mode 'crashed'.",
        )
