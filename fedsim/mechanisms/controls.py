"""The two controls, which give no privacy."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.mechanisms import layout
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.plain import PlainMechanism
from fedsim.randomness import PrivateRandomness


@dataclass(frozen=True, kw_only=True)
class ClipOnly(PlainMechanism):
    """Sends the clipped vector."""

    private: ClassVar[bool] = False

    @property
    def error(self) -> float:
        return 0.0

    @property
    def norm_limit(self) -> float:
        return 1.0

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

    @property
    def norm_limit(self) -> float:
        return 1e300

    def _clip(self, updates: ndarray, clip: float) -> Ball:
        with np.errstate(over="ignore"):
            rows = np.divide(updates, clip, dtype=np.float32, order="C")
        rows[~self._finite(rows)] = 0
        return self._unscaled(rows)

    def _admit(self, vectors: ndarray, rounding: float, first_row: int) -> Ball:
        with np.errstate(over="ignore"):
            rows = np.require(vectors, np.float32, ["C", "A"])
        if len(bad := np.flatnonzero(~self._finite(rows))):
            raise InputError(
                f"Row {first_row + bad[0]} holds NaN, infinity or a value beyond 3.4e38, the most "
                "that a float32 report can carry. Replace or drop it."
            )
        return self._unscaled(rows)

    def _finite(self, rows: ndarray) -> ndarray:
        return layout.within(rows, self.norm_limit)

    @staticmethod
    def _unscaled(rows: ndarray) -> Ball:
        return Ball(read_only(rows), np.ones(len(rows)), np.ones(len(rows)))
