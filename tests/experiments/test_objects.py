"""A folder gives its stored result only to a call whose Python objects are the same."""

import json
import os
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import fedsim
from fedsim.experiments.cli import main
from fedsim.experiments.runs.fingerprints import fingerprint

pytestmark = pytest.mark.usefixtures("no_plot", "scratch")

SMOOTHING = 0.0


@pytest.fixture
def call(blobs):
    def run(out="run", **objects):
        keys = {"data": {"name": "npz", "path": blobs}, "model": "linear", "rounds": 2, "seed": 0}
        return fedsim.train(**keys | objects, cohort=30, k=16, progress=False, out=out)

    return run


def scaled(by):
    return lambda scores, y: by * F.cross_entropy(scores, y)


def smoothed(scores, y):
    return F.cross_entropy(scores, y, label_smoothing=SMOOTHING)


class Tempered(nn.Linear):
    def __init__(self, heat):
        torch.manual_seed(0)
        super().__init__(20, 3)
        self.heat = heat

    def forward(self, x):
        return super().forward(x) / self.heat


class Task:
    def __init__(self, by):
        self.loss = scaled(by)


OBJECTS = {
    "weight": lambda n: {"loss": nn.CrossEntropyLoss(weight=torch.tensor([1.0, 1.0, n]))},
    "closure": lambda n: {"loss": scaled(n)},
    "partial": lambda n: {"loss": partial(F.cross_entropy, label_smoothing=n / 10)},
    "metrics": lambda n: {"metrics": {"above": lambda scores, y: scores > n}},
    "task": lambda n: {"task": Task(n)},
    "model": lambda n: {"model": Tempered(n)},
}


@pytest.mark.parametrize("make", OBJECTS.values(), ids=OBJECTS)
def test_a_changed_object_is_another_run(call, make):
    first = call(**make(1)).summary
    assert call(**make(1)).summary == first
    with pytest.raises(ValueError, match=f"another {next(iter(make(1)))}"):
        call(**make(2))
    assert call("same", **make(1), seed=1).summary["objects"] == first["objects"]
    assert call("other", **make(2)).summary["objects"] != first["objects"]
    (secret,) = json.loads(Path("run/.given.json").read_text())["fingerprints"].values()
    assert secret[:8] not in json.dumps(first)


def test_code_and_the_globals_that_it_reads_count(monkeypatch):
    before = fingerprint(smoothed)
    monkeypatch.setitem(globals(), "SMOOTHING", 0.1)
    assert None not in (before, fingerprint(smoothed))
    assert before != fingerprint(smoothed)
    assert fingerprint(lambda a, b: a + b) != fingerprint(lambda a, b: a - b)
    assert fingerprint(np.zeros(2000)) != fingerprint(np.eye(1, 2000, 1000)[0])


def test_a_fingerprint_is_the_same_in_another_process():
    made = "[nn.TransformerEncoderLayer(4, 1, 4), {'a', 'b', 'c'}, lambda s: s in {'x', 'y'}]"
    script = "from torch import nn; from fedsim.experiments.runs.fingerprints import fingerprint; "
    script += f"made = {made}; print(fingerprint(made, made[0].parameters()))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    there = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    here = eval(made)
    assert there.strip() == fingerprint(here, here[0].parameters())


def test_what_cannot_be_inspected_gets_no_stored_result(call):
    lock = threading.Lock()

    def loss(scores, y):
        with lock:
            return F.cross_entropy(scores, y)

    assert call(loss=loss).summary["objects"] != call("b", loss=loss).summary["objects"]
    with pytest.raises(ValueError, match="cannot be shown"):
        call(loss=loss)


def test_a_released_run_knows_a_loss_by_its_name_alone(call):
    for out, loss in (("library", F.cross_entropy), ("own", scaled(1))):
        call(out, loss=loss)
        stored = json.loads(Path(out, ".given.json").read_text())
        del stored["fingerprints"]
        Path(out, ".given.json").write_text(json.dumps(stored))
    assert call("library", loss=F.cross_entropy).summary["rounds"] == 2
    with pytest.raises(ValueError, match="cannot be shown"):
        call("own", loss=scaled(2))


def test_the_command_does_not_take_a_run_with_an_own_loss_for_its_own(call, small, capsys):
    call(loss=scaled(2), epochs=2)
    assert main(["train", *small, "rounds=2", "hydra.run.dir=run"]) == 1
    assert "was given its loss from Python" in capsys.readouterr().err
