"""What every gradient path takes and offers."""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fedsim.clients.local import LocalTraining
from fedsim.data.rows import Rows
from fedsim.randomness import PrivateRandomness

STAND_IN = -1  # the index of a made-up example


class UnprovenError(Exception):
    """Why a path cannot vouch for a model. The text follows "the model"."""


@dataclass(frozen=True)
class Examples:
    """A node's examples, and a made-up one to stand in for those that cannot be used."""

    x: Rows
    y: ndarray
    stand_in: tuple[ndarray, ndarray]
    device: torch.device

    def __getitem__(self, indices: ndarray) -> tuple[Tensor, Tensor]:
        real = indices != STAND_IN
        x, y = (
            torch.from_numpy(_take(rows, indices, real, made_up)).to(self.device)
            for rows, made_up in zip((self.x, self.y), self.stand_in, strict=True)
        )
        return x, y


def _take(rows: Rows, indices: ndarray, real: ndarray, made_up: ndarray) -> ndarray:
    if real.all():
        return np.require(rows[indices], made_up.dtype, ["C", "W"])
    taken = np.repeat(made_up[None], len(indices), axis=0)
    if real.any():
        taken[real] = rows[indices[real]]
    return taken


@dataclass(frozen=True)
class Group:
    """Some users. User i holds `sizes[i]` examples, whose indices start at `held[starts[i]]`."""

    examples: Examples
    held: ndarray
    starts: ndarray
    sizes: ndarray
    blank: ndarray  # whether the made-up example takes the place of each of the user's own
    streams: PrivateRandomness
    local: LocalTraining

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, rows: slice | ndarray) -> "Group":
        starts, sizes, blank = self.starts[rows], self.sizes[rows], self.blank[rows]
        return replace(self, starts=starts, sizes=sizes, blank=blank, streams=self.streams[rows])

    def of(self, user: int) -> ndarray:
        own = self.held[self.starts[user] :][: self.sizes[user]]
        return np.full_like(own, STAND_IN) if self.blank[user] else own

    def firsts(self) -> ndarray:
        """Each user's first example."""
        return np.where(self.blank, STAND_IN, self.held[self.starts])

    def seeds(self) -> list[int]:
        """Of each user's shuffling and dropout."""
        return self.streams.seeds("local training").view(np.uint64)[:, 0].tolist()


class Path(ABC):
    """A way to compute updates. All give the loop's, up to rounding."""

    name: str
    parallel = False  # whether several threads may run it at once

    def ready(self) -> contextlib.AbstractContextManager[object]:
        """Surrounds the calls for a batch of users."""
        return contextlib.nullcontext()

    @abstractmethod
    def split(self, users: Group) -> list[ndarray]:
        """The rows of the users to run together. Every user holds an example."""

    @abstractmethod
    def __call__(self, users: Group, out: Tensor) -> None:
        """Write each user's update to their row of `out`."""


def one_each(users: Group) -> list[ndarray]:
    return list(np.arange(len(users))[:, None])


def runs(rows: ndarray, most: int) -> list[ndarray]:
    """`rows` in even parts of at most `most`."""
    return np.array_split(rows, -(-len(rows) // max(1, most)))
