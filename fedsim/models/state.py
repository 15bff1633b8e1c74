"""What a model remembers from one call to the next, other than its parameters."""

import contextlib
import functools
import operator
import random
import sys
import threading
import types
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

_LARGEST = 2**20  # values of an array that is still copied
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_PLAIN = (str, bytes, int, float, type(None), type, types.ModuleType, nn.Parameter)
_GLOBAL_GENERATOR = threading.RLock()


class State:
    """A record of all that can be reached from a model's attributes, to put it back later.

    It follows containers, objects, and the variables that hooks close over. It does not see
    globals, class attributes, parameters, or the content of large arrays.
    """

    def __init__(self, model: nn.Module) -> None:
        self.has_generator = False
        self._containers: list[tuple[str, Any, list[Any]]] = []
        self._arrays: list[tuple[str, Any, Any]] = []
        seen: set[int] = set()
        waiting: list[tuple[str, Any]] = [("", model)]
        while waiting:
            name, value = waiting.pop()
            if not isinstance(value, _PLAIN) and id(value) not in seen:
                seen.add(id(value))
                waiting += self._record(name, value)

    def _record(self, name: str, value: Any) -> list[tuple[str, Any]]:
        """Note `value`, and return what it leads to."""
        if isinstance(value, _GENERATORS):
            self.has_generator = True
        elif isinstance(value, Tensor):
            if value.numel() <= _LARGEST and value.layout == torch.strided:
                self._arrays.append((name, value.detach(), value.detach().clone()))
        elif isinstance(value, ndarray):
            if value.size <= _LARGEST and value.flags.writeable:
                self._arrays.append((name, value, value.copy()))
        elif isinstance(value, dict):
            self._containers.append((name, value, _content(value)))
            return [(_named(name, key), item) for key, item in value.items()]
        elif isinstance(value, list | set | deque | types.CellType):
            self._containers.append((name, value, content := _content(value)))
            return [(name, item) for item in content]
        else:
            return [(name, item) for item in _parts(value)]
        return []

    def restore(self) -> str | None:
        """Undo every change since the record, and name one of them."""
        changed = None
        for name, container, content in self._containers:
            now = _content(container)
            if len(now) != len(content) or not all(map(operator.is_, now, content)):
                changed = _difference(name, container, content)
                _refill(container, content)
        for name, array, copy in self._arrays:
            if array.shape == copy.shape and not ((array == copy) | (copy != copy)).all():
                changed, array[...] = name, copy
        return changed


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, types.FunctionType):
        return [*(value.__closure__ or ()), *(value.__defaults__ or ())]
    if isinstance(value, types.MethodType):
        return [value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    # Loggers, locks and files are shared with the rest of the process.
    standard = str(type(value).__module__).partition(".")[0] in sys.stdlib_module_names
    if standard and not isinstance(value, types.SimpleNamespace):
        return []
    return [vars(value)] if hasattr(value, "__dict__") else []


def _content(container: Any) -> list[Any]:
    if isinstance(container, dict):
        return [*container, *container.values()] if container else []
    if isinstance(container, types.CellType):
        return [] if container == types.CellType() else [container.cell_contents]
    return list(container)


def _as_dict(content: list[Any]) -> dict[Any, Any]:
    return dict(zip(content, content[len(content) // 2 :], strict=False))


def _refill(container: Any, content: list[Any]) -> None:
    if isinstance(container, types.CellType):
        container.cell_contents = content[0] if content else None
        return
    container.clear()
    if isinstance(container, dict):
        container.update(_as_dict(content))
    else:
        (container.update if isinstance(container, set) else container.extend)(content)


def _named(parent: str, key: Any) -> str:
    if not isinstance(key, str) or key in ("_modules", "_buffers", "_parameters"):
        return parent
    return f"{parent}.{key}".lstrip(".")


def _difference(name: str, container: Any, content: list[Any]) -> str:
    before, now = (_as_dict(content), container) if isinstance(container, dict) else ({}, {})
    key = next((key for key in now if key not in before or before[key] is not now[key]), None)
    return _named(name, key) or "an attribute"


def foreign_randomness() -> tuple[Any, ...]:
    """The state of Python's and NumPy's global generators, to see whether a model draws there."""
    _, key, *place = np.random.get_state()
    return random.getstate(), bytes(key), *place  # type: ignore[arg-type]


@contextlib.contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Borrow torch's global generator, where a model's own code draws, and then put it back."""
    devices = [] if device.type == "cpu" else [device]
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices, device_type=device.type):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if devices:
                state = torch.Generator(device).manual_seed(seed).get_state()
                torch.get_device_module(device).set_rng_state(state, device)
        yield
