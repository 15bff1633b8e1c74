"""Losses and metrics, by name."""

from fedsim.tasks.base import Task
from fedsim.tasks.classification import Classification
from fedsim.tasks.multilabel import Multilabel
from fedsim.tasks.next_token import NextToken
from fedsim.tasks.regression import Regression

TASKS: dict[str, type[Task]] = {
    "classification": Classification,
    "regression": Regression,
    "multilabel": Multilabel,
    "next_token": NextToken,
}
