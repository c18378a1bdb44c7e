"""The keys of a study file: their types, their ranges and their defaults."""

from dataclasses import fields
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cpce_flow.conformal.ranks import Options
from cpce_flow.errors import InputError, check_integer, unknown
from cpce_flow.formats.keys import Text, key_error
from cpce_flow.surrogate.recipe import Recipe

MAX_REPLICATIONS = 10**7
_MAX_POINTS = 10**7


class Keys(BaseModel):
    """The keys of a case but for those of `Recipe` and `Options`, which check themselves."""

    model_config = ConfigDict(strict=True, frozen=True, extra="ignore")

    model: Text | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    inputs: Any = None  # a table of distributions, or the name of a file that holds one
    data: Text | None = None
    target: Text | None = None
    responses: Text | None = None
    ignore: list[str] = Field(default_factory=list)
    group: list[str] = Field(default_factory=list)
    no_groups: bool = False
    missing: list[Any] = Field(default_factory=list)
    decimal: Literal["point", "comma"] | None = None
    encoding: Text | None = None

    design: str = "lhs"
    design_size: int | None = Field(None, ge=2)
    replications: int = Field(100, ge=1, le=MAX_REPLICATIONS)
    validation_points: int = Field(1000, ge=2, le=_MAX_POINTS)
    shared_validation: bool = False
    reference_points: int = Field(10**6, ge=1, le=_MAX_POINTS)
    levels: list[Any] = Field([0.8, 0.9, 0.95], min_length=1, max_length=100)
    methods: list[str] = Field(["auto"], min_length=1)
    seed: int = Field(0, ge=0)
    streams: Text | None = None

    keep_bounds: bool = True
    block_size: int | None = Field(None, ge=1, le=10_000)
    tile_replications: int | None = Field(None, ge=1, le=10_000)
    tile_points: int | None = Field(None, ge=1)


NAMES = (*Keys.model_fields, *(each.name for kind in (Recipe, Options) for each in fields(kind)))
TILE_KEYS = ("block_size", "tile_replications", "tile_points")
TABLE_KEYS = (
    "target",
    "responses",
    "ignore",
    "group",
    "no_groups",
    "missing",
    "decimal",
    "encoding",
)

_LISTS = ("levels", "methods", "ignore", "group", "missing")
_COUNTS = ("design_size", "replications", "validation_points", "reference_points", *TILE_KEYS)


def check_keys(table: dict[str, Any], also: tuple[str, ...] = ()) -> Keys:
    if "simulator" in table:
        raise InputError("A file with a [simulator] is a campaign. Run it with `cpce simulate`.")
    for name in table:
        if name not in NAMES and name not in also:
            raise unknown("key", name, [*NAMES, *also])
    if design_sizes(table):  # Each size becomes a case of its own, which is checked again.
        table = {name: value for name, value in table.items() if name != "design_size"}
    try:
        return Keys(**{name: _as_meant(name, value) for name, value in table.items()})
    except ValidationError as error:
        raise key_error(error) from None


def design_sizes(table: dict[str, Any]) -> list[int] | None:
    """The sizes in `design_size`, or None unless it is a list."""
    if not isinstance(given := table.get("design_size"), list):
        return None
    if not given:
        raise InputError("design_size is an empty list. Give a size or several, such as [20, 40].")
    sizes = [_as_meant("design_size", each) for each in given]
    for size in sizes:
        check_integer("Each of design_size", size, 2)
        if sizes.count(size) > 1:
            raise InputError(f"design_size holds {size} twice. Give each size once.")
    return sizes


def _as_meant(name: str, value: Any) -> Any:
    """One value stands for a list of one, and 1e6 for a count."""
    if name in _LISTS and not isinstance(value, list):
        return [value]
    if name in _COUNTS and isinstance(value, float) and value.is_integer():
        return int(value)
    return value
