"""PrivHS (Duchi, Jordan and Wainwright 2018), once or repeated."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from fedsim.kernels import haar
from fedsim.mechanisms import encoding
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.base import sum_batches
from fedsim.mechanisms.spheres import blind_chance, mean_length
from fedsim.randomness import PrivateRandomness


@dataclass(frozen=True, kw_only=True)
class PrivHS(encoding.SeedAndBits):
    """For each of `repeats` random directions, the input's side of it, at ε / repeats. Unbiased."""

    repeats: int = 1

    @property
    def bits(self) -> int:
        return self.repeats

    @property
    def _length(self) -> float:
        sphere = math.sqrt(math.pi / 2) * mean_length(self.dim)
        return sphere / math.tanh(self.epsilon / self.repeats / 2)

    @property
    def error(self) -> float:
        return max(0.0, self._length**2 - 1) / self.repeats

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        seeds = private.seeds("directions")
        sides = haar.gaussian_project(ball.rows, seeds.view(np.uint32), self.repeats) < 0
        # A side drawn anew for each repeat keeps them independent inside the ball too.
        sides ^= private.uniforms("sides", self.repeats) >= (1 + ball.radius[:, None]) / 2
        lie = blind_chance(self.epsilon / self.repeats, 0.5) / 2
        return self._pack(seeds, sides ^ (private.uniforms("lies", self.repeats) < lie))

    def _lift(self, reports: ndarray, rows: int) -> ndarray:
        sides = 1 - 2 * self._bits_of(reports).astype(np.float32)
        out = np.zeros((rows, self.dim), np.float32)
        weights = sides * np.float32(self._length / self.repeats)
        haar.gaussian_lift(weights, encoding.seeds_of(reports), True, out)
        return out

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        return self._lift(reports, len(reports))

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        return sum_batches(lambda batch: self._lift(batch, 1)[0], reports, 50)
