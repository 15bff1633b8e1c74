"""A table whose every cell is text, so that no row's type depends on another row."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from fedsim.data.labels.vocabulary import folded
from fedsim.errors import InputError, unknown
from fedsim.limits import require_memory

INDEX = re.compile(r"|unnamed:.*|__index_level_\d+__|(?:level_0|index|idx|row|#)", re.IGNORECASE)
SUMMARY = r"(?:grand |sub)?(?:totals?|sum|mean|average|avg)\W*"  # heads a spreadsheet's last row
USER = re.compile(r"(?:user|client|customer|patient|device|author|speaker)[ _]?(?:id|name)?", re.I)

_ID = re.compile(r"(?i:(?:.*[ _.-])?(?:id|uuid|guid|uid)|id[ _].*|name|rowid)|.*[a-z](?:Id|ID)")
_ROW_BYTES, _CELL_BYTES = 320, 80  # at the peak of reading, measured on cells of one digit


@dataclass(frozen=True)
class Table:
    name: str
    names: list[str]
    fetch: Callable[[int], pa.Array]  # a column by its place. A missing value is the empty string.
    lines: ndarray  # of each row, for messages
    counted: str = ""  # how `lines` are counted, unless from 1
    delimiter: str = ""  # of text, or of the lines that a sheet became
    decimal: str | None = "."  # where the format has its own way to write numbers
    faults: dict[int, str] = field(default_factory=dict)  # by row
    records: list[dict[str, Any]] | None = None  # where each row names its own columns
    flat: pa.Array | None = None  # one column after another, if they were read so

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> int | None:
        """The place of the column of that name, perhaps in another case or with other spaces."""
        if name in self.names:
            return self.names.index(name)
        alike = [place for place, own in enumerate(self.names) if name_key(own) == name_key(name)]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str, tolerant: bool = False) -> pa.Array:
        if self.records is not None and tolerant:  # what rows there are must not decide
            return as_strings([cell_of(record, name) for record in self.records])
        if (place := self.find(name)) is None:
            raise no_column(self.name, name, self.names, " Add it, or choose data.columns=[...].")
        if self.names.count(self.names[place]) > 1:
            raise InputError(f"{self.name} has two columns called {name!r}. Rename one.")
        return self.fetch(place)

    def place(self, row: int, _: str = "") -> str:
        return f"{self.name}, row {self.lines[row]}{self.counted}"

    def take(self, rows: ndarray) -> "Table":
        return replace(
            self,
            fetch=lambda place: self.fetch(place).take(rows),
            lines=self.lines[rows],
            faults={},
            flat=None,
            records=None if self.records is None else [self.records[row] for row in rows],
        )

    def contents(self) -> Iterator[bytes]:
        """Each row as bytes, whatever its place and the order of the columns."""
        columns = (self.fetch(place).to_pylist() for place in range(len(self.names)))
        rows = self.records or (
            dict(zip(self.names, cells, strict=True)) for cells in zip(*columns, strict=True)
        )
        for row in rows:
            cells = ((name, _text(x)) for name, x in row.items() if not INDEX.fullmatch(name))
            yield ascii(sorted(cell for cell in cells if cell[1])).encode()


def require_room(rows: int, cells: int, path: object) -> None:
    """Short rows take a hundred times their size in a file, so they are counted."""
    size = _ROW_BYTES * rows + _CELL_BYTES * cells
    require_memory(size, f"Reading the {rows:,} rows of {path}", "Use a part of the data.")


def from_columns(columns: Mapping[str, Any], name: str) -> Table:
    """Of lists, arrays, or columns of pandas or Arrow."""
    values = list(columns.values())
    if len(lengths := set(map(len, values))) != 1:
        raise InputError(f"{name} must have columns of one length, not {sorted(lengths)}.")
    fetch = cache(lambda place: as_strings(values[place]))
    return Table(name, list(columns), fetch, np.arange(lengths.pop()), " (counted from 0)")


def names_an_id(name: str) -> bool:
    user = USER.fullmatch(name) and name.lower() not in ("device", "author", "speaker")
    return bool(INDEX.fullmatch(name) or _ID.fullmatch(name) or user)


def has_fractions(cells: pa.Array) -> bool:
    """Then the column is a measurement, even if it is called index."""
    return bool(pc.any(pc.match_substring_regex(cells, r"^\s*[+-]?\d*[.,]\d*[1-9]\d*\s*$")).as_py())


def no_column(table: object, name: str, names: list[str], cure: str = "") -> InputError:
    shown = [own[:40] for own in names[:50]]
    return InputError(f"{table}: {unknown('column', name, shown)}{cure}")


@lru_cache(4096)
def name_key(name: str) -> str:
    return folded(name).replace("_", "").replace("-", "")


def cell_of(record: dict[str, Any], name: str) -> Any:
    if name in record:
        return record[name]
    return next((value for own, value in record.items() if name_key(own) == name_key(name)), None)


def as_strings(values: Any) -> pa.Array:
    if not isinstance(values, list | tuple):
        try:
            typed = isinstance(values, pa.Array | pa.ChunkedArray)
            array = values if typed else pa.array(values, from_pandas=True)
            if pa.types.is_floating(array.type):  # Arrow would write a large id as 1e+15
                return _floats(array)
            if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
                values = array = array.cast(pa.large_binary())  # so that the cast checks its UTF-8
            array = array.cast(pa.large_string()).fill_null("")
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            values = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
    return pa.array(list(map(_text, values)), pa.large_string())


def _floats(array: Any) -> pa.Array:
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    numbers = array.to_numpy(zero_copy_only=False)
    whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**53)
    integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.large_string())
    text = pc.if_else(whole, integers, array.cast(pa.large_string()))
    return pc.if_else(np.isnan(numbers), pa.scalar("", pa.large_string()), text)


def _text(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | set | dict):
        try:
            return json.dumps(list(value) if isinstance(value, set) else value, default=_text)
        except (RecursionError, TypeError, ValueError):
            return "[?]"
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if value is None or (isinstance(value, float) and value != value) or repr(value) == "<NA>":
        return ""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()
