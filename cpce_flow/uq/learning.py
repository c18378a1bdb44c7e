"""Active learning: choose the runs that would make an answer surest.

The uncertainty of an answer is a sum over points: of the squared error or, with a threshold, of the
chance that a point is put on its wrong side. A run lowers it wherever the errors are correlated
with its own. A batch is chosen greedily, each run on the errors that the earlier ones would leave.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

from cpce_flow.errors import InputError, check_integer, warn
from cpce_flow.expressions.evaluation import Condition
from cpce_flow.inputs.model import InputModel
from cpce_flow.model.model import Model
from cpce_flow.model.paths.draws import At, OutputPaths, SamplePaths
from cpce_flow.model.paths.regimes import Zone
from cpce_flow.model.progress import progress
from cpce_flow.numerics import resampled
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.plans import make_plan
from cpce_flow.uq.questions import Given, Request, nearest_outputs, paths_to
from cpce_flow.uq.samples import Plan
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.statistics import spread
from cpce_flow.uq.systems.derived import Derived, Joint
from cpce_flow.uq.systems.scope import named
from cpce_flow.uq.systems.system import System
from cpce_flow.uq.tails import Tail
from cpce_flow.uq.threshold import Threshold

_MOST_RUNS = 1_000
# At most this many outputs have a say in the choice.
_MOST_OUTPUTS = 8
# The runs are chosen among this many points, or twice their own number.
CANDIDATES = 768

# Errors are taken this many times larger near a threshold, so that no failure region is missed.
_WIDENING = 2.0
# The draws can tell about this many runs apart. Any further runs of a batch fill the space.
_GREEDY = 32
# If the uncertainty sits at fewer points than this, the next likeliest ones join them.
_FEWEST_POINTS = 8


@one_thread()
def next_runs(model: Model, count: int, given: Given) -> np.ndarray:
    """As `ConformalPCE.suggest`, but with labels as their numbers."""
    request = Request.of(model, given)
    check_integer("The number of runs to suggest", count, 1, _MOST_RUNS)
    if request.own_scenario.inferred:
        warn(
            "inferred-distributions",
            "The model has no declared distributions, so the new runs follow distributions that "
            "are inferred from the old ones. Chosen runs would distort those: declare the "
            "distributions before you fit again.",
        )
    plan, size = acquisition_plan(request.own_scenario), max(CANDIDATES, 2 * count)
    with progress("next runs", 1):
        if not request.is_by_output:
            system = System.of(request.modes.values(), request.scope)
            tail = system.searched(replace(system.plan, variants=()), 0.9).failing
            acquisitions = near_failure(system, [(system.whole, tail)], size)
        elif request.modes:
            acquisitions = list(_near_thresholds(model, plan, request.thresholds, size))
        else:
            acquisitions = list(_everywhere(request, plan, given.quantities or (), size))
        return choose(acquisitions, count, model, plan)


def as_table(x: np.ndarray, inputs: InputModel) -> np.ndarray | pd.DataFrame:
    if not (inputs.named or inputs.labels):
        return x
    table = pd.DataFrame(x, columns=list(inputs.names))
    for j, labels in inputs.labels.items():
        table.isetitem(j, pd.Categorical.from_codes(x[:, j].astype(int), labels))
    return table if inputs.named else table.to_numpy()


def acquisition_plan(scenario: Scenario) -> Plan:
    return replace(make_plan(scenario, 1), variants=())


def _near_thresholds(
    model: Model, plan: Plan, thresholds: Sequence[Threshold | None], size: int
) -> Iterator["Acquisition"]:
    """Those of the outputs that are nearest to their limits."""
    columns = sorted(nearest_outputs(model.runs.y, thresholds, _MOST_OUTPUTS))
    for j in columns:
        threshold = thresholds[j]
        assert threshold is not None
        paths = paths_to(model, j, threshold)[0]
        tail = Tail.beyond(paths, plan, threshold)
        yield from near_threshold(paths, tail, threshold, plan, size // len(columns))


def _everywhere(
    request: Request, plan: Plan, quantities: Collection[str], size: int
) -> Iterator["Acquisition"]:
    """Those of the quantities that were asked for, or of outputs from the worst fit to the best."""
    model, scope = request.model, request.scope
    if names := [name for name in scope.listed if name in quantities][:_MOST_OUTPUTS]:
        for name in names:
            joint = Joint.of(scope, [name])
            sample = joint.plan(scope.scenario).small.sample
            yield overall(
                Derived.of(joint, named(name)), sample.x, sample.masses, size // len(names)
            )
        return
    order, sample = np.argsort(-model.outputs.cv_errors, kind="stable"), plan.small.sample
    columns = sorted(order[:: -(-len(order) // _MOST_OUTPUTS)].tolist())
    for j in columns:
        yield overall(
            model.select([j]).paths().outputs[0], sample.x, sample.masses, size // len(columns)
        )


class Acquisition(NamedTuple):
    """Points that each carry an equal share of the uncertainty about one function."""

    errors: Callable[[np.ndarray], tuple[np.ndarray, ...]]  # It gives what `_errors` does.
    x: np.ndarray
    size: float


def overall(paths: SamplePaths, x: np.ndarray, masses: np.ndarray, count: int) -> Acquisition:
    values, errors, _ = _errors(paths, x)
    squares = masses * np.mean(errors**2, axis=1)
    size = squares.sum() / (spread(values, masses) ** 2 + squares.sum() or 1)
    return Acquisition(partial(_errors, paths), resampled(x, squares, count), size)


def near_threshold(
    paths: OutputPaths, tail: Tail, threshold: Threshold, plan: Plan, count: int
) -> Iterator[Acquisition]:
    """One for the output, and one for each zone whose edge decides whether points fail.

    Such a zone is that of an atom or that of the crashes.
    """
    sample, paths, failing = tail.small.sample, paths.uncapped(), tail.draws > threshold.height
    probability = max(tail.beyond_masses(threshold.height).sum(), 1e-12)
    smooth, atoms = replace(paths, steps=None), paths.steps.atoms if paths.steps else ()
    edge = (
        threshold.value
        if paths.steps is None
        else paths.steps.edge(threshold.value, threshold.side)
    )
    yield near_edge(smooth, edge, sample.x, sample.masses / probability, count)
    values = smooth.estimate(sample)[0, :, 0]
    zones = [
        (zone, sample.masses * (threshold.fails(values) != threshold.fails(np.array(atom))))
        for atom, zone in atoms
    ]
    if plan.crashes is not None:
        zones.append((plan.crashes, sample.drawn_masses * failing.mean(axis=1)))
    for zone, stakes in zones:
        # Only uncertainty about the chance counts, since no run removes what strikes at random.
        masses = stakes * special.ndtr(zone.depths(sample.x, range(DRAWS))).var(axis=1)
        size = float(masses.sum() / probability)
        yield Acquisition(partial(_zone_errors, zone), resampled(sample.x, masses, count), size)


def near_failure(
    system: System, tails: Sequence[tuple[Condition, Tail]], size: int
) -> list[Acquisition]:
    """Those of the branches of these conditions that are most uncertain.

    A point's uncertainty counts only where no other branch fails there anyway.
    """
    stakes = []
    for condition, tail in tails:
        sample, branches = tail.small.sample, condition.branches
        margins = [system.margin(branch) for branch in branches]
        heights = system.views[0].estimate(margins, sample)[:, 0, :, 0]
        masses = sample.masses / max(tail.beyond_masses(0.0).sum(), 1e-12)
        failing = np.count_nonzero(heights > 0, axis=0)
        # The branches that come nearest to the edge of failure have a say.
        nearness = (np.exp(-np.abs(heights)) * (failing == (heights > 0))) @ masses
        for k in np.argsort(-nearness, kind="stable")[:_MOST_OUTPUTS]:
            paths = system.paths(branches[k])
            stakes.append((paths, sample.x, masses * (failing == (heights[k] > 0))))
    count = max(size // len(stakes), 8)
    return [near_edge(paths, 0.0, x, masses, count) for paths, x, masses in stakes]


def near_edge(
    paths: SamplePaths, edge: float, x: np.ndarray, stakes: np.ndarray, count: int
) -> Acquisition:
    """Each point's stake is its probability, over that of failure."""
    values, errors, noise = _errors(paths, x)
    deviations = _WIDENING * np.sqrt(np.mean(errors**2, axis=1) + noise) + 1e-300
    with np.errstate(over="ignore"):
        distances = np.minimum(np.abs(values - edge) / deviations, 1e100)
    logarithms = special.log_ndtr(-distances) + np.log(stakes + 1e-300)
    points = resampled(x, np.exp(logarithms - logarithms.max()), count)
    # Where the surrogate is all but exact, a batch still gets the points nearest the threshold.
    if len(np.unique(points, axis=0)) < _FEWEST_POINTS:
        points = np.vstack([points, x[np.argsort(-logarithms, kind="stable")[:_GREEDY]]])
    return Acquisition(partial(_errors, paths), points, float(np.exp(logarithms).sum()))


def _zone_errors(zone: Zone, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_errors`, for the chance of lying in the zone. The outcome of a run is its noise."""
    chances = special.ndtr(zone.depths(x, range(DRAWS)))
    mean = chances.mean(axis=1)
    return mean, chances - mean[:, None], np.mean(chances * (1 - chances), axis=1) + 0.01


def _errors(paths: SamplePaths, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The predictions, each draw's difference from them, and the variance of the noise."""
    values = paths.estimate(points := At(x))[0]
    errors = paths.draws(points, range(DRAWS))[0] - values
    return values[:, 0], errors, paths.noise_variance(points)


def choose(acquisitions: Sequence[Acquisition], count: int, model: Model, plan: Plan) -> np.ndarray:
    """Choose new points, the most useful first, and keep away from where the simulator crashes.

    If the acquisitions have too few points, the plan's sample makes up the number.
    """
    points, spare = np.vstack([acquisition.x for acquisition in acquisitions]), plan.small.sample.x
    whole, places = np.unique(points, axis=0, return_inverse=True)
    # The inputs that only expressions use come last, and are no part of a run.
    runs, x = model.runs, whole[:, : spare.shape[1]]
    tried = runs.x if runs.crashed is None else np.vstack([runs.x, runs.crashed.x])
    units = np.vstack([tried, spare]).std(axis=0)
    units[units == 0] = 1
    is_new = cdist(x / units, tried / units).min(axis=1) > 1e-10
    chances, states = is_new * _preference(x, plan), []
    chosen: list[np.ndarray] = []
    ends = np.cumsum([len(acquisition.x) for acquisition in acquisitions])
    for acquisition, own in zip(acquisitions, np.split(places.ravel(), ends[:-1]), strict=True):
        _, errors, noise = acquisition.errors(whole)
        unit = np.abs(errors).max() or 1.0
        errors, noise = errors / unit, noise / unit**2 * DRAWS + 1e-200
        shares = np.bincount(own, minlength=len(x)) * (acquisition.size + 1e-100) / len(own)
        states.append((errors, noise, shares / (np.vecdot(errors, errors) + noise)))
    while len(chosen) < min(count, _GREEDY) and chances.any():
        gains = sum(
            np.vecdot(errors @ (errors.T * weights @ errors), errors)
            / (np.vecdot(errors, errors) + noise)
            for errors, noise, weights in states
        )
        best = int(np.argmax(chances * (gains + 1e-300)))
        chosen.append(x[best])
        chances[(x == x[best]).all(axis=1)] = 0
        for errors, noise, _ in states:
            seen = errors[best].copy()
            square = seen @ seen
            kept = np.sqrt(noise[best] / (square + noise[best]))
            errors -= np.outer(errors @ seen, seen * (1 - kept) / (square or 1))
    for pool in x, spare:
        taken, lacking = np.vstack([tried, *chosen]), count - len(chosen)
        chosen += list(
            pool[_farthest(pool / units, taken / units, _preference(pool, plan), lacking)]
        )
    if len(chosen) < count:
        raise InputError(
            f"The inputs' distributions leave only {len(chosen)} points that have not been run, "
            f"and {count} were asked for."
        )
    return np.array(chosen)


def _preference(x: np.ndarray, plan: Plan) -> np.ndarray:
    """A factor on the worth of a run, which falls steeply with its chance of a crash."""
    if plan.crashes is None:
        return np.ones(len(x))
    return np.asarray(special.ndtr(-plan.crashes.depths(x, range(DRAWS))).mean(axis=1) ** 4 + 1e-12)


def _farthest(x: np.ndarray, runs: np.ndarray, chances: np.ndarray, count: int) -> list[int]:
    """Pick up to `count` points, each as far as can be from the runs and the earlier picks."""
    if not count:
        return []
    distances = cdist(x, runs).min(axis=1)
    distances[distances < 1e-10] = 0
    chosen: list[int] = []
    while len(chosen) < count and (scores := chances * distances).any():
        chosen.append(best := int(np.argmax(scores)))
        distances = np.minimum(distances, cdist(x, x[best : best + 1])[:, 0])
    return chosen
