"""The steps that a user takes in one round."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from fedsim.checks import real, whole
from fedsim.errors import InputError


@dataclass(frozen=True)
class LocalTraining:
    """A user's SGD in one round: `steps`, or `epochs`, or by default a single step.

    `batch_size=None` takes all of the user's examples. `prox` adds FedProx's term, `prox` / 2
    times the squared distance from the round's model, to the loss. The update is the sum of the
    steps' gradients, which is (start - end) / `lr`.
    """

    steps: int | None = None
    epochs: int | None = None
    batch_size: int | None = None
    lr: float = 0.1
    prox: float = 0.0

    def __post_init__(self) -> None:
        for name in ("steps", "epochs", "batch_size"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(f"local.{name}", value, 1, 10**6))
        object.__setattr__(self, "lr", real("local.lr", self.lr, 0, 1e30))
        object.__setattr__(self, "prox", real("local.prox", self.prox, 0, 1e6))
        if self.steps and self.epochs:
            raise InputError("Give local.steps or local.epochs, not both.")

    def step_count(self, examples: int) -> int:
        """Of a user who holds this many examples, at least one."""
        if self.epochs:
            return self.epochs * math.ceil(examples / (self.batch_size or examples))
        return self.steps or 1

    def batches(self, examples: ndarray, order: np.random.Generator) -> Iterator[ndarray]:
        size = min(self.batch_size or len(examples), len(examples))
        endless = (
            shuffled[start : start + size]
            for shuffled in map(order.permutation, itertools.repeat(examples))
            for start in range(0, len(examples), size)
        )
        return itertools.islice(endless, self.step_count(len(examples)))
