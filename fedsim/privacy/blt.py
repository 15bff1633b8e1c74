"""Noise that later rounds take back: buffered linear Toeplitz (BLT) matrices.

Round t gets row t of C⁻¹Z, where Z is independent noise and C is lower triangular and Toeplitz,
with the first column c₀ = 1, cⱼ = Σᵢ ωᵢ θᵢ^(j-1) (Dvijotham, McMahan, Pillutla, Steinke and
Thakurta 2024). A run's noisy sums are then a function of CX + Z, and so one Gaussian mechanism.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy import ndarray

_PROBED_ROUNDS, _PROBED_VALUES = 32, 100_000  # the models whose error the fit adds up
_FITTED_ROUNDS = 20_000


@dataclass(frozen=True)
class Steps:
    """How the server turns noisy means into models, and so which sums of the noise matter."""

    momentum: float = 0.0
    rates: tuple[float, ...] = (1.0,)  # relative step sizes, evenly spaced over the run
    average: float = 0.0  # the decay of a moving average of the models


@dataclass(frozen=True)
class Blt:
    """Each θ is in [0, 1], and the ω are at least 0 and add up to at most 1.

    So the column is non-negative and does not increase, as `sensitivities` needs.
    """

    theta: tuple[float, ...]
    omega: tuple[float, ...]

    def __post_init__(self) -> None:
        inside = all(0 <= value <= 1 for value in (*self.theta, *self.omega, sum(self.omega)))
        if not inside:
            raise ValueError(f"{self} has a column that rises or is negative.")

    def column(self, rounds: int) -> ndarray:
        """The first of C."""
        powers = np.power.outer(np.array(self.theta), np.arange(rounds - 1))
        return np.append(1.0, np.array(self.omega) @ powers)

    def response(self, rounds: int, gap: int) -> ndarray:
        """The sum of C's columns 0, gap, 2 gap, ...: what a user who is in those rounds adds."""
        column = np.pad(self.column(rounds), (0, -rounds % gap))
        return column.reshape(-1, gap).cumsum(axis=0).ravel()[:rounds]

    def sensitivities(self, rounds: int, gap: int) -> ndarray:
        """(rounds,) the squared sensitivity after each round, in clips, for one user's presence.

        The user's rounds are at least `gap` apart (Kalinin and Lampert 2024, Theorem 2).
        """
        return np.cumsum(self.response(rounds, gap) ** 2)

    def correlate(self, fresh: ndarray, buffers: ndarray) -> ndarray:
        """The next row of C⁻¹Z, from that of Z. It updates `buffers`, one row for each θ."""
        noise = fresh - np.einsum("i,ij->j", self.omega, buffers)
        buffers *= np.array(self.theta)[:, None]
        buffers += noise
        return noise

    def error(self, weights: ndarray) -> float:
        """The mean variance of sums of C⁻¹Z, each weighted by a row from the last round back."""
        from scipy.signal import lfilter

        # C's generating function is (poles + x Σᵢ ωᵢ Πⱼ≠ᵢ (1 - θⱼ x)) / poles.
        poles = np.poly(self.theta)
        others = (np.poly(np.delete(self.theta, i)) for i in range(len(self.theta)))
        zeros = poles + np.append(0, sum(w * o for w, o in zip(self.omega, others, strict=True)))
        return float(np.square(lfilter(poles, zeros, weights)).sum()) / len(weights)


def model_weights(rounds: int, steps: Steps) -> ndarray:
    """(models, rounds): what each round's noise weighs in some of a run's models, last round first.

    The models are evenly spaced over the run. With an average, that counts as much as they do.
    """
    from scipy.signal import lfilter

    count = max(1, min(rounds, _PROBED_ROUNDS, _PROBED_VALUES // rounds))
    last = np.ceil((np.arange(count) + 0.5) * rounds / count)
    taken = (np.arange(rounds) < last[:, None]).astype(float)
    if steps.average:
        later = 1 - steps.average ** np.arange(rounds, 0, -1.0)
        taken = np.vstack([taken, math.sqrt(count) * later / later[0]])
    rates = np.interp(np.arange(rounds) / rounds, np.linspace(0, 1, len(steps.rates)), steps.rates)
    return lfilter([1], [1, -steps.momentum], (taken * rates)[:, ::-1])


@lru_cache(16)
def fit(rounds: int, gap: int, steps: Steps) -> Blt:
    """The BLT of two buffers that leaves the least noise in a run's models, for a given ε."""
    from scipy.optimize import minimize
    from scipy.special import expit, logit

    if rounds > _FITTED_ROUNDS:  # fit to a run of as many epochs, but fewer rounds in each
        return fit(_FITTED_ROUNDS, math.ceil(gap * _FITTED_ROUNDS / rounds), steps)
    weights = model_weights(rounds, steps)

    def candidate(free: ndarray) -> Blt:
        *theta, total, split = expit(np.clip(free, -25, 25)).tolist()
        return Blt(tuple(theta), (total * split, total * (1 - split)))

    def cost(free: ndarray) -> float:
        blt = candidate(free)
        return math.log(blt.error(weights) * blt.sensitivities(rounds, gap)[-1])

    starts = (logit([1 - 1 / (2 + reach), 0.6, 0.5, 0.25]) for reach in {gap / 2, rounds / 4})
    found = (minimize(cost, start, method="L-BFGS-B", options={"maxfun": 400}) for start in starts)
    # Rounded, so that the last bits of another machine's arithmetic give the same matrix.
    return candidate(np.round(min(found, key=lambda result: result.fun).x, 2))
