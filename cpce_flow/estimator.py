"""The public estimator: a thin scikit-learn adapter around `fit` and its `Model`."""

# Unevaluated annotations keep the signatures in `help` short.
from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError

from cpce_flow.conformal.ranks import Options
from cpce_flow.errors import Answer, InputError, keeping_warnings
from cpce_flow.inputs.distributions import Distribution
from cpce_flow.model.diagnostics import notebook_html
from cpce_flow.model.fitting import fit
from cpce_flow.model.model import Model
from cpce_flow.model.settings import Settings
from cpce_flow.runs.frames import point_labels, read_points
from cpce_flow.runs.tables import as_arguments, is_table, read_runs
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.uq.design.optimization import optimize
from cpce_flow.uq.inference.posterior import infer
from cpce_flow.uq.intervals import labelled_intervals
from cpce_flow.uq.learning import as_table, next_runs
from cpce_flow.uq.moments import describe
from cpce_flow.uq.propagation import propagate
from cpce_flow.uq.questions import Given
from cpce_flow.uq.sample_tables import read_samples

Failure = str | Sequence[str] | Mapping[str, str]
Quantities = Mapping[str, str | Callable[[Mapping[str, Any]], ArrayLike]]


class ConformalPCE(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A polynomial chaos expansion whose predictions come with conformal intervals.

    Parameters
    ----------
    inputs : list or dict of frozen scipy distributions, optional
        The distribution of each input. A dict picks the columns of a DataFrame by name. Without
        distributions, the polynomials are built from the runs, and a column of text or categories
        is a categorical input. A distribution may also be a dict with the keys of an inputs file,
        such as ``{"law": "categorical", "values": ["steel", "aluminium"]}``. In a dict, a
        number is a constant. Expressions may use those, and the inputs that the runs lack.
    correlation : array of shape (inputs, inputs), optional
        The rank (Spearman) correlations between the declared inputs, as a Gaussian copula. A
        DataFrame is matched by name. They enter the moments, and not the intervals.
    transform : {"auto", "none", "log"}
        "log" fits the logarithm of the outputs, so no bound is negative. "auto" lets each fold of
        the default method choose, and is "none" with any other solver or method.
    reduce : bool or "auto"
        Whether the outputs are fitted through a few common components, which suits curves and
        fields. "auto" does so from 50 outputs, unless a solver or a method is named.
    degree : int or "auto"
        The candidate terms are those with ‖α‖_q ≤ degree.
    q_norm : float
        The q of that norm, from 0.1 to 1. Lower values leave out more interactions.
    max_interaction : int, optional
        The most inputs that one term may involve.
    solver : {"auto", "bayes", "ols", "lars", "lasso", "omp", "sp", "bcs"}
        How the coefficients are found. What "auto" chooses may improve in a later release. Today
        it averages the expansion of "bayes" with a Gaussian process, unless the method needs
        another solver.
    penalty : float, optional
        For "lasso": λ in ½‖y − Ψc‖² + λ Σ|cⱼ|, where the constant goes free.
    method : str
        "auto", "adaptive", "jackknife+", "cv+", "split", "full-conformal" or "bootstrap"; or one
        of the paper's variants: "full-conformal-grid", "full-conformal-refit",
        "full-conformal-brent", "full-conformal-vote", "naive-jackknife+", "naive-full-conformal".
    residuals : {"signed", "absolute"}
        Signed residuals bound each side by itself. Absolute ones need half as many runs.
    lower_tail_share : float
        The share of 1 − level that may fall below the interval. 0 gives an upper bound alone.
    calibration_share : float
        For "split": the share of the runs that is kept for calibration.
    folds : int
        For "cv+", and for "adaptive" on large designs.
    resamples : int
        For "bootstrap".
    reselect : bool
        For "bootstrap": select the terms again in each resample.
    penalties : sequence of float, optional
        For "full-conformal-vote": the penalties that vote.
    grid_points : int
        For "full-conformal-grid": how many trial outputs are evenly spaced.
    random_state : int, numpy.random.Generator or None
        Seeds folds, splits and resamples. None gives new ones at each fit.

    Attributes
    ----------
    guarantee_ : {"1-alpha", "1-2alpha", "approximate", "none"}
        The least marginal coverage at level 1 − α, for new points that are drawn like the runs,
        their groups or the calibration runs. A result may carry a lower label than the model.
    method_, solver_ : str
        The method and the solver in use. The solver stays "auto" if it is that average.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if `X` or `inputs` had names.
    output_names_ : ndarray of str

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> model = ConformalPCE(degree=3, solver="ols", method="full-conformal")
    >>> model = model.fit(X, np.exp(X[:, 0] * X[:, 1]))
    >>> interval = model.predict_interval([[0.5, 0.5]], level=0.9)
    >>> interval.guarantee, interval.lower.dims
    ('1-alpha', ('point',))
    """

    def __init__(
        self,
        inputs: Sequence[Distribution] | Mapping[str, Distribution] | None = None,
        *,
        correlation: ArrayLike | None = None,
        transform: str = "auto",
        reduce: bool | str = "auto",
        degree: int | str = Recipe.degree,
        q_norm: float = Recipe.q_norm,
        max_interaction: int | None = Recipe.max_interaction,
        solver: str = Recipe.solver,
        penalty: float | None = Recipe.penalty,
        method: str = "auto",
        residuals: str = Options.residuals,
        lower_tail_share: float = Options.lower_tail_share,
        calibration_share: float = Options.calibration_share,
        folds: int = Options.folds,
        resamples: int = Options.resamples,
        reselect: bool = Options.reselect,
        penalties: Sequence[float] | None = Options.penalties,
        grid_points: int = Options.grid_points,
        random_state: int | np.random.Generator | None = 0,
    ) -> None:
        self.inputs = inputs
        self.correlation = correlation
        self.transform = transform
        self.reduce = reduce
        self.degree = degree
        self.q_norm = q_norm
        self.max_interaction = max_interaction
        self.solver = solver
        self.penalty = penalty
        self.method = method
        self.residuals = residuals
        self.lower_tail_share = lower_tail_share
        self.calibration_share = calibration_share
        self.folds = folds
        self.resamples = resamples
        self.reselect = reselect
        self.penalties = penalties
        self.grid_points = grid_points
        self.random_state = random_state

    # scikit-learn takes whatever has an attribute `transform` for a transformer, and calls it.
    @property
    def transform(self) -> str:
        raise AttributeError("ConformalPCE is no transformer. See get_params()['transform'].")

    @transform.setter
    def transform(self, value: str) -> None:
        self.__dict__["transform"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments by name."""
        return {name: vars(self)[name] for name in sorted(signature(type(self)).parameters)}

    @keeping_warnings()
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | Literal[False] | None = None,
        calibration: ArrayLike | None = None,
        coarse: tuple[ArrayLike, ArrayLike] | None = None,
        chosen: ArrayLike | None = None,
        crashed: ArrayLike | None = None,
    ) -> Self:
        """Fit the expansion and calibrate its intervals.

        Parameters
        ----------
        X : array of shape (runs, inputs)
        y : array of shape (runs,) or (runs, outputs)
            Unless they are reduced, each output gets the expansion and the intervals that it
            would get alone. A long fit uses all cores, or those of `joblib.parallel_config`.
        groups : array of shape (runs,), None or False
            Runs that share a label, such as the steps of one sweep, are left out together, and
            the intervals are for a point of a new group. None looks for groups in `X`, and False
            declares that there are none.
        calibration : boolean array of shape (runs,), optional
            The runs that were drawn at random like new points. Only they are ever left out, so
            the guarantee holds however the others were chosen.
        coarse : pair (X, y), optional
            Runs of a cheaper simulator of the same outputs. The fine runs then correct its
            surrogate, if that is likelier than a fit without it. The guarantee stays the same,
            and new points need no coarse run. Those at the fine runs' points are set aside.
        chosen : boolean array of shape (runs,), optional
            The runs that were picked in view of earlier ones, as by `suggest` or an optimiser.
            They say nothing about the inputs' distributions. With any of them, only `calibration`
            runs that were drawn after the last one give a guarantee.
        crashed : array of shape (crashes, inputs), optional
            The inputs of the runs that gave no result. The model learns where that happens. Its
            statistics are then for the runs that finish, and `suggest` keeps away from the rest.
        """
        settings = Settings.of(vars(self))
        purposes: dict[str, Any] = {
            "groups": groups,
            "calibration": calibration,
            "chosen": chosen,
            "coarse": coarse,
            "crashed": crashed,
        }
        runs, inputs = read_runs(X, y, self.inputs, self.correlation, **purposes)
        return self._adopt(fit(runs, inputs, settings))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The expansion's values: shape (points,), or (points, outputs) for a 2-D `y`."""
        x = self._points(X)
        return self._model.runs.like_y(self._model.predict(x))

    def gradient(self, X: ArrayLike) -> np.ndarray:
        """The exact derivatives of `predict`, and NaN for an input that has labels.

        The shape is (points, inputs), or (points, outputs, inputs) for a 2-D `y`. The inputs are in
        the model's order, whatever the order of the columns of `X`.
        """
        x = self._points(X)
        return np.moveaxis(self._model.runs.like_y(self._model.gradient(x)), 1, -1)

    def predict_interval(
        self,
        X: ArrayLike,
        level: float | Sequence[float] = 0.9,
        joint: bool = False,
        confidence: float | None = None,
    ) -> xr.Dataset:
        """Intervals at the points `X`, for one level or for several in one pass.

        The dataset has `prediction(point)`, `lower(point, level)`, `upper(point, level)`,
        `extrapolated(point)` and the attributes `guarantee` and `proven_coverage`. The latter is
        the least coverage on average for each level, or 0 if none is proven. A scalar level drops
        that dimension, and a two-dimensional `y` adds `output`. A bound may be infinite, and is
        never NaN.

        With `joint`, the level and the guarantee hold for all outputs of a point at once. The
        default method then scores a run by its largest scaled error. Others use Bonferroni's level.

        With the method "split", `confidence` gives tolerance limits: it is the chance that this
        very model reaches the level, as in 95/95.
        """
        x = self._points(X)
        return labelled_intervals(self._model, x, point_labels(X), level, joint, confidence)

    def describe(self) -> xr.Dataset:
        """The terms, mean, variance, Sobol' indices and cross-validated error of each output.

        The moments and the indices are those of the expansion. The attribute `assumption` says
        how they treat dependent inputs, whose indices may be withheld as NaN.
        """
        return describe(self._for_statistics())

    def propagate(
        self,
        inputs: Sequence[Distribution] | Mapping[str, Distribution] | ArrayLike | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        below: float | Sequence[float] | Mapping[str, float] | None = None,
        above: float | Sequence[float] | Mapping[str, float] | None = None,
        level: float = 0.9,
        failure: Failure | None = None,
        quantities: Quantities | None = None,
    ) -> xr.Dataset:
        """Statistics of each output under the inputs' distribution, with error bars.

        The bars hold the errors of the surrogate, of the sampling and of inferred distributions.
        They rest on the model, and have no guarantee. Each is checked against the runs, and the
        attribute `assumption` names those that the runs have replaced or widened.

        Parameters
        ----------
        inputs : distributions as for the constructor, or a table of shape (samples, inputs),
        optional
            They replace the model's distributions, and a dict may replace only some. The model's
            correlations stay, unless a distribution is a dict with the key `correlation`. A dict
            may also fix an input at a number, and add inputs and constants for expressions. A
            table with names, or a result of `infer`, may lack inputs. Those keep their
            distributions.
        quantiles : sequence of float
            The probabilities whose quantiles are wanted.
        below, above : float, optional
            A run fails if its output is below or above this. Several outputs may have one each.
        level : float
            How often a bar should hold the truth, up to 0.99.
        failure : str, or a list or dict of them, optional
            Conditions such as ``"stress > strength or crashed"``. Each is a mode of failure, and
            so is each limit in `below` and `above`. Any one of them fails the system.
        quantities : dict, optional
            Further results by name, which join the outputs. Each is an expression such as
            ``"max(volts) - 5"``, or a function of a mapping from names to arrays.

        Returns
        -------
        xarray.Dataset
            `mean`, `std`, `quantiles(probability)`, `sobol_first(input)`, `sobol_total(input)`
            and, with a threshold, `failure_probability`. Each has the dimension `bound`, which is
            "lower", "estimate" and "upper". A two-dimensional `y` adds `output`. If runs crashed,
            these are for the runs that finish. There is then `crash_probability` and, with a
            threshold, `failure_or_crash_probability`.

            With `failure` or several limits, it has `system_failure_probability` and
            `mode_probability(mode)`. With any limit, `failure_if_halved(input)` is the system's
            probability if that input's spread were halved.

        Examples
        --------
        >>> from scipy import stats
        >>> X = np.random.default_rng(0).normal(size=(30, 2))
        >>> model = ConformalPCE([stats.norm()] * 2).fit(X, X[:, 0] + X[:, 1])
        >>> found = model.propagate(above=2).failure_probability
        >>> round(found.sel(bound="estimate").item(), 2)
        0.08
        """
        given = Given(self._inputs(inputs), None, [below], [above], failure, quantities)
        return propagate(self._for_statistics(), given, quantiles, level)

    def suggest(
        self,
        n: int = 8,
        below: float | Sequence[float] | Mapping[str, float] | None = None,
        above: float | Sequence[float] | Mapping[str, float] | None = None,
        failure: Failure | None = None,
        quantities: Quantities | None = None,
        inputs: Sequence[Distribution] | Mapping[str, Distribution] | ArrayLike | None = None,
    ) -> np.ndarray | pd.DataFrame:
        """The next `n` runs to make, the most useful first: a DataFrame if the inputs have names.

        The other arguments are as in `propagate`. With `below`, `above` or `failure`, the runs
        sharpen the failure probability. Without, they lower the error of the `quantities`, or else
        of the outputs, over the inputs' distribution.

        Mark these runs as `chosen` when you fit again. For a guarantee, add 19 random runs at the
        end, and mark those as `calibration`.
        """
        given = Given(self._inputs(inputs), None, [below], [above], failure, quantities)
        return as_table(next_runs(self._for_statistics(), n, given), self._model.inputs)

    def optimize(
        self,
        minimize: str | None = None,
        maximize: str | None = None,
        failure: Failure | None = None,
        probability: float | Mapping[str, float] | None = None,
        quantities: Quantities | None = None,
        inputs: Sequence[Distribution] | Mapping[str, Distribution] | None = None,
        level: float = 0.9,
    ) -> xr.Dataset:
        """The best nominal values whose failure probability meets a target at the top of its bar.

        It chooses the inputs whose `nominal` is a range. The bars are those of `propagate`, at a
        level that allows for having picked the best of many designs. They have no guarantee.

        Parameters
        ----------
        minimize, maximize : str, optional
            An expression, whose mean is the objective. With neither, the objective is the system's
            failure probability, so the design has the highest yield.
        failure, quantities, inputs, level
            As in `propagate`.
        probability : float or dict, optional
            The most that the system's failure probability may be, or that of each mode by name.

        Returns
        -------
        xarray.Dataset
            `nominal(input)`, `objective(bound)`, and the probabilities that `propagate` gives for
            a `failure`. If the attribute `feasible` is false, no design could be shown safe. The
            values are then those of the safest, and `suggested(run, input)` has the runs to make.

        Examples
        --------
        >>> inputs = {"area": {"nominal": [1, 5]}, "load": {"law": "normal", "mean": 9, "std": 1}}
        >>> X = np.random.default_rng(0).uniform([1, 6], [5, 12], (30, 2))
        >>> model = ConformalPCE(inputs).fit(X, 4 * X[:, 0] - X[:, 1])
        >>> found = model.optimize(minimize="area", failure="y < 0", probability=1e-3)
        >>> found.feasible, round(found.nominal.sel(input="area").item(), 1)
        (True, 3.0)
        """
        given = Given(self._inputs(inputs), None, (), (), failure, quantities, minimize, maximize)
        return optimize(self._for_statistics(), given, probability, level)

    def infer(
        self,
        measured: pd.DataFrame | xr.Dataset | Mapping[str, ArrayLike] | ArrayLike,
        error: float | str | Mapping[str, float | str | None] | None = None,
        inputs: Sequence[Distribution] | Mapping[str, Distribution] | None = None,
        level: float = 0.9,
    ) -> xr.Dataset:
        """The inputs that some measurements imply, by Bayes' rule.

        The intervals hold the errors of the measurements and of the surrogate. They rest on the
        model and the prior, and have no guarantee.

        Parameters
        ----------
        measured : table with a row for each test
            Its columns are the outputs that were measured, and the inputs that were known. The
            other inputs are inferred, and are the same in all tests. NaN is a gap. A heading may
            also be an expression, such as ``"max(volts)"``, or a curve beside its axis.
        error : float, str or dict, optional
            The measurements' standard deviation: a number, a share of each value such as ``"2%"``,
            or a dict of those by output. Any that is not given is inferred.
        inputs : distributions as in `propagate`, optional
            The prior, where it is not the model's distributions.
        level : float
            The posterior probability of each interval.

        Returns
        -------
        xarray.Dataset
            `samples(chain, draw, input)`, `parameter(input, bound)` and, if it was inferred,
            `error(output, bound)`. The attribute `consistent` is 0 if no inputs explain the
            measurements. `propagate`, `suggest` and `optimize` take the dataset as their `inputs`.

        Examples
        --------
        >>> from scipy import stats
        >>> X = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (30, 2)), columns=["k", "load"])
        >>> model = ConformalPCE([stats.uniform(1, 2)] * 2).fit(X, (X.load / X.k).rename("sag"))
        >>> found = model.infer({"load": [1.5, 2.5], "sag": [0.76, 1.24]}, error=0.01)
        >>> found.consistent, round(found.parameter.sel(input="k", bound="estimate").item(), 1)
        (1, 2.0)
        """
        return infer(self._for_statistics(), measured, error, self._inputs(inputs), level)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as a Zarr folder. It replaces an earlier model and nothing else."""
        from cpce_flow.model.saved import folder  # Zarr is slow to import.

        folder.save(self._fitted_model(), Path(path))

    def export(self, path: str | PathLike[str], level: float = 0.9) -> None:
        """Write the model as a C99 file, such as ``beam.c``, and its header beside it.

        They give ``beam_predict``, ``beam_interval`` at this level, and ``beam_gradient``. Methods
        other than the default, "split", "jackknife+" and "cv+" get no interval. It replaces an
        earlier export and nothing else.
        """
        from cpce_flow.model.export.files import export  # Jinja is seldom needed.

        self._fitted_model().remind(Answer.INTERVALS)
        export(self._model, Path(path), level)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a saved model, which predicts as it did. No code from the folder is run."""
        from cpce_flow.model.saved import folder

        model = folder.load(Path(path))
        distributions, correlation = as_arguments(model.inputs)
        return cls(distributions, correlation=correlation, **model.asked.parameters)._adopt(model)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # It is no attribute if scikit-learn is to display text.
        if not hasattr(self, "_model"):
            return diagram
        return lambda: notebook_html(self._model)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self)} | html

    def _adopt(self, model: Model) -> Self:
        """Answer from this model alone, whatever happens to the arguments afterwards."""
        self._model, self.guarantee_ = model, model.guarantee
        self.method_, self.solver_ = model.settings.method, model.settings.recipe.solver
        self.n_features_in_ = len(model.inputs.names)
        self.output_names_ = np.array(model.runs.outputs, dtype=object)
        if model.inputs.named:
            self.feature_names_in_ = np.array(model.inputs.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _fitted_model(self) -> Model:
        if not hasattr(self, "_model"):
            raise NotFittedError("This ConformalPCE is not fitted yet. Call fit(X, y) first.")
        return self._model

    def _for_statistics(self) -> Model:
        self._fitted_model().remind(Answer.STATISTICS)
        return self._model

    def _inputs(self, inputs: Any) -> Any:
        if not is_table(inputs):
            return inputs
        samples = read_samples(inputs, self._fitted_model().inputs)
        return samples._replace(x=self._checked(samples.x))

    def _points(self, X: Any) -> np.ndarray:
        return self._checked(read_points(X, self._fitted_model().inputs))

    def _checked(self, x: np.ndarray) -> np.ndarray:
        names = self._model.inputs.names
        if x.shape[1] != len(names):
            raise InputError(
                f"X has {x.shape[1]} features, but ConformalPCE is expecting "
                f"{len(names)} features as input: {', '.join(names)}."
            )
        self._model.region.check_support(x, names, "points")
        return x
