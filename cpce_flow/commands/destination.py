"""Where a command may write: over its own earlier result, and over nothing else unless forced.

`cpce predict` passes through here, so this module loads no large library.
"""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from cpce_flow.errors import InputError
from cpce_flow.formats.read import split_source
from cpce_flow.storage.metadata import is_zarr, read_node

_CAMPAIGN, _MODEL = "cpce-flow campaign", "cpce-flow model"
_FOLDERS = {
    _CAMPAIGN: "store",
    "cpce-flow study": "store",
    _MODEL: "model",
    "cpce-flow intervals": "intervals",
}


def is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device() or path == Path("/dev/stdout")


def check_destination(
    path: Path,
    result: str,
    is_own: Callable[[Path], bool],
    *,
    reads: Iterable[str | Path | None] = (),
    force: bool,
    writes_folder: bool = False,
) -> None:
    """Refuse a place where writing would destroy anything but the command's earlier `result`.

    `is_own` tells such a result from the user's files, and `reads` are those that the command
    reads. `force` lets it replace a file, or one Zarr folder by another, but never part of a store.
    """
    if is_stream(path):
        return
    place = _real(path)
    is_vacant = not place.exists() or _is_empty(place, writes_folder)
    is_foreign = not is_vacant and not is_own(path)
    check_outside_stores(path, force=force and not is_foreign)
    if is_vacant:
        return
    sources = (split_source(each)[0] for each in reads if each not in (None, "-"))
    source = next((each for each in sources if _real(each).is_relative_to(place)), None)
    if source is None and not is_foreign:
        return
    if is_foreign:
        cause = f"{path} exists and is not {result}"
        cause += ": it holds the runs of a campaign" * (_format(place) == _CAMPAIGN)
    else:
        cause = f"Writing {path} would replace {source}, which this command reads"
    is_needed = source is not None and _format(place) == _MODEL
    if is_needed or (place.is_dir() and not (writes_folder and _is_replaceable(place))):
        raise InputError(f"{cause}. Choose another name.")
    if not force:
        raise InputError(f"{cause}. Choose another name, or give --force to replace it.")


def check_outside_stores(path: Path, *, force: bool, as_folder: bool = False) -> None:
    """Refuse a place in a store or a model. Only a campaign's store takes a new file by `force`.

    With `as_folder`, the files are to be written into `path`.
    """
    place, here = _real(path), Path.cwd()
    for folder in [*[place] * as_folder, *place.parents]:
        if (kind := _format(folder)) not in _FOLDERS:
            continue
        # A simulator may itself call `cpce`, in the folder that the campaign made for its run.
        is_in_a_run = here.is_relative_to(folder) and here.parent.name == "folders"
        if kind != _CAMPAIGN or not (force or (is_in_a_run and here in place.parents)):
            mend = ", or give --force" * (kind == _CAMPAIGN and (as_folder or not place.exists()))
            raise InputError(
                f"{path} is in the {_FOLDERS[kind]} {folder}, which must hold nothing else. "
                f"Choose another name{mend}."
            )


def _real(path: Path) -> Path:
    """With links followed. Unlike `Path.resolve`, it does not raise on a loop of links."""
    return Path(os.path.realpath(path))


def _format(folder: Path) -> str | None:
    try:
        found = read_node(folder)["attributes"]["format"]
    except (OSError, LookupError, TypeError):
        return None
    return found if isinstance(found, str) else None


def _is_empty(place: Path, writes_folder: bool) -> bool:
    if place.is_dir():
        return writes_folder and all(entry.name == ".DS_Store" for entry in place.iterdir())
    return not writes_folder and place.stat().st_size == 0


def _is_replaceable(folder: Path) -> bool:
    """Whether it is a Zarr folder in which nothing is running."""
    from cpce_flow.storage.lock import holder  # It loads psutil.

    return is_zarr(folder) and holder(folder) is None
