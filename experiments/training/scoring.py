"""The keys that say how a model is judged, and what a run tells of its final model."""

from pathlib import Path
from typing import Any

import numpy as np

from fedsim.checks import one_of
from fedsim.data import Dataset
from fedsim.errors import InputError
from fedsim.experiments.comparison.tables import as_csv, plain
from fedsim.experiments.runs.results import shown
from fedsim.experiments.settings import TrainConfig
from fedsim.files import owner_only
from fedsim.tasks import Classification, Task, class_metrics
from fedsim.tasks.base import Scored
from fedsim.tasks.classification import balanced_weights

PREDICTIONS = "predictions.csv"

_MOST_COLUMNS = 100  # of predictions
_MOST_SUBGROUPS = 100  # of one column
_TITLES = {"rmse": "RMSE", "r2": "R²"} | {x: x.title() for x in ("accuracy", "f1", "perplexity")}


def metric_names(value: Any) -> list[str]:
    """Those of the key `metrics`: none, one or a list."""
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"metrics must be names, as in metrics=[auc,recall], not {value!r}.")
    return names


def check_keys(config: TrainConfig) -> None:
    metric_names(config.metrics)
    if config.max_users is not None and config.users is not None:
        raise InputError("max_users picks real users, and users makes some up. Drop one.")
    if config.class_weight is not None:
        one_of("class_weight", config.class_weight, ["balanced"])
        if config.clip == "auto":
            raise InputError(
                "class_weight gives each class a clip of its own, so users cannot vote on one. "
                "Give a number, such as clip=1."
            )


def configure(task: Task | None, config: TrainConfig, dataset: Dataset) -> None:
    """Set up a built-in task, from the keys and the public labels alone."""
    known = [*task.reported, *task.further, "loss"] if task else ["loss"]
    named = [one_of("metric for this task", name, known) for name in metric_names(config.metrics)]
    for column, values in dataset.subgroups.items():
        if (count := len(set(values.tolist()))) > _MOST_SUBGROUPS:
            raise InputError(
                f"data.subgroup={column} has {count:,} values, and at most {_MOST_SUBGROUPS} can "
                "be told apart. Add a column that puts them in bands, and name that."
            )
    if not isinstance(task, Classification):
        if config.class_weight:
            raise InputError("class_weight is for task=classification. Leave it out.")
        return
    schema, y = dataset.schema, dataset.y_test
    task.tracked = tuple(name for name in task.further if name in named)
    if schema.outputs == 2:
        task.positive = class_metrics.positive_class(schema.labels or ["0", "1"], y)
    if config.class_weight:
        task.class_weights = balanced_weights(y, schema.outputs)


def save_predictions(folder: Path, task: Task, scored: Scored, dataset: Dataset) -> None:
    """For the owner alone, since each row tells of one test example."""
    rows = np.arange(len(scored.y)) if dataset.row_test is None else dataset.row_test
    columns = {f"true_{name}": values for name, values in task.truth(scored.y).items()}
    if (scores := scored.scores) is not None:
        answers = task.predict(scores)
        columns |= answers if len(answers) <= _MOST_COLUMNS else {}
        columns |= task.probabilities(scores) if scores.shape[1] <= _MOST_COLUMNS else {}
    ours = {"row": rows, "loss": scored.losses.numpy()}
    columns = {"row": rows} | {k + "_" * (k in ours): v for k, v in columns.items()} | ours
    cells = zip(*(column.tolist() for column in columns.values()), strict=True)
    text = as_csv([dict(zip(columns, row, strict=True)) for row in cells])
    with owner_only(folder / PREDICTIONS) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def score_lines(result: dict[str, Any], data_name: str, held_out: bool) -> dict[str, str]:
    """For the summary on the console. A result of an earlier release has only the scores."""
    prefix, objective = "validation_" * held_out, result["objective"]
    where = f"held-out {data_name} examples" if held_out else f"the {data_name} test set"
    names = [name for name in result["metrics"] if name != "loss" or objective == "loss"]
    scores = {name: shown(name, result[prefix + name]) for name in names}
    brief = [name for name in class_metrics.NAMES if name in names and name != objective]
    lines = {_TITLES.get(n, n): f"{scores[n]} on {where}" for n in names if n not in brief}
    found = {name: value for name, value in result.items() if name not in names}
    if found.get("baseline") is not None:
        lines["Baseline"] = f"{shown(objective, found['baseline'])}, by the best constant guess"
    for title, part in (("Over classes", brief[:2]), ("Mean by class", brief[2:])):
        if (positive := found.get("positive_class")) is not None and title == "Mean by class":
            title = plain(f"Class {positive}")
        lines |= {title: ", ".join(f"{name} {scores[name]}" for name in part)} if part else {}
    for column, groups in (found.get("subgroups") or {}).items():
        each = (f"{value} {shown(objective, own[objective])}" for value, own in groups.items())
        lines[plain(f"By {column}")] = plain(", ".join(each))
    if spread := found.get("user_spread"):
        low, middle, high = (shown(objective, spread[key]) for key in ("p10", "median", "p90"))
        lines["By user"] = f"median {middle}; 80% of {spread['users']:,} have {low} to {high}"
    return lines
