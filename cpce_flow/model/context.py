"""What the fits of all outputs share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpce_flow.inputs.model import InputModel
from cpce_flow.inputs.sampling import sample
from cpce_flow.model.coordinates import Coordinates
from cpce_flow.runs.region import Region
from cpce_flow.runs.runs import Runs

# Fits are compared at this many points.
_PROBES = 2048


@dataclass(frozen=True)
class Context:
    """What the fit of any output needs to know of the runs as a whole."""

    runs: Runs  # without their outputs
    inputs: InputModel
    region: Region
    seed: int

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.runs.x, self.inputs, self.region)

    @cached_property
    def probes(self) -> np.ndarray:
        """Points from the inputs' distribution, or else from those of the runs that were drawn."""
        inputs, rng = self.inputs, np.random.default_rng(0)
        if inputs.distributions is not None:
            return sample("sobol", inputs.distributions, _PROBES, rng, inputs.correlation)
        drawn = np.sort(self.runs.x[self.fixed & ~self.chosen], axis=0)
        return rng.permuted(np.resize(drawn, (_PROBES, drawn.shape[1])), axis=0)

    @property
    def chosen(self) -> np.ndarray:
        return np.zeros(len(self.runs.x), bool) if self.runs.chosen is None else self.runs.chosen

    @property
    def fixed(self) -> np.ndarray:
        """A mask of the runs that are no calibration runs."""
        return self.runs.validating.all() | ~self.runs.validating
