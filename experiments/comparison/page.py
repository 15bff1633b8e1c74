"""The comparison as one HTML page that needs no other file, no script and no network.

Each panel is a picture of its own and the legends are text, so that all of it fits any width.
"""

import base64
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from fedsim.experiments.comparison import columns, palette, plots
from fedsim.experiments.comparison.charts import EPSILON, TOTAL, Chart
from fedsim.experiments.comparison.groups import Group, shared
from fedsim.experiments.comparison.likeness import defaults
from fedsim.experiments.comparison.panels import GAP, gap_rows
from fedsim.experiments.comparison.runs import Omission
from fedsim.experiments.comparison.sections import Section
from fedsim.experiments.comparison.tables import ABSENT, Table, plain, setting

# In inches. The narrow one is about as wide as a phone, where its text then has its true size.
NARROW, WIDE = (3.4, 2.9), (6.2, 3.7)

_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


def render(drawn: Sequence[tuple[Section, list[Chart]]], omissions: Sequence[Omission]) -> str:
    """The page for sections and their charts."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=_printable
    )
    environment.filters.update(
        chosen=_chosen,
        gap_rows=gap_rows,
        guarantees=columns.guarantees,
        notes=columns.notes,
        outline=_outline,
        picture=_picture,
        scores=_scores,
        setting=setting,
        styles=palette.styles,
        table=columns.table,
        width=_width,
    )
    source = resources.files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(source).render(
        drawn=[(section, _telling(charts)) for section, charts in drawn],
        finished=sum(len(group.runs) for section, _ in drawn for group in section.groups),
        omissions=omissions,
        ABSENT=ABSENT,
        GAP=GAP,
        NARROW=NARROW,
        WIDE=WIDE,
    )


def _telling(charts: list[Chart]) -> list[Chart]:
    """Without those that repeat the table, or the plot against total ε on another scale."""

    def spread(chart: Chart) -> list[str]:
        return [f"{x / chart.xs[-1]:.2g}" for x in chart.xs if x]

    totals = [spread(chart) for chart in charts if chart.x == TOTAL]
    return charts[:1] + [
        chart
        for chart in charts[1:]
        if len(set(spread(chart))) > 1 and not (chart.x == EPSILON and spread(chart) in totals)
    ]


def _chosen(groups: Sequence[Group]) -> dict[str, Any]:
    """The shared settings that are not at their default."""
    usual = defaults(groups[0].command)
    return {key: value for key, value in shared(groups).items() if value != usual.get(key)}


def _scores(groups: Sequence[Group]) -> list[bool]:
    """For each column of the table, whether it holds a score."""
    last = [*(column.with_interval for column in columns.shown(groups)), False]
    return [False] * (len(columns.table(groups).header) - len(last)) + last


def _width(table: Table) -> int:
    """What the table needs to show its rows side by side, in widths of a digit."""
    return sum(2 + max(map(len, cells)) for cells in zip(table.header, *table.rows, strict=True))


def _picture(chart: Chart, title: str, size: plots.Size) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(plots.svg(chart, title, size)).decode()


def _outline(marker: palette.Marker) -> str:
    """A marker as an SVG path around the origin."""
    style = MarkerStyle(marker)
    steps = style.get_path().iter_segments(style.get_transform() + Affine2D().scale(9, -9))
    return "".join(
        _COMMANDS[code] + " ".join(f"{x:.2f}" for x in points) if code in _COMMANDS else "Z"
        for points, code in steps
    )


def _printable(value: object) -> object:
    """A file name may hold bytes that UTF-8 cannot write."""
    return value if hasattr(value, "__html__") else plain(value)
