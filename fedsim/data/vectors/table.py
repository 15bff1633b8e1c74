"""A table's numbers as vectors, without its columns of ids and of text."""

import logging
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy import ndarray
from numpy.typing import NDArray

from fedsim.data.source import CsvOptions
from fedsim.data.tables import numerals
from fedsim.data.tables.cells import SUMMARY, Table, has_fractions, names_an_id
from fedsim.data.tables.decoding import Dialect
from fedsim.data.tables.formats import open_table
from fedsim.data.vectors.layout import is_words, lay_out
from fedsim.errors import InputError

_log = logging.getLogger(__name__)
_SAMPLE_ROWS = 100


def read_numbers(path: Path, options: CsvOptions) -> NDArray[np.float64]:
    table, margin, named = open_table(path, Dialect(options, "csv", private=True)), 0, True
    if not isinstance(table, Table):
        text, margin, header, first = lay_out(table, options)
        names = [""] * margin + (header.cells if header else [""] * len(first.cells))
        table, named = text.table(first.line - 1, names, first.line), header is not None
    for row, reason in table.faults.items():
        raise InputError(f"{table.place(row)}: {reason}")
    if not len(table) or not table.names:
        raise InputError(f"{path} has no row of numbers. Save one vector per row.")
    cells = table.flat or pa.concat_arrays(list(map(table.fetch, range(len(table.names)))))
    for at in np.flatnonzero(~numerals.matching(cells[: margin * len(table)], "")).tolist():
        raise InputError(f"{table.place(at % len(table))}: it starts left of the other rows.")
    stated = table.decimal or numerals.decimal_mark(options.decimal, "csv")
    # As (rows, columns), so that the first fault is the topmost.
    values = {x: each.reshape(-1, len(table)).T for x, each in numerals.readings(cells).items()}
    kept = _numeric_columns(table, values, margin, named)
    values = {mark: each[:, kept] for mark, each in values.items()}
    mark, wrong = _decimal_mark(values, stated, table.delimiter, cells)
    if (wrong := wrong | np.isnan(values[mark])).any():
        row, column = (int(at) for at in np.unravel_index(wrong.argmax(), wrong.shape))
        cell, which = table.fetch(kept[column])[row].as_py(), f"value {column + 1}"
        raise InputError(f"{table.place(row)}: {numerals.fault(cell, which, mark, 'csv')}")
    vectors = np.ascontiguousarray(values[mark])
    if options.header is None and table.delimiter:
        _refuse_counting(table, vectors, named, kept[0] > margin)
    return vectors


def _numeric_columns(table: Table, values: dict[str, ndarray], margin: int, named: bool) -> ndarray:
    names = table.names
    unread = np.isnan(values["."]) & np.isnan(values[","])
    dropped = np.zeros(len(names), bool)
    if named and len(names) > margin + 1:
        dropped[:] = [names_an_id(x) and (x != "" or at == margin) for at, x in enumerate(names)]
        for place in np.flatnonzero(dropped[margin + 1 :]).tolist():
            dropped[margin + 1 + place] = not has_fractions(table.fetch(margin + 1 + place))
    for place in np.flatnonzero(unread.mean(axis=0) >= 0.9).tolist() * (named or len(table) > 1):
        filled = list(filter(None, table.fetch(place)[:_SAMPLE_ROWS].to_pylist()))
        dropped[place] |= 2 * sum(map(is_words, filled)) > len(filled)
    dropped[:margin] = False
    if dropped[margin:].all():
        raise InputError(f"{table.name} has no column of numbers. Save one vector per row.")
    if dropped[margin]:
        for row in np.flatnonzero(numerals.matching(labels := table.fetch(margin), SUMMARY)):
            label = numerals.quote(labels[row].as_py())
            raise InputError(f"{table.place(int(row))}: {label} is no user's vector. Remove it.")
        _log.warning("%s: the first column labels the rows, and is left out.", table.name)
    if others := [names[at] or f"number {at + 1}" for at in np.flatnonzero(dropped) if at > margin]:
        _log.warning("%s: columns of ids or text are left out: %s.", table.name, ", ".join(others))
    return np.flatnonzero(~dropped)[margin:]


def _decimal_mark(
    values: dict[str, ndarray], stated: str | None, delimiter: str, cells: pa.Array
) -> tuple[str, ndarray]:
    """The mark of the first cell that has only one reading, and the cells that stay in doubt."""
    if stated:
        return stated, np.zeros(values[stated].shape, bool)
    settling = {mark: numerals.settling(values, mark) for mark in values}
    firsts = {mark: int(each.argmax()) for mark, each in settling.items() if each.any()}
    if not firsts:
        return ".", numerals.doubtful(values, delimiter)
    mark = min(firsts, key=firsts.__getitem__)
    # 1,234 is above a thousand only if its own row shows, as 1,234.5 does, that digits are grouped.
    larger = numerals.larger(values, mark)
    if larger.any():
        grouped = numerals.matching(cells, r"\W?\d.*(?:\.\d+,|,\d+\.)\d*").reshape(-1, len(larger))
        larger &= ~grouped.any(axis=0, keepdims=True).T
    return mark, larger


def _refuse_counting(table: Table, vectors: ndarray, named: bool, labelled: bool) -> None:
    """Refuse a first row or column that counts up, as the header and the index of pandas do."""
    if not named and _counts(vectors[0], vectors[1:], shortest=1):
        start = " ".join(f"{value:g}" for value in vectors[0, :4])
        raise InputError(
            f"{table.place(0)}: {start!r} may number the columns. Set csv.header=true to skip "
            "the row, or csv.header=false if it is a vector."
        )
    if not labelled and _counts(vectors[:, 0], vectors[:, 1:], shortest=3):
        raise InputError(
            f"{table.place(0)}: the first column counts up from {vectors[0, 0]:g}, and may number "
            "the rows. Remove it or head it with id; if it is part of the vectors, set "
            f"csv.header={str(named).lower()}."
        )


def _counts(edge: NDArray[np.float64], rest: NDArray[np.float64], shortest: int) -> bool:
    """Whether `edge` goes 0, 1, 2, or up from another whole number while `rest` has fractions."""
    if not rest.size or edge[0] % 1 or (np.diff(edge) != 1).any():
        return False
    if edge[0] == 0 and len(edge) >= 3:
        return True
    return len(edge) >= (shortest if edge[0] == 0 else 3) and any((row % 1).any() for row in rest)
