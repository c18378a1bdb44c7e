"""Files to start from: the work of `cpce init`."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cpce_flow.campaign.definition import TEMPLATE as CAMPAIGN
from cpce_flow.errors import InputError
from cpce_flow.study.definition.shipped import TEMPLATE as STUDY
from cpce_flow.study.definition.shipped import shipped_studies

EXAMPLES = "workflows"


def write_template(name: str) -> tuple[list[Path], str]:
    """Returns the file, then any file of methods that it names, and the command that runs it."""
    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    is_campaign = path.stem.lower().endswith("campaign")
    sources = {path: shipped_studies().get(path.stem, CAMPAIGN if is_campaign else STUDY)}
    if (methods := sources[path].with_suffix(".py")).is_file():
        sources[path.with_name(methods.name)] = methods
    mend = "Go to another folder." if len(sources) > 1 else "Give another name."
    # A file that exists comes first, so that it is refused before another is written.
    for target in sorted(sources, key=os.path.lexists, reverse=True):
        with _creating(target, mend), target.open("xb") as file:
            file.write(sources[target].read_bytes())
    return list(sources), "simulate" if is_campaign else "run"


def write_examples() -> list[str]:
    """Copy the manual's examples to the path that they have in a clone, and name them."""
    package, target = Path(__file__).parents[1], Path(EXAMPLES)
    # A wheel has them inside the package, and a clone beside it.
    source = package / EXAMPLES if (package / EXAMPLES).is_dir() else package.parent / EXAMPLES
    files = [path for path in source.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    if not files:
        raise InputError("This copy of cpce-flow came without its examples. Install it again.")
    with _creating(target, "For a fresh copy, go to another folder."):
        target.mkdir()
    for file in files:  # Not copytree, which would keep an installation's read-only modes.
        copy = target / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
    return sorted(path.name for path in target.iterdir() if path.is_dir())


@contextmanager
def _creating(path: Path, mend: str) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise InputError(f"{path} exists, and was left as it is. {mend}") from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check its folder.") from None
