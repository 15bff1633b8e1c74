"""Weighted sums of users' float32 gradients, in double precision. Arrays are C-contiguous."""

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import reduction

NARROW = 16  # outputs, up to which `add_products` beats BLAS even without zeros


@reduction
def add_products(left: ndarray, weights: ndarray, right: ndarray, out: ndarray) -> None:
    """out += Σₖ weights[k] left[k] right[k]ᵀ. It skips the zeros in `left`, which a ReLU leaves."""
    step = 16 if len(out) <= NARROW else 128  # rows of `right` that stay in the cache
    at, scales = np.zeros(step + 8, np.int64), np.zeros(step + 8)
    for start in range(0, len(left), step):
        for row in range(len(out)):
            line, count = out[row], 0
            for k in range(start, min(start + step, len(left))):
                at[count], scales[count] = k, weights[k] * left[k, row]
                count += left[k, row] != 0
            for k in range(count, count + -count % 8):
                at[k], scales[k] = at[0], 0.0
            for k in range(0, count, 8):
                x0, x1, x2, x3 = right[at[k]], right[at[k + 1]], right[at[k + 2]], right[at[k + 3]]
                x4, x5 = right[at[k + 4]], right[at[k + 5]]
                x6, x7 = right[at[k + 6]], right[at[k + 7]]
                a0, a1, a2, a3 = scales[k], scales[k + 1], scales[k + 2], scales[k + 3]
                a4, a5, a6, a7 = scales[k + 4], scales[k + 5], scales[k + 6], scales[k + 7]
                for i in range(len(line)):
                    first = a0 * x0[i] + a1 * x1[i] + a2 * x2[i] + a3 * x3[i]
                    line[i] += first + a4 * x4[i] + a5 * x5[i] + a6 * x6[i] + a7 * x7[i]


@reduction
def add_rows(tokens: ndarray, slopes: ndarray, weights: ndarray, out: ndarray) -> None:
    """out[tokens[u, t]] += weights[u] * slopes[u, t]"""
    for user in range(len(tokens)):
        for place in range(tokens.shape[1]):
            line, slope, weight = out[tokens[user, place]], slopes[user, place], weights[user]
            for i in range(len(line)):
                line[i] += weight * slope[i]


@reduction
def row_squares(tokens: ndarray, slopes: ndarray, height: int) -> ndarray:
    """(2, users): the squared norm of the table that `add_rows` gives, and that of the slopes."""
    users, places, width = slopes.shape
    out, merged, first = np.zeros((2, users)), np.empty((places, width)), np.full(height, -1)
    for user in range(users):
        together = apart = 0.0
        for place in range(places):
            token, slope = tokens[user, place], slopes[user, place]
            if first[token] < 0:
                first[token], merged[place] = place, 0.0
            line = merged[first[token]]
            for i in range(width):
                line[i] += slope[i]
                apart += np.float64(slope[i]) * np.float64(slope[i])
        for place in range(places):
            if first[tokens[user, place]] == place:
                line, first[tokens[user, place]] = merged[place], -1
                for i in range(width):
                    together += line[i] * line[i]
        out[0, user], out[1, user] = together, apart
    return out
