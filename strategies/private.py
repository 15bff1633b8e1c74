"""The round that both strategies share: sample, charge, ask, screen, step."""

import itertools
import logging
import secrets
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy
from numpy import ndarray

from fedsim.checks import real, whole
from fedsim.errors import InputError
from fedsim.limits import MAX_COHORT
from fedsim.mechanisms.base import Mechanism
from fedsim.models import weights
from fedsim.models.checks import trainable
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Place, Seeds
from fedsim.privacy.trust import Terms, Trust
from fedsim.privacy.trust.base import Tally
from fedsim.privacy.trust.local import Local
from fedsim.randomness import derive_int
from fedsim.strategies.broadcast import Broadcast
from fedsim.strategies.inbox import Inbox
from fedsim.strategies.optimizer import ServerOptimizer
from fedsim.strategies.requests import make_requests
from fedsim.strategies.roster import Roster, take_roster
from fedsim.strategies.state import State

log = logging.getLogger(__name__)


class Round(NamedTuple):
    counts: dict[str, int]
    causes: list[str]  # why replies or reports were dropped
    epochs: float  # done so far
    learning_rate: float
    clip: float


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
        terms = Terms(
            cohort=whole("cohort", cohort, 1, MAX_COHORT),
            dropout=real("dropout", dropout, 0, 1),
            budget=budget,
        )
        self._clip = real("clip", clip, 1e-30, 1e30)
        self._seeds = Seeds(secrets.randbits(128) if seed is None else whole("seed", seed, 0))
        self.rely_on(Local(terms, mechanism))
        self._nodes = whole("nodes", nodes, 1)
        self._timeout = self._patience = real("timeout", timeout, 0.001, 1e9)
        self._rows_per_message = max(1, message_bytes // mechanism.report_bytes)
        self._roster: Roster | None = None
        self._returned: ArrayRecord | None = None
        self._broadcast, self._round = Broadcast(optimizer.model), 0

    def rely_on(self, trust: Trust, private_seed: int | None = None) -> None:
        """Before the first round, let `trust` set the cohort, dropout and budget.

        `private_seed` fixes its secrets, which then protect nobody.
        """
        trust.require_affordable()
        self._trust, self._seeds = trust, Seeds(self._seeds.public, private_seed)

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

    def begin(
        self, roster: Roster, ledger: Ledger, state: State, waiting: ndarray | None = None
    ) -> None:
        """Go on from `state` with these nodes. ValueError or KeyError if it is another model's."""
        self._roster, self.ledger, self._round = roster, ledger, state.round
        self._clip = state.clip or self._clip
        self.sampler = self._trust.sampler(ledger, self._seeds)
        self.sampler.go_to(Place(state.epoch, state.position), waiting)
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
        place = self.sampler.place
        return State(
            self._round,
            place.epoch,
            place.position,
            self._roster.seats if self._roster else None,
            self._broadcast.digest,
            dict(trainable(self.optimizer.model)),
            self.optimizer.state,
            self._clip,
        )

    def spent(self) -> bool:
        """Whether no user has budget left for another report."""
        return self._roster is not None and self.sampler.spent()

    def ask(self, number: int, config: ConfigRecord, grid: Grid) -> list[Message]:
        """Sample and charge a cohort, and make its requests. They expire with the wait for them."""
        roster, mechanism = self.connect(grid), self.mechanism
        roster.refresh(grid, self._timeout)
        cohort, charged, self._share = self.sampler.draw(number)
        epsilon = mechanism.epsilon if mechanism.private else 0.0
        self.ledger.charge(charged, epsilon, mechanism.delta, number)
        self._round_seed = derive_int("round", self._seeds.public, number)
        request: dict[str, int | float | str] = {
            "round": number,
            "round-seed": self._round_seed,
            "clip": self._clip,
            "format": mechanism.format,
            "fingerprint": mechanism.fingerprint,
        }
        if voting := self._trust.voting_chance(self.sampler.size):
            request["voting"] = voting
        messages, asked, self._sent_bytes = make_requests(
            cohort, roster, self._broadcast, request, config,
            most=self._rows_per_message, ttl=self._patience,
        )  # fmt: skip
        self._asked, sent = len(cohort), [message.metadata for message in messages]
        self._inbox = Inbox(mechanism, number, asked, sent, voting=bool(voting))
        return messages

    def step(self, number: int, replies: Iterable[Message]) -> Round:
        """Step on what the trust model makes of the valid reports, if it makes anything of them."""
        seed, inbox, trust, clip = self._round_seed, self._inbox, self._trust, self._clip
        secret = self._seeds.secret(number)
        batches = trust.deliver(inbox.reports(replies), secret)
        sums = (self.mechanism.gather(batch, seed) for batch in batches)
        first = next(sums, None)
        total = None if first is None else self._total(itertools.chain([first], sums), seed)
        tally = Tally(total, inbox.kept, self._share, inbox.lead, inbox.votes)
        gradient, poll = trust.release(tally, clip, secret)
        if gradient is not None:
            self.optimizer.step(torch.from_numpy(gradient).float(), number)
        if poll is not None and (quantile := trust.terms.clip_quantile):
            self._clip = poll.moved(clip, quantile)
        assert self._roster is not None
        self._roster.fixed |= dict.fromkeys(inbox.served, self._broadcast.digest)
        self._roster.fixed |= dict.fromkeys(inbox.lacking, "")
        self._round = number
        counts = {
            "asked": self._asked,
            "reports": inbox.heard,
            "dropped": self._asked - inbox.heard,
            "rejections": inbox.dropped.total(),
            "bytes_up": inbox.received_bytes,
            "bytes_down": self._sent_bytes,
        }
        rate = self.optimizer.rate(number)
        return Round(counts, list(inbox.dropped), self.sampler.epochs, rate, clip)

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
        log.info("%s with %d users a round", self.mechanism.name, self._trust.terms.cohort)
