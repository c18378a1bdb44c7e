"""Gradients against finite differences, and exported C against Python, for models of each form."""

import ctypes
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpce_flow import ConformalPCE
from cpce_flow.errors import CpceWarning, InputError
from tests.campaign.campaigns import require
from tests.commands.shell import cpce, refusal
from tests.problems import SYMMETRIC, factorial, points, wavy

pytestmark = pytest.mark.filterwarnings("ignore::cpce_flow.errors.CpceWarning")

STRICT = "-Wall", "-Wextra", "-Werror", "-pedantic"
SANITIZERS = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
# For each point on standard input, it writes the flag, the prediction, the bounds and the gradient.
DRIVER = """
#include <stdio.h>
#include "m.h"
int main(void) {
    static double x[M_INPUTS], out[1 + M_OUTPUTS * (3 + M_INPUTS)];
    while (fread(x, sizeof x, 1, stdin)) {
        m_predict(x, out + 1);
#ifdef M_LEVEL
        out[0] = m_interval(x, out + 1, out + 1 + M_OUTPUTS, out + 1 + 2 * M_OUTPUTS);
#endif
        m_gradient(x, out + 1 + 3 * M_OUTPUTS);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""
X, LAWS = points(24, 3, 0), [SYMMETRIC] * 3
MIXED = [stats.lognorm(0.5), stats.t(3), stats.gumbel_r()]
DRAWN = np.column_stack([law.rvs(30, random_state=k) for k, law in enumerate(MIXED)])
METALS = {"law": "categorical", "values": ["tin", "zinc", "never", "iron"]}


def kinked(x):
    return np.abs(x[:, 0] - x[:, 1] / 2) + np.tanh(x[:, 2])


def curves(x):
    return np.sin(np.outer(2 + x[:, 0], np.linspace(0, 1, 6))) * (2 + x[:, [1]])


def fit(x=X, y=kinked, inputs=None, fitting=(), **settings):
    return ConformalPCE(inputs, **settings).fit(x, y(x) if callable(y) else y, **dict(fitting))


def labelled(**settings):
    x = pd.DataFrame({"a": X[:, 0], "metal": ["tin", "zinc", "iron"] * 8, "b": X[:, 1]})
    y = np.abs(x.a) * x.metal.map({"tin": 1, "zinc": 2, "iron": 4}) + x.b
    return fit(x, y, {"a": SYMMETRIC, "metal": METALS, "b": SYMMETRIC}, **settings)


def with_coarse(**settings):
    def rough(x):
        return np.exp(np.abs(x[:, 0] - x[:, 1]))

    coarse = {"coarse": (x := points(80, 3, 1), rough(x))}
    return fit(y=lambda x: rough(x) ** 1.5 * (3 + x[:, 2]), fitting=coarse, **settings)


def with_crashes(**settings):
    x = np.exp(points(50, 3, 2))
    crashed = (x[:, 0] + x[:, 1] > 3.1) | (np.arange(50) % 12 == 0)
    laws = [stats.loguniform(0.3, 3)] * 3
    return fit(x[~crashed], wavy, laws, {"crashed": x[crashed]}, **settings)


FORMS = {
    "default": fit,
    "tails and warps": lambda: fit(DRAWN, kinked, MIXED),
    "inferred warps": lambda: fit(np.exp(4 * X), lambda x: kinked(np.log(x))),
    "learnt logarithm": lambda: fit(y=lambda x: -np.exp(3 * kinked(x)), inputs=LAWS),
    "fixed logarithm": lambda: fit(y=lambda x: np.exp(curves(x)[:, 3:5]), transform="log"),
    "bayes": lambda: fit(
        points(40, 2, 0),
        lambda x: np.exp(-9 * np.hypot(*x.T)) - 0.1,
        solver="bayes",
        residuals="absolute",
    ),
    "folds": lambda: fit(points(130, 3, 0), inputs=LAWS, lower_tail_share=0.2),
    "groups": lambda: fit(fitting={"groups": np.r_[0:14, 0:6, 0:4]}),
    "calibration runs": lambda: fit(fitting={"calibration": np.arange(24) > 9}),
    "labels": labelled,
    "coarse": with_coarse,
    "reduced": lambda: fit(X[:14], lambda x: np.c_[curves(x), np.ones(14)], reduce=True),
    "reduced grid": lambda: fit(factorial([-1, -0.5, 0, 0.5, 1], 2)[1:], curves, reduce=True),
    "grid": lambda: fit(factorial([-1, 0, 1], 3)[1:], wavy),
    "crashes": with_crashes,
    "collinear and constant": lambda: fit(np.c_[X[:, :2], X[:, 0] - X[:, 1], np.ones(24)]),
    "constant output": lambda: fit(y=np.full(24, 3.0)),
    "constant curve": lambda: fit(y=np.zeros((24, 3)), reduce=True),
    "one side": lambda: fit(solver="lars", lower_tail_share=0),
    "too few runs": lambda: fit(X[:5]),
    "split": lambda: with_coarse(method="split"),
    "jackknife+": lambda: fit(inputs=LAWS, method="jackknife+", solver="ols", degree=2),
    "jackknife+ with labels": lambda: labelled(method="jackknife+", solver="lars"),
    "cv+": lambda: fit(method="cv+", folds=5, residuals="absolute"),
    "full conformal": lambda: fit(DRAWN, kinked, MIXED, method="full-conformal", degree=3),
}


@cache
def fitted(name):
    return FORMS[name]()._model


def probes(model):
    """The runs, mixtures of their values, and points near them, between them and beyond them."""
    runs, rng = model.runs.x, np.random.default_rng(0)
    mixed = rng.permuted(runs[rng.integers(len(runs), size=60)], axis=0)
    moves = rng.normal(size=mixed.shape) * np.geomspace(0.01, 1.5, 60)[:, None]
    moved = np.where(model.region.logarithmic, mixed * np.exp(moves), mixed + runs.std(0) * moves)
    for j, labels in model.inputs.labels.items():
        moved[:, j] = rng.integers(len(labels), size=60)
    return np.vstack([runs, mixed, runs.min(axis=0), moved])


def run(*command, **more):
    done = subprocess.run(list(map(str, command)), capture_output=True, **more)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def compiled(model, folder, level=0.8):
    require("gcc")
    ConformalPCE()._adopt(model).export(folder / "m.c", level)
    (folder / "main.c").write_text(DRIVER)
    run("gcc", "-std=c99", *STRICT, *SANITIZERS, "m.c", "main.c", "-lm", "-o", "m", cwd=folder)

    def call(x):
        count = len(model.runs.outputs)
        out = run(
            folder / "m", input=np.array(x, float).tobytes(), env={"ASAN_OPTIONS": "detect_leaks=0"}
        )
        flags, *rest = np.split(np.frombuffer(out).reshape(len(x), -1), 1 + count * np.arange(4), 1)
        return flags[:, 0], *rest[:3], rest[3].reshape(len(x), count, -1).mT

    return call


def assert_agrees(model, folder):
    x, spread = probes(model), model.runs.y.std(axis=0) + 1e-6
    flags, *values, gradient = compiled(model, folder)(x)
    expected = model.intervals(x, [0.8])
    wanted = [expected.prediction]
    if "m_interval" in (folder / "m.h").read_text("utf-8"):
        wanted += [expected.lower[:, 0], expected.upper[:, 0]]
        np.testing.assert_array_equal(flags, expected.extrapolated)
    for found, own in zip(values, wanted, strict=False):
        np.testing.assert_allclose(found / spread, own / spread, 1e-9, 1e-6, equal_nan=False)
    units = model.runs.x.std(axis=0)[:, None] / spread
    # A tail may start at a run. The derivative jumps there, and rounding picks the side.
    np.testing.assert_allclose(gradient[-60:] * units, model.gradient(x[-60:]) * units, 1e-8, 1e-6)
    return len(wanted) > 1


@pytest.mark.parametrize("name", FORMS)
def test_the_c_agrees_with_python(name, tmp_path):
    assert assert_agrees(fitted(name), tmp_path) == (name != "full conformal")


def test_the_forms_have_the_parts_that_they_are_named_for():
    def surrogate(name):
        return fitted(name).outputs.each[0].surrogate

    assert surrogate("default").parts.process.weights.any()
    assert surrogate("bayes").parts.process.correction.any()
    assert surrogate("learnt logarithm").parts.transform.unit
    assert surrogate("coarse").low_fidelity.parts.process
    assert surrogate("inferred warps").basis.polynomials.transform.any()
    assert np.isfinite(surrogate("tails and warps").basis.polynomials.knots).any()
    assert fitted("collinear and constant").region.relations.size
    assert all(fitted(name).runs.structure.factors.is_grid for name in ("grid", "reduced grid"))
    assert 0 < np.mean(fitted("crashes").crashes.depths(probes(fitted("crashes"))) > 0) < 0.5


@pytest.mark.parametrize("name", FORMS)
def test_the_gradient_agrees_with_finite_differences(name):
    model = fitted(name)
    x, units = probes(model)[-60:], model.runs.x.std(axis=0) + 1e-3
    found, spread = model.gradient(x), model.runs.y.std(axis=0) + 1e-3
    for j, unit in enumerate(np.eye(x.shape[1])):
        if j in model.inputs.labels:
            assert np.isnan(found[:, j]).all()
            continue
        step = 1e-5 * np.minimum(units[j], np.abs(x[:, [j]]) + 0.01)
        change = (model.predict(x + step * unit) - model.predict(x - step * unit)) / (2 * step)
        np.testing.assert_allclose(
            found[:, j] * units[j] / spread, change * units[j] / spread, 1e-4, 1e-4
        )


def test_the_gradient_has_the_models_inputs_last():
    x = pd.DataFrame(X, columns=["a", "b", "c"])
    slopes = np.array([[1, 2, 3], [0, -1, 5]])
    np.testing.assert_allclose(
        fit(x, X @ slopes.T).gradient(x.iloc[:4, ::-1]), [slopes] * 4, atol=1e-7
    )
    np.testing.assert_allclose(fit(x, X @ slopes[0]).gradient(x[:4]), [slopes[0]] * 4, atol=1e-7)


@pytest.mark.parametrize(
    ("archive", "name"), [("1.zip", "default"), ("2.tar.xz", "reduced"), ("2.tar.xz", "labels")]
)
def test_a_released_model_is_exported_too(archive, name, tmp_path):
    only_data = {"filter": "data"} if ".tar" in archive else {}
    shutil.unpack_archive(
        Path(__file__).parent / "fixtures" / f"models-format-{archive}", tmp_path, **only_data
    )
    assert assert_agrees(ConformalPCE.load(tmp_path / f"{name}.zarr")._model, tmp_path)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        (
            "labels",
            [[0, -1, 0], [0, 4, 0], [0, 0.5, 0], [0, 1e300, 0], [np.nan, 0, 0], [0, 0, np.inf]],
        ),
        ("tails and warps", [[0, 0, 0], [-1, 0, 0]]),
        ("jackknife+", [[1e200, 1e200, 0]]),
    ],
)
def test_an_invalid_point_gives_nothing_but_nan(name, x, tmp_path):
    flags, *values = compiled(fitted(name), tmp_path)(x)
    assert (flags == -1).all()
    assert all(np.isnan(each).all() for each in values)


def test_the_comment_tells_what_a_caller_needs_and_names_stay_text(tmp_path):
    names = ["*/ int oops; /*/", "a??/\nb\\", "größe\u202e"]
    laws = [
        {"law": "uniform", "lower": -1, "upper": 1, "unit": "m*/s"},
        METALS | {"values": ["*/", "x\\"]},
        SYMMETRIC,
    ]
    x = pd.DataFrame(dict(zip(names, [X[:, 0], ["*/", "x\\"] * 12, X[:, 2]], strict=True)))
    model = fit(x, pd.Series(wavy(X), name="{{ 1 }} */"), dict(zip(names, laws, strict=True)))
    assert assert_agrees(model._model, tmp_path)
    for name in "m.c", "m.h":
        comment = " ".join((tmp_path / name).read_text("utf-8").partition("*/")[0].split("\n * "))
        assert rf"x[0]  '*\/ int oops; /\*\/' in 'm*\/s': {X[:, 0].min()} to" in comment
        assert r"0 for '*\/', 1 for 'x\\'" in comment
        assert r"'größe\u202e'" in comment
        assert "level 0.8 covers about 0.8 on average and at least 0.6" in comment


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("one side", "Only the upper one is a bound."),
        ("grid", "at the levels -1.0, 0.0, 1.0"),
        ("collinear and constant", "always 1.0"),
        ("constant output", "The intervals have level 0.9."),
    ],
)
def test_the_comment_says_what_is_unusual_and_an_optimising_compiler_is_content(
    name, words, tmp_path
):
    require("gcc")
    ConformalPCE()._adopt(fitted(name)).export(tmp_path / "m.c")
    assert words in (tmp_path / "m.h").read_text("utf-8").replace("\n * ", " ")
    run("gcc", "-std=c99", *STRICT, "-O2", "-c", "m.c", cwd=tmp_path)


def test_labels_that_look_like_other_codes_are_warned_of(tmp_path):
    x, bolts = np.c_[X[:, 0], [1, 2, 3] * 8], {"law": "categorical", "values": [1, 2, 3]}
    with pytest.warns(CpceWarning.of("labels"), match="0 for '1', 1 for '2'"):
        fit(x, x.sum(axis=1), [SYMMETRIC, bolts], method="split").export(tmp_path / "m.c")


def test_a_method_without_an_interval_says_why(tmp_path):
    with pytest.warns(CpceWarning.of("no-interval"), match="fits again for each new point"):
        ConformalPCE()._adopt(fitted("full conformal")).export(tmp_path / "m.c")
    assert "There is no interval, because" in (tmp_path / "m.h").read_text("utf-8")


CALLERS = {
    "g++": (
        "main.cpp",
        """#include <cstdio>
        #include "my-beam.h"
        int main() {
            double x[] = {0.1, 0.2, 0.3}, y, lower, upper, slopes[MY_BEAM_INPUTS];
            int flag = my_beam_interval(x, &y, &lower, &upper);
            my_beam_gradient(x, slopes);
            std::printf("%d %.17g %.17g %.17g %.17g", flag, y, lower, upper, slopes[2]);
        }
        """,
    ),
    "gfortran": (
        "main.f90",
        """use, intrinsic :: iso_c_binding
        implicit none
        interface
          integer(c_int) function my_beam_interval(x, y, lower, upper) bind(c)
            import
            real(c_double) :: x(*), y(*), lower(*), upper(*)
          end function
          subroutine my_beam_gradient(x, dy_dx) bind(c)
            import
            real(c_double) :: x(*), dy_dx(*)
          end subroutine
        end interface
        real(c_double) :: x(3) = [0.1d0, 0.2d0, 0.3d0], y(1), lower(1), upper(1), slopes(3, 1)
        integer :: flag
        flag = my_beam_interval(x, y, lower, upper)
        call my_beam_gradient(x, slopes)
        print *, flag, y, lower, upper, slopes(3, 1)
        end
        """,
    ),
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """The default form, through the command and an optimising compiler."""
    require("gcc")
    folder = tmp_path_factory.mktemp("library")
    ConformalPCE()._adopt(fitted("default")).save(folder / "m.zarr")
    cpce("export", folder / "m.zarr", "-o", folder / "my-beam.c")
    run("gcc", "-std=c99", *STRICT, "-O2", "-fPIC", "-c", "my-beam.c", cwd=folder)
    return folder


@pytest.mark.parametrize("compiler", CALLERS)
def test_other_languages_call_it(library, compiler):
    require(compiler)
    name, source = CALLERS[compiler]
    (library / name).write_text(source)
    run(compiler, *STRICT, name, "my-beam.o", "-o", "caller", cwd=library)
    x = np.array([[0.1, 0.2, 0.3]])
    expected = (
        0,
        *map(np.ravel, fitted("default").intervals(x, [0.9])[:3]),
        fitted("default").gradient(x)[0, 2],
    )
    np.testing.assert_allclose(
        np.array(run(library / "caller").split(), float), np.hstack(expected), atol=1e-8
    )


def test_it_has_no_state_and_needs_only_libm(library):
    symbols = [line.split()[-2:] for line in run("nm", library / "my-beam.o").decode().splitlines()]
    assert not [name for kind, name in symbols if kind in "bBC"]
    needed = {name for kind, name in symbols if kind == "U" and not name.startswith("_")}
    mathematics = "asinh cos cosh exp floor fmax fmin hypot log sin sincos sinh sqrt".split()  # noqa: SIM905
    assert needed <= {*mathematics, "memcpy", "memset"}
    run("gcc", "-shared", "my-beam.o", "-lm", "-o", "beam.so", cwd=library)
    interval = ctypes.CDLL(str(library / "beam.so")).my_beam_interval

    def call(x):
        out = np.empty((3, 1))
        interval(x.ctypes, *(row.ctypes for row in out))
        return out

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            list(pool.map(call, x := points(500, 3, 1))), list(map(call, x))
        )


def test_it_replaces_only_its_own_files(library, tmp_path):
    model, mine = ConformalPCE.load(library / "m.zarr"), tmp_path / "fin.h"
    mine.write_text("int mine;")
    with pytest.raises(InputError, match="is no earlier export"):
        model.export(tmp_path / "fin.c")
    assert "--force" in refusal("export", library / "m.zarr", "-o", tmp_path / "fin.c")
    assert (mine.read_text(), [*tmp_path.iterdir()]) == ("int mine;", [mine])
    cpce("export", library / "m.zarr", "-o", tmp_path / "fin.c", "--force")
    model.export(tmp_path / "fin.c", 0.5)
    assert "#define FIN_LEVEL 0.5\n" in mine.read_text("utf-8")
    for name in "2nd.c", "beam.cpp", 'a"b.c':
        assert "such as beam.c" in refusal("export", library / "m.zarr", "-o", tmp_path / name)
    assert "Did you mean 0.9" in refusal(
        "export", library / "m.zarr", "-o", tmp_path / "a.c", "--level", 90
    )
    assert "Cannot write" in refusal("export", library / "m.zarr", "-o", tmp_path / "no" / "a.c")
