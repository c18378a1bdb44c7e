"""The part of a page on measurements, in a real browser."""

import numpy as np
import pandas as pd
import pytest

from cpce_flow import ConformalPCE
from tests.commands.shell import cpce, json_of, save

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

NAME = "<b>$k$"


def test_the_page_shows_what_infer_prints(tmp_path, visit):
    x = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 3)), columns=[NAME, "c", "load"])
    y = pd.DataFrame({f"v {t}": x.load * (t * x[NAME] + x.c) for t in (1, 2, 3)})
    ConformalPCE().fit(x, y).save(model := tmp_path / "m.zarr")
    tests = pd.DataFrame({"load": [1.2, 1.8], "v 1": [3.25, 4.85], "v 3": [6.85, np.nan]})
    given = save(tests, tmp_path / "t.csv"), "--error", "0.02"
    cpce("report", model, "--measured", *given, "-o", tmp_path / "a.html")
    page = visit(tmp_path / "a.html")
    assert page.inner_text("#measurements .headline").startswith("The model can explain")
    assert page.locator("#measurements img").count() == 4
    name, estimate, *_ = (
        page.locator("#measurements tbody tr").first.locator("> *").all_inner_texts()
    )
    assert (name, estimate) == (NAME, f"{json_of('infer', model, *given)[0]['estimate']:.3f}")

    save(tests.assign(**{"v 3": 68.5}), tmp_path / "t.csv")
    cpce("report", model, "--measured", *given, "-o", tmp_path / "a.html")
    page = visit(tmp_path / "a.html")
    assert page.inner_text("#measurements .headline.no").startswith("No inputs")
    assert "'v 3' in line" in page.inner_text("#measurements .notice")
