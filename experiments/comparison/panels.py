"""Draw one panel of a chart.

Whatever bears on legibility is passed to Matplotlib, whose global settings belong to the caller.
"""

import math
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes

from fedsim.experiments.comparison.charts import EPOCH, Chart, Series
from fedsim.experiments.comparison.palette import Style, colour, styles
from fedsim.experiments.comparison.scales import Scale, drawn, x_scale, y_scale
from fedsim.experiments.comparison.tables import plain

FONT_SIZE = 9.5
GAP = "⊘"
_FAMILY = "DejaVu Sans"  # comes with Matplotlib
_LONGEST = 30  # characters that fit beside the smallest panel


def font(**changes: Any) -> dict[str, Any]:
    """The properties of a text that is drawn as it is written."""
    usual = {"family": _FAMILY, "size": FONT_SIZE, "color": "#1c1c1c"}
    return {**usual, "usetex": False, "parse_math": False, **changes}


def literal(text: str) -> str:
    """One line, with a box for each character that the font lacks."""
    face = font_manager.FontProperties(family=[_FAMILY])
    glyphs = font_manager.get_font(font_manager.findfont(face))
    return "".join(c if glyphs.get_char_index(ord(c)) else "□" for c in plain(text))


def line_style(style: Style) -> dict[str, Any]:
    return {
        "color": style.colour,
        "linestyle": "" if style.dashes is None else (0, style.dashes) if style.dashes else "-",
        "linewidth": 1.7 if style.marker else 1.1,
        "marker": style.marker or "",
        "markersize": 7 if style.dashes is None else 6,
        "markeredgewidth": 1,
        "markeredgecolor": style.colour,
        "markerfacecolor": style.colour if style.filled else "none",
    }


def gap_rows(chart: Chart) -> int:
    return max(sum(bool(series.gaps) for series in lines) for lines in chart.panels.values())


def draw_panel(axes: Axes, chart: Chart, title: str, *, first: bool = True) -> None:
    """The panel called `title`. The `first` of a row names the y axis."""
    lines, looks, y = chart.panels[title], styles(chart), y_scale(chart)
    _frame(axes, x_scale(chart), y)
    axes.set_xlabel(chart.x.title, **font())
    if first:
        words = literal(chart.y.title)
        axes.set_ylabel(words if len(words) <= _LONGEST else words[: _LONGEST - 1] + "…", **font())
    axes.set_title(literal(title), y=1, pad=5 + 10 * gap_rows(chart), **font(size=10))
    for series in lines:
        _draw_series(axes, chart, series, line_style(looks[series.label]))
    if not y.ticks:
        axes.text(0.5, 0.5, "No results", ha="center", transform=axes.transAxes, **font())
    for row, series in enumerate(series for series in lines if series.gaps):
        look = font(color=looks[series.label].colour, ha="center")
        for x in series.gaps:
            axes.annotate(GAP, (x, 1), (0, 2 + 10 * row), ("data", axes), "offset points", **look)
    if chart.named:
        _name_points(axes, lines)


def _frame(axes: Axes, x: Scale, y: Scale) -> None:
    axes.set(facecolor="white", axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color("#777777")
    for name, axis, scale in (("x", axes.xaxis, x), ("y", axes.yaxis, y)):
        if scale.log:
            axes.set(**{f"{name}scale": "log"})
        axes.set(**{f"{name}lim": (scale.low, scale.high)})
        axis.set_ticks([], minor=True)
        axis.set_tick_params(color="#777777", length=3)
        axis.grid(True, color="#e6e6e6", linewidth=0.6, linestyle="-")
        axis.set_ticks(list(scale.ticks), list(scale.ticks.values()), **font())
        axis.get_offset_text().set_visible(False)


def _draw_series(axes: Axes, chart: Chart, series: Series, style: dict[str, Any]) -> None:
    shade = {"color": style["color"], "alpha": 0.14, "linewidth": 0}
    if series.level:
        value, low, high = drawn(chart, series.level)
        axes.axhline(value, **style).set_marker("")
        if series.level.interval:
            axes.axhspan(low, high, **shade)
    if not series.points:
        return
    points = {x: drawn(chart, mean) for x, mean in sorted(series.points.items())}
    # NaN breaks the line, so that it does not pass through a gap as if that were measured.
    xs = sorted({*points, *series.gaps})
    ys = [points[x][0] if x in points else math.nan for x in xs]
    axes.plot(xs, ys, markevery=1 if series.gaps else max(1, len(xs) // 10), **style)
    if spans := [(x, low, high) for x, (_, low, high) in points.items() if low < high]:
        at, lows, highs = zip(*spans, strict=True)
        if chart.x == EPOCH and len(spans) > 1:
            axes.fill_between(at, lows, highs, **shade)
        else:
            axes.vlines(at, lows, highs, color=style["color"], linewidth=0.9)


def _name_points(axes: Axes, lines: list[Series]) -> None:
    """Stack the labels of points that nearly coincide above them."""
    clusters: dict[tuple[float, float], list[Series]] = {}
    points = [(mean.value, x, series) for series in lines for x, mean in series.points.items()]
    for y, x, series in sorted(points, key=lambda point: -point[0]):
        near = (at for at in clusters if 1 / 2.2 < x / at[0] < 2.2 and y > at[1] / 1.3)
        clusters.setdefault(next(near, (x, y)), []).append(series)
    for (x, y), members in clusters.items():
        means = [mean for series in members for mean in series.points.values()]
        top = max([y, *(mean.interval[1] for mean in means if mean.interval)])
        for row, series in enumerate(reversed(members)):
            look = font(size=7, color=colour(series.mechanism), ha="center")
            offset = (0, 6 + 8.5 * row)
            axes.annotate(literal(series.label), (x, top), offset, "data", "offset points", **look)
