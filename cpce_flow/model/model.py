"""The model: the complete and immutable result of a fit.

`fitting.fit(runs, inputs, settings)` makes one, and `saved/` writes and reads it. It holds what it
was given, and for each output a surrogate, a calibrated conformal method and a posterior. It
answers three kinds of question:

- `predict` gives the surrogate's values, and `gradient` their derivatives. This is the cheap path.
- `intervals` gives conformal bounds around them, with the guarantee that holds at those points.
- `paths` gives functions that the simulator might be. The error bars and the active learning of
  `uq/` are computed from these, and so rest on the model and have no guarantee.

A named solver or method has no posterior of its own. Its model borrows the default's, which is
fitted once, on first need. That is the only work left after `fit`, and it changes no other answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.conformal.methods import METHODS
from cpce_flow.conformal.predictor import NONE
from cpce_flow.errors import Answer, CpceWarning, InputError, check_share, warn
from cpce_flow.inputs.model import InputModel
from cpce_flow.model.context import Context
from cpce_flow.model.coordinates import Coordinates
from cpce_flow.model.crashes import crash_zone
from cpce_flow.model.outputs import Outputs
from cpce_flow.model.paths.draws import OutputPaths, PathRequest, Paths
from cpce_flow.model.paths.regimes import Zone, find_steps
from cpce_flow.model.settings import Settings
from cpce_flow.numerics import refuse_overflow
from cpce_flow.runs.region import Region
from cpce_flow.runs.runs import Runs
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import IDENTITY, TRANSFORMS, Transform

ADD_CALIBRATION = (
    "For a guarantee, add 19 or more runs that are drawn at random like the new points, and mark "
    "them as calibration runs (--calibration)."
)


class Intervals(NamedTuple):
    prediction: np.ndarray  # (points, outputs)
    lower: np.ndarray  # (points, levels, outputs)
    upper: np.ndarray
    extrapolated: np.ndarray  # (points,)
    guarantee: str  # the one that holds at these points


@dataclass(frozen=True)
class Model:
    inputs: InputModel  # the inputs' names, distributions and dependence
    runs: Runs  # the distinct runs, with their purposes, groups and factor levels
    region: Region  # where those runs lie
    asked: Settings  # the settings as the user gave them
    settings: Settings  # the same, with the solver, the method and the reduction decided
    outputs: Outputs  # the surrogates with their folds and posteriors, separate or reduced
    n_coarse: int = 0  # how many runs of a cheaper simulator were fitted
    warnings: tuple[CpceWarning, ...] | None = None  # of the fit; None if an old file lacks them
    source: Mapping[str, Any] = field(default_factory=dict)  # what `cpce fit` noted of its file

    @property
    def guarantee(self) -> str:
        """The guarantee for new points. On a grid there is none, as they lie off its levels."""
        return NONE if self.runs.structure.factors.is_grid else self.guarantee_on_levels

    @property
    def guarantee_on_levels(self) -> str:
        """The guarantee for points at which each factor has a level that was run."""
        return NONE if self.runs.lack_calibration else self.outputs.predictor.guarantee

    @property
    def transform(self) -> Transform:
        """The transform that the user fixed for all outputs. Folds may learn one themselves."""
        return TRANSFORMS[self.settings.transform].fixed

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The predictions at the points `x`, in shape (points, outputs)."""
        prediction = self.transform.undo(self.outputs.predict(x))
        refuse_overflow(x, np.isfinite(prediction))
        return prediction

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of `predict`, in shape (points, inputs, outputs). Labels have NaN."""
        with np.errstate(over="ignore", invalid="ignore"):
            found = self.outputs.gradient(x)
            if self.transform is not IDENTITY:
                found *= self.transform.slope(self.outputs.predict(x))[:, None]
        found[:, list(self.inputs.labels)] = 0
        refuse_overflow(x, np.isfinite(found))
        found[:, list(self.inputs.labels)] = np.nan
        return found

    def intervals(
        self,
        x: np.ndarray,
        levels: Sequence[float],
        joint: bool = False,
        confidence: float | None = None,
    ) -> Intervals:
        """The intervals at `x`. The arguments are those of `ConformalPCE.predict_interval`."""
        self._check_request(joint, confidence)
        prediction, extrapolated = self.predict(x), self.region.extrapolated(x)
        for j in self.inputs.labels:
            extrapolated |= ~np.isin(x[:, j], self.runs.x[:, j])
        if self.crashes is not None and (crashing := self.crashes.depths(x)[:, 0] > 0).any():
            warn(
                "crashed-runs",
                "Some points lie where runs are likely to crash. They are flagged as extrapolated: "
                "their intervals are for a result that the simulator may never give.",
            )
            extrapolated |= crashing
        confidence = confidence and float(confidence)
        found = self.outputs.bounds(x, levels, joint, confidence, self.runs.outputs)
        lower, upper, guarantee = found.lower, found.upper, self.guarantee_on_levels
        factors = self.runs.structure.factors
        if factors.inputs and (off := factors.unknown(x, self.runs.x[self.runs.validating])).any():
            warn(
                "between-levels",
                f"Some points lie off the levels that you ran: {factors.text(self.inputs.names)}. "
                "They are flagged as extrapolated, their intervals are widened by the errors on "
                f"levels that were left out, and the guarantee is 'none'. {ADD_CALIBRATION}",
            )
            margins = self.outputs.margins(factors, x, levels)
            lower, upper = lower - margins, upper + margins
            extrapolated, guarantee = extrapolated | off, NONE
        lower, upper = (self.transform.undo(bound).swapaxes(0, 1) for bound in (lower, upper))
        return Intervals(prediction, lower, upper, extrapolated, guarantee)

    def proven_coverage(self, level: float, guarantee: str, joint: bool = False) -> float:
        """The least coverage on average that is proven for this `guarantee`, or else 0."""
        return 0.0 if guarantee == NONE else self.outputs.least_coverage(level, joint) or 0.0

    def paths(self, views: Mapping[int, str] | None = None, *, jointly: bool = True) -> Paths:
        """Sample paths of all outputs, with the dependence that their errors have shown.

        If an output will be compared with a limit, give one of its `views` for that limit, by the
        output's number. Paths that are not drawn `jointly` are cheaper, and serve only questions
        about a single output.
        """
        runs, seed = replace(self.runs, y=self.transform.apply(self.runs.y)), self.settings.seed
        request = PathRequest(runs, self.transform, seed, jointly, views or {}, self.coordinates)
        smooth = self.outputs.paths(request)

        def stepped(paths: OutputPaths, y: np.ndarray) -> OutputPaths:
            scale = paths.learnt if self.transform == IDENTITY else self.transform
            guide = paths.smooth_values if self.outputs.has_atoms else None
            return replace(paths, steps=find_steps(runs.x, y, self.coordinates, guide, scale, seed))

        return replace(smooth, outputs=tuple(map(stepped, smooth.outputs, self.runs.y.T)))

    def views(self, j: int, limit: float) -> list[str]:
        """The fits whose paths tell how often output j passes this limit, the best first."""
        with np.errstate(all="ignore"):
            y, height = map(self.transform.apply, (self.runs.y[:, j], np.array(limit)))
        return self.outputs.views(j, y, float(np.nan_to_num(height, nan=-1e100, neginf=-1e100)))

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.runs.x, self.inputs, self.region)

    @cached_property
    def crashes(self) -> Zone | None:
        """Where runs crash, if any did."""
        return crash_zone(self.runs, self.inputs, self.region, self.settings.seed)

    def select(self, columns: Sequence[int]) -> "Model":
        """The model of some of the outputs, which it predicts as before."""
        names = tuple(self.runs.outputs[j] for j in columns)
        runs = replace(self.runs, y=self.runs.y.take(columns, axis=1), outputs=names)
        return replace(self, runs=runs, outputs=self.outputs.select(columns))

    def with_posteriors(self) -> "Model":
        """Arrange for missing posteriors to be fitted on first need. `fit` and `load` call this.

        A fit with a named solver or method is often a hundred times quicker than the default, and
        should not wait for it. Files of formats 1 and 2 hold no posterior either.
        """
        default, runs = self.settings.default, self.runs
        train = partial(_default_training, default, self.inputs, runs.x, runs.structure.groups)
        context = Context(replace(runs, y=runs.y[:, :0]), self.inputs, self.region, default.seed)
        outputs = self.outputs.with_posteriors(train, self.transform.apply(runs.y), context)
        return replace(self, outputs=outputs)

    def remind(self, answer: Answer) -> None:
        """Repeat those warnings of the fit that bear on this kind of answer."""
        for said in self.warnings or ():
            if answer & said.bears_on:
                warn(said.code, f"From the fit: {said}")

    def _check_request(self, joint: bool, confidence: float | None) -> None:
        if not isinstance(joint, bool | np.bool_):
            raise InputError(f"joint must be True or False, not {joint!r}.")
        if confidence is not None:
            check_share("confidence", confidence)
            if not METHODS[self.settings.method].tolerance:
                raise InputError(
                    "confidence needs the method 'split', and this model has "
                    f"{self.settings.method!r}: only then is the distribution of one model's "
                    "coverage known. Fit again with 'split'."
                )


def _default_training(
    default: Settings,
    inputs: InputModel,
    x: np.ndarray,
    groups: np.ndarray | None,
    y: np.ndarray,
    low_fidelity: Surrogate | None,
) -> Training:
    return default.training(inputs, x, y, groups, low_fidelity)
