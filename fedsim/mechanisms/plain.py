"""Mechanisms whose report is the estimate itself, as `dim` float32 values."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from numpy import ndarray

from fedsim.mechanisms import encoding
from fedsim.mechanisms.base import Mechanism
from fedsim.randomness import PrivateRandomness

GRID_SLACK = 1 + 2.0**-9  # the most that rounding to the grid adds to a noisy report's norm


def grid_step(deviation: float) -> float:
    """The grid that a report is rounded to, given the noise in one coordinate.

    Computed noise takes only certain values, so the last bits of noise plus input would show
    whether any input was added (as in Mironov 2012). Steps of 1/512 to 1/256 of a deviation erase
    those bits, and add at most 1.3e-6 to the relative error.
    """
    return 2.0 ** (math.floor(math.log2(deviation)) - 8)


def rounding_loss(dim: int) -> float:
    """The privacy loss to allow for the rounding of double-precision noise.

    The chance of a cell of the grid errs by a factor of about 1 ± 2⁻³⁸. This is 32 deviations of
    the sum of `dim` such errors.
    """
    return math.sqrt(dim) * 2.0**-33


def draw_noise(private: PrivateRandomness, dim: int, epsilon: float) -> tuple[ndarray, float]:
    """(n, at least dim) standard normals, and the privacy loss to allow for their rounding.

    A cell of the grid holds only about 2¹⁵ float32 values, and one more or less tells of the
    input: over `dim` cells that is a loss of about √dim / 25,000, whatever ε. So secret noise is
    in double precision. Seeded noise protects nobody, and is float32 where that loss is small
    beside ε, so that seeded runs keep their results from one release to the next.
    """
    if not private.secret and epsilon >= min(1.0, math.sqrt(dim) / 2048):
        return private.padded_normals("noise", dim), 0.0
    return private.precise_normals("noise", dim), rounding_loss(dim)


@dataclass(frozen=True, kw_only=True)
class PlainMechanism(Mechanism):
    @property
    @abstractmethod
    def norm_limit(self) -> float:
        """A norm that an honest report exceeds with probability below 2⁻⁶⁰."""

    @property
    def report_bytes(self) -> int:
        return 4 * self.dim

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        return encoding.floats_of(reports)

    def plausible(self, reports: ndarray) -> ndarray:
        return encoding.within(reports, self.norm_limit)
