"""The files or frames of `data=table` and `data=text`, as parts with their users."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedsim.data import numerals
from fedsim.data.cells import SUMMARY, USER, Table, names_an_id
from fedsim.data.decoding import Dialect
from fedsim.data.parts import Part, Request
from fedsim.data.sources import absolute
from fedsim.data.tables import read_table
from fedsim.errors import InputError

_log = logging.getLogger(__name__)


def names_in(key: str, value: Any) -> list[str]:
    """The columns that a key names: none, one or a list."""
    names = [] if value is None else [value] if isinstance(value, str | int) else value
    if not isinstance(names, Sequence) or not all(isinstance(x, str | int) for x in names):
        raise InputError(f"data.{key} must be a column's name, or a list of them, not {value!r}.")
    return list(map(str, names))


def dialect_of(request: Request, private: bool) -> Dialect:
    source, tolerant = request.source, request.node and private
    return Dialect(source.csv, reading=source.reading, private=private, tolerant=tolerant)


def table_part(request: Request, side: str, wanted: list[str], least: int = 1) -> Part | None:
    """The `side` train or test, if it is given and needed."""
    source, private = request.source, side == "train"
    tolerant, users = request.node and private, names_in("user", source.user) * private
    dialect = dialect_of(request, private)
    if request.train is not None or request.test is not None:
        part: Part | None = getattr(request, side)
    elif private and request.need_train:
        like = None
        if tolerant and source.csv.header is False:  # no user's row may set the layout
            if not source.test:
                raise InputError("A node's table needs a header, or else the test file. Add one.")
            like = read_table(absolute(source.test), Dialect(source.csv), [], least)
        part = file_part(request.path("FILE"), dialect, wanted + users, least, like)
    elif not private and source.test:
        part = file_part(source.test, dialect, wanted, least)
    else:
        part = None
    if part is None:
        return None
    table: Table = part.x
    part.tolerant, part.where = tolerant, table.place
    if users:
        part.users = np.array(table.column(users[0], tolerant).to_pylist(), object)
    elif private and part.users is None:
        for name in filter(USER.fullmatch, table.names):
            _log.warning(
                "%s has a column %r, but each row counts as a user of its own. If that column "
                "says whose a row is, add data.user=%s.",
                *(table.name, name, name),
            )
    return part


def file_part(
    file: Any, dialect: Dialect, wanted: list[str], least: int = 1, like: Table | None = None
) -> Part:
    table = read_table(absolute(file), dialect, wanted, least, like)
    part = Part(table.name, table, tolerant=dialect.tolerant, where=table.place)
    part.reject_rows(table.faults)
    return part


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
