"""A deck gets the value that the store holds, and a label stays one piece of text."""

import subprocess

import numpy as np
import pytest

from cpce_flow.campaign.definition.file import load_campaign
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.expressions.parsing import parse
from tests.campaign.campaigns import UNIT, calls, write_campaign
from tests.commands.shell import cpce, json_of

INPUTS = {
    "a": UNIT | {"lower": 1, "upper": 3},
    "wall (mm)": UNIT,
    "n": {"law": "discrete", "values": [2, 4, 6]},
    "kind": {"law": "categorical", "values": ["steel", "cast iron"]},
    "g": 9.81,
    "cells": 40,
}
USES_ALL = "{{ a }} {{ wall (mm) }} {{ n }} {{ kind }} {{ g }} {{ cells }}\n"


def campaign_with(folder, deck, **keys):
    (folder / "deck").write_text(USES_ALL + deck)
    own = {"command": ["cat", "deck"], "templates": ["deck"]}
    return write_campaign(folder, simulator=own, **{"inputs": INPUTS} | keys)


def filled(folder, deck):
    fidelity = load_campaign(campaign_with(folder, deck)).fine
    (folder / "run").mkdir()
    texts = fidelity.texts(np.array([2.5, 0.125, 4, 0]), 0)
    fidelity.source.simulator.fill_folder(folder, folder / "run", texts)
    return (folder / "run" / "deck").read_text().partition("\n")[2]


def test_a_long_constant_keeps_every_digit(tmp_path):
    campaign = campaign_with(tmp_path, "", inputs=INPUTS | {"cells": 2**53 + 1})
    texts = load_campaign(campaign).fine.texts(np.array([2.5, 0.125, 4, 0]), 0)
    assert texts["cells"] == "9007199254740993"


@pytest.mark.filterwarnings("ignore:.*is no expression of the inputs")
@pytest.mark.parametrize(
    ("deck", "expected"),
    [
        ("[{{ a:10.4f }}]", "[    2.5000]"),
        ("{{2*a:.6e}}", "5.000000e+00"),
        ("{{ `wall (mm)` / 1000 }}", "0.000125"),
        ("{{ wall (mm):.5f }}", "0.12500"),
        ("{{ a * 4e-7 }}", "1.0e-06"),
        ("{{ n * cells }} {{ n:3d }} {{ cells }}", "160   4 40"),
        ("{{ g }} {{ sqrt(n) * g }}", "9.81 19.62"),
        ("{{ max(a, n) }} {{ a > 2 and n < 4 }}", "4.0 0"),
        ("[{{ kind:>10s }}]", "[     steel]"),
        ('{{ "{{" }} a }}', "{{ a }}"),
        *(
            (text, text)
            for text in (
                "int m[2][2] = {{1, 2}, {3, 4}};",
                "{{1, 2}} {{0}} {{}} {{ }}",
                '{"a": {"b": {"c": 1}}}',
                "{{ .Values.image }} ${{ env.HOME }}",
                "{{ item | upper }} {{#each list}}",
            )
        ),
    ],
)
def test_what_the_deck_gets(tmp_path, deck, expected):
    assert filled(tmp_path, deck) == expected


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{{ 1e6 * a:8.3f }}", "has room for 8 characters"),
        ("{{ kind:5s }}", "cast iron needs 9"),
        ("{{ a:5d }}", "need not be a whole number"),
        ("{{ a:%s }}", "is no format"),
        ("{{ a / 1e6:.3f }}", "which loses the value"),
        ("{{ log(a - 2) }}", "has no finite value at a = 1."),
        ("{{ 9 ** 9 ** 9 ** a }}", "has no finite value"),
        ("{{ a ^ 2 }}", "write a power with **"),
        ("{{ 2 * cels }}", "Did you mean 'cells'?"),
        ("{{ 2 * kind }}", "is a label"),
        ("{{ a.__class__ }}", "is not allowed"),
        ("{{ __import__('os').system('touch x') }}", "is not allowed"),
        ("{{ [a] * 10 ** 9 }}", "is not allowed"),
        ("{{ a" + " + a" * 300 + " }}", "the limit is 1,000"),
        ("{{ " + "-" * 60 + "a }}", "nested more than 50 deep"),
        ("{{ " + "(" * 400 + "a" + ")" * 400 + " }}", "nested more than 50 deep"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_refused_before_any_run(tmp_path, simulate, store, deck, message):
    said = simulate(campaign_with(tmp_path, deck), code=2)
    assert message in said
    assert "deck, line 2" in said
    assert not list(store.glob("folders/*"))


def test_expressions_agree_with_python():
    rng = np.random.default_rng(0)

    def draw(depth):
        if not depth or rng.random() < 0.2:
            return str(rng.choice(["a", "b", "2", "0.5", "pi"]))
        form = rng.choice(
            [
                "{} + {}",
                "{} - {}",
                "{} * {}",
                "({}) / b",
                "-{}",
                "max({}, {})",
                "({} < {})",
                "abs({}) ** 0.5",
                "({}) % 2",
            ]
        )
        return form.format(draw(depth - 1), draw(depth - 1))

    for text in (draw(4) for _ in range(300)):
        values = {"a": rng.normal(), "b": rng.uniform(1, 2)}
        found = parse(text, values).evaluate(values)
        assert found == pytest.approx(float(eval(text, {"pi": np.pi}, values))), text


def test_the_store_holds_what_the_deck_got(tmp_path, simulate):
    script = "echo y = {{ a:.3e }}\necho z = {{ b:6.3f }}"
    outputs = {name: {"file": "stdout", "pattern": f"{name} = +(.+)"} for name in "yz"}
    campaign = write_campaign(tmp_path, script, outputs=outputs)
    runs = simulate(campaign)
    np.testing.assert_array_equal(runs.inputs.T, [runs.y, runs.z])
    assert sorted(map(float, calls(tmp_path))) == sorted(runs.y.values)  # So does a bare {{ a }}.
    (tmp_path / "points.csv").write_text("a,b\n0.123456,0.654321\n")
    for _ in range(2):
        runs = simulate(campaign, "--points", tmp_path / "points.csv")
    assert runs.inputs[8:].values.tolist() == [[0.1235, 0.654]]
    (tmp_path / "points.csv").write_text("a,b\n0.5,123\n")
    assert "room for 6" in simulate(campaign, "--points", tmp_path / "points.csv", code=2)
    assert len(calls(tmp_path)) == 9


def test_coarse_rounding_gets_a_warning(tmp_path):
    with pytest.warns(CpceWarning, match="rounds by up to 0.04"):
        load_campaign(campaign_with(tmp_path, "{{ a:.1f }}"))


def test_a_constant_is_no_input_and_a_change_of_it_is_refused(tmp_path, simulate, store):
    def campaign(g):
        return write_campaign(tmp_path, "echo y = {{ g * a }}", inputs={"a": UNIT, "g": g})

    runs = simulate(campaign(9.81))
    assert list(runs.input) == ["a"]
    np.testing.assert_allclose(runs.y, 9.81 * runs.inputs[:, 0])
    assert "constants was" in simulate(campaign(1.62), code=2)
    cpce("fit", store, "-o", tmp_path / "m")
    (tmp_path / "fixed.toml").write_text("a = 0.5\n")
    mean, *_ = json_of("propagate", tmp_path / "m", "--inputs", tmp_path / "fixed.toml")
    assert mean["estimate"] == pytest.approx(9.81 * 0.5, rel=1e-4)


def test_patterns_of_files(tmp_path, simulate):
    (tmp_path / "parts").mkdir()
    for name, text in ("1.in", "{{ b }}"), ("2.in", "{{ 2 * b }}"), ("3.bak", "{{ c }}"):
        (tmp_path / "parts" / name).write_text(text + "\n")
    script = "awk '{ s += $1 } END { print \"y =\", s }' parts/*"
    runs = simulate(write_campaign(tmp_path, script, {"templates": ["run.sh", "parts/*.in"]}))
    np.testing.assert_allclose(runs.y, 3 * runs.inputs[:, 1], rtol=1e-5)
    assert "*.msh" in simulate(write_campaign(tmp_path, script, {"files": ["*.msh"]}), code=2)


LABELS = [
    "cast iron",
    "it's",
    'say "hi"',
    "$(touch x)",
    "`touch x`",
    "a; touch x",
    "*",
    "a\\",
    "$HOME",
]


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    "script",
    [
        "printf %s {{ kind }}",
        "printf %s '{{ kind }}'",
        'printf %s "{{ kind }}"',
        '# Don\'t mind {{ kind }}\nk={{ kind }}; printf %s "$k"',
        "cat <<END\n{{ kind }}\nEND",
        "cat <<'END'\n{{ kind }}\nEND",
    ],
)
def test_a_label_stays_one_piece_of_text_in_a_shell(tmp_path, script, in_file):
    (tmp_path / "go.sh").write_text(script + "\n")
    own = {"command": ["sh", "go.sh"], "templates": ["go.sh"]}
    own = own if in_file else {"command": ["sh", "-c", script], "templates": None}
    inputs = {"kind": {"law": "categorical", "values": LABELS}}
    fidelity = load_campaign(write_campaign(tmp_path, simulator=own, inputs=inputs)).fine
    simulator = fidelity.source.simulator
    for code, label in enumerate(LABELS):
        (folder := tmp_path / str(code)).mkdir()
        simulator.fill_folder(tmp_path, folder, texts := fidelity.texts(np.array([code]), 0))
        done = subprocess.run(simulator.words(texts), cwd=folder, capture_output=True, text=True)
        assert done.stdout.removesuffix("\n") == label
        assert not (folder / "x").exists()


@pytest.mark.parametrize(
    ("command", "label", "why"),
    [
        (["sh", "-c", "eval solve {{ kind }}"], "a; b", "read it a second time"),
        (["sh", "-c", "sh -c 'solve {{ kind }}'"], "a b", "read it a second time"),
        (["sh", "-c", 'echo "$(solve {{ kind }})"'], "a b", "within double quotes"),
        (["awk", 'BEGIN { print "{{ kind }}" }'], 'a" "b', "would end the quotes"),
        (["solve", "--kind={{ kind }}"], "a\nb", "line break"),
    ],
)
def test_a_label_that_would_not_is_refused(tmp_path, command, label, why):
    inputs = {"kind": {"law": "categorical", "values": ["plain", label]}}
    with pytest.raises(InputError, match=why):
        load_campaign(
            write_campaign(
                tmp_path, simulator={"command": command, "templates": None}, inputs=inputs
            )
        )
