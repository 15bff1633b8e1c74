"""One class for each example."""

import numpy as np
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from fedsim.tasks.base import Task, squeezed


class Classification(Task):
    """Cross-entropy. A model may score more classes than the data has."""

    targets = "classes"
    objective = "accuracy"

    def fits(self, shape: tuple[int, ...]) -> bool:
        size, *more = squeezed(shape) or (1,)
        return not more and size >= self.schema.outputs

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(scores.reshape(len(y), -1), y, reduction="none")

    def tally(self, scores: Tensor, y: Tensor) -> Tensor:
        return scores.reshape(len(y), -1).argmax(dim=1)

    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        return {"accuracy": int((tallies == y).sum()) / len(y)}

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        chance, best = scores.reshape(len(scores), -1).softmax(dim=1).max(dim=1)
        names = self.schema.labels
        labels = [names[index] if index < len(names) else str(index) for index in best.tolist()]
        return {"label": np.array(labels, object), "probability": chance.numpy()}
