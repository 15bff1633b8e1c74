"""Turns overrides into typed settings."""

import difflib
import importlib
import math
import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fedsim.errors import InputError, unknown
from fedsim.experiments.settings import BUILT_IN, EstimateConfig, TrainConfig

CONFIG_ERRORS = (HydraException, OmegaConfBaseException)
_PATHS = ("data.root", "data.path", "init", "input", "resume")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")

OmegaConf.register_new_resolver(
    "null_if_set", lambda probe, value: value if probe is None else None, replace=True
)


def schema(command: str) -> type:
    """The command's dataclass, registered with Hydra. That of `train` loads without torch."""
    known = {"train": TrainConfig, "estimate": EstimateConfig}
    kind = (
        known.get(command)
        or importlib.import_module(f"fedsim.experiments.commands.{command}").Config
    )
    ConfigStore.instance().store(name=f"{command}_schema", node=kind)
    return kind


def _literal(value: Any) -> Any:
    """`value` with its text kept from OmegaConf, which would expand `${...}` in it."""
    if isinstance(value, dict):
        return {key: _literal(child) for key, child in value.items()}
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def quoted(key: str, *values: object) -> str:
    """An override that gives each value as text, whatever characters it has."""
    texts = (QuotedString(_literal(str(value)), Quote.single).with_quotes() for value in values)
    return f"{key}={','.join(texts)}"


def with_paths_quoted(argument: str, sweep: bool = False) -> str:
    """Hydra's grammar refuses accents and brackets outside quotes. Paths often have them."""
    key, _, value = argument.partition("=")
    if key not in _PATHS + _FOLDERS:
        return argument
    try:
        parsed = OverridesParser.create().parse_override(argument)
        if sweep or parsed.value() is None or value[:1] in "'\"" or "${" in value:
            return argument
    except HydraException:
        pass
    return quoted(key, *(value.split(",") if sweep and key in _PATHS else [value]))


def _keys(kind: Any, prefix: str = "") -> Iterator[str]:
    for field in fields(kind):
        if is_dataclass(field.type):
            yield from _keys(field.type, f"{field.name}.")
        else:
            yield prefix + field.name


def _advice(command: str, text: str) -> str:
    if "Could not override 'experiment'" in text:
        return "Write +experiment=NAME; it is for fedsim train."
    if "Ambiguous value" in text:
        return "Add -m to sweep."
    if "'None'" in text:
        return "Write null for no value."
    if key := re.search(r"Could not override '([^']*)'", text):
        name = key[1].rpartition(".")[2]
        leaves = {known.rpartition(".")[2]: known for known in _keys(schema(command))}
        if near := difflib.get_close_matches(name, leaves, 1, 0.75):
            return f"Did you mean {leaves[near[0]]}?"
        if key[1].startswith(("model.", "mechanism.")):
            return f"To add it, write +{key[1]}=VALUE."
    return f"fedsim {command} --help lists the keys."


def explain(command: str, error: Exception) -> InputError:
    """Hydra's complaint about a config, in one line."""
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return unknown(group, name, error.options)
    lines = [line.strip() for line in f"{error}\n{error.__cause__ or ''}".splitlines()]
    noise = (
        "To append",
        "full_key",
        "object_type",
        "reference_type",
        "See https",
        "1.",
        "2.",
        "3.",
    )
    kept = (x for x in lines if x and not x.startswith(noise) and "not in struct" not in x)
    text = ". ".join(dict.fromkeys(line.rstrip(".") for line in kept))
    text = re.sub(r"Key ('[^']*') not in '\w+'", r"There is no key \1", text)
    return InputError(f"{text}. {_advice(command, text)}")


def compose_settings(command: str, overrides: list[str]) -> DictConfig:
    """The command's config with `overrides`, and with Hydra's own node."""
    schema(command)
    try:
        with initialize_config_module("fedsim.conf", job_name=command, version_base="1.3"):
            return compose(command, list(map(with_paths_quoted, overrides)), True)
    except CONFIG_ERRORS as error:
        raise explain(command, error) from error


def resolved(command: str, config: DictConfig) -> dict[str, Any]:
    """Plain settings with absolute paths, which mean the same from any folder."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        settings: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    except CONFIG_ERRORS as error:
        raise explain(command, error) from error
    _require_finite(settings, "")
    for node in (settings.get("model", {}), settings["mechanism"]):
        if node.get("_target_") not in (None, BUILT_IN):
            node["name"] = node["_target_"]  # or it would go by the default's name
    for key in _PATHS:
        group, _, name = key.rpartition(".")
        node = settings.get(group, {}) if group else settings
        if node.get(name) is not None:
            node[name] = str(Path(node[name]).expanduser().absolute())
    return settings


def _require_finite(value: Any, key: str) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be a finite number, not {value}.")
    for name, child in value.items() if isinstance(value, dict) else ():
        _require_finite(child, f"{key}.{name}".lstrip("."))


def typed(command: str, settings: dict[str, Any]) -> Any:
    """`settings` as the command's dataclass. Keys that they lack take their defaults."""
    try:
        defaults = OmegaConf.structured(schema(command))
        return OmegaConf.to_object(OmegaConf.merge(defaults, _literal(settings)))
    except CONFIG_ERRORS as error:
        raise explain(command, error) from error
