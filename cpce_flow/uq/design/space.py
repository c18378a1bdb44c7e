"""Designs as points of the unit cube, and the inputs' scatter around any of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from cpce_flow.errors import InputError
from cpce_flow.inputs.nominal import at_nominal
from cpce_flow.inputs.sampling import InputMap
from cpce_flow.model.paths.draws import At
from cpce_flow.uq.plans import make_plan
from cpce_flow.uq.samples import Sample
from cpce_flow.uq.scenario import Scenario

# Each input is tabulated for these nominal values in its range, and at these normal scores.
_NODES, _SCORES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2, np.linspace(-8, 8, 321)
_BETWEEN_NODES = interpolate.make_interp_spline(_NODES, np.eye(len(_NODES)), k=3)
# Nominal values are rounded to about this share of their range, or of themselves if it is wide.
_FINEST = 1e-4
# A range is wide if its ends differ by more than this factor.
_WIDE = 30


def is_wide(low: float, high: float) -> bool:
    return 0 < _WIDE * low < high


@dataclass(frozen=True)
class Space:
    """The designs of a scenario that has nominal values to be chosen."""

    scenario: Scenario

    @property
    def size(self) -> int:
        return len(self.scenario.ranges)

    def nominal(self, design: np.ndarray) -> dict[str, float]:
        found = {}
        for (name, (low, high)), share in zip(
            self.scenario.ranges.items(), self._shares(design), strict=True
        ):
            value = low + float(share) * (high - low)
            digits = -int(
                np.floor(np.log10(_FINEST * (value if is_wide(low, high) else high - low)))
            )
            found[name] = min(max(round(value, digits), low), high)
        return found

    def _shares(self, designs: np.ndarray) -> np.ndarray:
        """How far along its range each nominal value lies. A wide range is spaced by ratios."""
        shares = np.array(designs)
        for j, (low, high) in enumerate(self.scenario.ranges.values()):
            if is_wide(low, high):
                shares[..., j] = low * np.expm1(shares[..., j] * np.log(high / low)) / (high - low)
        return shares

    @cached_property
    def _middle(self) -> InputMap:
        found = make_plan(self.scenario.at(self.nominal(np.full(self.size, 0.5))), 1).input_map
        for name in {self.scenario.names[j] for j in found.tied}.intersection(self.scenario.ranges):
            raise InputError(
                f"{name!r} is correlated with an input of the samples, so its nominal value cannot "
                "be chosen. Give distributions in place of the samples."
            )
        return found

    @cached_property
    def _tables(self) -> dict[int, np.ndarray]:
        """For the column of each input to be chosen, its quantiles in shape (nodes, scores)."""
        tails, found = special.ndtr(-np.abs(_SCORES)), {}
        for name, span in self.scenario.ranges.items():
            own = self.scenario.distributions[name]
            each = [at_nominal(own, value) for value in np.interp(_NODES, [0, 1], span)]
            table = [np.where(_SCORES < 0, one.ppf(tails), one.isf(tails)) for one in each]
            found[self.scenario.names.index(name)] = np.array(table)
        return found

    def _weights(self, designs: np.ndarray) -> np.ndarray:
        """The weight of each node in each input's quantiles, along a new last axis."""
        return np.asarray(_BETWEEN_NODES(self._shares(designs)))

    def input_map(self, design: np.ndarray) -> InputMap:
        quantiles = list(self._middle.quantiles)
        for (j, table), weights in zip(self._tables.items(), self._weights(design), strict=True):
            quantiles[j] = interpolate.make_interp_spline(_SCORES, weights @ table, k=1)
        return replace(self._middle, quantiles=tuple(quantiles))

    def scattered(self, sample: Sample) -> "Scatter":
        coupled = self._middle.coupled(sample.scores)
        at_nodes = {
            j: np.array([np.interp(coupled[:, j], _SCORES, row) for row in table])
            for j, table in self._tables.items()
        }
        return Scatter(self._middle.at(coupled), at_nodes, self._weights, sample)


class Scatter(NamedTuple):
    """One sample of normal scores, which gives points around any design."""

    x: np.ndarray  # (points, inputs), around the middle of the ranges
    at_nodes: Mapping[int, np.ndarray]  # by column, in shape (nodes, points)
    weights: Callable[[np.ndarray], np.ndarray]
    sample: Sample

    def around(self, designs: np.ndarray) -> tuple[At, np.ndarray]:
        """The points of one design after another, and the variates of their noise."""
        x = np.tile(self.x, (len(designs), 1))
        each = self.weights(designs).swapaxes(0, 1)
        for (j, values), weights in zip(self.at_nodes.items(), each, strict=True):
            x[:, j] = np.ravel(weights @ values)
        return At(x), np.tile(self.sample.variates, (len(designs), 1))
