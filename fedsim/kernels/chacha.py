"""Public randomness: ChaCha20 (RFC 8439), 16 blocks at a time, and what is drawn from it.

This expansion is part of the report format. The key is a 16-byte seed and 16 zero bytes; the nonce
is the three words (purpose, index, 0). Each group of 16 blocks is read transposed: word 0 of all
16 blocks, then word 1, and so on.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import inline, kernel
from fedsim.kernels.simd import LANES, load, splat, store

GROUP = 16 * LANES  # words made at a time
SIGNS, COORDINATES, NORMALS, ENTRIES = 1, 2, 3, 4  # purposes
_RUN = 32  # words that `sample` reads between two looks at its count


@inline
def _quarter(a: Any, b: Any, c: Any, d: Any) -> Any:
    a = a + b
    d = d ^ a
    d = (d << 16) | (d >> 16)
    c = c + d
    b = b ^ c
    b = (b << 12) | (b >> 20)
    a = a + b
    d = d ^ a
    d = (d << 8) | (d >> 24)
    c = c + d
    b = b ^ c
    return a, (b << 7) | (b >> 25), c, d


@kernel
def expand(seed: ndarray, purpose: int, index: int, first_group: int, out: ndarray) -> None:
    """Fill `out`, a whole number of groups of uint32, from the (4,) uint32 `seed`."""
    for at in range(0, len(out), GROUP):
        for lane in range(LANES):
            out[at + lane] = first_group * LANES + at // LANES + lane
        start = (
            splat(0x61707865), splat(0x3320646E), splat(0x79622D32), splat(0x6B206574),
            splat(seed[0]), splat(seed[1]), splat(seed[2]), splat(seed[3]),
            splat(0), splat(0), splat(0), splat(0),
            load(out, at), splat(purpose), splat(index), splat(0),
        )  # fmt: skip
        x0, x1, x2, x3, x4, x5, x6, x7, x8, x9, xa, xb, xc, xd, xe, xf = start
        for _ in range(10):
            x0, x4, x8, xc = _quarter(x0, x4, x8, xc)
            x1, x5, x9, xd = _quarter(x1, x5, x9, xd)
            x2, x6, xa, xe = _quarter(x2, x6, xa, xe)
            x3, x7, xb, xf = _quarter(x3, x7, xb, xf)
            x0, x5, xa, xf = _quarter(x0, x5, xa, xf)
            x1, x6, xb, xc = _quarter(x1, x6, xb, xc)
            x2, x7, x8, xd = _quarter(x2, x7, x8, xd)
            x3, x4, x9, xe = _quarter(x3, x4, x9, xe)
        end = (x0, x1, x2, x3, x4, x5, x6, x7, x8, x9, xa, xb, xc, xd, xe, xf)
        for word in range(16):
            store(out, at + word * LANES, start[word] + end[word])


@kernel
def groups_for(count: int) -> ndarray:
    """An empty uint32 array of whole groups with room for `count` words."""
    return np.empty(-(-count // GROUP) * GROUP, np.uint32)


@kernel
def sample(seeds: ndarray, population: int, count: int) -> ndarray:
    """(n, count) uint32: per seed, the first `count` distinct words below `population`.

    Words are cut to the bits that `population` needs.
    """
    size = 1
    while size < population:
        size *= 2
    mask, one = np.uint64(size - 1), np.uint64(1)
    out, room = np.empty(len(seeds) * count + _RUN, np.uint32), groups_for(1)
    # A byte for each place is quickest while they fit the cache. Beyond, a bit must do.
    small = population == size <= 2**15
    taken = np.zeros(size if small else size // 8 + 1, np.uint8)
    for row in range(len(seeds)):
        chosen, found, read = out[row * count :], np.uint64(0), 0
        while found < count:
            if read % GROUP == 0:
                expand(seeds[row], COORDINATES, 0, read // GROUP, room)
            run = room[read % GROUP :]
            read += _RUN
            # No branch depends on a word: a repeat is written too, and then overwritten.
            if small:
                for i in range(_RUN):
                    chosen[found] = value = run[i] & mask
                    found += one - taken[value]
                    taken[value] = 1
                continue
            for i in range(_RUN):
                chosen[found] = value = run[i] & mask
                cell, bit = value >> np.uint64(3), value & np.uint64(7)
                found += ~(taken[cell] >> bit) & np.uint64(value < population)
                taken[cell] |= np.uint8(value < population) << bit
        if len(taken) < 64 * count:
            taken[:] = 0
        else:
            for j in range(found):
                taken[chosen[j] if small else chosen[j] >> 3] = 0
    return out[: len(seeds) * count].reshape(len(seeds), count)


@kernel
def words(seeds: ndarray, count: int) -> ndarray:
    """(n, count) uint32: the words that `sample` reads, for sampling with replacement."""
    out = np.empty((len(seeds), count), np.uint32)
    room = groups_for(count)
    for row in range(len(seeds)):
        expand(seeds[row], COORDINATES, 0, 0, room)
        for j in range(count):
            out[row, j] = room[j]
    return out
