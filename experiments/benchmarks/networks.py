"""The models that are timed."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def paper() -> nn.Module:
    from fedsim.models.networks import paper_cnn

    return paper_cnn((1, 28, 28), 10)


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
    return nn.Sequential(nn.Sequential(*frozen).requires_grad_(False), nn.Linear(784, 10))


class MeanOfEmbeddings(nn.Module):
    def __init__(self, tokens: int, width: int) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(tokens, width), nn.Linear(width, 4)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.embedding(x).mean(dim=1))


class _Attention(nn.Module):
    """A transformer's layer of four heads, from parts that Opacus has rules for."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.into, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.feed = mlp(width, 2 * width, width)
        self.first, self.second = nn.LayerNorm(width), nn.LayerNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.into(x).unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2)
        x = self.first(x + self.out(mixed))
        return self.second(x + self.feed(x))


class Transformer(MeanOfEmbeddings):
    """195,204 weights."""

    def __init__(self) -> None:
        super().__init__(2000, 64)
        self.layers = nn.Sequential(_Attention(64), _Attention(64))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layers(self.embedding(x)).mean(dim=1))


def _normed(before: int, after: int, size: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(before, after, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.GroupNorm(4, after))


class _Residual(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        self.first, self.second = _normed(before, after, 3, stride), _normed(after, after, 3)
        self.skip = _normed(before, after, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.second(F.relu(self.first(x))) + self.skip(x))


def resnet8() -> nn.Module:
    blocks = _Residual(16, 16), _Residual(16, 32), _Residual(32, 64)
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)
    return nn.Sequential(_normed(3, 16, 3), nn.ReLU(), *blocks, *head)


def bert_with_lora() -> nn.Module:
    """Two layers of width 128, with adapters of rank 8."""
    from peft import LoraConfig, get_peft_model
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"hidden_size": 128, "intermediate_size": 512, "num_hidden_layers": 2}
    config = BertConfig(vocab_size=2000, num_attention_heads=2, num_labels=4, **sizes)
    return get_peft_model(BertForSequenceClassification(config), LoraConfig(task_type="SEQ_CLS"))
