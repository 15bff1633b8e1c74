"""A finished run as a function of new inputs."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import nn

from fedsim import data
from fedsim.checks import one_of
from fedsim.errors import InputError, refusing
from fedsim.experiments.answers import as_columns, with_whole_labels
from fedsim.experiments.runs import checkpoint
from fedsim.experiments.runs.folder import INPUT_TENSORS, INPUTS, read_json
from fedsim.experiments.settings import PythonObjects, TrainConfig
from fedsim.experiments.training.problem import create_model, load_problem, with_stored_classes
from fedsim.models import blueprint, hf, weights
from fedsim.models.inputs import Preparation
from fedsim.tasks import TASKS, Task
from fedsim.tasks.own import OwnTask


@dataclass(frozen=True)
class Predictor:
    """Call it with a path, or with arrays, images, sentences or a frame, for an answer each."""

    model: nn.Module = field(repr=False)
    raw: data.Schema = field(repr=False)
    preparation: Preparation = field(repr=False)
    task: Task = field(repr=False)

    def __call__(self, inputs: Any) -> ndarray:
        """(n,) labels, numbers or next tokens; (n, outputs) where an example has several."""
        answers = self._answers(data.prepare(self.raw, inputs))
        columns = with_whole_labels(answers, self.task.schema.labels)
        if list(columns)[1:] == ["probability"]:
            del columns["probability"]
        first, *more = columns.values()
        return np.stack([first, *more], axis=1) if more else first

    def table(self, inputs: Any, *, probabilities: bool = False) -> dict[str, ndarray]:
        """The columns that `fedsim predict` writes: what each row is, and its answers.

        `probabilities` adds `probability_NAME` for every class or label.
        """
        prepared = data.prepare(self.raw, inputs)
        answers = self._answers(prepared, probabilities)
        return as_columns(prepared.names, answers, self.task.schema.labels)

    @torch.no_grad()
    def scores(self, prepared: data.Inputs) -> Iterator[torch.Tensor]:
        """(batch, outputs), one batch after another."""
        x = self.preparation.transform(self.raw, prepared.x, prepared.text)
        step = self.task.batch_size()
        for start in range(0, len(x), step):
            batch = torch.tensor(x[start : start + step])
            scores = self.model(batch)
            if prepared.lengths is not None:
                last = torch.tensor(prepared.lengths[start : start + step]) - 1
                scores = scores.reshape(*batch.shape, -1)[torch.arange(len(batch)), last]
            yield scores.reshape(len(batch), -1)

    def _answers(self, prepared: data.Inputs, probabilities: bool = False) -> dict[str, ndarray]:
        parts = []
        for scores in self.scores(prepared):
            chances = self.task.probabilities(scores) if probabilities else {}
            if probabilities and not chances:
                raise InputError("This run has no classes, so no probabilities. Ask for none.")
            parts.append(self.task.predict(scores) | chances)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if prepared.lengths is not None and "token" in columns:
            columns["token"] = np.array(data.token_text(self.raw, columns["token"]), object)
        return columns


def open_run(folder: Path, config: TrainConfig, objects: PythonObjects) -> Predictor:
    if (folder / INPUTS).exists():
        found = _stored(folder, config, objects)
    else:  # the run is older than that file
        config = with_stored_classes(config, checkpoint.read(folder))
        problem = load_problem(config, objects, 0, train=False)
        found = Predictor(problem.model, problem.raw, problem.preparation, problem.task)
    weights.load_weights(found.model.eval(), folder, "")
    return found


def _stored(folder: Path, config: TrainConfig, objects: PythonObjects) -> Predictor:
    saved = read_json(folder / INPUTS)
    rebuilt = objects.model is None and "own" in config.model
    if rebuilt and saved.get("layers") is None:
        raise InputError(
            f"The run in {folder} trained a {config.model['own']} from Python, and a run stores no "
            "code. Pass such a model: fedsim.load(folder, model=...)."
        )
    with refusing(f"{folder / INPUTS} or {INPUT_TENSORS} is damaged", "Restore the folder."):
        raw, schema = data.Schema(**saved["raw"]), data.Schema(**saved["schema"])
        tensors = weights.read_tensors(folder / INPUT_TENSORS)[0] if saved["fitted"] else {}
        preparation = Preparation.restore(saved["preparation"], tensors)
        task = TASKS[one_of("task", saved["task"], TASKS)](schema) if saved["task"] else None
        with torch.random.fork_rng(devices=[]):
            layers = hf.adapt(blueprint.rebuild(saved["layers"])) if rebuilt else None
    if (files := preparation.identity()).get("name") == raw.details.get("tokenizer"):
        raw.details.setdefault("revision", files.get("revision"))  # which releases left out
    model = (
        create_model(preparation.pin(config.model), schema, objects, 0)
        if layers is None
        else layers
    )
    return Predictor(model, raw, preparation, OwnTask(schema, task, None, None))
