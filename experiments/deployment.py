"""The apps that `flwr run` loads: a server with a test set, and nodes with their own data."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from fedsim import data, protocol
from fedsim.checks import whole
from fedsim.clients import LocalTrainer, LocalTraining, PrivateClient
from fedsim.clients.app import RefusedError, discreet, roster
from fedsim.clients.policy import NodePolicy
from fedsim.errors import InputError, unknown
from fedsim.experiments import building
from fedsim.experiments.console import log_to_terminal
from fedsim.experiments.launching import jobs
from fedsim.experiments.launching.composing import compose_settings, resolved
from fedsim.experiments.settings import BUILT_IN, TrainConfig
from fedsim.experiments.training import outcome, task
from fedsim.experiments.training.server import Server, starting_position
from fedsim.protocol import Refusal

__all__ = ["client_app", "server_app"]

server_app, client_app = ServerApp(), ClientApp()

_MESSAGE_BYTES = 2**28  # large, since every message starts a process on its node
_NODE_KEYS = (*NodePolicy.KEYS, "data", "classes", "model", "device", "partition-id")


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:
    log_to_terminal()
    overrides = ["seed=null", *shlex.split(str(context.run_config["overrides"]))]
    composed = compose_settings("train", overrides)
    folder = Path(str(context.run_config["out"]) or f"outputs/flower/{context.run_id}")

    def run(config: TrainConfig, folder: Path) -> dict[str, Any]:
        instructions = _instructions(config)
        position, dataset = starting_position(config, folder), task.load_data(config, train=False)
        server = Server(
            config, dataset, folder, position, repeatable=False, message_bytes=_MESSAGE_BYTES
        )
        server.train(grid, instructions)
        return outcome.conclude(server, None)

    jobs.execute("train", resolved("train", composed), folder.expanduser(), composed.hydra, run=run)


def _instructions(config: TrainConfig) -> ConfigRecord:
    """What nodes are told beside the model's weights. It names no code."""
    task.check_early(config)
    if config.shortcut or config.mechanism.get("_target_") != BUILT_IN:
        raise InputError("Deployed nodes run built-in mechanisms only, without the shortcut.")
    if config.users is not None or config.engine.name != "local":
        raise InputError("Deployed nodes have their own users. Leave out users and engine.")
    mechanism = building.mechanism_arguments(config)
    mechanism.pop("shortcut", None)
    model = None if config.model.get("_target_") else config.model
    content = {"mechanism": mechanism, "model": model, "local": asdict(config.local)}
    return ConfigRecord({"task": json.dumps(content)})


def _own_users(node: Mapping[str, Any]) -> tuple[data.Dataset, data.Partition]:
    for key in node.keys() - {*_NODE_KEYS, "num-partitions"}:
        raise unknown("node config key", key, _NODE_KEYS)
    if "data" not in node or "classes" not in node:
        raise InputError("Add data (an .npz file) and classes to this node's --node-config.")
    dataset = data.load("npz", path=str(node["data"]), need_test=False)
    # The operator states the classes: whether users' labels fit a server's number would leak.
    whole("classes", node["classes"], int(dataset.y_train.max()) + 1)
    return dataset, data.partition(dataset)


@client_app.query(protocol.ACTION)
@discreet
def _count(message: Message, context: Context) -> Message:
    NodePolicy.from_config(context.node_config)
    return roster(message, context, _own_users(context.node_config)[1].users)


@client_app.train(protocol.ACTION)
@discreet
def _report(message: Message, context: Context) -> Message:
    node = context.node_config
    policy, (dataset, users) = NodePolicy.from_config(node), _own_users(node)
    asked = json.loads(str(protocol.record(message.content, protocol.CONFIG, ConfigRecord)["task"]))
    model = {"_target_": node["model"]} if "model" in node else asked["model"]
    if "model" not in node and (not model or model.get("_target_")):
        raise RefusedError(
            Refusal.NOT_ALLOWED, "The server's model is not built in. Name it in --node-config."
        )
    x = task.inputs_for(model, dataset.x_train)
    trainer = LocalTrainer(
        task.build_model(model, x, int(node["classes"]), 0),
        x,
        dataset.y_train,
        users=users,
        local=LocalTraining(**asked["local"]),
        device=task.checked_device(str(node.get("device", "cpu"))),
    )
    client = PrivateClient(trainer, policy.mechanism(asked["mechanism"], trainer.dim))
    return client.reply(message, policy.spend(client.asked(message), users.users, client.mechanism))
