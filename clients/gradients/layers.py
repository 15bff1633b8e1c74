"""Layers with weights. A user's gradient is a product of the input and the output's gradient.

Each function takes the arguments of its namesake in torch, and returns None for a case that it
leaves to `torch.vmap`.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fedsim.clients.gradients.base import UnprovenError
from fedsim.clients.gradients.lanes import Coins, Lanes, Per, Value
from fedsim.clients.gradients.totals import Terms

FEW = 16  # outputs, too few to fill a vector register


def applies(input: Value, *weights: Value | None) -> bool:
    return input.per is Per.EXAMPLE and all(not w or w.per < Per.EXAMPLE for w in weights)


def trains(*weights: Value | None) -> bool:
    return any(weight and weight.total for weight in weights)


def linear(lanes: Lanes, input: Value, weight: Value, bias: Value | None = None) -> Tensor | None:
    if not applies(input, weight, bias) or len(weight.shape) != 2:
        return None
    x = input.tensor.flatten(0, 1) if len(input.shape) > 1 else input.tensor
    result = product(lanes, x, weight, bias)
    if trains(weight, bias):
        lanes.tap(result, lambda slope: linear_gradients(lanes, x, slope, weight, bias))
    return result


def product(lanes: Lanes, x: Tensor, weight: Value, bias: Value | None) -> Tensor:
    if not weight.per and not (bias and bias.per):
        # BLAS is twice as fast with the long side last. Seeded whole updates keep their rounding.
        if isinstance(weight.total, Terms) and bias and x.ndim == 2 and len(weight.tensor) <= FEW:
            return torch.addmm(bias.tensor[:, None], weight.tensor, x.T).T
        return F.linear(x, weight.tensor, bias.tensor if bias else None)
    rows = x.reshape(lanes.users, -1, x.shape[-1])
    matrices = weight.tensor.expand(lanes.users, *weight.shape).mT
    if bias:
        result = torch.baddbmm(bias.tensor.unsqueeze(-2), rows, matrices)
    else:
        result = torch.bmm(rows, matrices)
    return result.view(*x.shape[:-1], -1)


def linear_gradients(
    lanes: Lanes, x: Tensor, slope: Tensor, weight: Value, bias: Value | None
) -> None:
    slope = slope.reshape(lanes.users, -1, slope.shape[-1])
    if bias and bias.total:
        bias.total.add(slope.sum(dim=1))
    if weight.total:
        x = x.reshape(lanes.users, -1, x.shape[-1])
        weight.total.add_product(slope, x, fused=lanes.width > 1)


def matmul(lanes: Lanes, input: Value, other: Value, bias: Value | None = None) -> Tensor | None:
    """`input @ other`, where `other` is a parameter that is kept as factors."""
    if not isinstance(total := other.total, Terms) or len(other.shape) != 2:
        return None
    if not applies(input, bias) or (bias and (bias.per or bias.shape != other.shape[1:])):
        return None
    x = input.tensor.reshape(lanes.users, -1, other.shape[0])

    def gradients(slope: Tensor) -> None:
        total.add_product(x, slope)
        if bias and bias.total:
            bias.total.add(slope.sum(dim=1))

    return lanes.tap(F.linear(x, other.tensor.T, bias.tensor if bias else None), gradients)


def addmm(lanes: Lanes, input: Value, mat1: Value, mat2: Value, **scales: Any) -> Tensor | None:
    return None if scales else matmul(lanes, mat1, mat2, input)


def embedding(
    lanes: Lanes,
    input: Value,
    weight: Value,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    scale_grad_by_freq: bool = False,
    **_: Any,
) -> Tensor | None:
    if max_norm is not None or scale_grad_by_freq:
        raise UnprovenError("has an embedding that rescales its rows or their gradients")
    if not input.per:
        return None
    # vmap would join the users' tables, and a token out of range would then reach a neighbour's.
    if not applies(input, weight):
        raise UnprovenError("computes an embedding's table from the input, or its tokens without")
    tokens = input.tensor.reshape(lanes.users, -1).long()
    places = tokens[..., None].expand(-1, -1, weight.shape[1])
    result = weight.tensor.gather(1, places) if weight.per else F.embedding(tokens, weight.tensor)
    if total := weight.total:
        lanes.tap(result, lambda slope: total.add_rows(tokens, slope))
    if padding_idx is not None:
        padding = tokens == padding_idx % weight.shape[0]
        result = torch.where(padding[..., None], result.detach(), result)
    return result


def layer_norm(
    lanes: Lanes,
    input: Value,
    normalized_shape: Any,
    weight: Value | None = None,
    bias: Value | None = None,
    eps: float = 1e-5,
) -> Tensor | None:
    if not applies(input, weight, bias):
        return None
    rank = len(input.shape)
    result = F.layer_norm(lanes.by_user(input.tensor), normalized_shape, eps=eps)
    if weight and bias:
        return torch.addcmul(lanes.aligned(bias, rank), result, lanes.aligned(weight, rank))
    result = result * lanes.aligned(weight, rank) if weight else result
    return result + lanes.aligned(bias, rank) if bias else result


def attention(
    lanes: Lanes,
    query: Value,
    key: Value,
    value: Value,
    attn_mask: Value | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    **options: Any,
) -> Tensor | None:
    plain = query.per is Per.EXAMPLE and len(query.shape) == len(key.shape) == len(value.shape)
    if not plain or any(options.values()):
        return None
    q, k, v = map(lanes.each, (query, key, value))
    mask = None
    if attn_mask:
        ones = (1,) * (len(query.shape) - len(attn_mask.shape))
        mask = lanes.each(attn_mask) if attn_mask.per or attn_mask.total else attn_mask.tensor[None]
        mask = mask.reshape(len(mask), *ones, *attn_mask.shape)
    if not dropout_p:  # the fused kernel wants four axes
        if q.ndim == 5 and q.shape[1] == k.shape[1] == v.shape[1] == 1:
            q, k, v = q.squeeze(1), k.squeeze(1), v.squeeze(1)
            mask = None if mask is None else mask.squeeze(1)
        return F.scaled_dot_product_attention(q, k, v, mask, is_causal=is_causal, scale=scale)
    scores = (q * (q.shape[-1] ** -0.5 if scale is None else scale)) @ k.mT
    if is_causal:
        mask = scores.new_ones(scores.shape[-2:], dtype=torch.bool).tril()
    if mask is not None:
        scores = scores + (mask.to(q.dtype).log() if mask.dtype == torch.bool else mask)
    if is_causal or mask is None:
        chances = scores.softmax(dim=-1)
    else:  # as in torch, a place that may see nothing gives zeros
        blind = scores.amax(dim=-1, keepdim=True).isneginf()
        chances = scores.masked_fill(blind, 0).softmax(dim=-1).masked_fill(blind, 0)
    return lanes.drop(chances, dropout_p, Coins(chances.shape[1:])) @ v
