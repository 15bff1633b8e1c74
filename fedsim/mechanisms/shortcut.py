"""A stand-in for ProjUnit with Haar rows that draws the decoded report directly, in O(d)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import special

from fedsim.kernels.rows import combine, dots
from fedsim.mechanisms.ball import Ball, clipped
from fedsim.mechanisms.plain import PlainMechanism
from fedsim.mechanisms.projunit import ProjUnit
from fedsim.randomness import PrivateRandomness


@dataclass(frozen=True, kw_only=True)
class HaarShortcut(PlainMechanism):
    """Has the law of `real`'s estimates, but makes none of its reports.

    By symmetry an estimate is a multiple of v plus a uniform direction orthogonal to v. Its norm is
    gain · √(d/k) · |û|, and its component along v is gain · |Wv| · ⟨û, u⟩, where û is the inner
    estimate of the uniform direction u = Wv / |Wv|, and (k/d)|Wv|² is Beta(k/2, (d - k)/2).
    """

    real: ProjUnit

    @property
    def k(self) -> int:
        return self.real.k

    @property
    def error(self) -> float:
        return self.real.error

    @property
    def bias(self) -> float:
        return self.real.bias

    @property
    def _scale(self) -> float:
        return self.real.gain * math.sqrt(self.dim / self.k)

    @property
    def norm_limit(self) -> float:
        inner = self.real.inner.norm_limit
        return self._scale * inner * (1 + math.sqrt(self.k) / 127)  # room for 8-bit rounding

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        inner, k = self.real.inner, self.k
        turned = clipped(private.normals("projected", k))
        u = Ball(turned.rows, turned.unit, ball.radius)
        estimate = inner.reconstruct(inner.randomize(u, private, round_seed), round_seed)
        share = special.betaincinv(k / 2, (self.dim - k) / 2, private.uniforms("length")[:, 0])
        along = np.sqrt(share) * u.unit * dots(u.rows, estimate)
        rest = np.sqrt(np.maximum(0, dots(estimate, estimate) - along**2))
        noise = private.padded_normals("orthogonal", self.dim)
        across, lengths = ball.across(noise, ball.unit**2 * dots(ball.rows, noise))
        rest /= lengths
        scale = self._scale
        return combine(scale * along * ball.unit, ball.rows, scale * rest, across).view(np.uint8)
