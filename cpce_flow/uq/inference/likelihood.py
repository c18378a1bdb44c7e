"""The statistical model that joins the unknown inputs θ to the measured values m.

    m = surrogate(θ, known inputs) + s·δ + ε,      δ ~ N(0, Σ),      ε ~ N(0, diag σ²)

ε is the measurements' error, and δ the surrogate's. Σ is the covariance of the sample paths at all
the tests and outputs together, so what they share does not average away. It is averaged over where
θ may be, and averaged anew as that narrows (Calvetti, Dunlop, Somersalo and Stuart, 2018). The
factor s is unknown too, since the error is larger in some places than in others.

Every unknown is a function of standard normal *scores*. Those of θ come first, then those of any
gaps in the known inputs, those of any σ that is not given, and last that of s.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree, distance

from cpce_flow.errors import InputError
from cpce_flow.inputs.sampling import InputMap
from cpce_flow.model.paths.draws import At
from cpce_flow.numerics import slices
from cpce_flow.surrogate.posterior import DRAWS
from cpce_flow.uq.inference.measured import Measurements
from cpce_flow.uq.plans import smooth_map
from cpce_flow.uq.systems.derived import Joint, undefined
from cpce_flow.uq.systems.scope import Values

# Σ is learnt at this many particles, each with that many of the draws.
_PLACES, _DRAWS_AT_EACH = 512, 16
# It keeps this many principal components. The rest of it is taken to be independent, and so is that
# share of each variance, or the likelihood would trust patterns that the paths happen to lack.
_RANK, _INDEPENDENT = 32, 0.1
# A component that is this small beside the values' whole error joins the rest, which saves time.
_NEGLIGIBLE = 0.03
# The errors at the worst tenth of those particles are scaled down, or they would swamp the rest.
_USUAL = 0.9
# This share of s² is lognormal, and its logarithm has that standard deviation.
_UNSURE, _UNSURE_SPREAD = 0.3, 1.5
# The paths' errors are multiplied by this. The surrogate's error changes with θ, and so seems to
# tell inputs apart that the simulator cannot.
_CAUTION = 1.5
# A σ that is not given is lognormal around this share of its output's spread over the runs.
_TYPICAL_ERROR = 0.05
# The standard deviations of its logarithm: for all of them together, and for each by itself.
_COMMON_SPREAD, _OWN_SPREAD = 2.0, 1.5
# An output or a curve needs this many values for a σ of its own. The others share one.
_FEWEST_VALUES = 3
# A block of particles holds about this many numbers.
_BLOCK_NUMBERS = 2**21


@dataclass(frozen=True)
class Prior:
    """The points at which the tests were made, as a function of the scores."""

    input_map: InputMap
    known: np.ndarray  # as in `Measurements`, but with the values of fixed inputs
    unknown: np.ndarray  # the numbers of the inputs to infer
    mean: np.ndarray  # (unknown,): of their normal scores, given the known inputs
    root: np.ndarray  # (unknown, unknown): the Cholesky factor of those scores' covariance

    @classmethod
    def of(cls, measured: Measurements) -> "Prior":
        """An input that has one value in all tests bears on those that are correlated with it."""
        input_map, known = smooth_map(measured.scope.scenario), measured.known.copy()
        low, high = input_map.at(np.outer([-6, 6], np.ones(known.shape[1])))
        lacking, steady = np.isnan(known).all(axis=0), np.flatnonzero(np.ptp(known, axis=0) == 0)
        known[:, lacking & (low == high)] = low[lacking & (low == high)]
        if not len(unknown := np.flatnonzero(lacking & (low < high))):
            raise InputError(
                "The table gives every input that can vary, so none is left to infer. Leave out "
                "the columns of those that you do not know."
            )
        gains, covariance = input_map.conditional(steady.tolist())
        mean = gains @ [input_map.score(j, known[0, j]) for j in steady.tolist()]
        root = np.linalg.cholesky(covariance[np.ix_(unknown, unknown)])
        return cls(input_map, known, unknown, mean[unknown], root)

    @cached_property
    def gaps(self) -> np.ndarray:
        """The point and the input of each gap."""
        gaps = np.isnan(self.known)
        gaps[:, self.unknown] = False
        return np.argwhere(gaps)

    @property
    def width(self) -> int:
        return len(self.unknown) + len(self.gaps)

    def coupled(self, z: np.ndarray) -> np.ndarray:
        """Each unknown input's normal score under its own distribution."""
        return np.asarray(self.mean + z[:, : len(self.unknown)] @ self.root.T)

    def at(self, coupled: np.ndarray) -> np.ndarray:
        pairs = zip(self.unknown, coupled.T, strict=True)
        return np.column_stack([self.input_map.quantiles[j](scores) for j, scores in pairs])

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Those of each unknown input, in shape (probabilities, unknown)."""
        deviations = np.linalg.norm(self.root, axis=1)
        return self.at(self.mean + np.outer(special.ndtri(probabilities), deviations))

    def points(self, z: np.ndarray) -> np.ndarray:
        """In shape (particles, points, inputs)."""
        x = np.tile(self.known, (len(z), 1, 1))
        x[..., self.unknown] = self.at(self.coupled(z))[:, None]
        for (point, j), scores in zip(self.gaps, z.T[len(self.unknown) :], strict=False):
            x[:, point, j] = self.input_map.quantiles[j](scores)
        return x


class SurrogateError(NamedTuple):
    """s²Σ as `s² root @ root.T + diag(rest)`, for the measured values over their `units`.

    If s bore on the rest too, then repeated tests would show it to be small merely by agreeing.
    """

    units: np.ndarray  # (values,)
    root: np.ndarray  # (values, rank)
    rest: np.ndarray  # (values,)

    @classmethod
    def of(cls, units: np.ndarray, table: np.ndarray) -> "SurrogateError":
        """Σ is the table's Gram matrix."""
        from sklearn.utils.extmath import randomized_svd  # It is slow to import.

        _, lengths, directions = randomized_svd(table, _RANK, n_iter=3, random_state=0)
        root, variances = (
            (directions.T * lengths)[:, lengths > _NEGLIGIBLE],
            np.vecdot(table.T, table.T),
        )
        return cls(units, root, (1 + _INDEPENDENT) * variances - np.vecdot(root, root))

    def squares(
        self, residuals: np.ndarray, deviations: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's squared Mahalanobis length under s²Σ + diag σ², and that log-determinant.

        By Woodbury's identity, both come from a Cholesky factor of the size of the rank.
        """
        (n_values, rank), residuals = self.root.shape, np.clip(residuals / self.units, -1e60, 1e60)
        weights = 1 / ((deviations / self.units) ** 2 + self.rest + 1e-60)
        products = (self.root[:, :, None] * self.root[:, None]).reshape(n_values, -1)
        bordered, weighted = np.empty((len(weights), rank + 1, rank + 1)), weights * residuals
        bordered[:, :-1, :-1] = (weights @ products).reshape(len(weights), rank, rank)
        bordered[:, :-1, :-1] += np.eye(rank) / factors[:, None, None] ** 2
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = weighted @ self.root
        bordered[:, -1, -1] = np.vecdot(weighted, residuals) + 1
        diagonals = np.linalg.diagonal(np.linalg.cholesky(bordered))
        inner = 2 * np.log(diagonals[:, :-1] * factors[:, None]).sum(axis=1)
        return np.maximum(diagonals[:, -1] ** 2 - 1, 0), inner - np.log(weights).sum(axis=1)

    def variances(self, factors: np.ndarray, sums: np.ndarray | None = None) -> np.ndarray:
        """For each s, that of each value, or of each sum of values that a row of weights gives."""
        root, rest = self.units[:, None] * self.root, self.units**2 * self.rest
        root, rest = (root, rest) if sums is None else (sums @ root, sums**2 @ rest)
        return np.asarray(np.outer(factors**2, np.vecdot(root, root)) + rest)


@dataclass(frozen=True)
class Likelihood:
    measured: Measurements
    prior: Prior
    joint: Joint

    @classmethod
    def of(cls, measured: Measurements) -> "Likelihood":
        joint = Joint.of(measured.scope, [each.name for each in measured.columns])
        return cls(measured, Prior.of(measured), joint.changed(lambda _, own: own.uncapped()))

    @cached_property
    def names(self) -> list[str]:
        """Those of the inputs that are inferred."""
        return [self.measured.scope.scenario.names[j] for j in self.prior.unknown]

    @property
    def width(self) -> int:
        """The number of scores."""
        return self.prior.width + self._error_loadings.shape[0] + 1

    def logs(self, errors: list[SurrogateError | None], z: np.ndarray) -> np.ndarray:
        """The log-likelihood under each of these Σ, in shape (errors, particles). None gives 0."""
        found = np.zeros((len(errors), len(z)))
        for block in slices(len(z), _BLOCK_NUMBERS // (len(self.measured.values) + _RANK**2)):
            own = z[block]
            rest = self.measured.values - self.predictions(own), self.deviations(own), factors(own)
            for k, error in enumerate(errors):
                found[k, block] = 0 if error is None else -np.add(*error.squares(*rest)) / 2
        return found

    def predictions(self, z: np.ndarray) -> np.ndarray:
        """What the surrogate expects of each measured value, in shape (particles, values)."""
        return self._at_tests(z, lambda at: self.joint.estimate(self._formulas[0], at))[..., 0]

    def deviations(self, z: np.ndarray) -> np.ndarray:
        """σ for each measured value, in shape (particles, values)."""
        given, scores = self.measured.deviations, z[:, self.prior.width : -1]
        typical = np.where(np.isnan(given), _TYPICAL_ERROR * self.spreads, given)
        return np.asarray(typical * np.exp(scores @ self._error_loadings))

    def surrogate_error(self, z: np.ndarray, rng: np.random.Generator) -> SurrogateError:
        """Learn Σ from the sample paths at some of these particles."""
        n_parts, room = DRAWS // _DRAWS_AT_EACH, _BLOCK_NUMBERS // len(self.measured.values)
        count = n_parts * min(_PLACES // n_parts, max(room // DRAWS, 8))
        z = z[rng.choice(len(z), count, replace=False)]
        each = (self._errors(part, k, rng) for k, part in enumerate(np.split(z, n_parts)))
        errors = _CAUTION * np.concatenate(list(each))
        squares = np.mean(errors**2, axis=2)
        units = np.sqrt(np.median(squares + self.deviations(z) ** 2, axis=0))
        sizes = np.sqrt(np.mean(squares / units**2, axis=1))
        limit = max(np.quantile(sizes, _USUAL), 1.0)
        errors *= (limit / np.maximum(sizes, limit))[:, None, None]
        # The table gets rows for each kind of error, so that Σ is its Gram matrix.
        table = np.concatenate(errors.mT) / np.sqrt(count * _DRAWS_AT_EACH)
        table = np.vstack([table, self._interpolation_errors(z)]) / units
        attenuation = _attenuation(z[:, : self.prior.width], self.predictions(z) / units, table)
        return SurrogateError.of(units, np.vstack([table, attenuation]))

    def _interpolation_errors(self, z: np.ndarray) -> np.ndarray:
        """Between a curve's places, a cubic is taken to err by what it adds to a straight line."""
        straight = [partial(formula, count=2) for formula in self._formulas[0]]
        found = self._at_tests(z, partial(self.joint.estimate, straight))[..., 0]
        return np.asarray((found - self.predictions(z)) / np.sqrt(len(z)))

    def _errors(self, z: np.ndarray, part: int, rng: np.random.Generator) -> np.ndarray:
        """Some draws less the prediction, in shape (particles, values, draws)."""
        draws, noises = range(part * _DRAWS_AT_EACH, (part + 1) * _DRAWS_AT_EACH), self.joint.noises

        def drawn(at: At) -> np.ndarray:
            shape = len(at.x) // len(self._noise_root), self._noise_root.shape[1], noises
            variates = (self._noise_root @ rng.standard_normal(shape)).reshape(-1, noises)
            return self.joint.draws(self._formulas[0], at, draws, variates)

        return self._at_tests(z, drawn, len(draws)) - self.predictions(z)[..., None]

    @cached_property
    def _noise_root(self) -> np.ndarray:
        """A factor of the correlation between the points of what the fit leaves unexplained.

        That is a function which the runs were too few to show, so it changes over their spacing.
        """
        model = self.measured.scope.scenario.model
        runs = np.unique(model.coordinates(model.runs.x), axis=0)
        spacing = np.median(KDTree(runs).query(runs, [2])[0]) if runs.size else 1.0
        u = model.coordinates(self.prior.points(np.zeros((1, self.width)))[0]) / spacing
        sizes, vectors = np.linalg.eigh(np.exp(-distance.cdist(u, u, "sqeuclidean") / 2))
        return np.asarray((vectors * np.sqrt(np.maximum(sizes, 0)))[:, sizes > 1e-6])

    def _at_tests(
        self, z: np.ndarray, evaluate: Callable[[At], np.ndarray], width: int = 1
    ) -> np.ndarray:
        """Evaluate all formulas at all points, and pick (particles, measured values, `width`)."""
        (formulas, own), n_points, found = self._formulas, len(self.prior.known), []
        for block in slices(len(z), _BLOCK_NUMBERS // (len(formulas) * n_points * width)):
            x = self.prior.points(z[block])
            values = evaluate(At(x.reshape(-1, x.shape[-1])))
            found.append(values.reshape(-1, len(x), n_points, width)[own, :, self.measured.point])
        return np.concatenate(found, axis=1).swapaxes(0, 1)

    @cached_property
    def _formulas(self) -> tuple[list[Callable[..., np.ndarray]], np.ndarray]:
        """One for each column and place on a curve, and which of them each measured value has."""
        measured = self.measured
        pairs = np.column_stack([measured.column, measured.place])
        pairs, own = np.unique(pairs, axis=0, return_inverse=True)
        return [partial(_value, measured.columns[int(k)].name, at) for k, at in pairs], own.ravel()

    @cached_property
    def spreads(self) -> np.ndarray:
        """For each measured value, the standard deviation of its output or curve over the runs."""
        (formulas, own), families = self._formulas, self.measured.families
        found = np.array([np.var(formula(self.joint.runs)) for formula in formulas])[own]
        for mask in (families == name for name in set(families)):
            found[mask] = found[mask].mean() or np.max(self.measured.values[mask] ** 2) or 1.0
        return np.sqrt(found)

    @cached_property
    def _error_loadings(self) -> np.ndarray:
        """How each score of the errors moves each log σ, in shape (scores, values)."""
        free, families = np.isnan(self.measured.deviations), self.measured.families
        masks = [free & (families == name) for name in dict.fromkeys(families[free])]
        own = [_OWN_SPREAD * mask for mask in masks if mask.sum() >= _FEWEST_VALUES]
        rows = [_COMMON_SPREAD * free, *(own if len(masks) > 1 else ())] if masks else []
        return np.reshape(rows, (-1, len(free)))


def factors(z: np.ndarray) -> np.ndarray:
    """The factor s on the surrogate's error, for each particle."""
    return np.asarray(np.sqrt(1 - _UNSURE + _UNSURE * np.exp(_UNSURE_SPREAD * z[:, -1])))


def _attenuation(z: np.ndarray, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Further errors, which take away what the surrogate tells of θ by less than its own error.

    Such an effect may be a mere error of the fit, as when it tells two factors of a product apart.
    Many tests would add it up to a false certainty. So along each principal effect, the error may
    be as large as it is in all values together, unless the effect is far larger.
    """
    scores, values = z - z.mean(axis=0), values - values.mean(axis=0)
    _, effects, patterns = np.linalg.svd(np.linalg.lstsq(scores, values)[0], full_matrices=False)
    sizes = np.abs(patterns) @ np.linalg.norm(errors, axis=0)
    return np.asarray((sizes**2 / (np.hypot(sizes, effects) + 1e-300))[:, None] * patterns)


def _value(name: str, place: float, values: Values, count: int = 4) -> np.ndarray:
    """A curve is interpolated through `count` places around the wanted one."""
    found = values[name]
    if (axis := values.scope.axes.get(name)) is not None:
        first = max(min(int(np.searchsorted(axis, place)) - count // 2, len(axis) - count), 0)
        near = axis[first : first + count]
        weights = [np.prod((place - (rest := near[near != own])) / (own - rest)) for own in near]
        found = np.tensordot(weights, found[first : first + count], 1)
    if np.isnan(found).any():
        raise undefined(name, values.scope, values.x, np.isnan(found))
    return found
