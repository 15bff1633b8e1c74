"""What the rest of fedsim asks of an array of examples."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy import ndarray

from fedsim.limits import require_memory


class Rows(Protocol):
    """An ndarray, or a stand-in that makes its rows on demand and may be larger than memory.

    A slice or an array of indices gives an ndarray. Several threads may index at once.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice | ndarray, /) -> ndarray: ...


class Mapped:
    """`function` of some rows of `source`, which may be on disk or sparse. It must pickle.

    The rows are made on demand. `numpy.asarray` makes them all.
    """

    def __init__(self, source: Any, function: Callable[[Any], ndarray]) -> None:
        self._source, self._function, empty = source, function, function(source[:0])
        self.shape = (source.shape[0], *empty.shape[1:])
        self.dtype, self.ndim = empty.dtype, empty.ndim

    def _make(self, rows: slice | ndarray) -> ndarray:
        return self._function(self._source[rows])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any, /) -> ndarray:
        if isinstance(rows, slice):
            return self._make(rows)
        if isinstance(rows, tuple):
            raise TypeError("These rows are made on demand: index the first axis alone.")
        rows = np.asarray(rows)
        if rows.ndim == 1 and rows.dtype.kind in "iu":
            return self._make(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64)
        return self._make(rows.reshape(-1)).reshape(*rows.shape, *self.shape[1:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> ndarray:
        size = math.prod(self.shape) * self.dtype.itemsize
        require_memory(size, "Holding every example at once", "Take a slice.")
        return np.asarray(self._make(slice(None)), dtype)


def take(values: Any, rows: ndarray) -> Any:
    """Those rows of an array, a list, a table or None. What is lazy or on disk stays so."""
    if values is None:
        return None
    if isinstance(values, list):
        return [values[row] for row in rows]
    if type(values) is ndarray:
        return values[rows]
    if not isinstance(values, ndarray) and hasattr(values, "take"):
        return values.take(rows)
    return Mapped(rows, values.__getitem__)
