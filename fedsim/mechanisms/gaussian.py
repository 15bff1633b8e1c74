"""The Gaussian mechanism, calibrated exactly."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import special

from fedsim.kernels.rows import combine_on_grid
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.plain import GRID_SLACK, PlainMechanism, draw_noise, grid_step, rounding_loss
from fedsim.mechanisms.spheres import implausible_length
from fedsim.randomness import PrivateRandomness

SENSITIVITY = 2.0  # two vectors in the unit ball can be opposite


@dataclass(frozen=True, kw_only=True)
class Gaussian(PlainMechanism):
    """Adds N(0, σ²) to each coordinate. (ε, δ)-private and unbiased."""

    delta: float = 1e-5

    @cached_property
    def sigma(self) -> float:
        """The least σ that meets the condition of Balle and Wang (2018), from above."""
        low, high = 1e-3, 1e9
        for _ in range(60):
            middle = math.sqrt(low * high)
            shift, spread = SENSITIVITY / (2 * middle), self.epsilon * middle / SENSITIVITY
            first = special.log_ndtr(shift - spread)
            second = self.epsilon + special.log_ndtr(-shift - spread)
            if math.exp(first) * -math.expm1(min(0, second - first)) > self.delta:
                low = middle
            else:
                high = middle
        return high * (1 + 1e-9)

    def _sigma_with(self, loss: float) -> float:
        """σ that leaves room in ε for a further privacy loss: c times the noise meets ε / c."""
        return self.sigma / (1 - loss / self.epsilon)

    @property
    def noise_multiplier(self) -> float:
        return self.sigma / SENSITIVITY

    @property
    def error(self) -> float:
        return self.dim * self.sigma**2

    @cached_property
    def norm_limit(self) -> float:
        sigma = self._sigma_with(rounding_loss(self.dim))
        return 1 + GRID_SLACK * sigma * implausible_length(self.dim)

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        noise, loss = draw_noise(private, self.dim, self.epsilon)
        sigmas, step = np.full(len(noise), self._sigma_with(loss)), grid_step(self.sigma)
        report = combine_on_grid(ball.unit * ball.radius, ball.rows, sigmas, noise, step)
        return report.view(np.uint8)
