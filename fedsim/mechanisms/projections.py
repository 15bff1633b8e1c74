"""Random k x d matrices W with E[WᵀW] = I, each named by the seed in a report."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from fedsim.kernels import chacha, haar, hadamard, threads
from fedsim.kernels.rows import scatter_add
from fedsim.mechanisms.spheres import mean_length
from fedsim.randomness import shared_seeds


@dataclass(frozen=True)
class Projection(ABC):
    """Seeds are (n, 4) uint32. Values are float32, and the rows to project are contiguous."""

    dim: int
    k: int

    shared: ClassVar[bool] = False
    threaded: ClassVar[bool] = False  # whether a few rows are quicker in one call than in several

    @abstractmethod
    def project(self, rows: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        """(n, k): W times each row."""

    @abstractmethod
    def lift(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        """(n, dim): Wᵀ times each row."""

    def gather(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        """A sum over rows that `finish` turns into the sum of `lift`. Such sums can be added."""
        return self.lift(values, seeds, round_seed).sum(axis=0, dtype=np.float64)

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        return gathered

    @property
    def gather_rows(self) -> int:
        """How many rows `gather` should take at a time."""
        return max(1, min(1024, 2**22 // (self.dim * self.k)))

    @property
    def size(self) -> int:
        """The dimension that is rotated."""
        return self.dim

    @property
    def mean_length(self) -> float:
        """E|Wv| for a dense unit vector."""
        return math.sqrt(self.size / self.k) * mean_length(self.k) / mean_length(self.size)

    @property
    def stretch(self) -> float:
        """E|Wᵀu|² for u = Wv / |Wv|."""
        return 1 + (self.size / self.k - 1) * (self.dim - 1) / (self.size - 1)

    @property
    def cost(self) -> float:
        """Normal draws to apply W once."""
        return self.k * self.dim

    @property
    def _scale(self) -> np.float32:
        return np.float32(math.sqrt(self.size / self.k))


@dataclass(frozen=True)
class Haar(Projection):
    """k rows of a uniform rotation."""

    def project(self, rows: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        rotated = rows.copy()
        haar.rotate_each(rotated, seeds, self.k, False)
        return rotated[:, : self.k] * self._scale

    def lift(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        out = np.zeros((len(values), self.dim), np.float32)
        out[:, : self.k] = values * self._scale
        haar.rotate_each(out, seeds, self.k, True)
        return out


@dataclass(frozen=True)
class GaussianMatrix(Projection):
    """Independent N(0, 1/k) entries."""

    @property
    def mean_length(self) -> float:
        return mean_length(self.k) / math.sqrt(self.k)

    @property
    def stretch(self) -> float:
        return 1 + (self.dim - 1) / self.k

    def project(self, rows: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        return haar.gaussian_project(rows, seeds, self.k) / math.sqrt(self.k)

    def lift(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        out = np.zeros((len(values), self.dim), np.float32)
        haar.gaussian_lift(values / math.sqrt(self.k), seeds, False, out)
        return out


@dataclass(frozen=True)
class Hadamard(Projection):
    """Signs, the Hadamard transform of the vector padded with zeros, and k of its coordinates."""

    cost = 0.0

    @property
    def gather_rows(self) -> int:
        return 50

    @property
    def size(self) -> int:
        return hadamard.padded(self.dim)

    def _sign_seeds(self, seeds: ndarray, round_seed: int) -> ndarray:
        return seeds

    def project(self, rows: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        signs, chosen = self._sign_seeds(seeds, round_seed), chacha.sample(seeds, self.size, self.k)
        block = hadamard.block_size(self.size, self.k)
        # Long vectors are cut in fixed spans, so that even a single one uses every core.
        parts = threads.each(
            lambda span: hadamard.project(rows, signs, chosen, block, span.start, span.stop),
            self.dim,
            32 * block,
        )
        out = sum(parts, next(parts))
        out *= np.float32(1 / math.sqrt(self.k))
        return out

    def _lift(self, values: ndarray, seeds: ndarray, round_seed: int, rows: int) -> ndarray:
        signs, chosen = self._sign_seeds(seeds, round_seed), chacha.sample(seeds, self.size, self.k)
        out = np.zeros((rows, self.dim), np.float32)
        block = hadamard.block_size(self.size, self.k)
        hadamard.lift(values / math.sqrt(self.k), signs, chosen, block, out)
        return out

    def lift(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        return self._lift(values, seeds, round_seed, len(values))

    def gather(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        return self._lift(values, seeds, round_seed, 1)[0]


@dataclass(frozen=True)
class Shared(Projection):
    """A rotation from the round seed for each of `groups`, and each user's own k coordinates."""

    groups: int = 1

    shared: ClassVar[bool] = True

    @property
    def gather_rows(self) -> int:
        """Enough to make a partial sum worth its allocation."""
        return max(min(300, 1 + 2**20 // self.k), self.groups * self.size // self.k)

    def _group_of(self, seeds: ndarray) -> ndarray:
        return seeds[:, 0].astype(np.int64) % self.groups

    def gather(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        """(groups, size): each group's sum in the rotated space."""
        out = np.zeros((self.groups, self.size), np.float32)
        scatter_add(values, chacha.sample(seeds, self.size, self.k), self._group_of(seeds), out)
        return out


@dataclass(frozen=True)
class SharedHadamard(Shared, Hadamard):
    """`Hadamard` with the signs of the report's group."""

    def _sign_seeds(self, seeds: ndarray, round_seed: int) -> ndarray:
        return shared_seeds(round_seed, self.groups)[self._group_of(seeds)]

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        out, work = np.zeros(self.dim), hadamard.workspace(self.size)
        for group, seed in zip(gathered, shared_seeds(round_seed, self.groups), strict=True):
            work[: self.size] = group
            hadamard.transform(work, self.size)
            masks = hadamard.signs(seed, 0, 0, self.size)
            hadamard.apply_signs(work, masks, 1 / math.sqrt(self.k))
            out += work[: self.dim]
        return out


@dataclass(frozen=True)
class SharedHaar(Shared):
    """A whole uniform rotation."""

    threaded: ClassVar[bool] = True

    @property
    def cost(self) -> float:
        return self.dim * (self.dim + 1) / 2

    def _rotate(self, rows: ndarray, groups: ndarray, round_seed: int, inverse: bool) -> ndarray:
        out, seeds = np.empty_like(rows), shared_seeds(round_seed, self.groups)
        for group in np.unique(groups):
            members = rows[groups == group]
            haar.rotate(members, seeds[group], self.dim, inverse)
            out[groups == group] = members * self._scale
        return out

    def project(self, rows: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        rotated = self._rotate(rows, self._group_of(seeds), round_seed, False)
        return np.take_along_axis(rotated, chacha.sample(seeds, self.dim, self.k), axis=1)

    def lift(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        spread = np.zeros((len(values), self.dim), np.float32)
        np.put_along_axis(spread, chacha.sample(seeds, self.dim, self.k), values, axis=1)
        return self._rotate(spread, self._group_of(seeds), round_seed, True)

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        sums = self._rotate(gathered.astype(np.float32), np.arange(self.groups), round_seed, True)
        return sums.sum(axis=0, dtype=np.float64)
