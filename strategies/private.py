"""The round that both strategies share: sample, charge, ask, screen, step."""

import itertools
import logging
import secrets
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy
from numpy import ndarray

from fedsim import protocol
from fedsim.checks import real, whole
from fedsim.errors import InputError
from fedsim.limits import MAX_COHORT
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy.ledger import Ledger
from fedsim.randomness import derive_int
from fedsim.strategies.cohorts import Cohorts
from fedsim.strategies.inbox import Inbox
from fedsim.strategies.optimizer import ServerOptimizer
from fedsim.strategies.roster import Roster, take_roster

log = logging.getLogger(__name__)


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
        self._nodes, self._timeout = whole("nodes", nodes, 1), timeout
        self._rows_per_message = max(1, message_bytes // mechanism.report_bytes)
        self._roster: Roster | None = None
        self._returned: ArrayRecord | None = None

    @abstractmethod
    def _total(self, sums: Iterator[ndarray], round_seed: int) -> ndarray:
        """The sum of all estimates, from what the mechanism gathered of each reply in turn."""

    def connect(self, grid: Grid) -> Roster:
        """Learn who lives where, unless that is known, and start a ledger in memory."""
        if self._roster is None:
            self._roster = take_roster(grid, self._nodes, self._timeout)
            self.ledger = Ledger(self._roster.users)
            self.cohorts = Cohorts(self._roster.users, self._size, self._seed, self._eligible)
        return self._roster

    def _eligible(self, users: Any) -> ndarray:
        return self.ledger.affordable(users, self._epsilon, self._budget)

    def spent(self) -> bool:
        """Whether no user has budget left for another report."""
        return self._budget is not None and not self._eligible(self.ledger.epsilon.argmin())

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        roster = self.connect(grid)
        if arrays is not self._returned:
            self.optimizer.model.load_state_dict(arrays.to_torch_state_dict())
        cohort = self.cohorts.take()
        # A short cohort's mean is noisier, so it takes a shorter step: each user weighs the same.
        self._share = len(cohort) / self.cohorts.size
        if self._dropout:
            chance = np.random.default_rng(derive_int("dropout", self._seed, server_round))
            cohort = cohort[chance.random(len(cohort)) >= self._dropout]
        self.ledger.charge(cohort, self._epsilon, self.mechanism.delta, server_round)
        self._round_seed = derive_int("round", self._seed, server_round)
        self._asked = len(cohort)
        self._sent_bytes = len(cohort) * (8 + sum(_size(array) for array in arrays.values()))
        request: dict[str, int | float | str] = {
            "version": protocol.VERSION,
            "round": server_round,
            "round-seed": self._round_seed,
            "clip": self._clip,
            "format": self.mechanism.format,
            "fingerprint": self.mechanism.fingerprint,
        }
        messages, asked = [], {}
        shares = roster.shares(cohort, self._rows_per_message)
        for part, (node, first, users) in enumerate(shares):
            content = RecordDict({protocol.MODEL: arrays, protocol.CONFIG: config})
            content[protocol.USERS] = ArrayRecord({protocol.USERS: Array(users)})
            content[protocol.REQUEST] = ConfigRecord({**request, "part": part, "first-user": first})
            messages.append(Message(content, node, protocol.TRAIN, group_id=str(server_round)))
            asked[node, part] = len(users)
        self.inbox = Inbox(self.mechanism, server_round, asked)
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Step on the mean of the valid reports. Without any, the model stays as it is."""
        seed = self._round_seed
        sums = (self.mechanism.gather(batch, seed) for batch in self.inbox.reports(replies))
        if (first := next(sums, None)) is not None:
            total = self._total(itertools.chain([first], sums), seed)
            gradient = torch.from_numpy(total * (self._clip * self._share / self.inbox.kept))
            self.optimizer.step(gradient.float(), server_round)
        self._returned = ArrayRecord(self.optimizer.model.state_dict())
        metrics = {
            "asked": self._asked,
            "reports": self.inbox.kept,
            "dropped": self._asked - self.inbox.kept,
            "rejections": self.inbox.dropped.total(),
            "bytes_up": self.inbox.received_bytes,
            "bytes_down": self._sent_bytes,
        }
        return self._returned, MetricRecord(metrics)  # type: ignore[arg-type]

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Ask nothing: a user's loss is not private. Evaluate on the server's own data."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        return None

    def summary(self) -> None:
        log.info("%s with %d users a round", self.mechanism.name, self._size)


def _size(array: Array) -> int:
    return int(np.prod(array.shape)) * np.dtype(array.dtype).itemsize
