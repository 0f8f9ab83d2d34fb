"""Has a release write its folder of fixtures. Those of earlier releases are never written again.

Put a `twin.yaml` and a `training.yaml` into tests/release/COMMIT/files, starting from the last
release's. Add uses of what is new to the files that released_numbers.py imports, and leave the
existing ones as they are: a release's tests run only the uses that it had. Then, with that commit
unpacked in SOURCE:

    PYTHONPATH=SOURCE python tests/release/write.py tests/release/COMMIT
"""

import contextlib
import json
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import released_numbers
import released_surface

import torchrrkf


def write_lines(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def manual_of(source):
    """Its pages, and the methods that its reference takes from the docstrings."""
    pages = [source / "README.md", *source.glob("docs/**/*.md")]
    hooks = runpy.run_path(str(source / "scripts" / "site_hooks.py"))
    methods = [name for value in hooks["exports"]().values() for name in hooks["methods"](value)]
    return "\n".join([*(page.read_text(encoding="utf-8") for page in pages), f"`{methods}`"])


def main(release):
    if (release / "numbers.json").exists():
        sys.exit(f"{release} is written already")
    source = Path(torchrrkf.__file__).parents[1]
    write_lines(release / "surface.json", released_surface.describe(manual_of(source)))
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        with contextlib.chdir(shutil.copytree(release / "files", scratch / "files")):
            shutil.copytree(source / "configs", "configs")
            for write in released_numbers.WRITERS:
                write()
        uses = released_numbers.USES
        numbers = {name: released_numbers.run(name, scratch, scratch) for name in uses}
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(scratch / "files", release / "files", ignore=caches, dirs_exist_ok=True)
    write_lines(release / "numbers.json", numbers)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
