import math

import mpmath
import pytest
from dp_accounting import get_sigma_gaussian
from hypothesis import given
from hypothesis import strategies as st

from fedsim.errors import InputError
from fedsim.privacy.composition import (
    basic_epsilon_per_report,
    epsilon_at_delta,
    epsilon_per_report_at_delta,
    gaussian_epsilon,
)

epsilons = st.floats(-4, math.log10(500)).map(lambda power: 10**power)
deltas = st.floats(-30, -2).map(lambda power: 10**power)


def exact_delta(total, epsilon, reports, report_delta=0.0):
    """The optimal composition theorem, in 60 digits."""
    with mpmath.workdps(60):
        epsilon = mpmath.mpf(epsilon)
        flip = 1 / (1 + mpmath.exp(epsilon))
        pure = sum(
            mpmath.binomial(reports, flips)
            * flip**flips
            * (1 - flip) ** (reports - flips)
            * max(0, -mpmath.expm1(total - epsilon * (reports - 2 * flips)))
            for flips in range(reports + 1)
        )
        return 1 - (1 - mpmath.mpf(report_delta)) ** reports * (1 - pure)


@given(epsilons, st.integers(1, 60), deltas)
def test_pure_total_is_valid_and_tight(epsilon, reports, delta):
    total = epsilon_at_delta(epsilon=epsilon, reports=reports, delta=delta)
    assert 0 <= total <= reports * epsilon
    # The product itself is rounded to nearest.
    assert exact_delta(math.nextafter(total, math.inf), epsilon, reports) <= delta
    assert total == 0 or exact_delta(total * (1 - 1e-6) - 1e-10, epsilon, reports) > delta


@pytest.mark.parametrize("epsilon", [7.2, 7.4, 7.5, 500, 5000])
def test_totals_beyond_the_range_of_exp(epsilon):
    total = epsilon_at_delta(epsilon=epsilon, reports=100, delta=1e-5)
    assert float(exact_delta(total, epsilon, 100)) == pytest.approx(1e-5, rel=0.06)
    assert exact_delta(total, epsilon, 100) <= 1e-5


def test_many_small_reports_approach_the_gaussian_limit():
    total = epsilon_at_delta(epsilon=0.01, reports=100_000, delta=1e-5)
    limit = epsilon_at_delta(epsilon=1, reports=100_000, delta=1e-5, noise_multiplier=100)
    assert total == pytest.approx(limit, rel=1e-3)


def test_ten_gaussian_reports():
    total = epsilon_at_delta(epsilon=10, reports=10, delta=1e-5, noise_multiplier=0.999777 / 2)
    assert total == pytest.approx(46.2, abs=0.05)


@given(epsilons, st.sampled_from([1, 10, 100_000]))
def test_gaussian_total_is_valid_and_tight(epsilon, reports):
    multiplier = get_sigma_gaussian(epsilon, 1e-5)
    total = epsilon_at_delta(
        epsilon=epsilon, reports=reports, delta=1e-5, noise_multiplier=multiplier
    )
    with mpmath.workdps(60):
        shift, total = mpmath.sqrt(reports) / multiplier, mpmath.mpf(total)
        delta = mpmath.ncdf(shift / 2 - total / shift) - mpmath.exp(total) * mpmath.ncdf(
            -shift / 2 - total / shift
        )
    assert 0.9999e-5 < delta <= 1e-5


def test_reports_with_their_own_delta():
    total = epsilon_at_delta(epsilon=0.1, reports=50, delta=1e-5, report_delta=1e-7)
    assert 0.9999e-5 < exact_delta(total, 0.1, 50, 1e-7) <= 1e-5
    assert epsilon_at_delta(epsilon=3, reports=1, delta=1e-5, report_delta=1e-5) == 3
    assert epsilon_at_delta(epsilon=3, reports=2, delta=1e-5, report_delta=1e-5) is None


def test_no_reports_and_no_delta():
    assert epsilon_at_delta(epsilon=3, reports=0, delta=1e-5) == 0
    assert epsilon_at_delta(epsilon=3, reports=7, delta=0) == 21
    assert epsilon_at_delta(epsilon=3, reports=7, delta=0, noise_multiplier=1) is None


@given(epsilons, st.integers(1, 200), deltas)
def test_inverse_is_the_largest_that_fits(budget, reports, delta):
    basic = basic_epsilon_per_report(budget=budget, reports=reports)
    share = epsilon_per_report_at_delta(budget=budget, reports=reports, delta=delta)
    assert basic * reports <= budget
    assert share >= basic == pytest.approx(budget / reports)
    assert epsilon_at_delta(epsilon=share, reports=reports, delta=delta) <= budget
    assert epsilon_at_delta(epsilon=share * 1.001, reports=reports, delta=delta) > budget


@pytest.mark.parametrize("budget", [0.1, 8, 46.2, 5000])
def test_gaussian_inverse(budget):
    share = epsilon_per_report_at_delta(
        budget=budget, reports=10, delta=1e-5, report_delta=1e-5, gaussian=True
    )
    multiplier = get_sigma_gaussian(share, 1e-5)
    total = epsilon_at_delta(epsilon=share, reports=10, delta=1e-5, noise_multiplier=multiplier)
    assert budget * (1 - 1e-5) < total <= budget


def test_inverse_without_an_answer():
    assert epsilon_per_report_at_delta(budget=1, reports=2, delta=1e-5, report_delta=1e-5) is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("epsilon", 0),
        ("epsilon", math.nan),
        ("reports", -1),
        ("reports", 1.5),
        ("delta", 1),
        ("report_delta", -1e-9),
        ("noise_multiplier", 0),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(InputError, match=f"^{name} must"):
        epsilon_at_delta(**{"epsilon": 1, "reports": 1, "delta": 1e-5, name: value})


@given(st.floats(-6, 9), st.sampled_from([0.4, 1e-5, 1e-13, 1e-100]))
def test_the_gaussians_epsilon_holds_and_is_tight(power, delta):
    def delta_at(epsilon):
        with mpmath.workdps(120):
            mu = 1 / mpmath.mpf(10.0**power)
            tail = mpmath.exp(epsilon) * mpmath.ncdf(-mu / 2 - epsilon / mu)
            return mpmath.ncdf(mu / 2 - epsilon / mu) - tail

    found = gaussian_epsilon(10.0**power, delta)
    assert delta_at(found) <= delta
    assert not found or delta_at(found * (1 - 1e-3)) > delta
