"""The round that both strategies share: sample, charge, ask, screen, step."""

import itertools
import logging
import secrets
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy
from numpy import ndarray

from fedsim import protocol
from fedsim.checks import real, whole
from fedsim.errors import InputError
from fedsim.limits import MAX_COHORT
from fedsim.mechanisms.base import Mechanism
from fedsim.models import weights
from fedsim.models.checks import trainable
from fedsim.privacy.ledger import Ledger
from fedsim.randomness import derive_int
from fedsim.strategies.broadcast import Broadcast
from fedsim.strategies.cohorts import Cohorts, Place
from fedsim.strategies.inbox import Inbox
from fedsim.strategies.optimizer import ServerOptimizer
from fedsim.strategies.roster import Roster, take_roster
from fedsim.strategies.state import State

log = logging.getLogger(__name__)


class Round(NamedTuple):
    counts: dict[str, int]
    causes: list[str]  # why replies or reports were dropped
    epochs: float  # done so far
    learning_rate: float


class PrivateStrategy(Strategy):
    """Trains `optimizer.model` on the reports of `cohort` users a round.

    `seed` fixes the sampling and the public round seeds, and is never sent. `dropout` is the chance
    that a sampled user is away. `budget` caps each user's total ε. The first round waits up to
    `timeout` seconds for `nodes` nodes. No reply is asked to exceed `message_bytes`.
    """

    def __init__(
        self,
        mechanism: Mechanism,
        optimizer: ServerOptimizer,
        *,
        cohort: int = 600,
        clip: float = 1.0,
        seed: int | None = None,
        dropout: float = 0.0,
        budget: float | None = None,
        nodes: int = 1,
        timeout: float = 600.0,
        message_bytes: int = 2**27,
    ) -> None:
        if mechanism.dim != optimizer.dim:
            raise InputError(
                f"The mechanism has dim={mechanism.dim}, but the model trains {optimizer.dim} "
                "values. Build it with dim=optimizer.dim."
            )
        self.mechanism, self.optimizer = mechanism, optimizer
        self._size = whole("cohort", cohort, 1, MAX_COHORT)
        self._clip = real("clip", clip, 1e-30, 1e30)
        self._seed = secrets.randbits(128) if seed is None else whole("seed", seed, 0)
        self._dropout = real("dropout", dropout, 0, 1)
        self._epsilon = mechanism.epsilon if mechanism.private else 0.0
        self._budget = budget
        if budget is not None and not mechanism.private:
            raise InputError(f"{mechanism.name} is not private, and fits no budget. Drop budget.")
        if budget is not None and not budget >= self._epsilon:
            raise InputError(
                f"budget={budget:g} does not cover one report at epsilon={self._epsilon:g}. "
                "Raise budget, or lower epsilon."
            )
        self._nodes = whole("nodes", nodes, 1)
        self._timeout = self._patience = real("timeout", timeout, 0.001, 1e9)
        self._rows_per_message = max(1, message_bytes // mechanism.report_bytes)
        self._roster: Roster | None = None
        self._returned: ArrayRecord | None = None
        self._broadcast, self._round = Broadcast(optimizer.model), 0

    @abstractmethod
    def _total(self, sums: Iterator[ndarray], round_seed: int) -> ndarray:
        """The sum of all estimates, from what the mechanism gathered of each reply in turn."""

    def connect(self, grid: Grid) -> Roster:
        """Learn who lives where, unless that is known, and start a ledger in memory."""
        if self._roster is None:
            roster = take_roster(grid, self._nodes, self._timeout)
            self.begin(roster, Ledger(roster.users), State())
            return roster
        return self._roster

    def begin(self, roster: Roster, ledger: Ledger, state: State) -> None:
        """Go on from `state` with these nodes. ValueError or KeyError if it is another model's."""
        self._roster, self.ledger, self._round = roster, ledger, state.round
        self._cohorts = Cohorts(roster.users, self._size, self._seed, self._eligible)
        self._cohorts.go_to(Place(state.epoch, state.position))
        if state.weights:
            if lacking := trainable(self.optimizer.model).keys() - state.weights.keys():
                raise KeyError(min(lacking))
            weights.assign(self.optimizer.model, state.weights)
            for name, value in self.optimizer.state.items():
                value.copy_(state.optimizer[name])
        if state.fixed not in (None, self._broadcast.digest):
            raise ValueError("the frozen weights differ")

    def state(self) -> State:
        """Its tensors are the live ones: save it before the next round."""
        place = self._cohorts.place
        return State(
            self._round,
            place.epoch,
            place.position,
            self._roster.seats if self._roster else None,
            self._broadcast.digest,
            dict(trainable(self.optimizer.model)),
            self.optimizer.state,
        )

    def _eligible(self, users: Any) -> ndarray:
        return self.ledger.affordable(users, self._epsilon, self._budget)

    def spent(self) -> bool:
        """Whether no user has budget left for another report."""
        return self._budget is not None and not self._eligible(self.ledger.epsilon.argmin())

    def ask(self, number: int, config: ConfigRecord, grid: Grid) -> list[Message]:
        """Sample and charge a cohort, and make its requests. They expire with the wait for them."""
        roster = self.connect(grid)
        roster.refresh(grid, self._timeout)
        cohort = self._cohorts.take()
        # A short cohort's mean is noisier, so it takes a shorter step: each user weighs the same.
        self._share = len(cohort) / self._cohorts.size
        if self._dropout:
            chance = np.random.default_rng(derive_int("dropout", self._seed, number))
            cohort = cohort[chance.random(len(cohort)) >= self._dropout]
        self.ledger.charge(cohort, self._epsilon, self.mechanism.delta, number)
        self._round_seed = derive_int("round", self._seed, number)
        self._asked, model = len(cohort), self._broadcast
        self._sent_bytes = len(cohort) * (8 + model.trained_bytes)
        request: dict[str, int | float | str] = {
            "version": protocol.VERSION,
            "round": number,
            "round-seed": self._round_seed,
            "clip": self._clip,
            "format": self.mechanism.format,
            "fingerprint": self.mechanism.fingerprint,
            "fixed": model.digest,
        }
        messages, asked, trained, told = [], {}, model.trained(), set()
        for part, (seat, first, users) in enumerate(roster.shares(cohort, self._rows_per_message)):
            node, arrays = roster.nodes[seat], trained
            if roster.fixed.get(node, "") != model.digest and node not in told:
                arrays = model.whole()
                self._sent_bytes += model.fixed_bytes
                told.add(node)
            own = {"part": part, "first-user": first, "name": roster.seats[seat].name}
            content = RecordDict({protocol.MODEL: arrays, protocol.CONFIG: config})
            content[protocol.USERS] = ArrayRecord({protocol.USERS: Array(users)})
            content[protocol.REQUEST] = ConfigRecord({**request, **own})  # type: ignore[dict-item]
            messages.append(
                Message(content, node, protocol.TRAIN, group_id=str(number), ttl=self._patience)
            )
            asked[node, part] = len(users)
        self._inbox = Inbox(self.mechanism, number, asked, [m.metadata for m in messages])
        return messages

    def step(self, number: int, replies: Iterable[Message]) -> Round:
        """Step on the mean of the valid reports. Without any, the model stays as it is."""
        seed, inbox = self._round_seed, self._inbox
        sums = (self.mechanism.gather(batch, seed) for batch in inbox.reports(replies))
        if (first := next(sums, None)) is not None:
            total = self._total(itertools.chain([first], sums), seed)
            gradient = torch.from_numpy(total * (self._clip * self._share / inbox.kept))
            self.optimizer.step(gradient.float(), number)
        assert self._roster is not None
        self._roster.fixed |= dict.fromkeys(inbox.served, self._broadcast.digest)
        self._roster.fixed |= dict.fromkeys(inbox.lacking, "")
        self._round = number
        counts = {
            "asked": self._asked,
            "reports": inbox.kept,
            "dropped": self._asked - inbox.kept,
            "rejections": inbox.dropped.total(),
            "bytes_up": inbox.received_bytes,
            "bytes_down": self._sent_bytes,
        }
        return Round(counts, list(inbox.dropped), self._cohorts.epochs, self.optimizer.rate(number))

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        *more: Any,
        **options: Any,
    ) -> Result:
        """Flower's loop. Its `timeout` is how long a round waits, and so how long requests live."""
        self._patience = timeout or self._timeout
        return super().start(grid, initial_arrays, num_rounds, timeout, *more, **options)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if arrays is not self._returned:
            self.optimizer.model.load_state_dict(arrays.to_torch_state_dict())
            self._broadcast = Broadcast(self.optimizer.model)
        return self.ask(server_round, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        counts = self.step(server_round, replies).counts
        self._returned = self._broadcast.whole()
        return self._returned, MetricRecord(counts)  # type: ignore[arg-type]

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Ask nothing: a user's loss is not private. Evaluate on the server's own data."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        return None

    def summary(self) -> None:
        log.info("%s with %d users a round", self.mechanism.name, self._size)
