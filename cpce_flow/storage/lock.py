"""One run at a time in a store, on any file system that the hosts share.

File locks are off, or local to one host, on many cluster file systems. So a run takes a lease: it
makes a folder with a name of its own, and touches it every second. It goes ahead once every other
lease has proved dead, and removes those. Each write checks its lease, so a worker that outlived
its run can write nothing more.

A lease lives if its time changes while we watch. That time is never compared with another: it may
come from the clock of any host.
"""

import hashlib
import itertools
import os
import random
import re
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from cpce_flow.errors import InputError
from cpce_flow.storage.files import PARTIAL, exists, modified

PRIVATE = ".cpce"  # The folder of a store that holds what only a run needs.

BEAT_SECONDS = 1.0
GLANCE_SECONDS = 5.0  # A run that is silent for this long is shown as not running,
LEASE_SECONDS = 30.0  # and after this long it loses the store.

_LEASE = re.compile(r"(?P<host>.+)@(?P<system>\w+)\.(?P<pid>\d+)\.\w+")


@contextmanager
def locked(root: Path, say: Callable[[str], None] = lambda _: None) -> Iterator[Path]:
    """Holds the store, which is made if need be, and gives the lease that each write needs."""
    for tries_left in itertools.count(2, -1):
        with _lease(root) as own:
            other = _other_living_lease(own, say)
            if other is None:
                yield own
                return
        # Two runs that start together see each other, and both step back.
        time.sleep(random.uniform(0.05, 0.5))
        if not tries_left or modified(other) is not None:
            raise InputError(
                f"{root} is in use by {_owner(other)}. Wait for that run to end, or stop it. "
                f"`cpce status {root}` shows how far it is."
            )


def holder(root: Path) -> str | None:
    """Who is running in the store, if anyone."""
    living = (each for each in _leases(root / PRIVATE / "runs") if _beats(each, GLANCE_SECONDS))
    return next(map(_owner, living), None)


def lease_names(root: Path) -> list[str]:
    return sorted(each.name for each in _leases(root / PRIVATE / "runs"))


def has_lease(root: Path, name: str) -> bool:
    with suppress(PermissionError):
        return exists(root / PRIVATE / "runs" / name)
    return False


def check_vacant(path: Path, kind: str) -> None:
    """Refuses a place that holds more than what a run leaves that ends before its first write."""
    if not exists(path):
        return
    mend = "It was left as it is. Give -o a new or empty folder."
    if not path.is_dir():
        raise InputError(f"{path} is a file, and a store is a folder. {mend}")
    entries = [*path.iterdir(), *path.glob(f"{PRIVATE}/*")]
    own = path / PRIVATE, path / PRIVATE / "runs"
    if not all(entry in own or entry.suffix == PARTIAL for entry in entries):
        raise InputError(f"{path} is not empty, and is not the store of {kind}. {mend}")


@contextmanager
def _lease(root: Path) -> Iterator[Path]:
    name = f"{socket.gethostname()}@{_system()}.{os.getpid()}.{uuid.uuid4().hex[:12]}"
    own = root / PRIVATE / "runs" / name
    try:
        own.mkdir(parents=True)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write to {root}: {error.strerror}. Choose another.") from None
    released = threading.Event()

    def beat() -> None:
        while not released.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(own)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield own
    finally:
        released.set()
        with suppress(OSError):  # The next run ends it then.
            _end(own)


def _other_living_lease(own: Path, say: Callable[[str], None]) -> Path | None:
    for lease in _leases(own.parent):
        if lease == own:
            continue
        if _beats(lease, GLANCE_SECONDS):
            return lease
        if exists(lease) and not _ended_here(lease):
            left = LEASE_SECONDS - GLANCE_SECONDS
            say(f"The store was held by {_owner(lease)}. Waiting {left:.0f} s to be sure it ended.")
            if _beats(lease, left):
                return lease
        _end(lease)
    for ending in own.parent.glob("*~"):
        _end(ending.with_name(ending.name.removesuffix("~")))
    return None


def _beats(lease: Path, seconds: float) -> bool:
    first, deadline = modified(lease), time.monotonic() + seconds
    while first is not None and not _ended_here(lease) and time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 10)
        if (latest := modified(lease)) != first:
            return latest is not None
    return False


def _end(lease: Path) -> None:
    """Removes the lease, and then the files that were being written under it."""
    ending = Path(f"{lease}~")  # Tells the next run to finish this, if it is cut short.
    with suppress(OSError):  # A full disk must not keep the lease alive.
        ending.mkdir()
    shutil.rmtree(lease, ignore_errors=True)
    for folder, _, names in os.walk(lease.parents[2]):
        for name in names:
            if name.startswith(lease.suffix) and name.endswith(PARTIAL):
                Path(folder, name).unlink(missing_ok=True)
    shutil.rmtree(ending, ignore_errors=True)


def _leases(folder: Path) -> list[Path]:
    found = folder.iterdir() if exists(folder) else []
    return [path for path in found if _LEASE.fullmatch(path.name)]


def _ended_here(lease: Path) -> bool:
    """Whether the lease is that of a process of this system which no longer runs."""
    _, system, pid = _LEASE.findall(lease.name)[0]
    try:
        return system == _system() and psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _system() -> str:
    """Names the space of this process's id. Containers may share a host name, but not that."""
    facts = [socket.gethostname()]
    with suppress(OSError):
        facts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        facts.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(" ".join(facts).encode()).hexdigest()[:8]


def _owner(lease: Path) -> str:
    host, _, pid = _LEASE.findall(lease.name)[0]
    return f"process {pid} on {host}"
