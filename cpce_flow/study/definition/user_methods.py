"""A method that the user wrote: where its function is, and what a store records of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cpce_flow.conformal.predictor import APPROXIMATE, DOUBLED, EXACT, NONE
from cpce_flow.errors import InputError, check_choice
from cpce_flow.execution.user_code.function import check_signature, load_function, model_digest
from cpce_flow.execution.user_code.installed import load_installed, package_digest
from cpce_flow.formats.keys import within
from cpce_flow.formats.text import decode, locate, open_bytes


@dataclass(frozen=True)
class UserMethod:
    function: str  # as the study file gives it
    digest: str  # of its file with the modules beside it, or of its package
    guarantee: str = NONE
    # The path and the text of its file. No store records them.
    source: tuple[str, str] | None = field(default=None, repr=False, compare=False)

    @property
    def label(self) -> str:
        return self.function.rpartition(":")[2]

    def record(self) -> dict[str, str]:
        return {"function": self.function, "digest": self.digest, "guarantee": self.guarantee}

    def load(self) -> Callable[..., Any]:
        place = self.function.rpartition(":")[0]
        if self.source is not None:
            return load_function(*self.source, self.digest, self.label)
        if place.endswith(".py"):
            raise InputError(f"The study no longer lists {self.function}.")
        return load_installed(place, self.digest, self.label)


def is_user_method(given: str) -> bool:
    return ":" in given or given.endswith(".py")


def read_user_method(folder: Path, given: str) -> UserMethod:
    """Loads the function and checks it. A file name is relative to `folder`."""
    place, _, name = given.rpartition(":")
    is_module = all(map(str.isidentifier, place.split(".")))
    if not (name.isidentifier() and (place.endswith(".py") or is_module)):
        raise InputError(
            f'Write the method {given!r} as "file.py:function" or "package.module:function".'
        )
    with within(f"the method {given}"):
        if place.endswith(".py"):
            path = locate(place, folder).resolve()
            with decode(open_bytes(path)) as stream:
                text = stream.read()
            method = UserMethod(given, model_digest(path, text), source=(str(path), text))
        elif (folder / f"{place}.py").is_file():
            raise InputError(f'It is a file beside the study, so write "{place}.py:{name}".')
        else:
            method = UserMethod(given, package_digest(place))
        function = method.load()
        check_signature(function, name, 4, {}, "A method takes (X, y, inputs, rng).")
        guarantee = getattr(function, "guarantee", NONE)
        check_choice("guarantee", guarantee, (EXACT, DOUBLED, APPROXIMATE, NONE))
    return replace(method, guarantee=guarantee)
