"""Send the index of a codeword near the vector: RRSC (Isik et al. 2023), and a fast form of it."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import special

from fedsim.errors import InputError
from fedsim.kernels import codewords, haar, hadamard
from fedsim.mechanisms import encoding
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.base import sum_batches
from fedsim.mechanisms.spheres import blind_chance, mean_length
from fedsim.randomness import PrivateRandomness


def top_sum(count: int, top: int, absolute: bool) -> float:
    """The expected sum of the `top` largest among `count` standard normals, or of their sizes.

    Given the next largest, they are independent draws from the tail above it, whose mass is
    Beta(top + 1, count - top). The integral over that mass is a tanh-sinh rule on its quantiles.
    """
    sides = 2 if absolute else 1
    if top == count:
        return count * math.sqrt(2 / math.pi) if absolute else 0.0
    steps = np.arange(-24, 25) / 8
    quantiles = special.expit(math.pi * np.sinh(steps))
    weights = np.cosh(steps) * quantiles * (1 - quantiles)
    mass = special.betaincinv(top + 1, count - top, quantiles) / sides
    tail_means = np.exp(-(special.ndtri(mass) ** 2) / 2) / math.sqrt(2 * math.pi) / mass
    return top * float(np.average(tail_means, weights=weights))


@dataclass(frozen=True, kw_only=True)
class CodewordMechanism(encoding.SeedAndBits):
    """Of 2^bits unit codewords from a seed, the nearest few are e^ε times likelier to be sent."""

    @abstractmethod
    def _alignment(self, favoured: int) -> float:
        """The expected sum of the largest inner products of a unit vector with the codewords."""

    @abstractmethod
    def _nearest(self, ball: Ball, unit: ndarray, seeds: ndarray, ranks: ndarray) -> ndarray:
        """The index of the codeword of each rank, from 0; ties go by index."""

    @abstractmethod
    def _add(self, indices: ndarray, seeds: ndarray, out: ndarray) -> None:
        """Add the codewords to `out`: row by row, or all into its only row."""

    def _mean_for(self, favoured: int) -> float:
        return self._alignment(favoured) / (favoured + 2**self.bits / math.expm1(self.epsilon))

    @cached_property
    def favoured(self) -> int:
        """The number of favoured codewords that gives the least error."""
        low, high = 1, 2 ** (self.bits - 1)
        while low < high:
            middle = (low + high) // 2
            rising = self._mean_for(middle + 1) > self._mean_for(middle)
            low, high = (middle + 1, high) if rising else (low, middle)
        return low

    @cached_property
    def mean(self) -> float:
        """E⟨codeword, v⟩."""
        return self._mean_for(self.favoured)

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        seeds, count = private.seeds("rotation"), 2**self.bits
        coin, rank, anything = private.uniforms("choice", 3).T
        ranks = (rank * self.favoured).astype(np.int64)
        near = self._nearest(ball, ball.signed_unit(private), seeds.view(np.uint32), ranks)
        blind = coin < blind_chance(self.epsilon, self.favoured / count)
        indices = np.where(blind, (anything * count).astype(np.int64), near)
        return self._pack(seeds, (indices[:, None] >> np.arange(self.bits)) & 1)

    def _lift(self, reports: ndarray, rows: int) -> ndarray:
        indices = self._bits_of(reports) @ (1 << np.arange(self.bits))
        out = np.zeros((rows, self.dim), np.float32)
        self._add(indices, encoding.seeds_of(reports), out)
        out /= self.mean
        return out

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        return self._lift(reports, len(reports))

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        return sum_batches(lambda batch: self._lift(batch, 1)[0], reports, 25)


@dataclass(frozen=True, kw_only=True)
class RRSC(CodewordMechanism):
    """The corners of a simplex under a Haar rotation. Unbiased."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dim < 2:
            raise InputError("rrsc needs dim of at least 2. For dim 1 use privunit.")

    @property
    def bits(self) -> int:
        return min(math.ceil(self.epsilon), self.dim.bit_length() - 1)

    @property
    def error(self) -> float:
        return 1 / self.mean**2 - 1

    @property
    def cost(self) -> float:
        return 2**self.bits * (self.dim - (2**self.bits - 1) / 2)

    def _alignment(self, favoured: int) -> float:
        count = 2**self.bits
        return (
            math.sqrt(count / (count - 1)) * top_sum(count, favoured, False) / mean_length(self.dim)
        )

    def _nearest(self, ball: Ball, unit: ndarray, seeds: ndarray, ranks: ndarray) -> ndarray:
        rotated = ball.rows * unit.astype(np.float32)[:, None]
        haar.rotate_each(rotated, seeds, 2**self.bits, False)
        order = np.argsort(-rotated[:, : 2**self.bits], axis=1, kind="stable")
        return order[np.arange(len(order)), ranks]

    def _add(self, indices: ndarray, seeds: ndarray, out: ndarray) -> None:
        count = 2**self.bits
        corners = np.zeros((len(indices), self.dim), np.float32)
        corners[:, :count] = -1 / math.sqrt(count * (count - 1))
        corners[np.arange(len(indices)), indices] = math.sqrt((count - 1) / count)
        haar.rotate_each(corners, seeds, count, True)
        out += corners if len(out) == len(corners) else corners.sum(axis=0)


@dataclass(frozen=True, kw_only=True)
class FastRRSC(CodewordMechanism):
    """The signed axes under three rounds of signs and Hadamard transform. Nearly unbiased."""

    MIN_DIM = 65

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dim < self.MIN_DIM:
            raise InputError(
                f"fastrrsc needs dim of at least {self.MIN_DIM}: below that its rotation is too "
                "coarse, and the estimate is biased. Use rrsc or privunit."
            )

    @property
    def _size(self) -> int:
        return hadamard.padded(self.dim)

    @property
    def bits(self) -> int:
        return self._size.bit_length()

    @property
    def bias(self) -> float:
        """A bound from measurements on sparse vectors, which fare worst. It is not proved."""
        return 1 / self._size

    @property
    def error(self) -> float:
        # Cutting the padding off removes its share of what is orthogonal to v.
        along = self.mean**2
        return (1 - along) * (self.dim - 1) / (self._size - 1) / along

    def _alignment(self, favoured: int) -> float:
        return top_sum(self._size, favoured, True) / mean_length(self._size)

    def _nearest(self, ball: Ball, unit: ndarray, seeds: ndarray, ranks: ndarray) -> ndarray:
        share = min(1.0, (self.favoured + 5 * math.sqrt(self.favoured) + 8) / self._size)
        guess = abs(special.ndtri(share / 2)) / math.sqrt(self._size)
        return codewords.nearest(ball.rows, unit, seeds, self._size, ranks, guess)

    def _add(self, indices: ndarray, seeds: ndarray, out: ndarray) -> None:
        codewords.add_codewords(indices, seeds, self._size, out)
