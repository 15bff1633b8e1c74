"""CSV and its kin. It keeps each row apart from the others, and knows its line.

The usual parsers cannot say on which line a row stands, or let one stray quote swallow the rows
after it, which on a node are other users'.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedsim.data.tables.cells import Table, require_room
from fedsim.errors import InputError, unknown

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|"}

_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"
_INSIDE = r'[^"]*+(?:""[^"]*+)*+'  # of a pair of quotes


class Row(NamedTuple):
    line: int  # counted from 1, as an editor shows it
    end: int  # its last line
    cells: list[str]  # trimmed, without empty ones at the end
    size: int  # the number of cells with those, or 0 if its quotes are wrong


@dataclass(frozen=True)
class Text:
    path: Path
    lines: list[str]
    delimiter: str
    keys: str  # the options' prefix in messages
    decimal: str | None = None  # where the format has its own way to write numbers

    def rows(self, start: int = 0) -> Iterator[Row]:
        """The rows that are not blank, after `start` lines."""
        while start < len(self.lines):
            row = self.row(start)
            if row.cells:
                yield row
            start = row.end

    def row(self, index: int) -> Row:
        line, end, cells = self.lines[index], index + 1, None
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        if '"' in line:
            cells, end = self._quoted(line, index)
        # Programs write tabs between cells without heeding the quotes in them.
        sound = cells is not None or '"' not in line or self.delimiter == "\t"
        if cells is None:
            cells = re.split(" +", line) if self.delimiter == " " else line.split(self.delimiter)
        cells = list(map(str.strip, cells))
        size = len(cells) * sound
        while cells and not cells[-1]:
            cells.pop()
        return Row(index + 1, end, cells, size)

    def _quoted(self, record: str, index: int) -> tuple[list[str] | None, int]:
        cell, cells, place, end = _cell(self.delimiter), [], 0, index + 1
        while True:
            match = cell.match(record, place)
            if match is None and re.fullmatch(f' *"{_INSIDE}', record[place:]):
                # The cell goes on, up to the line that closes it.
                start = end
                while end < len(self.lines) and re.fullmatch(_INSIDE, self.lines[end]):
                    end += 1
                end += 1
                record = "\n".join([record, *self.lines[start:end]])
                match = cell.match(record, place)
            if match is None:
                return None, index + 1
            cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
            if not match[3]:
                break
            place = match.end()
        tabs = {line.count("\t") for line in self.lines[index:end] if line}
        if end > index + 1 and self.delimiter == "\t" and len(tabs) == 1 and tabs != {0}:
            return None, index + 1  # each of the lines is a whole row
        return cells, end

    def table(self, start: int, names: list[str], model: int) -> Table:
        """The rows after `start` lines, but for blank ones.

        One that is not as wide as that on the line `model` is a fault, and keeps its first cell.
        """
        width, count = len(names), len(self.lines) - self.lines.count("")
        require_room(count, count * width, self.path)
        mark = re.escape(self.delimiter)
        plain = f'(?:"{_INSIDE}"|[^"{mark}]*+)'
        regular = re.compile(f"{plain}(?:{mark}{plain}){{{width - 1}}}").fullmatch
        blank = re.compile(f'[\\s"{mark}]*').fullmatch
        records: list[str] = []  # with \0 between the cells, which no decoded text has
        numbers: list[int] = []
        faults, end, longest = {}, start, csv.field_size_limit()
        for index, line in enumerate(islice(self.lines, start, None), start):
            if index < end:
                continue
            usual = self.delimiter != " " and not blank(line)
            if usual and '"' not in line and line.count(self.delimiter) == width - 1:
                records.append(line.replace(self.delimiter, "\0"))
            elif usual and len(line) < longest and regular(line):
                records.append("\0".join(next(csv.reader([line], delimiter=self.delimiter))))
            else:
                _, end, cells, size = row = self.row(index)
                if not cells:
                    continue
                if size < width or len(cells) > width:
                    faults[len(numbers)], cells = self._misfit(row, width, model), cells[:1]
                records.append("\0".join(cells + [""] * (width - len(cells))))
            numbers.append(index + 1)
        by_row = pc.split_pattern(pa.array(records, pa.large_string()), "\0").flatten()
        order = np.arange(len(by_row)).reshape(-1, width).T.reshape(-1)
        flat = pc.utf8_trim_whitespace(by_row.take(order))
        return Table(
            str(self.path),
            names,
            lambda place: flat.slice(place * len(numbers), len(numbers)),
            np.array(numbers, np.int64),
            delimiter=self.delimiter,
            decimal=self.decimal,
            faults=faults,
            flat=flat,
        )

    def _misfit(self, row: Row, width: int, model: int) -> str:
        """Why a ragged row does not fit the row on the line `model`."""
        if not row.size:
            return f"a quote is not closed. Check its quotes, and {self.keys}.delimiter=."
        return (
            f"it has {len(row.cells) if len(row.cells) > width else row.size} values, but row "
            f"{model} has {width}. Mend the row, or set {self.keys}.delimiter= and "
            f"{self.keys}.decimal=."
        )

    def refusal(self, line: int, reason: str) -> InputError:
        return InputError(f"{self.path}, row {line}: {reason}")


def split_lines(text: str, path: Path, delimiter: str | None, keys: str) -> Text:
    """With the delimiter that the option or Excel's sep= line states, if any."""
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    require_room(text.count("\n"), 0, path)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        lines[0] = ""
        delimiter = declared[1] if delimiter is None else delimiter
    if delimiter is None:
        return Text(path, lines, "", keys)
    character = {**DELIMITERS, r"\t": "\t"}.get(delimiter, delimiter)
    if len(character) != 1 or character.isalnum() or character in '".+-\r\n':
        raise unknown(f"{keys}.delimiter", delimiter, DELIMITERS)
    return Text(path, lines, character, keys)


@cache
def _cell(delimiter: str) -> re.Pattern[str]:
    """A cell in quotes, or else a bare one, and then the delimiter unless the row ends."""
    mark, padding = re.escape(delimiter), "" if delimiter == " " else " *"
    padding = padding if delimiter in " \t" else "[ \t]*"
    return re.compile(
        f'(?: *{padding}"({_INSIDE})"{padding}| *+(?!")([^{mark}]*+))(?:({mark})|\\Z)'
    )
