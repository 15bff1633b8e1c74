"""k sampled entries of H·D·G·D′·H, for a matrix G that is written out or given as factors.

H is the unnormalised Hadamard matrix of a side, padded to a power of two. `flips` holds the uint16
masks of the signs D and D′, and `index` tells the layers apart. Each kernel adds the signed
entries, times the user's scale, to that user's row of `out`.
"""

import numpy as np
from numpy import ndarray

from fedsim.kernels import chacha
from fedsim.kernels.compiler import inline, kernel
from fedsim.kernels.hadamard import butterflies, parity, transform, workspace
from fedsim.kernels.simd import LANES, flip, load, reinterpret, splat, store, totals, transpose

Flips = tuple[ndarray, ndarray]

SHORT = 1.5  # places in a stretch
_ONE = np.uint64(1)


@inline
def _bits(length: int) -> int:
    """log₂ of the length when padded."""
    bits = 0
    while 1 << bits < length:
        bits += 1
    return bits


@inline
def _sign(word: int) -> np.float32:
    """-1 if the lowest bit is set, else 1."""
    return np.uint32(0x3F800000 | (word & 1) << 31).view(np.float32)


@kernel
def pick(seed: ndarray, index: int, size: int, k: int, room: ndarray) -> ndarray:
    """Fill `room` with k words, then zeros: twice an entry's place, plus a bit for its sign.

    Entry j is uniform in the j-th of k equal stretches. So each place is taken k / size times on
    average, as without replacement, but no draw is rejected, and the places come in order.
    Stretches so short that neighbours would often meet all take the first one's offset.
    """
    chacha.expand(seed, chacha.ENTRIES, index, 0, room)
    stretch, last, first = size / k, size - 1.0, room[0]
    for j in range(np.int32(k)):
        offset = np.int32((first if stretch < SHORT else room[j]) >> 1) * 2.0**-31
        spot = (np.int32(j) + offset) * stretch
        room[j] = np.int32(min(spot, last)) << 1 | room[j] & 1
    room[k:] = 0
    return room


@inline
def _add_totals(result: ndarray, j: int, some: ndarray, room: ndarray) -> None:
    """Add the totals of 16 vectors, with the signs of picks j onwards, to as many results."""
    signed = reinterpret(reinterpret(totals(some)) ^ (load(room, j) << 31))
    if j + LANES <= len(result):
        store(result, j, load(result, j) + signed)
    else:
        store(some, 0, signed)
        for lane in range(len(result) - j):
            result[j + lane] += some[lane]


@inline
def _fill(x: ndarray, values: ndarray, masks: ndarray, scale: np.float32) -> None:
    """x = the signed and scaled values, then zeros."""
    whole = len(values) - len(values) % LANES
    for i in range(0, whole, LANES):
        store(x, i, flip(load(values, i), masks[np.uint64(i) // LANES]) * scale)
    x[whole:] = 0
    for i in range(whole, len(values)):
        x[i] = values[i] * scale * _sign(masks[i // LANES] >> (i % LANES))


@kernel
def of_matrices(
    rows: ndarray, first: int, shape: tuple[int, int], block: int,
    scales: ndarray, flips: Flips, seeds: ndarray, index: int, out: ndarray,
) -> None:  # fmt: skip
    """Each matrix starts at column `first` of its row, and is transformed a `block` at a time."""
    (height, width), k = shape, out.shape[1]
    bits = _bits(width)
    size = 1 << (_bits(height) + bits)
    block = min(block, size)
    x, room, run = workspace(block), chacha.groups_for(k), min(block, 1 << bits)
    for user in range(len(rows)):
        picks, result = pick(seeds[user], index, size, k, room), out[user]
        for start in range(0, (height - 1 << bits) + width, block):
            for at in range(0, block, run):
                row, column = start + at >> bits, start + at & (1 << bits) - 1
                if row < height and column < width:
                    begin, count = first + row * width + column, min(run, width - column)
                    scale = scales[user] * _sign(flips[0][row // LANES] >> (row % LANES))
                    values = rows[user][begin : begin + count]
                    _fill(x[at : at + run], values, flips[1][column // LANES :], scale)
                else:
                    x[at : at + run] = 0
            transform(x, block)
            within = np.uint64(block - 1)
            for j in range(k):
                place = picks[j] >> _ONE
                odd = picks[j] ^ parity(np.int64(place) & start) if start else np.int64(picks[j])
                result[j] += x[place & within] * _sign(odd)


@kernel
def of_few_pairs(
    left: ndarray, right: ndarray,
    scales: ndarray, flips: Flips, seeds: ndarray, index: int, out: ndarray,
) -> None:  # fmt: skip
    """From (n, T, o) and (n, T, i) factors, a pair at a time."""
    k, bits = out.shape[1], np.uint64(_bits(right.shape[2]))
    height, width = 1 << _bits(left.shape[2]), 1 << _bits(right.shape[2])
    x, y, room, within = workspace(height), workspace(width), chacha.groups_for(k), width - 1
    for user in range(len(left)):
        picks, result = pick(seeds[user], index, height * width, k, room), out[user]
        for t in range(left.shape[1]):
            _fill(x, left[user, t], flips[0], scales[user])
            _fill(y, right[user, t], flips[1], np.float32(1))
            transform(x, height)
            transform(y, width)
            for j in range(k):
                place = picks[j] >> _ONE
                result[j] += x[place >> bits] * y[place & np.uint64(within)] * _sign(picks[j])


@kernel
def _transform_lanes(vectors: ndarray, masks: ndarray, scale: np.float32, x: ndarray) -> None:
    """Sign and transform up to 16 vectors at once: vector t becomes lane t of `x`."""
    count, length = vectors.shape
    whole = length - length % LANES
    for i in range(0, whole, LANES):
        tile = x[i * LANES :]
        for t in range(LANES):
            row = flip(load(vectors[t], i), masks[i >> 4]) * scale if t < count else splat(0.0)
            store(tile, t * LANES, row)
        transpose(tile)
    x[whole * LANES :] = 0
    for i in range(whole, length):
        for t in range(count):
            x[i * LANES + t] = vectors[t, i] * scale * _sign(masks[i >> 4] >> (i & 15))
    butterflies(x, np.int64(0), len(x), np.int64(LANES))


@kernel
def of_many_pairs(
    left: ndarray, right: ndarray,
    scales: ndarray, flips: Flips, seeds: ndarray, index: int, out: ndarray,
) -> None:  # fmt: skip
    """`of_few_pairs`, 16 pairs at a time."""
    k, bits = out.shape[1], _bits(right.shape[2])
    height, width = 1 << _bits(left.shape[2]), 1 << bits
    x, y, room = workspace(height * LANES), workspace(width * LANES), chacha.groups_for(k)
    some = workspace(LANES * LANES)
    for user in range(len(left)):
        picks, result = pick(seeds[user], index, height * width, k, room), out[user]
        for t in range(0, left.shape[1], LANES):
            _transform_lanes(left[user, t : t + LANES], flips[0], scales[user], x)
            _transform_lanes(right[user, t : t + LANES], flips[1], np.float32(1), y)
            for j in range(0, k, LANES):
                for lane in range(LANES):
                    place = np.int64(picks[np.uint64(j + lane)] >> _ONE)
                    row = load(x, (place >> bits) * LANES)
                    store(some, lane * LANES, row * load(y, (place & width - 1) * LANES))
                _add_totals(result, j, some, picks)


@kernel
def _parities(tokens: ndarray, shift: int, table: ndarray) -> None:
    """Flip bit t of table[r] where r & (tokens[t] >> shift) has odd parity, given table[0]."""
    for bit in range(_bits(len(table))):
        plane = 0
        for t in range(len(tokens)):
            plane |= (tokens[t] >> (shift + bit) & 1) << t
        for r in range(1 << bit):
            table[(1 << bit) + r] = table[r] ^ plane


@kernel
def of_tokens(
    tokens: ndarray, right: ndarray, height: int,
    scales: ndarray, flips: Flips, seeds: ndarray, index: int, out: ndarray,
) -> None:  # fmt: skip
    """From (n, T) int64 tokens: a one-hot vector transforms to signs, which two tables hold."""
    k, bits, row_bits = out.shape[1], _bits(right.shape[2]), _bits(height)
    width, half = 1 << bits, row_bits // 2
    low, high = np.zeros(1 << half, np.uint16), np.zeros(1 << row_bits - half, np.uint16)
    y, some, room = workspace(width * LANES), workspace(LANES * LANES), chacha.groups_for(k)
    for user in range(len(tokens)):
        picks, result = pick(seeds[user], index, width << row_bits, k, room), out[user]
        for first in range(0, tokens.shape[1], LANES):
            words = tokens[user, first : first + LANES]
            _transform_lanes(right[user, first : first + LANES], flips[1], scales[user], y)
            low[0] = 0
            for t, token in enumerate(words):
                if 0 <= token < height:
                    low[0] |= (flips[0][token // LANES] >> (token % LANES) & 1) << t
                else:
                    y[t::LANES] = 0
            _parities(words, 0, low)
            _parities(words, half, high)
            for j in range(0, k, LANES):
                for lane in range(LANES):
                    place = np.int64(picks[np.uint64(j + lane)] >> _ONE)
                    row, column = place >> bits, load(y, (place & width - 1) * LANES)
                    odd = low[np.uint64(row & len(low) - 1)] ^ high[np.uint64(row >> half)]
                    store(some, lane * LANES, flip(column, odd))
                _add_totals(result, j, some, picks)


@kernel
def scatter(values: ndarray, seeds: ndarray, index: int, entries: ndarray) -> None:
    """Add the (n, k) signed values to their places among all the `entries`."""
    k = values.shape[1]
    room = chacha.groups_for(k)
    for user in range(len(values)):
        picks, value = pick(seeds[user], index, len(entries), k, room), values[user]
        for j in range(k):
            entries[picks[j] >> _ONE] += value[j] * _sign(picks[j])


@kernel
def restore(entries: ndarray, scale: np.float32, flips: Flips, out: ndarray) -> None:
    """Write the transpose of the transform of `entries`, scaled, to the (o, i) matrix `out`."""
    x, width = workspace(len(entries)), out.shape[1]
    for i in range(len(entries)):
        x[i] = entries[i]
    transform(x, len(entries))
    for row in range(len(out)):
        start, sign = row << _bits(width), _sign(flips[0][row // LANES] >> (row % LANES))
        _fill(out[row], x[start : start + width], flips[1], scale * sign)
