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

from fedsim.clients.gradients.lanes import Lanes, Value
from fedsim.clients.gradients.layers import applies, trains
from fedsim.clients.gradients.totals import Terms, Total
from fedsim.kernels import filters as kernels

Pair = tuple[int, ...]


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
    computed = any(each and each.per and not each.total for each in (weight, bias))
    if not plain or computed or not applies(input, weight, bias):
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
    biases = bias.tensor if bias else None
    layer = _Layer(lanes.users, images.detach(), window)
    if weight.per or (bias and bias.per) or (weight.total and lanes.width > 1):
        result = _ByUser.apply(images, (layer, filters.detach(), biases))
    else:
        result = F.conv2d(images, filters, biases, window.stride, window.padding, window.dilation)

    def gradients(slope: Tensor) -> None:
        slope = layer.by_place(slope)
        if bias and bias.total:
            bias.total.add(slope.sum(dim=1))
        if isinstance(weight.total, Terms) and weight.total.pays(slope.shape[1]):
            weight.total.add_product(slope, layer.patches())
        elif weight.total:
            layer.add_filter_gradients(slope, weight.total.written())

    return lanes.tap(result, gradients) if trains(weight, bias) else result


def _pair(value: int | Sequence[int], axes: int, fill: int) -> Pair:
    sides = (value,) if isinstance(value, int) else tuple(value)
    return (fill,) * (2 - axes) + sides * (axes // len(sides))


def _channels_last(images: Tensor) -> Tensor:
    # Explicit strides, since with one channel `contiguous` sees no difference and changes nothing.
    n, c, h, w = images.shape
    images = images.contiguous(memory_format=torch.channels_last)
    return images.as_strided((n, c, h, w), (c * h * w, 1, w * c, c)) if c == 1 else images


class _Layer:
    """One call's images, as the kernels want them."""

    def __init__(self, users: int, images: Tensor, window: _Window) -> None:
        self._users, self._images, self._window = users, images, window
        (count, self._channels, height, width), (rows, columns) = images.shape, window.padding
        self._padded = count // users, height + 2 * rows, width + 2 * columns

    @functools.cached_property
    def _pixels(self) -> ndarray:
        images, (rows, columns) = self._images.permute(0, 2, 3, 1), self._window.padding
        if rows or columns:
            images = F.pad(images, (0, 0, columns, columns, rows, rows))
        return images.reshape(self._users, -1).contiguous().numpy()

    def by_place(self, slope: Tensor) -> Tensor:
        """(users, places, filters)"""
        return slope.permute(0, 2, 3, 1).reshape(self._users, -1, slope.shape[1])

    def patches(self) -> Tensor:
        """(users, places, a filter's weights)"""
        corners, taps, _ = _offsets((*self._padded, self._channels), self._window)
        return torch.from_numpy(self._pixels.take((corners.reshape(-1, 1) + taps).view(int), 1))

    def convolve(self, weights: ndarray, biases: Tensor | None) -> Tensor:
        corners, taps, _ = _offsets((*self._padded, self._channels), self._window)
        count, room = weights.shape[1], kernels.whole_vectors(weights.shape[1])
        given = torch.zeros(1, count) if biases is None else biases.detach().reshape(-1, count)
        starts = F.pad(given, (0, room - count)).contiguous().numpy()
        out = torch.empty(self._users, corners.size, room)
        kernels.convolve(self._pixels, weights, starts, corners.ravel(), taps, out.numpy())
        return out.view(-1, *corners.shape[1:], room)[..., :count].permute(0, 3, 1, 2)

    def image_gradients(self, weights: ndarray, slope: Tensor) -> Tensor:
        shape = *self._padded, kernels.whole_vectors(self._channels)
        corners, taps, _ = _offsets(shape, self._window)
        out, slopes = torch.empty(self._users, math.prod(shape)), self.by_place(slope).contiguous()
        kernels.image_gradients(
            slopes.numpy(), weights, self._channels, corners.ravel(), taps, out.numpy()
        )
        (_, channels, height, width), (top, left) = self._images.shape, self._window.padding
        inner = out.view(-1, *shape[1:])[:, top : top + height, left : left + width, :channels]
        return inner.permute(0, 3, 1, 2)

    def add_filter_gradients(self, slope: Tensor, total: Total) -> None:
        corners, taps, order = _offsets((*self._padded, self._channels), self._window)
        given = self._pixels, slope.contiguous().numpy(), corners.ravel(), taps, order
        kernels.weight_gradients(*given, total.rows.numpy(), total.first, total.blank)
        total.blank = False


class _ByUser(torch.autograd.Function):
    """A convolution by the kernels. Autograd follows the images alone."""

    @staticmethod
    def forward(context: Any, images: Tensor, rest: tuple[_Layer, Tensor, Tensor | None]) -> Tensor:
        context.layer, filters, biases = rest
        matrices = filters.flatten(-3)
        context.weights = matrices.reshape(-1, *matrices.shape[-2:]).contiguous().numpy()
        return context.layer.convolve(context.weights, biases)

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, None]:
        return context.layer.image_gradients(context.weights, slope), None


@functools.lru_cache(1024)
def _offsets(shape: Sequence[int], window: _Window) -> tuple[ndarray, ndarray, ndarray]:
    """In (images, height, width, channels): where each patch starts, its pixels from there, and
    the order of those in memory."""
    index = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    stride, dilation = window.stride, window.dilation
    rows, columns = (dilation[axis] * (window.size[axis] - 1) + 1 for axis in (0, 1))
    corners = index[:, : shape[1] - rows + 1 : stride[0], : shape[2] - columns + 1 : stride[1], 0]
    taps = index[0, : rows : dilation[0], : columns : dilation[1]].transpose(2, 0, 1).flatten()
    return corners.copy(), taps, taps.argsort()
