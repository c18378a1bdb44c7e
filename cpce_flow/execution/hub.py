"""The scheduler and client that a run keeps in its own process, and how workers find them."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Scheduler, SpecCluster

from cpce_flow.execution.keys import Keys, new_keys

LOOPBACK = "127.0.0.1"

DASK_SETTINGS: dict[str, Any] = {
    # A user's compiled model may hold the GIL for hours. TCP keep-alive still finds dead nodes.
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
}


@dataclass(frozen=True)
class Invitation:
    """All that a worker needs to join a run."""

    address: str
    keys: Keys
    store: str
    expected: dict[str, str] | None = None  # What `preflight.survey` must find on its machine.

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Invitation":
        fields = json.loads(text)
        return cls(**fields | {"keys": Keys(**fields["keys"])})


@dataclass(frozen=True)
class Hub:
    client: Client
    scheduler: Scheduler
    keys: Keys

    def invitation(self, store: Path, expected: dict[str, str] | None = None) -> Invitation:
        return Invitation(self.scheduler.address, self.keys, str(store.resolve()), expected)


@contextmanager
def quiet_dask(level: int = logging.CRITICAL + 1) -> Iterator[None]:
    """Hides Dask's account of events that a run reports in its own words."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers += [
        logging.getLogger(name)
        for name in list(logging.root.manager.loggerDict)
        if name.startswith(("distributed.", "tornado."))
    ]
    before = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(level)
    try:
        yield
    finally:
        for logger, old in zip(loggers, before, strict=True):
            logger.setLevel(old)


@contextmanager
def open_hub(host: str = LOOPBACK, dashboard: int | None = None) -> Iterator[Hub]:
    """A TLS scheduler on `host`. A dashboard, if given a port, listens on loopback alone."""
    _allow_many_connections()
    keys = new_keys()
    security = keys.security()
    options = {
        "host": host,
        "port": 0,
        "protocol": "tls",
        "security": security,
        "dashboard": dashboard is not None,
        "dashboard_address": f"{LOOPBACK}:{dashboard or 0}",
    }
    routes: dict[str, Any] = {} if dashboard else {"distributed.scheduler.http.routes": []}
    with (
        quiet_dask(),
        dask.config.set(DASK_SETTINGS | routes),
        SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        if dashboard is None:  # Dask serves HTTP even with no dashboard.
            cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        yield Hub(client, cluster.scheduler, keys)


def _allow_many_connections() -> None:
    """A thousand workers need more sockets than the usual soft limit of 1,024 open files."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):  # macOS reports a hard limit that it does not grant.
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
