"""How kernels are compiled: on first use, once per machine, and free of the interpreter's lock."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from fedsim.kernels.cache import KernelCache, say_uncached

# Numba renews a cache only when the function's own file changes, but kernels inline each other.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_EDITION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    function.__qualname__ += f"_{_EDITION}"
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    compiled = numba.njit(**options)(function)
    try:
        compiled._cache = KernelCache(function)  # as `cache=True` does with Numba's own
    except Exception:
        say_uncached()
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with strict IEEE arithmetic, which gives the same bits on every machine."""
    return _compile(function)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile with leave to reorder sums, so that they vectorise. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small step of other kernels."""
    return numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True)(function)
