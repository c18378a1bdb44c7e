"""What a case will cost, and the tiles that follow from that.

The times are a model of one ordinary core, right to a small factor. They are never measured:
the same study must be cut the same way on any machine, and whatever its number of replications.
"""

from dataclasses import dataclass, replace
from math import ceil, prod
from pathlib import Path

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.storage.lock import PRIVATE
from cpce_flow.study.definition.case import REFERENCE, Case, Tiles
from cpce_flow.study.pipeline.parts import Part
from cpce_flow.study.results.variables import variables
from cpce_flow.surrogate.solvers import SOLVERS

TILE_SECONDS = 1.0
_TILE_BYTES = 16 * 2**20
WORKING_VALUES = 2**20  # The most numbers in a matrix of points × runs or points × terms.

_AMORTISED = 16  # A piece lasts this many times the work that each such piece must repeat.
_ROUND_COUNTS = (1, 2, 5, 10, 25, 50)
_SET_POINTS = 125_000
_REFERENCE_BYTES = 160 * 2**20
_USER_RUN_SECONDS = 1e-4  # A guess. For a costly model the user sets the tiles.
_SLOW_SOLVERS = {"sp": 15, "bcs": 15}


@dataclass(frozen=True)
class Costs:
    """Seconds for one replication."""

    run: float  # to sample and evaluate one point
    fit: float
    calibration: float  # of all built-in methods, which each tile repeats
    user_methods: float  # for their fits and all their points, in the first tile
    point: float  # for the intervals of all methods at one point
    scored_point: float  # for the metrics, for each point
    reference: float
    reference_basis: float  # once for a whole block

    def of(self, case: Case, part: Part) -> float:
        points = len(part.points or ())
        each = {
            "design": case.design_size * self.run + 1e-3,
            "validation": points * self.run + 1e-3,
            "fit": self.fit + self.reference,
            "intervals": self.fit
            + self.calibration
            + points * self.point
            + self.user_methods * part.is_first_tile(),
            "metrics": case.validation_points * self.scored_point,
        }.get(part.step, points * self.run)
        return len(part.rows) * each + (self.reference_basis if part.step == "fit" else 0)


def estimate(case: Case) -> Costs:
    n, p, d = case.design_size, len(case.terms), len(case.input_names)
    fit = _fit_seconds(case, n, p) if case.built_in else 0.0
    methods = [_method_seconds(case, method, fit, n, p) for method in case.built_in]
    reference_points = case.reference_points if REFERENCE in case.methods else 0
    return Costs(
        run=_USER_RUN_SECONDS if case.has_user_model else 4e-8 * d,
        fit=fit + 5e-4,
        calibration=sum(calibration for calibration, _ in methods),
        user_methods=_n_user_methods(case) * _user_method_seconds(n, case.validation_points),
        point=sum(point for _, point in methods) + 3e-9 * (n + p),
        scored_point=7e-8 * len(case.methods) * len(case.levels),
        reference=reference_points * (2e-8 + 1e-10 * p),
        reference_basis=reference_points * (6e-9 * p + 1e-8 * d),
    )


def _n_user_methods(case: Case) -> int:
    return len(case.methods) - len(case.built_in)


def _user_method_seconds(n: int, points: int) -> float:
    """Nothing is known of a user's method, so it is taken for a tuned Gaussian process."""
    return 0.1 + 1e-8 * n**3 + 1e-10 * points * n**2


def _fit_seconds(case: Case, n: int, p: int) -> float:
    solver = case.recipe.solver
    if SOLVERS[solver].is_bayesian:
        return _bayesian_seconds(n, p)
    seconds = 1.5e-4 + n * p * min(n, p) * (4e-10 if solver == "ols" else 1e-9)
    return seconds * _SLOW_SOLVERS.get(solver, 1) * (2 if case.recipe.degree == "auto" else 1)


def _bayesian_seconds(n: int, p: int) -> float:
    return 5e-3 + 2e-8 * n * p


def _method_seconds(case: Case, method: str, fit: float, n: int, p: int) -> tuple[float, float]:
    """To calibrate, and for the bounds at one point. One that is not listed refits n times."""
    options, levels = case.options, len(case.levels)
    is_full = case.recipe.solver == "ols"
    ranking, walk = n * (1.5e-8 + 1e-10 * p), 6e-5 + 1e-8 * n * p
    resample = fit if options.reselect else 1e-4 + 1e-10 * n * min(p, n // 2) ** 2
    known = {
        REFERENCE: (0.0, 0.0),
        "split": (fit, 1e-9 * p),
        "bootstrap": (options.resamples * resample, options.resamples * 3e-8),
        "cv+": (options.folds * fit, ranking),
        "adaptive": (n * _bayesian_seconds(n, p), 2 * ranking),
        "naive-jackknife+": (fit, ranking),
        "naive-full-conformal": (fit, ranking),
        "full-conformal": (fit, ranking if is_full else walk),
        "full-conformal-brent": (fit, (4 + 2 * levels) * walk),
        "full-conformal-vote": (fit, 6 * walk),
        "full-conformal-refit": (fit, 20 * levels * fit),
        "full-conformal-grid": (fit, options.grid_points * fit),
    }
    if is_full and case.recipe.degree != "auto":
        known["jackknife+"] = (fit, ranking)
    return known.get(method, (n * fit, ranking))


def choose_tiles(
    case: Case, block_size: int | None, tile_replications: int | None, tile_points: int | None
) -> Tiles:
    """Tiles of about a second and of bounded memory, but for the sizes that the study sets."""
    costs, total = estimate(case), case.validation_points
    repeated, per_point = costs.fit + costs.calibration, costs.point + costs.run
    fitting = _TILE_BYTES // _point_bytes(case)
    if tile_points is None:
        most = min(fitting, max(TILE_SECONDS, _AMORTISED * repeated) / per_point)
        tile_points = ceil(total / ceil(total / max(1, int(most))))
    tile_points = min(tile_points, total)
    if block_size is not None and tile_replications is not None and block_size % tile_replications:
        raise InputError(
            f"block_size = {block_size} must be a multiple of tile_replications = "
            f"{tile_replications}."
        )
    block = block_size or _block_size(case, costs)
    if tile_replications is None:
        most = min(
            fitting / total, TILE_SECONDS / (repeated + costs.user_methods + total * per_point)
        )
        wanted = _round_down(most) if tile_points == total else 1
        tile_replications = max(k for k in range(1, wanted + 1) if block % k == 0)
    block = tile_replications * max(1, block // tile_replications)
    set_points = min(_SET_POINTS, _TILE_BYTES // (8 * len(case.input_names) + 8))
    return Tiles(block, tile_replications, tile_points, set_points, len(case.methods))


def _block_size(case: Case, costs: Costs) -> int:
    points = case.validation_points
    own = costs.fit + costs.reference + case.design_size * costs.run + points * costs.scored_point
    whole = own + costs.calibration + costs.user_methods + points * (costs.point + costs.run)
    wanted = max(TILE_SECONDS / own, _AMORTISED * costs.reference_basis / whole)
    fitting = min(
        _TILE_BYTES / _design_bytes(case), _REFERENCE_BYTES / (_reference_bytes(case) or 1)
    )
    return _round_down(min(wanted, fitting))


def _round_down(count: float) -> int:
    return max(size for size in _ROUND_COUNTS if size <= max(1, count))


def _point_bytes(case: Case, with_bounds: bool = True) -> int:
    each = 1 + 2 * len(case.levels) * with_bounds
    return 8 * (len(case.stored_methods) * each + len(case.input_names) + 3)


def _design_bytes(case: Case) -> int:
    terms = len(case.terms) if case.shared_by else 0
    return 8 * case.design_size * (len(case.input_names) + 1) + 9 * terms


def _reference_bytes(case: Case) -> float:
    """A replication's scores: at two chunks of points, and those near each level's quantile."""
    near = 0.015 * len(case.levels) * case.reference_points
    return 8 * (2 * min(case.reference_points, _SET_POINTS) + near)


def store_bytes(case: Case) -> int:
    points = case.validation_points * _point_bytes(case, case.keep_bounds)
    if case.tiles.tile_points == case.validation_points:  # Equal predictions share a chunk.
        repeats = len(case.fits) - len({*case.fits.values()}) - ("split" in case.fits)
        points -= 8 * case.validation_points * max(0, repeats)
    metrics = 56 * len(case.stored_methods) * len(case.levels)
    return case.replications * (points + _design_bytes(case) + metrics)


def added_bytes(case: Case, methods: tuple[str, ...]) -> int:
    """What these methods take of the store. If they are all, the designs count too."""
    if methods == case.methods:
        return store_bytes(case)
    held = tuple(method for method in case.stored_methods if method not in methods)
    fits = {method: fit for method, fit in case.fits.items() if method in held}
    return store_bytes(case) - store_bytes(replace(case, stored_methods=held, fits=fits))


def store_files(case: Case) -> int:
    """Chunks, metadata and marks. Cluster file systems limit their number too."""
    arrays = [a for a in variables(Path(), case).values() if PRIVATE not in a.folder.parts]
    chunks = sum(prod(np.ceil(np.divide(a.shape, a.chunks))) for a in arrays)
    tiles = ceil(case.replications / case.tiles.tile_replications)
    tiles *= ceil(case.validation_points / case.tiles.tile_points)
    return int(chunks) + len(arrays) + 2 * case.n_blocks + (1 + case.keep_bounds) * tiles


def task_bytes(case: Case) -> int:
    """The arrays that the largest task holds at once, beside Python and its libraries."""
    tiles, terms = case.tiles, len(case.terms)
    fitting = 8 * (6 * case.design_size * terms + 4 * WORKING_VALUES)
    tile = 2 * tiles.tile_replications * tiles.tile_points * _point_bytes(case)
    if count := _n_user_methods(case):  # The first tile holds all their points.
        each = (count * tiles.tile_replications + 3) * (1 + 2 * len(case.levels))
        tile += 8 * case.validation_points * (each + 2 * len(case.input_names))
    block = 2 * tiles.block_size * _design_bytes(case)
    metrics = tile + 8 * (4 * WORKING_VALUES + 16 * case.validation_points)
    reference = min(tiles.block_size, case.replications) * _reference_bytes(case)
    return int(max(fitting + tile, fitting + block + reference, metrics))
