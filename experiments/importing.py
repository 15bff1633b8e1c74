"""Imports: quick ones of what brings torch with it, and those of a user's own modules."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType


def load(name: str) -> ModuleType:
    """Import with the garbage collector paused: torch alone sets off hundreds of collections."""
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()  # what an import made stays for good, so no collection need visit it
        gc.enable()


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Let a `_target_` name a module in `folder`. It comes last, so it shadows nothing."""
    sys.path.append(entry := str(folder))
    try:
        yield
    finally:
        with suppress(ValueError):
            del sys.path[-1 - sys.path[::-1].index(entry)]
