"""ProjUnit (Asi, Feldman, Nelson, Nguyen and Talwar 2023): project, normalise, randomise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from fedsim.mechanisms import encoding
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.base import Mechanism, sum_batches
from fedsim.mechanisms.normalisations import Normalise
from fedsim.mechanisms.privunit import PrivUnitG
from fedsim.mechanisms.projections import Projection
from fedsim.randomness import SEED_BYTES, PrivateRandomness

_PROJECTED_VALUES = 2**19


@dataclass(frozen=True, kw_only=True)
class ProjUnit(Mechanism):
    """A report is the projection's seed, then the inner report.

    The seed does not depend on the input, so the whole is as private as the inner mechanism.
    """

    projection: Projection
    normalisation: Normalise
    inner: PrivUnitG

    @property
    def k(self) -> int:
        return self.projection.k

    @property
    def report_bytes(self) -> int:
        return SEED_BYTES + self.inner.report_bytes

    @property
    def correlated(self) -> bool:
        return self.projection.shared

    @property
    def cost(self) -> float:
        return self.projection.cost + self.inner.cost

    @property
    def gain(self) -> float:
        return self.normalisation.gain(self.projection)

    @property
    def bias(self) -> float:
        return abs(1 - self.normalisation.shrinkage(self.projection))

    @property
    def error(self) -> float:
        isotropic, aligned = self.inner.moments
        aligned *= self.normalisation.kept(self.projection) * self.projection.stretch
        square = self.gain**2 * (isotropic * self.dim + aligned)
        return square - 2 * self.normalisation.shrinkage(self.projection) + 1

    @property
    def _batch_rows(self) -> int:
        """Fast forms keep only k values a row, and in larger batches threads wait less."""
        usual = super()._batch_rows
        return usual if self.cost else max(usual, min(4 * usual, _PROJECTED_VALUES // self.k))

    def _in_batches(self, work: Callable[[slice], object], count: int) -> None:
        if self.projection.threaded and 0 < count <= 2 * self._batch_rows:
            work(slice(0, count))
        else:
            super()._in_batches(work, count)

    def _project(self, ball: Ball, seeds: ndarray, round_seed: int) -> ndarray:
        return self.projection.project(ball.rows, seeds.view(np.uint32), round_seed)

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        seeds = private.seeds("projection")
        unit = self.normalisation.apply(self._project(ball, seeds, round_seed), ball)
        return np.hstack([seeds, self.inner.randomize(unit, private, round_seed)])

    def _unpack(self, reports: ndarray, round_seed: int) -> tuple[ndarray, ndarray]:
        values = self.inner.reconstruct(reports[:, SEED_BYTES:], round_seed)[:, : self.k]
        return read_only(values), encoding.seeds_of(reports)

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        return self.gain * self.projection.lift(*self._unpack(reports, round_seed), round_seed)

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        return sum_batches(
            lambda batch: self.projection.gather(*self._unpack(batch, round_seed), round_seed),
            reports,
            self.projection.gather_rows,
        )

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        total = self.projection.finish(gathered, round_seed)
        return total if self.gain == 1 else self.gain * total

    def plausible(self, reports: ndarray) -> ndarray:
        return self.inner.plausible(reports[:, SEED_BYTES:])
