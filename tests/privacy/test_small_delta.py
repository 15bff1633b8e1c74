"""Amplification is still counted, and soundly, where δ is below the noise of an FFT."""

import math

import dp_accounting as dp
import numpy as np
import pytest
from scipy import stats

from fedsim.privacy import shuffle
from fedsim.privacy.composition import composed_epsilon, gaussian_epsilon
from fedsim.privacy.subsampling import SampledGaussian


def renyi_bound(multiplier, rate, rounds, delta):
    event = dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(multiplier))
    return dp.rdp.RdpAccountant(list(range(2, 80))).compose(event, rounds).get_epsilon(delta)


@pytest.mark.parametrize("delta", [1e-13, 1e-16, 1e-40])
def test_poisson_sampling_is_counted(delta):
    accountant = SampledGaussian(1, 0.01, replace=False)
    epsilon = accountant.epsilon(1000, delta)
    assert 0.88 < epsilon / renyi_bound(1, 0.01, 1000, delta) < 1
    assert epsilon < SampledGaussian(1, 0.01, replace=True).epsilon(1000, delta) < 1.3 * epsilon
    assert accountant.running_epsilon(500, delta, epsilon) == accountant.epsilon(500, delta)


@pytest.mark.parametrize(("rounds", "delta"), [(10, 1e-13), (1000, 1e-30), (100_000, 2e-13)])
def test_the_bound_is_sound_and_tight_where_the_truth_is_known(rounds, delta):
    multiplier = math.sqrt(rounds)
    one = SampledGaussian(multiplier, 1, replace=False)._one_round(delta)
    exact = gaussian_epsilon(1, delta)
    assert exact <= composed_epsilon(one, rounds, delta, 100) <= 1.002 * exact


def test_many_rounds_do_not_hide_in_the_noise_of_the_fft():
    accountant = SampledGaussian(3, 0.001, replace=False)
    epsilons = [accountant.epsilon(100_000, delta) for delta in (4e-13, 2e-13, 1e-13)]
    first, second = np.diff(epsilons)
    assert first == pytest.approx(second, rel=0.05)


def test_the_running_total_follows_the_rounds_at_a_small_delta():
    accountant = SampledGaussian(1, 0.01, replace=False)
    running = [accountant.running_epsilon(rounds, 1e-12, 99) for rounds in range(1, 16)]
    assert running[-1] == pytest.approx(accountant.epsilon(15, 1e-12), rel=1e-3)


def test_shuffles_are_composed_at_a_small_delta():
    totals = [
        shuffle.shuffled_total(epsilon=4, users=60_000, shuffles=16, delta=delta)
        for delta in (1e-12, 1e-14, 1e-25)
    ]
    assert totals[0] < totals[1] < totals[2] < 1.6 * totals[0]


def test_composed_shuffles_bound_the_enumerated_pair_at_a_small_delta():
    users, local, delta = 50, 0.1, 1e-15
    truthful = 1 / (1 + math.exp(-local))
    clones, ones = np.meshgrid(np.arange(users), np.arange(users + 1))
    weight = stats.binom.pmf(clones, users - 1, math.exp(-local))
    shifted, plain = (weight * stats.binom.pmf(ones - s, clones, 0.5) for s in (1, 0))
    p, q = ((a * shifted + (1 - a) * plain).ravel() for a in (truthful, 1 - truthful))

    def exact(epsilon):
        return np.maximum(np.outer(p, p) - math.exp(epsilon) * np.outer(q, q), 0).sum()

    bound = shuffle.shuffled_total(epsilon=local, users=users, shuffles=2, delta=delta)
    assert exact(bound) <= delta < exact(0.99 * bound)
