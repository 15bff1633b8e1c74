"""The built-in networks. Each takes the shape of one example and the number of outputs."""

import itertools
import math
import reprlib
from collections.abc import Sequence

from torch import nn

from fedsim.checks import whole
from fedsim.errors import InputError

MAX_LAYERS = 1000


def paper_cnn(input_shape: Sequence[int], classes: int) -> nn.Module:
    """The network of Asi et al. (2023): 26,010 parameters on MNIST."""
    if len(input_shape) not in (2, 3) or min(input_shape[-2:]) < 16:
        raise InputError(
            "paper_cnn needs images of at least 16 x 16, as (channels, height, width), but an "
            f"example has shape {tuple(input_shape)}. Use model=mlp or model=linear."
        )
    grey = [nn.Unflatten(1, (1, input_shape[0]))] if len(input_shape) == 2 else []
    height, width = (((side - 4) // 2 - 4) // 2 for side in input_shape[-2:])
    return nn.Sequential(
        *grey,
        nn.Conv2d(1 if grey else input_shape[0], 16, 8, stride=2, padding=2),
        nn.Tanh(),
        nn.AvgPool2d(2, stride=1),
        nn.Conv2d(16, 32, 4, stride=2),
        nn.Tanh(),
        nn.AvgPool2d(2, stride=1),
        nn.Flatten(),
        nn.Linear(32 * height * width, 32),
        nn.Tanh(),
        nn.Linear(32, classes),
        nn.Tanh(),
    )


def cnn(input_shape: Sequence[int], classes: int, width: int = 16) -> nn.Module:
    """Two convolutions and a linear layer, for images of any size and for any task."""
    if len(input_shape) not in (2, 3):
        raise InputError(
            "model=cnn needs images, as (channels, height, width), but an example has shape "
            f"{tuple(input_shape)}. Use model=mlp or model=linear."
        )
    width = whole("model.width", width, 1, 2**16)
    grey = [nn.Unflatten(1, (1, input_shape[0]))] if len(input_shape) == 2 else []
    sides = [math.ceil(side / 4) for side in input_shape[-2:]]
    down, across = (math.ceil(side / 4) for side in sides)
    return nn.Sequential(
        *grey,
        nn.Conv2d(1 if grey else input_shape[0], width, 5, stride=2, padding=2),
        nn.GroupNorm(1, width),
        nn.ReLU(),
        nn.Conv2d(width, 2 * width, 3, stride=2, padding=1),
        nn.GroupNorm(1, 2 * width),
        nn.ReLU(),
        nn.AvgPool2d((down, across), ceil_mode=True),
        nn.Flatten(),
        nn.Linear(2 * width * math.ceil(sides[0] / down) * math.ceil(sides[1] / across), classes),
    )


def hidden_widths(hidden: int | Sequence[int]) -> list[int]:
    widths = list(hidden) if isinstance(hidden, Sequence) else [hidden]
    if len(widths) > MAX_LAYERS or not all(isinstance(w, int) and 0 < w < 2**31 for w in widths):
        raise InputError(
            f"model.hidden must be a width or a list of at most {MAX_LAYERS} widths, not "
            f"{reprlib.repr(hidden)}."
        )
    return widths


def mlp(input_shape: Sequence[int], classes: int, hidden: int | Sequence[int] = 32) -> nn.Module:
    """Fully connected tanh layers of the `hidden` widths."""
    widths = [math.prod(input_shape), *hidden_widths(hidden)]
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(widths[-1], classes))


def linear(input_shape: Sequence[int], classes: int) -> nn.Module:
    """The loss is convex, so it starts from zero."""
    head = nn.Linear(math.prod(input_shape), classes)
    for parameter in head.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(nn.Flatten(), head)
