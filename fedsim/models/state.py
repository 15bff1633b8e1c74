"""What a model remembers from one call to the next, and how to make it forget."""

import array
import contextlib
import dis
import functools
import io
import operator
import random
import sys
import threading
import types
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.data.schema import Schema
from fedsim.models.snapshots import GENERATORS, Arrays, Attributes, Items, Snapshot, Stream, Values

_PLAIN = (str, bytes, int, float, type(None), io.IOBase, Schema)
# Their objects belong to the whole process, and other threads change them.
_PROCESS_WIDE = {"asyncio", "concurrent", "logging", "multiprocessing", "threading", "weakref"}
_GLOBAL_GENERATOR = threading.RLock()


class State:
    """A record of all that can be reached from `owners`, to put it back later.

    It follows attributes, containers and the variables that functions close over. Unless it is
    `complete`, it leaves out parameters and what the owners share with the rest of the program:
    class attributes, and the globals that their code names. A library's are never followed. The
    global generators of Python and NumPy are always part of it. Leaving a `with` block restores.
    """

    def __init__(self, *owners: object, complete: bool = False) -> None:
        self.iterator: str | None = None  # the name of one, whose place cannot be put back
        self._complete, self._packages = complete, {_package(type(owner)) for owner in owners}
        self._snapshots: list[tuple[str, Snapshot]] = [
            ("", Stream(random)),
            ("", Stream(np.random)),
        ]
        seen: dict[int, Any] = {}
        waiting: list[tuple[str, Any]] = [("", owner) for owner in owners]
        while waiting:
            name, value = waiting.pop()
            if id(value) in seen:
                continue
            seen[id(value)] = value
            found = [("", part) for part in self._parts(value)]
            for snapshot in self._record(name, value):
                self._snapshots.append((name, snapshot))
                found += snapshot.items()
            waiting += [(_named(name, k), v) for k, v in found if not isinstance(v, _PLAIN)]
        self.streams = [each for _, each in self._snapshots if isinstance(each, Stream)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()
        for _name, snapshot in self._snapshots:
            snapshot.release()
        self._snapshots.clear()

    def restore(self) -> str | None:
        """Undo every change since the record, and name one of them."""
        changed = None
        for name, snapshot in self._snapshots:
            if (key := snapshot.restore()) is not None:
                changed = _named(name, key) or "an attribute"
        return changed

    def reseed(self, seed: int) -> None:
        """Make the generators draw from `seed` alone, until the next `restore`."""
        for index, stream in enumerate(self.streams):
            stream.seed(np.random.SeedSequence([seed, index]))

    def _record(self, name: str, value: Any) -> Iterator[Snapshot]:
        """Of what `value` itself holds."""
        if isinstance(value, dict | list | set | deque):
            yield Items(value)
        elif isinstance(value, GENERATORS):
            yield Stream(value)
        elif isinstance(value, Tensor):
            if self._complete or not isinstance(value, nn.Parameter):
                yield Values(value)
                yield Attributes(value, ("requires_grad", "grad") if value.is_leaf else ())
        elif isinstance(value, ndarray | bytearray | array.array):
            yield Arrays(value) if isinstance(value, ndarray) else Items(value, operator.eq)
        elif isinstance(value, types.CellType):
            yield Attributes(value, ("cell_contents",))
        elif isinstance(value, type | types.ModuleType):
            if self._follows(value):
                yield Attributes(value)
        elif isinstance(value, types.FunctionType):
            if self._follows(value):
                yield Attributes(_Globals(value), _global_names(value.__code__))
        elif isinstance(value, torch.jit.ScriptModule) and self._complete:  # it keeps them in C++
            held = torch._C._jit_debug_module_iterators(value._c)["named_attributes"]  # type: ignore[attr-defined]
            children = dict(value.named_children())
            yield Attributes(value, tuple(key for key, _ in held if key not in children))
        elif slots := _slots(type(value)):
            yield Attributes(value, slots)
        elif isinstance(value, Iterator) and not hasattr(value, "__dict__"):
            self.iterator = name

    def _parts(self, value: Any) -> Iterable[Any]:
        """What `value` leads to, and cannot exchange."""
        if type(value) in (dict, OrderedDict, set, list):
            return ()
        if isinstance(value, type):
            return value.__bases__ if self._follows(value) else ()
        if isinstance(value, types.ModuleType) or _package(type(value)) in _PROCESS_WIDE:
            return ()
        parts = [type(value), getattr(value, "__dict__", None)]
        if isinstance(value, tuple | frozenset):
            parts += value
        elif isinstance(value, types.FunctionType):
            parts += [value.__closure__, value.__defaults__, value.__kwdefaults__]
        elif isinstance(value, types.MethodType | types.BuiltinMethodType):
            parts += [value.__self__, getattr(value, "__func__", None)]
        elif isinstance(value, staticmethod | classmethod | property):
            parts += [value.fget if isinstance(value, property) else value.__func__]
        elif isinstance(value, functools.partial):
            parts += [value.func, value.args, value.keywords]
        return parts

    def _follows(self, code: Any) -> bool:
        """Whether a class, a function or a module is the user's own, and no library's."""
        package = _package(code)
        if not self._complete or package in ("fedsim", "torch", *sys.stdlib_module_names):
            return False
        return package in self._packages or not _installed(package)


class _Globals:
    """A function's globals, as attributes."""

    def __init__(self, function: types.FunctionType) -> None:
        self.__dict__ = function.__globals__


def _package(code: Any) -> str:
    module = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
    return str(module).partition(".")[0]


@functools.cache
def _installed(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return bool({"site-packages", "dist-packages"} & {*Path(file).parts})


@functools.lru_cache(1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    """A constructor has run already, and may name a whole data set."""
    names = [step.argval for step in dis.get_instructions(code) if step.opname.endswith("_GLOBAL")]
    for inner in code.co_consts:
        names += _global_names(inner) if isinstance(inner, types.CodeType) else ()
    return () if code.co_name == "__init__" else tuple(dict.fromkeys(names))


def _slots(kind: type) -> tuple[str, ...]:
    members = (vars(base).items() for base in kind.__mro__ if "__slots__" in vars(base))
    slot = types.MemberDescriptorType
    return tuple(name for items in members for name, value in items if isinstance(value, slot))


def _named(parent: str, key: Any) -> str:
    if not isinstance(key, str) or key in ("", "_modules", "_buffers", "_parameters"):
        return parent
    return parent if key == "cell_contents" else f"{parent}.{key}".lstrip(".")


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
