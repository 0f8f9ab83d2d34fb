"""What MkDocs adds to the manual: the home page, the reference, and links to it.

A page asks for a module's exports with `<!-- exports of MODULE -->`, and for the help of all
commands with `<!-- commands -->`.
"""

import contextlib
import importlib
import inspect
import io
import os
import re
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import griffe
from mkdocs.structure.files import File, Files

TOP = Path(__file__).parents[1]
EXPORTS = re.compile(r"<!-- exports of (\S+) -->")
# Many methods without an underscore are internal. The reference has those whose docstring has
# arguments or a result, those that the class's docstring names, and these.
ALSO_PUBLIC = re.compile(
    "basis|centres|coordinates|detach|explained_variance|factor|flatten|from_dict|mean"
    "|mean_operator|memory_estimate|noise|reset|scale|to_dict|unflatten|wind|with_placeless"
)


def on_files(files: Files, config: Any) -> Files:
    """The README is the home page."""
    home = (TOP / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if not page.file.src_uri.startswith("reference/"):
        return with_links(markdown)
    page.meta["search"] = {"boost": 0.3}  # A search should find the guides first.
    markdown = EXPORTS.sub(lambda found: reference(found[1]), markdown)
    return re.sub("<!-- commands -->", lambda _: commands(), markdown)


@cache
def exports() -> dict[str, Any]:
    """All that the reference shows, by full name. What is exported twice has its first name."""
    found: dict[str, Any] = {}
    for page in sorted((TOP / "docs" / "reference").glob("*.md")):
        for path in EXPORTS.findall(page.read_text(encoding="utf-8")):
            module = importlib.import_module(path)
            own = [k for k, v in vars(module).items() if getattr(v, "__module__", None) == path]
            for name in sorted(getattr(module, "__all__", own), key=str.lower):
                value = getattr(module, name)
                if not (name[0] == "_" or inspect.ismodule(value) or value in found.values()):
                    found[f"{path}.{name}"] = value
    return found


def reference(module: str) -> str:
    """A directive of mkdocstrings for each export of `module`."""
    return "\n".join(
        f"::: {path}\n    options: {{members: {names}, inherited_members: {names}}}\n"
        for path, value in exports().items()
        if path.rpartition(".")[0] == module
        for names in [methods(value)]
    )


def methods(value: Any) -> list[str]:
    """Those of a class, and those that it inherits from bases which have no entry of their own."""
    found: dict[str, Any] = {}
    for base in getattr(value, "__mro__", ()):
        if base is not value and base in exports().values():
            break
        if base.__module__.startswith("torchrrkf."):
            found |= {name: getattr(value, name) for name in vars(base) if name[0] != "_"}
    named = re.findall(r"`\.?(\w+)[`(]", value.__doc__ or "")
    return [
        name
        for name, member in found.items()
        if (inspect.isroutine(member) or isinstance(member, property)) and member.__doc__
        if name in named
        or ALSO_PUBLIC.fullmatch(name)
        or re.search(r"(Args|Returns):\n", member.__doc__)
    ]


def commands() -> str:
    from torchrrkf.cli.main import main

    def help_of(*command: str) -> str:
        with (
            mock.patch.dict(os.environ, COLUMNS="92"),
            contextlib.redirect_stdout(io.StringIO()) as printed,
            contextlib.suppress(SystemExit),
        ):
            main([*command, "--help"])
        return f"```text\n{printed.getvalue()}```\n"

    overview = help_of()
    names = re.findall(r"^  (\w+) ", overview, re.MULTILINE)
    return "\n".join([overview, *(f"## {name}\n\n{help_of(name)}" for name in names)])


def with_links(markdown: str) -> str:
    """Links the first mention of each class or `rk.` name to its entry in the reference."""
    unlinked = {path.rpartition(".")[2]: path for path in exports()}

    def link(found: re.Match[str]) -> str:
        name = re.fullmatch(r"rk\.(?:\w+\.)?(\w+)|([A-Z]\w+)", found["code"] or "")
        path = name and unlinked.pop(name[1] or name[2], None)
        return f"[{found[0]}][{path}]" if path else found[0]

    left_alone = r"^```(?s:.*?)^```|^#.*|\[[^\]]*\]\("  # code blocks, headings and links
    return re.sub(rf"{left_alone}|`(?P<code>[^`\n]+)`", link, markdown, flags=re.MULTILINE)


class ShapesAsCode(griffe.Extension):
    """Markdown would take the stars of two shapes such as (*batch, n) for emphasis."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"`[^`]*`|(\([^()`]*\*batch[^()`]*\))",
                lambda found: f"`{found[1]}`" if found[1] else found[0],
                obj.docstring.value,
            )
