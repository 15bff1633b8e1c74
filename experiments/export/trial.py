"""Made-up inputs, on which an export must give the answers of its run."""

import csv
import io
import json
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data import Schema
from fedsim.errors import InputError

_ROWS, _IMAGES = 64, 8
_TEXTS = (
    "a very good film",
    " Bad, BAD film!\n",
    "",
    "Ünïcode 東京 =1+1",
    "word after word " * 300,
)
_UNSEEN = "none of the categories"
_LAST_DAY = 2_900_000  # since 1970, within the years that a date can have
_TIES = 1 / 8  # the share of labels that rounding may turn


def made_up(schema: Schema, folder: Path) -> Path:
    """A file or a folder in `folder`, with inputs like those that the schema describes."""
    random = np.random.default_rng(0)
    if schema.kind == "table":
        columns = {about["name"]: _cells(about, random) for about in schema.details["columns"]}
        if (text := schema.details["text"]) is not None:
            columns[text] = [_TEXTS[row % len(_TEXTS)] for row in range(_ROWS)]
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        (path := folder / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
        return path
    details, shape = schema.details, (_ROWS if len(schema.shape) < 2 else _IMAGES, *schema.shape)
    if schema.kind == "images":
        from PIL import Image

        for number, pixels in enumerate(random.integers(0, 256, (_IMAGES, 9, 7, 3), np.uint8)):
            Image.fromarray(pixels).save(folder / f"{number}.png")
        return folder
    if (meaning := details.get("values", "pixels")) == "pixels":
        values: ndarray = random.integers(0, 256, shape, np.uint8)
    elif meaning == "integers":
        values = random.integers(0, schema.tokens or 2, shape)
    else:  # within [0, 1], where an encoder takes them for pixels
        values = random.random(shape) * details.get("deviation", 1) + details.get("mean", 0)
    np.save(path := folder / "arrays.npy", values)
    return path


def _cells(about: dict[str, Any], random: np.random.Generator) -> list[Any]:
    if about["sort"] == "category":
        cells = random.choice(np.array([*about["values"], _UNSEEN], object), _ROWS).tolist()
    else:
        cells = random.normal(about["offset"], about["scale"], _ROWS).tolist()
    if about["sort"] == "date":
        days = np.clip(cells, -350_000, _LAST_DAY)
        cells = [str(date(1970, 1, 1) + timedelta(round(day))) for day in days]
    return [None if random.random() < 0.1 else cell for cell in cells]


def require_agreement(
    export: Path, inputs: Path, expected: dict[str, ndarray], options: list[str], tolerance: float
) -> None:
    """Run the export's predict.py in a process of its own, and compare it with `expected`."""
    from fedsim.experiments.answers import as_text

    command = [sys.executable, "-B", str(export / "predict.py"), str(inputs), *options]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise _refusal(f"fails ({last[:300]})")
    ours, theirs = (_columns(text) for text in (as_text(expected), done.stdout.decode()))
    if [(x[0], len(x)) for x in ours] != [(x[0], len(x)) for x in theirs]:
        raise _refusal("gives other rows or columns than the run")
    for (name, wanted), (_, *own), (_, *found) in zip(expected.items(), ours, theirs, strict=True):
        if wanted.dtype.kind != "f":
            if np.mean(np.array(own) != np.array(found)) > _TIES:
                raise _refusal(f"gives other answers than the run in the column {name!r}")
            continue
        if not np.isfinite(wanted).all():
            raise InputError("The run's model gives NaN or infinity: it diverged. Train again.")
        given = np.array(found, float)
        if options:  # probabilities near 0 or 1 would hide a fault that their logarithms show
            given, wanted = (np.log(np.maximum(x, 1e-30)) for x in (given, wanted))
        scale = max(1, -wanted.min()) if options else np.ptp(wanted)
        if not abs(given - wanted).max() <= tolerance * scale + 1e-5 * abs(wanted).max():
            raise _refusal(f"is too far from the run in the column {name!r}")


def _columns(text: str) -> list[tuple[str, ...]]:
    return list(zip(*csv.reader(io.StringIO(text)), strict=True))


def _refusal(what: str) -> InputError:
    return InputError(
        f"On made-up inputs the export {what}, so it was not written. Use fedsim predict for this "
        "run, or train another model."
    )
