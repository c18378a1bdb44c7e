"""A function given as "package.module:function". Each worker imports its own copy."""

import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import lru_cache
from hashlib import sha256
from importlib import import_module, metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path
from types import ModuleType
from typing import Any

from cpce_flow.errors import InputError
from cpce_flow.execution.user_code.function import describe_error, find_function

_imported: dict[str, str] = {}  # The digest that each package had when this process first met it.


def package_digest(module: str) -> str:
    """Of the version and all the Python files of the package that holds the module."""
    name = module.partition(".")[0]
    _import(module)
    package, owners = sys.modules[name], metadata.packages_distributions().get(name, ())
    digest = sha256(" ".join(sorted({metadata.version(owner) for owner in owners})).encode())
    if hasattr(package, "__path__"):
        for source in _sources(resources.files(package)):
            digest.update(source.name.encode() + b"\0" + source.read_bytes())
    elif (file := Path(getattr(package, "__file__", None) or "")).is_file():
        digest.update(file.read_bytes())
    if _imported.setdefault(name, digest.hexdigest()) != digest.hexdigest():
        raise InputError(
            f"The package {name!r} has changed since this process imported it. Restart Python, "
            "and any Dask workers that have run it."
        )
    return digest.hexdigest()


@lru_cache(maxsize=64)
def load_installed(module: str, digest: str, name: str) -> Callable[..., Any]:
    """Refuses a copy of the package that is not the one with this digest."""
    if digest != _imported.get(module.partition(".")[0]) and digest != package_digest(module):
        raise InputError(
            f"The package of {module} has other code or another version here than where the "
            "study was read. Install the same one wherever it runs."
        )
    return find_function(_import(module), name, module)


def _import(module: str) -> ModuleType:
    try:
        with redirect_stdout(sys.stderr):
            return import_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Importing {module} raised {describe_error(error)}. Install it, and what it "
            "imports, wherever the study runs."
        ) from None


def _sources(folder: Traversable) -> Iterator[Traversable]:
    for entry in sorted(folder.iterdir(), key=lambda each: each.name):
        if entry.name.endswith(".py") and entry.is_file():
            yield entry
        elif entry.name.isidentifier() and entry.is_dir():
            yield from _sources(entry)
