"""Numbers and booleans as forms and spreadsheets write them: "8", 8.0 and "true".

They are read only where torchrrkf knows what is expected. A user's own code gets what was written.
"""

import inspect
import re
from contextlib import suppress
from typing import Any

from torchrrkf.config.errors import ConfigError, brief
from torchrrkf.config.names import look_up, named_parameters, parameters
from torchrrkf.config.syntax import MaybeThousands, number_in
from torchrrkf.warnings import SetupWarning, warn

_ENTRY = r"(filter|filters\.\d+)\."
_RUN_COUNTS = r"experiments|steps|seed|chunk|window|truth\.spin_up|scores\.burn_in"
# What stands at or below these keys. A call's arguments follow its annotations instead.
_EXPECTED: dict[str, set[type]] = {
    rf"version|{_RUN_COUNTS}|scores\.grid|model\.(checkpoint_cycles|region)": {int},
    r"data\.(\w*experiments|\w*steps|window|burn_in|seed|spin_up)": {int},
    rf"({_ENTRY}|truth\.)?system|inputs|truth\.(inputs|initial)|scores\.scale": {float},
    r"model\.(learning_rate|loss_limit|scale)": {float},
    r"data\.(observations|states|\w*inputs|initial)": {float},
    r"seed_everything|trainer\.(m(in|ax)_(epochs|steps)|num_\w+|\w+_every_n_\w+)": {int},
    r"save_states|compile|scores\.crps": {bool},
    rf"{_ENTRY}smooth|scores\.regions": {int, bool},
}
_BOOLEANS = {"true": True, "false": False}
_ANSWERS = _BOOLEANS | {"yes": True, "on": True, "no": False, "off": False}


def respelled(node: Any, where: str = "", expected: set[type] | None = None) -> Any:
    """A copy of `node`, which is at the dotted path `where`, with each value in its usual form."""
    if isinstance(node, list):
        if len(node) > 1 and all(type(item) is float and item in (0, 1) for item in node):
            return list(node)  # more likely a mask than indices
        return [respelled(item, f"{where}.{place}", expected) for place, item in enumerate(node)]
    if not isinstance(node, dict):
        return _scalar(node, where, expected or set())
    is_call = "class_path" in node or "function" in node
    copy = {}
    for key, child in node.items():
        place = f"{where}.{key}" if where else str(key)
        if is_call and key in ("args", "init_args"):
            copy[key] = _arguments(child, where, node.get("class_path", node.get("function")))
        elif key == "batched" and "sweep" in node:
            copy[key] = respelled(child, place, {bool})
        else:
            listed = (kinds for keys, kinds in _EXPECTED.items() if re.fullmatch(keys, place))
            copy[key] = respelled(child, place, next(listed, None if is_call else expected))
    return copy


def _arguments(given: Any, where: str, name: Any) -> Any:
    target = _own_target(name)
    if target is not None and isinstance(given, dict):
        named = named_parameters(target)
        return {
            key: _argument(each, f"{where}.{key}", named.get(key)) for key, each in given.items()
        }
    if target is not None and isinstance(given, list):
        slots = list(parameters(target).values())
        rest = next((slot for slot in slots if slot.kind == slot.VAR_POSITIONAL), None)
        slots = slots[: slots.index(rest)] if rest else slots
        return [
            _argument(each, f"{where}.args.{place}", slots[place] if place < len(slots) else rest)
            for place, each in enumerate(given)
        ]
    return respelled(given, f"{where}.args")


def _own_target(name: Any) -> Any:
    """What `name` means if it is a public part of torchrrkf. Nothing else is imported."""
    if isinstance(name, str) and re.fullmatch(r"\w+|(rk|torchrrkf)(\.[A-Za-z]\w*)+", name):
        with suppress(ConfigError):  # the builder reports it
            target = look_up(name, "")
            if str(getattr(target, "__module__", "")).startswith("torchrrkf."):
                return target
    return None


def _argument(value: Any, where: str, parameter: inspect.Parameter | None) -> Any:
    # By its words, since many annotations are strings that cannot be evaluated.
    words = set(re.findall(r"\w+", str(parameter.annotation))) if parameter else {"str"}
    if words & {"str", "PathLike", "Path", "Literal"}:
        return respelled(value, where)
    if "bool" in words and not words & {"int", "float"}:
        return _answer(value, where) if isinstance(value, str) else respelled(value, where, {bool})
    counts = "int" in words and not words & {"float", "Array", "Value"}
    return respelled(value, where, {int if counts else float})


def _answer(text: str, where: str) -> Any:
    """To Python, "false" and "no" are true."""
    answer = _ANSWERS.get(text.strip().lower(), text)
    if isinstance(answer, str) and text and not text.startswith("$"):
        warn(f"{where}: {brief(text)} is taken as true; write true or false", SetupWarning)
    return answer


def _scalar(value: Any, where: str, expected: set[type]) -> Any:
    if isinstance(value, str) and bool in expected:
        value = _BOOLEANS.get(value.strip().lower(), value)
    if isinstance(value, str) and expected & {int, float}:
        number = number_in(value)
        value = value if number is None else number
    if isinstance(value, MaybeThousands) and int in expected:
        ambiguity = f"{where}: {value:.3f} may mean {value:.0f} or {value:.0f}000"
        if value < 10 or not re.fullmatch(_RUN_COUNTS, where):
            raise ConfigError(f"{ambiguity}. Write a whole number without a point.")
        warn(f"{ambiguity}, and is read as {value:.0f}", SetupWarning)
    if isinstance(value, float) and int in expected and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    return float(value) if isinstance(value, MaybeThousands) else value
