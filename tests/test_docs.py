"""The manual's examples run, its links lead somewhere, and its reference has all that is exported.

`scripts/site` checks the rest, as it builds the site.
"""

import importlib
import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from torchrrkf.cli.main import main

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").rglob("*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]
MODULES = [
    "",
    ".filters",
    ".steps",
    ".models",
    ".reduction",
    ".io",
    ".experiments",
    ".assimilation",
    ".training",
    ".testing",
]


def name_of(page):
    return page.relative_to(TOP).as_posix()


def blocks(page):
    """The language and the text of each block of code."""
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def decimals(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text)]


@pytest.mark.parametrize("page", [p for p in PAGES if "python" in dict(blocks(p))], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """A tutorial's commands run too, and each block prints the numbers that are shown after it."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    names, printed = {"__name__": "example"}, ""
    for language, text in blocks(page):
        if "from dapper" in text and not importlib.util.find_spec("dapper"):
            continue  # An optional peer.
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif page in TUTORIALS and text.startswith("torchrrkf "):
            main(shlex.split(text)[1:])
        elif page in TUTORIALS and language == "text":
            assert decimals(printed) == pytest.approx(decimals(text), rel=0.05, abs=0.01)
        printed = capsys.readouterr().out
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_in_the_repository(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```|`[^`\n]*`", "code", text, flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor and target.parent.name != "reference":  # The site makes those headings.
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_pages_that_the_package_names_exist():
    sources = " ".join(path.read_text(encoding="utf-8") for path in TOP.glob("torchrrkf/**/*.py"))
    assert set(re.findall(r"docs/[\w/-]+\.md", sources)) <= set(map(name_of, PAGES))


@pytest.mark.parametrize("module", [*MODULES, ".warnings"])
def test_every_public_module_is_in_the_reference(module):
    pages = [page.read_text(encoding="utf-8") for page in TOP.glob("docs/reference/*.md")]
    assert f"<!-- exports of torchrrkf{module} -->" in "".join(pages)


@pytest.mark.parametrize("module", MODULES)
def test_every_export_can_be_used_from_its_docstring(module):
    exports = importlib.import_module(f"torchrrkf{module}")
    for name in exports.__all__:
        if callable(export := getattr(exports, name)):
            parameters = inspect.signature(export).parameters.values()
            named = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
            undocumented = [p for p in named if p[0] != "_" and f"{p}:" not in export.__doc__]
            assert export.__doc__.count("\n") >= 3 and not undocumented, name
