"""What the rest of fedsim asks of an array of examples."""

from typing import Any, Protocol

import numpy as np
from numpy import ndarray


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
