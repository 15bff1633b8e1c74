"""A fast rotation of any multiple of 16 coordinates, and one random bit for each of them.

The rotation is signs and a Hadamard transform on the longest leading power of two, and then, if
coordinates remain, on as many at the end. So nothing is padded to a power of two.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import inline, kernel
from fedsim.kernels.hadamard import apply_signs, transform, workspace
from fedsim.kernels.simd import LANES, below, flip, load, splat, store, truncate

# Float32 misses the tilt by a factor below 1 + 2⁻²⁰, so this keeps it below its exact value.
SHORTFALL = 2.0**-19


@kernel
def rotate(x: ndarray, masks: ndarray, inverse: bool) -> None:
    """Rotate `x` in place, with the (2, window / 16) uint16 signs of the two windows."""
    window = masks.shape[1] * LANES
    turns = 1 if window == len(x) else 2
    for step in range(turns):
        turn = turns - 1 - step if inverse else step
        part = x[len(x) - window :] if turn else x[:window]
        if inverse:
            transform(part, window)
        apply_signs(part, masks[turn], 1 / math.sqrt(window))
        if not inverse:
            transform(part, window)


@inline
def _tilt(x: Any) -> Any:
    """tanh x by Lambert's continued fraction, cut where it errs towards zero."""
    z = x * x
    above = 2027025.0 + z * (270270.0 + z * (6930.0 + z * 36.0))
    return x * above / (2027025.0 + z * (945945.0 + z * (51975.0 + z * (630.0 + z))))


@kernel
def draw(rows: ndarray, factors: ndarray, masks: ndarray, words: ndarray) -> ndarray:
    """(n, size / 16) uint16 of bits, from (n, size) random words.

    With z the rotation of a row times its factor, bit i is 1 with chance sigmoid(zᵢ), rounded
    towards a half.
    """
    size = words.shape[1]
    out, x = np.empty((len(rows), size // LANES), np.uint16), workspace(size)
    for row in range(len(rows)):
        line, coins, bits, half = rows[row], words[row], out[row], np.float32(factors[row] / 2)
        for i in range(len(line)):
            x[i] = line[i] * half
        x[len(line) :] = 0
        rotate(x, masks, False)
        for i in range(len(bits)):
            bound = truncate(_tilt(load(x, i * LANES)) * (2.0**31 * (1 - SHORTFALL))) + 2**31
            bits[i] = below(load(coins, i * LANES), bound)
    return out


@kernel
def tally(bits: ndarray) -> ndarray:
    """Over (n, size / 16) uint16, with n below 2²⁴: each coordinate's ones minus its zeros."""
    out = workspace(bits.shape[1] * LANES)
    for row in range(len(bits)):
        line = bits[row]
        for i in range(len(line)):
            store(out, i * LANES, load(out, i * LANES) - flip(splat(1.0), line[i]))
    return out
