"""The manual's examples run, in order, and its links and lists are true."""

import re
import shlex
from pathlib import Path

import pytest
import tifffile
from support import command, small

import pchem_jax as pj
from pchem_jax.simulation.settings import NAMES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES
}


@pytest.mark.parametrize("name", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("stack.tif", small()[0].stack)
    tifffile.imwrite("dark.tif", small()[0].dark)
    if not any("-o maps" in code and "characterize" in code for _, code in EXAMPLES[name]):
        pj.characterize("stack.tif", dark="dark.tif", output="maps")
    names, ran = {}, 0
    for language, code in EXAMPLES[name]:
        if language == "python":
            exec(code, names)
            ran += 1
        for line in re.findall(r"^pchem-jax (.*)", code, re.MULTILINE):
            done = command(*shlex.split(line, comments=True))
            assert done.code == 0, (line, done.err)
            ran += 1
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_flag_and_setting_is_documented():
    outputs, configuration = (
        (ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in ("outputs", "configuration")
    )
    assert [flag for flag in pj.Status if f"| {flag.value} | `{flag.name}` |" not in outputs] == []
    assert [name for name in NAMES if f"`{name}`" not in configuration] == []
