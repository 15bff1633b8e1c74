"""What `fedsim compare` prints and writes. A sweep ends with the same tables."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedsim.experiments.comparison import columns, tables
from fedsim.experiments.comparison.breakdowns import breakdowns
from fedsim.experiments.comparison.charts import Chart, charts
from fedsim.experiments.comparison.groups import group_runs
from fedsim.experiments.comparison.runs import Omission, find_runs
from fedsim.experiments.comparison.sections import Sections, divide
from fedsim.files import write_text, writing


def summary(folders: list[Path]) -> str:
    """The tables of the runs at or below `folders`, and the list of those left out."""
    return text(*collect(folders)) or "No runs were found."


def collect(folders: list[Path]) -> tuple[Sections, list[Omission]]:
    runs, omissions = find_runs(folders)
    groups, duplicates = group_runs(runs)
    return divide(groups), omissions + duplicates


def text(sections: Sections, omissions: list[Omission]) -> str:
    blocks = []
    for title, groups in sections:
        lines = [title, columns.table(groups).text()]
        lines += [f"{name}: {words}." for name, words in columns.guarantees(groups).items()]
        blocks.append("\n".join(lines + columns.notes(groups)))
        further = breakdowns(groups, columns.MOST_IN_TABLE)  # a terminal is narrow
        blocks += [f"{tables.plain(name)}\n{table.text()}" for name, table in further.items()]
    if omissions:
        lines = [tables.plain(f"  {o.status}: {o.folder}: {o.reason}") for o in omissions]
        blocks.append("\n".join([f"Runs left out ({len(omissions)})", *lines]))
    return "\n\n".join(blocks)


def write(sections: Sections, omissions: list[Omission], out: Path, **options: Any) -> None:
    """The CSV, the plots and the page. The `options` are those of `plots.save`."""
    # A sweep imports this module for `summary`, and should not wait for Matplotlib.
    from fedsim.experiments.comparison import page, plots

    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    groups = [group for _, part in sections for group in part]
    write_text(out / "comparison.csv", tables.as_csv(columns.records(groups)))
    names: Counter[str] = Counter()

    def saved(chart: Chart) -> Chart:
        names[chart.name] += 1
        if names[chart.name] > 1:
            chart = replace(chart, name=f"{chart.name}_{names[chart.name]}")
        plots.save(chart, out, **options)
        return chart

    drawn = [(title, part, list(map(saved, charts(part)))) for title, part in sections]
    write_text(out / "index.html", page.render(drawn, omissions))
