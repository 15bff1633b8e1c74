import logging
import os
import sys

import absl.logging
import numpy as np
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")
# Hypothesis also draws from the constants of whichever modules are loaded, and so from the order of
# the tests. It has no setting for that.
assert callable(providers._get_local_constants)
providers._get_local_constants = lambda: providers._local_constants

os.environ.pop("FEDSIM_DATA", None)
# The suite runs in several processes. Tests of threading raise this themselves.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.update(
    FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", RAY_USAGE_STATS_ENABLED="0"
)

# dp-accounting loads absl, whose handler keeps the stderr of that moment, which is pytest's capture
# file. When Hydra later configures logging, absl would close that file and end the test run.
absl.logging.get_absl_handler().python_handler.setStream(sys.__stderr__)

_SLOWEST = ("ray", "docs", "deployment", "train", "processes", "notebook")


def pytest_collection_modifyitems(items):
    """The slowest files come first, so that the processes end together."""
    places = {f"test_{name}.py": place for place, name in enumerate(_SLOWEST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


@pytest.fixture(autouse=True)
def _isolated(tmp_path_factory, monkeypatch):
    """Keep tests out of the user's cache, and undo the command line's logging set-up."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    logger = logging.getLogger("fedsim")
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "propagate", True)


@pytest.fixture(scope="session")
def blobs(tmp_path_factory):
    """An .npz file of three classes that a linear model separates: 120 examples of 20 values."""
    generator = np.random.default_rng(0)
    y = np.arange(180) % 3
    x = (2 * np.eye(3, 20)[y] + 0.3 * generator.standard_normal((180, 20))).astype(np.float32)
    path = tmp_path_factory.mktemp("data") / "blobs.npz"
    np.savez(path, x_train=x[:120], y_train=y[:120], x_test=x[120:], y_test=y[120:])
    return path


@pytest.fixture
def small(blobs):
    """Overrides for a training run of 8 rounds that takes a fraction of a second."""
    return ["data=npz", f"data.path={blobs}", "model=linear", "cohort=30", "epochs=2", "k=16"]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Work in an empty folder, and forget the modules that were written there."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "argv", [*sys.argv])
    yield
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture
def reader(scratch, no_plot, monkeypatch):
    """Work in a folder that holds small versions of the files that the manual speaks of."""
    from tests import manual

    manual.write_files()
    monkeypatch.setenv("FEDSIM_DATA", ".")


@pytest.fixture
def no_plot(monkeypatch):
    monkeypatch.setattr("fedsim.experiments.comparison.plots.learning_curve", lambda *_: None)


@pytest.fixture
def train(small, no_plot, scratch):
    from fedsim.experiments.cli import main
    from tests.running import result

    def run(*overrides, folder="run", code=0):
        assert main(["train", *small, *overrides, f"hydra.run.dir={folder}"]) == code
        return result(folder) if code == 0 else None

    return run
