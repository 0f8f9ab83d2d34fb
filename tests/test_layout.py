"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

TOP = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(TOP).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (TOP / "torchrrkf").rglob("*.py")
}


def imported_by(path):
    """Also what is imported inside a function, or for type checking alone."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)


def test_no_files_import_each_other_in_a_circle():
    graph = {name: set(imported_by(path)) & SOURCES.keys() for name, path in SOURCES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_no_folder_holds_more_than_18_files():
    code = [*SOURCES.values(), *(TOP / "tests").rglob("*.py"), *(TOP / "scripts").rglob("*.py")]
    assert not {k: n for k, n in Counter(path.parent for path in code).items() if n > 18}


def test_the_tests_mirror_the_package():
    package, tests = (
        {path.parent.name for path in (TOP / top).glob("*/*.py")} for top in ("torchrrkf", "tests")
    )
    # The released names are tested with the rest of the release.
    assert tests - {"support", "release"} == package - {"experiments"}


def test_only_the_runtime_knows_the_machine():
    machine = (
        r"\btorch(\.\w+)*\._[A-Za-z]|_orig_mod|\broom\(|mallopt|cpu_count|_num_threads|\.CDLL\("
    )
    outside = [path for name, path in SOURCES.items() if ".runtime" not in name]
    assert not [path for path in outside if re.search(machine, path.read_text(encoding="utf-8"))]


def test_a_class_name_has_one_meaning():
    text = "\n".join(path.read_text(encoding="utf-8") for path in SOURCES.values())
    names = Counter(re.findall(r"^class (\w+)", text, re.MULTILINE))
    assert not [name for name, count in names.items() if count > 1]


def test_every_warning_has_a_category():
    """`torchrrkf.warnings.warn` takes none without one."""
    plain = r"^import warnings$.*\bwarnings\.warn\(|^from warnings import"
    others = [path for name, path in SOURCES.items() if name != "torchrrkf.warnings"]
    assert not [path for path in others if re.search(plain, path.read_text("utf-8"), re.M | re.S)]


def test_only_one_file_hands_pointers_to_the_kernels():
    def users(pattern):
        return {
            name for name, path in SOURCES.items() if re.search(pattern, path.read_text("utf-8"))
        }

    calling, pages = "torchrrkf.runtime.native.calling", "torchrrkf.runtime.pages"
    # The others load libraries, or call the C library and OpenMP.
    system = {pages, *(f"torchrrkf.runtime.{name}" for name in ("building", "openmp", "sharing"))}
    assert users(r"\bctypes\b|\bcffi\b") <= {calling, *system}
    assert users(r"data_ptr\(") == {calling, pages, "torchrrkf.runtime.memory"}
    assert users(r"load_library\(") == {"torchrrkf.runtime.building", "torchrrkf.linalg.native"}
    assert not users(r"\blibrary\([^()]*\)[.\[]|getattr\([\w.]*library\(")


def test_the_engine_knows_the_parts_by_their_bases():
    imported = {m for name, path in SOURCES.items() if ".engine" in name for m in imported_by(path)}
    parts = {name for name in imported if re.match(r"torchrrkf\.steps\.\w+\.", name)}
    assert {name.rpartition(".")[2] for name in parts} <= {"base", "open"}
