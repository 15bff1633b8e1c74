"""The Ray engine for real, on a loopback cluster that these tests start."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file
from torch import nn

import fedsim
from fedsim.errors import FedsimError
from fedsim.experiments.engines.ray_cluster import ray_session
from tests import manual
from tests.running import run_job, same_model

_HEAD = """
import sys
from fedsim.experiments.engines.ray_cluster import ray_session
with ray_session(None, num_cpus=2) as address:
    print(address, flush=True)
    sys.stdin.read()
"""
_FRAGILE = """
import os, torch, ray
def make(fate):
    if ray.is_initialized() and ray.get_runtime_context().get_actor_id():
        os._exit(1) if fate == "die" else __import__("only_on_the_driver")
    return torch.nn.Sequential(torch.nn.Linear(20, 3))
"""


@pytest.fixture(scope="module")
def cluster():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # Ray's workers would give way to the other tests' processes, and take minutes to start.
    pipes["env"] = os.environ | {"RAY_worker_niceness": "0"}
    with subprocess.Popen([sys.executable, "-c", _HEAD], **pipes) as head:
        address = head.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        yield ["engine=ray", f"engine.address={address}"]


def test_ray_gives_the_local_engines_model(small, cluster, tmp_path):
    small = [*small, "class_weight=balanced", "max_users=100"]
    run_job("train", [*small, *cluster, "nodes=3", "engine.cpus=2"], tmp_path / "ray")
    run_job("train", small, tmp_path / "local")
    found, expected = (
        load_file(tmp_path / name / "model.safetensors") for name in ("ray", "local")
    )
    np.testing.assert_allclose(found["1.weight"], expected["1.weight"], atol=1e-6)
    assert np.abs(expected["1.weight"]).max() > 0.1


def test_the_manuals_commands_run(cluster, reader, monkeypatch):
    address = cluster[1].partition("=")[2]
    monkeypatch.setenv("RAY_ADDRESS", address)
    (_, _, commands), *_ = manual.blocks("deployment.md")
    one_worker = "engine=ray engine.cpus=2"  # each takes seconds to start
    manual.run_shell(manual.replaced(commands, {"HEAD:6379": address, "engine=ray": one_worker}))


def test_a_callers_model_data_and_loss_reach_the_workers(blobs, cluster):
    arrays, engine = np.load(blobs), {"name": "ray", "address": cluster[1].partition("=")[2]}
    model = nn.Sequential(nn.Linear(20, 20).requires_grad_(False), nn.Linear(20, 3))
    keys = {part: (arrays[f"x_{part}"], arrays[f"y_{part}"]) for part in ("train", "test")}
    keys |= {"loss": lambda scores, y: -scores.gather(1, y[:, None]), "k": 16, "rounds": 2}
    before = dict(os.environ), signal.getsignal(signal.SIGTERM), sys.excepthook
    found = fedsim.train(model, **keys, engine=engine).model[1].weight
    assert (dict(os.environ), signal.getsignal(signal.SIGTERM), sys.excepthook) == before
    torch.testing.assert_close(found, fedsim.train(model, **keys).model[1].weight)
    assert not torch.allclose(found, model[1].weight)


def test_users_state_and_nodes_keys_last_on_ray(small, cluster, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(manual.ROOT / "examples")
    keys = [*small, "update=scaffold.update", "step=scaffold.step", "local.steps=2"]
    keys += ["trust=secure", "nodes=3", "total_epsilon=8"]
    run_job("train", [*keys, *cluster, "engine.cpus=1"], tmp_path / "ray")
    run_job("train", keys, tmp_path / "local")
    assert same_model(tmp_path / "ray", tmp_path / "local")


@pytest.mark.parametrize(("fate", "message"), [("die", "died"), ("import", "only_on_the_driver")])
def test_a_workers_failure_ends_in_a_message(small, cluster, tmp_path, monkeypatch, fate, message):
    (tmp_path / "fragile.py").write_text(_FRAGILE)
    monkeypatch.syspath_prepend(tmp_path)
    overrides = [*small, *cluster, "model._target_=fragile.make", f"+model.fate={fate}"]
    with pytest.raises(FedsimError, match=message):
        run_job("train", overrides, tmp_path / "run")
    assert json.loads((tmp_path / "run/run.json").read_text())["status"] == "failed"


def test_an_impossible_request_is_refused(small, cluster, tmp_path):
    with pytest.raises(FedsimError, match="No Ray host has 64 CPUs"):
        run_job("train", [*small, *cluster, "engine.cpus=64"], tmp_path)


def test_rays_word_for_a_new_cluster_gets_the_same_guards(monkeypatch):
    seen = {}

    def init(address, **options):
        seen.update(options, quiet=(Path.home() / "ray_bootstrap_config.yaml").exists())
        raise RuntimeError("only looking")

    monkeypatch.setitem(
        sys.modules, "ray", mock.Mock(init=init, is_initialized=bool, __spec__=object())
    )
    with pytest.raises(FedsimError, match="only looking"), ray_session("local"):
        pass
    assert (seen["include_dashboard"], seen["quiet"]) == (False, True)


@pytest.mark.parametrize("variable", [None, "1"])
def test_our_cluster_is_on_loopback_though_ray_was_imported_first(monkeypatch, variable):
    """No cluster starts, and Ray's search for the machine's address is a stand-in."""
    import ray
    from ray._private import ray_constants, services

    def init(*_, **__):
        raise RuntimeError(f"at {services.get_node_ip_address()}")

    if variable:
        monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", variable)
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)  # as `import ray` leaves it
    monkeypatch.setattr(services, "node_ip_address_from_perspective", lambda _: "the network's")
    monkeypatch.setattr(ray, "init", init)
    with pytest.raises(FedsimError, match=r"at (127\.0\.0\.1|::1)"), ray_session(None):
        pass
    assert ray_constants.ENABLE_RAY_CLUSTER


@pytest.mark.parametrize("where", ["engine.address", "RAY_ADDRESS"])
def test_ray_client_is_refused_before_any_data_is_read(small, tmp_path, monkeypatch, where):
    monkeypatch.setattr("fedsim.data.read", lambda *_, **__: pytest.fail("read the data"))
    address, keys = "ray://127.0.0.1:10001", [*small, "engine=ray"]
    if where == "RAY_ADDRESS":
        monkeypatch.setenv(where, address)
    else:
        keys.append(f"{where}='{address}'")
    with pytest.raises(FedsimError, match=f"{where}=ray://.*HEAD:6379"):
        run_job("train", keys, tmp_path)


def test_a_dead_address_is_refused():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        session = ray_session(f"127.0.0.1:{ours.getsockname()[1]}")
        with pytest.raises(FedsimError, match="No Ray cluster answers"), session:
            pass
