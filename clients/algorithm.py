"""An `update` of your own: what one user computes in a round, before the clip and the noise."""

import copy
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy import ndarray
from safetensors.numpy import load, save

from fedsim.checks import numeric_arrays
from fedsim.clients.local import LocalTraining
from fedsim.clients.trainer import LocalTrainer
from fedsim.errors import InputError, own_code
from fedsim.mechanisms.arguments import read_only
from fedsim.models.state import State
from fedsim.randomness import PrivateRandomness

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class User:
    """One user in one round, as an `update` of your own sees them.

    `gradient(weights, batch=None)` is that of the mean loss over some of the user's examples, by
    their numbers from 0, or over all of them. `batches()` yields those of the run's local steps.
    `state` is the user's own dict of arrays, which lasts until their next round. `shared` is what
    the server's step has left for all users.
    """

    weights: ndarray  # (dim,) float32, read-only: the trainable parameters, in the model's order
    round: int  # from 1
    lr: float  # of local steps
    examples: int
    gradient: Callable[..., ndarray]
    batches: Callable[[], Iterator[ndarray]]
    rng: np.random.Generator  # private to this user and round
    state: dict[str, ndarray]
    shared: Mapping[str, ndarray]


Update = Callable[[User], ndarray]  # returns all that the user sends, as one vector


class OwnUpdate:
    """Runs `function` for one user at a time. A trial on made-up users shows the `size` of what it
    sends, and whether it `keeps_state`.
    """

    def __init__(self, function: Update, dim: int, local: LocalTraining) -> None:
        self._function, self._local = function, local
        (first, state), _, (again, _) = (self._trial(dim, seed) for seed in (0, 1, 0))
        if first.ndim != 1 or not len(first):
            raise InputError(f"update returned shape {first.shape}. Return one flat vector.")
        if not np.array_equal(first, again, equal_nan=True):
            raise InputError(
                "update gives two answers for the same user, so one user's data could reach "
                "another's update. Keep values only in user.state, and draw only from user.rng."
            )
        self.size, self.keeps_state, self._warned = len(first), bool(state), False

    def apart(self, vector: Callable[[int], ndarray], users: Iterable[int]) -> ndarray:
        """Each user's `vector`. What the function keeps outside their state is undone after each.

        The trial misses whatever only real data, or a later round, sets off.
        """
        vectors = []
        with State(self._function, complete=True) as memory:
            for user in users:
                vectors.append(vector(user))
                if (changed := memory.restore()) and not self._warned:
                    self._warned = True
                    log.warning(
                        "update changes %s as it runs, which is undone after each user. Keep "
                        "values in user.state, and draw from user.rng.", changed,
                    )  # fmt: skip
        return np.stack(vectors)

    def _trial(self, dim: int, seed: int) -> tuple[ndarray, dict[str, ndarray]]:
        made_up, state = np.random.default_rng(seed), dict[str, ndarray]()

        def gradient(weights: ndarray, batch: Any = None) -> ndarray:
            return made_up.standard_normal(dim, np.float32)

        cure = (
            "It takes one argument, the user, whose state and shared are empty at first. Copy "
            "user.weights before you change it."
        )
        with own_code("update fails for a made-up user in round 1", cure):
            return self._run(gradient(np.zeros(0)), 1, 2, gradient, seed, state, {}), state

    def _run(
        self,
        weights: ndarray,
        number: int,
        examples: int,
        gradient: Callable[..., ndarray],
        seed: int,
        state: dict[str, ndarray],
        shared: Mapping[str, ndarray],
    ) -> ndarray:
        rng, local = np.random.default_rng(seed), self._local
        user = User(
            read_only(weights.copy()), number, local.lr, examples, gradient,
            lambda: local.batches(np.arange(examples), rng), rng, state,
            MappingProxyType({name: read_only(value) for name, value in shared.items()}),
        )  # fmt: skip
        # A callable object is copied, so that its attributes carry nothing to the next user.
        return np.array(copy.deepcopy(self._function)(user), np.float32)

    def for_user(
        self,
        trainer: LocalTrainer,
        user: int,
        stream: PrivateRandomness,
        number: int,
        shared: Mapping[str, ndarray],
        states: MutableMapping[str, Any],
        key: str,
        strict: bool,
    ) -> ndarray:
        """The vector of the trainer's `user`, whose state is kept as `states[key]`.

        It is zero for a user without usable examples and, unless `strict`, for one who fails.
        """
        held = trainer.examples(user)
        seed = int.from_bytes(stream.seeds("own update").tobytes(), "little")
        steps = iter(range(2**62))

        def gradient(weights: ndarray, batch: Any = None) -> ndarray:
            own = PrivateRandomness.seeded(np.zeros(1), seed, next(steps))  # for dropout masks
            return trainer.gradient(weights, held if batch is None else held[batch], own)

        try:
            if len(held):
                state = numeric_arrays("user.state", load(states[key])) if key in states else {}
                vector = self._run(trainer.flat(), number, len(held), gradient, seed, state, shared)
                self._require_as_tried(vector, state)
                if self.keeps_state:
                    states[key] = save(numeric_arrays("user.state", state))
                return vector
        except Exception as error:
            if strict:
                raise
            log.warning("A user sends zeros after %s: %s", type(error).__name__, error)
        return np.zeros(self.size, np.float32)

    def _require_as_tried(self, vector: ndarray, state: Mapping[str, ndarray]) -> None:
        if vector.shape != (self.size,):
            raise InputError(
                f"update returned shape {vector.shape}, and ({self.size},) for a made-up user. "
                "Send as many values for every user and round."
            )
        if state and not self.keeps_state:
            raise InputError(
                "update wrote to user.state, but not for a made-up user in round 1, and the run "
                "was planned without state. Write to user.state in every call."
            )
