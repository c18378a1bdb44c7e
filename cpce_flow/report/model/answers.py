"""What `propagate` says of the whole model, for the inputs, quantities and failures of a page."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from cpce_flow.errors import CpceWarning, keeping_warnings, kept_warnings
from cpce_flow.model.model import Model
from cpce_flow.uq.propagation import propagate_request
from cpce_flow.uq.questions import Given, Request
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.statistics import HIGHEST_LEVEL

# Their quantiles draw the distribution. Those that the tables show are among them.
PROBABILITIES = (0.01, 0.02, 0.035, *(k / 20 for k in range(1, 20)), 0.965, 0.98, 0.99)


class Asked(NamedTuple):
    """A request, with the arguments that it was read from and the warnings that they gave."""

    given: Given
    request: Request
    warnings: tuple[CpceWarning, ...]

    @classmethod
    def of(cls, model: Model, given: Given) -> "Asked":
        with keeping_warnings():
            return cls(given, Request.of(model, given), kept_warnings())


@dataclass(frozen=True)
class Answers:
    given: Given
    request: Request
    source: str  # where the inputs come from, in words
    statistics: xr.Dataset  # always with the dimension `output`
    warnings: tuple[CpceWarning, ...]

    @classmethod
    def of(cls, asked: Asked, source: str, level: float) -> "Answers":
        given, request, earlier = asked
        with keeping_warnings():
            found = propagate_request(request, PROBABILITIES, min(level, HIGHEST_LEVEL))
            said = tuple({str(each): each for each in (*earlier, *kept_warnings())}.values())
        if "output" not in found.dims:
            shared = ("system_failure_probability", "mode_probability", "failure_if_halved")
            own = found.drop_vars(shared, errors="ignore")
            found = found.assign(own.expand_dims(output=list(request.model.runs.outputs)).data_vars)
        return cls(given, request, source, found, said)

    @property
    def scenario(self) -> Scenario:
        return self.request.scope.scenario

    def bars(self, statistic: str, outputs: str | list[str]) -> np.ndarray:
        """The lower bounds, estimates and upper bounds, along the first axis."""
        return self.statistics[statistic].sel(output=outputs).transpose("bound", ...).values

    def unit(self, name: str) -> str:
        found = self.statistics
        return str(found["unit"].sel(output=name).item()) if "unit" in found.coords else ""

    def of_outputs(self, names: tuple[str, ...]) -> xr.Dataset:
        """Without the quantities, and without the inputs that only expressions use."""
        inputs = slice(len(self.request.model.inputs.names))
        return self.statistics.sel(output=list(names)).isel(input=inputs)
