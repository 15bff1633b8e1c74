"""A labelled data set in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.limits import require_memory


@dataclass(frozen=True, eq=False)
class Dataset:
    """Training and test examples, one per row.

    Inputs are float32, images as (n, channels, height, width), or int64 token ids. Labels are
    int64 (n,). `user_train` gives each training example's user as an int64 in 0..users − 1.
    """

    name: str
    x_train: NDArray[Any] = field(repr=False)
    y_train: NDArray[np.int64] = field(repr=False)
    x_test: NDArray[Any] = field(repr=False)
    y_test: NDArray[np.int64] = field(repr=False)
    user_train: NDArray[np.int64] | None = field(default=None, repr=False)
    user_ids: NDArray[np.str_] | None = field(default=None, repr=False)  # user u's own id
    unusable: NDArray[np.bool_] | None = field(default=None, repr=False)  # by training example
    text_train: NDArray[np.object_] | None = field(default=None, repr=False)  # for an encoder
    text_test: NDArray[np.object_] | None = field(default=None, repr=False)
    described: Schema | None = field(default=None, repr=False)

    @property
    def schema(self) -> Schema:
        return self.described or Schema(self.name, list(self.shape), self.classes)

    @property
    def classes(self) -> int:
        """One more than the largest label."""
        return int(max(self.y_train.max(initial=0), self.y_test.max(initial=0))) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one example."""
        return tuple(self.x_train.shape[1:])


def hold_out(dataset: Dataset, share: float) -> Dataset:
    """Replace the test set with `share` of the training set, the same part in every run.

    With `user_train`, it is that share of the users, each with all their examples. A share of
    0 gives the data set back.
    """
    if not 0 <= share < 1:
        raise InputError(f"data.validation must be at least 0 and below 1, not {share}.")
    if share == 0:
        return dataset
    owners = dataset.user_train
    units = len(dataset.y_train) if owners is None else int(owners.max()) + 1
    count = round(share * units)
    if not 0 < count < units:
        raise InputError(
            f"data.validation={share} holds out {count} of the {units} "
            f"{'examples' if owners is None else 'users'}. Choose a share that leaves at least "
            "one on each side."
        )
    require_memory(dataset.x_train.nbytes, "Holding out a validation set", "Use less data.")
    # NumPy promises never to change RandomState's stream, unlike that of Generator.
    held = np.random.RandomState(0).permutation(units) < count
    if owners is not None:
        held = held[owners]
        owners = dense_ids(owners[~held])
    x, y = dataset.x_train, dataset.y_train
    return Dataset(dataset.name, x[~held], y[~held], x[held], y[held], owners)


def dense_ids(ids: NDArray[Any]) -> NDArray[np.int64]:
    """Number the distinct values of `ids` from 0, in sorted order."""
    return np.unique(ids, return_inverse=True)[1].astype(np.int64, copy=False)


def standardise(
    pixels: NDArray[np.uint8], mean: Sequence[float], deviation: Sequence[float]
) -> NDArray[np.float32]:
    """(pixels / 255 − mean) / deviation per channel of (n, C, H, W), with no temporary array."""
    require_memory(4 * pixels.size, "The data set", "Use fewer images.")
    offset, scale = (
        (255 * np.array(values)).astype(np.float32).reshape(-1, 1, 1)
        for values in (mean, deviation)
    )
    images: NDArray[np.float32] = np.subtract(pixels, offset, dtype=np.float32, order="C")
    images /= scale
    return images
