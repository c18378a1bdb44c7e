"""The modules that a user's model imports from its own folder. They are part of the model."""

import ast
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from cpce_flow.errors import InputError


@dataclass(frozen=True)
class LocalModule:
    name: str
    folder: Path
    sources: tuple[bytes, ...]  # of the module, or of each module of the package


_admitted: dict[str, LocalModule] = {}


def find_local_modules(model: Path, text: str) -> list[LocalModule]:
    """Those that the model imports, directly or through each other."""
    found: dict[str, LocalModule] = {}
    wanted = set(_imported_names(text))
    while pending := wanted - {*found, model.stem}:
        name = min(pending)
        files = [*model.parent.glob(f"{name}.py"), *sorted(model.parent.glob(f"{name}/**/*.py"))]
        sources = tuple(file.read_bytes() for file in files if file.is_file())
        found[name] = LocalModule(name, model.parent, sources)
        wanted.update(each for source in sources for each in _imported_names(source))
    return [each for each in found.values() if each.sources]


def admit(local: LocalModule) -> None:
    """Python keeps one module of each name, and would hand the first to every later model."""
    name, known = local.name, _admitted.get(local.name, local)
    other = _shadow(local) if known.folder == local.folder else known.folder
    if other:
        raise InputError(
            f"Your file imports {name!r}, which Python would take from {other} and not from "
            f"{local.folder}. Give the one beside that file another name."
        )
    if known != local and name in sys.modules:
        raise InputError(
            f"The module {name!r} in {known.folder} has been edited since this process imported "
            "it. Restart Python, and any Dask workers that have run it."
        )
    _admitted[name] = local


def _shadow(local: LocalModule) -> Path | None:
    """The file of the same name that an import would find first."""
    own, found = (
        PathFinder.find_spec(local.name, [str(local.folder)]),
        find_spec(local.name),
    )
    if not (own and own.origin and found and found.origin):  # A folder without __init__.py.
        return None
    origin = Path(found.origin)
    return None if origin.resolve() == Path(own.origin).resolve() else origin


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
