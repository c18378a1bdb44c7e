"""Active learning: choose the next runs, and take one step of a search for a failure probability.

The uncertainty of an answer is a sum over points: of the squared error or, with a threshold, of the
chance that a point is put on its wrong side. A run lowers it wherever the errors are correlated
with its own. A batch is chosen greedily, each run on the errors that the earlier ones would leave.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

from cpce_flow.errors import InputError, check_integer, warn
from cpce_flow.model.model import Model
from cpce_flow.model.paths import At, OutputPaths
from cpce_flow.model.regimes import Zone
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.checks import Source, answer
from cpce_flow.uq.evidence import Evidence
from cpce_flow.uq.questions import make_plan, nearest_outputs, paths_to, read_thresholds
from cpce_flow.uq.samples import Plan
from cpce_flow.uq.statistics import Question, Subject, spread
from cpce_flow.uq.tails import Tail, Threshold

_MOST_RUNS = 1_000
# At most this many outputs have a say in the choice.
_MOST_OUTPUTS = 8
# The runs are chosen among this many points, or twice their own number.
_CANDIDATES = 768

# Errors are taken this many times larger near a threshold, so that no failure region is missed.
_WIDENING = 2.0
# The draws can tell about this many runs apart. Any further runs of a batch fill the space.
_GREEDY = 32
# More runs move a bar by chance, so they void a verdict only beyond this many times its tolerance.
_SLACK = 2.0


@one_thread()
def suggest(
    model: Model, count: int, below: Any = None, above: Any = None
) -> np.ndarray | pd.DataFrame:
    """As `ConformalPCE.suggest`."""
    inputs, runs = model.inputs, model.runs
    check_integer("The number of runs to suggest", count, 1, _MOST_RUNS)
    thresholds = read_thresholds(below, above, runs.outputs)
    if not inputs.is_declared:
        warn(
            "inferred-distributions",
            "The model has no declared distributions, so the new runs follow distributions that "
            "are inferred from the old ones. Chosen runs would distort those: declare the "
            "distributions before you fit again.",
        )
    plan = _plan(model)
    x = choose(list(_acquisitions(model, plan, thresholds, count)), count, model, plan)
    if not (inputs.named or inputs.labels):
        return x
    table = pd.DataFrame(x, columns=list(inputs.names))
    for j, labels in inputs.labels.items():
        table.isetitem(j, pd.Categorical.from_codes(x[:, j].astype(int), labels))
    return table if inputs.named else table.to_numpy()


class Step(NamedTuple):
    lower: float
    estimate: float
    upper: float
    divided: bool  # whether runs lie on both sides of the threshold
    contradicted: bool  # whether the runs contradict the model, and have widened its bar
    with_crashes: list[float] | None  # the bar if a crash counts as a failure too
    points: np.ndarray  # (batch, inputs): the next runs, with labels as their numbers

    def is_within(self, tolerance: float) -> bool:
        is_narrow = self.upper - self.lower <= 2 * tolerance * self.estimate
        return self.divided and is_narrow and not self.contradicted

    def refutes(self, earlier: "Step", tolerance: float) -> bool:
        """Whether this step, which has seen more runs, voids an `earlier` one's verdict."""
        has_moved = self.lower > earlier.upper * (1 + tolerance) or self.upper < earlier.lower * (
            1 - tolerance
        )
        return has_moved or not self.is_within(_SLACK * tolerance)


@one_thread()
def step(model: Model, threshold: Threshold, batch: int, level: float = 0.9) -> Step:
    """For a model of one output, give the bar of `propagate` and the runs that would narrow it."""
    plan, y = _plan(model), model.runs.y[:, 0]
    question = Question(plan, Evidence.of(model), y, level, np.zeros(0), threshold)
    views = [Subject(paths, question) for paths in paths_to(model, 0, threshold)]
    size = max(_CANDIDATES, 2 * batch)
    acquisitions = list(_near_threshold(views[0].paths, views[0].failing, threshold, plan, size))
    points = choose(acquisitions, batch, model, plan)
    found, fails = answer("failure_probability", views), threshold.fails(y)
    both = answer("failure_or_crash_probability", views).values.tolist() if plan.crashes else None
    (lower, estimate, upper), divided = found.values.tolist(), bool(fails.any() and not fails.all())
    return Step(lower, estimate, upper, divided, bool(found.source >= Source.WIDENED), both, points)


def is_settled(steps: Sequence[Step], tolerance: float) -> bool:
    """Whether the bar was within the tolerance twice in a row, so that a batch has tested it."""
    return len(steps) > 1 and all(each.is_within(tolerance) for each in steps[-2:])


def _plan(model: Model) -> Plan:
    return replace(make_plan(model), variants=(), thinning=1)


def _acquisitions(
    model: Model, plan: Plan, thresholds: Sequence[Threshold | None], count: int
) -> Iterator["Acquisition"]:
    """Those of each output that has a say."""
    if any(thresholds):
        columns = sorted(nearest_outputs(model.runs.y, thresholds, _MOST_OUTPUTS))
    # Take outputs at even steps from the worst fit to the best.
    else:
        order = np.argsort(-model.outputs.cv_errors, kind="stable")
        columns = sorted(order[:: -(-len(order) // _MOST_OUTPUTS)].tolist())
    size = max(_CANDIDATES, 2 * count) // len(columns)
    for j in columns:
        if threshold := thresholds[j]:
            paths = paths_to(model, j, threshold)[0]
            yield from _near_threshold(
                paths, Tail.beyond(paths, plan, threshold), threshold, plan, size
            )
        else:
            yield _overall(model.select([j]).paths().outputs[0], plan, size)


class Acquisition(NamedTuple):
    """Points that each carry an equal share of the uncertainty about one function."""

    errors: Callable[[np.ndarray], tuple[np.ndarray, ...]]  # It gives what `_errors` does.
    x: np.ndarray
    size: float


def _overall(paths: OutputPaths, plan: Plan, count: int) -> Acquisition:
    sample = plan.small.sample
    values, errors, _ = _errors(paths, sample.x)
    squares = sample.masses * np.mean(errors**2, axis=1)
    size = squares.sum() / (spread(values, sample.masses) ** 2 + squares.sum() or 1)
    return Acquisition(partial(_errors, paths), _resampled(sample.x, squares, count), size)


def _near_threshold(
    paths: OutputPaths, tail: Tail, threshold: Threshold, plan: Plan, count: int
) -> Iterator[Acquisition]:
    """One for the output, and one for each zone whose edge decides whether points fail.

    Such a zone is that of an atom or that of the crashes.
    """
    sample, paths, failing = tail.small.sample, paths.uncapped(), tail.draws > threshold.height
    probability = max(tail.beyond_masses(threshold.height).sum(), 1e-12)
    smooth, atoms = replace(paths, steps=None), paths.steps.atoms if paths.steps else ()
    values, errors, noise = _errors(smooth, sample.x)
    deviations = _WIDENING * np.sqrt(np.mean(errors**2, axis=1) + noise) + 1e-300
    edge = threshold.value if paths.steps is None else paths.steps.edge(*threshold)
    distances = np.minimum(np.abs(values - edge) / deviations, 1e100)
    logarithms = special.log_ndtr(-distances) + np.log(sample.masses + 1e-300)
    masses = np.exp(logarithms - logarithms.max())
    # Where the surrogate is all but exact, a batch still gets the points nearest the threshold.
    masses[np.argsort(-logarithms)[:count]] += 1e-3 * masses.sum() / count
    size = float(np.exp(logarithms).sum() / probability)
    yield Acquisition(partial(_errors, smooth), _resampled(sample.x, masses, count), size)
    zones = [
        (zone, sample.masses * (threshold.fails(values) != threshold.fails(np.array(atom))))
        for atom, zone in atoms
    ]
    if plan.crashes is not None:
        zones.append((plan.crashes, sample.drawn_masses * failing.mean(axis=1)))
    for zone, stakes in zones:
        # Only doubt about the chance counts, since no run can remove what strikes at random.
        masses = stakes * special.ndtr(zone.depths(sample.x, range(DRAWS))).var(axis=1)
        size = float(masses.sum() / probability)
        yield Acquisition(partial(_zone_errors, zone), _resampled(sample.x, masses, count), size)


def _zone_errors(zone: Zone, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_errors`, for the chance of lying in the zone. The outcome of a run is its noise."""
    chances = special.ndtr(zone.depths(x, range(DRAWS)))
    mean = chances.mean(axis=1)
    return mean, chances - mean[:, None], np.mean(chances * (1 - chances), axis=1) + 0.01


def _errors(paths: OutputPaths, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The predictions, each draw's difference from them, and the variance of the noise."""
    values = paths.estimate(points := At(x))[0]
    errors = paths.draws(points, range(DRAWS))[0] - values
    return values[:, 0], errors, (paths.estimate(points, 1.0)[0] - values)[:, 0] ** 2


def _resampled(x: np.ndarray, masses: np.ndarray, count: int) -> np.ndarray:
    totals = np.cumsum(masses if masses.any() else np.ones(len(x)))
    return x[np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])]


def choose(acquisitions: Sequence[Acquisition], count: int, model: Model, plan: Plan) -> np.ndarray:
    """Choose new points, the most useful first, and keep away from where the simulator crashes.

    If the acquisitions have too few points, the plan's sample makes up the number.
    """
    points, spare = np.vstack([acquisition.x for acquisition in acquisitions]), plan.small.sample.x
    x, places = np.unique(points, axis=0, return_inverse=True)
    runs = model.runs
    tried = runs.x if runs.crashed is None else np.vstack([runs.x, runs.crashed.x])
    units = np.vstack([tried, spare]).std(axis=0)
    units[units == 0] = 1
    is_new = cdist(x / units, tried / units).min(axis=1) > 1e-10
    chances, states = is_new * _preference(x, plan), []
    chosen: list[np.ndarray] = []
    for acquisition, own in zip(
        acquisitions, np.split(places.ravel(), len(acquisitions)), strict=True
    ):
        _, errors, noise = acquisition.errors(x)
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
        chances[best] = 0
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
