"""Run, fit, choose and repeat until a probability or a design is known, and then calibrate.

Each step is stored with the batch that it chose, and depends on the earlier runs alone. So a
campaign that is killed resumes to the same result. The calibration runs test the verdict last. If
they void it, they count as chosen, the search goes on, and new ones are drawn at its end.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cpce_flow.campaign.definition.file import Campaign
from cpce_flow.campaign.definition.goals import output_of
from cpce_flow.campaign.definition.keys import Goal
from cpce_flow.campaign.definition.points import Space, shortened
from cpce_flow.campaign.results.ledger import Ledger
from cpce_flow.campaign.results.plan import CALIBRATION, CHOSEN, DESIGN, GOAL, Plan
from cpce_flow.campaign.results.status import refutation_text, step_text
from cpce_flow.campaign.results.store import HeldStore
from cpce_flow.errors import InputError, RunError, counted, holding_warnings, warn
from cpce_flow.execution.progress import say
from cpce_flow.expressions.parsing import mentions
from cpce_flow.formats.binary.campaign_store import StoredRuns
from cpce_flow.model.fitting import fit
from cpce_flow.model.settings import Settings
from cpce_flow.runs import tables
from cpce_flow.runs.runs import Crashes
from cpce_flow.surrogate.recipe import MAX_SEPARATE_OUTPUTS
from cpce_flow.uq.design.goals import Step, is_settled, step
from cpce_flow.uq.questions import Given

_FEWEST_RUNS = 4
_OUT_OF_REACH = 1e-9
_SHOWN = ("runs", "lower", "estimate", "upper")
# These keys of the last step are shown if it has them.
_DOUBTS = ("contradicted", "refuted", "with_crashes", "verdict")


def pursue(goal: Goal, held: HeldStore, finish: Callable[[Ledger], None]) -> None:
    """`finish` makes the pending runs."""
    while True:
        while _advance(goal, held):
            finish(held.ledgers[0])
        _calibrate(goal, held, finish)
        if not _newly_refuted(goal, held):
            return


def _calibrate(goal: Goal, held: HeldStore, finish: Callable[[Ledger], None]) -> None:
    ledger, campaign = held.ledgers[0], held.campaign
    while True:  # A calibration run that crashes is replaced by the next random point.
        is_calibration = np.array(ledger.plan.purposes) == CALIBRATION
        lacking = goal.calibration_runs - int((held.read().done & is_calibration).sum())
        if (count := min(lacking, goal.budget - len(ledger.plan))) <= 0:
            return
        say(f"Making {counted(count, 'calibration run')}.")
        ledger.extend(ledger.plan.with_calibration(count, campaign.space, campaign.seed, GOAL))
        finish(ledger)


def _advance(goal: Goal, held: HeldStore) -> bool:
    """Takes one step, and tells whether that has added runs. No calibration run has any say."""
    ledger, stored = held.ledgers[0], held.read()
    plan, table = ledger.plan, _values(goal, held, stored)
    values, asked = table.to_numpy(), _asked(goal, held, stored, list(table.columns))
    history = [each for each in plan.history if each["asked"] == asked]
    reserve = _reserve(goal.calibration_runs, stored.done[np.array(plan.purposes) == DESIGN])
    if history and history[-1].get("refuted") and len(plan) + reserve < goal.budget:
        # The calibration runs help to choose the next batch, and so can calibrate nothing any more.
        plan = replace(
            plan, purposes=tuple(CHOSEN if p == CALIBRATION else p for p in plan.purposes)
        )
    is_fitted = np.array(plan.purposes) != CALIBRATION
    y = _flat(values[is_fitted & ~np.isnan(values).any(axis=1)])
    seen = {"runs": int(is_fitted.sum()), "asked": asked, "seen": _digest(y.tolist())}
    calibrating = max(reserve, int((~is_fitted).sum()))
    room = min(goal.batch, goal.budget - int(is_fitted.sum()) - calibrating)
    is_known = bool(history) and seen.items() <= history[-1].items()
    room = 0 if is_known and history[-1].get("refuted") else room
    goes_on = room > 0 and not _is_reached(history, goal)
    if goes_on or not is_known:
        found = _step(goal, held, plan, is_fitted, max(room, 1))
        entry = seen | {key: value for key, value in found._asdict().items() if key != "points"}
        history = [*(each for each in history if each["runs"] < entry["runs"]), entry]
        plan = replace(plan, history=tuple(history))
        if goes_on := room > 0 and not _is_reached(history, goal):
            if not len(found.points):
                raise RunError("No point is left to choose: the inputs take too few values.")
            plan = plan.adding(shortened(found.points), CHOSEN, GOAL)
        ledger.extend(plan)
        say(f"After {step_text(goal.model_dump(), entry | _design(entry))}")
        if (
            goal.output
            and [_is_foregone(each) for each in history].count(True) == 1
            and _is_foregone(entry)
        ):
            warn(
                "goal",
                f"The runs span {y.min():.4g} to {y.max():.4g}, and the model puts the threshold "
                "out of their reach. Check its unit. If it is right, the search goes on until it "
                f"finds the threshold or has spent the budget of {goal.budget:,} runs.",
            )
    reached, last = _is_reached(history, goal), history[-1]
    held.goal = goal.model_dump() | {
        "reached": reached,
        "out_of_budget": not (reached or goes_on),
        "divided": last["divided"],
        "history": list(map(_shown, history)),
        **_design(last),
        **{key: last[key] for key in _DOUBTS if last.get(key)},
    }
    held.write()
    return goes_on


def _newly_refuted(goal: Goal, held: HeldStore) -> bool:
    """Test a verdict on the calibration runs, once. They may void it, and cannot sharpen it."""
    ledger, values = held.ledgers[0], _values(goal, held, held.read()).to_numpy()
    plan, tested = ledger.plan, _digest(_flat(values).tolist())
    *earlier, last = plan.history
    if not held.goal["reached"] or CALIBRATION not in plan.purposes or last.get("tested") == tested:
        return False
    found = _step(goal, held, plan, np.ones(len(plan), dtype=bool), 1)
    refuted = found.refutes(_as_step(last), goal.tolerance) and list(found[:3])
    ledger.extend(replace(plan, history=(*earlier, last | {"tested": tested, "refuted": refuted})))
    if refuted:
        say(refutation_text(refuted))
    return bool(refuted)


def _step(goal: Goal, held: HeldStore, plan: Plan, used: np.ndarray, batch: int) -> Step:
    """Fit the runs that the mask `used` marks."""
    campaign, stored = held.campaign, held.read()
    values, is_chosen = _values(goal, held, stored), np.array(plan.purposes) == CHOSEN
    has_result = values.notna().all(axis=1).to_numpy()
    finished, crashed = used & has_result, used & ~has_result
    if finished.sum() < _FEWEST_RUNS:
        raise RunError(
            f"A goal needs {_FEWEST_RUNS} successful runs to begin with, and has {finished.sum()}. "
            "Raise `runs`."
        )
    # Declared in any case, or the chosen runs would be taken for a sign of dependence.
    declared = replace(campaign.inputs, correlation=campaign.inputs.rank_correlation)
    x, y = _frame(campaign.space, plan.points[finished]), values[finished]
    aims = goal.failure, _quantities(goal, campaign), goal.minimize, goal.maximize
    given = Given(None, None, [goal.below], [goal.above], *aims)
    with holding_warnings():  # A goal's own messages are about its answer, and not about each fit.
        purposes: dict[str, Any] = {
            "groups": False,
            "chosen": is_chosen[finished],
            "coarse": _coarse_runs(goal, held, list(values.columns)),
        }
        runs, inputs = tables.read_runs(x, y, declared, **purposes)
        runs = replace(runs, quantities=stored.described)
        if crashed.any():
            runs = replace(runs, crashed=Crashes(plan.points[crashed], is_chosen[crashed]))
        model = fit(runs, inputs, Settings(random_state=campaign.seed))
        return step(model, given, batch, goal.probability)


def _coarse_runs(
    goal: Goal, held: HeldStore, columns: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    stored = held.read()
    if (coarse := stored.coarse) is None or coarse.done.sum() < 2:
        return None
    is_unlike = any({*columns} & {*stored.columns(name)} for name in coarse.unlike(stored))
    if is_unlike or len(columns) > MAX_SEPARATE_OUTPUTS:
        return None
    known = (values := _values(goal, held, coarse)).notna().all(axis=1).to_numpy()
    return _frame(held.campaign.space, coarse.read("inputs")[known]), values[known]


def _frame(space: Space, x: np.ndarray) -> pd.DataFrame:
    frame = pd.DataFrame(x, columns=space.names)
    for name, labels in space.labels.items():
        frame[name] = pd.Categorical.from_codes(frame[name].astype(int), list(labels))
    return frame


def _texts(goal: Goal) -> list[str]:
    return [*(goal.failure or {}).values(), *filter(None, [goal.minimize, goal.maximize])]


def _quantities(goal: Goal, campaign: Campaign) -> dict[str, str]:
    """Those that the goal needs."""
    needed = mentions(_texts(goal))
    for name, text in reversed(campaign.quantities.items()):
        needed |= mentions([text] * (name in needed))
    return {name: text for name, text in campaign.quantities.items() if name in needed}


def _values(goal: Goal, held: HeldStore, stored: StoredRuns) -> pd.DataFrame:
    """The columns that the goal needs, with NaN for the runs that have no result."""
    needed = mentions([*_texts(goal), *_quantities(goal, held.campaign).values()])
    found: dict[str, np.ndarray] = {}
    for name in stored.outputs:
        columns = stored.columns(name)
        own = [name in needed or each in needed or each == goal.output for each in columns]
        if any(own):
            values = stored.read(name).reshape(len(stored.done), -1).T
            found |= compress(zip(columns, values, strict=True), own)
    if goal.output and not found:
        known = (stored.columns(name) for name in stored.outputs)
        spans = (f"{own[0]!r} to {own[-1]!r}" if len(own) > 1 else repr(own[0]) for own in known)
        raise InputError(
            f"[goal] needs one number, and {goal.output!r} is none. "
            f"Choose from: {', '.join(spans)}."
        )
    if not found:  # A goal on the crashes alone still needs a model.
        first = stored.outputs[0]
        found = {stored.columns(first)[0]: stored.read(first).reshape(len(stored.done), -1)[:, 0]}
    return pd.DataFrame(found)


def _flat(values: np.ndarray) -> np.ndarray:
    return values[:, 0] if values.shape[1] == 1 else values


def _asked(goal: Goal, held: HeldStore, stored: StoredRuns, columns: list[str]) -> str:
    """A digest of all that a step's answer depends on, apart from the runs."""
    outputs = held.ledgers[0].wanted.of(stored.outputs)
    names = (n if n in outputs else output_of(n) for n in columns)
    read = [outputs[name].model_dump(exclude_none=True) for name in dict.fromkeys(names)]
    if goal.output:
        return _digest(goal.output, goal.below, goal.above, *read)
    aims = goal.failure, goal.minimize, goal.maximize, goal.probability
    return _digest(*aims, _quantities(goal, held.campaign), held.campaign.declared, read)


def _shown(entry: dict[str, Any]) -> dict[str, Any]:
    design = entry.get("design")
    costs = {"objective": design["objective"][1], "hoped": design["hoped"]} if design else {}
    return {key: entry[key] for key in _SHOWN} | costs


def _design(entry: dict[str, Any]) -> dict[str, Any]:
    if not (design := entry.get("design")):
        return {}
    return design | {"feasible": entry["verdict"] in ("pass", None)}


def _is_foregone(entry: dict[str, Any]) -> bool:
    return not entry["divided"] and min(entry["upper"], 1 - entry["lower"]) < _OUT_OF_REACH


def _is_reached(history: list[dict[str, Any]], goal: Goal) -> bool:
    is_void = any(each.get("refuted") for each in history[-2:])
    return not is_void and is_settled(list(map(_as_step, history)), goal.tolerance)


def _as_step(entry: dict[str, Any]) -> Step:
    return Step._make([*map(entry.get, Step._fields)])


def _reserve(wanted: int, succeeded: np.ndarray) -> int:
    """Enough runs for so many successes, nine times in ten, at the design's rate of failure."""
    if not wanted or succeeded.all() or not succeeded.any():
        return wanted
    return wanted + int(stats.nbinom.ppf(0.9, wanted, succeeded.mean()))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
