"""Shows from traces that a model treats its examples one by one."""

import torch
from torch import Tensor, nn

from fedsim.clients.gradients.base import UnprovenError
from fedsim.clients.gradients.replay import Replay
from fedsim.clients.gradients.trace import Trace, address, record
from fedsim.models.checks import trainable
from fedsim.models.state import State, seeded


def checked_replay(model: nn.Module, examples: Tensor) -> Replay:
    """The model's replay. `examples` are four made-up ones.

    A replay keeps examples apart whatever the model does. What is shown here is that the model does
    so too, so that the two are the same function.
    """

    def traced(rows: list[int]) -> tuple[Trace, Tensor]:
        with State(model), seeded(0, examples.device):
            return record(model, examples[rows])

    (one, _), (many, scores) = traced([0]), traced([0, 1, 2])
    if list(map(id, one.outside.values())) != list(map(id, many.outside.values())):
        raise UnprovenError("makes tensors where a trace cannot follow")
    weights = trainable(model).values()
    known, theirs = set(map(id, weights)), set(map(address, weights))
    if any(id(each) not in known and address(each) in theirs for each in one.outside.values()):
        raise UnprovenError("keeps a view of one of its parameters")
    if [name for name, _ in one.calls] != [name for name, _ in many.calls]:
        raise UnprovenError("does other things for one example than for several")
    for (name, alone), (_, together) in zip(one.calls, many.calls, strict=True):
        if together != 3 * alone:
            raise UnprovenError(f"mixes the examples of a batch in {name}")
    if not torch.allclose(traced([3, 1, 2])[1][1:], scores[1:], 0, 0, equal_nan=True):
        raise UnprovenError("mixes the examples of a batch")
    return Replay(one, many, scores.shape[1:])
