"""A study with every default filled in and every "auto" settled, as its store records it."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from cpce_flow.conformal.methods import DEFAULT_METHOD
from cpce_flow.conformal.ranks import Options
from cpce_flow.inputs.declarations import distribution_from_record
from cpce_flow.inputs.distributions import Distribution
from cpce_flow.inputs.model import InputModel
from cpce_flow.model.settings import Settings
from cpce_flow.study.definition.fits import REFERENCE as REFERENCE
from cpce_flow.study.definition.fits import Fit
from cpce_flow.study.definition.user_methods import UserMethod
from cpce_flow.surrogate.candidates import candidate_terms
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.training import Training

FORMAT_VERSION = 2  # Format 2 adds users' methods, and a record of each method's own progress.
CASE_NAME = re.compile(r"[^\W_][\w.+-]{0,99}(?<!\.)")  # It names a folder, on any system.


@dataclass(frozen=True)
class Tiles:
    """How a case is cut into pieces. They are its Zarr chunks too."""

    block_size: int  # replications in a design, fit or metrics step
    tile_replications: int  # replications in a validation or intervals step; divides a block
    tile_points: int  # validation points in such a step
    set_points: int  # points in a step that samples a set which all replications share
    tile_methods: int = 1  # methods in a chunk: as many as the case was begun with


@dataclass(frozen=True)
class Case:
    name: str
    seed: int
    streams: str
    replications: int
    design: str
    design_size: int
    validation_points: int
    shared_validation: bool
    reference_points: int  # 0 without the method "reference"
    levels: tuple[float, ...]
    methods: tuple[str, ...]  # those that each finished replication has
    keep_bounds: bool
    model: str | None
    data: str | None
    digest: str | None  # of the model's code, or of the numbers in the table
    parameters: dict[str, Any]
    input_names: tuple[str, ...]
    input_laws: tuple[dict[str, Any], ...] | None  # None builds each basis from its design
    degree_caps: tuple[int, ...]  # what the distinct values of each input in a design can carry
    recipe: Recipe
    options: Options
    tiles: Tiles
    correlation: Sequence[Sequence[float]] | None = None  # of the inputs' ranks
    grouped: bool = False  # whether the table has a last column that numbers groups of rows
    labels: dict[str, list[str]] = field(default_factory=dict)  # of each categorical input
    # The store's coordinate `method`. It also keeps those that the study has since left out.
    stored_methods: tuple[str, ...] = ()
    user_methods: dict[str, UserMethod] = field(default_factory=dict)  # by label
    fits: dict[str, Fit] = field(default_factory=dict)  # of each built-in method
    # The built-in methods for which the stored fit was chosen. Those added later do not change it.
    shared_by: tuple[str, ...] = ()
    format_version: int = FORMAT_VERSION
    # No store records the rest.
    # The same case with no groups or labels but those asked for, if the table has others.
    as_asked: "Case | None" = field(default=None, repr=False, compare=False)
    given: tuple[str, ...] = ()  # the keys that the study file sets
    asked_solver: str = "auto"  # as the study file gives it
    source: tuple[str, str] | None = field(default=None, repr=False)  # the model's path and text
    table: np.ndarray | None = field(default=None, repr=False, compare=False)  # inputs, output

    @property
    def has_user_model(self) -> bool:
        return self.model is not None and ":" in self.model

    @property
    def built_in(self) -> tuple[str, ...]:
        """Those of `methods` that are not the user's. They alone need an expansion."""
        return tuple(method for method in self.methods if method not in self.user_methods)

    @property
    def distributions(self) -> tuple[Distribution, ...] | None:
        return None if self.input_laws is None else _distributions(json.dumps(self.input_laws))

    @property
    def terms(self) -> np.ndarray:
        """The multi-indices by which coefficients are stored, shape (terms, inputs)."""
        caps = np.array(self.degree_caps)
        return candidate_terms(self.recipe, self.design_size, len(caps), caps)

    @property
    def n_blocks(self) -> int:
        return -(-self.replications // self.tiles.block_size)

    def block_rows(self, block: int) -> range:
        size = self.tiles.block_size
        return range(block * size, min((block + 1) * size, self.replications))

    def training(
        self,
        x: np.ndarray,
        y: np.ndarray,
        groups: np.ndarray | None = None,
        method: str | None = None,
    ) -> Training:
        """What a method learns from one design. Without a method, it is the fit that is stored."""
        return self.settings(method).training(self._inputs, x, y, groups)

    def settings(self, method: str | None = None) -> Settings:
        solver, transform = self.fit(method)
        return Settings(
            replace(self.recipe, solver=solver), self.options, DEFAULT_METHOD, transform
        )

    def fit(self, method: str | None = None) -> Fit:
        return self.fits[method] if method else Fit.shared(self.recipe.solver, self.shared_by)

    @property
    def _inputs(self) -> InputModel:
        labels = {
            j: tuple(self.labels[n]) for j, n in enumerate(self.input_names) if n in self.labels
        }
        return InputModel(self.input_names, labels=labels, declarations=self.distributions)

    def record(self) -> dict[str, Any]:
        """The JSON form, flat, with the study file's names for its keys."""
        flat: dict[str, Any] = {}
        for name in (each.name for each in fields(self)):
            if name in _GROUPS:
                flat |= asdict(getattr(self, name))
            elif name not in _UNRECORDED:
                flat[name] = getattr(self, name)
        flat["user_methods"] = {label: each.record() for label, each in self.user_methods.items()}
        return json.loads(json.dumps(flat))

    @classmethod
    def from_record(cls, name: str, record: dict[str, Any]) -> "Case":
        values: dict[str, Any] = {
            key: tuple(v) if isinstance(v, list) else v for key, v in record.items()
        }
        if "format_version" not in values:
            values |= _left_unsaid(values["methods"], values["solver"])
        values["fits"] = {method: Fit(*fit) for method, fit in values["fits"].items()}
        records = values["user_methods"].items()
        values["user_methods"] = {label: take(UserMethod, each) for label, each in records}
        groups = {key: take(kind, values) for key, kind in _GROUPS.items()}
        return take(cls, {**values, **groups, "name": name})


_GROUPS = {"recipe": Recipe, "options": Options, "tiles": Tiles}
_UNRECORDED = ("name", "as_asked", "given", "asked_solver", "source", "table")


def _left_unsaid(methods: tuple[str, ...], solver: str) -> dict[str, Any]:
    """What a record of format 1 implies: all its methods are built in, and share one fit."""
    solver = "bayes" if solver == "auto" else solver  # In those releases, the two were one.
    return {
        "solver": solver,
        "format_version": 1,
        "stored_methods": methods,
        "shared_by": methods,
        "tile_methods": len(methods),
        "user_methods": {},
        "fits": dict.fromkeys(methods, Fit.shared(solver, methods)),
    }


@dataclass(frozen=True)
class Study:
    name: str
    cases: tuple[Case, ...]


def take(kind: Any, values: dict[str, Any]) -> Any:
    """The dataclass `kind`, made of those values that bear the names of its fields."""
    return kind(**{each.name: values[each.name] for each in fields(kind) if each.name in values})


@lru_cache(maxsize=64)
def _distributions(records: str) -> tuple[Distribution, ...]:
    return tuple(distribution_from_record(record) for record in json.loads(records))
