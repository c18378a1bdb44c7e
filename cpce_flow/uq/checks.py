"""Set each bar beside what the runs show by themselves, and let the runs win.

`evidence.py` gives the plain interval and the correction from cross-validation. A bar that
cross-validation contradicts is widened by the correction. One that the plain interval refutes gives
way to that, unless the model foresaw the runs' results, and so only their inputs are unusual. And a
bar that is wider than the plain interval gives way too, as the fit adds nothing.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from cpce_flow.uq.evidence import SURE, Discrepancy, Plain, share_interval
from cpce_flow.uq.statistics import STATISTICS, Subject, average, spread
from cpce_flow.uq.tails import Tail
from cpce_flow.uq.threshold import Threshold

# The bars of this level decide what an answer rests on, so that those of all levels are nested.
_JUDGED = 0.9
# Cross-validation is said to contradict a bar only if it widens the bar by more than this factor.
_MUCH = 1.5
# With a larger kurtosis than this, a sample's own intervals for its moments are too narrow.
_LONG_TAILED = 5.0


class Source(IntEnum):
    """What a bar rests on. From `WIDENED` on, the runs have contradicted the model."""

    MODEL = 0
    PLAIN = 1  # The model's bar was wider than the plain interval, which is given in its place.
    UNSAMPLED = 2  # It is the model's bar. The runs differ from it, but are no sample after all.
    WIDENED = 3  # It is the model's bar, widened by what the fit missed in cross-validation.
    OVERRULED = 4  # The model's bar was contradicted, and the plain interval is given.


class Checked(NamedTuple):
    """One bar, or an array of them."""

    values: np.ndarray  # The last axis holds the lower bound, the estimate and the upper bound.
    source: np.ndarray | int = Source.MODEL
    run: np.ndarray | int = -1  # the number of a run that contradicts the model, if one does
    remote: np.ndarray | float = 0.0  # as in `Bars`


class Note(NamedTuple):
    """What the runs did to one bar."""

    subject: str  # the output, the quantity or the failure, as a message names it
    statistic: str
    source: int
    run: int  # one that contradicts the model, or −1
    output: int  # the output whose value tells that run from the others


class _Case(NamedTuple):
    """What the runs say of one bar. The functions take a level."""

    # It also takes the model's bar at that level, and widens it by the errors of cross-validation.
    widen: Callable[[np.ndarray, float], np.ndarray] = lambda bar, _: bar
    contradicts: bool = False  # whether those errors are beyond what the bar allows for
    run: int = -1
    corrected: tuple[float, ...] = ()  # the estimate, once those errors are allowed for
    plain: Callable[[float], np.ndarray] | None = None
    is_reliable: bool = True  # whether the plain interval may win just by being narrower


def answer(name: str, views: Sequence[Subject], named: Subject | None = None) -> Checked:
    """A statistic of one output, with a bar that covers those of all `views`, and is then checked.

    The first view gives the estimate, unless `named` is centred on a named solver's surrogate.
    """
    statistic, level = STATISTICS[name], views[0].question.level

    def united(level: float) -> tuple[np.ndarray, np.ndarray]:
        found = [statistic.compute(view.at(level)) for view in views]
        values, remote = map(np.array, zip(*found, strict=True))
        estimate = (statistic.compute(named).values if named else values[0])[..., 1]
        lower, upper = values[..., 0].min(axis=0), values[..., 2].max(axis=0)
        ends = np.minimum(lower, estimate), estimate, np.maximum(upper, estimate)
        return np.stack(ends, axis=-1), remote.max(axis=0)

    bars, remote = united(level)
    sources, runs = np.zeros(bars.shape[:-1], dtype=int), np.full(bars.shape[:-1], -1)
    if name in _CHECKS and not np.isnan(bars).any():
        judged = bars.copy() if level == _JUDGED else united(_JUDGED)[0]
        for place in np.ndindex(sources.shape):
            case = _CHECKS[name](
                views[-1 if statistic.needs_threshold else 0], judged[place], *place
            )
            bars[place], sources[place], runs[place], _ = _decide(
                case, judged[place], bars[place], level
            )
    if statistic.dims == ("probability",):
        # Neighbours may come from different samples and cross slightly, so they are sorted.
        bars = np.sort(bars, axis=0)[views[0].question.probabilities.argsort().argsort()]
    return Checked(bars, sources, runs, remote)


def _decide(case: _Case, judged: np.ndarray, bar: np.ndarray, level: float) -> Checked:
    """`judged` is the model's bar at the level that decides, and `bar` that at `level`."""
    width, own = np.ptp(case.widen(judged, _JUDGED)), case.widen(bar, level)
    contradicted = case.contradicts and width > _MUCH * np.ptp(judged)
    kept = Checked(own, Source.WIDENED, case.run) if contradicted else Checked(own)
    if case.plain is None:
        return kept
    (least, _, most), (lower, estimate, upper) = case.plain(SURE), case.plain(_JUDGED)
    slack = 1e-9 * max(abs(judged[1]), abs(estimate))  # An exact fit differs by its rounding.
    refuted = least > judged[2] + slack or most < judged[0] - slack
    if refuted and not any(least <= each <= most for each in case.corrected):
        # The model foresaw what these very runs gave. So it is their inputs that are unusual.
        return kept if contradicted else Checked(own, Source.UNSAMPLED)
    if not (refuted or (case.is_reliable and slack < upper - lower < width)):
        return kept
    source = Source.OVERRULED if refuted or contradicted else Source.PLAIN
    estimate = judged[1] if not refuted and lower <= judged[1] <= upper else estimate
    lower, _, upper = case.plain(level)
    # An end that the runs leave open lies as far out as the model's bar reaches from them.
    reach = np.abs(own - estimate).max() + np.ptp(own)
    ends = np.where(np.isinf([lower, upper]), estimate + np.array([-reach, reach]), [lower, upper])
    return Checked(
        np.array([min(ends[0], estimate), estimate, max(ends[1], estimate)]), source, case.run
    )


def _corrected(
    subject: Subject,
    found: Discrepancy,
    room: np.ndarray,
    changed: Callable[[np.ndarray], np.ndarray],
) -> _Case:
    """The bar allows for the corrections within `room`. `changed` applies some to the estimate."""
    evidence = subject.question.evidence
    contradicts = found.stray >= 0 or not room[0] <= found.sure_correction <= room[1]
    corrected = tuple(changed(np.array([found.masses @ found.values])))
    if not contradicts:
        # The model's errors are least reliable for an irregular output, so there the correction
        # always counts.
        if not subject.paths.is_irregular:
            return _Case(corrected=corrected)
        found = found._replace(masses=evidence.masses[found.rows])

    def widen(bar: np.ndarray, level: float) -> np.ndarray:
        values = changed(found.corrections(evidence, level))
        return np.array([values.min(initial=bar[0]), bar[1], values.max(initial=bar[2])])

    return _Case(widen, contradicts, found.stray, corrected)


def _event(subject: Subject, tail: Tail, threshold: Threshold) -> Discrepancy:
    """A run that was not drawn stands for the failures that lie nearest to it."""
    evidence, y = subject.question.evidence, subject.question.y
    masses = evidence.masses
    if not evidence.drawn.all():
        nearest = evidence.nearest(tail.small.sample)
        cells = np.bincount(nearest, tail.beyond_masses(threshold.height), len(y))
        masses = np.where(evidence.drawn, masses, cells)
    return Discrepancy.of_event(threshold.fails, subject.paths, y, masses)


def _has_short_tails(subject: Subject, plain: Plain) -> bool:
    return plain.kurtosis < _LONG_TAILED and not subject.paths.may_be_skewed


def _mean(subject: Subject, bar: np.ndarray) -> _Case:
    question, bulk = subject.question, subject.bulk
    if (plain := subject.plain) is None:
        return _Case()
    found = Discrepancy.of(np.asarray, subject.paths, question.y, question.evidence.masses)
    # A sample of a long tail usually understates its spread, so only the model's can refute a bar.
    deviation = float(spread(bulk.many - bulk.many[0], bulk.large.masses))
    return _corrected(subject, found, bar[::2] - bar[1], bar[1].__add__)._replace(
        plain=lambda level: plain.mean(level, deviation if level == SURE else 0.0),
        is_reliable=_has_short_tails(subject, plain),
    )


def _deviation(subject: Subject, bar: np.ndarray) -> _Case:
    question, bulk = subject.question, subject.bulk
    if (plain := subject.plain) is None or not bar[1] or not np.ptp(plain.y):
        return _Case()
    mean = bulk.many[0] + average(bulk.many - bulk.many[0], bulk.large.masses)

    def squares(y: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip((y - mean) / bar[1], -1e30, 1e30) ** 2)

    found = Discrepancy.of(squares, subject.paths, question.y, question.evidence.masses)
    room = np.minimum(bar[::2] / bar[1], 1e30) ** 2 - 1
    case = _corrected(subject, found, room, lambda by: bar[1] * np.sqrt(np.maximum(1 + by, 0)))
    kurtosis = float(average(squares(bulk.many) ** 2, bulk.large.masses))
    return case._replace(
        plain=partial(plain.deviation, kurtosis=kurtosis),
        is_reliable=_has_short_tails(subject, plain),
    )


def _quantile(subject: Subject, bar: np.ndarray, k: int) -> _Case:
    """Take each end as a limit. Not too many runs may pass the outer, nor too few the inner."""
    (tail, side, share), plain = subject.tails[k], subject.plain

    def changed(corrections: np.ndarray) -> np.ndarray:
        return side * np.array([tail.height(max(share - by, share / 10)) for by in corrections])

    def case_of(end: float, room: np.ndarray) -> _Case:
        found = _event(subject, tail, Threshold(end, side))
        is_allowed = room[0] <= found.values[found.rows == found.stray].sum() <= room[1]
        return _corrected(subject, found._replace(stray=-1) if is_allowed else found, room, changed)

    inner, outer = bar[::2][::side]
    near = case_of(np.nextafter(inner, -side * np.inf), np.array([0, np.inf]))
    far = case_of(outer, np.array([-np.inf, 0]))
    return _Case(
        lambda bar, level: far.widen(near.widen(bar, level), level),
        near.contradicts or far.contradicts,
        max(near.run, far.run),
        near.corrected + far.corrected,
        None if plain is None else partial(plain.quantile, subject.question.probabilities[k]),
    )


def _failure(subject: Subject, bar: np.ndarray) -> _Case:
    question, plain = subject.question, subject.plain
    assert question.threshold is not None
    found = _event(subject, subject.failing, question.threshold)
    case = _corrected(subject, found, bar[::2] - bar[1], lambda by: np.clip(bar[1] + by, 0, 1))
    if plain is None:
        return case
    if question.failing_crashes is not None:
        return case._replace(
            plain=_counted(subject, _failing_share(subject), question.failing_crashes)
        )
    counted = partial(share_interval, _failing_share(subject), plain.count)
    # Runs that all agree have taught the fit nothing.
    if not (np.ptp(question.y) or subject.paths.varies):
        return _Case(lambda _, level: counted(level))
    return case._replace(plain=counted)


def _failing_share(subject: Subject) -> float:
    plain, threshold = subject.plain, subject.question.threshold
    return float(plain.weights @ threshold.fails(plain.y)) if plain and threshold else 0.0


def _failure_or_crash(subject: Subject, either: np.ndarray) -> _Case:
    """Whatever the checks change in the bar of the runs that finish is changed here too."""
    compute = STATISTICS["failure_probability"].compute
    judged = compute(subject.at(_JUDGED)).values
    case, finishing = _failure(subject, judged), np.median(subject.question.plan.finishing[1])

    def widen(bar: np.ndarray, level: float) -> np.ndarray:
        own = compute(subject.at(level)).values
        moved = bar + (_decide(case, judged, own, level).values - own) * finishing
        return np.sort(np.clip(moved, 0, 1))

    corrected = tuple(either[1] + (each - judged[1]) * finishing for each in case.corrected)
    plain = _counted(subject, _failing_share(subject))
    return _Case(widen, case.contradicts, case.run, corrected, plain)


def _counted(
    subject: Subject, of_finished: float, of_crashed: float = 1.0
) -> Callable[[float], np.ndarray] | None:
    """The plain interval if these shares fail, of the drawn runs that finish and that crash."""
    plain, crashed = subject.plain, subject.question.evidence.crashed
    if plain is None or crashed is None:
        return None
    count, failing = (
        plain.count + len(crashed),
        of_finished * plain.count + of_crashed * len(crashed),
    )
    return partial(share_interval, failing / count, count)


# The runs by themselves say nothing of the Sobol' indices, so those have no check.
_CHECKS: dict[str, Callable[..., _Case]] = {
    "mean": _mean,
    "std": _deviation,
    "quantiles": _quantile,
    "failure_probability": _failure,
    "crash_probability": lambda subject, _: _Case(plain=_counted(subject, 0.0)),
    "failure_or_crash_probability": _failure_or_crash,
}
