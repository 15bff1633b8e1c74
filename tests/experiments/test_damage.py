"""Runs that are killed, and files that are damaged or oddly named."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fedsim
from fedsim.clients import LocalTrainer
from fedsim.experiments.cli import main
from fedsim.experiments.runs import checkpoint
from fedsim.files import parse_json
from fedsim.models.weights import read_tensors, save_tensors
from fedsim.privacy import shuffler
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Place
from tests.running import SAMPLES, after_round, crash, result

pytestmark = pytest.mark.usefixtures("scratch", "no_plot")

SHUFFLED = ["trust=shuffle", "total_epsilon=1", "seed=null", "epochs=1"]


@pytest.mark.parametrize("number", [1, 2, 4])
@pytest.mark.parametrize("moment", ["before the charge", "before the checkpoint"])
def test_a_killed_shuffle_loses_at_most_a_round(train, monkeypatch, capsys, number, moment):
    asked, updates, charge = [], LocalTrainer.updates, Ledger.charge

    def noted(self, users, *more, **options):
        asked.extend(users.tolist())
        return updates(self, users, *more, **options)

    def dying(self, *more):
        if self.charges + 1 == number:
            monkeypatch.setattr(Ledger, "charge", charge)
            crash()
        charge(self, *more)

    monkeypatch.setattr(LocalTrainer, "updates", noted)
    if moment == "before the charge":
        monkeypatch.setattr(Ledger, "charge", dying)
    else:
        after_round(monkeypatch, number, crash)
    train(*SHUFFLED, code=1)
    assert main(["train", "resume=run"]) == 0
    found, whole = result("run"), (number, moment) == (1, "before the charge")
    assert len(asked) == len(set(asked)) >= 90
    assert (found["rounds"], found["planned_rounds"]) == (3 + whole, 4)
    assert found["complete"] == whole == ("Incomplete" not in capsys.readouterr().out)
    assert found["epsilon_total"] <= 1
    assert not Path("run", shuffler.NAME).exists()


def test_a_run_that_trained_nothing_fails(train, monkeypatch, capsys):
    after_round(monkeypatch, 1, crash)
    train(*SHUFFLED, "cohort=120", code=1)
    assert main(["train", "resume=run"]) == 1
    assert "trained no round" in capsys.readouterr().err
    assert not Path("run/result.json").exists()


def flip(path, place=-1):
    content = bytearray(Path(path).read_bytes())
    content[place] ^= 1
    Path(path).write_bytes(content)


def test_the_shufflers_stored_note_opens_unless_a_bit_has_flipped():
    shutil.copy(SAMPLES / "shuffler_v2.safetensors", shuffler.NAME)
    ledger = Ledger(10)
    ledger.charge(np.arange(10), 1, 0)
    state, waiting = shuffler.read(Path(), ledger.charges, len(ledger.reports), Place())
    assert (state.position, np.flatnonzero(waiting).tolist()) == (6, [0, 3, 6, 9])
    flip(shuffler.NAME, -2)
    assert shuffler.read(Path(), ledger.charges, len(ledger.reports), Place()) == (Place(), None)


def test_no_flipped_bit_changes_what_a_tensor_file_gives():
    path, tensors, about = Path("t"), {"a": torch.arange(3.0)}, {"round": "12", "z": "é"}
    save_tensors(path, tensors, about)
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        save_tensors(path, tensors, about)
        assert path.read_bytes() == whole
        flip(path, place)
        try:
            found, metadata = read_tensors(path)
        except ValueError:
            refused += 1
        else:  # the checksum's own name was hit
            assert (found["a"].tolist(), metadata["round"]) == ([0, 1, 2], "12")
    assert refused > 0.8 * len(whole)


@pytest.mark.parametrize("name", [checkpoint.NAME, checkpoint.FIXED, "model.safetensors"])
def test_a_flipped_bit_in_a_run_is_refused(blobs, monkeypatch, name):
    model = nn.Sequential(nn.Linear(20, 4).requires_grad_(False), nn.Linear(4, 3))
    keys = {"data": {"name": "npz", "path": blobs}, "epochs": 2, "progress": False, "out": "run"}
    if name == "model.safetensors":
        fedsim.train(model, **keys)
    else:
        after_round(monkeypatch, 2, crash)
        with pytest.raises(OSError, match="power"):
            fedsim.train(model, **keys)
    flip(Path("run", name), -4)
    with pytest.raises(ValueError, match=f"{name}.*has changed"):
        fedsim.train(model, **keys)


@given(st.integers(0, 5000), st.sampled_from([("[", "]"), ('{"a":', "}")]))
def test_json_of_any_depth_is_read_or_refused(depth, marks):
    text = f"{marks[0] * depth}1{marks[1] * depth}"
    if depth < 100:
        assert parse_json(text) == json.loads(text)
    else:
        with pytest.raises(ValueError, match="nested"):
            parse_json(text)


@pytest.mark.parametrize("depth", [500, 100_000])
def test_deep_nesting_gets_a_short_message(small, capsys, depth):
    nested = "[" * depth + "]" * depth
    shutil.copytree(SAMPLES / "stopped_run_v1", "run")
    record = Path("run/run.json").read_text()
    Path("run/run.json").write_text(record.replace('"model": {', f'"model": {{"a": {nested},'))
    assert main(["train", "resume=run"]) == 1
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/deep.yaml").write_text(f"a: {'[' * min(depth, 600)}{']' * min(depth, 600)}")
    assert main(["train", "--config-dir", "mine", *small, "model=deep"]) == 1
    assert capsys.readouterr().err.count("nested too deeply") == 2


@pytest.mark.parametrize("field", ["command", "settings", "cwd"])
def test_a_record_without_a_field_is_damaged(capsys, field):
    shutil.copytree(SAMPLES / "stopped_run_v1", "run")
    record = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(record | {field: 3}))
    assert main(["train", "resume=run"]) == 1
    assert f"no usable {field}" in capsys.readouterr().err


def test_a_folder_named_like_an_interpolation_is_that_folder(train, small, monkeypatch, capsys):
    (here := Path("${oc.env:HOME}").absolute()).mkdir()
    monkeypatch.chdir(here)
    after_round(monkeypatch, 2, crash)
    train(code=1)
    assert main(["train", f"resume={here}/run"]) == 0
    assert json.loads(Path("run/run.json").read_text())["cwd"] == str(here)
    assert main(["train", "-m", *small, "epsilon=0,1", "hydra.sweep.dir=s"]) == 1
    assert main(["train", f"resume={here}/s"]) == 1
    assert capsys.readouterr().err.count("1 of the sweep's jobs failed") == 2
    assert [path.name for path in here.parent.iterdir()] == [here.name]
    Path("a${b").mkdir()
    monkeypatch.chdir("a${b")
    train(code=1)
    assert "Run from another" in capsys.readouterr().err
