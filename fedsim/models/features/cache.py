"""Arrays that are slow to compute, kept on disk. They may derive from private data.

A file is a float32 .npy followed by the SHA-256 of its numbers, which NumPy's reader ignores.
"""

import hashlib
import io
import json
import logging
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from fedsim.files import atomic

# Raise this whenever the layout of a file, or the numbers computed for a key, change.
FORMAT = 1

_log = logging.getLogger(__name__)


def cached(
    folder: Path, kind: str, key: object, shape: tuple[int, int], compute: Callable[[], np.ndarray]
) -> np.ndarray:
    """The float32 array of `shape` that `compute` returns, computed once for each JSON `key`.

    Processes that want the same array wait for the first. Trouble with the disk is logged and
    costs only time.
    """
    name = hashlib.sha256(json.dumps([key, shape], sort_keys=True).encode()).hexdigest()[:32]
    path = folder / f"{kind}-v{FORMAT}-{name}.npy"
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(lock(path))
        except (OSError, NotImplementedError) as error:
            # Files appear whole, so a folder that is only readable still serves them.
            if (array := _read(path, shape)) is not None:
                return array
            unwritable(folder, error)
            return compute()
        if (array := _read(path, shape)) is None:
            array = compute()
            try:
                _write(path, array)
            except OSError as error:
                unwritable(folder, error)
        return array


def lock(path: Path) -> AbstractContextManager[object]:
    held = FileLock(path.with_suffix(".lock"), mode=0o600)
    try:
        return held.acquire(timeout=1)
    except Timeout:
        _log.warning("Waiting for another process, which is working on %s.", path)
        return held.acquire()


def _header(shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    fields = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _read(path: Path, shape: tuple[int, int]) -> np.ndarray | None:
    array, header = np.empty(shape, "<f4"), _header(shape)
    try:
        with path.open("rb") as file:
            whole = file.read(len(header)) == header and file.readinto(array.data) == array.nbytes
            if whole and file.read(33) == hashlib.sha256(array.data).digest():
                return array
        problem = "is damaged"
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    _log.warning("The cached file %s %s. Computing it again.", path, problem)
    return None


def _write(path: Path, array: np.ndarray) -> None:
    # Under the lock, these can only be what a killed process left.
    for stale in path.parent.glob(f".{path.stem}.*.partial.npy"):
        stale.unlink()
    numbers = np.ascontiguousarray(array, "<f4").data
    with (
        atomic(path) as scratch,
        open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
    ):
        file.writelines([_header(array.shape), numbers, hashlib.sha256(numbers).digest()])


def unwritable(folder: Path, error: Exception) -> None:
    _log.warning(
        "Cannot write to the cache %s (%s), so the next run will compute the features again. "
        "Make the folder writable, or free some space.",
        folder,
        getattr(error, "strerror", None) or error,
    )
