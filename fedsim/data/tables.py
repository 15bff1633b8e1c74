"""The one reader of tables: CSV, TSV, .xlsx, Parquet and JSON Lines, gzipped or not."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedsim.data.cells import (
    Table,
    as_strings,
    cell_of,
    from_columns,
    name_key,
    no_column,
    require_room,
)
from fedsim.data.decoding import UNDECODED, Dialect, decode, read_bytes, undecoded
from fedsim.data.delimited import Grid, Row, Text, split_lines
from fedsim.data.npy import ZIP_MAGIC
from fedsim.data.workbook import sheet_lines
from fedsim.errors import InputError, unknown
from fedsim.limits import require_memory

ENDINGS = (".csv", ".tsv", ".tab", ".xlsx", ".parquet", ".pq", ".jsonl", ".ndjson", ".json")
KEYS = "data.csv"

_TOP = 50  # lines in which the header is looked for


def is_table(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(ENDINGS)


def read_table(
    path: Path,
    dialect: Dialect,
    wanted: Sequence[str],
    least: int = 1,
    like: Table | None = None,
) -> Table:
    """A header is the first line that has the `wanted` names, and `least` columns.

    A file without one takes its delimiter and width from `like`, or else from its first row.
    """
    text, options = open_table(path, dialect), dialect.options
    if isinstance(text, Table):
        return text
    if like is None:
        text, top = _header(text, wanted, least, options.header)
    else:
        text = text if text.decimal else replace(text, delimiter=like.delimiter or ",")
        top = Row(1, 0, [], len(like.names))
    if options.header is None and dialect.reading > 1 and least > 1:
        _refuse_row_of_data(text, top, wanted)
    names = list(map(str, range(top.size))) if options.header is False else top.cells
    grid = text.grid(top.line - 1 if options.header is False else top.end, len(names))
    faults = {row: text.misfit(odd, len(names), top.line) for row, odd in grid.ragged.items()}
    if UNDECODED in "".join(names):
        raise text.refusal(top.line, f"it {undecoded(KEYS)}")
    broken = pc.match_substring(grid.cells, UNDECODED).to_numpy(zero_copy_only=False)
    rows = np.flatnonzero(broken.reshape(len(names), -1).any(axis=0)).tolist()
    faults |= dict.fromkeys(rows, f"it {undecoded(KEYS)}")
    return _without_headers(from_grid(text, grid, names), faults)


def open_table(path: Path, dialect: Dialect) -> Table | Text:
    """A table of Parquet or JSON, or else the file's lines."""
    options, keys = dialect.options, dialect.keys
    if options.header not in (None, True, False):
        raise unknown(f"{keys}.header", options.header, ("true", "false"))
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return _parquet(content, path)
    if content.startswith(ZIP_MAGIC):
        return Text(path, sheet_lines(content, path), ",", keys, decimal=".")
    text = decode(content, path, dialect)
    if fence := re.match(r"```\w*\n", text):  # as copied from a chat
        text = "\n" + text[fence.end() :].rstrip().removesuffix("```")
    name = path.name.lower().removesuffix(".gz")
    named = name.endswith((".jsonl", ".ndjson", ".json"))
    array = re.match(r"\s*\[\s*\{", text)
    if not (array or named or re.match(r'\s*\{\s*"', text)):
        return split_lines(text, path, options.delimiter, keys)
    require_room(max(map(text.count, "{[\n")), text.count("{") + text.count(","), path)
    if array:
        try:
            return _from_records(path, enumerate(_json(text), 1), dialect)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            if not name.endswith((".jsonl", ".ndjson")):
                raise InputError(f"{path} is no valid JSON ({error}). Save it again.") from error
    return _from_records(path, _json_lines(text), dialect)


def from_grid(text: Text, grid: Grid, names: list[str]) -> Table:
    count, cells = len(grid.lines), grid.cells
    return Table(
        str(text.path),
        names,
        lambda place: cells.slice(place * count, count),
        grid.lines,
        delimiter=text.delimiter,
        decimal=text.decimal,
    )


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
        cure = f" Check {KEYS}.delimiter=. Without a header, set {KEYS}.header=false and "
        raise no_column(text.path, lacking[0], best.cells, f"{cure}number the columns from 0.")
    raise text.refusal(best.line, f"it has too few columns. Check {KEYS}.delimiter=.")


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


def _parquet(content: bytes, path: Path) -> Table:
    from pyarrow import parquet

    what, cure = f"Reading {path}", "Use a part of the data."
    try:
        about = parquet.read_metadata(pa.BufferReader(content))
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        require_room(about.num_rows, sum(chunk.num_values for chunk in chunks), path)
        require_memory(4 * sum(chunk.total_uncompressed_size for chunk in chunks), what, cure)
        # A repeated string is stored once, so its size shows only in the dictionary.
        texts = [x.path_in_schema for x in chunks if x.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=set(texts))
        # By row group, since Arrow cannot join the dictionaries of lists.
        tables = (file.read_row_group(at, use_threads=False) for at in range(about.num_row_groups))
        arrays = (array for x in tables for column in x.columns for array in column.chunks)
        require_memory(4 * sum(map(_text_bytes, arrays)) if texts else 0, what, cure)
        table = parquet.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Save it again.") from error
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
