"""The server's optimiser."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn
from torch.optim.adam import adam
from torch.optim.sgd import sgd

from fedsim.checks import numeric_arrays, one_of, real, whole
from fedsim.errors import FedsimError, InputError, own_code
from fedsim.models.checks import trainable
from fedsim.privacy.blt import Steps
from fedsim.privacy.terms import Terms

State = dict[str, Tensor]

_SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}
_TAU = 1e-3  # the floor of an adaptive step's divisor: Reddi et al. (2021) find it robust

# torch's functional forms keep the state explicit, and spare the seconds that an Optimizer object
# spends on importing the torch compiler.


def _sgd(weights: Tensor, gradient: Tensor, state: State, lr: float, momentum: float) -> None:
    sgd(
        [weights], [gradient], [state["momentum"]], foreach=False, lr=lr, momentum=momentum,
        weight_decay=0, dampening=0, nesterov=False, maximize=False,
    )  # fmt: skip


def _adam(weights: Tensor, gradient: Tensor, state: State, lr: float, momentum: float) -> None:
    adam(
        [weights], [gradient], [state["momentum"]], [state["square"]], [], [state["steps"].clone()],
        foreach=False, lr=lr, beta1=momentum, beta2=0.999, eps=1e-8, weight_decay=0, amsgrad=False,
        maximize=False,
    )  # fmt: skip


def _adagrad(weights: Tensor, gradient: Tensor, state: State, lr: float, momentum: float) -> None:
    state["square"].addcmul_(gradient, gradient)
    _adaptive_step(weights, gradient, state, lr, momentum)


def _yogi(weights: Tensor, gradient: Tensor, state: State, lr: float, momentum: float) -> None:
    square = gradient.square()
    state["square"].addcmul_(square, (square - state["square"]).sign(), value=0.01)
    _adaptive_step(weights, gradient, state, lr, momentum)


def _adaptive_step(weights: Tensor, gradient: Tensor, state: State, lr: float, beta: float) -> None:
    state["momentum"].lerp_(gradient, 1 - beta)
    weights.addcdiv_(state["momentum"], state["square"].sqrt() + _TAU, value=-lr)


_RULES = {"sgd": _sgd, "adam": _adam, "adagrad": _adagrad, "yogi": _yogi}


@dataclass(frozen=True)
class Server:
    """What a `step` of your own sees, beside the round's noisy mean. ε covers all of it.

    `state` and `shared` are dicts of arrays that last from round to round, and through a resume.
    Users' updates can read `shared`. `optimize(gradient)` gives the weights to which the run's
    optimiser would step.
    """

    weights: ndarray  # (dim,) float32: the trainable parameters, in the model's order
    round: int  # from 1
    lr: float  # this round's
    users: int
    cohort: int  # as planned, whoever has answered
    state: dict[str, ndarray]
    shared: dict[str, ndarray]
    optimize: Callable[[ndarray], ndarray]


Step = Callable[[Server, ndarray], ndarray]  # returns the new weights


def steps_of(momentum: float, schedule: str, average: float) -> Steps:
    """What these settings of the optimiser do with a round's noise."""
    return Steps(
        momentum, tuple(map(_SCHEDULES[schedule], np.linspace(0, 1, 33).tolist())), average
    )


class ServerOptimizer:
    """SGD, Adam, Adagrad or Yogi on a model's trainable parameters, as one vector.

    The first two are torch's, and the others are FedAdagrad and FedYogi as Flower has them.
    `momentum` is β₁. A `schedule` of linear or cosine takes the rate to zero over `rounds`.
    `average` is the decay of a moving average of the iterates; 0 keeps the last one. `step` is a
    function of your own from a `Server` and the noisy mean to the new weights.
    """

    def __init__(
        self,
        model: nn.Module,
        name: str = "sgd",
        *,
        lr: float = 0.1,
        momentum: float = 0.5,
        schedule: str = "constant",
        rounds: int | None = None,
        average: float = 0.0,
        step: Step | None = None,
    ) -> None:
        one_of("optimizer", name, _RULES)
        one_of("optimizer.schedule", schedule, _SCHEDULES)
        if schedule != "constant" and rounds is None:
            raise InputError(f"A {schedule} schedule needs the number of rounds. Pass rounds=.")
        self.model, self._name, self._schedule = model, name, _SCHEDULES[schedule]
        self._lr = real("optimizer.lr", lr, 0, 1e30)
        self._momentum = real("optimizer.momentum", momentum, 0, 0.99999)
        self._average = real("optimizer.average", average, 0, 0.99999)
        self._own_step = step
        self.rounds = 1 if rounds is None else whole("rounds", rounds, 1)
        self._parameters = list(trainable(model).values())
        weights = self._weights()
        self.dim = len(weights)
        needed = ["momentum", *["square"] * (name != "sgd"), *["average"] * (average > 0)]
        self.state = {key: torch.zeros_like(weights) for key in needed}
        self.state["steps"] = torch.zeros((), dtype=torch.float64)

    def _weights(self) -> Tensor:
        return torch.cat([value.detach().reshape(-1).cpu() for value in self._parameters])

    def _assign(self, weights: Tensor) -> None:
        parts = weights.split([value.numel() for value in self._parameters])
        for value, part in zip(self._parameters, parts, strict=True):
            value.data.copy_(part.view(value.shape))

    def rate(self, round_number: int) -> float:
        """The learning rate of a round, counted from 1."""
        return self._lr * self._schedule(min(1.0, (round_number - 1) / self.rounds))

    def require_size(self, size: int) -> None:
        """Only a step of your own can use a sum of more or fewer values than the model trains."""
        if size != self.dim and self._own_step is None:
            raise InputError(
                f"The mechanism has dim={size}, but the model trains {self.dim} values. Build it "
                "with dim=optimizer.dim. An update that sends more needs a step that takes them."
            )

    def restore(self, stored: Mapping[str, Tensor]) -> None:
        for name, value in self.state.items():
            value.copy_(stored[name])
        self.state |= {name: value for name, value in stored.items() if "/" in name}

    def shared(self) -> dict[str, ndarray]:
        """What the step of your own has left for the users."""
        return self._own("shared")

    def _own(self, kind: str) -> dict[str, ndarray]:
        named = ((*name.partition("/"), value) for name, value in self.state.items())
        return {name: value.numpy() for own, _, name, value in named if own == kind}

    def _optimized(self, gradient: Tensor, lr: float) -> Tensor:
        weights = self._weights()
        _RULES[self._name](weights, gradient, self.state, lr, self._momentum)
        return weights

    def _stepped(self, step: Step, mean: Tensor, number: int, terms: Terms) -> Tensor:
        def optimize(gradient: ndarray) -> ndarray:
            return self._optimized(self._vector(gradient, "optimize got"), lr).numpy()

        lr, kept = self.rate(number), {kind: self._own(kind) for kind in ("state", "shared")}
        server = Server(
            self._weights().numpy(), number, lr, terms.users, terms.size, **kept, optimize=optimize
        )
        with own_code("step fails", "It takes (server, mean), and returns the new weights."):
            weights = self._vector(step(server, mean.numpy()), "step returned")
        self.state = {name: value for name, value in self.state.items() if "/" not in name}
        for kind, values in kept.items():
            arrays = numeric_arrays(f"server.{kind}", values).items()
            self.state |= {f"{kind}/{name}": torch.from_numpy(value) for name, value in arrays}
        return weights

    def _vector(self, values: ndarray, what: str) -> Tensor:
        if np.shape(values) != (self.dim,):
            raise InputError(f"{what} shape {np.shape(values)}, and the weights are ({self.dim},).")
        return torch.from_numpy(np.array(values, np.float32))

    def step(self, gradient: Tensor, round_number: int, terms: Terms | None = None) -> None:
        if self._own_step is None:
            weights = self._optimized(gradient, self.rate(round_number))
        else:
            weights = self._stepped(self._own_step, gradient, round_number, terms or Terms())
        state = self.state
        if not math.isfinite(torch.linalg.vector_norm(weights)):
            raise DivergedError(round_number)
        state["steps"] += 1
        if self._average:
            share = (1 - self._average) / (1 - self._average ** float(state["steps"]))
            state["average"].lerp_(weights, share)
        self._assign(weights)

    def trained(self) -> dict[str, Tensor]:
        """A copy of the trainable parameters, averaged if there is an average."""
        averaged = self._average and self.state["steps"]
        weights = self.state["average"].clone() if averaged else self._weights()
        parts = weights.split([value.numel() for value in self._parameters])
        named = trainable(self.model).items()
        return {
            name: part.view(value.shape) for (name, value), part in zip(named, parts, strict=True)
        }

    def result(self) -> dict[str, Tensor]:
        """A copy of the model's state, with the averaged weights if there are any."""
        trained = dict(zip(self._parameters, self.trained().values(), strict=True))
        state = self.model.state_dict(keep_vars=True).items()
        return {name: trained.get(value, value).detach().cpu().clone() for name, value in state}


class DivergedError(FedsimError):
    def __init__(self, round_number: int) -> None:
        super().__init__(
            f"Training diverged by round {round_number}: the model's values overflow. "
            "Lower optimizer.lr or clip, or raise cohort or epsilon."
        )
