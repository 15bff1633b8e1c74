"""Makes a job of overrides, of a stored run, or of a Python call's keywords."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from omegaconf import DictConfig, OmegaConf, open_dict

from fedsim import conf
from fedsim.errors import InputError
from fedsim.experiments.launching import advice
from fedsim.experiments.launching.composing import (
    compose_settings,
    literal,
    quoted,
    resolved,
    typed,
)
from fedsim.experiments.runs import folder as run_folder
from fedsim.experiments.runs.job import Job
from fedsim.experiments.settings import SCHEMAS

_GROUPS = ("mechanism", "data", "partition", "task", "model", "optimizer", "engine")
_OPEN = ("mechanism", "task", "model")  # groups that take any key
_DEEPEST = 32


def job_of(command: str, config: DictConfig, hydra: Any, folder: Path | None) -> Job:
    """`hydra` is Hydra's own node of the composed `config`."""
    settings = resolved(command, config, hydra)
    record = {
        "config": settings,
        "hydra": {"hydra": OmegaConf.to_container(hydra)},
        "overrides": list(hydra.overrides.task),
    }
    files = {
        f".hydra/{n}.yaml": OmegaConf.to_yaml(literal(c) if n == "config" else c)
        for n, c in record.items()
        if folder
    }
    folder = folder and folder.expanduser().absolute()
    unchosen = cast(dict, OmegaConf.to_container(config)).get("seed") == "${unchosen:0}"
    job = Job(command, settings, typed(command, settings), folder, Path.cwd(), files)
    return replace(job, default_seed=unchosen)


def from_overrides(command: str, overrides: list[str], folder: Path | None) -> Job:
    config = compose_settings(command, overrides)
    return job_of(command, config, config.hydra, folder)


def from_keywords(command: str, keywords: Mapping[str, Any], folder: Path | None) -> Job:
    """A group's name chooses its YAML file, as on the command line. A dict sets keys below it."""
    choices, values = [], {}
    for key, value in keywords.items():
        if key in _GROUPS and key not in _OPEN and not isinstance(value, str | Mapping):
            names = sorted(path.stem for path in Path(conf.__file__).parent.glob(f"{key}/*.yaml"))
            raise InputError(
                f"{key} must be a name or a dict of its keys, not {value!r}. The names are: "
                f"{', '.join(names)}."
            )
        value = _plain(key, value)
        if key == "experiment" and command == "train":
            choices += [] if value is None else [f"+{quoted(key, value)}"]
            continue
        if key in _GROUPS and hasattr(SCHEMAS[command](), key):
            name, value = _choice(key, value)
            choices += [] if name is None else [quoted(key, name)]
        values.update(_leaves(key, value))
    config = compose_settings(command, choices)
    known = list(advice.keys(SCHEMAS[command]))
    for key, value in values.items():
        if key not in known and key.partition(".")[0] not in set(_OPEN).intersection(known):
            raise _no_such_key(command, key, known)
        try:
            with open_dict(config):
                OmegaConf.update(config, key, literal(value), merge=False)
        except advice.CONFIG_ERRORS as error:
            raise InputError(f"{key}: {advice.explain(command, error)}") from error
        config.hydra.overrides.task.append(quoted(key, value))
    return job_of(command, config, config.hydra, folder)


def _choice(group: str, value: Any) -> tuple[str | None, dict[str, Any]]:
    if not isinstance(value, dict):
        if not isinstance(value, str):
            raise InputError(f"{group} must be a name or a dict of its keys, not {value!r}.")
        return value, {}
    # Some models use `name` for the weights to load, and `kind` for the choice.
    key = "kind" if "kind" in value else "name"
    if value.get("_target_") and key == "name":
        return None, value
    return value.get(key), {name: child for name, child in value.items() if name != key}


def _plain(key: str, value: Any, depth: int = 0) -> Any:
    if depth > _DEEPEST:
        raise InputError(f"{key.partition('.')[0]} is nested too deeply, or holds itself.")
    if isinstance(value, Mapping):
        return {
            str(name): _plain(f"{key}.{name}", child, depth + 1) for name, child in value.items()
        }
    if isinstance(value, list | tuple | range | np.ndarray) or OmegaConf.is_list(value):
        return [_plain(key, child, depth + 1) for child in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    own = ' Name a class of your own as {"_target_": "module.Name"}.'
    raise InputError(
        f"{key} must be a number, text, a list or a dict, not {type(value).__name__}."
        + own * (key.partition(".")[0] in _OPEN)
    )


def _leaves(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {key: value}
    return {
        k: v for name, child in value.items() for k, v in _leaves(f"{key}.{name}", child).items()
    }


def _no_such_key(command: str, key: str, known: list[str]) -> InputError:
    leaves = {name.rpartition(".")[2]: name for name in known} | {name: name for name in known}
    near = difflib.get_close_matches(key, leaves, 1, 0.7)
    group, _, name = leaves[near[0]].rpartition(".") if near else ("", "", "")
    spelt = f'{group}={{"{name}": ...}}' if group else name
    hint = f"Did you mean {spelt}?" if near else f"fedsim {command} --help lists the keys."
    return InputError(f"There is no key {key!r}. {hint}")


def resumed(folder: Path, fresh: Job, changed: list[str]) -> Job:
    """The training run in `folder`, with its own settings but for the `changed` ones of `fresh`."""
    folder = folder.expanduser().absolute()
    if not (folder / run_folder.RECORD).exists():
        raise InputError(f"There is no run in {folder}. Give the folder that fedsim train printed.")
    record = run_folder.read_json(folder / run_folder.RECORD)
    if record["command"] != "train":
        raise InputError(f"{folder} holds a run of fedsim {record['command']}. Run that again.")
    settings, now = record["settings"], fresh.settings
    for key in changed:
        if not run_folder.is_movable(key):
            raise InputError(
                f"A resumed run keeps its own settings, so {key} cannot change. Drop it, or "
                f"start a new run with init={folder / 'model.safetensors'}."
            )
        group, _, name = key.rpartition(".")
        (settings[group] if group else settings)[name] = (now[group] if group else now)[name]
    settings["resume"] = str(folder)
    config, cwd = typed("train", settings), Path(record["cwd"])
    job = replace(fresh, settings=settings, config=config, folder=folder, cwd=cwd, files={})
    if (unchosen := record.get("default_seed")) is None:  # earlier releases did not say
        overrides = folder / ".hydra/overrides.yaml"
        unchosen = not config.seed and not (
            overrides.exists() and b"seed=" in overrides.read_bytes()
        )
    return with_stored_reading(replace(job, default_seed=bool(unchosen)))


def with_stored_reading(job: Job) -> Job:
    """A training job that reads its data by the rules of the run in its folder, if there is one."""
    if job.folder is None or not run_folder.has_work(job.folder):
        return job
    stored = run_folder.read_json(job.folder / run_folder.RECORD)["settings"].get("data", {})
    reading = min(stored.get("reading", 1), job.config.data.reading)
    settings = {**job.settings, "data": {**job.settings["data"], "reading": reading}}
    config = replace(job.config, data=replace(job.config.data, reading=reading))
    return replace(job, settings=settings, config=config)


def dotted(keywords: Mapping[str, Any]) -> list[str]:
    """The keys that `keywords` set, as the command line spells them."""
    return [leaf for key, value in keywords.items() for leaf in _leaves(key, _plain(key, value))]
