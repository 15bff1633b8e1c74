"""Reading and writing the fields of a report. Numbers are little-endian."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from fedsim.kernels import rows as row_kernels
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.base import Mechanism
from fedsim.randomness import SEED_BYTES


def seeds_of(reports: ndarray) -> ndarray:
    """(n, 4) uint32: the public seed that opens each report."""
    return reports[:, :SEED_BYTES].copy().view(np.uint32)


def floats_of(reports: ndarray) -> ndarray:
    """Reports that hold float32 alone, as those floats. Their rows may lie apart."""
    if reports.strides[1] != reports.itemsize or (reports.ctypes.data | reports.strides[0]) % 4:
        reports = reports.copy()
    return read_only(reports.view(np.float32))


def within(reports: ndarray, limit: float) -> ndarray:
    """(n,) bool: are the report's floats finite, with a norm of at most `limit`?"""
    return row_kernels.norms(floats_of(reports)) <= limit * (1 + 1e-5)


@dataclass(frozen=True, kw_only=True)
class SeedAndBits(Mechanism):
    """A mechanism whose report is a public seed and a few bits."""

    @property
    @abstractmethod
    def bits(self) -> int: ...

    @property
    def report_bytes(self) -> int:
        return SEED_BYTES + -(-self.bits // 8)

    def _pack(self, seeds: ndarray, bits: ndarray) -> ndarray:
        return np.hstack([seeds, np.packbits(bits, axis=1, bitorder="little")])

    def _bits_of(self, reports: ndarray) -> ndarray:
        """(n, bits) of 0 and 1."""
        return np.unpackbits(reports[:, SEED_BYTES:], axis=1, count=self.bits, bitorder="little")

    def plausible(self, reports: ndarray) -> ndarray:
        return reports[:, -1] >> ((self.bits - 1) % 8) <= 1
