"""From the rows of the schema's tables to a model. Formats from 2 on share those tables."""

import json
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.conformal.adaptive import Adaptive
from cpce_flow.conformal.classical import Bootstrap, Jackknife, Split
from cpce_flow.conformal.curves import ComponentJackknife
from cpce_flow.conformal.folds import Folds
from cpce_flow.conformal.full.lasso import LassoConformal, Vote
from cpce_flow.conformal.full.ols import LeastSquaresConformal
from cpce_flow.conformal.paper.brent import BrentOnPath, BrentWithRefits
from cpce_flow.conformal.paper.grid import Grid
from cpce_flow.conformal.ranks import Ranking
from cpce_flow.inputs.marginals import Marginal
from cpce_flow.inputs.model import InputModel
from cpce_flow.model.outputs import Deferred, FittedFunction, Outputs
from cpce_flow.model.paths.posteriors import CheckedFit, Posteriors
from cpce_flow.model.reduced import Reduced
from cpce_flow.model.saved.schema import Row
from cpce_flow.model.separate import Output, Separate
from cpce_flow.runs.region import FactorLevels, Region
from cpce_flow.runs.runs import Crashes, Quantity, Runs
from cpce_flow.runs.structure import Structure
from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.components import ComponentFits, Components
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.expansion import Expansion
from cpce_flow.surrogate.flat import Ensemble, Stack
from cpce_flow.surrogate.links import LINKS
from cpce_flow.surrogate.parts import Parts, Surrogate
from cpce_flow.surrogate.polynomials import Polynomials
from cpce_flow.surrogate.processes import AveragedProcess, GaussianProcess, ResidualProcess
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import IDENTITY, TRANSFORMS, ScaledAsinh


class Stored(NamedTuple):
    """What the arrays of a saved model hold. Its attributes add the rest."""

    inputs: InputModel
    runs: Runs
    region: Region
    outputs: Outputs
    method: str
    solver: str


def from_tables(tables: Mapping[str, list[Row]], attributes: Mapping[str, Any]) -> Stored:
    (root,) = tables[""]
    x, y, names = root["run_inputs"], root["run_outputs"], root["input"].tolist()
    inputs = InputModel(
        tuple(names),
        attributes["named_inputs"],
        {names.index(name): tuple(each) for name, each in attributes["labels"].items()},
        correlation=root.get("correlation"),
        tied=np.flatnonzero(root.get("tied_to_runs", False)),
        marginals=tuple(Marginal(row["value"], row["weight"]) for row in tables["marginals"]),
    )
    columns = ("input_number", "value", "designed")
    factors, levels, designed = (tuple(row[name] for row in tables["settings"]) for name in columns)
    structure = Structure(
        root.get("run_group"),
        tuple(np.flatnonzero(root["shared_by_groups"]).tolist()),
        FactorLevels(factors, levels, designed, attributes["grid"]),
    )
    # Format 2 noted only that some runs were chosen, and not which.
    chosen = root.get("run_chosen", np.ones(len(x), bool) if attributes.get("steered") else None)
    quantities = tuple(Quantity(**each) for each in attributes.get("quantities", ()))
    crashed = root.get("crashed_inputs")
    runs = Runs(
        x,
        y,
        tuple(root["output"].tolist()),
        attributes["single_output"],
        structure,
        chosen,
        quantities,
        crashed=None if crashed is None else Crashes(crashed, root.get("crashed_chosen")),
        places=tuple(root["run_place"].tolist()) if "run_place" in root else (),
    )
    ends = root["run_range"], root["relation"], root["relation_origin"], root["support"]
    region = Region(*ends, root["lognormal"])
    if attributes["format_version"] < 4:  # Its posteriors knew no atoms or links: fit them again.
        tables = {**tables, "posteriors": []}
    parts = _Parts(tables, x, tuple(inputs.labels))
    z = TRANSFORMS[stored_transform(attributes)].fixed.apply(y)
    outputs = parts.reduced(root) if tables["reductions"] else parts.separate(z)
    return Stored(inputs, runs, region, outputs, attributes["method"], attributes["solver"])


def stored_transform(attributes: Mapping[str, Any]) -> str:
    """Format 2 wrote the estimator's latest argument, which may not be the one that it fitted."""
    given = attributes["parameters"].get("transform", "auto")
    if "logarithmic" not in attributes:
        return given
    return "log" if attributes["logarithmic"] else "none" if given == "none" else "auto"


def _given(row: Row, column: str) -> np.ndarray | None:
    """The value in this column, or None if the row has none. Such a gap is stored as zeros."""
    return row[column] if np.any(row.get(column)) else None


def _family(row: Row) -> Polynomials:
    return Polynomials(
        **{name: row[name] for name in ("transform", "origin", "unit", "a", "b")},
        knots=_given(row, "knot"),
        anchors=row.get("anchor"),
        shares=_given(row, "label_share"),
    )


def _components(row: Row) -> Components:
    rows = row["learnt_from"]
    values, readers = (row[name].compress(rows, axis=1) for name in ("value", "reader"))
    return Components(rows, values, readers, row["rank"])


class _Parts:
    """Each method builds what stands in one row."""

    def __init__(
        self, tables: Mapping[str, list[Row]], x: np.ndarray, categorical: tuple[int, ...]
    ) -> None:
        self._tables, self._x, self._categorical = tables, x, categorical
        # What many fits share is built once.
        self.polynomials, self.coarse = cache(self._polynomials), cache(self.surrogate)

    def _polynomials(self, number: int) -> tuple[Polynomials, Surrogate | None]:
        """The polynomials, and the low-fidelity surrogate if it gives them more variables."""
        family = _family(row := self._tables["polynomials"][number])
        if row.get("coarse_row", -1) < 0:
            return family, None
        row = self._tables["coarse_polynomials"][row["coarse_row"]]
        return family.joined(_family(row)), self.coarse(row["surrogate"])

    def low_fidelity(self, number: int) -> Surrogate | None:
        return self.polynomials(self._tables["fits"][number]["polynomials_row"])[1]

    def basis(self, number: int) -> Basis:
        row = self._tables["fits"][number]
        (family, coarse), terms = self.polynomials(row["polynomials_row"]), row["multi_index"]
        return Basis(family, np.hstack([terms, row["coarse_index"]]) if coarse else terms)

    def process(self, number: int) -> GaussianProcess | None:
        if number < 0:
            return None
        row = self._tables["remainders"][number]
        shared = ("slot", "slope", "centre", "weight", "ratio")
        if not row.get("averaging_weight"):
            return ResidualProcess(*(row[name] for name in (*shared, "correction")))
        own = ("length_share", "averaging_weight", "neighbourhood", "squared_error")
        return AveragedProcess(*(row[name] for name in (*shared, *own)))

    def covariance(self, number: int) -> Covariance:
        return Covariance(
            *map(self._tables["scales"][number].__getitem__, ("slot", "centre", "root", "diagonal"))
        )

    def stack(self, number: int, scales: Iterator[int] | None = None) -> Stack:
        row = self._tables["fits"][number]
        each = zip(
            row["log_unit"].tolist(), row["log_ceiling"].tolist(), row["remainder"], strict=True
        )
        parts = tuple(
            Parts(
                ScaledAsinh(unit, cap) if unit else IDENTITY,
                self.process(process),
                self.covariance(next(scales)) if scales else None,
            )
            for unit, cap, process in each
        )
        plain = not scales and not row["log_unit"].any() and (row["remainder"] < 0).all()
        return Stack(self.basis(number), row["coefficient"], () if plain else parts)

    def ensemble(self, row: Row) -> Ensemble:
        scales = iter(row["member_scale"]) if len(row.get("member_scale", ())) else None
        low_fidelity = next(filter(None, map(self.low_fidelity, row["fit"])), None)
        return Ensemble(tuple(self.stack(number, scales) for number in row["fit"]), low_fidelity)

    def surrogate(self, number: int, scale: int | None = None, noise: float = 0.0) -> Surrogate:
        stack = self.stack(number, None if scale is None else iter([scale]))
        (coefficients,), (parts,) = stack.coefficients, stack.parts or [Parts()]
        active = np.arange(len(coefficients))
        return Surrogate(stack.basis, coefficients, active, noise, parts, self.low_fidelity(number))

    def posterior(self, row: Row) -> Surrogate:
        return self.surrogate(row["fit"], row["scale"], row["noise"])

    def function(self, row: Row) -> tuple[Surrogate, Deferred[Expansion], np.ndarray | None]:
        expansion = Deferred.known(Expansion(row["multi_index"], row["coefficient"]))
        return self.surrogate(row["surrogate"]), expansion, row.get("gap_error")

    def separate(self, y: np.ndarray) -> Separate:
        fits: dict[int, dict[str, Any]] = {}
        for row in self._tables["posteriors"]:
            kind, fitted = row.get("link"), ~row.get("unseen", np.zeros(len(y), dtype=bool))
            link = LINKS[kind](*row["link_parameter"].tolist()) if kind else IDENTITY
            own = fits.setdefault(row["owner"], {"is_default": row["predicts"]})
            own[row.get("view") or "overall"] = CheckedFit(
                self.posterior(row), row["error"], fitted, link
            )
        outputs = (
            Output(
                *self.function(row),
                self.predictor(row["predictor"], y[:, j].copy()),
                row["cv_error"],
                self.coarse(row["coarse"]) if "coarse" in row else None,
                Deferred.known(Posteriors(**fits[j])) if j in fits else None,
                _given(row, "set_aside"),
            )
            for j, row in enumerate(self._tables["outputs"])
        )
        return Separate(tuple(outputs))

    def reduced(self, root: Row) -> Reduced:
        posteriors = tuple(map(self.posterior, self._tables["posteriors"]))
        return Reduced(
            self._x.shape[1],
            _components(self._tables["reductions"][0]),
            tuple(FittedFunction(*self.function(row)) for row in self._tables["components"]),
            self.predictor(0, root["run_outputs"]),
            np.array([root["cv_error"], root["worst_share"]]),
            Deferred.known(posteriors) if posteriors else None,
        )

    def predictor(self, number: int, y: np.ndarray) -> Any:
        row = self._tables["predictors"][number]
        groups, rows = (row[n] if len(row.get(n, ())) else None for n in ("group", "run_number"))
        counted = row["n_ranked"], row["absolute"], row["lower_tail_share"]
        kind, *own = self._own_fields(row, y)
        ranking = Ranking(*counted, groups=groups, unit=row["unit"], rows=rows)
        return kind(row["guarantee"], ranking, *own, constants=_given(row, "constant_input"))

    def _own_fields(self, row: Row, y: np.ndarray) -> tuple[Any, ...]:
        fits, x = row.get("fit", ()), self._x
        match row["kind"]:
            case "split":
                return Split, self.surrogate(fits[0]), row["error"], row["calibration_share"]
            case "jackknife":
                return Jackknife, Folds(row["member"], row["error"], self.ensemble(row))
            case "scaled jackknife":
                folds = Folds(row["member"], row["error"], self.ensemble(row))
                return Adaptive, folds, row["scale"], row.get("deviation")
            case "jackknife of components":
                reductions = tuple(
                    ComponentFits(_components(fold), self.ensemble(fold), fold["deviation"])
                    for fold in self._tables["reductions"][1:]
                )
                scores = self._tables[""][0]["held_out_score"]
                return ComponentJackknife, y, reductions, row["member"], scores
            case "bootstrap":
                return Bootstrap, self.ensemble(row)
            case "full least squares":
                fit = self.basis(fits[0]), self.stack(fits[0]).coefficients[0]
                maps = np.asfortranarray(row["solution_map"]), row["null_space"]
                ranked = row["error"], row["output_norm"], row.get("ranked_run")
                return LeastSquaresConformal, *fit, *maps, *ranked
            case "full lasso":
                penalty = row["penalty_weight"], row["penalty"]
                return LassoConformal, self.basis(fits[0]), x, y, *penalty, row["hull"]
            case "vote":
                return Vote, tuple(self.predictor(number, y) for number in row["part"])
            case "search on path":
                return BrentOnPath, self.predictor(row["part"][0], y), row["span"]
            case "search with refits":
                return (
                    BrentWithRefits,
                    self.surrogate(fits[0]),
                    self.basis(fits[1]),
                    x,
                    y,
                    row["span"],
                )
            case "grid":
                declared = self.polynomials(row["declared"])[0] if row["declared"] >= 0 else None
                recipe = Recipe(**json.loads(row["recipe"]))
                training = Training(x, y, declared, recipe, categorical=self._categorical)
                return Grid, training, self.surrogate(fits[0]), row["span"], row["grid_points"]
        raise ValueError(f"it has intervals of the unknown kind {row['kind']!r}")
