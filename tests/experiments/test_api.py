"""`fedsim.train`, `fedsim.estimate` and `fedsim.load`, as a notebook would call them."""

import copy
import csv
import json
import logging
import os
import random
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hydra import compose, initialize_config_dir
from safetensors.torch import load_file
from torch import nn

import fedsim
from fedsim.experiments.cli import main
from fedsim.experiments.launching import composing

KEYS = {"cohort": 30, "epochs": 2, "k": 16, "progress": False}

pytestmark = pytest.mark.usefixtures("no_plot", "scratch")


@pytest.fixture
def data(blobs):
    arrays = np.load(blobs)
    return {part: (arrays[f"x_{part}"], arrays[f"y_{part}"]) for part in ("train", "test")}


class Net(nn.Module):
    def __init__(self, outputs=3):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.head = nn.Linear(20, 40).requires_grad_(False), nn.Linear(40, outputs)

    def forward(self, x):
        return self.head(F.dropout(self.body(x), 0.1, self.training)).squeeze()


def same(first, second):
    first, second = (m if isinstance(m, dict) else m.state_dict() for m in (first, second))
    return first.keys() == second.keys() and all(torch.equal(first[n], second[n]) for n in first)


def test_it_gives_the_commands_weights_result_and_rows(small, blobs, data):
    keys = ["model=mlp", "mechanism=fastrrsc", "optimizer=adam", "optimizer.lr=0.05", "users=40"]
    assert main(["train", *small, *keys, "hydra.run.dir=run"]) == 0
    keys = {**KEYS, "mechanism": "fastrrsc", "optimizer": {"name": "adam", "lr": 0.05}, "users": 40}
    runs = [
        fedsim.train("mlp", data={"name": "npz", "path": blobs}, **keys),
        fedsim.train("mlp", **data, **keys),
    ]
    stored = json.loads(Path("run/result.json").read_text())
    with Path("run/metrics.csv").open() as file:
        rows = [{k: float(v) if v else None for k, v in r.items()} for r in csv.DictReader(file)]
    for run in runs:
        assert same(run.model, load_file("run/model.safetensors"))
        assert run.summary | {"seconds_per_round": 0} == stored | {"seconds_per_round": 0}
        assert [r | {"seconds": 0} for r in run.history] == [r | {"seconds": 0} for r in rows]
    assert [path.name for path in Path().iterdir()] == ["run"]


def process():
    loggers = [logging.getLogger(name) for name in (None, "fedsim")]
    return (
        Path.cwd(), [*sys.path], [*sys.argv], sys.stdout, sys.stderr, dict(os.environ),
        [([*x.handlers], x.level, x.propagate) for x in loggers],
        [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)], torch.get_num_threads(),
        torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(),
    )  # fmt: skip


def test_it_leaves_the_process_and_the_model_as_they_were(data, monkeypatch):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    model, rows = Net(), []
    before, untouched = process(), copy.deepcopy(model)
    ids = [f"user {i % 60}" for i in range(120)]
    run = fedsim.train(model, **data, user_ids=ids, **KEYS, out="run", callback=rows.append)
    assert process() == before
    assert same(model, untouched)
    assert (type(run.model), model.training, run.summary["users"]) == (Net, True, 60)
    assert not same(run.model, model)
    assert rows == run.history
    assert run.model.body.weight.data_ptr() != model.body.weight.data_ptr()


def test_it_runs_in_threads_and_in_the_callers_hydra_app(data, tmp_path):
    def train(_=None):
        return fedsim.train("mlp", **data, **KEYS, out=f"run {threading.get_ident()}").model

    (tmp_path / "mine.yaml").write_text("colour: red\n")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        expected = train()
        assert compose("mine").colour == "red"
    with ThreadPoolExecutor(2) as pool:
        assert all(same(found, expected) for found in pool.map(train, range(2)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"epsilonn": 3}, "Did you mean epsilon"),
        ({"lr": 3}, r'optimizer=\{"lr"'),
        ({"optimizer": {"rate": 3}}, "no key 'optimizer.rate'"),
        ({"optimizer": 3}, "name or a dict"),
        ({"optimizer": torch.optim.RMSprop}, "The names are: adagrad, adam"),
        ({"epsilon": "ten"}, "ten"),
        ({"epsilon": float("nan")}, "finite"),
        ({"epochs": 1.5}, "epochs"),
        ({"cohort": True}, "cohort"),
        ({"mechanism": "fastprojunt"}, "Did you mean fastprojunit"),
        ({"mechanism": 3}, "_target_"),
        ({"mechanism": len}, "Pass a fedsim.Mechanism"),
        ({"experiment": "bset"}, "best"),
        ({"model": 3}, "torch.nn.Module"),
        ({"model": nn.Linear(4, 3)}, "fails on"),
        ({"test": None}, "test"),
        ({"user_ids": [1, 2]}, "user ids"),
        ({"data": {"path": "x.npz"}}, "train= is the data"),
        ({"log": "tensorboard", "out": None}, "out="),
        ({"callback": 3}, "callback"),
        ({"loss": "mse"}, "function"),
        ({"metrics": {"=cmd": lambda scores, y: 1}}, "cannot be called"),
        ({"metrics": {"a": lambda scores: 1}}, "must take"),
    ],
)
def test_bad_arguments_raise_value_error_and_leave_nothing(data, keys, message):
    with pytest.raises(ValueError, match=message):
        fedsim.train(**{**data, **KEYS, "out": "some/where", **keys})
    assert not list(Path().iterdir())


def test_the_same_call_goes_on_and_frozen_weights_are_saved_once(data, capsys):
    def stop(row):
        if row["round"] == 3:
            raise KeyboardInterrupt

    whole = fedsim.train(Net(), **data, **KEYS)
    with pytest.raises(KeyboardInterrupt):
        fedsim.train(Net(), **data, **KEYS, out="run", callback=stop)
    assert not [name for name in load_file("run/checkpoint.safetensors") if "body" in name]
    assert main(["train", "resume=run"]) == 1
    assert "call fedsim.train again" in capsys.readouterr().err
    for _ in range(2):
        with pytest.raises(ValueError, match="another data set"):
            fedsim.train(Net(), train=data["test"], test=data["test"], **KEYS, out="run")
        run = fedsim.train(Net(), **data, **KEYS, out="run")
        assert same(run.model, whole.model)
        assert len(run.history) == 8
    assert same(load_file("run/model.safetensors"), whole.model)
    assert not Path("run/fixed.safetensors").exists()
    assert run.summary["bytes_down"] == 240 * (8 + 4 * 123)


def test_a_mask_on_a_gradient_is_kept(data):
    model = nn.Linear(20, 3)
    model.weight.register_hook(lambda gradient: gradient * (torch.arange(20) < 5))
    moved = fedsim.train(model, **data, **KEYS, mechanism="clip_only").model.weight != model.weight
    assert moved.any(dim=0).tolist() == [True] * 5 + [False] * 15


def test_regression_reports_in_the_targets_units(data):
    priced = {part: (x, 1000 + 50 * x[:, 0]) for part, (x, _) in data.items()}
    worst = {"worst": lambda scores, y: (scores - y).abs().max()}
    keys = {**KEYS, "epochs": 10, "mechanism": "clip_only", "optimizer": {"lr": 0.3}}
    run = fedsim.train("linear", **priced, **keys, task="regression", metrics=worst, out="run")
    errors = fedsim.load("run")(priced["test"][0]) - priced["test"][1]
    assert run.summary["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)
    assert run.summary["worst"] == pytest.approx(np.abs(errors).max(), rel=1e-3)
    assert (run.summary["r2"] > 0.9, run.summary["accuracy"]) == (True, None)
    assert run.history[-1]["rmse"] == pytest.approx(run.summary["rmse"])


def test_an_own_loss_takes_float_labels_as_they_are(data):
    flags = {part: (x, (y == 1).astype(np.float32)) for part, (x, y) in data.items()}
    right = {"right": lambda scores, y: (scores > 0) == y}
    keys = {**KEYS, "loss": nn.BCEWithLogitsLoss(), "metrics": right, "optimizer": {"lr": 0.5}}
    summary = fedsim.train(Net(1), **flags, **keys).summary
    assert (summary["right"] > 0.85, summary["objective"]) == (True, "loss")


def test_an_own_task_by_target(small):
    Path("hinge.py").write_text(
        "import torch.nn.functional as F\n"
        "class Hinge:\n"
        "    def __init__(self, margin): self.margin = margin\n"
        "    def loss(self, s, y): return F.multi_margin_loss(s, y, margin=self.margin)\n"
        "    def metrics(self, s, y): return {'spread': s.std()}\n"
    )
    assert (
        main(["train", *small, "task._target_=hinge.Hinge", "+task.margin=2", "hydra.run.dir=r"])
        == 0
    )
    found = json.loads(Path("r/result.json").read_text())
    assert (found["task"], found["metrics"][:2]) == ("hinge.Hinge", ["accuracy", "spread"])
    assert found["accuracy"] > 0.8


def test_predictions_are_those_that_were_scored(data, capsys):
    names = np.array(["=cat", "dog", "ünicorn"])
    named = {part: (x, names[y]) for part, (x, y) in data.items()}
    layers = nn.Sequential(
        nn.Linear(20, 4), nn.Sequential(nn.ReLU(), nn.Dropout(0.1)), nn.Linear(4, 3)
    )
    run, (x, y) = fedsim.train(layers, **named, **KEYS, out="run"), named["test"]
    labels = fedsim.load("run")(x)
    assert (labels == y).mean() == run.summary["accuracy"]
    np.save("new.npy", x)
    assert main(["predict", "run", "new.npy"]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [row["label"] for row in rows] == [label.replace("=", "'=") for label in labels]

    run = fedsim.train(Net(), **data, **KEYS, out="own")
    with pytest.raises(ValueError, match="model="):
        fedsim.load("own")
    assert (fedsim.load("own", model=Net())(x) == data["test"][1]).mean() == run.summary["accuracy"]


def test_tensorboard_gets_every_round(data):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run = fedsim.train("linear", **data, **KEYS, log="tensorboard", out="run")
    events = EventAccumulator("run/tensorboard").Reload()
    assert [event.step for event in events.Scalars("reports")] == list(range(1, 9))
    assert events.Scalars("accuracy")[-1].value == pytest.approx(run.summary["accuracy"])


def test_estimate_gives_the_commands_mean():
    vectors = np.random.default_rng(0).normal(0.2, 0.1, (400, 8))
    np.save("v.npy", vectors)
    assert main(["estimate", "input=v.npy", "seed=1", "repeats=2", "hydra.run.dir=run"]) == 0
    found = fedsim.estimate(torch.tensor(vectors), seed=1, repeats=2)
    np.testing.assert_array_equal(found.mean, np.load("run/mean.npy"))
    assert found.summary["mse"] == json.loads(Path("run/result.json").read_text())["mse"]
    first, again = (fedsim.estimate(vectors.tolist(), repeats=1, out="own") for _ in range(2))
    assert first.summary["private_noise"] == "system"
    np.testing.assert_array_equal(first.mean, again.mean)
    for bad in (vectors[:9], vectors[0], [[1, 2], [3]], [[np.nan]], [["a"]]):
        with pytest.raises(ValueError, match="vectors"):
            fedsim.estimate(bad, repeats=1, out="own")


@pytest.mark.parametrize(
    ("overrides", "model", "rate"),
    [
        ("data=text", "transformer", 0.04),
        ("data=text model=hf model.name=x", "x", 1e-4),
        ("data=text model=hf model.name=x model.lora=2", "x", 3e-3),
        ("data=text model=hf model.name=x optimizer.lr=1", "x", 1),
        ("+experiment=quick model=hf model.name=x", "x", 0.2),
        ("+experiment=quick encoder=scattering", "linear", 0.2),
        ("data=images encoder=x", "linear", 0.1),
        ("data=images encoder=x model=mlp", "mlp", 0.1),
    ],
)
def test_defaults_follow_an_encoder_or_a_pretrained_model(overrides, model, rate):
    config = composing.from_overrides("train", overrides.split(), None).config
    assert (config.model["name"], config.optimizer.lr) == (model, rate)


def test_a_model_for_a_table_is_told_its_size_or_finds_it(tmp_path, no_plot):
    rows = [{"age": age, "label": "old" if age > 50 else "young"} for age in range(20, 80, 2)]
    keys = {"train": rows, "test": rows, "data": {"columns": ["age"]}, "rounds": 2}
    with pytest.raises(ValueError, match=r"became 2 inputs.*LazyLinear"):
        fedsim.train(nn.Linear(1, 2), **keys)
    model = nn.Sequential(nn.LazyLinear(2))
    first, again = (fedsim.train(model, **keys, seed=None, out=tmp_path / "run") for _ in "ab")
    assert nn.parameter.is_lazy(model[0].weight)
    assert torch.equal(first.model[0].weight, again.model[0].weight)
    assert torch.equal(first.model[0].weight, fedsim.load(tmp_path / "run").model[0].weight)


def test_a_language_model_predicts_the_next_token():
    texts = ["abcabcabc"] * 20
    keys = {"mechanism": "nonprivate", "cohort": 10, "data": {"length": 8}, "progress": False}
    fedsim.train("linear", train=texts, test=texts, task="next_token", out="run", **keys)
    assert fedsim.load("run")(["ab", "abc"]).tolist() == ["c", "a"]
    assert list(fedsim.load("run").table(["ab"])) == ["input", "token", "probability"]
    with pytest.raises(ValueError, match="torch module"):
        fedsim.load("run", model="linear")
