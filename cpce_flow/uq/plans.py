"""From the inputs of a question to the `Plan` of its samples, with what is unsure about them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from cpce_flow.errors import InputError
from cpce_flow.inputs.distributions import Marginal, sample_marginal
from cpce_flow.inputs.inferred import FEW_VALUES, inferred_marginal
from cpce_flow.inputs.model import dependent_pairs
from cpce_flow.inputs.sampling import FARTHEST_SCORE, InputMap, Quantiles, in_steps
from cpce_flow.model.crashes import with_drawn_crashes
from cpce_flow.model.model import Model
from cpce_flow.numerics import numbered
from cpce_flow.runs.region import Region
from cpce_flow.uq.samples import REPLICATES, Plan
from cpce_flow.uq.scenario import Scenario

# An inferred distribution is drawn in this many variants.
_VARIANTS = 64
# The Dirichlet weights have this shape. Rubin's own is 1, which is too sure of a variance.
_BOOTSTRAP_SHAPE = 0.7
# Beyond the runs, a tail may be this many times wider or narrower than their outer fifth suggests.
_TAIL_FACTOR = 1.7
# A quantile function that is made from rows has at most this many knots.
_KNOTS = 512

# From each of these numbers of outputs on, the samples are four times smaller.
_MANY_OUTPUTS = 50, 1_000
# A point is remote if it lies beyond the runs by this share of their range.
_MARGIN = 0.05
_FEWEST_ROWS, _MOST_ROWS = 2 * REPLICATES, 20_000


def make_plan(scenario: Scenario, n_outputs: int) -> Plan:
    """The samples are for so many outputs, and are smaller if those are many."""
    model, names = scenario.model, scenario.names
    inputs, runs, seed = model.inputs, model.runs, model.settings.seed
    thinning = 4 ** int(np.searchsorted(_MANY_OUTPUTS, n_outputs, "right"))
    is_remote = partial(_is_remote, model.region, runs.x, tuple(inputs.labels))
    rest = is_remote, thinning, seed, model.crashes
    if (table := scenario.table) is not None:
        input_map = _map_of_table(table, seed)
        variants = _variants(input_map, model, np.arange(len(input_map.rows)), (), is_table=True)
        return Plan(input_map, variants, table, *rest)
    declared = [j for j, name in enumerate(names) if name in scenario.distributions]
    runs = with_drawn_crashes(runs, inputs)
    order = np.lexsort(runs.x[runs.drawn].T)  # No result may depend on the order of the rows.
    rows, units = runs.x[runs.drawn][order], numbered(runs.units[runs.drawn][order])
    quantiles = tuple(
        scenario.quantiles(name)
        if j in declared
        else in_steps((sample_marginal if j in inputs.labels else inferred_marginal)(rows[:, j]))
        for j, name in enumerate(names)
    )
    weights = 1 / np.bincount(units)[units] / (units.max() + 1)
    input_map = InputMap(quantiles, scenario.covariance, scenario.tied, rows, weights)
    if len(declared) == len(names) and not len(scenario.tied):
        return Plan(input_map, (), None, *rest)
    return Plan(
        input_map, _variants(input_map, model, units, declared, is_table=False), None, *rest
    )


def _variants(
    input_map: InputMap,
    model: Model,
    units: np.ndarray,
    declared: Collection[int],
    *,
    is_table: bool,
) -> tuple[InputMap, ...]:
    """Draw what an inferred distribution might be, by the Bayesian bootstrap (Rubin, 1981).

    `units` holds the group of each of the map's rows. The `declared` inputs keep their own.
    """
    rng, even = np.random.default_rng([model.settings.seed, 3]), np.ones(units.max() + 1)
    # The points of a grid were not drawn, and so keep their weights.
    shape = 1e9 if model.runs.structure.factors.is_grid and not is_table else _BOOTSTRAP_SHAPE
    shares = rng.dirichlet(even * shape, _VARIANTS)
    # Each tail beyond the rows gets a random width. A user's table has nothing beyond its rows.
    tails = np.zeros((1 + _VARIANTS, len(input_map.quantiles), 2))
    tails[1:] = -np.inf if is_table else rng.standard_normal(tails[1:].shape)
    variants = []
    for k, (own, widths) in enumerate(zip([even / len(even), *shares], tails, strict=True)):
        weights, quantiles = own[units] / np.bincount(units)[units], list(input_map.quantiles)
        for j in set(range(len(quantiles))).difference(declared):
            values, places = np.unique(input_map.rows[:, j], return_inverse=True)
            marginal = Marginal(values, np.bincount(places, weights))
            smooth = len(values) > FEW_VALUES and j not in model.inputs.labels
            quantiles[j] = _joined(marginal, widths[j]) if smooth else in_steps(marginal)
        variant = replace(input_map, quantiles=tuple(quantiles), weights=weights)
        # Half of the variants draw tied inputs from the rows, which keeps the shape of their
        # dependence. The other half use a Gaussian copula, which also reaches beyond the rows.
        by_copula = len(variant.tied) and not is_table and k % 2 == 0
        variants.append(_with_copula_of_rows(variant) if by_copula else variant)
    return tuple(variants)


def _with_copula_of_rows(input_map: InputMap) -> InputMap:
    """Let the tied inputs follow their marginals, joined by the copula that the rows show."""
    tied = input_map.tied
    ranks = stats.rankdata(input_map.rows[:, tied], axis=0) - 0.5
    block = np.cov(special.ndtri(ranks.T / len(ranks)), aweights=input_map.weights)
    block = block + 1e-8 * np.eye(len(tied))
    covariance, sizes = input_map.covariance.copy(), np.sqrt(np.diag(block))
    covariance[np.ix_(tied, tied)] = block / np.outer(sizes, sizes)
    return replace(input_map, covariance=covariance, weights=None)


def _joined(marginal: Marginal, tails: np.ndarray) -> Quantiles:
    """Join the values by straight lines on normal probability paper, and extend both ends."""
    values, count = marginal.values, len(marginal.values)
    shares = np.cumsum(marginal.weights) - marginal.weights / 2
    scores = special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12))
    inner, even = max(count // 5, 2), special.ndtri((np.arange(count) + 0.5) / count)
    slopes = np.array([values[inner] - values[0], values[-1 - inner] - values[-1]])
    slopes *= _TAIL_FACTOR**tails / (even[inner] - even[0])
    low, high = values[[0, -1]] - slopes * (FARTHEST_SCORE + scores[[0, -1]] * [1, -1])
    kept = np.unique(np.searchsorted(even, np.linspace(even[0], even[-1], _KNOTS)))
    kept = kept if count > _KNOTS else np.arange(count)
    scores = np.r_[-FARTHEST_SCORE, scores[kept], FARTHEST_SCORE]
    values = np.r_[low, values[kept], high]
    return lambda wanted: np.interp(wanted, scores, values)


def _map_of_table(table: np.ndarray, seed: int) -> InputMap:
    """The distribution that a table shows. The Sobol' indices need points that the table lacks."""
    if len(table) < _FEWEST_ROWS:
        raise InputError(
            f"The table of samples has {len(table)} rows, and statistics need {_FEWEST_ROWS} at "
            "the very least. For single points, use predict_interval."
        )
    rows = table[np.random.default_rng(seed).permutation(np.lexsort(table.T))[:_MOST_ROWS]]
    tied = np.flatnonzero(dependent_pairs(rows, len(rows), None).any(axis=0))
    quantiles = tuple(in_steps(sample_marginal(column)) for column in rows.T)
    return InputMap(
        quantiles, np.eye(len(quantiles)), tied, rows, np.full(len(rows), 1 / len(rows))
    )


def _is_remote(
    region: Region, runs: np.ndarray, categorical: Sequence[int], x: np.ndarray
) -> np.ndarray:
    """A mask of the points beyond the runs, with a column for each input and for each relation."""
    x = x[:, : runs.shape[1]]
    margin = _MARGIN * np.ptp(region.seen, axis=0)
    remote = region.outside(x, region.seen + np.array([-margin, margin]))
    for j in categorical:
        remote[:, j] = ~np.isin(x[:, j], runs[:, j])
    return np.hstack([remote, region.broken_relations(x)])
