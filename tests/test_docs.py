"""Runs each page's examples in order. `bash` blocks are left out: they install or take long."""

import re
import shlex
from pathlib import Path

import pytest

from helpers import ROOT
from mec_bench._arguments import make_parser

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.splitlines())
    return [words[1:] for words in lines if words[:1] == ["mec-gym"]]


@each_page
def test_examples_run(page, cli):
    namespace = {}
    for kind, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        if kind == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif kind in ("toml", "csv"):
            Path(text.split()[1]).write_text(text)  # Its first line is "# NAME".
        for words in commands(text):
            if kind == "sh":
                assert cli(words)[0] == 0
            else:
                make_parser().parse_args(words)


@each_page
def test_links_and_cited_tests_exist(page):
    text = page.read_text("utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
