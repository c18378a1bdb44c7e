"""From a model to the rows of the schema's tables."""

import json
from dataclasses import asdict, astuple

import numpy as np

from cpce_flow.conformal.adaptive import Adaptive
from cpce_flow.conformal.classical import Bootstrap, Jackknife, Split
from cpce_flow.conformal.curves import ComponentJackknife
from cpce_flow.conformal.full.lasso import LassoConformal, Vote
from cpce_flow.conformal.full.ols import LeastSquaresConformal
from cpce_flow.conformal.paper.brent import BrentOnPath, BrentWithRefits
from cpce_flow.conformal.paper.grid import Grid
from cpce_flow.conformal.predictor import Predictor
from cpce_flow.model.model import Model
from cpce_flow.model.outputs import FittedFunction
from cpce_flow.model.paths.posteriors import CheckedFit
from cpce_flow.model.reduced import Reduced
from cpce_flow.model.saved.schema import SCHEMA, Row
from cpce_flow.model.separate import Output, Separate
from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.candidates import LOW_FIDELITY_VARIABLES
from cpce_flow.surrogate.components import Components
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.flat import Ensemble, Stack
from cpce_flow.surrogate.parts import Parts, Surrogate
from cpce_flow.surrogate.polynomials import Polynomials
from cpce_flow.surrogate.processes import AveragedProcess, GaussianProcess, ResidualProcess
from cpce_flow.surrogate.transforms import IDENTITY

# A posterior that has not been needed yet is fitted for saving if the runs times the fitted
# functions are at most this many. A larger one would make a quick solver's user wait for minutes.
_AFFORDABLE = 500


def model_rows(model: Model) -> dict[str, list[Row]]:
    inputs, runs, region, outputs = model.inputs, model.runs, model.region, model.outputs
    tables, numbers = _Tables(len(inputs.names), model.n_coarse > 0), np.arange(len(inputs.names))
    tables.add(
        "",
        input=inputs.names,
        output=runs.outputs,
        run_inputs=runs.x,
        run_outputs=runs.y,
        run_group=runs.structure.groups,
        run_chosen=runs.chosen,
        run_place=runs.places or None,
        crashed_inputs=runs.crashed and runs.crashed.x,
        crashed_chosen=runs.crashed and runs.crashed.chosen,
        shared_by_groups=np.isin(numbers, runs.structure.shared),
        run_range=region.seen,
        support=region.support,
        lognormal=region.logarithmic,
        relation=region.relations,
        relation_origin=region.anchor,
        correlation=inputs.rank_correlation if inputs.marginals else None,
        tied_to_runs=np.isin(numbers, inputs.tied) if inputs.marginals else None,
    )
    affordable = len(runs.x) * (outputs.n_components or len(runs.outputs)) <= _AFFORDABLE
    match outputs:
        case Reduced():
            tables.reduced(outputs, affordable)
        case Separate():
            for output in outputs.each:
                tables.output(output, affordable)
    factors = runs.structure.factors
    for j, levels, designed in zip(factors.inputs, factors.levels, factors.designed, strict=True):
        tables.add("settings", input_number=j, value=levels, designed=designed)
    for marginal in inputs.marginals:
        tables.add("marginals", value=marginal.values, weight=marginal.weights)
    return tables.rows


def _family(family: Polynomials) -> Row:
    own = {name: getattr(family, name) for name in ("transform", "origin", "unit", "a", "b")}
    return own | {"knot": family.knots, "anchor": family.anchors}


class _Tables:
    """Each method adds rows, and returns their numbers or the columns that refer to them."""

    def __init__(self, n_inputs: int, has_coarse: bool) -> None:
        self.rows: dict[str, list[Row]] = {table: [] for table in SCHEMA}
        self._n_inputs, self._has_coarse = n_inputs, has_coarse
        # Many fits share their polynomials and their low-fidelity surrogate, which are stored once.
        self._shared: dict[int, int] = {}

    def add(self, table: str, /, **columns: object) -> int:
        self.rows[table].append(columns)
        return len(self.rows[table]) - 1

    def polynomials(self, family: Polynomials, low_fidelity: Surrogate | None = None) -> int:
        if id(family) not in self._shared:
            inputs = family.of_inputs(slice(self._n_inputs))
            number = -1 if self._has_coarse else None
            if low_fidelity is not None and len(family.origin) > self._n_inputs:
                own = _family(family.of_inputs(slice(self._n_inputs, None)))
                number = self.add("coarse_polynomials", **own, surrogate=self.coarse(low_fidelity))
            own = _family(inputs) | {"label_share": inputs.shares, "coarse_row": number}
            self._shared[id(family)] = self.add("polynomials", **own)
        return self._shared[id(family)]

    def coarse(self, surrogate: Surrogate) -> int:
        if id(surrogate) not in self._shared:
            self._shared[id(surrogate)] = self.surrogate(surrogate)
        return self._shared[id(surrogate)]

    def fit(self, stack: Stack, low_fidelity: Surrogate | None = None) -> int:
        terms, coarse = np.hsplit(stack.basis.terms, [self._n_inputs])
        coarse = np.pad(coarse, ((0, 0), (0, LOW_FIDELITY_VARIABLES - coarse.shape[1])))
        parts = stack.parts or [Parts()] * len(stack.coefficients)
        units, caps = np.reshape([each.transform.parameters for each in parts], (-1, 2)).T
        return self.add(
            "fits",
            polynomials_row=self.polynomials(stack.basis.polynomials, low_fidelity),
            multi_index=terms,
            coarse_index=coarse if self._has_coarse else None,
            coefficient=stack.coefficients,
            remainder=np.array([self.process(each.process) for each in parts], dtype=int),
            log_unit=units,
            log_ceiling=caps,
        )

    def basis(self, basis: Basis) -> int:
        return self.fit(Stack(basis, np.empty((0, len(basis.terms)))))

    def process(self, p: GaussianProcess | None) -> int:
        if p is None:
            return -1
        own = {"slot": p.terms, "slope": p.slopes, "centre": p.runs, "weight": p.weights}
        if isinstance(p, AveragedProcess):
            own |= {"length_share": p.shares, "squared_error": p.squares}
            numbers = {"averaging_weight": p.weight, "neighbourhood": p.neighbourhood}
            return self.add("remainders", **own, **numbers, ratio=p.ratio)
        assert isinstance(p, ResidualProcess)
        return self.add("remainders", **own, correction=p.correction, ratio=p.ratio)

    def scale(self, c: Covariance) -> int:
        return self.add("scales", slot=c.terms, centre=c.centre, root=c.root, diagonal=c.diagonal)

    def whole(self, s: Surrogate) -> int:
        return self.fit(Stack(s.basis, s.coefficients[None], (s.parts,)), s.low_fidelity)

    def surrogate(self, surrogate: Surrogate) -> int:
        return self.whole(surrogate.selected)

    def ensemble(self, ensemble: Ensemble) -> Row:
        fits = [self.fit(stack, ensemble.low_fidelity) for stack in ensemble.stacks]
        scales = [
            self.scale(p.covariance) for s in ensemble.stacks for p in s.parts if p.covariance
        ]
        return {"fit": np.array(fits, int), "member_scale": np.array(scales, int)}

    def posterior(self, owner: int, s: Surrogate, **columns: object) -> None:
        assert s.parts.covariance is not None
        scale = self.scale(s.parts.covariance)
        self.add(
            "posteriors", owner=owner, fit=self.whole(s), scale=scale, noise=s.noise, **columns
        )

    def function(self, function: FittedFunction) -> Row:
        return {
            "multi_index": function.expansion.get().terms,
            "coefficient": function.expansion.get().coefficients,
            "gap_error": function.gap_errors,
            "surrogate": self.surrogate(function.surrogate),
        }

    def output(self, output: Output, affordable: bool) -> None:
        own = self.function(output) | {"predictor": self.predictor(output.predictor)}
        coarse = output.coarse and self.coarse(output.coarse)
        number = self.add(
            "outputs", **own, cv_error=output.cv_error, coarse=coarse, set_aside=output.set_aside
        )
        if output.posteriors and (affordable or output.posteriors.is_known):
            for view, fit in output.fits._asdict().items():
                if isinstance(fit, CheckedFit):
                    self.posterior(
                        number,
                        fit.surrogate,
                        view=None if view == "overall" else view,
                        unseen=None if fit.fitted.all() else ~fit.fitted,
                        link=None if fit.link == IDENTITY else type(fit.link).__name__,
                        link_parameter=astuple(fit.link) or None,
                        error=fit.errors,
                        predicts=output.fits.is_default,
                    )

    def reduction(self, components: Components, **columns: object) -> int:
        rows = components.rows
        value, reader = both = np.zeros((2, len(components.values), len(rows)))
        both[..., rows] = components.values, components.readers
        own = {"learnt_from": rows, "rank": components.rank, "value": value, "reader": reader}
        return self.add("reductions", **own, **columns)

    def reduced(self, outputs: Reduced, affordable: bool) -> None:
        """The first row of `reductions` is that of all runs, and `predictors` has one row."""
        self.rows[""][0] |= {
            "cv_error": outputs.cv_errors,
            "worst_share": outputs.worst_shares,
            "held_out_score": outputs.jackknife.scores,
        }
        for function in outputs.functions:
            self.add("components", **self.function(function))
        self.reduction(outputs.components)
        for fold in outputs.jackknife.folds:
            self.reduction(fold.components, **self.ensemble(fold.fits), deviation=fold.noises)
        self.predictor(outputs.jackknife)
        if outputs.posteriors and (affordable or outputs.posteriors.is_known):
            for number, surrogate in enumerate(outputs.posteriors.get()):
                self.posterior(number, surrogate)

    def predictor(self, predictor: Predictor) -> int:
        # A subclass of a known predictor would be saved as that predictor, and lose its own
        # behaviour.
        if type(predictor).__base__ is not Predictor:
            raise TypeError(f"The schema has no place for {type(predictor).__name__}.")
        ranking = predictor.ranking
        return self.add(
            "predictors",
            **self._own_columns(predictor),
            guarantee=predictor.guarantee,
            n_ranked=ranking.n_scores,
            unit=ranking.unit,
            absolute=ranking.absolute,
            lower_tail_share=ranking.lower_tail_share,
            group=ranking.groups,
            run_number=ranking.rows,
            constant_input=predictor.constants,
        )

    def _own_columns(self, p: Predictor) -> Row:
        match p:
            case Split():
                own = {"error": p.residuals, "calibration_share": p.calibration_share}
                return own | {"kind": "split", "fit": [self.surrogate(p.surrogate)]}
            case Jackknife():
                own = {"error": p.folds.errors, "member": p.folds.members}
                return own | {"kind": "jackknife"} | self.ensemble(p.folds.ensemble)
            case Adaptive():
                own = {
                    "error": p.errors,
                    "member": p.folds.members,
                    "scale": p.scales,
                    "deviation": p.noises,
                }
                return own | {"kind": "scaled jackknife"} | self.ensemble(p.folds.ensemble)
            case ComponentJackknife():
                return {"kind": "jackknife of components", "member": p.labels}
            case Bootstrap():
                return {"kind": "bootstrap"} | self.ensemble(p.ensemble)
            case LeastSquaresConformal():
                return {
                    "kind": "full least squares",
                    "fit": [self.fit(Stack(p.basis, p.coefficients[None]))],
                    "solution_map": p.solution_map,
                    "null_space": p.null_space,
                    "error": p.residuals,
                    "output_norm": p.output_norm,
                    "ranked_run": p.scored,
                }
            case LassoConformal():
                own = {"penalty_weight": p.weights, "penalty": p.penalty, "hull": p.hull}
                return own | {"kind": "full lasso", "fit": [self.basis(p.basis)]}
            case Vote():
                return {"kind": "vote", "part": list(map(self.predictor, p.voters))}
            case BrentOnPath():
                return {"kind": "search on path", "part": [self.predictor(p.exact)], "span": p.span}
            case BrentWithRefits():
                fits = [self.surrogate(p.surrogate), self.basis(p.basis)]
                return {"kind": "search with refits", "fit": fits, "span": p.span}
            case Grid():
                declared = p.training.declared
                return {
                    "kind": "grid",
                    "fit": [self.surrogate(p.surrogate)],
                    "span": p.half_span,
                    "grid_points": p.n_trials,
                    "declared": -1 if declared is None else self.polynomials(declared),
                    "recipe": json.dumps(asdict(p.training.recipe), default=np.generic.item),
                }
        raise TypeError(f"The schema has no place for {type(p).__name__}.")
