"""Expressions equal the same arithmetic in Python, and their mistakes are shown with a place."""

import re

import numpy as np
import pytest

from cpce_flow.errors import InputError
from cpce_flow.expressions.evaluation import condition
from cpce_flow.expressions.parsing import parse

TIME = np.array([0.0, 1.0, 2.0, 4.0, 8.0])
CURVES = {"volts": TIME, "time": TIME, "other": TIME + 1}
LABELS = {"material": ("steel", "it's oak", "2")}
KNOWN = ["a", "b", "wall (mm)", "größe", "lambda", *CURVES, *LABELS]


def value(text, volts=(0, 4, 6, 4.5, 5), **values):
    curves = {"volts": np.array(volts, float)[:, None, None], "time": TIME[:, None, None]}
    return parse(text, KNOWN, CURVES, LABELS).evaluate(curves | values).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("max(volts) - min(volts)", 6),
        ("mean(volts)", 3.9),
        ("max(max(volts, 7))", 7),
        ("at(volts, 3)", 5.25),
        ("at(volts, 8) + at(volts, 0)", 5),
        ("at(volts, first(volts > 5))", 5),
        ("first(volts > 5)", 1.5),
        ("first(volts >= 0)", 0),
        ("first(volts > 9)", 8),
        ("first(volts < 5 and time > 2)", 2 + 2 * 2 / 3),
        ("first(1 < volts < 2)", 0.25),
        ("last(abs(volts - 1.5) < 0.5)", 0.5),
        ("first(volts == 5)", 1.5),
        ("first(1 > 2 or volts > 5 and 2 > 1)", 1.5),
        ("last(abs(volts - 5) > 0.25)", 6),
        ("last(volts > 9)", 0),
        ("last(volts > 1)", 8),
        ("max(where(time > 3, volts, 0))", 5),
        ("where(1 > 2, sqrt(-1), 3)", 3),
    ],
)
def test_functions_of_a_curve(text, expected):
    assert value(text) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("text", ["at(volts, 9)", "max(log(volts))", "first(1 / volts > 9)"])
def test_a_lacking_value_is_never_hidden(text):
    assert np.isnan(value(text))


def test_odd_names_and_labels():
    names = {"wall (mm)": 2.0, "größe": 3.0, "lambda": 5.0}
    assert value("`wall (mm)`*größe +\n lambda", **names) == 11
    assert value('material == "it\'s oak" and 2 != material', material=1.0) == 1
    assert value("material == 2", material=2.0) == 1


def test_a_margin_is_positive_exactly_where_its_condition_holds():
    """Whole numbers make ties, at which strict limits differ from the others."""
    rng = np.random.default_rng(0)
    values = dict(zip("ab", rng.integers(-2, 3, (2, 200)).astype(float), strict=True))
    numbers = ["a", "b", "1", "a - b", "abs(a)", "max(a, b, 0)", "min(abs(b), a)", "-a"]

    def draw(depth):
        if not depth:
            first, second, third = rng.choice(numbers, 3)
            one, other = rng.choice(["<", "<=", ">", ">=", "==", "!="], 2)
            return f"{first} {one} {second}" + f" {other} {third}" * (rng.random() < 0.3)
        form = rng.choice(["({}) and ({})", "({}) or ({})", "not ({})"])
        return form.format(draw(depth - 1), draw(depth - 1))

    for text in (draw(rng.integers(3)) for _ in range(300)):
        expression = parse(text, values)
        found = condition(expression, None)
        truth = expression.evaluate(values) == 1
        for parts in [found], found.branches:
            margins = [own.margin(lambda limit: limit.margin(values, 7.0)) > 0 for own in parts]
            assert np.all(np.any(np.broadcast_arrays(*margins), axis=0) == truth), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + bb * 2", "character 5 ('bb * 2'): Unknown name 'bb'. Did you mean 'b'?"),
        ("  größe * `wal (mm)`", "character 11 ('`wal (mm)`'): Unknown name 'wal (mm)'"),
        ("a + * b", "character 5 ('* b'): This is no expression"),
        ("a > 1 # or b", "character 7"),
        ("a = 1", "character 3"),
        ("a + sqr(b)", "character 5 ('sqr(b)'): Unknown function 'sqr'"),
        ("(a > 1) & (b > 1)", "Write `and` in place of &"),
        ("2 * max(a)", "character 5 ('max(a)'): max needs a curve"),
        ("at(volts)", "at takes 2 arguments"),
        ("max(volts - other)", "different axes"),
        ("2 * material", "character 5 ('material'): 'material' is a label"),
        ("material == 'stel'", "Did you mean 'steel'?"),
        ("a == 'steel'", "character 6 (\"'steel'\"): This is not allowed"),
        ("a + wall", "goes in backticks"),
    ],
)
def test_a_mistake_names_its_place(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse(text, KNOWN, CURVES, LABELS)
