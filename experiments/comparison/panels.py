"""Draw one panel of a chart.

Whatever bears on legibility is passed to Matplotlib, whose global settings belong to the caller.
"""

import math
import textwrap
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from fedsim.experiments.comparison.charts import (
    BASELINE,
    EPOCH,
    EPSILON,
    REPORTS,
    TOTAL,
    USERS,
    Chart,
    Series,
)
from fedsim.experiments.comparison.palette import look, styles
from fedsim.experiments.comparison.tables import plain

GAP = "⊘"
# Text is drawn as it is written, in a font that comes with Matplotlib.
FONT: dict[str, Any] = {
    "family": "DejaVu Sans", "size": 9.5, "color": "#1c1c1c", "usetex": False, "parse_math": False,
}  # fmt: skip
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TINY = 1e-100  # anything smaller is drawn as zero


def literal(text: str, width: int) -> str:
    """In lines of `width` characters, with a box for each that the font lacks."""
    glyphs = font_manager.get_font(font_manager.findfont(FONT["family"]))
    known = "".join(c if glyphs.get_char_index(ord(c)) else "□" for c in plain(text))
    return textwrap.fill(known, width)


def draw_panel(axes: Axes, chart: Chart, title: str) -> None:
    """The panel called `title`, with the limits that all the chart's panels share."""
    lines, looks = chart.panels[title], styles(chart)
    _frame(axes, chart)
    for series in lines:
        _draw_series(axes, chart, series, looks[series.label])
    gaps = [series for series in lines if series.gaps]
    for row, series in enumerate(gaps):
        font: dict[str, Any] = dict(FONT, color=looks[series.label]["color"], ha="center")
        for x in series.gaps:
            axes.annotate(GAP, (x, 1), (0, 2 + 10 * row), ("data", axes), "offset points", **font)
    axes.set_title(literal(title, 40), y=1, pad=5 + 10 * len(gaps), **FONT)
    if not any(s.points or s.level for s in lines if s.source != BASELINE):
        axes.text(0.5, 0.5, "No results", ha="center", transform=axes.transAxes, **FONT)
    if chart.scatter:
        _name_points(axes, lines)


def _frame(axes: Axes, chart: Chart) -> None:
    means = [mean for s in chart.lines for mean in (*s.points.values(), s.level) if mean]
    xs, ys = chart.xs or [1], [y for m in means for y in (m.value, *(m.interval or ()))] or [1]
    log_x = xs[0] > _TINY and (chart.x.log or (chart.x == EPSILON and xs[-1] > 30 * xs[0]))
    log_y = chart.y.log and all(mean.value > _TINY for mean in means)
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    axes.update_datalim([(x, y) for x in (xs[0], xs[-1]) for y in ys if y > _TINY or not log_y])
    axes.margins(0.15 if chart.scatter else 0.06)
    axes.set(xlim=axes.get_xlim() if log_x else (0, 1.05 * xs[-1] or 1), ylim=axes.get_ylim())
    _set_ticks(axes.xaxis, 30, whole=xs[-1] >= 2)
    _set_ticks(axes.yaxis, 1000, unit=100 if chart.y.percent else 1)
    if chart.x in (EPSILON, TOTAL, USERS, REPORTS):
        _tick_tried(axes, xs, exact=chart.x not in (EPSILON, TOTAL))
    axes.set(facecolor="white", axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color("#777777")
    axes.grid(True, color="#e6e6e6", linewidth=0.6, linestyle="-")
    axes.set_xlabel(chart.x.title, **FONT)
    axes.set_ylabel(literal(chart.y.title, 30), **FONT)
    for label in (*axes.get_xticklabels(), *axes.get_yticklabels()):
        label.set(**FONT)


def _set_ticks(axis: Axis, longest: float, *, whole: bool = False, unit: float = 1) -> None:
    """A logarithmic axis has only powers of ten if its ends are over a factor `longest` apart."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.MaxNLocator(7, integer=whole, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda x, _: f"{unit * x:,.7g}".replace("-", "−"))
    axis.set_minor_locator(ticker.NullLocator())
    if axis.get_scale() == "log" and high > 5 * low:
        steps = [1] if high > longest * low else [1, 2, 5]
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=9))
        if steps == [1] and (low < 1e-4 or high > 1e5):
            axis.set_major_formatter(lambda x, _: "10" + f"{math.log10(x):.0f}".translate(_RAISED))


def _tick_tried(axes: Axes, xs: list[float], *, exact: bool) -> None:
    """Tick the values tried, if there is room. A total may fall 1% short of its budget."""
    rounded = [[float(f"{x:.{digits}g}") for digits in ([7] if exact else [1, 2, 3])] for x in xs]
    tried = sorted({next(x for x in near if abs(x - near[-1]) <= 0.0102 * x) for near in rounded})
    places = (axes.transScale + axes.transLimits).transform([(x, 1) for x in tried])[:, 0]
    room = max(len(f"{x:,.7g}") + 1 for x in tried) / 60
    if all(right - left > room for left, right in pairwise(places)):
        axes.set_xticks(tried, [f"{x:,.7g}" for x in tried])


def _draw_series(axes: Axes, chart: Chart, series: Series, style: dict[str, Any]) -> None:
    shade = {"color": style["color"], "alpha": 0.14, "linewidth": 0}
    if series.level:
        axes.axhline(series.level.value, **style).set_marker("")
        if series.level.interval:
            axes.axhspan(*series.level.interval, **shade)
    if not series.points:
        return
    # NaN breaks the line, so that it does not pass through a gap as if that were measured.
    xs = sorted({*series.points, *series.gaps})
    means = [series.points.get(x) for x in xs]
    ys = [mean.value if mean else math.nan for mean in means]
    axes.plot(xs, ys, markevery=1 if series.gaps else max(1, len(xs) // 10), **style)
    lows, highs = np.transpose([(mean and mean.interval) or (math.nan,) * 2 for mean in means])
    if chart.x == EPOCH and len(xs) > 1:
        axes.fill_between(xs, lows, highs, **shade)
    else:
        axes.vlines(xs, lows, highs, color=style["color"], linewidth=0.9)


def _name_points(axes: Axes, lines: list[Series]) -> None:
    """Stack the labels of points that nearly coincide above them."""
    stacks: dict[tuple[float, float], list[Series]] = {}
    points = [(mean.value, x, series) for series in lines for x, mean in series.points.items()]
    for y, x, series in sorted(points, key=lambda point: -point[0]):
        near = (at for at in stacks if 1 / 2.2 < x / at[0] < 2.2 and y > at[1] / 1.3)
        stacks.setdefault(next(near, (x, y)), []).append(series)
    for (x, y), members in stacks.items():
        top = max([y, *(m.interval[1] for s in members for m in s.points.values() if m.interval)])
        for row, series in enumerate(reversed(members)):
            font: dict[str, Any] = dict(FONT, size=7, color=look(series.source)[0], ha="center")
            text, offset = literal(series.label, 40), (0, 6 + 8.5 * row)
            axes.annotate(text, (x, top), offset, "data", "offset points", **font)
