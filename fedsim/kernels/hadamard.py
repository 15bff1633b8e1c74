"""The unnormalised Walsh-Hadamard transform with random signs, whole and subsampled.

An index splits into a block, a vector within the block and a lane, and the transform is a product
of one transform over each. Only the middle one is computed in full: for k outputs, or from k
inputs, the other two cost one vector operation per coordinate. So the work stays in one block of
cache at any size, and blocks of padding are skipped.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.kernels import chacha
from fedsim.kernels.compiler import inline, kernel
from fedsim.kernels.simd import (
    LANES,
    flip,
    load,
    mix,
    mix_downwards,
    reinterpret,
    splat,
    store,
    totals,
)

_TILE = 1024  # floats whose stages run back to back in the first-level cache
_BLOCK = 32768  # floats that fit the second-level cache with room to spare
_BITS = 32 * chacha.GROUP  # signs made at a time

_MATRIX = np.array(
    [1 - (i & j).bit_count() % 2 * 2 for i in range(LANES) for j in range(LANES)], np.float32
)


def padded(dim: int) -> int:
    """The least power of two that holds `dim`."""
    return 1 << (dim - 1).bit_length()


def block_size(size: int, k: int) -> int:
    """A block in which the k sampled coordinates cost less than the transform."""
    return max(LANES, min(size, max(_BLOCK, padded(16 * k))))


@kernel
def workspace(size: int) -> ndarray:
    """Zeros that start on a cache line, at least one vector long."""
    size = max(size, LANES)
    room = np.zeros(size + LANES, np.float32)
    skip = (64 - np.int64(room.ctypes.data) % 64) % 64 // 4
    return room[skip : skip + size]


@inline
def _four(a: Any, b: Any, c: Any, d: Any) -> Any:
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@kernel
def butterflies(x: ndarray, start: int, size: int, h: int) -> None:
    """On x[start : start + size], the butterflies at distance h and above, three at a time."""
    while 8 * h <= size:
        for base in range(start, start + size, 8 * h):
            for i in range(base, base + h, LANES):
                j = i + 4 * h
                a, b, c, d = _four(load(x, i), load(x, i + h), load(x, j - 2 * h), load(x, j - h))
                e, f, g, k = _four(
                    load(x, j), load(x, j + h), load(x, j + 2 * h), load(x, j + 3 * h)
                )
                store(x, i, a + e)
                store(x, i + h, b + f)
                store(x, i + 2 * h, c + g)
                store(x, i + 3 * h, d + k)
                store(x, j, a - e)
                store(x, j + h, b - f)
                store(x, j + 2 * h, c - g)
                store(x, j + 3 * h, d - k)
        h *= 8
    if 4 * h == size:
        for i in range(start, start + h, LANES):
            a, b, c, d = _four(load(x, i), load(x, i + h), load(x, i + 2 * h), load(x, i + 3 * h))
            store(x, i, a)
            store(x, i + h, b)
            store(x, i + 2 * h, c)
            store(x, i + 3 * h, d)
    elif 2 * h == size:
        for i in range(start, start + h, LANES):
            a, b = load(x, i), load(x, i + h)
            store(x, i, a + b)
            store(x, i + h, a - b)


@kernel
def transform(x: ndarray, size: int) -> None:
    """Transform x[:size] in place. Below 16, `x` is one vector, and the rest of it is zeroed."""
    if size < LANES:
        x[size:] = 0
        store(x, 0, mix(load(x, 0)))
        x[size:] = 0
        return
    tile, block = min(size, _TILE), min(size, 2 * _BLOCK)
    for start in range(0, size, block):
        for first in range(start, start + block, tile):
            for i in range(first, first + tile, LANES):
                store(x, i, mix(load(x, i)))
            butterflies(x, first, tile, np.int64(LANES))
        butterflies(x, start, block, tile)
    butterflies(x, np.int64(0), size, block)


@kernel
def signs(seed: ndarray, index: int, start: int, size: int) -> ndarray:
    """uint16 masks of coordinates `start` onwards, from sign vector `index` of the seed."""
    words = chacha.groups_for(size // 32 + 1 if size % _BITS else size // 32)
    chacha.expand(seed, chacha.SIGNS, index, start // _BITS, words)
    return words.view(np.uint16)


@kernel
def apply_signs(x: ndarray, masks: ndarray, scale: float) -> None:
    for i in range(0, len(x), LANES):
        store(x, i, flip(load(x, i), masks[i // LANES]) * scale)


@inline
def parity(word: Any) -> Any:
    """In its lowest bit, whether an odd number of the 32 bits are set. It takes vectors too."""
    for distance in (16, 8, 4, 2, 1):
        word = word ^ (word >> distance)
    return word


@inline
def _row(coordinate: int) -> Any:
    """The signs that a coordinate gives to the 16 lanes: a row of the Hadamard matrix."""
    return load(_MATRIX, (coordinate & 15) * LANES)


@inline
def _same(seed: ndarray, other: ndarray) -> bool:
    return (seed[0], seed[1], seed[2], seed[3]) == (other[0], other[1], other[2], other[3])


@kernel
def project(
    rows: ndarray, seeds: ndarray, coordinates: ndarray, block: int, first: int, last: int
) -> ndarray:
    """(n, k): what columns [first, last) of the signed rows add to the sampled coordinates."""
    k = coordinates.shape[1]
    out, x, tile = np.empty((len(rows), k), np.float32), workspace(block), min(block, _TILE)
    chosen, result, some = chacha.groups_for(k), workspace(k + LANES), workspace(LANES * LANES)
    chosen[:], masks = 0, np.empty(0, np.uint16)
    for row in range(len(rows)):
        line = rows[row]
        for j in range(k):
            chosen[j], result[j] = coordinates[row, j], 0
        for start in range(first, last, block):
            if not (row and last - first <= block and _same(seeds[row], seeds[row - 1])):
                masks = signs(seeds[row], np.int64(0), start, block)
            length = min(block, len(line) - start)
            for at in range(0, block, tile):
                whole = max(at, min(at + tile, length - length % LANES))
                for i in range(at, whole, LANES):
                    store(x, i, flip(load(line, start + i), masks[np.uint64(i) // LANES]))
                for i in range(whole, at + tile, LANES):
                    store(x, i, splat(0.0))
                for i in range(whole, min(at + tile, length)):
                    x[i] = line[start + i] * (1 - 2 * ((masks[i // LANES] >> (i % LANES)) & 1))
                if at < length:
                    butterflies(x, at, tile, np.int64(LANES))
            butterflies(x, np.int64(0), block, tile)
            if len(line) <= block <= 8 * k:  # then the whole transform is less work
                for i in range(0, block, LANES):
                    store(x, i, mix_downwards(load(x, i)))
                for j in range(k):
                    result[j] += x[chosen[j]]
                continue
            for j in range(0, k, LANES):
                for lane in range(LANES):
                    place = np.int64(chosen[np.uint64(j + lane)])
                    store(some, lane * LANES, load(x, place & (block - LANES)) * _row(place))
                signed = reinterpret(totals(some)) ^ (parity(load(chosen, j) & start) << 31)
                store(result, j, load(result, j) + reinterpret(signed))
        for j in range(k):
            out[row, j] = result[j]
    return out


@kernel
def lift(values: ndarray, seeds: ndarray, coordinates: ndarray, block: int, out: ndarray) -> None:
    """The transpose of `project`, added to `out`: row by row, or all into its only row."""
    x, tile = workspace(block), min(block, _TILE)
    dim = out.shape[1]
    for start in range(0, dim, block):
        length = min(block, dim - start)
        whole = length - length % LANES
        for row in range(len(values)):
            line, chosen, value = out[row % len(out)], coordinates[row], values[row]
            for j in range(len(chosen)):
                place = np.int64(chosen[j])
                cell = place & (block - LANES)
                signed = -value[j] if parity(place & start) & 1 else value[j]
                store(x, cell, load(x, cell) + _row(place) * signed)
            butterflies(x, np.int64(0), block, tile)
            masks = signs(seeds[row], np.int64(0), start, block)
            for at in range(0, length, tile):
                butterflies(x, at, tile, np.int64(LANES))
                for i in range(at, min(at + tile, whole), LANES):
                    lifted = flip(load(x, i), masks[np.uint64(i) // LANES])
                    store(line, start + i, load(line, start + i) + lifted)
                    store(x, i, splat(0.0))
            for i in range(whole, length):
                line[start + i] += x[i] * (1 - 2 * ((masks[i // LANES] >> (i % LANES)) & 1))
            for i in range(whole, block, LANES):
                store(x, i, splat(0.0))
