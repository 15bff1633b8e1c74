"""Divide groups into those whose scores can share a table and an axis."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from fedsim.experiments.comparison.groups import Group
from fedsim.experiments.comparison.labels import data_name, overrides
from fedsim.experiments.comparison.runs import COMMANDS
from fedsim.experiments.comparison.tables import plain

Sections = list[tuple[str, list[Group]]]  # titled groups of one command, task and set of data

# What decides the examples that are scored, their right answers, and the unit of a score. The other
# keys of the data, such as `data.size`, only change how a model sees the same examples.
_SCORED = (
    "data.name", "data.path", "data.test", "data.validation", "data.label", "data.classes",
    "data.tokenizer", "input",
)  # fmt: skip


def divide(groups: Sequence[Group]) -> Sections:
    """By command, and then the fullest first."""
    parts: dict[Any, list[Group]] = defaultdict(list)
    for group in groups:
        parts[group.command, frozenset(_problem(group).items())].append(group)
    ordered = sorted(parts.values(), key=lambda p: (list(COMMANDS).index(p[0].command), -len(p)))
    sections = []
    for part in ordered:
        title, own = _title(part[0]), _problem(part[0])
        namesakes = [_problem(other[0]) for other in ordered if _title(other[0]) == title]
        keys = [key for key in own if any(other.get(key) != own[key] for other in namesakes)]
        sections.append((plain(", ".join([title, *overrides(own, keys)])), part))
    return sections


def _problem(group: Group) -> dict[str, Any]:
    settings, objective = group.settings, group.metrics[0]
    keys = [*_SCORED, *sorted(key for key in settings if key.startswith("task."))]
    keys += ["data.text"] * (settings.get("task.name") == "next_token")
    keys += ["loss_function", "task_object"] * (objective == "loss")
    return {key: settings[key] for key in keys if settings.get(key)} | {"objective": objective}


def _title(group: Group) -> str:
    title, data = COMMANDS[group.command], data_name(group.settings)
    if group.command == "train":
        task = group.settings.get("task._target_") or group.settings["task.name"]
        held_out = ", scored on held-out examples" * group.validation
        return f"{title}: {'own task' if task == 'own' else task} on {data}{held_out}"
    return f"{title}: {data}" if data else title
