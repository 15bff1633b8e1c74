"""Language modelling: the token that follows each place of a sequence."""

import math

import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from fedsim.data.schema import IGNORED
from fedsim.tasks.base import Scored, Task, squeezed


class NextToken(Task):
    """A sequence's loss is the mean over its tokens. The metrics weigh all test tokens alike."""

    targets = "tokens"
    objective = "perplexity"
    reported = ("perplexity", "accuracy")

    def shape(self) -> tuple[int, ...]:
        return (*self.schema.shape, self.schema.outputs)

    def fits(self, shape: tuple[int, ...]) -> bool:
        *places, size = shape or (0,)
        return squeezed(tuple(places)) == squeezed(self.shape()[:-1]) and size >= self.shape()[-1]

    def _surprise(self, scores: Tensor, y: Tensor) -> Tensor:
        flat = scores.reshape(y.numel(), -1)
        each = F.cross_entropy(flat, y.reshape(-1), ignore_index=IGNORED, reduction="none")
        return each.view(y.shape).sum(dim=1)

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        return self._surprise(scores, y) / (y != IGNORED).sum(dim=1).clamp(min=1)

    def tally(self, scores: Tensor, y: Tensor) -> Tensor:
        right = (scores.reshape(*y.shape, -1).argmax(dim=2) == y).sum(dim=1)
        return torch.stack([self._surprise(scores, y), right], dim=1)

    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        surprise, right = (tallies.double().sum(dim=0) / (y != IGNORED).sum()).tolist()
        return {"perplexity": math.exp(surprise) if surprise < 700 else math.inf, "accuracy": right}

    def keeps(self, scores: int) -> bool:
        return False

    def baseline(self, scored: Scored, name: str) -> float | None:
        """The best constant gives each token its share of the test set."""
        counts = scored.y[scored.y != IGNORED].unique(return_counts=True)[1].double()
        shares = counts / counts.sum()
        entropy = float(-(shares * shares.log()).sum())
        return {"perplexity": math.exp(entropy), "accuracy": max(shares.tolist(), default=0)}.get(
            name
        )

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        """`scores` are those of the last place of each text."""
        chance, best = scores.softmax(dim=1).max(dim=1)
        return {"token": best.numpy(), "probability": chance.numpy()}
