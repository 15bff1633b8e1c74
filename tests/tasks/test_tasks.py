import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from fedsim.data.schema import IGNORED, Schema
from fedsim.tasks import TASKS
from fedsim.tasks.own import OwnTask

SCHEMA = Schema("test", [4], 3, ["a", "b", "c"], [10.0, 0.0, 0.0], [2.0, 2.0, 2.0])
LIKE = {"classes": np.zeros(0, int), "tokens": np.zeros((0, 4), int)}


def mixing(scores, y):
    return F.cross_entropy(scores - scores.mean(dim=0) / 2, y)


def branching(scores, y):
    return mixing(scores if scores.sum() > 0 else -scores, y)


@pytest.mark.parametrize(
    "task",
    [*(kind(SCHEMA) for kind in TASKS.values())]
    + [
        OwnTask(SCHEMA, TASKS["classification"](SCHEMA), loss, None) for loss in (mixing, branching)
    ],
)
@given(st.integers(2, 5), st.integers(0, 99))
def test_an_examples_loss_depends_on_it_alone(task, count, seed):
    scores = torch.randn(count, *task.shape(), generator=torch.Generator().manual_seed(seed))
    targets = getattr(task, "base", task).targets
    y = task.made_up(LIKE.get(targets, np.zeros((0, 3), np.float32)), count)
    alone = [task.loss(scores[i].squeeze(), y[i : i + 1]) for i in range(count)]
    torch.testing.assert_close(task.loss(scores, y), torch.cat(alone))


def evaluated(name, scores, y):
    model = nn.Sequential(nn.Identity())
    model.unused = nn.Parameter(torch.zeros(1))
    return TASKS[name](SCHEMA).evaluate(model, np.array(scores, np.float32), np.array(y))


def test_the_metrics_of_worked_examples():
    found = evaluated("classification", [[0, 0, 9], [9, 0, 0]], [2, 1])
    assert found == pytest.approx({"accuracy": 0.5, "loss": 4.5}, abs=1e-3)
    y = np.float32([[1, 1, 1], [-1, -1, -1]])
    assert evaluated("regression", y / 2, y) == pytest.approx({"rmse": 1, "r2": 0.75, "loss": 0.25})
    found = evaluated("multilabel", [[1, 1, -1], [-1, -1, -1]], np.float32([[1, 0, 1], [0, 0, 1]]))
    assert found["f1"] == 2 * 1 / (2 + 3)
    sure = np.log([0.5, 0.25, 0.25])
    found = evaluated("next_token", [[sure] * 4] * 2, [[0, 0, 1, 1], [0, *[IGNORED] * 3]])
    expected = {"perplexity": 2 ** (7 / 5), "accuracy": 0.6, "loss": 1.25 * math.log(2)}
    assert found == pytest.approx(expected)


def test_class_weights_and_ignored_classes_count():
    loss = nn.CrossEntropyLoss(torch.tensor([1.0, 9.0, 1.0]), ignore_index=2)
    found = OwnTask(SCHEMA, None, loss, None).loss(torch.zeros(3, 3), torch.arange(3))
    torch.testing.assert_close(found, math.log(3) * torch.tensor([1.0, 9.0, 0.0]))
    assert loss.reduction == "mean"


def test_an_own_metric_does_not_broadcast_one_score_against_all_targets():
    task, y = OwnTask(SCHEMA, None, F.mse_loss, {"mae": F.l1_loss}), torch.arange(4.0)
    assert task.metrics(y[:, None], y) == {"mae": 0}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("reduction", ["none", "mean"])
def test_an_own_next_token_loss_is_a_mean_over_the_places_that_have_a_target(count, reduction):
    scores, base = torch.arange(36.0).view(3, 4, 3).sin(), TASKS["next_token"](SCHEMA)
    y = torch.tensor([[0, IGNORED, IGNORED, IGNORED], [IGNORED] * 4, [1, 2, 0, 1]])
    losses = {
        "function": lambda scores, y: F.cross_entropy(scores.mT, y, reduction=reduction),
        "module": nn.CrossEntropyLoss(reduction=reduction),
    }
    for name, loss in losses.items():
        given = scores if name == "function" else scores.mT
        found = OwnTask(SCHEMA, base, loss, None).loss(given[:count], y[:count])
        torch.testing.assert_close(found, base.loss(scores, y)[:count])
