"""The `data.*` keys, with their types and defaults."""

from dataclasses import dataclass, field
from typing import Any

PATH_KEYS = ("root", "path", "test")  # the fields of Source that are paths
READING = 2  # the newest rules. docs/data.md lists what the earlier ones did otherwise.


@dataclass
class CsvOptions:
    """Each is detected when None."""

    #: `comma`, `semicolon`, `tab`, `space` or `pipe`. Give it if the file has no header and only
    #: rows like `3,4` or `1 234`.
    delimiter: str | None = None
    #: `point` or `comma`. Give it if no cell shows whether `1.234` is a fraction or thousands.
    decimal: str | None = None
    #: One of Python's codecs, such as `cp932`, for text that is neither Unicode nor cp1252.
    encoding: str | None = None
    #: Whether the first row names the columns. Without a header they are called 0, 1 and so on.
    header: bool | None = None


@dataclass
class Source:
    #: A built-in data set, or the kind of your own data.
    name: str = "mnist"
    #: The folder of the built-in sets. By default it is `$FEDSIM_DATA`, or else the user's cache.
    root: str | None = None
    #: The file or folder of the users' examples.
    path: str | None = None
    #: The file or folder of the public test set, which gives the classes, columns and scales.
    test: str | None = None
    #: The share of the training set that is held out and scored in place of the test set. ε does
    #: not protect it.
    validation: float = 0.0
    #: A count, or a list of names such as `[cat,dog]`. By default they are the test set's.
    classes: Any = None
    #: The column to predict, or a list of columns.
    label: Any = None
    #: The column that says whose each row is. Ids are text: `7` and `7.0` are one user, and `007`
    #: is another.
    user: str | None = None
    #: A column of words. A lone column of prose is found without it.
    text: str | None = None
    #: The only input columns beside `text`, as `[a,b]`. They are used even if they look like ids.
    columns: Any = None
    #: A table's column, or a list of them, by whose values the scores are split.
    subgroup: Any = None
    #: `dmy`, `mdy` or `ymd`, for dates whose order the test set does not show.
    dates: str | None = None
    #: The number of features into which words are hashed, by default 16,384.
    buckets: int | None = None
    #: A Hugging Face tokenizer or its folder. Without one, tokens are UTF-8 bytes.
    tokenizer: str | None = None
    #: For arrays of token ids, the size of the vocabulary.
    tokens: int | None = None
    #: The hub's commit of the tokenizer.
    revision: str | None = None
    #: For arrays of token ids, the id that fills a short row.
    padding: int | None = None
    #: The tokens in a sequence: by default 64 for text, and 128 for a Hugging Face classifier.
    length: int | None = None
    #: Resizes images to this many pixels a side, up to 4,096.
    size: int | None = None
    #: For arrays, gives each feature mean 0 and standard deviation 1 on the test set.
    standardize: bool = False
    csv: CsvOptions = field(default_factory=CsvOptions)
    #: The edition of the rules by which data is read and split. A stored run keeps its own, and 1
    #: if it names none.
    reading: int = READING


def split_seed(kind: str, reading: int) -> int:
    """Of the held-out part. Seed 0 would undo the shuffle that many users' own files have had."""
    own = kind in ("npz", "images", "table", "text")
    return int.from_bytes(b"held") if own and reading > 1 else 0
