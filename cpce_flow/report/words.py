"""Numbers and names as a reader takes them in."""

import math
import re
from collections.abc import Sequence

import numpy as np


def digits_of(lower: float, estimate: float, upper: float) -> int:
    """The significant digits that tell the ends of an error bar from its estimate."""
    if not (math.isfinite(estimate) and 0 < upper - lower < math.inf):
        return 4
    if not estimate:
        return 2
    size, width = (math.floor(math.log10(each)) for each in (abs(estimate), upper - lower))
    return min(max(size - width + 2, 2), 10)


def number(value: float, digits: int = 3) -> str:
    """With no exponent if the size allows it, and with its last zeros."""
    if not math.isfinite(value):
        return "withheld" if math.isnan(value) else str(value)
    if not value:
        return "0"
    text = f"{value:.{digits - 1}e}"
    mantissa, exponent = text.split("e")
    if -4 < int(exponent) < 7:
        return f"{float(text):.{max(digits - 1 - int(exponent), 0)}f}"
    return f"{mantissa}e{int(exponent)}"


def plain(value: float, digits: int = 6) -> str:
    """As `number`, without the last zeros: for a value that is given, and not estimated."""
    return re.sub(r"(\.\d*[1-9])0+(?=e|$)|\.0+(?=e|$)", r"\1", number(value, digits))


def with_bar(lower: float, estimate: float, upper: float) -> tuple[str, str, str]:
    digits = digits_of(lower, estimate, upper)
    return number(lower, digits), number(estimate, digits), number(upper, digits)


def bar_cells(bar: Sequence[float] | np.ndarray) -> list[str]:
    lower, estimate, upper = with_bar(*bar)
    return [estimate, f"{lower} to {upper}"]


def yield_bar(failure: Sequence[float] | np.ndarray) -> tuple[str, ...]:
    """The share that passes, in percent, with the digits that the probability of failure has."""
    sizes = [size for size in (failure[2] - failure[0], failure[1]) if size > 0]
    digits = min(max(-1 - math.floor(math.log10(min(sizes, default=1))), 0), 7)

    def text(share: float) -> str:
        rounded = f"{100 * (1 - share):.{digits}f}"
        if float(rounded) < 100:
            return f"{rounded}%"
        return f">{100 - 10**-digits:.{digits}f}%" if share else "100%"

    return tuple(map(text, failure[::-1]))


def percentage(share: float) -> str:
    """Never rounds a few to none, or most to all."""
    if 0.995 <= share < 1:
        return ">99%"
    digits = np.format_float_positional(100 * share, precision=2, fractional=False, trim="-")
    return f"{digits}%" if share else "0"


def level_text(level: float) -> str:
    return f"{100 * level:.10g}%"


def in_words(names: Sequence[str], most: int = 4) -> str:
    """As in "a, b and c"."""
    parts = [*names[:most], *[f"{len(names) - most:,} more"] * (len(names) > most)]
    mark = "; " if any("," in name for name in names) else ", "
    return " and ".join(filter(None, [mark.join(parts[:-1]), *parts[-1:]]))


def short(name: str, most: int = 28) -> str:
    """For a figure: on one line, and without its middle if it is long."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"
