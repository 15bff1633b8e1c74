"""Who is asked in which round, and what the ledger is charged for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from fedsim.privacy.ledger import Ledger
from fedsim.randomness import PrivateRandomness, derive_int

NOBODY = np.empty(0, np.int64)


@dataclass(frozen=True)
class Seeds:
    """`public` is known to all. `private` is None, but for a simulation that is to repeat."""

    public: int
    private: int | None = None

    def secret(self, number: int) -> PrivateRandomness:
        """One stream of the trusted party's, for the round or epoch `number`."""
        if self.private is None:
            return PrivateRandomness.fresh(1)
        return PrivateRandomness.seeded(np.zeros(1), self.private, "trusted party", number)


@dataclass
class Place:
    """How far a run has come: all that is needed to continue its sampling."""

    epoch: int = 0  # completed
    position: int = 0  # in this epoch's order


class Cohorts:
    """An epoch shuffles the users, and hands out each of those who are `eligible` once."""

    def __init__(
        self, users: int, size: int, seed: int, eligible: Callable[[ndarray], ndarray]
    ) -> None:
        self.users, self.size = users, min(size, users)
        self._seed, self._eligible = seed, eligible
        self.go_to(Place())

    def go_to(self, place: Place) -> None:
        self.place = place
        shuffler = np.random.default_rng(derive_int("order", self._seed, place.epoch))
        self._order = shuffler.permutation(self.users)
        rest = self._order[place.position :]
        self._queue = place.position + np.flatnonzero(self._eligible(rest))

    @property
    def epochs(self) -> float:
        return self.place.epoch + self.place.position / self.users

    def take(self) -> ndarray:
        """The next cohort, in order of id. It is empty only when no user is eligible."""
        if not len(self._queue):
            self.go_to(Place(self.place.epoch + 1) if self.place.position else self.place)
        taken, self._queue = self._queue[: self.size], self._queue[self.size :]
        if len(self._queue):
            self.place = Place(self.place.epoch, int(taken[-1]) + 1)
        elif len(taken):
            # The next queue is made on the next call, once this cohort has been charged.
            self.place = Place(self.place.epoch + 1)
        return np.sort(self._order[taken])


class Draw(NamedTuple):
    asked: ndarray  # in order of id
    charged: ndarray  # what the ledger learns, which shows nothing of a secret sample
    share: float  # of a full cohort, before dropout


class Sampler(ABC):
    """Draws cohorts while a user's exposure, as the ledger has it, stays within `limit`.

    Exposure is the count that a trust model composes over: reports, shuffles or rounds.
    """

    place: Place

    def __init__(
        self, ledger: Ledger, size: int, seeds: Seeds, *, dropout: float, limit: float
    ) -> None:
        self._ledger, self._seeds, self._dropout, self._limit = ledger, seeds, dropout, limit
        self._users = len(ledger.reports)
        self.size = min(size, self._users)

    @abstractmethod
    def go_to(self, place: Place, waiting: ndarray | None = None) -> None:
        """Go on from `place`. `waiting` is what that method gave there, if it was kept."""

    @abstractmethod
    def draw(self, number: int) -> Draw:
        """The cohort of round `number`. Charge it before the next call of any method."""

    @abstractmethod
    def spent(self) -> bool:
        """Whether the limit allows no further round."""

    @property
    def exposure(self) -> int:
        """That of the most exposed user."""
        return int(self._ledger.reports.max())

    @property
    def epochs(self) -> float:
        return self.place.epoch + self.place.position / self._users

    def waiting(self) -> ndarray | None:
        """(users,) bool: who has yet to report in this epoch, where nothing else can tell."""
        return None


class PublicEpochs(Sampler):
    """Each user once an epoch, in an order that the public seed gives."""

    def go_to(self, place: Place, waiting: ndarray | None = None) -> None:
        reports, limit = self._ledger.reports, self._limit
        self._cohorts = Cohorts(
            self._users, self.size, self._seeds.public, lambda users: reports[users] + 1 <= limit
        )
        self._cohorts.go_to(place)
        self.place = place

    def draw(self, number: int) -> Draw:
        cohort = self._cohorts.take()
        self.place, share = self._cohorts.place, len(cohort) / self.size
        if self._dropout:
            chance = np.random.default_rng(derive_int("dropout", self._seeds.public, number))
            cohort = cohort[chance.random(len(cohort)) >= self._dropout]
        return Draw(cohort, cohort, share)

    def spent(self) -> bool:
        return int(self._ledger.reports.min()) + 1 > self._limit
