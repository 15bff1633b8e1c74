"""The federations that are timed, on made-up examples: speed does not depend on their values."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from . import networks
from .networks import MeanOfEmbeddings, head_on, mlp, paper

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
            return torch.randint(1, self.tokens, shape, generator=generator), y
        return torch.randn(shape, generator=generator), y


def _layers(*widths: int, users: int = 256) -> Case:
    return Case(lambda: mlp(*widths), widths[:1], users, classes=widths[-1])


def _text(network: Callable[[], nn.Module], tokens: int, length: int = 32) -> Case:
    return Case(network, (length,), 256, tokens=tokens, classes=4)


_MLP = _layers(784, 1024, 512, 4)
_EMBEDDING = _text(lambda: MeanOfEmbeddings(10_000, 64), 10_000)

CASES = {
    "the paper's network": Case(paper, _MNIST),
    "6,000 users": Case(paper, _MNIST, 6_000),
    "60,000 users": Case(paper, _MNIST, 60_000),
    "60 users of 50": Case(paper, _MNIST, 60, 50),
    "600 users of 5": Case(paper, _MNIST, 600, 5),
    "pfl's CIFAR-10 network": Case(networks.cifar, (3, 32, 32), 50, 50),
    "its own forward": Case(networks.OwnForward, _MNIST),
    "the head alone": _layers(_WIDTH, 10, users=600),
    # Both hold 80 million frozen weights. These take no time to run, so any cost of holding shows.
    "frozen embeddings": Case(
        lambda: head_on(nn.Embedding(_TOKENS, _WIDTH), nn.Flatten()), (1,), tokens=_TOKENS
    ),
    "frozen layers": Case(lambda: head_on(mlp(_WIDTH, 8192, 8192, _WIDTH)), (_WIDTH,)),
    "MLP": _MLP,
    "embedding": _EMBEDDING,
    "linear": _layers(500, 4),
    "transformer": _text(networks.Transformer, 2000),
    "ResNet-8": Case(networks.resnet8, (3, 32, 32), 256),
    "BERT with LoRA": _text(networks.bert_with_lora, 2000),
    "small head": _layers(264, 10, users=60_000),
    "MLP, 64 users": replace(_MLP, users=64),
    "MLP, 4,096 users": replace(_MLP, users=4096),
    "MLP, 64 users of 8": replace(_MLP, users=64, each=8),
    "narrow MLP": _layers(100, 200, 100, 4),
    "wide MLP": _layers(2000, 3000, 4),
    "ten million weights": _layers(3160, 3160, 4, users=600),
    "embedding, 4,096 users": replace(_EMBEDDING, users=4096),
    "embedding, 256 tokens": replace(_EMBEDDING, shape=(256,)),
    "transformer, 128 tokens": replace(_text(networks.Transformer, 2000, 128), users=64),
}
