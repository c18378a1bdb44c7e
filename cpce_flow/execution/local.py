"""Worker processes on this machine."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from distributed import Client

from cpce_flow.errors import RunError
from cpce_flow.execution.crew import Crew, keep
from cpce_flow.execution.hub import Invitation, open_hub

ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "BLIS_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
    ),
    "1",
)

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
    threading.Thread(target=_end_with_client, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # A simulator must not wait on that pipe.
    try:
        keep(Crew(Invitation.from_json(line), workers, "local"))
    except RunError as error:
        sys.exit(str(error))


def _end_with_client(pipe: int) -> None:
    os.read(pipe, 1)
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGTERM)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
