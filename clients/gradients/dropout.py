"""Dropout masks that depend on a user's private stream alone."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fedsim.clients.gradients.lanes import Coins, Noise
from fedsim.randomness import PrivateRandomness

_PLAIN = {
    nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d, nn.AvgPool2d, nn.Dropout, nn.ELU, nn.Flatten,
    nn.GELU, nn.Hardtanh, nn.Identity, nn.LeakyReLU, nn.Linear, nn.MaxPool2d, nn.Mish, nn.ReLU,
    nn.ReLU6, nn.SELU, nn.Sigmoid, nn.SiLU, nn.Softplus, nn.Tanh, nn.Unflatten,
}  # fmt: skip


def as_in_the_loop(
    generators: Sequence[torch.Generator],
    counts: Sequence[int],
    lengths: Sequence[int] = (),
    axes: Sequence[Sequence[int]] = (),
) -> Noise:
    """The masks that torch would draw for each user's batch of `counts` examples.

    If the loop cuts users' texts to `lengths`, `axes` has those of each mask that follow the cut.
    """
    cuts = iter(axes)

    def drop(x: Tensor, p: float, coins: Coins) -> Tensor:
        cut = next(cuts, ())
        if p == 1:
            return x * 0
        room = x.new_zeros if cut else x.new_empty
        masks = room(len(counts), len(x) // len(counts), *coins.shape)
        for user, (mask, generator, count) in enumerate(
            zip(masks, generators, counts, strict=False)
        ):
            drawn = mask[:count]
            for axis in cut:
                drawn = drawn.narrow(1 + axis, 0, lengths[user])
            _draw(drawn, 1 - p, coins, generator)
            if count < len(mask):  # the padding repeats the first example
                mask[count:] = mask[0]
        return x * masks.div_(1 - p).flatten(0, 1)

    return drop


def _draw(masks: Tensor, chance: float, coins: Coins, generator: torch.Generator) -> None:
    if not coins.axis and not coins.order:
        masks.bernoulli_(chance, generator=generator)
        return
    shape, axis = list(masks.shape[1:]), coins.axis
    shape[axis] *= len(masks)
    batch = torch.empty_permuted(shape, coins.order or [*range(len(shape))], device=masks.device)
    batch.bernoulli_(chance, generator=generator)
    masks.copy_(batch.unflatten(axis, (len(masks), -1)).movedim(axis, 0))


def by_place(streams: PrivateRandomness, places: Sequence[int]) -> Noise:
    """For users of one example: all their masks in one draw, labelled by the layer's place."""
    place = iter(places)

    def drop(x: Tensor, p: float, coins: Coins) -> Tensor:
        draws = streams.uniforms(f"dropout {next(place)}", x[0].numel())
        return x * torch.from_numpy(draws >= p).to(x.device).view(x.shape) / ((1 - p) or 1)

    return drop


def places(model: nn.Module) -> list[int] | None:
    """Of the dropout layers, if the model is a chain of plain layers.

    Seeded runs of such chains are fixed bit for bit, so the set of layers must stay as it is.
    """
    layers = _chain(model)
    if None in layers:
        return None
    return [at for at, layer in enumerate(layers) if isinstance(layer, nn.Dropout) and layer.p]


def _chain(module: nn.Module) -> list[nn.Module | None]:
    if "forward" in vars(module):
        return [None]
    if isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward:
        return [layer for child in module for layer in _chain(child)]
    if type(module) is nn.Conv2d:
        plain = module.groups == 1 and module.padding_mode == "zeros"
        return [module if plain and not isinstance(module.padding, str) else None]
    return [module if type(module) in _PLAIN else None]
