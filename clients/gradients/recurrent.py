"""LSTM, GRU and plain recurrent layers, which `torch.vmap` cannot run."""

from collections.abc import Callable

import torch
from torch import Tensor

from fedsim.clients.gradients.base import UnprovenError
from fedsim.clients.gradients.lanes import Coins, Lanes, Per, Value
from fedsim.clients.gradients.layers import applies, linear, linear_gradients, product, trains

# From the input's share of the gates, the hidden state's share, and the state, to the next state.
Cell = Callable[[Tensor, Tensor, list[Tensor]], list[Tensor]]


def _lstm(fed: Tensor, recalled: Tensor, state: list[Tensor]) -> list[Tensor]:
    admit, keep, new, show = (fed + recalled).chunk(4, dim=-1)
    memory = torch.addcmul(keep.sigmoid() * state[1], admit.sigmoid(), new.tanh())
    return [show.sigmoid() * memory.tanh(), memory]


def _gru(fed: Tensor, recalled: Tensor, state: list[Tensor]) -> list[Tensor]:
    (gates, new), (more, old) = (each.split(2 * state[0].shape[-1], -1) for each in (fed, recalled))
    reset, keep = (gates + more).sigmoid().chunk(2, dim=-1)
    return [torch.lerp(torch.addcmul(new, reset, old).tanh(), state[0], keep)]


CELLS: dict[str, Cell] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_tanh": lambda fed, recalled, _: [(fed + recalled).tanh()],
    "rnn_relu": lambda fed, recalled, _: [(fed + recalled).relu()],
}


def recurrent(
    cell: Cell,
    lanes: Lanes,
    input: Value,
    first: Value | list[Value],
    weights: list[Value],
    biased: bool,
    layers: int,
    dropout: float,
    training: bool,
    both_ways: bool,
    batch_first: bool,
) -> list[Tensor]:
    """The output, and each part of the last state."""
    ways, count = 1 + both_ways, 4 if biased else 2
    if not isinstance(weights, list | tuple) or len(weights) != layers * ways * count:
        raise UnprovenError("has a recurrent layer with packed sequences or projections")
    if not applies(input, *weights):
        raise UnprovenError("has a recurrent layer that does not run on the input")
    x = input.tensor if batch_first else input.tensor.transpose(1, 2)  # (lanes, batch, time, size)
    starts = [lanes.each(part) for part in ([first] if isinstance(first, Value) else first)]
    ends = []
    for layer in range(layers):
        if layer and dropout and training:  # torch draws the masks with time as the first axis
            x = x.transpose(1, 2)
            x = lanes.drop(x, dropout, Coins(x.shape[1:], axis=1)).transpose(1, 2)
        outputs = []
        for way in range(ways):
            index = layer * ways + way
            own, state = weights[index * count :][:count], [part[:, index] for part in starts]
            output, end = _sweep(cell, lanes, x.flip(2) if way else x, state, *own)
            outputs.append(output.flip(2) if way else output)
            ends.append(end)
        x = torch.cat(outputs, dim=-1)
    last = [torch.stack(part, dim=1) for part in zip(*ends, strict=True)]
    return [x if batch_first else x.transpose(1, 2), *last]


def _sweep(
    cell: Cell,
    lanes: Lanes,
    x: Tensor,
    state: list[Tensor],
    feeding: Value,
    recalling: Value,
    feeding_bias: Value | None = None,
    bias: Value | None = None,
) -> tuple[Tensor, list[Tensor]]:
    fed = linear(lanes, Value(x, Per.EXAMPLE), feeding, feeding_bias)
    assert fed is not None
    fed, hidden = fed.reshape(*x.shape[:-1], -1), [state[0]]

    def gradients(slope: Tensor) -> None:
        linear_gradients(lanes, torch.stack(hidden[:-1], dim=2), slope, recalling, bias)

    # Adding zeros gathers all the steps' slopes, so that one product gives the weights' gradient.
    zeros = fed.new_zeros(()).expand(fed.shape)
    zeros = lanes.tap(zeros.detach(), gradients) if trains(recalling, bias) else zeros
    for now, zero in zip(fed.unbind(2), zeros.unbind(2), strict=True):
        state = cell(now, product(lanes, state[0], recalling, bias) + zero, state)
        hidden.append(state[0])
    return torch.stack(hidden[1:], dim=2), state
