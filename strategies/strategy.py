"""The Flower strategies: they carry the server's half of a private sum in messages."""

import logging
import secrets
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fedsim.checks import real, whole
from fedsim.errors import InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.models import weights
from fedsim.models.checks import trainable
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.sums import PrivateSum
from fedsim.privacy.terms import Terms
from fedsim.privacy.trust.local import Local
from fedsim.strategies.broadcast import Broadcast
from fedsim.strategies.inbox import Inbox
from fedsim.strategies.optimizer import ServerOptimizer
from fedsim.strategies.roster import Roster, take_roster
from fedsim.strategies.state import State

_SIMULATED_GRIDS = {"LocalGrid", "InMemoryGrid"}  # fedsim's own, and that of Flower's simulations

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """Of one round."""

    counts: dict[str, int]
    causes: list[str]  # why replies or reports were dropped
    blank: int  # updates that were zero or not finite, as far as a simulation tells


class PrivateStrategy(Strategy):
    """Trains `optimizer.model` on a private sum of users' updates.

    `mechanism` is a sum from `fedsim.private_sum`, or a mechanism for a sum under local privacy.
    That one has `cohort` users a round, each of whom is away with the chance `dropout`, and
    `budget` caps each user's total ε. `seed` fixes the sampling and the public round seeds, and is
    never sent. The first round waits up to `timeout` seconds for `nodes` nodes. No reply is asked
    to exceed `message_bytes`.
    """

    correlated: ClassVar[bool]

    def __init__(
        self,
        mechanism: Mechanism | PrivateSum,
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
        terms = Terms(epsilon=1, cohort=cohort, clip=clip, dropout=dropout, budget=budget)
        self._sized = isinstance(mechanism, PrivateSum)
        if not isinstance(mechanism, PrivateSum):
            mechanism = Local(replace(terms, epsilon=mechanism.epsilon), mechanism)
        elif terms != Terms(epsilon=1, cohort=600):
            raise InputError("Give cohort, clip, dropout and budget to fedsim.private_sum.")
        self.sum, self.mechanism, self.optimizer = mechanism, mechanism.mechanism, optimizer
        optimizer.require_size(self.mechanism.dim)
        _ = self.sum.limit  # refuses a budget that allows no round
        self._seeds = Seeds(secrets.randbits(128) if seed is None else whole("seed", seed, 0))
        self._nodes, self._message_bytes = whole("nodes", nodes, 1), message_bytes
        self._timeout = self._patience = real("timeout", timeout, 0.001, 1e9)
        self._roster: Roster | None = None
        self._returned: ArrayRecord | None = None
        self._inbox: Inbox | None = None
        self._broadcast = Broadcast(optimizer.model)

    @property
    def ledger(self) -> Ledger | None:
        return self.sum.ledger

    def connect(self, grid: Grid) -> Roster:
        """Learn who lives where, unless that is known, and start a ledger in memory."""
        if self._roster is not None:
            return self._roster
        if not _SIMULATED_GRIDS & {kind.__name__ for kind in type(grid).__mro__}:
            self.sum.require_real_network()
        roster = take_roster(grid, self._nodes, self._timeout)
        if not self._sized:
            self.sum = Local(replace(self.sum.terms, users=roster.users), self.mechanism)
        elif roster.users != self.sum.terms.users:
            raise InputError(
                f"The sum is made for {self.sum.terms.users:,} users, but the nodes host "
                f"{roster.users:,}. Give that as users, and as nodes how many to wait for."
            )
        self.begin(roster, self._seeds, State())
        return roster

    def begin(
        self,
        roster: Roster,
        seeds: Seeds,
        state: State,
        ledger: Ledger | None = None,
        folder: Path | None = None,
    ) -> None:
        """Go on from `state` with these nodes. ValueError or KeyError if it is another model's."""
        if state.weights:
            if lacking := trainable(self.optimizer.model).keys() - state.weights.keys():
                raise KeyError(min(lacking))
            weights.assign(self.optimizer.model, state.weights)
            self.optimizer.restore(state.optimizer)
        if state.fixed not in (None, self._broadcast.digest):
            raise ValueError("the frozen weights differ")
        self._roster = roster
        self.sum.begin(seeds, state, ledger, folder)

    def state(self) -> State:
        """Its tensors are the live ones: save it before the next round."""
        return State(
            **asdict(self.sum.state()),
            members=self._roster.members if self._roster else None,
            fixed=self._broadcast.digest,
            weights=dict(trainable(self.optimizer.model)),
            optimizer=self.optimizer.state,
        )

    def spent(self) -> bool:
        """Whether no user has budget left for another report."""
        return self._roster is not None and self.sum.sampler.spent()

    def ask(self, number: int, config: ConfigRecord, grid: Grid) -> list[Message]:
        """Open a round, and make its requests. They expire with the wait for them."""
        roster, self._inbox = self.connect(grid), None
        if self.spent():
            return []
        roster.refresh(grid, self._timeout)
        least = self.sum.least_nodes
        keys = roster.ready(grid, number, least, self._timeout) if least else {}
        told, cohort = self.sum.open(number, list(keys.values()))
        sender, shared = self.sum.sender(self.mechanism, told), self.optimizer.shared()
        if sender.every_node:
            shares = [share for share in roster.whole_shares(cohort) if share.node in keys]
        else:
            shares = list(roster.shares(cohort, sender.most_users(self._message_bytes)))
        self._needed = set(keys)
        messages, self._sent_bytes = self._broadcast.requests(
            sender, shares, roster, shared, config, self._patience
        )
        self._inbox = Inbox(sender, self.sum.screen, len(cohort), shares, messages)
        return messages

    def step(self, number: int, replies: Iterable[Message]) -> Outcome:
        """Close the round with the valid replies, and step on their noisy mean if they give one."""
        if (inbox := self._inbox) is None or self._roster is None:
            return Outcome(dict.fromkeys((*Inbox.COUNTS, "bytes_down"), 0), [], 0)
        mean = self.sum.close(inbox.screened(replies), self.correlated)
        if mean is not None:
            self.optimizer.step(torch.from_numpy(mean).float(), number, self.sum.terms)
        self._roster.fixed |= dict.fromkeys(inbox.served, self._broadcast.digest)
        self._roster.fixed |= dict.fromkeys(inbox.lacking, "")
        self._roster.failed(self._needed - inbox.served - inbox.lacking, number)
        counts, causes = {**inbox.counts(), "bytes_down": self._sent_bytes}, list(inbox.rejected)
        if self.sum.lost:
            counts |= {"reports": 0, "dropped": counts["asked"]}
            return Outcome(counts, causes or [self.sum.lost], 0)
        return Outcome(counts, causes, inbox.blank)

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
        done = self.ledger.charges if self.ledger else 0
        if self._sized and done + num_rounds > self.sum.rounds:
            raise InputError(
                f"The sum's ε is for {self.sum.rounds:,} rounds, and {done:,} are done. Lower "
                "num_rounds, or give fedsim.private_sum more epochs."
            )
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
        # Flower logs what it is given, and the size of a secret sample must stay secret.
        shown = {} if self.sum.terms.sampling == "poisson" else counts
        return self._returned, MetricRecord(shown)  # type: ignore[arg-type]

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Ask nothing: a user's loss is not private. Evaluate on the server's own data."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        return None

    def summary(self) -> None:
        terms = self.sum.terms
        log.info("trust=%s, %s, %d users a round", terms.trust, self.sum.setting(), terms.cohort)


class IndependentStrategy(PrivateStrategy):
    """Inverts each report's own transform, and adds up the estimates."""

    correlated = False


class CorrelatedStrategy(PrivateStrategy):
    """Adds up a round's reports in the domain of their shared transform, and inverts once."""

    correlated = True


def strategy_for(
    mechanism: Mechanism | PrivateSum, optimizer: ServerOptimizer, **options: Any
) -> PrivateStrategy:
    """The strategy that suits the mechanism. The `options` are those of either class."""
    sent = mechanism.mechanism if isinstance(mechanism, PrivateSum) else mechanism
    kind = CorrelatedStrategy if sent.correlated else IndependentStrategy
    return kind(mechanism, optimizer, **options)
