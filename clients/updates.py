"""Users' model updates, as the vectors of a private sum. They are computed batch by batch."""

from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.clients.algorithm import OwnUpdate
from fedsim.clients.trainer import LocalTrainer
from fedsim.mechanisms.ball import measure
from fedsim.privacy.sending import Vectors
from fedsim.randomness import PrivateRandomness


@dataclass(frozen=True)
class Updates(Vectors):
    """Of the trainer's `users`. Unless `strict`, a user who fails gives zeros."""

    ids: ndarray
    trainer: LocalTrainer
    users: ndarray
    streams: PrivateRandomness
    strict: bool

    def in_batches(self, work: Callable[[slice, Any], None]) -> None:
        def compute(rows: slice) -> None:
            users, streams = self.users[rows], self.streams[rows]
            work(rows, self.trainer.updates(users, streams, strict=self.strict))

        self.trainer.in_batches(compute, len(self.users))

    def in_factors(self, work: Callable[[Any, Any], None]) -> None:
        def compute(part: slice) -> None:
            users, streams = self.users[part], self.streams[part]
            for rows, batch in self.trainer.factored(users, streams, strict=self.strict):
                work(part.start + rows, batch)

        self.trainer.on_cores(compute, self.users, self.streams)

    def clipped_sum(self, clip: float) -> tuple[ndarray, ndarray]:
        return self.trainer.clipped_sum(self.users, self.streams, clip, strict=self.strict)


@dataclass(frozen=True)
class WeightedUpdates(Vectors):
    """`updates`, each clipped to its own length in `clips`, which is at most the round's clip.

    One clip for all would undo the class weights, by giving every large update the same length.
    """

    ids: ndarray
    updates: Vectors
    clips: ndarray

    def in_batches(self, work: Callable[[slice, Any], None]) -> None:
        def shorten(rows: slice, batch: ndarray) -> None:
            with np.errstate(all="ignore"):  # an update that is zero or NaN stays as it is
                factors = np.fmin(1, self.clips[rows] / measure(batch)[2])
            work(rows, batch * factors[:, None].astype(batch.dtype))

        self.updates.in_batches(shorten)


@dataclass(frozen=True)
class OwnUpdates(Vectors):
    """What an `update` of the user's own makes of `plain`'s users.

    It updates their `states`, which are kept under their `names`.
    """

    ids: ndarray
    plain: Updates
    update: OwnUpdate
    round: int
    shared: Mapping[str, ndarray]
    states: MutableMapping[str, Any]
    names: list[str]

    def in_batches(self, work: Callable[[slice, Any], None]) -> None:
        step = self.plain.trainer.batch_users
        for start in range(0, len(self.ids), step):
            rows = range(len(self.ids))[start : start + step]
            work(slice(start, start + step), self.update.apart(self._vector, rows))

    def _vector(self, row: int) -> ndarray:
        plain = self.plain
        return self.update.for_user(
            plain.trainer, plain.users[row], plain.streams[row : row + 1], self.round, self.shared,
            self.states, self.names[row], plain.strict,
        )  # fmt: skip
