"""Describes the public names, and tells whether a signature serves an older one's calls."""

import dataclasses
import importlib
import inspect
import re

MODULES = [
    f"torchrrkf{part}"
    for part in (
        *("", ".filters", ".steps", ".models", ".reduction", ".io", ".training"),
        *(".experiments", ".experiments.scores", ".experiments.assimilation"),
        *(".assimilation", ".config", ".twin", ".twin.scores", ".testing", ".warnings"),
    )
]
# Met in configs and in `except` clauses, though no module exports them.
UNEXPORTED = [
    "torchrrkf.experiments.config.errors.ConfigError",
    "torchrrkf.experiments.config.values.snapshots",
    "torchrrkf.experiments.config.values.vector",
    "torchrrkf.models.outside.ModelError",
]
# Users read these, and never make one.
RESULTS = {"Analysis", "BalancedTruncation", "Estimate", "LinearInverseModel", "Neighbourhood"}
RESULTS |= {"AnalysisData", "EnsembleSpace", "PrincipalComponents", "Snapshot", "Update"}
OPEN_BASES = {"Inflation", "Injection", "Taper", "LinearOperator"}
OPEN_BASES |= {"AnalysisData", "EnsembleAnalysis", "EnsembleTransform", "MeanAnalysis"}
# Words of the manual that are also the names of internal methods.
COINCIDENCES = {"advance", "at", "axes", "bounds", "build", "check", "linear", "map", "operator"}
COINCIDENCES |= {"size", "spreads", "start", "to", "uniform", "validate"}


def exported():
    """Each public class and function, by the path at which the manual gives it."""
    found = {}
    for path in MODULES:
        module = importlib.import_module(path)
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", None) == path]
        names = getattr(module, "__all__", [name for name in own if name[0] != "_"])
        found |= {f"{path}.{name}": getattr(module, name) for name in names}
    for path in UNEXPORTED:
        module, _, name = path.rpartition(".")
        found[path] = getattr(importlib.import_module(module), name)
    return {path: value for path, value in found.items() if callable(value)}


def describe(manual):
    """The surface, with those methods and attributes that the code in the text `manual` names."""
    code = re.findall(r"```.*?```|`[^`]+`", manual, re.DOTALL)
    words = set(re.findall(r"\w+", " ".join(code))) - COINCIDENCES
    surface = {}
    for path, value in exported().items():
        entry = surface[path] = {"home": value.__module__}
        if value.__name__ not in RESULTS and not path.endswith("Error"):
            # What a class without arguments inherits from nn.Module is no promise.
            entry["call"] = [text for text in signature(value) if text not in ("*args", "**kwargs")]
        if inspect.isclass(value):
            bases = [base for base in value.__mro__[1:] if base in exported().values()]
            entry["bases"] = [f"{base.__module__}.{base.__name__}" for base in bases]
            entry["members"] = _members(value, bases, words)
    return {
        path: {k: v for k, v in entry.items() if v or k == "call"}
        for path, entry in surface.items()
    }


def fields(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _members(kind, bases, words):
    """The signature of each method, and None for each other attribute."""
    members = dict.fromkeys(name for name in fields(kind) if name[0] != "_")
    is_part = kind.__module__.startswith("torchrrkf.steps") and kind.__name__ not in OPEN_BASES
    if is_part:  # How the cycle calls its parts is internal.
        return members
    if not (kind.__name__ in {"Filter", *OPEN_BASES} or ".models." in kind.__module__):
        words = words - {"forward"}
    for owner in kind.__mro__:
        if owner in bases or not owner.__module__.startswith("torchrrkf"):
            break
        for name in sorted(words & vars(owner).keys() - members.keys()):
            value = getattr(kind, name)
            if name[0] != "_":
                is_method = inspect.isroutine(value) and callable(value)  # no cached property
                members[name] = signature(value) if is_method else None
    return members


def signature(target):
    """The parameters as Python writes them, without annotations: ["a", "b=1", "*", "c=None"]."""
    written = []
    for parameter in inspect.signature(target).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in written):
            written.append("*")
        text = str(parameter.replace(annotation=parameter.empty))
        written.append(text + "/" * (parameter.kind == parameter.POSITIONAL_ONLY))
    return written


def breaks(old, new):
    """What in the signature `new` would refuse a call of `old`, or change its meaning."""
    (old_placed, old_named), (new_placed, new_named) = _split(old), _split(new)
    faults = [
        f"{name} is not argument {place}"
        for place, name in enumerate(old_placed)
        if new_placed[place : place + 1] != [name]
    ]
    for name, default in old_named.items():
        if name not in new_named:
            faults.append(f"{name} is gone")
        elif default and new_named[name] != default:
            faults.append(f"{name} defaults to {new_named[name] or 'nothing'}, not {default}")
    added = [name for name in new_named if name not in old_named and name[0] != "*"]
    return faults + [f"{name} is new and required" for name in added if not new_named[name]]


def _split(written):
    """The names that can be given by position, and the default of every name."""
    named = dict(text.partition("=")[::2] for text in written)
    placed = []
    for name in named:
        if name[0] == "*":
            break
        placed.append(name)
    named.pop("*", None)
    return placed, named
