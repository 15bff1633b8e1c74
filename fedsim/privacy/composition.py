"""What many reports of one user add up to, and the ε per report that meets a total.

No bound here takes amplification by sampling: the server chooses the cohort, so it knows it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fedsim.checks import positive, probability, whole
from fedsim.mechanisms.concentrated import epsilon_for

MAX_REPORTS = 10**7

# Each bound gives up this share of δ, which is far more than the arithmetic can lose.
_SLACK = 1e-9
FFT_NOISE = 1e-13  # what composing by FFT can add to a δ, or take from it


def epsilon_at_delta(
    *,
    epsilon: float,
    reports: int,
    delta: float,
    noise_multiplier: float | None = None,
    report_delta: float = 0.0,
    rho: float | None = None,
) -> float | None:
    """The least total ε that holds at `delta` after `reports` adaptively chosen reports.

    Each report is (`epsilon`, `report_delta`)-private. With nothing else known, the bound is that
    of repeated randomised response, which is the worst case (Kairouz, Oh and Viswanath 2015), and
    never above `reports * epsilon`. For Gaussian noise pass `noise_multiplier`, the deviation
    over the sensitivity (σ/2), and the bound is exact for that noise.
    For ρ-zCDP reports pass `rho`.

    Rounds up. Returns None if no finite ε holds at `delta`; for pure reports one always does.
    """
    positive("epsilon", epsilon)
    whole("reports", reports, 0, MAX_REPORTS)
    probability("delta", delta)
    probability("report_delta", report_delta)
    if noise_multiplier is not None:
        positive("noise_multiplier", noise_multiplier)
    if reports == 0:
        return 0.0
    if noise_multiplier is not None:
        return gaussian_epsilon(noise_multiplier / math.sqrt(reports), delta)
    if rho is not None:
        return epsilon_for(reports * rho, delta) if delta else None

    spare = _spare_delta(reports, delta, report_delta)
    if spare is None:
        return None
    basic = float(reports * epsilon)
    if spare == 0:
        return basic
    delta_at = _privacy_profile(epsilon, reports)
    if delta_at(0.0) <= spare:
        return 0.0
    return boundary(lambda total: delta_at(total) <= spare, holds=basic, fails=0.0)


def best_true_positive_rate(epsilon: float, delta: float, false_positives: float) -> float:
    """Of any test between two neighbours under (ε, δ): Kairouz, Oh and Viswanath (2015)."""
    shrink = math.exp(-min(epsilon, 700))
    return min(1, false_positives / shrink + delta, 1 - shrink * (1 - false_positives - delta))


def basic_epsilon_per_report(*, budget: float, reports: int) -> float:
    """`budget / reports`, rounded so that `reports` of them do not exceed `budget`."""
    positive("budget", budget)
    whole("reports", reports, 1, MAX_REPORTS)
    share = budget / reports
    return math.nextafter(share, 0) if share * reports > budget else share


def epsilon_per_report_at_delta(
    *, budget: float, reports: int, delta: float, report_delta: float = 0.0, gaussian: bool = False
) -> float | None:
    """The largest ε per report for which `epsilon_at_delta` stays within `budget`.

    With `gaussian`, each report's noise is calibrated exactly to that ε and `report_delta`.
    Rounds down. Returns None if no positive ε will do.
    """
    basic = basic_epsilon_per_report(budget=budget, reports=reports)
    probability("delta", delta)
    probability("report_delta", report_delta)
    if gaussian:
        return _gaussian_share(budget, reports, delta, report_delta)

    spare = _spare_delta(reports, delta, report_delta)
    if spare is None:
        return None
    if spare == 0:
        return basic

    def fits(epsilon: float) -> bool:
        return _privacy_profile(epsilon, reports)(budget) <= spare * (1 - _SLACK)

    too_much = 2 * basic
    while fits(too_much):
        too_much *= 2
    return max(basic, boundary(fits, holds=basic, fails=too_much) * (1 - _SLACK))


def boundary(
    test: Callable[[float], bool], *, holds: float, fails: float, precision: float = 1e-12
) -> float:
    """Bisect a monotone `test` to a relative `precision`, and return the end at which it holds."""
    while abs(holds - fails) > precision * max(holds, fails, 1e-200):
        middle = (holds + fails) / 2
        if test(middle):
            holds = middle
        else:
            fails = middle
    return holds


def least_epsilon(
    distribution: Any, delta: float, most: float, precision: float = 1e-7
) -> float | None:
    """The ε at `delta` of a composed loss distribution of dp-accounting's, if `most` is enough.

    It gives up a part of δ for the noise of the FFT that composed it.
    """
    spare = delta * (1 - 1e-6) - FFT_NOISE

    def holds(epsilon: float) -> bool:
        return bool(distribution.get_delta_for_epsilon(epsilon) <= spare)

    if not holds(most):
        return None
    return 0.0 if holds(0.0) else boundary(holds, holds=most, fails=0.0, precision=precision)


def fft_resolves(delta: float, count: int) -> bool:
    """Whether `least_epsilon` leaves room for the FFT's noise, which grows with the `count`."""
    return delta >= 2 * FFT_NOISE and count * 2e-17 <= FFT_NOISE + 1e-6 * delta


def composed_epsilon(one: Any, count: int, delta: float, most: float) -> float | None:
    """`least_epsilon` after `count` runs with the loss distribution `one`, however small δ is."""
    if fft_resolves(delta, count):
        return least_epsilon(one.self_compose(count), delta, most)
    directions = {getattr(one, side, one) for side in ("_pmf_remove", "_pmf_add")}
    profiles = [_tilted_profile(pmf.to_dense_pmf(), count, delta) for pmf in directions]

    def holds(epsilon: float) -> bool:
        return all(delta_at(epsilon) <= delta * (1 - 1e-6) for delta_at in profiles)

    return boundary(holds, holds=most, fails=0.0, precision=1e-7) if holds(most) else None


def _tilted_profile(pmf: Any, count: int, near: float) -> Callable[[float], float]:
    """An upper bound on δ as a function of the total ε, which is tight where δ is `near`.

    Weighting each chance by e^(λ·loss) commutes with composition. With the λ of the best Chernoff
    bound, the far tail becomes the bulk, and the noise of the FFT is small beside it.
    """
    from dp_accounting.pld.common import self_convolve
    from scipy.special import logsumexp

    step, lowest = pmf._discretization, pmf._lower_loss
    losses = step * (lowest + np.arange(pmf.size))
    orders = np.geomspace(1e-6, 2, 120) / step
    with np.errstate(divide="ignore"):
        logs = np.log(np.maximum(pmf._probs, 0))
    moments = np.array([logsumexp(logs + order * losses) for order in orders])
    best = np.argmin((count * moments - math.log(near)) / orders)
    order, moment = orders[best], moments[best]
    with np.errstate(over="ignore"):
        first, weights = self_convolve(np.exp(logs + order * losses - moment), count, 1e-15)
    totals = step * (count * lowest + first + np.arange(len(weights)))

    def delta_at(epsilon: float) -> float:
        over = np.maximum(totals - epsilon, 0)
        tail = np.maximum(weights, 0) @ (np.exp(-order * over) * -np.expm1(-over))
        scale = count * moment - order * epsilon + math.log(tail + (10 + count) * FFT_NOISE)
        return count * pmf._infinity_mass + math.exp(min(scale, 0))

    return delta_at


def _spare_delta(reports: int, delta: float, report_delta: float) -> float | None:
    """The δ left for the pure part, given that no report fails outright; None if none is left."""
    failure = -math.expm1(reports * math.log1p(-report_delta))
    if failure > delta and reports * report_delta > delta:
        return None
    spare = delta * (1 - _SLACK) - failure
    return spare / (1 - failure) if spare > 0 else 0.0


def _privacy_profile(epsilon: float, reports: int) -> Callable[[float], float]:
    """δ as a function of the total ε, for `reports` runs of randomised response.

    The loss is ε(reports − 2·flips), so a grid of step ε holds it exactly. The binomial weights
    are written down: `self_compose` would add the noise of an FFT, which swamps a small δ.
    """
    from dp_accounting.pld.privacy_loss_distribution import PrivacyLossDistribution
    from scipy.special import expit
    from scipy.stats import binom

    flip = float(expit(-min(epsilon, 600.0)))
    reach = 20 * math.sqrt(reports)  # Hoeffding: the mass beyond is e^-800, which is no double.
    flips = np.arange(
        max(0, math.floor(reports * flip - reach)),
        min(reports, math.ceil(reports * flip + reach)) + 1,
    )
    losses, weights = (reports - 2 * flips).tolist(), binom.pmf(flips, reports, flip).tolist()
    distribution = PrivacyLossDistribution.create_from_rounded_probability(
        dict(zip(losses, weights, strict=True)), 0.0, epsilon
    )
    # Its get_epsilon_for_delta works with e^-loss, which underflows for totals above 700.
    return lambda total: float(distribution.get_delta_for_epsilon(total))


def gaussian_epsilon(noise_multiplier: float, delta: float) -> float | None:
    """The exact ε of one release with this deviation over the sensitivity, rounded up.

    It solves δ = Φ(μ/2 - ε/μ) - e^ε Φ(-μ/2 - ε/μ) (Balle and Wang 2018). Training asks in every
    round, and dp-accounting's solver takes longer than a small model's round.
    """
    from scipy.optimize import brentq
    from scipy.special import erfcx, log_ndtr

    if not delta or not noise_multiplier:
        return None
    mu = 1 / noise_multiplier
    goal = math.log(delta * (1 - _SLACK)) - 1e-14 / mu  # the two terms cancel as μ falls

    def excess(z: float) -> float:
        """ln δ over its goal, at ε = μ (z + μ/2)."""
        gap = math.log(erfcx((z + mu) / 2**0.5) / erfcx(z / 2**0.5))
        return log_ndtr(-z) + math.log(max(-math.expm1(gap), 1e-300)) - goal

    least = max(-mu / 2, -30)
    if excess(least) <= 0:
        return mu * (least + mu / 2)
    z = brentq(excess, least, math.sqrt(-2 * goal), xtol=1e-15, rtol=1e-15)
    return mu * (z + mu / 2 + 1e-14) * (1 + 1e-12)


def _gaussian_share(budget: float, reports: int, delta: float, report_delta: float) -> float | None:
    from dp_accounting import get_epsilon_gaussian, get_sigma_gaussian

    if delta == 0 or report_delta == 0:
        return None
    with np.errstate(divide="ignore"):
        noise_multiplier = get_sigma_gaussian(budget, delta, tol=1e-18) * math.sqrt(reports)
        share = float(get_epsilon_gaussian(noise_multiplier * (1 + 1e-7), report_delta, tol=1e-18))
    return share or None
