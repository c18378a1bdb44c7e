"""Code given as "file.py:function". Its text travels with each task, so workers need no file."""

import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import Any

from cpce_flow.errors import InputError, unknown
from cpce_flow.execution.user_code.imports import admit, find_local_modules


def model_digest(path: Path, text: str) -> str:
    """Of the model's file, and of the modules that it imports from its folder."""
    sources = [source for each in find_local_modules(path, text) for source in each.sources]
    return sha256(b"\0".join([text.encode(), *sources])).hexdigest()


def load_function(path: str, text: str, digest: str | None, name: str) -> Callable[..., Any]:
    return find_function(_load_module(path, text, digest), name, path)


def find_function(module: ModuleType, name: str, place: str) -> Callable[..., Any]:
    if not callable(function := getattr(module, name, None)):
        members = vars(module).items()
        functions = [key for key, value in members if callable(value) and key[0] != "_"]
        if not functions:
            raise InputError(f"{place} defines no function. Add `def {name}` to it.")
        raise InputError(f"{place}: {unknown('function', name, functions)}")
    return function


def check_call(function: Callable[..., Any], name: str, parameters: Mapping[str, Any]) -> None:
    usage = (
        "A model takes one array of shape (points, inputs), and the keys of `parameters` by name."
    )
    check_signature(function, name, 1, parameters, usage)


def check_signature(
    function: Callable[..., Any], name: str, count: int, keywords: Mapping[str, Any], usage: str
) -> None:
    """Refuse a function that cannot take so many arguments by position, and these by name."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled code may not say what it takes.
        return
    try:
        signature.bind(*[None] * count, **keywords)
    except TypeError as error:
        raise InputError(f"{name}{signature} cannot be called: {error}. {usage}") from None


def describe_error(error: BaseException, path: str | None = None) -> str:
    """One line, with the last place in the user's file that the error passed."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == path]
    place = f" ({Path(path or '').name}, line {lines[-1]})" if lines else ""
    message = " ".join(str(error).split())[:400]
    return f"{type(error).__name__}: {message}".removesuffix(": ") + place


@lru_cache(maxsize=16)
def _load_module(path: str, text: str, digest: str | None) -> ModuleType:
    """`digest` keeps a long-lived process from serving a model whose imports have been edited."""
    module = ModuleType(f"_cpce_model_{sha256(f'{path} {text}'.encode()).hexdigest()[:16]}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # Dataclasses and pickle look for it there.
    if (folder := str(Path(path).parent)) not in sys.path:
        sys.path.append(folder)
    for local in find_local_modules(Path(path), text):
        admit(local)
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(text, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Loading {path} raised {describe_error(error, path)}. Mend the file, or install "
            "what it imports wherever it runs."
        ) from None
    return module
