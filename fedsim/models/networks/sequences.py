"""The built-in networks for sequences. None lets a place see a later one."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from fedsim.checks import whole
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.models.networks import MAX_LAYERS, hidden_widths


def scores_each_place(schema: Schema) -> bool:
    """Whether the outputs are the vocabulary, so that each place predicts the next token."""
    return schema.tokens == schema.outputs and not schema.labels


class MeanOverPlaces(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.mean(dim=1)


def token_linear(schema: Schema) -> nn.Module:
    """A table of scores for each token: a bigram model, or a bag of tokens."""
    table = nn.Embedding(schema.tokens or 0, schema.outputs)
    nn.init.zeros_(table.weight)
    return nn.Sequential(table, *_pooling(schema))


def token_mlp(schema: Schema, hidden: int | Sequence[int] = 32) -> nn.Module:
    """`mlp` on one token at a time, or on the bag of a sequence's tokens."""
    widths = [*hidden_widths(hidden), schema.outputs]
    layers = [nn.Embedding(schema.tokens or 0, widths[0]), *_pooling(schema)]
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Tanh(), nn.Linear(inputs, outputs)]
    return nn.Sequential(*layers)


def _pooling(schema: Schema) -> list[nn.Module]:
    return [] if scores_each_place(schema) else [MeanOverPlaces()]


class Transformer(nn.Module):
    """Causal, with learned positions and layer norm before each part.

    A place is a token, or, for numbers, a vector along the last axis. It scores each place for
    the next token, or else the mean over places.
    """

    def __init__(self, schema: Schema, width: int = 32, layers: int = 1, heads: int = 2) -> None:
        super().__init__()
        width, heads = whole("model.width", width, 1, 2**16), whole("model.heads", heads, 1)
        layers = whole("model.layers", layers, 1, MAX_LAYERS)
        if width % heads:
            raise InputError(f"model.width={width} must be a multiple of model.heads={heads}.")
        self.embed: nn.Module
        if schema.tokens:
            places = math.prod(schema.shape)
            self.embed = nn.Embedding(schema.tokens, width)
        else:
            places, size = math.prod(schema.shape[:-1]), math.prod(schema.shape[-1:])
            self.embed = nn.Sequential(
                nn.Flatten(), nn.Unflatten(1, (places, size)), nn.Linear(size, width)
            )
        self.positions = nn.Parameter(0.1 * torch.randn(places, width))
        self.blocks = nn.Sequential(*(_Block(width, heads) for _ in range(layers)))
        self.head = nn.Sequential(
            nn.LayerNorm(width), *_pooling(schema), nn.Linear(width, schema.outputs)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.blocks(self.embed(x) + self.positions))


class _Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width)
        self.query, self.key, self.value, self.mix = (nn.Linear(width, width) for _ in range(4))
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        normed = self.norm(x)
        query, key, value = (
            layer(normed).unflatten(2, (self.heads, -1)).transpose(1, 2)
            for layer in (self.query, self.key, self.value)
        )
        seen = functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.mix(seen.transpose(1, 2).flatten(2))
        return x + self.feed(x)
