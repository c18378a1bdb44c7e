"""Creates a study's store, or extends it. It never overwrites what belongs to something else."""

import io
import platform
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow._version import __version__
from cpce_flow.errors import InputError, warn
from cpce_flow.storage.files import update_file
from cpce_flow.storage.lock import check_vacant, locked
from cpce_flow.storage.metadata import group, read_node, write_metadata
from cpce_flow.study.definition.case import Case, Study
from cpce_flow.study.pipeline.changes import reconcile
from cpce_flow.study.pipeline.sampling import table_path
from cpce_flow.study.results import variables
from cpce_flow.study.results.additions import reopen, upgrade
from cpce_flow.study.results.store import (
    FORMAT,
    Store,
    StoredCase,
    read_store,
    root_attributes,
)

_PACKAGES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")
_NUMERICAL = ("cpce-flow", "numpy", "scipy")


@dataclass(frozen=True)
class HeldStore:
    """A store under this run's lock, with the cases that the run is to finish."""

    path: Path
    lease: Path
    cases: list[StoredCase]


def check_store(study: Study, path: str | Path) -> None:
    """Refuses what `hold_store` would, but for a store in use, and writes nothing."""
    _reconciled(study, _existing(Path(path)))


@contextmanager
def hold_store(study: Study, path: Path, say: Callable[[str], None]) -> Iterator[HeldStore]:
    _existing(path)  # Not even the lock may be put in a stranger's folder.
    with locked(path, say) as lease:
        store = _existing(path)  # Another run may have changed it while this one waited.
        root, cases = path.resolve(), _reconciled(study, store)
        recorded = {name: each.case for name, each in store.cases.items()} if store else {}
        attributes = _new_attributes(store)

        def describe() -> None:
            records = {name: case.record() for name, case in recorded.items()}
            # A store whose cases all have format 1 stays open to the releases that wrote that.
            newest = max(case.format_version for case in recorded.values())
            study_record = {"name": study.name, "cases": records}
            whole = attributes | {"format_version": newest, "study": study_record}
            describe_store(root, whole, recorded.values(), lease)

        # Each write leaves the store true to its root, which names the new methods last.
        for case in (case for case in cases if case.name in recorded):
            if recorded[case.name].format_version < case.format_version:
                recorded[case.name] = upgrade(StoredCase(root, recorded[case.name]), lease)
                describe()
            reopen(StoredCase(root, recorded[case.name]), case, lease)
        recorded |= {case.name: case for case in cases}
        describe()
        held = HeldStore(root, lease.resolve(), [StoredCase(root, case) for case in cases])
        for stored in held.cases:
            _copy_table(stored, lease)
        yield held


def describe_store(
    root: Path, attributes: dict[str, Any], cases: Iterable[Case], lease: Path
) -> list[Path]:
    """Writes those metadata and coordinate files that are not as they should be."""
    nodes = {"": group(attributes)}
    labels: dict[Path, bytes] = {}
    for case in cases:
        nodes[case.name] = group(_case_attributes(case))
        for array in StoredCase(root, case).members.values():
            nodes[f"{case.name}/{array.folder.name}"] = array.metadata()
        for array, values in variables.labels(root, case).values():
            labels.update(array.encode({}, values))
    written = write_metadata(root, nodes, lease)
    return written + [path for path, content in labels.items() if update_file(path, content, lease)]


def tidy(stored: StoredCase) -> None:
    """Removes from a finished case what would be quick to make again."""
    folders = [stored.private / name for name in variables.BOUNDS]
    if not stored.case.has_user_model:
        folders += [stored.private / "marks" / "sets", *(a.folder for a in stored.sets.values())]
        table_path(stored).unlink(missing_ok=True)
    if not stored.case.keep_bounds:
        for mark in stored.private.glob("marks/*/intervals.*"):
            mark.unlink()
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


def _existing(path: Path) -> Store | None:
    """The store at the path, or None if one may be made there."""
    if root_attributes(path) is not None:
        return read_store(path)
    check_vacant(path, "a study")
    return None


def _reconciled(study: Study, store: Store | None) -> list[Case]:
    if store is None:
        return list(study.cases)
    for name in (case.name for case in study.cases if case.name not in store.cases):
        if read_node(store.path / name):
            raise InputError(
                f"{store.path} holds data of your own under {name!r}. Rename the case."
            )
    cases = [reconcile(case, store) for case in study.cases]
    for case in (case for case in cases if case.name in store.cases):
        for name in StoredCase(store.path, case).members.keys() - store[case.name].members.keys():
            if read_node(store.path / case.name / name):
                raise InputError(
                    f"{store.path} holds a variable of your own as {case.name}/{name}, and the "
                    "new methods need that name. Move yours, or give -o a new store."
                )
    return cases


def _new_attributes(store: Store | None) -> dict[str, Any]:
    now = {"cpce-flow": __version__, "python": platform.python_version()}
    now |= {package: version(package) for package in _PACKAGES}
    before = store.attributes.get("versions", []) if store else []
    if before and now not in before:
        changed = [f"{p} {before[0].get(p)}" for p in _NUMERICAL if before[0].get(p) != now[p]]
        if changed:
            warn(
                "changed-store",
                f"The store was begun with {', '.join(changed)}. What this run adds may differ "
                "from what those versions would give.",
            )
    return {"format": FORMAT, "versions": before if now in before else [*before, now]}


def _case_attributes(case: Case) -> dict[str, Any]:
    source = {"model": case.model} if case.model else {"data": case.data}
    recipe = {"degree": case.recipe.degree, "solver": case.recipe.solver}
    labels = {"labels": case.labels} if case.labels else {}
    return source | {"design": case.design, "design_size": case.design_size} | recipe | labels


def _copy_table(stored: StoredCase, lease: Path) -> None:
    """Workers may not see the user's file, but they all see the store."""
    if stored.case.table is not None:
        content = io.BytesIO()
        np.save(content, stored.case.table, allow_pickle=False)
        update_file(table_path(stored), content.getvalue(), lease)
