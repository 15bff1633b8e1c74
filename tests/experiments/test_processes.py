"""The installed command, in processes of its own."""

import json
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from safetensors.numpy import load_file

from tests.running import run_job

FEDSIM = [sys.executable, "-m", "fedsim"]


def wait_for_rows(process, folder, count):
    path = folder / "metrics.csv"
    while not path.exists() or path.read_text().count("\n") <= count:
        assert process.poll() is None
        time.sleep(0.01)


def test_the_command_leaves_the_garbage_collector_as_it_was(tmp_path):
    script = (
        "import gc; from fedsim.experiments.cli import main; before = gc.get_threshold(); "
        "assert main(['estimate', 'dim=8', 'users=2']) == 0; "
        "assert gc.isenabled() and gc.get_threshold() == before"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_a_run_continues_after_kill_9(small, tmp_path):
    overrides, folder = [*small, "cohort=2", "epochs=5"], tmp_path / "killed"
    with subprocess.Popen([*FEDSIM, "train", *overrides, f"hydra.run.dir={folder}"]) as process:
        wait_for_rows(process, folder, 80)
        process.kill()
    assert not (folder / "result.json").exists()
    assert run_job("train", overrides, folder)["epsilon_total"] == 50
    run_job("train", overrides, tmp_path / "whole")
    found, expected = (load_file(f / "model.safetensors") for f in (folder, tmp_path / "whole"))
    np.testing.assert_array_equal(found["1.weight"], expected["1.weight"])
    numbers = np.loadtxt(folder / "metrics.csv", delimiter=",", skiprows=1, usecols=0)
    assert numbers.tolist() == list(range(1, 301))


def test_a_parallel_sweep_checkpoints_on_sigterm(small, tmp_path):
    command = [*FEDSIM, "train", "-m", *small, "epochs=100000", "seed=0,1,2", "hydra.sweep.dir=s"]
    command += ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            for job in "01":
                wait_for_rows(process, tmp_path / "s" / job, 5)
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 130
    records = [json.loads(path.read_text()) for path in tmp_path.glob("s/*/run.json")]
    assert [record["status"] for record in records] == ["stopped", "stopped"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space limit")
def test_under_a_memory_cap_comes_a_refusal(tmp_path):
    done = subprocess.run(
        [*FEDSIM, "estimate", "users=10000"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)),
    )
    assert done.returncode == 1
    assert "GB of memory" in done.stderr
    assert "Traceback" not in done.stderr
