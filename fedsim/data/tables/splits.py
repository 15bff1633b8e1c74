"""The files or frames of `data=table` and `data=text` as parts: to train on, and to predict."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fedsim.data import in_memory
from fedsim.data.arrays.npz import is_numpy, read_array
from fedsim.data.files import absolute, first_bytes, read_bytes
from fedsim.data.parts import Part, ReadRequest
from fedsim.data.schema import Schema
from fedsim.data.source import CsvOptions
from fedsim.data.tables.cells import USER, Table, from_columns
from fedsim.data.tables.decoding import COPIES, KEYS, UNDECODED, Dialect, decode, undecoded
from fedsim.data.tables.formats import is_table
from fedsim.data.tables.header import read_table
from fedsim.errors import InputError

_log = logging.getLogger(__name__)
_NAME = "The input"


def names_in(key: str, value: Any) -> list[str]:
    """The columns that a key names: none, one or a list."""
    names = [] if value is None else [value] if isinstance(value, str | int) else value
    if not isinstance(names, Sequence) or not all(isinstance(x, str | int) for x in names):
        raise InputError(f"data.{key} must be a column's name, or a list of them, not {value!r}.")
    return list(map(str, names))


def dialect_of(request: ReadRequest, private: bool) -> Dialect:
    source, tolerant = request.source, request.node and private
    return Dialect(source.csv, reading=source.reading, private=private, tolerant=tolerant)


def table_part(request: ReadRequest, side: str, wanted: list[str], least: int = 1) -> Part | None:
    """The `side` train or test, if it is given and needed."""
    source, private = request.source, side == "train"
    dialect, users = dialect_of(request, private), names_in("user", source.user) * private
    tolerant, part = dialect.tolerant, request.train if private else request.test
    if not request.in_memory and private and request.need_train:
        like = None
        if tolerant and source.csv.header is False:  # no user's row may set the layout
            if not source.test:
                raise InputError("A node's table needs a header, or else the test file. Add one.")
            like = read_table(absolute(source.test), Dialect(source.csv), [], least).x
        part = read_table(absolute(request.path("FILE")), dialect, wanted + users, least, like)
    elif not request.in_memory and not private and source.test:
        part = read_table(absolute(source.test), dialect, wanted, least)
    if part is None:
        return None
    table: Table = part.x
    part.tolerant, part.where = tolerant, table.place
    if users:
        part.users = np.array(table.column(users[0], tolerant).to_pylist(), object)
    elif not private and source.user and table.names.count(source.user) == 1:
        part.users = np.array(table.column(source.user).to_pylist(), object)
    elif private and part.users is None:
        for name in filter(USER.fullmatch, table.names):
            _log.warning(
                "%s has a column %r, but each row counts as a user of its own. If that column "
                "says whose a row is, add data.user=%s.",
                *(table.name, name, name),
            )
    return part


def new_part(schema: Schema, inputs: Any, columns: list[str]) -> Part:
    """A table with the `columns` and the schema's text. Bare sentences do where that is all."""
    text = schema.details["text"]
    options = Dialect(CsvOptions(**schema.details["csv"]), reading=schema.reading)
    wanted, only_text = columns + [text] * (text is not None), not columns
    if isinstance(inputs, str) and only_text and not _is_path(inputs):
        inputs = [inputs]
    if isinstance(inputs, str | os.PathLike):
        path = absolute(inputs)
        if is_numpy(path):
            inputs = read_array(path)
        elif is_table(path) or first_bytes(path).startswith(b"PAR1") or not only_text:
            return read_table(path, options, wanted)
        else:
            inputs = list(filter(str.strip, read_plain(path, options).split("\n")))
    found = in_memory.columns_of(inputs, _NAME)
    if not isinstance(found, dict):
        if not (only_text and all(isinstance(item, str) for item in found)):
            raise InputError(
                f"This model takes rows with the columns {', '.join(wanted)}. Give a table's "
                "path, a frame or a list of dicts."
            )
        found = {text: list(found)}
    table = from_columns(found, _NAME)
    return Part(_NAME, table, where=table.place)


def read_plain(path: Path, dialect: Dialect) -> str:
    text = decode(read_bytes(path, COPIES), path, dialect)
    if (place := text.find(UNDECODED)) >= 0 and not dialect.tolerant:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"{path}, line {line}: it {undecoded(KEYS)}")
    return text.replace(UNDECODED, "?")


def _is_path(text: str) -> bool:
    """A mistyped file name must not be labelled as a sentence."""
    named = re.search(r"\.(?:csv|tsv|txt|jsonl?|parquet|xlsx|gz|np[yz])\Z", text, re.IGNORECASE)
    return bool(named) or os.path.isfile(text)  # noqa: PTH113  (Path's raises on a long name)
