"""Points at which to run a simulator by hand: the work of `cpce design`."""

import csv
import io
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path

from cpce_flow.campaign.definition.keys import MAX_RUNS
from cpce_flow.campaign.definition.points import Space
from cpce_flow.commands.destination import check_destination
from cpce_flow.errors import InputError, check_integer
from cpce_flow.formats.inputs import read_inputs
from cpce_flow.formats.labels import label_cell
from cpce_flow.formats.names import as_text

_OTHER_FORMATS = ".toml .xlsx .xls .parquet .npy .npz .mat .h5 .hdf5 .nc .zarr .json .gz".split()  # noqa: SIM905


def design_csv(inputs: Path, count: int, design: str, seed: int) -> str:
    """The points that a campaign with these inputs, design and seed would run."""
    check_integer("-n", count, 1, MAX_RUNS)
    space = Space(read_inputs(inputs), inputs)
    points = space.draw(design, range(count), [seed])
    return points_csv(space.names, space.labels, map(space.texts, points))


def points_csv(
    names: Sequence[str], labels: Container[str], points: Iterable[Mapping[str, str]]
) -> str:
    """The inputs that are among `labels` are written so that they are read back as text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, names))
    for cells in points:
        writer.writerow(
            label_cell(cells[name]) if name in labels else cells[name] for name in names
        )
    return text.getvalue()


def check_csv_name(path: Path, subject: str) -> None:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{subject} written as CSV. Give -o a name such as {path.stem}.csv.")


def check_design_file(
    path: Path, names: Sequence[str], force: bool, made: Mapping[str, Iterable[float]] | None = None
) -> None:
    """`names` are the inputs, and `made` gives their values in the runs that are known."""
    check_csv_name(path, "A design is")
    check_destination(
        path,
        "an earlier list of points to run, with nothing added",
        lambda place: _holds_only_points(place, names, made or {}),
        force=force,
    )


def _holds_only_points(
    path: Path, names: Sequence[str], made: Mapping[str, Iterable[float]]
) -> bool:
    """Whether no column has been added, and the points are not those of all the runs `made`.

    Those are half of a table of runs, whose outputs are in another file.
    """
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            header, *rows = filter(None, csv.reader(stream))
        columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        known = [name for name in made if as_text(name) in columns]
        are_runs = [{*made[name]} <= {*map(float, columns[as_text(name)])} for name in known]
    except (OSError, ValueError, csv.Error):
        return False
    is_plain = len(columns) == len(header) and columns.keys() <= {*map(as_text, names)}
    return is_plain and not (are_runs and all(are_runs))


def save_design(text: str, path: Path) -> None:
    try:
        path.write_text(text, encoding="utf-8", newline="")
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
