"""The federations that are timed, on made-up examples: speed does not depend on their values."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_MNIST, _WIDTH, _TOKENS = (1, 28, 28), 784, 102_400


@dataclass(frozen=True)
class Case:
    """Every user takes part in every round, and trains for one epoch in batches of 10."""

    network: Callable[[], nn.Module]
    shape: tuple[int, ...]
    users: int = 600
    each: int = 1  # examples of a user
    tokens: int | None = None
    classes: int = 10

    def examples(self, count: int | None = None) -> tuple[Tensor, Tensor]:
        """All users' in turn, or `count` others."""
        shape = (count or self.users * self.each, *self.shape)
        generator = torch.Generator().manual_seed(count or 0)
        y = torch.arange(shape[0]) % self.classes
        if self.tokens:
            return torch.randint(self.tokens, shape, generator=generator), y
        return torch.randn(shape, generator=generator), y


def paper() -> nn.Module:
    from fedsim.models.networks import paper_cnn

    return paper_cnn(_MNIST, 10)


class OwnForward(nn.Module):
    """The paper's network, as people write it."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 16, 8, 2, 2), nn.Conv2d(16, 32, 4, 2)
        self.hidden, self.head = nn.Linear(512, 32), nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = F.avg_pool2d(torch.tanh(self.first(x)), 2, 1)
        x = F.avg_pool2d(torch.tanh(self.second(x)), 2, 1)
        return torch.tanh(self.head(torch.tanh(self.hidden(x.reshape(x.size(0), -1)))))


def cifar() -> nn.Module:
    """The shape of the network in pfl's CIFAR-10 benchmark: 1,626,442 parameters."""
    return nn.Sequential(
        *(nn.Conv2d(3, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Dropout(0.25), nn.Flatten(), nn.Linear(12544, 128), nn.ReLU()),
        *(nn.Dropout(0.5), nn.Linear(128, 10)),
    )


def mlp(*widths: int) -> nn.Sequential:
    layers = [(nn.Linear(*pair), nn.ReLU()) for pair in pairwise(widths)]
    return nn.Sequential(*(layer for pair in layers for layer in pair))[:-1]


def head_on(*frozen: nn.Module) -> nn.Module:
    return nn.Sequential(nn.Sequential(*frozen).requires_grad_(False), nn.Linear(_WIDTH, 10))


CASES = {
    "the paper's network": Case(paper, _MNIST),
    "6,000 users": Case(paper, _MNIST, 6_000),
    "60,000 users": Case(paper, _MNIST, 60_000),
    "60 users of 50": Case(paper, _MNIST, 60, 50),
    "600 users of 5": Case(paper, _MNIST, 600, 5),
    "pfl's CIFAR-10 network": Case(cifar, (3, 32, 32), 50, 50),
    "its own forward": Case(OwnForward, _MNIST),
    "the head alone": Case(lambda: mlp(_WIDTH, 10), (_WIDTH,)),
    # Both hold 80 million frozen weights. These take no time to run, so any cost of holding shows.
    "frozen embeddings": Case(
        lambda: head_on(nn.Embedding(_TOKENS, _WIDTH), nn.Flatten()), (1,), tokens=_TOKENS
    ),
    "frozen layers": Case(lambda: head_on(mlp(_WIDTH, 8192, 8192, _WIDTH)), (_WIDTH,)),
}
