"""One forward and backward pass in which every example has a lane of its own.

A tensor of the trace gains a first axis: of examples if it depends on the example, of users if it
depends on their weights alone. No call reaches along that axis, so users cannot mix.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedsim.clients.gradients.totals import Terms, Total
from fedsim.clients.gradients.trace import Step, leaves, mapped


@dataclass(frozen=True)
class Coins:
    """The shape of one example's dropout mask, and where torch keeps it in a batch's."""

    shape: tuple[int, ...]
    axis: int = 0  # that grows with the batch
    order: tuple[int, ...] = ()  # of the axes in memory, if it is not the usual one


Noise = Callable[[Tensor, float, Coins], Tensor]


class Per(enum.IntEnum):
    ALL = 0  # the traced shape
    USER = 1  # (users, *shape)
    EXAMPLE = 2  # (users * width, *shape), user by user


@dataclass(frozen=True, eq=False)
class Value:
    """A trainable parameter has a `total`, and autograd is never asked for its gradient."""

    tensor: Tensor
    per: Per
    total: Total | Terms | None = None

    @property
    def shape(self) -> torch.Size:
        return self.tensor.shape[bool(self.per) :]


class Lanes:
    """`users` of `width` examples each. `drop(x, p, coins)` is their dropout."""

    def __init__(self, users: int, width: int, drop: Noise) -> None:
        self.users, self.width, self.drop = users, width, drop
        self._taps: list[tuple[Tensor, Callable[[Tensor], object]]] = []
        self._followed: dict[Value, Value] = {}

    def tap(self, result: Tensor, use: Callable[[Tensor], object]) -> Tensor:
        """Have `use` called with the loss's gradient in `result`."""
        if torch.is_grad_enabled():
            self._taps.append((result if result.requires_grad else result.requires_grad_(), use))
        return result

    def backward(self, losses: Tensor, shares: Tensor) -> None:
        results = [result for result, _ in self._taps]
        slopes = torch.autograd.grad((losses * shares).sum(), results, allow_unused=True)
        with torch.no_grad():
            for (_, use), slope in zip(self._taps, slopes, strict=True):
                if slope is not None:
                    use(slope)
        self._taps.clear()  # they refer back to this object

    def followed(self, value: Value) -> Value:
        """`value`, or for a parameter each user's view of it, whose gradient autograd finds."""
        if value.total is None:
            return value
        if value not in self._followed:
            with torch.enable_grad():
                views = value.tensor.expand(self.users, *value.shape).detach()
                self._followed[value] = Value(self.tap(views, value.total.add), Per.USER)
        return self._followed[value]

    def by_user(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(0, (self.users, self.width))

    def aligned(self, value: Value, rank: int) -> Tensor:
        """A view that broadcasts against (users, width, ...), with `rank` axes after those two."""
        value = self.followed(value)
        if not value.per:
            return value.tensor
        ones = (1,) * (rank - len(value.shape))
        width = self.width if value.per is Per.EXAMPLE else 1
        return value.tensor.reshape(self.users, width, *ones, *value.shape)

    def each(self, value: Value) -> Tensor:
        """`value` for every example."""
        every = self.aligned(value, len(value.shape)).expand(self.users, self.width, *value.shape)
        return every.flatten(0, 1)

    def any_call(self, step: Step, args: Any, kwargs: Any) -> list[Value]:
        """What has no rule of its own goes through `torch.vmap`."""
        values = [self.followed(v) for v in leaves((args, kwargs)) if isinstance(v, Value)]

        def call(*tensors: Tensor) -> list[Tensor]:
            supply = iter(tensors)
            given, named = mapped(Value, lambda _: next(supply), (args, kwargs))
            return list(leaves(step.function(*given, **named)))

        levels = sorted({value.per for value in values} - {Per.ALL}, reverse=True)
        nested = len(levels) == 2
        lifted: Callable[..., list[Tensor]] = call
        for level in levels:
            lifted = torch.vmap(lifted, tuple(0 if v.per >= level else None for v in values))
        tensors = [
            self.by_user(v.tensor) if nested and v.per is Per.EXAMPLE else v.tensor for v in values
        ]
        per = max(levels, default=Per.ALL)
        return [Value(each.flatten(0, 1) if nested else each, per) for each in lifted(*tensors)]
