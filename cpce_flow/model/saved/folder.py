"""The saved model: a Zarr folder that is written whole or not at all."""

import hashlib
import json
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from cpce_flow._version import __version__
from cpce_flow.errors import InputError, warn, warning
from cpce_flow.inputs.declarations import distribution_record
from cpce_flow.inputs.distributions import Distribution, declaration_of
from cpce_flow.inputs.marginals import marginal_of
from cpce_flow.inputs.model import InputModel
from cpce_flow.model.model import Model
from cpce_flow.model.saved.legacy import FORMAT_1_ARRAYS, from_format_1, with_scored_runs
from cpce_flow.model.saved.reading import Stored, from_tables, stored_transform
from cpce_flow.model.saved.schema import SCHEMA, Row, Variable, pack, unpack
from cpce_flow.model.saved.writing import model_rows
from cpce_flow.model.settings import Settings
from cpce_flow.surrogate.transforms import TRANSFORMS

FORMAT, FORMAT_VERSION = "cpce-flow model", 4
# An array is stored in chunks of about this many numbers.
_CHUNK = 2**22
# This codec sorts the bytes by their place in a number, which finds the zeros of rounded ones.
_BY_BYTE = BloscCodec(cname="zstd", clevel=4, shuffle="shuffle", typesize=8)


def _attributes(path: Path) -> dict[str, Any] | None:
    """The root's attributes, if the folder is a saved model."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return attributes if attributes["format"] == FORMAT else None
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def is_model(path: Path) -> bool:
    return _attributes(path) is not None


def check_destination(path: Path) -> None:
    """Refuse a place where saving would destroy anything but an earlier model."""
    if path.exists() and _attributes(path) is None and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path} exists and is not a saved model. Choose another name.")
    check_parent(path)
    if not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"You may not write in the folder {path.parent}. Choose another.")
    if _attributes(path) is not None:
        own = {"zarr.json", *SCHEMA, *SCHEMA[""], *FORMAT_1_ARRAYS}
        foreign = sorted(e.name for e in path.iterdir() if e.name not in own and e.name[0] != ".")
        if foreign:
            raise InputError(
                f"Saving would replace {path}, which also holds {foreign[0]!r}. Move that out, or "
                "choose another name."
            )


def _checksum(arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> str:
    """A digest of the arrays and, from format 3 on, of the attributes that `checked` names."""
    digest = hashlib.sha256()
    for _, array in sorted(arrays.items()):
        if array.dtype.kind in "UTO":
            digest.update(json.dumps(array.tolist()).encode())
        else:
            digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    if attributes["format_version"] >= 3:
        checked = {name: attributes[name] for name in attributes["checked"]}
        digest.update(json.dumps(checked, sort_keys=True).encode())
    return digest.hexdigest()


def save(model: Model, path: Path) -> None:
    """Write a draft beside `path`, and put it in place only when it is complete."""
    check_destination(path)
    variables = {
        f"{table}/{name}".lstrip("/"): variable
        for table, rows in model_rows(model).items()
        for name, variable in pack(table, rows).items()
    }
    attributes = _attributes_of(model)
    attributes["sha256"] = _checksum({n: each.values for n, each in variables.items()}, attributes)
    with replacing(path) as draft:
        group = zarr.create_group(draft, attributes=attributes)
        for name, variable in variables.items():
            _write_array(group, name, variable)
        consolidate(draft)


def _attributes_of(model: Model) -> dict[str, Any]:
    inputs, runs, said = model.inputs, model.runs, model.warnings
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"cpce-flow {__version__}",
        "method": model.settings.method,
        "solver": model.settings.recipe.solver,
        "guarantee": model.guarantee,
        "grid": bool(runs.structure.factors.is_grid),
        "coarse_runs": model.n_coarse,
        "inputs": inputs.names,
        "named_inputs": inputs.named,
        "labels": inputs.labels_by_name,
        "constants": dict(inputs.constants),
        "expression_inputs": [
            [name, _record(each)]
            for name, each in (inputs.whole.by_name or {}).items()
            if name in inputs.extras
        ],
        "declared_correlation": np.asarray(inputs.whole_correlation).tolist(),
        "outputs": runs.outputs,
        "quantities": [each._asdict() for each in runs.quantities],
        "single_output": runs.single,
        "parameters": _parameters(model),
        "source": dict(model.source),
        "warnings": said and [str(each) for each in said],
        "warning_codes": said and [each.code for each in said],
    }
    return json.loads(json.dumps(attributes | {"checked": list(attributes)}))


def _parameters(model: Model) -> dict[str, Any]:
    """The arguments that the estimator had when it was fitted, as JSON."""
    inputs = model.inputs
    records = [_record(each) for each in inputs.distributions or ()]
    given = model.asked.parameters | {"correlation": inputs.correlation if records else None}
    declared = dict(zip(inputs.names, records, strict=True)) if inputs.keyed else records or None
    return {name: np.asarray(each).tolist() for name, each in given.items()} | {"inputs": declared}


def _record(distribution: Distribution) -> Mapping[str, Any]:
    """The user's own declaration keeps the unit and the nominal value."""
    record = declaration_of(distribution) or distribution_record(distribution)
    return record or _as_table(distribution)


def _as_table(distribution: Distribution) -> dict[str, Any]:
    warn(
        "unsaved-distribution",
        "A distribution of your own class is saved as a table of its values. The loaded model "
        "predicts the same, and its statistics are nearly the same. Give the distribution again "
        "before you refit it.",
    )
    marginal = marginal_of(distribution)
    values, places = np.unique(marginal.values, return_inverse=True)
    weights = np.bincount(places, marginal.weights)
    return {"law": "discrete", "values": values.tolist(), "weights": weights.tolist()}


def _write_array(group: zarr.Group, name: str, variable: Variable) -> None:
    dims, values, meaning = variable
    first, *others = (max(length, 1) for length in values.shape)
    group.create_array(
        name,
        data=values.astype("T") if values.dtype.kind == "U" else values,
        chunks=(min(first, max(_CHUNK // math.prod(others), 1)), *others),
        compressors=_BY_BYTE if values.dtype.kind in "fi" and values.size > 256 else "auto",
        dimension_names=dims,
        attributes={"long_name": meaning},
    )


def check_parent(path: Path) -> None:
    if not path.resolve().parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


def consolidate(folder: Path) -> None:
    """Gather the metadata of a Zarr folder in its root, so that it opens with one read."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(folder)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the place for a draft of a folder, which then takes the place of `path` at once."""
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as scratch:
            yield Path(scratch, "new")
            publish(Path(scratch, "new"), target, aside=Path(scratch, "old"))
    except OSError as error:
        kept = " What was there before is unchanged." if path.exists() else ""
        kept = " The older model there is unchanged." if is_model(path) else kept
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        message = f"The model could not be written to {path}: {cause.strerror or cause}.{kept}"
        raise (OSError(cause.errno, message) if cause.errno else OSError(message)) from cause


def publish(draft: Path, path: Path, aside: Path) -> None:
    """Flush the draft to the disk and rename it. What it replaces is put back if that fails."""
    for file in filter(Path.is_file, draft.rglob("*")):
        with file.open("r+b") as opened:
            os.fsync(opened.fileno())
    try:
        if path.exists():
            path.rename(aside)
        draft.rename(path)
    finally:
        if aside.exists() and not path.exists():
            shutil.move(aside, path)


def load(path: Path) -> Model:
    attributes = _attributes(path)
    if attributes is None:
        state = "is not a saved model" if path.exists() else "does not exist"
        raise InputError(
            f"{path} {state}. Give a folder made by `cpce fit` or ConformalPCE.save. A table or "
            "a campaign's store of runs must be fitted first."
        )
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has model format {version}, written by {attributes.get('written_by')}. This "
            f"release reads up to format {FORMAT_VERSION}. Upgrade cpce-flow."
        )
    try:
        members = zarr.open_group(path, mode="r", zarr_format=3).members(max_depth=1)
        arrays = {
            name: np.asarray(each[:]) for name, each in members if isinstance(each, zarr.Array)
        }
        if _checksum(arrays, attributes) != attributes["sha256"]:
            raise ValueError("its checksum does not match")
        stored = from_format_1(arrays) if version == 1 else from_tables(_tables(arrays), attributes)
        return _model(stored, attributes).with_posteriors()
    except (FileNotFoundError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Copy it again, or fit again.") from None


def _tables(arrays: Mapping[str, np.ndarray]) -> dict[str, list[Row]]:
    tables: dict[str, dict[str, np.ndarray]] = {table: {} for table in SCHEMA}
    for place, array in arrays.items():
        table, _, name = place.rpartition("/")
        tables[table][name] = array
    return {table: unpack(table, own) for table, own in tables.items()}


def _model(stored: Stored, attributes: Mapping[str, Any]) -> Model:
    (inputs, runs, region, outputs, method, solver), parameters = stored, attributes["parameters"]
    asked = Settings.of({**parameters, "transform": stored_transform(attributes)})
    recipe = replace(asked.recipe, solver=solver)
    settings = replace(asked, recipe=recipe, method=method, reduce=outputs.n_components is not None)
    if attributes["format_version"] < 3:
        outputs = with_scored_runs(outputs, runs, TRANSFORMS[asked.transform].fixed.apply(runs.y))
    if (said := attributes.get("warnings")) is not None:
        codes = attributes.get("warning_codes") or ["earlier-release"] * len(said)
        said = tuple(map(warning, codes, said))
    matrix, n_coarse = attributes.get("declared_correlation"), attributes.get("coarse_runs", 0)
    inputs = replace(
        _with_declarations(inputs, parameters),
        constants=attributes.get("constants", {}),
        extras=dict(attributes.get("expression_inputs", ())),
        whole_correlation=None if matrix is None else np.array(matrix, dtype=float),
    )
    return Model(
        inputs, runs, region, asked, settings, outputs, n_coarse, said, attributes["source"]
    )


def _with_declarations(inputs: InputModel, parameters: Mapping[str, Any]) -> InputModel:
    """Add the declared distributions and correlations, which are among the stored arguments."""
    records: Any = parameters["inputs"] or []
    keyed = isinstance(records, dict)
    # Formats 1 and 2 stored the estimator's latest arguments, which may be those of another fit.
    if set(records) != set(inputs.names) if keyed else len(records) != len(inputs.names):
        return inputs
    correlation = None
    if inputs.is_correlated or parameters.get("correlation") is not None:
        correlation = inputs.rank_correlation
    declarations = tuple(records[name] for name in inputs.names) if keyed else tuple(records)
    return replace(inputs, declarations=declarations, keyed=keyed, correlation=correlation)
