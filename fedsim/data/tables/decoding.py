"""From a file's bytes to text: the encoding and line ends."""

import codecs
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from fedsim.data.source import READING, CsvOptions
from fedsim.data.tables.cells import require_room
from fedsim.errors import InputError

# Stands for bytes that are no text. It is a noncharacter, so no real text has it.
UNDECODED = "\ufdd0"
COPIES = 8  # of a file: the bytes, the text, its lines, and its cells as text and as numbers
KEYS = "data.csv"

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old format, or one with a password",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"ARROW1": "an Arrow file",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
}

_log = logging.getLogger(__name__)

codecs.register_error("fedsim", lambda error: (UNDECODED, error.end))


@dataclass(frozen=True)
class Dialect:
    """How one file is read."""

    options: CsvOptions
    keys: str = KEYS  # the options' prefix in messages
    reading: int = READING
    private: bool = False  # the users' file: no row may settle how another is read
    tolerant: bool = False  # on a node: nor may a row stop the reading


def decode(content: bytes, path: Path, dialect: Dialect) -> str:
    """Text with \\n for a line's end, and UNDECODED for bytes that are no text."""
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{path} is {kind}. Save it as CSV, .xlsx, JSON Lines or Parquet.")
    encoding, keys, tolerant = dialect.options.encoding, dialect.keys, dialect.tolerant
    codec = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not (codec or encoding) and b"\0" in content[: 4 if tolerant else 64]:
        # In UTF-16, one byte of each ASCII character is zero, and its place gives the order.
        even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
        if min(even, odd) * 4 < max(even, odd) > min(len(content), 4096) / 8:
            codec = "utf-16-be" if even > odd else "utf-16-le"
    unmarked, codec = codec is None, codec or encoding or "utf-8"
    try:
        utf8 = codecs.lookup(codec).name == "utf-8"
        # One option serves two files, of which only one may need it.
        second = unmarked and not (encoding and (utf8 or tolerant))
        newer = dialect.reading > 1
        if second and (newer or (utf8 and not tolerant)) and (utf8 or _is_single_byte(codec)):
            text = _by_line(content, path, encoding, keys)
        else:
            if second and not (dialect.private and newer) and _is_utf8(content):
                codec, utf8 = "utf-8", True
            text = content.decode(codec, "fedsim" if tolerant or utf8 else "strict")
    except LookupError:
        raise InputError(f"Unknown {keys}.encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"{path} is truncated, or is not {codec} text ({error}). Set {keys}.encoding=."
        ) from error
    if text.count("\0") > 1 + len(text) // 100 and not tolerant:
        raise InputError(f"{path} is no text, or not {codec}. If it is text, set {keys}.encoding=.")
    # \x1a is the end-of-file mark of DOS.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", UNDECODED)
    if "\r" not in text:
        return text
    text = re.sub("\r\r?\n", "\n", text)
    return text.replace("\r", " " if tolerant and re.match("[^\r\n]*\n", text) else "\n")


def undecoded(keys: str) -> str:
    return f"has bytes that are no text. Name the file's encoding, as in {keys}.encoding=cp932."


def _by_line(content: bytes, path: Path, encoding: str | None, keys: str) -> str:
    """UTF-8, but for the lines that are not: those are in `encoding`, or else in cp1252."""
    text = content.decode("utf-8", "fedsim")
    if UNDECODED not in text:
        return text
    if not encoding:
        _log.warning(
            "%s is not all UTF-8, so its other lines are read as cp1252 (Western European "
            "Windows). If that is wrong, set %s.encoding=.",
            *(path, keys),
        )
    require_room(content.count(b"\n") + content.count(b"\r"), 0, path)
    return "".join(
        line.decode("utf-8" if _is_utf8(line) else encoding or "cp1252", "fedsim")
        for line in content.splitlines(keepends=True)
    )


def _is_single_byte(codec: str) -> bool:
    """Whether it is ASCII with up to 128 more characters, which hardly ever pass for UTF-8."""
    every = bytes(range(256)).decode(codec, "replace")
    return len(every) == 256 and every[:128] == bytes(range(128)).decode()


def _is_utf8(content: bytes) -> bool:
    if content.isascii() or b"\0" in content:
        return False
    return UNDECODED not in content.decode("utf-8", "fedsim")
