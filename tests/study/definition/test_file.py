import re
import shutil
import tomllib

import pytest

from cpce_flow.commands.init import write_template
from cpce_flow.errors import CpceWarning, InputError
from cpce_flow.study.definition.case import Case
from cpce_flow.study.definition.file import load_study
from cpce_flow.study.definition.keys import NAMES
from cpce_flow.study.definition.shipped import shipped_studies
from tests.study.studies import OWN_MODEL, WORKFLOWS, write_own_study, write_study

BAD_KEYS = [
    ({"replicatons": 3}, "Unknown key 'replicatons'. Did you mean 'replications'"),
    ({"model": "ishigamy"}, "Did you mean 'ishigami'"),
    ({"model": "model.py"}, 'name the function too: "model.py:FUNCTION"'),
    (OWN_MODEL | {"model": "own.py"}, 'name the function too: "own.py:FUNCTION"'),
    ({"penalty": 0.1}, "penalty applies to none of the cases"),
    ({"model": None}, "Give one of model and data"),
    ({"model": 3}, "model must be text in quotes, not 3"),
    ({"data": "runs.csv"}, "Give one of model and data"),
    ({"methods": ["jacknife+"]}, "Did you mean 'jackknife+'"),
    ({"methods": ["refrence"]}, "Did you mean 'reference'"),
    ({"methods": ["split", "split"]}, "'split' twice"),
    ({"methods": []}, "methods must have at least 1 item"),
    ({"methods": [1]}, "Each of methods must be text in quotes, not 1"),
    ({"methods": ["full-conformal-refit"]}, "does not work with the solver 'ols'"),
    ({"levels": [90]}, "Did you mean 0.9?"),
    ({"levels": [0.9, 0.9]}, "twice"),
    ({"levels": 1}, "strictly between 0 and 1"),
    ({"design": "lsh"}, "Did you mean 'lhs'"),
    ({"solver": "lar"}, "Did you mean 'lars'"),
    ({"design_size": None}, "design_size is missing"),
    ({"design_size": 10}, "10 runs for 10 terms"),
    ({"design_size": "30"}, "design_size must be an integer, not '30'"),
    ({"design_size": []}, "design_size is an empty list"),
    ({"design_size": [20, 30, 2e1]}, "design_size holds 20 twice"),
    ({"design_size": [20, "30"]}, "Each of design_size must be an integer"),
    ({"design_size": [20, [30]]}, "Each of design_size must be an integer"),
    ({"design_size": [30, 10]}, "case 'one-10': Least squares needs more runs"),
    ({"replications": 0}, "replications must be greater than or equal to 1, not 0"),
    ({"replications": 2.5}, "replications must be an integer"),
    ({"replications": True}, "replications must be an integer"),
    ({"validation_points": 10**9}, "less than or equal to 10000000"),
    ({"keep_bounds": "no"}, "keep_bounds must be true or false"),
    ({"model": "morris", "degree": 9, "solver": "lars"}, "more than 20,000 terms"),
    ({"q_norm": 2}, "q_norm must be"),
    ({"residuals": "absolut"}, "Did you mean 'absolute'"),
    ({"parameters": {"bb": 1}}, "Did you mean 'b'"),
    ({"parameters": {"b": "x"}}, "parameters.b must be a finite number"),
    ({"parameters": {"noise": -1}}, "a number of 0 or more"),
    ({"model": "borehole", "parameters": {"H_u_max": 1}}, "'H_u' has no range"),
    ({"block_size": 5}, "must be a multiple of tile_replications"),
    ({"reference_points": 8}, "too few to bound level 0.9"),
    ({"decimal": ","}, "decimal must be 'point' or 'comma', not ','"),
    ({"target": "y"}, "target applies to none of the cases"),
    ({"validation_points": 10**7, "tile_points": 10**7, "tile_replications": 4}, "would need"),
]


@pytest.mark.parametrize(("keys", "message"), BAD_KEYS, ids=str)
def test_a_mistake_is_named_with_its_file(tmp_path, keys, message):
    with pytest.raises(InputError, match=f"study.toml.*{re.escape(message)}"):
        load_study(write_study(tmp_path, **keys))


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"a": {}, "b": {"degre": 2}}, "case 'b': Unknown key 'degre'"),
        ({"a": {"inputs": OWN_MODEL["inputs"]}}, "inputs does not apply to a standard model"),
        ({"../a": {}}, "cannot name a folder"),
        ({".cpce": {}}, "cannot name a folder"),
        ({"a.": {}}, "cannot name a folder"),
        ({"noise-0": {"5": {"degree": 1}}}, 'needs quotes: [cases."noise-0.5"]'),
        ({"a": {"penalty": 0.1}}, "penalty belongs to the solver 'lasso'"),
        ({"zarr.json": {}}, "is taken"),
        ({"a": {}, "A": {}}, "is taken"),
        ({"a": {"design_size": [20, 40]}, "a-40": {}}, "Two cases are named 'a-40', as a list"),
        ({"a" * 99: {"design_size": [20]}}, "cannot name a folder"),
    ],
)
def test_a_mistake_in_a_case(tmp_path, cases, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_study(write_study(tmp_path, cases))


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "no case"), ("[case.a]", "Did you mean 'cases'"), ("cases.a = 1", "not a table")],
)
def test_a_file_without_cases(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_study(tmp_path / "study.toml")


def test_an_unknown_study():
    with pytest.raises(InputError, match="Did you mean 'paper'"):
        load_study("papr")
    with pytest.raises(InputError, match=r"absent\.toml does not exist"):
        load_study("absent.toml")


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ("def wave(x): ...", {"inputs": None}, "needs `inputs`"),
        ("def waves(x): ...", {}, "Did you mean 'waves'"),
        ("def wave(x, y): ...", {}, "takes one array"),
        ("def wave(x): ...", {"parameters": {"k": 1}}, "unexpected keyword argument 'k'"),
        ("\nimport no_such_thing", {}, r"ModuleNotFoundError.*model.py, line 2"),
        ("def wave(x:", {}, "SyntaxError"),
        ("raise SystemExit(0)", {}, "SystemExit"),
        ("", {"model": "absent.py:f"}, r"absent\.py does not exist"),
        ("", {"inputs": {"a": {"law": "normal", "mean": 0}}}, "input 'a'.*takes: mean, std"),
    ],
)
def test_a_mistake_in_a_model(tmp_path, source, keys, message):
    study = write_own_study(tmp_path, **keys)
    (tmp_path / "model.py").write_text(source)
    with pytest.raises(InputError, match=message):
        load_study(study)


def test_a_million_runs_of_a_model_are_not_started_in_silence(tmp_path):
    with pytest.warns(CpceWarning, match="runs your model 1,000,000 times"):
        load_study(write_own_study(tmp_path, reference_points=None))


def test_a_case_overrides_the_defaults_and_the_command_line_both(tmp_path):
    cases = {"a": {}, "b": {"degree": 1, "replications": 9, "levels": 0.8, "design_size": 2e1}}
    a, b = load_study(write_study(tmp_path, cases)).cases
    assert (a.recipe.degree, a.replications, a.levels, a.streams) == (2, 6, (0.5, 0.9), "a")
    assert (b.recipe.degree, b.replications, b.levels, b.design_size) == (1, 9, (0.8,), 20)
    assert [case.replications for case in load_study(tmp_path / "study.toml", 4).cases] == [4, 4]


def test_a_list_of_sizes_gives_a_case_for_each(tmp_path):
    table = {"data": str(WORKFLOWS / "heat-sink" / "runs.csv"), "design_size": [50, 150]}
    cases = {"a": {}, "b": {"design_size": [25], "streams": "s"}, "c": {"design_size": 30}}
    keys = {"design_size": [20, 4e1], "methods": ["split"], "degree": 1, "validation_points": None}
    study = load_study(write_study(tmp_path, cases | {"d": table}, **keys))
    assert [(c.name, c.design_size, c.streams, c.validation_points) for c in study.cases] == [
        ("a-20", 20, "a", 1000),
        ("a-40", 40, "a", 1000),
        ("b-25", 25, "s", 1000),
        ("c", 30, "c", 1000),
        ("d-50", 50, "d", 150),
        ("d-150", 150, "d", 50),
    ]
    with pytest.raises(InputError, match=r"'d-150'.* design_size = 150 \+ validation_points = 60"):
        load_study(write_study(tmp_path, {"d": table}, **keys | {"validation_points": 60}))


def test_a_penalty_at_the_top_goes_to_the_cases_with_lasso(tmp_path):
    study = write_study(tmp_path, {"a": {}, "b": {"solver": "lasso"}}, penalty=0.1)
    assert [case.recipe.penalty for case in load_study(study).cases] == [None, 0.1]


def test_a_table_case_passes_over_the_defaults_of_a_model(tmp_path):
    data = {"data": str(WORKFLOWS / "heat-sink" / "runs.csv"), "reference_points": 50}
    study = write_study(tmp_path, {"a": {}, "b": data}, design="sobol", validation_points=None)
    a, b = load_study(study).cases
    assert (a.design, a.validation_points) == ("sobol", 1000)
    assert (b.design, b.model, b.validation_points) == ("random", None, 200 - 50 - 30)


def test_a_table_is_warned_about_repeats_and_values_outside_its_laws(tmp_path):
    rows = [f"{a / 10},{1 + a % 7},{a * a}" for a in range(40)]
    (tmp_path / "runs.csv").write_text("\n".join(["a,b,y", *rows, rows[3], rows[5]]))
    keys = {"model": None, "data": "runs.csv", "methods": ["split"], "validation_points": None}
    with pytest.warns(CpceWarning) as caught:
        (case,) = load_study(write_study(tmp_path, inputs=OWN_MODEL["inputs"], **keys)).cases
    outside, repeats = (str(each.message) for each in caught)
    assert "'a' lies outside its declared distribution in 29 rows, first on line 13" in outside
    assert "left out 2 of 42 rows that repeat an earlier one, the first on line 42" in repeats
    assert (len(case.table), case.validation_points) == (40, 10)


def test_a_table_with_too_few_rows(tmp_path):
    study = write_study(tmp_path, model=None, data=str(WORKFLOWS / "heat-sink" / "runs.csv"))
    with pytest.raises(InputError, match=r"200 complete rows, too few.*reference_points = 500"):
        load_study(study)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding):
    shutil.copytree(WORKFLOWS / "heat-sink", tmp_path / "sink")
    text = (tmp_path / "sink" / "from-model.toml").read_text(encoding="utf-8")
    text = re.sub(r'"(model\.py:\w+|inputs\.toml)"', r"'sink\\\1'", text)
    (tmp_path / "study.toml").write_text(f"# °C\n{text}", encoding=encoding, newline="\r\n")
    for path in (tmp_path / "sink" / name for name in ("model.py", "inputs.toml")):
        path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    found = load_study(tmp_path / "study.toml").cases[0].record()
    clean = load_study(WORKFLOWS / "heat-sink" / "from-model.toml").cases[0].record()
    assert found == clean | {"model": "sink\\model.py:temperature"}


@pytest.mark.parametrize("name", shipped_studies())
def test_a_shipped_study_survives_its_record(name):
    for case in load_study(name).cases:
        assert Case.from_record(case.name, case.record()).record() == case.record()


def test_the_paper_is_at_full_size():
    cases = load_study(WORKFLOWS / "paper.toml").cases
    assert cases == load_study("paper").cases
    assert {case.name: (case.design_size, len(case.terms)) for case in cases} == {
        "ishigami-full": (200, 56),
        "borehole-full": (200, 45),
        "ishigami-sparse": (40, 84),
        "borehole-sparse": (40, 45),
    }
    sizes = {(c.replications, c.validation_points, len(c.levels), len(c.methods)) for c in cases}
    assert sizes == {(100, 1000, 7, 4)}
    assert {case.reference_points for case in cases} == {10**6}


def test_the_template_shows_every_key(tmp_path):
    (path,), _ = write_template(str(tmp_path / "mine"))
    assert load_study(path).name == "mine"
    uncommented = re.sub(r"(?m)^# (?=\[|[\w.]+ = )", "", path.read_text())
    document = tomllib.loads(uncommented)
    shown = {key for table in (document, *document["cases"].values()) for key in table}
    assert shown == {*NAMES, "cases"}


def test_advice_on_a_table_names_keys_that_mend_it(tmp_path):
    rows = [f"{n % 7 + 1},{100 + n}\t{n * n % 31}" for n in range(40)]
    text = "\n".join(["длина\ty", *rows, "9,999\t-999"])
    (tmp_path / "runs.csv").write_text(text, encoding="cp1251")
    keys = {"model": None, "data": "runs.csv", "methods": ["split"], "validation_points": None}
    keys |= {"encoding": "cp1251", "cases": {"a": {}, "b": {}}}
    with pytest.raises(InputError, match="Give the key `decimal` point for the first"):
        load_study(write_study(tmp_path, **keys))
    with pytest.warns(CpceWarning, match="give the key `missing` -999") as caught:
        case, _ = load_study(write_study(tmp_path, decimal="comma", **keys)).cases
    assert len(caught) == 1
    assert (case.input_names, case.table[1].tolist()) == (("длина",), [2.101, 1])
