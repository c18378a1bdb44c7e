"""What became of each run. A worker writes the record, and the arrays are made from the records."""

import hashlib
import json
import re
import shutil
import uuid
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cpce_flow.campaign.definition.outputs import Found, Output, check_names
from cpce_flow.campaign.folder import Lacking, RunFolder
from cpce_flow.campaign.function import RESULT
from cpce_flow.errors import InputError, holding_warnings
from cpce_flow.execution.user_code.processes import STREAMS
from cpce_flow.storage.files import read_file, write_file
from cpce_flow.storage.lock import PRIVATE

_LOG_BYTES = 2000
_CONTROLS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\0-\x08\x0b-\x1f\x7f-\x9f]")
_WORTH_A_SYNC_SECONDS = 10.0
_ATTEMPT = ".attempt-"  # Begins the name of a folder whose run has not ended


@dataclass(frozen=True)
class Wanted:
    """What is read from a run's folder. A function that declares no output names its own."""

    outputs: dict[str, Output]
    reject: str | None = None
    inputs: tuple[str, ...] = ()  # No output may have one of these names.

    @property
    def digest(self) -> str:
        keys = {name: output.model_dump(exclude_none=True) for name, output in self.outputs.items()}
        text = json.dumps([keys, self.reject], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def of(self, returned: Collection[str]) -> dict[str, Output]:
        """The outputs of a run whose function returned those names."""
        return self.outputs or {name: Output(file=RESULT, key=name) for name in returned or ["y"]}

    def files(self, folder: RunFolder, returned: Collection[str] = ()) -> list[str]:
        """The names of those that the outputs are read from."""
        names = []
        for output in self.of(returned).values():
            with suppress(InputError):
                names.append(folder.result(output.file).name)
        return names


@dataclass(frozen=True)
class Record:
    """No value is ever dropped from it, so none depends on the run's folder once it is read."""

    seconds: float
    crash: str = ""  # Why the simulator failed
    unread: str = ""  # Or else why its results do not count
    log: str = ""  # The end of what a crashed run printed
    read_by: str = ""  # The digest of what was wanted of it
    found: dict[str, Found] = field(default_factory=dict)  # By the digest of each output
    rejected: dict[str, str] = field(default_factory=dict)  # What each `reject` has matched
    inherited: dict[str, int] = field(default_factory=dict)  # As in `RunFolder`
    returned: list[str] = field(default_factory=list)  # The names that a function gave
    was_done: bool = False  # Then its folder has been trimmed, and the user may have removed it.
    values: dict[str, Any] | None = None  # Those of a record of format 1, until it is upgraded

    @property
    def failure(self) -> str:
        return self.crash or self.unread

    def results(self, wanted: Wanted) -> dict[str, Found | None]:
        """None for an output that was added after the run's file was gone."""
        found = {
            name: (each, self.found.get(each.digest))
            for name, each in wanted.of(self.returned).items()
        }
        return {name: value and output.in_unit(value) for name, (output, value) in found.items()}

    def is_whole(self, wanted: Wanted) -> bool:
        return all(each.digest in self.found for each in wanted.of(self.returned).values())

    def reading(self, wanted: Wanted, folder: RunFolder) -> "Record":
        """With what is wanted and not yet known, as far as the run's folder holds it."""
        found, rejected, problems = dict(self.found), dict(self.rejected), []
        if not self.crash:
            if wanted.reject and wanted.reject not in rejected and folder.path.is_dir():
                rejected[wanted.reject] = folder.said(
                    wanted.reject, wanted.files(folder, self.returned)
                )
            if line := rejected.get(wanted.reject or ""):
                problems.append(f"reject matches {line}")
            with holding_warnings():  # `--check` shows them.
                problems += self._read_into(found, wanted, folder)
        unread = printable(next(iter(problems), ""))[:1000]
        log = (log_end(folder.path) or self.log) if self.crash or unread else ""
        return replace(
            self, unread=unread, log=log, read_by=wanted.digest, found=found, rejected=rejected
        )

    def _read_into(self, found: dict[str, Found], wanted: Wanted, folder: RunFolder) -> list[str]:
        problems, outputs = [], wanted.of(self.returned)
        for name, output in outputs.items():
            try:
                check_names(
                    [name] if wanted.outputs else [*outputs],
                    () if wanted.outputs else wanted.inputs,
                )
                if output.digest not in found:
                    found[output.digest] = output.find(folder)[0]
                output.in_unit(found[output.digest])
            except InputError as error:
                if not (self.was_done and isinstance(error, Lacking)):
                    problems.append(f"{name}: {error}")
        return problems


@dataclass(frozen=True)
class Records:
    """Those of one simulator, with the folders of its runs."""

    root: Path

    @property
    def private(self) -> Path:
        return self.root / PRIVATE

    @property
    def deck(self) -> Path:
        """A copy of the templates and files, so that workers see them and no edit reaches a run."""
        return self.private / "deck"

    @property
    def folders(self) -> Path:
        return self.root / "folders"

    def folder(self, run: int) -> Path:
        return self.folders / str(run)

    def attempt(self, run: int) -> Path:
        """A new name, since a worker that was given up for lost may still be at the same run."""
        return self.folders / f"{_ATTEMPT}{run}-{uuid.uuid4().hex[:8]}"

    def numbers(self) -> list[int]:
        paths = (self.private / "records").glob("*")
        return sorted(int(path.name) for path in paths if path.name.isdecimal())

    def read(self, run: int) -> Record | None:
        """A record that cannot be read vouches for nothing."""
        try:
            fields = json.loads(read_file(self._path(run)))
            found = {key: Found(**each) for key, each in fields.get("found", {}).items()}
            return Record(**fields | {"found": found})
        except (FileNotFoundError, ValueError, TypeError, AttributeError):
            return None

    def read_again(self, run: int, record: Record, wanted: Wanted) -> Record:
        return record.reading(wanted, RunFolder(self.folder(run), record.inherited))

    def write(self, run: int, record: Record, lease: Path) -> None:
        content = json.dumps(record, default=vars).encode()
        write_file(self._path(run), content, lease, record.seconds > _WORTH_A_SYNC_SECONDS)

    def forget(self, run: int) -> None:
        """Its folder stays until the run has been made again."""
        self._path(run).unlink(missing_ok=True)

    def remove_attempts(self) -> None:
        """The folders of runs that were cut short. Any other folder may be the user's."""
        for folder in self.folders.glob(f"{_ATTEMPT}*"):
            shutil.rmtree(folder, ignore_errors=True)

    def _path(self, run: int) -> Path:
        return self.private / "records" / str(run)


def log_end(folder: Path) -> str:
    ends = []
    for path in filter(Path.is_file, (folder / name for name in STREAMS)):
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _LOG_BYTES))
            ends.append(printable(file.read(_LOG_BYTES).decode(errors="replace")).strip())
    return "\n".join(filter(None, ends))


def printable(text: str) -> str:
    """Without what would steer a terminal."""
    return _CONTROLS.sub("", text.encode(errors="replace").decode())
