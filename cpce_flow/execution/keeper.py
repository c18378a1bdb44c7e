"""Starts and ends the process that keeps the local workers.

This module imports nothing numerical, so a command can start the keeper first, and the two then
import side by side. The keeper does nothing until a line on its standard input invites it.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from cpce_flow.execution.pool import ONE_THREAD
from cpce_flow.execution.slurm import ALLOCATION

Keeper = subprocess.Popen[bytes]

_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from cpce_flow.execution.local import serve; serve()"
)


@contextmanager
def start_keeper() -> Iterator[Keeper]:
    keeper = subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOT, json.dumps(list(map(str, sys.path)))],
        stdin=subprocess.PIPE,
        stdout=2,  # What a model prints must not mix with the results.
        env=os.environ | ONE_THREAD | {"PYTHONUNBUFFERED": "1"},
        bufsize=0,
        start_new_session=True,  # Ctrl-C is for the client, which then ends the workers.
    )
    try:
        yield keeper
    finally:
        dismiss(keeper)


def early_keeper(
    scheduler: str | None, cluster: str | None
) -> AbstractContextManager[Keeper | None]:
    """A keeper for `choose_place`, unless the options send the study elsewhere."""
    is_local = scheduler is None and cluster is None and ALLOCATION not in os.environ
    return start_keeper() if is_local else nullcontext()


def dismiss(keeper: Keeper) -> None:
    assert keeper.stdin is not None
    keeper.stdin.close()
    if sys.platform != "win32":  # There it would end the keeper and spare the workers.
        keeper.terminate()
    try:
        keeper.wait(timeout=10)
    except subprocess.TimeoutExpired:
        keeper.kill()  # Its workers notice, and end too.
        keeper.wait()
