"""What all places have in common."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from distributed import Client

KEPT = "Finished work is kept"

# The environment of every worker. There is a process for each core, so more threads only compete.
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


class Pool(Protocol):
    """Workers that are at hand, or on their way."""

    @property
    def client(self) -> "Client": ...

    @property
    def slots(self) -> int:
        """The most tasks that can run at once. On a given cluster it follows the workers."""

    def watch(self) -> str | None:
        """Tends the workers; call it about once a second.

        Returns what the user should know of them, if anything. Raises `RunError` if they
        cannot come.
        """


class Place(Protocol):
    def open(self, store: Path) -> AbstractContextManager[Pool]:
        """Starts or joins the workers of an existing store, and ends what it started."""
