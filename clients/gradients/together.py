"""The fast paths: a group of users goes through one replay of the model's trace."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.clients.gradients import dropout
from fedsim.clients.gradients.base import Group, Pass, Path, runs
from fedsim.clients.gradients.lanes import Lanes, Noise, Per, Total, Value
from fedsim.clients.gradients.replay import Replay
from fedsim.models.state import State, seeded
from fedsim.tasks import TASKS, Task
from fedsim.tasks.own import OwnTask

_GROUP_BYTES = 2**24  # of a group's activations and weights, which should stay in the cache
_MOST_BYTES = 2**29
_LEAST_PASS = 16  # examples


class _Together(Path):
    parallel = True

    def __init__(self, model: nn.Module, task: Task, replay: Replay) -> None:
        super().__init__(model, task)
        self._replay = replay
        # A group reads the frozen weights once, so with many of them it pays to be larger.
        frozen = sum(value.nbytes for value in model.parameters() if not value.requires_grad)
        self._room = min(max(_GROUP_BYTES, frozen), _MOST_BYTES)

    def _pass(
        self,
        batch: tuple[Tensor, Tensor],
        shares: ndarray,
        drop: Noise,
        own: Tensor | None,
        sums: Tensor,
        *,
        blank: bool,
    ) -> None:
        """Add to `sums` each user's gradient at their `own` weights, or else at the model's.

        `shares` is (users, width): the weight of each example's loss. `blank` sums are overwritten.
        """
        (x, y), (users, width) = batch, shares.shape
        places = zip(itertools.accumulate([0, *self._sizes]), self._weights, strict=False)
        totals = [Total(sums, first, weight.shape, blank=blank) for first, weight in places]
        now: Sequence[Tensor] = self._weights if own is None else self._by_parameter(own)
        weights = {
            id(weight): Value(tensor, Per.ALL if own is None else Per.USER, total)
            for weight, tensor, total in zip(self._weights, now, totals, strict=True)
        }
        lanes = Lanes(users, width, drop)
        scores = self._replay(lanes, x, weights)
        lanes.backward(self._losses(scores, y), torch.from_numpy(shares.ravel()).to(x.device))
        for total in totals:
            total.started()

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


class PerLayer(_Together):
    """One step on one example for each user, so all share the model's weights."""

    name = "per_layer"

    def __init__(
        self, model: nn.Module, task: Task, replay: Replay, places: list[int] | None = None
    ) -> None:
        super().__init__(model, task, replay)
        self._places = places  # of a plain chain's dropout layers

    def split(self, users: Group) -> list[ndarray]:
        room = self._room if self._places is None else _MOST_BYTES
        return runs(np.arange(len(users)), room // self._replay.trace.bytes)

    def __call__(self, users: Group, out: Tensor) -> None:
        if self._places is None:
            drop = dropout.as_in_the_loop(self._generators(users, out.device), [1] * len(users))
        else:
            drop = dropout.by_place(users.streams, self._places)
        batch = users.examples[users.firsts()]
        self._pass(batch, np.ones((len(users), 1), np.float32), drop, None, out, blank=True)


class SideBySide(_Together):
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
        width, generators = int(self._widths(users).max()), self._generators(users, out.device)
        for each in self._passes(users, out, self.most):
            indices, shares = _padded(each, width if width <= self.most else None)
            drop = dropout.as_in_the_loop(generators, [len(part) for part in each.parts])
            batch, sums = users.examples[indices.ravel()], out[: len(shares)]
            self._pass(batch, shares, drop, each.weights, sums, blank=each.first)


def _padded(each: Pass, width: int | None) -> tuple[ndarray, ndarray]:
    """(users, width): the examples of a pass, and their shares in the loss."""
    indices = np.empty((len(each.parts), width or len(each.parts[0])), np.int64)
    shares = np.zeros(indices.shape, np.float32)
    for row, (part, size) in enumerate(zip(each.parts, each.sizes, strict=True)):
        indices[row], indices[row, : len(part)] = part[0], part
        shares[row, : len(part)] = 1 / size
    return indices, shares
