"""One or more numbers for each example."""

import torch
from numpy import ndarray
from torch import Tensor

from fedsim.tasks.base import Scored, Task


class Regression(Task):
    """Squared error on standardised targets. `rmse` is in the targets' own units.

    With several targets, `rmse` pools their errors, and `r2` is the mean of theirs.
    """

    targets = "numbers"
    objective = "rmse"
    reported = ("rmse", "r2")

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        return (scores.reshape(y.shape) - y).square().mean(dim=1)

    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        errors, spread = (tallies - y).double().square().mean(dim=0), y.double().var(0, False)
        scale = torch.tensor(self.schema.scale, dtype=torch.float64)
        return {
            "rmse": float((errors * scale**2).mean().sqrt()),
            "r2": float((1 - errors / spread).mean()) if spread.all() else None,
        }

    def baseline(self, scored: Scored, name: str) -> float | None:
        return self.metrics(scored.y.mean(dim=0), scored.y).get(name)

    def in_own_units(self, values: Tensor) -> Tensor:
        scale, offset = torch.tensor([self.schema.scale, self.schema.offset], dtype=torch.float64)
        return values.reshape(len(values), -1) * scale + offset

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        values = self.in_own_units(scores).numpy()
        return dict(zip(self.schema.labels, values.T, strict=True))

    def truth(self, y: Tensor) -> dict[str, ndarray]:
        return self.predict(y)
