"""A model's flat form, as the constant tables that `source.c.jinja` declares and explains."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cpce_flow.conformal.adaptive import Adaptive, rank_depths, side_scores, sorted_lists
from cpce_flow.conformal.classical import Jackknife, Split
from cpce_flow.conformal.folds import gap_sizes
from cpce_flow.conformal.predictor import Predictor
from cpce_flow.conformal.ranks import Ranks
from cpce_flow.errors import InputError
from cpce_flow.model.model import Model
from cpce_flow.model.outputs import FittedFunction
from cpce_flow.model.reduced import Reduced
from cpce_flow.model.separate import Output, Separate
from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.flat import Ensemble
from cpce_flow.surrogate.parts import Parts, Surrogate
from cpce_flow.surrogate.processes import AveragedProcess, GaussianProcess, ResidualProcess

# A compiler takes about a minute and some gigabytes for this many numbers.
_MOST_NUMBERS = 20_000_000
# The columns of a covariance's root are taken this many at a time, as they then stay in registers.
_BLOCK = 6
_KINDS = "PLAIN", "LOGARITHM", "ASINH"

Record = dict[str, Any]  # the fields of a C struct


def literal(value: Any) -> str:
    """A number, a record or a piece of C, as it stands in an initialiser."""
    if isinstance(value, dict):
        return "{" + ", ".join(f".{name} = {literal(own)}" for name, own in value.items()) + "}"
    if isinstance(value, float):
        return repr(float(value)).replace("inf", "INFINITY")
    return str(value)


class Tables:
    """The entries of each C array, and the most that any fit needs of each work array."""

    def __init__(self, model: Model, level: float | None) -> None:
        """Without a `level`, all that only intervals need is left out."""
        self.entries: dict[str, list[Any]] = defaultdict(list)
        self.most: dict[str, int] = defaultdict(lambda: 2)  # Compilers warn of shorter arrays.
        self._places: dict[tuple[str, bytes | str], str] = {}
        self._level = level
        if isinstance(outputs := model.outputs, Separate):
            self.entries["groups"] = [self._separate(output) for output in outputs.each]
        else:
            assert isinstance(outputs, Reduced)
            self.entries["groups"] = [self._reduced(outputs)]
        self.region = self._region(model)

    def _array(self, values: Any, table: str = "reals") -> str:
        """Add numbers to a table unless it has them, and return a pointer to the first."""
        values = np.ravel(values).astype(float if table == "reals" else int)
        return self._added(table, values.tobytes(), values.tolist())

    def _records(self, table: str, records: Iterable[Record]) -> str:
        texts = list(map(literal, records))
        return self._added(table, "".join(texts), texts)

    def _added(self, table: str, key: bytes | str, entries: list[Any]) -> str:
        if (table, key) not in self._places:
            self._places[table, key] = f"{table} + {len(self.entries[table])}"
            self.entries[table] += entries
        if len(self.entries[table]) > _MOST_NUMBERS:
            raise InputError(
                f"The C file would hold more than {_MOST_NUMBERS:,} numbers, which is the limit. "
                "Fit fewer outputs, or use the method 'split', which keeps a single fit."
            )
        return self._places[table, key]

    def _counted(self, **counts: int) -> Record:
        for name, count in counts.items():
            self.most[name] = max(self.most[name], count)
        return counts

    def _separate(self, output: Output) -> Record:
        """An output by itself is the sum of one fit, with the weight 1."""
        weights, coarse = np.array([[0.0], [1.0]]), output.surrogate.low_fidelity
        group, predictor = self._whole([output], weights), output.predictor
        if self._level is not None:
            ensemble, members, scores = _folds_of(predictor)
            # A method without scales gets the scale 1, all of it from the rest.
            noise, ranks = (
                float(isinstance(predictor, Adaptive)),
                predictor.ranking.at([self._level]),
            )
            fits = self._fits(ensemble, [noise] * ensemble.size)
            folds = [self._sum([fit], weights, [1 - noise]) for fit in fits]
            group |= self._folds(folds, members, scores[:, None], ranks)
            coarse = coarse or ensemble.low_fidelity
        if coarse:
            group["coarse"] = self._records("fits", self._fits_of([coarse]))
        return group

    def _reduced(self, outputs: Reduced) -> Record:
        group, own, folds = self._whole(outputs.functions, outputs.weights), outputs.jackknife, []
        if self._level is None:
            return group
        for fold in own.folds:
            weights, squares = fold.components.mixture(own.y)
            folds.append(self._sum(list(self._fits(fold.fits, fold.noises)), weights, squares[0]))
        return group | self._folds(folds, own.labels, own.scores, own.ranking.at([self._level]))

    def _whole(self, functions: Sequence[FittedFunction], weights: np.ndarray) -> Record:
        whole = self._sum(self._fits_of([each.surrogate for each in functions]), weights, [])
        errors = [each.gap_errors for each in functions if each.gap_errors is not None]
        sizes: Any = gap_sizes(errors, [self._level]) if errors and self._level else []
        return {"n_outputs": weights.shape[1], "whole": whole, "gap_errors": self._array(sizes)}

    def _sum(self, fits: Sequence[Record], weights: Any, rests: Any) -> Record:
        return self._counted(n_fits=len(fits)) | {
            "fits": self._records("fits", fits),
            "weights": self._array(np.transpose(weights)),
            "rests": self._array(rests),
        }

    def _folds(
        self, folds: Sequence[Record], members: np.ndarray, scores: np.ndarray, ranks: Ranks
    ) -> Record:
        """`scores` has a column for each output."""
        sides = []
        for own in scores.T:
            both = side_scores(own, ranks.absolute)
            each = sorted_lists(np.zeros(len(folds)), members, both, ranks.weights)
            for lists, depths in zip(each, rank_depths(ranks, each[0]), strict=True):
                arrays = {
                    "scores": self._array(lists.scores),
                    "weights": self._array(lists.weights),
                }
                sides.append(arrays | {"depth": float(depths[0])})
        return self._counted(n_folds=len(folds)) | {
            "folds": self._records("sums", folds),
            "starts": self._array(lists.starts, "integers"),
            "sides": self._records("sides", sides),
        }

    def _fits_of(self, surrogates: Sequence[Surrogate]) -> list[Record]:
        return list(self._fits(Ensemble.of(surrogates), [0.0] * len(surrogates)))

    def _fits(self, ensemble: Ensemble, noises: Iterable[float]) -> Iterator[Record]:
        """A member with a noise of 0 needs no scale."""
        members = (
            (stack.basis, coefficients, stack.parts[k] if stack.parts else Parts())
            for stack in ensemble.stacks
            for k, coefficients in enumerate(stack.coefficients)
        )
        for (basis, coefficients, parts), noise in zip(members, noises, strict=True):
            used = coefficients != 0
            used[parts.terms] = True
            terms = np.abs(basis.terms).astype(int) * used[:, None]
            nodes, pairs = _products(terms, degrees := terms.max(axis=0))
            transform, process, covariance = parts.renumbered(nodes)
            found = self._counted(n_nodes=1 + int(degrees.sum()) + len(pairs))
            yield found | {
                "n_variables": len(degrees),
                "variables": self._records("variables", self._variables(basis, degrees)),
                "pairs": self._array(pairs, "integers"),
                "n_terms": int(np.count_nonzero(coefficients)),
                "terms": self._array(nodes[coefficients != 0], "integers"),
                "coefficients": self._array(coefficients[coefficients != 0]),
                **dict(zip(("unit", "cap"), map(float, transform.parameters), strict=True)),
                **(self._process(process) if process else {}),
                **(self._scale(covariance or Covariance.zero(), process, noise) if noise else {}),
            }

    def _variables(self, basis: Basis, degrees: np.ndarray) -> Iterator[Record]:
        own = basis.polynomials
        a, b, knots, slopes = own.tables
        for j, degree in enumerate(degrees.tolist()):
            if j in own.categorical:
                assert own.shares is not None
                table = own.contrasts_at(j, np.arange(own.shares.shape[1]))[1 : degree + 1].T
                yield {"kind": "LABEL", "degree": degree, "table": self._array(table)}
                continue
            earlier = np.where(np.isfinite(b[j]), np.append(0, b[j, :-1]), 0)
            table = np.column_stack([a[j], 1 / b[j], earlier / b[j], slopes[1:, j]])[:degree]
            numbers = map(float, (own.origin[j], own.unit[j], *knots[j]))
            yield {
                "kind": _KINDS[own.transform[j]],
                "degree": degree,
                "table": self._array(table),
                **dict(zip(("origin", "unit", "low", "high"), numbers, strict=True)),
            }

    def _process(self, process: GaussianProcess) -> Record:
        found = self._counted(n_coordinates=len(process.terms), n_runs=len(process.runs)) | {
            "coordinates": self._array(process.terms, "integers"),
            "slopes": self._array(process.slopes),
            "runs": self._array(process.runs),
            "weights": self._array(process.weights),
        }
        if isinstance(process, AveragedProcess):
            found["shares"] = self._array(process.shares)
        return found

    def _scale(
        self, covariance: Covariance, process: GaussianProcess | None, noise: float
    ) -> Record:
        rooted = covariance.root.any(axis=1)
        order = np.argsort(rooted, kind="stable")
        root = covariance.root[rooted]
        if isinstance(process, ResidualProcess):
            root = np.vstack([root, -process.correction])
        root = np.pad(root, [(0, 0), (0, -root.shape[1] % _BLOCK)])
        self._counted(n_unsure=len(order))
        found: Record = {
            "noise": float(noise),
            "n_unsure": len(order),
            "n_rows": len(root),
            "rank": root.shape[1],
            "unsure": self._array(covariance.terms[order], "integers"),
            "centre": self._array(covariance.centre[order]),
            "diagonal": self._array(covariance.diagonal[order]),
            "root": self._array(root),
        }
        if isinstance(process, AveragedProcess):
            found["squares"] = self._array(process.squares)
            found["neighbourhood"] = float(process.neighbourhood)
        elif isinstance(process, ResidualProcess):
            found["ratio"] = float(process.ratio)
            found["triangle"] = self._array(process.root.T[np.tril_indices(len(process.runs))])
        return found

    def _region(self, model: Model) -> Record:
        region, factors, labels = model.region, model.runs.structure.factors, model.inputs.labels
        inputs = [
            {"floor": float(floor), "low": float(low), "high": float(high)}
            | {"n_labels": len(labels.get(j, ()))}
            | {"was_run": self._array(np.isin(range(len(labels.get(j, ()))), column), "integers")}
            for j, (floor, low, high, column) in enumerate(
                zip(region.floors, *region.with_slack(region.seen), model.runs.x.T, strict=True)
            )
        ]
        found: Record = {"inputs": self._records("inputs", inputs)}
        if self._level is None:
            return found
        each = [
            {"input": j, "n_levels": len(levels), "is_designed": int(designed)}
            | {"levels": self._array(levels), "slack": self._array(factors.slack(levels))}
            for j, levels, designed in zip(
                factors.inputs, factors.levels, factors.designed, strict=True
            )
        ]
        runs = model.runs.x[model.runs.validating]
        nodes: Any = np.unique(factors.nearest(runs), axis=0) if factors.is_grid and each else []
        found |= self._counted(n_factors=len(each)) | {
            "factors": self._records("factors", each),
            "n_nodes": len(nodes),
            "nodes": self._array(nodes, "integers"),
            "n_relations": region.relations.shape[1],
            "relations": self._array(region.relations.T),
            "anchor": self._array(region.anchor),
        }
        return found | self._crashes(model)

    def _crashes(self, model: Model) -> Record:
        if model.crashes is None:
            return {"crash_constant": -1.0}
        own, boundary = model.crashes.coordinates, model.crashes.classifier.boundary()
        fields = {
            name: np.asarray(values)[boundary.columns].tolist()
            for name, values in vars(own).items()
        }
        coordinates = [
            {"input": j, "label": -1 if np.isnan(label) else int(label)}
            | dict(zip(("floor", "centre", "unit", "linear", "square"), rest, strict=True))
            for j, label, *rest in zip(
                *fields.values(), boundary.linear, boundary.squares, strict=True
            )
        ]
        return self._counted(n_crash_coordinates=len(coordinates)) | {
            "crash_coordinates": self._records("coordinates", coordinates),
            "crash_constant": boundary.constant,
            "n_waves": len(boundary.waves),
            "waves": self._array(boundary.waves),
        }


def _products(terms: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Each term's node, and the two factors of each node that is a product."""
    starts, nodes = degrees.cumsum() - degrees, np.zeros(len(terms), dtype=int)
    products: dict[tuple[int, int], int] = {}
    first = 1 + int(degrees.sum())
    for term, j in zip(*terms.nonzero(), strict=True):
        pair = so_far, factor = int(nodes[term]), int(starts[j] + terms[term, j])
        nodes[term] = products.setdefault(pair, first + len(products)) if so_far else factor
    return nodes, list(products)


def _folds_of(predictor: Predictor) -> tuple[Ensemble, np.ndarray, np.ndarray]:
    """The fits, the one that each score belongs to, and the scores. Split has a single fold."""
    if isinstance(predictor, Split):
        members = np.zeros(len(predictor.residuals), dtype=int)
        return Ensemble.of([predictor.surrogate]), members, predictor.residuals
    assert isinstance(predictor, Adaptive | Jackknife)
    folds = predictor.folds
    scores = predictor.scores if isinstance(predictor, Adaptive) else folds.errors
    return folds.ensemble, folds.members, scores
