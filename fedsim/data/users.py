"""Who holds an example: users' own ids, and ids for examples that have none."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data.parts import Part
from fedsim.errors import InputError

_log = logging.getLogger(__name__)
_LONGEST_ID = 256  # an array of strings is as wide as its longest
_WHOLE = re.compile(r"(-?\d+)\.0+")
_BLOCK = 1024


def identified(part: Part) -> tuple[Part, ndarray | None, ndarray | None]:
    """The part, each example's user from 0 in the ids' sorted order, and each user's id as text.

    A node leaves out the examples that have no id: they are nobody's.
    """
    if (given := part.users) is None:
        return part, None, None
    if given.shape[1:] not in ((), (1,)) or given.dtype.kind not in "USOTfiu":
        raise InputError(
            f"The user ids of {part.name} are {given.dtype} {given.shape}. Give each example one "
            "integer or string."
        )
    ids = given = given.reshape(-1)
    if ids.dtype.kind in "OT":
        ids = np.array([_text(value) for value in ids.tolist()], str)
    wrong = np.zeros(len(ids), bool)
    if ids.dtype.kind in "US":
        wrong = np.strings.str_len(np.strings.strip(ids)) == 0
    elif ids.dtype.kind == "f":
        wrong = ~_exact(ids)
    cure = "is no usable id. Give every example an integer or a string."
    part.reject(wrong, lambda row: f"{given[row : row + 1].tolist()[0]!r} {cure}", "user")
    if wrong.any():
        _log.warning("%s: rows that name no user (%d) are left out.", part.name, wrong.sum())
        part, ids = part.take(np.flatnonzero(~wrong)), ids[~wrong]
    distinct, owners = np.unique(ids, return_inverse=True)
    if distinct.dtype.kind == "S":
        distinct = np.strings.decode(distinct, "utf-8", "backslashreplace")
    elif distinct.dtype.kind == "f":
        distinct = np.array([str(int(value)) for value in distinct], str)
    return part, owners.astype(np.int64, copy=False), distinct.astype(str)


def _exact(ids: Any) -> Any:
    # Past this size a float rounds neighbouring ids to one, and so merges users.
    return (np.abs(ids) < 2.0 ** (np.finfo(ids.dtype).nmant + 1)) & (ids == np.floor(ids))


def _text(value: Any) -> str:
    """The same for 7, 7.0, "7" and "7.0". Empty where there is no id."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if _exact(np.asarray(value)) else ""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    text = "" if value is None else str(value).strip()
    if whole := _WHOLE.fullmatch(text):
        text = whole[1]
    return text if len(text) <= _LONGEST_ID else _digest(text.encode("utf-8", "surrogatepass"))


def digests(contents: Iterable[bytes]) -> ndarray:
    """An id for each content. Exact repeats are counted, so that all differ."""
    seen: Counter[str] = Counter()
    ids = []
    for digest in map(_digest, contents):
        ids.append(f"{digest}-{seen[digest]}")
        seen[digest] += 1
    return np.array(ids, str)


def row_contents(*arrays: Any) -> Iterator[bytes]:
    """Each row of the arrays as bytes, whatever types other rows have forced on them."""
    arrays = tuple(array for array in arrays if array is not None)
    for start in range(0, len(arrays[0]), _BLOCK):
        blocks = [_plain(array[start : start + _BLOCK]) for array in arrays]
        yield from map(b"\0".join, zip(*blocks, strict=True))


def _plain(block: ndarray) -> list[bytes]:
    if block.dtype.kind in "fiub":
        return [row.tobytes() for row in block.astype(np.float64).reshape(len(block), -1)]
    return [ascii(row).encode() for row in block.tolist()]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
