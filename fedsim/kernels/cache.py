"""Numba's cache of compiled code, made harmless: any fault in it costs a compilation, no more.

Numba reads and writes the cache at a kernel's first call, and lets every error through.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching

log = logging.getLogger(__name__)

_DIGEST_BYTES = 32


@cache
def say_uncached() -> None:
    log.warning(
        "The compiled kernels cannot be saved, so every start compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable folder with free space."
    )


class _CheckedFiles(caching.IndexDataCacheFile):
    """Files that end in their digest, since damaged machine code would load and then crash."""

    def _dump(self, content: Any) -> bytes:
        data = super()._dump(content)
        return data + hashlib.sha256(data).digest()

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # an empty index lets the next save replace the damaged one
            return {}

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(data[:-_DIGEST_BYTES]).digest() != data[-_DIGEST_BYTES:]:
            return None
        return pickle.loads(data)

    # The index is written before the data, and without a lock. After a failed write or a race it
    # can name the code of another signature or processor, so the code carries its own key.
    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None


class KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:
            log.debug("Compiling %s again: %r", self._name, error)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            log.debug("Not saving %s: %r", self._name, error)
            say_uncached()
