"""Turns overrides into plain settings, and those into typed ones."""

import math
import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra.utils
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from fedsim.data import PATH_KEYS
from fedsim.errors import InputError
from fedsim.experiments.launching.advice import CONFIG_ERRORS, explain
from fedsim.experiments.settings import BUILT_IN, SCHEMAS
from fedsim.files import folder_named

_PATHS = (*(f"data.{key}" for key in PATH_KEYS), "init", "input", "resume")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_TEXTS = ("encoder", "model.name", "data.tokenizer", "data.user", "data.text")
_PRETRAINED_RATES = {True: 3e-3, False: 1e-4}  # Adam's, with LoRA and without
_composing = threading.RLock()

OmegaConf.register_new_resolver(
    "null_if_set", lambda probe, value: value if probe is None else None, replace=True
)
OmegaConf.register_new_resolver("unchosen", lambda value: value, replace=True)


def register(command: str) -> None:
    ConfigStore.instance().store(name=f"{command}_schema", node=SCHEMAS[command])


def instantiate(node: Mapping[str, Any], **extra: Any) -> Any:
    """Build what a node's `_target_` names. Text stays text."""
    return hydra.utils.instantiate(literal(dict(node)), **extra, _convert_="all")


def literal(value: Any) -> Any:
    """`value` with its text kept from OmegaConf, which would expand `${...}` in it."""
    if isinstance(value, dict):
        return {key: literal(child) for key, child in value.items()}
    if isinstance(value, list):
        return list(map(literal, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def quoted(key: str, *values: object) -> str:
    """An override that gives each value as text, whatever characters it has."""
    texts = (QuotedString(literal(str(value)), Quote.single).with_quotes() for value in values)
    return f"{key}={','.join(texts)}"


def with_paths_quoted(argument: str, sweep: bool = False) -> str:
    """Hydra's grammar refuses accents and brackets outside quotes. Paths often have them."""
    key, _, value = argument.partition("=")
    if key not in _PATHS + _FOLDERS + _TEXTS:
        return argument
    # A folder that exists under such a name is meant, and no interpolation.
    if (braced := re.match(r".*\$\{[^/]*", value)) and os.path.lexists(braced[0]):
        return quoted(key, value)
    try:
        parsed = OverridesParser.create().parse_override(argument)
        if sweep or parsed.value() is None or value[:1] in "'\"" or "${" in value:
            return argument
    except HydraException:
        pass
    return quoted(key, *(value.split(",") if sweep and key not in _FOLDERS else [value]))


def compose_settings(command: str, overrides: list[str]) -> DictConfig:
    """The command's config with `overrides`, and with Hydra's own node.

    Hydra's `compose` would need its global instance, which the caller's own app may hold.
    """
    try:
        with _composing, _schema_lent(command):
            setup_globals()
            loader = ConfigLoaderImpl(create_config_search_path("pkg://fedsim.conf"))
            given = [f"hydra.job.name={command}", *map(with_paths_quoted, overrides)]
            return loader.load_configuration(command, given, RunMode.RUN, from_shell=False)
    except CONFIG_ERRORS as error:
        raise explain(command, error) from error


@contextmanager
def _schema_lent(command: str) -> Iterator[None]:
    """The caller's own app may have stored a schema under the same name."""
    store, name = ConfigStore.instance().repo, f"{command}_schema.yaml"
    before = store.get(name)
    register(command)
    try:
        yield
    finally:
        if before is not None:
            store[name] = before


def resolved(command: str, config: DictConfig, hydra_node: Any) -> dict[str, Any]:
    """Plain settings with absolute paths, which mean the same from any folder."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        settings: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    except CONFIG_ERRORS as error:
        raise explain(command, error) from error
    _require_finite(settings, "")
    _settle_model(settings, hydra_node)
    for node in (settings.get("model", {}), settings.get("task", {}), settings["mechanism"]):
        if node.get("_target_") not in (None, BUILT_IN):
            node["name"] = node["_target_"]  # or it would go by the default's name
    pretrained = ["encoder"] * (settings.get("encoder") != "scattering") + ["data.tokenizer"]
    pretrained += ["model.name"] * (settings.get("model", {}).get("kind") == "hf")
    for key in (*_PATHS, *pretrained):
        group, _, name = key.rpartition(".")
        node = settings.get(group, {}) if group else settings
        if node.get(name) is not None and (key in _PATHS or folder_named(node[name])):
            node[name] = str(Path(node[name]).expanduser().absolute())
    return settings


def _settle_model(settings: dict[str, Any], hydra_node: Any) -> None:
    """Defaults that follow from another key, which a YAML file cannot say."""
    model, choices = settings.get("model", {}), hydra_node.runtime.choices
    features = {key: value for key, value in model.items() if key == "features"}
    named = {override.lstrip("+").partition("=")[0] for override in hydra_node.overrides.task}

    def left_to_the_data(group: str, key: str) -> bool:
        if named & {group, f"{group}.{key}"}:
            return False
        if "experiment" not in named:
            return True
        plain = compose_settings("train", [f"data={choices.data}"] * ("data" in named))
        return plain.hydra.runtime.choices[group] == choices[group] and (
            plain[group].get(key) == settings[group].get(key)
        )

    # The data's own rate is for a small model from scratch, and would wreck a pretrained one.
    if model.get("kind") and left_to_the_data("optimizer", "lr"):
        rate = _PRETRAINED_RATES[bool(model.get("lora"))]
        settings["optimizer"] |= {"name": "adam", "lr": rate}
    if "own" in model and not model.get("_target_"):  # a module from Python
        settings["model"] = {"own": model["own"], **features}
    elif settings.get("encoder") and left_to_the_data("model", "_target_"):
        settings["model"] = {"name": "linear", "_target_": None, **features}


def _require_finite(value: Any, key: str) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be a finite number, not {value}.")
    for name, child in value.items() if isinstance(value, dict) else ():
        _require_finite(child, f"{key}.{name}".lstrip("."))


def typed(command: str, settings: dict[str, Any]) -> Any:
    """`settings` as the command's dataclass. Keys that they lack take their defaults."""
    try:
        defaults = OmegaConf.structured(SCHEMAS[command])
        return OmegaConf.to_object(OmegaConf.merge(defaults, literal(settings)))
    except CONFIG_ERRORS as error:
        raise explain(command, error) from error
