"""A labelled data set."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedsim.data.rows import take
from fedsim.data.schema import Schema
from fedsim.data.source import split_seed
from fedsim.data.users import digests, row_contents
from fedsim.errors import InputError
from fedsim.limits import require_memory


@dataclass(frozen=True, eq=False)
class Dataset:
    """Training and test examples, one per row.

    Inputs are ndarrays or lazy `Rows`: float32, images as (n, channels, height, width), or int64.
    Labels are as `schema.Targets` says. `user_train` gives each training example's user as an
    int64 in 0..users − 1. A user who holds an `unusable` example must send the zero vector.
    """

    name: str
    x_train: Any = field(repr=False)
    y_train: NDArray[Any] = field(repr=False)
    x_test: Any = field(repr=False)
    y_test: NDArray[Any] = field(repr=False)
    user_train: NDArray[np.int64] | None = field(default=None, repr=False)
    user_ids: NDArray[np.str_] | None = field(default=None, repr=False)  # user u's own id
    unusable: NDArray[np.bool_] | None = field(default=None, repr=False)  # by training example
    text_train: NDArray[np.object_] | None = field(default=None, repr=False)  # for an encoder
    text_test: NDArray[np.object_] | None = field(default=None, repr=False)
    described: Schema | None = field(default=None, repr=False)
    example_ids: NDArray[np.str_] | None = field(default=None, repr=False)  # see `identities`
    # What is known of each test example besides. Until `hold_out`, a data set that is read for
    # `data.validation` has the `subgroups` of its training examples.
    subgroups: dict[str, NDArray[np.str_]] = field(default_factory=dict, repr=False)  # by column
    user_test: NDArray[np.str_] | None = field(default=None, repr=False)  # "" is nobody's
    row_test: NDArray[np.int64] | None = field(default=None, repr=False)  # unless they count from 0

    rows_as_users: bool = False  # `user_train` only keeps together what came from one row

    @property
    def schema(self) -> Schema:
        return self.described or Schema(self.name, list(self.shape), self.classes)

    @property
    def classes(self) -> int:
        """The schema's outputs. For arrays put together by hand, the largest label plus one."""
        if self.described:
            return self.described.outputs
        return int(max(self.y_train.max(initial=0), self.y_test.max(initial=0))) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one example."""
        return tuple(self.x_train.shape[1:])

    def identities(self) -> NDArray[np.str_]:
        """An id for each user, or else for each example, that no other row or order changes."""
        if self.user_ids is not None:
            return self.user_ids
        if self.user_train is not None:
            return np.arange(self.user_train.max(initial=-1) + 1).astype(str)
        if self.example_ids is not None:
            return self.example_ids
        return digests(row_contents(self.x_train, self.y_train))

    def rows(self, kept: NDArray[np.int64]) -> "Dataset":
        """With only these training examples. Users keep their numbers."""
        names = ("x_train", "y_train", "user_train", "unusable", "text_train", "example_ids")
        return replace(self, **{name: take(getattr(self, name), kept) for name in names})

    def scored_on(self, kept: NDArray[np.int64]) -> "Dataset":
        """With only these test examples. They keep their row numbers."""
        names = ("x_test", "y_test", "text_test", "user_test")
        return replace(
            self,
            **{name: take(getattr(self, name), kept) for name in names},
            subgroups={column: values[kept] for column, values in self.subgroups.items()},
            row_test=kept if self.row_test is None else self.row_test[kept],
        )

    def reordered(self, order: NDArray[np.int64]) -> "Dataset":
        """With user `order[i]` in place i."""
        ids = self.identities()[order]
        if self.user_train is None:
            return replace(self.rows(order), example_ids=ids)
        return replace(self, user_train=np.argsort(order)[self.user_train], user_ids=ids)


def held_out(
    examples: int, owners: NDArray[np.int64] | None, share: float, seed: int
) -> NDArray[np.bool_]:
    """Which training examples `data.validation` holds out."""
    if not 0 <= share < 1:
        raise InputError(f"data.validation must be at least 0 and below 1, not {share}.")
    units = examples if owners is None else int(owners.max(initial=-1)) + 1
    count = round(share * units)
    if not 0 < count < units:
        raise InputError(
            f"data.validation={share} holds out {count} of the {units} "
            f"{'examples' if owners is None else 'users'}. Choose a share that leaves at least "
            "one on each side."
        )
    # NumPy promises never to change RandomState's stream, unlike that of Generator.
    held = np.random.RandomState(seed).permutation(units) < count
    return held if owners is None else held[owners]


def hold_out(dataset: Dataset, share: float) -> Dataset:
    """Replace the test set with `share` of the training set, the same part in every run.

    With `user_train`, it is that share of the users, each with all their examples. Unusable
    examples are not scored. A share of 0 gives the data set back.
    """
    if share == 0:
        return dataset
    owners, ids, unusable = dataset.user_train, dataset.user_ids, dataset.unusable
    held = held_out(
        len(dataset.y_train), owners, share, split_seed(dataset.name, dataset.schema.reading)
    )
    kept = np.flatnonzero(~held)
    scored = np.flatnonzero(held if unusable is None else held & ~unusable)
    if not len(scored):
        raise InputError(f"data.validation={share} holds out no usable example. Raise it.")
    if type(dataset.x_train) is np.ndarray:
        require_memory(dataset.x_train.nbytes, "Holding out a validation set", "Use less data.")
    named = owners is not None and not dataset.rows_as_users
    user_test = take(owners, scored).astype(str) if named else None
    if owners is not None:
        staying, owners = np.unique(owners[kept], return_inverse=True)
        ids = take(ids, staying)
    return replace(
        dataset.rows(kept),
        x_test=take(dataset.x_train, scored),
        y_test=dataset.y_train[scored],
        user_train=owners,
        user_ids=ids,
        text_test=take(dataset.text_train, scored),
        subgroups={column: values[scored] for column, values in dataset.subgroups.items()},
        user_test=user_test,
        row_test=scored,
    )
