"""Which users' gradients can stay as factors, and by which path.

That is the path of their updates, if it replays a trace. A Hugging Face text classifier cuts each
text to its length, which no trace can follow, so it gets a trace for each of a few lengths.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.clients.gradients.base import STAND_IN, Examples, Group, Path
from fedsim.clients.gradients.choice import MADE_UP, attempt, replaying
from fedsim.clients.gradients.lanes import Coins, Lanes
from fedsim.clients.gradients.loop import Loop
from fedsim.clients.gradients.separability import checked_replay
from fedsim.clients.gradients.together import Together
from fedsim.clients.local import LocalTraining
from fedsim.data.text.padding import PADDING
from fedsim.models.padded import Padded, padded
from fedsim.tasks import Task

_READ = 4096  # examples at a time, for their lengths

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Factoring:
    """`paths` by the length that they cut examples to, in rising order. None cuts nothing."""

    paths: dict[int | None, Together]
    texts: Padded | None = None

    def groups(self, users: Group) -> Iterator[tuple[Together, Group, list[ndarray]]]:
        """Each path, the users as it takes them, and the rows to run together. Others have none."""
        waiting = users.sizes > 0
        lengths = _lengths(self.texts, users) if self.texts and self.paths else 0
        for length, path in self.paths.items():
            if len(rows := np.flatnonzero(waiting & (lengths <= (length or 0)))):
                waiting[rows] = False
                cut = replace(users, examples=replace(users.examples, length=length))
                yield path, cut, [rows[part] for part in path.split_factored(cut[rows])]

    def covers(self, users: Group) -> bool:
        taken = sum(len(rows) for _, _, parts in self.groups(users) for rows in parts)
        return taken == np.count_nonzero(users.sizes)


def factoring(
    model: nn.Module, task: Task, made_up: Examples, local: LocalTraining, path: Path, single: bool
) -> Factoring:
    if made_up.device.type != "cpu" or local.step_count(1) > 1:
        return Factoring({})
    if isinstance(path, Together):
        return Factoring({None: path})
    if (
        not (texts := padded(model))
        or (axes := attempt(lambda: _cut_axes(texts, made_up))[0]) is None
    ):
        return Factoring({})
    paths: dict[int | None, Together] = {}
    for length in _steps(made_up.x.shape[1]):
        x = np.array(made_up.x)[:, :length]
        x[1, max(1, length // 2) :] = x[3, max(1, length - 1) :] = PADDING
        loop, cut = Loop(model, task), replace(made_up, x=x, length=length)
        if not (found := replaying(texts, task, cut, local, loop, single, axes)[0]):
            break
        paths[length] = found
    if paths:
        log.info("Sums and factors leave the loop for texts of up to %d tokens.", [*paths][-1])
    return Factoring(paths, texts)


def _steps(longest: int) -> list[int]:
    """16, 32, 48, 64, 96, 128, 192 and so on, and `longest` itself."""
    steps = {16, *(part * 2**power for power in range(4, 20) for part in (2, 3))}
    return sorted({longest, *(step for step in steps if step < longest)})


def _lengths(texts: Padded, users: Group) -> ndarray:
    """Of each user's longest text."""
    owners = np.repeat(np.arange(len(users)), users.sizes)
    places = np.arange(len(owners)) + (users.starts - users.sizes.cumsum() + users.sizes)[owners]
    indices = np.where(users.blank[owners], STAND_IN, users.held[places])
    lengths = np.zeros(len(users), np.int64)
    for start in range(0, len(indices), _READ):
        found = texts.lengths(users.examples[indices[start : start + _READ]][0])
        np.maximum.at(lengths, owners[start : start + _READ], found.numpy())
    return lengths


def _cut_axes(texts: Padded, made_up: Examples) -> list[list[int]]:
    """For each dropout mask in turn, the axes that grow with the text."""

    def shapes(length: int) -> list[tuple[int, ...]]:
        x, seen = made_up[np.arange(MADE_UP)][0][:, :1].repeat(1, length), []

        def note(values: Tensor, _: float, coins: Coins) -> Tensor:
            seen.append(coins.shape)
            return values

        with torch.enable_grad():
            checked_replay(texts, x)(Lanes(1, 1, note), x[:1], {})
        return seen

    pairs = zip(shapes(2), shapes(3), strict=True)
    return [np.flatnonzero(np.subtract(*pair)).tolist() for pair in pairs]
