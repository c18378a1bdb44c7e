"""What an installed copy does at start-up."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import cpce_flow

HEAVY = {"numpy", "scipy", "numba", "pandas", "xarray", "zarr", "dask", "sklearn", "matplotlib"}
HELP = """
import sys
from cpce_flow.cli import main
main(["--help"], standalone_mode=False)
print(*sys.modules)
"""
SELECT = """
import numpy as np
from cpce_flow.conformal.selection import order_statistics
print(order_statistics(np.arange(1000.0)[None, ::-1], np.array([8])).item())
"""
# The libraries are loaded first, since their builds for Linux may need what is then hidden.
WITHOUT_UNIX = """
import os, signal, sys
import joblib, matplotlib.figure, numba, pandas, psutil, scipy.stats, sklearn.base, xarray, zarr
joblib.parallel_config(n_jobs=1)
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"]))
for name in "fork getuid killpg setsid statvfs O_DIRECTORY O_NOFOLLOW O_NONBLOCK".split():
    delattr(os, name)
for name in "SIGALRM SIGCHLD SIGHUP SIGKILL SIGPIPE SIGUSR1 pthread_sigmask".split():
    delattr(signal, name)
from cpce_flow.cli import main
for command in sys.stdin:
    main(command.split(), standalone_mode=False)
"""


def python(program, **options):
    command = [sys.executable, "-c", program]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options)


def test_help_imports_no_numerical_library():
    words = set(python(HELP).stdout.split())
    assert {"predict", "submit", "cpce_flow.cli.report"} <= words
    assert not words & HEAVY


def test_predict_loads_only_the_libraries_that_it_needs(tmp_path):
    x = np.random.default_rng(0).uniform(size=(8, 2))
    cpce_flow.ConformalPCE([stats.uniform()] * 2).fit(x, x[:, 0] ** 2).save(tmp_path / "model")
    np.savetxt(tmp_path / "points.csv", x, delimiter=",")
    program = HELP.replace('"--help"', '"predict", "model", "points.csv", "--level", "0.5"')
    words = set(python(program, cwd=tmp_path).stdout.split())
    assert "cpce_flow.conformal.adaptive" in words
    assert not words & {"pandas", "xarray", "dask", "sklearn", "joblib"}
    assert not words & {"scipy.stats", "scipy.optimize", "scipy.special"}


def test_a_campaign_without_a_goal_does_not_load_the_compiler():
    words = python("import sys, cpce_flow.campaign.run; print(*sys.modules)").stdout.split()
    assert "cpce_flow.campaign.run" in words
    assert "numba" not in words


def test_help_groups_every_command_by_job():
    text = python(HELP).stdout
    jobs = re.findall(r"^(\w[\w ,]+):\n((?:  .*\n)+)", text.partition("--help  ")[2], re.MULTILINE)
    listed = {job: re.findall(r"^  (\w+)", lines, re.MULTILINE) for job, lines in jobs}
    assert listed["Fit a model, and check it"] == ["fit", "validate", "describe"]
    modules = {path.stem for path in Path(cpce_flow.__file__).with_name("cli").glob("[a-z]*.py")}
    assert sorted(name for own in listed.values() for name in own) == sorted(modules - {"options"})


def test_the_commands_on_tables_need_nothing_that_only_unix_has(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "workflows" / "heat-sink", tmp_path / "example")
    commands = [
        "fit first-40.csv --inputs inputs.toml -o model.zarr",
        "predict model.zarr points.csv -o intervals.csv",
        "propagate model.zarr --above 95",
        "export model.zarr -o sink.c",
        "report model.zarr -o report.html",
    ]
    done = python(WITHOUT_UNIX, cwd=tmp_path / "example", input="\n".join(commands))
    assert "probability above 95" in done.stdout
    assert {"intervals.csv", "sink.c", "report.html"} <= {
        path.name for path in tmp_path.glob("*/*")
    }


def test_the_public_names():
    public = [name for name in dir(cpce_flow) if not name.startswith("_")]
    assert public == ["ConformalPCE", "open_study", "run_campaign", "run_study"]
    assert all(callable(getattr(cpce_flow, name)) for name in public)


def test_compilation_is_announced_and_happens_once_from_a_read_only_install(tmp_path):
    package = tmp_path / "cpce_flow"
    shutil.copytree(
        Path(cpce_flow.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "conformal" / "__pycache__").touch()  # A file in the way stops even root.
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run(cache):
        homes = {"HOME": str(cache), "XDG_CACHE_HOME": str(cache)}
        done = python(SELECT, cwd=tmp_path, env=environment | homes)
        assert done.stdout.strip() == "7.0"
        return done.stderr

    assert run(tmp_path / "cache").count("Compiling") == 1
    assert run(tmp_path / "cache") == ""
    with (package / "surrogate" / "kernels" / "products.py").open("a") as other_kernels:
        other_kernels.write("# An upgrade.\n")
    assert "Compiling" in run(tmp_path / "cache")
    assert "set NUMBA_CACHE_DIR" in run(package / "errors.py" / "no folder")


def test_results_in_a_pipe_are_utf_8_whatever_the_code_page(tmp_path):
    rows = "".join(f"{k},{k * k}\n" for k in range(8))
    (tmp_path / "runs.csv").write_text(f"x,σ\n{rows}", encoding="utf-8")
    command = [sys.executable, "-m", "cpce_flow", "fit", "runs.csv", "--solver", "ols", "-o", "m"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert "σ" in done.stdout.decode("utf-8")
