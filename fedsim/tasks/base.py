"""What every task offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.data.rows import Rows
from fedsim.data.schema import Schema, Targets

_BATCH_EXAMPLES, _BATCH_SCORES = 500, 2**24
_KEPT_SCORES = 2**26
# Of the metrics that the tasks have: 1 if more is better, and -1 if less is.
_BETTER = {"loss": -1, "rmse": -1, "perplexity": -1, "accuracy": 1, "balanced_accuracy": 1, "f1": 1}


@dataclass(frozen=True)
class Scored:
    """A model's answers to a test set, a row for each example. Index it for a part of them."""

    y: Tensor
    losses: Tensor
    tallies: Tensor
    scores: Tensor | None  # unless there are too many to keep

    def __getitem__(self, rows: ndarray) -> "Scored":
        index = torch.from_numpy(rows)
        scores = None if self.scores is None else self.scores[index]
        return Scored(self.y[index], self.losses[index], self.tallies[index], scores)


class Task(ABC):
    """What is learned: a loss for each example, and the metrics. It keeps no state between calls.

    `scores` is a model's output for the examples of `y`. It may lack its axes of length one.
    """

    targets: ClassVar[Targets]
    objective: str  # the metric that a search optimises, and that a run shows as it goes
    reported: tuple[str, ...] = ()  # what `metrics` gives
    further: tuple[str, ...] = ()  # metrics that take longer, and so are for the final model
    tracked: tuple[str, ...] = ()  # those of them that every evaluation has
    class_weights: Tensor | None = None  # at most 1; they scale the loss, and a user's clip
    has_own_code = False
    jackknife_blocks = 100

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

    def further_metrics(self, scored: Scored, names: Collection[str]) -> dict[str, float | None]:
        """Those of `further` that are in `names`."""
        return {}

    @abstractmethod
    def baseline(self, scored: Scored, name: str) -> float | None:
        """The metric `name` for the best constant guess, which knows the test set's labels."""

    def better(self, name: str) -> int:
        """1 if more of a metric is better, -1 if less is, and 0 if that is not known."""
        return _BETTER.get(name, 0)

    def trials(self, scored: Scored) -> dict[str, float]:
        """For the metrics that are shares: of how many independent trials, in effect."""
        return {}

    def positive_label(self) -> str | None:
        """The class that recall and its kin are about, if they are about one."""
        return None

    @abstractmethod
    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        """Named columns of n answers each, in the data's own labels and units."""

    def probabilities(self, scores: Tensor) -> dict[str, ndarray]:
        """`probability_NAME` for each class or label, if the task has such."""
        return {}

    def truth(self, y: Tensor) -> dict[str, ndarray]:
        """The right answers, in the columns and units of `predict`."""
        return {}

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

    def score(self, model: nn.Module, x: Rows, y: ndarray) -> Scored:
        """Leaves the model in eval mode."""
        device, step = next(model.parameters()).device, self.batch_size()
        losses, tallies, kept = [], [], []
        model.eval()
        with torch.no_grad():
            for start in range(0, len(x), step):
                scores = model(torch.tensor(x[start : start + step], device=device))
                targets = torch.tensor(y[start : start + step], device=device)
                losses.append(self.loss(scores, targets).cpu())
                tallies.append(self.tally(scores, targets).cpu())
                if self.keeps(scores.numel() * len(x) // len(targets)):
                    kept.append(scores.reshape(len(targets), -1).cpu())
        scores = torch.cat(kept) if len(kept) == len(losses) else None
        return Scored(torch.tensor(y), torch.cat(losses), torch.cat(tallies), scores)

    def keeps(self, scores: int) -> bool:
        """Whether to keep a test set's scores, if there are this many."""
        return scores <= _KEPT_SCORES

    def measure(self, scored: Scored, further: Collection[str]) -> dict[str, float | None]:
        """The metrics, these `further` ones, and the mean `loss`."""
        found = self.metrics(scored.tallies, scored.y)
        if lacking := [name for name in further if name not in found]:
            found |= self.further_metrics(scored, lacking)
        return found | {"loss": float(scored.losses.sum(dtype=torch.float64)) / len(scored.y)}

    def evaluate(self, model: nn.Module, x: Rows, y: ndarray) -> dict[str, float | None]:
        """The metrics that every evaluation has."""
        return self.measure(self.score(model, x, y), self.tracked)


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
