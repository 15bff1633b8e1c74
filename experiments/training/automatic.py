"""Numbers for the settings that say auto, from public quantities alone."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from fedsim.errors import InputError
from fedsim.experiments.settings import AUTO, LocalConfig, TrainConfig
from fedsim.experiments.training.problem import Problem
from fedsim.models import recipe
from fedsim.models.checks import dimension
from fedsim.privacy.sums import PrivateSum
from fedsim.privacy.trust import trust_model
from fedsim.privacy.trust.correlated import CorrelatedCentral

Chosen = dict[str, Any]  # by key: epochs, cohort, noise, optimizer.name and optimizer.lr

_MOST_ROUNDS = 2000  # that the choice of epochs may bring a given cohort to
_MEASURED = 1000  # test inputs


def with_chosen(config: TrainConfig, chosen: Chosen) -> TrainConfig:
    own = {key.partition(".")[2]: value for key, value in chosen.items() if "." in key}
    others = {key: value for key, value in chosen.items() if "." not in key}
    return replace(config, **others, optimizer=replace(config.optimizer, **own))


@dataclass(frozen=True)
class Chooser:
    """`build` gives the private sum of settings whose epochs, cohort and noise are settled."""

    problem: Problem
    users: int
    build: Callable[[TrainConfig], PrivateSum]

    def choose(self, config: TrainConfig) -> Chosen:
        """A value for each key that says auto, but for `clip`, which moves during the run."""
        chosen: Chosen = {}
        if config.epochs == AUTO:
            chosen = self.participation(config)
        elif config.cohort == AUTO:
            chosen = {"cohort": self._head(None)["cohort"]}
        if config.noise == AUTO:
            chosen["noise"] = self._noise(with_chosen(config, chosen))
        if config.optimizer.name == AUTO:
            chosen["optimizer.name"] = self._optimizer(with_chosen(config, chosen))
        if config.optimizer.lr == AUTO:
            total = self.build(settled := with_chosen(config, chosen))
            rate = self._rate(settled, total) if "epochs" in chosen else self._head(total)["lr"]
            chosen["optimizer.lr"] = rate
        return chosen

    def participation(self, config: TrainConfig) -> Chosen:
        """The epochs, and the cohort unless it is given, that leave the least noise."""
        users, linear = self.users, self._kind(config) == "linear"
        randomised, poisson = (
            trust_model(config.trust).users_add_noise,
            config.sampling == "poisson",
        )

        def sizes(epochs: int) -> Chosen:
            rounds = recipe.rounds_for(
                linear=linear, epochs=None if randomised or poisson else epochs
            )
            cohort = recipe.cohort_for(users=users, epochs=epochs, rounds=config.rounds or rounds)
            return {"epochs": epochs} | ({"cohort": cohort} if config.cohort == AUTO else {})

        def summed(epochs: int) -> PrivateSum:
            return self.build(with_chosen(config, sizes(epochs) | {"noise": "independent"}))

        # A Poisson sample is slow to account for, and only gains by more epochs.
        once = None if poisson else summed(1)
        noisy = once is None or once.epsilon is not None
        if once and noisy and not once.trusted:
            return sizes(1)
        most = recipe.most_epochs(
            users=users,
            parameters=sum(value.numel() for value in self.problem.model.parameters()),
            rounds=config.rounds or recipe.rounds_for(linear=linear),
            noisy=noisy,
            randomised=randomised,
        )
        most = min(most, config.max_epochs or most)
        if config.cohort != AUTO:
            allowed = config.rounds or _MOST_ROUNDS
            most = min(most, math.ceil(allowed / math.ceil(users / config.cohort)))
        if once is None or not noisy or not (randomised or config.cohort == AUTO):
            return sizes(most)
        # Few users hide each other badly, and 16 bits round a large cohort coarsely.
        errors = {1: once.error}
        for epochs in {most, math.ceil(most / 4)} - {1}:
            with suppress(InputError):  # the trust model or the update may allow only one
                errors[epochs] = summed(epochs).error
        least = min(errors.values())
        return sizes(max(epochs for epochs, error in errors.items() if error <= 1.01 * least))

    def _noise(self, config: TrainConfig) -> str:
        """Where everyone is in most rounds, later noise has nothing to take back."""
        possible = config.trust == "central" and config.sampling == "epochs"
        return "blt" if possible and self.users > 2 * config.cohort else "independent"

    def _optimizer(self, config: TrainConfig) -> str:
        """Adam suits updates of any size, but its uneven steps keep noise from cancelling."""
        known_size = config.clip != AUTO and config.local == LocalConfig()
        return "sgd" if config.noise == "blt" and known_size else "adam"

    def _kind(self, config: TrainConfig) -> str:
        model = self.problem.model
        if config.model.get("kind") == "hf":
            return "adapter" if config.model.get("lora") else "pretrained"
        layers = [layer for layer in model.modules() if list(layer.parameters(recurse=False))]
        single = len(layers) == 1 and isinstance(layers[0], nn.Linear)
        return "linear" if single and self.problem.dataset.schema.tokens is None else "network"

    def _rate(self, config: TrainConfig, total: PrivateSum) -> float:
        dataset, kind, dim = self.problem.dataset, self._kind(config), total.mechanism.dim
        noise, length = math.sqrt(total.added_error / dim / total.terms.size), 1.0
        if kind == "linear":
            inputs = np.asarray(dataset.x_test[:_MEASURED], float)
            # Rounded, so that the last bits of another machine's features give the same rate.
            length = float(f"{math.sqrt(1 + np.square(inputs).sum() / len(inputs)):.2g}")
        rate = recipe.step_size(kind=kind, rounds=total.rounds, dim=dim, noise=noise, length=length)
        if config.optimizer.name == "sgd":
            clip = recipe.CLIP if config.clip == AUTO else float(config.clip)
            return rate * (1 - config.optimizer.momentum) / clip
        if isinstance(total, CorrelatedCentral):  # Adam sees the noise that will cancel, too
            noise = total.multiplier / total.terms.size
        return rate * recipe.coordinate(dim=dim, noise=noise)

    def _head(self, total: PrivateSum | None) -> dict[str, float]:
        """Without a `total`, only the cohort is of use: it rests on the number of users alone."""
        return recipe.head_settings(
            noise=total.added_error if total else 0.0,
            users=self.users,
            dim=dimension(self.problem.model),
            epochs=total.terms.planned_epochs if total else 1,
            cohort=total.terms.cohort if total else None,
            regression=bool(self.problem.dataset.schema.scale),
        )
