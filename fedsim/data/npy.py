"""NumPy's array format, read with its header checked first and never through pickle."""

import math
import tokenize
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from fedsim.data.sources import require_size
from fedsim.errors import InputError
from fedsim.limits import require_memory

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK"


def read_header(stream: IO[bytes], stored: int, what: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type of the array in a stream of `stored` bytes, if it is safe to read."""
    try:
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{what} is damaged, or no NumPy array. Save it again.") from error
    if dtype.hasobject:
        raise InputError(
            f"{what} holds Python objects, and fedsim loads no pickle. Save a rectangular array "
            "of numbers, with .astype(float), or for user ids .astype(str)."
        )
    size = math.prod(shape) * dtype.itemsize
    require_size(size, what)
    if min(shape, default=0) < 0 or size > stored - stream.tell():
        raise InputError(f"{what} is truncated: its header promises {shape}. Save it again.")
    return shape, dtype


def read_array(stream: IO[bytes], what: str) -> NDArray[Any]:
    """The array in a stream whose header has passed `read_header`."""
    stream.seek(0)
    try:
        return npy_format.read_array(stream, allow_pickle=False)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{what} is damaged ({error}). Save it again.") from error


def read_npy(path: Path) -> NDArray[Any]:
    with path.open("rb") as stream:
        shape, dtype = read_header(stream, path.stat().st_size, str(path))
        size = math.prod(shape) * (dtype.itemsize + 8)
        require_memory(size, f"Reading {path}", "Use fewer rows.")
        return read_array(stream, str(path))
