"""Find vectors in a text that may have no header: the delimiter, titles and margins."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise

from fedsim.data.source import CsvOptions
from fedsim.data.tables.decoding import UNDECODED
from fedsim.data.tables.delimited import Row, Text
from fedsim.data.tables.numerals import MISSING, decimal_mark, is_number, quote
from fedsim.errors import InputError

_log = logging.getLogger(__name__)

# A spreadsheet's error value, such as #N/A or #DIV/0!, or its ####, is a bad cell and no comment.
_COMMENT = re.compile(r"\s*#(?![A-Z]+(?:/[A-Z0-9]|[!?])|#{2,}[,;\t|])|```")
_QUOTED = re.compile(r'"[^"]*"')
_DIGIT = re.compile(r"\d")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}(?:[ T][\d:]+)?")
_WORD = re.compile(r"[^\W\d_]{2}")
_RUN_ON = re.compile(r"\d[\s,;|]+[-+.\d]")  # several numbers in one cell
# A number with a short unit or a slip (5%, $5, 0.3x, 1.2.3), or a fraction among words.
_ALMOST = re.compile(r"\W{0,3}\d[\d\W_eE]*[^\W\d]{0,3}[\d\W]*|.*(?<![\w.])\d+[.,]\d+(?![\d.]).*")
_SAMPLE_LINES = 20


def lay_out(text: Text, options: CsvOptions) -> tuple[Text, int, Row | None, Row]:
    """The text, its empty columns on the left, its header if any, and its first row of data.

    No row that has numbers is dropped on a guess.
    """
    mark = decimal_mark(options.decimal, "csv")
    stated, lines = text.delimiter, ["" if _COMMENT.match(line) else line for line in text.lines]
    text = replace(text, lines=lines, delimiter=stated or _detect_delimiter(lines, mark))
    margin = _margin(text)
    above, first = _split_top(text, margin, options.header)
    names = _header(text, above, first)
    if not (stated or mark or names):
        _require_several_columns(text, islice(_rows(text, margin), len(above), None))
    return text, margin, names, first


def is_words(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell)) or not _is_value(cell)


def _is_value(cell: str) -> bool:
    """Whether the cell was meant as data, even if it is missing or mistyped, and not as a name."""
    return is_number(cell) or _is_missing(cell) or bool(_ALMOST.fullmatch(cell[:64]))


def _is_missing(cell: str) -> bool:
    return bool(cell and re.fullmatch(f"{MISSING}|[+-]?(?:inf|infinity|∞)", cell.lower()))


def _rows(text: Text, margin: int) -> Iterator[Row]:
    for row in text.rows():
        # A title may stand in the margin; a row of data there is then refused as too long.
        yield (
            row
            if any(row.cells[:margin])
            else row._replace(cells=row.cells[margin:], size=row.size - margin)
        )


def _margin(text: Text) -> int:
    """The number of empty columns to the left of the table."""
    margin = None
    for cells in (row.cells for row in text.rows()):
        if len(cells) > 1 or _is_value(cells[0]):
            empty = next(column for column, cell in enumerate(cells) if cell)
            margin = empty if margin is None else min(margin, empty)
        if margin == 0:
            break
    return margin or 0


def _is_text(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return all(map(is_words, cells))


def _split_top(text: Text, margin: int, header: bool | None) -> tuple[list[Row], Row]:
    """The titles and the header, and then the first row of data."""
    above: list[Row] = []
    for row, following in pairwise(chain(_rows(text, margin), [None])):
        assert row is not None
        if header is False:
            return above, row
        if not (
            _is_text(row)
            or _is_title(text, row, following)
            or (header and _is_stated_header(above, row))
            or (not above and _is_pandas_header(row))
        ):
            if not above and not (following and _words_at(row) == _words_at(following) != []):
                _refuse_mixed(text, row)
            return above, row
        above.append(row)
    cure = "Check csv.header=true." if header else "Save one vector per row."
    raise InputError(f"{text.path} has no row of numbers. {cure}")


def _is_stated_header(above: list[Row], row: Row) -> bool:
    """Under csv.header=true: the first row, or below a title one that is no ordinary vector."""
    if not above:
        return True
    numbered = any(row.cells == _numbering(start, len(row.cells)) for start in (0, 1))
    return not _spans(above[-1], row) and (numbered or not all(map(is_number, row.cells)))


def _is_pandas_header(row: Row) -> bool:
    """pandas heads its index with nothing, and unnamed columns with 0, 1, 2."""
    return not row.cells[0] and row.cells[1:] == _numbering(0, len(row.cells) - 1)


def _numbering(start: int, count: int) -> list[str]:
    return [str(start + column) for column in range(count)]


def _spans(names: Row, row: Row) -> bool:
    return len(row.cells) <= len(names.cells) <= max(len(row.cells), row.size)


def _is_title(text: Text, row: Row, following: Row | None) -> bool:
    """Whether a row with numbers in it, such as `Year,2024`, can only be a note above the table."""
    if following is None or _is_missing(row.cells[0]) or not _WORD.match(row.cells[0]):
        return False
    if len(row.cells) == 1:
        return len(following.cells) > 1 or _is_text(following)
    if text.delimiter == " " and not all(map(is_number, row.cells[1:])):
        return not _spans(row, following) or _is_text(following)
    return len(row.cells) < len(following.cells) and _is_text(following)


def _words_at(row: Row) -> list[int]:
    return [column for column, cell in enumerate(row.cells) if cell and is_words(cell)]


def _refuse_mixed(text: Text, row: Row) -> None:
    cell = next((cell for cell in row.cells if not is_number(cell)), "")
    if cell and not _is_missing(cell) and UNDECODED not in cell and not _RUN_ON.search(cell):
        raise text.refusal(
            row.line,
            f"{quote(cell)} is not a number, but the row looks like data. Correct it, or set "
            "csv.header=true if the row names the columns.",
        )


def _header(text: Text, above: list[Row], first: Row) -> Row | None:
    """The row that names the columns, if any. Names that do not fit betray a wrong split."""
    if not above:
        return None
    names = above[-1]
    if _spans(names, first):
        if len(above) > 1 and len(names.cells) > 1 and _spans(above[-2], first):
            _log.warning(
                "%s, row %d: no numbers; skipped as a second header.", text.path, names.line
            )
        return names
    # Commas with a space after them, above numbers that have none, are those of a sentence.
    prose = text.lines[names.line - 1].count(", ") == len(names.cells) - 1
    if text.delimiter == "," and prose and ", " not in text.lines[first.line - 1]:
        return None
    if len(names.cells) == 1 or (
        text.delimiter == " " and len(names.cells) + 1 != len(first.cells)
    ):
        return None
    raise text.refusal(
        first.line,
        f"it has {len(first.cells)} values, but row {names.line} names {len(names.cells)} columns. "
        "Make them agree, start a title with #, or set csv.delimiter= and csv.decimal=.",
    )


def _require_several_columns(text: Text, rows: Iterator[Row]) -> None:
    """Refuse a file whose every line may be one number, such as 0,5 or 1,234.5 or 1 234."""
    if text.delimiter not in ", ":
        return
    example = None
    for row in rows:
        line = text.lines[row.line - 1].strip()
        if not is_number(line):
            return
        if example is None and len(row.cells) > 1:
            example = row.line, line
    if example:
        name = "comma" if text.delimiter == "," else "space"
        raise text.refusal(
            example[0],
            f"{quote(example[1])} may be one number or several, as may every row. Set "
            f"csv.delimiter={name} for several, or csv.delimiter=semicolon for one.",
        )


def _detect_delimiter(lines: list[str], decimal: str | None) -> str:
    """Vote among the last lines with digits, which are the furthest from titles and headers."""
    last = list(islice(filter(_DIGIT.search, reversed(lines)), _SAMPLE_LINES))
    # Words only count where every line has them, as in a column of names.
    wordless = [line for line in last if not re.search(r"[^\W\deE]", line)]
    votes = [_delimiter_of(line, decimal) for line in wordless or last]
    found = [vote for vote in votes if vote]
    # Any character will do for a single column, if it is not in the numbers.
    return max(found, key=found.count, default=";" if decimal == "," else ",")


def _delimiter_of(line: str, decimal: str | None) -> str | None:
    # Between two words a mark may be part of a text. The one that counts stands beside a number.
    bare = _QUOTED.sub("q", re.sub(r"(?<=[^\W\d])[;|](?= ?[^\W\d])", "", line))
    if ";" in bare:
        return ";"
    # A tab beside a comma is only padding.
    if re.search(r"[^,|\s] *\t\s*[^,|\s]", bare):
        return "\t"
    if "|" in bare:
        return "|"
    if "," in bare and (decimal != "," or "q" in bare):
        return ","
    return " " if " " in bare.strip() else None
