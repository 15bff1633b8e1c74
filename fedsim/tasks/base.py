"""What every task offers."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.data.rows import Rows
from fedsim.data.schema import Schema, Targets

_BATCH_EXAMPLES, _BATCH_SCORES = 500, 2**24


class Task(ABC):
    """What is learned: a loss for each example, and the metrics. It keeps no state between calls.

    `scores` is a model's output for the examples of `y`. It may lack its axes of length one.
    """

    targets: ClassVar[Targets]
    objective: str  # the metric that a search optimises, and that a run shows as it goes

    def __init__(self, schema: Schema) -> None:
        self.schema = schema

    def shape(self) -> tuple[int, ...] | None:
        """Of the scores of one example, or None if only `loss` can tell."""
        return (self.schema.outputs,)

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether one example's scores may have this shape."""
        wanted = self.shape()
        return wanted is None or squeezed(shape) == squeezed(wanted)

    @abstractmethod
    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        """(n,), where entry i depends on example i alone. It must work under `torch.func.vmap`."""

    def tally(self, scores: Tensor, y: Tensor) -> Tensor:
        """(n, ...): what `metrics` needs of the scores, which may be too many to keep."""
        return scores.reshape(len(y), -1)

    @abstractmethod
    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        """Over a whole test set."""

    @abstractmethod
    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        """Named columns of n answers each, in the data's own labels and units."""

    def in_own_units(self, values: Tensor) -> Tensor:
        """Scores or targets as the data had them."""
        return values

    def made_up(self, y: ndarray, count: int) -> Tensor:
        """Valid targets for `count` examples. Of `y`, only the type and a row's shape are used."""
        values = torch.arange(count * math.prod(y.shape[1:])).view(count, *y.shape[1:])
        if y.dtype.kind == "f":
            return (values % 3 == 0).float()
        return values % max(1, self.schema.outputs)

    def batch_size(self) -> int:
        """How many examples to score at once."""
        return max(1, min(_BATCH_EXAMPLES, _BATCH_SCORES // math.prod(self.shape() or ())))

    def evaluate(self, model: nn.Module, x: Rows, y: ndarray) -> dict[str, float | None]:
        """The metrics and the mean `loss`. Leaves the model in eval mode."""
        device, step = next(model.parameters()).device, self.batch_size()
        tallies, loss = [], 0.0
        model.eval()
        with torch.no_grad():
            for start in range(0, len(x), step):
                scores = model(torch.tensor(x[start : start + step], device=device))
                targets = torch.tensor(y[start : start + step], device=device)
                loss += float(self.loss(scores, targets).sum(dtype=torch.float64))
                tallies.append(self.tally(scores, targets).cpu())
        return {**self.metrics(torch.cat(tallies), torch.tensor(y)), "loss": loss / len(x)}


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
