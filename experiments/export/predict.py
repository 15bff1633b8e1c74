"""Label new inputs with the model in this folder, and print CSV: python predict.py INPUT"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from fedsim.data.catalogue import prepare
from fedsim.data.schema import Schema
from fedsim.errors import FedsimError, InputError
from fedsim.experiments.answers import as_columns, as_text

BATCH = 256


def run(session: Any, x: np.ndarray) -> np.ndarray:
    """(n, outputs). A graph with a fixed first axis takes one example at a time."""
    (given,) = session.get_inputs()
    x = x.astype(np.int64 if "int" in given.type else np.float32, casting="same_kind")
    batches = x[:, None] if given.shape[0] == 1 else [x]
    return np.concatenate([session.run(None, {given.name: b})[0] for b in batches])


def answers(about: dict[str, Any], scores: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns of answers, and each class's probability."""
    task, names = about["task"], about["labels"]
    if task == "classification":
        names = np.array([*names, *map(str, range(len(names), scores.shape[1]))], object)
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        chances = odds / odds.sum(axis=1, keepdims=True)
        best = {"label": names[chances.argmax(axis=1)], "probability": chances.max(axis=1)}
        return best, dict(zip(names, chances.T, strict=True))
    if task == "multilabel":
        flags, chances = (scores > 0).astype(int), np.exp(-np.logaddexp(0, -scores))
        return dict(zip(names, flags.T, strict=True)), dict(zip(names, chances.T, strict=True))
    if task == "regression":
        values = scores * np.array(about["scale"]) + about["offset"]
        return dict(zip(names, values.T, strict=True)), {}
    return {f"score_{index}": column for index, column in enumerate(scores.T)}, {}


def predict(
    path: Path, probabilities: bool = False, folder: Path = Path(__file__).parent
) -> dict[str, np.ndarray]:
    """The columns of the CSV, for a table, a file of arrays, an image or a folder of images."""
    about = json.loads((folder / "model.json").read_text(encoding="utf-8"))
    schema, scores = Schema(**about["inputs"]), []
    inputs = prepare(schema, path)
    graphs = [onnxruntime.InferenceSession(folder / name) for name in about["graphs"]]
    if about["pretrained"]:
        from fedsim.experiments.export.feeding import features

        encode = features(folder, about["pretrained"], schema, graphs.pop(0))
    for start in range(0, len(inputs.x), BATCH):
        x = inputs.x[(rows := slice(start, start + BATCH))]
        if about["pretrained"]:
            x = encode(x, None if inputs.text is None else inputs.text[rows])
        for graph in graphs:
            x = run(graph, x)
        scores.append(x)
    found, chances = answers(about, np.concatenate(scores))
    if probabilities and not chances:
        raise InputError("This model has no classes, so no probabilities. Ask for none.")
    found |= {f"probability_{name}": chances[name] for name in chances if probabilities}
    return as_columns(inputs.names, found, about["labels"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path, metavar="INPUT", help="a file, or a folder of images")
    parser.add_argument("--probabilities", action="store_true", help="add a column for each class")
    given = parser.parse_args()
    try:
        text = as_text(predict(given.input, given.probabilities))
    except (FedsimError, OSError) as error:
        sys.exit(f"error: {error}")
    sys.stdout.buffer.write(text.encode())


if __name__ == "__main__":
    main()
