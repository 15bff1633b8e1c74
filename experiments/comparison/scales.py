"""The limits and the ticks of a chart's axes, which all its panels share."""

import math
from dataclasses import dataclass
from itertools import pairwise

from matplotlib import ticker

from fedsim.experiments.comparison.charts import EPSILON, TOTAL, Chart
from fedsim.experiments.comparison.groups import Mean

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_TICKS = 7
_TINY = 1e-100  # anything smaller is drawn as zero


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    ticks: dict[float, str]
    log: bool = False


def drawn(chart: Chart, mean: Mean) -> tuple[float, float, float]:
    """The value and the ends of its interval, in the axis's units. A share ends at 0 and 100%."""
    value, (low, high) = mean.value, mean.interval or (mean.value, mean.value)
    if chart.y.percent:
        return 100 * value, 100 * min(value, max(0, low)), 100 * max(value, min(1, high))
    return value, low, high


def y_scale(chart: Chart) -> Scale:
    means = [mean for s in chart.lines for mean in (*s.points.values(), s.level) if mean]
    if not means:
        return Scale(0, 1, {})
    values, lows, highs = zip(*(drawn(chart, mean) for mean in means), strict=True)
    if chart.y.log and min(values) > _TINY:
        low, high = min(each for each in (*values, *lows) if each > _TINY), max(highs)
        margin = max(1.02, math.exp(0.06 * (math.log(high) - math.log(low))))
        return _logarithmic(low / margin, high * margin ** (3 if chart.named else 1), longest=1000)
    low, high = min(lows), max(highs)
    margin = max(0.06 * (high - low), 1e-3 * abs(high))
    margin = margin if margin > _TINY else 1
    return _linear(low - margin, high + margin)


def x_scale(chart: Chart) -> Scale:
    if not (xs := chart.xs):
        return Scale(0, 1, {})
    log = xs[0] > _TINY and (chart.x.log or (chart.x == EPSILON and xs[-1] > 30 * xs[0]))
    if log:
        margin = max(1.15, (xs[-1] / xs[0]) ** (0.16 if chart.named else 0.06))
        scale = _logarithmic(xs[0] / margin, xs[-1] * margin, longest=30)
    else:
        scale = _linear(0, 1.05 * xs[-1] or 1, whole=xs[-1] >= 2)
    if chart.x not in (EPSILON, TOTAL):
        return scale
    # The budgets that were tried, if their labels have room. A total may fall 1% short of its own.
    tried = sorted({_rounded(x) for x in xs})
    place = math.log if log else float
    room = (place(scale.high) - place(scale.low)) * max(len(f"{x:g}") + 1 for x in tried) / 60
    if all(place(right) - place(left) > room for left, right in pairwise(tried)):
        return Scale(scale.low, scale.high, {x: f"{x:g}" for x in tried}, log)
    return scale


def _rounded(x: float) -> float:
    return next(y for digits in (1, 2, 3) if abs((y := float(f"{x:.{digits}g}")) - x) <= 0.0102 * x)


def _linear(low: float, high: float, whole: bool = False) -> Scale:
    locator = ticker.MaxNLocator(_MOST_TICKS, integer=whole, steps=[1, 2, 5, 10], min_n_ticks=3)
    found = [0.0 if abs(x) < 1e-9 * (high - low) else x for x in locator.tick_values(low, high)]
    return Scale(low, high, {x: _label(x) for x in found if low <= x <= high})


def _logarithmic(low: float, high: float, longest: float) -> Scale:
    """Only powers of ten are marked if the ends are more than a factor `longest` apart."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    if high <= 5 * low:
        ticks = _linear(low, high).ticks
    elif high <= longest * low:
        ticks = {x: _label(x) for x in (step * 10.0**n for n in powers for step in (1, 2, 5))}
    else:
        some = powers[:: math.ceil(len(powers) / (_MOST_TICKS + 2))]
        short = powers[0] >= -4 and powers[-1] <= 5
        ticks = {
            10.0**n: _label(10.0**n) if short else "10" + str(n).translate(_RAISED) for n in some
        }
    return Scale(low, high, {x: text for x, text in ticks.items() if low <= x <= high}, log=True)


def _label(value: float) -> str:
    return f"{value:,.7g}".replace("-", "−")
