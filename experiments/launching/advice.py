"""Hydra's complaints about a config, in one line with the cure."""

import difflib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import GrammarParseError, OmegaConfBaseException
from yaml import YAMLError  # type: ignore[import-untyped]

from fedsim.errors import InputError, unknown
from fedsim.experiments.settings import defaults

_NOISE = re.compile(r"^(To append|full_key|\w+_type|See https|[123]\.)|not in struct")


def _nearest(command: str, key: str) -> str | None:
    """The known key that `key` may stand for, as `lr` does for `optimizer.lr`."""
    leaves = {name.rpartition(".")[2]: name for name in defaults(command)}
    near = difflib.get_close_matches(key.rpartition(".")[2], leaves, 1, 0.75)
    return leaves[near[0]] if near else None


def no_such_keyword(command: str, key: str) -> InputError:
    group, _, name = (_nearest(command, key) or "").rpartition(".")
    spelt = f'{group}={{"{name}": ...}}' if group else name
    hint = f"Did you mean {spelt}?" if name else f"fedsim {command} --help lists the keys."
    return InputError(f"There is no key {key!r}. {hint}")


def _advice(command: str, text: str) -> str:
    if "Could not override 'experiment'" in text:
        return "Write +experiment=NAME; it is for fedsim train."
    if "Ambiguous value" in text:
        return "Add -m to sweep."
    if "'None'" in text:
        return "Write null for no value."
    if key := re.search(r"Could not override '([^']*)'", text):
        if near := _nearest(command, key[1]):
            return f"Did you mean {near}?"
        if key[1].startswith(("model.", "mechanism.", "task.")):
            return f"To add it, write +{key[1]}=VALUE."
    return f"fedsim {command} --help lists the keys."


@contextmanager
def explaining(command: str, prefix: str = "") -> Iterator[None]:
    """Raise any complaint of Hydra's as an InputError."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError, RecursionError) as error:
        raise InputError(f"{prefix}{_explain(command, error)}") from error


def _explain(command: str, error: Exception) -> str:
    if "RecursionError" in repr([error, error.__cause__]) or "recursion depth" in str(error):
        return "The settings are nested too deeply. Check your YAML and overrides."
    if isinstance(error.__cause__, GrammarParseError) and "${" in str(Path.cwd()):
        return "Hydra cannot work in a folder whose path holds '${'. Run from another."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return str(unknown(group, name, error.options))
    lines = [line.strip() for line in f"{error}\n{error.__cause__ or ''}".splitlines()]
    kept = (x for x in lines if x and not _NOISE.search(x))
    text = ". ".join(dict.fromkeys(line.rstrip(".") for line in kept))
    text = re.sub(r"Key ('[^']*') not in '\w+'", r"There is no key \1", text)
    return f"{text}. {_advice(command, text)}"
