"""Numbers as people write them: with a decimal point or comma, and with digits in groups."""

import math
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from fedsim.data.labels.vocabulary import NO_VALUE
from fedsim.data.tables.decoding import UNDECODED, undecoded
from fedsim.errors import unknown

OTHER = {".": ",", ",": "."}
MISSING = NO_VALUE

_DECIMALS = {"point": ".", "dot": ".", "comma": ",", ".": ".", ",": ","}
_MARK_NAMES = {".": "point", ",": "comma"}
_SPACES = " \u00a0\u2009\u202f'’"
_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}
_GROUP_MARKS = {mark: str.maketrans("", "", other + _SPACES) for mark, other in OTHER.items()}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other}{_SPACES}])(?:\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in OTHER.items()
}


def decimal_mark(option: str | None, keys: str) -> str | None:
    if option is not None and option not in _DECIMALS:
        raise unknown(f"{keys}.decimal", option, ("point", "comma"))
    return None if option is None else _DECIMALS[option]


def parse(cell: str, mark: str) -> float | None:
    """The cell's value with `mark` as the decimal mark, or None if it is no number."""
    # ="…" and ' keep a spreadsheet from reformatting.
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    cell = cell.translate(_ASCII).strip("'")
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(cell.translate(_GROUP_MARKS[mark]).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(parse(cell, mark) is not None for mark in OTHER)


def matching(cells: pa.Array, pattern: str) -> ndarray:
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def readings(cells: pa.Array) -> dict[str, ndarray]:
    """The cells' values with either decimal mark. NaN where a cell is no finite number."""
    values = {mark: np.full(len(cells), np.nan) for mark in OTHER}
    plain = matching(cells, r"-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?")
    chosen = cells.filter(plain)
    numbers = pc.replace_substring(chosen, ",", ".").cast(pa.float64()).to_numpy()
    rest = ~plain
    rest[plain] = matching(chosen, r"-?[1-9]\d{0,2}[.,]\d{3}(?:e.*)?")
    for mark, other in OTHER.items():
        foreign = pc.match_substring(chosen, other).to_numpy(zero_copy_only=False)
        values[mark][plain] = np.where(foreign, np.nan, numbers)
    if rest.any():
        coded = cells.filter(rest).dictionary_encode()
        different = coded.dictionary.to_pylist()
        for mark in OTHER:
            each = np.array([parse(cell, mark) for cell in different], np.float64)
            values[mark][rest] = each[coded.indices.to_numpy()]
    for each in values.values():
        each[np.isinf(each)] = np.nan
    return values


def settling(values: dict[str, ndarray], mark: str) -> ndarray:
    """The cells that are numbers with this decimal mark, and not with the other."""
    return ~np.isnan(values[mark]) & np.isnan(values[OTHER[mark]])


def larger(values: dict[str, ndarray], mark: str) -> ndarray:
    """The cells, such as 1,234, that are thousands with this decimal mark alone."""
    return np.abs(values[mark]) > np.abs(values[OTHER[mark]])


def doubtful(values: dict[str, ndarray], delimiter: str) -> ndarray:
    """The cells that are another number with each decimal mark, and need it to be known."""
    twofold = np.abs(values["."] - values[","]) > 0
    # Programs that write 1.234 for a thousand separate cells by semicolons or tabs.
    return twofold if delimiter in (";", "\t") else larger(values, ".")


def quote(cell: str) -> str:
    return repr((cell if len(cell) <= 40 else cell[:40] + "…").replace(UNDECODED, "\ufffd"))


def fault(cell: str, which: str, mark: str, keys: str) -> str:
    """Why `cell`, which is called `which`, was not taken as a number."""
    if not cell:
        return f"{which} is empty. Fill it in, or remove the row."
    which = f"{which}, {quote(cell)},"
    if UNDECODED in cell:
        return f"{which} {undecoded(keys)}"
    own, other = parse(cell, mark), parse(cell, OTHER[mark])
    if own is None and other is not None:
        return (
            f"{which} is no number with a decimal {_MARK_NAMES[mark]}. Use one mark throughout, "
            f"or set {keys}.decimal=."
        )
    if own is not None and math.isfinite(own):
        return (
            f"{quote(cell)} may have a decimal mark or a thousands separator. Name the decimal "
            f"mark: {keys}.decimal=point or {keys}.decimal=comma."
        )
    if re.search(r"\d[\s,;|:]+[-+.\d]", cell):
        return f"{which} is not one number. Mend it, or set {keys}.delimiter= and {keys}.decimal=."
    return f"{which} is not a finite number. Correct it, or remove the row."
