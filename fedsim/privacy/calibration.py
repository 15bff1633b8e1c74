"""The setting that spends a total ε."""

import math
from collections.abc import Callable

_CLOSE = 2e-5  # how far below the target a search may end
_ALLOWED = 0.01  # and how far, where a bound jumps


def calibrate(
    total: Callable[[float], float], target: float, *, safest: float, guess: float, boldest: float
) -> float | None:
    """A setting whose `total` is at most `target` and within 1% of it, or None if there is none.

    `total` grows from the `safest` setting to the `boldest`. All three settings are above 0.
    """
    from scipy.optimize import brentq

    low, high = sorted((safest, boldest))
    tried: dict[float, float] = {}

    def excess(logarithm: float) -> float:
        setting = min(max(math.exp(logarithm), low), high)
        if setting not in tried:
            tried[setting] = total(setting)
        gap = math.log(max(tried[setting] / target, 1e-3))
        return 0.0 if -_CLOSE <= gap <= 0 else gap + _CLOSE / 2

    # Walk from the guess, since the far ends cost most to work out.
    here = math.log(min(max(guess, low), high))
    too_much = excess(here) > 0
    end = math.log(safest if too_much else boldest)
    stride = math.copysign(math.log(1.5), end - here)
    while excess(here) and here != end:
        there = end if abs(stride) >= abs(end - here) else here + stride
        if (excess(there) > 0) != too_much:
            brentq(excess, here, there, xtol=1e-14, maxiter=200, disp=False)
            break
        here, stride = there, 1.5 * stride
    fitting = {spent: key for key, spent in tried.items() if 1 - _ALLOWED <= spent / target <= 1}
    return fitting[max(fitting)] if fitting else None
