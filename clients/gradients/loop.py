"""One user at a time, by plain autograd. It runs any model, and is the other paths' oracle."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fedsim.clients.gradients.base import Group, Path, runs
from fedsim.models.state import State, seeded


class Loop(Path):
    """Every user meets the model as the first did: all that it changed is put back."""

    name = "loop"

    @contextlib.contextmanager
    def ready(self) -> Iterator[None]:
        with State(self.model, self._task, complete=True) as self._state:
            yield

    def split(self, users: Group) -> list[ndarray]:
        return runs(np.arange(len(users)), 1)

    def __call__(self, users: Group, out: Tensor) -> None:
        for user, seed in enumerate(users.seeds()):
            with seeded(seed, out.device):
                try:
                    self._state.reseed(seed)
                    self._train(users[user : user + 1], out[user].zero_())
                finally:
                    self._state.restore()

    def _train(self, user: Group, update: Tensor) -> None:
        for each in self._passes(user, update[None], self.most):
            if each.weights is not None:
                own = self._by_parameter(each.weights[0])
                torch._foreach_copy_([weight.data for weight in self._weights], own)
            x, y = user.examples[each.parts[0]]
            loss = self._task.loss(self.model(x), y).sum() / each.sizes[0]
            gradients = torch.autograd.grad(loss, self._weights, materialize_grads=True)
            for total, gradient in zip(self._by_parameter(update), gradients, strict=True):
                total += gradient.detach().to_dense()  # torch 2.6 gives zeros that require grad
