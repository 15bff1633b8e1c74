"""What `fedsim compare` prints and writes. A sweep ends with the same table."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedsim.errors import InputError
from fedsim.experiments.comparison import tables
from fedsim.experiments.comparison.charts import charts
from fedsim.experiments.comparison.groups import Group, differing, group_runs
from fedsim.experiments.comparison.runs import COMMANDS, Omission, find_runs
from fedsim.files import write_text


def summary(folders: list[Path]) -> str:
    """The tables of the runs at or below `folders`, and the list of those left out."""
    return text(*collect(folders)) or "No runs were found."


@contextmanager
def writing_to(out: Path) -> Iterator[None]:
    """Make the folder `out`, and name the cure if the block cannot write there."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Name another folder with --out."
        ) from error


def collect(folders: list[Path]) -> tuple[dict[str, list[Group]], list[Omission]]:
    runs, omissions = find_runs(folders)
    groups, duplicates = group_runs(runs)
    sections = {name: [group for group in groups if group.command == name] for name in COMMANDS}
    return {name: part for name, part in sections.items() if part}, omissions + duplicates


def text(sections: dict[str, list[Group]], omissions: list[Omission]) -> str:
    blocks = [
        "\n".join([tables.TITLES[command], tables.table(groups).text(), *tables.notes(groups)])
        for command, groups in sections.items()
    ]
    if omissions:
        lines = [tables.plain(f"  {o.status}: {o.folder}: {o.reason}") for o in omissions]
        blocks.append("\n".join([f"Runs left out ({len(omissions)})", *lines]))
    return "\n\n".join(blocks)


def write(sections: dict[str, list[Group]], omissions: list[Omission], out: Path) -> None:
    # A sweep imports this module for `summary`, and should not wait for Matplotlib.
    from fedsim.experiments.comparison import page, plots

    keys = ["mechanism", "epsilon", *(key for part in sections.values() for key in differing(part))]
    records: list[dict[str, Any]] = [
        {"command": command}
        | {key: group.settings.get(key) for key in keys}
        | tables.measurements(group)
        for command, groups in sections.items()
        for group in groups
    ]
    write_text(out / "comparison.csv", tables.as_csv(records))
    drawn = {command: list(charts(groups)) for command, groups in sections.items()}
    for chart in (chart for part in drawn.values() for chart in part):
        plots.save(chart, out)
    write_text(out / "index.html", page.render(sections, drawn, omissions, out))
