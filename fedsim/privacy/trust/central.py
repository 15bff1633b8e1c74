"""The server is trusted with clipped updates, and adds Gaussian noise to their sum (DP-FedAvg)."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.kernels.rows import noise_on_grid, norms
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.controls import ClipOnly
from fedsim.mechanisms.plain import grid_step
from fedsim.privacy.calibration import calibrate
from fedsim.privacy.clipping import Poll
from fedsim.privacy.composition import gaussian_epsilon
from fedsim.privacy.sampling import NOBODY, Draw, Place, PublicEpochs, Sampler
from fedsim.privacy.sending import Reply, Sender, SumSender
from fedsim.privacy.subsampling import LEAST_MULTIPLIER, SampledGaussian
from fedsim.privacy.sums import PrivateSum, Tally
from fedsim.privacy.terms import Terms
from fedsim.randomness import PrivateRandomness

# The noise is for updates this long. A valid report may pass norm 1 by 1e-5, and the rest allows
# for the rounding of the sum and of the noise.
LONGEST = 1 + 1e-4

_MULTIPLIERS = (1e-3, 1e9)


class Poisson(Sampler):
    """Each user joins each round by a secret coin. The ledger counts the rounds, and no user."""

    def draw(self, number: int) -> Draw:
        secret = self._seeds.secret(number)
        chance = self.size / self._users * (1 - self._dropout)
        cohort = np.flatnonzero(secret.uniforms("sample", self._users)[0] < chance)
        epoch, position = self.place.epoch, self.place.position + self.size
        self.place = Place(epoch, position) if position < self._users else Place(epoch + 1)
        return Draw(cohort, NOBODY, 1.0)

    @property
    def participations(self) -> int:
        return self._ledger.charges


class Central(PrivateSum):
    trusted: ClassVar[str | None] = "the server"
    accountants: ClassVar = {
        "epochs": "The exact Gaussian mechanism, once an epoch, with no amplification by sampling",
        "poisson": "dp-accounting's privacy loss distribution of the Poisson-sampled Gaussian",
    }
    sender: ClassVar[type[Sender]] = SumSender
    users_add_noise = False

    def __init__(self, terms: Terms, mechanism: Mechanism) -> None:
        super().__init__(terms, mechanism)
        self._poisson, replace = terms.sampling == "poisson", terms.adjacency == "replace"
        self._reach = 2 if replace else 1  # how far one user moves the sum, in clips
        self.unit = "round" if self._poisson else "epoch"
        # Its distribution is slow to make. With noise_cohort a run uses two multipliers.
        self._accountant = lru_cache(2)(
            partial(SampledGaussian, rate=terms.size / terms.users, replace=replace)
        )
        self._expected = terms.size * (1 - terms.dropout)
        self._scale = terms.size / terms.noise_cohort if terms.noise_cohort else 1.0
        given = terms.noise_multiplier
        self.multiplier = self._calibrated() if given is None else given
        self._on_sum, self._on_count = (self._scale * d for d in self._split(self.multiplier))

    @classmethod
    def check(cls, terms: Terms, mechanism: Mechanism | None) -> None:
        if terms.deployed:
            raise InputError(
                "Under trust=central updates reach the server without noise, and a deployed node "
                "lets none leave so. Use trust=secure there, which is about as accurate."
            )
        if terms.noise_multiplier is None and terms.total_epsilon is None:
            raise InputError(
                f"Under trust={terms.trust} the sum gets the noise, and epsilon, which is for one "
                "report, does not set it. Give total_epsilon, such as 2, or noise_multiplier."
            )
        if terms.epsilon is not None:
            raise InputError(
                f"epsilon is for one report, and under trust={terms.trust} reports have no noise. "
                "Drop it. If it comes from a preset or a config file, add epsilon=null."
            )
        if not terms.delta:
            raise InputError("Gaussian noise meets no ε at delta=0. Give delta=1e-5, say.")
        if terms.dropout == 1:
            raise InputError(
                "With dropout=1 the expected cohort, which divides the sum, is 0. Lower dropout."
            )
        if isinstance(mechanism, ClipOnly) and mechanism.norm_limit > LONGEST:
            raise InputError(
                f"{mechanism.name} sends updates of any length, which no noise can hide. Leave out "
                "mechanism, or use trust=local for a run without privacy."
            )
        if terms.combine is not None:
            raise InputError(
                f"combine needs single reports, and under trust={terms.trust} only their sum has "
                "noise. Use trust=local or trust=shuffle, or leave out combine."
            )
        if terms.user_state and terms.sampling == "poisson":
            raise InputError(
                "This update keeps state, which shows in which rounds a user was sampled, and the "
                "bound for sampling=poisson needs that to stay secret. Use sampling=epochs."
            )

    def _epsilon(self, multiplier: float, participations: int) -> float:
        if self._poisson or not participations:
            return self._accountant(multiplier).epsilon(participations, self.terms.delta)
        relative = multiplier / self._reach / math.sqrt(participations)
        found = gaussian_epsilon(relative, self.terms.delta)
        assert found is not None
        return found

    def _calibrated(self) -> float:
        target, (least, most) = self.terms.total_epsilon, _MULTIPLIERS
        assert target is not None
        least = LEAST_MULTIPLIER if self._poisson else least

        def total(multiplier: float) -> float:
            return self._epsilon(multiplier, self.planned)

        found = calibrate(total, target, safest=most, guess=2, boldest=least)
        if found is None:
            raise InputError(
                f"No noise multiplier from {least:g} to {most:g} meets total_epsilon={target:g} at "
                f"delta={self.terms.delta:g}. {self._cure()}"
            )
        return found

    def _cure(self) -> str:
        return "Change total_epsilon, or give noise_multiplier."

    def _split(self, multiplier: float) -> tuple[float, float]:
        """The noise on the sum, and on a count of ±½ votes. Together they cost `multiplier`."""
        if self.terms.clip_quantile is None or not multiplier:
            return multiplier, 0.0
        weight = self._votes_weight
        on_count = max(self._expected / self._scale / 20, 1.5 * multiplier * weight)
        return (multiplier**-2 - (2 * on_count / weight) ** -2) ** -0.5, on_count

    @property
    def _votes_weight(self) -> float:
        """The run's sensitivity for independent noise, which votes get, over that of the sum."""
        return 1.0

    @property
    def planned(self) -> int:
        return self.terms.planned_rounds if self._poisson else self.terms.planned_epochs

    @property
    def rounds(self) -> int:
        return int(min(self.planned, self.limit)) if self._poisson else super().rounds

    def spent(self, participations: int) -> float | None:
        return self._epsilon(self.multiplier, participations) if self.multiplier else None

    def spent_so_far(self, participations: int) -> float | None:
        if not (self._poisson and self.multiplier and 0 < participations < self.rounds):
            return super().spent_so_far(participations)
        at_the_end = super().spent_so_far(self.rounds) or 0.0
        accountant = self._accountant(self.multiplier)
        return accountant.running_epsilon(participations, self.terms.delta, at_the_end)

    @property
    def added_error(self) -> float:
        return self.mechanism.dim * self._on_sum**2 / self._expected

    @property
    def error(self) -> float:
        return self.added_error / (self.terms.planned_rounds * self._expected)

    def _sampler_kind(self) -> type[Sampler]:
        return Poisson if self._poisson else PublicEpochs

    def screen(self, reply: Reply) -> Reply:
        """A node's sum is no longer than its users' vectors could make it."""
        # Not by BLAS, whose threads would go on spinning while the next round trains.
        fits = (norms(read_only(reply.rows.view(np.float64))) <= reply.users * LONGEST).all()
        return reply if fits and len(reply.rows) else Reply(reply.rows[:0], reply.votes[:0], 0)

    def _added(self, batches: Iterator[ndarray], correlated: bool) -> ndarray:
        sums = (row.view(np.float64)[0] for row in batches)
        first = next(sums, None)
        return np.zeros(self.mechanism.dim) if first is None else sum(sums, first)

    def _release(
        self, tally: Tally, secret: PrivateRandomness
    ) -> tuple[ndarray | None, Poll | None]:
        """Nothing here may depend on how many took part, not even on whether any did."""
        assert tally.total is not None
        unit = self._round.clip / self._expected
        mean = _noised(tally.total, self._on_sum, self._noise(secret), unit)
        if self.terms.clip_quantile is None:
            return mean, None
        noise = standard_noise(secret, "count", 1)
        (count,) = _noised(np.array([tally.lead / 2]), self._on_count, noise)
        return mean, self._poll(float(count))

    def _noise(self, secret: PrivateRandomness) -> ndarray:
        """(dim,) this round's, for a multiplier of 1."""
        return standard_noise(secret, "sum", self.mechanism.dim)

    def _poll(self, count: float) -> Poll:
        deviation = math.hypot(self._on_count, math.sqrt(self._expected) / 2) / self._expected
        return Poll(0.5 + count / self._expected, deviation)

    def setting(self) -> str:
        terms = self.terms
        words = f"noise_multiplier={self.multiplier:.6g} on the sum of clipped updates"
        if self._poisson:
            words += f", each user sampled with chance {terms.size / terms.users:.4g}"
        if terms.noise_cohort:
            words += f", scaled down as if {terms.noise_cohort:,} users took part"
        return words

    def most_reports(self, participations: int) -> int | None:
        return None if self._poisson else participations

    def guarantee(self, participations: int) -> dict[str, Any]:
        found = super().guarantee(participations)
        found |= {"noise_multiplier": self.multiplier, "noise_cohort": self.terms.noise_cohort}
        if self.terms.noise_cohort and self.multiplier:
            real = self._epsilon(self.multiplier * self._scale, participations)
            found["epsilon_total_simulated"] = real
        return found


def standard_noise(secret: PrivateRandomness, label: str, count: int) -> ndarray:
    return secret.precise_normals(label, count)[0, :count]


def _noised(total: ndarray, multiplier: float, noise: ndarray, unit: float = 1.0) -> ndarray:
    """In double precision, and on a grid: the last bits of a noisy value can show the true one."""
    if not multiplier:
        return total * unit
    deviation = multiplier * LONGEST
    noise_on_grid(read_only(total), noise, deviation, grid_step(deviation), unit)
    return noise
