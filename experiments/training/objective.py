"""The task that the settings name, or the caller's own."""

import math
import re
from collections.abc import Mapping
from typing import Any, get_args

from fedsim.checks import one_of
from fedsim.data.schema import Schema, Targets
from fedsim.errors import InputError
from fedsim.experiments.building import build_target, resolve_target
from fedsim.experiments.runs.metrics import COLUMNS
from fedsim.experiments.training.given import Given
from fedsim.tasks import TASKS, Task
from fedsim.tasks.own import OwnTask

_NAME = re.compile(r"[^\W\d][\w.@/ -]{0,63}")
_TAKEN = {*COLUMNS, "format", "command", "task", "metrics", "objective", "versions"} - {"accuracy"}


def _named(node: Mapping[str, Any]) -> type[Task]:
    if extra := node.keys() - {"name", "_target_"}:
        raise InputError(f"task={node.get('name')} does not take {sorted(extra)}. Remove it.")
    return TASKS[one_of("task", node.get("name", "classification"), TASKS)]


def targets_of(node: Mapping[str, Any], given: Given) -> Targets:
    """The form in which the task wants the labels."""
    own = given.task or (node.get("_target_") and resolve_target("task", node["_target_"]))
    if not own:
        return "raw" if given.raw_labels else _named(node).targets
    targets: Any = one_of("task's targets", getattr(own, "targets", "classes"), get_args(Targets))
    return targets


def build_task(node: Mapping[str, Any], schema: Schema, given: Given) -> Task:
    """An own task keeps the metrics of the built-in one that has the same targets."""
    targets, own = targets_of(node, given), given.task
    if own is None and node.get("_target_"):
        offered = {"outputs": schema.outputs, "classes": schema.outputs}
        own = build_target("task", node, offered, given.instantiate)
    base = next((kind(schema) for kind in TASKS.values() if kind.targets == targets), None)
    if own is None and given.loss is None and given.metrics is None:
        return _named(node)(schema)
    loss = getattr(own, "loss", None) if given.loss is None else given.loss
    if own is not None and loss is None:
        raise InputError(f"{type(own).__name__} is no task: it lacks a method loss(scores, y).")
    metrics = getattr(own, "metrics", None) if given.metrics is None else given.metrics
    task = OwnTask(schema, base, loss, metrics)
    task.objective = getattr(own, "objective", task.objective)
    return task


def checked_metrics(found: Mapping[str, float | None]) -> dict[str, float | None]:
    """Names that are safe as columns and keys, and None for a value that is no number."""
    for name in found.keys() - {"loss"}:
        if name in _TAKEN or not _NAME.fullmatch(name):
            raise InputError(
                f"A metric cannot be called {name!r}. Choose a name of letters, digits and "
                "underscores that metrics.csv does not have already."
            )
    return {name: v if v is not None and math.isfinite(v) else None for name, v in found.items()}
