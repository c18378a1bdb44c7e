"""What a campaign's store tells `cpce fit` beyond its table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.campaign.results.layout import UNLIKE_OTHERS
from cpce_flow.campaign.results.plan import CALIBRATION, CHOSEN
from cpce_flow.conformal.methods import METHODS
from cpce_flow.errors import InputError, warn
from cpce_flow.formats.binary.campaign_store import StoredRuns, read_campaign_store
from cpce_flow.inputs.model import InputModel
from cpce_flow.surrogate.recipe import MAX_SEPARATE_OUTPUTS

_ADD_RUNS = "Raise `runs` by 19 or more: runs that are drawn from now on are calibration runs."


def kept_inputs(stored: StoredRuns, ignore: Sequence[str]) -> InputModel:
    """An ignored input is lost to expressions too, since the outputs may depend on it."""
    if not (running := [name for name in stored.inputs.names if name not in ignore]):
        raise InputError(f"--ignore leaves none of the inputs of {stored.path}.")
    whole = stored.inputs.whole
    by_name, kept = whole.by_name or {}, [*running, *stored.inputs.extras]
    places = [whole.names.index(name) for name in kept]
    matrix = None if whole.correlation is None else whole.correlation[np.ix_(places, places)]
    declared = InputModel.declared({name: by_name[name] for name in kept}, matrix, whole.constants)
    return declared.running(running)


def target_columns(stored: StoredRuns, targets: Sequence[str]) -> list[str]:
    """The name of a curve stands for all its values."""
    outputs = stored.outputs if stored.done.any() else ()
    return [c for name in targets for c in (stored.columns(name) if name in outputs else [name])]


def own_coarse_runs(
    stored: StoredRuns, columns: Sequence[str], settings: Mapping[str, Any]
) -> str | None:
    """Their table, unless they cannot serve this fit. Then it says why."""
    if (coarse := stored.coarse) is None:
        return None
    solver, method = (settings.get(key, "auto") for key in ("solver", "method"))
    able = ["auto", *(name for name, each in METHODS.items() if each.takes_coarse)]
    if solver not in ("auto", "bayes") or method not in able:
        why = "this solver or method cannot use them"
    elif coarse.done.sum() < 2:
        why = "fewer than two have succeeded"
    elif len(columns) > MAX_SEPARATE_OUTPUTS:
        why = f"they serve at most {MAX_SEPARATE_OUTPUTS:,} outputs"
    elif odd := [name for name in coarse.unlike(stored) if {*stored.columns(name)} & {*columns}]:
        why = f"their {odd[0]!r} has another length, axis or unit"
    else:
        return str(coarse.path)
    warn("coarse-runs-unused", f"{stored.path}: the coarse runs are not used, since {why}.")
    return None


def count_chosen(source: str) -> int:
    """How many of a table's runs are known to be no random draws."""
    stored = read_campaign_store(Path(source))
    if stored is None or not stored.done.any():
        return 0
    return stored.count_done(CHOSEN)


def refuse_chosen(calibration: str) -> None:
    if count := count_chosen(calibration):
        raise InputError(
            f"Calibration runs must be drawn at random, and {count:,} of those in {calibration} "
            "were chosen. Make them in a store of their own, with another seed."
        )


def stored_purposes(stored: StoredRuns, runs: np.ndarray) -> np.ndarray:
    return np.asarray(stored.read("purpose")[runs])


def warn_of_design(stored: StoredRuns, purposes: np.ndarray) -> None:
    """Say what the campaign's user can do if no run is like a new point."""
    if CALIBRATION in purposes:
        return
    if CHOSEN in purposes:
        warn("campaign-file", f"{stored.path} has no calibration runs. {_ADD_RUNS}")
    elif (design := stored.definition["design"]) != "random":
        warn(
            "undrawn-runs",
            f"{stored.path}: the guarantee is proved for runs that are drawn independently, and "
            f"those of the design {design!r} are not. Check the coverage with `cpce validate` on "
            "random runs, or give those to --calibration.",
        )


def unlike_fact(stored: StoredRuns) -> str:
    if not any(UNLIKE_OTHERS in reason for reason in stored.failures.values()):
        return ""
    return (
        "The simulator finished some, whose results are unlike those of the others. Until `cpce "
        "status` shows none of those, the runs that are left are no random sample"
    )
