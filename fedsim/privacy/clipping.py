"""A clip that follows a quantile of the updates' norms (Andrew et al. 2021).

Users vote on whether their update fits the clip. Where updates leave as they are, each comes with
its vote. Where they are randomised, a few users send a vote instead, by randomised response at the
same ε. Who does is a private coin, so a report stays ε-private and costs nothing more.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from fedsim.mechanisms.base import Mechanism
from fedsim.randomness import PrivateRandomness

FIRST_CLIP = 0.1
BEYOND, BLANK, WITHIN = 0, 1, 2  # a vote's byte

_RATE = 0.2
_VOTERS = 10  # exact votes that a round's are to be worth
_MOST_VOTING = 0.1  # of a cohort
_CALM = 0.25  # a poll with a larger deviation moves the clip more slowly
_CLIPS = (1e-12, 1e12)


def _contrast(mechanism: Mechanism) -> float:
    """The mean of a sent vote of ±1, over the true one."""
    return math.tanh(mechanism.epsilon / 2) if mechanism.private else 1.0


def voting_chance(mechanism: Mechanism, cohort: int) -> float:
    """The chance that a user votes."""
    if not mechanism.private:
        return 1.0
    return min(_MOST_VOTING, _VOTERS / _contrast(mechanism) ** 2 / cohort)


def vote(
    mechanism: Mechanism, norms: ndarray, clip: float, chance: float, private: PrivateRandomness
) -> tuple[ndarray, ndarray]:
    """Who votes, (n,) bool, and how, (n, 1) uint8. A private voter must send no report."""
    true = _votes(norms[:, None], clip)
    if not mechanism.private:
        return np.ones(len(norms), bool), true
    voter, side, blind = private.uniforms("vote on the clip", 3).T
    # With this chance, rounded up, a fair coin answers: the odds are then at most e^ε.
    by_coin = blind[:, None] < 2 / (1 + math.exp(mechanism.epsilon)) * (1 + 1e-12)
    coin = np.where(side[:, None] < 0.5, WITHIN, BEYOND).astype(np.uint8)
    return voter < chance, np.where(by_coin | (true == BLANK), coin, true)


def _votes(norms: ndarray, clip: float) -> ndarray:
    """An update that is zero or not finite takes neither side."""
    return np.where(norms > 0, np.where(norms <= clip, WITHIN, BEYOND), BLANK).astype(np.uint8)


@dataclass(frozen=True)
class Poll:
    """The estimated share of users whose update fits, and the deviation of that estimate."""

    within: float
    deviation: float

    @classmethod
    def of(cls, mechanism: Mechanism, lead: int, count: int) -> "Poll":
        """From `count` votes, of which `lead` more say within than beyond."""
        scale = 2 * _contrast(mechanism)
        return cls(0.5 + lead / count / scale, 1 / math.sqrt(count) / scale)

    def moved(self, clip: float, quantile: float) -> float:
        rate = _RATE * min(1.0, _CALM / self.deviation)
        step = min(max(rate * (quantile - self.within), -1), 1)
        return min(max(clip * math.exp(step), _CLIPS[0]), _CLIPS[1])
