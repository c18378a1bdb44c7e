"""How far a campaign's store is, and why runs crashed."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from cpce_flow.campaign.results.plan import CALIBRATION
from cpce_flow.campaign.results.records import Records
from cpce_flow.errors import counted, listed, warn
from cpce_flow.execution.progress import duration
from cpce_flow.formats.binary.campaign_store import StoredRuns
from cpce_flow.storage.lock import holder

_KINDS, _LOG_LINES = 5, 4
_VERDICTS = {
    "pass": "meets its target",
    "fail": "misses its target",
    "undecided": "cannot be shown to meet its target",
}


def status_text(stored: StoredRuns, running: str | None = None) -> str:
    parts = {"Runs": stored} | ({"Coarse runs": stored.coarse} if stored.coarse else {})
    lines = [line for title, runs in parts.items() for line in account(title, runs)]
    lines += goal_lines(stored)
    is_pursued = stored.goal and not (stored.goal["reached"] or stored.goal["out_of_budget"])
    if running:
        verdict = f"Running, as {running}."
    elif is_pursued or any(runs.pending or not len(runs.done) for runs in parts.values()):
        verdict = "Unfinished, and not running. Run the campaign again to finish it."
    elif any(runs.failures for runs in parts.values()):
        verdict = "Finished, but for crashed runs. --retry-failed tries them again."
    else:
        verdict = "Complete."
    return "\n".join([*lines, verdict])


def campaign_status(stored: StoredRuns, verify: bool) -> str:
    running = holder(stored.path)  # Asked first, so that a driver that ends now is not called dead.
    if verify:
        for runs in (each for each in (stored, stored.coarse) if each and len(each.done)):
            own = ("run", "input", "inputs", "seconds", "purpose", "log")
            for name in (*own, *runs.variables):
                runs.read(name)
    for runs in filter(None, (stored, stored.coarse)):
        for remark in runs.remarks:
            warn("unlike-results", remark)
    return "Every chunk is sound.\n" * verify + status_text(stored, running)


def account(title: str, runs: StoredRuns) -> list[str]:
    line = (
        f"{title}: {runs.done.sum():,} of {len(runs.done):,} done, {len(runs.failures):,} crashed, "
        f"{runs.pending:,} pending."
    )
    if runs.done.any():
        seconds = float(np.median(runs.read("seconds")[: len(runs.done)][runs.done]))
        line += f" A run takes {f'{seconds:.2g} s' if seconds < 10 else duration(seconds)}."
    return [line, *failure_lines(runs)]


def goal_lines(stored: StoredRuns) -> list[str]:
    """The last estimate, whether the goal is reached, and whether calibration runs are lacking."""
    if not (goal := stored.goal):
        return []
    lines = [f"Goal, after {step_text(goal, goal['history'][-1] | goal)}"]
    if nominal := goal.get("nominal"):
        values = ", ".join(f"{name} = {value:.10g}" for name, value in nominal.items())
        lines.append(f"The {'design' if goal['feasible'] else 'safest design'} is: {values}.")
    if goal["reached"] and goal.get("verdict") == "fail" and nominal:
        lines.append(
            "No design is safe. Widen the ranges, tighten a tolerance or relax the target."
        )
    elif goal["reached"] and goal.get("verdict") and not nominal:
        lines.append(f"The verdict is settled: the design {_VERDICTS[goal['verdict']]}.")
    elif goal["reached"]:
        lines.append(
            f"The tolerance of {goal['tolerance']:g} is reached"
            + ", for the runs that finish" * ("with_crashes" in goal)
            + "."
        )
    elif not goal["out_of_budget"]:
        return lines
    return lines + goal_shortfalls(stored)


def goal_shortfalls(stored: StoredRuns) -> list[str]:
    goal, lines = stored.goal, []
    if goal.get("refuted"):
        lines.append(refutation_text(goal["refuted"]))
    if goal["out_of_budget"]:
        cause = f"before the tolerance of {goal['tolerance']:g} was reached"
        if goal.get("verdict") == "undecided":
            cause = "before the target could be shown to be met or missed"
        elif not goal["divided"] and "nominal" not in goal:
            cause = "with all runs on one side of the threshold, so the estimate is extrapolated"
        lines.append(f"The budget of {goal['budget']:,} runs ran out {cause}. Raise it to go on.")
    made = stored.count_done(CALIBRATION)
    if made < goal["calibration_runs"] and not stored.pending:
        lines.append(
            f"Only {made} of {counted(goal['calibration_runs'], 'calibration run')} succeeded "
            "within the budget. Raise it for more."
        )
    return lines


def step_text(goal: dict[str, Any], step: dict[str, Any]) -> str:
    text, event = f"{counted(step['runs'], 'run')}:", "failure"
    if goal["output"] is not None:
        side = f"< {goal['below']:g}" if goal["above"] is None else f"> {goal['above']:g}"
        event = f"{goal['output']} {side}"
    if "nominal" in step and (objective := goal["minimize"] or goal["maximize"]):
        text += f" {objective} = {step['objective'][1]:.5g}"
        text += (
            f", and {step['hoped']:.5g} may be possible."
            if step["feasible"]
            else " at the safest design."
        )
    if goal["output"] is not None or goal["failure"]:
        text += f" P({event}) = {_bar_text([step['lower'], step['estimate'], step['upper']])}"
    if step.get("verdict") and not step.get("feasible"):
        text += f" The design {_VERDICTS[step['verdict']]}."
    text += " The runs contradict the model, and have widened it." * bool(step.get("contradicted"))
    if both := step.get("with_crashes"):
        text += f" If a crash is a failure, it is {_bar_text(both)}"
    return text


def refutation_text(bar: list[float]) -> str:
    return f"The calibration runs void the verdict. With them, the probability is {_bar_text(bar)}"


def _bar_text(bar: list[float]) -> str:
    return "{1:.3g}, with a bar from {0:.3g} to {2:.3g}.".format(*bar)


def failure_lines(runs: StoredRuns) -> list[str]:
    """The commonest kinds of failure, each with its first run's folder and the end of its log."""
    kinds: dict[str, list[int]] = defaultdict(list)
    for run, reason in runs.failures.items():
        kinds[re.sub(r"(?<!code )\b\d[\d.,e+-]*", "#", reason)].append(run)
    common = sorted(kinds.values(), key=len, reverse=True)
    logs, lines = list(runs.read("log")) if kinds else [], []
    for first, *others in common[:_KINDS]:
        alike = f" (and likewise {listed([*map(str, others)], most=8)})" if others else ""
        lines.append(f"  Run {first}{alike}: {runs.failures[first]}")
        lines += [f"    | {line[:160]}" for line in logs[first].splitlines()[-_LOG_LINES:]]
        lines.append(f"    Its folder is {Records(runs.path).folder(first)}")
    if more := sum(map(len, common[_KINDS:])):
        lines.append(f"  {counted(more, 'more run')}, with their reasons in the variable `failure`")
    return lines
