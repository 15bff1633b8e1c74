"""A shuffler is trusted to hide who sent which report, over a whole epoch.

It puts all users in a secret order, and asks them a cohort at a time. A round's model and shared
transform depend on earlier reports and public seeds alone, and a report's own seed is a fresh
draw. So an epoch is one shuffle of adaptively chosen randomizers, correlated or not. An epoch that
is cut short shows a part of that shuffle, and costs no more.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON, Mechanism
from fedsim.privacy.calibration import calibrate
from fedsim.privacy.sampling import NOBODY, Draw, Place, Sampler
from fedsim.privacy.shuffle import shuffled_total
from fedsim.privacy.trust.base import Report, Trust, randomizers_objections
from fedsim.privacy.trust.terms import Terms
from fedsim.randomness import PrivateRandomness


def _permutation(count: int, secret: PrivateRandomness, label: str) -> ndarray:
    """Uniform, by sorting on 128 secret bits each."""
    return np.lexsort(secret.seeds(label, count).view(np.uint64).reshape(count, 2).T)


class SecretEpochs(Sampler):
    """Every new order charges all users at once, so the ledger shows nothing of it."""

    def go_to(self, place: Place, waiting: ndarray | None = None) -> None:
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
        return _permutation(self._users, self._seeds.secret(self.place.epoch), "order")

    def draw(self, number: int) -> Draw:
        charged = NOBODY
        if not len(self._queue):
            self._queue, charged = self._order(), np.arange(self._users)
        cohort, self._queue = self._queue[: self.size], self._queue[self.size :]
        epoch, left = self.place.epoch, len(self._queue)
        self.place = Place(epoch, self._users - left) if left else Place(epoch + 1)
        return Draw(np.sort(cohort), charged, len(cohort) / self.size)

    def spent(self) -> bool:
        return not len(self._queue) and self.exposure + 1 > self._limit

    def waiting(self) -> ndarray | None:
        if self._seeds.private is not None or not len(self._queue):
            return None
        return np.bincount(self._queue, minlength=self._users) > 0


class Shuffle(Trust):
    trusted = "a shuffler"
    unit = "epoch"

    @classmethod
    def objections(cls, terms: Terms, mechanism: Mechanism | None) -> Iterator[str]:
        if terms.deployed:
            yield (
                "A deployment has no shuffler: its server asks each node for named users, and sees "
                "what they send. Use trust=local there, or simulate trust=shuffle."
            )
        yield from randomizers_objections(terms)
        if terms.dropout:
            yield (
                "The bound for a shuffler needs a report from every user in an epoch, and dropout "
                "leaves fewer to hide among. Use dropout=0, or another trust."
            )
        if not terms.delta:
            yield "A shuffler gains nothing at delta=0. Give delta=1e-5, say."
        if mechanism is not None and (mechanism.delta or not mechanism.private):
            fault = "has a δ above 0" if mechanism.private else "adds no noise"
            yield (
                f"The bound for a shuffler needs pure ε-private reports, and {mechanism.name} "
                f"{fault}. Choose one such as fastprojunit_corr or privunitg, or another trust."
            )

    @classmethod
    def report(cls, terms: Terms) -> Report:
        if (target := terms.total_epsilon) is None:
            assert terms.epsilon is not None
            return Report(terms.epsilon, terms.delta)

        def total(epsilon: float) -> float:
            return _total(terms, epsilon, terms.planned_epochs)

        found = calibrate(total, target, safest=MIN_EPSILON, guess=4, boldest=MAX_EPSILON)
        if found is None:
            raise InputError(
                f"No epsilon per report meets total_epsilon={target:g}. With {terms.users:,} users "
                f"and {terms.planned_epochs:,} epochs the total is {total(MIN_EPSILON):.3g} to "
                f"{total(MAX_EPSILON):.3g}. Change total_epsilon or epochs."
            )
        return Report(found, terms.delta)

    def total(self, exposure: int) -> float:
        return _total(self.terms, self.mechanism.epsilon, exposure)

    def _sampler_kind(self) -> type[Sampler]:
        return SecretEpochs

    def deliver(self, batches: Iterator[ndarray], secret: PrivateRandomness) -> Iterator[ndarray]:
        size = 2 * self.terms.size * self.mechanism.report_bytes
        require_memory(size, "Shuffling a round's reports", "Lower cohort.")
        if held := list(batches):
            pool = np.concatenate(held)
            held.clear()
            pool = pool[_permutation(len(pool), secret, "reports")]
            pool.flags.writeable = False
            yield pool

    def setting(self) -> str:
        epsilon, users = self.mechanism.epsilon, self.terms.users
        return f"epsilon={epsilon:.6g} per report, shuffled among {users:,} users"

    def guarantee(self, exposure: int) -> dict[str, Any]:
        unshuffled = exposure * self.mechanism.epsilon
        return super().guarantee(exposure) | {"epsilon_total_local": unshuffled}


def _total(terms: Terms, epsilon: float, epochs: int) -> float:
    return shuffled_total(epsilon=epsilon, users=terms.users, shuffles=epochs, delta=terms.delta)
