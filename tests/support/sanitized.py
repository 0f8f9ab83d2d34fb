"""For scripts/sanitize: builds each source by CXX, and as a plugin sees that those builds run.

The package passes over a compiler that fails, and does without a library that it cannot build. Here
either would let the tests pass with nothing checked.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

_ran, _declared = set(), set()


def built_by_cxx(source):
    from torchrrkf.runtime import building, compilers

    if ignored := compilers.find_compiler().ignored:
        raise RuntimeError(ignored)
    built = building.build(source)
    if built.library is None or built.trouble or built.notes:
        raise RuntimeError(f"{source.name}: {built.trouble or '; '.join(built.notes)}")


def pytest_addoption(parser):
    parser.addoption("--every-kernel", action="store_true", help="fail unless each has run")


@pytest.fixture(autouse=True, scope="session")
def _watch_the_kernels():
    from torchrrkf.doctor.installation import sources
    from torchrrkf.linalg import native
    from torchrrkf.runtime.native.calling import C_TYPES, NativeKernel

    for source in sources():
        library = native.library(source.stem)
        # A symbol is looked for only in the library and in those that it is linked to.
        if not all(hasattr(library, s) for s in ("__asan_init", "__ubsan_handle_add_overflow")):
            pytest.exit(f"{source.name} is not built with the sanitizers", 1)
    prepare = NativeKernel._prepare

    def noting(kernel, arguments):
        prepared = prepare(kernel, arguments)
        # Those tests call each kernel directly, and so say nothing of a fall-back.
        if "test_calling.py" not in os.environ.get("PYTEST_CURRENT_TEST", ""):
            _ran.add(f"{kernel.source}.{prepared.function.__name__}")
        return prepared

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NativeKernel, "_prepare", noting)
        yield
    _declared.update(f"{k}_{kind}" for k in NativeKernel.declared for kind in C_TYPES.values())


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    ran, declared = getattr(node, "workeroutput", {}).get("kernels", ((), ()))
    _ran.update(ran), _declared.update(declared)


def pytest_sessionfinish(session):
    config = session.config
    if hasattr(config, "workeroutput"):
        config.workeroutput["kernels"] = list(_ran), list(_declared)
    elif config.getoption("--every-kernel") and session.exitstatus == 0:
        print(f"\n{len(_ran & _declared)} of {len(_declared)} kernels ran under the sanitizers.")
        if missing := sorted(_declared - _ran):
            print(f"No test reached {', '.join(missing)}.")
            session.exitstatus = 1


if __name__ == "__main__":
    from torchrrkf.doctor.installation import sources

    list(ThreadPoolExecutor(int(sys.argv[1])).map(built_by_cxx, sources()))
