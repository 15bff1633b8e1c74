"""Per-example gradients of a chain of Linear and Conv2d layers, from one backward pass.

A layer's gradient for one example is a product of its input and its output's gradient. That holds
only if examples never mix and no weight is used elsewhere, which cannot be read from an arbitrary
`forward`. So this path takes `nn.Sequential` chains of known layers alone.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor, nn

from fedsim.clients.gradients.base import Group, Path
from fedsim.kernels.convolution import weight_gradients
from fedsim.models.checks import trainable
from fedsim.tasks import Task

_SEPARATE = {
    nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d, nn.AvgPool2d, nn.Dropout, nn.ELU, nn.GELU,
    nn.Hardtanh, nn.Identity, nn.LeakyReLU, nn.MaxPool2d, nn.Mish, nn.ReLU, nn.ReLU6, nn.SELU,
    nn.Sigmoid, nn.SiLU, nn.Softplus, nn.Tanh,
}  # fmt: skip


def chain(module: nn.Module) -> list[nn.Module] | None:
    """The model's layers in order, or None if this path cannot vouch for it."""
    if module._forward_hooks or module._forward_pre_hooks or module._backward_hooks:
        return None
    if "forward" in vars(module):
        return None
    if isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward:
        parts = [chain(child) for child in module]
        return None if None in parts else [layer for part in parts for layer in part or ()]
    if type(module) is nn.Conv2d:
        plain = module.groups == 1 and module.padding_mode == "zeros"
        return [module] if plain and not isinstance(module.padding, str) else None
    if type(module) is nn.Flatten:
        return [module] if module.start_dim >= 1 else None
    if type(module) is nn.Unflatten:
        return [module] if isinstance(module.dim, int) and module.dim >= 1 else None
    return [module] if type(module) is nn.Linear or type(module) in _SEPARATE else None


class PerLayerGradients(Path):
    name = "per_layer"
    parallel = True

    def __init__(self, model: nn.Module, layers: list[nn.Module], task: Task) -> None:
        self._layers, self._task = layers, task
        self._columns: dict[nn.Parameter, slice] = {}
        start = 0
        for parameter in trainable(model).values():
            self._columns[parameter] = slice(start, start + parameter.numel())
            start += parameter.numel()

    def split(self, users: Group) -> list[ndarray]:
        return [np.arange(len(users))]

    def __call__(self, users: Group, out: Tensor) -> None:
        (x, y), streams = users.examples[users.firsts()], users.streams
        taps = []
        for position, layer in enumerate(self._layers):
            if isinstance(layer, nn.Dropout):
                draws = streams.uniforms(f"dropout {position}", x[0].numel())
                keep = torch.from_numpy(draws >= layer.p).to(x.device).view(x.shape)
                x = x * keep / ((1 - layer.p) or 1)
                continue
            if isinstance(layer, nn.Conv2d):
                x = _channels_last(x)
            result = layer(x.clone() if getattr(layer, "inplace", False) else x)
            if any(parameter in self._columns for parameter in layer.parameters()):
                taps.append((layer, x.detach(), result))
            x = result
        loss = self._task.loss(x, y).sum()
        slopes = torch.autograd.grad(loss, [result for _, _, result in taps])
        written: set[nn.Parameter] = set()
        for (layer, inputs, _), slope in zip(taps, slopes, strict=True):
            slope = _by_position(layer, slope)
            for parameter in layer.parameters():
                if (columns := self._columns.get(parameter)) is None:
                    continue
                earlier = out[:, columns].clone() if parameter in written else None
                if parameter is not layer.weight:
                    out[:, columns] = slope.sum(dim=1)
                elif isinstance(layer, nn.Conv2d):
                    _filters(layer, inputs, slope, out, columns)
                else:
                    _matrix(inputs, slope, out[:, columns])
                if earlier is not None:
                    out[:, columns] += earlier
                written.add(parameter)
        for parameter in self._columns.keys() - written:
            out[:, self._columns[parameter]] = 0


def _channels_last(images: Tensor) -> Tensor:
    # Explicit strides, since with one channel `contiguous` sees no difference and changes nothing.
    n, c, h, w = images.shape
    images = images.contiguous(memory_format=torch.channels_last)
    return images.as_strided((n, c, h, w), (c * h * w, 1, w * c, c)) if c == 1 else images


def _by_position(layer: nn.Module, slope: Tensor) -> Tensor:
    """(n, positions, outputs)"""
    slope = slope.permute(0, 2, 3, 1) if isinstance(layer, nn.Conv2d) else slope
    return slope.reshape(len(slope), -1, slope.shape[-1])


def _matrix(inputs: Tensor, slope: Tensor, out: Tensor) -> None:
    count, positions, outputs = slope.shape
    inputs, slope = inputs.reshape(count, positions, -1), slope.transpose(1, 2)
    if positions == 1:
        torch.mul(slope, inputs, out=out.view(count, outputs, -1))
    else:
        out.copy_(torch.bmm(slope, inputs).flatten(1))


def _filters(layer: nn.Conv2d, images: Tensor, slope: Tensor, out: Tensor, columns: slice) -> None:
    pad_rows, pad_columns = map(int, layer.padding)
    images = images.permute(0, 2, 3, 1)
    if pad_rows or pad_columns:
        images = F.pad(images, (0, 0, pad_columns, pad_columns, pad_rows, pad_rows))
    corners, taps = _offsets(images.shape[1:], layer.kernel_size, layer.stride, layer.dilation)
    pixels, slope = images.flatten(1).contiguous(), slope.contiguous()
    if out.device.type == "cpu":
        weight_gradients(pixels.numpy(), slope.numpy(), corners, taps, out.numpy(), columns.start)
    else:
        patches = pixels[:, torch.from_numpy((corners[:, None] + taps).astype(np.int64))]
        _matrix(patches, slope, out[:, columns])


@functools.cache
def _offsets(
    shape: Sequence[int], kernel: Sequence[int], stride: Sequence[int], dilation: Sequence[int]
) -> tuple[ndarray, ndarray]:
    """In a (height, width, channels) image: where each patch starts, and its pixels from there."""
    index = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    rows, columns = (dilation[axis] * (kernel[axis] - 1) + 1 for axis in (0, 1))
    corners = index[: shape[0] - rows + 1 : stride[0], : shape[1] - columns + 1 : stride[1], 0]
    taps = index[: rows : dilation[0], : columns : dilation[1]].transpose(2, 0, 1)
    return corners.flatten(), taps.flatten()
