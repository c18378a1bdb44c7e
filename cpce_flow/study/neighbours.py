"""The modules that a user's model imports from its own folder. They are part of the model."""

import ast
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cpce_flow.errors import InputError


@dataclass(frozen=True)
class Neighbour:
    name: str
    folder: Path
    sources: tuple[bytes, ...]  # of the module, or of each module of the package


_admitted: dict[str, Neighbour] = {}


def find_neighbours(model: Path, text: str) -> list[Neighbour]:
    """Those that the model imports, directly or through each other."""
    found: dict[str, Neighbour] = {}
    wanted = set(_imported_names(text))
    while pending := wanted - {*found, model.stem}:
        name = min(pending)
        files = [*model.parent.glob(f"{name}.py"), *sorted(model.parent.glob(f"{name}/**/*.py"))]
        sources = tuple(file.read_bytes() for file in files if file.is_file())
        found[name] = Neighbour(name, model.parent, sources)
        wanted.update(each for source in sources for each in _imported_names(source))
    return [each for each in found.values() if each.sources]


def admit(neighbour: Neighbour) -> None:
    """Python keeps one module of each name, and would hand the first to every later model."""
    name, known = neighbour.name, _admitted.get(neighbour.name, neighbour)
    if known.folder != neighbour.folder:
        raise InputError(
            f"Models in {known.folder} and in {neighbour.folder} each import a module {name!r} "
            "of their own, and one process can hold only one. Rename one of the two."
        )
    if known != neighbour and name in sys.modules:
        raise InputError(
            f"The module {name!r} in {known.folder} has been edited since this process imported "
            "it. Restart Python, and any Dask workers that have run the model."
        )
    _admitted[name] = neighbour


def _imported_names(source: str | bytes) -> Iterator[str]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # Importing it says what is wrong.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
