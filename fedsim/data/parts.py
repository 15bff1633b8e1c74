"""What a kind of data is asked for, and the raw examples that it finds."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from fedsim.data.rows import take
from fedsim.data.schema import Targets
from fedsim.data.source import Source
from fedsim.errors import InputError

_log = logging.getLogger(__name__)


class Inputs(NamedTuple):
    """Examples as a model, or an encoder, takes them."""

    x: Any
    text: ndarray | None = None
    names: list[str] | None = None  # of each row: a file's name, or a number
    lengths: ndarray | None = None  # of sequences that are padded on the right


@dataclass
class Part:
    """The training set, the test set or new inputs, before a schema is applied.

    `where(row, field)` says where a message should send the user; `field` is x, y or user.
    """

    name: str
    x: Any  # in the kind's own form
    labels: ndarray | None = None
    users: ndarray | None = None
    private: bool = False  # the users': what is outside the vocabulary marks its row
    tolerant: bool = False  # a node's users: a fault marks its row, and stops nothing
    where: Callable[[int, str], str] | None = None
    classes: list[str] | None = None  # names that come with the data, by number
    columns: list[str] | None = None  # the names of the labels' columns
    ids: ndarray | None = None  # of the examples, where they have some of their own
    contents: Callable[["Part"], Iterable[bytes]] | None = None  # unless `x` and `labels` as arrays
    others: dict[str, ndarray] = field(default_factory=dict)  # a tokenizer's columns, as given
    unusable: ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.unusable = np.zeros(len(self.x), bool)
        self._require_rows()

    def belongs_to(self, users: ndarray) -> None:
        """Take the caller's id for each example."""
        if self.users is not None:
            raise InputError(f"user_ids= and {self.name} both name the users. Drop one.")
        self.users = users
        self._require_rows()

    def _require_rows(self) -> None:
        for what, values in (("labels", self.labels), ("user ids", self.users)):
            if values is not None and (not values.ndim or len(values) != len(self)):
                raise InputError(
                    f"{self.name} has {len(self):,} examples, but its {what} have the shape "
                    f"{values.shape}. Give one row per example in both."
                )

    def __len__(self) -> int:
        return len(self.unusable)

    def place(self, row: int, field: str = "x") -> str:
        return self.where(row, field) if self.where else f"{self.name}, row {row} (counted from 0)"

    def reject(self, wrong: ndarray, reason: Callable[[int], str], field: str = "x") -> None:
        """Refuse the first of the `wrong` rows, or on a node mark them all."""
        if not (wrong := wrong & ~self.unusable).any():
            return
        row = int(wrong.argmax())
        message = f"{self.place(row, field)}: {reason(row)}"
        if not self.tolerant:
            raise InputError(message)
        _log.warning("%s Such examples (%d) are unusable.", message, wrong.sum())
        self.unusable |= wrong

    def reject_rows(self, reasons: dict[int, str]) -> None:
        wrong = np.zeros(len(self), bool)
        wrong[list(reasons)] = True
        self.reject(wrong, reasons.__getitem__)

    def take(self, rows: ndarray) -> "Part":
        part = replace(
            self,
            **{name: take(getattr(self, name), rows) for name in ("x", "labels", "users", "ids")},
            where=lambda row, field: self.place(int(rows[row]), field),
        )
        part.unusable = self.unusable[rows]
        return part


@dataclass(frozen=True)
class ReadRequest:
    """The arguments of `read`. `train` and `test` are the caller's own data, if there is any."""

    source: Source
    targets: Targets = "classes"
    train: Part | None = None
    test: Part | None = None
    user_ids: Any = None
    need_train: bool = True
    need_test: bool = True
    node: bool = False
    for_encoder: bool = False

    @property
    def in_memory(self) -> bool:
        return self.train is not None or self.test is not None

    def path(self, example: str) -> str:
        if not self.source.path:
            raise InputError(f"data={self.source.name} needs its data: add data.path={example}.")
        return self.source.path
