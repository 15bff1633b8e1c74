"""Metrics, class weights, subgroups and `max_users`, from the keys to the files."""

import csv
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics

import fedsim
from fedsim.errors import InputError
from fedsim.experiments.cli import main
from fedsim.tasks.class_metrics import NAMES
from tests.running import result

pytestmark = pytest.mark.usefixtures("scratch", "no_plot")

QUICK = {"mechanism": "clip_only", "cohort": 100, "epochs": 2, "seed": 0, "progress": False}


def rare(count, seed, scale=1.0):
    """One example in twenty is positive."""
    rng = np.random.default_rng(seed)
    y = (rng.random(count) < 0.05).astype(int)
    return scale * (rng.normal(size=(count, 4)) + y[:, None]).astype(np.float32), y


def fit(scale=1.0, **keys):
    return fedsim.train(
        "linear", train=rare(600, 0, scale), test=rare(600, 1, scale), **QUICK | keys
    )


@pytest.fixture
def table():
    x, y = rare(400, 0)
    frame = pd.DataFrame(x, columns=list("abcd")).assign(
        sex=np.where(np.arange(400) % 4, "m", "=f"),
        person=np.arange(400) // 4,
        outcome=np.where(y, "fraud", "legit"),
    )
    frame.to_csv("t.csv", index=False)
    return frame


def train_table(*keys, code=0):
    usual = "data=table data.path=t.csv data.label=outcome epochs=2 cohort=50 seed=0"
    assert main(["train", *usual.split(), "mechanism=clip_only", *keys, "hydra.run.dir=r"]) == code


@pytest.mark.parametrize("keys", [[], ["+model.features.pca=3"]])
def test_every_score_can_be_had_again_from_the_predictions(table, capsys, keys):
    train_table(
        *keys, "data.validation=0.5", "data.subgroup=[sex]", "data.user=person", "metrics=auc"
    )
    found, rows = result("r"), pd.read_csv("r/predictions.csv")
    assert stat.S_IMODE(Path("r/predictions.csv").stat().st_mode) == 0o600
    held = table.iloc[rows["row"]].reset_index()
    assert list(held["outcome"]) == list(rows["true_label"])
    fraud, said = held["outcome"] == "fraud", rows["label"] == "fraud"
    assert found["positive_class"] == "fraud"
    assert found["validation_auc"] == pytest.approx(
        metrics.roc_auc_score(fraud, rows["probability_fraud"])
    )
    assert found["baseline"] == pytest.approx(1 - fraud.mean())
    women = held["sex"] == "=f"
    assert found["subgroups"]["sex"]["=f"]["examples"] == women.sum()
    assert found["subgroups"]["sex"]["=f"]["accuracy"] == (fraud == said)[women].mean()
    by_user = (fraud == said).groupby(held["person"]).mean()
    assert [found["user_spread"][key] for key in ("users", "min")] == [len(by_user), by_user.min()]
    scored = pd.read_csv("r/metrics.csv").count()
    assert (scored["auc"], scored["recall"]) == (2, 1)
    shown = capsys.readouterr()
    assert (len(rows) < 200) == bool(keys)  # some shaped the features, and are not scored
    assert "not clearly better than the baseline" in shown.err
    assert "By sex" in shown.out

    assert main(["predict", "r", "t.csv", "--probabilities"]) == 0
    again = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    chances = [float(again[row]["probability_fraud"]) for row in rows["row"]]
    np.testing.assert_allclose(chances, rows["probability_fraud"], rtol=1e-5)


def test_a_test_file_names_its_users_and_subgroups(table):
    table[:40].to_csv("test.csv", index=False)
    train_table("data.test=test.csv", "data.subgroup=SEX", "data.user=person")
    assert result("r")["user_spread"]["users"] == 10
    assert [each["examples"] for each in result("r")["subgroups"]["SEX"].values()] == [10, 30]


@pytest.mark.parametrize(("ids", "users"), [(np.arange(60) // 6, 10), (np.arange(3), None)])
def test_an_archive_names_the_users_of_its_test_set(ids, users):
    x, y = rare(60, 0)
    np.savez("d.npz", x_train=x, y_train=y, x_test=x, y_test=y, user_test=ids)
    run = fedsim.train("linear", data={"name": "npz", "path": "d.npz"}, **QUICK)
    assert (run.summary["user_spread"] or {}).get("users") == users


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("data.subgroup=sx", "Correct data.subgroup"),
        ("data.subgroup=a", "in bands"),
        ("metrics=[acu]", "auc"),
        ("metrics=7", "must be names"),
        ("class_weight=balance", "balanced"),
        ("class_weight=balanced clip=auto", "clip=1"),
        ("class_weight=balanced task=regression data.label=a", "for task=classification"),
        ("max_users=0", "max_users must be"),
        ("max_users=9 users=3", "Drop one"),
    ],
)
def test_bad_keys_are_refused_with_the_cure(table, capsys, keys, message):
    train_table("data.validation=0.5", *keys.split(), code=1)
    assert message in capsys.readouterr().err


def test_metrics_takes_names_and_functions_and_an_own_one_keeps_its_name():
    def baseline(scores, y):
        return 7.0

    run = fit(metrics=["recall", baseline])
    assert set(NAMES) < set(run.summary["metrics"])
    assert (run.summary["baseline"], run.history[5]["recall"] is None) == (7, False)
    assert fit(metrics={"auc": lambda scores, y: 85}).summary["auc"] == 85


@pytest.mark.parametrize("keys", [{}, {"trust": "central", "noise_multiplier": 0}])
def test_class_weights_survive_a_clip_that_every_update_exceeds(keys):
    (x, y), clip = rare(600, 0), 1e-4
    counts = np.bincount(rare(600, 1)[1])
    model = torch.nn.Linear(4, 2)
    torch.nn.init.zeros_(model.weight), torch.nn.init.zeros_(model.bias)
    keys = QUICK | keys | {"cohort": 600, "epochs": 1, "clip": clip, "optimizer": {"lr": 1.0}}
    run = fedsim.train(model, train=(x, y), test=rare(600, 1), class_weight="balanced", **keys)
    # A user's clipped gradient has this share in the bias of their own class.
    shares = clip / np.sqrt(2 * (1 + (x**2).sum(axis=1)))
    expected = np.mean(np.where(y, 1, -counts[1] / counts[0]) * shares)
    assert run.model.bias[1].item() == pytest.approx(expected, rel=1e-3)


def test_class_weights_raise_the_recall_of_a_rare_class(caplog):
    plain, weighted = (fit(class_weight=each, epochs=5).summary for each in (None, "balanced"))
    assert plain["recall"] < 0.3 < 0.6 < weighted["recall"]
    assert weighted["balanced_accuracy"] > 0.75


@pytest.mark.parametrize("ids", [None, np.arange(600) // 3])
def test_max_users_takes_whole_users_and_more_of_them_include_fewer(ids):
    from fedsim import data
    from fedsim.data.users.partitions import some_users

    everyone = data.read(data.Source(), train=rare(600, 0), test=rare(600, 1), user_ids=ids)
    few, more = (set(some_users(everyone, n, 0).x_train[:, 0]) for n in (10, 50))
    assert few < more
    assert len(more) == (50 if ids is None else 150)
    assert few != set(some_users(everyone, 10, 1).x_train[:, 0])
    run = fit(user_ids=ids, max_users=50)
    assert (run.summary["users"], run.summary["reports"]) == (50, 100)


def test_regression_has_no_probabilities():
    x, _ = rare(60, 0)
    pair = x, 100 + x[:, 0]
    fedsim.train("linear", train=pair, test=pair, task="regression", out="r", **QUICK)
    saved = pd.read_csv("r/predictions.csv")
    np.testing.assert_allclose(saved.iloc[:, 1], pair[1], rtol=1e-5)
    np.testing.assert_allclose(saved.iloc[:, 2], fedsim.load("r")(x), rtol=1e-5)
    with pytest.raises(InputError, match="no probabilities"):
        fedsim.load("r").table(x, probabilities=True)
