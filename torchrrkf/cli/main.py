"""The `torchrrkf` command: picks a subcommand, and turns its errors into one message."""

import gc
import importlib
import sys
from contextlib import nullcontext
from importlib.metadata import version

from torchrrkf.config.errors import unknown
from torchrrkf.runtime.posix.signals import cleaning_up, ending_promptly

_COMMANDS = {
    "twin": ("twin", "run the filters of a config on simulated truths, and score them"),
    "assimilate": ("assimilate", "analyse observations, with a history or with your own model"),
    "update": ("update", "analyse an ensemble in NetCDF or Zarr, for your model to restart from"),
    "fit": ("train", "learn a filter's settings, noises or model by gradient"),
    "validate": ("train", "score a filter, trained or not, on the validation data"),
    "test": ("train", "score a filter, trained or not, on the test data"),
    "doctor": ("doctor", "say what this installation uses, and check its fast path"),
}
_USAGE = "\n".join(
    [
        "usage: torchrrkf COMMAND [options]\n\ncommands:",
        *(f"  {name:<12}{purpose}" for name, (_, purpose) in _COMMANDS.items()),
        "\n`torchrrkf COMMAND --help` lists a command's options. With --traceback, an error shows",
        "where it arose; --version prints the version.",
    ]
)


def main(argv: list[str] | None = None) -> None:
    """Run a command. Bad input ends in a message and exit status 1."""
    if argv is None:
        gc.freeze()  # PyTorch's objects stay to the end, so no collection need search them.
    given = sys.argv[1:] if argv is None else argv
    arguments = [argument for argument in given if argument != "--traceback"]
    try:
        with ending_promptly() if argv is None else nullcontext(), cleaning_up():
            _dispatch(arguments)
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
        if arguments != given or (message := _message(error)) is None:
            raise
        print(f"torchrrkf: error: {message}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        print("torchrrkf: interrupted", file=sys.stderr)
        raise SystemExit(130) from None


def _message(error: Exception) -> str | None:
    """None for a fault of the program, which keeps its traceback."""
    if isinstance(error, ValueError | TypeError | OSError | MemoryError):
        return str(error) or type(error).__name__
    from torchrrkf.config.names import explain
    from torchrrkf.runtime.resources import refused_bytes

    return explain(error) if refused_bytes(error) else None


def _dispatch(arguments: list[str]) -> None:
    # Subparsers of argparse would import every command to run one, and suggest no near name.
    command = arguments[0] if arguments else "--help"
    if command in ("-h", "--help"):
        print(_USAGE)
    elif command == "--version":
        print(f"torchrrkf {version('torchrrkf')}")
    elif command not in _COMMANDS:
        raise unknown("command", command, _COMMANDS)
    else:
        # Imported late, so that no command waits for the libraries of another.
        name = _COMMANDS[command][0]
        module = importlib.import_module(f"torchrrkf.cli.{name}")
        module.main(arguments if name == "train" else arguments[1:])
