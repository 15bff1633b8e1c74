"""SQKR (Chen, Kairouz and Özgür 2020): sampled Kashin coefficients under randomised response."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.kernels import chacha, hadamard, kashin
from fedsim.mechanisms import encoding
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.spheres import blind_chance
from fedsim.randomness import PrivateRandomness, shared_seeds

_MAX_BITS = 128


@lru_cache(maxsize=1)
def _frame(dim: int, size: int, round_seed: int) -> tuple[ndarray, ndarray]:
    """The round's Hadamard columns and their signs."""
    seeds = shared_seeds(round_seed)
    bits = np.unpackbits(hadamard.signs(seeds[0], 0, 0, dim).view(np.uint8), bitorder="little")
    return chacha.sample(seeds, size, dim)[0], 1 - 2 * bits[:dim].astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class SQKR(encoding.SeedAndBits):
    """A seed that picks ⌈ε⌉ coefficients, and a bit for each. Nearly unbiased."""

    correlated = True
    bias = 0.01  # a measured bound on the iteration's residue, on average over rounds

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon > _MAX_BITS:
            raise InputError(f"sqkr takes epsilon up to {_MAX_BITS}. Lower it, or use privunitg.")

    @property
    def bits(self) -> int:
        return math.ceil(self.epsilon)

    @property
    def _size(self) -> int:
        return 2 * hadamard.padded(self.dim)

    @property
    def _gain(self) -> float:
        return 1 + 2.0**self.bits / math.expm1(self.epsilon)

    @property
    def error(self) -> float:
        b, gain = self.bits, self._gain
        return (gain * kashin.LEVEL) ** 2 * self.dim / b + gain * (b - 1) / b - 1

    def _sampled(self, seeds: ndarray) -> ndarray:
        return chacha.words(seeds, self.bits).astype(np.int64) % self._size

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        seeds, b = private.seeds("coefficients"), self.bits
        columns, signs = _frame(self.dim, self._size, round_seed)
        wanted = self._sampled(seeds.view(np.uint32))
        blind = private.uniforms("blind") < blind_chance(self.epsilon, 2.0**-b)
        coins = private.uniforms("rounding", b)
        # A blind user works as long as any other, on coins that the report does not show.
        cuts = 2 * np.where(blind, private.uniforms("decoys", b), coins) - 1
        shares = kashin.coefficients(ball.vectors(), columns, signs, self._size, wanted, cuts)
        return self._pack(seeds, coins >= (1 + np.where(blind, 0, shares)) / 2)

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        sides = 1.0 - 2.0 * self._bits_of(reports)
        places = self._sampled(encoding.seeds_of(reports))
        return np.bincount(places.ravel(), sides.ravel(), self._size)

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        columns, signs = _frame(self.dim, self._size, round_seed)
        work = hadamard.workspace(self._size)
        work[: self._size] = gathered
        hadamard.transform(work, self._size)
        return work[columns] * signs * (self._gain * kashin.LEVEL / self.bits)

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        sums = (self.gather(report[None], round_seed) for report in reports)
        return np.stack([self.finish(gathered, round_seed) for gathered in sums])
