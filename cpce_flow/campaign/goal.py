"""Run, fit, choose and repeat until a failure probability is known, and then calibrate.

Each step is stored with the batch that it chose, and depends on the earlier runs alone. So a
campaign that is killed resumes to the same result. The calibration runs test the verdict last. If
they void it, they count as chosen, the search goes on, and new ones are drawn at its end.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cpce_flow.campaign.definition.keys import Goal
from cpce_flow.campaign.definition.points import Space, shortened
from cpce_flow.campaign.results.ledger import Ledger
from cpce_flow.campaign.results.plan import CALIBRATION, CHOSEN, DESIGN, GOAL, Plan
from cpce_flow.campaign.results.status import refutation_text, step_text
from cpce_flow.campaign.results.store import HeldStore
from cpce_flow.errors import InputError, RunError, counted, holding_warnings, warn
from cpce_flow.execution.progress import say
from cpce_flow.formats.binary.campaign_store import StoredRuns
from cpce_flow.model.fitting import fit
from cpce_flow.model.settings import Settings
from cpce_flow.runs import tables
from cpce_flow.runs.runs import Crashes
from cpce_flow.uq.learning import Step, is_settled, step
from cpce_flow.uq.tails import Threshold

_FEWEST_RUNS = 4
_OUT_OF_REACH = 1e-9
_SHOWN = ("runs", "lower", "estimate", "upper")
_DOUBTS = ("contradicted", "refuted", "with_crashes")  # of the last step, shown if it has them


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
    plan, values = ledger.plan, _values(stored, goal.output)
    outputs = ledger.wanted.of(stored.outputs)
    output = outputs.get(goal.output) or outputs[goal.output.rpartition(" ")[0]]
    asked = _digest(goal.output, goal.below, goal.above, output.model_dump(exclude_none=True))
    history = [each for each in plan.history if each["asked"] == asked]
    reserve = _reserve(goal.calibration_runs, stored.done[np.array(plan.purposes) == DESIGN])
    if history and history[-1].get("refuted") and len(plan) + reserve < goal.budget:
        # The calibration runs will steer the next batch, and so can calibrate nothing any more.
        plan = replace(
            plan, purposes=tuple(CHOSEN if p == CALIBRATION else p for p in plan.purposes)
        )
    steers = np.array(plan.purposes) != CALIBRATION
    y = values[steers & ~np.isnan(values)]
    seen = {"runs": int(steers.sum()), "asked": asked, "seen": _digest(y.tolist())}
    room = min(goal.batch, goal.budget - int(steers.sum()) - max(reserve, int((~steers).sum())))
    is_known = bool(history) and seen.items() <= history[-1].items()
    room = 0 if is_known and history[-1].get("refuted") else room
    goes_on = room > 0 and not _is_reached(history, goal)
    if goes_on or not is_known:
        found = _step(goal, held, plan, steers, max(room, 1))
        entry = seen | dict(zip(Step._fields[:-1], found, strict=False))
        history = [*(each for each in history if each["runs"] < entry["runs"]), entry]
        plan = replace(plan, history=tuple(history))
        if goes_on := room > 0 and not _is_reached(history, goal):
            if not len(found.points):
                raise RunError("No point is left to choose: the inputs take too few values.")
            plan = plan.adding(shortened(found.points), CHOSEN, GOAL)
        ledger.extend(plan)
        say(f"After {step_text(goal.model_dump(), entry)}")
        if [_is_foregone(each) for each in history].count(True) == 1 and _is_foregone(entry):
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
        "history": [{key: each[key] for key in _SHOWN} for each in history],
        **{key: last[key] for key in _DOUBTS if last.get(key)},
    }
    held.write()
    return goes_on


def _newly_refuted(goal: Goal, held: HeldStore) -> bool:
    """Test a verdict on the calibration runs, once. They may void it, and cannot sharpen it."""
    ledger, values = held.ledgers[0], _values(held.read(), goal.output)
    plan, tested = ledger.plan, _digest(values.tolist())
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
    values, is_chosen = _values(held.read(), goal.output), np.array(plan.purposes) == CHOSEN
    finished, crashed = used & ~np.isnan(values), used & np.isnan(values)
    x, y = plan.points[finished], values[finished]
    if len(y) < _FEWEST_RUNS:
        raise RunError(
            f"A goal needs {_FEWEST_RUNS} successful runs to begin with, and has {len(y)}. "
            "Raise `runs`."
        )
    space = held.campaign.space
    # Declared in any case, or the chosen runs would be taken for a sign of dependence.
    correlation = np.eye(len(space.names)) if space.correlation is None else space.correlation
    sides = ((goal.below, -1), (goal.above, 1))
    (threshold,) = (Threshold(value, side) for value, side in sides if value is not None)
    with holding_warnings():  # A goal's own messages are about its answer, and not about each fit.
        coarse = _coarse_runs(held, goal.output)
        purposes: dict[str, Any] = {
            "groups": False,
            "chosen": is_chosen[finished],
            "coarse": coarse,
        }
        runs, inputs = tables.read_runs(_frame(space, x), y, space.laws, correlation, **purposes)
        if crashed.any():
            runs = replace(runs, crashed=Crashes(plan.points[crashed], is_chosen[crashed]))
        return step(fit(runs, inputs, Settings(random_state=held.campaign.seed)), threshold, batch)


def _coarse_runs(held: HeldStore, column: str) -> tuple[pd.DataFrame, np.ndarray] | None:
    stored = held.read()
    if (coarse := stored.coarse) is None or coarse.done.sum() < 2:
        return None
    if any(column in stored.columns(name) for name in coarse.unlike(stored)):
        return None
    known = ~np.isnan(values := _values(coarse, column))
    return _frame(held.campaign.space, coarse.read("inputs")[known]), values[known]


def _frame(space: Space, x: np.ndarray) -> pd.DataFrame:
    frame = pd.DataFrame(x, columns=space.names)
    for name, labels in space.labels.items():
        frame[name] = pd.Categorical.from_codes(frame[name].astype(int), list(labels))
    return frame


def _values(stored: StoredRuns, column: str) -> np.ndarray:
    for name in stored.outputs:
        if column in (columns := stored.columns(name)):
            return stored.read(name).reshape(len(stored.done), -1)[:, columns.index(column)]
    known = (stored.columns(name) for name in stored.outputs)
    spans = (f"{each[0]!r} to {each[-1]!r}" if len(each) > 1 else repr(each[0]) for each in known)
    raise InputError(
        f"[goal] needs one number, and {column!r} is none. Choose from: {', '.join(spans)}."
    )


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
