"""Checks of what callers hand to a mechanism."""

import sys
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.limits import require_memory


def as_matrix(vectors: Any, dim: int) -> tuple[ndarray, float]:
    """(n, dim) real numbers, without a copy where possible, and the rounding unit of their type."""
    rounding = 0.0
    if (torch := sys.modules.get("torch")) and isinstance(vectors, torch.Tensor):
        vectors = vectors.detach().cpu()
        if vectors.is_floating_point() and vectors.element_size() < 4:
            rounding, vectors = torch.finfo(vectors.dtype).eps, vectors.float()
    if np.ma.is_masked(vectors):
        raise InputError("vectors has masked entries. Fill them first, with vectors.filled(0).")
    if isinstance(vectors, list | tuple):
        for row, vector in enumerate(vectors):
            if (
                hasattr(vector, "__len__")
                and getattr(vector, "ndim", 1) != 0
                and len(vector) != dim
            ):
                raise InputError(f"Row {row} has {len(vector)} values, but dim is {dim}.")
    try:
        matrix = np.asarray(vectors)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"vectors must be an (n, {dim}) array of numbers: {error}") from error
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"vectors must hold real numbers, not {matrix.dtype}.")
    if matrix.ndim != 2:
        raise InputError(
            f"vectors must have shape (n, {dim}), one row per user, not {matrix.shape}. "
            "Pass a single vector as vector[None]."
        )
    if matrix.shape[1] != dim:
        raise InputError(f"Row 0 has {matrix.shape[1]} values, like all rows, but dim is {dim}.")
    if matrix.dtype.kind == "f":
        rounding = max(rounding, float(np.finfo(matrix.dtype).eps))
    return matrix, rounding


def as_users(users: Any, count: int) -> ndarray:
    """The ids of `count` rows: distinct, and 0 to count - 1 by default."""
    if users is None:
        return np.arange(count)
    ids = np.asarray(users)
    if ids.shape != (count,) or (count and (ids.dtype.kind not in "iu" or ids.min() < 0)):
        raise InputError(f"users must be {count} whole numbers of at least 0, one for each row.")
    if not np.diff(np.sort(ids)).all():
        raise InputError("users must be distinct: rows with the same id would share their noise.")
    return ids


def as_reports(reports: Any, width: int) -> ndarray:
    """(n, width) uint8: contiguous, aligned for floats, and read-only."""
    matrix = np.asarray(reports)
    if matrix.dtype != np.uint8 or matrix.ndim != 2 or matrix.shape[1] != width:
        raise InputError(
            f"reports must be a uint8 array of shape (n, {width}), not {matrix.dtype} of shape "
            f"{matrix.shape}. Decode with the parameters that encoded them."
        )
    if not matrix.flags.c_contiguous or (width % 4 == 0 and matrix.ctypes.data % 4):
        matrix = matrix.copy()
    return read_only(matrix)


def room_for_reports(out: ndarray | None, count: int, width: int) -> ndarray:
    """(count, width) uint8 to write to: `out`, or else a new array."""
    if out is None:
        require_memory(count * width, f"Holding {count:,} reports", "Encode in parts.")
        return np.empty((count, width), np.uint8)
    fits = isinstance(out, ndarray) and (out.dtype, out.shape) == (np.uint8, (count, width))
    if not fits or not out.flags.carray:
        raise InputError(f"out must be a writable, contiguous uint8 array of shape {count, width}.")
    return out


def for_kernels(array: ndarray, kind: type = np.float32) -> ndarray:
    """Contiguous, aligned and read-only. A value beyond the type's range becomes infinite."""
    with np.errstate(all="ignore"):
        return read_only(np.require(array, kind, ["C", "A"]))


def read_only(array: ndarray) -> ndarray:
    """A view that cannot be written. Kernels then compile once, whatever the caller's flags."""
    view = array.view()
    view.flags.writeable = False
    return view
