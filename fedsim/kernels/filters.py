"""A convolution and its two gradients, with other weights for each user and no unfolded images.

A row of `images` holds one user's, padded and channels last. `corners` are the uint64 offsets in it
of the patches, and `taps` those of a patch's pixels from its corner, in the order of a filter's
weights. One row of `weights` or `biases` serves all users. All arrays are C-contiguous.
"""

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import inline, kernel
from fedsim.kernels.simd import LANES, load, multiply_add, store

ROWS = 6  # of a product that are summed at once: 12 of AVX2's 16 registers
DEPTH = 320  # terms of a sum that are taken at once, so that their panel stays in the first cache


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


@kernel
def _multiply(
    a: ndarray, rows: ndarray, terms: ndarray, panel: ndarray, out: ndarray, step: ndarray
) -> None:
    """out[step[i] + lane] += Σₖ a[rows[i] + terms[k]] * panel[16 k + lane], in the order of k."""
    last = len(rows) - 1
    for i0 in range(0, len(rows), ROWS):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        i4, i5 = min(i0 + 4, last), min(i0 + 5, last)
        x0, x1, x2 = a[rows[i0] :], a[rows[i1] :], a[rows[i2] :]
        x3, x4, x5 = a[rows[i3] :], a[rows[i4] :], a[rows[i5] :]
        s0, s1, s2 = load(out, step[i0]), load(out, step[i1]), load(out, step[i2])
        s3, s4, s5 = load(out, step[i3]), load(out, step[i4]), load(out, step[i5])
        for k in range(len(terms)):
            b, at = load(panel, k * LANES), terms[k]
            s0, s1 = multiply_add(x0[at], b, s0), multiply_add(x1[at], b, s1)
            s2, s3 = multiply_add(x2[at], b, s2), multiply_add(x3[at], b, s3)
            s4, s5 = multiply_add(x4[at], b, s4), multiply_add(x5[at], b, s5)
        store(out, step[i0], s0)
        store(out, step[i1], s1)
        store(out, step[i2], s2)
        store(out, step[i3], s3)
        store(out, step[i4], s4)
        store(out, step[i5], s5)


@inline
def _multiples(count: int, step: int) -> ndarray:
    return np.arange(0, count * step, step).astype(np.uint64)


@inline
def _pack(panel: ndarray, values: ndarray, terms: int, step: int, lanes: int, apart: int) -> None:
    """panel[16 k + lane] = values[k * step + lane * apart]. Other lanes keep what they have."""
    if lanes == LANES and apart == 1:
        for k in range(terms):
            store(panel, k * LANES, load(values, k * step))
        return
    for lane in range(lanes):
        for k in range(terms):
            panel[np.uint64(k * LANES + lane)] = values[np.uint64(k * step + lane * apart)]


@kernel
def convolve(
    images: ndarray,
    weights: ndarray,
    biases: ndarray,
    corners: ndarray,
    taps: ndarray,
    out: ndarray,
) -> None:
    """out[u, p, o] = biases[u, o] + Σₜ weights[u, o, t] * images[u, corners[p] + taps[t]]

    `out` and `biases` have room for whole vectors of filters.
    """
    _, filters, count = weights.shape
    room = out.shape[2]
    panel, places = np.zeros(DEPTH * LANES, np.float32), _multiples(len(corners), room)
    for user in range(len(images)):
        own, result = weights[user % len(weights)].reshape(-1), out[user].reshape(-1)
        for lowest in range(0, filters, LANES):
            bias, lanes = load(biases[user % len(biases)], lowest), min(LANES, filters - lowest)
            for place in places:
                store(result, np.intp(place) + lowest, bias)
            for t in range(0, count, DEPTH):
                terms = taps[t : t + DEPTH]
                _pack(panel, own[lowest * count + t :], len(terms), 1, lanes, count)
                _multiply(images[user], corners, terms, panel, result[lowest:], places)


@kernel
def image_gradients(
    slopes: ndarray, weights: ndarray, channels: int, corners: ndarray, taps: ndarray, out: ndarray
) -> None:
    """out[u, corners[p] + taps[t]] = Σₒ slopes[u, p, o] * weights[u, o, t], summed where they meet.

    `out` and its offsets have room for whole vectors of channels.
    """
    _, filters, count = weights.shape
    area = count // channels
    panel = np.zeros(DEPTH * LANES, np.float32)
    rows, every = _multiples(len(corners), filters), _multiples(filters, 1)
    for user in range(len(slopes)):
        own, slope, image = (
            weights[user % len(weights)].reshape(-1),
            slopes[user].reshape(-1),
            out[user],
        )
        image[:] = 0
        for lowest in range(0, channels, LANES):
            lanes = min(LANES, channels - lowest)
            for t in range(area):
                for o in range(0, filters, DEPTH):
                    terms = every[o : o + DEPTH]
                    _pack(
                        panel, own[o * count + lowest * area + t :], len(terms), count, lanes, area
                    )
                    _multiply(
                        slope, rows, terms, panel, image[np.intp(taps[t]) + lowest :], corners
                    )


@kernel
def weight_gradients(
    images: ndarray,
    slopes: ndarray,
    corners: ndarray,
    taps: ndarray,
    order: ndarray,
    sums: ndarray,
    first: int,
    blank: bool,
) -> None:
    """sums[u, first + o * len(taps) + t] += Σₚ slopes[u, p, o] * images[u, corners[p] + taps[t]]

    `order` sorts the taps, so that neighbours in memory go together. `blank` sums count as zero.
    """
    _, positions, filters = slopes.shape
    count = len(taps)
    panel, block = np.zeros(DEPTH * LANES, np.float32), np.empty(count * LANES, np.float32)
    rows, places = taps[order], _multiples(count, LANES)[order]
    for user in range(len(images)):
        slope = slopes[user].reshape(-1)
        for lowest in range(0, filters, LANES):
            lanes = min(LANES, filters - lowest)
            block[:] = 0
            for p in range(0, positions, DEPTH):
                terms = corners[p : p + DEPTH]
                _pack(panel, slope[p * filters + lowest :], len(terms), filters, lanes, 1)
                _multiply(images[user], rows, terms, panel, block, places)
            for lane in range(lanes):
                line, column = sums[user, first + (lowest + lane) * count :], block[lane:]
                for t in range(count):
                    line[t] = column[t * LANES] if blank else line[t] + column[t * LANES]
