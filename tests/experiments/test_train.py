import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

import fedsim
from fedsim.experiments.cli import main
from fedsim.experiments.engines.local import LocalGrid
from fedsim.experiments.runs import results
from fedsim.experiments.training.server import Server
from tests.running import SAMPLES, after_round, crash, result, rows, same_model

pytestmark = pytest.mark.usefixtures("scratch")


def test_the_papers_network_learns_real_digits(capsys):
    assert main(["train", "+experiment=quick", "epochs=4", "hydra.run.dir=run"]) == 0
    found, shown = result("run"), capsys.readouterr()
    assert found["accuracy"] > 0.5
    expected = {
        "format": 1, "mechanism": "fastprojunit_corr", "report_bytes": 4016, "rounds": 40,
        "epsilon_per_report": 10, "epsilon_total": 40, "delta_total": 0, "dim": 26010,
        "private_noise": "seeded", "bytes_up": 16000 * 4016, "bytes_down": 16000 * (4 * 26010 + 8),
    }  # fmt: skip
    assert {key: found[key] for key in expected} == expected
    assert {"torch", "flwr", "fedsim"} <= found["versions"].keys()
    assert [bool(row["accuracy"]) for row in rows("run")] == ([False] * 9 + [True]) * 4
    for name in ("learning_curve.png", "model.safetensors", ".hydra/config.yaml"):
        assert Path("run", name).stat().st_size
    assert "40: up to 4 x 10" in shown.out
    assert "\r" not in shown.err
    assert len(shown.err.splitlines()) <= 6


def test_the_seed_decides_the_model(train):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2), ("d", "null"), ("e", "null")):
        noise = train(f"seed={seed}", folder=folder)["private_noise"]
        assert noise == ("system" if seed == "null" else "seeded")
    assert same_model("a", "b")
    assert not same_model("a", "c")
    assert not same_model("d", "e")


@pytest.mark.parametrize("name", fedsim.mechanism_names())
def test_every_mechanism_trains(train, name):
    found = train(f"mechanism={name}", "model=mlp", "model.hidden=4", "epsilon=8", "optimizer.lr=1")
    assert found["accuracy"] > 0.6
    assert (found["mechanism"], found["dropped"]) == (name, 0)


@pytest.mark.parametrize(
    "overrides",
    [
        "users=40 cohort=16 partition=dirichlet partition.alpha=0.1 local.steps=3 epochs=4",
        "users=30 partition=shards local.epochs=2 local.batch_size=2 epochs=6",
        "users=200 cohort=70 dropout=0.3",
        "optimizer=adam optimizer.lr=0.1 optimizer.schedule=cosine optimizer.average=0.5",
        "bits=8 groups=2 nodes=3",
        "k=auto",
    ],
)
def test_federations_learn(train, overrides):
    assert train(*overrides.split())["accuracy"] > 0.8


def test_a_run_where_everyone_is_away_ends_cleanly(train):
    found = train("dropout=1")
    assert (found["reports"], found["epsilon_total"], found["rounds"]) == (0, 0, 8)


def test_a_run_that_gets_no_valid_report_fails(train, monkeypatch, capsys):
    monkeypatch.setattr(fedsim.Mechanism, "valid", lambda _, reports: np.zeros(len(reports), bool))
    train("rounds=2", code=1)
    assert "No valid report has come in 2 rounds (invalid report)" in capsys.readouterr().err


def test_the_budget_ends_the_run(train, capsys):
    found = train("epochs=9", "budget=25")
    assert (found["rounds"], found["epsilon_total"]) == (8, 20)
    assert "budget" in capsys.readouterr().err


def test_gaussian_totals(train):
    found = train("mechanism=gaussian", "epochs=10", "cohort=120")
    assert (found["epsilon_total"], found["delta_total"]) == (100, pytest.approx(1e-4))
    assert found["epsilon_total_at_delta"] == pytest.approx(46.2, abs=0.06)


def test_the_shortcut_is_named_with_the_real_bytes_and_no_time(train):
    found = train("mechanism=projunit", "shortcut=true")
    assert (found["shortcut"], found["report_bytes"], found["bytes_up"]) == (True, 80, 80 * 240)
    assert found["seconds_per_round"] is None


def test_validation_leaves_the_test_set_alone(train):
    found = train("data.validation=0.25")
    assert (found["accuracy"], found["users"]) == (None, 90)
    assert found["validation_accuracy"] > 0.8


def test_init_starts_from_stored_weights(train):
    train(folder="first")
    train("init=first/model.safetensors", "optimizer.lr=0", folder="second")
    assert same_model("first", "second")


def test_a_long_run_says_so_before_its_first_round(train, monkeypatch, capsys):
    monkeypatch.setattr(Server, "_round", lambda *_: crash())
    train("mechanism=comp_privunitg", "epsilon=20", "epochs=100", code=1)
    assert "hours. Faster choices" in capsys.readouterr().err
    assert results.predicted_seconds(fedsim.mechanism("fastprojunit", dim=26010), 600_000) < 3600


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("epsilonn=3", "Did you mean epsilon?"),
        ("lr=3", "Did you mean optimizer.lr?"),
        ("experiment=quick", "Write +experiment"),
        ("epsilon=1,2", "Add -m"),
        ("seed=None", "Write null"),
        ("mechanism=fastprojunt", "Did you mean fastprojunit?"),
        ("epsilon=0", "epsilon must be"),
        ("epsilon=nan", "finite"),
        ("epsilon=ten", "'ten'"),
        ("cohort=0", "cohort must be"),
        ("cohort=1000000000", "cohort must be"),
        ("k=many", "k (unless auto)"),
        ("budget=5", "does not cover one report"),
        ("optimizer.schedule=step", "constant, linear, cosine"),
        ("optimizer.lr=1e30", "diverged"),
        ("device=abacus", "device=abacus"),
        ("model=paper_cnn", "model=mlp"),
        ("model._target_=no.Such", "cannot be imported"),
        ("init=missing.safetensors", "missing.safetensors"),
        ("data.path=missing.npz", "missing.npz"),
        ("+colour=red", "colour"),
    ],
)
def test_bad_input_gets_a_short_message(train, capsys, override, message):
    train("seed=0", override, code=1)
    shown = capsys.readouterr().err
    assert message in shown
    assert len(shown.splitlines()) == 1
    assert not Path("run/result.json").exists()


def test_paths_may_have_spaces_and_accents(train, blobs):
    Path("mes données (1)").mkdir()
    shutil.copy(blobs, "mes données (1)/é.npz")
    assert train("data.path=mes données (1)/é.npz", folder="résultat 1")["rounds"] == 8


def test_another_runs_folder_is_left_alone(train, capsys):
    train()
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*") if path.is_file()}
    train("epsilon=4", code=1)
    assert "differs in epsilon" in capsys.readouterr().err
    train("+mechanism.bits=8", code=1)
    assert "differs in mechanism.bits" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in before}


_OWN = """
import sys, torch, fedsim

class Net(torch.nn.Linear):
    def __init__(self, classes, fail=None):
        super().__init__(20, classes)
        self.fail = fail
    def forward(self, x):
        if self.fail and torch.is_grad_enabled() and x.min() < 0:
            sys.exit(0) if self.fail == "exit" else 1 / 0
        return super().forward(x)

class Duck:
    def __init__(self, dim, epsilon):
        self.inner = fedsim.mechanism("privunitg", dim=dim, epsilon=epsilon)
    def __getattr__(self, name):
        return getattr(self.inner, name)
"""


def test_own_model_and_mechanism(train, capsys):
    Path("own.py").write_text(_OWN)
    found = train("model._target_=own.Net", "mechanism._target_=own.Duck", "optimizer.lr=0.5")
    assert (found["mechanism"], found["gradients"]) == ("Duck", "per_layer")
    assert found["accuracy"] > 0.8
    for fail, message in (("raise", "ZeroDivisionError: division by zero"), ("exit", "sys.exit")):
        train("model._target_=own.Net", f"+model.fail={fail}", folder=fail, code=1)
        assert message in capsys.readouterr().err
        assert json.loads(Path(fail, "run.json").read_text())["status"] == "failed"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, None])
def test_a_resumed_run_ends_as_an_unbroken_one(train, monkeypatch, stop):
    settings = ["optimizer=adam", "optimizer.schedule=linear", "optimizer.average=0.5"]
    settings += ["dropout=0.2", "budget=20", "epochs=3"]
    whole = train(*settings, folder="whole")
    after_round(monkeypatch, 6, crash if stop is None else lambda: os.kill(os.getpid(), stop))
    train(*settings, code=1 if stop is None else 130)
    assert len(rows("run")) == 6
    assert main(["train", "resume=run"]) == 0
    assert same_model("run", "whole")
    assert {**result("run"), "seconds_per_round": 0} == {**whole, "seconds_per_round": 0}
    untimed = [[{**row, "seconds": 0} for row in rows(folder)] for folder in ("run", "whole")]
    assert untimed[0] == untimed[1]


def test_an_unseeded_replay_is_charged_again(train, monkeypatch):
    after_round(monkeypatch, 6, crash)
    train("seed=null", code=1)
    assert main(["train", "resume=run"]) == 0
    assert (result("run")["epsilon_total"], len(rows("run"))) == (30, 8)


@pytest.mark.parametrize("name", ["ledger.sqlite", "metrics.csv"])
def test_a_run_does_not_resume_without_its_records(train, monkeypatch, capsys, name):
    after_round(monkeypatch, 6, crash)
    train("seed=null", code=1)
    Path("run", name).unlink()
    assert main(["train", "resume=run"]) == 1
    assert "Restore it" in capsys.readouterr().err


def test_a_run_stops_when_its_nodes_fall_silent(train, monkeypatch, capsys):
    after_round(monkeypatch, 1, lambda: monkeypatch.setattr(LocalGrid, "_deliver", lambda *_: []))
    train("epochs=5", code=1)
    assert len(rows("run")) == 11
    assert "no reply came from node" in capsys.readouterr().err


def test_the_schedule_fits_a_budget_with_dropout(train):
    train("epochs=50", "budget=10", "dropout=0.3", "optimizer.schedule=linear")
    assert float(rows("run")[-1]["learning_rate"]) < 0.03


@pytest.mark.parametrize("flags", [["--cfg", "job"], ["--info"], ["-m"]])
def test_resume_refuses_hydras_flags(flags, capsys):
    assert main(["train", "resume=run", *flags]) == 1
    assert f"drop {flags[0]}" in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_a_resumed_run_keeps_its_settings(train, capsys):
    train()
    assert main(["train", "resume=run", "epsilon=1"]) == 1
    assert "epsilon cannot change" in capsys.readouterr().err
    assert main(["train", "resume=nowhere"]) == 1
    assert not Path("nowhere").exists()


def test_a_sweep_survives_a_failed_job_and_continues(small, no_plot, monkeypatch, capsys):
    after_round(monkeypatch, 6, crash)
    assert main(["train", "-m", *small, "epsilon=4,10,16", "hydra.sweep.dir=sweep"]) == 1
    shown = capsys.readouterr().out
    assert "the power failed" in shown
    assert "accuracy" in shown.lower()
    finished = Path("sweep/2/result.json").stat().st_mtime_ns
    assert main(["train", *small, "-m", "epsilon=1,2", "hydra.sweep.dir=sweep"]) == 1
    assert "holds another sweep" in capsys.readouterr().err
    assert main(["train", "resume=sweep"]) == 0
    assert [result(f"sweep/{job}")["epsilon_per_report"] for job in range(3)] == [4, 10, 16]
    assert Path("sweep/2/result.json").stat().st_mtime_ns == finished


def test_a_stored_run_of_format_1_resumes(blobs, no_plot):
    shutil.copytree(SAMPLES / "stopped_run_v1", "run")
    assert main(["train", "resume=run", f"data.path={blobs}"]) == 0
    stored = json.loads((SAMPLES / "finished_run_v1/result.json").read_text())
    for key in ("accuracy", "rounds", "epsilon_total", "bytes_up"):
        assert result("run")[key] == stored[key]
    found, expected = (
        load_file(Path(f, "model.safetensors")) for f in ("run", SAMPLES / "finished_run_v1")
    )
    np.testing.assert_allclose(found["1.weight"], expected["1.weight"], atol=1e-5)


def test_a_stored_run_keeps_a_class_that_only_its_training_set_had(scratch, no_plot, blobs):
    arrays = dict(np.load(blobs))
    np.savez("fewer.npz", **arrays | {"y_test": arrays["y_test"] % 2})
    shutil.copytree(SAMPLES / "stopped_run_v1", "run")
    assert main(["train", "resume=run", "data.path=fewer.npz"]) == 0
    assert len(load_file("run/model.safetensors")["1.weight"]) == 3


def test_stored_results_and_sweeps_of_format_1_open(capsys):
    shutil.copytree(SAMPLES / "sweep_v1", "sweep")
    assert main(["train", "resume=sweep"]) == 0
    assert result("sweep/1")["epsilon_per_report"] == 2
    from fedsim.experiments.comparison.report import summary

    assert "fastprojunit_corr" in summary([SAMPLES / "finished_run_v1"])
