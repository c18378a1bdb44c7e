"""From the inputs of a question to the `Plan` of its samples, with what is unsure about them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats
from scipy.sparse import csgraph

from cpce_flow.errors import InputError
from cpce_flow.inputs.inferred import FEW_VALUES, InferredDistributions, inferred_marginal
from cpce_flow.inputs.marginals import Marginal, sample_marginal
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
    model = scenario.model
    thinning = 4 ** int(np.searchsorted(_MANY_OUTPUTS, n_outputs, "right"))
    rest = remoteness(model), thinning, model.settings.seed, model.crashes
    if (table := scenario.table) is not None:
        input_map = _map_of_table(_some_rows(table, model.settings.seed))
        variants = _variants(input_map, model, np.arange(len(input_map.rows)), (), is_table=True)
        return Plan(input_map, variants, table, *rest)
    input_map, units = _own_map(scenario)
    declared = [j for j, name in enumerate(scenario.names) if name not in scenario.inferred]
    is_sure = not scenario.inferred and not len(scenario.tied)
    variants = () if is_sure else _variants(input_map, model, units, declared, is_table=False)
    if scenario.sampled:
        input_map, variants = _with_samples(scenario, input_map, variants)
    return Plan(input_map, variants, None, *rest)


def smooth_map(scenario: Scenario) -> InputMap:
    """The inputs' distribution, in which an inferred one has all values and not just a list."""
    input_map, labels = _own_map(scenario)[0], scenario.model.inputs.labels
    quantiles = list(input_map.quantiles)
    for j in {*map(scenario.names.index, scenario.inferred)}.difference(labels):
        marginal = inferred_marginal(input_map.rows[:, j])
        if len(marginal.values) > FEW_VALUES:
            shares, values = np.cumsum(marginal.weights) - marginal.weights / 2, marginal.values
            quantiles[j] = partial(_between, shares, values)
        elif len(marginal.values) > 2:  # An input with a few levels may lie anywhere between them.
            quantiles[j] = partial(_between, np.array([0, 1]), marginal.values[[0, -1]])
    input_map = replace(input_map, quantiles=tuple(quantiles))
    return _with_copula_of_rows(input_map) if len(input_map.tied) else input_map


def _between(shares: np.ndarray, values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.interp(special.ndtr(scores), shares, values))


def _own_map(scenario: Scenario) -> tuple[InputMap, np.ndarray]:
    """The declared or inferred distribution, and the group of each of its rows."""
    inputs = scenario.model.inputs
    runs = with_drawn_crashes(scenario.model.runs, inputs)
    order = np.lexsort(runs.x[runs.drawn].T)  # No result may depend on the order of the rows.
    rows, units = runs.x[runs.drawn][order], numbered(runs.units[runs.drawn][order])
    quantiles = tuple(
        scenario.quantiles(name)
        if name in scenario.distributions or name in scenario.extras
        else in_steps((sample_marginal if j in inputs.labels else inferred_marginal)(rows[:, j]))
        for j, name in enumerate(scenario.names)
    )
    weights = 1 / np.bincount(units)[units] / (units.max() + 1)
    return InputMap(quantiles, scenario.covariance, scenario.tied, rows, weights), units


def _with_samples(
    scenario: Scenario, own: InputMap, variants: Sequence[InputMap]
) -> tuple[InputMap, tuple[InputMap, ...]]:
    """Let some inputs take the rows of the samples, while the others keep their distributions.

    An input that depends on those joins the rows, with a value that is drawn given the row's. The
    variants also weigh the rows anew, since those are only a sample.
    """
    seed, given = scenario.model.settings.seed, list(map(scenario.names.index, scenario.sampled))
    samples = _some_rows(np.column_stack([*scenario.sampled.values()]), seed)
    samples, rng = samples[np.lexsort(samples.T[::-1])], np.random.default_rng([seed, 10])
    source = _with_copula_of_rows(own) if len(own.tied) else own
    parts = csgraph.connected_components(source.covariance != 0)[1]
    joined = np.flatnonzero(np.isin(parts, parts[[*given, *own.tied]]))
    known = np.column_stack(
        [source.score(j, values) for j, values in zip(given, samples.T, strict=True)]
    )
    gains, left = source.conditional(given)
    others = rng.multivariate_normal(np.zeros(len(left)), left, len(samples), method="eigh")
    rows = source.at(known @ gains.T + others)
    rows[:, given] = samples
    is_free = ~np.isin(np.arange(len(left)), joined)
    covariance = np.where(np.outer(is_free, is_free), own.covariance, np.eye(len(left)))

    def replaced(base: InputMap, weights: np.ndarray) -> InputMap:
        quantiles = list(base.quantiles)
        for j in joined:
            quantiles[j] = in_steps(Marginal.of(rows[:, j], weights))
        return InputMap(
            tuple(quantiles), covariance, joined if len(joined) > 1 else joined[:0], rows, weights
        )

    even = np.full(len(rows), 1 / len(rows))
    shares = [even, *rng.dirichlet(np.full(len(rows), _BOOTSTRAP_SHAPE), _VARIANTS)]
    return replaced(own, even), tuple(map(replaced, variants or [own] * len(shares), shares))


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
    columns = {j: x for j, x in enumerate(input_map.rows.T) if j not in declared}
    distinct = {j: np.unique(x, return_inverse=True) for j, x in columns.items()}
    families = {
        j: InferredDistributions(x[:, None])
        for j, x in columns.items()
        if len(distinct[j][0]) > FEW_VALUES and j not in model.inputs.labels
    }
    variants = []
    for k, (own, widths) in enumerate(zip([even / len(even), *shares], tails, strict=True)):
        weights, quantiles = own[units] / np.bincount(units)[units], list(input_map.quantiles)
        for j, (values, places) in distinct.items():
            marginal = Marginal(values, np.bincount(places, weights))
            smooth = j in families
            quantiles[j] = (
                _joined(marginal, widths[j], families[j]) if smooth else in_steps(marginal)
            )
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


def _joined(marginal: Marginal, tails: np.ndarray, family: InferredDistributions) -> Quantiles:
    """Join the values by straight lines on normal probability paper, and extend both ends.

    The paper has the family's scale, such as a logarithmic one, so a long tail stays long.
    """
    values, count = family.variable(0, marginal.values), len(marginal.values)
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
    return lambda wanted: family.value(0, np.interp(wanted, scores, values))


def _some_rows(table: np.ndarray, seed: int) -> np.ndarray:
    if len(table) < _FEWEST_ROWS:
        raise InputError(
            f"The table of samples has {len(table)} rows, and statistics need {_FEWEST_ROWS} at "
            "the very least. For single points, use predict_interval."
        )
    return table[np.random.default_rng(seed).permutation(np.lexsort(table.T))[:_MOST_ROWS]]


def _map_of_table(rows: np.ndarray) -> InputMap:
    """The distribution that a table shows. The Sobol' indices need points that the table lacks."""
    tied = np.flatnonzero(dependent_pairs(rows, len(rows), None).any(axis=0))
    quantiles = tuple(in_steps(sample_marginal(column)) for column in rows.T)
    return InputMap(
        quantiles, np.eye(len(quantiles)), tied, rows, np.full(len(rows), 1 / len(rows))
    )


def remoteness(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """It marks the points beyond the runs, with a column for each input and for each relation."""
    return partial(_is_remote, model.region, model.runs.x, tuple(model.inputs.labels))


def _is_remote(
    region: Region, runs: np.ndarray, categorical: Sequence[int], x: np.ndarray
) -> np.ndarray:
    x = x[:, : runs.shape[1]]
    margin = _MARGIN * np.ptp(region.seen, axis=0)
    remote = region.outside(x, region.seen + np.array([-margin, margin]))
    for j in categorical:
        remote[:, j] = ~np.isin(x[:, j], runs[:, j])
    return np.hstack([remote, region.broken_relations(x)])
