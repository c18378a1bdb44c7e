"""The posterior of the unknown inputs, as samples and as a labelled dataset."""

import json
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.errors import InputError, check_share, warn
from cpce_flow.inputs.nominal import unit_of
from cpce_flow.model.model import Model
from cpce_flow.model.progress import progress
from cpce_flow.runs.units import titled
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.uq.inference.checks import Checks
from cpce_flow.uq.inference.likelihood import Likelihood, SurrogateError
from cpce_flow.uq.inference.measured import Measurements
from cpce_flow.uq.inference.sampler import CHAINS, bridge, mixed
from cpce_flow.uq.propagation import BOUNDS, input_coordinates
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.systems.scope import Scope

# The sampler works with half as many particles as it gives samples, and doubles them at the end.
SAMPLES = 4_000
# It then goes on until this many samples are effective, if it can.
_WANTED = 1_000
# The surrogate's error is learnt anew at most this many times.
_MOST_ROUNDS = 6


@one_thread()
def infer(model: Model, measured: Any, error: Any, inputs: Any, level: float) -> xr.Dataset:
    """As `ConformalPCE.infer`."""
    check_share("level", level)
    scope = Scope.of(Scenario.of(model, inputs))
    return Posterior.of(Measurements.read(scope, measured, error)).dataset(level)


@dataclass(frozen=True)
class Posterior:
    likelihood: Likelihood
    error: SurrogateError
    z: np.ndarray  # (samples, scores), one chain after another
    narrowest: float  # as in `Bridge`

    @classmethod
    @one_thread()
    def of(cls, measured: Measurements) -> "Posterior":
        scenario = measured.scope.scenario
        if scenario.samples is not None:
            raise InputError(
                "The prior needs distributions, and not samples. To add tests to earlier ones, put "
                "them all in one table: they share the surrogate's error."
            )
        seed, old, narrowest = scenario.model.settings.seed, None, np.inf
        with progress("stages of the sampler", _MOST_ROUNDS + 1) as advance:
            likelihood, rng = Likelihood.of(measured), np.random.default_rng([seed, 11])
            z = rng.standard_normal((SAMPLES // 2, likelihood.width))
            for done in range(_MOST_ROUNDS):
                new = likelihood.surrogate_error(z, np.random.default_rng([seed, 12]))
                z, steps, count = bridge(z, partial(likelihood.logs, [old, new]), rng)
                narrowest = min(narrowest, count)
                old, is_settled = new, done > 0 and steps == 1
                advance(_MOST_ROUNDS - done if is_settled else 1)
                if is_settled:
                    break
            z = mixed(z.repeat(2, axis=0), partial(likelihood.logs, [new]), _WANTED, rng)
        return cls(likelihood, new, z, narrowest)

    @property
    def scenario(self) -> Scenario:
        return self.likelihood.measured.scope.scenario

    @property
    def names(self) -> list[str]:
        return self.likelihood.names

    @cached_property
    def samples(self) -> np.ndarray:
        prior = self.likelihood.prior
        return prior.at(prior.coupled(self.z))

    @cached_property
    def checks(self) -> Checks:
        return Checks(self.likelihood, self.error, self.z, self.narrowest)

    @property
    def verdict(self) -> str:
        if self.checks.is_consistent:
            return "The model can explain the measurements."
        return "No inputs within the prior explain the measurements."

    def title(self, name: str) -> str:
        """An input's name with its unit."""
        own = self.scenario.distributions.get(name)
        return titled(name, unit_of(own) if own else "")

    @cached_property
    def label_shares(self) -> dict[str, dict[str, float]]:
        """The probability of each label, for the inputs that have labels."""
        return {
            name: {label: float(np.mean(values == k)) for k, label in enumerate(labels)}
            for name, values in zip(self.names, self.samples.T, strict=True)
            if (labels := self.scenario.labels.get(name))
        }

    def bars(self, level: float) -> np.ndarray:
        """The median of each input within its interval, in shape (inputs, 3).

        For labels, it is the number of the likeliest, within the fewest that reach the level.
        """
        found = np.quantile(self.samples, _shares(level), axis=0, method="nearest").T
        for name, own in self.label_shares.items():
            order = np.argsort(-(shares := np.array([*own.values()])), kind="stable")
            needed = order[: np.searchsorted(shares[order].cumsum(), level) + 1]
            found[self.names.index(name)] = needed.min(), order[0], needed.max()
        return found

    def prior_bars(self, level: float) -> np.ndarray:
        return self.likelihood.prior.quantiles(_shares(level)).T

    def inferred_errors(self, level: float) -> dict[str, np.ndarray]:
        """The bar of each standard deviation that was not given, by output or curve."""
        measured = self.likelihood.measured
        one = {measured.families[i]: i for i in np.flatnonzero(np.isnan(measured.deviations))}
        deviations = self.likelihood.deviations(self.z)[:, list(one.values())]
        return dict(zip(one, np.quantile(deviations, _shares(level), axis=0).T, strict=True))

    def dataset(self, level: float) -> xr.Dataset:
        """It gives the warnings of the checks."""
        for code, text in self.checks.remarks():
            warn(code, text)
        labels, bars = {name: [*own] for name, own in self.label_shares.items()}, self.bars(level)
        by_chain = self.samples.reshape(CHAINS, -1, len(self.names))
        variables: dict[str, Any] = {
            "samples": (("chain", "draw", "input"), by_chain, {"long_name": "posterior samples"}),
            "parameter": (("input", "bound"), bars, {"long_name": "median, and credible interval"}),
        }
        coords = {"chain": range(CHAINS), "draw": range(by_chain.shape[1]), "bound": BOUNDS}
        if errors := self.inferred_errors(level):
            about = {"long_name": "inferred standard deviation of the measurements"}
            variables["error"] = ("output", "bound"), list(errors.values()), about
            coords["output"] = list(errors)
        attrs = {
            "consistent": int(self.checks.is_consistent),  # NetCDF cannot store True.
            "level": float(level),
            "effective_samples": round(self.checks.effective_count),
            "guarantee": "none",
            "assumption": " ".join(self.checks.assumptions()),
        }
        attrs |= {"labels": json.dumps(labels)} if labels else {}
        inputs = xr.Dataset(coords=input_coordinates(self.scenario)).sel(input=self.names)
        return xr.Dataset(variables, coords | dict(inputs.coords), attrs)


def _shares(level: float) -> np.ndarray:
    return np.array([1 - level, 1, 1 + level]) / 2
