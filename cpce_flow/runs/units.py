"""Names that end in a unit, such as `load (kN)` or `load [kN]`."""

import re

UNIT = re.compile(r"(?<=\S)\s*(\(.*\)|\[.*\])$")


def has_unit(name: str) -> bool:
    return UNIT.search(name) is not None


def without_unit(name: str) -> str:
    return UNIT.sub("", name)


def written_unit(name: str) -> str:
    """What stands in the brackets, or an empty text if there are none."""
    return found[1][1:-1] if (found := UNIT.search(name)) else ""


def titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and not name.endswith((f"({unit})", f"[{unit}]")) else name
