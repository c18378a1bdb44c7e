"""Worker processes on this machine."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from distributed import Client

from cpce_flow.errors import RunError
from cpce_flow.execution.crew import Crew, end_with_standard_input, keep
from cpce_flow.execution.hub import Invitation, open_hub
from cpce_flow.execution.pool import ONE_THREAD

_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from cpce_flow.execution.local import serve; serve(int(sys.argv[2]))"
)


@dataclass(frozen=True)
class LocalPool:
    client: Client
    slots: int
    keeper: subprocess.Popen[bytes]

    def watch(self) -> str | None:
        if (code := self.keeper.poll()) is not None:
            raise RunError(
                f"The worker processes have ended (exit code {code}). Finished work is kept: "
                "run the same command again, with fewer workers if memory ran out."
            )
        return None


@dataclass(frozen=True)
class LocalPlace:
    workers: int

    @contextmanager
    def open(self, store: Path) -> Iterator[LocalPool]:
        command = [sys.executable, "-P", "-c", _BOOT, json.dumps(list(map(str, sys.path)))]
        keeper = subprocess.Popen(
            [*command, str(self.workers)],
            stdin=subprocess.PIPE,
            stdout=2,  # What a model prints must not mix with the results.
            env=os.environ | ONE_THREAD | {"PYTHONUNBUFFERED": "1"},
            bufsize=0,
            start_new_session=True,  # Ctrl-C is for the client, which then ends the workers.
        )
        assert keeper.stdin is not None
        try:
            with open_hub() as hub:
                try:
                    with suppress(BrokenPipeError):  # `watch` reports it.
                        keeper.stdin.write(f"{hub.invitation(Path(store)).to_json()}\n".encode())
                    yield LocalPool(hub.client, self.workers, keeper)
                finally:
                    _dismiss(keeper)
        finally:
            _dismiss(keeper)


def _dismiss(keeper: subprocess.Popen[bytes]) -> None:
    assert keeper.stdin is not None
    keeper.stdin.close()
    if sys.platform != "win32":  # There it would end the keeper and spare the workers.
        keeper.terminate()
    keeper.wait()


def serve(workers: int) -> None:
    """The keeper's side. Its standard input brings the keys, and closes when the client ends."""
    line = sys.stdin.readline()
    if not line:
        return
    end_with_standard_input()
    try:
        keep(Crew(Invitation.from_json(line), workers, "local"))
    except RunError as error:
        sys.exit(str(error))
