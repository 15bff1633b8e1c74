"""Turns users' examples into their model updates."""

import copy
import functools
import logging
import math
import operator
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.clients.cores import keep_freed_memory, one_core_each
from fedsim.clients.gradients import sums
from fedsim.clients.gradients.base import Examples, Group, runs
from fedsim.clients.gradients.choice import MADE_UP, choose, made_up_users
from fedsim.clients.gradients.factoring import Factoring, factoring
from fedsim.clients.gradients.failures import guarded
from fedsim.clients.gradients.loop import Loop
from fedsim.clients.gradients.sums import Layers
from fedsim.clients.gradients.together import Together
from fedsim.clients.local import LocalTraining
from fedsim.data import Partition
from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.kernels import threads
from fedsim.mechanisms.factors import Updates
from fedsim.models.checks import check_model, dimension, layout, probe, trainable
from fedsim.models.padded import padded
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import Classification, Task

T = TypeVar("T")

_BATCH_BYTES = 2**26
_BATCH_USERS = 300
_WIDE = 2**16  # weights, below which the fixed cost of a report matters more
_LEAST_SHARE = 32  # users of one example that are worth a thread of their own

log = logging.getLogger(__name__)


class LocalTrainer:
    """The users of one node, their examples, and a model to train.

    `x` holds floats, or whole numbers for embeddings. `y` holds the targets of `task`; by default,
    classes from 0. `users` gives each example's user, counted from 0; by default each example is a
    user. Whoever holds an `unusable` example, or a class that the model does not score, gets the
    zero vector. No value in `x` or `y` can make the constructor fail. It overwrites `model`.
    """

    def __init__(
        self,
        model: nn.Module,
        x: Rows,
        y: ndarray,
        *,
        users: ndarray | Partition | None = None,
        local: LocalTraining | None = None,
        device: str = "cpu",
        task: Task | None = None,
        unusable: ndarray | None = None,
    ) -> None:
        x = x if isinstance(getattr(x, "dtype", None), np.dtype) else np.asarray(x)
        y = np.asarray(y)
        _check_arrays(x, y, task, unusable)
        self._partition = users if isinstance(users, Partition) else _grouped(users, len(x))
        self._sizes = np.diff(self._partition.offsets)
        self._device, self._local = torch.device(device), local or LocalTraining()
        scores = math.prod(check_model(model, x, y, task or _classes(x, 1)))
        task = task or _classes(x, scores)
        self._model = model.to(self._device)
        self._weights = trainable(model)
        self.dim, self.users = dimension(model), self._partition.users
        self.layout = layout(model)
        self.batch_users = max(1, min(_BATCH_USERS, _BATCH_BYTES // (4 * self.dim)))
        self._local_to_thread = threading.local()
        keep_freed_memory()

        faulty = np.zeros(len(y), bool) if unusable is None else np.asarray(unusable, bool)
        if isinstance(task, Classification):
            if (unknown := ((y < 0) | (y >= scores)) & ~faulty).any():
                log.warning("Users with a label outside 0 to %d send zeros.", scores - 1)
            faulty = faulty | unknown
        so_far = np.concatenate([[0], np.cumsum(faulty[self._partition.examples])])
        self._blank = np.diff(so_far[self._partition.offsets]) > 0
        self.user_weights: ndarray | None = None  # the mean of each user's class weights
        if task.class_weights is not None:
            each = task.class_weights.numpy().take(y[self._partition.examples], mode="clip")
            owners = np.arange(self.users).repeat(self._sizes)
            self.user_weights = np.bincount(owners, each, self.users) / self._sizes.clip(min=1)

        inputs, targets = probe(x, task, MADE_UP).numpy(), task.made_up(y, MADE_UP).numpy()
        made_up = Examples(inputs, targets, (inputs[0], targets[0]), self._device)
        self._examples = replace(made_up, x=x, y=y)
        self._problem = self._model, task, made_up, self._local
        self._single = self._local.step_count(1) == 1 and bool((self._sizes == 1).all())
        self._loop = Loop(self._model, task)
        self._path = choose(*self._problem, single=self._single)
        self._sizes_known, self._alone = users is None, False

    @property
    def path(self) -> str:
        """How gradients are computed: per_layer, side_by_side, vmap or loop."""
        return self._path.name

    @property
    def local(self) -> LocalTraining:
        return self._local

    @property
    def model(self) -> nn.Module:
        return self._model

    @functools.cached_property
    def one_by_one(self) -> "LocalTrainer":
        """This trainer, such that no bit of an update depends on how much data others hold.

        Their counts of examples and lengths of texts choose the path and the groups, and so the
        rounding. A server that picks the weights could amplify that.
        """
        if self._sizes_known and not padded(self._model):
            return self
        other = copy.copy(self)
        other._alone = True
        if self._sizes_known:
            return other
        other._single = False
        other._path = choose(*self._problem, single=False) if self._single else self._path
        vars(other).pop("_factoring", None)
        return other

    def load(self, weights: Mapping[str, Tensor]) -> None:
        """Take a state dict, or a part of one. What it leaves out stays as it is."""
        rest = {}
        for name, value in weights.items():
            if name in self._weights and self._weights[name].shape == value.shape:
                self._weights[name].data.copy_(value)
            else:
                rest[name] = value
        if rest:
            self._model.load_state_dict(rest, strict=False)

    def flat(self) -> ndarray:
        """(dim,) float32: a copy of the weights that train."""
        return nn.utils.parameters_to_vector(self._weights.values()).detach().cpu().numpy()

    def examples(self, user: int) -> ndarray:
        """The rows of `x` that this user holds, or none if one of them is unusable."""
        start, size = self._partition.offsets[user], self._sizes[user] * ~self._blank[user]
        return self._partition.examples[start : start + size]

    def gradient(self, weights: ndarray, examples: ndarray, stream: PrivateRandomness) -> ndarray:
        """(dim,) float32: that of the mean loss over one user's `examples`, at flat `weights`."""
        if np.shape(weights) != (self.dim,) or np.ndim(examples) != 1 or not len(examples):
            raise InputError(f"gradient takes {self.dim} weights, and a batch that is not empty.")
        sizes, out = np.array([len(examples)]), torch.empty(1, self.dim, device=self._device)
        user = Group(self._examples, examples, 0 * sizes, sizes, sizes < 0, stream, LocalTraining())
        before = self.flat()
        try:
            self._assign(weights)
            with torch.enable_grad(), self._loop.ready():
                self._loop(user, out)
        finally:
            self._assign(before)
        return out[0].cpu().numpy()

    def _assign(self, flat: ndarray) -> None:
        parts = torch.tensor(flat).split([value.numel() for value in self._weights.values()])
        for value, part in zip(self._weights.values(), parts, strict=True):
            value.data.copy_(part.view(value.shape))

    def in_batches(self, work: Callable[[slice], T], users: int) -> list[T]:
        """Call `work`, which may call `updates`, on slices of at most `batch_users`.

        Where it is safe, each core takes whole batches from gradient to report.
        """
        batches = math.ceil(users / self.batch_users)
        if not self._path.parallel or self._device.type != "cpu":
            step = math.ceil(users / batches)
            return [work(slice(start, start + step)) for start in range(0, users, step)]
        cores = max(1, min(threads.count(), users // _LEAST_SHARE if self._single else users))
        if not self._single:  # long batches, so no core should wait for the last
            batches = cores * math.ceil(batches / cores)
        return one_core_each(work, users, math.ceil(users / max(cores, batches)))

    def updates(
        self, users: ndarray, streams: PrivateRandomness, *, strict: bool = False
    ) -> ndarray:
        """(n, dim) float32 for these users; the thread's next call overwrites it.

        `streams` keys each user's dropout and shuffling. A user without examples gives zeros. So
        does one whose training raises an exception, unless `strict` lets it through.
        """
        own = vars(self._local_to_thread)
        if "buffer" not in own or len(own["buffer"]) < len(users):
            own["buffer"] = torch.empty(len(users), self.dim, device=self._device)
        out = own["buffer"][: len(users)]
        group = self._group(users, streams)

        def write(rows: ndarray) -> None:
            if (np.diff(rows) == 1).all():
                self._path(group[rows], out[rows[0] : rows[-1] + 1])
            else:
                self._path(group[rows], updates := out.new_empty(len(rows), self.dim))
                out[rows] = updates

        if len(holders := np.flatnonzero(group.sizes)):
            rows = np.arange(len(holders))
            parts = runs(rows, 1) if self._alone else self._path.split(group[holders])
            with torch.enable_grad(), self._path.ready():
                for part in parts:
                    list(guarded(write, group, holders[part], strict))
        if len(silent := np.flatnonzero(group.blank | (group.sizes == 0))):
            out[silent] = 0
        return out.cpu().numpy()

    def factored(
        self, users: ndarray, streams: PrivateRandomness, *, strict: bool = False
    ) -> Iterator[tuple[ndarray, Updates | ndarray]]:
        """`updates` for any number of users, in batches: places in `users`, and their updates.

        Every place comes once, in no set order. A batch is in `layout` and holds factors where it
        can, and is plain vectors otherwise. The next batch may overwrite it.
        """
        group, left = self._group(users, streams), np.ones(len(users), bool)
        for path, cut, parts in self._factoring.groups(group):

            def factors(rows: ndarray, path: Together = path, cut: Group = cut) -> Layers:
                return path.factors(cut[rows])

            for part in np.concatenate(parts)[:, None] if self._alone and parts else parts:
                left[part] = False
                for rows, layers in guarded(factors, group, part, strict):
                    if not (real := ~group.blank[rows]).all():
                        rows, layers = rows[real], sums.of_users(layers, real)
                    yield from sums.measured(self.layout, layers, rows) if len(rows) else ()
        if len(rows := np.flatnonzero(group.blank & ~left)):
            yield rows, Updates(self.layout, [[] for _ in self.layout], np.zeros(len(rows)))
        for rows in runs(np.flatnonzero(left), self.batch_users) if left.any() else ():
            yield rows, self.updates(users[rows], streams[rows], strict=strict)

    def on_cores(
        self, work: Callable[[slice], T], users: ndarray, streams: PrivateRandomness
    ) -> list[T]:
        """Call `work`, which may call `factored`, on an even slice of `users` for each core."""
        factoring, count, cores = self._factoring, len(users), 1
        safe = self._path.parallel or factoring.covers(self._group(users, streams))
        if safe and self._device.type == "cpu":
            cores = max(1, min(threads.count(), count // _LEAST_SHARE if self._single else count))
        return one_core_each(work, count, max(1, math.ceil(count / cores)))

    def clipped_sum(
        self, users: ndarray, streams: PrivateRandomness, clip: float, *, strict: bool = False
    ) -> tuple[ndarray, ndarray]:
        """(dim,) float64: the sum of update / max(`clip`, norm) over these users. And their norms.

        No user adds more than length 1, but for float64 rounding. One whose update is not finite
        adds nothing, and has the norm NaN. A core holds one batch and one sum at a time.
        """
        norms = np.zeros(len(users))

        def share(part: slice) -> ndarray:
            total = np.zeros(self.dim)
            for rows, updates in self.factored(users[part], streams[part], strict=strict):
                norms[part][rows] = sums.add_clipped(total, updates, clip)
            return total

        totals = self.on_cores(share, users, streams) or [np.zeros(self.dim)]
        return functools.reduce(operator.iadd, totals), norms

    def gains_from_factors(self, examples: int = 1) -> bool:
        """Whether a mechanism that `takes_factors` would be several times faster than another.

        It is asked of a made-up user with this many examples, so it tells nothing of the data.
        """
        if self.dim < _WIDE or not self._path.parallel:
            return False
        user = made_up_users(self._problem[2], [examples], self._local)
        user = replace(user, held=np.zeros(examples, np.int64))
        found = (p.footprint(cut) for p, cut, parts in self._factoring.groups(user) if parts)
        return next(found, math.inf) < self.dim  # in bytes, so a quarter of the whole update

    @functools.cached_property
    def _factoring(self) -> Factoring:
        return factoring(*self._problem, self._path, self._single)

    def _group(self, users: ndarray, streams: PrivateRandomness) -> Group:
        starts, sizes = self._partition.offsets[users], self._sizes[users]
        held, blank = self._partition.examples, self._blank[users]
        return Group(self._examples, held, starts, sizes, blank, streams, self._local)


def _check_arrays(x: Rows, y: ndarray, task: Task | None, unusable: ndarray | None) -> None:
    if not x.shape or not len(x) or x.dtype.kind not in "fiub":
        raise InputError(f"x must hold examples of numbers, not {x.dtype} of shape {x.shape}.")
    if task is None or isinstance(task, Classification):
        if y.shape != (len(x),) or y.dtype.kind not in "iu":
            raise InputError(f"y must be {len(x)} whole numbers from 0: the class of each example.")
    elif y.shape[:1] != (len(x),) or y.dtype.kind not in "fiub":
        raise InputError(f"y must hold numbers for {len(x)} examples, not {y.dtype} {y.shape}.")
    if unusable is not None and np.shape(unusable) != (len(x),):
        raise InputError(f"unusable must be {len(x)} booleans: one for each example.")


def _classes(x: Rows, count: int) -> Task:
    return Classification(Schema("arrays", list(x.shape[1:]), count))


def _grouped(users: ndarray | None, count: int) -> Partition:
    ids = np.arange(count) if users is None else np.asarray(users)
    if ids.shape != (count,) or ids.dtype.kind not in "iu" or ids.min() < 0:
        raise InputError(f"users must be {count} whole numbers from 0: the user of each example.")
    offsets = np.concatenate([[0], np.cumsum(np.bincount(ids))])
    return Partition(np.argsort(ids, kind="stable"), offsets)
