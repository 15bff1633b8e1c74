"""A shuffler is trusted to hide who sent which report, over a whole epoch.

It puts all users in a secret order, and asks them a cohort at a time. A round's model and shared
transform depend on earlier reports and public seeds alone, and a report's own seed is a fresh
draw. So an epoch is one shuffle of adaptively chosen randomizers, correlated or not. An epoch that
is cut short shows a part of that shuffle, and costs no more.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON, Mechanism
from fedsim.privacy import shuffler
from fedsim.privacy.calibration import calibrate
from fedsim.privacy.sampling import NOBODY, Draw, Place, Sampler, permutation
from fedsim.privacy.shuffle import shuffled_total
from fedsim.privacy.sums import Guarantee, PrivateSum
from fedsim.privacy.terms import Terms
from fedsim.randomness import PrivateRandomness

_NO_SHUFFLER = (
    "A deployment has no shuffler: its server asks each node for named users, and sees what they "
    "send. Use trust=local there, or simulate trust=shuffle."
)


class SecretEpochs(Sampler):
    """Every new order charges all users at once, so the ledger shows nothing of it."""

    def go_to(self, place: Place) -> None:
        waiting = None
        if self._folder:
            place, waiting = shuffler.read(self._folder, self._ledger.charges, self._users, place)
        self.place, self._queue = place, NOBODY
        if not place.position:
            return
        if self._seeds.private is not None:
            self._queue = self._order()[place.position :]
        elif waiting is not None and waiting.sum() == self._users - place.position:
            order = self._order()
            self._queue = order[waiting[order]]
        else:  # nobody knows who has reported, so this is a new shuffle
            self.place = Place(place.epoch)

    def _order(self) -> ndarray:
        if self.size == self._users:  # one round holds them all
            return np.arange(self._users)
        return permutation(self._users, self._seeds.secret(self.place.epoch), "order")

    def draw(self, number: int) -> Draw:
        charged = NOBODY
        if not len(self._queue):
            self._queue, charged = self._order(), np.arange(self._users)
        cohort, self._queue = self._queue[: self.size], self._queue[self.size :]
        epoch, left = self.place.epoch, len(self._queue)
        self.place = Place(epoch, self._users - left) if left else Place(epoch + 1)
        if self._folder and self._seeds.private is None:
            # A note that begins an epoch holds only once that epoch is paid for.
            charges = range(self._ledger.charges + bool(len(charged)), self._ledger.charges + 2)
            waiting = np.bincount(self._queue, minlength=self._users) > 0
            shuffler.write(self._folder, charges, self.place.epoch, waiting)
        return Draw(np.sort(cohort), charged, len(cohort) / self.size)

    def spent(self) -> bool:
        return not len(self._queue) and super().spent()

    def keep_secrets(self, finished: bool) -> None:
        if self._folder and (finished or not self.place.position):
            (self._folder / shuffler.NAME).unlink(missing_ok=True)


class Shuffle(PrivateSum):
    trusted = "a shuffler"
    accountants: ClassVar = {
        "epochs": "Amplification by shuffling (Feldman, McMillan and Talwar 2021), composed over "
        "epochs by its privacy loss distribution"
    }
    gains_from_messages = True
    unit = "epoch"

    @classmethod
    def check(cls, terms: Terms, mechanism: Mechanism | None) -> None:
        if terms.deployed:
            raise InputError(_NO_SHUFFLER)
        terms.require_users_noise()
        if terms.dropout:
            raise InputError(
                "The bound for a shuffler needs a report from every user in an epoch, and dropout "
                "leaves fewer to hide among. Use dropout=0, or another trust."
            )
        if not terms.delta:
            raise InputError("A shuffler gains nothing at delta=0. Give delta=1e-5, say.")
        if mechanism is not None and (mechanism.delta or not mechanism.private):
            fault = "has a δ above 0" if mechanism.private else "adds no noise"
            raise InputError(
                f"The bound for a shuffler needs pure ε-private reports, and {mechanism.name} "
                f"{fault}. Choose one such as fastprojunit_corr or privunitg, or another trust."
            )
        if terms.user_state and terms.planned_epochs > 1:
            raise InputError(
                "This update keeps state, which depends on a user's place in earlier secret "
                "orders, and the bound for a shuffler does not allow that. Use epochs=1, or "
                "another trust."
            )

    @classmethod
    def report_guarantee(cls, terms: Terms) -> Guarantee:
        if (target := terms.total_epsilon) is None:
            assert terms.epsilon is not None
            return Guarantee(terms.epsilon, terms.delta)

        def total(epsilon: float) -> float:
            return _total(terms, epsilon, terms.planned_epochs)

        found = calibrate(total, target, safest=MIN_EPSILON, guess=4, boldest=MAX_EPSILON)
        if found is None:
            raise InputError(
                f"No epsilon per report meets total_epsilon={target:g}. With {terms.users:,} users "
                f"and {terms.planned_epochs:,} epochs the total is {total(MIN_EPSILON):.3g} to "
                f"{total(MAX_EPSILON):.3g}. Change total_epsilon or epochs."
            )
        return Guarantee(found, terms.delta)

    def require_real_network(self) -> None:
        raise InputError(_NO_SHUFFLER)

    @cached_property
    def limit(self) -> float:
        """Users' state would show a lost order in the epoch that takes its place."""
        return min(super().limit, 1 if self.terms.user_state else math.inf)

    def spent(self, participations: int) -> float:
        return _total(self.terms, self.mechanism.epsilon, participations)

    def _sampler_kind(self) -> type[Sampler]:
        return SecretEpochs

    def _delivered(
        self, batches: Iterator[ndarray], secret: PrivateRandomness
    ) -> Iterator[ndarray]:
        arrived, mixed = self._pools
        count = 0
        for batch in batches:
            if len(batch) == len(arrived):  # the whole round in one reply
                arrived = batch
            else:
                arrived[count : count + len(batch)] = batch
            count += len(batch)
        if count:
            order = permutation(count, secret, "reports")
            yield read_only(arrived.take(order, axis=0, out=mixed[:count], mode="clip"))

    @cached_property
    def _pools(self) -> ndarray:
        """Room for a round's reports, before and after. Fresh memory would cost as much again."""
        shape = (2, self.terms.size, self.mechanism.report_bytes)
        require_memory(math.prod(shape), "Shuffling a round's reports", "Lower cohort.")
        return np.empty(shape, np.uint8)

    def setting(self) -> str:
        epsilon, users = self.mechanism.epsilon, _honest(self.terms)
        return f"epsilon={epsilon:.6g} per report, shuffled among {users:,} honest users"

    def guarantee(self, participations: int) -> dict[str, Any]:
        unshuffled = participations * self.mechanism.epsilon
        return super().guarantee(participations) | {"epsilon_total_local": unshuffled}


def _honest(terms: Terms) -> int:
    """Hostile users hide nobody."""
    return max(1, terms.users - math.ceil(terms.hostile * terms.users))


def _total(terms: Terms, epsilon: float, epochs: int) -> float:
    return shuffled_total(epsilon=epsilon, users=_honest(terms), shuffles=epochs, delta=terms.delta)
