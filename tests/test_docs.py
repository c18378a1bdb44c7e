"""The manual's examples run and print what it shows, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import manual
from tests.campaign.campaigns import require

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
READER = [sys.executable, "-P", manual.__file__]
ON_A_CLUSTER = DOCS / "tutorials" / "simulator.md"
EXAMPLES = [
    page
    for page in PAGES
    if page != ON_A_CLUSTER and re.search("^```(console|python)$", page.read_text("utf-8"), re.M)
]


def environment():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path, "MPLBACKEND": "Agg"}


def follow(text, folder):
    """In a new interpreter."""
    (folder / "page.md").write_text(text, encoding="utf-8")
    return subprocess.run(
        [*READER, "page.md"],
        cwd=folder,
        env=environment(),
        capture_output=True,
        text=True,
        timeout=manual.MOST_SECONDS,
    )


@pytest.fixture(scope="module")
def follow_in_a_fork():
    """Like `follow`, but the libraries are loaded once for all pages."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(READER, env=environment(), text=True, **pipes) as reader:

        def follow(text, folder):
            (folder / "page.md").write_text(text, encoding="utf-8")
            print(folder / "page.md", file=reader.stdin, flush=True)
            code = int(reader.stdout.readline())
            printed = ((folder / name).read_text("utf-8") for name in ("page.out", "page.err"))
            return subprocess.CompletedProcess(READER, code, *printed)

        yield follow


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, follow_in_a_fork):
    if "apt install ngspice" in (text := page.read_text(encoding="utf-8")):
        require("ngspice")
    for compiler in re.findall(r"^\$ (gcc|gfortran) ", text, re.M):
        require(compiler)
    is_tutorial = page.parent.name == "tutorials"  # Those start from nothing, as a new reader does.
    if not is_tutorial:
        for folder in "workflows", "cluster":
            shutil.copytree(ROOT / folder, tmp_path / folder)
    done = (follow if is_tutorial else follow_in_a_fork)(text, tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_tutorial_on_a_cluster(request, tmp_path):
    require("ngspice")
    page, skipped = ON_A_CLUSTER.read_text(encoding="utf-8"), None
    try:
        request.getfixturevalue("slurm")
    except pytest.skip.Exception as reason:
        page, skipped = page.replace(" --cluster site.toml", ""), reason
    assert page.count("# site.toml\n") == 1
    done = follow(page.replace("# site.toml\n", '# site.toml\ninterface = "lo"\n'), tmp_path)
    assert done.returncode == 0, done.stderr
    if skipped:
        pytest.skip(f"{skipped.msg}, so the tutorial was followed without its cluster")
    assert any((tmp_path / "filter.zarr.logs").iterdir())


@pytest.mark.parametrize("forks", [False, True])
def test_a_page_that_shows_other_output_fails(tmp_path, follow_in_a_fork, forks):
    read = follow_in_a_fork if forks else follow
    page = "```console\n$ echo mean 2.5 of 40\n{}\n```\n"
    page += "```python\nprint(7)\n```\n\n```text\n{}\n```\n"
    assert read(page.format("mean  2.51 of ...", 7), tmp_path).returncode == 0
    for shown in ("mean 3.5 of 40", 7), ("median 2.5 of 40", 7), ("mean 2.5 of 40", 70):
        done = read(page.format(*shown), tmp_path)
        assert done.returncode == 1
        assert "The page shows" in done.stderr


def anchors(page):
    prose = manual.BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_index_lists_every_page():
    index = DOCS / "index.md"
    listed = re.findall(r"^[|-] \[.*?\]\((.*?)\)", index.read_text("utf-8"), re.MULTILINE)
    assert sorted(DOCS / name for name in listed) == sorted(set(DOCS.rglob("*.md")) - {index})
