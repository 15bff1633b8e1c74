"""A private sum of users' vectors. Everything that fedsim trains, estimates or audits is one."""

import bisect
import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError, own_code
from fedsim.limits import require_memory
from fedsim.mechanisms.arguments import as_matrix, read_only
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy.clipping import BEYOND, WITHIN, Poll, voting_chance
from fedsim.privacy.ledger import SLACK, Ledger
from fedsim.privacy.sampling import Place, PublicEpochs, Sampler, Seeds, permutation
from fedsim.privacy.sending import Reply, Round, Rows, Sender
from fedsim.privacy.terms import Combine, Terms
from fedsim.randomness import PrivateRandomness, derive_int


class Guarantee(NamedTuple):
    epsilon: float
    delta: float


@dataclass(frozen=True)
class SumState:
    """A private sum between two rounds, apart from its ledger. It holds no secret."""

    round: int = 0  # completed
    epoch: int = 0  # completed
    position: int = 0  # in this epoch's order
    clip: float | None = None  # of the next round


@dataclass
class Tally:
    """What a round's valid replies add up to."""

    total: ndarray | None = None  # of the estimates, in units of the clip; None without any
    reports: int = 0  # rows
    users: int = 0
    votes: int = 0
    lead: int = 0  # how many more votes say that the vector fits the clip than that it does not

    def counting(self, replies: Iterable[Reply]) -> Iterator[ndarray]:
        """The rows of each reply that has any."""
        for reply in replies:
            self.reports += len(reply.rows)
            self.users += reply.users
            self.votes += len(reply.votes)
            self.lead += int((reply.votes == WITHIN).sum() - (reply.votes == BEYOND).sum())
            if len(reply.rows):
                yield reply.rows


class PrivateSum(ABC):
    """Who reports when, what each sends, how reports become a noisy mean, and what that costs.

    `epsilon`, `error` and `bytes_per_user` describe the planned run without making it. `mean` runs
    one round in this process. A caller that carries messages calls `begin`, and then for each round
    `open`, `screen` on each reply of a `sender`, and `close`.

    A trust model is a subclass. The defaults here are those of a server that nobody trusts.
    """

    trusted: ClassVar[str | None] = None  # the party that users rely on
    accountants: ClassVar[dict[str, str]]  # how ε is counted, in words, for each `sampling`
    sender: ClassVar[type[Sender]] = Sender
    users_add_noise: ClassVar[bool] = True  # by their mechanism
    gains_from_messages: ClassVar[bool] = False  # whether several reports estimate one mean better
    own_keys: ClassVar[tuple[str, ...]] = ()  # terms that only this trust model reads
    unit: str = "report"  # what a user's ε is composed over: one participation
    least_nodes = 0  # that a round needs
    lost: str | None = None  # why the last round could not be opened

    def __init__(self, terms: Terms, mechanism: Mechanism) -> None:
        self.check(terms, mechanism)
        self.terms, self.mechanism = terms, mechanism
        self._spent = cache(self.spent)
        self.ledger: Ledger | None = None

    # What the settings allow

    @classmethod
    @abstractmethod
    def check(cls, terms: Terms, mechanism: Mechanism | None) -> None:
        """Raise InputError if the guarantee would not hold. The sizes in `terms` play no part."""

    @classmethod
    def report_guarantee(cls, terms: Terms) -> Guarantee | None:
        """That of one report, to meet the terms. None if users send their clipped vectors."""
        return None

    @cached_property
    def _allows_user_state(self) -> bool:
        try:
            self.check(replace(self.terms, user_state=True), self.mechanism)
        except InputError:
            return False
        return True

    def require_real_network(self) -> None:  # noqa: B027
        """Raise InputError if only a simulation can keep this trust model's promise."""

    # What it costs

    @abstractmethod
    def spent(self, participations: int) -> float | None:
        """A user's ε after that many participations; None if there is no guarantee."""

    def spent_so_far(self, participations: int) -> float | None:
        """`spent`, for a call in every round."""
        return self._spent(participations)

    @property
    def planned(self) -> int:
        """The participations of a user in a run that nothing stops."""
        return self.terms.planned_epochs

    @cached_property
    def limit(self) -> float:
        """The most participations that `total_epsilon` and `budget` allow."""
        if self.terms.total_epsilon is not None:
            return self.planned
        return math.inf if self.terms.budget is None else self._affordable(self.terms.budget)

    def _affordable(self, budget: float) -> float:
        def cost(participations: int) -> float:
            return math.inf if (total := self.spent(participations)) is None else total

        # Beyond the plan, for the rounds that are replayed after a crash.
        counts = range(1, self.planned + min(self.planned, 10**5) + 1)
        most = bisect.bisect_right(counts, budget * SLACK, key=cost)
        if not most:
            raise InputError(
                f"budget={budget:g} does not cover one {self.unit}, which costs ε = "
                f"{cost(1):.4g}. Raise budget, or give total_epsilon, which sets the noise."
            )
        return most

    @property
    def rounds(self) -> int:
        """How many the run can expect."""
        terms = self.terms
        if terms.budget is None or terms.dropout == 1 or self.limit >= self.planned:
            return terms.planned_rounds
        epochs = max(1, math.ceil(int(self.limit) / (1 - terms.dropout)))
        return min(terms.planned_rounds, epochs * terms.rounds_per_epoch)

    @property
    def epsilon(self) -> float | None:
        """Each user's total for the planned run, at `terms.delta`; None without a guarantee."""
        return self.spent_so_far(int(min(self.planned, self.limit)))

    @property
    def added_error(self) -> float:
        """The squared error that privacy adds to a round's sum of unit vectors, per user in it."""
        return self.mechanism.error

    @property
    def error(self) -> float:
        """The squared error of the mean of all users' unit vectors, averaged over the whole run."""
        return self.mechanism.expected_error(self.terms.users * self.terms.planned_epochs)

    @property
    def report_bytes(self) -> int:
        """With a shortcut, those of the mechanism that it stands for."""
        return int(getattr(self.mechanism, "real", self.mechanism).report_bytes)

    @property
    def bytes_per_user(self) -> float:
        """What one user sends in the planned run, if they are alone on their node."""
        return self.terms.planned_epochs * self.report_bytes

    @abstractmethod
    def setting(self) -> str:
        """The noise, as the key that would set it."""

    def most_reports(self, participations: int) -> int | None:
        """Of any one user. None where that is a secret."""
        return participations

    def for_audit(self) -> "PrivateSum":
        """This sum as its worst observer sees it, who may know a part of the noise."""
        return self

    def evidence(self, means: ndarray, rounds: ndarray) -> ndarray:
        """(users,) an attacker's best score of each user's vector, for an audit.

        `means` is (rounds, users): each round's mean along each user's direction. `rounds` is 1
        where the attacker takes the user to be in that round, and otherwise 0.
        """
        return (means * rounds).sum(axis=0) / np.linalg.norm(rounds, axis=0).clip(1) ** 2

    def guarantee(self, participations: int) -> dict[str, Any]:
        """The fields of a result. Every trust model gives at least these."""
        terms, total = self.terms, self.spent(participations)
        most = self.most_reports(participations)
        reports = participations * terms.size / terms.users if most is None else most
        return {
            "trust": terms.trust,
            "adjacency": terms.adjacency,
            "sampling": terms.sampling,
            "noise": terms.noise,
            "total_epsilon": terms.total_epsilon,
            "noise_multiplier": None,
            "noise_cohort": None,
            "epsilon_total": total,
            "delta_total": None if total is None else terms.delta * bool(participations),
            "epsilon_total_at_delta": total,
            "epsilon_total_local": None,
            "epsilon_total_simulated": None,
            "most_reports_per_user": most,
            "reports_per_user": reports,
            "bytes_per_user": reports * self.report_bytes,
            "report_bytes": self.report_bytes,
            **{key: getattr(terms, key) for key in self.own_keys},
        }

    # Its rounds

    def begin(
        self,
        seeds: Seeds,
        state: SumState | None = None,
        ledger: Ledger | None = None,
        folder: Path | None = None,
    ) -> None:
        """Go on from `state`. Secrets that must outlast a stop are kept in `folder`."""
        state = state or SumState()
        self.ledger, self._seeds = ledger or Ledger(self.terms.users), seeds
        self._number, self._clip = state.round, state.clip or self.terms.clip
        self.sampler = self._sampler_kind()(self.terms, self.ledger, seeds, self.limit, folder)
        self.sampler.go_to(Place(state.epoch, state.position))

    def _sampler_kind(self) -> type[Sampler]:
        return PublicEpochs

    def state(self) -> SumState:
        place = self.sampler.place
        return SumState(self._number, place.epoch, place.position, self._clip)

    def finished(self) -> bool:
        """Whether the planned rounds are done, or no user can pay for another."""
        done = self.sampler.place.epoch >= self.terms.epochs
        return done or self._number >= (self.terms.rounds or math.inf) or self.sampler.spent()

    def keep_secrets(self) -> None:
        """After a checkpoint: store the secrets that a resume needs, and delete the others."""
        self.sampler.keep_secrets(self.finished())

    def open(self, number: int, keys: Sequence[str] | None = None) -> tuple[Round, ndarray]:
        """Draw and charge the cohort of round `number`: what nodes are told, and who is asked.

        `keys` are the public keys of the nodes that are there, for a trust model that needs them.
        """
        assert self.ledger is not None, "begin comes first"
        assert not self.sampler.spent()
        mechanism, voting = self.mechanism, self.terms.clip_quantile is not None
        cohort, charged, self._share = self.sampler.draw(number)
        self._asked, self.lost = len(cohort), None
        self.ledger.charge(charged, mechanism.epsilon * mechanism.private, mechanism.delta, number)
        self._round = Round(
            number,
            derive_int("round", self._seeds.public, number),
            self._clip,
            voting_chance(mechanism, self.sampler.size) if voting else 0.0,
            self.terms.trust,
            self._allows_user_state,
        )
        return self._round, cohort

    def screen(self, reply: Reply) -> Reply:
        """The reply without the reports that no honest user would send."""
        valid = self.mechanism.valid(reply.rows)
        rows = reply.rows if valid.all() else reply.rows[valid]
        voters = len(reply.votes) * self.mechanism.private
        return reply._replace(rows=read_only(rows), users=len(rows) + voters)

    def close(self, replies: Iterable[Reply], correlated: bool | None = None) -> ndarray | None:
        """The noisy mean of the screened replies, if they give one. The clip may then move.

        With `correlated`, reports are added up before their transform is inverted, and not after.
        """
        told, secret, tally = self._round, self._seeds.secret(self._round.number), Tally()
        batches = self._delivered(tally.counting(replies), secret)
        if self.terms.combine is not None:
            tally.total = self._combined(list(batches), self.terms.combine, secret)
        else:
            correlated = self.mechanism.correlated if correlated is None else correlated
            tally.total = self._added(batches, correlated)
        mean, poll = self._release(tally, secret)
        if poll is not None and (quantile := self.terms.clip_quantile):
            self._clip = poll.moved(told.clip, quantile)
        self._number = told.number
        return mean

    def _delivered(
        self, batches: Iterator[ndarray], secret: PrivateRandomness
    ) -> Iterator[ndarray]:
        """A round's reports as they reach the server, from the batches that nodes sent."""
        return batches

    def _added(self, batches: Iterator[ndarray], correlated: bool) -> ndarray | None:
        mechanism, seed, total = self.mechanism, self._round.seed, None
        for batch in batches:
            part = mechanism.gather(batch, seed)
            part = part if correlated else mechanism.finish(part, seed)
            total = part if total is None else total + part
        return mechanism.finish(total, seed) if correlated and total is not None else total

    def _combined(
        self, batches: list[ndarray], combine: Combine, secret: PrivateRandomness
    ) -> ndarray | None:
        """The total that has `combine`'s result as its mean. No order of nodes reaches it."""
        if not batches:
            return None
        reports, dim = np.concatenate(batches), self.mechanism.dim
        seed, clip = self._round.seed, self._round.clip
        require_memory(12 * len(reports) * dim, "Combining a round's updates", "Lower cohort.")
        mixed = reports[permutation(len(reports), secret, "combine")]
        with own_code("combine fails", "It takes one matrix, with a row for each report."):
            mean = np.asarray(combine(self.mechanism.decode(mixed, round_seed=seed) * clip), float)
        if mean.shape != (dim,):
            raise InputError(f"combine gave shape {mean.shape}. Return one update, as ({dim},).")
        return mean * (len(reports) / clip)

    def _release(
        self, tally: Tally, secret: PrivateRandomness
    ) -> tuple[ndarray | None, Poll | None]:
        """All that a round may pass on: the mean, and the poll on the clip."""
        poll = Poll.of(self.mechanism, tally.lead, tally.votes) if tally.votes else None
        if tally.total is None:
            return None, poll
        # A short cohort's mean is noisier, so it takes a shorter step: each user weighs the same.
        return tally.total * (self._round.clip * self._share / tally.reports), poll

    def replies(self, told: Round, cohort: ndarray, vectors: ndarray) -> Iterator[Reply]:
        """What the nodes send for a round, if user i holds row i of `vectors`."""
        if len(cohort):
            held = vectors if len(cohort) == len(vectors) else vectors[cohort]
            yield self.sender(self.mechanism, told, self._seeds.private).send(Rows(cohort, held))

    def mean(self, vectors: ndarray) -> ndarray | None:
        """Run the next round in this process. User i holds row i of `vectors`, (users, dim)."""
        if np.shape(vectors) != (shape := (self.terms.users, self.mechanism.dim)):
            raise InputError(f"vectors has shape {np.shape(vectors)}. Pass {shape}: a row a user.")
        vectors = as_matrix(vectors, shape[1])[0]  # before anyone is charged
        if self.ledger is None:
            self.begin(Seeds(secrets.randbits(128)))
        if self.finished():
            raise InputError("The planned rounds are done. Plan for more with epochs.")
        told, cohort = self.open(self._number + 1)
        return self.close(map(self.screen, self.replies(told, cohort, vectors)))
