"""NumPy's .npy and .npz files, read with their headers checked first and never through pickle."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy import ndarray
from numpy.lib import format as npy_format

from fedsim.data.files import NPY_MAGIC, ZIP_MAGIC, first_bytes, naming_damage, require_size
from fedsim.errors import InputError

_SAVE = "numpy.savez(path, x_train=…, y_train=…, x_test=…, y_test=…)"
_KEYS = ("x_train", "y_train", "x_test", "y_test", "user_train")

_log = logging.getLogger(__name__)


def is_numpy(path: Path) -> bool:
    return first_bytes(path).startswith((NPY_MAGIC, ZIP_MAGIC)) and path.suffix.lower() != ".xlsx"


def read_array(path: Path) -> ndarray:
    """The array of a .npy. Of a .npz, its only array, or else x, or else x_test."""
    if first_bytes(path).startswith(NPY_MAGIC):
        with naming_damage(path), path.open("rb") as stream:
            count, dtype = _header(stream, path.stat().st_size, str(path))
            require_size(count * dtype.itemsize, path, 1 + 8 / max(1, dtype.itemsize))
            return _load(stream)
    with naming_damage(path), ZipFile(path) as archive:
        members = _members(archive, path)
        for key in members if len(members) == 1 else ("x", "x_test"):
            if key in members:
                return _arrays(archive, path, {"x": members[key]})["x"]
    raise InputError(f"{path} has the arrays {list(members)[:10]}. Save the inputs as x.")


def read_archive(path: Path, sides: Mapping[str, bool], fields: str) -> dict[str, ndarray]:
    """`sides` says of train or test whether it must be there. If it is, so are its `fields`."""
    if not first_bytes(path).startswith(ZIP_MAGIC):
        raise InputError(f"{path} is no .npz file. Write one with {_SAVE}.")
    with naming_damage(path), ZipFile(path) as archive:
        members = _members(archive, path)
        chosen = {key: members[key] for key in _KEYS if key in members and key.endswith((*sides,))}
        there = [side for side in sides if sides[side] or any(x.endswith(side) for x in chosen)]
        required = [f"{field}_{side}" for side in there for field in fields]
        if missing := [key for key in required if key not in members]:
            present = ", ".join(list(members)[:10]) or "nothing"
            raise InputError(f"{path} lacks {', '.join(missing)}; it has {present}. Use {_SAVE}.")
        # Ignoring misnamed ids would protect single examples where the author meant whole users.
        for key in members if "train" in sides and "user_train" not in members else ():
            if ("user" in key or "client" in key) and "test" not in key:
                raise InputError(
                    f"{path} has an array {key!r}, but users' ids are read from user_train only. "
                    "Rename it, or leave it out."
                )
        return _arrays(archive, path, chosen)


def read_test_users(path: Path, count: int) -> ndarray | None:
    """`user_test`, if there is one. Nothing but a summary rests on it, so a fault only warns."""
    with naming_damage(path), ZipFile(path) as archive:
        if not (member := _members(archive, path).get("user_test")):
            return None
        with suppress(InputError):
            if (ids := _arrays(archive, path, {"user_test": member})["user_test"]).size == count:
                return ids.reshape(-1)
    _log.warning("user_test in %s is not used. Give it a number or a string for each row.", path)
    return None


def _members(archive: ZipFile, path: Path) -> dict[str, str]:
    members: dict[str, str] = {}
    for name in archive.namelist():
        if (key := name.removesuffix(".npy").lower()) in members and key in _KEYS:
            raise InputError(f"{path} has two arrays called {key}, ignoring case. Keep one.")
        members[key] = name
    return members


def _arrays(archive: ZipFile, path: Path, members: Mapping[str, str]) -> dict[str, ndarray]:
    """Sizes are checked before any array is read."""
    streams, stored, converted = {key: archive.open(name) for key, name in members.items()}, 0, 0
    for key, stream in streams.items():
        count, dtype = _header(stream, archive.getinfo(members[key]).file_size, f"{key} in {path}")
        narrow = key.startswith("x") and (dtype.kind in "fb" or dtype == np.uint8)
        stored += count * dtype.itemsize
        converted += 0 if dtype == np.float32 else count * (4 if narrow else 8)
    require_size(stored, f"{path}, unpacked,", 1 + converted / max(1, stored))
    return {key: _load(stream) for key, stream in streams.items()}


def _header(stream: IO[bytes], stored: int, what: str) -> tuple[int, np.dtype]:
    """The size and type of the array in a stream of `stored` bytes, if it is safe to read."""
    if npy_format.read_magic(stream) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            f"{what} holds Python objects, and fedsim loads no pickle. Save a rectangular array "
            "of numbers, with .astype(float), or for user ids .astype(str)."
        )
    require_size(size := math.prod(shape) * dtype.itemsize, what)
    if min(shape, default=0) < 0 or size > stored - stream.tell():
        raise InputError(f"{what} is truncated: its header promises {shape}. Save it again.")
    return math.prod(shape), dtype


def _load(stream: IO[bytes]) -> ndarray:
    stream.seek(0)
    return npy_format.read_array(stream, allow_pickle=False)
