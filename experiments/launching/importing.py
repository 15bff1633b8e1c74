"""Quick imports of modules that bring torch and Flower with them."""

import gc
import importlib
import sys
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
