"""What may be exported, and the folder that is then written, whole or not at all."""

import importlib.metadata
import importlib.util
import logging
import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fedsim import data
from fedsim.data.catalogue import KINDS
from fedsim.errors import InputError
from fedsim.experiments.export import bundle, feeding, graphs, trial
from fedsim.experiments.prediction import Predictor
from fedsim.experiments.runs import coverage
from fedsim.experiments.runs.folder import RECORD, RESULT, read_json, read_record
from fedsim.experiments.runs.statement import statement
from fedsim.experiments.settings import flat
from fedsim.files import write_json, write_text, writing
from fedsim.tasks import TASKS

FORMAT = 1
STATEMENT = "privacy.txt"

_SCRIPT = "fedsim.experiments.export.predict"
_INSTEAD = "Use fedsim predict or fedsim.load for this run"
# As a share of the answers' range. Two libraries may round a resized pixel differently.
_TOLERANCE, _WITH_RESIZING = 1e-3, 2e-2

log = logging.getLogger(__name__)


def check(run: Path, folder: Path, *, seeded: bool) -> None:
    """Refuse what the run's records and the `folder` already rule out."""
    if not (run / RECORD).exists():
        raise InputError(f"{run} is no run's folder. Name one run, such as SWEEP/0 of a sweep.")
    record = read_record(run)
    if record["command"] != "train":
        raise InputError(f"{run} holds a run of fedsim {record['command']}, which has no model.")
    if not (run / RESULT).exists():
        raise InputError(f"The run in {run} has not finished. Continue it with resume=.")
    settings, result = flat(record["settings"]), read_json(run / RESULT)
    if result.get("private_noise") != "system" and not seeded:
        raise InputError(
            f"The run in {run} was seeded, so its noise can be removed and its model protects "
            "nobody. Train with seed=null, or add --seeded to export it for testing."
        )
    if settings.get("model.kind") == "hf":
        raise InputError(
            "model=hf cannot be exported, since its inputs need transformers. The run's folder has "
            "its weights for that library. For an export, train a head with encoder=NAME."
        )
    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder. Name another, or remove it.")
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise InputError(
            'An export needs ONNX. Run `pip install ".[export]"` in the fedsim folder.'
        )


def export(run: Path, predictor: Predictor, folder: Path) -> None:
    settings, raw, task = flat(read_record(run)["settings"]), predictor.raw, predictor.task
    if raw.kind == "text" or raw.details.get("labels") == "tokens":
        raise InputError(f"A model of the next token cannot be exported. {_INSTEAD}.")
    if "landmarks" in predictor.preparation.state()[1] and settings.get("data.validation"):
        raise InputError(
            "This run's cluster features keep a projection of each held-out example, from which "
            "that example can be rebuilt, so it cannot be exported. Train with "
            "model.features.clusters=0, or with a public data.test in place of data.validation."
        )
    folder = folder.resolve()
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(".partial", ".export.", folder.parent)
    with scratch, writing(folder):
        (draft := Path(scratch.name, "export")).mkdir()
        (samples := Path(scratch.name, "inputs")).mkdir()
        inputs = trial.made_up(raw, samples)
        example = data.prepare(raw, inputs)
        about: dict[str, Any] = {"format": FORMAT, "task": _task_name(predictor, example)}
        about |= {key: getattr(task.schema, key) for key in ("labels", "offset", "scale")}
        about |= graphs.write(draft, predictor.model, predictor.preparation, raw, example)
        write_json(draft / "model.json", about | {"inputs": asdict(raw)})
        _write_code(draft, raw, about["pretrained"])
        holds = (
            "Besides the weights, this export holds what was taken from the public examples to "
            f"prepare inputs: {coverage.statistics(asdict(raw), settings)}. ε covers none of that."
        )
        write_text(draft / STATEMENT, statement(run, {"The export": holds}))
        chances = about["task"] in ("classification", "multilabel")
        trial.require_agreement(
            *(draft, inputs, predictor.table(inputs, probabilities=chances)),
            ["--probabilities"] * chances,
            _WITH_RESIZING if "crop" in (about["pretrained"] or ()) else _TOLERANCE,
        )
        if folder.exists():  # it is empty, and may be someone's working folder
            for path in draft.iterdir():
                path.rename(folder / path.name)
        else:
            draft.rename(folder)


def _task_name(predictor: Predictor, example: data.Inputs) -> str | None:
    """The built-in task that reads the model's scores, if one does."""
    base = getattr(predictor.task, "base", predictor.task)
    if base is None or not base.fits(tuple(next(predictor.scores(example)).shape[1:])):
        return None
    return next(name for name in TASKS if type(base) is TASKS[name])


def _write_code(folder: Path, raw: data.Schema, pretrained: dict[str, Any] | None) -> None:
    write_text(folder / "predict.py", bundle.renamed(_SCRIPT))
    modules = [*bundle.imports(_SCRIPT), f"fedsim.data.{KINDS[raw.kind].preparer}"]
    bundle.write(folder, modules, without=[feeding.__name__] * (not pretrained))
    needed = ["numpy", "onnxruntime", "psutil"]
    if raw.kind == "table" or len(raw.shape) == 1:
        needed += ["pyarrow", "openpyxl", *["scipy"] * (raw.kind == "table")]
    if raw.kind != "table" and len(raw.shape) > 1:
        needed += ["pillow", "tqdm"]
    needed += ["tokenizers"] * ("prompt" in (pretrained or ()))
    # Exactly those that the export is checked with: a later release may read or tokenise otherwise.
    pins = (f"{name}=={importlib.metadata.version(name)}\n" for name in sorted(needed))
    write_text(folder / "requirements.txt", "".join(pins))
