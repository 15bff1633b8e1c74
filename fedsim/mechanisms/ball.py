"""Vectors in the unit ball, held as a direction and a radius so that clipping copies nothing."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.kernels import rows as row_kernels
from fedsim.mechanisms.arguments import for_kernels, read_only
from fedsim.randomness import PrivateRandomness

_SAFE = 1e12  # between 1 / _SAFE and _SAFE, float32 transforms neither overflow nor underflow
_PARALLEL = 2.0**-30  # an angle below which a difference of doubles has lost its direction


@dataclass(frozen=True, eq=False)
class Ball:
    """n vectors: vector i is `rows[i] * unit[i] * radius[i]`.

    `rows[i] * unit[i]` has norm 1 even for the zero vector, which points along the first axis.
    """

    rows: ndarray  # (n, d) float32, contiguous and read-only
    unit: ndarray  # (n,)
    radius: ndarray  # (n,) in [0, 1]

    def vectors(self, out: ndarray | None = None) -> ndarray:
        """(n, d) float32, with norms of at most 1."""
        return np.multiply(self.rows, (self.unit * self.radius).astype(np.float32)[:, None], out)

    def directions(self, private: PrivateRandomness) -> ndarray:
        """(n, d) float32 unit vectors ±v/|v|, with the sign drawn so that their mean is v."""
        return self.rows * self.signed_unit(private).astype(np.float32)[:, None]

    def signed_unit(self, private: PrivateRandomness) -> ndarray:
        """(n,) factors that turn `rows` into `directions`."""
        keep = private.uniforms("side")[:, 0] < (1 + self.radius) / 2
        return np.where(keep, self.unit, -self.unit)

    def across(self, noise: ndarray, overlap: ndarray) -> tuple[ndarray, ndarray]:
        """`noise` less its part along each row, `overlap * rows`; and the lengths, never 0.

        Where the noise lay along the row, as happens in two dimensions, what is left is rounding
        error. A fixed orthogonal direction then stands in, with the sign of `overlap`.
        """
        rest = row_kernels.combine(-overlap, self.rows, np.ones(len(noise)), noise)
        lengths = row_kernels.norms(rest)
        for row in np.flatnonzero(lengths <= _PARALLEL * np.abs(overlap) / self.unit):
            direction = self.rows[row] * self.unit[row]
            axis = np.argmin(np.abs(direction))
            other = -direction[axis] * direction
            other[axis] += 1
            rest[row] = np.sign(overlap[row]) * other / np.linalg.norm(other)
            lengths[row] = 1
        return rest, lengths


def measure(vectors: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """`rows` and `unit` for a Ball, and the true norms: NaN where a value is not finite."""
    with np.errstate(all="ignore"):
        rows = for_kernels(vectors)
        lengths = row_kernels.norms(rows)
        unit = 1 / lengths
        odd = np.flatnonzero(~((lengths > 1 / _SAFE) & (lengths < _SAFE)))
        if len(odd):
            wide = vectors[odd].astype(np.result_type(vectors.dtype, np.float64))
            peak = np.abs(wide).max(axis=1)
            usable = np.isfinite(peak) & (peak > 0)
            tame = np.where(usable[:, None], wide / peak[:, None], 0).astype(np.float32)
            tame[~usable, 0] = 1
            unit[odd] = 1 / row_kernels.norms(read_only(tame))
            lengths[odd] = np.where(np.isfinite(peak), peak / unit[odd], np.nan)
            rows = rows.copy()
            rows[odd] = tame
    return read_only(rows), unit, lengths


def fits_unit_ball(vectors: ndarray, lengths: ndarray, rounding: float) -> ndarray:
    """(n,) bool: is the norm at most 1, up to the rounding of the type that the row was made in?"""
    single, double = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
    if rounding > single:
        return lengths <= 1 + 2 * rounding
    steps = 4 + vectors.shape[1] ** 0.5
    fits = lengths <= 1 + steps * single
    if rounding < single and len(near := np.flatnonzero(fits & (lengths > 1 - 2 * single))):
        wide = vectors[near].astype(np.float64, copy=False)
        over = np.sqrt(np.einsum("ij,ij->i", wide, wide)) > 1 + steps * double
        # Float32 values that were widened, as by tolist(), keep float32's allowance.
        fits[near[over]] = (wide[over] == wide[over].astype(np.float32)).all(axis=1)
    return fits


def admitted(vectors: ndarray, rounding: float, first_row: int) -> Ball:
    """The vectors as they are, or an error that names the first row outside the unit ball."""
    rows, unit, lengths = measure(vectors)
    if len(bad := np.flatnonzero(~fits_unit_ball(vectors, lengths, rounding))):
        row, length = first_row + bad[0], lengths[bad[0]]
        if math.isnan(length):
            raise InputError(f"Row {row} holds NaN or infinity. Replace or drop it.")
        size = f"norm {length:.7g}" if length > 1.000001 else "a norm just above 1"
        raise InputError(
            f"Row {row} has {size}, but vectors must lie in the unit ball. Scale it down, "
            "or call encode_clipped."
        )
    return Ball(rows, unit, np.minimum(lengths, 1))


def clipped(vectors: ndarray, clip: float = 1.0) -> Ball:
    """vectors / clip, cut to the unit ball. A row that is not finite becomes the zero vector."""
    rows, unit, lengths = measure(vectors)
    return Ball(rows, unit, np.where(np.isnan(lengths), 0, np.minimum(lengths, clip) / clip))


def radii_of(norms: ndarray, clip: float) -> ndarray:
    """Radii in [0, 1] for any claimed norms. One that is not finite gives 0."""
    return np.where(np.isfinite(norms), np.clip(norms.astype(np.float64), 0, clip) / clip, 0)
