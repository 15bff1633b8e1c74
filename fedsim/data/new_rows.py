"""New inputs for a model that was trained on a table or on text."""

import os
import re
from pathlib import Path
from typing import Any

from fedsim.data import memory
from fedsim.data.cells import from_columns
from fedsim.data.decoding import UNDECODED, Dialect, decode, read_bytes, undecoded
from fedsim.data.npy import NPY_MAGIC, ZIP_MAGIC, read_npy
from fedsim.data.npz import read_inputs
from fedsim.data.parts import Part
from fedsim.data.schema import Schema
from fedsim.data.source import CsvOptions
from fedsim.data.sources import absolute, first_bytes
from fedsim.data.table_parts import file_part
from fedsim.data.tables import KEYS, is_table
from fedsim.errors import InputError

_NAME = "The input"


def new_part(schema: Schema, inputs: Any, columns: list[str]) -> Part:
    """A table with the `columns` and the schema's text. Bare sentences do where that is all."""
    text = schema.details["text"]
    options = Dialect(CsvOptions(**schema.details["csv"]), reading=schema.reading)
    wanted, only_text = columns + [text] * (text is not None), not columns
    if isinstance(inputs, str) and only_text and not _is_path(inputs):
        inputs = [inputs]
    if isinstance(inputs, str | os.PathLike):
        path = absolute(inputs)
        if (start := first_bytes(path)).startswith((NPY_MAGIC, ZIP_MAGIC)) and not is_table(path):
            inputs = read_npy(path) if start.startswith(NPY_MAGIC) else read_inputs(path)
        elif is_table(path) or start.startswith(b"PAR1") or not only_text:
            return file_part(path, options, wanted)
        else:
            inputs = list(filter(str.strip, read_plain(path, options).split("\n")))
    found = memory.columns_of(inputs, _NAME)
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
    if (content := read_bytes(path)).startswith(ZIP_MAGIC):
        raise InputError(f"{path} is a zip archive, and no text. Unpack it.")
    text = decode(content, path, dialect)
    if (place := text.find(UNDECODED)) >= 0 and not dialect.tolerant:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"{path}, line {line}: it {undecoded(KEYS)}")
    return text.replace(UNDECODED, "?")


def _is_path(text: str) -> bool:
    """A mistyped file name must not be labelled as a sentence."""
    named = re.search(r"\.(?:csv|tsv|txt|jsonl?|parquet|xlsx|gz|np[yz])\Z", text, re.IGNORECASE)
    return bool(named) or os.path.isfile(text)  # noqa: PTH113  (Path's raises on a long name)
