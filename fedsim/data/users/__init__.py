"""Who holds an example: users' own ids, and ids for examples that have none."""

import hashlib
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data.labels.vocabulary import spelt
from fedsim.data.parts import Part
from fedsim.errors import InputError

_log = logging.getLogger(__name__)
_LONGEST_ID = 256  # an array of strings is as wide as its longest
_WHOLE = re.compile(r"(-?\d+)\.0+")
_BLOCK = 64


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
    if distinct.dtype.kind == "U":
        _warn_of_twins(part, distinct)
    elif distinct.dtype.kind == "S":
        distinct = np.strings.decode(distinct, "utf-8", "backslashreplace")
    elif distinct.dtype.kind == "f":
        distinct = np.array([str(int(value)) for value in distinct], str)
    return part, owners.astype(np.int64, copy=False), distinct.astype(str)


def _warn_of_twins(part: Part, ids: ndarray) -> None:
    seen: dict[str, str] = {}
    for own in ids.tolist():
        key = unicodedata.normalize("NFKC", own).casefold().strip(" .")
        if seen.setdefault(key, own) != own:
            _log.warning(
                "%s: %r and %r count as two users, each with a budget. If they are one, spell "
                "them alike.",
                *(part.name, seen[key], own),
            )
            return


def _exact(ids: Any) -> Any:
    # Past this size a float rounds neighbouring ids to one, and so merges users.
    return (np.abs(ids) < 2.0 ** (np.finfo(ids.dtype).nmant + 1)) & (ids == np.floor(ids))


def as_text(ids: ndarray) -> ndarray | None:
    """The ids of test examples, with "" where one is lacking. None if they are no column."""
    if ids.shape[1:] not in ((), (1,)):
        return None
    return np.array([_text(value) for value in ids.reshape(-1).tolist()], str)


def _text(value: Any) -> str:
    """The same for 7, 7.0, "7" and "7.0". Empty where there is no id."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if _exact(np.asarray(value)) else ""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    text = "" if value is None else unicodedata.normalize("NFC", str(value).strip())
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


def row_contents(x: Any, labels: ndarray | None) -> Iterator[bytes]:
    """Each example as bytes, whatever types other rows have forced on it."""
    for start in range(0, len(x), _BLOCK):
        block = np.asarray(x[start : start + _BLOCK], np.float64)
        for row, values in enumerate(block, start):
            yield values.tobytes() + (b"" if labels is None else label_content(labels[row]))


def label_content(label: Any) -> bytes:
    label = label.tolist() if hasattr(label, "tolist") else label
    return ascii(list(map(spelt, label if isinstance(label, list) else [label]))).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
