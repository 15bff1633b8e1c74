"""What every gradient path takes and offers."""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.clients.local import LocalTraining
from fedsim.data.rows import Rows
from fedsim.models.weights import trainable
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import Task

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
    length: int | None = None  # that examples are cut to

    def __getitem__(self, indices: ndarray) -> tuple[Tensor, Tensor]:
        real = indices != STAND_IN
        x, y = (
            torch.from_numpy(_take(rows, indices, real, made_up)).to(self.device)
            for rows, made_up in zip((self.x, self.y), self.stand_in, strict=True)
        )
        return x if self.length is None else x[:, : self.length].contiguous(), y


def _take(rows: Rows, indices: ndarray, real: ndarray, made_up: ndarray) -> ndarray:
    if real.all():
        if type(rows) is ndarray and rows.flags.c_contiguous:
            return rows.take(indices, 0).astype(made_up.dtype, copy=False)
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


@dataclass(frozen=True)
class Pass:
    """One forward and backward pass of local SGD, for the first `len(parts)` users of a group."""

    parts: list[ndarray]  # each user's examples: their batch, or a part of it
    sizes: list[int]  # of the whole batches
    weights: Tensor | None  # (users, dim), once they have left the model's
    first: bool


class Path(ABC):
    """A way to compute updates. All give the loop's, up to rounding."""

    name: str
    parallel = False  # whether several threads may run it at once
    most = 1024  # examples in one pass

    def __init__(self, model: nn.Module, task: Task) -> None:
        self.model, self._task = model, task
        self._weights = list(trainable(model).values())
        self._sizes = [weight.numel() for weight in self._weights]

    def ready(self) -> contextlib.AbstractContextManager[object]:
        """Surrounds the calls for a batch of users."""
        return contextlib.nullcontext()

    def split(self, users: Group) -> list[ndarray]:
        """The rows of the users to run together. Every user holds an example."""
        return runs(np.arange(len(users)), self.most)

    @abstractmethod
    def __call__(self, users: Group, out: Tensor) -> None:
        """Write each user's update to their row of `out`."""

    def _passes(self, users: Group, sums: Tensor, most: int) -> Iterator[Pass]:
        """Local SGD, in passes of `most` examples a user. The caller adds each to `sums`.

        `users` come largest first, so those who still have steps to take are the first few.
        """
        local = users.local
        plans = [
            local.batches(users.of(user), np.random.default_rng(seed))
            for user, seed in enumerate(users.seeds())
        ]
        start = own = None
        for step, taken in enumerate(itertools.zip_longest(*plans)):
            batches = [batch for batch in taken if batch is not None]
            sums, sizes = sums[: len(batches)], list(map(len, batches))
            if step:
                if start is None or own is None:
                    start = torch.cat([weight.detach().reshape(-1) for weight in self._weights])
                    own = torch.empty_like(sums)
                own = torch.sub(start, sums, alpha=local.lr, out=own[: len(sums)])
                if local.prox:  # the weights are lr * sums from the start, so its pull shrinks that
                    sums *= 1 - local.prox * local.lr
            for at in range(0, max(sizes), most):
                parts = [batch[at : at + most] for batch in batches]
                yield Pass(parts, sizes, own, first=not step and not at)

    def _by_parameter(self, rows: Tensor) -> list[Tensor]:
        parts = zip(rows.split(self._sizes, dim=-1), self._weights, strict=True)
        return [part.view(*rows.shape[:-1], *weight.shape) for part, weight in parts]


def runs(rows: ndarray, most: int) -> list[ndarray]:
    """`rows` in even parts of at most `most`."""
    return np.array_split(rows, -(-len(rows) // max(1, most)))
