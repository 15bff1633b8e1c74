"""The manual's deployment for real: a SuperLink and SuperNodes on loopback, over TLS."""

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

from fedsim.experiments.cli import main
from tests import manual
from tests.running import result, rows


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def kill(parent):
    with contextlib.suppress(psutil.Error):
        for process in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                process.kill()
    parent.wait()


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
        kill(parent)
    print(*(path.read_text() for path in sorted(tmp_path.glob("*.log"))), sep="\n")


def wait_until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Deployment:
    """The manual's SuperLink, and its commands with this test's paths and ports."""

    def __init__(self, start, folder, blobs):
        self.start, self.folder, self.data = start, folder, np.load(blobs)
        port = free_port()
        self.changes = {"/srv": folder, "8000": port, "examples/": f"{manual.ROOT}/examples/"}
        self.changes |= {"classes=10": "classes=3", " --stream": ""}
        _, quiet, server, self.node, connection, self.run = self.blocks("deployment.md")
        [[_, *variables]] = manual.commands(quiet)
        assert all(os.environ[name] == value for name, value in (v.split("=") for v in variables))
        certificate, link = manual.commands(server)
        assert start(certificate).wait() == 0
        (folder / "home").mkdir()
        (folder / "home/config.toml").write_text(connection)
        start(link)
        wait_until(lambda: listening(port))
        np.savez(folder / "test", x_test=self.data["x_test"], y_test=self.data["y_test"])

    def blocks(self, page):
        return [manual.replaced(text, self.changes) for _, _, text in manual.blocks(page)]

    def start_node(self, command, name, share):
        if not (path := self.folder / f"{name}.npz").exists():
            np.savez(path, **{key: self.data[key][share] for key in ("x_train", "y_train")})
        own = {"mine.npz": path.name, "ledger.sqlite": f"{name}.sqlite", "node.key": f"{name}.key"}
        own["--port 9094"] = f"--port {free_port()}"
        return self.start(*manual.commands(manual.replaced(command, own)))

    def result(self):
        record = self.folder / "run/run.json"
        wait_until(lambda: record.exists() and '"running"' not in record.read_text())
        assert json.loads(record.read_text())["error"] is None
        return result(self.folder / "run")

    def spent(self, name):
        with sqlite3.connect(self.folder / f"{name}.sqlite") as file:
            return [epsilon for (epsilon,) in file.execute("SELECT epsilon FROM spent")]


@pytest.fixture
def deployment(start, blobs, tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl for the certificate")
    return Deployment(start, tmp_path, blobs)


def test_two_nodes_train_on_their_own_data(deployment):
    shares = {"a": slice(0, 50), "b": slice(50, 120)}
    for name, share in shares.items():
        deployment.start_node(deployment.node, name, share)
    run = deployment.run.replace("model=mlp rounds=10", "model=linear k=32 rounds=1")
    assert deployment.start(*manual.commands(run)).wait() == 0
    found = deployment.result()
    assert (found["reports"], found["private_noise"]) == (120, "system")
    assert found["accuracy"] > 0.6
    assert (deployment.spent("a"), deployment.spent("b")) == ([10] * 50, [10] * 70)


def test_three_nodes_aggregate_securely_while_one_is_killed_and_comes_back(deployment, capsys):
    _, keygen, node, run = deployment.blocks("secure.md")
    shares = {"a": slice(0, 40), "b": slice(40, 80), "c": slice(80, 120)}
    for name in shares:
        assert main(manual.commands(keygen.replace("node.key", f"{name}.key"))[0][1:]) == 0
    node = node.replace("KEY1,KEY2,KEY3", ",".join(capsys.readouterr().out.split()))
    *_, victim = (deployment.start_node(node, name, share) for name, share in shares.items())
    run = run.replace("model=linear", "model=linear epochs=3 optimizer.lr=1 engine.timeout=300")
    assert deployment.start(*manual.commands(run)).wait() == 0
    wait_until((deployment.folder / "run/checkpoint.safetensors").exists)
    kill(victim)
    deployment.start_node(node, "c", shares["c"])
    found = deployment.result()
    assert [int(row["reports"]) for row in rows(deployment.folder / "run")] == [0, 120, 120]
    assert (found["lost_rounds"], found["nodes"], found["trust"]) == (1, 3, "secure")
    assert found["accuracy"] > 0.9
    assert deployment.spent("a") == pytest.approx([8] * 40, rel=1e-4)
