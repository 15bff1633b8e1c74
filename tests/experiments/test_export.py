"""`fedsim export`. Converting takes a second or so, so each export is asked several things."""

import csv
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import fedsim
from fedsim.experiments.cli import main
from fedsim.experiments.export import graphs
from fedsim.models.features import whitening
from tests.running import SAMPLES

RANDOM = np.random.default_rng(0)
QUICK = {"rounds": 2, "trust": "central", "total_epsilon": 8, "seed": None, "progress": False}
# Runs a script where only the standard library and what requirements.txt brings can be imported.
ALONE = """
import importlib.metadata as metadata, os, re, runpy, sys
folder = sys.argv.pop(1)
allowed = set(re.findall("(.*)==", open(folder + "/requirements.txt").read()))
allowed |= {"et_xmlfile"} if "openpyxl" in allowed else set()
packages = metadata.packages_distributions() | {"fedsim": []}
class Absent:
    def find_spec(name, *_):
        if name in packages and not allowed & set(map(str.lower, packages[name])):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
sys.path.insert(0, folder)
runpy.run_path(folder + "/predict.py", run_name="__main__")
"""

pytestmark = pytest.mark.usefixtures("scratch", "no_plot")


def alone(*arguments):
    command = [sys.executable, "-B", "-c", ALONE, "shipped", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


def assert_same_csv(capsys, *arguments, tolerance=1e-4):
    """The export's CSV, which must be that of `fedsim predict` but for rounding."""
    capsys.readouterr()
    assert main(["predict", "run", *arguments]) == 0
    done = alone(*arguments)
    assert done.returncode == 0, done.stderr
    ours, theirs = (
        list(csv.reader(io.StringIO(x))) for x in (capsys.readouterr().out, done.stdout)
    )
    for row, other in zip(ours, theirs, strict=True):
        for cell, its in zip(row, other, strict=True):
            assert cell == its or float(its) == pytest.approx(float(cell), tolerance, tolerance)
    return theirs


def refusal(capsys, *arguments):
    assert main(["export", *arguments]) == 1
    assert not [name for name in os.listdir() if "shipped" in name or "partial" in name]  # noqa: PTH208
    return capsys.readouterr().err


def train_on_a_table(**keys):
    rows = ["name,born,town,income,note,verdict"]
    for n in range(600):
        town, income = ["Oslo", "Köln", ""][n % 3], "" if n % 7 == 0 else 100 + n % 91
        note, verdict = ("a good payer", "=yes") if n % 2 else ("late and late again", "no")
        rows.append(
            f"person{n},{1 + n % 28}/{1 + n % 12}/{1950 + n % 50},{town},{income},{note},{verdict}"
        )
    Path("people.csv").write_text("\n".join(rows), encoding="utf-8")
    source = {"name": "table", "path": "people.csv", "label": "verdict", "validation": 0.25}
    fedsim.train(data=source | {"text": "note", "buckets": 64}, out="run", **QUICK | keys)


def train_on_arrays(x, y, **keys):
    fedsim.train(train=(x, y), test=(x, y), out="run", **QUICK | keys)
    np.save("new.npy", x[:7])


def test_a_table(capsys):
    train_on_a_table()
    assert main(["export", "run", "shipped"]) == 0
    new = (
        "note;income;town;born\r\ngood, née;1,5;Atlantis;13/02/1999\r\n;;;\r\nlate;;KÖLN;1970-01-01"
    )
    Path("new.csv").write_text(new, encoding="cp1252")
    assert assert_same_csv(capsys, "new.csv", "--probabilities")[0][-1] == "probability_no"
    assert {row[1] for row in assert_same_csv(capsys, "people.csv")[1:]} == {"'=yes", "no"}
    Path("bad.csv").write_text("note,town,born\nx,Oslo,1970-01-01")
    assert re.fullmatch("error: .*income.*\n", alone("bad.csv").stderr)

    files = {path: path.read_bytes() for path in Path("shipped").rglob("*") if path.is_file()}
    here = [Path.cwd(), Path(fedsim.__file__).parents[1], sys.prefix, "person1", "people.csv"]
    assert [(path, x) for path in files for x in here if str(x).encode() in files[path]] == []
    assert {path.name for path in Path("shipped").iterdir()} == {
        *("model.onnx", "model.json", "predict.py", "privacy.txt", "reading", "requirements.txt")
    }
    statement = " ".join(files[Path("shipped/privacy.txt")].decode().split())
    assert re.search("150 held-out examples.*this export holds.*quartiles of 2 columns", statement)


def test_cluster_features_and_several_numbers(capsys):
    x = RANDOM.normal(size=(80, 6)).astype("f4")
    train_on_arrays(x, 1000 + 50 * x[:, :2], task="regression", experiment="head")
    assert main(["export", "run", "shipped"]) == 0
    np.savetxt("new.csv", x[:5], delimiter=",")
    assert len(assert_same_csv(capsys, "new.csv")[0]) == 3
    assert "no probabilities" in alone("new.csv", "--probabilities").stderr
    assert "projection of each example" in " ".join(Path("shipped/privacy.txt").read_text().split())


def test_several_labels_of_tokens(capsys):
    x = RANDOM.integers(0, 9, (40, 6))
    train_on_arrays(x, x[:, :3] % 2, task="multilabel", model="mlp", data={"tokens": 9})
    assert main(["export", "run", "shipped"]) == 0
    assert len(assert_same_csv(capsys, "new.npy", "--probabilities")[0]) == 7


def test_scattering_of_a_folder_of_images(capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    monkeypatch.setattr(whitening, "STROKES", 200)
    for n in range(12):
        (folder := Path("photos", "ab"[n % 2])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(RANDOM.integers(0, 256, (12, 12), np.uint8)).save(folder / f"{n}.png")
    source = {"name": "images", "path": "photos", "test": "photos", "size": 12}
    fedsim.train(data=source, experiment="best", cohort=6, out="run", **QUICK)
    assert main(["export", "run", "shipped"]) == 0
    assert assert_same_csv(capsys, "photos", tolerance=1e-3)[1][0] == "a/0.png"


def test_a_released_run_is_seeded(capsys):
    shutil.copytree(SAMPLES / "finished_python_run_v2", "run")
    assert "--seeded" in refusal(capsys, "run", "shipped")
    assert main(["export", "run", "shipped", "--seeded"]) == 0
    assert "protects nobody" in Path("shipped/privacy.txt").read_text()


def test_an_export_that_differs_is_not_written(capsys, monkeypatch):
    train_on_a_table()
    real = graphs._Function.forward
    monkeypatch.setattr(graphs._Function, "forward", lambda self, x: 1.05 * real(self, x))
    assert "from the run in the column 'probability" in refusal(capsys, "run", "shipped")


def test_held_out_examples_stay_at_home(capsys):
    train_on_a_table(experiment="head")
    assert "clusters=0" in refusal(capsys, "run", "shipped")


def test_what_cannot_be_exported(capsys):
    class Own(torch.nn.Linear):
        pass

    for sample, words in {"stopped_run_v1": "not finished", "sweep_v1": "one run"}.items():
        assert words in refusal(capsys, str(SAMPLES / sample), "shipped")
    assert "no model" in refusal(capsys, str(SAMPLES / "sweep_v1/0"), "shipped")
    train_on_arrays(np.eye(4, dtype="f4"), np.arange(4) % 2, model=Own(4, 2))
    assert "stores no code" in refusal(capsys, "run", "shipped")
    assert "not an empty folder" in refusal(capsys, "run", ".")
    fedsim.train(train=["a b c"] * 4, test=["a b"], task="next_token", out="words", **QUICK)
    assert "next token" in refusal(capsys, "words", "shipped")
