"""PrivUnitG with its report rounded to 8 or 16 bits a coordinate."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import special

from fedsim.kernels.rows import norms
from fedsim.mechanisms import encoding
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.privunit import PrivUnitG
from fedsim.randomness import PrivateRandomness


@dataclass(frozen=True, kw_only=True)
class QuantizedPrivUnitG(PrivUnitG):
    """A float32 step, then signed multiples of it.

    Rounding comes after the noise, so it costs no privacy, and is random, so it adds no bias.
    """

    bits: int

    @property
    def _levels(self) -> int:
        return 2 ** (self.bits - 1) - 1

    @property
    def report_bytes(self) -> int:
        return 4 + self.dim * self.bits // 8

    @property
    def moments(self) -> tuple[float, float]:
        isotropic, aligned = super().moments
        peak = special.ndtri(0.25 / (self.dim + 0.5))  # about the largest of dim normals
        return isotropic * (1 + float(peak / self._levels) ** 2 / 6), aligned

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        values = super().randomize(ball, private, round_seed).view(np.float32)
        step = np.maximum(np.abs(values).max(axis=1, keepdims=True) / self._levels, 1e-30)
        levels = np.floor(values / step + private.uniforms("rounding", self.dim))
        levels = levels.clip(-self._levels, self._levels).astype(f"<i{self.bits // 8}")
        return np.hstack([step.view(np.uint8), levels.view(np.uint8)])

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        return encoding.floats_of(reports[:, :4]) * reports[:, 4:].copy().view(
            f"<i{self.bits // 8}"
        )

    def plausible(self, reports: ndarray) -> ndarray:
        limit = self.norm_limit
        with np.errstate(all="ignore"):
            # Rounding moves each coordinate by under a step, which is at most limit / levels.
            step = np.minimum(encoding.floats_of(reports[:, :4])[:, 0], limit / self._levels)
            lengths = norms(read_only(self.reconstruct(reports, 0)))
            return (step > 0) & (lengths <= limit * (1 + 1e-5) + step * math.sqrt(self.dim))
