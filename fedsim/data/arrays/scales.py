"""The scales of an array's features, from the public examples alone: `data.standardize`."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

from fedsim.limits import require_memory

_log = logging.getLogger(__name__)
_BLOCK = 2**22
_CUT = 1e4  # standard deviations
_UNEVEN = 100


def moments(x: ndarray) -> dict[str, Any]:
    """Each feature's mean and standard deviation, or each channel's if `x` is (n, C, H, W).

    Both are nested lists that broadcast against one example. A constant has the deviation 1.
    """
    axes = (0, 2, 3) if x.ndim == 4 else (0,)
    count = math.prod(x.shape[axis] for axis in axes)
    with np.errstate(all="ignore"):  # rows that are not finite are refused later
        mean = sum(block.sum(axes, keepdims=True) for block in blocks(x)) / count
        squares = sum(((block - mean) ** 2).sum(axes, keepdims=True) for block in blocks(x))
        deviation = np.sqrt(squares / count)
    deviation[x.min(axes, keepdims=True) == x.max(axes, keepdims=True)] = 1
    return {"mean": np.asarray(mean)[0].tolist(), "deviation": deviation[0].tolist()}


def standardized(x: ndarray, found: Mapping[str, Any]) -> ndarray:
    """As float32, but computed in float64, where a large offset costs no digits."""
    mean, deviation = np.array(found["mean"]), np.array(found["deviation"])
    result, start = np.empty(x.shape, np.float32), 0
    with np.errstate(all="ignore"):
        for block in blocks(x):
            result[start : start + len(block)] = ((block - mean) / deviation).clip(-_CUT, _CUT)
            start += len(block)
    return result


def warn_if_uneven(x: ndarray, name: str) -> None:
    """Of flat examples whose largest value dwarfs the range of a tenth of the features."""
    if x.ndim != 2 or not len(x):
        return
    low, high = x.min(axis=0).astype(float), x.max(axis=0).astype(float)
    if not (np.isfinite([low, high]).all() and (high > low).any()):
        return
    narrow = np.quantile((high - low)[high > low], 0.1, method="lower")
    if (largest := np.abs([low, high]).max()) > _UNEVEN * narrow:
        _log.warning(
            "The features of %s have very different scales: one reaches %.3g, and another varies "
            "by only %.3g. A model may learn nothing from them. Set data.standardize=true.",
            *(name, largest, narrow),
        )


def blocks(x: ndarray, dtype: Any = np.float64) -> Iterator[ndarray]:
    step = max(1, _BLOCK // max(1, x[:1].size))
    for start in range(0, len(x), step):
        yield np.ascontiguousarray(x[start : start + step], dtype)


def standardised_pixels(
    pixels: NDArray[np.uint8], mean: Sequence[float], deviation: Sequence[float]
) -> NDArray[np.float32]:
    """(pixels / 255 − mean) / deviation per channel of (n, C, H, W), with no temporary array."""
    require_memory(4 * pixels.size, "The data set", "Use fewer images.")
    offset, scale = (
        (255 * np.array(values)).astype(np.float32).reshape(-1, 1, 1)
        for values in (mean, deviation)
    )
    images: NDArray[np.float32] = np.subtract(pixels, offset, dtype=np.float32, order="C")
    images /= scale
    return images
