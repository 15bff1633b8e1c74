"""A deployed node: it reads its own users' data, and does what its operator allows."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp

from fedsim import data, protocol
from fedsim.checks import one_of, real
from fedsim.clients import LocalTrainer, NodePolicy, PrivateClient, kept
from fedsim.clients.algorithm import OwnUpdate
from fedsim.clients.app import discreet, roster, serve
from fedsim.data.source import CsvOptions
from fedsim.errors import InputError
from fedsim.experiments.building import resolve_target
from fedsim.experiments.settings import PythonObjects
from fedsim.experiments.training.problem import build_model, build_task, checked_device, targets_of
from fedsim.files import parse_json
from fedsim.models import catalogue, inputs
from fedsim.models.checks import dimension, layout
from fedsim.privacy.node_ledger import NodeLedger
from fedsim.protocol import RefusedError
from fedsim.randomness import derive
from fedsim.tasks import TASKS, Classification, Task

client_app = ClientApp()

Node = Mapping[str, Any]  # the --node-config

_DATA_KEYS = {f.name for f in fields(data.Source)} - {
    "name",
    "root",
    "path",
    "validation",
    "csv",
    "subgroup",
}
_CSV_KEYS = {f"csv-{field.name}": field.name for field in fields(CsvOptions)}
_KEYS = (
    *NodePolicy.config_keys(), *sorted(_DATA_KEYS), *_CSV_KEYS, "data", "kind", "task", "model",
    "update", "pretrained", "device", "partition-id", "num-partitions",
)  # fmt: skip
_NO_OBJECTS = PythonObjects()


def vocabulary(schema: data.Schema) -> dict[str, str]:
    """Digests by which both sides see that they read data alike."""
    # Nodes of every release compare the labels, so those that cannot standardise refuse.
    scaled = [schema.details["deviation"]] if "deviation" in schema.details else []
    labels = [schema.labels, schema.offset, schema.scale, *scaled]
    parts = {"labels": labels, "details": schema.details, "pixels": [schema.mean, schema.deviation]}
    digests = {
        key: derive(key, json.dumps(part, sort_keys=True)).hex() for key, part in parts.items()
    }
    return {"kind": schema.kind, **digests}


def _source(node: Node) -> data.Source:
    for key in node:
        one_of("node config key", key, _KEYS)
    if "data" not in node:
        raise InputError("Add data, the path of this node's examples, to its --node-config.")
    keys = {key: node[key] for key in _DATA_KEYS & node.keys()}
    for key in {"classes", "label", "columns"} & keys.keys():  # Flower's config has no lists
        if "," in str(keys[key]):
            keys[key] = [part.strip() for part in keys[key].split(",")]
    csv = CsvOptions(**{name: node[key] for key, name in _CSV_KEYS.items() if key in node})
    path = str(Path(str(node["data"])).expanduser())
    return data.Source(str(node.get("kind", "npz")), path=path, csv=csv, **keys)


def _task(node: Node) -> dict[str, str]:
    name = str(node.get("task", "next_token" if node.get("kind") == "text" else "classification"))
    return (
        {"name": name, "_target_": name} if "." in name else {"name": one_of("task", name, TASKS)}
    )


def _read(node: Node, source: data.Source, for_encoder: bool) -> data.Dataset:
    """A server asks for users by their place, so no place may follow from a text or a label."""
    dataset = data.read(
        source, targets_of(_task(node), _NO_OBJECTS), node=True, for_encoder=for_encoder
    )
    # Ledgers and checkpoints of format 1 count the rows of an npz file as they stand.
    if source.user or source.name == "npz":
        return dataset
    ledger = NodeLedger(NodePolicy.from_config(node).ledger, dataset.identities().tolist())
    return dataset.reordered(ledger.secret_order())


def _edition(source: data.Source) -> str:
    """Changes whenever the file is written, as when identical rows trade places."""
    status = Path(str(source.path)).stat()
    return f"{status.st_ino} {status.st_mtime_ns}"


@client_app.query(protocol.ACTION)
@discreet
def _count(message: Message, context: Context) -> Message:
    node = context.node_config
    policy = NodePolicy.from_config(node)
    ids = _read(node, _source(node), "pretrained" in node).identities().tolist()
    return roster(message, context, len(ids), NodeLedger(policy.ledger, ids).name, policy=policy)


@client_app.train(protocol.ACTION)
@discreet
def _report(message: Message, context: Context) -> Message:
    node = context.node_config
    policy, source, task_node = NodePolicy.from_config(node), _source(node), _task(node)
    device = checked_device(str(node.get("device", "cpu")))
    with _the_servers_fault():
        told = protocol.record(message.content, protocol.CONFIG, ConfigRecord)
        asked = parse_json(str(told["task"]))
        if (hook := asked["local"].pop("update", None)) not in (None, node.get("update")):
            raise RefusedError(f"The server asks for {hook!r}. Name it as this node's update.")
        weights = asked["local"].pop("class_weights", None)
        local, model_node = policy.local(asked["local"]), _allowed_model(node, asked)
        policy.allow_description(asked["mechanism"])
        if asked.get("task", task_node["name"]) != task_node["name"]:
            raise RefusedError(f"The server's task is {asked['task']!r}. Set this node's task.")
        if asked.get("standardize"):
            source = replace(source, standardize=True)
        targets = targets_of(task_node, _NO_OBJECTS)
        # The server chooses the commit of what the operator has named, and never the name.
        pinned = {k: v for k, v in asked.get("pretrained", {}).items() if k != "name"}
        source = replace(source, revision=source.revision or asked.get("tokenizer revision"))
        preparation = inputs.Preparation(
            model_node, asked.get("encoder"), source, targets, device, pinned
        )
        model_node = preparation.pin(model_node)
        if preparation.source.tokenizer != source.tokenizer:
            raise RefusedError(f"Set this node's tokenizer to {preparation.source.tokenizer!r}.")

    edition = _edition(source)  # before the file is read, so that no change goes unnoticed
    dataset = _read(node, preparation.source, preparation.for_encoder)
    ids = dataset.identities().tolist()
    with _the_servers_fault():
        _require_same_vocabulary(node, asked.get("vocabulary"), dataset.schema)
        public = _public(preparation, dataset, context, str(told["task"]))
        if chosen := catalogue.server_may_choose(model_node):
            policy.allow_model(catalogue.parameters(model_node, public.schema), 0)
        task = build_task(task_node, public.schema, _NO_OBJECTS, partial(_weigh, weights))
        model = build_model(model_node, public, task, _NO_OBJECTS, 0)
        if chosen:
            policy.allow_model(0, sum(not any(layer.children()) for layer in model.modules()))
        size = dimension(model)
        update = OwnUpdate(resolve_target("update", hook), size, local) if hook else None
        sizes = (update.size, None) if update else (size, layout(model))
        mechanism = policy.mechanism(asked["mechanism"], *sizes)
    plain_text = source.name == "text" and dataset.user_train is None
    ledger = NodeLedger(policy.ledger, ids, edition=edition, shifting=plain_text)

    def client() -> PrivateClient:
        trainer = LocalTrainer(
            model,
            preparation.prepared(dataset.schema, dataset.x_train, dataset.text_train, keep=True),
            dataset.y_train,
            users=dataset.user_train,
            local=local,
            device=device,
            task=task,
            unusable=dataset.unusable,
        )
        return PrivateClient(trainer, mechanism, user_ids=ids, update=update)

    return serve(message, context, model, mechanism, len(ids), client, (policy, ledger))


def _weigh(weights: Any, task: Task | None) -> None:
    """Take the class weights that the server has from the public set, if it sent any."""
    if weights is None:
        return
    if not isinstance(task, Classification) or len(weights) != task.schema.outputs:
        raise RefusedError("The server's class weights are not for this node's classes.")
    task.class_weights = torch.tensor([real("A class weight", each, 0, 1) for each in weights])


def _public(
    preparation: inputs.Preparation, dataset: data.Dataset, context: Context, task: str
) -> data.Dataset:
    """The test set as the model takes it. A PCA is fitted once for a run's `task`."""
    slot = f"fedsim.fitted.{derive('task', task).hex()}"
    earlier = kept.recall(context, slot)
    public = preparation.fit(preparation.apply(dataset.rows(np.zeros(0, np.int64))), earlier)
    if not earlier and (fitted := preparation.state()[1]):
        kept.keep(context, slot, fitted)
    return public


@contextmanager
def _the_servers_fault() -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise RefusedError(f"The server's request cannot be served: {error}") from error


def _allowed_model(node: Node, asked: Mapping[str, Any]) -> Mapping[str, Any]:
    """The server can make a node run, read or download only what the operator has named."""
    model = {"_target_": node["model"]} if "model" in node else asked["model"]
    if "model" not in node and (not model or catalogue.model_name(model) is None):
        raise RefusedError("The server's model is not built in. Name it in --node-config.")
    wanted = [] if "model" in node or catalogue.server_may_choose(model) else [model.get("name")]
    if not catalogue.server_may_choose({"name": "linear"}, asked.get("encoder")):
        wanted.append(asked["encoder"])
    allowed = [name.strip() for name in str(node.get("pretrained", "")).split(",") if name]
    for name in wanted:
        if name not in allowed:
            raise RefusedError(f"The server asks for {name!r}, which is not in pretrained.")
    return model


def _require_same_vocabulary(node: Node, theirs: Any, schema: data.Schema) -> None:
    ours = vocabulary(schema)
    if theirs is None or theirs["kind"] != ours["kind"]:
        return  # the mechanism's fingerprint still compares the sizes
    keys = ["labels", "pixels", "details"] if "test" in node else ["labels", "pixels"]
    if any(theirs.get(key, ours[key]) != ours[key] for key in keys):
        raise RefusedError(
            "The server has other classes, columns or scales than this node. Give both the same "
            "test file and the same keys for reading it."
        )
