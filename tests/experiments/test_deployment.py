"""The manual's deployment for real: a SuperLink and two SuperNodes on loopback, over TLS."""

import contextlib
import json
import os
import shutil
import socket
import sqlite3
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests import manual


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def start(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "FLWR_HOME": str(tmp_path / "home")}
    started = []

    def start(command):
        with (tmp_path / f"{len(started)}.log").open("w") as log:
            options = {"cwd": tmp_path, "env": environment, "stdout": log, "stderr": log}
            started.append(psutil.Popen(command, **options))
        return started[-1]

    yield start
    for parent in started:
        with contextlib.suppress(psutil.Error):
            for process in [parent, *parent.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    process.kill()
        parent.wait()
    print(*(path.read_text() for path in sorted(tmp_path.glob("*.log"))), sep="\n")


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl for the certificate")
def test_two_nodes_train_on_their_own_data(start, blobs, tmp_path):
    port, out = free_port(), tmp_path / "run"
    changes = {"/srv": tmp_path, "8000": port, "examples/": f"{manual.ROOT}/examples/"}
    changes |= {"classes=10": "classes=3", "model=mlp rounds=10": "model=linear k=32 rounds=1"}
    _, quiet, server, node, connection, run = (
        manual.replaced(text, changes) for _, _, text in manual.blocks("deployment.md")
    )
    [[_, *variables]] = manual.commands(quiet)
    assert all(os.environ[name] == value for name, value in (v.split("=") for v in variables))
    certificate, link = manual.commands(server)
    assert start(certificate).wait() == 0
    (tmp_path / "home").mkdir()
    (tmp_path / "home/config.toml").write_text(connection)
    start(link)
    wait_until(lambda: listening(port))

    data, shares = np.load(blobs), {"a": slice(0, 50), "b": slice(50, 120)}
    for name, share in shares.items():
        np.savez(tmp_path / name, x_train=data["x_train"][share], y_train=data["y_train"][share])
        own = {"mine.npz": f"{name}.npz", "ledger.sqlite": f"{name}.sqlite"}
        start(
            *manual.commands(manual.replaced(node, own | {"--port 9094": f"--port {free_port()}"}))
        )

    np.savez(tmp_path / "test", x_test=data["x_test"], y_test=data["y_test"])
    assert start(*manual.commands(run.replace(" --stream", ""))).wait() == 0
    record = out / "run.json"
    wait_until(lambda: record.exists() and json.loads(record.read_text())["status"] != "running")

    assert json.loads(record.read_text())["error"] is None
    result = json.loads((out / "result.json").read_text())
    assert (result["reports"], result["private_noise"]) == (120, "system")
    assert result["accuracy"] > 0.6
    for name, share in shares.items():
        with sqlite3.connect(tmp_path / f"{name}.sqlite") as file:
            spent = file.execute("SELECT epsilon, COUNT(*) FROM spent GROUP BY epsilon").fetchall()
        assert spent == [(10, share.stop - share.start)]
