"""Convolutions on the CPU, channels last. Elsewhere `torch.vmap` makes grouped ones of them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from fedsim.clients.gradients.lanes import Lanes, Total, Value
from fedsim.clients.gradients.layers import applies, trains
from fedsim.kernels.convolution import weight_gradients

Pair = tuple[int, ...]

_KERNEL_PRODUCTS = 2**24  # of one user: beyond this, a call to torch for each user is faster


@dataclass(frozen=True)
class _Window:
    size: Pair
    stride: Pair
    padding: Pair
    dilation: Pair


def convolution(
    lanes: Lanes,
    input: Value,
    weight: Value,
    bias: Value | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    """In one or two dimensions."""
    axes = len(weight.shape) - 2
    plain = groups == 1 and input.tensor.is_cpu and input.tensor.dtype == torch.float32
    if not plain or not applies(input, weight, bias) or (bias and bias.per != weight.per):
        return None
    size, dilation = _pair(weight.shape[2:], axes, 1), _pair(dilation, axes, 1)
    if padding == "same":
        reach = [gap * (side - 1) for gap, side in zip(dilation, size, strict=True)]
        if any(length % 2 for length in reach):
            return None
        padding = [length // 2 for length in reach[-axes:]]
    padding = _pair(0 if padding == "valid" else padding, axes, 0)
    window = _Window(size, _pair(stride, axes, 1), padding, dilation)
    shape = (weight.shape[1], *_pair(input.shape[-axes:], axes, 1))
    images = _channels_last(input.tensor.reshape(-1, *shape))
    filters = weight.tensor.unsqueeze(-2) if axes == 1 else weight.tensor
    options = window.stride, window.padding, window.dilation
    if weight.per:
        biases = bias.tensor if bias else [None] * lanes.users
        users = zip(images.chunk(lanes.users), filters, biases, strict=True)
        parts = [F.conv2d(*user, *options) for user in users]
        result = torch.cat(parts) if len(parts) > 1 else parts[0]
    else:
        result = F.conv2d(images, filters, bias.tensor if bias else None, *options)

    def gradients(slope: Tensor) -> None:
        by_place = slope.permute(0, 2, 3, 1).reshape(lanes.users, -1, slope.shape[1])
        if bias and bias.total:
            bias.total.add(by_place.sum(dim=1))
        if not (total := weight.total):
            return
        if lanes.width > 1 and by_place.shape[1] * math.prod(weight.shape) > _KERNEL_PRODUCTS:
            for own, x, dy in zip(
                total.started(), images.chunk(lanes.users), slope.chunk(lanes.users), strict=True
            ):
                own += torch.nn.grad.conv2d_weight(x, filters.shape[-4:], dy, *options).view_as(own)
        else:
            _filter_gradients(images.detach(), by_place, window, total)

    return lanes.tap(result, gradients) if trains(weight, bias) else result


def _pair(value: int | Sequence[int], axes: int, fill: int) -> Pair:
    sides = (value,) if isinstance(value, int) else tuple(value)
    return (fill,) * (2 - axes) + sides * (axes // len(sides))


def _channels_last(images: Tensor) -> Tensor:
    # Explicit strides, since with one channel `contiguous` sees no difference and changes nothing.
    n, c, h, w = images.shape
    images = images.contiguous(memory_format=torch.channels_last)
    return images.as_strided((n, c, h, w), (c * h * w, 1, w * c, c)) if c == 1 else images


def _filter_gradients(images: Tensor, slope: Tensor, window: _Window, total: Total) -> None:
    users, images = len(slope), images.permute(0, 2, 3, 1)
    if any(window.padding):
        rows, columns = window.padding
        images = F.pad(images, (0, 0, columns, columns, rows, rows))
    corners, taps = _offsets((len(images) // users, *images.shape[1:]), window)
    pixels, sums = images.reshape(users, -1).contiguous(), torch.empty(total.tensor.shape)
    out = sums.view(users, -1).numpy()
    weight_gradients(pixels.numpy(), slope.contiguous().numpy(), corners, taps, out, 0)
    total.add(sums)


@functools.lru_cache(1024)
def _offsets(shape: Sequence[int], window: _Window) -> tuple[ndarray, ndarray]:
    """In (images, height, width, channels): where each patch starts, and its pixels from there."""
    index = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    stride, dilation = window.stride, window.dilation
    rows, columns = (dilation[axis] * (window.size[axis] - 1) + 1 for axis in (0, 1))
    corners = index[:, : shape[1] - rows + 1 : stride[0], : shape[2] - columns + 1 : stride[1], 0]
    taps = index[0, : rows : dilation[0], : columns : dilation[1]].transpose(2, 0, 1)
    return corners.flatten(), taps.flatten()
