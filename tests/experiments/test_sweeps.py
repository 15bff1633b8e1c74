"""Sweeps, searches and launchers."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from fedsim.experiments.cli import main
from fedsim.experiments.launching import composing
from tests.running import SAMPLES, result

pytestmark = pytest.mark.usefixtures("no_plot", "scratch")


def test_a_failed_job_does_not_end_a_sweep_of_small_batches(small, capsys):
    sweep = ["-m", "epsilon=0,4", "hydra.sweeper.max_batch_size=1", "hydra.sweep.dir=s"]
    assert main(["train", *small, *sweep]) == 1
    assert result("s/1")["epsilon_per_report"] == 4
    assert "1 of the sweep's jobs failed" in capsys.readouterr().err


def test_a_sweep_with_a_name_of_its_own_resumes(small):
    assert main(["train", "-m", *small, "hydra.job.name=mine", "hydra.sweep.dir=s"]) == 0
    assert json.loads(Path("s/sweep.json").read_text())["command"] == "train"
    shutil.rmtree("s/0")
    assert main(["train", "resume=s"]) == 0
    assert result("s/0")["rounds"] == 8


def test_a_stored_sweep_that_holds_its_name_for_a_command_resumes():
    shutil.copytree(SAMPLES / "sweep_v1", "s")
    record = json.loads(Path("s/sweep.json").read_text())
    Path("s/sweep.json").write_text(json.dumps(record | {"command": "mine"}))
    assert main(["train", "resume=s"]) == 0
    assert result("s/1")["command"] == "estimate"


def test_a_job_returns_the_validation_score_and_never_the_test_score(small):
    from fedsim.experiments.commands.train import work

    assert work(composing.from_overrides("train", small, Path("a"))) is None
    found = work(composing.from_overrides("train", [*small, "data.validation=0.25"], Path("b")))
    assert found == result("b")["validation_accuracy"]


@pytest.mark.filterwarnings("ignore")
def test_optuna_finds_the_best_validation_accuracy(small, capsys):
    search = ["-m", *small, "hydra/sweeper=optuna", "hydra.sweeper.direction=maximize"]
    search += ["hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1", "hydra.sweeper.sampler.seed=0"]
    search += ["epsilon=tag(log,interval(0.01,20))"]
    assert main(["train", *search, "hydra.sweep.dir=blind"]) == 1
    assert "data.validation=0.1" in capsys.readouterr().err
    assert main(["train", *search, "data.validation=0.25", "hydra.sweep.dir=s"]) == 0
    best = yaml.safe_load(Path("s/optimization_results.yaml").read_text())["best_value"]
    assert best == max(result(f"s/{job}")["validation_accuracy"] for job in range(3))


@pytest.mark.skipif(sys.platform == "win32", reason="submitit needs POSIX signals")
def test_submitit_runs_jobs_in_processes_of_their_own():
    sweep = ["-m", "dim=8", "users=2", "k=4", "epsilon=0,4", "hydra/launcher=submitit_local"]
    assert main(["estimate", *sweep, "hydra.sweep.dir=s"]) == 1
    assert result("s/1")["epsilon_per_report"] == 4
    assert json.loads(Path("s/0/run.json").read_text())["status"] == "failed"
