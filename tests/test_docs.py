"""The examples of the README and the docs run, and the pages are in step with the code."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, long, slow

import jaxdg as dg
from jaxdg.cli import main

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
FIRST = {"README", "guide", "files"}  # the pages whose examples run in CI


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxdg ")]


@pytest.mark.filterwarnings("ignore:.*unreliable:RuntimeWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=slow if p.stem in FIRST else long)
        for p in PAGES
        if blocks(p, "python")
    ],
    ids=lambda p: p.name,
)
def test_examples_run(page, capsys):
    Path("docs").symlink_to(ROOT / "docs")
    Path("example.py").write_text("\n".join(blocks(page, "python")))
    runpy.run_path("example.py")
    for arguments in commands(page):
        assert main(arguments) == 0
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b(?!\]\n \[)", printed)  # a first order is NaN


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_api_reference_is_current_and_whole():
    api = runpy.run_path(str(ROOT / "scripts/manual/api.py"))
    assert api["page"]() == (ROOT / "docs/api.md").read_text(), "run scripts/manual/api.py"
    assert {*" ".join(api["SECTIONS"].values()).split(), "problems"} == set(dg.__all__)
