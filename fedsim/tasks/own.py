"""A user's own loss and metrics."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.data.schema import IGNORED, Schema
from fedsim.errors import InputError
from fedsim.tasks.base import Scored, Task
from fedsim.tasks.classification import Classification

Loss = Callable[[Tensor, Tensor], Tensor]
Metrics = Mapping[str, Callable[[Tensor, Tensor], Any]] | Callable[[Tensor, Tensor], Any]

_SEARCHED_SCORES = 2**18


class OwnTask(Task):
    """`base`, if there is one, with `loss` in place of its own and with `metrics` added.

    `loss` sees a batch of one example at a time, so it cannot mix users whatever it reduces.
    `metrics` see the scores and targets of the whole test set. They are functions by name, or one
    function that returns numbers by name. One that has the name of a built-in takes its place.
    """

    has_own_code = True
    jackknife_blocks = 20  # a metric may be slow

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
        self._looped, self._own_names = False, set[str]()
        if base:
            self.further, self.tracked = base.further, base.tracked
            self.class_weights = base.class_weights

    def shape(self) -> tuple[int, ...] | None:
        return self.base.shape() if self.base else None

    def fits(self, shape: tuple[int, ...]) -> bool:
        return self.base is None or self._loss is not None or self.base.fits(shape)

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        if self._loss is None:
            assert self.base is not None
            return self.base.loss(scores, y)
        losses = self._each(self._loss, scores, y)
        return self.base.weighted(losses, y) if isinstance(self.base, Classification) else losses

    def _each(self, own: Loss, scores: Tensor, y: Tensor) -> Tensor:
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
        base, own = self._lender(tallies), self._metrics
        found = base.metrics(base.tally(tallies, y), y) if base else {}
        if base:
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
            self._own_names.add(str(name))
        return found

    def _lender(self, scores: Tensor) -> Task | None:
        """The base task, if its metrics and answers suit these scores."""
        return self.base if self.base and self.base.fits(tuple(scores.shape[1:])) else None

    def _lent(self, base: Task, scored: Scored) -> Scored:
        return replace(scored, tallies=base.tally(scored.tallies, scored.y))

    def keeps(self, scores: int) -> bool:
        return self.base.keeps(scores) if self.base else super().keeps(scores)

    def further_metrics(self, scored: Scored, names: Collection[str]) -> dict[str, float | None]:
        base = self._lender(scored.tallies)
        return base.further_metrics(self._lent(base, scored), names) if base else {}

    def trials(self, scored: Scored) -> dict[str, float]:
        base = self._lender(scored.tallies)
        found = base.trials(self._lent(base, scored)) if base and base.further else {}
        return {name: count for name, count in found.items() if name not in self._own_names}

    def positive_label(self) -> str | None:
        return self.base.positive_label() if self.base else None

    def better(self, name: str) -> int:
        return 0 if name in self._own_names else super().better(name)

    def baseline(self, scored: Scored, name: str) -> float | None:
        """For the loss or an own metric, that of the constant scores that have the least loss."""
        lent = self.base and name not in self._own_names and self.base.baseline(scored, name)
        if isinstance(lent, float):
            return lent
        with suppress(Exception):  # the user's code has only promised to take a model's scores
            scores = self._best_constant(scored).expand_as(scored.tallies)
            constant = Scored(scored.y, self.loss(scores, scored.y), scores, None)
            return self.measure(constant, [name] if name in self.further else [])[name]
        return None

    def _best_constant(self, scored: Scored) -> Tensor:
        """By L-BFGS from the model's mean scores, as far as the loss can be computed."""
        from scipy.optimize import minimize

        y = scored.y[:: math.ceil(scored.tallies.numel() / _SEARCHED_SCORES)]
        best, least = scored.tallies.mean(dim=0), math.inf

        def loss_and_gradient(point: ndarray) -> tuple[float, ndarray]:
            nonlocal best, least
            guess = torch.tensor(point, dtype=best.dtype).view(best.shape).requires_grad_()
            with torch.enable_grad():
                value = self.loss(guess.expand(len(y), *guess.shape), y).mean()
            if value < least:
                best, least = guess.detach(), value.item()
            return value.item(), torch.autograd.grad(value, guess)[0].double().numpy().ravel()

        with suppress(RuntimeError):  # as for a probability that is out of range
            start = best.double().numpy().ravel()
            minimize(loss_and_gradient, start, method="L-BFGS-B", jac=True, options={"maxfun": 60})
        return best

    def probabilities(self, scores: Tensor) -> dict[str, ndarray]:
        base = self._lender(scores)
        return base.probabilities(scores) if base else {}

    def truth(self, y: Tensor) -> dict[str, ndarray]:
        return self.base.truth(y) if self.base else {}

    def predict(self, scores: Tensor) -> dict[str, ndarray]:
        if self.base and self.base.fits((*(self.base.shape() or ())[:-1], scores.shape[-1])):
            return self.base.predict(scores)
        columns = scores.reshape(len(scores), -1).numpy().T
        return {f"score_{index}": column for index, column in enumerate(columns)}
