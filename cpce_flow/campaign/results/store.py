"""Creates a campaign's store, or extends it. It never overwrites what belongs to something else."""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cpce_flow._version import __version__
from cpce_flow.campaign.definition.file import Campaign, Fidelity
from cpce_flow.campaign.definition.outputs import TAKEN, Output
from cpce_flow.campaign.definition.templates import SEED
from cpce_flow.campaign.function import RESULT
from cpce_flow.campaign.results import changes
from cpce_flow.campaign.results.ledger import Ledger, wanted_of
from cpce_flow.campaign.results.plan import Plan
from cpce_flow.campaign.results.records import Records
from cpce_flow.errors import InputError, RunError, counted, listed, warn
from cpce_flow.formats.binary.campaign_store import (
    COARSE,
    FORMAT,
    FORMAT_VERSION,
    StoredRuns,
    read_campaign_store,
)
from cpce_flow.storage.files import NFS_SECONDS, write_file
from cpce_flow.storage.lock import check_vacant, locked
from cpce_flow.storage.metadata import Nodes, group, read_node, write_metadata

if TYPE_CHECKING:
    import xarray

_FILLED_DIFFERENTLY = (
    "an earlier release left an expression in its templates unfilled, or a label without quotes, "
    "so new runs would get another deck"
)


class HeldStore:
    """A store under this driver's lock."""

    def __init__(self, path: Path, lease: Path, campaign: Campaign) -> None:
        self.path, self.lease, self.campaign = path, lease, campaign
        self.ledgers: list[Ledger] = []  # The fine runs, and then any coarse ones
        self.goal: dict[str, Any] = {}
        self._described: object = None

    def attributes(self) -> dict[str, Any]:
        """Text and numbers alone, so that the dataset can be saved as NetCDF."""
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "cpce_flow": __version__,
            "campaign": json.dumps(self.campaign.record(), ensure_ascii=False),
            "labels": json.dumps(self.campaign.space.labels, ensure_ascii=False),
            "goal": json.dumps(self.goal),
        }

    def read(self) -> StoredRuns:
        """The arrays as they were last written."""
        return cast(StoredRuns, read_campaign_store(self.path))

    def write(self) -> None:
        """Chunks come before the metadata that tell a reader of them."""
        changed = [ledger for ledger in self.ledgers if ledger.has_new_layout]
        for ledger in changed:
            _remove_other_arrays(ledger)
        for ledger in self.ledgers:
            if not ledger.is_written:
                ledger.write()
        contents = [_contents(ledger) for ledger in self.ledgers]
        if changed or self._described != (self.goal, contents):
            nodes: Nodes = {}
            for prefix, ledger, own in zip(
                ("", f"{COARSE}/"), self.ledgers, contents, strict=False
            ):
                nodes[prefix.rstrip("/")] = group(
                    self.attributes() | own | ({"goal": "{}"} if prefix else {})
                )
                nodes |= {prefix + name: each.metadata() for name, each in ledger.arrays().items()}
            write_metadata(self.path, nodes, self.lease)
            self._described = self.goal, contents
        for ledger in changed:
            ledger.remove_other_chunks()

    def settle(self) -> None:
        """Writes until this host has seen every record that a worker wrote."""
        deadline = time.monotonic() + NFS_SECONDS
        self.write()
        while not all(ledger.is_written for ledger in self.ledgers):
            if time.monotonic() > deadline:
                raise RunError(
                    f"Workers finished runs that this host does not see in {self.path}. Check that "
                    "they share its file system, and run the same command again."
                )
            time.sleep(1)
            self.write()


@contextmanager
def hold_store(
    campaign: Campaign,
    path: Path,
    points: np.ndarray | None,
    retry_failed: bool,
    say: Callable[[str], None],
) -> Iterator[HeldStore]:
    _existing(path)  # Not even the lock may be put in a stranger's folder.
    with locked(path, say) as lease:
        held = HeldStore(path.resolve(), lease.resolve(), campaign)
        for records in check_store(campaign, path):
            say(
                f"No run in {records.root} has succeeded, so it begins again with the changed file."
            )
            _clear(records)
        _upgrade(held)
        _claim(held)
        for fidelity, records in zip(campaign.fidelities, _records(held.path), strict=False):
            records.remove_attempts()
            records.folders.mkdir(parents=True, exist_ok=True)
            fidelity.source.copy_to(records.deck)
            plan = Plan.read(records.private) or Plan(np.empty((0, len(campaign.space.names))))
            ledger = Ledger(records, fidelity, campaign.space, plan, held.lease)
            if fidelity.runs is not None:
                begun = max(records.numbers(), default=-1) + 1
                draws = campaign.space, campaign.design, fidelity.stream
                plan = plan.with_runs(fidelity.runs, *draws, begun)
            if points is not None and not held.ledgers:
                plan = replace(plan, points=fidelity.source.filling.as_written(plan.points))
                plan = plan.with_points(fidelity.source.filling.as_written(points))
            ledger.extend(plan)
            if count := ledger.load(retry_failed):
                say(f"Read the outputs of {counted(count, 'run')} again.")
            held.ledgers.append(ledger)
        has_ended = held.goal.get("reached") or held.goal.get("out_of_budget")
        if not held.ledgers[0].plan.history or not (campaign.goal or has_ended):
            held.goal = {}
        held.write()
        try:
            yield held
            for remark in (line for ledger in held.ledgers for line in ledger.tally.remarks()):
                warn("unlike-results", remark)
        except BaseException:
            with suppress(OSError, RunError):  # The first error is the one to tell.
                held.write()
            raise
        finally:
            for ledger in held.ledgers:
                ledger.records.remove_attempts()


def check_store(campaign: Campaign, path: Path) -> list[Records]:
    """Refuses a store whose runs are another campaign's, and writes nothing.

    Returns the parts that have changed, but hold no result to lose.
    """
    if (stored := _existing(path)) is None:
        return []
    old, void = stored.definition, []
    shared = changes.changes_of_inputs(stored, campaign)
    pairs = (("simulator", campaign.fine, stored), ("coarse", campaign.coarse, stored.coarse))
    for (key, fidelity, runs), records in zip(pairs, _records(path), strict=True):
        if not old[key] or not records.root.exists():
            continue
        _check_private(records, runs)
        own = ["the table is gone"]
        if fidelity:
            own = list(changes.changes_of_simulator(old[key], fidelity, records.deck))
            if stored.version == 1 and fidelity.source.filling.is_new_since_format_1:
                own.append(_FILLED_DIFFERENTLY)
        if fidelity and not shared and not own:
            changes.check_outputs(records, wanted_of(fidelity), _old_outputs(old, key))
            _check_names(records, fidelity, runs)
        elif changes.has_results(records):
            lines = [*shared, *(f"[{key}] {each}" for each in own)]
            mend = "Undo that, or give -o a new store."
            if key == "coarse" and not shared:
                mend = f"Undo that, or remove {records.root} to drop the coarse runs."
            opening = f"{path} holds runs of this campaign as it was before. Since then:"
            raise InputError("\n  ".join([opening, *lines]) + f"\n{mend}")
        else:
            void.append(records)
    return void


def open_runs(path: Path) -> "xarray.Dataset":
    import xarray

    with xarray.open_dataset(path, engine="zarr", consolidated=True) as runs:
        return runs.load()


def _records(path: Path) -> list[Records]:
    return [Records(path), Records(path / COARSE)]


def _existing(path: Path) -> StoredRuns | None:
    if (stored := read_campaign_store(path)) is None:
        check_vacant(path, "a campaign")
    return stored


def _check_private(records: Records, runs: StoredRuns | None) -> None:
    """Without its records, a store would be taken for empty and overwritten."""
    numbers = records.numbers()
    has_lost_plan = numbers and Plan.read(records.private) is None
    if has_lost_plan or (not numbers and runs is not None and runs.done.any()):
        raise InputError(
            f"{records.private} has lost its account of the runs, so the store can be read but not "
            "extended. Restore that hidden folder, or give -o a new store."
        )


def _check_names(records: Records, fidelity: Fidelity, runs: StoredRuns | None) -> None:
    names = {
        *fidelity.outputs,
        *(each.against for each in fidelity.outputs.values() if each.against),
    }
    for name in names - {*(runs.variables if runs else ())}:
        is_own = name in TAKEN or not isinstance(name, str)
        if not is_own and read_node(records.root / name):
            raise InputError(
                f"{records.root} holds data of your own under {name!r}, which [outputs] would "
                "replace. Rename one of them."
            )


def _old_outputs(definition: dict[str, Any], key: str) -> dict[str, Output]:
    """Those by which the runs of "simulator" or of "coarse" were read, in a store of format 1."""
    outputs = {name: Output(**keys) for name, keys in definition["outputs"].items()}
    is_function = "function" in definition[key]
    return dict.fromkeys(outputs, Output(file=RESULT, key="y")) if is_function else outputs


def _upgrade(held: HeldStore) -> None:
    stored = read_campaign_store(held.path)
    if stored is None or stored.version > 1:
        return
    for key, records in zip(("simulator", "coarse"), _records(held.path), strict=True):
        old = _old_outputs(stored.definition, key) if stored.definition[key] else {}
        if old and (runs := changes.upgrade(records, old, held.lease)):
            warn(
                "upgraded-store",
                f"{records.root}: an earlier release misread {counted(len(runs), 'run')} "
                f"({listed([*map(str, runs)], most=8)}). They have been read again from their "
                "files, so fit the store again.",
            )


def _clear(records: Records) -> None:
    """The arrays go first, so that they never speak of runs that have no record."""
    folders = [records.folder(run) for run in records.numbers()]
    for path in (records.root / "done", records.private / "records", records.deck, *folders):
        shutil.rmtree(path, ignore_errors=True)
    (records.private / "plan.npz").unlink(missing_ok=True)
    if records.root.name == COARSE and (runs := read_campaign_store(records.root)):
        for name in (*TAKEN, SEED, *runs.variables):
            if read_node(records.root / name):
                shutil.rmtree(records.root / name)
        (records.root / "zarr.json").unlink()


def _claim(held: HeldStore) -> None:
    """Records the definition before anything rests on it."""
    node = read_node(held.path) or group({})
    if stored := read_campaign_store(held.path):
        held.goal = stored.goal
        node["attributes"]["outputs"] = json.dumps(stored.outputs, ensure_ascii=False)
    node["attributes"] |= held.attributes()
    write_file(held.path / "zarr.json", json.dumps(node).encode(), held.lease, sync=True)


def _contents(ledger: Ledger) -> dict[str, str]:
    """The attributes that tell a reader of one simulator's arrays."""
    found = {
        "outputs": [*ledger.tally.variables],
        "axes": ledger.axes,
        "remarks": ledger.tally.remarks(),
    }
    return {key: json.dumps(value, ensure_ascii=False) for key, value in found.items()}


def _remove_other_arrays(ledger: Ledger) -> None:
    """Those of outputs and axes that the campaign no longer has. The records keep their values."""
    stored = read_campaign_store(ledger.records.root)
    others = {*(stored.variables if stored else ())} - ledger.arrays().keys()
    for folder in [each for each in ledger.records.root.glob("*") if each.name in others]:
        shutil.rmtree(folder)
