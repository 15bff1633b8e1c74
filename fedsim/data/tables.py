"""The one reader of tables: CSV, TSV, Parquet and JSON Lines, gzipped or not."""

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

from fedsim.data.cells import Table, as_strings, cell_of, from_columns, name_key, no_column
from fedsim.data.decoding import UNDECODED, decode, read_bytes, undecoded
from fedsim.data.delimited import Grid, Row, Text, split_lines
from fedsim.data.source import CsvOptions
from fedsim.errors import InputError, unknown
from fedsim.limits import require_memory

ENDINGS = (".csv", ".tsv", ".tab", ".parquet", ".pq", ".jsonl", ".ndjson", ".json")
KEYS = "data.csv"

_TOP = 50  # lines in which the header is looked for


def is_table(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(ENDINGS)


def read_table(
    path: Path,
    options: CsvOptions,
    wanted: Sequence[str],
    tolerant: bool = False,
    least: int = 1,
    like: Table | None = None,
) -> Table:
    """A header is the first line that has the `wanted` names, and `least` columns.

    A file without one takes its delimiter and width from `like`, or else from its first row.
    """
    found = open_table(path, options, KEYS, tolerant)
    if isinstance(found, Table):
        return found
    lines, stated = split_lines(found, path, options.delimiter, KEYS)
    if like is None:
        text, top = _header(Text(path, lines, stated, KEYS), wanted, least, options.header)
    else:
        text, top = Text(path, lines, like.delimiter or ",", KEYS), Row(1, 0, [], len(like.names))
    names = list(map(str, range(top.size))) if options.header is False else top.cells
    grid = text.grid(top.line - 1 if options.header is False else top.end, len(names))
    faults = {row: text.misfit(odd, len(names), top.line) for row, odd in grid.ragged.items()}
    if UNDECODED in found:
        if UNDECODED in "".join(names):
            raise text.refusal(top.line, f"it {undecoded(KEYS)}")
        broken = pc.match_substring(grid.cells, UNDECODED).to_numpy(zero_copy_only=False)
        rows = np.flatnonzero(broken.reshape(len(names), -1).any(axis=0)).tolist()
        faults |= dict.fromkeys(rows, f"it {undecoded(KEYS)}")
    return _without_headers(from_grid(text, grid, names), faults)


def open_table(path: Path, options: CsvOptions, keys: str, tolerant: bool) -> Table | str:
    """A table of Parquet or JSON, or else the file's text."""
    if options.header not in (None, True, False):
        raise unknown(f"{keys}.header", options.header, ("true", "false"))
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return _parquet(content, path)
    text = decode(content, path, options.encoding, keys, tolerant)
    if fence := re.match(r"```\w*\n", text):  # as copied from a chat
        text = "\n" + text[fence.end() :].rstrip().removesuffix("```")
    name = path.name.lower().removesuffix(".gz")
    named = name.endswith((".jsonl", ".ndjson", ".json"))
    if re.match(r"\s*\[\s*\{", text):
        try:
            return _from_records(path, enumerate(_json(text), 1), keys)
        except (ValueError, RecursionError) as error:
            if not name.endswith((".jsonl", ".ndjson")):
                raise InputError(f"{path} is no valid JSON ({error}). Save it again.") from error
    if named or re.match(r'\s*\{\s*"', text):
        return _from_records(path, _json_lines(text), keys)
    return text


def from_grid(text: Text, grid: Grid, names: list[str]) -> Table:
    count, cells = len(grid.lines), grid.cells
    return Table(
        str(text.path),
        names,
        lambda place: cells.slice(place * count, count),
        grid.lines,
        delimiter=text.delimiter,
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

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        size = 32 * file.metadata.num_rows * file.metadata.num_columns
        require_memory(size, f"Reading {path}", "Use a part of the data.")
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Save it again.") from error
    return from_columns(dict(zip(table.column_names, table.columns, strict=True)), str(path))


_json = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False).decode


def _json_lines(text: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip().lstrip("\ufeff")) and not line.startswith(("#", "//")):
            try:
                yield number, _json(line.removesuffix(","))
            except (ValueError, RecursionError):
                yield number, None


def _from_records(path: Path, numbered: Iterator[tuple[int, Any]], keys: str) -> Table:
    lines, faults = [], {}
    records: list[dict[str, Any]] = []
    for line, record in numbered:
        if not isinstance(record, dict):
            faults[len(records)], record = "it is no JSON object. Write one on each line.", {}
        elif any(isinstance(value, str) and UNDECODED in value for value in record.values()):
            faults[len(records)] = f"it {undecoded(keys)}"
        records.append(record)
        lines.append(line)
    names = list(dict.fromkeys(name for record in records for name in record))
    fetch = cache(lambda place: as_strings([cell_of(record, names[place]) for record in records]))
    return Table(str(path), names, fetch, np.array(lines), faults=faults, records=records)
