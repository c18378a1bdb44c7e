"""The inputs under which a question is asked: the model's own, others, or a table of samples."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpce_flow.errors import InputError, is_number, listed, unknown, warn
from cpce_flow.inputs.declarations import declare_distribution
from cpce_flow.inputs.distributions import Distribution, category_labels, is_discrete
from cpce_flow.inputs.marginals import Marginal, marginal_of
from cpce_flow.inputs.nominal import at_nominal, is_fixed, nominal_range, over_ranges
from cpce_flow.inputs.sampling import Quantiles, copula_covariance, in_steps, smooth_quantiles
from cpce_flow.model.model import Model
from cpce_flow.runs.tables import read_correlation, read_distributions
from cpce_flow.uq.sample_tables import Samples


@dataclass(frozen=True)
class Scenario:
    model: Model
    extras: tuple[str, ...]  # the inputs that only expressions use
    distributions: Mapping[str, Distribution]  # Any that are lacking are inferred from the runs.
    correlation: np.ndarray  # (names, names): by rank, between the scatters around nominal values
    constants: Mapping[str, float]
    tied: np.ndarray  # as in `InputModel`
    is_own: bool = True  # whether the model's inputs keep their own distribution
    samples: Samples | None = None
    strangers: Collection[str] = field(default=())  # the given names that the model does not know

    @classmethod
    def of(cls, model: Model, given: Any = None, correlation: Any = None) -> "Scenario":
        """`given` is None, `Samples`, or distributions and constants to replace the model's."""
        inputs, whole = model.inputs, model.inputs.whole
        samples, given = (given, None) if isinstance(given, Samples) else (None, given)
        known, constants = {*whole.names, *model.runs.outputs}, dict(whole.constants)
        if isinstance(given, Mapping) and given:
            numbers = {k: v for k, v in given.items() if is_number(v) and k not in whole.names}
            _warn_of_constants(constants, numbers)
            given, constants = (
                {k: v for k, v in given.items() if k not in numbers},
                constants | numbers,
            )
            given = given or None
        new = (*(given if isinstance(given, Mapping) else ()), *(samples.others if samples else ()))
        names = (*whole.names, *(str(name) for name in new if name not in known))
        given, pairs = _without_correlations(given, names)
        others = _other_distributions(given, inputs.names, names)
        matrix = read_correlation(pairs if correlation is None else correlation, names, True)
        replaced = [j for j, name in enumerate(inputs.names) if name in others]
        tied = np.setdiff1d(inputs.tied, replaced) if matrix is None else inputs.tied[:0]
        is_own = not replaced and matrix is None and samples is None
        if matrix is None:
            matrix, count = np.eye(len(names)), len(whole.names)
            matrix[:count, :count] = whole.rank_correlation
        strangers = {*others, *constants} - {*whole.names, *whole.constants}
        constants = {name: value for name, value in constants.items() if name not in names}
        extras, distributions = names[len(inputs.names) :], (whole.by_name or {}) | others
        return cls(
            model, extras, distributions, matrix, constants, tied, is_own, samples, strangers
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns of a point: the model's inputs, and then the `extras`."""
        return (*self.model.inputs.names, *self.extras)

    @cached_property
    def labels(self) -> dict[str, tuple[str, ...]]:
        own = {name: self.distributions.get(name) for name in self.extras}
        found = {name: category_labels(each) for name, each in own.items() if each is not None}
        return self.model.inputs.labels_by_name | {name: v for name, v in found.items() if v}

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each nominal value that is still to be chosen."""
        found = {name: nominal_range(each) for name, each in self.distributions.items()}
        return {n: span for n in self.names if (span := found.get(n)) and n not in self.sampled}

    @cached_property
    def sampled(self) -> dict[str, np.ndarray]:
        """The values of the inputs that the samples have."""
        if self.samples is None:
            return {}
        own = zip(self.model.inputs.names, self.samples.x.T, strict=True)
        found = {name: values for name, values in own if not np.isnan(values[:1]).any()}
        return found | {n: self.samples.others[n] for n in self.extras if n in self.samples.others}

    @property
    def inferred(self) -> list[str]:
        """The inputs whose distributions are inferred from the runs."""
        return [n for n in self.names if n not in self.distributions and n not in self.sampled]

    @property
    def covariance(self) -> np.ndarray:
        """That of the copula. Nominal values are drawn independently, which weakens it."""
        if not self.ranges:
            return copula_covariance(self.correlation)
        blank = declare_distribution({"law": "uniform", "lower": 0, "upper": 1})
        each = [self.distributions.get(name, blank) for name in self.names]
        return copula_covariance(over_ranges(self.correlation, each))

    @property
    def runs_are_sample(self) -> bool:
        """Whether the drawn runs are a sample of these inputs, once they get random `extras`."""
        count = len(self.model.inputs.names)
        return self.is_own and not self.correlation[:count, count:].any()

    @cached_property
    def table(self) -> np.ndarray | None:
        """The samples, if they have all the model's inputs. Any lacking `extras` are drawn."""
        if self.samples is None or not self.sampled.keys() >= {*self.model.inputs.names}:
            return None
        return self._with_extras(*self.samples)

    def at_runs(self, x: np.ndarray) -> np.ndarray:
        """Add random values of the `extras` to points of the model's inputs."""
        return self._with_extras(x, {})

    def _with_extras(self, x: np.ndarray, known: Mapping[str, np.ndarray]) -> np.ndarray:
        if not (count := len(self.extras)):
            return x
        rng = np.random.default_rng([self.model.settings.seed, 8])
        root = np.linalg.cholesky(self.covariance[-count:, -count:])
        scores = (rng.standard_normal((len(x), count)) @ root.T)[np.lexsort(x.T).argsort()]
        pairs = zip(self.extras, scores.T, strict=True)
        drawn = (known[n] if n in known else self.quantiles(n)(own) for n, own in pairs)
        return np.column_stack([x, *drawn])

    def using(self, names: Collection[str]) -> "Scenario":
        """Keep only these of the `extras`. A new name that nothing uses is taken for a slip."""
        for name in sorted(set(self.strangers).difference(names)):
            error = unknown("input", name, self.model.inputs.whole.names)
            raise InputError(
                f"{error} {name!r} is not among the model's inputs, and no expression uses it."
            )
        extras = tuple(name for name in self.extras if name in names)
        for name in set(extras).intersection(self.samples.others if self.samples else ()):
            if self.samples and not np.isfinite(self.samples.others[name]).all():
                raise InputError(f"The samples of {name!r} have gaps. Remove those rows.")
        kept = [self.names.index(name) for name in (*self.model.inputs.names, *extras)]
        correlation = self.correlation[np.ix_(kept, kept)]
        return replace(self, extras=extras, correlation=correlation, strangers=())

    def at(self, nominal: Mapping[str, float]) -> "Scenario":
        """The design that has these nominal values."""
        chosen = {name: at_nominal(self.distributions[name], v) for name, v in nominal.items()}
        is_own = self.is_own and not chosen.keys() & {*self.model.inputs.names}
        return replace(self, distributions={**self.distributions, **chosen}, is_own=is_own)

    @property
    def fixed(self) -> list[str]:
        """The inputs that have one value."""
        own = {n: self.distributions.get(n) for n in self.names if n not in self.sampled}
        return [name for name, each in own.items() if each and is_fixed(each)]

    def atoms(self, name: str) -> Marginal | None:
        """The values of an input that is declared as discrete, with labels as their numbers."""
        if (distribution := self.distributions.get(name)) is None:
            return None
        labels, known = category_labels(distribution), self.labels.get(name, ())
        if bool(labels) != bool(known):
            need = (
                f"the distribution 'categorical', over {listed(known, repr)}"
                if known
                else "a distribution of numbers"
            )
            raise InputError(f"The model's input {name!r} needs {need}.")
        for label in set(labels).difference(known):
            raise unknown(f"label of {name!r}", label, known)
        if labels:
            numbers = np.array([known.index(label) for label in labels], float)
            return Marginal.of(numbers, marginal_of(distribution).weights)
        return marginal_of(distribution) if is_discrete(distribution) else None

    def quantiles(self, name: str) -> Quantiles:
        """The quantile function of an input that is declared, or else that the samples have."""
        if name in self.sampled and name not in self.distributions:
            values = np.nan_to_num(self.sampled[name])
            return in_steps(Marginal.of(values, np.ones(len(values))))
        distribution, atoms = self.distributions[name], self.atoms(name)
        if atoms is not None and name in self.labels:
            return in_steps(atoms)
        floor = -np.inf if name in self.extras else self.model.region.floors[self.names.index(name)]
        if distribution.cdf(floor) > 0:
            raise InputError(
                f"The model takes the logarithm of {name!r}, which must be above "
                f"{floor:g}, and this distribution goes below that. Give one that does not."
            )
        return smooth_quantiles(distribution)


def _warn_of_constants(old: Mapping[str, float], new: Mapping[str, float]) -> None:
    if changed := [name for name, value in new.items() if old.get(name, value) != value]:
        warn(
            "changed-constant",
            f"Only expressions see the new value of {listed(changed, repr)}. The runs were made "
            "with the old one, so the outputs do not change.",
        )


def _without_correlations(inputs: Any, names: Sequence[str]) -> tuple[Any, pd.DataFrame | None]:
    """Take the key `correlation` out of the distributions that are dicts, as a matrix."""
    if not isinstance(inputs, Mapping):
        return inputs, None
    distributions, matrix = dict(inputs), None
    for name, distribution in inputs.items():
        if isinstance(distribution, Mapping) and "correlation" in distribution:
            distributions[name] = {
                key: distribution[key] for key in distribution if key != "correlation"
            }
            pairs = distribution["correlation"]
            if not isinstance(pairs, Mapping) or not all(map(is_number, pairs.values())):
                raise InputError(f"The correlation of {name!r} must be like {{'load': 0.6}}.")
            matrix = pd.DataFrame(np.eye(len(names)), names, names) if matrix is None else matrix
            for other, value in pairs.items():
                for stranger in {name, other}.difference(names):
                    raise unknown("input", stranger, names)
                # If a pair is given two different values, the matrix becomes asymmetric, which is
                # refused later.
                matrix.loc[name, other] = value
                matrix.loc[other, name] = matrix.loc[other, name] or value
    return distributions, matrix


def _other_distributions(
    given: Any, own: Sequence[str], names: Sequence[str]
) -> dict[str, Distribution]:
    """A list has one for each of the model's `own` inputs. A dict may name any of the `names`."""
    if isinstance(given, Mapping):
        given = {k: {"nominal": v} if is_number(v) else v for k, v in given.items()}
    distributions, keys = read_distributions(given)
    if distributions is None:
        return {}
    if keys is None and len(distributions) != len(own):
        raise InputError(
            f"inputs has {len(distributions)} distributions, and the model has {len(own)} inputs: "
            f"{listed(own)}. Give one each, or a dict of those that change."
        )
    for name in set(keys or ()).difference(names):
        raise unknown("input", name, own)
    return dict(zip(keys or own, distributions, strict=True))
