"""An Excel workbook's first sheet, as the lines of a CSV file."""

import io
import logging
import warnings
import zipfile
from pathlib import Path
from typing import Any

from fedsim.data.cells import require_room
from fedsim.data.sources import require_size
from fedsim.errors import InputError
from fedsim.limits import require_memory

_log = logging.getLogger(__name__)
_COPIES = 8  # of the XML, as Python's objects
_CHECKED_CELLS = 2**18


def sheet_lines(content: bytes, path: Path) -> list[str]:
    """One line for each of the sheet's rows. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        require_size(size, f"Unpacked, {path}")
        require_memory(_COPIES * size, f"Reading {path}", "Use a part of the data.")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet, *others = (x for x in book.worksheets if x.sheet_state == "visible")
            rows = _rows(sheet, path)
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl raise many kinds
        raise InputError(
            f"{path} is a zip archive, but no sound .xlsx workbook ({error}). Save it again, or "
            "as CSV, JSON Lines or Parquet."
        ) from error
    if others:
        _log.warning("%s has several sheets. Only the first, %r, is read.", path, sheet.title)
    width = max((count for count, _ in rows), default=0)
    require_room(len(rows), len(rows) * width, path)
    return [line + "," * (width - count) if count else "" for count, line in rows]


def _rows(sheet: Any, path: Path) -> list[tuple[int, str]]:
    """Each row's number of cells, and its line."""
    sheet.reset_dimensions()  # the stated size is often wrong
    rows, cells, checked = [], 0, 0
    for values in sheet.iter_rows(values_only=True):
        count = max((place + 1 for place, x in enumerate(values) if x is not None), default=0)
        rows.append((count, ",".join(map(_cell, values[:count]))))
        if (cells := cells + count + 1) > checked + _CHECKED_CELLS:
            require_room(len(rows), checked := cells, path)
    return rows


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
