"""Whether a caller's Python objects, such as a loss or a model, are those of an earlier call.

A fingerprint covers an object's state and the caller's own code behind it, with the variables that
this code reads. What is installed counts by its name.
"""

import copyreg
import hashlib
import hmac
import secrets
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from fedsim.data.files import cache_folder
from fedsim.files import owner_only
from fedsim.models import weights

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_HOOKS = [key for key in vars(nn.Module()) if "_hooks" in key]
_KEY_BYTES = 32


def fingerprint(value: Any, without: Iterable[Any] = ()) -> str | None:
    """Equal in any process for objects that act alike. None if some part cannot be inspected.

    The content of the objects in `without` does not count.
    """
    total = hashlib.sha256()
    try:
        for word in _words(value, {id(x): (n, x) for n, x in enumerate(without)}):
            total.update(repr(word).encode())
    except Exception:  # an object's own __reduce__ may raise anything
        return None
    return total.hexdigest()


def public_name(value: Any, found: str | None) -> str:
    """A name for a result, which tells fingerprints apart and confirms no guess at their content.

    A class weight or a closure may hold private data. So the fingerprint is keyed with a secret of
    this account's. Without the one or the other, the name is like no other.
    """
    path, mark = cache_folder() / "fingerprints-v1.key", secrets.token_hex()
    with suppress(OSError):
        if found and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with owner_only(path) as scratch:
                scratch.write_bytes(secrets.token_bytes(_KEY_BYTES))
        if found and len(key := path.read_bytes()) == _KEY_BYTES:
            mark = hmac.new(key, found.encode(), "sha256").hexdigest()
    return f"{name_of(value)} {mark[:12]}"


def name_of(value: Any) -> str:
    return getattr(value, "__qualname__", type(value).__qualname__)


def is_installed(value: type | FunctionType | ModuleType) -> bool:
    """Whether a class, function or module is a library's, and not the caller's own code."""
    if isinstance(value, FunctionType):
        name = value.__globals__.get("__name__", "__main__")  # a decorator may rewrite __module__
    else:
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    if name.partition(".")[0] in ("fedsim", *sys.stdlib_module_names):
        return True
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name != "__main__" and any(map(Path(file).is_relative_to, _INSTALLED))


def _words(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[Any]:
    """`seen` numbers the objects so far, and keeps them alive so that their ids stay theirs."""
    if type(value) in _PLAIN:
        yield value
    elif id(value) in seen:
        yield ("again", seen[id(value)][0])
    else:
        if type(value) is not tuple:  # whether equal tuples are one object is an accident
            seen[id(value)] = (len(seen), value)
        parts = list(_parts(value))
        yield (type(value).__qualname__, len(parts))
        for part in parts:
            yield from _words(part, seen)


def _parts(value: Any) -> Any:
    """The objects that `value` is made of."""
    if type(value) in (list, tuple):
        return value
    if type(value) is dict:
        return value.items()
    if type(value) in (set, frozenset):
        return sorted(hashlib.sha256(repr([*_words(x, {})]).encode()).digest() for x in value)
    if isinstance(value, Tensor):
        return [nn.parameter.is_lazy(value) or weights.digest({"": value})]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).digest()]
    if isinstance(value, nn.Module):
        return _of_module(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    # What copy and pickle would rebuild it from. A name stands for a library's constant.
    reduce: Any = copyreg.dispatch_table.get(type(value))
    made = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(made, str):
        return [made, getattr(value, "__wrapped__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in made]


def _of_module(module: nn.Module) -> list[Any]:
    state = {key: value for key, value in vars(module).items() if key != "training"}
    for key in _HOOKS:  # their keys are counted through the whole process
        state[key] = list(state[key].values())
    return [type(module), state]


def _of_function(function: FunctionType) -> list[Any]:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    if is_installed(function):
        return [function.__module__, function.__qualname__, cells]
    names = sorted(_names(function.__code__))
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    modules = [x for x in (*read.values(), *cells) if isinstance(x, ModuleType)]
    for module in modules:  # what it may read of the caller's own modules, as in config.rate
        found = {} if is_installed(module) else vars(module)
        read |= {f"{module.__name__}.{name}": found[name] for name in names if name in found}
        modules += [x for x in map(found.get, names) if type(x) is ModuleType and x not in modules]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, read]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if type(c) is CodeType))


def _of_class(kind: type) -> list[Any]:
    if is_installed(kind):
        return [kind.__module__, kind.__qualname__]
    own = {
        name: value
        for name, value in vars(kind).items()
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [kind.__qualname__, kind.__bases__, own]
