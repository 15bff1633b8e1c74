"""What a run keeps so that new inputs can be prepared as its training data was."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from fedsim.checks import one_of
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.experiments.runs.folder import FORMAT, read_json
from fedsim.files import write_json
from fedsim.models.inputs import Preparation
from fedsim.models.weights import read_tensors, save_tensors
from fedsim.tasks import TASKS

NAME, TENSORS = "inputs.json", "inputs.safetensors"


class Saved(NamedTuple):
    raw: Schema  # of the inputs before `preparation`
    schema: Schema  # of what the model sees
    preparation: Preparation
    task: str | None  # the built-in one that reads the scores
    layers: dict[str, Any] | None  # of a model from Python, if it is a chain of torch's own


def save(folder: Path, saved: Saved) -> None:
    record, tensors = saved.preparation.state()
    if tensors:
        save_tensors(folder / TENSORS, tensors, {"format": "pt"})
    plain = {"raw": asdict(saved.raw), "schema": asdict(saved.schema), "preparation": record}
    write_json(
        folder / NAME, {"format": FORMAT, **saved._asdict(), **plain, "fitted": bool(tensors)}
    )


def read(folder: Path) -> Saved:
    content = read_json(folder / NAME)
    try:
        tensors = read_tensors(folder / TENSORS)[0] if content["fitted"] else {}
        return Saved(
            Schema(**content["raw"]),
            Schema(**content["schema"]),
            Preparation.restore(content["preparation"], tensors),
            content["task"] and one_of("task", content["task"], TASKS),
            content["layers"],
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{folder / NAME} or {TENSORS} is damaged ({error!r}). Restore the run's folder."
        ) from error
