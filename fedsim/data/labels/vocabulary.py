"""The names of classes, and how a label finds its class."""

import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.checks import whole
from fedsim.errors import InputError

MAX_CLASSES = 2**20
MISSING, UNKNOWN = -2, -1  # in place of a class

NO_VALUE = r"[+-]?nan|na|n/a|<na>|nat|null|none|[-–—?.]*|#.+[!?]|#n/\w|##+|\\n"  # in a cell

_log = logging.getLogger(__name__)
_NEVER_A_CLASS = re.compile(r"\?|nan|NaN|<NA>|#N/A|#[A-Z/0]+[!?]|\\N")
_ANSWERS = ("yes", "no", "true", "false")
_SPARSE = 10  # numbers for each that is a label
_TYPOGRAPHY = str.maketrans("‘’“”„–—−", '\'\'"""---')
_NUMBER = re.compile(r"[+-]?(?:\d{1,18}(?:\.\d*|,0{1,2})?|\.\d+)(?:e[+-]?\d{1,2})?", re.ASCII)


def spelt(value: Any) -> str:
    """A label as text. Empty where it is missing."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else str(int(value) if value % 1 == 0 else value)
    return "" if value is None else str(value).strip()


def plain(text: str) -> str:
    """Without case, and without the typography that editors add."""
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFKC", text).casefold().translate(_TYPOGRAPHY)


def folded(name: str) -> str:
    """The same for names that differ in case, spaces, a final full stop, or a number's form."""
    key = "".join(plain(name).split())
    key = key.removesuffix(".") or key
    if _NUMBER.fullmatch(key):
        return str(int(key)) if key.lstrip("+-").isdigit() else spelt(float(key.replace(",", ".")))
    return key


def distinct(values: ndarray) -> tuple[list[str], ndarray]:
    """The different labels as text, and the place of each value among them."""
    if values.dtype.kind in "fiub":
        found, places = np.unique(values, return_inverse=True)
        return list(map(spelt, (found + 0 if found.dtype == bool else found).tolist())), places
    seen: dict[str, int] = {}
    each = (seen.setdefault(spelt(value), len(seen)) for value in values.tolist())
    places = np.fromiter(each, np.int64, len(values))
    return list(seen), places


def stated(classes: Any) -> list[str] | None:
    """The names that `data.classes` gives, if it is set."""
    if classes is None:
        return None
    if isinstance(classes, str) or not isinstance(classes, Iterable):
        return numbered(whole("data.classes, unless a list of names,", classes, 1, MAX_CLASSES))
    names = list(map(spelt, classes))
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(f"data.classes must name each class once, not {names[:20]}.")
    return names


def numbered(count: int) -> list[str]:
    return list(map(str, range(count)))


def may_be_missing(label: str) -> bool:
    return bool(re.fullmatch(NO_VALUE, label, re.IGNORECASE))


def present(labels: Iterable[str]) -> list[str]:
    """Without the marks for a missing label. Among words, None, NA or - may name a class."""
    labels = list(filter(None, labels))
    sure = {folded(label) for label in labels if not may_be_missing(label)}
    coded = len(sure) > 1 and all(key in _ANSWERS or _NUMBER.fullmatch(key) for key in sure)
    counts = coded and sure.isdisjoint({"0", *_ANSWERS})  # as in None, 1, 2
    return [
        label
        for label in labels
        if not (may_be_missing(label) if coded else _NEVER_A_CLASS.fullmatch(label))
        or (counts and label.lower() == "none")
    ]


def numbering(labels: Sequence[str]) -> int | None:
    """How many classes these labels make if each whole number from 0 is one, if they can."""
    if not labels or not all(re.fullmatch("0|[1-9][0-9]*", label) for label in labels):
        return None
    top = max(map(float, labels))
    return int(top) + 1 if top < MAX_CLASSES else None


def found_in(labels: Iterable[str], what: str, reading: int) -> list[str]:
    """The classes of the public set's labels.

    Whole numbers from 0 keep their numbers, unless they are as far apart as postcodes.
    """
    spellings: dict[str, list[str]] = {}
    for label in sorted(present(labels) if reading > 1 else filter(None, labels)):
        spellings.setdefault(folded(label), []).append(label)
    if len(spellings) > MAX_CLASSES:
        raise InputError(f"{what} has over {MAX_CLASSES:,} different labels. Check data.label.")
    if spellings and all(map(_NUMBER.fullmatch, spellings)):
        if fraction := next((key for key in spellings if float(key) % 1), None):
            raise InputError(
                f"{what} has the label {fraction}, which is no whole number. Use "
                "task=regression, or list the classes in data.classes."
            )
        numbers = sorted(spellings, key=float)
        count = numbering(numbers)
        sparse = reading > 1 and 1 < len(numbers) < (count or 0) / _SPARSE
        return numbered(count) if count and not sparse else numbers
    if alike := next((names for names in spellings.values() if len(names) > 1), None):
        _log.warning(
            "%s: the labels %s count as one class. To keep them apart, list all in data.classes.",
            what,
            " and ".join(map(repr, alike)),
        )
    names = [min(spellings[key], key=len) for key in sorted(spellings)]
    if all(name.endswith(".") and name[:-1] for name in names):
        return [name[:-1] for name in names]
    return names


def look_up(labels: Sequence[str], names: Sequence[str]) -> ndarray:
    """The class of each label: by its name, else by a like name, else by its number."""
    exact = {name: index for index, name in enumerate(names)}
    if all(label in exact for label in labels):
        return np.array([exact[label] for label in labels], np.int64)
    alike: dict[str, int] = {}
    for name, index in exact.items():
        key = folded(name)
        alike[key] = UNKNOWN if key in alike else index
    if not any(map(_NUMBER.fullmatch, alike)):
        alike |= {str(index): index for index in range(len(names))}
    elif set(alike) == {"0", "1"}:
        alike |= {"false": alike["0"], "true": alike["1"]}
    exact[""] = MISSING
    return np.array([exact.get(x, alike.get(folded(x), UNKNOWN)) for x in labels], np.int64)
