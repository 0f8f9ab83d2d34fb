"""The categories of the package's warnings, for `warnings.filterwarnings`."""

import inspect
import warnings

__all__ = [
    "DataWarning",
    "NumericalWarning",
    "PerformanceWarning",
    "QualityControlWarning",
    "RestartWarning",
    "SetupWarning",
    "TorchrrkfWarning",
]


class TorchrrkfWarning(UserWarning):
    """The base of all the others."""


class SetupWarning(TorchrrkfWarning):
    """A system, filter, config or option works, but probably not as its author meant."""


class NumericalWarning(TorchrrkfWarning):
    """A result is less accurate than it seems: round-off, a collapse, or no convergence."""


class DataWarning(TorchrrkfWarning):
    """A file was read on an assumption, or a file that is read or written holds something odd."""


class QualityControlWarning(TorchrrkfWarning):
    """Observations were left out, or are used although they look wrong."""


class RestartWarning(TorchrrkfWarning):
    """What an earlier run stored does not match this run's inputs."""


class PerformanceWarning(TorchrrkfWarning):
    """The result is right, but takes more time or memory than it need."""


def warn(message: str, category: type[TorchrrkfWarning]) -> None:
    """Warns at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchrrkf", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
