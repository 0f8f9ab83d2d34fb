"""Keeps products at full precision, whatever autocast, TF32 and bfloat16 settings are on."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

import torch

from torchrrkf.runtime.internals import private

_BACKENDS = ("cuda", "mkldnn")
_FULL = ("none", "ieee")
_DEVICES = ("cpu", "cuda", "mps", "xpu")


def _read_publicly(backend: str, operation: str) -> str:
    try:
        return str(getattr(getattr(torch.backends, backend), operation).fp32_precision)
    except AttributeError:  # Only the older setting is there.
        return "none" if torch.get_float32_matmul_precision() == "highest" else "tf32"


def _write_publicly(backend: str, operation: str, value: str) -> None:
    with suppress(AttributeError):
        getattr(getattr(torch.backends, backend), operation).fp32_precision = value


# The public properties wrap these, and take several times as long.
_read = private("_C._get_fp32_precision_getter") or _read_publicly
_write = private("_C._set_fp32_precision_setter") or _write_publicly
_may_autocast = private("_C._is_any_autocast_enabled") or (lambda: True)


class _SetAside(threading.local):
    autocast: tuple[tuple[str, torch.dtype], ...] = ()  # the caller's, by type of device


_aside = _SetAside()


class _Override:
    """PyTorch's setting is the whole process's, so it is put back when the last thread leaves."""

    def __init__(self) -> None:
        self.lock, self.threads = threading.Lock(), set[int]()
        self.saved: tuple[str, list[str]] | None = None

    def enter(self) -> bool:
        """Whether this thread was outside."""
        thread = threading.get_ident()
        if thread in self.threads:
            return False
        with self.lock:
            self.threads.add(thread)
            full = _read("cuda", "matmul") in _FULL and _read("mkldnn", "matmul") in _FULL
            if self.saved is None and not full:
                own = [_set_aside(backend) for backend in _BACKENDS]
                # The older setting can be read only now. It must agree, or PyTorch raises.
                self.saved = torch.get_float32_matmul_precision(), own
                torch.set_float32_matmul_precision("highest")
        return True

    def leave(self) -> None:
        with self.lock:
            self.threads.discard(threading.get_ident())
            if self.saved and not self.threads:
                (older, own), self.saved = self.saved, None
                torch.set_float32_matmul_precision(older)
                for backend, value in zip(_BACKENDS, own, strict=True):
                    _write(backend, "matmul", value)


def _set_aside(backend: str) -> str:
    """Sets full precision. Returns the backend's own setting: "none" if it follows a wider one."""
    value = _read(backend, "matmul")
    _write(backend, "matmul", "none")
    inherited = _read(backend, "matmul")
    _write(backend, "matmul", "ieee")
    return "none" if value == inherited else value


_override = _Override()


@contextmanager
def full_precision() -> Iterator[None]:
    """Turns off autocast, and TF32 and bfloat16 in products of float32. Also a decorator."""
    entered = _override.enter()
    try:
        if _may_autocast() or torch.is_autocast_enabled("mps"):
            with ExitStack() as stack:
                stack.callback(setattr, _aside, "autocast", _aside.autocast)
                for device in filter(torch.is_autocast_enabled, _DEVICES):
                    _aside.autocast += ((device, torch.get_autocast_dtype(device)),)
                    stack.enter_context(torch.autocast(device, enabled=False))
                yield
        else:
            yield
    finally:
        if entered:
            _override.leave()


def set_aside_autocast() -> bool:
    """Whether `full_precision` has turned off this thread's autocast."""
    return bool(_aside.autocast)


@contextmanager
def users_autocast() -> Iterator[None]:
    """Within `full_precision`, turns the caller's autocast on again."""
    device, dtype = _aside.autocast[-1]
    # A weight that was cached without a gradient would stay without one.
    with torch.autocast(device, dtype, cache_enabled=False):
        yield


def in_backward(gradient: torch.Tensor) -> AbstractContextManager[object]:
    """`full_precision` for a backward pass, which the compiler may be tracing."""
    if torch.compiler.is_compiling():
        return torch.autocast("cuda" if gradient.is_cuda else "cpu", enabled=False)
    return full_precision()


def is_overridden() -> bool:
    """Whether `users_precision` would change anything. A compiled graph has one setting."""
    return not torch.compiler.is_compiling() and _override.saved is not None


@contextmanager
def users_precision() -> Iterator[None]:
    """Within `full_precision`, gives products the user's setting again."""
    inside = threading.get_ident() in _override.threads
    _override.leave()
    try:
        yield
    finally:
        if inside:
            _override.enter()
