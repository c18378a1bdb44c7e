"""What no smooth function can show: values at which an output sticks, and whole steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from cpce_flow.model.coordinates import Coordinates
from cpce_flow.surrogate.classifier import Classifier
from cpce_flow.surrogate.transforms import Transform

# The chance that a value at which runs tie by rounding alone is taken for an atom.
_FALSE_ATOMS = 0.01
# Fewer runs than this may share a value by mere chance.
_FEWEST_TIES = 3
# An output has at most this many atoms.
_MOST_ATOMS = 3
# Values lie on a lattice if each is within this share of a step from it, as rounded thirds are.
_ON_LATTICE = 0.02
# Other values are a fixed list, as in a catalogue, if at most this share of the runs stands alone.
_SINGLES = 0.1


@dataclass(frozen=True)
class Zone:
    """The part of the inputs' space in which something happens, such as a crash."""

    coordinates: Callable[[np.ndarray], np.ndarray]
    classifier: Classifier

    @classmethod
    def of(
        cls,
        coordinates: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        happened: np.ndarray,
        seed: int,
        *,
        by_chance: bool = False,
    ) -> "Zone":
        rng = np.random.default_rng([seed, 4])
        return cls(coordinates, Classifier.of(coordinates(x), happened, rng, by_chance=by_chance))

    def depths(self, x: np.ndarray, draws: range | None = None) -> np.ndarray:
        """The probit of the chance that it happens, in shape (points, draws).

        Without `draws`, the only column holds the estimate.
        """
        u = self.coordinates(x)
        return self.classifier.estimate(u) if draws is None else self.classifier.draws(u, draws)


def find_atoms(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The values at which the runs pile up, as they do at a clamp or in a dead band."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2 or counts.max() < _FEWEST_TIES:
        return values[:0]
    # A point that was run twice ties with itself, which shows nothing.
    counts = np.unique(np.unique(np.column_stack([y, x]), axis=0)[:, 0], return_counts=True)[1]
    if len(values) == 2:
        return values[[np.argmax(counts)]]
    # Rounding makes ties too. They are counted at the neighbours, and at the values as a whole.
    ties, rest = np.pad(counts - 1, 2), np.sort(counts - 1)[:-_MOST_ATOMS]
    usual = max(rest.sum(), np.count_nonzero(counts == 2)) / len(values)
    rates = 2 * np.maximum(np.max([ties[:-4], ties[1:-3], ties[3:-1], ties[4:]], axis=0), usual)
    # Without a clamp the runs thin out towards each end, so an end needs less to stand out.
    rates[[0, -1]] = np.maximum([np.mean(counts[1:4] - 1), np.mean(counts[-4:-1] - 1)], usual) * 0.8
    chances = scipy.special.gammainc(np.maximum(counts - 1, 1), rates + 0.01)
    chances[1:-1] *= len(values)  # Any inner value might have been the one to tie by chance.
    chances[counts < _FEWEST_TIES] = 1
    order = np.argsort(-counts, kind="stable")
    return values[order[chances[order] < _FALSE_ATOMS][:_MOST_ATOMS]]


def find_step(y: np.ndarray) -> float:
    """The step of the lattice on which the values lie, as counts do, or 0 if there is none."""
    values = np.unique(y)
    if not 3 <= len(values) <= 0.8 * len(y):
        return 0.0
    places = np.append(0, np.round(np.diff(values) / np.diff(values).min()).cumsum())
    step = float(np.ptp(values) / places[-1])
    return step if np.abs((values - values[0]) / step - places).max() < _ON_LATTICE else 0.0


def _is_listed(y: np.ndarray) -> bool:
    """Whether a new run would nearly always repeat one of these values (Good, 1953)."""
    counts = np.unique(y, return_counts=True)[1]
    are_few = 2 < len(counts) <= len(y) / 3
    return are_few and bool(np.count_nonzero(counts == 1) <= _SINGLES * len(y))


@dataclass(frozen=True)
class Steps:
    """It turns the smooth values of a path into those that the output can take."""

    levels: np.ndarray  # the values that the runs have shown, rising
    step: float  # of their lattice, or 0
    scale: Transform | None  # If they are a fixed list, the nearest is taken on this scale.
    atoms: tuple[tuple[float, Zone], ...] = ()  # each with the zone in which the output takes it

    def __call__(
        self, values: np.ndarray, x: np.ndarray, variates: np.ndarray | float, draws: range | None
    ) -> np.ndarray:
        """`values` has shape (points, draws). The other arguments are as for `OutputPaths`."""
        values = self.outside_zones(values)
        for atom, zone in self.atoms:
            sign = 1 if atom == self.levels[-1] else -1
            values = np.where(zone.depths(x, draws) + sign * variates > 0, atom, values)
        return values

    def edge(self, limit: float, side: int) -> float:
        """The smooth value from which the output lies beyond the `limit`, on this side (±1)."""
        if not (self.step or self.scale):
            return limit
        tried = limit + side * (self.step or np.ptp(self.levels)) * np.linspace(-1, 1, 1001)
        beyond = side * self._snapped(tried) > side * limit
        return float(tried[np.argmax(beyond)]) if beyond.any() and not beyond[0] else limit

    def outside_zones(self, values: np.ndarray) -> np.ndarray:
        """Snap the values, and keep them short of any clamp."""
        values, (least, most) = self._snapped(values), self.levels[[0, -1]]
        inner = np.nextafter([least, most], [most, least])
        if self.step:
            inner = self._snapped(np.array([least + self.step, most - self.step]))
        elif self.scale:
            inner = self.levels[[1, -2]]
        for atom, _ in self.atoms:
            if atom == least:
                values = np.maximum(values, inner[0])
            elif atom == most:
                values = np.minimum(values, inner[1])
        return values

    def _snapped(self, values: np.ndarray) -> np.ndarray:
        levels = self.levels
        if self.step:
            values = levels[0] + self.step * np.round((values - levels[0]) / self.step)
            # A limit such as 0.3 must equal its own point of the lattice, whatever the rounding.
            values = values.round(8 - int(np.floor(np.log10(self.step))))
            nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
            values = np.where(np.abs(values - nearest) < self.step / 2, nearest, values)
            return np.maximum(values, 0) if levels[0] == 0 else values
        if self.scale is None:
            return values
        # Half a gap beyond either end, there may be values that no run has shown.
        z = np.pad(self.scale.apply(levels), 1, "reflect", reflect_type="odd")
        places = np.searchsorted(self.scale.undo((z[1:] + z[:-1]) / 2), values) - 1
        is_within = (places >= 0) & (places < len(levels))
        return np.where(is_within, levels.take(places, mode="clip"), values)


def find_steps(
    x: np.ndarray,
    y: np.ndarray,
    coordinates: Coordinates,
    guide: Callable[[np.ndarray], np.ndarray] | None,
    scale: Transform,
    seed: int,
) -> Steps | None:
    """`guide` is the smooth fit, on this `scale`. Without one, no atoms are looked for."""
    levels, counts = np.unique(y, return_counts=True)
    if counts.max() < _FEWEST_TIES or len(levels) == 1:
        return None
    step, atoms = find_step(y), y[:0] if guide is None else find_atoms(x, y)
    steps = Steps(levels, step, scale if not step and _is_listed(y[~np.isin(y, atoms)]) else None)
    if guide is None or not len(atoms):
        return steps
    # A clamp usually sets in where the smooth fit reaches it, so that fit is a coordinate too.
    centre, unit = (fitted := guide(x)).mean(), fitted.std() or 1.0

    def guided(points: np.ndarray) -> np.ndarray:
        return np.column_stack([(guide(points) - centre) / unit, coordinates(points)])

    return replace(
        steps, atoms=tuple((atom, Zone.of(guided, x, y == atom, seed)) for atom in atoms)
    )
