"""Dates and times as people write them. A form with two readings needs its order to be known."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy import ndarray

ISO = r"\d{4}-\d\d-\d\d(?:[ T].*)?"
ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
_FIELD = rf"(\d{{1,2}}|\d{{4}}|{_MONTH})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?{_FIELD}([-/.,\s]+){_FIELD}[-/.,\s]+{_FIELD}\.?"
    r"(?:(?:,?\s+|T)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)
_SHORT = re.compile(r"\d\d(?:[-/.]\d\d){2}(?:\D.*)?|\d\d?/\d\d?/\d\d(?:\D.*)?")
_CENTURY_TURN = 69  # POSIX's: 68 is 2068, and 69 is 1969


def is_date(cell: str) -> bool:
    return any(_days(cell, order) is not None for order in ORDERS)


def readings(cells: Sequence[str]) -> dict[str, ndarray]:
    """Days since 1970 in each order of day, month and year. NaN where a cell is no such date."""
    days = np.empty((len(cells), len(ORDERS)))
    for row, cell in enumerate(cells):
        days[row] = [_days(cell, order) for order in (ORDERS[:1] if cell[:4].isdigit() else ORDERS)]
    return dict(zip(ORDERS, days.T, strict=True))


def orders_of(days: dict[str, ndarray]) -> list[str]:
    """The orders that read the most cells.

    Few write a short year first, so ymd counts only if it reads more, or puts the dates closer.
    """
    read = {order: days[order][~np.isnan(days[order])] for order in ORDERS}
    most = max(map(len, read.values()))
    spans = {order: np.ptp(x) if most else 0 for order, x in read.items() if len(x) == most}
    others = [span for order, span in spans.items() if order != "ymd"]
    return [x for x in spans if x != "ymd" or spans[x] < min(others, default=np.inf)]


def agreed(days: dict[str, ndarray], orders: Sequence[str]) -> ndarray:
    """The days of the cells that these orders read in one way only, and NaN for the others."""
    each = [days[order] for order in orders]
    return np.where(np.fmin.reduce(each) == np.fmax.reduce(each), np.fmin.reduce(each), np.nan)


def _days(cell: str, order: str) -> float | None:
    with suppress(ValueError, OverflowError):
        if re.fullmatch(ISO, cell):
            with suppress(ValueError):
                time = datetime.fromisoformat(cell)
                return time.replace(tzinfo=time.tzinfo or UTC).timestamp() / 86400
        if match := _DATE.fullmatch(cell):
            return (_day(match, order) + _time(match)).timestamp() / 86400
    return None


def _day(match: re.Match[str], order: str) -> datetime:
    first, second, third = fields = [field.lower() for field in match.group(1, 3, 4)]
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha():
        order = "dmy"
    elif " " in match[2] or (len(third) != 4 and not _SHORT.fullmatch(match[0])):
        raise ValueError("a list of numbers, or a version such as 1.2.10")
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_TURN else 1900
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    return datetime(century + int(year), number, int(day), tzinfo=UTC)


def _time(match: re.Match[str]) -> timedelta:
    hour, minute, second = (float(x or 0) for x in match.group("hour", "minute", "second"))
    if hour > 24 or minute > 59 or second > 60:
        raise ValueError("no time of day")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    zone = datetime.strptime(match["zone"] or "Z", "%z").utcoffset() or timedelta()
    return timedelta(hours=hour, minutes=minute, seconds=second) - zone
