"""Who is asked in which round, and what the ledger is charged for it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from fedsim.privacy.ledger import Ledger
from fedsim.privacy.terms import Terms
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


def permutation(count: int, secret: PrivateRandomness, label: str) -> ndarray:
    """Uniform, by sorting on 128 secret bits each."""
    return np.lexsort(secret.seeds(label, count).view(np.uint64).reshape(count, 2).T)


class Place(NamedTuple):
    """How far a run has come: all that is needed to continue its sampling."""

    epoch: int = 0  # completed
    position: int = 0  # in this epoch's order


class Draw(NamedTuple):
    asked: ndarray  # in order of id
    charged: ndarray  # what the ledger learns, which shows nothing of a secret sample
    share: float  # of a full cohort, before dropout


class Sampler(ABC):
    """Draws cohorts while each user's participations, as the ledger has them, are within `limit`.

    A participation is what a trust model composes over: a report, a shuffle or a round.
    """

    def __init__(
        self, terms: Terms, ledger: Ledger, seeds: Seeds, limit: float, folder: Path | None
    ) -> None:
        self._ledger, self._seeds, self._limit, self._folder = ledger, seeds, limit, folder
        self._users, self.size, self._dropout = terms.users, terms.size, terms.dropout

    def go_to(self, place: Place) -> None:
        self.place = place

    @abstractmethod
    def draw(self, number: int) -> Draw:
        """The cohort of round `number`. Charge it before the next call of any method."""

    def spent(self) -> bool:
        """Whether the limit allows no further round."""
        return self.participations + 1 > self._limit

    @property
    def participations(self) -> int:
        """Of the user who has the most."""
        return int(self._ledger.reports.max())

    @property
    def epochs(self) -> float:
        return self.place.epoch + self.place.position / self._users

    def keep_secrets(self, finished: bool) -> None:  # noqa: B027
        """See `PrivateSum.keep_secrets`. A public order has none."""

    def _public_order(self, epoch: int) -> ndarray:
        generator = np.random.default_rng(derive_int("order", self._seeds.public, epoch))
        return generator.permutation(self._users)

    def _present(self, cohort: ndarray, number: int) -> ndarray:
        """Those who have not dropped out of round `number`."""
        if not self._dropout:
            return cohort
        chance = np.random.default_rng(derive_int("dropout", self._seeds.public, number))
        return cohort[chance.random(len(cohort)) >= self._dropout]


class PublicEpochs(Sampler):
    """Each user who can still pay once an epoch, in an order that the public seed gives."""

    def go_to(self, place: Place) -> None:
        self.place, self._order = place, self._public_order(place.epoch)
        able = self._ledger.reports[self._order[place.position :]] + 1 <= self._limit
        self._queue = place.position + np.flatnonzero(able)

    def draw(self, number: int) -> Draw:
        if not len(self._queue):  # made only now, when the last cohort has been charged
            self.go_to(Place(self.place.epoch + 1) if self.place.position else self.place)
        taken, self._queue = self._queue[: self.size], self._queue[self.size :]
        epoch = self.place.epoch
        self.place = Place(epoch, int(taken[-1]) + 1) if len(self._queue) else Place(epoch + 1)
        cohort = self._present(np.sort(self._order[taken]), number)
        return Draw(cohort, cohort, len(taken) / self.size)

    def spent(self) -> bool:
        return int(self._ledger.reports.min()) + 1 > self._limit
