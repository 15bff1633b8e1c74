"""From a file's bytes to text: gzip, the encoding and line ends."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from fedsim import limits
from fedsim.data.sources import GZIP_MAGIC, first_bytes, require_size
from fedsim.errors import InputError

# Stands for bytes that are no text. It is a noncharacter, so no real text has it.
UNDECODED = "\ufdd0"

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as .xlsx or .npz",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"ARROW1": "an Arrow file",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
}
_COPIES = 8  # the bytes, the text, its lines, and its cells as text and as numbers

codecs.register_error("fedsim", lambda error: (UNDECODED, error.end))


def read_bytes(path: Path) -> bytes:
    """The content, unpacked if it is gzipped."""
    start, what, cure = first_bytes(path), f"Reading {path}", "Use a part of the data."
    if not start.startswith(GZIP_MAGIC):
        limits.require_memory(_COPIES * path.stat().st_size, what, cure)
        content = path.read_bytes()
    else:
        blocks, size = [], 0
        try:
            with gzip.open(path) as stream:
                while block := stream.read(2**24):
                    size += len(block)
                    require_size(size, f"Unpacked, {path}")
                    limits.require_memory(_COPIES * size, what, cure)
                    blocks.append(block)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is truncated or damaged ({error}). Save it again.") from error
        content = b"".join(blocks)
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{path} is {kind}. Save it as CSV, JSON Lines or Parquet.")
    return content


def decode(content: bytes, path: Path, encoding: str | None, keys: str, tolerant: bool) -> str:
    """Text with \\n for a line's end. No code page is guessed: what is not UTF-8 is UNDECODED.

    If `tolerant`, only the file's start and the options decide how it is read, and nothing is
    refused. `keys` is the options' prefix in messages.
    """
    codec = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not (codec or encoding) and b"\0" in content[: 4 if tolerant else 64]:
        # In UTF-16, one byte of each ASCII character is zero, and its place gives the order.
        even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
        if min(even, odd) * 4 < max(even, odd) > min(len(content), 4096) / 8:
            codec = "utf-16-be" if even > odd else "utf-16-le"
    codec = codec or encoding or "utf-8"
    try:
        # One option serves two files, of which only one may need it.
        if codecs.lookup(codec).name != "utf-8" and not tolerant and _is_utf8(content):
            codec = "utf-8"
        text = content.decode(codec, "fedsim" if tolerant or codec == "utf-8" else "strict")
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
    return f"is not UTF-8 text. Name the file's encoding, as in {keys}.encoding=cp1252."


def _is_utf8(content: bytes) -> bool:
    if content.isascii() or b"\0" in content:
        return False
    return UNDECODED not in content.decode("utf-8", "fedsim")
