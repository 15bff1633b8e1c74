"""Kashin's representation: a vector as coefficients of nearly equal size in a redundant frame."""

import math

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import kernel
from fedsim.kernels.hadamard import transform, workspace

ETA, DELTA = 0.4, 0.8
LEVEL = 1 / ((1 - ETA) * math.sqrt(DELTA))  # every coefficient is within LEVEL / √N
_LAST = 64  # the last step is not clipped, but stays far below this many times its bound


@kernel
def coefficients(
    vectors: ndarray, columns: ndarray, signs: ndarray, size: int, wanted: ndarray, cuts: ndarray
) -> ndarray:
    """The `wanted` (n, b) coefficients of each vector, as shares of their bound in [-1, 1].

    The frame is the given columns of the orthonormal Hadamard matrix of `size`, times their signs.
    A row's iteration stops once each share is sure to end on its present side of its (n, b) cut.
    For uniform cuts, the time that this takes has nearly the same law for every vector.
    """
    out = np.zeros(wanted.shape)
    x, residual, inside = workspace(size), workspace(size), workspace(size)
    for j in range(len(columns)):
        inside[columns[j]] = 1 / size
    steps = max(1, int(math.log(size)))
    overshoot = _LAST * ETA ** (steps - 1) / math.sqrt(DELTA)
    for row in range(len(vectors)):
        for j in range(len(columns)):
            x[columns[j]] = residual[columns[j]] = vectors[row, j] * signs[j]
        # Coefficients are kept times √N, which the unnormalised transform gives for free.
        bound = np.float32(1 / math.sqrt(DELTA))
        for step in range(steps):
            transform(x, size)
            last = step == steps - 1
            if not last:
                for i in range(size):
                    x[i] = min(max(x[i], -bound), bound)
            settled, reach = True, (bound * ETA / (1 - ETA) + overshoot) / LEVEL
            for j in range(wanted.shape[1]):
                out[row, j] += x[wanted[row, j]] / LEVEL
                settled &= abs(out[row, j] - cuts[row, j]) > reach
            if last or settled:
                break
            transform(x, size)
            for i in range(size):
                x[i] = residual[i] = residual[i] - inside[i] * x[i]
            bound = np.float32(bound * ETA)
        x[:] = 0
        for j in range(wanted.shape[1]):
            out[row, j] = min(max(out[row, j], -1.0), 1.0)
    return out
