"""The model as nodes get it: what trains in every round, and the rest once."""

from functools import cached_property

from flwr.app import Array, ArrayRecord
from torch import nn

from fedsim.models import weights
from fedsim.models.checks import trainable


class Broadcast:
    """Valid while the model's fixed weights stay as they are."""

    def __init__(self, model: nn.Module) -> None:
        self._model, self._fixed = model, weights.fixed(model)
        self.digest = weights.digest(self._fixed)
        self.trained_bytes = sum(value.nbytes for value in trainable(model).values())
        self.fixed_bytes = sum(value.nbytes for value in self._fixed.values())

    @cached_property
    def _fixed_arrays(self) -> dict[str, Array]:
        return {name: Array(value) for name, value in self._fixed.items()}

    def trained(self) -> ArrayRecord:
        return ArrayRecord({n: Array(v.detach()) for n, v in trainable(self._model).items()})

    def whole(self) -> ArrayRecord:
        fixed, state = self._fixed_arrays, self._model.state_dict()
        return ArrayRecord({n: fixed[n] if n in fixed else Array(v) for n, v in state.items()})
