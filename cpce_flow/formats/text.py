"""Bytes to text, however the file was saved, and text to TOML."""

import codecs
import io
import re
import tomllib
from pathlib import Path
from typing import Any, TextIO

from cpce_flow.errors import InputError, option

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cpce-flow-western"
_NOT_WESTERN = re.compile(r"[\x80-\xff\u0152-\u0192\u02c6\u02dc\u2013-\u2122\ufffd]{3}")
_MAX_TOML_BYTES = 1_000_000
_TOML_HINTS = {
    r'"[^"]*\\': "Write a Windows path with forward slashes, or in 'single quotes'.",
    r"[“”‘’„]": 'Use straight quotes (").',
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point.",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(?!true|false|inf|nan)[^\W\d]": "Put text in quotes.",
    r"^\s*\[[^\"']*([^\w\s.\-\[\]\"']|[^\0-\x7f]|\w +\w)[^\"']*\]": (
        'Put a name with spaces, accents or signs in quotes: ["span (m)"].'
    ),
}


def _read_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN, _read_as_western)


def open_bytes(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give a file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(stream: io.BufferedReader, encoding: str | None = None) -> TextIO:
    """The stream as text, with every kind of line end turned into a newline.

    Without a mark or an `encoding` it is UTF-8, and each byte that cannot be is Windows-1252.
    Digits and separators are the same in all code pages, so a wrong guess harms only names.
    """
    encoding = _marked_encoding(stream.peek(200)) or encoding or "utf-8"
    try:
        io.TextIOWrapper(io.BytesIO(stream.peek(4)[:4]), encoding, errors=_WESTERN).read()
    except (LookupError, UnicodeError):
        raise InputError(
            f"The file cannot be read as {encoding!r}. Give {option('encoding')} the name of a "
            "code page, such as cp1251, cp932 or gbk."
        ) from None
    return io.TextIOWrapper(stream, encoding, errors=_WESTERN)


def looks_garbled(text: str) -> bool:
    """Whether this is likely to be another code page, read as Windows-1252."""
    return _NOT_WESTERN.search(text) is not None


def read_toml(path: str | Path) -> dict[str, Any]:
    with decode(open_bytes(Path(path))) as stream:
        text = stream.read(_MAX_TOML_BYTES + 1)
    if len(text) > _MAX_TOML_BYTES or "\0" in text:
        raise InputError(f"{path} is not a TOML file: it is binary, or larger than 1 MB.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = _without_paste_marks(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(path, text, str(error))) from None


def _without_paste_marks(text: str) -> str:
    """Less the no-break spaces and code fences that come along from a web page."""
    return re.sub(r"(?m)^```\w*\s*?$", "", text.replace("\N{NO-BREAK SPACE}", " "))


def _explain(path: str | Path, text: str, problem: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", problem)
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1].strip()
    cause = problem[: place.start()] if place else problem
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        hint = "Give each key and each table once."
    else:
        hints = (hint for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line))
        hint = next(hints, "A line must be `key = value`, a `[table]` or a `# comment`.")
    return f"{path}, line {number}, is not valid TOML ({cause}): `{line[:80]}`. {hint}"


def locate(name: str, folder: Path) -> Path:
    """A path that was written on Windows is found elsewhere too."""
    path = folder / Path(name).expanduser()
    return path if path.exists() else folder / Path(name.replace("\\", "/")).expanduser()


def code_page_advice() -> str:
    """The end of a warning about text that `looks_garbled`."""
    return f"If that is wrong, name the code page, as in {option('encoding')} cp1251."
