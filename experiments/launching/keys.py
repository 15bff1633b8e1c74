"""Each key's type, default and meaning, for `--help` and the manual's reference."""

import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from fedsim import conf
from fedsim.experiments.launching.composing import compose
from fedsim.experiments.settings import SCHEMAS, ModelKeys, flat
from fedsim.mechanisms.registry import Options

_DESCRIBED = re.compile(r"((?:^    #: .*\n)+)    (\w+):", re.MULTILINE)
_USAGE = """\
usage: fedsim {command} [-m] [key=value ...]

  -m                 sweeps over lists, such as seed=0,1,2
  --cfg job          prints the settings and stops
  --config-dir DIR   adds your own YAML files
  hydra.run.dir=DIR  names the run's folder, and hydra.sweep.dir=DIR a sweep's
"""
_ALSO = {
    "train": "  +experiment=NAME   chooses a preset: {presets}\n",
    "privacy": "\nfedsim privacy RUN prints the privacy statement of a finished run or sweep.\n",
    "plan": "\nGive total_epsilon, dim, and users or error. The other keys are those of train.\n",
}


class Key(NamedTuple):
    name: str
    type: Any
    default: Any  # MISSING if it is required
    meaning: str
    choices: tuple[str, ...] = ()


def choices(group: str) -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in Path(conf.__file__).parent.glob(f"{group}/*.yaml")))


def described(schema: Any, prefix: str = "") -> Iterator[Key]:
    """The fields of a dataclass by dotted key, each with the `#:` comment above it."""
    meanings = {
        name: " ".join(comment.replace("#:", "").split())
        for kind in reversed(schema.__mro__[:-1])
        for comment, name in _DESCRIBED.findall(inspect.getsource(kind))
    }
    for field in fields(schema):
        if is_dataclass(field.type):
            yield from described(field.type, f"{prefix}{field.name}.")
        else:
            yield Key(prefix + field.name, field.type, field.default, meanings.get(field.name, ""))


def keys_of(command: str) -> Iterator[Key]:
    """With the defaults that the command's YAML files give. A group is named as users choose it."""
    config = compose(command)
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    settings: Any = OmegaConf.to_container(own, resolve=True)
    values = flat(settings)
    rare = {*vars(Options()), "max_cost"}  # listed last
    for key in sorted(described(SCHEMAS[command]), key=lambda key: key.name in rare):
        group = key.name.removesuffix(".name")
        if names := choices(group):
            yield Key(group, str, values[f"{group}.name"], key.meaning, names)
        else:
            yield key._replace(default=values[key.name])
        if key.name == "model":
            yield from described(ModelKeys, "model.")


def as_typed(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def help_text(command: str) -> str:
    also = _ALSO.get(command, "").format(presets=", ".join(choices("experiment")))
    lines = [_USAGE.format(command=command) + also, "Keys, with their defaults:"]
    for key in keys_of(command):
        among = f" One of: {', '.join(key.choices)}." if key.choices else ""
        meaning = textwrap.fill(key.meaning.replace("`", "") + among, 88, break_on_hyphens=False)
        lines += [f"  {key.name}={as_typed(key.default)}", textwrap.indent(meaning, " " * 6)]
    return "\n".join(lines)
