"""The settings of a fit, and the one place where they decide what "auto" and the default mean."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Integral
from typing import Any

import numpy as np

from cpce_flow.conformal.methods import DEFAULT_METHOD, METHODS, resolve
from cpce_flow.conformal.ranks import Options
from cpce_flow.errors import InputError, check_choice, check_integer, listed
from cpce_flow.inputs.model import InputModel
from cpce_flow.numerics import distinct_values
from cpce_flow.runs.runs import MAX_RUNS, Runs
from cpce_flow.surrogate.candidates import degree_caps
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.recipe import MAX_SEPARATE_OUTPUTS, Recipe
from cpce_flow.surrogate.solvers import SOLVERS
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import IDENTITY, TRANSFORMS

# From this many outputs on, "auto" fits them through common components.
_MANY_OUTPUTS = 50


@dataclass(frozen=True)
class Settings:
    """The arguments of `ConformalPCE`, apart from those that describe the inputs.

    The `recipe` says how a surrogate is fitted, and the `options` how intervals are built around
    it.
    """

    recipe: Recipe = field(default_factory=Recipe)
    options: Options = field(default_factory=Options)
    method: str = "auto"
    transform: str = "auto"
    reduce: bool | str = "auto"
    random_state: Any = 0

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Settings":
        """Pick the settings from the estimator's arguments. Those that are absent get defaults."""

        def own(kind: Any) -> dict[str, Any]:
            return {f.name: parameters[f.name] for f in fields(kind) if f.name in parameters}

        return cls(Recipe(**own(Recipe)), Options(**own(Options)), **own(cls))

    @property
    def parameters(self) -> dict[str, Any]:
        """The inverse of `of`."""
        rest = {
            name: getattr(self, name) for name in ("method", "transform", "reduce", "random_state")
        }
        return asdict(self.recipe) | asdict(self.options) | rest

    @property
    def seed(self) -> int:
        """The seed of a model's answers, which must not change from one call to the next."""
        return int(self.random_state) if isinstance(self.random_state, Integral) else 0

    def draw_seed(self) -> int:
        """The seed of a fit's folds. It is new in each call, unless `random_state` is a number."""
        source = np.random.default_rng() if self.random_state is None else self.random_state
        if isinstance(source, np.random.Generator | np.random.RandomState):
            return int.from_bytes(source.bytes(8))
        check_integer("random_state, unless it is None or a NumPy generator,", source, 0)
        return int(source)

    @property
    def default(self) -> "Settings":
        """These settings with the default surrogate and method in place of any named ones.

        The solver "bayes" stays, since its fits have a posterior too.
        """
        solver = "bayes" if self.recipe.solver == "bayes" else "auto"
        return replace(self, recipe=Recipe(solver=solver), method=DEFAULT_METHOD)

    @property
    def is_default(self) -> bool:
        return self.recipe == self.default.recipe and self.method == DEFAULT_METHOD

    def training(
        self,
        inputs: InputModel,
        x: np.ndarray,
        y: np.ndarray,
        groups: np.ndarray | None = None,
        low_fidelity: Surrogate | None = None,
    ) -> Training:
        """Set up the fit of one output. Every fit starts here, once `settled` has been called."""
        proposal = TRANSFORMS[self.transform].proposal if METHODS[self.method].scaled else None
        distributions, categorical = inputs.distributions, inputs.labels
        training = Training.build(x, y, distributions, self.recipe, groups, categorical, proposal)
        return replace(training, low_fidelity=low_fidelity)

    def settled(self, runs: Runs, inputs: InputModel) -> "Settings":
        """Decide each "auto" but the transform's, and refuse what cannot work, before any work."""
        check_choice("transform", self.transform, TRANSFORMS)
        _check_outputs(self.transform, runs)
        (n_runs, n_inputs), validating = runs.x.shape, runs.validating
        contrasts = np.array([len(inputs.labels.get(j, ())) - 1 for j in range(n_inputs)])
        caps = degree_caps(distinct_values(runs.x), inputs.labels, contrasts)
        shape = n_runs, n_inputs, caps, None if validating.all() else validating.sum()
        recipe, (method,) = resolve(self.recipe, self.options, [self.method], *shape)
        if runs.coarse is not None:
            _check_coarse(len(runs.coarse.x), recipe.solver, method, self.reduce)
        reduce = self._reduces(runs, recipe.solver, method)
        return replace(self, recipe=recipe, method=method, reduce=reduce)

    def _reduces(self, runs: Runs, solver: str, method: str) -> bool:
        reduce, count = self.reduce, len(runs.outputs)
        transformed = TRANSFORMS[self.transform].fixed != IDENTITY
        if isinstance(reduce, str) and reduce == "auto":
            unnamed = self.recipe.solver in ("auto", "bayes") and self.method == "auto"
            reduce = count >= _MANY_OUTPUTS and unnamed and not transformed and runs.coarse is None
        elif not isinstance(reduce, bool | np.bool_):
            raise InputError(f'reduce must be "auto", True or False, not {reduce!r}.')
        if reduce and transformed:
            raise InputError(
                f"reduce=True does not work with transform={self.transform!r}: the outputs would "
                "be no sums of the components. Leave one of them out, or transform the outputs "
                "yourself and map the bounds back."
            )
        if reduce and not (METHODS[method].scaled and SOLVERS[solver].is_bayesian):
            raise InputError(
                f"reduce=True does not work with the solver {solver!r} and the method {method!r}: "
                "the components need a Bayesian fit's own measure of its error, in each fold. "
                "Leave the solver and the method at 'auto', or give reduce=False."
            )
        if not reduce and count > MAX_SEPARATE_OUTPUTS:
            raise InputError(
                f"y has {count:,} outputs, and the limit is {MAX_SEPARATE_OUTPUTS:,} if each is "
                "fitted by itself. Use fewer, or leave the solver, the method, transform and "
                "reduce at 'auto' and give no coarse runs."
            )
        return bool(reduce)


def _check_outputs(transform: str, runs: Runs) -> None:
    fixed = TRANSFORMS[transform].fixed
    with np.errstate(all="ignore"):
        undefined = ~np.isfinite(fixed.apply(runs.y))
    for row, j in np.argwhere(undefined)[:1]:
        raise InputError(
            f"The transform {transform!r} needs {fixed.needs}, and {runs.outputs[j]!r} is "
            f"{runs.y[row, j]:g} in row {row} (from 0). Use 'auto' or 'none'."
        )


def _check_coarse(count: int, solver: str, method: str, reduce: object) -> None:
    if not METHODS[method].takes_coarse:
        able = [name for name, each in METHODS.items() if each.takes_coarse]
        raise InputError(
            f"Coarse runs do not work with the method {method!r}, whose refits know the inputs' "
            f"polynomials alone. Use one of {listed(able, repr)}."
        )
    if not SOLVERS[solver].is_bayesian:
        raise InputError(
            f"Coarse runs do not work with the solver {solver!r}, which has no likelihood to tell "
            "whether they help. Use the solver 'auto' or 'bayes'."
        )
    if isinstance(reduce, bool | np.bool_) and reduce:
        raise InputError(
            "Coarse runs do not work with reduce=True: each fold has components of its own, which "
            "the coarse outputs lack. Leave it at 'auto', which then fits each output by itself."
        )
    if not 2 <= count <= MAX_RUNS:
        raise InputError(
            f"From 2 to {MAX_RUNS:,} coarse runs are supported, and there are {count:,}."
        )
