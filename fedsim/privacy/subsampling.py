"""Rounds of Gaussian noise on a secret Poisson sample, by dp-accounting's loss distributions."""

import math
from functools import lru_cache
from typing import Any

from fedsim.checks import whole
from fedsim.privacy.composition import (
    FFT_NOISE,
    composed_epsilon,
    fft_resolves,
    gaussian_epsilon,
    least_epsilon,
)

LEAST_MULTIPLIER = 0.1  # below it the losses are too large for a grid, and sampling is not counted
_MOST_ROUNDS = 10**7


class SampledGaussian:
    """Each user joins each round with chance `rate`. The noise is `multiplier` clips on the sum.

    With `replace`, neighbours differ in one user's data, and otherwise by one user.
    """

    def __init__(self, multiplier: float, rate: float, *, replace: bool) -> None:
        self._multiplier, self._rate, self._replace = multiplier, rate, replace
        self._rounds = self._added = 0
        self._one_round = lru_cache(1)(self._distribution)
        self._composed: Any = None

    def epsilon(self, rounds: int, delta: float) -> float:
        """An upper bound at a `delta` above 0."""
        if not rounds:
            return 0.0
        relative = self._multiplier / (2 if self._replace else 1)
        unsampled = gaussian_epsilon(relative / math.sqrt(rounds), delta)
        assert unsampled is not None
        if not self.amplifies or not unsampled:
            return unsampled
        whole("With sampling=poisson, the number of rounds", rounds, 1, _MOST_ROUNDS)
        found = composed_epsilon(self._one_round(delta), rounds, delta, unsampled)
        return unsampled if found is None else found

    @property
    def amplifies(self) -> bool:
        return self._rate < 1 and self._multiplier >= LEAST_MULTIPLIER

    def running_epsilon(self, rounds: int, delta: float, most: float) -> float:
        """`epsilon` to four digits, or `most`. One round more than in the last call is quick."""
        if not self.amplifies or not fft_resolves(delta, rounds):
            return min(self.epsilon(rounds, delta), most)
        # Adding a round cuts off tails, which count as failures. They must stay a small part of δ.
        self._added += 1
        if self._rounds and rounds == self._rounds + 1 and self._added * FFT_NOISE < 1e-3 * delta:
            self._composed = self._composed.compose(self._one_round(delta), FFT_NOISE)
        else:
            self._composed, self._added = self._one_round(delta).self_compose(rounds), 0
        self._rounds = rounds
        found = least_epsilon(self._composed, delta, most, precision=1e-4)
        return most if found is None else found

    def _distribution(self, delta: float) -> Any:
        """One round's losses, with tails that reach far beyond `delta`."""
        from dp_accounting import NeighboringRelation as Relation
        from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism

        # Every grid is sound. This one is fine beside a usual loss, and fills an FFT.
        multiplier, rate = self._multiplier, self._rate
        largest = math.log1p(rate * math.expm1((10 + 0.5 / multiplier) / multiplier))
        step = min(max(rate / multiplier / 10, largest / 50_000), largest / 1200)
        relation = Relation.REPLACE_ONE if self._replace else Relation.ADD_OR_REMOVE_ONE
        return from_gaussian_mechanism(
            multiplier,
            value_discretization_interval=step,
            log_mass_truncation_bound=-50 if fft_resolves(delta, 1) else math.log(delta) - 22,
            sampling_prob=rate,
            neighboring_relation=relation,
        )
