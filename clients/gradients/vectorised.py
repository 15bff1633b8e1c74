"""Per-example gradients of any deterministic model, through `torch.func.vmap`."""

import torch
from torch import Tensor

from fedsim.clients.gradients.base import Group, Path
from fedsim.models.state import State
from fedsim.models.weights import trainable


class Vectorised(Path):
    """The model sees a batch of one example, so examples cannot mix whatever it does."""

    name = "vmap"

    def __call__(self, users: Group, out: Tensor) -> None:
        weights = {name: value.detach() for name, value in trainable(self.model).items()}

        def loss(weights: dict[str, Tensor], example: Tensor, label: Tensor) -> Tensor:
            scores = torch.func.functional_call(self.model, weights, (example[None],))
            return self._task.loss(scores, label[None])[0]

        x, y = users.examples[users.firsts()]
        # Even `functional_call` itself leaves its own tensors in a reused layer.
        with State(self.model, self._task, complete=True):
            gradients = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0, 0))(weights, x, y)
        torch.cat([gradients[name].reshape(len(x), -1) for name in weights], dim=1, out=out)
