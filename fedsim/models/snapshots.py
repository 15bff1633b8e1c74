"""Records of one object's content each, which can put it back as it was."""

import operator
import random
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)

_COPIED_BYTES = 2**16  # a larger tensor is copied only once something writes to it
_ABSENT = object()


class Snapshot:
    def items(self) -> Iterable[tuple[Any, Any]]:
        """The other objects that this one holds, with their keys."""
        return ()

    def restore(self) -> Any:
        """Returns the key of something that had changed, "" if it has none, or else None."""
        raise NotImplementedError

    def release(self) -> None:
        """After the last `restore`."""


class Items(Snapshot):
    """Of a dict, a list, a set or the like."""

    def __init__(self, container: Any, same: Callable[[Any, Any], bool] = operator.is_) -> None:
        self._container, self._same, self._keyed = container, same, isinstance(container, dict)
        self._content = self._now()

    def _now(self) -> list[Any]:
        return [*self._container, *(self._container.values() if self._keyed else ())]

    def items(self) -> Iterable[tuple[Any, Any]]:
        if self._keyed:
            return zip(self._content, self._content[len(self._content) // 2 :], strict=False)
        return (("", item) for item in self._content)

    def restore(self) -> Any:
        container, content = self._container, self._content
        if not container and not content:
            return None
        if len(now := self._now()) == len(content) and all(map(self._same, now, content)):
            return None
        if self._keyed:
            key = _differing(before := dict(self.items()), container)
            container.clear()
            container.update(before)
            return key or ""
        while container:
            container.pop()
        (container.update if isinstance(container, set) else container.extend)(content)
        return ""


class Attributes(Snapshot):
    """Those with these names, or else all."""

    def __init__(self, owner: Any, names: tuple[str, ...] | None = None) -> None:
        self._owner, self._names = owner, names
        self._before = self._now()

    def _now(self) -> dict[str, Any]:
        if self._names is None:
            return {name: value for name, value in vars(self._owner).items() if name[:2] != "__"}
        found = {}
        for name in self._names:
            try:
                found[name] = getattr(self._owner, name)
            except (AttributeError, ValueError):  # which an empty cell raises
                continue
        return found

    def items(self) -> Iterable[tuple[Any, Any]]:
        call = vars(self._owner).get("__call__") if self._names is None else None
        return [*self._before.items(), ("", call)]

    def restore(self) -> Any:
        now = self._now()
        if (key := _differing(self._before, now)) is not None:
            for name in now.keys() - self._before.keys():
                delattr(self._owner, name)
            for name, value in self._before.items():
                if now.get(name, _ABSENT) is not value:
                    setattr(self._owner, name, value)
        return key


def _differing(before: dict[Any, Any], now: dict[Any, Any]) -> Any:
    keys = (*now, *before)
    return next(
        (key for key in keys if before.get(key, _ABSENT) is not now.get(key, _ABSENT)), None
    )


class Arrays(Snapshot):
    def __init__(self, array: ndarray) -> None:
        self._array, self._copy = array, array.copy() if array.flags.writeable else None

    def restore(self) -> Any:
        if self._copy is None or self._array.tobytes() == self._copy.tobytes():
            return None
        self._array[...] = self._copy
        return ""


class Values(Snapshot):
    """Of a tensor: which memory it has, and every bit there.

    Its version would not do, as a write through `.data` or NumPy leaves that as it is. So a large
    one shares its memory with a copy until torch sees a write, however that comes.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._tensor, self._dense = tensor, tensor.layout == torch.strided
        self._large = self._dense and tensor.nbytes > _COPIED_BYTES
        frozen = isinstance(tensor, nn.Parameter) and not tensor.requires_grad
        if self._large and frozen and not tensor.untyped_storage().resizable():
            tensor.data = tensor.data.clone()  # out of a mapped file, which torch cannot watch
        self._data = tensor.data
        self._copy: Tensor | None = self._copied()

    def _copied(self) -> Tensor:
        # Memory that is not resizable is also known to NumPy, or to another owner.
        lazy = self._large and self._data.untyped_storage().resizable()
        return torch._lazy_clone(self._data) if lazy else self._data.clone()

    def restore(self) -> Any:
        tensor, data, copy = self._tensor, self._data, self._copy
        assert copy is not None
        if not self._dense:
            tensor.data = copy.clone()
            return None
        moved = tensor.dtype != data.dtype or not tensor.is_set_to(data)
        if moved:
            tensor.data = data
        if self._large and torch._C._is_cow_tensor(data) and torch._C._is_cow_tensor(copy):  # type: ignore[attr-defined]
            return "" if moved else None
        written = not torch.equal(_bits(data), _bits(copy))
        if written:
            spread = [axis for axis, stride in enumerate(data.stride()) if not stride]
            one = tuple(slice(1 if axis in spread else None) for axis in range(data.ndim))
            data[one] = copy[one]  # torch refuses to write along an expanded axis
        return "" if moved or written else None

    def release(self) -> None:
        """Memory that is still shared would move at its next use, under other threads' feet."""
        self._copy = None
        if self._large:
            self._data.data_ptr()


def _bits(tensor: Tensor) -> Tensor:
    kind = {2: torch.int16, 4: torch.int32, 8: torch.int64}.get(tensor.element_size())
    return tensor.view(kind) if kind and tensor.is_floating_point() else tensor


class Stream(Snapshot):
    """Of a random generator, or of the module `random` or `numpy.random`.

    A draw counts as no change, since a model is meant to make them.
    """

    def __init__(self, generator: Any) -> None:
        self._generator = generator
        self._get: Callable[[], Any]
        if isinstance(generator, np.random.Generator):
            self._get = lambda: generator.bit_generator.state
            self._set = lambda state: setattr(generator.bit_generator, "state", state)
        elif isinstance(generator, random.SystemRandom):
            self._get, self._set = generator.random, lambda state: None  # never the same place
        else:
            gap = "" if hasattr(generator, "getstate") else "_"
            self._get, self._set = (getattr(generator, f"{v}{gap}state") for v in ("get", "set"))
        self._state = self._get()

    def drawn(self) -> bool:
        now, before = self._get(), cast(Any, self._state)
        return not now.equal(before) if isinstance(now, Tensor) else repr(now) != repr(before)

    def restore(self) -> Any:
        self._set(self._state)

    def seed(self, seeds: np.random.SeedSequence) -> None:
        generator = self._generator
        if isinstance(generator, np.random.Generator):
            self._set(type(generator.bit_generator)(seeds).state)
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(int(seeds.generate_state(1, np.uint64)[0]))
        else:
            words = seeds.generate_state(4)
            generator.seed(words.tobytes() if hasattr(generator, "getstate") else words)
