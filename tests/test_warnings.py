"""Every warning has a stable code, by which programs filter it."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import cpce_flow
from cpce_flow import ConformalPCE
from cpce_flow.errors import CODES, CpceWarning, InputError, warning
from tests.problems import points


def test_the_source_and_the_manual_have_the_same_codes():
    used = {"earlier-release"}
    for path in Path(cpce_flow.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            called = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
            if called in ("warn", "Remark") and isinstance(node.args[0], ast.Constant):
                used.add(node.args[0].value)
    page = Path(__file__).parents[1] / "docs" / "reference" / "warnings.md"
    listed = re.findall(r"^\| `([a-z-]+)` \|", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(used) == sorted(CODES) == sorted(listed)


def test_a_filter_picks_one_code():
    x = np.c_[points(20, 1, 0), np.ones(20)]
    with warnings.catch_warnings(record=True, action="always") as shown:
        warnings.simplefilter("ignore", CpceWarning.of("constant-input"))
        ConformalPCE(degree=1).fit(x, np.zeros(20))
    assert [each.message.code for each in shown] == ["constant-output"]
    assert issubclass(shown[0].category, UserWarning)
    with pytest.raises(InputError, match="Did you mean 'constant-input'"):
        CpceWarning.of("constant-inputs")


def test_a_warning_keeps_its_type_between_processes():
    again = pickle.loads(pickle.dumps(warning("grid", "Some text.")))
    assert pickle.loads(pickle.dumps(type(again))) is type(again)
    assert (type(again), str(again)) == (CpceWarning.of("grid"), "Some text.")
