"""Runs a trace of one example on many, call by call."""

import functools
from collections.abc import Callable, Mapping
from types import EllipsisType, NoneType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fedsim.clients.gradients import layers
from fedsim.clients.gradients.base import UnprovenError
from fedsim.clients.gradients.convolution import convolution
from fedsim.clients.gradients.lanes import Coins, Lanes, Per, Value
from fedsim.clients.gradients.recurrent import CELLS, recurrent
from fedsim.clients.gradients.trace import Slot, Step, Trace, leaves, mapped

# A rule returns each result's values for all lanes in order, in whatever shape; or None.
Rule = Callable[..., Tensor | list[Tensor] | None]

_RESHAPING = {"contiguous", "flatten", "reshape", "squeeze", "unflatten", "unsqueeze", "view"}
_ARITHMETIC = {"add", "div", "mul", "sub"}
_POOLS = {"adaptive_avg_pool2d", "adaptive_max_pool2d", "avg_pool2d", "max_pool2d"}
_DROPOUTS = {F.dropout: 0, F.dropout1d: 1, F.dropout2d: 2}  # how many last axes share a coin
_POINTWISE = {
    "elu", "gelu", "hardtanh", "leaky_relu", "mish", "relu", "relu6", "selu", "sigmoid", "silu",
    "softplus", "tanh",
}  # fmt: skip


_RULES: dict[Any, Rule] = {
    F.linear: layers.linear,
    **dict.fromkeys((torch.matmul, Tensor.matmul), layers.matmul),
    torch.addmm: layers.addmm,
    F.embedding: layers.embedding,
    F.layer_norm: layers.layer_norm,
    F.scaled_dot_product_attention: layers.attention,
    F.conv1d: convolution,
    F.conv2d: convolution,
    **{getattr(torch, name): functools.partial(recurrent, cell) for name, cell in CELLS.items()},
}


class Replay:
    """A model as a function of many examples, none of which can affect another."""

    def __init__(self, trace: Trace, of_batch: Trace, scores: torch.Size) -> None:
        self.trace, self._scores = trace, scores
        batch = (step for step in of_batch.steps if step.function in _DROPOUTS)
        self._rules = [
            _dropout(step, next(batch)) if step.function in _DROPOUTS else _RULES.get(step.function)
            for step in trace.steps
        ]
        self.random = any(step.random for step in trace.steps)
        self._inputs = [
            [leaf.index for leaf in leaves((step.args, step.kwargs)) if isinstance(leaf, Slot)]
            for step in trace.steps
        ]
        self._last_use = {index: at for at, used in enumerate(self._inputs) for index in used}
        self._last_use[trace.output] = len(trace.steps)

    def __call__(self, lanes: Lanes, x: Tensor, weights: Mapping[int, Value]) -> Tensor:
        """The scores of `x`, by lane. `weights` has the trainable parameters, by their `id`."""
        values = {0: Value(x.unsqueeze(1), Per.EXAMPLE)}
        for index, tensor in self.trace.outside.items():
            values[index] = weights.get(id(tensor)) or Value(tensor.detach(), Per.ALL)
        for at, step in enumerate(self.trace.steps):
            args, kwargs = mapped(Slot, lambda slot: values[slot.index], (step.args, step.kwargs))
            with torch.set_grad_enabled(step.tracked):
                for slot, value in zip(
                    step.results, _run(lanes, step, self._rules[at], args, kwargs), strict=True
                ):
                    values[slot.index] = value
            for index in self._inputs[at]:
                if self._last_use[index] == at:
                    values.pop(index, None)
        return values[self.trace.output].tensor.reshape(len(x), *self._scores)


def _dropout(step: Step, of_batch: Step) -> Rule:
    (one,), (many,), shared = step.results, of_batch.results, _DROPOUTS[step.function]
    shape = (*one.shape[: len(one.shape) - shared], *(1,) * shared)
    axis = next((axis for axis, size in enumerate(many.shape) if size != one.shape[axis]), 0)
    usual = shared or many.order == tuple(sorted(many.order))
    coins = Coins(shape, axis, () if usual else many.order)

    def rule(lanes: Lanes, input: Value, p: float, **_: Any) -> Tensor | None:
        return lanes.drop(input.tensor, p, coins) if input.per is Per.EXAMPLE else None

    return rule


def _run(lanes: Lanes, step: Step, rule: Rule | None, args: Any, kwargs: Any) -> list[Value]:
    found = rule(lanes, *args, **kwargs) if rule else _simple(lanes, step, args, kwargs)
    if found is None:
        if step.random:
            raise UnprovenError(f"draws random numbers in {step.name}")
        if step.function is torch.embedding:
            raise UnprovenError("calls torch.embedding, which vmap does not keep apart")
        return lanes.any_call(step, args, kwargs)
    count, results = lanes.users * lanes.width, [found] if isinstance(found, Tensor) else found
    return [
        Value(result.reshape(count, *slot.shape).to(slot.dtype), Per.EXAMPLE)
        for result, slot in zip(results, step.results, strict=True)
    ]


def _simple(lanes: Lanes, step: Step, args: Any, kwargs: Any) -> Tensor | None:
    """Common calls, without vmap's overhead and without a change of memory layout."""
    values = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, Value)]
    if len(step.results) != 1 or all(value.per < Per.EXAMPLE for value in values):
        return None
    result = step.results[0]
    if step.name in _ARITHMETIC:
        args, kwargs = mapped(Value, lambda v: lanes.aligned(v, len(result.shape)), (args, kwargs))
        return step.function(*args, **kwargs)
    if len(values) != 1 or not args or args[0] is not values[0]:
        return None
    x = values[0].tensor
    if step.name in _RESHAPING and x.dtype == result.dtype:
        return x
    if not kwargs and (view := _view(step.name, x, args[1:])) is not None:
        return view
    if step.name not in _POINTWISE and step.name not in _POOLS:
        return None
    found = step.function(x.flatten(0, 1) if x.ndim > 1 else x, *args[1:], **kwargs)
    if step.name in ("avg_pool2d", "max_pool2d") and found.requires_grad and found.stride(1) == 1:
        # A pool's backward pass takes its gradient's layout, and would transpose its larger input.
        found.register_hook(lambda slope: slope.movedim(1, -1).contiguous().movedim(-1, 1))
    return found


def _view(name: str, x: Tensor, args: tuple[Any, ...]) -> Tensor | None:
    """The view that vmap would take: each axis that the call names lies one further on."""
    if name == "__getitem__":
        index = args[0] if isinstance(args[0], tuple) else args
        basic = all(type(part) in (int, slice, NoneType, EllipsisType) for part in index)
        return x[(slice(None), *index)] if basic else None
    if name in ("transpose", "permute") and x.ndim > 1:
        axes = [axis + (axis >= 0) for axis in leaves(args)]
        return x.transpose(*axes) if name == "transpose" else x.permute(0, *axes)
    return None
