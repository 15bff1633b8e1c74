"""Running commands in a test, and reading what they leave."""

import csv
import importlib
import json
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from fedsim.experiments.launching import composing
from fedsim.experiments.training.server import Server

SAMPLES = Path(__file__).parent / "samples"


def run_job(command, overrides, folder):
    """The result of a command that runs, and prints, in this process. Its errors are raised."""
    work = importlib.import_module(f"fedsim.experiments.commands.{command}").work
    work(composing.from_overrides(command, overrides, folder))
    return result(folder)


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def rows(folder):
    with Path(folder, "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def same_model(first, second):
    a, b = (load_file(Path(folder, "model.safetensors")) for folder in (first, second))
    return all(np.array_equal(a[name], b[name]) for name in a)


def after_round(monkeypatch, number, action):
    real = Server._round

    def patched(self):
        row = real(self)
        if row["round"] == number:
            monkeypatch.setattr(Server, "_round", real)
            action()
        return row

    monkeypatch.setattr(Server, "_round", patched)


def crash():
    raise OSError("the power failed")
