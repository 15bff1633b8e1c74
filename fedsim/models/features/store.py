"""The features of single examples, kept on disk. They derive from private data.

One SQLite file for each encoder holds a row for each example: the SHA-256 of the example, its
float32 features, and a CRC-32 of both. So any order or part of a data set finds its features.
"""

import logging
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
from numpy import ndarray

from fedsim.models.features.cache import lock, unwritable

# Raise this whenever the layout of a file, or the numbers computed for an example, change.
FORMAT = 1

_SECONDS_PER_COMMIT = 2
_TABLE = "CREATE TABLE IF NOT EXISTS features (example BLOB PRIMARY KEY, numbers BLOB, crc INTEGER)"

log = logging.getLogger(__name__)


class Store:
    """Trouble with the disk is logged and costs only time. Without a `path`, it keeps nothing."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._pending: list[tuple[bytes, bytes, int]] = []
        self._written, self._writable = time.monotonic(), path is not None

    def read(self, examples: Sequence[bytes]) -> dict[bytes, ndarray]:
        """The features of those that it has."""
        found: dict[bytes, ndarray] = {}
        if self._path is None or not os.path.isfile(self._path):  # noqa: PTH113
            return found
        damaged = False
        try:
            with closing(sqlite3.connect(self._path)) as database:
                database.execute(_TABLE)
                query = "SELECT numbers, crc FROM features WHERE example = ?"
                database.execute("BEGIN")
                for example in examples:
                    for numbers, crc in database.execute(query, (example,)):
                        if isinstance(numbers, bytes) and crc == zlib.crc32(example + numbers):
                            found[example] = np.frombuffer(numbers, "<f4")
                        else:
                            damaged = True
        except sqlite3.Error as error:
            damaged = True
            if self._writable and type(error) is sqlite3.DatabaseError:  # not a passing trouble
                self._path.unlink()
                found = {}
        if damaged:
            log.warning("The cached file %s is damaged. Computing what is lost.", self._path)
        return found

    def add(self, examples: Sequence[bytes], features: ndarray) -> None:
        if self._writable:
            for example, row in zip(examples, features.astype("<f4"), strict=True):
                numbers = row.tobytes()
                self._pending.append((example, numbers, zlib.crc32(example + numbers)))
            if time.monotonic() - self._written > _SECONDS_PER_COMMIT:
                self.flush()

    def clear(self) -> None:
        """Forget every example. A file that cannot be deleted is no longer read."""
        if self._path and os.path.isfile(self._path):  # noqa: PTH113
            try:
                self._path.unlink()
            except OSError as error:
                self.refuse(error)
                self._path = None

    def flush(self) -> None:
        if self._path and self._pending:
            try:
                self._path.touch(mode=0o600)
                with closing(sqlite3.connect(self._path)) as database, database:
                    database.execute(_TABLE)
                    database.executemany("REPLACE INTO features VALUES (?, ?, ?)", self._pending)
            except (OSError, sqlite3.Error) as error:
                self.refuse(error)
        self._pending, self._written = [], time.monotonic()

    def refuse(self, error: Exception) -> None:
        """Write nothing more, and say why."""
        if self._path and self._writable:
            unwritable(self._path.parent, error)
        self._writable = False


@contextmanager
def opened(folder: Path, encoder: str) -> Iterator[Store]:
    """The store of the `encoder` with this digest, once other processes are done with it."""
    path = folder / f"encoded-v{FORMAT}-{encoder[:32]}.sqlite"
    store = Store(path)
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(lock(path))
        except (OSError, NotImplementedError) as error:
            store.refuse(error)
        stack.callback(store.flush)
        yield store
