"""Finds a table's header, and the rows below it that are no examples."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from fedsim.data.parts import Part
from fedsim.data.tables import numerals
from fedsim.data.tables.cells import SUMMARY, Table, name_key, names_an_id, no_column
from fedsim.data.tables.decoding import KEYS, UNDECODED, Dialect, undecoded
from fedsim.data.tables.delimited import Row, Text
from fedsim.data.tables.formats import open_table
from fedsim.errors import InputError

_TOP = 50  # lines in which the header is looked for


def read_table(
    path: Path, dialect: Dialect, wanted: Sequence[str], least: int = 1, like: Table | None = None
) -> Part:
    """A header is the first line that has the `wanted` names, and `least` columns.

    A file without one takes its delimiter and width from `like`, or else from its first row.
    """
    found = open_table(path, dialect)
    table = found if isinstance(found, Table) else _headed(found, dialect, wanted, least, like)
    part = Part(table.name, table, tolerant=dialect.tolerant, where=table.place)
    part.reject_rows(table.faults)
    return part


def _headed(
    text: Text, dialect: Dialect, wanted: Sequence[str], least: int, like: Table | None
) -> Table:
    options = dialect.options
    if like is None:
        text, top = _header(text, wanted, least, options.header)
    else:
        text = text if text.decimal else replace(text, delimiter=like.delimiter or ",")
        top = Row(1, 0, [], len(like.names))
    if options.header is None and dialect.reading > 1 and least > 1:
        _refuse_row_of_data(text, top, wanted)
    names = list(map(str, range(top.size))) if options.header is False else top.cells
    if UNDECODED in "".join(names):
        raise text.refusal(top.line, f"it {undecoded(KEYS)}")
    table = text.table(top.line - 1 if options.header is False else top.end, names, top.line)
    broken = pc.match_substring(table.flat, UNDECODED).to_numpy(zero_copy_only=False)
    rows = np.flatnonzero(broken.reshape(len(names), -1).any(axis=0)).tolist()
    return _without_headers(table, table.faults | dict.fromkeys(rows, f"it {undecoded(KEYS)}"))


def _header(text: Text, wanted: Sequence[str], least: int, header: bool | None) -> tuple[Text, Row]:
    """The text with its delimiter, and the header. No row below the header has a say."""
    filled = list(islice((at for at, line in enumerate(text.lines) if line.strip()), _TOP))
    if not filled:
        raise InputError(f"{text.path} is empty. Save it again.")
    keys = set() if header is False else set(map(name_key, wanted))
    tried = []
    for marks in filter(None, (text.delimiter, ",\t;|", " ")):
        for index in filled:
            texts = [replace(text, delimiter=mark) for mark in marks]
            if ".tsv" in text.path.name.lower():
                texts.sort(key=lambda each: each.delimiter != "\t")
            splits = [(each, each.row(index)) for each in texts]
            for each, row in sorted(splits, key=lambda split: -len(split[1].cells)):
                if len(row.cells) >= least and keys <= set(map(name_key, row.cells)):
                    return each, row
                if marks != " ":
                    tried.append(row)
    # The header that was meant has most of the names, or else is the first of the widest rows.
    best = max(
        tried, key=lambda row: (len(keys & set(map(name_key, row.cells))), len(row.cells) > 1)
    )
    if UNDECODED in "".join(best.cells):
        raise text.refusal(best.line, f"it {undecoded(KEYS)}")
    if lacking := [name for name in wanted if name_key(name) not in map(name_key, best.cells)]:
        cure = " Add that column, or correct its name."
        if len(lacking) == len(wanted):  # so this row may be no header at all
            cure = (
                " If those are not the columns' names, add a header. To train, you may instead set"
                f" {KEYS}.delimiter, or set {KEYS}.header=false and number the columns from 0."
            )
        raise no_column(text.path, lacking[0], best.cells, cure)
    raise text.refusal(best.line, f"it has too few columns. Check {KEYS}.delimiter.")


def _refuse_row_of_data(text: Text, row: Row, wanted: Sequence[str]) -> None:
    """A column's number, asked for in a file without a header, may be found among its values."""
    numbers = [int(cell) for cell in row.cells if cell.isdecimal() and len(cell) < 10]
    numbered = len(numbers) > 2 and (np.diff(numbers) == 1).all()  # as pandas heads an array
    if wanted and not numbered and set(wanted) <= set(map(str, range(len(row.cells) + 1))):
        raise text.refusal(
            row.line,
            f"it has a cell {wanted[0]!r}, but looks like data. Set {KEYS}.header=false to number "
            f"the columns from 0, or {KEYS}.header=true if the row names them.",
        )


def _without_headers(table: Table, faults: dict[int, str]) -> Table:
    """Files that were joined end to end repeat their header."""
    repeats = np.full(len(table), len(table.names) > 1 and table.names[0] != "0")
    for place, name in enumerate(table.names):
        if repeats.any():
            repeats &= pc.equal(table.fetch(place), name).to_numpy(zero_copy_only=False)
    if not repeats.any():
        return replace(table, faults=faults)
    places = np.cumsum(~repeats) - 1
    faults = {int(places[row]): reason for row, reason in faults.items()}
    return replace(table.take(np.flatnonzero(~repeats)), faults=faults)


def refuse_totals(part: Part) -> None:
    if part.x.delimiter and len(part) and not part.tolerant:
        found = numerals.matching(first := part.x.fetch(0), SUMMARY)
        if found[-1] and found.sum() == 1:
            part.reject(found, lambda row: f"{first[row].as_py()!r} is no example. Remove the row.")


def refuse_units(part: Part, names: list[str]) -> None:
    """Refuse a first row that has no number, and words above a column of numbers among `names`."""
    table: Table = part.x
    if not table.delimiter or len(table) < 3 or part.tolerant:
        return
    top = [table.fetch(place)[0].as_py() for place in range(len(table.names))]
    for name, cell in zip(table.names, top, strict=True):
        if name not in names or names_an_id(name) or re.fullmatch(numerals.MISSING, cell.lower()):
            continue
        if any(map(numerals.is_number, top)):
            return
        below = table.column(name)[1:]
        below = below.filter(~numerals.matching(below, numerals.MISSING))
        if len(below) > 1 and numerals.matching(below, r"[+-]?[\d.,' ]+(?:e[+-]?\d+)?").all():
            raise InputError(
                f"{table.place(0)}: it looks like a row of units or a second header, with "
                f"{numerals.quote(cell)} above the numbers of column {name!r}. Remove the row."
            )
