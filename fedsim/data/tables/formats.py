"""Opens a table by its content: text, .xlsx, Parquet or JSON, gzipped or not."""

import io
import json
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedsim.data.files import ZIP_MAGIC, naming_damage, read_bytes, require_size
from fedsim.data.tables.cells import Table, as_strings, cell_of, from_columns, require_room
from fedsim.data.tables.decoding import COPIES, UNDECODED, Dialect, decode, undecoded
from fedsim.data.tables.delimited import Text, split_lines
from fedsim.errors import unknown

_ENDINGS = (".csv", ".tsv", ".tab", ".xlsx", ".parquet", ".pq", ".jsonl", ".ndjson", ".json")
_log = logging.getLogger(__name__)
_CHECKED_CELLS = 2**18


def is_table(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(_ENDINGS)


def open_table(path: Path, dialect: Dialect) -> Table | Text:
    """A table of Parquet or JSON, or else the file's lines."""
    options, keys = dialect.options, dialect.keys
    if options.header not in (None, True, False):
        raise unknown(f"{keys}.header", options.header, ("true", "false"))
    content = read_bytes(path, COPIES)
    if content.startswith(b"PAR1"):
        return _parquet(content, path)
    if content.startswith(ZIP_MAGIC):
        return Text(path, _sheet_lines(content, path), ",", keys, decimal=".")
    text = decode(content, path, dialect)
    if fence := re.match(r"```\w*\n", text):  # as copied from a chat
        text = "\n" + text[fence.end() :].rstrip().removesuffix("```")
    name = path.name.lower().removesuffix(".gz")
    named = name.endswith((".jsonl", ".ndjson", ".json"))
    array = re.match(r"\s*\[\s*\{", text)
    if not (array or named or re.match(r'\s*\{\s*"', text)):
        return split_lines(text, path, options.delimiter, keys)
    require_room(max(map(text.count, "{[\n")), text.count("{") + text.count(","), path)
    if array and not name.endswith((".jsonl", ".ndjson")):
        with naming_damage(path, "is no valid JSON"):
            return _from_records(path, enumerate(_json(text), 1), dialect)
    with suppress(json.JSONDecodeError, RecursionError):  # an array, whatever the file's name
        if array:
            return _from_records(path, enumerate(_json(text), 1), dialect)
    return _from_records(path, _json_lines(text), dialect)


def _sheet_lines(content: bytes, path: Path) -> list[str]:
    """The first sheet as CSV, a line for each row. A formula gives its saved value."""
    import openpyxl

    with naming_damage(path, "is a zip archive, but no sound .xlsx workbook"):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        require_size(size, f"{path}, unpacked,", COPIES)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet, *others = (x for x in book.worksheets if x.sheet_state == "visible")
            rows = _sheet_rows(sheet, path)
    if others:
        _log.warning("%s has several sheets. Only the first, %r, is read.", path, sheet.title)
    width = max((count for count, _ in rows), default=0)
    require_room(len(rows), len(rows) * width, path)
    return [line + "," * (width - count) if count else "" for count, line in rows]


def _sheet_rows(sheet: Any, path: Path) -> list[tuple[int, str]]:
    """Each row's number of cells, and its line."""
    sheet.reset_dimensions()  # the stated size is often wrong
    rows, cells, checked = [], 0, 0
    for values in sheet.iter_rows(values_only=True):
        count = max((place + 1 for place, x in enumerate(values) if x is not None), default=0)
        rows.append((count, ",".join(map(_sheet_cell, values[:count]))))
        if (cells := cells + count + 1) > checked + _CHECKED_CELLS:
            require_room(len(rows), checked := cells, path)
    return rows


def _sheet_cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _parquet(content: bytes, path: Path) -> Table:
    from pyarrow import parquet

    with naming_damage(path):
        about = parquet.read_metadata(pa.BufferReader(content))
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        require_room(about.num_rows, sum(chunk.num_values for chunk in chunks), path)
        require_size(sum(chunk.total_uncompressed_size for chunk in chunks), path, 4)
        # A repeated string is stored once, so its size shows only in the dictionary.
        texts = [x.path_in_schema for x in chunks if x.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=set(texts))
        # By row group, since Arrow cannot join the dictionaries of lists.
        tables = (file.read_row_group(at, use_threads=False) for at in range(about.num_row_groups))
        arrays = (array for x in tables for column in x.columns for array in column.chunks)
        require_size(sum(map(_text_bytes, arrays)) if texts else 0, path, 4)
        table = parquet.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    return from_columns(dict(zip(table.column_names, table.columns, strict=True)), str(path))


def _text_bytes(array: pa.Array) -> int:
    if pa.types.is_dictionary(array.type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if pa.types.is_nested(array.type) else 0


_json = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False).decode


def _json_lines(text: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip().lstrip("\ufeff")) and not line.startswith(("#", "//")):
            try:
                yield number, _json(line.removesuffix(","))
            except (ValueError, RecursionError):
                yield number, None


def _from_records(path: Path, numbered: Iterator[tuple[int, Any]], dialect: Dialect) -> Table:
    lines, faults = [], {}
    records: list[dict[str, Any]] = []
    for line, record in numbered:
        if not isinstance(record, dict):
            faults[len(records)], record = "it is no JSON object. Write one on each line.", {}
        elif any(isinstance(value, str) and UNDECODED in value for value in record.values()):
            faults[len(records)] = f"it {undecoded(dialect.keys)}"
        records.append(record)
        lines.append(line)
    names = list(dict.fromkeys(name for record in records for name in record))
    if not dialect.tolerant:  # a node looks at the test file's columns alone
        require_room(len(records), len(records) * len(names), path)
    fetch = cache(lambda place: as_strings([cell_of(record, names[place]) for record in records]))
    return Table(str(path), names, fetch, np.array(lines), faults=faults, records=records)
