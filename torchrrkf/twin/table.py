"""A row in TensorBoard's table of hyperparameters, for `twin` and for training."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from torchrrkf.config.errors import brief
from torchrrkf.twin.setup import printable

# The table opens with the first five curves in the order of their names, and capitals come first.
SCORE = "Score/"

_Columns = Iterator[tuple[str, Any]]


def row(settings: Mapping[str, Any]) -> Summary:
    """What makes its run a row. `settings` are nested as in a config, and named by dotted paths.

    It declares no columns, since TensorBoard would hold every run to those of the first. And it
    names no group, since the scores of a group's runs would be averaged.
    """
    columns = (column for key, node in settings.items() for column in _columns(key, node))
    return hparams_pb({printable(name): value for name, value in columns}, trial_id="")


def _columns(name: str, node: Any) -> _Columns:
    if isinstance(node, Mapping):
        yield from _call(name, node) if "class_path" in node else _children(name, node)
    elif isinstance(node, list | tuple):
        if any(isinstance(item, Mapping) for item in node):
            yield from _children(name, dict(enumerate(node)))
        else:
            yield f"{name}.values", brief(node)
    elif isinstance(node, str):
        yield name, printable(node)
    elif isinstance(node, int | float):
        # The table drops what is not finite, and cannot sort a column that mixes text and numbers.
        finite = abs(node) <= sys.float_info.max
        yield (name, node) if finite else (f"{name}.values", brief(node))


def _children(name: str, node: Mapping[Any, Any]) -> _Columns:
    for key, child in node.items():
        yield from _columns(f"{name}.{key}", child)


def _call(name: str, node: Mapping[str, Any]) -> _Columns:
    """A lone argument takes the call's own column, so that 1.1 and Learned(1.1) share one."""
    arguments, called = node.get("args") or [], printable(str(node["class_path"]))
    lone = len(arguments) == 1
    inner = dict(
        _columns(name, arguments[0]) if lone else _children(name, dict(enumerate(arguments)))
    )
    within = inner.pop(f"{name}.class", None)
    yield f"{name}.class", f"{called}({within})" if within else called
    yield from inner.items()
    yield from _children(name, node.get("init_args") or {})
    others = node.keys() - {"class_path", "args", "init_args"}
    yield from _children(name, {key: node[key] for key in others})
