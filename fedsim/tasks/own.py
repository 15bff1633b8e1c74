"""A user's own loss and metrics."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.data.schema import IGNORED, Schema
from fedsim.errors import InputError
from fedsim.tasks.base import Task

Loss = Callable[[Tensor, Tensor], Tensor]
Metrics = Mapping[str, Callable[[Tensor, Tensor], Any]] | Callable[[Tensor, Tensor], Any]


class OwnTask(Task):
    """`base`, if there is one, with `loss` in place of its own and with `metrics` added.

    `loss` sees a batch of one example at a time, so it cannot mix users whatever it reduces.
    `metrics` see the scores and targets of the whole test set. They are functions by name, or one
    function that returns numbers by name.
    """

    def __init__(
        self, schema: Schema, base: Task | None, loss: Loss | None, metrics: Metrics | None
    ) -> None:
        super().__init__(schema)
        if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss):
            # Their mean divides by the classes' weights, which for one example undoes its weight.
            loss = copy.copy(loss)
            loss.reduction = "none" if loss.reduction == "mean" else loss.reduction
        self.base, self._loss, self._metrics = base, loss, metrics or {}
        own = self._metrics
        for function in (loss or len, *(own.values() if isinstance(own, Mapping) else [own])):
            if not callable(function):
                raise InputError(
                    f"A loss or a metric must be a function of (scores, y), not {function!r}."
                )
        self.objective = base.objective if base else "loss"
        self._looped = False

    def shape(self) -> tuple[int, ...] | None:
        return self.base.shape() if self.base else None

    def fits(self, shape: tuple[int, ...]) -> bool:
        return self.base is None or self._loss is not None or self.base.fits(shape)

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        if (own := self._loss) is None:
            assert self.base is not None
            return self.base.loss(scores, y)
        if len(y) == 1:
            return self._mean(own(scores if scores.shape[:1] == (1,) else scores[None], y), y)[None]

        def one(score: Tensor, target: Tensor) -> Tensor:
            return self._mean(own(score[None], target[None]), target)

        if not self._looped:
            try:
                return torch.func.vmap(one)(scores, y)
            except RuntimeError:  # it branches on values; a real fault comes again below
                self._looped = True
        return torch.stack(list(map(one, scores, y)))

    def _mean(self, losses: Tensor, y: Tensor) -> Tensor:
        """One example's loss. Places without a target do not count."""
        if y.is_floating_point() or y.numel() == 1:
            return losses.mean()
        ignored = y.reshape(-1) == getattr(self._loss, "ignore_index", IGNORED)
        tokens = self.base is not None and self.base.targets == "tokens"
        if losses.numel() != y.numel():  # a mean of its own, which is NaN over no places
            return torch.where(ignored.all() & tokens, 0, losses.mean())
        losses = losses.reshape(-1)
        ignored = ignored & ((losses == 0) | tokens)  # raw labels may mean the number itself
        share = (~ignored).sum().clamp(min=1) / y.numel()
        return torch.where(ignored, 0, losses).mean() / share

    def tally(self, scores: Tensor, y: Tensor) -> Tensor:
        return scores if scores.shape[:1] == y.shape[:1] else scores[None]

    def metrics(self, tallies: Tensor, y: Tensor) -> dict[str, float | None]:
        base, own = self.base, self._metrics
        suits = base is not None and base.fits(tuple(tallies.shape[1:]))
        found = base.metrics(base.tally(tallies, y), y) if base and suits else {}
        if base and suits:
            tallies, y = base.in_own_units(tallies), base.in_own_units(y)
        elif y.is_floating_point() and tallies.shape == (*y.shape, 1):
            tallies = tallies[..., 0]  # or they would broadcast to a square
        values = (
            {n: f(tallies, y) for n, f in own.items()}
            if isinstance(own, Mapping)
            else own(tallies, y)
        )
        if not isinstance(values, Mapping):
            values = {getattr(own, "__name__", "metric").strip("<>"): values}
        for name, value in values.items():
            found[str(name)] = float(torch.as_tensor(value, dtype=torch.float64).mean())
        return found

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        if self.base and (self.base.targets == "tokens" or self.base.fits(tuple(scores.shape[1:]))):
            return self.base.predict(scores)
        columns = scores.reshape(len(scores), -1).numpy().T
        return {f"score_{index}": column for index, column in enumerate(columns)}
