"""The learning curves of one training run, from the files that it has while it is under way."""

from pathlib import Path
from typing import Any

from fedsim.experiments.comparison.charts import EPOCH, MOST_SCORES, Chart, Series, score_axis
from fedsim.experiments.comparison.groups import Mean
from fedsim.experiments.comparison.runs import read_curves, read_record
from fedsim.experiments.comparison.sections import data_name
from fedsim.experiments.comparison.tables import bound, setting
from fedsim.experiments.runs.metrics import COLUMNS

# The tasks that are judged by a metric. The objective of any other is its loss.
_OBJECTIVES = {
    "classification": "accuracy",
    "regression": "rmse",
    "multilabel": "f1",
    "next_token": "perplexity",
}
_NO_SCORES = {*COLUMNS, "clip"} - {"accuracy"}


def learning_charts(folder: Path) -> list[Chart]:
    """A chart for each metric, the objective first."""
    settings, curves = read_record(folder)["settings"], read_curves(folder)
    objective = _OBJECTIVES.get(settings.get("task.name", "classification"), "loss")
    names = [objective, *(name for name in curves if name not in _NO_SCORES), "loss"]
    names = [name for name in dict.fromkeys(names) if curves.get(name)] or [objective]
    names = [name for name in names if name != "loss" or name == names[0]]
    mechanism, label = _described(
        settings, max(curves.get("epsilon_total", {}).values(), default=0)
    )
    model = (
        settings.get("model.own") or settings.get("model._target_") or settings.get("model.name")
    )
    sizes = {"data": data_name(settings), "model": model}
    sizes |= {key: settings.get(key) for key in ("encoder", "cohort", "seed")}
    caption = ", ".join(f"{k}={setting(v)}" for k, v in sizes.items() if v not in (None, ""))
    found = []
    for name in names[:MOST_SCORES]:
        points = {epoch: Mean(value) for epoch, value in curves.get(name, {}).items()}
        y = score_axis(name, validation=bool(settings.get("data.validation")))
        found.append(Chart(name, "", EPOCH, y, {"": [Series(mechanism, label, points)]}, caption))
    return found


def _described(settings: dict[str, Any], total: float) -> tuple[str, str]:
    """The name that picks the line's colour, and its label."""
    trust = settings.get("trust", "local")
    name = str(settings.get("mechanism.name") or settings.get("mechanism._target_"))
    name = "central" if trust == "central" else name
    parts = [f"shuffle: {name}" if trust == "shuffle" else name]
    parts += [f"total ε = {bound(total)}" if total else "no noise"]
    if total and trust != "local":
        parts[-1] += f" at δ = {setting(settings.get('delta'))}"
    parts += ["adjacency=add_remove"] * (settings.get("adjacency") == "add_remove")
    parts += ["shortcut"] * bool(settings.get("shortcut"))
    parts += ["scaled noise"] * bool(settings.get("noise_cohort"))
    return name, ", ".join(parts)
