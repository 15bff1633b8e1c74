"""The federations that are timed, on made-up examples: speed does not depend on their values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor, nn

from fedsim.models.networks import paper_cnn

CLASSES = 10
_MNIST, _WIDTH, _TOKENS = (1, 28, 28), 784, 102_400


@dataclass(frozen=True)
class Case:
    """Every user takes part in every round, and trains for one epoch."""

    network: Callable[[], nn.Module]
    shape: tuple[int, ...]
    users: int = 600
    each: int = 1  # examples of a user
    batch_size: int | None = None
    tokens: int | None = None

    def examples(self) -> tuple[ndarray, ndarray]:
        """User by user."""
        generator, shape = np.random.default_rng(0), (self.users * self.each, *self.shape)
        y = generator.integers(0, CLASSES, shape[0])
        if self.tokens:
            return generator.integers(0, self.tokens, shape), y
        return generator.standard_normal(shape, np.float32), y


def paper() -> nn.Module:
    return paper_cnn(_MNIST, CLASSES)


class OwnForward(nn.Module):
    """The paper's network, as people write it."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 16, 8, 2, 2), nn.Conv2d(16, 32, 4, 2)
        self.hidden, self.head = nn.Linear(512, 32), nn.Linear(32, CLASSES)

    def forward(self, x: Tensor) -> Tensor:
        x = F.avg_pool2d(torch.tanh(self.first(x)), 2, 1)
        x = F.avg_pool2d(torch.tanh(self.second(x)), 2, 1)
        return torch.tanh(self.head(torch.tanh(self.hidden(x.reshape(x.size(0), -1)))))


def cifar() -> nn.Module:
    """The shape of the network in pfl's CIFAR-10 benchmark: 1,626,442 parameters."""
    return nn.Sequential(
        *(nn.Conv2d(3, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Dropout(0.25), nn.Flatten(), nn.Linear(12544, 128), nn.ReLU()),
        *(nn.Dropout(0.5), nn.Linear(128, CLASSES)),
    )


def head() -> nn.Module:
    return nn.Linear(_WIDTH, CLASSES)


def on_embeddings() -> nn.Sequential:
    """80 million frozen parameters that take no time to run, so any cost of holding them shows."""
    backbone = nn.Sequential(nn.Embedding(_TOKENS, _WIDTH), nn.Flatten())
    return nn.Sequential(backbone.requires_grad_(False), head())


def on_layers() -> nn.Sequential:
    """80 million frozen parameters, all of which every example meets."""
    layers = nn.Linear(_WIDTH, 8192), nn.Linear(8192, 8192), nn.Linear(8192, _WIDTH)
    backbone = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    return nn.Sequential(backbone.requires_grad_(False), head())


CASES = {
    "paper": Case(paper, _MNIST),
    "60 of 50": Case(paper, _MNIST, 60, 50, 10),
    "600 of 5": Case(paper, _MNIST, 600, 5, 10),
    "cifar": Case(cifar, (3, 32, 32), 50, 50, 10),
    "own forward": Case(OwnForward, _MNIST),
    "head": Case(head, (_WIDTH,)),
    "frozen embeddings": Case(on_embeddings, (1,), tokens=_TOKENS),
    "frozen layers": Case(on_layers, (_WIDTH,)),
}
