"""Reads a study file. All that can be found wrong with it is found here, before any work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.conformal.methods import DEFAULT_METHOD, METHODS
from cpce_flow.conformal.ranks import Options, check_levels
from cpce_flow.errors import (
    CpceWarning,
    InputError,
    check_choice,
    check_integer,
    holding_warnings,
    options_as_keys,
    unknown,
    warn,
)
from cpce_flow.formats.keys import within
from cpce_flow.formats.text import read_toml
from cpce_flow.inputs.declarations import distribution_record
from cpce_flow.inputs.sampling import DESIGNS
from cpce_flow.numerics import distinct_values
from cpce_flow.runs.runs import MAX_RUNS
from cpce_flow.study.definition.case import CASE_NAME, REFERENCE, Case, Study, Tiles, take
from cpce_flow.study.definition.fits import settle_fits, settle_solver
from cpce_flow.study.definition.keys import (
    MAX_REPLICATIONS,
    NAMES,
    TABLE_KEYS,
    TILE_KEYS,
    Keys,
    check_keys,
    design_sizes,
)
from cpce_flow.study.definition.problem import Problem, read_problem
from cpce_flow.study.definition.shipped import shipped_studies
from cpce_flow.study.definition.user_methods import UserMethod, is_user_method, read_user_method
from cpce_flow.study.pipeline.costs import choose_tiles, task_bytes
from cpce_flow.surrogate.candidates import degree_caps
from cpce_flow.surrogate.recipe import Recipe

_MAX_TASK_BYTES = 8 * 2**30
_NOT_FOR = {
    "a table of runs": ("model", "parameters", "design"),
    "a model of your own": ("data", *TABLE_KEYS),
    "a standard model": ("data", "inputs", *TABLE_KEYS),
}


@contextmanager
def _reading_a_study() -> Iterator[None]:
    """Messages name a table's options as keys, and cases that share a table warn of it once."""
    held: list[CpceWarning] = []
    try:
        with options_as_keys(), holding_warnings() as held:
            yield
    finally:
        for message, code in {str(each): each.code for each in held}.items():
            warn(code, message)


@_reading_a_study()
def load_study(study: str | Path, replications: int | None = None) -> Study:
    """The study in a TOML file, or the one that ships under this name."""
    if replications is not None:
        check_integer("--replications", replications, 1, MAX_REPLICATIONS)
    path = _find(study)
    defaults = read_toml(path)
    with within(f"{study}"):
        check_keys(defaults, also=("cases",))
        tables = _case_tables(defaults.pop("cases", None))
    sized, used = [], {"model", "data"}
    for name, own in tables.items():
        with within(f"{study}, case {name!r}"):
            check_keys(own)
            table = _inherit(own, defaults)
            used.update(table)
            if replications is not None:
                table["replications"] = int(replications)
            sized += _by_size(name, table)
    with within(f"{study}"):
        _check_names([name for name, _ in sized])
    cases, read_method = [], cache(partial(read_user_method, path.parent))
    for name, table in sized:
        with within(f"{study}, case {name!r}"):
            cases.append(_case(name, table, path.parent, read_method))
    if unused := [key for key in defaults if key not in used]:
        raise InputError(f"{study}: {unused[0]} applies to none of the cases. Remove it.")
    return Study(path.stem, tuple(cases))


def _find(study: str | Path) -> Path:
    path, shipped = Path(study).expanduser(), shipped_studies()
    if path.is_file():
        return path
    if str(study) in shipped:
        return shipped[str(study)]
    if path.exists() or path.suffix or len(path.parts) > 1:
        return path  # Reading it says what is wrong.
    raise InputError(f"{unknown('study', str(study), shipped)} Or give the path of a TOML file.")


def _case_tables(cases: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(cases, dict) or not cases:
        raise InputError(
            "There is no case. Add a table [cases.NAME] with a model and a design_size. "
            "`cpce init` writes an example."
        )
    for name, table in cases.items():
        if not isinstance(table, dict):
            raise InputError(f"cases.{name} is not a table. Put it under a line [cases.NAME].")
        for key, value in table.items():
            if isinstance(value, dict) and key not in NAMES and value.keys() & set(NAMES):
                raise InputError(f'A case name with a dot needs quotes: [cases."{name}.{key}"].')
    return cases


def _by_size(name: str, table: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """A case for each size in a list. They share their streams, and so are compared in pairs."""
    if (sizes := design_sizes(table)) is None:
        return [(name, table)]
    shared = {"streams": name} | table
    return [(f"{name}-{size}", shared | {"design_size": size}) for size in sizes]


def _check_names(names: list[str]) -> None:
    seen = {"zarr.json"}
    for number, name in enumerate(names):
        if not CASE_NAME.fullmatch(name):
            raise InputError(
                f"The case name {name!r} cannot name a folder. Start with a letter or a digit, "
                "and go on with those and - _ + . for up to 100 characters."
            )
        if name in names[:number]:
            raise InputError(
                f"Two cases are named {name!r}, as a list in design_size adds each size to the "
                "name of its case. Rename one."
            )
        if name.casefold() in seen:
            raise InputError(f"The case name {name!r} is taken, but for capitals. Rename it.")
        seen.add(name.casefold())


def _inherit(own: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A case takes those top-level keys that apply to its kind of problem and its solver."""
    source = own if "model" in own or "data" in own else defaults
    if ("model" in source) == ("data" in source):
        raise InputError('Give one of model and data, such as model = "ishigami".')
    if "data" in source:
        kind = "a table of runs"
    else:
        kind = "a model of your own" if ":" in source["model"] else "a standard model"
        if source["model"].endswith(".py"):
            raise InputError(f'model must name the function too: "{source["model"]}:FUNCTION".')
    for key in _NOT_FOR[kind]:
        if key in own and (key, own[key]) != ("design", "random"):
            raise InputError(f"{key} does not apply to {kind}. Remove it.")
    table = {key: value for key, value in defaults.items() if key not in _NOT_FOR[kind]}
    if (table | own).get("solver") != "lasso":
        table.pop("penalty", None)
    return table | own


def _case(
    name: str,
    table: dict[str, Any],
    folder: Path,
    read_method: Callable[[str], UserMethod],
    as_asked: bool = False,
) -> Case:
    keys = check_keys(table)
    check_choice("design", keys.design, DESIGNS)
    levels = tuple(sorted(check_levels(keys.levels)))
    problem = read_problem(keys, folder, as_asked)
    if keys.design_size is None:
        raise InputError("design_size is missing. Give the number of runs in each design.")
    options = take(Options, table)
    caps = _caps(problem)
    shape = keys.design_size, len(problem.names), caps
    recipe, (methods, user_methods) = take(Recipe, table), _methods(keys.methods, read_method)
    built_in = tuple(method for method in methods if method not in user_methods)
    solver = settle_solver(recipe, options, built_in, shape)
    reference_points = keys.reference_points if REFERENCE in methods else 0
    records = problem.distributions and tuple(
        distribution_record(problem.distributions[each]) for each in problem.names
    )
    settled = {
        "name": name,
        "streams": keys.streams or name,
        "design": "random" if keys.data else keys.design,
        "validation_points": _validation_points(keys, problem, reference_points),
        "reference_points": reference_points,
        "levels": levels,
        "methods": methods,
        "input_names": tuple(problem.names),
        "input_laws": records,
        "degree_caps": tuple(np.minimum(caps, keys.design_size - 1).tolist()),
        "stored_methods": methods,
        "user_methods": user_methods,
        "shared_by": built_in,
        "recipe": replace(recipe, solver=solver),
        "asked_solver": recipe.solver,
        "fits": settle_fits(recipe, options, built_in, shape),
        "options": options,
        "tiles": Tiles(1, 1, 1, 1),
        "given": tuple(table),
    }
    case = take(Case, dict(keys) | vars(problem) | settled)
    tiles = choose_tiles(case, keys.block_size, keys.tile_replications, keys.tile_points)
    case = replace(case, tiles=tiles)
    _check_sizes(case, keys)
    if problem.unasked:  # A store may have been begun by a release that looked for neither.
        with holding_warnings(), suppress(InputError):
            return replace(case, as_asked=_case(name, table, folder, read_method, as_asked=True))
    return case


def _caps(problem: Problem) -> np.ndarray:
    """What the values of each input can carry, however large the design."""
    names, distributions = problem.names, problem.distributions or {}
    if problem.table is None:
        atoms = (getattr(distributions[name].dist, "xk", range(MAX_RUNS)) for name in names)
        distinct = np.array(list(map(len, atoms)))
    else:
        distinct = distinct_values(problem.table[:, : len(names)])
    contrasts = np.array([len(problem.labels.get(name, ())) - 1 for name in names])
    return degree_caps(distinct, np.flatnonzero(contrasts >= 0).tolist(), contrasts)


def _methods(
    given: list[str], read_method: Callable[[str], UserMethod]
) -> tuple[tuple[str, ...], dict[str, UserMethod]]:
    """The label of each method, and the user's own by their labels."""
    known = dict.fromkeys([REFERENCE, *METHODS, "auto"])
    labelled: dict[str, str] = {}
    user_methods = {}
    for method in given:
        if is_user_method(method):
            label = read_method(method).label
            user_methods[label] = read_method(method)
            if label in known:
                raise InputError(
                    f"{method} would be labelled {label!r}, which is the name of a built-in "
                    "method. Rename the function."
                )
        elif method in known:
            label = DEFAULT_METHOD if method == "auto" else method
        else:
            raise InputError(f'{unknown("method", method, known)} Or write "file.py:function".')
        if label in user_methods and labelled.get(label, method) != method:
            raise InputError(
                f"{labelled[label]} and {method} would both be labelled {label!r}. Rename one of "
                "the functions."
            )
        if label in labelled:
            cause = ', as "auto" chooses it too' * ("auto" in (method, labelled[label]))
            raise InputError(f"methods holds {label!r} twice{cause}. Give each once.")
        labelled[label] = method
    return tuple(labelled), user_methods


def _validation_points(keys: Keys, problem: Problem, reference_points: int) -> int:
    if problem.table is None:
        return keys.validation_points
    assert keys.design_size is not None
    # Each set starts with a group of its own, which wastes what is left of the one before.
    largest = np.bincount(problem.table[:, -1].astype(int)).max() if problem.grouped else 1
    wasted = int(largest - 1) * (1 + bool(reference_points))
    spare = len(problem.table) - keys.design_size - reference_points - wasted
    is_given = "validation_points" in keys.model_fields_set
    wanted = keys.validation_points if is_given else max(2, min(keys.validation_points, spare))
    if wanted > spare:
        needs = [f"design_size = {keys.design_size:,}"]
        needs += [f"validation_points = {wanted:,}" if is_given else "2 to validate on"]
        needs += [f"reference_points = {reference_points:,}"] if reference_points else []
        needs += [f"{wasted:,} to keep groups apart"] if wasted else []
        raise InputError(
            f"{keys.data} has {len(problem.table):,} complete rows, too few for "
            f"{' + '.join(needs)}. Give lower numbers."
        )
    return wanted


def _check_sizes(case: Case, keys: Keys) -> None:
    if (needed := task_bytes(case)) > _MAX_TASK_BYTES:
        raise InputError(
            f"A task would need {needed / 2**30:.0f} GiB, and the limit is "
            f"{_MAX_TASK_BYTES // 2**30}. Lower {', '.join(TILE_KEYS)}, or leave them out."
        )
    if case.reference_points and (case.reference_points + 1) * (1 - case.levels[-1]) < 1 - 1e-9:
        raise InputError(
            f"reference_points = {case.reference_points} is too few to bound level "
            f"{case.levels[-1]}. Raise it."
        )
    is_default = "reference_points" not in keys.model_fields_set
    if case.has_user_model and case.reference_points and is_default:
        warn(
            "study-file",
            f"Case {case.name!r}: the method reference runs your model {case.reference_points:,} "
            "times. Set reference_points if that is too many.",
        )
