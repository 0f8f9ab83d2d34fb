"""Building a config that came inside a checkpoint, where the user has not read it.

A value enters a config in four ways: by its name, as a member of another, as a function with bound
keywords, or as the result of a call. Each is checked there, so that nothing unlisted can be handed
to what is listed.
"""

import inspect
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from torchrrkf.config.building import Builder, is_item
from torchrrkf.config.errors import ConfigError, brief
from torchrrkf.config.names import explain
from torchrrkf.config.reading import load_config
from torchrrkf.config.syntax import plain
from torchrrkf.training import listed, own_code

_ABSENT = object()


class GuardedBuilder(Builder):
    """Uses only what is `listed`, and the user's own code as far as `load_filter` says."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__(load_config(_with_short_names(plain(config))))

    def _look_up(self, name: str, where: str) -> Any:
        if name in listed.by_name():
            return listed.by_name()[name]
        try:
            found = own_code.find(name)
        except Exception as error:  # importing runs the user's code
            raise ConfigError(f"{where}: cannot import {brief(name)}: {explain(error)}") from error
        if found is None or not _may_name(found):
            raise _refusal(brief(name), where)
        return found

    def _member(self, value: Any, key: str, where: str) -> Any:
        what = f"{brief(key)} of a {type(value).__name__}"
        if not (is_item(value, key) or _may_read(value, key)):
            raise _refusal(what, where)
        return _checked(super()._member(value, key, where), what, where, _may_name)

    def _value(self, node: Any, where: str) -> Any:
        value = super()._value(node, where)
        if isinstance(node, dict) and "function" in node:
            return _checked(value, f"{brief(node['function'])} as a value", where)
        if isinstance(node, str) and node.startswith("$"):
            return _checked(value, f"{brief(node)} as a value", where)
        return value

    def _invoke(self, target: Any, args: list[Any], keywords: dict[str, Any], where: str) -> Any:
        whole = partial(target, *args, **keywords)  # which also unpacks a partial
        what = f"a call of {getattr(whole.func, '__name__', type(whole.func).__name__)}"
        if not _may_call(whole):
            raise _refusal(what, where)
        return _checked(super()._invoke(target, args, keywords, where), what, where)


def _with_short_names(node: Any) -> Any:
    """Our parts are known by the last word of their path, so that no path of ours is imported."""
    if isinstance(node, list):
        return [_with_short_names(item) for item in node]
    if not isinstance(node, dict):
        return node
    copy = {key: _with_short_names(child) for key, child in node.items()}
    for key in copy.keys() & {"class_path", "function"}:
        if isinstance(copy[key], str) and re.match(r"(rk|torchrrkf)\.", copy[key]):
            copy[key] = copy[key].rpartition(".")[2]
    return copy


def _may_read(value: Any, name: str) -> bool:
    """Whether it is a listed member, stored data, or something that the user's class defines."""
    if name.startswith("_"):
        return False
    if listed.has_member(value, name):
        return True
    if not (listed.is_part(value) or own_code.is_module_class(type(value))):
        return False
    found = inspect.getattr_static(value, name, _ABSENT)
    if own_code.is_function(found.fget if isinstance(found, property) else found):
        return True
    return not hasattr(type(found), "__get__")  # Parameters, buffers and children are _ABSENT.


def _may_be_called_at_will(value: Any) -> bool:
    if listed.is_callable(value) or own_code.is_module_class(value):
        return True
    is_bound = inspect.ismethod(value) or inspect.isbuiltin(value)
    return is_bound and listed.has_member(value.__self__, value.__name__)


def _may_call(call: partial[Any]) -> bool:
    if own_code.is_function(call.func):
        return own_code.makes_a_part(call.func) and _has_no_free_text(call)
    return _may_be_called_at_will(call.func)


def _has_no_free_text(call: partial[Any]) -> bool:
    """Text could be a path or a command."""
    texts = (each for each in _leaves([call.args, [*call.keywords.values()]]) if type(each) is str)
    return all(own_code.spells_out(call.func, text) for text in texts)


def _may_travel(value: Any) -> bool:
    """Whether `value`, which is no container, may be handed to a listed class or function."""
    if listed.is_data(value) or listed.is_part(value) or own_code.is_module_class(type(value)):
        return True
    if not callable(value):
        return False
    call = partial(value)
    if not all(map(_may_travel, _leaves([call.args, call.keywords]))):
        return False
    if own_code.is_function(call.func):
        return own_code.needs_a_state(value) and _has_no_free_text(call)
    return _may_be_called_at_will(call.func)


def _may_name(value: Any) -> bool:
    """A user's function is judged once it is known whether it is called or handed on."""
    return own_code.is_function(value) or _may_travel(value)


def _leaves(value: Any) -> Iterator[Any]:
    """All that is in nested lists, tuples and dictionaries, with the keys."""
    pending, seen = [value], set()
    while pending:
        item = pending.pop()
        if not isinstance(item, list | tuple | dict):
            yield item
        elif id(item) not in seen:
            seen.add(id(item))
            pending += [*item, *item.values()] if isinstance(item, dict) else item


def _checked(value: Any, what: str, where: str, test: Any = _may_travel) -> Any:
    if not all(map(test, _leaves(value))):
        raise _refusal(what, where)
    return value


def _refusal(what: str, where: str) -> ConfigError:
    return ConfigError(
        f"{where}: the checkpoint's config uses {what}, which could do more than build a filter. "
        "If you trust the file, call load_filter(checkpoint, trusted=True); in a twin config, add "
        "the filter {class_path: torchrrkf.training.load_filter, init_args: {checkpoint: FILE, "
        "trusted: true}}"
    )
