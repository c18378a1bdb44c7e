"""Says in a user's words what is wrong with a key of a TOML file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from pydantic import Field, ValidationError

from cpce_flow.errors import InputError

Text = Annotated[str, Field(min_length=1)]

_PLAIN_WORDS = {  # for pydantic's
    "a valid dictionary": "a table",
    "a valid boolean": "true or false",
    "a valid string": "text in quotes",
    "a valid integer": "an integer",
    " after validation": "",
}


@contextmanager
def within(place: object) -> Iterator[None]:
    """Puts the place before the message of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def key_error(error: ValidationError) -> InputError:
    fault = error.errors()[0]
    name = str(fault["loc"][0])
    if fault["type"] == "missing":
        return InputError(f"The key {name!r} is missing.")
    rule = fault["msg"].partition(" should ")[2]
    for words, plain in _PLAIN_WORDS.items():
        rule = rule.replace(words, plain)
    subject = name if len(fault["loc"]) == 1 else f"Each of {name}"
    shown = "" if fault["type"] in ("too_short", "too_long") else f", not {fault['input']!r}"
    return InputError(f"{subject} must {rule}{shown}.")
