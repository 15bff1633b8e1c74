"""What a trust model offers: a sampler, the way from reports to a step, and an accountant."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from numpy import ndarray

from fedsim.errors import InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy.clipping import Poll, voting_chance
from fedsim.privacy.ledger import SLACK, Ledger
from fedsim.privacy.sampling import PublicEpochs, Sampler, Seeds
from fedsim.privacy.trust.terms import Terms
from fedsim.randomness import PrivateRandomness


class Report(NamedTuple):
    """What a user's randomizer is built with."""

    epsilon: float
    delta: float


class Tally(NamedTuple):
    """A round's valid reports, added up."""

    total: ndarray | None  # of the estimates, in clips; None without any
    reports: int
    share: float  # of a full cohort, that was drawn
    lead: int = 0  # how many more votes say that the update fits the clip than that it does not
    votes: int = 0


class Release(NamedTuple):
    """All that a round may pass on to the model and the clip."""

    gradient: ndarray | None
    poll: Poll | None


class Trust(ABC):
    """A trust model for one run, whose users send reports of `mechanism`.

    The defaults here are those of a server that nobody trusts.
    """

    trusted: ClassVar[str | None] = None  # the party that users rely on
    unit: str = "report"  # of exposure

    def __init__(self, terms: Terms, mechanism: Mechanism) -> None:
        self.terms, self.mechanism = terms, mechanism

    @classmethod
    @abstractmethod
    def objections(cls, terms: Terms, mechanism: Mechanism | None) -> Iterator[str]:
        """Why the guarantee would not hold, with the cure. The sizes in `terms` play no part."""

    @classmethod
    @abstractmethod
    def report(cls, terms: Terms) -> Report | None:
        """The randomizer that meets the terms, or None if users send their clipped updates."""

    @abstractmethod
    def total(self, exposure: int) -> float | None:
        """A user's ε after that exposure; None if there is no guarantee."""

    def running_total(self, exposure: int) -> float | None:
        """`total`, for a call in every round."""
        if exposure not in self._totals:
            self._totals[exposure] = self.total(exposure)
        return self._totals[exposure]

    @cached_property
    def _totals(self) -> dict[int, float | None]:
        return {}

    @property
    def planned(self) -> int:
        """The exposure of a run that nothing stops."""
        return self.terms.planned_epochs

    @cached_property
    def limit(self) -> float:
        """The most exposure that `total_epsilon` and `budget` allow."""
        if self.terms.total_epsilon is not None:
            return self.planned
        return math.inf if self.terms.budget is None else self._affordable(self.terms.budget)

    def require_affordable(self) -> None:
        """Raise InputError if the budget allows no round."""
        _ = self.limit

    def _affordable(self, budget: float) -> float:
        def costs(exposure: int) -> float:
            return math.inf if (total := self.total(exposure)) is None else total

        # Beyond the plan, for the rounds that are replayed after a crash.
        counts = range(1, self.planned + min(self.planned, 10**5) + 1)
        most = bisect.bisect_right(counts, budget * SLACK, key=costs)
        if not most:
            raise InputError(
                f"budget={budget:g} does not cover one {self.unit}, which costs ε = "
                f"{costs(1):.4g}. Raise budget, or give total_epsilon, which sets the noise."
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
    def added_error(self) -> float:
        """The squared error that privacy adds to the sum of unit updates, for each user in it."""
        return self.mechanism.error

    def voting_chance(self, cohort: int) -> float:
        return 0.0 if self.terms.clip_quantile is None else voting_chance(self.mechanism, cohort)

    def sampler(self, ledger: Ledger, seeds: Seeds) -> Sampler:
        kind, terms = self._sampler_kind(), self.terms
        return kind(ledger, terms.cohort, seeds, dropout=terms.dropout, limit=self.limit)

    def _sampler_kind(self) -> type[Sampler]:
        return PublicEpochs

    def deliver(self, batches: Iterator[ndarray], secret: PrivateRandomness) -> Iterator[ndarray]:
        """A round's reports as they reach the server, from the batches that nodes sent."""
        return batches

    def release(self, tally: Tally, clip: float, secret: PrivateRandomness) -> Release:
        poll = Poll.of(self.mechanism, tally.lead, tally.votes) if tally.votes else None
        if tally.total is None:
            return Release(None, poll)
        # A short cohort's mean is noisier, so it takes a shorter step: each user weighs the same.
        return Release(tally.total * (clip * tally.share / tally.reports), poll)

    @abstractmethod
    def setting(self) -> str:
        """The noise, as the key that would set it."""

    def guarantee(self, exposure: int) -> dict[str, Any]:
        """The fields of a result. Every trust model gives the same ones."""
        terms, total = self.terms, self.total(exposure)
        return {
            "trust": terms.trust,
            "adjacency": terms.adjacency,
            "sampling": terms.sampling,
            "total_epsilon": terms.total_epsilon,
            "noise_multiplier": None,
            "noise_cohort": None,
            "epsilon_total": total,
            "delta_total": None if total is None else terms.delta * bool(exposure),
            "epsilon_total_at_delta": total,
            "epsilon_total_local": None,
            "epsilon_total_simulated": None,
            "most_reports_per_user": exposure,
            "server_only": [],
        }


def randomizers_objections(terms: Terms) -> Iterator[str]:
    """Those of every trust model whose noise is the users' own."""
    where = f"trust={terms.trust}"
    for key in ("noise_multiplier", "noise_cohort"):
        if getattr(terms, key) is not None:
            yield (
                f"{key} is for the noise of a trusted server, and under {where} the users add it. "
                "Add trust=central, or give epsilon or total_epsilon in its place."
            )
    if terms.adjacency != "replace":
        yield (
            f"Under {where} the server sees how many users report, so nothing hides that one was "
            "added or removed. Use adjacency=replace, or trust=central."
        )
    if terms.sampling != "epochs":
        yield (
            f"Under {where} the bound rests on one report from each user in an epoch, and gains "
            "nothing by a Poisson sample. Use sampling=epochs, or trust=central."
        )
    if terms.epsilon is None and terms.total_epsilon is None:
        yield "Give epsilon, for one report, or total_epsilon, for the whole run."
