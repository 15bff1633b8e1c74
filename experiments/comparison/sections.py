"""Divide groups into those whose scores can share a table and an axis."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from fedsim.experiments.comparison.groups import Group
from fedsim.experiments.comparison.runs import COMMANDS
from fedsim.experiments.comparison.tables import plain, setting

_TITLES = {
    "train": "Training",
    "estimate": "Mean estimation",
    "privacy": "Privacy guarantees",
    "audit": "Privacy audits",
}
# What decides the examples that are scored, their right answers, and the unit of a score. The other
# keys of the data, such as `data.size`, only change how a model sees the same examples.
_SCORED = (
    "data.name", "data.path", "data.test", "data.validation", "data.label", "data.classes",
    "data.tokenizer", "input",
)  # fmt: skip


@dataclass(frozen=True)
class Section:
    """Groups of one command, one task and one set of data."""

    title: str
    groups: list[Group]


def divide(groups: Sequence[Group]) -> list[Section]:
    """By command, and then the fullest first."""
    parts: dict[Any, list[Group]] = defaultdict(list)
    for group in groups:
        parts[group.command, frozenset(_problem(group).items())].append(group)
    ordered = sorted(parts.values(), key=lambda p: (COMMANDS.index(p[0].command), -len(p)))
    namesakes = Counter(_title(part[0]) for part in ordered)
    sections = []
    for part in ordered:
        title, own = _title(part[0]), _problem(part[0])
        if namesakes[title] > 1:
            others = [_problem(other[0]) for other in ordered if _title(other[0]) == title]
            keys = [key for key in own if any(other.get(key) != own[key] for other in others)]
            title += "".join(f", {key}={setting(own[key])}" for key in keys)
        sections.append(Section(plain(title), part))
    return sections


def data_name(settings: dict[str, Any]) -> str:
    path = settings.get("data.path") or settings.get("input")
    name = PurePath(str(path)).name if path else str(settings.get("data.name") or "")
    return name.replace("own", "own data") if str(path).partition(" #")[0] == "own" else name


def _problem(group: Group) -> dict[str, Any]:
    settings = group.settings
    keys = [*_SCORED, *sorted(key for key in settings if key.startswith("task."))]
    keys += ["data.text"] * (settings.get("task.name") == "next_token")
    keys += ["loss_function"] * (group.objective == "loss")
    found = {key: settings[key] for key in keys if settings.get(key) not in (None, 0)}
    return found | {"objective": group.objective, "validation": group.validation}


def _title(group: Group) -> str:
    title, data = _TITLES[group.command], data_name(group.settings)
    if group.command == "train":
        task = group.settings.get("task._target_") or group.settings["task.name"]
        held_out = ", scored on held-out examples" * group.validation
        return f"{title}: {'own task' if task == 'own' else task} on {data}{held_out}"
    return f"{title}: {data}" if data else title
