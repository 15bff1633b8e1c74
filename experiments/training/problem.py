"""The data, the task and the model that the settings name."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import FunctionType
from typing import Any, get_args

import torch
from torch import nn

from fedsim import data
from fedsim.checks import one_of
from fedsim.data.arrays.npz import read_archive
from fedsim.data.labels import QuantityError
from fedsim.data.labels.vocabulary import numbering
from fedsim.data.schema import Schema, Targets
from fedsim.data.users.partitions import some_users
from fedsim.errors import InputError
from fedsim.experiments.building import build_target, resolve_target
from fedsim.experiments.runs import fingerprints
from fedsim.experiments.runs.checkpoint import Checkpoint
from fedsim.experiments.runs.folder import RESULT, require_same_objects, require_same_users
from fedsim.experiments.settings import PythonObjects, TrainConfig
from fedsim.experiments.training.scoring import configure
from fedsim.models import catalogue, hf, inputs, weights
from fedsim.models.checks import check_model, probe
from fedsim.models.reach import check_copy
from fedsim.models.state import seeded
from fedsim.randomness import derive_int
from fedsim.tasks import TASKS, Task
from fedsim.tasks.own import OwnTask

_DIGEST_ROWS = 1024


@dataclass(frozen=True)
class Problem:
    """`dataset` holds what the model sees. `raw` describes the inputs before `preparation`."""

    dataset: data.Dataset
    raw: Schema
    preparation: inputs.Preparation
    task: Task
    model: nn.Module
    object_names: dict[str, str]  # of the caller's own, for the result
    public_examples: int  # in the test set, or held out; some may shape features, and not be scored


def load_problem(
    config: TrainConfig,
    objects: PythonObjects,
    seed: int,
    *,
    train: bool = True,
    folder: Path | None = None,
) -> Problem:
    """With `data.validation`, the held-out examples take the place of the test set.

    The users and the caller's objects must be those of any run in `folder`.
    """
    marks = {  # before any of them is called. A model's weights have a digest of their own.
        name: fingerprints.fingerprint(value, value.parameters() if name == "model" else ())
        for name, value in objects.code.items()
        if folder
    }
    targets = targets_of(config.task, objects)
    node = config.model if objects.model is None else {**config.model, **hf.node_for(objects.model)}
    preparation = inputs.Preparation(node, config.encoder, config.data, targets, config.device)
    own = objects.model is not None or bool(node.get("_target_"))

    def numbered(classes: int) -> Problem:
        """An own model with an output for each number keeps even labels that are far apart."""
        stated = replace(config, data=replace(config.data, classes=classes))
        return load_problem(stated, objects, seed, train=train, folder=folder)

    try:
        dataset = data.read(
            preparation.source,
            targets,
            train=objects.train,
            test=objects.test,
            user_ids=objects.user_ids,
            need_train=train or bool(config.data.validation),
            for_encoder=preparation.for_encoder,
        )
    except QuantityError as error:
        if own and config.data.classes is None and (classes := numbering(error.labels)):
            with suppress(InputError):
                return numbered(classes)
        raise
    raw = dataset.schema
    brought = objects.train is not None or objects.user_ids is not None
    digests = {"data set": _digest(dataset)} if folder and brought else {}
    unfinished = folder and train and not brought and not (folder / RESULT).exists()
    users = _digest(dataset) if unfinished else None
    dataset = data.hold_out(preparation.apply(dataset), config.data.validation)
    public, dataset = len(dataset.y_test), preparation.fit(dataset)
    if config.max_users is not None and train:
        dataset = some_users(dataset, config.max_users, seed)
    task = build_task(config.task, dataset.schema, objects, lambda t: configure(t, config, dataset))
    model = build_model(config.model, dataset, task, objects, seed)
    classes = numbering(raw.labels) if own and targets == "classes" and raw.reading > 1 else None
    if classes and classes > raw.outputs and config.data.classes is None:
        width = math.prod(check_model(model, dataset.x_test, dataset.y_test, task))
        if not raw.outputs <= width < classes:
            return numbered(classes)
    if folder and users:
        require_same_users(folder, users)
    if folder:
        named = [name for name in ("task", "loss") if _is_library_function(getattr(objects, name))]
        require_same_objects(folder, digests | _digests(model, objects), marks, ["model", *named])
    names = {
        name: fingerprints.public_name(value, marks[name])
        if folder
        else fingerprints.name_of(value)
        for name, value in objects.code.items()
    }
    return Problem(dataset, raw, preparation, task, model, names, public)


def _is_library_function(value: Any) -> bool:
    plain = isinstance(value, FunctionType) and not value.__closure__
    return plain and fingerprints.is_installed(value)


def _named_task(node: Mapping[str, Any]) -> type[Task]:
    if extra := node.keys() - {"name", "_target_"}:
        raise InputError(f"task={node.get('name')} does not take {sorted(extra)}. Remove it.")
    return TASKS[one_of("task", node.get("name", "classification"), TASKS)]


def targets_of(node: Mapping[str, Any], objects: PythonObjects) -> Targets:
    """The form in which the task wants the labels."""
    own = objects.task or (node.get("_target_") and resolve_target("task", node["_target_"]))
    if not own:
        return "raw" if objects.raw_labels else _named_task(node).targets
    targets: Any = one_of("task's targets", getattr(own, "targets", "classes"), get_args(Targets))
    return targets


def build_task(
    node: Mapping[str, Any],
    schema: Schema,
    objects: PythonObjects,
    set_up: Callable[[Task | None], None] = lambda task: None,
) -> Task:
    """An own task keeps the metrics of the built-in one that has the same targets.

    `set_up` gets the built-in task, or None if there is none.
    """
    targets, own = targets_of(node, objects), objects.task
    if own is None and node.get("_target_"):
        offered = {"outputs": schema.outputs, "classes": schema.outputs}
        own = build_target("task", node, offered)
    base = next((kind(schema) for kind in TASKS.values() if kind.targets == targets), None)
    if own is None and objects.loss is None and objects.metrics is None:
        set_up(named := _named_task(node)(schema))
        return named
    set_up(base)
    loss = getattr(own, "loss", None) if objects.loss is None else objects.loss
    if own is not None and loss is None:
        raise InputError(f"{type(own).__name__} is no task: it lacks a method loss(scores, y).")
    metrics = getattr(own, "metrics", None) if objects.metrics is None else objects.metrics
    task = OwnTask(schema, base, loss, metrics)
    task.objective = getattr(own, "objective", task.objective)
    return task


def build_model(
    node: Mapping[str, Any], dataset: data.Dataset, task: Task, objects: PythonObjects, seed: int
) -> nn.Module:
    """A checked model. Lazy layers draw their weights in the check, so that is seeded too."""

    def check(model: nn.Module) -> None:
        check_model(model, dataset.x_test, dataset.y_test, task)
        if objects.model is not None or node.get("_target_"):
            copy = weights.twin(model) if objects.model is None else model
            original = model if objects.model is None else objects.model
            check_copy(copy, original, probe(dataset.x_test, task, 2))

    return create_model(node, dataset.schema, objects, seed, check)


def create_model(
    node: Mapping[str, Any],
    schema: Schema,
    objects: PythonObjects,
    seed: int,
    then: Callable[[nn.Module], None] = lambda model: None,
) -> nn.Module:
    """A copy of the caller's model, or one for inputs like the schema's, drawn from `seed`."""
    offered = {
        "input_shape": tuple(schema.shape),
        "classes": schema.outputs,
        "outputs": schema.outputs,
        "tokens": schema.tokens,
    }
    with seeded(derive_int("weights", seed), torch.device("cpu")):
        if objects.model is not None:
            model = hf.adapt(weights.twin(objects.model, share=False).cpu())
        elif node.get("_target_"):
            model = hf.adapt(build_target("model", node, offered))
        else:
            model = catalogue.build(node, schema)
        then(model)
    return model


def with_stored_classes(config: TrainConfig, stored: Checkpoint | None) -> TrainConfig:
    """Runs with checkpoints of format 1 took their classes from the training labels too."""
    source = config.data
    if stored is None or source.classes is not None:
        return config
    classes = stored.classes
    if stored.deployed is None and source.path:
        classes = data.load(source.name, path=source.path, need_train=False).classes
        with suppress(InputError):  # a deployed server has no training labels
            labels = read_archive(Path(source.path), {"train": True}, "y")["y_train"]
            classes = max(classes, int(labels.max()) + 1)
    return replace(config, data=replace(source, classes=classes))


def _digest(dataset: data.Dataset) -> str:
    total = hashlib.sha256(repr(dataset.schema.labels).encode())
    for name in ("x_train", "y_train", "user_train", "text_train", "x_test", "y_test", "text_test"):
        rows = getattr(dataset, name)
        for start in range(0, 0 if rows is None else len(rows), _DIGEST_ROWS):
            part = rows[start : start + _DIGEST_ROWS]
            total.update(repr(part.tolist()).encode() if part.dtype == object else part.tobytes())
    return total.hexdigest()


def _digests(model: nn.Module, objects: PythonObjects) -> dict[str, str]:
    found = {}
    if objects.model is not None:
        layers = re.sub(r" at 0x\w+", "", repr(model))
        shapes = [(n, tuple(v.shape), v.requires_grad) for n, v in model.named_parameters()]
        found["model"] = hashlib.sha256(repr([layers, shapes]).encode()).hexdigest()
        # A lazy layer's weights are drawn from the run's seed, and are not the caller's.
        lazy = {name for name, v in objects.model.named_parameters() if nn.parameter.is_lazy(v)}
        theirs = {name: value for name, value in model.state_dict().items() if name not in lazy}
        found["set of initial weights"] = weights.digest(theirs)
    for name, value in (("task", objects.task), ("loss", objects.loss)):
        if value is not None:
            found[name] = fingerprints.name_of(value)
    return found


def checked_device(name: str) -> str:
    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(f"device={name} cannot be used: {cause}. Try device=cpu.") from error
    return name
