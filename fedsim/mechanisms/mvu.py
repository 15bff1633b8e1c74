"""One-bit interpolated MVU (Chaudhuri, Guo and Rabbat 2022; Guo et al. 2023)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from fedsim.kernels import hadamard, onebit
from fedsim.kernels.simd import LANES
from fedsim.mechanisms.arguments import for_kernels
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.base import Mechanism, sum_batches
from fedsim.mechanisms.concentrated import rho_for
from fedsim.randomness import PrivateRandomness, shared_seeds

_GROWTH = 1 + 2.0**-17  # the most that up to 60 float32 roundings can lengthen a rotated vector
_TALLY_ROWS = 300


@dataclass(frozen=True, kw_only=True)
class MVU(Mechanism):
    """A bit for each coordinate z of the round's rotation, which is 1 with chance sigmoid(a·z).

    A bit's log-partition function has curvature of at most 1/4, so its Rényi divergence of order α
    is at most α(a·Δz)²/8. With |Δz| ≤ 2 over all bits, a report is ρ-zCDP for ρ = a²/2. Rounding a
    chance towards a half only shortens z, which stays in the ball.
    """

    delta: float = 1e-5
    correlated = True

    @cached_property
    def rho(self) -> float:
        return rho_for(self.epsilon, self.delta)

    @property
    def slope(self) -> float:
        """a"""
        return math.sqrt(2 * self.rho) / _GROWTH

    @property
    def _size(self) -> int:
        return -(-self.dim // LANES) * LANES

    @property
    def report_bytes(self) -> int:
        return self._size // 8

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """For a dense unit vector: the variance of a decoded bit, and the bias of all in a round.

        A rotated coordinate is nearly normal, and its bit decodes to (2/a) tanh(a·z/2) on average.
        """
        nodes, weights = np.polynomial.hermite_e.hermegauss(61)
        z, length = nodes / math.sqrt(self._size), 2 / self.slope
        mean = length * np.tanh(z / length)
        variance, square = np.average([length**2 - mean**2, (z - mean) ** 2], 1, weights)
        rounding = 2 * onebit.SHORTFALL + length * 2.0**-31 * math.sqrt(self._size)
        return float(variance), math.sqrt(self._size * square) + rounding

    @property
    def bias(self) -> float:
        """About 0.65 ρ / dim. It is that of one round, since a round's users share the rotation."""
        return self._moments[1]

    @property
    def error(self) -> float:
        return self.dim * self._moments[0] + self.bias**2

    def _masks(self, round_seed: int) -> ndarray:
        seed, window = shared_seeds(round_seed)[0], 1 << (self._size.bit_length() - 1)
        return np.stack([hadamard.signs(seed, i, 0, window)[: window // LANES] for i in (0, 1)])

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        factors, coins = self.slope * ball.unit * ball.radius, private.words("bits", self._size)
        return onebit.draw(ball.rows, factors, self._masks(round_seed), coins).view(np.uint8)

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        bits = for_kernels(reports.view(np.uint16), np.uint16)
        return sum_batches(onebit.tally, bits, _TALLY_ROWS)

    def _unrotate(self, sums: ndarray, masks: ndarray) -> ndarray:
        work = hadamard.workspace(self._size)
        work[:] = sums
        onebit.rotate(work, masks, True)
        return work[: self.dim] * np.float32(2 / self.slope)

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        return self._unrotate(gathered, self._masks(round_seed))

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        sides = 2 * np.unpackbits(reports, axis=1, bitorder="little").astype(np.float32) - 1
        masks = self._masks(round_seed)
        return np.stack([self._unrotate(row, masks) for row in sides])

    def plausible(self, reports: ndarray) -> ndarray:
        return np.ones(len(reports), bool)
