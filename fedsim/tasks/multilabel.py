"""Any number of labels for each example."""

import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from fedsim.tasks.base import Task


class Multilabel(Task):
    """Binary cross-entropy, summed over labels. `f1` is the micro average, at probability ½."""

    targets = "flags"
    objective = "f1"

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        each = F.binary_cross_entropy_with_logits(scores.reshape(y.shape), y, reduction="none")
        return each.sum(dim=1)

    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        said, true = tallies > 0, y > 0.5
        total = int(said.sum() + true.sum())
        return {"f1": 2 * int((said & true).sum()) / total if total else 1.0}

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        flags = (scores.reshape(len(scores), -1) > 0).long().numpy()
        return dict(zip(self.schema.labels, flags.T, strict=True))
