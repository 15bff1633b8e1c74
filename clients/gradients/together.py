"""The fast paths: a group of users goes through one replay of the model's trace."""

import contextlib
import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor, nn

from fedsim.clients.gradients import dropout
from fedsim.clients.gradients.base import Group, Pass, Path, runs
from fedsim.clients.gradients.lanes import Lanes, Noise, Per, Value
from fedsim.clients.gradients.layers import FEW
from fedsim.clients.gradients.replay import Replay
from fedsim.clients.gradients.totals import Terms, Total
from fedsim.mechanisms.factors import Term
from fedsim.models.padded import Padded
from fedsim.models.state import State, seeded
from fedsim.tasks import TASKS, Classification, Task
from fedsim.tasks.own import OwnTask

_GROUP_BYTES = 2**24  # of a group's activations and weights, which should stay in the cache
_MOST_BYTES = 2**29
_MOST_USERS = 2048  # whose factors are found together
_LEAST_PASS = 16  # examples


class Together(Path):
    """Besides whole updates, it gives the `factors` of users who take one step."""

    parallel = True

    def __init__(self, model: nn.Module, task: Task, replay: Replay) -> None:
        super().__init__(model, task)
        self._replay = replay
        self.cut_axes: Sequence[Sequence[int]] = ()  # of each dropout mask of a `Padded` model
        # A group reads the frozen weights once, so with many of them it pays to be larger.
        frozen = sum(value.nbytes for value in model.parameters() if not value.requires_grad)
        self._room = min(max(_GROUP_BYTES, frozen), _MOST_BYTES)
        self._held: dict[int, int] = {}  # by width: the bytes of one user's terms

    @abstractmethod
    def _step(self, users: Group, totals: Sequence[Terms]) -> None:
        """One step on all of each user's examples."""

    def _widths(self, users: Group) -> ndarray:
        return np.ones(len(users), np.int64)

    def split_factored(self, users: Group) -> list[ndarray]:
        """The rows of those to give to `factors` together. They take one step, in one pass."""
        widths, local, groups = self._widths(users), users.local, []
        once = local.step_count(1) == 1
        if local.epochs and local.batch_size:
            widths[users.sizes > local.batch_size] = 0
        for width in np.flatnonzero(np.bincount(widths[widths <= self.most] * once)).tolist():
            if width:
                rows = np.flatnonzero(widths == width)
                size = self.footprint(users[rows[:1]])
                groups += runs(rows, min(_MOST_USERS, 2 * self._room // size))
        return groups

    def footprint(self, user: Group) -> int:
        """The bytes of the activations and terms of a user with as many examples as this one."""
        if (width := int(self._widths(user)[0])) not in self._held:
            terms = itertools.chain(*self.factors(replace(user, blank=np.ones(1, bool))))
            self._held[width] = sum(x.nbytes for x in terms if isinstance(x, ndarray))
        return width * self._replay.trace.bytes + self._held[width]

    @torch.enable_grad()
    def factors(self, users: Group) -> list[list[Term]]:
        """Each parameter's gradients, as `Updates` holds them."""
        totals = [Terms(len(users), weight.shape) for weight in self._weights]
        self._step(users, totals)
        return [total.settled() for total in totals]

    @contextlib.contextmanager
    def _written_to(self, sums: Tensor, *, blank: bool) -> Iterator[list[Total]]:
        """`blank` sums are overwritten, and others added to."""
        places = zip(itertools.accumulate([0, *self._sizes]), self._weights, strict=False)
        totals = [Total(sums, first, weight.shape, blank=blank) for first, weight in places]
        yield totals
        for total in totals:
            total.started()

    def _pass(
        self,
        batch: tuple[Tensor, Tensor],
        shares: ndarray,
        drop: Noise,
        own: Tensor | None,
        totals: Sequence[Total | Terms],
    ) -> None:
        """Add to `totals` each user's gradient at their `own` weights, or else at the model's.

        `shares` is (users, width): the weight of each example's loss.
        """
        (x, y), (users, width) = batch, shares.shape
        now: Sequence[Tensor] = self._weights if own is None else self._by_parameter(own)
        weights = {
            id(weight): Value(tensor, Per.ALL if own is None else Per.USER, total)
            for weight, tensor, total in zip(self._weights, now, totals, strict=True)
        }
        lanes = Lanes(users, width, drop)
        scores = self._replay(lanes, x, weights)
        narrow = type(self._task) is Classification and scores[0].numel() <= FEW
        narrow &= self._task.class_weights is None
        if narrow and isinstance(totals[0], Terms):  # torch then vectorises over the examples
            losses = F.cross_entropy(scores.reshape(len(y), -1).T[None], y[None], reduction="none")
        else:
            losses = self._losses(scores, y)
        lanes.backward(losses, torch.from_numpy(shares.ravel()).to(x.device))

    def _dropout(self, generators: list[torch.Generator], counts: list[int], x: Tensor) -> Noise:
        if not self.cut_axes:
            return dropout.as_in_the_loop(generators, counts)
        lengths = cast(Padded, self.model).lengths(x).view(len(counts), -1).amax(dim=1)
        return dropout.as_in_the_loop(generators, counts, lengths.tolist(), self.cut_axes)

    def _losses(self, scores: Tensor, y: Tensor) -> Tensor:
        """A user's own code sees one example at a time, and remembers none."""
        task = self._task
        if type(task) in TASKS.values() or (type(task) is OwnTask and task._loss is None):
            return task.loss(scores, y)
        with seeded(None, y.device), State(task, complete=True) as state:
            if len(y) > 1:
                try:
                    return torch.vmap(task.loss)(scores[:, None], y[:, None])[:, 0]
                except RuntimeError:  # it branches on values; a real fault comes again below
                    if not isinstance(task, OwnTask):
                        raise
            losses = []
            for row in range(len(y)):
                state.restore()
                losses.append(task.loss(scores[row : row + 1], y[row : row + 1]))
            return torch.cat(losses)

    def _generators(self, users: Group, device: torch.device) -> list[torch.Generator]:
        seeds = users.seeds() if self._replay.random else []
        return [torch.Generator(device).manual_seed(seed) for seed in seeds]


class PerLayer(Together):
    """One step on one example for each user, so all share the model's weights."""

    name = "per_layer"
    places: list[int] | None = None  # of a plain chain's dropout layers

    def split(self, users: Group) -> list[ndarray]:
        room = self._room if self.places is None else _MOST_BYTES
        return runs(np.arange(len(users)), room // self._replay.trace.bytes)

    def __call__(self, users: Group, out: Tensor) -> None:
        with self._written_to(out, blank=True) as totals:
            self._step(users, totals)

    def _step(self, users: Group, totals: Sequence[Total | Terms]) -> None:
        x, y = users.examples[users.firsts()]
        if self.places is None:
            drop = self._dropout(self._generators(users, x.device), [1] * len(users), x)
        else:
            drop = dropout.by_place(users.streams, self.places)
        self._pass((x, y), np.ones((len(users), 1), np.float32), drop, None, totals)


class SideBySide(Together):
    """The users of a group take their steps at the same time, each with their own weights.

    A user's batches are padded to a width that depends on that user alone. The padding repeats one
    of the batch's examples and has no share in the loss.
    """

    name = "side_by_side"

    def __init__(self, model: nn.Module, task: Task, replay: Replay, loop_most: int) -> None:
        super().__init__(model, task, replay)
        # Examples of one pass. Dropout draws as in the loop only if the passes are the same.
        self.most = (
            loop_most if replay.random else max(_LEAST_PASS, self._room // replay.trace.bytes)
        )

    def _widths(self, users: Group) -> ndarray:
        limit = users.local.batch_size or np.iinfo(np.int64).max
        grain = 2 ** np.maximum(np.log2(users.sizes).astype(np.int64) - 2, 0)
        return np.minimum(-(-users.sizes // grain) * grain, limit)

    def split(self, users: Group) -> list[ndarray]:
        widths, order = self._widths(users), np.argsort(-users.sizes, kind="stable")
        groups = []
        for width in np.unique(widths).tolist():
            size = width * self._replay.trace.bytes + 8 * sum(self._sizes)
            most = 1 if width > self.most else self._room // size
            groups += runs(order[widths[order] == width], most)
        return groups

    def __call__(self, users: Group, out: Tensor) -> None:
        generators = self._generators(users, out.device)
        for each in self._passes(users, out, self.most):
            with self._written_to(out[: len(each.parts)], blank=each.first) as totals:
                self._take(users, each, generators, totals)

    def _step(self, users: Group, totals: Sequence[Terms]) -> None:
        (each,) = self._passes(users, torch.empty(0), self.most)
        self._take(users, each, self._generators(users, users.examples.device), totals)

    def _take(
        self,
        users: Group,
        each: Pass,
        generators: list[torch.Generator],
        totals: Sequence[Total | Terms],
    ) -> None:
        width = int(self._widths(users).max())
        indices, shares = _padded(each, width if width <= self.most else None)
        x, y = users.examples[indices.ravel()]
        drop = self._dropout(generators, [len(part) for part in each.parts], x)
        self._pass((x, y), shares, drop, each.weights, totals)


def _padded(each: Pass, width: int | None) -> tuple[ndarray, ndarray]:
    """(users, width): the examples of a pass, and their shares in the loss."""
    indices = np.empty((len(each.parts), width or len(each.parts[0])), np.int64)
    shares = np.zeros(indices.shape, np.float32)
    for row, (part, size) in enumerate(zip(each.parts, each.sizes, strict=True)):
        indices[row], indices[row, : len(part)] = part[0], part
        shares[row, : len(part)] = 1 / size
    return indices, shares
