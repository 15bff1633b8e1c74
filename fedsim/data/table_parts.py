"""The files or frames of `data=table` and `data=text`, as parts with their users."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedsim.data.cells import USER, Table
from fedsim.data.parts import Part, Request
from fedsim.data.source import CsvOptions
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


def table_part(request: Request, side: str, wanted: list[str], least: int = 1) -> Part | None:
    """The `side` train or test, if it is given and needed."""
    source, private = request.source, side == "train"
    tolerant, users = request.node and private, names_in("user", source.user) * private
    if request.train is not None or request.test is not None:
        part: Part | None = getattr(request, side)
    elif private and request.need_train:
        like = None
        if tolerant and source.csv.header is False:  # no user's row may set the layout
            if not source.test:
                raise InputError("A node's table needs a header, or else the test file. Add one.")
            like = read_table(absolute(source.test), source.csv, [], False, least)
        part = file_part(request.path("FILE"), source.csv, wanted + users, tolerant, least, like)
    elif not private and source.test:
        part = file_part(source.test, source.csv, wanted, False, least)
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
    file: Any,
    options: CsvOptions,
    wanted: list[str],
    tolerant: bool = False,
    least: int = 1,
    like: Table | None = None,
) -> Part:
    table = read_table(absolute(file), options, wanted, tolerant, least, like)
    part = Part(table.name, table, tolerant=tolerant, where=table.place)
    part.reject_rows(table.faults)
    return part
