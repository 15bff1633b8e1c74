"""Checks of arguments. Each returns the checked value, which is the one to use."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from fedsim.errors import InputError, unknown


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int, if it is a whole number in [low, high]."""
    integral = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not integral or not low <= value <= high:
        span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def real(name: str, value: Any, low: float, high: float) -> float:
    """`value` as a float, if it is a number in [low, high]."""
    if not _is_real(value) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a float, if it is finite and above 0."""
    if not _is_real(value) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """`value` as a float, if it is in [0, 1), as a δ must be."""
    if not _is_real(value) or not 0 <= value < 1:
        raise InputError(f"{name} must be at least 0 and below 1, such as 1e-5, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def numeric_arrays(name: str, values: Mapping[Any, Any]) -> dict[str, Any]:
    """Copies of `values` as NumPy arrays, if a file can hold them without a pickle."""
    import numpy as np

    arrays = {key: np.array(value, order="C") for key, value in values.items()}
    for key, array in arrays.items():
        if not isinstance(key, str) or array.dtype.kind not in "fiub":
            raise InputError(f"{name}[{key!r}] cannot be stored. Keep numbers or arrays, by name.")
    return arrays


def _is_real(value: Any) -> bool:
    if isinstance(value, numbers.Integral):  # Python's may be beyond any float
        return not isinstance(value, bool) and int(value).bit_length() < 1024
    return isinstance(value, numbers.Real)
