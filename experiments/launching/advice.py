"""Hydra's complaints about a config, in one line with the cure."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import GrammarParseError, OmegaConfBaseException
from yaml import YAMLError

from fedsim.errors import InputError, unknown
from fedsim.experiments.settings import SCHEMAS

CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError, RecursionError)


def keys(kind: Any, prefix: str = "") -> Iterator[str]:
    for field in fields(kind):
        if is_dataclass(field.type):
            yield from keys(field.type, f"{prefix}{field.name}.")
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
        leaves = {known.rpartition(".")[2]: known for known in keys(SCHEMAS[command])}
        if near := difflib.get_close_matches(name, leaves, 1, 0.75):
            return f"Did you mean {leaves[near[0]]}?"
        if key[1].startswith(("model.", "mechanism.", "task.")):
            return f"To add it, write +{key[1]}=VALUE."
    return f"fedsim {command} --help lists the keys."


def explain(command: str, error: Exception) -> InputError:
    """Hydra's complaint about a config, in one line."""
    if "RecursionError" in repr([error, error.__cause__]) or "recursion depth" in str(error):
        return InputError("The settings are nested too deeply. Check your YAML and overrides.")
    if isinstance(error.__cause__, GrammarParseError) and "${" in str(Path.cwd()):
        return InputError("Hydra cannot work in a folder whose path holds '${'. Run from another.")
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
