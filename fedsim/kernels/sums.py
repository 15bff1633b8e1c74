"""Weighted sums of users' float32 gradients, in double precision. Arrays are C-contiguous."""

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import reduction


@reduction
def add_products(left: ndarray, right: ndarray, out: ndarray) -> None:
    """out += leftᵀ right, for a float64 `left` with few columns. It reads `right` once."""
    whole, width = len(left) - len(left) % 8, right.shape[1]
    for k in range(0, whole, 8):
        x0, x1, x2, x3 = right[k], right[k + 1], right[k + 2], right[k + 3]
        x4, x5, x6, x7 = right[k + 4], right[k + 5], right[k + 6], right[k + 7]
        for row in range(len(out)):
            line, a = out[row], left[k : k + 8, row]
            a0, a1, a2, a3, a4, a5, a6, a7 = a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7]
            for i in range(width):
                first = a0 * x0[i] + a1 * x1[i] + a2 * x2[i] + a3 * x3[i]
                line[i] += first + a4 * x4[i] + a5 * x5[i] + a6 * x6[i] + a7 * x7[i]
    for k in range(whole, len(left)):
        for row in range(len(out)):
            line, x0, a0 = out[row], right[k], left[k, row]
            for i in range(width):
                line[i] += a0 * x0[i]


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
