"""Dense random projections, streamed from a seed a few rows at a time and never stored."""

import math

import numpy as np
from numpy import ndarray

from fedsim.kernels import chacha, threads
from fedsim.kernels.compiler import kernel, reduction
from fedsim.kernels.normal import public_normals

_PANEL_VALUES = 2**21  # of reflections held at a time, which all threads then share


@reduction
def _inner(left: ndarray, right: ndarray) -> float:
    """Float32 sums of short runs, added up in double precision: fast, and exact enough."""
    result = 0.0
    for start in range(0, len(left), 4096):
        a, b = left[start : start + 4096], right[start : start + 4096]
        run = np.float32(0)
        for i in range(len(a)):
            run += a[i] * b[i]
        result += float(run)
    return result


@kernel
def _add(target: ndarray, factor: float, source: ndarray) -> None:
    narrow = np.float32(factor)
    for i in range(len(target)):
        target[i] += narrow * source[i]


@kernel
def _draw(seed: ndarray, index: int, count: int, room: ndarray) -> ndarray:
    return public_normals(seed, index, room[: -(-count // chacha.GROUP) * chacha.GROUP])[:count]


@kernel
def mirrors(seed: ndarray, dim: int, axes: ndarray, panel: ndarray, factors: ndarray) -> None:
    """Draw the Householder reflections of `axes`: a vector in `panel`, a weight and a sign each.

    Reflection j takes a uniform direction among coordinates j onwards to axis j. The rows of
    `panel` are uint32 with room for `dim`, in whole ChaCha groups.
    """
    for i, j in enumerate(axes):
        mirror = _draw(seed, j, dim - j, panel[i])
        length, lead = math.sqrt(_inner(mirror, mirror)), np.float64(mirror[0])
        sign = -math.copysign(1.0, lead)
        mirror[0] = lead - sign * length
        factors[i, 0], factors[i, 1] = -1 / (length * (length + abs(lead))), sign


@kernel
def reflect(rows: ndarray, axes: ndarray, panel: ndarray, factors: ndarray, inverse: bool) -> None:
    """Apply what `mirrors` drew to every row, in place."""
    for row in range(len(rows)):
        for i, j in enumerate(axes):
            tail, mirror = rows[row, j:], panel[i].view(np.float32)
            if inverse:
                tail[0] *= factors[i, 1]
            _add(tail, factors[i, 0] * _inner(tail, mirror), mirror)
            if not inverse:
                tail[0] *= factors[i, 1]


def rotate(rows: ndarray, seed: ndarray, count: int, inverse: bool) -> None:
    """Apply the first `count` reflections of one seed to every row, in place, on all threads.

    The first `count` coordinates are then those of a Haar rotation (Stewart 1980).
    """
    dim = rows.shape[1]
    width = -(-dim // chacha.GROUP) * chacha.GROUP
    height = min(count, max(1, _PANEL_VALUES // width))
    panel, factors = np.empty((height, width), np.uint32), np.empty((height, 2))

    def apply(axes: ndarray) -> None:
        threads.run(lambda i: mirrors(seed, dim, axes[i], panel[i], factors[i]), len(axes), height)
        threads.run(lambda i: reflect(rows[i], axes, panel, factors, inverse), len(rows), len(rows))

    order = np.arange(count)[:: -1 if inverse else 1].copy()
    for start in range(0, count, height):
        apply(order[start : start + height])


@kernel
def rotate_each(rows: ndarray, seeds: ndarray, count: int, inverse: bool) -> None:
    """`rotate`, with a seed of its own for every row."""
    dim, axis, factors = rows.shape[1], np.empty(1, np.int64), np.empty((1, 2))
    panel = chacha.groups_for(dim).reshape(1, -1)
    for row in range(len(rows)):
        for step in range(count):
            axis[0] = count - 1 - step if inverse else step
            mirrors(seeds[row], dim, axis, panel, factors)
            reflect(rows[row : row + 1], axis, panel, factors, inverse)


@kernel
def gaussian_project(rows: ndarray, seeds: ndarray, count: int) -> ndarray:
    """(n, count): each row times its own matrix of standard normals."""
    out = np.empty((len(rows), count), np.float32)
    room = chacha.groups_for(rows.shape[1])
    for row in range(len(rows)):
        for j in range(count):
            out[row, j] = _inner(rows[row], _draw(seeds[row], j, rows.shape[1], room))
    return out


@kernel
def gaussian_lift(values: ndarray, seeds: ndarray, normalise: bool, out: ndarray) -> None:
    """The transpose of `gaussian_project`, added to `out`: row by row, or all into its only row.

    `normalise` gives each row of the matrix norm 1.
    """
    room = chacha.groups_for(out.shape[1])
    for row in range(len(values)):
        for j in range(values.shape[1]):
            draw = _draw(seeds[row], j, out.shape[1], room)
            length = math.sqrt(_inner(draw, draw)) if normalise else 1.0
            _add(out[row % len(out)], values[row, j] / length, draw)


@kernel
def first_accepted(rows: ndarray, threshold: float, candidates: ndarray, free: ndarray) -> ndarray:
    """Per row, the first of its (m, 4) candidate seeds that is accepted, or -1.

    A seed is accepted if it is marked `free`, or if its draw reaches the threshold along the row.
    """
    out = np.full(len(rows), -1)
    room = chacha.groups_for(rows.shape[1])
    for row in range(len(rows)):
        for j in range(free.shape[1]):
            draw = _draw(candidates[row, j], np.int64(0), rows.shape[1], room)
            if free[row, j] or _inner(rows[row], draw) >= threshold:
                out[row] = j
                break
    return out
