"""The columns and the CSV of a model's answers. An export carries a copy, so it needs no torch."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.experiments.comparison.tables import as_csv

Columns = dict[str, ndarray]

_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")


def as_columns(names: Sequence[str] | None, answers: Columns, labels: Sequence[str]) -> Columns:
    """What each row is, and its answers."""
    key = "input" if "input" not in answers else "row"
    return {key: _whole_if_all_are(names or []), **with_whole_labels(answers, labels)}


def with_whole_labels(answers: Columns, labels: Sequence[str]) -> Columns:
    """Labels are numbers if all of the task's `labels` are whole numbers."""
    if "label" in answers and all(map(_WHOLE.fullmatch, labels)):
        return answers | {"label": _whole_if_all_are(answers["label"].tolist())}
    return answers


def as_text(columns: Columns) -> str:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return as_csv([dict(zip(columns, row, strict=True)) for row in rows])


def _whole_if_all_are(names: Sequence[Any]) -> ndarray:
    whole = all(isinstance(name, str) and _WHOLE.fullmatch(name) for name in names)
    return np.array(names).astype(np.int64) if whole else np.array(names, object)
