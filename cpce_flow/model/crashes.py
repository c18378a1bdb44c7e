"""The runs that crashed: where that happens, and what it means for the others."""

from dataclasses import replace

import numpy as np
import scipy

from cpce_flow.errors import counted
from cpce_flow.inputs.model import InputModel
from cpce_flow.model.coordinates import Coordinates
from cpce_flow.model.paths.regimes import Zone
from cpce_flow.runs.region import Region
from cpce_flow.runs.runs import Runs

# The chance that crashes which strike at random are said to depend on some input.
_FALSE_ALARMS = 0.02
# Without such an input, they are said to depend on the inputs if the classifier is this sure.
_SURE = 0.9


def crash_zone(runs: Runs, inputs: InputModel, region: Region, seed: int) -> Zone | None:
    if runs.crashed is None:
        return None
    x, rng = np.vstack([runs.x, runs.crashed.x]), np.random.default_rng([seed, 7])
    # The runs of a group are no independent witnesses, so only about one of each is heard.
    share = len(np.unique(runs.units[runs.validating])) / np.count_nonzero(runs.validating)
    finished, crashed = (
        rng.permutation(own[np.lexsort(own.T)])[: max(round(share * len(own)), 1)]
        for own in (runs.x, runs.crashed.x)
    )
    happened = np.repeat([False, True], [len(finished), len(crashed)])
    return Zone.of(
        Coordinates.of(x, inputs, region),
        np.vstack([finished, crashed]),
        happened,
        seed,
        by_chance=True,
    )


def with_drawn_crashes(runs: Runs, inputs: InputModel) -> Runs:
    """Add the crashed runs that were drawn at random, with outputs of zero.

    Only together do the runs show the inputs' distribution, since crashes cut a part out of it. If
    it has to be inferred, then crashes that may have been chosen count too, so that none is missed.
    """
    if runs.crashed is None:
        return runs
    x, chosen = runs.crashed
    x = x[: 0 if inputs.is_declared else None] if chosen is None else x[~chosen]
    groups, shared = runs.structure.groups, list(runs.structure.shared)
    if groups is not None:
        own = np.unique(x[:, shared], axis=0, return_inverse=True)[1] if shared else range(len(x))
        groups = np.append(groups, groups.max() + 1 + np.array(own, dtype=int))
    return replace(
        runs,
        x=np.vstack([runs.x, x]),
        y=np.zeros((len(runs.x) + len(x), 0)),
        structure=replace(runs.structure, groups=groups),
        chosen=None if runs.chosen is None else np.append(runs.chosen, np.zeros(len(x), bool)),
    )


def crashes_text(runs: Runs, inputs: InputModel, zone: Zone) -> str:
    """How many runs crashed, and on what that depends."""
    assert runs.crashed is not None
    count = len(runs.crashed.x)
    text = f"{count:,} of {counted(count + len(runs.x), 'run')} crashed"
    if causes := _causes(runs.crashed.x, runs.x, inputs):
        return f"{text}, and that depends on {inputs.quoted(causes)}"
    if zone.classifier.dependence > _SURE:
        return f"{text}, and that depends on the inputs"
    return f"{text}, in no pattern that the runs can show"


def _causes(crashed: np.ndarray, finished: np.ndarray, inputs: InputModel) -> list[int]:
    """The inputs in which the crashed runs differ from the others by more than chance.

    Ranks show crashes at one end, their distance from the middle at both, and a label shows itself.
    """
    x, count, stats, chances = np.vstack([crashed, finished]), len(crashed), scipy.stats, []
    for j, column in enumerate(x.T):
        if j in inputs.labels:
            for has in (column == code for code in np.unique(column)):
                hits = has[:count].sum()
                chances.append((j, stats.hypergeom.sf(hits - 1, len(x), has.sum(), count)))
        else:
            ranks = stats.rankdata(column) - (len(x) + 1) / 2
            for trait in (each for each in (ranks, np.abs(ranks)) if np.ptp(each)):
                chances.append((j, stats.mannwhitneyu(trait[:count], trait[count:]).pvalue))
    return list(dict.fromkeys(j for j, p in chances if p * len(chances) < _FALSE_ALARMS))
