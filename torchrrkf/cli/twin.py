"""`torchrrkf twin`: its arguments."""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

from torchrrkf.cli.overrides import split_overrides
from torchrrkf.cli.report import print_tables, progress_bar
from torchrrkf.config.errors import unknown
from torchrrkf.config.reading import find_config, load_config, shipped_configs
from torchrrkf.config.syntax import dump
from torchrrkf.runtime.launching import find_launch, is_first_process
from torchrrkf.twin.setup import DEFAULTS, resolve

_DEFAULT_CONFIG = "lorenz96"
_OPTIONS = ("out", "device", "resume", "distribute", "checkpoint", "print_config", "help")


def main(argv: list[str]) -> None:
    others, overrides = split_overrides(argv, DEFAULTS)
    options = _options(others)
    source = _source(options)
    with progress_bar() as (progress, note), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        config = load_config(source, overrides)
        if options.checkpoint:
            _add_trained(config, options.checkpoint)
        if options.print_config:
            print(dump(resolve(config)), end="")
            return
        out = options.out or _default_folder(source.stem, options.resume)
        from torchrrkf.twin.run import run_twin  # Late, so that --help waits for no library.

        if is_first_process() and (count := find_launch().size) > 1:
            note(f"Starting with {count} processes")
        result = run_twin(
            config,
            out,
            device=options.device,
            resume=options.resume,
            progress=progress,
            distribute=options.distribute,
        )
    with result:
        if is_first_process():
            print_tables(result, out)


def _parser() -> argparse.ArgumentParser:
    shipped = [name for name in shipped_configs() if not name.startswith("learn_")]
    parser = argparse.ArgumentParser(
        "torchrrkf twin",
        usage="%(prog)s [CONFIG] [options] [--KEY VALUE ...]",
        description="Run the filters of a config on simulated truths, and score them. A config is "
        "code: run only those that you trust.",
        epilog="--KEY VALUE sets any key of the config by its dotted path: --experiments 64, "
        "--system.observation_noise 0.25, --filters.SVDRRUKF.rank 24.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "config",
        nargs="?",
        metavar="CONFIG",
        help=f"a YAML file, or one of: {', '.join(shipped)} (default: {_DEFAULT_CONFIG})",
    )
    add("--out", type=Path, metavar="DIR", help="where to write (default: a new folder in runs/)")
    add("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    add("--resume", action="store_true", help="go on with a run that was stopped")
    add(
        "--distribute",
        action=argparse.BooleanOptionalAction,
        help="under torchrun or srun, share out each ensemble and not the experiments (default: "
        "if there are fewer experiments than processes)",
    )
    add(
        "--checkpoint",
        type=Path,
        action="append",
        metavar="FILE",
        help="also run the filter that `torchrrkf fit` trained; may be repeated",
    )
    add("--print_config", action="store_true", help="print the config with its defaults, and stop")
    add("--print-config", action="store_true", help=argparse.SUPPRESS)
    return parser


def _options(argv: list[str]) -> argparse.Namespace:
    parser = _parser()
    options, stray = parser.parse_known_args(argv)
    for argument in stray:
        if argument.startswith("--"):  # argparse would suggest nothing
            nested = [f"{key}.{inner}" for key in ("truth", "scores") for inner in DEFAULTS[key]]
            known = [f"--{key}" for key in (*_OPTIONS, *DEFAULTS, *nested)]
            raise unknown("option", argument.partition("=")[0], known)
    if stray:
        parser.error(f"unrecognized arguments: {' '.join(stray)}")
    return options


def _source(options: argparse.Namespace) -> Path:
    if options.config is None and options.resume and options.out:
        stored = options.out / "config.yaml"
        if stored.exists():
            return stored
    return find_config(options.config or _DEFAULT_CONFIG)


def _add_trained(config: dict[str, Any], checkpoints: list[Path]) -> None:
    """As entries of the config, so that the resolved config repeats the run."""
    filters = config["filters"] = config.get("filters") or []
    for checkpoint in checkpoints:
        if not checkpoint.is_file():
            raise FileNotFoundError(f"--checkpoint: there is no file {checkpoint}")
        entry = {
            "class_path": "torchrrkf.training.load_filter",
            "init_args": {"checkpoint": str(checkpoint.resolve())},
            "label": "trained",
        }
        if isinstance(filters, list) and entry not in filters:
            filters.append(entry)


def _default_folder(name: str, resume: bool) -> Path:
    """The first of runs/NAME, runs/NAME-2, ... that is unused, or to resume the last one used."""
    name = name.lstrip(".") or "twin"
    last = None
    for number in itertools.count(1):
        folder = Path("runs", name if number == 1 else f"{name}-{number}")
        if not folder.exists():
            break
        last = folder
    return last if resume and last else folder
