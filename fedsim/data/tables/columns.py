"""What each column of a table becomes. The public part decides; a row is then converted alone."""

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy import ndarray

from fedsim.data.labels.vocabulary import folded
from fedsim.data.parts import Part
from fedsim.data.tables import dates, numerals
from fedsim.data.tables.cells import has_fractions, names_an_id
from fedsim.data.tables.decoding import KEYS
from fedsim.errors import InputError

MAX_CATEGORIES = 10_000

_log = logging.getLogger(__name__)
_MAX_IDS = 100_000  # a column with more different values is refused, unless its name says id
_FEW = 20  # rows that cannot show whether values repeat
_ENOUGH = 100  # rows from which quartiles and shares are taken
_QUARTILE_MARK = 0.5
_LARGEST = 1e4  # standard deviations
_NUMERIC = r"(?=.*\d)[\W\deE]+"  # a quick look, before every cell is parsed
_CURRENCY = r"^(-?)[$€£¥]\s?|\s?[$€£¥]$"


class Column:
    """A column's different cells, so that each is looked at once."""

    def __init__(self, part: Part, name: str) -> None:
        cells = pc.utf8_trim_whitespace(part.x.column(name, part.tolerant))
        coded = cells.dictionary_encode()
        self.name, self.cells, self.places = name, coded.dictionary, coded.indices.to_numpy()
        self.missing = numerals.matching(self.cells, numerals.MISSING)

    @cached_property
    def values(self) -> dict[str, ndarray]:
        """With either decimal mark. A currency's sign is dropped, and 5% is 0.05."""
        cells = pc.replace_substring_regex(self.cells, _CURRENCY, r"\1")
        cells = pc.replace_substring_regex(cells, r"^\((.*)\)$", r"-\1")
        percent = np.where(numerals.matching(cells, ".*%"), 100, 1)
        readings = numerals.readings(pc.replace_substring_regex(cells, r"\s?%$", ""))
        return {mark: each / percent for mark, each in readings.items()}

    @cached_property
    def days(self) -> dict[str, ndarray]:
        return dates.readings(self.cells.to_pylist())

    def dates(self, part: Part, order: str | None) -> ndarray:
        """By row, NaN where missing or rejected. With no `order`, a cell speaks for itself."""
        days = dates.agreed(self.days, [order] if order else dates.ORDERS)

        def reason(row: int) -> str:
            which = f"column {self.name!r}, {numerals.quote(self.cell(row))},"
            if not dates.is_date(self.cell(row)):
                return f"{which} is no date. Write it as in 2024-01-31."
            if order:
                return f"{which} is no date in the order {order}. Correct it, or set data.dates."
            return (
                f"{which} may have the day or the month first, and the test set does not tell. "
                "Set data.dates=dmy or data.dates=mdy, or write it as in 2024-01-31."
            )

        part.reject((np.isnan(days) & ~self.missing)[self.places], reason)
        return days[self.places]

    def order(self) -> str | None:
        """The order of day, month and year, if the dates show it."""
        first, *others = dates.orders_of(self.days)
        return None if others else first

    def cell(self, row: int) -> str:
        return str(self.cells[int(self.places[row])].as_py())

    def numbers(self, part: Part, mark: str | None) -> ndarray:
        """By row, NaN where missing or rejected. Without a `mark`, a cell must speak for itself."""
        values = self.values[mark or "."]
        if mark is None:
            values = np.where(np.isnan(values), self.values[","], values)
            values[numerals.doubtful(self.values, part.x.delimiter)] = np.nan
        values = np.where(np.abs(values) < 1e150, values, np.nan)  # so that squares are finite

        def reason(row: int) -> str:
            return numerals.fault(self.cell(row), f"column {self.name!r}", mark or ".", KEYS)

        part.reject((np.isnan(values) & ~self.missing)[self.places], reason)
        return values[self.places]


def decimal_mark(part: Part, columns: Sequence[Column]) -> str | None:
    """The decimal mark that most of the columns' cells show, if any does."""
    if part.x.decimal:
        return str(part.x.decimal)
    votes = {
        mark: sum(int(numerals.settling(x.values, mark)[x.places].sum()) for x in columns)
        for mark in ".,"
    }
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def sort_of(public: Part, name: str, chosen: bool, reading: int) -> tuple[str, Column | None]:
    """The sort (number, date or category) and the column, or else why it is no feature, and None.

    A `chosen` column was asked for by name, and is not taken for an id.
    """
    if not chosen and names_an_id(name) and not (name and has_fractions(public.x.column(name))):
        return "an id, by its name", None
    column = Column(public, name)
    counts = np.bincount(column.places)[~column.missing]
    rows, different = int(counts.sum()), len(counts)
    if not rows:
        return "empty", None
    sample = column.cells.filter(~column.missing)[:1000].to_pylist()
    if sum(cell.startswith(("[", '{"')) for cell in sample) > 0.9 * len(sample):
        return "lists", None
    # A few slips among many dates or numbers are refused later, with their rows.
    dated = reading > 1 and sum(map(dates.is_date, sample)) >= 0.8 * len(sample)
    if dated or all(re.fullmatch(dates.ISO, cell) for cell in sample):
        return "date", column
    if 2 * sum(bool(re.fullmatch(_NUMERIC, cell)) for cell in sample) >= len(sample):
        values = np.fmax(*column.values.values())[~column.missing]
        read = ~np.isnan(values)
        if read.all() or (counts[read].sum() >= 0.8 * rows and read.sum() > counts[~read].sum()):
            if not chosen and different == rows >= _FEW and _counts_rows(values):
                return "an id, as it numbers the rows", None
            return "number", column
    prose = 2 * sum(cell.count(" ") > 2 for cell in sample) > len(sample)
    unique = different > (0.5 if prose else 0.9) * rows and rows >= (2 if prose else _FEW)
    if unique and not chosen and (prose or different <= _MAX_IDS):
        return "free text" if prose else "an id, as nearly all its values differ", None
    if different > MAX_CATEGORIES:
        raise InputError(
            f"{public.name}: column {name!r} has {different:,} different values, and the limit "
            f"is {MAX_CATEGORIES:,} categories. Leave it out of data.columns=[...], or read it "
            f"as words with data.text={name}."
        )
    return "category", column


def _counts_rows(values: ndarray) -> bool:
    if (values % 1 != 0).any():
        return False
    return bool((np.diff(values) > 0).all() or np.ptp(values) == len(values) - 1)


def describe(
    public: Part, sort: str, column: Column, mark: str | None, order: str | None
) -> dict[str, Any]:
    """With `centre`, the mean of each feature: a clipped update then spends none on a constant."""
    about: dict[str, Any] = {"name": column.name, "sort": sort}
    if sort == "category":
        about["values"] = sorted(set(map(folded, column.cells.filter(~column.missing).to_pylist())))
    else:
        if sort == "date" and (order := order or column.order()):
            about["order"] = order
        numbers = column.dates(public, order) if sort == "date" else column.numbers(public, mark)
        numbers = np.sort(numbers[~np.isnan(numbers)])  # so that the rows' order changes no digit
        scale = float(numbers.std()) if numbers[0] < numbers[-1] else 0.0
        # Quartiles let a linear model bend. A flag has no use for them.
        graded = len(numbers) >= _ENOUGH and np.count_nonzero(np.diff(numbers)) > 1
        edges = np.unique(numbers[np.arange(1, 4) * len(numbers) // 4]).tolist() if graded else []
        about |= {"offset": float(numbers.mean()), "scale": scale or 1, "edges": edges}
    centre = np.zeros(width(about))
    for places, values in convert(about, column, public, mark) if len(public) >= _ENOUGH else ():
        centre += np.bincount(places, values, len(centre)) / len(public)
    return {**about, "centre": (centre.round(4) + 0).tolist()}


def width(about: dict[str, Any]) -> int:
    """A number, "missing" and its quartiles, or each category, "other" and "missing"."""
    if about["sort"] == "category":
        return len(about["values"]) + 2
    return 2 + len(about["edges"]) + bool(about["edges"])


def convert(
    about: dict[str, Any], column: Column, part: Part, mark: str | None
) -> list[tuple[ndarray, ndarray]]:
    """Pairs that give, for each row, one of the column's features and its value."""
    if about["sort"] != "category":
        dated = about["sort"] == "date"
        numbers = column.dates(part, about.get("order")) if dated else column.numbers(part, mark)
        with np.errstate(over="ignore"):
            standard = ((numbers - about["offset"]) / about["scale"]).clip(-_LARGEST, _LARGEST)
        missing = np.isnan(numbers)
        quartile = 2 + np.searchsorted(about["edges"], numbers), _QUARTILE_MARK * ~missing
        return [(missing, np.nan_to_num(standard, nan=1.0)), *[quartile] * bool(about["edges"])]
    known = {value: place for place, value in enumerate(about["values"])}
    places = np.array([known.get(folded(x), len(known)) for x in column.cells.to_pylist()], int)
    places[column.missing] = len(known) + 1
    if 2 * (unseen := places[column.places] == len(known)).sum() > len(part) > _FEW:
        _log.warning(
            '%s: column %r, %r, is not in the test set, and counts as "other", as most of the '
            "column does. Are both files written alike?",
            *(part.place(row := int(unseen.argmax())), column.name, column.cell(row)[:40]),
        )
    return [(places[column.places], np.ones(len(part)))]
