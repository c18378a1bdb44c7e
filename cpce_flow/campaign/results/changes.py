"""How a campaign goes on in a store that an earlier version of its file, or of cpce-flow, began."""

import difflib
import filecmp
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from cpce_flow.campaign.definition.file import Campaign, Fidelity
from cpce_flow.campaign.definition.keys import short_digest
from cpce_flow.campaign.definition.outputs import Found, Output
from cpce_flow.campaign.folder import WHOLE, RunFolder
from cpce_flow.campaign.results.records import Records, Wanted, printable
from cpce_flow.errors import InputError
from cpce_flow.formats.binary.campaign_store import StoredRuns
from cpce_flow.inputs.declarations import distribution_record

_MOST_LINES = 12
_TRIALS = 20


def changes_of_inputs(stored: StoredRuns, campaign: Campaign) -> list[str]:
    """Only what decides the points counts: no unit, and nothing that only expressions use."""
    old, new = stored.definition, campaign.record()
    found = [_changed(key, old, new) for key in ("seed", "design") if old[key] != new[key]]
    before, space = stored.inputs, campaign.space
    if (names := list(before.names)) != space.names:
        return [*found, f"the inputs were {_shown(names)}, and are {_shown(space.names)}"]
    for name, distribution in (before.by_name or {}).items():
        if distribution_record(distribution) != distribution_record(space.distributions[name]):
            found.append(f"the distribution of {_changed(name, old['inputs'], new['inputs'])}")
    was, now = (
        each.rank_correlation.tolist() if each.is_correlated else None
        for each in (before, campaign.inputs)
    )
    return found if was == now else [*found, f"the correlation was {was}, and is {now}"]


def changes_of_simulator(old: dict[str, Any], fidelity: Fidelity, deck: Path) -> Iterator[str]:
    source, new = fidelity.source, fidelity.source.record
    for key in ("command", "function", "templates", "constants"):
        if old.get(key) != new.get(key):
            yield _changed(key, old, new)
    if old["program"] != new["program"] and old["command"] == new["command"]:
        function = source.simulator.function
        edited = f"{function.path}, or a module that it imports," if function else new["command"][0]
        yield f"{edited} has been edited"
    for name in sorted({*old["files"], *new["files"]}):
        if name not in old["files"] or name not in new["files"]:
            yield f"the file {name} {'is new' if name in new['files'] else 'is no longer listed'}"
        elif old["files"][name] != new["files"][name]:
            lines = _difference(deck / name, source.paths[name])
            yield "\n    ".join([f"{name} has been edited{':' * bool(lines)}", *lines])


def has_results(records: Records) -> bool:
    found = map(records.read, records.numbers())
    return any(record and (record.was_done or not record.failure) for record in found)


def check_outputs(records: Records, wanted: Wanted, old: dict[str, Output]) -> None:
    """New outputs that fit no finished run are a mistake, and must not fail them all."""
    known = {output.digest for output in old.values()}
    found = ((run, records.read(run)) for run in records.numbers())
    finished = [(run, record) for run, record in found if record and not record.failure]
    problem = ""
    finished.sort(key=lambda each: not records.folder(each[0]).exists())
    for run, record in finished[:_TRIALS]:
        if record.read_by == wanted.digest:
            return
        if record.values is not None:  # It is of format 1, and will keep the values that it has.
            record = replace(record, found=dict.fromkeys(known, Found(0.0)))
        if not (unread := records.read_again(run, replace(record, was_done=False), wanted).unread):
            return
        problem = problem or f"In {records.folder(run)}, {unread}"
    if problem:
        raise InputError(
            f"The new [outputs] or reject would fail every finished run. {problem}. A finished run "
            "keeps what it printed, and the files that its outputs were read from. The store is "
            "as it was: mend the campaign, or give -o a new store."
        )


def upgrade(records: Records, old: dict[str, Output], lease: Path) -> list[int]:
    """Rewrites the records of format 1, and returns the finished runs whose results change.

    Their files are read again, since that format's reader took some wrong numbers. A value whose
    file is gone stays as it is.
    """
    keys = {name: output.model_dump(exclude_none=True) for name, output in old.items()}
    digest = short_digest(keys)
    wanted, changed = Wanted(old), []
    for run in records.numbers():
        if (record := records.read(run)) is None or record.values is None:
            continue
        values = record.values if record.read_by == digest else {}
        stored = {old[name].digest: Found(value) for name, value in values.items()}
        copied = _unchanged_copies(records.deck, records.folder(run), wanted)
        new = replace(record, values=None, was_done=not record.failure, inherited=copied)
        new = records.read_again(run, new, wanted)
        new = replace(new, found=new.found if new.failure else stored | new.found)
        if stored and any(
            stored[key].value != getattr(new.found.get(key), "value", None) for key in stored
        ):
            changed.append(run)
        records.write(run, new, lease)
    return changed


def _unchanged_copies(deck: Path, folder: Path, wanted: Wanted) -> dict[str, int]:
    names = (name for name in wanted.files(RunFolder(folder)) if (deck / name).is_file())
    return {name: WHOLE for name in names if filecmp.cmp(deck / name, folder / name, shallow=False)}


def _changed(key: str, old: dict[str, Any], new: dict[str, Any]) -> str:
    return f"{key} was {_shown(old.get(key))}, and is {_shown(new.get(key))}"


def _shown(value: Any) -> str:
    return "not given" if value is None else json.dumps(value, ensure_ascii=False)


def _difference(old: Path, new: Path) -> list[str]:
    if not old.is_file() or max(old.stat().st_size, new.stat().st_size) > 10**6:
        return []
    before, after = (path.read_bytes().decode(errors="replace") for path in (old, new))
    if "\0" in before + after:
        return []
    lines = list(difflib.unified_diff(before.splitlines(), after.splitlines(), lineterm="", n=0))
    shown = [printable(line)[:160] for line in lines[2 : 2 + _MOST_LINES]]
    return shown + ["..."] * (len(lines) > 2 + _MOST_LINES) or ["only in its line ends"]
