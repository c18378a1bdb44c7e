"""Follows a page of the manual as its reader would: `python manual.py PAGE`, in a scratch folder.

Its fenced blocks are taken in order:

- `console`: each line after `$` is run, and must print the lines that are shown below it.
- `python`: is run, with the variables of the earlier ones. It must print a `text` block that
  comes straight after it.
- `toml`, `py`, `c` or `fortran` whose first line is a comment with a file's name: is saved
  under that name.
- `sh` that is just `pip install ./FOLDER`: puts that folder on Python's path, and installs nothing.

A page may leave out lines, and `...` stands for any part of one. The last digits differ between
processors, so numbers need only be near those shown.

Without a page, it loads the large libraries once, and then follows each page that standard input
names in a fork of itself. It prints the exit code of each, and leaves the output beside the page.
"""

import contextlib
import io
import math
import os
import re
import shlex
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
LIBRARIES = "distributed", "numba", "pandas", "scipy.stats", "sklearn.base", "xarray", "zarr"
MOST_SECONDS = 600


def agrees(shown, printed):
    shown, printed = (" ".join(re.sub("---+", "-", line).split()) for line in (shown, printed))
    parts = re.split(NUMBER, shown)
    words = (re.escape(part).replace(re.escape("..."), ".*?") for part in parts[::2])
    found = re.fullmatch(NUMBER.join(words), printed)
    return bool(found) and all(map(near, parts[1::2], found.groups()))


def near(shown, printed):
    """Within a fifth, or within the last digit of a small number such as 0.001."""
    digit = 10.0 ** -len(shown.partition(".")[2]) if re.fullmatch(r"-?0\.\d+", shown) else 0
    return math.isclose(float(shown), float(printed), rel_tol=0.2, abs_tol=1.5 * digit)


def first_missing(shown, printed):
    lines = iter(printed.splitlines())
    wanted = (line for line in shown.splitlines() if line.strip() not in ("", "..."))
    return next((line for line in wanted if not any(agrees(line, each) for each in lines)), None)


def run_command(command):
    if command.startswith("cpce ") and not re.search(r"[|<>&;$*]", command):
        from click.testing import CliRunner  # A process for each would mostly load libraries.

        from cpce_flow.cli import main

        result = CliRunner().invoke(main, shlex.split(command)[1:], catch_exceptions=False)
        code, printed = result.exit_code, result.output
    else:
        shell = ["bash", "-eo", "pipefail", "-c", command]
        done = subprocess.run(shell, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        code, printed = done.returncode, done.stdout
    if code:
        sys.exit(f"{command}\nended with {code}:\n{printed}")
    return printed


def steps(page):
    """Takes each, and yields it with what the page shows and what it printed."""
    variables = {"__name__": "__main__"}
    for kind, text, shown in BLOCK.findall(page):
        if kind == "console":
            for step in re.split(r"^\$ ", text.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
                command, _, below = step.partition("\n")
                yield command, below, run_command(command)
        elif kind == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(text, variables)
            yield text, shown, printed.getvalue()
        elif name := re.match(r"(?:#|//|!) (\S+\.(toml|py|c|f90))\n", text):
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(name[1]).write_text(text, encoding="utf-8")
        elif name := re.fullmatch(r"pip install (\./\S+)\n", text):
            sys.path.append(str(Path(name[1]).resolve(strict=True)))


def forked_page():
    """Returns in each fork, with its page. This package is not yet imported there."""
    for name in LIBRARIES:
        import_module(name)
    while line := sys.stdin.readline():
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        page = Path(line.removesuffix("\n"))
        os.chdir(page.parent)
        for number, name in enumerate((os.devnull, "page.out", "page.err")):
            os.dup2(os.open(name, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o644), number)
        signal.alarm(MOST_SECONDS)
        return page
    sys.exit()


if __name__ == "__main__":
    page, faults = Path(sys.argv[1]) if sys.argv[1:] else forked_page(), []
    for step, shown, printed in steps(page.read_text(encoding="utf-8")):
        print(f"$ {step}\n{printed}")
        if line := first_missing(shown, printed):
            faults.append(f"The page shows\n{line}\nbut\n{step}\nprinted\n{printed}")
    sys.exit("\n".join(faults) or None)
