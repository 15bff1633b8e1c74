"""What only a whole process shows: peak memory and the time to start."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fedsim.errors import FedsimError
from fedsim.experiments.benchmarks.timing import Row, summarised
from fedsim.experiments.launching.composing import quoted


def _mnist_like(folder: Path) -> list[str]:
    """Overrides for MNIST if FEDSIM_DATA has it, else for made-up data of its size."""
    if os.environ.get("FEDSIM_DATA"):
        return ["data=mnist"]
    generator = np.random.default_rng(0)
    x, y = generator.integers(0, 256, (70_000, 28, 28), np.uint8), np.arange(70_000) % 10
    path = folder / "made_up.npz"
    np.savez(path, x_train=x[:60_000], y_train=y[:60_000], x_test=x[60_000:], y_test=y[60_000:])
    return ["data=npz", quoted("data.path", path)]


def _train(folder: Path, overrides: list[str]) -> tuple[float, float]:
    """Run `fedsim train`: the seconds until its first round starts, and its peak memory in GB."""
    run = Path(tempfile.mkdtemp(dir=folder))
    command = [sys.executable, "-m", "fedsim", "train", *overrides, quoted("hydra.run.dir", run)]
    start = time.perf_counter()
    with (folder / "output").open("w+") as output:
        child = subprocess.Popen(command, stdout=output, stderr=output)
        ready = None
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            # The checkpoint of round 0 is the last thing written before the first round.
            if ready is None and (run / "checkpoint.safetensors").exists():
                ready = time.perf_counter() - start
            time.sleep(0.005)
        child.returncode = os.waitstatus_to_exitcode(ended[1])
        if child.returncode or ready is None:
            output.seek(0)
            raise FedsimError(f"The benchmark's run failed:\n{output.read()}")
    return ready, ended[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def memory(repeats: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = _mnist_like(folder)

        def peak(*overrides: str) -> float:
            return _train(folder, [*source, *overrides])[1]

        peak("rounds=1")  # compiling takes memory that no later run needs
        yield Row("peak memory, the default run", peak(), "GB", at_most=1.5)
        growth = peak("rounds=1", "cohort=60000") - peak("rounds=1", "cohort=6000")
        note = f"the added reports are {54_000 * 4016 / 1e9:.2f} GB"
        yield Row("peak memory, cohort 60,000 less 6,000", growth, "GB", note=note)
        large = peak("rounds=1", "model=mlp", "model.hidden=12600")
        yield Row("peak memory, 10 million parameters, cohort 600", large, "GB", at_most=4)


def startup(repeats: int) -> Iterator[Row]:
    imports = "import torch, flwr.clientapp, flwr.serverapp.strategy, os; os._exit(0)"
    with tempfile.TemporaryDirectory() as name:
        folder, turns = Path(name), []
        overrides = [*_mnist_like(folder), "rounds=1"]
        for _ in range(1 + min(repeats, 5)):
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", imports], check=True)
            turns.append((time.perf_counter() - start, _train(folder, overrides)[0]))
    theirs, ours = np.array(turns[1:]).T
    note = f"{np.median(ours):.2f} s - {np.median(theirs):.2f} s"
    work = "time to the first round, less importing torch and Flower"
    yield summarised(work, ours - theirs, "s", note, at_most=2)
