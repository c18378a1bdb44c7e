"""Worker processes on this machine."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from distributed import Client

from cpce_flow.errors import RunError
from cpce_flow.execution.crew import Crew, end_with_standard_input, keep
from cpce_flow.execution.hub import Invitation, open_hub
from cpce_flow.execution.keeper import Keeper, dismiss, start_keeper
from cpce_flow.execution.pool import KEPT


@dataclass(frozen=True)
class LocalPool:
    client: Client
    slots: int
    keeper: Keeper

    def watch(self) -> str | None:
        if (code := self.keeper.poll()) is not None:
            raise RunError(
                f"The worker processes have ended (exit code {code}). {KEPT}: "
                "run the same command again, with fewer workers if memory ran out."
            )
        return None


@dataclass(frozen=True)
class LocalPlace:
    workers: int
    keeper: Keeper | None = None  # One that was started early. It serves a single `open`.

    @contextmanager
    def open(self, store: Path) -> Iterator[LocalPool]:
        with (
            nullcontext(self.keeper) if self.keeper else start_keeper() as keeper,
            open_hub() as hub,
        ):
            assert keeper.stdin is not None
            try:
                with suppress(BrokenPipeError):  # `watch` reports it.
                    line = f"{self.workers} {hub.invitation(Path(store)).to_json()}\n"
                    keeper.stdin.write(line.encode())
                pool = LocalPool(hub.client, self.workers, keeper)
                while not hub.scheduler.workers:  # No progress is shown while kernels compile.
                    pool.watch()
                    time.sleep(0.01)
                yield pool
            finally:
                dismiss(keeper)  # Before the scheduler closes, or it would replace its workers.


def serve() -> None:
    """The keeper's side. Its standard input brings the keys, and closes when the client ends."""
    workers, _, invitation = sys.stdin.readline().partition(" ")
    if not invitation:
        return
    end_with_standard_input()
    try:
        keep(Crew(Invitation.from_json(invitation), int(workers), "local"))
    except RunError as error:
        sys.exit(str(error))
