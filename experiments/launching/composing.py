"""Makes a job of overrides, of a Python call's keywords, or of a stored run."""

import math
import os
import re
import threading
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from fedsim import conf
from fedsim.data import PATH_KEYS
from fedsim.errors import InputError
from fedsim.experiments.launching import automatic
from fedsim.experiments.launching.advice import explaining, no_such_keyword
from fedsim.experiments.runs.folder import RECORD, has_work, is_movable, read_record
from fedsim.experiments.runs.job import Job
from fedsim.experiments.settings import AUTO, BUILT_IN, SCHEMAS, defaults, flat, literal
from fedsim.files import folder_named

_PATHS = (*(f"data.{key}" for key in PATH_KEYS), "init", "input", "resume")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_TEXTS = ("encoder", "model.name", "data.tokenizer", "data.user", "data.text")
_PRETRAINED_RATES = {True: 3e-3, False: 1e-4}  # Adam's, with LoRA and without
_OPEN = ("mechanism", "task", "model")  # the groups that take any key
_DEEPEST = 32  # lists and dicts in a keyword
_composing = threading.RLock()

OmegaConf.register_new_resolver(
    "null_if_set", lambda probe, value: value if probe is None else None, replace=True
)
OmegaConf.register_new_resolver(
    "nodes_for", lambda trust: 10 if trust == "secure" else 1, replace=True
)
OmegaConf.register_new_resolver("unchosen", lambda value: value, replace=True)
for _command, _schema in SCHEMAS.items():
    ConfigStore.instance().store(f"fedsim_{_command}_schema", _schema)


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


def compose(command: str, overrides: Sequence[str] = (), **choices: str) -> DictConfig:
    """The command's config, with a file chosen for each group in `choices`, and Hydra's own node.

    Hydra's `compose` would need its global instance, which the caller's own app may hold.
    """
    preset = [{"experiment": choices.pop("experiment")}] if "experiment" in choices else []
    files = [command, *preset, "_self_", *({f"override {k}": v} for k, v in choices.items())]
    with _composing, explaining(command):
        setup_globals()
        root = {"defaults": files, "hydra": {"job": {"name": command}}}
        ConfigStore.instance().store("fedsim_call", root)
        loader = ConfigLoaderImpl(create_config_search_path("pkg://fedsim.conf"))
        given = list(map(with_paths_quoted, overrides))
        return loader.load_configuration("fedsim_call", given, RunMode.RUN, from_shell=False)


def from_overrides(command: str, overrides: Sequence[str], folder: Path | None) -> Job:
    config = compose(command, overrides)
    return job_of(command, config, config.hydra, folder)


def from_keywords(command: str, keywords: Mapping[str, Any], folder: Path | None) -> Job:
    """A group's name chooses its YAML file, as on the command line. A dict sets keys below it."""
    choices, values, schema = {}, {}, vars(SCHEMAS[command]())
    for key, value in keywords.items():
        if key == "experiment" and "model" in schema:
            choices[key] = value
        elif key in schema and key.isidentifier() and Path(conf.__file__).with_name(key).is_dir():
            choices[key], values[key] = _choice(key, value)
        else:
            values[key] = value
    choices = {group: str(name) for group, name in choices.items() if name is not None}
    config, known = compose(command, **choices), defaults(command)
    values = flat({key: _plain(key, value) for key, value in values.items()})
    for key, value in values.items():
        if key not in known and key.partition(".")[0] not in schema.keys() & _OPEN:
            raise no_such_keyword(command, key)
        with explaining(command, f"{key}: "), open_dict(config):
            OmegaConf.update(config, key, literal(value), merge=False)
    return job_of(command, config, config.hydra, folder, [*choices, *values])


def _choice(group: str, value: Any) -> tuple[Any, Mapping[str, Any]]:
    """The name of the group's file, and the keys to set below it."""
    if isinstance(value, str):
        return value, {}
    if not isinstance(value, Mapping):
        names = sorted(path.stem for path in Path(conf.__file__).parent.glob(f"{group}/*.yaml"))
        own = ' Name a class of your own as {"_target_": "module.Name"}.' * (group in _OPEN)
        raise InputError(
            f"{group} must be a name or a dict of its keys, not {value!r}. The names are: "
            f"{', '.join(names)}.{own}"
        )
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
    raise InputError(f"{key} must be a number, text, a list or a dict, not {type(value).__name__}.")


def job_of(
    command: str, config: DictConfig, node: Any, folder: Path | None, keywords: Sequence[str] = ()
) -> Job:
    """`node` is Hydra's own part of `config`. `keywords` are the keys that a Python call gave."""
    overrides = list(node.overrides.task)
    named = [*keywords, *(override.lstrip("+").partition("=")[0] for override in overrides)]
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    with explaining(command):
        settings: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    for key, value in flat(settings).items():
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{key} must be a finite number, not {value}.")
    folder = folder and folder.expanduser().absolute()
    # A run that is in the folder goes on by its own rules.
    stored = read_record(folder)["settings"] if folder and has_work(folder) else {}
    written: Any = OmegaConf.to_container(own)
    unchosen = [key for key, value in written.items() if str(value).startswith("${unchosen:")]
    if {"epochs", "noise"}.intersection(unchosen):
        began_so = command != "train" or stored.get("epochs", AUTO) != AUTO
        automatic.settle_head(settings, named, unchosen, began_so)
    left = {}
    if settings.get("epochs") == AUTO:
        left = automatic.recipe_keys(settings, named, _built_in(node.runtime.choices))
    _settle_model(settings, node.runtime.choices, named)
    for key, value in left.items():
        group, _, name = key.rpartition(".")
        (settings[group] if group else settings)[name] = value
    _settle_names(settings)
    files = {}
    if folder:
        if "data" in settings and "data" in stored:
            settings["data"]["reading"] = min(x["data"]["reading"] for x in (stored, settings))
        record = {"config": literal(settings), "hydra": {"hydra": OmegaConf.to_container(node)}}
        for name, content in (record | {"overrides": overrides}).items():
            files[f".hydra/{name}.yaml"] = OmegaConf.to_yaml(content)
    return Job(
        command, _typed(command, settings), folder, Path.cwd(), "seed" in unchosen, named, files
    )


def _built_in(choices: Any) -> dict[str, Any]:
    """The keys that a recipe may set, as those of the chosen files that are fedsim's have them."""
    root = Path(conf.__file__).parent
    files = {group: choices.get(group) for group in ("experiment", "data", "optimizer")}
    ours = {g: n for g, n in files.items() if (root / f"{g}/{n}.yaml").exists()}
    config = OmegaConf.masked_copy(compose("train", **ours), ["cohort", "clip", "optimizer"])
    return flat(config)


def _settle_names(settings: dict[str, Any]) -> None:
    """Make paths absolute, so that they mean the same from any folder, and name own classes."""
    for node in (settings.get(group, {}) for group in _OPEN):
        if node.get("_target_") not in (None, BUILT_IN):
            node["name"] = node["_target_"]  # or it would go by the default's name
    pretrained = ["encoder"] * (settings.get("encoder") != "scattering") + ["data.tokenizer"]
    pretrained += ["model.name"] * (settings.get("model", {}).get("kind") == "hf")
    for key in (*_PATHS, *pretrained):
        group, _, name = key.rpartition(".")
        node = settings.get(group, {}) if group else settings
        if node.get(name) is not None and (key in _PATHS or folder_named(node[name])):
            node[name] = str(Path(node[name]).expanduser().absolute())


def _settle_model(settings: dict[str, Any], choices: Any, named: Collection[str]) -> None:
    """Defaults that follow from another key, which a YAML file cannot say."""
    model = settings.get("model", {})
    features = {key: value for key, value in model.items() if key == "features"}

    def left_to_the_data(group: str, key: str) -> bool:
        if group in named or f"{group}.{key}" in named:
            return False
        if "experiment" not in named:
            return True
        plain = compose("train", **{"data": choices.data} if "data" in named else {})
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


def _typed(command: str, settings: dict[str, Any]) -> Any:
    """`settings` as the command's dataclass. Keys that they lack take their defaults."""
    with explaining(command):
        schema = OmegaConf.structured(SCHEMAS[command])
        return OmegaConf.to_object(OmegaConf.merge(schema, literal(settings)))


def stored_job(folder: Path) -> Job:
    """The training run in `folder`, with its own settings."""
    folder = folder.expanduser().absolute()
    if not (folder / RECORD).exists():
        raise InputError(f"There is no run in {folder}. Give the folder that fedsim train printed.")
    record = read_record(folder)
    if record["command"] != "train":
        raise InputError(f"{folder} holds a run of fedsim {record['command']}. Run that again.")
    config = _typed("train", record["settings"] | {"resume": str(folder)})
    if (unchosen := record.get("default_seed")) is None:  # earlier releases did not say
        overrides = folder / ".hydra/overrides.yaml"
        given = overrides.exists() and b"seed=" in overrides.read_bytes()
        unchosen = config.seed == 0 and not given
    return Job("train", config, folder, Path(record["cwd"]), bool(unchosen))


def resumed(fresh: Job) -> Job:
    """The run that `fresh` names in `resume`, with the other keys that `fresh` was given."""
    job = stored_job(Path(fresh.config.resume))
    for key in fresh.named:
        if not is_movable(key):
            raise InputError(
                f"A resumed run keeps its own settings, so {key} cannot change. Drop it, or "
                f"start a new run with init={Path(job.config.resume, 'model.safetensors')}."
            )
        *groups, name = key.split(".")
        source, target = (reduce(getattr, groups, x.config) for x in (fresh, job))
        setattr(target, name, getattr(source, name))
    return job
