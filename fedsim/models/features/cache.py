"""Features that are slow to compute, kept on disk. They may derive from private data.

A whole array is a float32 .npy followed by the SHA-256 of its numbers, which NumPy's reader
ignores. A `Store` is an SQLite file with a row for each example: its SHA-256, its float32 features,
and a CRC-32 of both. So any order or part of a data set finds its features there.

Processes that want the same file wait for the first. Trouble with the disk is logged, and costs
only time.
"""

import hashlib
import json
import logging
import os
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from numpy import ndarray

from fedsim.files import owner_only

# Raise this whenever the layout of a file, or the numbers computed for a key, change.
FORMAT = 1

_SECONDS_PER_COMMIT = 2
_TABLE = "CREATE TABLE IF NOT EXISTS features (example BLOB PRIMARY KEY, numbers BLOB, crc INTEGER)"
_DAMAGED = "The cached file %s is damaged. Computing what is lost."

_log = logging.getLogger(__name__)


def cached(
    folder: Path, kind: str, key: object, shape: tuple[int, int], compute: Callable[[], ndarray]
) -> ndarray:
    """The float32 array of `shape` that `compute` returns, computed once for each JSON `key`."""
    name = hashlib.sha256(json.dumps([key, shape], sort_keys=True).encode()).hexdigest()[:32]
    path = folder / f"{kind}-v{FORMAT}-{name}.npy"
    with _locked(path):
        if os.path.isfile(path):  # noqa: PTH113
            # NumPy's parser of headers raises many kinds.
            with suppress(Exception), path.open("rb") as file:
                array = np.load(file)
                fits = (array.shape, array.dtype) == (shape, "<f4")
                if fits and file.read(33) == hashlib.sha256(array.data).digest():
                    return array
            _log.warning(_DAMAGED, path)
        array = compute()
        try:
            # Under the lock, these can only be what a killed process left.
            for stale in folder.glob(f".{path.stem}.*.partial.npy"):
                stale.unlink()
            with owner_only(path) as scratch, scratch.open("wb") as out:
                np.save(out, numbers := np.ascontiguousarray(array, "<f4"))
                out.write(hashlib.sha256(numbers.data).digest())
        except OSError as error:
            _unwritable(folder, error)
        return array


class Store:
    """The features of single examples. Without a `path`, it keeps nothing."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._pending: list[tuple[bytes, bytes, int]] = []
        self._written, self._writable = time.monotonic(), True

    def read(self, examples: Sequence[bytes]) -> dict[bytes, ndarray]:
        """The features of those that it has."""
        if self._path is None or not os.path.isfile(self._path):  # noqa: PTH113
            return {}
        query = "SELECT example, numbers, crc FROM features WHERE example = ?"
        try:
            with _database(self._path) as database:
                rows = [row for example in examples for row in database.execute(query, (example,))]
        except sqlite3.Error as error:
            _log.warning(_DAMAGED, self._path)
            if type(error) is sqlite3.DatabaseError:  # not a passing trouble
                self.clear()
            return {}
        whole = [(k, v) for k, v, crc in rows if isinstance(v, bytes) and crc == zlib.crc32(k + v)]
        if len(whole) < len(rows):
            _log.warning(_DAMAGED, self._path)
        return {example: np.frombuffer(numbers, "<f4") for example, numbers in whole}

    def add(self, examples: Sequence[bytes], features: ndarray) -> None:
        for example, row in zip(examples, features.astype("<f4"), strict=True):
            self._pending.append((example, row.tobytes(), zlib.crc32(example + row.tobytes())))
        if time.monotonic() - self._written > _SECONDS_PER_COMMIT:
            self.flush()

    def clear(self) -> None:
        """Forget every example. A file that cannot be deleted is no longer used."""
        if path := self._path:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                self._path = None
                _unwritable(path.parent, error)

    def flush(self) -> None:
        if self._path and self._writable and self._pending:
            try:
                self._path.touch(mode=0o600)
                with _database(self._path) as database:
                    database.executemany("REPLACE INTO features VALUES (?, ?, ?)", self._pending)
            except (OSError, sqlite3.Error) as error:
                self._writable = False
                _unwritable(self._path.parent, error)
        self._pending, self._written = [], time.monotonic()


@contextmanager
def opened(folder: Path, encoder: str) -> Iterator[Store]:
    """The store of the `encoder` with this digest."""
    store = Store(path := folder / f"encoded-v{FORMAT}-{encoder[:32]}.sqlite")
    with _locked(path):
        try:
            yield store
        finally:
            store.flush()


@contextmanager
def _database(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(_TABLE)
        database.execute("BEGIN")
        yield database


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Writes are atomic, so a folder that allows no lock is used without one."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = FileLock(path.with_suffix(".lock"), mode=0o600)
            try:
                stack.enter_context(lock.acquire(timeout=1))
            except Timeout:
                _log.warning("Waiting for another process, which is working on %s.", path)
                stack.enter_context(lock)
        yield


def _unwritable(folder: Path, error: Exception) -> None:
    _log.warning(
        "Cannot write to the cache %s (%s), so the next run will compute the features again. "
        "Make the folder writable, or free some space.",
        folder,
        getattr(error, "strerror", None) or error,
    )
