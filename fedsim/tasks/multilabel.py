"""Any number of labels for each example."""

import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from fedsim.tasks.base import Scored, Task


class Multilabel(Task):
    """Binary cross-entropy, summed over labels. `f1` is the micro average, at probability ½."""

    targets = "flags"
    objective = "f1"
    reported = ("f1",)

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        each = F.binary_cross_entropy_with_logits(scores.reshape(y.shape), y, reduction="none")
        return each.sum(dim=1)

    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        said, true = tallies > 0, y > 0.5
        total = int(said.sum() + true.sum())
        return {"f1": 2 * int((said & true).sum()) / total if total else 1.0}

    def baseline(self, scored: Scored, name: str) -> float | None:
        """The best constant says the commonest labels, up to some number of them."""
        hits = (scored.y > 0.5).sum(dim=0).sort(descending=True).values.cumsum(dim=0).double()
        said = len(scored.y) * torch.arange(1, len(hits) + 1)
        best = float((2 * hits / (said + hits[-1])).max()) if hits[-1] else 1.0
        return best if name == "f1" else None

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        return self.truth(scores.reshape(len(scores), -1) > 0)

    def probabilities(self, scores: Tensor) -> dict[str, ndarray]:
        chances = scores.reshape(len(scores), -1).sigmoid().numpy()
        names = (f"probability_{name}" for name in self.schema.labels)
        return dict(zip(names, chances.T, strict=True))

    def truth(self, y: Tensor) -> dict[str, ndarray]:
        return dict(zip(self.schema.labels, (y > 0.5).long().numpy().T, strict=True))
