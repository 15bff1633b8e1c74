"""Runs from Python, as stored with checkpoint format 2 and format 1 of the JSON files."""

import shutil

import numpy as np
import torch
from safetensors.torch import load_file
from torch import nn

import fedsim
from tests.running import SAMPLES

X = (np.arange(240).reshape(80, 3) * 7 % 11 - 5) / 4
Y = np.where(X[:, 0] > 0, "up", "down")


def train(out, **more):
    model = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 2))
    for weight in model.parameters():
        weight.data = torch.eye(3).flatten()[: weight.numel()].reshape(weight.shape) / 2
    data = {"train": (X[:60], Y[:60]), "test": (X[60:], Y[60:])}
    keys = {"cohort": 20, "epochs": 2, "optimizer": {"lr": 1.0}, "progress": False}
    return fedsim.train(model, **data, **keys, mechanism="privunitg", out=out, **more)


def test_a_stored_run_with_frozen_weights_resumes(scratch, no_plot):
    shutil.copytree(SAMPLES / "stopped_python_run_v2", "run")
    rows = []
    run = train("run", callback=rows.append)
    assert [row["round"] for row in rows] == [5, 6]
    expected = load_file(SAMPLES / "finished_python_run_v2/model.safetensors")
    torch.testing.assert_close(dict(run.model.state_dict()), expected)


def test_a_stored_run_predicts():
    predicted = fedsim.load(SAMPLES / "finished_python_run_v2")([[3, 0, 0], [-3, 0, 0]])
    assert predicted.tolist() == ["up", "down"]
