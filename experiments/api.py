"""`fedsim.train`, `fedsim.estimate` and `fedsim.load`. The commands run the same code."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedsim.errors import InputError
from fedsim.experiments.console import showing_messages
from fedsim.experiments.estimation import Estimate, run_estimation
from fedsim.experiments.launching.composing import from_keywords, resumed, stored_job
from fedsim.experiments.runs.job import importing_from
from fedsim.experiments.settings import HOOKS, PythonObjects

if TYPE_CHECKING:
    from fedsim.experiments.prediction import Predictor
    from fedsim.experiments.training.run import Run

Folder = str | PathLike[str] | None


def train(
    model: Any = None,
    *,
    train: Any = None,
    test: Any = None,
    user_ids: Any = None,
    loss: Callable[..., Any] | None = None,
    metrics: Any = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    progress: bool = True,
    out: Folder = None,
    **keys: Any,
) -> "Run":
    """Train privately, as `fedsim train` does with the same `keys`. A nested key goes in a dict.

    `model` is a torch module, which stays as it is, or the name of a built-in one. `train` and
    `test` are pairs (x, y), torch or Hugging Face data sets, or pandas frames, and `user_ids` gives
    each training example's user. Without `train`, `data` names the data. `loss` and `metrics`
    are functions of (scores, y), and `metrics` may list names such as "auc". `callback` gets each
    round's row. `update`, `combine`, `step` and `mechanism` may be objects of your own. `out` names
    a run's folder, where the same call goes on after a stop; without it nothing is written.

    Bad arguments raise ValueError.
    """
    from fedsim.experiments.training.run import run_training

    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one row, not {callback!r}.")
    if train is None and test is not None:
        raise InputError("test= goes with train=. Pass that too, or name a file in data.test.")
    with showing_messages(logging.INFO if progress else logging.WARNING), _random_state_kept():
        objects = PythonObjects(None, train, test, user_ids, None, loss, metrics)
        objects, stated = _with_objects(objects, model, keys)
        folder, resume = _folder("out", out), _folder("resume", keys.get("resume"))
        if resume and folder not in (None, resume):
            raise InputError("A resumed run stays in its folder. Give resume= or out=.")
        job = from_keywords("train", stated, resume or folder)
        if resume and objects:
            stored_job(resume)  # the call repeats the first one, and the folder compares the two
        elif resume:
            job = resumed(job)
        return run_training(job, objects, callback=callback, progress=progress)


def estimate(
    vectors: Any = None, *, progress: bool = False, out: Folder = None, **keys: Any
) -> Estimate:
    """The private mean of `vectors`, one row per user, as `fedsim estimate` gives it.

    The noise comes from the operating system unless `seed` is given. Without `vectors`, the key
    `input` names a file, or else they are synthetic. Bad arguments raise ValueError.
    """
    if vectors is not None:
        if keys.get("input") is not None:
            raise InputError("Give vectors or input=, not both.")
        keys = {"seed": None, **keys}
    with showing_messages(logging.INFO if progress else logging.WARNING):
        job = from_keywords("estimate", keys, _folder("out", out))
        return run_estimation(job, vectors, progress=progress)


def plan(
    model: Any = None, *, train: Any = None, test: Any = None, user_ids: Any = None, **keys: Any
) -> dict[str, dict[str, Any]]:
    """What the private mean of `users` unit vectors of `dim` values costs at `total_epsilon`.

    For each trust model it gives a dict of `mse`, `bytes_per_user`, `users`, and `settings` with
    which `fedsim.estimate` measures it. With `error` in place of `users`, it finds the users
    needed. Data and a model, as for `train`, may stand in for `users` and `dim`.
    """
    from fedsim.experiments import planning

    objects = PythonObjects(None, train, test, user_ids)
    with showing_messages(logging.WARNING), importing_from(Path.cwd()):
        if model is None and train is None and "data" not in keys:  # then torch need not load
            return planning.plan(from_keywords("plan", keys, None), objects)
        with _random_state_kept():
            objects, stated = _with_objects(objects, model, keys)
            return planning.plan(from_keywords("plan", stated, None), objects)


def load(run: Folder, *, model: Any = None) -> "Predictor":
    """The finished run in the folder `run`, as a function from new inputs to their answers.

    A run stores no code, so one that trained a class of your own needs such a `model` again. One
    that names `model._target_` imports and calls it: load only runs that you trust.
    """
    from fedsim.experiments.prediction import open_run

    if model is not None and not hasattr(model, "parameters"):
        raise InputError(f"model must be a torch module, not {model!r}. A built-in one needs none.")
    job = stored_job(folder := _folder("run", run) or Path())
    if not (folder / "model.safetensors").exists():
        raise InputError(f"The run in {folder} has not finished. Continue it with resume=.")
    with showing_messages(logging.WARNING), _random_state_kept(), importing_from(job.cwd):
        return open_run(folder, job.config, PythonObjects(model))


def _folder(name: str, value: Any) -> Path | None:
    if value is not None and not (isinstance(value, str | PathLike) and str(value)):
        raise InputError(f"{name} must be the path of a folder, not {value!r}.")
    return None if value is None else Path(value).expanduser().absolute()


def _with_objects(
    objects: PythonObjects, model: Any, keys: Mapping[str, Any]
) -> tuple[PythonObjects, dict[str, Any]]:
    """Set the caller's objects apart, and give the keys that stand for them in the settings."""
    from torch import nn

    from fedsim import data
    from fedsim.models import hf

    keys = dict(keys)
    if isinstance(model, nn.Module):
        objects = replace(objects, model=model)
        keys["model.own"] = type(model).__name__
        if kind := hf.node_for(model).get("kind"):
            keys |= {"model.kind": kind, "model.lora": hasattr(model, "peft_config")}
    elif isinstance(model, Mapping) and ("lora" in model or "/" in str(model.get("name"))):
        keys["model"] = {"kind": "hf", **model}
    elif isinstance(model, str | Mapping):
        keys["model"] = model
    elif model is not None:
        raise InputError(f"model must be a torch.nn.Module or a name, not {type(model).__name__}.")
    if isinstance(asked := objects.metrics, str | list | tuple):  # names, and perhaps functions
        each = [asked] if isinstance(asked, str) else asked
        own = {getattr(f, "__name__", type(f).__name__).strip("<>"): f for f in each if callable(f)}
        if len(own) < sum(map(callable, each)):
            raise InputError("Two functions in metrics have one name. Give them in a dict.")
        keys["metrics"] = [name for name in each if not callable(name)]
        objects = replace(objects, metrics=own or None)
    if hasattr(task := keys.get("task"), "loss") and not isinstance(task, Mapping | type):
        objects = replace(objects, task=keys.pop("task"))
        keys["task.name"] = type(task).__name__
    for key in (*HOOKS, "mechanism"):
        if callable(hook := keys.get(key)) or hasattr(hook, "report_bytes"):
            objects = replace(objects, hooks=objects.hooks | {key: hook})
            name = getattr(hook, "__name__", type(hook).__name__)
            keys[key] = {"_target_": name} if key == "mechanism" else name
    if objects.train is not None:
        source = keys.get("data") or {}
        source = {"name": source} if isinstance(source, str) else source
        if not isinstance(source, Mapping) or {"path", "root", "test"} & source.keys():
            raise InputError("train= is the data. Leave out data's path, root and test.")
        task = keys.get("task")
        tokens = "next_token" in (task, isinstance(task, Mapping) and task.get("name"))
        named = {key: source[key] for key in source.keys() & vars(data.Source())}
        kind = data.kind_of(objects.train, data.Source(**named), "tokens" if tokens else "classes")
        keys["data"] = {**source, "name": kind}
        if model is None and kind == "npz" and "experiment" not in keys:
            keys["model"] = "linear" if keys.get("encoder") else "mlp"
        if objects.loss is not None and task is None and _has_float_labels(objects.test):
            objects = replace(objects, raw_labels=True)
            keys["task.name"] = "own"
    return objects, keys


def _has_float_labels(examples: Any) -> bool:
    """Of a pair of arrays, or a data set of pairs."""
    try:
        label = examples[1][0] if isinstance(examples, tuple | list) else examples[0][1]
        return np.asarray(label).dtype.kind == "f"
    except (LookupError, NotImplementedError, RuntimeError, TypeError, ValueError):
        return False


@contextmanager
def _random_state_kept() -> Iterator[None]:
    """A caller's data set or model may draw from the global generators."""
    import torch

    from fedsim.models.state import State

    cuda = torch.cuda.is_initialized()
    with State(), torch.random.fork_rng(devices=range(torch.cuda.device_count()) if cuda else []):
        yield
