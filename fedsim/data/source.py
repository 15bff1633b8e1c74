"""The `data.*` keys, with their types and defaults."""

from dataclasses import dataclass, field
from typing import Any

PATH_KEYS = ("root", "path", "test")  # the fields of Source that are paths
READING = 2  # the newest rules. docs/data.md lists what the earlier ones did otherwise.


@dataclass
class CsvOptions:
    """Each is detected when None."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None


@dataclass
class Source:
    name: str = "mnist"
    root: str | None = None
    path: str | None = None
    test: str | None = None
    validation: float = 0.0
    classes: Any = None  # a count or a list of names; by default, those of the test set
    label: Any = None  # a column, or a list of columns
    user: str | None = None
    text: str | None = None
    columns: Any = None  # a list of columns
    dates: str | None = None  # dmy, mdy or ymd; by default, what the test set shows
    buckets: int | None = None  # the features that hashed words become
    tokenizer: str | None = None
    tokens: int | None = None  # for arrays of token ids: the size of the vocabulary
    revision: str | None = None  # the hub's commit of the tokenizer
    padding: int | None = None  # for arrays of token ids: the id that fills a short row
    length: int | None = None  # tokens in a sequence
    size: int | None = None  # pixels a side
    standardize: bool = False  # for arrays: to mean 0 and deviation 1, by the test set
    csv: CsvOptions = field(default_factory=CsvOptions)
    # The rules by which data is read and split. A stored run keeps its own, and 1 if it names none.
    reading: int = READING


def split_seed(kind: str, reading: int) -> int:
    """Of the held-out part. Seed 0 would undo the shuffle that many users' own files have had."""
    own = kind in ("npz", "images", "table", "text")
    return int.from_bytes(b"held") if own and reading > 1 else 0
