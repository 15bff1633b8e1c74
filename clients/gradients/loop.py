"""One user at a time, by plain autograd. It runs any model, and is the other paths' oracle."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.clients.gradients.base import Group, Path, one_each
from fedsim.models.checks import trainable
from fedsim.models.state import State, seeded
from fedsim.tasks import Task

PASS_EXAMPLES = 1024


class Loop(Path):
    """Every user meets the model as the first did: all that it changed is put back."""

    name = "loop"

    def __init__(self, model: nn.Module, task: Task) -> None:
        self.most = PASS_EXAMPLES  # in one pass
        self._model, self._task = model, task
        self._weights = list(trainable(model).values())

    @contextlib.contextmanager
    def ready(self) -> Iterator[None]:
        self._start = [weight.detach().clone() for weight in self._weights]
        try:
            with State(self._model, self._task, complete=True) as self._state:
                yield
        finally:
            del self._start

    def split(self, users: Group) -> list[ndarray]:
        return one_each(users)

    def __call__(self, users: Group, out: Tensor) -> None:
        for user, seed in enumerate(users.seeds()):
            with seeded(seed, out.device):
                try:
                    self._state.reseed(seed)
                    self._train(users, user, seed, out[user].zero_())
                finally:
                    self._state.restore()

    def _train(self, users: Group, user: int, seed: int, update: Tensor) -> None:
        local, weights = users.local, self._weights
        sums = update.split([weight.numel() for weight in weights])
        for step, batch in enumerate(local.batches(users.of(user), np.random.default_rng(seed))):
            if step:
                for weight, first, total in zip(weights, self._start, sums, strict=True):
                    torch.sub(first, total.view(first.shape), alpha=local.lr, out=weight.data)
                if local.prox:
                    update *= local.kept
            for at in range(0, len(batch), self.most):
                x, y = users.examples[batch[at : at + self.most]]
                loss = self._task.loss(self._model(x), y).sum() / len(batch)
                gradients = torch.autograd.grad(loss, weights, materialize_grads=True)
                for total, gradient in zip(sums, gradients, strict=True):
                    total += gradient.to_dense().reshape(-1)
