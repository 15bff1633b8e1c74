"""Between ρ-zCDP and (ε, δ), by the bound of Canonne, Kamath and Steinke (2020).

At every Rényi order α above 1, ρ-zCDP gives ε = αρ + ln(1 - 1/α) - (ln δ + ln α) / (α - 1). Each
order is sound, so taking the best of a fixed grid is too, and loses under 1e-5 of the result.
"""

import math

import numpy as np
from numpy import ndarray

_EXCESS = np.exp(np.arange(-14, 28, 0.002))  # α - 1
_SLACK = 1e-12  # more than the arithmetic can lose


def _overheads(delta: float) -> ndarray:
    """ε - αρ at each order."""
    return -np.log1p(1 / _EXCESS) - (math.log(delta) + np.log1p(_EXCESS)) / _EXCESS


def epsilon_for(rho: float, delta: float) -> float:
    """An ε that ρ-zCDP meets at a δ above 0. Rounds up."""
    return max(0.0, float(np.min((1 + _EXCESS) * rho * (1 + _SLACK) + _overheads(delta))))


def rho_for(epsilon: float, delta: float) -> float:
    """A ρ that meets (ε, δ), for a δ above 0. Rounds down, so `epsilon_for` gives at most ε."""
    return float(np.max((epsilon - _overheads(delta)) / (1 + _EXCESS))) * (1 - 2 * _SLACK)


def best_order(epsilon: float, delta: float) -> tuple[float, float]:
    """The α at which (ε, δ) allows the most ρ, and ε - αρ there."""
    overheads = _overheads(delta)
    best = np.argmax((epsilon - overheads) / (1 + _EXCESS))
    return 1 + float(_EXCESS[best]), float(overheads[best])
