"""The names in the messages between the two sides.

A roster query is answered with ROSTER = {users, rank, name, fixed}. A training request holds MODEL,
USERS, the caller's own CONFIG, and REQUEST = {version, round, part, first-user, round-seed, clip,
format, fingerprint, name, fixed}. Its reply holds REPORTS and RECEIPT = {round, part, format,
fingerprint}, and nothing else. While the clip adapts, REQUEST has `voting`, the chance that a user
votes on it, and the record REPORTS holds VOTES too: see `fedsim.privacy.clipping`.

`name` stands for a node's list of users, and is empty for a node without a ledger. MODEL holds the
weights that train. `fixed` is a digest of the others, which MODEL holds too if the node lacks them.
"""

import io
from collections.abc import Mapping
from enum import IntEnum
from typing import TypeVar

import numpy as np
from numpy import ndarray

from fedsim.errors import FedsimError

T = TypeVar("T")

VERSION = 1

ACTION = "fedsim"
QUERY, TRAIN = f"query.{ACTION}", f"train.{ACTION}"

ROSTER, MODEL, USERS, REQUEST, CONFIG = "roster", "arrays", "users", "request", "config"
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


def npy_header(shape: tuple[int, ...]) -> bytes:
    """What precedes the bytes of a uint8 matrix in a Flower `Array`."""
    header = io.BytesIO()
    description = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    return header.getvalue()


def read_reports(data: bytes, rows: int, width: int) -> ndarray | None:
    """The (rows, width) uint8 matrix that `data` holds, or None if it holds anything else.

    The header is compared and never parsed, so a sender cannot make the reader allocate.
    """
    header = npy_header((rows, width))
    if len(data) != len(header) + rows * width or not data.startswith(header):
        return None
    return np.frombuffer(data, np.uint8, offset=len(header)).reshape(rows, width)
