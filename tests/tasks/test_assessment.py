import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from torch import nn

from fedsim.data.schema import IGNORED, Schema
from fedsim.tasks import TASKS
from fedsim.tasks.assessment import assess, standard_errors
from fedsim.tasks.class_metrics import positive_class
from fedsim.tasks.classification import balanced_weights
from fedsim.tasks.own import OwnTask


def task_of(name="classification", outputs=2, shape=(4,)):
    ones = [1.0] * outputs
    task = TASKS[name](Schema("test", list(shape), outputs, list("abcd"[:outputs]), ones, ones))
    task.positive = 1 if outputs == 2 else None
    return task


def scored_by(task, scores, y):
    model = nn.Sequential(nn.Identity())
    model.unused = nn.Parameter(torch.zeros(1))
    return task.score(model, np.array(scores, np.float32), np.array(y))


def assessed(task, scores, y, subgroups=None, users=None):
    scored = scored_by(task, scores, y)
    found = task.measure(scored, task.further)
    return found | assess(task, scored, found, subgroups or {}, users)


def noisy(count, classes, seed=0, lead=1.5, shares=None):
    rng = np.random.default_rng(seed)
    y = rng.choice(classes, count, p=shares)
    return rng.normal(size=(count, classes)) + lead * np.eye(classes)[y], y


def test_a_worked_example_of_two_classes():
    margins, y = [3, 1, -1, 2, -2, -3, -4], [1, 1, 1, 0, 0, 0, 0]
    found = assessed(task_of(), [[0, margin] for margin in margins], y)
    expected = {
        "accuracy": 5 / 7, "auc": 10 / 12, "average_precision": (1 + 2 / 3 + 3 / 4) / 3,
        "balanced_accuracy": (2 / 3 + 3 / 4) / 2, "recall": 2 / 3, "precision": 2 / 3, "f1": 2 / 3,
        "baseline": 4 / 7,
    }  # fmt: skip
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["positive_class"] == "b"


def test_several_classes_have_the_macro_averages():
    scores, y = noisy(300, 3)
    found, chances = assessed(task_of(outputs=3), scores, y), F.softmax(torch.tensor(scores), 1)
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(y, chances, multi_class="ovr"))
    assert found["f1"] == pytest.approx(metrics.f1_score(y, scores.argmax(1), average="macro"))


def test_sure_answers_keep_their_order():
    assert assessed(task_of(), [[0, 900], [0, 800]], [1, 0])["auc"] == 1


@pytest.mark.parametrize(
    ("labels", "y", "positive"),
    [("01", [1, 1, 0], 1), ("NY", [1, 1, 0], 1), ("ab", [1, 1, 0], 0), ("12", [0, 0, 1], 1)],
)
def test_the_positive_class_says_yes_or_is_rare(labels, y, positive):
    assert positive_class(list(labels), np.array(y)) == positive


def test_the_baselines_of_worked_examples():
    y = np.float32([[1], [1], [-3], [5]])
    assert assessed(task_of("regression", 1), y, y)["baseline"] == pytest.approx(8**0.5)
    flags = np.float32([[1, 1, 0], [1, 1, 0], [1, 0, 1], [0, 0, 0]])
    assert assessed(task_of("multilabel", 3), flags, flags)["baseline"] == pytest.approx(10 / 14)
    tokens = [[0, 0, 1, 2], [IGNORED] * 4]
    found = assessed(task_of("next_token", 3), np.zeros((2, 4, 3)), tokens)
    assert found["baseline"] == pytest.approx(2**1.5)


def test_the_baseline_of_an_own_loss_is_its_least_value():
    y = np.float32([0, 0, 1, 2, 12])
    task = OwnTask(Schema("test", [1], 1), None, F.l1_loss, None)
    assert assessed(task, y + 0.5, y)["baseline"] == pytest.approx(np.abs(y - 1).mean(), rel=0.01)


@pytest.mark.parametrize(("lead", "warned"), [(0, True), (2, False)])
def test_a_model_at_chance_is_warned_of(caplog, lead, warned):
    assessed(task_of(), *noisy(400, 2, lead=lead))
    assert ("not clearly better than the baseline" in caplog.text) == warned


def test_with_class_weights_the_warning_goes_by_balanced_accuracy(caplog):
    task, (scores, y) = task_of(), noisy(1000, 2, shares=[0.97, 0.03])
    task.class_weights = balanced_weights(y, 2)
    found = assessed(task, scores, y)
    assert (found["accuracy"] < found["baseline"], caplog.text) == (True, "")


@pytest.mark.parametrize("clustered", [False, True])
def test_standard_errors_match_the_spread_over_test_sets(clustered):
    task, found, errors = task_of(), [], []
    for seed in range(50):
        scores, y = noisy(200, 2, seed, shares=[0.8, 0.2])
        rows = np.arange(200).repeat(4 if clustered else 1)
        scored = scored_by(task, scores[rows], y[rows])
        found.append(task.measure(scored, task.further))
        if seed < 3:
            errors.append(standard_errors(task, scored, found[-1], rows if clustered else None))
    for name in found[0]:
        ratio = np.mean([e[name] for e in errors]) / np.std([f[name] for f in found], ddof=1)
        assert 0.7 < ratio < (2.6 if name == "auc" else 1.6), name


def test_subgroups_and_users_are_scored_apart():
    said, y = [0, 0, 0, 1, 1, 0], [0, 0, 0, 1, 0, 1]
    sex, users = np.array(list("ffmmmm")), np.array([*"aabbc", ""])
    found = assessed(task_of(), np.eye(2)[said], y, {"sex": sex}, users)
    women, men = found["subgroups"]["sex"].values()
    assert (women["examples"], women["accuracy"], women["recall"], women["auc"]) == (
        2,
        1,
        None,
        None,
    )
    assert (men["examples"], men["accuracy"], men["recall"]) == (4, 0.5, 0.5)
    assert [found["user_spread"][key] for key in ("users", "min", "median")] == [3, 0, 1]


def test_an_own_metric_keeps_its_name_and_may_need_the_whole_test_set(caplog):
    scores, y = noisy(50, 2)
    own = {"auc": lambda s, y: 85.0, "first": lambda s, y: y[np.arange(50) < 5].sum()}
    task = OwnTask(task_of().schema, task_of(), None, own)
    found = assessed(task, scores, y, {"half": np.arange(50) // 25})
    assert (found["auc"], found["first"]) == (85, y[:5].sum())
    assert found["recall"] == assessed(task_of(), scores, y)["recall"]
    assert found["subgroups"]["half"][0]["first"] is None
    assert "fails on a part of the test set" in caplog.text


@given(st.lists(st.integers(0, 3), min_size=1, max_size=30))
def test_balanced_weights_give_each_class_the_same_total(y):
    weights = balanced_weights(np.array(y), 5)
    totals = [weights[each] * y.count(each) for each in set(y)]
    assert max(totals) == pytest.approx(min(totals))
    assert weights.max() == weights[4] == 1


def test_class_weights_scale_an_own_loss_too():
    base = task_of()
    base.class_weights = torch.tensor([0.25, 1.0])
    for task in (base, OwnTask(base.schema, base, F.cross_entropy, None)):
        found = task.loss(torch.zeros(2, 2), torch.arange(2))
        torch.testing.assert_close(found, math.log(2) * base.class_weights)
