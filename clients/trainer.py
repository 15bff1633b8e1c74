"""Turns users' examples into their model updates."""

import itertools
import logging
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor, nn

from fedsim.checks import real, whole
from fedsim.clients.per_layer import PerLayerGradients, chain
from fedsim.clients.vectorised import VmapGradients
from fedsim.data import Partition
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.kernels import threads
from fedsim.models.checks import check_model, dimension, has_finite_gradient, probe, trainable
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import Classification, Task

T = TypeVar("T")

_BATCH_BYTES = 2**26
_BATCH_USERS = 300
_LEAST_SHARE = 32  # users that are worth a thread of their own
_PASS_EXAMPLES = 1024

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LocalTraining:
    """A user's SGD in one round: `steps`, or `epochs`, or by default a single step.

    `batch_size=None` takes all of the user's examples. The update is the sum of the steps'
    gradients, which is (start - end) / `lr`.
    """

    steps: int | None = None
    epochs: int | None = None
    batch_size: int | None = None
    lr: float = 0.1
    prox: float = 0.0

    def __post_init__(self) -> None:
        for name in ("steps", "epochs", "batch_size"):
            if getattr(self, name) is not None:
                whole(f"local.{name}", getattr(self, name), 1, 10**6)
        real("local.lr", self.lr, 0, 1e30)
        if self.steps and self.epochs:
            raise InputError("Give local.steps or local.epochs, not both.")

    def batches(self, examples: ndarray, order: np.random.Generator) -> Iterator[ndarray]:
        size = min(self.batch_size or len(examples), len(examples))
        per_epoch = math.ceil(len(examples) / size)
        endless = (
            shuffled[start : start + size]
            for shuffled in map(order.permutation, itertools.repeat(examples))
            for start in range(0, len(examples), size)
        )
        return itertools.islice(
            endless, self.epochs * per_epoch if self.epochs else self.steps or 1
        )


class LocalTrainer:
    """The users of one node, their examples, and a model to train by cross-entropy.

    `x` is float32, or int64 for embeddings; `y` holds classes from 0. `users` gives each example's
    user, counted from 0; by default each example is a user. The trainer overwrites `model`.
    """

    def __init__(
        self,
        model: nn.Module,
        x: ndarray,
        y: ndarray,
        *,
        users: ndarray | Partition | None = None,
        local: LocalTraining | None = None,
        device: str = "cpu",
        task: Task | None = None,
        unusable: ndarray | None = None,
    ) -> None:
        x, y = np.asarray(x), np.asarray(y)
        if y.shape != (len(x),) or y.dtype.kind not in "iu" or not len(y) or y.min() < 0:
            raise InputError(f"y must be {len(x)} whole numbers from 0: the class of each example.")
        self._x = x.astype(np.float32 if x.dtype.kind == "f" else np.int64, copy=False)
        self._y = y.astype(np.int64, copy=False)
        check_model(model, self._x, self._y, task or _classes(x, y))
        self._partition = users if isinstance(users, Partition) else _grouped(users, len(x))
        self._device, self._local = torch.device(device), local or LocalTraining()
        self._model = model.to(self._device).train()
        self.dim, self.users = dimension(model), self._partition.users
        self.batch_users = max(1, min(_BATCH_USERS, _BATCH_BYTES // (4 * self.dim)))
        self._local_to_thread = threading.local()
        self._batched = self._choose_path()
        if not has_finite_gradient(self._model, probe(self._x, 1, self._device)):
            log.warning(
                "The model's gradient on a made-up example is not finite. Users send such "
                "gradients as zero, so the model may learn nothing but noise."
            )

    @property
    def path(self) -> str:
        """How gradients are computed: per_layer, vmap or loop."""
        return self._batched.name if self._batched else "loop"

    @property
    def model(self) -> nn.Module:
        return self._model

    def _choose_path(self) -> PerLayerGradients | VmapGradients | None:
        one_step = (self._local.steps or self._local.epochs or 1) == 1
        if not one_step or (np.diff(self._partition.offsets) != 1).any():
            return None
        if (layers := chain(self._model)) is not None:
            return PerLayerGradients(self._model, layers)
        count = min(2, self.batch_users)
        labels = torch.zeros(count, dtype=torch.long, device=self._device)
        try:
            with warnings.catch_warnings(action="ignore"):
                gradients = VmapGradients(self._model)
                examples = probe(self._x, count, self._device)
                gradients(examples, labels, PrivateRandomness.fresh(count), self._buffer(count))
        except (RuntimeError, TypeError) as error:
            cause = str(error).split(". ")[0]
            log.info("This model runs one user at a time, which is slower. %s.", cause)
            return None
        return gradients

    def load(self, weights: Mapping[str, Tensor]) -> None:
        self._model.load_state_dict(weights, strict=False)

    def _buffer(self, rows: int) -> Tensor:
        own = vars(self._local_to_thread)
        if len(own.get("buffer", ())) < rows:
            own["buffer"] = torch.empty(rows, self.dim, device=self._device)
        return own["buffer"][:rows]

    def in_batches(self, work: Callable[[slice], T], users: int) -> list[T]:
        """Call `work`, which may call `updates`, on slices of at most `batch_users`.

        Where it is safe, each core takes whole batches from gradient to report. Their data then
        stays in its cache, and torch's threads have nothing to wait for.
        """
        parallel = self.path == "per_layer" and self._device.type == "cpu"
        cores = min(threads.count(), users // _LEAST_SHARE) if parallel else 1
        step = math.ceil(users / max(cores, math.ceil(users / self.batch_users)))
        if not parallel:
            return [work(slice(start, start + step)) for start in range(0, users, step)]
        caller, caller_threads, narrowed = threading.current_thread(), torch.get_num_threads(), []

        def on_one_core(rows: slice) -> T:
            if threading.current_thread() is not caller and torch.get_num_threads() != 1:
                torch.set_num_threads(1)
                narrowed.append(True)
            return work(rows)

        done = list(threads.each(on_one_core, users, step))
        if narrowed:  # torch hands the latest setting to new threads
            torch.set_num_threads(caller_threads)
        return done

    def updates(
        self, users: ndarray, streams: PrivateRandomness, *, strict: bool = False
    ) -> ndarray:
        """(n, dim) float32 for these users; the thread's next call overwrites it.

        `streams` keys each user's dropout and shuffling. A user without examples gives zeros.
        """
        out = self._buffer(len(users))
        if self._batched:
            examples = self._partition.examples[self._partition.offsets[users]]
            self._batched(*self._examples(examples), streams, out)
        else:
            seeds = streams.seeds("local training").view(np.uint64)[:, 0].tolist()
            with torch.random.fork_rng(devices=[]):
                for user, seed, row in zip(users, seeds, out, strict=True):
                    self._train(self._partition.of(user), seed, row)
        return out.cpu().numpy()

    def _examples(self, indices: ndarray) -> tuple[Tensor, Tensor]:
        x, y = torch.from_numpy(self._x[indices]), torch.from_numpy(self._y[indices])
        return x.to(self._device), y.to(self._device)

    def _train(self, examples: ndarray, seed: int, update: Tensor) -> None:
        update.zero_()
        if not len(examples):
            return
        (torch.default_generator if self._device.type == "cpu" else torch).manual_seed(seed)
        weights = list(trainable(self._model).values())
        sums = update.split([weight.numel() for weight in weights])
        start: list[Tensor] = []
        for step, batch in enumerate(self._local.batches(examples, np.random.default_rng(seed))):
            if step:
                start = start or [weight.detach().clone() for weight in weights]
                for weight, first, total in zip(weights, start, sums, strict=True):
                    torch.sub(first, total.view(first.shape), alpha=self._local.lr, out=weight.data)
            for at in range(0, len(batch), _PASS_EXAMPLES):
                x, y = self._examples(batch[at : at + _PASS_EXAMPLES])
                loss = F.cross_entropy(self._model(x), y, reduction="sum") / len(batch)
                gradients = torch.autograd.grad(loss, weights, materialize_grads=True)
                for total, gradient in zip(sums, gradients, strict=True):
                    total += gradient.to_dense().reshape(-1)
        for weight, first in zip(weights, start, strict=False):
            weight.data.copy_(first)


def _classes(x: ndarray, y: ndarray) -> Task:
    return Classification(Schema("arrays", list(x.shape[1:]), int(y.max()) + 1))


def _grouped(users: ndarray | None, count: int) -> Partition:
    ids = np.arange(count) if users is None else np.asarray(users)
    if ids.shape != (count,) or ids.dtype.kind not in "iu" or ids.min() < 0:
        raise InputError(f"users must be {count} whole numbers from 0: the user of each example.")
    offsets = np.concatenate([[0], np.cumsum(np.bincount(ids))])
    return Partition(np.argsort(ids, kind="stable"), offsets)
