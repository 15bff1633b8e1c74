"""The names in the messages between the two sides.

A roster query is answered with ROSTER = {users, rank, name, fixed, key}. A training request holds
MODEL, USERS, the caller's own CONFIG, the step's SHARED, the trust model's OPTIONS, and REQUEST =
{version, round, part, first-user, round-seed, clip, voting, trust, user-state, format, fingerprint,
name, fixed}. Its reply holds REPORTS and RECEIPT = {round, part, format, fingerprint, users}. If
`voting`, the chance that a user votes on the clip, is above 0, the record REPORTS may hold VOTES
too: see `fedsim.privacy.clipping`. Only a simulation adds STATES, and `blank` to RECEIPT.

`name` stands for a node's list of users, and is empty for a node without a ledger. MODEL holds the
weights that train. `fixed` is a digest of the others, which MODEL holds too if the node lacks them.
"""

import io
import math
from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy import ndarray

from fedsim.errors import FedsimError

T = TypeVar("T")

VERSION = 1

ACTION = "fedsim"
QUERY, TRAIN = f"query.{ACTION}", f"train.{ACTION}"

ROSTER, MODEL, USERS, REQUEST, CONFIG = "roster", "arrays", "users", "request", "config"
SHARED, OPTIONS, STATES = "shared", "options", "states"
REPORTS, VOTES, RECEIPT = "reports", "votes", "receipt"


class Refusal(IntEnum):
    """All that a node tells the server about a failure."""

    FAILED = 100
    NOT_ALLOWED = 101
    BUDGET_SPENT = 102
    EXPIRED = 103
    USERS_CHANGED = 104
    LACKS_WEIGHTS = 105


class RefusedError(FedsimError):
    """A request that a node will not serve. The server learns the code alone."""

    def __init__(self, cause: str, code: Refusal = Refusal.NOT_ALLOWED) -> None:
        super().__init__(cause)
        self.code = code


def record(content: Mapping[str, object], name: str, kind: type[T]) -> T:
    """The record `name` of a message, or an empty one if it is missing or of another kind.

    Flower's own views, such as `array_records`, form a cycle that keeps the whole message in
    memory until the garbage collector next runs.
    """
    found = content.get(name)
    return found if isinstance(found, kind) else kind()


@lru_cache(4096)
def npy_header(shape: tuple[int, ...], kind: str = "|u1") -> bytes:
    """What precedes an array's bytes in a Flower `Array`. `kind` is its `dtype.str`."""
    header = io.BytesIO()
    description = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    return header.getvalue()


def written(values: ndarray) -> tuple[str, tuple[int, ...], str, bytes]:
    """The arguments of an `Array` of `values`. Flower's own way to them is slow for a small one."""
    data = b"".join([npy_header(values.shape, values.dtype.str), values.ravel().data])
    return str(values.dtype), values.shape, "numpy.ndarray", data


def filled(shape: tuple[int, int], fill: Callable[[ndarray], object]) -> bytes:
    """The data of an `Array` whose uint8 matrix `fill` writes in place, so that none is copied."""
    header = npy_header(shape)
    stream = io.BytesIO()
    stream.seek(len(header) + math.prod(shape) - 1)
    stream.write(b"\0")  # a stream that began with zeros would copy them at its first write
    stream.seek(0)
    stream.write(header)
    fill(np.frombuffer(stream.getbuffer(), np.uint8, offset=len(header)).reshape(shape))
    return stream.getvalue()  # its own buffer, once no view of that is left


def read_array(data: bytes, shape: tuple[int, ...], kind: str = "|u1") -> ndarray | None:
    """The read-only array of this shape and kind that `data` holds; None if it holds another.

    The header is compared and never parsed, so a sender cannot make the reader allocate.
    """
    header, size = npy_header(shape, kind), math.prod(shape) * np.dtype(kind).itemsize
    if len(data) != len(header) + size or not data.startswith(header):
        return None
    return np.frombuffer(data, kind, offset=len(header)).reshape(shape)
