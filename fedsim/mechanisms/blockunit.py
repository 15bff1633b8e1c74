"""PrivUnitG within one block of the vector, for statistics and gradients of a linear head."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.kernels.rows import norms
from fedsim.mechanisms import encoding
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.ball import Ball, measure
from fedsim.mechanisms.base import Mechanism, sum_batches
from fedsim.mechanisms.privunit import PrivUnitG
from fedsim.mechanisms.spheres import mean_length
from fedsim.randomness import PrivateRandomness

MAX_BLOCKS = 2**20
_INDEX_BYTES = 4


@dataclass(frozen=True, kw_only=True)
class BlockUnit(Mechanism):
    """Picks a block in proportion to its norm, and sends its index and a PrivUnitG draw of it.

    A draw that ignores the input gets a uniform index, so one coin hides both. It is unbiased
    where the blocks' norms add up to at most 1, and scales other vectors down to that.

    The vector is `blocks` equal rows, followed with `biases` by one more value for each, as in
    torch's `Linear`.
    """

    blocks: int = 1
    biases: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dim % self.blocks:
            raise InputError(
                f"{self.dim:,} values do not split into blocks={self.blocks} equal parts. Train "
                "one linear layer and set blocks to its number of outputs, or use privunitg."
            )

    @property
    def _width(self) -> int:
        return self.dim // self.blocks

    @cached_property
    def _inner(self) -> PrivUnitG:
        """A cap in one block is 1 / `blocks` as likely as PrivUnitG's, and e^ε times favoured."""
        inner = PrivUnitG(dim=self._width, epsilon=self.epsilon)
        # This ε may lie below the range that a caller can ask for.
        object.__setattr__(inner, "epsilon", math.log1p(math.expm1(self.epsilon) / self.blocks))
        return inner

    @property
    def report_bytes(self) -> int:
        return _INDEX_BYTES + 4 * self._width

    @property
    def bias(self) -> float:
        """A bound: the blocks' norms add up to at most √blocks."""
        return 1 - 1 / math.sqrt(self.blocks)

    @property
    def error(self) -> float:
        """For a unit vector in one block it is less than this, by under 2."""
        spread = self.blocks * mean_length(self._width) / mean_length(self.dim)
        return self._inner.error + 2 * (1 - 1 / spread)

    def _split(self, rows: ndarray) -> ndarray:
        """(n, dim) as (n, blocks, width)."""
        if not self.biases:
            return rows.reshape(len(rows), self.blocks, self._width)
        weights = rows[:, : -self.blocks].reshape(len(rows), self.blocks, self._width - 1)
        return np.concatenate([weights, rows[:, -self.blocks :, None]], axis=2)

    def _join(self, parts: ndarray) -> ndarray:
        pieces = [parts[..., :-1], parts[..., -1]] if self.biases else [parts]
        return np.hstack([piece.reshape(len(parts), -1) for piece in pieces])

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        parts = self._split(ball.rows)
        lengths = norms(read_only(parts.reshape(-1, self._width))).reshape(-1, self.blocks)
        ends = lengths.cumsum(axis=1)
        pick, anything = private.uniforms("block", 2).T
        index = (ends[:, :-1] <= (pick * ends[:, -1])[:, None]).sum(axis=1)
        rows, unit, _ = measure(parts[np.arange(len(parts)), index])
        radius = np.minimum(1, ends[:, -1] * ball.unit * ball.radius)
        values, blind = self._inner.draw(Ball(rows, unit, radius), private)
        sent = np.where(blind, anything * self.blocks, index).astype("<u4")
        return np.hstack([sent[:, None].view(np.uint8), values.view(np.uint8)])

    @staticmethod
    def _indices(reports: ndarray) -> ndarray:
        return reports[:, :_INDEX_BYTES].copy().view("<u4")[:, 0]

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        parts = np.zeros((len(reports), self.blocks, self._width), np.float32)
        values = encoding.floats_of(reports[:, _INDEX_BYTES:])
        parts[np.arange(len(reports)), self._indices(reports)] = values
        return self._join(parts)

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        def add_up(batch: ndarray) -> ndarray:
            places = self._indices(batch)[:, None] * self._width + np.arange(self._width)
            values = encoding.floats_of(batch[:, _INDEX_BYTES:])
            return np.bincount(places.ravel(), values.ravel(), self.dim)

        sums = sum_batches(add_up, reports, self._batch_rows * self.blocks)
        return self._join(sums.reshape(1, self.blocks, self._width))[0]

    def plausible(self, reports: ndarray) -> ndarray:
        short = self._inner.plausible(reports[:, _INDEX_BYTES:])
        return short & (self._indices(reports) < self.blocks)
