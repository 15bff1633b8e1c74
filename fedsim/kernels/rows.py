"""Arithmetic on the rows of float32 matrices, with sums in double precision."""

import numpy as np
from numpy import ndarray

from fedsim.kernels.compiler import kernel, reduction


@reduction
def dot(left: ndarray, right: ndarray) -> float:
    """⟨left, right⟩ over the length of `left`."""
    result = 0.0
    for i in range(len(left)):
        result += np.float64(left[i]) * np.float64(right[i])
    return result


@kernel
def dots(left: ndarray, right: ndarray) -> ndarray:
    """The inner product of each pair of rows; `right` may be wider."""
    out = np.empty(len(left))
    for row in range(len(left)):
        out[row] = dot(np.ascontiguousarray(left[row]), np.ascontiguousarray(right[row]))
    return out


def norms(rows: ndarray) -> ndarray:
    return np.sqrt(dots(rows, rows))


@kernel
def combine(a: ndarray, left: ndarray, b: ndarray, right: ndarray) -> ndarray:
    """a * left + b * right by rows, rounded once to the type of `right`, which may be wider."""
    out = np.empty(left.shape, right.dtype)
    for row in range(len(left)):
        line, x, y, p, q = out[row], left[row], right[row], a[row], b[row]
        for i in range(len(line)):
            line[i] = p * x[i] + q * y[i]
    return out


@kernel
def combine_on_grid(a: ndarray, left: ndarray, b: ndarray, right: ndarray, step: float) -> ndarray:
    """`combine`, as float32 multiples of `step`, a power of two."""
    out = np.empty(left.shape, np.float32)
    for row in range(len(left)):
        line, x, y, p, q = out[row], left[row], right[row], a[row] / step, b[row] / step
        for i in range(len(line)):
            line[i] = np.rint(p * x[i] + q * y[i]) * step + 0.0  # the sum turns -0 into 0
    return out


@kernel
def column_sums(rows: ndarray) -> ndarray:
    out = np.zeros(rows.shape[1])
    for row in range(len(rows)):
        line = rows[row]
        for i in range(len(line)):
            out[i] += line[i]
    return out


@kernel
def scatter_add(values: ndarray, coordinates: ndarray, targets: ndarray, out: ndarray) -> None:
    """out[targets[i], coordinates[i, j]] += values[i, j]; `values` may be wider."""
    for row in range(len(values)):
        line, value, place = out[targets[row]], values[row], coordinates[row]
        for j in range(len(place)):
            line[place[j]] += value[j]


@kernel
def noise_on_grid(
    values: ndarray, noise: ndarray, deviation: float, step: float, unit: float
) -> None:
    """Overwrite `noise` with `unit` times values + deviation * noise, in multiples of `step`."""
    for i in range(len(noise)):
        noise[i] = (np.rint((values[i] + deviation * noise[i]) * (1 / step)) * step + 0.0) * unit
