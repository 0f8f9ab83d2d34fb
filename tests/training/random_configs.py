"""Loads checkpoints with random configs under an audit hook, and prints what they did.

Each config grows a step at a time, and keeps the steps that loaded, so that it gets deep. The hook
stops what it reports. Run it in an empty folder that holds the `own_parts.py` of test_guard.py.
"""

import json
import os
import random
import sys
import warnings
from contextlib import suppress

import torch

from torchrrkf.config.building import Builder
from torchrrkf.training import checkpoints, listed, load_filter
from torchrrkf.training.guard import GuardedBuilder

CHANGES = ("os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.link", "os.symlink", "os.truncate")
STARTS = ("subprocess.", "os.system", "os.exec", "os.fork", "os.posix_spawn", "os.spawn", "socket.")
FOREIGN = (
    *("os.mkdir", "os.system", "subprocess.run", "numpy.savetxt", "numpy.save", "colorsys.hls"),
    *("wave.open", "rk.cli.trainer.run", "torchrrkf.models.outside.os.mkdir", "pandas.read_csv"),
    *("operator.methodcaller", "functools.partial", "ExternalProgram", "NumPyModel"),
    *(f"own_parts.{name}" for name in ("export", "tidy", "mkdir", "Path", "Program")),
)
USUAL = (
    *("System", "Gaussian", "TimeVarying", "StateDependent", "Learned", "PerState", "simulate"),
    *("numpy.array", "torch.tensor", "operator.getitem", "operator.add", "torch.nn.Sequential"),
    *("own_parts.Net", "own_parts.step", "own_parts.make"),
)
events, watching = [], []


def hook(event, arguments):
    if not watching:
        return
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR | os.O_CREAT)
    kind = "write" if writes or event in CHANGES else "process" if event.startswith(STARTS) else ""
    # `importlib.import_module` raises no event of its own, but it runs the module.
    if event == "exec" and getattr(arguments[0], "co_name", "") == "<module>":
        file = arguments[0].co_filename
        libraries = (os.path.dirname(sys.modules[name].__file__) for name in ("torch", "numpy"))
        allowed = file.endswith("own_parts.py") or file.startswith(("<", *libraries))
        kind = "" if allowed else "import"
    if kind:
        events.append([kind, event, repr(arguments)[:200], json.dumps(watching[0]["define"])])
        raise PermissionError(event)


def config_of(define):
    """A filter that builds all of `define`, and takes no notice of it."""
    noise = {"class_path": "operator.getitem", "args": [[1.0, *(f"${k}" for k in define)], 0]}
    system = {
        "dynamics": {"class_path": "Linear", "args": [[[1.0]]]},
        "observation": {"class_path": "Select", "args": [[0]]},
        "observation_noise": noise,
        "prior": {"class_path": "Gaussian", "args": [[0.0], 1.0]},
    }
    return {"define": define, "system": system, "filter": {"class_path": "FreeRun"}}


def next_step(rng, values, names):
    """A piece of config that uses the `values` so far, and their real attributes."""

    def reference():
        path = rng.choice(list(values))
        value = values[path]
        for _ in range(rng.choice([0, 1, 1, 2])):
            names = [name for name in dir(value) if name[0] != "_" or rng.random() < 0.02]
            risky = {"tofile", "dump", "save", "forward", "dynamics", "function"} & {*names}
            key = rng.choice(sorted(risky) if risky and rng.random() < 0.5 else names or ["0"])
            path += f".{key}"
            with suppress(Exception):
                value = getattr(value, key)
        return f"${path}"

    def target():
        pool = rng.choice([USUAL, USUAL, FOREIGN, names, None, None])
        return rng.choice(pool) if pool else reference()

    def argument():
        bound = {"function": target(), "init_args": rng.choice([{}, {"path": "marker"}])}
        return rng.choice(["marker", "marker", 1, [1.0], reference(), [reference()], bound])

    holder = {"class_path": "System", "args": [argument(), None, None, 1.0, "$prior"]}
    call = {"class_path": target(), "args": [argument() for _ in range(rng.choice([0, 1, 1, 2]))]}
    return rng.choice([call, call, call, holder, argument()])


def explore(configs, trusted):
    events.clear()
    # Without the guard a program is soon tried. A Transformer would take seconds to build.
    names = ["os.system"] if trusted else [n for n in listed.by_name() if "Transformer" not in n]
    counts = {"loaded": 0, "refused": 0}
    for seed in range(configs):
        rng = random.Random(seed)
        define = {
            "array": {"class_path": "numpy.array", "args": [[1, 2]]},
            "prior": {"class_path": "Gaussian", "args": [[0.0], 1.0]},
            "net": {"class_path": "own_parts.Net", "args": [0.5]},
        }
        values = {name: Builder(config_of(define)).reference(name, "") for name in define}
        for step in range(30):
            grown = define | {f"v{step}": next_step(rng, values, names)}
            config = config_of(grown)
            stored = {"state_dict": {}, "torchrrkf": {"config": config}}
            checkpoints.read_checkpoint = lambda _, stored=stored: stored
            watching.append(config)
            try:
                load_filter("given.ckpt", trusted=trusted)
                values[f"v{step}"] = Builder(config).reference(f"v{step}", "")
                define, counts["loaded"] = grown, counts["loaded"] + 1
            except ValueError as error:
                counts["refused"] += "trusted=True" in str(error)
            finally:
                watching.clear()
        if len({event[0] for event in events}) == 3:
            break
    return counts | {"events": list(events), "files": sorted(os.listdir())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    # What torchrrkf itself imports on first use is no config's doing.
    GuardedBuilder(config_of({"few": {"class_path": "vector", "args": [3]}})).reference(
        "filter", ""
    )
    sys.addaudithook(hook)
    print("\n" + json.dumps([explore(16, trusted=False), explore(100, trusted=True)]))
