"""One class for each example."""

from collections.abc import Collection

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from fedsim.tasks import class_metrics
from fedsim.tasks.base import Scored, Task, squeezed


class Classification(Task):
    """Cross-entropy. A model may score more classes than the data has."""

    targets = "classes"
    objective = "accuracy"
    reported = ("accuracy",)
    further = class_metrics.NAMES
    positive: int | None = None  # of two classes, the one that recall and its kin are about

    def fits(self, shape: tuple[int, ...]) -> bool:
        size, *more = squeezed(shape) or (1,)
        return not more and size >= self.schema.outputs

    def weighted(self, losses: Tensor, y: Tensor) -> Tensor:
        return losses if self.class_weights is None else losses * self.class_weights.to(y.device)[y]

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        return self.weighted(F.cross_entropy(scores.reshape(len(y), -1), y, reduction="none"), y)

    def tally(self, scores: Tensor, y: Tensor) -> Tensor:
        return scores.reshape(len(y), -1).argmax(dim=1)

    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        return {"accuracy": int((tallies == y).sum()) / len(y)}

    def further_metrics(self, scored: Scored, names: Collection[str]) -> dict[str, float | None]:
        odds = None if scored.scores is None else _log_odds(scored.scores)
        y, said = scored.y.numpy(), scored.tallies.numpy()
        return class_metrics.measure(names, y, said, odds, self.positive)

    def baseline(self, scored: Scored, name: str) -> float | None:
        counts = scored.y.unique(return_counts=True)[1]
        found = {
            "accuracy": int(counts.max()) / len(scored.y),
            "balanced_accuracy": 1 / len(counts),
        }
        return (found | {"auc": 0.5}).get(name)

    def trials(self, scored: Scored) -> dict[str, float]:
        return class_metrics.trials(scored.y.numpy(), scored.tallies.numpy(), self.positive)

    def positive_label(self) -> str | None:
        return None if self.positive is None else self._names([self.positive])[0]

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        chance, best = scores.reshape(len(scores), -1).softmax(dim=1).max(dim=1)
        return {**self.truth(best), "probability": chance.numpy()}

    def probabilities(self, scores: Tensor) -> dict[str, ndarray]:
        chances = scores.reshape(len(scores), -1).softmax(dim=1).numpy().T
        names = self._names(list(range(len(chances))))
        return {f"probability_{name}": each for name, each in zip(names, chances, strict=True)}

    def truth(self, y: Tensor) -> dict[str, ndarray]:
        return {"label": self._names(y.tolist())}

    def _names(self, classes: list[int]) -> ndarray:
        names = self.schema.labels
        return np.array([names[c] if c < len(names) else str(c) for c in classes], object)


def balanced_weights(y: ndarray, classes: int) -> Tensor:
    """Inversely as the classes' counts in `y`, and 1 for the rarest and for any that `y` lacks."""
    counts = np.bincount(y, minlength=classes)
    rarest = counts[counts > 0].min()
    return torch.tensor(rarest / np.maximum(counts, rarest), dtype=torch.float32)


def _log_odds(scores: Tensor) -> ndarray:
    """Unlike probabilities, these do not round to a tie where the model is sure."""
    scores = scores.double()
    best, place = scores.max(dim=1, keepdim=True)
    logs = scores.log_softmax(dim=1)
    odds = logs - (-logs.exp()).log1p()
    others = scores.scatter(1, place, -torch.inf).logsumexp(dim=1, keepdim=True)
    return odds.scatter(1, place, best - others).numpy()
