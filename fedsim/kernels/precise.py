"""Private standard normals in double precision, by the Box-Muller transform, and
discrete ones.

The series are spelt out because calls of the maths library would not vectorise.
"""

import math

import numpy as np
from numpy import ndarray

from fedsim.kernels import chacha
from fedsim.kernels.compiler import inline, kernel

_RARE = np.uint64(2**52)  # radius words below this have too few digits to fill a double
_LOG_2 = math.log(2)
_ONE, _ROOT_HALF = np.array([1, math.sqrt(0.5)]).view(np.int64).tolist()
_ATANH = tuple(2 / (2 * n + 1) for n in reversed(range(10)))
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(8)))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(9)))
_SPAN = 512  # pairs made at a time


@inline
def _series(terms: tuple[float, ...], z: float) -> float:
    result = terms[0]
    for i in range(1, len(terms)):
        result = result * z + terms[i]
    return result


@inline
def _whole(value: int) -> float:
    """A number below 2⁵² as a float, by operations that every processor has for vectors."""
    return np.int64(value | 0x4330000000000000).view(np.float64) - 2.0**52


@inline
def _exponential(word: np.uint64) -> float:
    """-ln((word + ½) / 2⁶⁴), and never zero."""
    bits = np.float64(np.float64(word) + 0.5).view(np.int64) + (_ONE - _ROOT_HALF)
    mantissa = np.int64((bits & (2**52 - 1)) + _ROOT_HALF).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    power = (1023 + 64) - _whole((bits >> 52) & 2047)
    return power * _LOG_2 - s * _series(_ATANH, s * s) + 2.0**-65


@kernel
def _depth(spare: ndarray, position: int) -> float:
    """A rare radius's exponential, drawn again: beyond any point, its tail starts afresh."""
    room = chacha.groups_for(1)
    chacha.expand(spare, chacha.NORMALS, position, 0, room)
    words, step = room.view(np.uint64), 0
    while words[step] < _RARE and step < len(words) - 1:
        step += 1
    return (step + 1) * 12 * _LOG_2 + _exponential(words[step])


@kernel
def normals(words: ndarray, spares: ndarray) -> None:
    """Overwrite (n, 2m) uint64 with the bits of float64 draws, given (n, 4) uint32 spare keys.

    Words i and m + i of a row are the radius and angle of a pair.
    """
    half, depths = words.shape[1] // 2, np.empty(_SPAN)
    for row in range(len(words)):
        for start in range(0, half, _SPAN):
            stop = min(half, start + _SPAN)
            radii, angles = words[row, start:stop], words[row, half + start : half + stop]
            rare = False
            for i in range(len(radii)):
                depths[i] = _exponential(radii[i])
                rare |= radii[i] < _RARE
            for i in range(len(radii) if rare else 0):
                if radii[i] < _RARE:
                    depths[i] = _depth(spares[row], start + i)
            for i in range(len(radii)):
                # The top 52 bits give an angle in the first octant, and the last three its image.
                word, radius = angles[i], math.sqrt(2 * depths[i])
                angle = (_whole(np.int64(word >> np.uint64(12))) + 0.5) * (math.pi / 2**54)
                x = radius * _series(_COSINE, angle * angle)
                y = radius * angle * _series(_SINE, angle * angle)
                x, y = (y, x) if word & np.uint64(4) else (x, y)
                radii[i] = np.float64(x).view(np.uint64) | (word << np.uint64(63))
                angles[i] = np.float64(y).view(np.uint64) | (word >> np.uint64(1) << np.uint64(63))


@kernel
def discrete_normals(wide: ndarray, narrow: ndarray, sigma: float, scale: int, out: ndarray) -> int:
    """Fill `out` from n tries of (2n,) uint64 and (n,) uint32, as far as they go. Returns how far.

    This is the rejection sampler of Canonne, Kamath and Steinke (2020). A try is a discrete Laplace
    draw: a uniform remainder below `scale`, a power of two, plus `scale` times a geometric count.
    The Laplace's own rejection step and the Gaussian's share one coin.
    """
    count, filled, values = len(narrow), 0, np.empty(len(narrow))
    centre, curvature, mask = sigma * sigma / scale, 0.5 / (sigma * sigma), np.uint32(scale - 1)
    for i in range(count):
        coin, remainder = wide[count + i], np.float64(narrow[i] & mask)
        size = remainder + scale * np.floor(_exponential(wide[i]))
        loss = remainder * (1 / scale) + (size - centre) ** 2 * curvature
        negative = (coin & np.uint64(1)) != 0
        kept = (_exponential(coin | np.uint64(1)) > loss) & ((size > 0) | (not negative))
        values[i] = (-size if negative else size) if kept else 0.5
    for value in values:
        if filled == len(out):
            break
        out[filled] = value
        filled += value != 0.5
    return filled
