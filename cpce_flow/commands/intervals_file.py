"""Write intervals block by block, as CSV, Parquet or Zarr. A file appears whole or not at all."""

import csv
import io
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import chain, groupby, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import orjson
import zarr

from cpce_flow._version import __version__
from cpce_flow.commands.destination import check_destination, is_stream
from cpce_flow.commands.model import RowIntervals
from cpce_flow.conformal.predictor import NONE
from cpce_flow.errors import InputError
from cpce_flow.formats.labels import label_cell
from cpce_flow.formats.libraries import require
from cpce_flow.formats.names import RESULTS, as_text, input_heading
from cpce_flow.model.saved.folder import check_parent, consolidate, publish
from cpce_flow.storage.metadata import read_node

if TYPE_CHECKING:
    import xarray as xr

_FORMAT = "cpce-flow intervals"
_STORED = {"zarr.json", "line", "input", "inputs", "categorical", "labels", *RESULTS}
_COORDINATES = "output_coordinates"  # The attribute that names the outputs' units and axes
_CHUNK_NUMBERS = 2**19


@dataclass(frozen=True)
class Labels:
    inputs: Sequence[str]
    outputs: Sequence[str]
    levels: Sequence[float]
    guarantee: str
    method: str
    # The labels of each categorical input. A block's `x` holds their places in these lists.
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coordinates: Mapping[str, Any] = field(default_factory=dict)  # Along the dimension `output`

    @property
    def attributes(self) -> dict[str, str]:
        return {
            "format": _FORMAT,
            "written_by": f"cpce-flow {__version__}",
            "method": self.method,
        }


Write = Callable[[RowIntervals], None]


def check_output(path: Path, model: Path, points: str, outputs: Sequence[str], force: bool) -> None:
    """`outputs` are those of the model."""
    if is_stream(path):
        return
    suffix = path.suffix.lower()
    if suffix not in _HOLDS:
        raise InputError(
            f"{path}: intervals are written as Parquet, CSV or Zarr. Choose another name, which "
            "ends in .parquet, .csv or .zarr."
        )
    check_parent(path)
    check_destination(
        path,
        "an earlier result of `cpce predict`",
        lambda place: _HOLDS[suffix](place, outputs),
        reads=(model, points),
        force=force,
        writes_folder=suffix == ".zarr",
    )


def _are_results(names: Sequence[str], outputs: Sequence[str]) -> bool:
    """Whether the columns are those of intervals, with no simulated values added to them."""
    inputs, results = names[: -len(RESULTS)], tuple(names[-len(RESULTS) :])
    return results == RESULTS and set(inputs).isdisjoint(outputs)


def _holds_csv(path: Path, outputs: Sequence[str]) -> bool:
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            return _are_results(next(csv.reader(stream)), outputs)
    except (OSError, ValueError, csv.Error):
        return False


def _holds_zarr(path: Path, outputs: Sequence[str]) -> bool:
    try:
        attributes = read_node(path)["attributes"]
        own = {*_STORED, *attributes.get(_COORDINATES, ()), ".DS_Store"}
        return {entry.name for entry in path.iterdir()} <= own and attributes["format"] == _FORMAT
    except (OSError, LookupError, TypeError):
        return False


def _holds_parquet(path: Path, outputs: Sequence[str]) -> bool:
    parquet = require("pyarrow.parquet", str(path))
    try:
        schema = parquet.read_schema(path)
        is_ours = schema.metadata[b"format"] == _FORMAT.encode()
        return is_ours and _are_results(schema.names, outputs)
    except (OSError, ValueError, LookupError, TypeError):
        return False


_HOLDS = {".csv": _holds_csv, ".parquet": _holds_parquet, ".zarr": _holds_zarr}


@contextmanager
def open_output(path: Path | None, labels: Labels) -> Iterator[Write]:
    """A function that writes one block. Only a clean exit puts the file in place."""
    if path is None:
        yield _CsvWriter(sys.stdout.buffer, labels).write
    elif is_stream(path):
        with path.open("ab") as stream:
            yield _CsvWriter(stream, labels).write
    else:
        final = path.resolve()
        with tempfile.TemporaryDirectory(dir=final.parent, prefix=f".{final.name}.") as scratch:
            draft = Path(scratch, "new")
            if path.suffix.lower() == ".zarr":
                with _gathering(labels, partial(_append_zarr, draft, labels)) as write:
                    yield write
                consolidate(draft)
                publish(draft, final, aside=Path(scratch, "old"))
                return
            with draft.open("wb") as stream:
                if path.suffix.lower() == ".parquet":
                    writer = _ParquetWriter(stream, labels, str(path))
                    with closing(writer), _gathering(labels, writer.write) as write:
                        yield write
                else:
                    yield _CsvWriter(stream, labels).write
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(final)


@contextmanager
def _gathering(labels: Labels, write: Write) -> Iterator[Write]:
    """Join blocks until they fill a chunk, and `write` that."""
    held: list[RowIntervals] = []
    widest = max(len(labels.inputs), len(labels.outputs) * len(labels.levels))

    def flush() -> None:
        parts = ([getattr(block, part.name) for block in held] for part in fields(RowIntervals))
        write(RowIntervals(*map(np.concatenate, parts)))
        held.clear()

    def gather(block: RowIntervals) -> None:
        held.append(block)
        if sum(len(block.lines) for block in held) >= _CHUNK_NUMBERS // widest:
            flush()

    yield gather
    if held:
        flush()


def _decoded(codes: np.ndarray, labels: Sequence[Any], gap: Any) -> np.ndarray:
    return np.array([*labels, gap], dtype=object)[np.nan_to_num(codes, nan=-1).astype(int)]


def _csv_line(cells: Sequence[str], mark: Callable[[str], str] = as_text) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(map(mark, cells))
    return text.getvalue().removesuffix("\r\n").encode()


def number_rows(values: np.ndarray) -> list[bytes]:
    """Each row as CSV, in the fewest digits that read back exactly. NaN is an empty cell."""
    # Python's own repr would take most of the time of `cpce predict`.
    text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
    rows = text[2:-2].split(b"],[")
    for n in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        odd = ("" if math.isnan(v) else str(v) for v in values[n].tolist() if not math.isfinite(v))
        rows[n] = rows[n].replace(b"null", b"%s") % tuple(map(str.encode, odd))
    return rows


class _CsvWriter:
    def __init__(self, stream: BinaryIO, labels: Labels) -> None:
        self._stream = stream
        self._header = _csv_line([*map(input_heading, labels.inputs), *RESULTS]) + b"\n"
        pairs = product(labels.outputs, labels.levels)
        self._cases = [_csv_line([output, repr(level)]) for output, level in pairs]
        self._cells = {
            n: [_csv_line([label], label_cell) for label in labels.categories[name]]
            for n, name in enumerate(labels.inputs)
            if name in labels.categories
        }

    def _points(self, x: np.ndarray) -> Iterator[bytes]:
        parts: list[Any] = []
        for are_labels, columns in groupby(range(x.shape[1]), self._cells.__contains__):
            if are_labels:
                parts += [_decoded(x[:, n], self._cells[n], b"") for n in columns]
            else:
                parts.append(number_rows(x[:, list(columns)]))
        return map(b",".join, zip(*parts, strict=True))

    def write(self, block: RowIntervals) -> None:
        numbers = np.broadcast_arrays(block.prediction[:, None], block.lower, block.upper)
        results = iter(number_rows(np.stack(numbers, axis=-1).swapaxes(1, 2).reshape(-1, 3)))
        flags = np.where(block.extrapolated, b"True", b"False")
        flags[np.isnan(block.prediction[:, 0])] = b""
        lines = [
            b"%s,%s,%s,%s\n" % (point, case, next(results), flag)
            for point, flag in zip(self._points(block.x), flags.tolist(), strict=True)
            for case in self._cases
        ]
        # The header waits for the first block, so that an error in a short file prints no result.
        self._stream.write(self._header + b"".join(lines))
        self._stream.flush()
        self._header = b""


class _ParquetWriter:
    """The rows and columns of the CSV. What is empty there is null here."""

    def __init__(self, stream: BinaryIO, labels: Labels, name: str) -> None:
        self._labels, self._unproven = labels, False
        self._arrow = arrow = require("pyarrow", name)
        text, number = arrow.string(), arrow.float64()
        kinds = [text if name in labels.categories else number for name in labels.inputs]
        kinds += [text, number, number, number, number, arrow.bool_()]
        names = [*map(input_heading, labels.inputs), *RESULTS]
        self._schema = arrow.schema(zip(names, kinds, strict=True), labels.attributes)
        self._writer = require("pyarrow.parquet", name).ParquetWriter(stream, self._schema)

    def write(self, block: RowIntervals) -> None:
        labels = self._labels
        shape = len(block.lines), len(labels.outputs), len(labels.levels)
        point, output, level = np.indices(shape).reshape(3, -1)
        inputs = [
            _decoded(x, labels.categories[name], None) if name in labels.categories else x
            for name, x in zip(labels.inputs, block.x.T, strict=True)
        ]
        flags = np.where(np.isnan(block.prediction[:, 0]), np.array(None), block.extrapolated)
        results = [
            np.array(labels.outputs, dtype=object)[output],
            np.array(labels.levels)[level],
            block.prediction[point, output],
            block.lower[point, level, output],
            block.upper[point, level, output],
            flags[point],
        ]
        columns = chain((x[point] for x in inputs), results)
        arrays = [
            self._arrow.array(values, kind, from_pandas=True)
            for values, kind in zip(columns, self._schema.types, strict=True)
        ]
        self._unproven |= bool(block.unproven.any())
        self._writer.write_table(self._arrow.table(arrays, schema=self._schema))

    def close(self) -> None:
        guarantee = NONE if self._unproven else self._labels.guarantee
        self._writer.add_key_value_metadata({"guarantee": guarantee})
        self._writer.close()


def _append_zarr(path: Path, labels: Labels, block: RowIntervals) -> None:
    dataset = _dataset(block, labels)
    earlier = zarr.open_group(path).attrs["guarantee"] if path.exists() else labels.guarantee
    dataset.attrs["guarantee"] = NONE if block.unproven.any() else earlier
    if path.exists():
        dataset.to_zarr(path, append_dim="point", consolidated=False)
    else:
        encoding = {name: {"chunks": array.shape} for name, array in dataset.variables.items()}
        dataset.to_zarr(path, encoding=encoding, zarr_format=3, consolidated=False)


def _dataset(block: RowIntervals, labels: Labels) -> "xr.Dataset":
    """As `ConformalPCE.predict_interval` gives it, with the points beside it."""
    import xarray as xr  # It is slow to import, and the other formats do without.

    bounds = ("point", "level", "output")
    variables = {
        "prediction": (("point", "output"), block.prediction, "value of the expansion"),
        "lower": (bounds, block.lower, "lower bound"),
        "upper": (bounds, block.upper, "upper bound"),
        "extrapolated": ("point", block.extrapolated, "outside the runs' range"),
    }
    dataset = xr.Dataset(
        {name: (*data, {"long_name": text}) for name, (*data, text) in variables.items()},
        coords={
            "line": ("point", block.lines, {"long_name": "line or row in the file of points"}),
            "level": np.array(labels.levels),
            "output": np.array(labels.outputs, dtype=object),
            **labels.coordinates,
        },
        attrs=labels.attributes,
    )
    x = dict(zip(labels.inputs, block.x.T, strict=True))
    words = {name: _decoded(x.pop(name), known, "") for name, known in labels.categories.items()}
    for name, dimension, columns, text in (
        ("inputs", "input", x, "coordinates of the point"),
        ("labels", "categorical", words, "labels of the point"),
    ):
        if columns:
            values = np.column_stack(list(columns.values()))
            dataset[name] = ("point", dimension), values, {"long_name": text}
            dataset.coords[dimension] = np.array(list(columns), dtype=object)
    if len(labels.outputs) > 1:
        extra = [name for name in labels.coordinates if name != "output"]
        return dataset.assign_attrs({_COORDINATES: extra} if extra else {})
    return dataset.squeeze("output", drop=True).assign_attrs(output=labels.outputs[0])
