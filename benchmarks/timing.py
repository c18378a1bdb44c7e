"""What the benchmarks share: a fair clock, and the table that they print."""

import platform
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path


def best_time(work: Callable[[], object], budget: float) -> float:
    """The shortest run, of as many as start within `budget` seconds."""
    times: list[float] = []
    deadline = time.perf_counter() + budget
    while (started := time.perf_counter()) < deadline or not times:
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print_header(*header)
    for cells in rows:
        print_row(*cells)


def print_setting(packages: Iterable[str]) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    processor = f"{models[0]}, {len(models)} cores" if models else platform.processor()
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(f"{processor}. Python {platform.python_version()}, {versions}.")
