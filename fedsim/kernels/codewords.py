"""The signed coordinates of a fast pseudo-random rotation, as a code book.

The rotation is three rounds of signs and Hadamard transform. Codeword 2i is +axis i of the rotated
space, and codeword 2i + 1 is its opposite.
"""

import math

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import kernel
from fedsim.kernels.hadamard import apply_signs, signs, transform, workspace
from fedsim.kernels.simd import LANES, below, load

_ROUNDS = 3


@kernel
def _ranked(x: ndarray, size: int, rank: int, guess: float, keys: ndarray) -> int:
    """The index of the coordinate with that rank by absolute value; ties go by index.

    Only values that reach `guess` are searched, and all of them if those are too few.
    """
    bits = x.view(np.uint32)
    bound = np.array([guess], np.float32).view(np.uint32)[0]
    while True:
        found = 0
        for at in range(0, size, LANES):
            small = below(load(bits, at) & 0x7FFFFFFF, bound)
            if small != 0xFFFF:
                for lane in range(min(LANES, size)):
                    # Positive floats order as their bits do; the index makes every key distinct.
                    keys[found] = (np.int64(bits[at + lane] & 0x7FFFFFFF) << 32) - (at + lane)
                    found += 1 - ((small >> lane) & 1)
        if found > rank:
            break
        bound = np.uint32(0)
    return np.partition(-keys[:found], rank)[rank] & 0xFFFFFFFF


@kernel
def nearest(
    rows: ndarray, factors: ndarray, seeds: ndarray, size: int, ranks: ndarray, guess: float
) -> ndarray:
    """Per row times its factor, the codeword that is `ranks[i]`-th nearest (from 0, below size)."""
    out = np.empty(len(rows), np.int64)
    x, keys = workspace(size), np.empty(size + 1, np.int64)
    for row in range(len(rows)):
        line = rows[row]
        for i in range(len(line)):
            x[i] = line[i]
        x[len(line) :] = 0
        for turn in range(_ROUNDS):
            scale = (factors[row] if turn == 0 else 1.0) / math.sqrt(size)
            apply_signs(x, signs(seeds[row], turn, np.int64(0), size), scale)
            transform(x, size)
        index = _ranked(x, size, ranks[row], guess, keys)
        out[row] = 2 * index + (x[index] < 0)
    return out


@kernel
def add_codewords(indices: ndarray, seeds: ndarray, size: int, out: ndarray) -> None:
    """Add each unit codeword, cut to the width of `out`: row by row, or all into its only row."""
    x = workspace(size)
    for row in range(len(indices)):
        x[:] = 0
        x[indices[row] // 2] = 1 - 2 * (indices[row] % 2)
        for turn in range(_ROUNDS - 1, -1, -1):
            transform(x, size)
            apply_signs(x, signs(seeds[row], turn, np.int64(0), size), 1 / math.sqrt(size))
        line = out[row % len(out)]
        for i in range(len(line)):
            line[i] += x[i]
