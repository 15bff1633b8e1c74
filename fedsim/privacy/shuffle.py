"""The central guarantee of reports that pass through a trusted shuffler.

Feldman, McMillan and Talwar (2021), "Hiding Among the Clones", reduce n shuffled ε₀-private
reports to a pair of counts. Each of the n − 1 other users is, with probability e^−ε₀, a clone: a
copy of the target user on one of the two inputs, by a fair coin. The target adds one to the count
of their true input with probability e^ε₀/(e^ε₀ + 1), and otherwise to the other count. The
shuffled reports are at least as private as the two counts, whose δ is computed here. That holds
too where each report's randomizer is chosen in the light of the reports before it.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedsim.checks import positive, probability, whole
from fedsim.limits import MAX_COHORT
from fedsim.privacy.composition import boundary, composed_epsilon, fft_resolves

_BLOCKS = 1000
_DOTS = 100  # values of ε above 0 at which a shuffle's δ is computed, to compose it
_MOST_SHUFFLES = 2 * 10**5
_NO_CLONES = 200.0  # From this ε₀ on, no cohort holds a clone.


def shuffled_epsilon(*, epsilon: float, cohort: int, delta: float) -> float:
    """An upper bound on the central ε, at `delta`, of `cohort` shuffled reports.

    Each report must be `epsilon`-private with δ = 0, and `cohort` counts honest users only.
    The result is never above `epsilon`.
    """
    positive("epsilon", epsilon)
    whole("cohort", cohort, 1, MAX_COHORT)
    probability("delta", delta)
    if delta == 0 or epsilon >= _NO_CLONES:
        return float(epsilon)
    clones, weights = _clone_blocks(cohort - 1, math.exp(-epsilon))

    def holds(central: float) -> bool:
        return float(weights @ _delta_given(clones, epsilon, central)) <= delta * (1 - 1e-6)

    return 0.0 if holds(0.0) else boundary(holds, holds=float(epsilon), fails=0.0)


def shuffled_total(*, epsilon: float, users: int, shuffles: int, delta: float) -> float:
    """`shuffled_epsilon` after `shuffles` independent shuffles, each with one report a user."""
    whole("With a shuffler, epochs", shuffles, 0, _MOST_SHUFFLES)
    if shuffles <= 1 or delta == 0 or epsilon >= _NO_CLONES:
        return shuffles * shuffled_epsilon(epsilon=epsilon, cohort=users, delta=delta)
    one = _loss_distribution(
        epsilon, users, 1e-18 if fft_resolves(delta, shuffles) else 1e-8 * delta
    )
    if (found := composed_epsilon(one, shuffles, delta, shuffles * epsilon)) is not None:
        return found
    return shuffles * shuffled_epsilon(epsilon=epsilon, cohort=users, delta=delta / shuffles)


@lru_cache(4)
def _loss_distribution(epsilon: float, users: int, tail: float) -> Any:
    """A privacy loss distribution that dominates the two counts' (Doroshenko et al. 2022).

    It counts a mass of up to `tail` as outright failure.
    """
    from dp_accounting.pld.pld_pmf import create_pmf_pessimistic_connect_dots_fixed_gap

    clones, weights = _clone_blocks(users - 1, math.exp(-epsilon))

    def delta_at(central: float) -> float:
        return float(weights @ _delta_given(clones, epsilon, min(central, epsilon)))

    reach = epsilon
    while delta_at(0.7 * reach) < tail:
        reach *= 0.7
    step = reach / _DOTS
    losses = step * np.arange(_DOTS + 1)
    above = np.minimum.accumulate([delta_at(loss) for loss in losses])
    below = -np.expm1(-losses) + np.exp(-losses) * above  # the pair is symmetric
    deltas = np.minimum.accumulate(np.minimum(np.append(below[:0:-1], above), 1))
    return create_pmf_pessimistic_connect_dots_fixed_gap(step, -_DOTS, _DOTS, deltas).to_dense_pmf()


def _clone_blocks(others: int, chance: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Split the number of clones into blocks: the least number in each, and its probability.

    One more clone is post-processing, so charging a block at its least number errs upwards.
    """
    from scipy.stats import binom

    mean = others * chance
    reach = 12 * math.sqrt(mean * (1 - chance)) + 12
    grid = np.linspace(max(0, mean - reach), min(others, mean + reach), _BLOCKS)
    starts = np.unique(np.append(np.floor(grid), 0.0))
    below = binom.cdf(starts - 1, others, chance)
    return starts, np.diff(below, append=1.0)


def _delta_given(clones: NDArray[np.float64], local: float, central: float) -> NDArray[np.float64]:
    """The hockey-stick divergence at `central` of the two counts, for each number of clones.

    With b the law of Binomial(clones, ½), a count of m for the other input has
    P(m) − e^central·Q(m) = gain·b(m) − (gain + growth)·b(m − 1). That is positive up to some
    m = `last`, and the sum up to there telescopes.
    """
    from scipy.stats import binom

    gain = -math.expm1(central - local) / (1 + math.exp(-local))
    growth = math.expm1(central)
    last = np.maximum(np.ceil((clones + 1) * (gain / (2 * gain + growth))) - 1, 0)
    excess = gain * binom.pmf(last, clones, 0.5) - growth * binom.cdf(last - 1, clones, 0.5)
    return np.maximum(excess, 0.0)
