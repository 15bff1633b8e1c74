"""A trusted server whose noise is correlated over rounds, and cancels in the model (DP-FTRL).

A run that was killed has lost the noise's buffers. It starts again from zero buffers, and leaves
the lost rounds' places empty. That only removes entries from C, all of which are at least 0, so the
sensitivity of the unbroken run still bounds it.
"""

import logging
import math
import zlib
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy import ndarray
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from fedsim.checks import whole
from fedsim.errors import InputError
from fedsim.files import owner_only
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy import blt
from fedsim.privacy.clipping import Poll
from fedsim.privacy.composition import gaussian_epsilon
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Draw, Place, Sampler, Seeds
from fedsim.privacy.sums import SumState, Tally
from fedsim.privacy.terms import Terms
from fedsim.privacy.trust.central import Central, standard_noise
from fedsim.randomness import PrivateRandomness

FORMAT = 1
NAME = "noise.safetensors"
_MOST_ROUNDS = 10**7

log = logging.getLogger(__name__)


class FixedOrder(Sampler):
    """One public order for all epochs. Whoever is absent leaves their place empty.

    So a user's rounds are exactly an epoch apart. Participations are rounds, lost ones included.
    """

    def go_to(self, place: Place) -> None:
        self._order, self._gap = self._public_order(0), -(-self._users // self.size)
        self.place = self._after(self._ledger.charges)

    def _after(self, rounds: int) -> Place:
        return Place(rounds // self._gap, rounds % self._gap * self.size)

    def draw(self, number: int) -> Draw:
        taken = self._order[self.place.position :][: self.size]
        self.place = self._after(self._ledger.charges + 1)
        cohort = self._present(np.sort(taken), number)
        return Draw(cohort, cohort, len(taken) / self.size)

    @property
    def participations(self) -> int:
        return self._ledger.charges


class CorrelatedCentral(Central):
    """`multiplier` is the deviation of the fresh noise, Z, over the clip."""

    accountants: ClassVar = {
        "epochs": "One Gaussian mechanism for the whole run, with noise that is correlated over "
        "rounds (noise=blt) and the sensitivity of Kalinin and Lampert (2024)"
    }

    def __init__(self, terms: Terms, mechanism: Mechanism) -> None:
        self._rounds = whole("With noise=blt, the rounds", terms.planned_rounds, 1, _MOST_ROUNDS)
        self._gap = terms.rounds_per_epoch
        self.matrix = blt.fit(self._rounds, self._gap, terms.steps)
        self._squared = self.matrix.sensitivities(self._rounds, self._gap)
        super().__init__(terms, mechanism)
        self.unit = "round"

    @classmethod
    def check(cls, terms: Terms, mechanism: Mechanism | None) -> None:
        if terms.trust != "central":
            raise InputError(
                f"noise={terms.noise} needs one trusted party that remembers the noise of earlier "
                f"rounds, and trust={terms.trust} has none. Use trust=central, or leave out noise."
            )
        super().check(terms, mechanism)
        if terms.sampling != "epochs":
            raise InputError(
                f"The bound for noise={terms.noise} needs a user's rounds to be an epoch apart, "
                "and a Poisson sample's are not. Use sampling=epochs, or noise=independent."
            )

    @property
    def planned(self) -> int:
        return self._rounds

    @cached_property
    def limit(self) -> float:
        """The matrix is fitted to the plan, so nothing goes beyond that."""
        return min(super().limit, self._rounds)

    @property
    def rounds(self) -> int:
        return int(self.limit)

    @property
    def _votes_weight(self) -> float:
        return math.sqrt(self.terms.planned_epochs / self._squared[-1])

    def _epsilon(self, multiplier: float, participations: int) -> float:
        if not (rounds := min(participations, self._rounds)):
            return 0.0
        on_sum, on_count = self._split(multiplier)
        votes = math.ceil(rounds / self._gap) / (2 * on_count) ** 2 if on_count else 0.0
        squared = self._squared[rounds - 1] / on_sum**2 + votes
        found = gaussian_epsilon(1 / (self._reach * math.sqrt(squared)), self.terms.delta)
        assert found is not None
        return found

    @property
    def added_error(self) -> float:
        """That of independent noise which would leave as much in the sum of all rounds."""
        return super().added_error * self.matrix.error(np.ones((1, self._rounds))) / self._rounds

    def setting(self) -> str:
        return f"{super().setting()}, correlated over the rounds"

    def most_reports(self, participations: int) -> int:
        return math.ceil(participations / self._gap)

    def evidence(self, means: ndarray, rounds: ndarray) -> ndarray:
        """Undo the correlation, and weigh each round by what a user's own rounds add to it."""
        from scipy.linalg import toeplitz

        matrix = toeplitz(self.matrix.column(len(means)), np.zeros(len(means)))
        return super().evidence(matrix @ means, matrix @ rounds)

    def _sampler_kind(self) -> type[Sampler]:
        return FixedOrder

    def begin(
        self,
        seeds: Seeds,
        state: SumState | None = None,
        ledger: Ledger | None = None,
        folder: Path | None = None,
    ) -> None:
        super().begin(seeds, state, ledger, folder)
        self._path = folder and folder / NAME
        self._buffers = np.zeros((len(self.matrix.theta), self.mechanism.dim))  # in deviations
        self._advanced = self.sampler.participations  # the last round that they have seen
        if seeds.private is not None:
            for number in range(1, self._number + 1):
                self._noise(seeds.secret(number))
        elif self._advanced and not self._restored():
            log.warning(
                "The noise of earlier rounds is lost, and can no longer cancel. The run goes on "
                "within its ε, and a little less accurately."
            )

    def _release(
        self, tally: Tally, secret: PrivateRandomness
    ) -> tuple[ndarray | None, Poll | None]:
        """After a round that was never closed, a user's rounds would be closer than an epoch."""
        if self._advanced + 1 != self.sampler.participations:
            self._buffers[:] = 0
        self._advanced = self.sampler.participations
        return super()._release(tally, secret)

    def _noise(self, secret: PrivateRandomness) -> ndarray:
        fresh = standard_noise(secret, "sum", self.mechanism.dim)
        return self.matrix.correlate(fresh, self._buffers)

    def _about(self, buffers: ndarray) -> list[int]:
        """Buffers fit only the very next round: two uses would cancel each other."""
        return [FORMAT, self._advanced, zlib.crc32(buffers)]  # type: ignore[arg-type]

    def keep_secrets(self) -> None:
        if self._path and (self.finished() or self._seeds.private is not None):
            self._path.unlink(missing_ok=True)
        elif self._path:
            note = {"about": np.array(self._about(self._buffers)), "buffers": self._buffers}
            with owner_only(self._path) as scratch:
                scratch.write_bytes(save(note))

    def _restored(self) -> bool:
        try:
            note = load_file(self._path or "")
            if fits := note["about"].tolist() == self._about(note["buffers"]):
                self._buffers[:] = note["buffers"]
        except (OSError, SafetensorError, KeyError, TypeError, ValueError):
            return False
        return fits
