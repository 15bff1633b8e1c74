"""The arrays in a file of numpy.savez."""

import math
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from fedsim.data.npy import ZIP_MAGIC, read_array, read_header
from fedsim.data.sources import first_bytes, require_size
from fedsim.errors import InputError
from fedsim.limits import require_memory

SAVE = "numpy.savez(path, x_train=…, y_train=…, x_test=…, y_test=…)"

_KEYS = ("x_train", "y_train", "x_test", "y_test", "user_train")


def read_archive(path: Path, required: Sequence[str], sides: Sequence[str]) -> dict[str, ndarray]:
    """The arrays of those `sides`, train or test."""
    return _read(path, lambda archive: _members(archive, path, required, sides))


def read_inputs(path: Path) -> ndarray:
    """The file's only array, or else x, or else x_test."""

    def choose(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
        members = {x.filename.removesuffix(".npy").lower(): x for x in archive.infolist()}
        for key in members if len(members) == 1 else ("x", "x_test"):
            if key in members:
                return {"x": members[key]}
        raise InputError(f"{path} has the arrays {list(members)[:10]}. Save the inputs as x.")

    return _read(path, choose)["x"]


def _read(
    path: Path, choose: Callable[[zipfile.ZipFile], dict[str, zipfile.ZipInfo]]
) -> dict[str, ndarray]:
    """Sizes are checked before any array is read."""
    if not first_bytes(path).startswith(ZIP_MAGIC):
        raise InputError(f"{path} is no .npz file. Write one with {SAVE}.")
    try:
        with zipfile.ZipFile(path) as archive:
            members = choose(archive)
            stored = converted = 0
            for key, member in members.items():
                with archive.open(member) as stream:
                    shape, dtype = read_header(stream, member.file_size, f"{key} in {path}")
                stored += math.prod(shape) * dtype.itemsize
                if dtype != np.float32:
                    narrow = key.startswith("x") and (dtype.kind in "fb" or dtype == np.uint8)
                    converted += math.prod(shape) * (4 if narrow else 8)
            require_size(stored, f"Unpacked, {path}")
            require_memory(stored + converted, f"Reading {path}", "Use a part of the data.")
            arrays = {}
            for key, member in members.items():
                with archive.open(member) as stream:
                    arrays[key] = read_array(stream, f"{key} in {path}")
            return arrays
    # zipfile raises RuntimeError for a password or an unknown method of compression.
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Save it again.") from error


def _members(
    archive: zipfile.ZipFile, path: Path, required: Sequence[str], sides: Sequence[str]
) -> dict[str, zipfile.ZipInfo]:
    members: dict[str, zipfile.ZipInfo] = {}
    for member in archive.infolist():
        key = member.filename.removesuffix(".npy").lower()
        if key in members and key in _KEYS:
            raise InputError(f"{path} has two arrays called {key}, ignoring case. Keep one.")
        members[key] = member
    if missing := [key for key in required if key not in members]:
        present = ", ".join(list(members)[:10]) or "nothing"
        raise InputError(f"{path} lacks {', '.join(missing)}; it has {present}. Use {SAVE}.")
    # Ignoring misnamed ids would protect single examples where the author meant whole users.
    for key in [] if "user_train" in members or "train" not in sides else members:
        if ("user" in key or "client" in key) and "test" not in key:
            raise InputError(
                f"{path} has an array {key!r}, but users' ids are read from user_train only. "
                "Rename it, or leave it out."
            )
    return {key: members[key] for key in _KEYS if key in members and key.endswith(tuple(sides))}
