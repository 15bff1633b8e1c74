"""MVU's guarantee by enumeration, its conversion to (ε, δ), and its bias."""

import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import fedsim
from fedsim.kernels import onebit
from fedsim.mechanisms.concentrated import epsilon_for, rho_for


def rotated(mechanism, vector, round_seed=0):
    z = np.zeros(8 * mechanism.report_bytes, np.float32)
    z[: len(vector)] = vector
    onebit.rotate(z, mechanism._masks(round_seed), False)
    return z.astype(float)


@given(st.floats(1e-4, 500), st.sampled_from([1e-100, 1e-12, 1e-5, 0.01, 0.5]))
def test_rho_meets_delta_and_is_near_the_most_that_does(epsilon, delta):
    rho = rho_for(epsilon, delta)
    assert epsilon * (1 - 1e-6) < epsilon_for(rho, delta) <= epsilon

    def log_delta(rho):  # Canonne, Kamath and Steinke (2020), at the best order
        def at(x):
            order = 1 + mpmath.exp(x)
            tail = order * mpmath.log(1 - 1 / order) - x
            return (order - 1) * (order * rho - epsilon) + tail

        low, high = -20.0, 30.0
        for _ in range(45):
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            low, high = (low, right) if at(left) < at(right) else (left, high)
        return at(low)

    with mpmath.workdps(30):
        assert log_delta(rho) <= mpmath.log(delta) < log_delta(1.0001 * rho)


@pytest.mark.parametrize("epsilon", [0.1, 2, 10])
def test_all_65536_reports_keep_rho_and_delta(epsilon):
    mechanism = fedsim.mechanism("mvu", dim=16, epsilon=epsilon)
    assert (mechanism.noise_multiplier, fedsim.mechanism("privhs", dim=16).rho) == (None, None)
    sides = 1 - 2.0 * (np.arange(2**16)[:, None] >> np.arange(16) & 1)
    inputs = [np.eye(16)[0], -np.eye(16)[0], np.full(16, 0.25), np.zeros(16)]
    logits = [mechanism.slope * rotated(mechanism, vector) for vector in inputs]
    laws = [special.log_expit(sides * z).sum(axis=1) for z in logits]
    worst = 0
    for p, q in itertools.permutations(laws, 2):
        assert np.maximum(0, np.exp(p) - np.exp(q + epsilon)).sum() <= mechanism.delta
        for order in (1.01, 2, 20):
            divergence = special.logsumexp(order * p + (1 - order) * q) / (order - 1)
            worst = max(worst, divergence / order)
    assert 0.95 * mechanism.rho < worst <= mechanism.rho


def test_bits_have_the_chances_of_the_definition():
    mechanism, vector = fedsim.mechanism("mvu", dim=40, epsilon=30), np.linspace(-0.1, 0.2, 40)
    reports = mechanism.encode(np.tile(vector, (20000, 1)), round_seed=0, seed=0)
    shares = np.unpackbits(reports, axis=1, bitorder="little").mean(axis=0)
    chances = special.expit((2 * mechanism.rho) ** 0.5 * rotated(mechanism, vector))
    assert np.abs(shares - chances).max() < 4 * 0.5 / 20000**0.5


@pytest.mark.parametrize(("dim", "epsilon"), [(16, 10), (100, 100), (1000, 10), (26010, 10)])
def test_the_bias_is_as_stated(dim, epsilon):
    mechanism = fedsim.mechanism("mvu", dim=dim, epsilon=epsilon)
    length, dense = 2 / mechanism.slope, np.random.default_rng(0).standard_normal(dim)

    def bias(vector):
        z = np.stack([rotated(mechanism, vector / np.linalg.norm(vector), r) for r in range(30)])
        return np.square(z - length * np.tanh(z / length)).sum(axis=1).mean() ** 0.5

    assert 0.7 * mechanism.bias < bias(dense) < 1.05 * mechanism.bias
    for sparse in (np.eye(1, dim)[0], np.eye(1, dim, dim - 1)[0], np.arange(dim) < dim // 8):
        assert bias(sparse) < 2 * mechanism.bias


def test_it_has_about_the_gaussian_error_in_a_bit_a_value():
    mvu, gaussian = (fedsim.mechanism(name, dim=26010) for name in ("mvu", "gaussian"))
    assert mvu.report_bytes == 3252
    assert 1 < mvu.error / gaussian.error < 1.15
    assert mvu.bias == pytest.approx(0.65 * mvu.rho / 26010, rel=0.15)
