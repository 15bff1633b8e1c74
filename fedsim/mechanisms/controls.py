"""The two controls, which give no privacy."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.mechanisms.arguments import for_kernels, read_only
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.plain import PlainMechanism
from fedsim.randomness import PrivateRandomness


@dataclass(frozen=True, kw_only=True)
class ClipOnly(PlainMechanism):
    """Sends the clipped vector."""

    private: ClassVar[bool] = False
    error = 0.0
    norm_limit = 1.0

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        return ball.vectors().view(np.uint8)

    def _write(self, ball: Ball, private: PrivateRandomness, round_seed: int, out: ndarray) -> None:
        """Spares a copy, unless a subclass has a `randomize` of its own."""
        if type(self).randomize is ClipOnly.randomize:
            ball.vectors(out.view(np.float32))
        else:
            super()._write(ball, private, round_seed, out)


@dataclass(frozen=True, kw_only=True)
class NonPrivate(ClipOnly):
    """Sends any vector that float32 can hold, unclipped."""

    norm_limit = 1e300

    def _clip(self, updates: ndarray, clip: float) -> Ball:
        with np.errstate(over="ignore"):
            rows = np.divide(updates, clip, dtype=np.float32, order="C")
        rows[~self.plausible(rows)] = 0
        return self._unscaled(rows)

    def _admit(self, vectors: ndarray, rounding: float, first_row: int) -> Ball:
        rows = for_kernels(vectors)
        if len(bad := np.flatnonzero(~self.plausible(rows))):
            raise InputError(
                f"Row {first_row + bad[0]} holds NaN, infinity or a value beyond 3.4e38, the most "
                "that a float32 report can carry. Replace or drop it."
            )
        return self._unscaled(rows)

    @staticmethod
    def _unscaled(rows: ndarray) -> Ball:
        return Ball(read_only(rows), np.ones(len(rows)), np.ones(len(rows)))
