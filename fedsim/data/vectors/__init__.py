"""A user's file of vectors: NumPy's .npy, or a table."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fedsim import limits
from fedsim.data.arrays.npz import read_array
from fedsim.data.files import NPY_MAGIC, absolute, first_bytes
from fedsim.data.source import CsvOptions
from fedsim.errors import InputError


def read_vectors(path: str | Path, options: CsvOptions | None = None) -> NDArray[np.float64]:
    """Read one finite vector per row, as (n, d) with n, d ≥ 1. The content decides the format.

    The options apply to text. Each is detected when None, and asked for in an InputError where
    the file can be read in two ways. `delimiter` and `decimal` take a character or its name:
    comma, semicolon, tab, space, pipe; point, comma.
    """
    file = absolute(path)
    if not first_bytes(file).startswith(NPY_MAGIC):
        from fedsim.data.vectors.table import read_numbers

        vectors = read_numbers(file, options or CsvOptions())
        _require_shape(vectors.shape, file)
        return vectors
    stored = read_array(file)
    if stored.dtype.kind not in "fiub":
        raise InputError(f"{file} has type {stored.dtype}. Save real numbers.")
    _require_shape(stored.shape, file)
    with np.errstate(over="ignore"):
        vectors = np.ascontiguousarray(stored, np.float64)
    if not (finite := np.isfinite(vectors)).all():
        row, column = np.unravel_index(finite.argmin(), finite.shape)
        raise InputError(
            f"{file}, row {row} (counted from 0): {stored[row, column]!s} is not a finite "
            "float64. Correct or remove the row."
        )
    return vectors


def _require_shape(shape: tuple[int, ...], path: Path) -> None:
    if len(shape) == 1:
        raise InputError(
            f"{path} has shape {shape}, not (users, dim). Save x[None, :] for one user's vector, "
            "or x[:, None] for one number per user."
        )
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"{path} has shape {shape}. Save one vector per row, as (users, dim).")
    if shape[0] > limits.MAX_USERS or shape[1] > limits.MAX_DIM:
        raise InputError(
            f"{path} has shape {shape}; the limits are {limits.MAX_USERS:,} vectors of "
            f"{limits.MAX_DIM:,} numbers."
        )
