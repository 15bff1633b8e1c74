"""The comparison as one HTML page that needs no other file, no script and no network.

Each panel is a picture of its own and the legends are text, so that all of it fits any width.
"""

from collections.abc import Sequence
from pathlib import Path

import jinja2

from fedsim.experiments.comparison import breakdowns, columns, labels, palette, plots, tables
from fedsim.experiments.comparison.charts import BYTES, EPSILON, REPORTS, TOTAL, TRAFFIC, Chart
from fedsim.experiments.comparison.effective_settings import defaults
from fedsim.experiments.comparison.groups import Group, shared
from fedsim.experiments.comparison.runs import Omission


def render(sections: list[tuple[str, list[Group], list[Chart]]], omissions: list[Omission]) -> str:
    """The page for sections, each with its title and its charts."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        # A file name may hold bytes that UTF-8 cannot write.
        finalize=lambda value: value if hasattr(value, "__html__") else tables.plain(value),
    )
    environment.globals.update(
        breakdowns=breakdowns.breakdowns,
        columns=columns,
        labels=labels,
        palette=palette,
        plots=plots,
        tables=tables,
    )
    return environment.get_template("page.html.jinja").render(
        sections=[(title, groups, _telling(charts)) for title, groups, charts in sections],
        finished=sum(len(group.runs) for _, groups, _ in sections for group in groups),
        omissions=omissions,
        chosen=_chosen,
    )


def _telling(charts: list[Chart]) -> list[Chart]:
    """Without those that repeat the table, or an earlier plot on another scale."""

    def spread(chart: Chart) -> list[str]:
        return [f"{x / chart.xs[-1]:.2g}" for x in chart.xs if x]

    def repeats(chart: Chart) -> bool:
        twins = {EPSILON: [TOTAL], TRAFFIC: [BYTES, REPORTS]}.get(chart.x, [])
        return any(other.x in twins and spread(other) == spread(chart) for other in charts)

    return charts[:1] + [c for c in charts[1:] if len(set(spread(c))) > 1 and not repeats(c)]


def _chosen(groups: Sequence[Group]) -> list[str]:
    """The shared settings that are not at their default."""
    usual, common = defaults(groups[0].command), shared(groups).items()
    return [f"{key}={tables.setting(value)}" for key, value in common if value != usual.get(key)]
