"""Private and public randomness, which never share a source.

Public randomness grows from seeds that the server sees (`fedsim.kernels.chacha`). Private
randomness is AES-256 in counter mode under a key that stays with the user.
"""

import hashlib
import hmac
import math
import os
from dataclasses import dataclass, field

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy import ndarray

from fedsim.kernels import normal, precise

SEED_BYTES = 16
_TRIES = 2**15  # of a rejection sampler at a time, so that they stay in the cache


def derive(label: str, *parts: int | str) -> bytes:
    """32 bytes that depend on all the arguments. They are as secret as the arguments, no more."""
    return hashlib.sha256("\0".join(["fedsim", label, *map(str, parts)]).encode()).digest()


def derive_int(label: str, *parts: int | str) -> int:
    """`derive`, as a number below 2⁶³."""
    return int.from_bytes(derive(label, *parts)[:8], "little") >> 1


def shared_seeds(round_seed: int, count: int = 1) -> ndarray:
    """(count, 4) uint32: public seeds that all users of a round have in common."""
    seeds = b"".join(derive("shared", round_seed, i)[:SEED_BYTES] for i in range(count))
    return np.frombuffer(seeds, np.uint32).reshape(count, 4).copy()


@dataclass(frozen=True, eq=False)
class PrivateRandomness:
    """Secret streams for a batch of users, one row each.

    A stream depends on the key, the label and the user's id alone. Asking twice under one label
    repeats the draw, so give every draw in a mechanism a label of its own.
    """

    _key: bytes = field(repr=False)
    _users: ndarray
    secret: bool = True  # False for seeded streams

    @classmethod
    def fresh(cls, count: int) -> "PrivateRandomness":
        """Streams under a new key from the operating system."""
        return cls(os.urandom(32), np.arange(count, dtype=np.uint64))

    @classmethod
    def seeded(cls, users: ndarray, *context: int | str) -> "PrivateRandomness":
        """Repeatable streams. Whoever knows `context` knows them, so they protect nobody."""
        return cls(derive("private", *context), users.astype(np.uint64), secret=False)

    def __getitem__(self, rows: slice | ndarray) -> "PrivateRandomness":
        return PrivateRandomness(self._key, np.ascontiguousarray(self._users[rows]), self.secret)

    def _words(self, label: str, count: int) -> ndarray:
        """(n, count rounded up to 4) uint32: the encryption of (user, 0), (user, 1), ..."""
        rows, blocks = len(self._users), -(-count // 4)
        # Counter mode, spelt out so that one call serves all users. The cipher wants a spare block.
        room = np.empty(2 * rows * blocks + 2, np.uint64)
        counters = room[:-2].reshape(rows, 2 * blocks)
        normal.counter_blocks(self._users, counters)
        key = hmac.digest(self._key, label.encode(), "sha256")
        cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
        data = room.view(np.uint8)
        for start in range(0, len(data) - 16, 2**30):
            cipher.update_into(data[:-16][start : start + 2**30].data, data[start:].data)
        return counters.view(np.uint32)

    def seeds(self, label: str, count: int = 1) -> ndarray:
        """(n, 16 * count) uint8, fit to publish: they tell nothing of other draws or of the id."""
        return self._words(f"seeds {label}", 4 * count).view(np.uint8)

    def words(self, label: str, count: int) -> ndarray:
        """(n, count) uint32, every value equally likely."""
        return self._words(f"words {label}", count)[:, :count]

    def uniforms(self, label: str, count: int = 1) -> ndarray:
        """(n, count) multiples of 2⁻⁵³ in [0, 1). So `u < p` has probability p, rounded up."""
        words = self._words(f"uniforms {label}", 2 * count).view(np.uint64)[:, :count]
        return (words >> np.uint64(11)) * 2.0**-53

    def normals(self, label: str, count: int) -> ndarray:
        """(n, count) float32 standard normals."""
        return self.padded_normals(label, count)[:, :count]

    def padded_normals(self, label: str, count: int) -> ndarray:
        """`normals` with a few more columns, as the contiguous array that kernels want."""
        words = self._words(f"normals {label}", -(-count // normal.RUN) * normal.RUN)
        normal.private_normals(words, self._words(f"tails {label}", 4))
        return words.view(np.float32)

    def precise_normals(self, label: str, count: int) -> ndarray:
        """(n, count rounded up to 2) float64 standard normals, each within 2⁻⁴⁸ or so of exact."""
        words = self._words(f"precise normals {label}", 2 * count).view(np.uint64)
        precise.normals(words, self._words(f"precise tails {label}", 4))
        return words.view(np.float64)

    def discrete_normals(self, label: str, count: int, sigma: float) -> ndarray:
        """(count,) int64 from the first stream: x has a chance in proportion to exp(-x² / 2σ²).

        σ is from 1 to 2³². Each chance is exact to about 2⁻⁴⁸, and the tails end beyond 9σ.
        """
        found, filled, batch = np.empty(count, np.int64), 0, 0
        scale = 2 ** round(math.log2(sigma))
        while filled < count:
            tries, batch = min(_TRIES, 2 * (count - filled) + 64), batch + 1
            words = self._words(f"discrete normals {label} {batch}", 5 * tries)[0]
            wide, narrow = words[: 4 * tries].view(np.uint64), words[4 * tries : 5 * tries]
            filled += precise.discrete_normals(wide, narrow, float(sigma), scale, found[filled:])
        return found
