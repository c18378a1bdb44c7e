"""What is known of a model's inputs: their names, their distributions and their dependence."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from cpce_flow.errors import InputError, listed, warn
from cpce_flow.inputs.declarations import distribution_from_record
from cpce_flow.inputs.distributions import Distribution, category_labels, is_discrete
from cpce_flow.inputs.marginals import Marginal
from cpce_flow.inputs.nominal import has_scatter, nominal_range, over_ranges
from cpce_flow.inputs.sampling import copula_covariance

Labels = Mapping[int, tuple[str, ...]]  # The labels of each categorical input, by its number.


@dataclass(frozen=True)
class InputModel:
    """The inputs, in the order of the columns. A categorical one holds its label's number."""

    names: tuple[str, ...]
    named: bool = True  # whether the user gave the names
    labels: Labels = field(default_factory=dict)
    # Each input's distribution, or its saved record. None infers the distributions from the runs.
    declarations: tuple[Distribution | Mapping[str, Any], ...] | None = None
    keyed: bool = False  # whether the distributions were given by name, and not as a list
    correlation: np.ndarray | None = None  # (inputs, inputs): the rank correlations of the runs
    # A fit adds the rest. Inputs are `tied` if they are dependent in the runs, and nothing was
    # declared about it. `marginals` are kept if the moments have to be sampled.
    tied: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    marginals: tuple[Marginal, ...] = ()
    constants: Mapping[str, float] = field(default_factory=dict)
    # The inputs that only expressions use, each with its distribution or its saved record.
    extras: Mapping[str, Distribution | Mapping[str, Any]] = field(default_factory=dict)
    # The correlation of `whole`, where extras or ranges make it differ from that of the runs.
    whole_correlation: np.ndarray | None = None

    @classmethod
    def declared(
        cls,
        by_name: Mapping[str, Distribution],
        correlation: np.ndarray | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> "InputModel":
        """`correlation` is as declared: between the scatters around the nominal values."""
        names, distributions = tuple(by_name), tuple(by_name.values())
        labels, constants = labels_by_number(distributions), dict(constants or {})
        inputs = cls(names, True, labels, distributions, True, constants=constants)
        return inputs.correlated(correlation)

    def correlated(self, correlation: np.ndarray | None) -> "InputModel":
        """Join the declared inputs by a correlation between their scatters."""
        if correlation is None:
            return self
        distributions = self.distributions or ()
        for name, each, row in zip(self.names, distributions, correlation, strict=True):
            if nominal_range(each) and not has_scatter(each) and np.count_nonzero(row) > 1:
                raise InputError(
                    f"{name!r} is a value to be chosen, and has no scatter that could be "
                    "correlated. Give it a distribution, or remove its correlation."
                )
        if np.array_equal(of_runs := over_ranges(correlation, distributions), correlation):
            return replace(self, correlation=correlation)
        return replace(self, correlation=of_runs, whole_correlation=correlation)

    @cached_property
    def whole(self) -> "InputModel":
        """These inputs and then those that only expressions use, with the correlation as declared.

        That correlation is between the scatters. Where a nominal value has a range, `over_ranges`
        must weaken it before points are drawn.
        """
        if not self.extras and self.whole_correlation is None:
            return self
        distributions = (*(self.distributions or ()), *_from_records(self.extras.values()))
        return replace(
            self,
            names=(*self.names, *self.extras),
            labels=labels_by_number(distributions),
            declarations=distributions,
            correlation=self.whole_correlation,
            marginals=() if self.extras else self.marginals,
            extras={},
            whole_correlation=None,
        )

    def running(self, names: Sequence[str]) -> "InputModel":
        """The declared inputs, of which the runs hold these. Only expressions use the others."""
        whole = self.whole
        by_name = whole.by_name or {}
        extras = {name: each for name, each in by_name.items() if name not in names}
        order = [whole.names.index(name) for name in (*names, *extras)]
        matrix = None if whole.correlation is None else whole.correlation[np.ix_(order, order)]
        own = None if matrix is None else matrix[: len(names), : len(names)]
        inputs = self.declared({name: by_name[name] for name in names}, own, self.constants)
        return replace(inputs, extras=extras, whole_correlation=matrix) if extras else inputs

    @property
    def is_declared(self) -> bool:
        return self.declarations is not None

    @cached_property
    def distributions(self) -> tuple[Distribution, ...] | None:
        """Saved records are read on first need, because scipy.stats is slow to import."""
        return None if self.declarations is None else _from_records(self.declarations)

    @property
    def by_name(self) -> dict[str, Distribution] | None:
        return (
            dict(zip(self.names, self.distributions, strict=True)) if self.distributions else None
        )

    @property
    def labels_by_name(self) -> dict[str, tuple[str, ...]]:
        return {self.names[j]: labels for j, labels in self.labels.items()}

    @property
    def rank_correlation(self) -> np.ndarray:
        """The matrix of the runs, or that of independent inputs."""
        return np.eye(len(self.names)) if self.correlation is None else self.correlation

    @property
    def is_correlated(self) -> bool:
        return self.correlation is not None and bool(np.triu(self.correlation, 1).any())

    @property
    def discrete(self) -> set[int]:
        """The numbers of the inputs that are known to take separate values only."""
        declared = enumerate(self.distributions or ())
        return {*self.labels, *(j for j, distribution in declared if is_discrete(distribution))}

    def quoted(self, numbers: Iterable[int], most: int = 40) -> str:
        """The names of these inputs, for a message."""
        return listed([self.names[j] for j in numbers], repr, most)


def warn_of_extras(names: Sequence[str], table: str) -> None:
    """Say that a table of runs lacks these declared inputs."""
    if names:
        warn(
            "input-not-in-runs",
            f"{table} has no column for {listed(names, repr)}. Such an input is kept for "
            "expressions, and the outputs are taken not to depend on it. If they do, add it.",
        )


def _from_records(declarations: Iterable[Any]) -> tuple[Distribution, ...]:
    try:
        return tuple(
            distribution_from_record(each) if isinstance(each, Mapping) else each
            for each in declarations
        )
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"The saved model is damaged in its distributions ({error}). Copy it again, or fit "
            "again."
        ) from None


def labels_by_number(distributions: Iterable[Distribution]) -> Labels:
    return {j: labels for j, labels in enumerate(map(category_labels, distributions)) if labels}


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def check_correlation(matrix: np.ndarray, names: list[str]) -> None:
    """Refuse a matrix of rank correlations that no Gaussian copula has."""
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"correlation has shape {matrix.shape}. It needs a row and a column for each of the "
            f"{len(names)} inputs."
        )
    diagonal = np.eye(len(names), dtype=bool)
    faults = {
        "be 1": diagonal & ~np.isclose(matrix, 1),
        "lie strictly between -1 and 1": ~diagonal & ~(np.abs(matrix) < 1),
        "be the same both ways": ~np.isclose(matrix, matrix.T),
    }
    for rule, wrong in faults.items():
        for i, j in np.argwhere(wrong):
            raise InputError(
                f"The correlation of {names[i]!r} with {names[j]!r} is {matrix[i, j]:g}, and must "
                f"{rule}."
            )
    sizes, directions = np.linalg.eigh(copula_covariance(matrix))
    if sizes[0] < 1e-10:
        worst = ", ".join(repr(names[j]) for j in np.flatnonzero(np.abs(directions[:, 0]) > 0.1))
        raise InputError(
            f"No Gaussian copula has these correlations between {worst}: they contradict one "
            "another. Declare every pair among them, or weaken some."
        )


# The chance that a table of independent inputs is found to have a dependent pair.
_FALSE_ALARMS = 0.003


def dependent_pairs(x: np.ndarray, n_draws: int, declared: np.ndarray | None) -> np.ndarray:
    """A mask of the pairs of inputs whose rank correlation differs from the `declared` one.

    The rows of `x` amount to `n_draws` independent draws. If nothing is declared, each rank's
    distance from the middle is tested too, which finds a bend or a funnel.
    """
    n_runs, n_inputs = x.shape
    if n_inputs < 2 or n_draws < 8:
        return np.zeros((n_inputs, n_inputs), dtype=bool)
    order = np.ascontiguousarray(x.T).argsort()  # NumPy is slow along short rows.
    each = np.arange(n_inputs)[:, None]
    columns, ranks = x[order, each], np.empty(order.shape)
    ranks[each, order] = np.arange(n_runs)
    if has_ties := (columns[:, 1:] == columns[:, :-1]).any():
        ranks = scipy.stats.rankdata(x.T, axis=1) - 1
    ranks -= (n_runs - 1) / 2
    traits = ranks if declared is not None else np.concatenate([ranks, np.abs(ranks)])
    traits -= traits.sum(axis=1, keepdims=True) / n_runs
    traits /= np.maximum(np.sqrt(np.vecdot(traits, traits)), 1e-6)[:, None]
    found = (traits @ traits.T).clip(-0.999, 0.999)
    expected = 0 if declared is None else np.arctanh(np.clip(declared, -0.999, 0.999))
    evidence = np.abs(np.arctanh(found) - expected) * np.sqrt((n_draws - 3) / 1.1)
    if has_ties:  # Two rare values that meet in one run would look perfectly correlated.
        squares = traits.T**2
        rare = n_runs * (squares**2).sum(axis=0) > 3
        own = np.abs(found) / np.sqrt(squares.T @ squares + 1e-12)
        evidence = np.where(rare | rare[:, None], np.minimum(evidence, own), evidence)
    kinds = len(found) // n_inputs
    limit = -scipy.special.ndtri(_FALSE_ALARMS / (kinds**2 * n_inputs * (n_inputs - 1)))
    pairs = (evidence > limit).reshape(kinds, n_inputs, kinds, n_inputs).any(axis=(0, 2))
    np.fill_diagonal(pairs, False)
    return pairs
