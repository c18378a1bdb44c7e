"""The study files that come with the package. NAME.py holds the methods of NAME.toml."""

from pathlib import Path

_FOLDER = Path(__file__).parent
TEMPLATE = _FOLDER.parent / "template.toml"


def shipped_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}
