"""Placeholders such as `{{ depth }}` and `{{ 2 * radius:10.4f }}`, and the text that each gets.

Templates stay bytes, so that their encoding and their line ends do too.
"""

import ast
import difflib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpce_flow.campaign.definition.points import Space, number_text, shortened
from cpce_flow.campaign.definition.quoting import is_plain, quoted
from cpce_flow.errors import InputError, unknown, warn
from cpce_flow.expressions import parsing
from cpce_flow.expressions.evaluation import FUNCTIONS, Expression
from cpce_flow.formats.keys import within
from cpce_flow.inputs.distributions import in_logarithm
from cpce_flow.inputs.nominal import is_fixed

SEED = "seed"
PLACEHOLDER = re.compile(rb'\{\{[ \t]*("\{\{"|[^{}\r\n]*?)[ \t]*\}\}')
_BRACES = '"{{"'  # This placeholder writes two braces, for a deck that needs {{ name }} itself.
_FORMAT = re.compile(
    r"[<>^]?[-+ ]?#?0?(?P<width>\d{0,3})(?P<digits>\.\d{1,2})?(?P<type>[eEfFgGds]?)"
)
# A number, or another placeholder, that only its column parts from a placeholder
_IN_COLUMNS = re.compile(rb"\}\}(?:  +(?:\{\{|[-+.\d])|\{\{)")
_NOTABLE_ROUNDING = 0.01  # As a share of the values' standard deviation


@dataclass(frozen=True)
class Placeholder:
    text: str  # What stands between the braces
    place: str  # Where it first stands, for messages
    name: str | None  # Unless it is an expression
    expression: Expression | None
    form: str  # As in Python's `format`

    @property
    def names(self) -> tuple[str, ...]:
        return self.expression.names if self.expression else (self.name or "",)

    def __str__(self) -> str:
        return f"{self.place}: {{{{ {self.text} }}}}"


class Filling:
    """The placeholders of one simulator."""

    def __init__(self, space: Space, constants: Mapping[str, float]) -> None:
        self.space, self.constants = space, constants
        self.placeholders: dict[str, Placeholder] = {}
        # Whether a store of format 1 filled the same templates in another way
        self.is_new_since_format_1 = False
        self._known = list(dict.fromkeys([*space.names, *constants, SEED]))
        self._whole = {*space.counts, *(n for n, v in constants.items() if isinstance(v, int))}
        self._whole |= {SEED} - {*space.names, *constants}

    @property
    def used(self) -> set[str]:
        return {name for each in self.placeholders.values() for name in each.names}

    @property
    def has_seed(self) -> bool:
        return SEED in self.used - {*self.space.names, *self.constants}

    @property
    def labels(self) -> frozenset[str]:
        """The placeholders that get a label."""
        return frozenset(
            k for k, each in self.placeholders.items() if each.name in self.space.words
        )

    def add(self, template: bytes, place: str, kind: str) -> None:
        """Takes in those of a file or of a word of the command, of a `kind` that `fill` knows."""
        lines, own = template.split(b"\n"), list[Placeholder]()
        for number, line in enumerate(lines, 1):
            where = f"{place}, line {number}" if kind.endswith("file") else place
            with within(where):
                found = [self._read(text, where) for text in _texts(line)]
            own += filter(None, found)
            if _IN_COLUMNS.search(line) and kind == "file":
                self._doubt_columns([*filter(None, found)], where)
        for each in own:
            self.is_new_since_format_1 |= each.text not in self.space.names
            self.placeholders.setdefault(each.text, each)
        for each in {each.text: each for each in own if each.name in self.space.words}.values():
            for word in self.space.words[each.name or ""]:
                texts = {each.text: word}
                with within(each):
                    safe = fill(template, texts, texts, kind)
                self.is_new_since_format_1 |= safe != fill(template, texts)

    def _read(self, text: str, place: str) -> Placeholder | None:
        """None for braces that belong to another language."""
        if text in self._known:
            return Placeholder(text, place, text, None, "")
        body, _, form = text.rpartition(":")
        body, form = (body.strip(), form) if body else (text, "")
        if body not in self._known and not self._is_ours(body, place):
            return None
        if not _FORMAT.fullmatch(form):
            raise InputError(f"{form!r} is no format. Write one such as 10.4f, .6e, 8d or 12s.")
        is_name = body in self._known
        expression = None if is_name else parsing.parse(body, self._known)
        if expression and isinstance(expression.tree, ast.Name) and expression.names:
            body, expression = expression.names[0], None
        found = Placeholder(text, place, None if expression else body, expression, form)
        self._check_form(found)
        return found

    def _is_ours(self, body: str, place: str) -> bool:
        """Whether it is meant for us, even if it has a mistake."""
        if re.fullmatch(r"[^\W\d]\w*", body) and body not in parsing.CONSTANTS:
            raise InputError(
                f"{unknown('placeholder', body, self._known)} If the braces are the deck's own, "
                'write {{ "{{" }} for the first two.'
            )
        words = parsing.mentions([body])
        words -= {*FUNCTIONS, *parsing.KEYWORDS} - {*self._known}
        strange = words - {*self._known, *parsing.CONSTANTS}
        is_list = "," in re.sub(r"`[^`]*`|\(.*\)", "", body)  # {{1, 2}} in C or Mathematica
        if is_list or not words:
            return False
        if not strange and not re.search(r"[\"'$;]|[^<>=!]=[^=]", re.sub("`[^`]*`", "", body)):
            return True
        tree, names = parsing.syntax_tree(body, self._known)
        if tree is not None and (names or "__" in body or any(map(self._is_misspelt, strange))):
            return True
        if self._is_misspelt(body):
            raise unknown("placeholder", body, self._known)
        if names or isinstance(tree, ast.BinOp):
            warn(
                "template",
                f"{place}: {{{{ {body} }}}} is no expression of the inputs, and stays as it is.",
            )
        return False

    def _is_misspelt(self, word: str) -> bool:
        names = [name.lower() for name in self._known]
        return bool(difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.8))

    def _check_form(self, found: Placeholder) -> None:
        form = _FORMAT.fullmatch(found.form)
        assert form is not None
        if labels := [name for name in found.names if name in self.space.words]:
            if found.expression:
                raise InputError(
                    f"{labels[0]!r} is a label, which no expression can use. If its values are "
                    "numbers, give it the distribution 'discrete'."
                )
            if not re.fullmatch(r"[<>^]?([1-9]\d*)?s?", found.form):
                raise InputError(f"{labels[0]!r} is a label. Its format is a width, such as 12s.")
        elif form["type"] == "s":
            raise InputError(f"{found.text!r} is a number, and the format s is for labels.")
        elif form["type"] == "d" and (form["digits"] or not self._is_whole(found)):
            raise InputError(
                f"{found.text!r} need not be a whole number, which the format d needs. To round "
                f"it, write {form['width']}.0f."
            )

    def _is_whole(self, found: Placeholder) -> bool:
        if found.expression:
            return found.expression.is_whole(self._whole)
        return found.name in self._whole

    def _doubt_columns(self, found: Sequence[Placeholder], place: str) -> None:
        for each in found[: -1 if len(found) > 1 else None]:
            if not each.form and each.name not in self.space.words and not self._is_whole(each):
                warn(
                    "template",
                    f"{place}, seems to have fixed columns, and {{{{ {each.text} }}}} takes up to "
                    "20 characters, which may run over its field. If so, give it a format, as in "
                    f"{{{{ {each.text}:10.4f }}}}.",
                )
                return

    def texts(self, point: np.ndarray, seed: int) -> dict[str, str]:
        """What each placeholder gets in one run."""
        values = self._values(point[None], np.array([seed]))
        return {text: self._written(each, values)[0] for text, each in self.placeholders.items()}

    def as_written(self, points: np.ndarray) -> np.ndarray:
        """The points as the formats round them, so that a store holds what the deck got."""
        points = points.copy()
        for j, name in enumerate(self.space.names):
            own = [p for p in self.placeholders.values() if p.name == name and p.form]
            own = [] if name in self.space.words else own
            # The coarsest format settles the value, which the finer ones then write as it is.
            for each in own * 2:
                points[:, j] = [*map(float, self._written(each, {name: points[:, j]}))]
            for each in own:
                written = [*map(float, self._written(each, {name: points[:, j]}))]
                if written != points[:, j].tolist():
                    raise InputError(f"{each} and another format round {name!r} in different ways.")
        return shortened(points)

    def check(self, points: np.ndarray, seeds: np.ndarray) -> None:
        """Refuses points that some placeholder cannot hold."""
        values = self._values(points, seeds)
        for each in self.placeholders.values():
            if each.form or each.expression:
                self._written(each, values)
            distribution = self.space.distributions.get(each.name or "")
            is_positive = distribution and in_logarithm(distribution, free=False)
            if each.form and is_positive and min(values[each.name or ""], default=1) <= 0:
                raise InputError(
                    f"{each} rounds a positive input to 0. Write a format such as .6e."
                )

    def check_rounding(self, drawn: np.ndarray, seeds: np.ndarray) -> None:
        """Doubts a format that keeps few digits of these points, which are not rounded yet."""
        values = self._values(drawn, seeds)
        for each in self.placeholders.values():
            if not each.form or each.name in self.space.words:
                continue
            exact = self._numbers(each, values)
            written = np.array([*map(float, self._written(each, values))])
            error = np.abs(written - exact).max()
            is_erased = not np.ptp(written) and (np.ptp(exact) or (error and not written[0]))
            distribution = self.space.distributions.get(each.name or "")
            if error and distribution and is_fixed(distribution):
                raise InputError(
                    f"{each} writes the fixed value {exact[0]} as {written[0]}. Give it more "
                    "digits, or round its nominal value in the same way."
                )
            if is_erased or (error and each.name in self.space.discrete):
                worst = np.abs(written - exact).argmax()
                raise InputError(
                    f"{each} writes {exact[worst]:g} as {written[worst]:g}, which loses the value. "
                    "Give it more digits, or a format such as .6e."
                )
            if error > _NOTABLE_ROUNDING * (exact.std() if np.ptp(exact) else abs(exact[0])):
                kept = "The store holds the rounded values"
                if each.name not in self.space.names:
                    kept = "The store does not show that, so it acts as noise"
                warn(
                    "rounded-input",
                    f"{each} rounds by up to {error:.2g}, which is much for these values. {kept}.",
                )

    def _values(self, points: np.ndarray, seeds: np.ndarray) -> dict[str, np.ndarray]:
        values = {SEED: seeds.astype(float)}
        values |= {name: np.full(len(points), each, float) for name, each in self.constants.items()}
        return values | dict(zip(self.space.names, points.T, strict=True))

    def _numbers(self, found: Placeholder, values: Mapping[str, np.ndarray]) -> np.ndarray:
        if found.expression is None:
            return values[found.name or ""]
        numbers = np.broadcast_to(found.expression.evaluate(values), values[SEED].shape)
        if np.isnan(numbers).any():
            run = np.isnan(numbers).argmax()
            where = ", ".join(f"{name} = {values[name][run]:g}" for name in found.names)
            raise InputError(f"{found} has no finite value{f' at {where}' * bool(where)}.")
        return shortened(numbers)

    def _written(self, found: Placeholder, values: Mapping[str, np.ndarray]) -> list[str]:
        form = _FORMAT.fullmatch(found.form)
        cells: list[Any] = self._numbers(found, values).tolist()
        assert form is not None
        if found.name in self.space.words:
            cells = [self.space.words[found.name][int(code)] for code in cells]
        elif self._is_whole(found) and not form["digits"]:
            if found.name in self.constants:  # A long one has more digits than a float keeps.
                cells = [self.constants[found.name or ""]] * len(cells)
            cells = [int(cell) if cell % 1 == 0 else cell for cell in cells]
        if not found.form:
            return [cell if isinstance(cell, str) else number_text(cell) for cell in cells]
        if form["type"] == "d" and (odd := [cell for cell in cells if isinstance(cell, float)]):
            raise InputError(f"{found} needs a whole number, and would get {odd[0]!r}.")
        texts = [format(cell, found.form) for cell in cells]
        if form["width"] and len(longest := max(texts, key=len, default="")) > int(form["width"]):
            raise InputError(
                f"{found} has room for {form['width']} characters, and {longest.strip()} needs "
                f"{len(longest)}. Give it fewer digits, or a wider field."
            )
        return texts


def fill(
    template: bytes, texts: Mapping[str, str], labels: Collection[str] = (), kind: str = "file"
) -> bytes:
    """In one pass, so that a value is never taken for a placeholder.

    The texts of `labels` stay one piece of text. The `kind` is "file" or "word" (of a command),
    or else "shell file" or "shell word" if a shell reads it.
    """

    def replace(found: re.Match[bytes]) -> bytes:
        if (name := found[1].decode(errors="replace")) not in texts:
            return b"{{" if name == _BRACES else found[0]
        text = texts[name]
        if name in labels and not is_plain(text) and not (kind == "word" and found[0] == template):
            parts = template[: found.start()], template[found.end() :]
            before, after = (PLACEHOLDER.sub(b"x", part).decode(errors="replace") for part in parts)
            text = quoted(text, before, after, in_shell=kind.startswith("shell"))
        return text.encode()

    return PLACEHOLDER.sub(replace, template)


def _texts(line: bytes) -> Iterator[str]:
    texts = (found.decode(errors="replace") for found in PLACEHOLDER.findall(line))
    return (text for text in texts if text != _BRACES)
