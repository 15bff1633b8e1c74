"""The data and the model that a training config names."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from numpy import ndarray
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import nn

from fedsim import data
from fedsim.checks import real, whole
from fedsim.clients import LocalTraining
from fedsim.data.schema import Schema
from fedsim.errors import InputError, unknown
from fedsim.experiments.building import build_target
from fedsim.experiments.settings import PartitionConfig, TrainConfig
from fedsim.limits import MAX_COHORT, MAX_DIM, require_memory
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON
from fedsim.models.checks import check_model
from fedsim.models.networks import NETWORKS
from fedsim.randomness import derive_int
from fedsim.strategies import ServerOptimizer
from fedsim.tasks import Classification

_COPIES = 16  # of the weights: both sides' models, messages, optimiser state and sums

log = logging.getLogger(__name__)


def check_early(config: TrainConfig) -> None:
    """What can be refused before data is downloaded or features are computed."""
    whole("epochs", config.epochs, 1, 10**5)
    whole("nodes", config.nodes, 1, 10**4)
    whole("cohort", config.cohort, 1, MAX_COHORT)
    real("epsilon", config.epsilon, MIN_EPSILON, MAX_EPSILON)
    real("delta", config.delta, 0, 0.5)
    real("clip", config.clip, 1e-30, 1e30)
    real("data.validation", config.data.validation, 0, 0.99)
    if config.rounds is not None:
        whole("rounds", config.rounds, 1)
    for key, scheme in (("alpha", "dirichlet"), ("shards", "shards")):
        changed = getattr(config.partition, key) != getattr(PartitionConfig, key)
        if changed and config.partition.name != scheme:
            log.warning("partition.%s has no effect without partition=%s.", key, scheme)
    ServerOptimizer(nn.Linear(1, 1), **asdict(config.optimizer), rounds=1)
    LocalTraining(**asdict(config.local))
    checked_device(config.device)


def inputs_for(model: Mapping[str, Any], x: ndarray) -> ndarray:
    """What the trained network sees of `x`: the examples, or their fixed features."""
    if model.get("name") != "scatter_linear" or model.get("_target_") or not len(x):
        return x
    from fedsim.models.features import scattering_features

    cache = data.cache_folder() / "features"
    return scattering_features(x, cache=cache, **model.get("features") or {})


def load_data(config: TrainConfig, *, train: bool = True) -> data.Dataset:
    """With `data.validation`, the held-out examples take the place of the test set."""
    source, train = config.data, train or bool(config.data.validation)
    dataset = data.load(source.name, root=source.root, path=source.path, need_train=train)
    if train:
        dataset = replace(dataset, x_train=inputs_for(config.model, dataset.x_train))
    if config.data.validation:
        return data.hold_out(dataset, config.data.validation)
    return replace(dataset, x_test=inputs_for(config.model, dataset.x_test))


def build_model(node: Mapping[str, Any], x: ndarray, classes: int, seed: int) -> nn.Module:
    """A checked model for inputs like `x`, initialised from `seed`."""
    offered = {"input_shape": tuple(x.shape[1:]), "classes": classes}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_int("weights", seed))
        if node.get("_target_"):
            model = build_target("model", node, offered)
        else:
            model = _built_in(node, offered)
        check_model(model, x, x, Classification(Schema("", [], classes)))
    return model


def _built_in(node: Mapping[str, Any], offered: dict[str, Any]) -> nn.Module:
    if (name := node.get("name", "")) not in NETWORKS:
        raise unknown("model", name, NETWORKS)
    options = {key: node[key] for key in node if key not in ("name", "_target_", "features")}
    try:
        with torch.device("meta"):
            size = sum(value.numel() for value in NETWORKS[name](**offered, **options).parameters())
    except TypeError as error:
        raise InputError(f"model={name} does not take {options}. Remove it.") from error
    if size > MAX_DIM:
        raise InputError(f"The model has {size:,} parameters; the limit is {MAX_DIM:,}. Shrink it.")
    require_memory(4 * _COPIES * size, f"A model of {size:,} parameters", "Use a smaller one.")
    return NETWORKS[name](**offered, **options)


def load_weights(model: nn.Module, path: str) -> None:
    file = Path(path) / "model.safetensors" if Path(path).is_dir() else Path(path)
    try:
        weights = load_file(file)
        model.load_state_dict(weights)
    except (OSError, SafetensorError) as error:
        raise InputError(
            f"init={file} cannot be read as safetensors ({error}). Give a run's "
            "model.safetensors; pickled .pt files are never loaded."
        ) from error
    except RuntimeError as error:
        problem = " ".join(str(error).split()[:40])
        raise InputError(f"init={file} does not fit this model: {problem} ...") from error
    if not all(value.isfinite().all() for _, value in model.named_parameters()):
        raise InputError(f"init={file} holds NaN or infinity. Start from other weights.")


def checked_device(name: str) -> str:
    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(f"device={name} cannot be used: {cause}. Try device=cpu.") from error
    return name
